"""Rasters as users give them: an xarray DataArray, or an array with its extent."""

import dataclasses
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from diisjax.columns.column import Column
from diisjax.inputs import checks
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.types import Floats

if TYPE_CHECKING:
    from shapely import Geometry

Side = Literal["left", "right"]
SIDES: tuple[Side, Side] = ("right", "left")  # A place on an edge lies east and south of it.
_AXES = ({"x", "lon", "longitude", "easting"}, {"y", "lat", "latitude", "northing"})
_SLIVER = 2.3  # In pixels: how far from the nearest value a sliver at the window's edge may lie.


@dataclasses.dataclass(frozen=True)
class Raster:
    cells: Column  # [rows, columns], from the south-west.
    edges: tuple[Floats, Floats]  # Of the columns and of the rows, rising.

    def __call__(self, x: Floats, y: Floats) -> Column:
        (column, is_beside), (row, is_beyond) = map(_pixel, self.edges, (x, y), SIDES)
        values = self.cells.values[row, column]
        return self.cells.with_values(np.where(is_beside | is_beyond, np.nan, values))


def _pixel(edges: Floats, places: Floats, side: Side) -> tuple[np.ndarray, np.ndarray]:
    slack = 1e-9 * np.ptp(edges)
    is_outside = (places < edges[0] - slack) | (places > edges[-1] + slack)
    return np.searchsorted(edges[1:-1], places, side), is_outside


def _from_xarray(name: str, given: Any) -> tuple[np.ndarray, list[np.ndarray]]:
    given = given.squeeze()
    dims = [next((d for d in given.dims if str(d).lower() in axis), None) for axis in _AXES]
    if len(given.dims) != 2 or not all(dim in given.coords for dim in dims):
        raise InputError(
            f"The raster {name!r} needs two dimensions, with coordinates x and y, and at least two "
            "rows and two columns."
        )
    given, edges = given.transpose(*dims[::-1]).sortby(dims), []
    for dim in dims:
        centres = given[dim].values * 1.0
        middles = (centres[1:] + centres[:-1]) / 2
        edges.append(np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]])
    return checks.unwrapped(given), edges


def _from_pair(name: str, cells: Floats, extent: Floats) -> tuple[np.ndarray, list[np.ndarray]]:
    cells = checks.unwrapped(cells) if hasattr(cells, "dims") else np.asanyarray(cells)
    extent = checks.numeric(f"The extent of {name!r}", extent, None)
    if extent.size != 4 or not np.ptp(extent.reshape(2, 2), axis=1).all():
        raise InputError(f"The extent of {name!r} must be [[x0, x1], [y0, y1]].")
    (x0, x1, y0, y1), (rows, columns) = extent.ravel(), cells.shape
    edges = [np.sort(np.linspace(x0, x1, columns + 1)), np.sort(np.linspace(y0, y1, rows + 1))]
    return cells[:: -1 if y0 < y1 else 1, :: 1 if x0 < x1 else -1], edges


def is_raster(given: object) -> bool:
    is_pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) == 2
    return is_pair or hasattr(given, "dims")


def read_raster(name: str, given: Any) -> Raster:
    if hasattr(given, "dims"):
        cells, edges = _from_xarray(name, given)
    elif is_raster(given):
        cells, edges = _from_pair(name, *given)
    else:
        raise InputError(
            f"The covariate {name!r} must be a function f(x, y), an xarray DataArray, or a pair "
            "(array, [[x0, x1], [y0, y1]]) whose first row is the northernmost."
        )
    column = Column.of(cells, f"The raster {name!r}")
    finite = np.where(np.isinf(column.values), np.nan, column.values)
    return Raster(column.with_values(finite), (edges[0], edges[1]))


def with_slivers_filled(name: str, raster: Raster, window: "Geometry") -> Raster:
    """A raster that was cut to the window lacks the pixels whose centres lie outside it. Where the
    window's edge runs through those, they take the nearest value."""
    import shapely
    from scipy import ndimage

    across, up = (np.r_[2 * e[0] - e[1], e, 2 * e[-1] - e[-2]] for e in raster.edges)
    cells = np.pad(raster.cells.values, 1, constant_values=np.nan)
    is_absent = np.isnan(cells)
    distance, nearest = ndimage.distance_transform_edt(is_absent, return_indices=True)
    row, column = np.nonzero(is_absent & (distance <= _SLIVER) & ~is_absent.all())
    boxes = shapely.box(across[column], up[row], across[column + 1], up[row + 1])
    shapely.prepare(window)
    is_cut = shapely.intersects(window, boxes) & ~shapely.covers(window, boxes)
    share = shapely.area(shapely.intersection(boxes[is_cut], window)).sum() / window.area
    if share < 1e-9:
        return raster
    notice(
        f"The raster {name!r} has no value in slivers along the window's edge, {share:.2%} of its "
        "area. They take the value of the nearest pixel."
    )
    row, column = row[is_cut], column[is_cut]
    cells[row, column] = cells[tuple(nearest[:, row, column])]
    return Raster(raster.cells.with_values(cells), (across, up))
