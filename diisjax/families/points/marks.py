"""The kinds of the points of a marked pattern."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diisjax.columns.categories import categories
from diisjax.columns.column import Column
from diisjax.columns.spelling import in_default_order, listed
from diisjax.columns.stacking import split_like, stacked
from diisjax.inputs import labels
from diisjax.modelling.learning import require_same
from diisjax.runtime.errors import InputError, NeedsMoreData, notice
from diisjax.runtime.types import Ints, Values

_MANY_KINDS = 10


class Marks(NamedTuple):
    kinds: list[str]  # Those that occur, in the model's order.
    places: Ints  # Each point's place among them.
    declared: list[str]  # All, in the order that the rows of a matrix of radii have.
    factor: Column | None  # Each of `kinds` once, as a trend formula sees them.


def read_marks(given: Values, names: labels.Names, count: int) -> Column | None:
    """`names` are the points' own, if they have any."""
    if given is None:
        return None
    column = Column.of(labels.rows_by_name("marks", given, names), "The mark")
    if column.values.shape != (count,):
        raise InputError(
            f"There are {column.values.size} marks for {count} points. Give one for each."
        )
    for index in np.flatnonzero(column.is_missing)[:1]:
        raise InputError(f"Point {index} has a missing mark. Fill it in, or drop the point.")
    return column


def _declared_by(own: Column, kinds: list[str], of_all: list[str]) -> list[str]:
    """A pattern's radii follow its own declared order, if that has all the kinds."""
    is_whole = own.has_declared_levels and set(kinds) <= set(own.levels)
    return list(own.levels) if is_whole else of_all


def marks_for(
    given: Sequence[Column | None], counts: Sequence[int], has_trend: bool
) -> list[Marks]:
    """Each pattern's, with the kinds that occur in any of them."""
    require_same("marks", ["none" if own is None else "some" for own in given])
    columns = [own for own in given if own is not None]
    if not columns:
        return [Marks(["intercept"], np.zeros(n, np.int32), ["intercept"], None) for n in counts]
    column, count = stacked("The mark", columns), sum(counts)
    if not count:
        raise NeedsMoreData("There are marks, but no points, so their kinds are not known.")
    kinds, places = categories("marks", column)
    if len(kinds) > max(_MANY_KINDS, count / 3):
        notice(
            f"The {count} points have {len(kinds)} kinds of mark, each with an intercept of its "
            "own. If the marks are measurements, cut them into a few classes."
        )
    factor = column if column.has_declared_levels else column.as_factor()
    if not (has_trend or column.is_ranked) and (default := in_default_order(kinds)) != kinds:
        notice(
            f"The marks declare the order {listed(kinds)}, which any radii follow. Without a trend "
            f"formula, the intercepts and simulated marks are in sorted order: {listed(default)}. "
            "For the declared order throughout, write trend='~ marks - 1'."
        )
        kinds, places = default, np.array([*map(default.index, kinds)], np.int32)[places]
    each_once = factor[np.unique(places, return_index=True)[1]]
    return [
        Marks(kinds, its_places, _declared_by(own, kinds, list(factor.levels)), each_once)
        for own, its_places in zip(columns, split_like(places, counts), strict=True)
    ]
