"""Readers that give tables: point patterns, answers, matrices and plain columns."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from diisjax.columns.answers import answers_as_numbers
from diisjax.columns.codes import among_measurements, among_ratings
from diisjax.files.readers import cells, codes, text
from diisjax.files.readers.binary import spelled_cell
from diisjax.files.readers.columns import coordinate_columns, keep, require_rows, value_columns
from diisjax.files.readers.columns import two_valued as as_two_valued
from diisjax.files.readers.r import objects
from diisjax.files.readers.source import Source, option
from diisjax.files.readers.table import CellTable, read_table
from diisjax.inputs.coordinate_systems import located_points
from diisjax.runtime.writing import PathLike

_WIDEST_SCALE = 11  # From 0 to 10.
_NOT_ASKED = re.compile(r"id|.*[\W_]id|age|sex|gender|year|wave|group|weights?", re.IGNORECASE)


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


def _share_fitting(column: list[str], allowed: Any) -> tuple[float, set[Any]]:
    given = [cell for cell in column if not cells.is_missing(cell)]
    values = [
        cells.word_value(c) if c.isalpha() else cells.number(c, ",") or cells.number(c, ".")
        for c in given
    ]
    fitting = [value for value in values if value in allowed]
    return len(fitting) / max(len(given), 1), set(fitting)


def _yes_no_columns(table: CellTable, columns: list[int]) -> list[int]:
    """A column that is mostly yes/no counts, so that its stray values are reported."""
    ones_and_twos = [k for k in columns if _share_fitting(table.column(k), (1, 2))[0] >= 0.8]
    found = [(k, *_share_fitting(table.column(k), (-1, 0, 1))) for k in columns]
    plain = [k for k, share, values in found if share >= (0.5 if len(values) > 1 else 0.8)]
    has_lower = sum(bool(values - {1}) for k, _, values in found if k in plain)
    has_two = sum(2 in _share_fitting(table.column(k), (2,))[1] for k in ones_and_twos)
    return ones_and_twos if has_two > has_lower else plain


def _rated_columns(table: CellTable, columns: list[int]) -> list[int]:
    scale, names = range(-5, _WIDEST_SCALE), table.names or []
    return [
        k
        for k in columns
        if _share_fitting(table.column(k), scale)[0] >= 0.5 and not _NOT_ASKED.fullmatch(names[k])
    ]


def _number_ordered_levels(table: CellTable, columns: Iterable[int]) -> None:
    """Write their numbers in the cells. Words such as yes and no are read as they are."""
    for index in columns:
        column = table.typed(index)
        if (
            column is None
            or not column.is_ranked
            or None not in map(cells.word_value, column.levels)
        ):
            continue
        numbers = answers_as_numbers(table.label(index), column).tolist()
        for row, number in zip(table.rows, numbers, strict=True):
            row[index] = spelled_cell(table.source, number)


def _questions(
    source: Source,
    columns: Sequence[str] | None,
    besides: str | None,
    choose: Callable[[CellTable, list[int]], list[int]],
    reason: str,
) -> tuple[CellTable, list[int], list[str]]:
    table = read_table(source)
    require_rows(table)
    if besides is not None and table.names and columns is None:
        place = table.find(besides)
        for row in (table.names, *table.rows):
            del row[place]
    _number_ordered_levels(
        table, range(table.width) if columns is None else map(table.find, columns)
    )
    if columns is None:
        chosen = value_columns(table)
        answered = choose(table, chosen) if table.names else chosen
        chosen = keep(table, answered, reason, chosen) if answered else chosen
    else:
        chosen = list(map(table.find, columns))
    return (
        table,
        chosen,
        [(table.names and table.names[k]) or str(place) for place, k in enumerate(chosen)],
    )


def _whole(values: np.ndarray) -> np.ndarray:
    return values if np.isnan(values).any() else values.astype(int)


def read_answers(
    path: PathLike,
    *,
    columns: Sequence[str] | None = None,
    besides: str | None = None,
    **options: Any,
) -> tuple[np.ndarray, list[str]]:
    """0/1 and NaN [respondents, questions], and the names: `columns`, or all yes/no ones
    `besides` one, such as that of the groups."""
    table, chosen, names = _questions(
        Source(path, options), columns, besides, _yes_no_columns, "not yes/no"
    )
    answers = (as_two_valued(table, chosen) + 1) / 2
    codes.count_gaps(table.source, answers, "answers")
    return _whole(answers), names


def read_ratings(
    path: PathLike,
    *,
    columns: Sequence[str] | None = None,
    besides: str | None = None,
    **options: Any,
) -> tuple[np.ndarray, list[str]]:
    """As `read_answers`, for whole numbers on a scale."""
    table, chosen, names = _questions(
        Source(path, options), columns, besides, _rated_columns, "not ratings"
    )
    ratings = table.numbers(chosen, words=True, may_be_missing=True)
    for row, column in np.argwhere((ratings % 1 > 0) | (np.abs(ratings) > 2**53))[:1]:
        raise table.error(
            row, chosen[column], f"holds {ratings[row, column]:g}. Ratings are whole numbers."
        )
    codes.refuse_undeclared(table.source, ratings, among_ratings(ratings))
    codes.count_gaps(table.source, ratings, "answers")
    return _whole(ratings), names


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
    return _whole(values)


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
