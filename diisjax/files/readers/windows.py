"""The window of a point pattern, from a map, an R object, WKT or a table of corners."""

import functools
import re
from typing import Any

import numpy as np

from diisjax.files.readers import maps, parquet, systems, text
from diisjax.files.readers.columns import coordinate_columns
from diisjax.files.readers.frame import of_wanted_kind
from diisjax.files.readers.r import objects, spatial
from diisjax.files.readers.source import VECTORS, Source
from diisjax.files.readers.table import read_table
from diisjax.inputs.coordinate_systems import located_window
from diisjax.inputs.windows import polygon
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Geometry
from diisjax.runtime.writing import PathLike

_RING = re.compile(r"ring|part|piece|polygon|group|id|l[123]", re.IGNORECASE)
_WKT = re.compile(
    rb"\W*(SRID=\d+;)?\s*((MULTI)?(POLYGON|POINT|LINESTRING)|GEOMETRYCOLLECTION)\s*[ZM]*\s*\(",
    re.IGNORECASE,
)


def _from_corners(source: Source) -> Geometry:
    """A ring inside another is a hole in it."""
    import shapely

    table = read_table(source)
    names = table.names or []
    by = [
        k
        for k, name in enumerate(names)
        if _RING.fullmatch(name) and len(set(table.column(k))) < len(table.rows)
    ]
    corners = table.numbers(coordinate_columns(table))
    keys = [tuple(row[k] for k in by) for row in table.rows]
    rings = [corners[[own == key for own in keys]] for key in dict.fromkeys(keys)]
    if not rings or min(len(np.unique(ring, axis=0)) for ring in rings) < 3:
        raise source.error("a ring of the window needs at least three corners.")
    shapes = [_checked(source, shapely.Polygon(ring)) for ring in rings]
    tree = shapely.STRtree(shapes)
    if tree.query(shapes, "overlaps").size:
        raise source.error("two rings cross each other. A hole must lie wholly inside its polygon.")
    return functools.reduce(shapely.symmetric_difference, shapes)


def _checked(source: Source, shape: Geometry) -> Geometry:
    try:
        return polygon(shape)
    except InputError as error:
        raise source.error(str(error)) from error


def own_window(path: PathLike, **options: Any) -> Geometry:
    """The window that a file of points holds too, as spatstat's do. None if it has none."""
    source = Source(path, options)
    pattern = objects.find(source, ("ppp",))
    return pattern and _checked(source, spatial.window(source, pattern))


def _from_wkt(source: Source) -> Geometry:
    import shapely

    with source.parsed_as("WKT file"):
        content = text.decode(source)
        shape = shapely.from_wkt(re.sub(r"(?i)SRID=\d+;", "", content).strip().strip('"'))
    code = re.search(r"(?i)SRID=([1-9]\d*);", content)
    systems.declare(source, code and f"EPSG:{code[1]}")
    return shape


def _shapes(source: Source) -> Geometry:
    """One geometry, or an array of them."""
    if found := objects.find(source, ("owin",)) or objects.find(source, ("ppp",)):
        return spatial.window(source, found)
    if found := objects.find(source, ("sf", "sfc", "sfg")):
        shapes = spatial.geometries(source, found.value)
    elif source.kind in VECTORS:
        shapes = maps.read_features(source, are_points=False)[0]
    elif (stored := parquet.geometries(source)) is not None:
        shapes = stored
    elif source.kind == "text" and _WKT.match(source.content[:200].replace(b"\0", b"")):
        return _from_wkt(source)
    else:
        return _from_corners(source)
    return shapes[of_wanted_kind(source, shapes, are_points=False)]


def read_window(path: PathLike, **options: Any) -> Geometry:
    """A Shapely polygon. A table has columns x and y, and `ring` if there are several."""
    import shapely

    source = Source(path, options)
    parts = [
        _checked(source, part) for part in shapely.get_parts(shapely.force_2d(_shapes(source)))
    ]
    return located_window(_checked(source, shapely.union_all(parts)), source.system)
