"""A valued model whose ties are independent: its exact normalizer, and its mode.

That mode, with the other coefficients at 0, is where the search for any posterior begins, and where
the integral for its evidence is anchored.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from diisjax.families.networks.formula import Formula
from diisjax.families.networks.independent import Pairs, distinct
from diisjax.families.networks.kinds import Joined
from diisjax.families.networks.valued.kinds import ByValue
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Floats, Ints, Real

_AT_ONCE = 2**16  # Terms of the sum. More would leave the processor's cache.
# The mode is found from at most so many pairs of each sort, those with a tie and those without, and
# from a sum over so many values. More of either give a start that is only slightly better.
_MOST_PAIRS, MOST_VALUES = 4096, 256


def shapes_at(terms: Joined, values: Ints, only_smooth: bool = False) -> Floats:
    """[statistics, values]: each one's function of the value, and 0 if ties depend through it."""
    xp = numpy_for(values)
    each = [
        part.shape(values)
        if isinstance(part, ByValue) and (part.shape.is_smooth or not only_smooth)
        else xp.zeros(len(values))
        for part in terms.parts
    ]
    return xp.stack(each)[np.repeat(range(len(each)), [part.size for part in terms.parts])]


def log_sum(pairs: Pairs, gains: Floats, weights: Array) -> Array:
    """Over all the values of these pairs, at each row of `weights`.

    `gains` [statistics, values] is what each value adds to a statistic, for a covariate of 1.
    """

    @jax.checkpoint
    def of_kind(covariates: Array) -> Array:
        return jax.nn.logsumexp((weights * covariates) @ gains, 1)

    batch = max(_AT_ONCE // (len(weights) * gains.shape[1]), 1)
    each = lax.map(of_kind, jnp.asarray(pairs.statistics), batch_size=min(batch, len(pairs.counts)))
    return jnp.asarray(pairs.counts) @ each


def spaced(low: int, high: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most so many of the values from `low` to `high`, and how many each stands for. Their gaps
    grow as a Poisson count's sd does."""
    values = np.arange(low, high + 1)
    if len(values) > most:
        first, last = (math.copysign(abs(end) ** 0.5, end) for end in (low, high))
        roots = np.linspace(first, last, most)
        values = np.unique(np.rint(roots * np.abs(roots))).astype(int)
    return values, np.gradient(np.r_[low - 1, values, high + 1])[1:-1]


def some_of(values: Ints, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of some values that are 0 and some that are not, and how many each stands for."""
    generator, places, weights = np.random.default_rng(0), [], []
    for every in (np.flatnonzero(values == 0), np.flatnonzero(values)):
        places.append(generator.permutation(every)[:most])
        weights.append(np.full(len(places[-1]), len(every) / max(len(places[-1]), 1)))
    return np.concatenate(places), np.concatenate(weights)


class Mode(NamedTuple):
    coef: Floats
    log_likelihood: Real


class Distributions(NamedTuple):
    """Of the value of each kind of pair."""

    values: np.ndarray
    widths: np.ndarray  # How many values each stands for.
    chances: np.ndarray  # [kinds of pair, values]
    counts: np.ndarray  # Of the pairs of each kind.


def mode(
    formula: Formula, pairs: Ints, seen: np.ndarray, ends: tuple[int, int], sd: Floats
) -> tuple[Mode, Distributions]:
    """Under normal priors with this `sd`, from the values `seen` at the `pairs`. Values beyond the
    `ends` are taken to be impossible.

    The log likelihood is concave. Its gradient is the observed statistics less their mean, and its
    Hessian is minus their covariance.
    """
    from scipy import optimize

    terms, count = formula.kinds, len(formula.labels)
    places, weights = some_of(seen, _MOST_PAIRS)
    covariates = terms.at(pairs[places, 0], pairs[places, 1])
    observed = weights @ (covariates * shapes_at(terms, seen[places]).T)
    first, kind = distinct(covariates)
    covariates, weights = covariates[first], np.bincount(kind, weights)
    values, widths = spaced(*ends, MOST_VALUES)
    shapes = shapes_at(terms, values)
    different, which = np.unique(shapes[:count], axis=0, return_inverse=True)
    products = (different[:, None] * different).reshape(-1, len(values))
    # In these units, a step of 1 changes the log probability of a typical tie by about 1.
    sizes = np.abs(shapes_at(terms, np.append(seen[seen != 0][:_MOST_PAIRS], 1))).mean(1)
    units = (np.abs(covariates).max(0) * np.maximum(sizes, 1) + 1e-9)[:count]

    def log_likelihood(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        """Also each kind of pair's distribution."""
        every = np.append(scaled / units, formula.offsets)
        energies = (covariates * every) @ shapes + np.log(widths)
        log_sums = special.logsumexp(energies, 1)
        return every @ observed - weights @ log_sums, np.exp(energies - log_sums[:, None])

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        value, chances = log_likelihood(scaled)
        score = (observed - weights @ (covariates * (chances @ shapes.T)))[:count] / units
        whitened = scaled / (units * sd)
        return whitened @ whitened / 2 - value, whitened / (units * sd) - score

    def hessian(scaled: np.ndarray) -> np.ndarray:
        chances = log_likelihood(scaled)[1]
        means = chances @ different.T
        moments = (chances @ products.T).reshape(len(means), len(different), -1)
        covariances = moments - means[:, :, None] * means[:, None]
        own, found = covariates[:, :count] / units, np.diag((units * sd) ** -2.0)
        for shape in range(len(different)):
            rows = which == shape
            found[rows] += (own[:, rows].T * weights) @ (own * covariances[:, shape, which])
        return found

    options = {"max_trust_radius": 1e6, "gtol": 1e-3}
    found = optimize.minimize(
        loss, np.zeros(count), (), "trust-exact", True, hessian, options=options
    )
    coef = np.where(terms.is_dependent[:count], 0, found.x / units)
    at_mode, chances = log_likelihood(found.x)
    return Mode(coef, np.float64(at_mode)), Distributions(values, widths, chances, weights)
