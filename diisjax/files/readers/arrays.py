"""Readers that give tables: point patterns, marks and plain columns."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from diisjax.columns.codes import among_measurements
from diisjax.files.readers import codes, text
from diisjax.files.readers.columns import coordinate_columns, require_rows, value_columns
from diisjax.files.readers.columns import two_valued as as_two_valued
from diisjax.files.readers.r import objects
from diisjax.files.readers.source import Source, option
from diisjax.files.readers.table import read_table
from diisjax.inputs.coordinate_systems import located_points
from diisjax.runtime.writing import PathLike


def read_points(
    path: PathLike, *, columns: Sequence[str] | None = None, window: Any = None, **options: Any
) -> np.ndarray:
    """[n, 2], from `columns`, or those named x and y, or the only two.

    With `window`, [[x0, x1], [y0, y1]], a point outside it is reported with its line.
    """
    source = Source(path, options)
    if (
        source.kind == "text"
        and (lines := text.check_size(source)) > 2 * source.options.max_points + 1000
    ):
        source.limit("max_points", lines, "points")
    table = read_table(source)
    table.source.limit("max_points", len(table.rows), "points")
    if columns is not None and len(columns) != 2:
        raise table.source.error(f"{option('columns')} must name two columns, x and y.")
    chosen = coordinate_columns(table) if columns is None else list(map(table.find, columns))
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
    return located_points(points, source.system)


def read_values(
    path: PathLike, *, column: str | None = None, two_valued: bool = False, **options: Any
) -> np.ndarray:
    """One series, from `column` or the only column or row. `two_valued` data is -1/+1 or NaN."""
    table = read_table(Source(path, options), one_column=column is None)
    require_rows(table)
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
    if not two_valued:
        return table.numbers(chosen).ravel()
    values = as_two_valued(table, chosen).ravel()
    codes.count_gaps(table.source, values, "values")
    return codes.whole_if_complete(values)


def read_columns(path: PathLike, columns: Sequence[str], **options: Any) -> np.ndarray:
    """[rows, columns] of numbers, by name or by number from 1."""
    table = read_table(Source(path, options))
    require_rows(table)
    values = table.numbers(list(map(table.find, columns)), words=True)
    is_code = [np.isin(own, among_measurements(own, negative_only=True)) for own in values.T]
    codes.refuse_undeclared(table.source, values, np.reshape(is_code, values.shape[::-1]).T)
    return values


def read_marks(path: PathLike, column: str | None = None, **options: Any) -> list[str] | None:
    """A column of a table of points, as text. By default, the kinds of a multitype ppp, if any.

    The values of a factor remember the order of its levels.
    """
    table = read_table(source := Source(path, options))
    if column is None:
        pattern = objects.find(source, ("ppp",))
        if pattern is None or not (marks := pattern.value.named.get("marks")):
            return None
        if "factor" not in marks.classes:
            source.assume("its marks are not kinds, and are left out. To use a column, name it.")
            return None
    return list(table.names_in(table.find(column or "marks")).to_objects())


def read_variables(
    path: PathLike, columns: Sequence[str] | None = None, **options: Any
) -> dict[str, list[Any]]:
    """Columns by name, as numbers, booleans or text, with None for a missing value.

    The values remember a factor's levels and any value labels. By default, all the columns.
    """
    table = read_table(Source(path, options))
    require_rows(table)
    names = (table.names or ()) if columns is None else columns
    return {name: list(table.variable(table.find(name)).to_objects()) for name in names}
