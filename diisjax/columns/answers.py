"""From the column of a questionnaire's item to the numbers that stand for its answers."""

import numpy as np

from diisjax.columns.column import Column
from diisjax.columns.spelling import is_number, listed
from diisjax.columns.value_labels import NO_ANSWER, yes_and_no
from diisjax.runtime.errors import InputError, note, notice


def answers_as_numbers(what: str, column: Column) -> np.ndarray:
    """Numbers stay as they are. Ordered levels count from 0, unless they are rising numbers."""
    if not column.has_levels:
        return column.values
    if all(map(is_number, column.levels)):
        numbers = list(map(float, column.levels))
        if not column.is_ranked or numbers == sorted(numbers):
            return column.by_level(numbers)
    if not column.is_ranked:
        raise InputError(
            f"The values of {what} ({listed(column.levels)}) are no numbers, and have no order. "
            "Declare it, with pandas.Categorical(..., categories=[...], ordered=True), or pass "
            "their codes."
        )
    note(f"in {what}, these answers count from 0: {listed(column.levels, 12)}.")
    for level in filter(NO_ANSWER.fullmatch, column.occurring_levels()):
        notice(
            f"In {what}, {level!r} counts as a point of the scale. If it means that no answer was "
            "given, remove it from the categories, which makes those answers missing."
        )
    if yes_and_no(dict(enumerate(column.levels))) == (0, 1):
        notice(
            f"In {what}, the declared order puts {column.levels[0]!r} first, so it counts as 0 and "
            f"{column.levels[1]!r} as 1. If that is not meant, reverse the categories."
        )
    return column.values
