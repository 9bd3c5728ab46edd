"""Tables that statistics packages and databases save. Each is measured before it is unpacked."""

import io
import json
from typing import TYPE_CHECKING

import numpy as np

from diisjax.columns import value_labels
from diisjax.columns.column import Column
from diisjax.columns.spelling import is_number
from diisjax.files.readers import cells, maps, systems
from diisjax.files.readers.binary import spelled_cell
from diisjax.files.readers.frame import Frame, with_coordinates
from diisjax.files.readers.r import tables as r_tables
from diisjax.files.readers.source import VECTORS, Source
from diisjax.files.readers.text import Row

if TYPE_CHECKING:
    from pandas import DataFrame


def _from_pandas(table: "DataFrame") -> Frame:
    columns = [(str(name), Column.of(column)) for name, column in table.items()]
    has_header = list(table.columns) != list(range(len(columns)))
    return Frame(columns, list(map(str, table.index)), has_header)


def _parquet(source: Source) -> Frame:
    file = source.library("pyarrow.parquet").ParquetFile(io.BytesIO(source.content))
    about = file.metadata
    source.limit("max_cells", about.num_rows * about.num_columns, "cells")
    unpacked = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
    source.limit("max_bytes", unpacked, "bytes when unpacked")
    table = file.read().to_pandas()
    if b"geo" not in (about.metadata or {}):
        return _from_pandas(table)
    import shapely

    geo = json.loads(about.metadata[b"geo"])  # GeoParquet, whose default system is in degrees.
    shapes = shapely.from_wkb(table.pop(geo["primary_column"]).to_numpy())
    system = geo["columns"][geo["primary_column"]].get("crs", "OGC:CRS84")
    systems.declare(source, json.dumps(system) if isinstance(system, dict) else system)
    return with_coordinates(source, _from_pandas(table), shapes)


def _with_labels(column: Column, labels: dict[float | str, str]) -> Column:
    """Text may have value labels too. It then stands for its numbers, or else for its labels."""
    if column.has_levels and not all(is_number(level) or not level for level in column.levels):
        return value_labels.of_text(column, {str(code): label for code, label in labels.items()})
    if column.has_levels:
        column = Column(column.by_level([float(level or "nan") for level in column.levels]))
    known = {float(code): label for code, label in labels.items() if is_number(str(code))}
    return Column(column.values, value_labels=known)


def _labelled(source: Source) -> Frame:
    library = source.library("pyreadstat")
    read = library.read_sav if source.kind == "SPSS" else library.read_dta
    about = read(io.BytesIO(source.content), metadataonly=True)[1]
    most_rows = source.options.max_cells // max(about.number_columns, 1)
    source.limit("max_cells", (about.number_rows or 0) * about.number_columns, "cells")
    frame = _from_pandas(read(io.BytesIO(source.content), row_limit=most_rows + 1)[0])
    labels = about.variable_value_labels
    columns = [
        (name, _with_labels(column, labels[name]) if name in labels else column)
        for name, column in frame.columns
    ]
    return frame._replace(columns=columns)


READERS = {
    "Parquet": _parquet,
    "SPSS": _labelled,
    "Stata": _labelled,
    "R data": r_tables.read,
    **dict.fromkeys(VECTORS, maps.point_table),
}


def _without_declared_codes(source: Source, column: Column) -> Column:
    """Those of the option `missing`. Empty text is missing too, as it is in a text file."""
    if column.has_levels:
        codes = {"", *(cells.identifier(code).casefold() for code in source.options.missing)}
        is_code = (
            column.by_level(
                [cells.identifier(one.strip()).casefold() in codes for one in column.levels]
            )
            == 1
        )
    else:
        numbers = [cells.number(code, ".") for code in source.options.missing]
        is_code = np.isin(column.values, [code for code in numbers if code is not None])
    return column.with_values(np.where(is_code, np.nan, column.values))


def read_rows(source: Source) -> list[Row]:
    """The cells as text. `source` keeps the columns themselves, and what is to be said of each.

    Names that a package made up are left out, and `source.has_header` says if any are left.
    """
    with source.parsed_as(f"{source.kind} file"):
        frame = READERS[source.kind](source)
    header = [name for name, _ in frame.columns]
    source.limit("max_cells", size := sum(len(column) for _, column in frame.columns), "cells")
    if not size:
        raise source.error("it is empty: there is no data to fit.")
    decoded = value_labels.decoded(
        [_without_declared_codes(source, own) for _, own in frame.columns]
    )
    source.columns = {
        name: own._replace(doubts=[*frame.doubts.get(name, ()), *own.doubts])
        for name, own in zip(header, decoded, strict=True)
    }
    texts = (
        [spelled_cell(source, value) or "NA" for value in own.column.to_objects()]
        for own in decoded
    )
    rows, names = list(map(list, zip(*texts, strict=True))), list(frame.row_names or ())
    source.has_header = frame.has_header
    if frame.has_header and not cells.counts_up(names):
        header, rows = ["", *header], [[name, *row] for name, row in zip(names, rows, strict=True)]
    return list(enumerate([header] * frame.has_header + rows, 1 - frame.has_header))
