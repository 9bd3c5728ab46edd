"""Windows as users give them: a pair of ranges, or a Shapely polygon."""

from typing import Any

import numpy as np

from diisjax.models import checks
from diisjax.models.points.region import INSIDE, OUTSIDE, Region
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.staging import is_traced

_PIXELS = 2**18  # Covariates are constant on each: a 500th of the window's side.
_LEAST_FILLED = 1e-3  # Of the window, by the points' own frame. Even a tight cluster fills more.
_FINEST = 1e-3  # In pixels. Finer wiggles of a boundary would only cost time.
_FEW = 5  # Points, which may lie together by chance.


def ranges(window: Any) -> Any:
    window = checks.numeric("window", window, None)
    if window.shape != (2, 2):
        raise InputError(f"window must be [[x0, x1], [y0, y1]], but its shape is {window.shape}.")
    if not is_traced(window) and np.any(window[:, 0] >= window[:, 1]):
        raise InputError(
            f"window {window.tolist()} has no area. Write it as [[x0, x1], [y0, y1]], "
            "with x0 < x1 and y0 < y1."
        )
    return window


def rectangle(window: Any) -> Region:
    sides = window[:, 1] - window[:, 0]
    return Region(window[:, 0], sides, sides.prod())


def check_inside(points: np.ndarray, is_outside: np.ndarray, where: str) -> None:
    for index in np.flatnonzero(is_outside)[:1]:
        raise InputError(
            f"Point {index}, at {points[index].tolist()}, lies {where} ({is_outside.sum()} in "
            "all). Widen the window or drop those points."
        )


def check_rectangle(points: np.ndarray, window: np.ndarray) -> None:
    outside = ((points < window[:, 0]) | (points > window[:, 1])).any(1)
    check_inside(points, np.asarray(outside), f"outside the window {window.tolist()}")
    check_filled(points, np.diff(window).prod())


def check_filled(points: np.ndarray, area: float) -> None:
    if (
        len(points) >= _FEW
        and 0 < (share := np.ptp(points, axis=0).max() ** 2 / area) < _LEAST_FILLED
    ):
        notice(
            f"The points fill only {share:.1g} of their window. It is written [[x0, x1], "
            "[y0, y1]], not as two corners, and in the points' own units."
        )


def polygon(window: Any) -> Any:
    import shapely

    if hasattr(window, "union_all"):  # A GeoPandas frame or series.
        window = window.union_all()
    if not isinstance(window, shapely.Geometry):
        if not hasattr(window, "__geo_interface__"):
            return shapely.box(*ranges(window).T.ravel())
        window = shapely.geometry.shape(window)
    if window.geom_type not in ("Polygon", "MultiPolygon"):
        raise InputError(f"window must be a polygon or a multipolygon, not a {window.geom_type}.")
    if not window.is_valid:
        raise InputError(
            f"The window's boundary crosses itself or is otherwise invalid "
            f"({shapely.is_valid_reason(window)}). List its corners in order around it."
        )
    if not window.area > 0:
        raise InputError("The window has no area. Check its corners.")
    return window


def check_polygon(points: np.ndarray, shape: Any) -> None:
    import shapely

    x0, y0, x1, y1 = shape.bounds
    stray = np.flatnonzero(~shapely.intersects_xy(shape, *points.T))
    is_outside = np.zeros(len(points), bool)  # A point on a slanted edge may be rounded off it.
    is_outside[stray] = shapely.distance(shape, shapely.points(points[stray])) > 1e-9 * (x1 - x0)
    whole = shapely.union_all(shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(shape))))
    check_inside(
        points, is_outside & shapely.contains_xy(whole, *points.T), "in a hole of the window"
    )
    check_inside(points, is_outside, "outside the window")
    check_filled(points, shape.area)
    is_on_globe = x0 >= -180 and x1 <= 360 and y0 >= -90 and y1 <= 90
    side = max(x1 - x0, y1 - y0)
    if is_on_globe and side < 30 and max(x0, -x1, y0, -y1) > max(side, 5):
        notice(
            "The coordinates look like longitude and latitude, whose degrees differ in length. "
            "Project them first, for instance to UTM metres."
        )


def rasterize(shape: Any, is_fine: bool) -> tuple[Region, np.ndarray, np.ndarray]:
    """The region; and for each pixel that it touches, a place inside and the area inside."""
    import shapely

    origin, far = np.reshape(shape.bounds, (2, 2))
    sides, local = far - origin, shapely.transform(shape, lambda xy: xy - origin)
    if not is_fine and shape.equals(shape.envelope):
        return (
            Region(origin, sides, sides.prod()),
            (origin + far)[None] / 2,
            sides.prod(keepdims=True),
        )
    pixels = _PIXELS if is_fine else _PIXELS // 16
    counts = np.clip(np.rint(sides * (pixels / sides.prod()) ** 0.5), 1, pixels).astype(int)
    step, (row, column) = sides / counts, np.indices(counts[::-1]).reshape(2, -1)
    places = (np.column_stack([column, row]) + 0.5) * step
    status = shapely.contains_xy(local, *places.T) * np.int32(INSIDE)
    areas = status * step.prod()

    # The boundary passes only through pixels beside those that hold its finely spaced points.
    beads = shapely.get_coordinates(shapely.segmentize(local.boundary, step.min() / 2)) // step
    around = beads[:, None] + np.indices((3, 3)).reshape(2, -1).T - 1
    near = np.unique(np.clip(around, 0, counts - 1).astype(int) @ [1, counts[0]])
    boxes = shapely.box(*(places[near] - step / 2).T, *(places[near] + step / 2).T)
    shapely.prepare(local)
    is_cut = shapely.intersects(local, boxes) & ~shapely.covers(local, boxes)
    pieces = shapely.intersection(boxes[is_cut], local)
    is_kept = shapely.area(pieces) > 1e-9 * step.prod()
    status[near[is_cut]], cut = OUTSIDE, near[is_cut][is_kept]
    areas[cut], status[cut] = shapely.area(pieces[is_kept]), INSIDE + 1 + np.arange(len(cut))
    places[cut] = shapely.get_coordinates(shapely.point_on_surface(pieces[is_kept]))
    insides = np.pad(places[cut], ((INSIDE + 1, 0), (0, 0))).astype(np.float32)
    edges = _edges_in(boxes[is_cut][is_kept], local.simplify(_FINEST * step.min()))
    region = Region(
        origin, sides, np.float64(shape.area), status.reshape(counts[::-1]), insides, edges
    )
    return region, places[status > 0] + origin, areas[status > 0]


def _edges_in(boxes: np.ndarray, shape: Any) -> np.ndarray:
    """As `Region.edges`. The padding has no length, so nothing crosses it."""
    import shapely

    rings = map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(shape)))
    ends = np.concatenate([np.stack([ring[:-1], ring[1:]], 1) for ring in rings])
    box, edge = shapely.STRtree(shapely.linestrings(ends)).query(boxes, "intersects")
    rank = np.arange(len(box)) - np.searchsorted(box, box)
    edges = np.zeros((rank.max(initial=-1) + 1, INSIDE + 1 + len(boxes), 4), np.float32)
    edges[rank, INSIDE + 1 + box] = ends[edge].reshape(-1, 4)
    return edges
