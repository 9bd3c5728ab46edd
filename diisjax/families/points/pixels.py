"""Cut a window into pixels on each of which every covariate is constant."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diisjax.families.points.region import INSIDE, OUTSIDE, Axis, Region
from diisjax.runtime.errors import notice
from diisjax.runtime.types import Floats, certain

if TYPE_CHECKING:
    from shapely import Geometry

COARSE = 2**14  # Pixels, so that few edges of the boundary share one.
FINE = 2**18  # For a function: a 500th of the window's side.
_MOST = 2**24
_FINEST = 1e-3  # In pixels. Finer wiggles of a boundary would only cost time.


class Pixels(NamedTuple):
    region: Region
    places: np.ndarray  # For each pixel that the window touches, a place inside both,
    areas: np.ndarray  # and the area that they share.
    merged: float = 1.0  # For how many of the pixels that were asked for each one stands.

    def holding(self, points: Floats) -> np.ndarray:
        """The row of `places` for each point."""
        assert self.region.axes is not None
        before = np.cumsum(certain(self.region.status).ravel() > 0) - 1
        return np.maximum(before[self.region.pixel_of(points)], 0)


def _edges(side: float, given: Sequence[np.ndarray], count: int) -> np.ndarray:
    """Those `given`, and enough between them that no pixel is wider than one of `count`."""
    inner = np.unique(np.concatenate([[0], *given]))
    inner = inner[(inner > 1e-7 * side) & (inner < (1 - 1e-7) * side)]
    edges = np.r_[0, inner[np.diff(inner, prepend=0) > 1e-7 * side], side]
    parts = np.ceil(np.diff(edges) * count / side - 1e-6).astype(int).clip(1)
    return np.interp(np.arange(parts.sum() + 1), np.r_[0, np.cumsum(parts)], edges)


def _all_edges(
    sides: np.ndarray, given: Sequence[Sequence[np.ndarray]], pixels: int
) -> list[np.ndarray]:
    counts = np.clip(np.rint(sides * (pixels / sides.prod()) ** 0.5), 1, pixels).astype(int)
    edges = [_edges(sides[k], [pair[k] for pair in given], counts[k]) for k in (0, 1)]
    if (total := (len(edges[0]) - 1) * (len(edges[1]) - 1)) <= _MOST:
        return edges
    notice(
        f"The rasters cut the window into {total:,} pixels, above the limit of {_MOST:,}. They are "
        "read on a coarser grid, which may miss thin features. Resample them to one grid first."
    )
    return _all_edges(sides, (), _MOST // 2)


def rasterize(
    shape: "Geometry",
    pixels: int,
    edges: Sequence[Sequence[Floats]] = (),
    frame: "Geometry | None" = None,
    constant_along: int | None = None,
) -> Pixels:
    """At least so many `pixels`, none of which straddles the x and y `edges` of a raster.

    With 0 `pixels`, a rectangle stays whole. The pixels cover the bounds of `frame`, or `shape`.
    If no covariate changes along an axis, a rectangle is cut into just two pixels along that.
    """
    import shapely

    origin, far = np.reshape((frame or shape).bounds, (2, 2))
    sides, local = far - origin, shapely.transform(shape, lambda xy: xy - origin)
    is_rectangle = shape.equals((frame or shape).envelope)
    if not pixels and is_rectangle:
        whole = Region(origin, sides, sides.prod())
        return Pixels(whole, (origin + far)[None] / 2, sides.prod(keepdims=True))
    given = [(x - origin[0], y - origin[1]) for x, y in edges]
    both, merged = _all_edges(sides, given, max(pixels, COARSE)), 1.0
    if constant_along is not None and is_rectangle:
        merged = (len(both[constant_along]) - 1) / 2
        both[constant_along] = np.linspace(0, sides[constant_along], 3)
    across, up = both
    counts = np.array([len(across), len(up)]) - 1
    row, column = np.indices(counts[::-1], np.int32).reshape(2, -1)
    places = np.column_stack([across[column] + across[column + 1], up[row] + up[row + 1]]) / 2
    shapely.prepare(local)
    status = shapely.contains_xy(local, *places.T) * np.int32(INSIDE)
    whole_areas = np.outer(np.diff(up), np.diff(across)).ravel()
    areas = status * whole_areas

    near = _near_boundary(local, across, up)
    column, row = column[near], row[near]
    boxes = shapely.box(across[column], up[row], across[column + 1], up[row + 1])
    is_cut = shapely.intersects(local, boxes) & ~shapely.covers(local, boxes)
    pieces = shapely.intersection(boxes[is_cut], local)
    is_kept = shapely.area(pieces) > 1e-9 * whole_areas[near[is_cut]]
    status[near[is_cut]], cut = OUTSIDE, near[is_cut][is_kept]
    areas[cut], status[cut] = shapely.area(pieces[is_kept]), INSIDE + 1 + np.arange(len(cut))
    places[cut] = shapely.get_coordinates(shapely.point_on_surface(pieces[is_kept]))
    region = Region(
        origin,
        sides,
        np.float64(shape.area),
        status.reshape(counts[::-1]),
        np.pad(places[cut], ((INSIDE + 1, 0), (0, 0))).astype(np.float32),
        _edges_in(boxes[is_cut][is_kept], local.simplify(_FINEST * (sides / counts).min())),
        axes=(Axis.cut_at(across), Axis.cut_at(up)),
    )
    return Pixels(region, places[status > 0] + origin, areas[status > 0], merged)


def _near_boundary(shape: "Geometry", across: np.ndarray, up: np.ndarray) -> np.ndarray:
    """The pixels within a step of the boundary's finely spaced points. It cuts no others."""
    import shapely

    step = min(across[-1] / len(across), up[-1] / len(up))
    beads = shapely.get_coordinates(shapely.segmentize(shape.boundary, step))
    spans = []
    for edges, along in zip((across, up), beads.T, strict=True):
        first, last = np.searchsorted(edges[1:-1], [along - step, along + step])
        spans.append(
            np.minimum(first[:, None] + np.arange((last - first).max() + 1), last[:, None])
        )
    return np.unique(spans[1][:, :, None] * (len(across) - 1) + spans[0][:, None])


def _edges_in(boxes: np.ndarray, shape: "Geometry") -> np.ndarray:
    """As `Region.edges`. The padding has no length, so nothing crosses it."""
    import shapely

    rings = map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(shape)))
    ends = np.concatenate([np.stack([ring[:-1], ring[1:]], 1) for ring in rings])
    box, edge = shapely.STRtree(shapely.linestrings(ends)).query(boxes, "intersects")
    rank = np.arange(len(box)) - np.searchsorted(box, box)
    edges = np.zeros((rank.max(initial=-1) + 1, INSIDE + 1 + len(boxes), 4), np.float32)
    edges[rank, INSIDE + 1 + box] = ends[edge].reshape(-1, 4)
    return edges
