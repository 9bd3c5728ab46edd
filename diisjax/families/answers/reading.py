"""Tables of answers as users give them, and several of them on the same items and words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diisjax.columns.answers import answers_as_numbers
from diisjax.columns.column import Column
from diisjax.columns.spelling import is_number
from diisjax.columns.stacking import on_one_scale
from diisjax.inputs import checks
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Floats, TableLike

_MOST_ITEMS = 64  # The simulator's code grows with their number.


class Answers(NamedTuple):
    """One table.

    Attributes:
        values: [respondents, items], with NaN for a missing answer.
        items: their names.
        words: for each item whose values count ordered categories from 0, its column.
        lowest: for each item, the lowest value of its scale, if the user stated it.
        categories: likewise their number.
    """

    values: Floats
    items: tuple[str, ...]
    words: dict[str, Column]
    lowest: Floats | None = None
    categories: Floats | None = None


def _columns_of(responses: TableLike) -> dict[str, Column] | None:
    """Those of a data frame. Names that repeat get their own error later."""
    if not hasattr(responses, "dtypes") or not hasattr(responses, "columns"):
        return None
    if len(set(responses.columns)) < len(responses.columns):
        return None
    return {repr(name): Column.of(responses[name]) for name in responses.columns}


def _counts_words(column: Column) -> bool:
    """Levels that are rising numbers stand for themselves."""
    if not column.is_ranked:
        return False
    if not all(map(is_number, column.levels)):
        return True
    return list(column.levels) != sorted(column.levels, key=float)


def read_answers(responses: TableLike, names: Sequence[str] | None) -> Answers:
    columns, table = _columns_of(responses), responses
    if columns:
        table = np.column_stack([answers_as_numbers(*pair) for pair in columns.items()])
    values = checks.numeric("responses", table, 2, may_be_missing=True)
    if not 2 <= values.shape[1] <= _MOST_ITEMS:
        raise InputError(
            f"responses has {values.shape[1]} columns; it needs 2 to {_MOST_ITEMS} questions, with "
            "one row for each respondent."
        )
    items = checks.column_names(responses, values.shape[1], names)
    each = zip(items, (columns or {}).values(), strict=False)
    return Answers(values, items, {item: own for item, own in each if _counts_words(own)})


def _in_order(table: Answers, items: tuple[str, ...]) -> Answers:
    if table.items == items:
        return table
    for odd in sorted(set(table.items) ^ set(items))[:1]:
        raise InputError(
            f"The data sets have different parameters, as only some have the item {odd!r}. Give "
            "all the same items, with NaN where one was not asked."
        )
    order = np.array([table.items.index(item) for item in items])
    lowest, categories = (None if own is None else own[order] for own in table[-2:])
    return Answers(table.values[:, order], items, table.words, lowest, categories)


def made_alike(tables: Sequence[Answers], may_mix: bool) -> list[Answers]:
    """With the first's order of items, and with each item's words counted on one scale.

    With `may_mix`, an item may be in words in one table and in numbers in another.
    """
    if len(tables) == 1:
        return list(tables)
    items = tables[0].items
    ordered = [_in_order(table, items) for table in tables]
    alike = [own._replace(values=np.array(own.values), words=dict(own.words)) for own in ordered]
    for place, item in enumerate(items):
        worded = [table for table in alike if item in table.words]
        if not worded:
            continue
        chosen = worded if may_mix else alike
        columns = [own.words.get(item, Column(np.asarray(own.values[:, place]))) for own in chosen]
        for table, column in zip(chosen, on_one_scale(f"The item {item!r}", columns), strict=True):
            table.values[:, place], table.words[item] = column.values, column
    return alike


def spelled_words(tables: Sequence[Answers]) -> str:
    """Of tables that were made alike."""
    words = {item: own.levels for table in tables for item, own in table.words.items()}
    return str(sorted(words.items()))
