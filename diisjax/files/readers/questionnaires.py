"""Readers of questionnaires: which columns are items, and what their cells mean."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from diisjax.columns.answers import answers_as_numbers
from diisjax.columns.codes import among_measurements, among_ratings
from diisjax.columns.column import Column
from diisjax.files.readers import cells, codes
from diisjax.files.readers.binary import spelled_cell
from diisjax.files.readers.columns import keep, require_rows, value_columns
from diisjax.files.readers.columns import two_valued as as_two_valued
from diisjax.files.readers.source import Source
from diisjax.files.readers.table import CellTable, has_header, read_rows, settle_header
from diisjax.inputs import checks
from diisjax.runtime.writing import PathLike

_WIDEST_SCALE = 11  # From 0 to 10.
_MANY_ROWS = 10  # Among fewer, a column of 1, 2, 3, ... may be data.
_IDENTIFIER = re.compile(r"id|.*[\W_]id", re.IGNORECASE)
_NOT_ASKED = re.compile(r"id|.*[\W_]id|age|sex|gender|year|wave|group|weights?", re.IGNORECASE)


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


def _has_header(table: CellTable) -> bool:
    """Above columns that are all text, names are known by never occurring again."""
    if has_header(table):
        return True
    columns = map(table.column, range(table.width))
    return all(not cells.is_value(first) and first not in rest for first, *rest in columns)


def _table_of_items(
    source: Source, columns: Sequence[str] | None, besides: Sequence[str] | str | None
) -> tuple[CellTable, list[int] | None]:
    """The table, and the places of any named `columns`. Neither has those in `besides`."""
    table = settle_header(read_rows(source, one_column=False), _has_header)
    require_rows(table)
    others = set(map(table.find, [besides] if isinstance(besides, str) else besides or ()))
    if columns is not None:
        return table, [place for place in map(table.find, columns) if place not in others]
    for row in (table.names or [], *table.rows):
        row[:] = [cell for place, cell in enumerate(row) if place not in others]
    return table, None


def _names(table: CellTable, chosen: Sequence[int]) -> list[str]:
    return [(table.names and table.names[k]) or str(place) for place, k in enumerate(chosen)]


def _questions(
    source: Source,
    columns: Sequence[str] | None,
    besides: Sequence[str] | str | None,
    choose: Callable[[CellTable, list[int]], list[int]],
    reason: str,
) -> tuple[CellTable, list[int], list[str]]:
    table, chosen = _table_of_items(source, columns, besides)
    _number_ordered_levels(table, range(table.width) if chosen is None else chosen)
    if chosen is None:
        chosen = value_columns(table)
        answered = choose(table, chosen) if table.names else chosen
        chosen = keep(table, answered, reason, chosen) if answered else chosen
    return table, chosen, _names(table, chosen)


def read_answers(
    path: PathLike,
    *,
    columns: Sequence[str] | None = None,
    besides: Sequence[str] | str | None = None,
    **options: Any,
) -> tuple[np.ndarray, list[str]]:
    """0/1 and NaN [respondents, questions], and the names: `columns`, or all yes/no ones
    `besides` some, such as that of the groups."""
    table, chosen, names = _questions(
        Source(path, options), columns, besides, _yes_no_columns, "not yes/no"
    )
    answers = (as_two_valued(table, chosen) + 1) / 2
    codes.count_gaps(table.source, answers, "answers")
    return codes.whole_if_complete(answers), names


def read_ratings(
    path: PathLike,
    *,
    columns: Sequence[str] | None = None,
    besides: Sequence[str] | str | None = None,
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
    return codes.whole_if_complete(ratings), names


def _item(table: CellTable, index: int) -> Column:
    """A column that is mostly numbers is read as such, so that a stray cell is reported."""
    typed, given = table.typed(index), [c for c in table.column(index) if not cells.is_missing(c)]
    is_factor = typed is not None and (typed.has_declared_levels or typed.kind == "date")
    has_numbers = 2 * sum(map(cells.is_number, given)) > len(given)
    if not is_factor and (has_numbers or all(map(cells.is_value, given))):
        return Column(table.numbers([index], words=True, may_be_missing=True)[:, 0])
    return table.variable(index)


def _item_columns(table: CellTable) -> list[int]:
    """All but identifiers, dates, free text and constants."""

    def is_item(index: int) -> bool:
        name, texts = table.names[index] if table.names else "", table.column(index)
        if _IDENTIFIER.fullmatch(name) or len({c for c in texts if not cells.is_missing(c)}) < 2:
            return False
        if table.is_of_values(index):
            return not (len(texts) >= _MANY_ROWS and cells.counts_up(texts))
        column = _item(table, index)
        return column.kind != "date" and len(column.occurring_levels()) <= _WIDEST_SCALE + 1

    chosen = list(filter(is_item, range(table.width)))
    return keep(table, chosen, "identifiers, dates, prose or constant")


def read_items(
    path: PathLike,
    *,
    columns: Sequence[str] | None = None,
    besides: Sequence[str] | str | None = None,
    **options: Any,
) -> dict[str, list[Any]]:
    """The items of a `MixedNetwork` by name, as `read_variables` gives them: `columns`, or all but
    identifiers, dates, free text, constants and those in `besides`. Yes and no are 1 and 0."""
    table, chosen = _table_of_items(source := Source(path, options), columns, besides)
    chosen = _item_columns(table) if chosen is None else chosen
    items = [_item(table, index) for index in chosen]
    values = np.column_stack([item.values for item in items])
    is_code = [np.isin(own, among_measurements(own, negative_only=True)) for own in values.T]
    codes.refuse_undeclared(source, values, np.column_stack(is_code))
    codes.count_gaps(source, values, "answers")
    names = checks.column_names(None, len(chosen), _names(table, chosen))
    return {name: list(item.to_objects()) for name, item in zip(names, items, strict=True)}
