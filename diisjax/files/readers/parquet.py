"""Parquet tables, and the geometries of GeoParquet."""

import io
import json
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from diisjax.files.readers import systems
from diisjax.files.readers.frame import Frame, from_pandas, with_coordinates
from diisjax.files.readers.source import Source

if TYPE_CHECKING:
    from pandas import DataFrame

_GEOMETRY = re.compile(r"(wkb_|the_)?geom(etry)?|wkb|shape", re.IGNORECASE)


def _opened(source: Source) -> tuple["DataFrame", dict[str, Any] | None]:
    """The table, which is measured before it is unpacked, and what GeoParquet says of it."""
    file = source.library("pyarrow.parquet").ParquetFile(io.BytesIO(source.content))
    about = file.metadata
    source.limit("max_cells", about.num_rows * about.num_columns, "cells")
    unpacked = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
    source.limit("max_bytes", unpacked, "bytes when unpacked")
    return file.read().to_pandas(), json.loads((about.metadata or {}).get(b"geo", "null"))


def _undeclared_geometry(table: "DataFrame") -> dict[str, Any] | None:
    """Databases export a geometry as bytes, and say nothing of it. Columns x and y come first."""
    if {"x", "y"} <= {str(name).lower() for name in table}:
        return None
    for name, values in table.items():
        if _GEOMETRY.fullmatch(str(name)) and isinstance(next(iter(values.dropna()), None), bytes):
            return {"primary_column": name, "columns": {name: {"crs": None}}}
    return None


def _split(source: Source) -> tuple["DataFrame", np.ndarray | None]:
    """The attributes, and the Shapely geometries if there are any."""
    import shapely

    table, geo = _opened(source)
    if (geo := geo or _undeclared_geometry(table)) is None:
        return table, None
    name = geo["primary_column"]
    about, values = geo["columns"][name], table[name].to_numpy(object, na_value=None)
    if (encoding := about.get("encoding", "WKB")) == "WKB":
        shapes = shapely.from_wkb(values)
    elif encoding == "point":
        shapes = np.array([one and shapely.Point(one["x"], one["y"]) for one in values], object)
    else:
        raise source.error(
            f"its geometry has GeoArrow's encoding {encoding!r}, which is not read. Save it with "
            "the encoding WKB."
        )
    system = about.get("crs", "OGC:CRS84")  # The format's default is in degrees.
    systems.declare(source, json.dumps(system) if isinstance(system, dict) else system)
    for other in geo["columns"].keys() - {name}:
        source.note(f"its geometry is {name!r}, so {other!r} is left out.")
    boxes = [path[0] for path in about.get("covering", {}).get("bbox", {}).values()]
    return table.drop(columns=[*geo["columns"], *boxes], errors="ignore"), shapes


def read_table(source: Source) -> Frame:
    table, shapes = _split(source)
    frame = from_pandas(source, table)
    if shapes is None:
        return frame
    return with_coordinates(source, frame._replace(has_header=True), shapes)


def geometries(source: Source) -> np.ndarray | None:
    """None for another kind of file, or for a plain table."""
    if source.kind != "Parquet":
        return None
    with source.parsed_as("Parquet file"):
        return _split(source)[1]
