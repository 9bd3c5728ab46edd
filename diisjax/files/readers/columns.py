"""Which columns of a table hold the data, and what two-valued ones mean."""

import re
from typing import Any

import numpy as np

from diisjax.files.readers import cells
from diisjax.files.readers.source import option
from diisjax.files.readers.table import CellTable

AXES = (
    re.compile(r"x|x[\W_].*|.*[\W_]x|xcoord.*|lon|lng|long|longitude|easting", re.IGNORECASE),
    re.compile(r"y|y[\W_].*|.*[\W_]y|ycoord.*|lat|latitude|northing", re.IGNORECASE),
)
# As WKT, as R prints it, as the hexadecimal WKB of PostGIS, or as GeoJSON.
_GEOMETRY = re.compile(
    r"(SRID=\d+;)?(MULTI)?(POINT|POLYGON|LINESTRING)\b[ ZM]*\(|c\([-\d]"
    r'|010[1-7]0000[02468ACE]0[0-9A-F]{32,}$|\{.*"coordinates"\s*:'
)


def require_rows(table: CellTable) -> None:
    if not table.rows:
        raise table.source.error("it has a header but no rows: there is no data to fit.")


def keep(table: CellTable, columns: list[int], reason: str, among: Any = None) -> list[int]:
    if not columns:
        raise table.source.error(f"no column can be used: they are all {reason}.")
    if left_out := [table.label(k) for k in among or range(table.width) if k not in columns]:
        table.source.assume(f"left out, as {reason}: {', '.join(left_out[:10])}.")
    return columns


def value_columns(table: CellTable, least: int = 1) -> list[int]:
    """All but text and, if more than `least` remain, a leading count of the rows."""
    columns = [k for k in range(table.width) if table.is_of_values(k)]
    if table.names:  # Under a name, a column of nothing is an unused one, not a gap.
        columns = [k for k in columns if any(table.column(k)) or not table.rows]

    def numbers_the_rows(first: int, others: list[int]) -> bool:
        if (
            len(table.rows) < 3
            or table.source.kind == "npy"
            or not cells.counts_up(table.column(first))
        ):
            return False
        # In a few rows of labels or distances, 0, 1, 2 may be data.
        is_short = len(table.rows) < 10 and not table.names
        return not (is_short and any(table.rows[-1][first] in table.column(k) for k in others))

    while len(columns) > least and numbers_the_rows(columns[0], columns[1:]):
        columns.pop(0)
    return keep(table, columns, "text or row numbers")


def two_valued(table: CellTable, columns: list[int]) -> np.ndarray:
    """+1, -1 or NaN. The lower value is the commonest of 0, -1 and, as the other of two, 2."""
    values = table.numbers(columns, words=True, may_be_missing=True)
    other = max((0, -1, 2), key=lambda value: np.sum(values == value))
    other = 0 if other == 2 and np.isin(values, (0, -1)).any() else other
    for row, column in np.argwhere((values != 1) & (values != other) & ~np.isnan(values))[:1]:
        raise table.error(
            row,
            columns[column],
            f"holds {table.rows[row][columns[column]]!r}, a third value beside {other} and 1. "
            "Two-valued data is -1/+1, 0/1, 1/2, TRUE/FALSE or yes/no. A code for a missing value "
            f"needs {option('missing')}.",
        )
    if other != 2:
        table.source.note(
            f"1, TRUE and yes are read as yes or +1, and {other}, FALSE and no as no or -1."
        )
    else:
        table.source.assume(
            "the values are 1 and 2: 2 is read as yes, or +1. If 1 means yes, recode them."
        )
    return np.where(np.isnan(values), np.nan, np.where(values == max(other, 1), 1, -1))


def coordinate_columns(table: CellTable) -> list[int]:
    names = table.names or []
    named = [[k for k, name in enumerate(names) if axis.fullmatch(name)] for axis in AXES]
    # R's read.csv turns row names into a column X, so an exact match comes first.
    named = [
        [k for k in found if names[k] == exact] or found
        for found, exact in zip(named, "xy", strict=True)
    ]
    if all(len(found) == 1 for found in named) and named[0] != named[1]:
        return [found[0] for found in named]
    last_row = table.rows[-1] if table.rows else ()
    if table.source.holds_areas or any(map(_GEOMETRY.match, last_row)):
        raise table.source.error(
            "its rows have a geometry that is no point, or is written as text, and no columns "
            f"named x and y. Add those, or name two others with {option('columns')}."
        )
    columns = value_columns(table, least=2)
    if len(columns) != 2:
        raise table.source.error(
            f"points need two columns of numbers, but there are {len(columns)} and none named x "
            f"and y. Choose with {option('columns')}."
        )
    return columns
