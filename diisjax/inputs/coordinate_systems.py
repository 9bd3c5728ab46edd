"""The coordinate systems that points, windows and rasters declare, and whether they agree."""

import itertools
import math
import weakref
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypeAlias

import numpy as np

from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.types import Geometry

System: TypeAlias = Annotated[Any, "a CRS of rasterio or of pyproj"]
_NEGLIGIBLE_SHIFT = 1e-3  # Of the window's side.
# A Shapely geometry cannot be given an attribute, so its system is kept here while it exists.
_OF_GEOMETRIES: dict[int, System] = {}


class Coordinates(np.ndarray):
    """An array of points that remembers its file's system. So does a selection of its rows, but
    not the result of arithmetic, which may have moved the points to another."""

    crs: System = None

    def __array_finalize__(self, source: object) -> None:
        self.crs = getattr(source, "crs", None)

    def __array_wrap__(
        self, array: np.ndarray, context: object = None, return_scalar: bool = False
    ) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)


class Extent(list[Sequence[float]]):
    """A raster's [[x0, x1], [y0, y1]] that remembers its file's system."""

    crs: System = None


def located_points(points: np.ndarray, system: System) -> np.ndarray:
    if system is None:
        return points
    located = points.view(Coordinates)
    located.crs = system
    return located


def located_extent(ranges: Sequence[Sequence[float]], system: System) -> Extent:
    extent = Extent(ranges)
    extent.crs = system
    return extent


def located_window(shape: Geometry, system: System) -> Geometry:
    if system is not None:
        _OF_GEOMETRIES[id(shape)] = system
        weakref.finalize(shape, _OF_GEOMETRIES.pop, id(shape), None)
    return shape


def _system_of(given: object) -> System:
    """That of GeoPandas, of rioxarray, or of one of our readers. None if none is declared."""
    if isinstance(given, tuple) and len(given) == 2:  # A raster's values and extent.
        given = given[1]
    system = _OF_GEOMETRIES.get(id(given)) or getattr(getattr(given, "rio", given), "crs", None)
    return system if hasattr(system, "is_geographic") else None


def name_of(system: System) -> str:
    code = system.to_epsg()
    return f"EPSG:{code}" if code else f"{system.to_string()[:60]}..."


def _shift(one: System, other: System, bounds: Sequence[float]) -> float:
    """How far the window's centre moves between the two, as a share of its side."""
    x0, y0, x1, y1 = bounds
    centre = (x0 + x1) / 2, (y0 + y1) / 2
    try:
        from rasterio.warp import transform

        moved = transform(one.to_wkt(), other.to_wkt(), [centre[0]], [centre[1]])
    except Exception:  # Without rasterio, or between systems that it cannot convert.
        return math.inf
    return math.dist(centre, np.ravel(moved)) / max(x1 - x0, y1 - y0)


def _check_alike(systems: Mapping[str, System], bounds: Sequence[float]) -> None:
    for (name, one), (other_name, other) in itertools.pairwise(systems.items()):
        if one == other or (one.to_epsg() and one.to_epsg() == other.to_epsg()):
            continue
        message = (
            f"The coordinate systems differ: {name} {name_of(one)}, {other_name} {name_of(other)}."
        )
        if not _shift(one, other, bounds) < _NEGLIGIBLE_SHIFT:
            raise InputError(f"{message} Project all to one, with to_crs, ogr2ogr or gdalwarp.")
        notice(f"{message} They nearly agree over this window, so they are taken as one.")


def _looks_like_degrees(bounds: Sequence[float]) -> bool:
    x0, y0, x1, y1 = bounds
    is_on_globe = x0 >= -180 and x1 <= 360 and y0 >= -90 and y1 <= 90
    side = max(x1 - x0, y1 - y0)
    is_plot = side >= 30 and min(x0, y0) >= 0
    return is_on_globe and not is_plot and max(x0, -x1, y0, -y1) > max(side, 5)


def check_systems(inputs: Mapping[str, object], bounds: Sequence[float] | None = None) -> None:
    """By the systems that the `inputs` declare, or else by the `bounds` of the window."""
    systems = {name: own for name, one in inputs.items() if (own := _system_of(one)) is not None}
    if bounds is not None:
        _check_alike(systems, bounds)
    is_suspect = not systems and bounds is not None and _looks_like_degrees(bounds)
    if is_suspect or any(system.is_geographic for system in systems.values()):
        notice(
            "The coordinates look like longitude and latitude, whose degrees differ in length. "
            "Project them first, for instance to UTM metres."
        )
