"""The Ising network model of psychometrics: a table of yes/no answers, one respondent a row."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from diisjax import rng
from diisjax.errors import InputError
from diisjax.models import checks
from diisjax.models.base import LANES, ReplicatedModel, Step
from diisjax.models.prior import Parameter, Prior, Priors

_MOST_QUESTIONS = 32


def _from_products(products: Any) -> Any:
    """The statistics, from the sums of x_i x_j as [..., questions, questions]."""
    each = np.arange(products.shape[-1])
    first, second = np.triu_indices(len(each), 1)
    return products[..., np.append(each, first), np.append(each, second)]


class IsingNetwork(ReplicatedModel):
    """log f = sum over rows of sum(threshold_i x_i) + sum(interaction_ij x_i x_j), x = 0/1.

    The pairs are in the order of `numpy.triu_indices(questions, 1)`.

    Args:
        responses: [respondents, questions] of 0/1, -1/+1 or booleans.
        prior: NumPyro distributions by name. Defaults: Normal(0, 2.5) for both parameters.
        names: the questions' labels. By default, a data frame's column names.
    """

    responses: Any
    observed: Any
    prior: Prior

    def __init__(
        self, responses: Any, prior: Priors | None = None, *, names: Sequence[str] | None = None
    ) -> None:
        self.responses = checks.two_valued("responses", responses, 2) * 1.0
        count = self.responses.shape[1]
        if not 2 <= count <= _MOST_QUESTIONS:
            raise InputError(
                f"responses has {count} columns; it needs 2 to {_MOST_QUESTIONS} questions, with "
                "one row for each respondent."
            )
        labels = checks.column_names(responses, count, names)
        pairs = zip(*np.triu_indices(count, 1), strict=True)
        parameters = [
            Parameter("threshold", labels),
            Parameter("interaction", tuple(f"{labels[i]}:{labels[j]}" for i, j in pairs)),
        ]
        defaults = dict.fromkeys(("threshold", "interaction"), dist.Normal(0.0, 2.5))
        self.prior = Prior.build(parameters, defaults, prior)
        self.observed = _from_products(self.responses.T @ self.responses)

    @property
    def row_bits(self) -> int:
        return int(self.responses.shape[-1])

    @property
    def n_rows(self) -> int:
        return int(self.responses.shape[-2])

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return tuple(f"yes to {label}" for p in self.prior.parameters for label in p.labels or ())

    @property
    def data(self) -> Any:
        return self.responses

    def describe(self) -> str:
        return f"{self.n_rows} respondents, {self.row_bits} questions"

    def guess(self) -> Array:
        yes = self.responses.sum(0) + 0.5
        thresholds = jnp.log(yes / (self.n_rows + 1 - yes))
        return jnp.pad(thresholds, (0, self.prior.size - self.row_bits))

    def initial(self, key: rng.Key, start: Array) -> Array:
        """uint32 [rows, LANES], a bit for each answer."""
        codes = self.responses @ 2.0 ** np.arange(self.row_bits)
        extreme = (start - 2) * (2.0**self.row_bits - 1)
        return jnp.where(start < 2, codes[:, None], extreme).astype(jnp.uint32)

    def kernel(self, theta: Array) -> Step:
        count = self.row_bits
        thresholds, pairs = jnp.split(theta.T.astype(jnp.float32), [count])
        upper = (
            jnp.zeros((count, count, LANES), jnp.float32).at[np.triu_indices(count, 1)].set(pairs)
        )
        interactions = upper + upper.swapaxes(0, 1)

        def step(key: rng.Key, codes: Array) -> Array:
            def heat_bath(question: Array, codes: Array) -> Array:
                logit = thresholds[question]
                for other in range(count):
                    logit += jnp.where(
                        codes & np.uint32(1 << other), interactions[question, other], 0
                    )
                luck = rng.uniform32(rng.fold_in(key, question), codes.shape)
                bit = jnp.uint32(1) << question
                return jnp.where(luck * (1 + jnp.exp(-logit)) < 1, codes | bit, codes & ~bit)

            return lax.fori_loop(jnp.uint32(0), jnp.uint32(count), heat_bath, codes)

        return step

    def _answers(self, codes: Array) -> Array:
        return (codes[..., None] >> np.arange(self.row_bits, dtype=np.uint32)) & 1

    def statistics(self, state: Array) -> Array:
        answers = self._answers(state.T).astype(jnp.float32)  # Exact for counts below 2^24.
        return _from_products(answers.swapaxes(1, 2) @ answers).astype(float)

    def realize(self, state: Array) -> Array:
        return self._answers(state.T).astype(jnp.int8)

    def row_codes(self, state: Array) -> Array:
        return state

    def row_statistics(self, codes: Array) -> Array:
        answers = self._answers(codes).astype(float)
        return _from_products(answers[:, :, None] * answers[:, None])

    def features(self, data: Any) -> dict[str, Any]:
        totals = np.asarray(data, dtype=int).sum(1)
        return {"yes answers": np.bincount(totals, minlength=self.row_bits + 1)}
