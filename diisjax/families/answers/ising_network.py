"""The Ising network model of psychometrics: a table of yes/no answers, one respondent a row."""

from collections.abc import Sequence
from typing import ClassVar

import numpyro.distributions as dist

from diisjax.families.answers.reading import Answers, made_alike, read_answers, spelled_words
from diisjax.families.answers.table import AnswerTable, interactions_of, table_fields, warn_of_items
from diisjax.inputs import checks
from diisjax.modelling.learning import Built, build_alone
from diisjax.priors.distributions import GivenPrior, Parameter
from diisjax.runtime.types import TableLike


def _build(readings: Sequence[Answers]) -> Built:
    tables, fields = made_alike(readings, may_mix=True), []
    items = tables[0].items
    for table in tables:
        is_yes = checks.two_valued("responses", table.values) > 0
        fields.append(table_fields(items, (2,) * len(items), 0.0, table.values, 1.0 * is_yes))
    parameters = [Parameter("threshold", items), interactions_of(items)]
    defaults = dict.fromkeys(("threshold", "interaction"), dist.Normal(0.0, 2.5))
    return Built(fields, parameters, defaults, spelled_words(tables))


class IsingNetwork(AnswerTable):
    """log f = sum over rows of sum(threshold_i x_i) + sum(interaction_ij x_i x_j), x = 0/1.

    The pairs are in the order of `numpy.triu_indices(questions, 1)`.

    Args:
        responses: [respondents, questions] of 0/1, -1/+1 or booleans. NaN is a missing answer.
        prior: NumPyro distributions by name. Defaults: Normal(0, 2.5) for both parameters.
        names: the questions' labels. By default, a data frame's column names.
    """

    score_name: ClassVar[str] = "yes answers"

    def __init__(
        self, responses: TableLike, prior: GivenPrior = None, *, names: Sequence[str] | None = None
    ) -> None:
        table = read_answers(responses, names)
        build_alone(self, _build, table, prior)
        warn_of_items(table.values, table.items)

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return tuple(f"yes to {label}" for p in self.prior.parameters for label in p.labels or ())
