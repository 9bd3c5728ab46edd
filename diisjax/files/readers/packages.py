"""Tables that statistics packages and databases save. Each is measured before it is unpacked."""

import dataclasses
import io

import numpy as np

from diisjax.columns import value_labels
from diisjax.columns.column import Column
from diisjax.files.readers import cells, maps, parquet
from diisjax.files.readers.binary import spelled_cell
from diisjax.files.readers.frame import Frame, from_pandas
from diisjax.files.readers.r import tables as r_tables
from diisjax.files.readers.source import VECTORS, Source
from diisjax.files.readers.text import Row


def _labelled(source: Source) -> Frame:
    library = source.library("pyreadstat")
    read = library.read_sav if source.kind == "SPSS" else library.read_dta
    about = read(io.BytesIO(source.content), metadataonly=True, user_missing=True)[1]
    most_rows = source.options.max_cells // max(about.number_columns, 1)
    source.limit("max_cells", (about.number_rows or 0) * about.number_columns, "cells")
    frame = from_pandas(source, read(io.BytesIO(source.content), row_limit=most_rows + 1)[0])

    def labels_of(name: str) -> dict[float | str, str]:
        """Without those of the codes that the file declares to be missing."""
        ranges = about.missing_ranges.get(name, ())
        return {
            code: label
            for code, label in about.variable_value_labels.get(name, {}).items()
            if not any(one["lo"] <= code <= one["hi"] for one in ranges)
        }

    columns = [(name, value_labels.attached(own, labels_of(name))) for name, own in frame.columns]
    return frame._replace(columns=columns)


READERS = {
    "Parquet": parquet.read_table,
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
        labels = {code: text for code, text in column.value_labels.items() if code not in numbers}
        column = dataclasses.replace(column, value_labels=labels)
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
        name: own._replace(
            notes=[*frame.notes.get(name, ()), *own.notes],
            doubts=[*frame.doubts.get(name, ()), *own.doubts],
        )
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
