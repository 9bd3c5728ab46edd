"""Windows as users give them: a pair of ranges, or a Shapely polygon."""

from collections.abc import Sequence

import numpy as np

from diisjax.inputs import checks
from diisjax.inputs.rasters import is_raster, read_raster
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import Floats, Geometry, Window

_LEAST_FILLED = 1e-3  # Of the window, by the points' own frame. Even a tight cluster fills more.
_HAIR = 1e-6  # Of the window's side: about ten rounding errors in single precision.
_FEW = 5  # Points, which may lie together by chance.


def ranges(window: Window) -> Floats:
    window = checks.numeric("window", window, None)
    if window.shape != (2, 2):
        raise InputError(f"window must be [[x0, x1], [y0, y1]], but its shape is {window.shape}.")
    if not is_traced(window) and np.any(window[:, 0] >= window[:, 1]):
        raise InputError(
            f"window {window.tolist()} has no area. Write it as [[x0, x1], [y0, y1]], "
            "with x0 < x1 and y0 < y1."
        )
    return window


def check_inside(points: Floats, is_outside: np.ndarray, where: str) -> None:
    for index in np.flatnonzero(is_outside)[:1]:
        raise InputError(
            f"Point {index}, at {points[index].tolist()}, lies {where} ({is_outside.sum()} in "
            "all). Widen the window or drop those points."
        )


def check_rectangle(points: Floats, window: np.ndarray) -> None:
    outside = ((points < window[:, 0]) | (points > window[:, 1])).any(1)
    check_inside(points, np.asarray(outside), f"outside the window {window.tolist()}")
    check_filled(points, np.diff(window).prod())


def check_filled(points: Floats, area: float) -> None:
    if (
        len(points) >= _FEW
        and 0 < (share := np.ptp(points, axis=0).max() ** 2 / area) < _LEAST_FILLED
    ):
        notice(
            f"The points fill only {share:.1g} of their window. It is written [[x0, x1], "
            "[y0, y1]], not as two corners, and in the points' own units."
        )


def outline(is_inside: np.ndarray, extent: Floats | Sequence[Floats]) -> Geometry:
    """The polygon that the True pixels of a raster make. Its first row is the northernmost."""
    import shapely

    (x0, x1), (y0, y1) = extent
    across, down = (
        np.linspace(x0, x1, is_inside.shape[1] + 1),
        np.linspace(y1, y0, len(is_inside) + 1),
    )
    row, column = np.nonzero(np.diff(np.pad(is_inside, ((0, 0), (1, 1))), axis=1))
    runs = shapely.box(
        across[column[::2]], down[row[::2] + 1], across[column[1::2]], down[row[::2]]
    )
    return shapely.union_all(runs).simplify(0)


def _from_mask(window: Window) -> Geometry:
    """The pixels that are True or 1, or in any other raster, those that have a value."""
    raster = read_raster("window", window)
    cells, edges = raster.cells, raster.edges
    is_inside = ~cells.is_missing
    if not cells.has_levels and np.isin(cells.values[is_inside], (0, 1)).all():
        is_inside = cells.values > 0
    if not is_inside.any():
        raise InputError("No pixel of the window's mask is True. Check which way it is coded.")
    return outline(is_inside[::-1], [ends[[0, -1]] for ends in edges])


def eroded(shape: Geometry, border: float, points: Floats) -> Geometry:
    """The part of the window that is at least `border` from its edge.

    As in spatstat, a point at exactly that distance belongs to it. The border is then made a hair
    narrower, so that the point lies inside in the simulator's single precision too.
    """
    import shapely

    hair = _HAIR * np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0).max()
    distances = shapely.distance(shape.boundary, shapely.points(points))
    is_met = np.any(np.abs(distances - border) < hair / 2) and hair < border
    inner = shape.buffer(hair * is_met - border, quad_segs=32)
    if not inner.area > 0:
        raise InputError(f"A border of {border:g} leaves nothing of the window. Make it smaller.")
    return inner


def lie_inside(points: Floats, shape: Geometry) -> np.ndarray:
    import shapely

    return np.asarray(shapely.contains_xy(shape, *points.T))


def polygon(window: Window) -> Geometry:
    import shapely

    if is_raster(window):
        window = _from_mask(window)
    if hasattr(window, "union_all"):  # A GeoPandas frame or series.
        window = window.union_all()
    elif getattr(window, "dtype", None) == np.object_ and np.all(shapely.is_geometry(window)):
        window = shapely.union_all(list(window))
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


def check_polygon(points: Floats, shape: Geometry) -> None:
    import shapely

    x0, _, x1, _ = shape.bounds
    stray = np.flatnonzero(~shapely.intersects_xy(shape, *points.T))
    is_outside = np.zeros(len(points), bool)  # A point on a slanted edge may be rounded off it.
    is_outside[stray] = shapely.distance(shape, shapely.points(points[stray])) > 1e-9 * (x1 - x0)
    whole = shapely.union_all(shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(shape))))
    check_inside(
        points, is_outside & shapely.contains_xy(whole, *points.T), "in a hole of the window"
    )
    check_inside(points, is_outside, "outside the window")
    check_filled(points, shape.area)
