"""A column that a model uses as categories, with what may be wrong with it pointed out."""

import re
from typing import NamedTuple

import numpy as np

from diisjax.columns import codes
from diisjax.columns.column import Column
from diisjax.columns.spelling import is_number, listed, lookalikes
from diisjax.runtime.errors import note, notice

# "NA" is left out, as it names Namibia and North America.
_NO_VALUE = re.compile(r"\s*(|[.?-]|#?n/a|nan|<na>|null|[-+]?inf|#\w[\w/]*[!?])\s*", re.IGNORECASE)
_MOSTLY_NUMBERS = 0.9  # From this share on, the text among the values is taken for a slip.


class Categories(NamedTuple):
    levels: list[str]  # Those that occur, in their order.
    places: np.ndarray  # Each value's place among them.


def _suspect_levels(factor: Column) -> list[str]:
    """Those that look like a code for a missing value."""
    numbers = factor.by_level([float(one) if is_number(one) else np.nan for one in factor.levels])
    found = codes.among_levels(numbers[~np.isnan(numbers)])
    if np.isnan(numbers).any():  # Among words, a code has no scale to stand apart from.
        found = np.union1d(found, codes.among_words(numbers))
    return [
        level
        for level in factor.levels
        if _NO_VALUE.fullmatch(level) or (is_number(level) and float(level) in found)
    ]


def _warn_of_text_among_numbers(what: str, text: Column) -> None:
    """One stray cell turns a column of numbers into categories."""
    levels = text.occurring_levels()
    odd = [level for level in levels if not is_number(level)]
    odd_cells = text.by_level([not is_number(level) for level in text.levels]).sum()
    is_rare = odd_cells <= max(text.values.size * (1 - _MOSTLY_NUMBERS), text.values.size > 3)
    if odd and len(odd) < len(levels) and (is_rare or 3 * len(odd) < len(levels)):
        notice(
            f"In {what}, {odd[0]!r} stands among numbers, so each of them counts as a category. If "
            "it is a slip or a code for a missing value, mend it."
        )


def warn_of_levels(what: str, column: Column) -> None:
    """`what` names the column in messages, as in "the attribute 'office'"."""
    factor = column.as_factor()
    if column.kind == "text":
        _warn_of_text_among_numbers(what, column)
    for level in _suspect_levels(factor)[:1]:
        notice(
            f"In {what}, {level!r} looks like a code for a missing value, but counts as a category "
            "of its own. If it is a code, fill in those values or drop their rows."
        )
    if pair := lookalikes(factor.levels):
        notice(
            f"In {what}, {pair[0]!r} and {pair[1]!r} count as two levels. If they are one, spell "
            "them alike."
        )


def categories(what: str, column: Column) -> Categories:
    """Of a column without missing values."""
    warn_of_levels(what, column)
    note(_described(what, column, factor := column.as_factor()))
    return Categories(list(factor.levels), factor.values.astype(np.int32))


def _described(what: str, column: Column, factor: Column) -> str:
    labels = {f"{code:g}": f" ({label})" for code, label in column.value_labels.items()}
    shown = listed(level + labels.get(level, "") for level in factor.levels)
    order = "declared" if column.has_declared_levels else "sorted"
    unused = [level for level in column.levels if level not in factor.levels]
    text = f"the levels of {what}, in their {order} order, are {shown}."
    if column.has_declared_levels and unused:
        text += f" These do not occur, and are left out: {listed(unused)}."
    return text
