"""Tables of answers as users give them, and several of them on the same items and words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diisjax.columns import codes
from diisjax.columns.answers import answers_as_numbers
from diisjax.columns.column import Column
from diisjax.columns.spelling import is_number
from diisjax.columns.stacking import on_one_scale
from diisjax.families.answers.kinds import MOST_CATEGORIES
from diisjax.families.answers.weights import read_weights
from diisjax.inputs import checks
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import Floats, TableLike

_MOST_ITEMS = 64  # The simulator's code grows with their number.
_MANY_ROWS = 64  # Among fewer, two items may have the same answers by chance.


class Answers(NamedTuple):
    """One table.

    Attributes:
        values: [respondents, items], with NaN for a missing answer.
        items: their names.
        words: for each item whose values count ordered categories from 0, its column.
        weights: of the rows, if the user gave any.
        lowest: for each item, the lowest value of its scale, if the user stated it.
        categories: likewise their number.
    """

    values: Floats
    items: tuple[str, ...]
    words: dict[str, Column]
    weights: np.ndarray | None
    lowest: Floats | None = None
    categories: Floats | None = None


def _columns_of(responses: TableLike) -> dict[str, Column] | None:
    """Those of a data frame. Names that repeat get their own error later."""
    if not hasattr(responses, "dtypes") or not hasattr(responses, "columns"):
        return None
    if len(set(responses.columns)) < len(responses.columns):
        return None
    return {repr(name): Column.of(responses[name]) for name in responses.columns}


def counts_words(column: Column) -> bool:
    """Levels that are rising numbers stand for themselves."""
    if not column.is_ranked:
        return False
    if not all(map(is_number, column.levels)):
        return True
    return list(column.levels) != sorted(column.levels, key=float)


def check_item_count(count: int) -> None:
    if not 2 <= count <= _MOST_ITEMS:
        raise InputError(
            f"responses has {count} columns; it needs 2 to {_MOST_ITEMS} questions, with "
            "one row for each respondent."
        )


def read_answers(
    responses: TableLike, names: Sequence[str] | None, weights: TableLike | None
) -> Answers:
    columns, table = _columns_of(responses), responses
    if columns:
        table = np.column_stack([answers_as_numbers(*pair) for pair in columns.items()])
    values = checks.numeric("responses", table, 2, may_be_missing=True)
    check_item_count(values.shape[1])
    items = checks.column_names(responses, values.shape[1], names)
    each = zip(items, (columns or {}).values(), strict=False)
    words = {item: own for item, own in each if counts_words(own)}
    return Answers(values, items, words, read_weights(weights, responses, len(values)))


def warn_of_items(values: Floats, items: Sequence[str]) -> None:
    if is_traced(values):
        return
    for item in np.flatnonzero(np.isnan(values).all(0))[:1]:
        notice(f"Nobody answered {items[item]!r}, so its parameters follow the prior. Drop it.")
    varied = np.flatnonzero(np.fmax.reduce(values, 0) > np.fmin.reduce(values, 0))
    seen: dict[bytes, int] = {}
    for item in varied.tolist() if len(values) >= _MANY_ROWS else ():
        if (first := seen.setdefault(values[:, item].tobytes(), item)) != item:
            notice(
                f"{items[first]!r} and {items[item]!r} have the same answers throughout, so only "
                "the prior bounds their interaction. If one is a copy, drop it."
            )
            break


def check_codes(values: Floats, items: Sequence[str], to_state_scale: Sequence[str]) -> None:
    """A warning where the code could be a category, and else an error. `to_state_scale` names the
    arguments that would make it one."""
    for row, item in np.argwhere(codes.among_ratings(values))[:1]:
        message = (
            f"The answer {values[row, item]:g} to {items[item]!r}, in row {row}, stands apart from "
            "the scale, and looks like a code for no answer. If it is, set it to NaN; if not, give "
            f"{' and '.join(f'{name}=' for name in to_state_scale)}."
        )
        if np.nanmax(values[:, item]) - np.nanmin(values[:, item]) >= MOST_CATEGORIES:
            raise InputError(message)
        notice(message)


def lowest_answers(values: Floats) -> Floats:
    """The table's least answer; or each item's own, where no one scale holds them all."""
    least = np.nanmin(values)
    if np.nanmax(values) - least < MOST_CATEGORIES:
        return np.full(values.shape[1], least)
    return np.nan_to_num(np.fmin.reduce(values, 0), nan=least)


def places_among(own: tuple[str, ...], items: tuple[str, ...]) -> np.ndarray:
    """Where each of the `items` stands among a table's `own`."""
    for odd in sorted(set(own) ^ set(items))[:1]:
        raise InputError(
            f"The data sets have different parameters, as only some have the item {odd!r}. Give "
            "all the same items, with NaN where one was not asked."
        )
    return np.array([own.index(item) for item in items])


def _in_order(table: Answers, items: tuple[str, ...]) -> Answers:
    if table.items == items:
        return table
    order = places_among(table.items, items)
    lowest, categories = (None if own is None else own[order] for own in table[-2:])
    return Answers(table.values[:, order], items, table.words, table.weights, lowest, categories)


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
