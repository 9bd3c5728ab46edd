"""spatstat's windows and images, and the geometries of the package sf."""

import numpy as np

from diisjax.columns.column import Column
from diisjax.columns.spelling import listed
from diisjax.files.readers import systems
from diisjax.files.readers.r import objects
from diisjax.files.readers.r.values import RValue
from diisjax.files.readers.source import Source
from diisjax.inputs.windows import outline
from diisjax.runtime.types import Geometry


def _shape(source: Source, value: RValue) -> Geometry:
    """One of sf's geometries, whose classes are its dimensions, its kind, and "sfg"."""
    import shapely

    def polygon(rings: RValue) -> Geometry:
        corners = [ring.array()[:, :2] for ring in rings.members]
        return shapely.Polygon(corners[0], corners[1:]) if corners else shapely.Polygon()

    size, kind = 3 if "Z" in value.classes[0] else 2, value.classes[1]
    if kind == "POINT":
        return shapely.Point(*() if np.isnan(value.array()[0]) else value.array()[:size])
    if kind == "MULTIPOINT":
        return shapely.MultiPoint(value.array()[:, :size])
    if kind == "POLYGON":
        return polygon(value)
    if kind == "MULTIPOLYGON":
        return shapely.MultiPolygon(list(map(polygon, value.members)))
    if kind == "LINESTRING":
        return shapely.LineString(value.array()[:, :2])
    if kind == "MULTILINESTRING":
        return shapely.MultiLineString([line.array()[:, :2] for line in value.members])
    if kind == "GEOMETRYCOLLECTION":
        return shapely.GeometryCollection([_shape(source, part) for part in value.members])
    raise source.error(
        f"its geometry is of the kind {kind}, which is not read. Convert it to points or "
        "polygons, with sf::st_cast()."
    )


def geometries(source: Source, value: RValue) -> np.ndarray:
    """Those of an sf table, of its column, or one alone. `source` learns their system."""
    if "sfg" in value.classes:
        return np.array([_shape(source, value)], object)
    if "sfc" not in value.classes:
        names = [name for name, column in value.named.items() if "sfc" in column.classes]
        active = (value.attribute_texts("sf_column") or names)[0]
        if others := [name for name in names if name != active]:
            source.note(f"its geometry is {active!r}. These others are left out: {listed(others)}.")
        value = value[active]
    source.limit("max_points", len(value), "features")
    about = value.attributes["crs"].named if "crs" in value.attributes else {}
    texts = [about[key].single() for key in ("wkt", "epsg", "proj4string", "input") if key in about]
    systems.declare(source, next(filter(None, texts), None))
    with source.parsed_as("sf object"):
        return np.array([_shape(source, one) for one in value.members], object)


def _frame(value: RValue) -> np.ndarray:
    return np.array([value["xrange"].array(), value["yrange"].array()])


def _pixel_extent(value: RValue) -> np.ndarray:
    """Where the pixels of a mask or an image lie. After a cut, that is no longer its frame."""
    centres, steps = (value["xcol"], value["yrow"]), (value["xstep"], value["ystep"])
    each = zip(centres, steps, strict=True)
    extent = np.array(
        [own.array()[[0, -1]] + step.single() * np.array([-0.5, 0.5]) for own, step in each]
    )
    is_same = np.abs(extent - _frame(value)) < 1e-9 * np.diff(extent)
    return np.where(is_same, _frame(value), extent)


def _from_mask(source: Source, mask: RValue, points: np.ndarray) -> Geometry:
    import shapely

    is_inside, extent = mask["m"].array()[::-1] > 0, _pixel_extent(mask)
    if np.all((points >= extent[:, 0]) & (points <= extent[:, 1])):
        return outline(is_inside, extent)
    source.note("some points lie beyond the mask's last pixels, which are widened to its frame.")
    margins = np.diff(extent) / np.c_[list(is_inside.shape[::-1])] * [-1, 1]
    widened = outline(np.pad(is_inside, 1, "edge"), extent + margins)
    return widened.intersection(shapely.box(*_frame(mask).T.ravel()))


def window(source: Source, found: objects.Found) -> Geometry:
    """That of an owin or a ppp, as a Shapely geometry."""
    import shapely

    with source.parsed_as(f"{found.kind} object"):
        own, points = found.value, np.zeros((0, 2))
        if found.kind == "ppp":
            own, points = own["window"], np.column_stack([own[axis].array() for axis in "xy"])
        if own["type"].single() == "rectangle":
            return shapely.box(*_frame(own).T.ravel())
        if own["type"].single() == "mask":
            return _from_mask(source, own, points)
        corners = (np.c_[ring["x"].array(), ring["y"].array()] for ring in own["bdry"].members)
        shape = shapely.Polygon()
        for ring in sorted(map(shapely.Polygon, corners), key=lambda ring: -ring.area):
            join = (
                shapely.union if ring.exterior.is_ccw else shapely.difference
            )  # Holes run clockwise.
            shape = join(shape, ring if ring.is_valid else ring.buffer(0))
        return shape


def image(source: Source) -> tuple[Column, list[list[float]]] | None:
    """An im's values, with the northernmost row first, and its extent."""
    if (found := objects.find(source, ("im",))) is None:
        return None
    with source.parsed_as("im object"):
        source.limit("max_cells", len(found.value["v"]), "pixels")
        return found.value["v"].column()[::-1], _pixel_extent(found.value).tolist()
