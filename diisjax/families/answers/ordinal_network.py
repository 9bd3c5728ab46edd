"""A network of items that are answered on rating scales."""

import collections
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import numpyro.distributions as dist

from diisjax.families.answers import labels as item_labels
from diisjax.families.answers.kinds import MOST_CATEGORIES, Ordinal
from diisjax.families.answers.layout import layout_of
from diisjax.families.answers.reading import (
    Answers,
    check_codes,
    lowest_answers,
    made_alike,
    read_answers,
    spelled_words,
    warn_of_items,
)
from diisjax.families.answers.scored_table import ScoredTable
from diisjax.families.answers.table import table_fields
from diisjax.inputs import checks, labels
from diisjax.modelling.learning import Built, build_alone
from diisjax.priors.distributions import GivenPrior
from diisjax.runtime.errors import InputError, note
from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import Floats, Ints, TableLike


def _check_scale(values: Floats, lowest: Floats, items: Sequence[str], sizes: Ints) -> None:
    faults = {
        "is not a whole number": values % 1 > 0,
        "lies below the scale's lowest value, {:g}": values < lowest,
        "lies beyond the categories that count from {:g}": values - lowest >= sizes,
    }
    for fault, where in faults.items():
        for row, item in np.argwhere(where)[:1]:
            raise InputError(
                f"The answer {values[row, item]:g} to {items[item]!r}, in row {row}, "
                f"{fault.format(lowest[item])}. A scale has at most {MOST_CATEGORIES} categories, "
                "one apart. If a value is a code for no answer, set it to NaN."
            )


def _for_each(name: str, given: Any, items: Sequence[str]) -> Floats:
    values = np.ravel(checks.numeric(name, labels.rows_by_name(name, given, items), None))
    if len(values) not in (1, len(items)) or np.any(values % 1):
        raise InputError(
            f"{name} must be one whole number, or one for each of the {len(items)} items."
        )
    return np.broadcast_to(values, len(items))


def _levels(lowest: float | tuple[float, ...], sizes: Sequence[int]) -> item_labels.Levels:
    each = zip(np.broadcast_to(lowest, len(sizes)), sizes, strict=True)
    return [[f"{low + k:g}" for k in range(size)] for low, size in each]


def _note_scales(items: Sequence[str], least: Floats, sizes: Sequence[int]) -> None:
    by_scale = collections.defaultdict(list)
    for item, low, size in zip(items, least.tolist(), sizes, strict=True):
        by_scale[low, size].append(item)
    for (low, size), names in by_scale.items():
        note(
            f"the answers {low:g} to {low + size - 1:g} count as 0 to {size - 1} in: "
            f"{', '.join(names)}."
        )


def _stated(name: str, each: Sequence[Floats | None]) -> Floats | None:
    """What one table states of the scale holds for all."""
    stated = [own for own in each if own is not None]
    if any(not np.array_equal(own, stated[0]) for own in stated):
        raise InputError(
            f"The data sets state different values of {name}. Give all the same, or leave it out."
        )
    return stated[0] if stated else None


def _build(readings: Sequence[Answers]) -> Built:
    tables = made_alike(readings, may_mix=False)
    items, all_values = tables[0].items, [table.values for table in tables]
    least = _stated("lowest", [table.lowest for table in tables])
    if least is None:
        least = lowest_answers(np.concatenate(all_values))
    counts = _stated("categories", [table.categories for table in tables])
    if counts is None:
        highest = np.fmax.reduce(np.concatenate(all_values) - least, 0, initial=1)
        counts = np.clip(highest + 1, 2, MOST_CATEGORIES)
    if not np.isin(counts // 1, range(2, MOST_CATEGORIES + 1)).all():
        raise InputError(f"categories must be from 2 to {MOST_CATEGORIES}.")
    sizes = tuple(map(int, counts))
    lowest = tuple(least.tolist()) if np.ptp(least) else float(least[0])
    for values in all_values:
        if not is_traced(values):
            _check_scale(values, least, items, np.array(sizes))
    _note_scales(items, least, sizes)
    kinds = tuple(map(Ordinal, sizes))
    fields = [
        table_fields(items, kinds, table.values - least, table.weights) | {"lowest": lowest}
        for table in tables
    ]
    parameters = item_labels.parameters_of(layout_of(kinds), items, _levels(lowest, sizes))
    defaults = {
        "threshold": dist.Normal(
            0.0, 5.0 * np.array([own.width for k in kinds for own in k.own()])
        ),
        "interaction": dist.Normal(0.0, 1.0),
    }
    return Built(fields, parameters, defaults, spelled_words(tables))


class OrdinalNetwork(ScoredTable):
    """log f = sum over rows of sum(threshold_i[x_i]) + sum(interaction_ij x_i x_j).

    x is the answer less the scale's lowest value, and category 0 has threshold 0. The thresholds
    come item by item, and the pairs in the order of `numpy.triu_indices(questions, 1)`.

    Args:
        responses: [respondents, questions] of whole numbers, or of ordered categories, which
            count from 0. NaN is a missing answer.
        prior: NumPyro distributions by name. Defaults: `threshold` Normal(0, 5 k) for category k,
            as it must offset k times the interactions; `interaction` Normal(0, 1).
        names: the questions' labels. By default, a data frame's column names.
        lowest: the scale's lowest value, for all items or for each. By default, the least in the
            table, or each item's own if no one scale could hold them all.
        categories: how many there are, for all items or for each. By default, an item's scale
            ends at its highest answer.
        weights: one for each row, which multiplies its log likelihood.

    In a `Joint`, those defaults and the order of any words are those of all the tables together.
    """

    score_name: ClassVar[str] = "total score"

    def __init__(
        self,
        responses: TableLike,
        prior: GivenPrior = None,
        *,
        names: Sequence[str] | None = None,
        lowest: Ints | None = None,
        categories: Ints | None = None,
        weights: TableLike | None = None,
    ) -> None:
        table = read_answers(responses, names, weights)
        values, items = table.values, table.items
        if is_traced(values) and (lowest is None or categories is None):
            raise InputError("Under jax.jit the scale cannot be seen. Give lowest and categories.")
        checks.missing_in("responses", values)
        if lowest is None or categories is None:
            check_codes(values, items, ["lowest", "categories"])
        if lowest is not None:
            table = table._replace(lowest=_for_each("lowest", lowest, items))
        if categories is not None:
            table = table._replace(categories=_for_each("categories", categories, items))
        build_alone(self, _build, table, prior)
        warn_of_items(values, items)

    @property
    def scale(self) -> dict[str, Any]:
        return {"lowest": self.lowest, "categories": self.sizes}

    def statistics_of(self, items: Sequence[str]) -> tuple[str, ...]:
        return item_labels.statistics_of(self.layout, items, _levels(self.lowest, self.sizes))
