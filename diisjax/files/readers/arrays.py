"""Readers that give arrays: lattices, label images, point patterns, answers and plain columns."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from diisjax.files.readers import binary, cells
from diisjax.files.readers.source import Source, option
from diisjax.files.readers.table import Table, read_table
from diisjax.runtime.writing import PathLike

_AXES = (
    re.compile(r"x|x[\W_].*|.*[\W_]x|xcoord.*|lon|lng|long|longitude|easting", re.IGNORECASE),
    re.compile(r"y|y[\W_].*|.*[\W_]y|ycoord.*|lat|latitude|northing", re.IGNORECASE),
)


def _require_rows(table: Table) -> None:
    if not table.rows:
        raise table.source.error("it has a header but no rows: there is no data to fit.")


def _keep(table: Table, columns: list[int], reason: str) -> list[int]:
    if not columns:
        raise table.source.error(f"no column can be used: they are all {reason}.")
    if left_out := [table.label(k) for k in range(table.width) if k not in columns]:
        table.source.assume(f"left out, as {reason}: {', '.join(left_out[:10])}.")
    return columns


def value_columns(table: Table, least: int = 1) -> list[int]:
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
    return _keep(table, columns, "text or row numbers")


def _two_valued(table: Table, columns: list[int]) -> np.ndarray:
    """True for the upper value. The commoner of -1 and 0 is taken for the lower."""
    values = table.numbers(columns, words=True)
    lower = -1 if np.sum(values == -1) > np.sum(values == 0) else 0
    for row, column in np.argwhere((values != 1) & (values != lower))[:1]:
        raise table.error(
            row,
            columns[column],
            f"holds {table.rows[row][columns[column]]!r}, a third value beside {lower} and 1. "
            "Two-valued data is -1/+1, 0/1, TRUE/FALSE or yes/no.",
        )
    return np.asarray(values == 1)


def _is_question(column: list[str]) -> bool:
    """A column that is mostly yes/no counts, so that its stray values are reported."""
    given = [cell for cell in column if not cells.is_missing(cell)]
    values = [
        cells.word_value(cell)
        if cell.isalpha()
        else cells.number(cell, ",") or cells.number(cell, ".")
        for cell in given
    ]
    fitting = [value for value in values if value in (-1, 0, 1)]
    return len(fitting) >= (0.5 if len(set(fitting)) > 1 else 0.8) * len(given)


def _grid_columns(table: Table) -> list[int]:
    _require_rows(table)
    return value_columns(table)


def read_lattice(path: PathLike, **options: Any) -> np.ndarray:
    """A two-valued grid, as -1/+1. In an image, the brighter colour is +1."""
    source = Source(path, options)
    if source.kind != "png":
        table = read_table(source)
        return np.where(_two_valued(table, _grid_columns(table)), 1, -1)
    labels, brightness = binary.read_image(source)
    if len(brightness) > 2:
        raise source.error(
            f"the image has {len(brightness)} colours, a third value among them. Save it in two "
            "colours, without smoothing, or use the Potts model."
        )
    source.note("the brighter colour is +1.")
    return np.where(labels > 0 if len(brightness) == 2 else brightness[labels] > 0.5, 1, -1)


def read_labels(path: PathLike, **options: Any) -> np.ndarray:
    """A grid of whole numbers. An image's colours are numbered from 0, darkest first."""
    source = Source(path, options)
    if source.kind == "png":
        return binary.read_image(source)[0]
    table = read_table(source)
    columns = _grid_columns(table)
    values = table.numbers(columns, words=True)
    for row, column in np.argwhere((values % 1 != 0) | (np.abs(values) > 2**53))[:1]:
        raise table.error(
            row, columns[column], f"holds {values[row, column]:g}. Labels are whole numbers."
        )
    return values.astype(int)


def read_matrix(path: PathLike, **options: Any) -> np.ndarray:
    """A square grid of numbers."""
    table = read_table(Source(path, options))
    _require_rows(table)
    return table.numbers(value_columns(table, least=len(table.rows)), words=True)


def _coordinate_columns(table: Table) -> list[int]:
    names = table.names or []
    named = [[k for k, name in enumerate(names) if axis.fullmatch(name)] for axis in _AXES]
    # R's read.csv turns row names into a column X, so an exact match comes first.
    named = [
        [k for k in found if names[k] == exact] or found
        for found, exact in zip(named, "xy", strict=True)
    ]
    if all(len(found) == 1 for found in named) and named[0] != named[1]:
        return [found[0] for found in named]
    columns = value_columns(table, least=2)
    if len(columns) != 2:
        raise table.source.error(
            f"points need two columns of numbers, but there are {len(columns)} and none named x "
            f"and y. Choose with {option('columns')}."
        )
    return columns


def read_points(
    path: PathLike, *, columns: Sequence[str] | None = None, window: Any = None, **options: Any
) -> np.ndarray:
    """[n, 2], from `columns`, or those named x and y, or the only two.

    With `window`, [[x0, x1], [y0, y1]], a point outside it is reported with its line.
    """
    table = read_table(Source(path, options))
    table.source.limit("max_points", len(table.rows), "points")
    if columns is not None and len(columns) != 2:
        raise table.source.error(f"{option('columns')} must name two columns, x and y.")
    chosen = _coordinate_columns(table) if columns is None else list(map(table.find, columns))
    table.source.note(f"x is {table.label(chosen[0])} and y is {table.label(chosen[1])}.")
    points = table.numbers(chosen)
    if window is not None:
        low, high = np.reshape(window, (2, 2)).T
        for row in np.flatnonzero(((points < low) | (points > high)).any(1) & (low < high).all())[
            :1
        ]:
            raise table.source.error(
                f"the point {points[row].tolist()} lies outside the window "
                f"{np.reshape(window, (2, 2)).tolist()}. Widen the window, or remove the point.",
                table.lines[row],
            )
    return points


def read_answers(
    path: PathLike, *, columns: Sequence[str] | None = None, **options: Any
) -> tuple[np.ndarray, list[str]]:
    """0/1 [respondents, questions] and the questions' names, from `columns` or all yes/no ones."""
    table = read_table(Source(path, options))
    _require_rows(table)
    if columns is None:
        chosen = value_columns(table)
        if table.names:
            answered = [k for k in chosen if _is_question(table.column(k))]
            chosen = (
                _keep(table, answered, "not yes/no") if answered and answered != chosen else chosen
            )
    else:
        chosen = list(map(table.find, columns))
    names = [(table.names and table.names[k]) or str(place) for place, k in enumerate(chosen)]
    return _two_valued(table, chosen).astype(int), names


def read_values(
    path: PathLike, *, column: str | None = None, two_valued: bool = False, **options: Any
) -> np.ndarray:
    """One series, from `column` or the only column or row. `two_valued` data comes as -1/+1."""
    table = read_table(Source(path, options), one_column=column is None)
    _require_rows(table)
    chosen = value_columns(table) if column is None else [table.find(column)]
    lines = [table.header_line or table.lines[0], *table.lines]
    gaps = [before + 1 for before, after in itertools.pairwise(lines) if after > before + 1]
    for line in gaps[:1] if table.width == 1 else ():
        table.source.assume(f"line {line} is empty, and is skipped. It may be a missing value.")
    if len(chosen) > 1 and (len(table.rows) > 1 or table.names):
        raise table.source.error(
            f"there are {len(chosen)} columns of values. Choose one with {option('column')}; or, "
            f"if the commas are decimal marks, set {option('decimal')}."
        )
    return (
        np.where(_two_valued(table, chosen), 1, -1) if two_valued else table.numbers(chosen)
    ).ravel()


def read_columns(path: PathLike, columns: Sequence[str], **options: Any) -> np.ndarray:
    """[rows, columns] of numbers, by name or by number from 1."""
    table = read_table(Source(path, options))
    _require_rows(table)
    return table.numbers(list(map(table.find, columns)), words=True)
