"""Where a network model's normalizer is known: for independent ties, and for tiny networks."""

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from diisjax.families.networks.census import is_affordable, take_census
from diisjax.families.networks.independent import MOST_FOR_DRAWS, Pairs
from diisjax.modelling.parts import ExactSum
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Floats, certain

if TYPE_CHECKING:
    from diisjax.families.networks.model import ERGM

_MERGED = 32  # About so many tiny networks share their statistics, and are summed as one term.


def _log_sum(model: "ERGM", pairs: Pairs, weights: Array, seen: Floats) -> Array:
    """Over independent pairs. If the observed ties are held still, they add their own energy."""
    total = pairs.log_sum(weights)
    return total + weights @ seen if model.is_held else total


def _log_normalizer(model: "ERGM", theta: Array) -> Array:
    weights = jax.vmap(model.formula.all_weights)(theta)
    if model.census is not None:
        return model.census.log_sum(weights)
    return _log_sum(model, certain(model.sums[model.is_held]), weights, model.starts.statistics[0])


def exact_sum_of(model: "ERGM") -> ExactSum | None:
    log_normalizer = functools.partial(_log_normalizer, model)
    if (pairs := model.sums[model.is_held]) is not None:
        terms = pairs.counts.shape[-1]
        return ExactSum(terms, log_normalizer, is_too_slow=terms > MOST_FOR_DRAWS)
    if model.unseen is not None or not is_affordable(model.space):
        return None

    def with_census() -> "ERGM":
        return model.replaced(census=take_census(model.formula.kinds, model.space))

    return ExactSum(2**model.space.most_pairs / _MERGED, log_normalizer, with_tables=with_census)


def _log_network_count(model: "ERGM") -> Array:
    """The log of how many networks have the data's number of ties, or its out-degrees."""
    pairs, ties = model.space.pairs, model.tie_count
    if model.space.conserved == "odegrees":
        pairs, ties = model.space.count, model.out_degrees
    return jnp.sum(gammaln(pairs + 1.0) - gammaln(ties + 1.0) - gammaln(pairs - ties + 1.0))


def anchor(model: "ERGM", theta: Array) -> tuple[Array, Array]:
    """The point at which ties are independent and have the data's density, and log C there."""
    formula = model.formula
    count = formula.coefficient_of[-1] + 1
    start = theta.at[:count].set(model.guess()[:count])
    if model.space.conserved and not len(formula.offsets):
        return start, _log_network_count(model)
    if (pairs := model.bases[model.is_held]) is None:
        raise InputError(
            "Evidence needs offsets and constraints that depend on a pair of nodes alone. For "
            "nested models, use diisjax.inclusion."
        )
    intercepts, seen = np.array(formula.intercepts or [0]), model.starts.statistics[0]
    weights = jnp.append(model.log_odds if formula.intercepts else 0.0, formula.offsets)
    seen = jnp.append(seen[intercepts], seen[len(model.observed) :])
    return start, _log_sum(model, pairs, weights[None], seen)[0]
