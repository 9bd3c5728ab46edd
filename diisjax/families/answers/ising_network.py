"""The Ising network model of psychometrics: a table of yes/no answers, one respondent a row."""

from collections.abc import Sequence
from typing import ClassVar

import numpyro.distributions as dist

from diisjax.families.answers.table import AnswerTable, coded, interactions_of, item_names
from diisjax.inputs import checks
from diisjax.priors.distributions import GivenPrior, Parameter
from diisjax.priors.programs.hierarchy import build_prior
from diisjax.runtime.types import TableLike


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
        values = checks.numeric("responses", coded(responses), 2, may_be_missing=True)
        self.items = item_names(responses, values.shape[1], names)
        self.sizes = (2,) * len(self.items)
        self._take_answers(values, 1.0 * (checks.two_valued("responses", values) > 0))
        parameters = [Parameter("threshold", self.items), interactions_of(self.items)]
        defaults = dict.fromkeys(("threshold", "interaction"), dist.Normal(0.0, 2.5))
        self.prior, self.lowest = build_prior(parameters, defaults, prior), 0.0

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return tuple(f"yes to {label}" for p in self.prior.parameters for label in p.labels or ())
