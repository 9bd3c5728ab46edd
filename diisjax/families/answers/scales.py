"""Which kind each column of a mixed table is, and what its values stand for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diisjax.columns import codes
from diisjax.columns.answers import answers_as_numbers
from diisjax.columns.categories import warn_of_levels
from diisjax.columns.column import Column, Factor
from diisjax.columns.spelling import is_number, listed, spelled_as_level
from diisjax.columns.value_labels import yes_and_no
from diisjax.families.answers.kinds import (
    MOST_CATEGORIES,
    Binary,
    Continuous,
    Count,
    Kind,
    Nominal,
    Ordinal,
)
from diisjax.families.answers.reading import check_codes, counts_words
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import Floats

Range = tuple[float, float]  # The lowest and the highest value of a scale.


class Scale(NamedTuple):
    """One item, as the model takes it.

    Attributes:
        levels: what the values 0, 1, 2, ... of a discrete item stand for.
        values: its column. A discrete item counts from 0, and a missing value is NaN.
    """

    kind: Kind
    levels: tuple[str, ...]
    values: Floats


def _distinct(column: Column) -> np.ndarray:
    return np.unique(column.values[~column.is_missing])


def inferred_kind(item: str, column: Column, stated: Range | None) -> type[Kind]:
    """Whole numbers are never taken for counts, codes of levels or a Blume-Capel scale, as nothing
    in a column tells those apart."""
    if column.kind == "date":
        raise InputError(
            f"{item!r} holds dates. Turn them into numbers, such as years, or drop it."
        )
    if column.has_levels:
        count = len(column.levels) if column.is_ranked else len(_distinct(column))
        return Binary if count <= 2 else Ordinal if column.is_ranked else Nominal
    if stated is not None and (steps := stated[1] - stated[0]) < MOST_CATEGORIES:
        return Binary if steps == 1 else Ordinal
    numbers = _distinct(column)
    if len(numbers) <= 2:
        return Binary
    if np.any(numbers % 1):
        return Continuous
    # A code for no answer must not turn a rating into a measurement.
    on_scale = np.setdiff1d(
        numbers, column.values[codes.among_ratings(column.values[:, None])[:, 0]]
    )
    return Ordinal if np.ptp(on_scale) < MOST_CATEGORIES else Continuous


def _as_numbers(item: str, column: Column, kind: type[Kind]) -> Floats:
    if column.has_levels and not all(map(is_number, column.levels)):
        raise InputError(
            f"{item!r} is to be {kind.name}, but it holds {listed(column.levels)}. Give numbers, "
            "or choose another kind."
        )
    return column.by_level(list(map(float, column.levels))) if column.has_levels else column.values


def _continuous(item: str, column: Column) -> Scale:
    values = _as_numbers(item, column, Continuous)
    if not is_traced(values):
        codes.warn_among_measurements(repr(item), values, may_be_missing=True)
    return Scale(Continuous(0), (), values)


def _of_levels(item: str, column: Column, kind: type[Kind]) -> Scale:
    """For a binary or a nominal item, whose values only name its levels."""
    warn_of_levels(repr(item), column[~column.is_missing])
    if column.kind == "logical":
        return Scale(kind(2), ("0", "1"), column.values)
    factor = column if column.is_ranked and kind is Binary else column.as_factor()
    if column.kind == "text" and yes_and_no(dict(enumerate(factor.levels))) == (0, 1):
        factor = factor.with_levels(Factor("factor", factor.levels[::-1]))
    if len(factor.levels) > kind.most:
        raise InputError(
            f"{item!r} has {len(factor.levels)} values, and a {kind.name} item has at most "
            f"{kind.most}. Merge some of them, or choose another kind."
        )
    return Scale(kind(len(factor.levels)), factor.levels, factor.values)


def _on_range(item: str, values: Floats, kind: type[Kind], ends: Range) -> Scale:
    lowest, highest = ends
    if not is_traced(values):
        for row in np.flatnonzero((values % 1 > 0) | (values < lowest) | (values > highest))[:1]:
            raise InputError(
                f"{item!r} is {kind.name}, from {lowest:g} to {highest:g} in steps of 1, but row "
                f"{row} has {values[row]:g}. If that is a code for no answer, set it to NaN."
            )
    if highest - lowest >= kind.most:
        raise InputError(
            f"{item!r} runs from {lowest:g} to {highest:g}, and a scale that is {kind.name} has at "
            f"most {kind.most} values. Make it continuous."
        )
    levels = tuple(map(spelled_as_level, np.arange(lowest, highest + 1).tolist()))
    return Scale(kind(len(levels)), levels, values - lowest)


def _of_steps(item: str, column: Column, kind: type[Kind], lowest: float | None) -> Scale:
    """For an item whose values are one apart, and whose range was not stated."""
    if column.has_levels and kind is not Count:
        numbers = answers_as_numbers(repr(item), column)
        if counts_words(column):
            counted = _on_range(item, numbers, kind, (0, len(column.levels) - 1))
            return counted._replace(levels=column.levels)
        if column.is_ranked:  # Its levels are rising numbers, and declare the scale's ends.
            return _on_range(
                item, numbers, kind, (float(column.levels[0]), float(column.levels[-1]))
            )
    values = _as_numbers(item, column, kind)
    if kind is Ordinal:
        check_codes(values[:, None], [item], ["ranges"])
    else:
        codes.warn_among_measurements(repr(item), values, may_be_missing=True)
    if kind is Count or lowest is None:
        lowest = 0 if kind is Count else np.floor(np.nanmin(values))
    return _on_range(item, values, kind, (lowest, max(np.ceil(np.nanmax(values)), lowest + 1)))


def scale_of(
    item: str, column: Column, kind: type[Kind], stated: Range | None, lowest: float | None = None
) -> Scale:
    """`lowest` is where the scale begins if no range is `stated`. By default, at the least
    value."""
    if kind is Continuous:
        if stated is not None:
            raise InputError(f"{item!r} is continuous, and so has no range. Drop it from ranges.")
        return _continuous(item, column)
    if stated is not None:
        if kind is Count and stated[0] != 0:
            raise InputError(f"{item!r} is a count. Start its range at 0.")
        return _on_range(item, _as_numbers(item, column, kind), kind, stated)
    if is_traced(column.values):
        raise InputError(f"Under jax.jit the scale of {item!r} cannot be seen. Give it in ranges=.")
    if kind in (Binary, Nominal):
        return _of_levels(item, column, kind)
    return _of_steps(item, column, kind, lowest)


def shown_as(levels: Sequence[str]) -> np.ndarray:
    """The numbers that stand for a discrete item's values in a table: its own, or else from 0."""
    are_numbers = all(map(is_number, levels))
    return (
        np.array(list(map(float, levels))) if are_numbers else np.arange(len(levels), dtype=float)
    )
