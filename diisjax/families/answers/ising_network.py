"""The Ising network model of psychometrics: a table of yes/no answers, one respondent a row."""

from collections.abc import Sequence
from typing import ClassVar

import numpyro.distributions as dist

from diisjax.families.answers.kinds import Binary
from diisjax.families.answers.labels import interactions_of
from diisjax.families.answers.layout import layout_of
from diisjax.families.answers.reading import (
    Answers,
    made_alike,
    read_answers,
    spelled_words,
    warn_of_items,
)
from diisjax.families.answers.scored_table import ScoredTable
from diisjax.families.answers.table import table_fields
from diisjax.inputs import checks
from diisjax.modelling.learning import Built, build_alone
from diisjax.priors.distributions import GivenPrior, Parameter
from diisjax.runtime.types import TableLike


def _build(readings: Sequence[Answers]) -> Built:
    tables, fields = made_alike(readings, may_mix=True), []
    items = tables[0].items
    kinds = (Binary(2),) * len(items)
    for table in tables:
        is_yes = checks.two_valued("responses", table.values) > 0
        responses = 1.0 * is_yes + 0 * table.values  # A missing answer stays NaN.
        fields.append(table_fields(items, kinds, responses, table.weights) | {"lowest": 0.0})
    parameters = [Parameter("threshold", items), interactions_of(layout_of(kinds), items)]
    defaults = dict.fromkeys(("threshold", "interaction"), dist.Normal(0.0, 2.5))
    return Built(fields, parameters, defaults, spelled_words(tables))


class IsingNetwork(ScoredTable):
    """log f = sum over rows of sum(threshold_i x_i) + sum(interaction_ij x_i x_j), x = 0/1.

    The pairs are in the order of `numpy.triu_indices(questions, 1)`.

    Args:
        responses: [respondents, questions] of 0/1, -1/+1 or booleans. NaN is a missing answer.
        prior: NumPyro distributions by name. Defaults: Normal(0, 2.5) for both parameters.
        names: the questions' labels. By default, a data frame's column names.
        weights: one for each row, which multiplies its log likelihood.
    """

    score_name: ClassVar[str] = "yes answers"

    def __init__(
        self,
        responses: TableLike,
        prior: GivenPrior = None,
        *,
        names: Sequence[str] | None = None,
        weights: TableLike | None = None,
    ) -> None:
        table = read_answers(responses, names, weights)
        build_alone(self, _build, table, prior)
        warn_of_items(table.values, table.items)

    def statistics_of(self, items: Sequence[str]) -> tuple[str, ...]:
        pairs = interactions_of(self.layout, items).labels or ()
        return tuple(f"yes to {label}" for label in (*items, *pairs))
