"""A network of items that are answered on rating scales."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpyro.distributions as dist

from diisjax.models import checks, labels
from diisjax.models.answers.table import AnswerTable, interactions_of, item_names
from diisjax.models.laws import Parameter, Priors
from diisjax.models.prior import Prior
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced

_MOST_CATEGORIES = 12  # A scale from 0 to 10 fits. A code such as 99 or -9 seldom does.


def _check_scale(values: np.ndarray, lowest: float, items: Sequence[str], sizes: Any) -> None:
    faults = {
        "is not a whole number": values % 1 > 0,
        f"lies below the scale's lowest value, {lowest:g}": values < lowest,
        f"lies beyond the categories that count from {lowest:g}": values - lowest >= sizes,
    }
    for fault, where in faults.items():
        for row, item in np.argwhere(where)[:1]:
            raise InputError(
                f"The answer {values[row, item]:g} to {items[item]!r}, in row {row}, {fault}. A "
                f"scale has at most {_MOST_CATEGORIES} categories, one apart. If a value is a "
                "code for no answer, set it to NaN."
            )


class OrdinalNetwork(AnswerTable):
    """log f = sum over rows of sum(threshold_i[x_i]) + sum(interaction_ij x_i x_j).

    x is the answer less the scale's lowest value, and category 0 has threshold 0. The thresholds
    come item by item, and the pairs in the order of `numpy.triu_indices(questions, 1)`.

    Args:
        responses: [respondents, questions] of whole numbers. NaN is a missing answer.
        prior: NumPyro distributions by name. Defaults: `threshold` Normal(0, 5 k) for category k,
            as it must offset k times the interactions; `interaction` Normal(0, 1).
        names: the questions' labels. By default, a data frame's column names.
        lowest: the scale's lowest value. By default, the least in the table.
        categories: how many there are, for all items or for each. By default, an item's scale
            ends at its highest answer.
    """

    def __init__(
        self,
        responses: Any,
        prior: Priors | None = None,
        *,
        names: Sequence[str] | None = None,
        lowest: int | None = None,
        categories: Any = None,
    ) -> None:
        values = checks.numeric("responses", responses, 2, gaps=True)
        self.items = item_names(responses, values.shape[1], names)
        if is_traced(values) and (lowest is None or categories is None):
            raise InputError("Under jax.jit the scale cannot be seen. Give lowest and categories.")
        checks.gaps_in("responses", values)
        least = np.nanmin(values) if lowest is None else checks.numeric("lowest", lowest, 0)
        self.lowest = float(least)
        if categories is None:
            highest = np.fmax.reduce(values, 0, initial=self.lowest + 1)
            sizes = np.minimum(highest - self.lowest + 1, _MOST_CATEGORIES).astype(int)
        else:
            sizes = np.ravel(labels.rows_by_name("categories", categories, self.items))
            if (
                len(sizes) not in (1, len(self.items))
                or not np.isin(sizes, range(2, _MOST_CATEGORIES + 1)).all()
            ):
                raise InputError(
                    f"categories must be one number from 2 to {_MOST_CATEGORIES}, or one for each "
                    f"of the {len(self.items)} items."
                )
        self.sizes = tuple(map(int, np.broadcast_to(sizes, len(self.items))))
        if not is_traced(values):
            _check_scale(values, self.lowest, self.items, np.array(self.sizes))
        self._take_answers(values, values - self.lowest)

        steps = [
            (item, k) for item, m in zip(self.items, self.sizes, strict=True) for k in range(1, m)
        ]
        thresholds = tuple(f"{item}={self.lowest + k:g}" for item, k in steps)
        parameters = [Parameter("threshold", thresholds), interactions_of(self.items)]
        defaults = {
            "threshold": dist.Normal(0.0, np.array([5.0 * k for _, k in steps])),
            "interaction": dist.Normal(0.0, 1.0),
        }
        self.prior = Prior.build(parameters, defaults, prior)

    @property
    def scale(self) -> dict[str, Any]:
        return {"lowest": self.lowest, "categories": self.sizes}

    @property
    def statistic_names(self) -> tuple[str, ...]:
        counts, products = (parameter.labels or () for parameter in self.prior.parameters)
        return (*(f"count of {k}" for k in counts), *(f"product {pair}" for pair in products))

    def features(self, data: Any) -> dict[str, Any]:
        return {"total score": self._score_counts(data)}
