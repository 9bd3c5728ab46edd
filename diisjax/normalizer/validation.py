"""What it means to validate a surrogate, and what the two checks share.

A check compares two surrogates with the latest simulations, where the posterior lies. The one from
before them has not seen them, and shows whether independent simulations agree. The one from after
them shows whether the refit follows them. `value_check.py` compares values of log C, and
`gradient_check.py` its gradients.

Two figures result. The *misfit* says whether the surrogate has the shape of log C. The *error* says
what is left for the user. An error g in the gradient of log C tilts the posterior by exp(-g . eta),
and so shifts its mean, to first order, by

    -Cov(theta, eta) g.

The variance of that shift has a part from the noise of the simulations, which is estimated here,
and a part from the misfit, which each check estimates in its own way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from diisjax.normalizer.batches import CHAINS, Batch
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime import linalg

# A discrepancy counts only as far as it exceeds this many standard errors. With fewer, noise would
# be reported as bias and cost further rounds. With more, a real bias would go unreported.
STANDARD_ERRORS = 2


class Trial(NamedTuple):
    """The input of a check.

    Attributes:
        before: the surrogate that has not seen the latest batch.
        after: the surrogate that has.
        batches: those that `after` was fitted to, with the latest first.
        z: draws from the posterior that `after` gives.
    """

    model: ReducedModel
    before: Surrogate
    after: Surrogate
    batches: tuple[Batch, ...]
    z: Float[Array, "draws d"]

    def both(self) -> Surrogate:
        """`before` and `after`, stacked along a first axis, so that one program checks both."""
        return jax.tree.map(lambda *pair: jnp.stack(pair), self.before, self.after)


class Validation(NamedTuple):
    """The part of a check's result that a fit keeps.

    Attributes:
        theta: the points at which the surrogate was checked.
        misfit: how far off it is at each.
        error: the misfit over all of them. It is the report's `misfit`, not its `surrogate_error`.
        noise: the misfit that chance alone would give.
        uncovered: the share of the posterior that the simulations do not vouch for.
        outside_design: the share of the posterior that lies outside the design.
        doubtful: the posterior draws at which the next round should simulate.
    """

    theta: Float[Array, "points d"]
    misfit: Float[Array, " points"]
    error: Array
    noise: Array
    uncovered: Array
    outside_design: Array
    doubtful: Bool[Array, " draws"]


class Checked(NamedTuple):
    """The result of a check. Its variances are those that this normalizer causes in each posterior
    mean, in units of the posterior variance.

    Attributes:
        by_batch: the variance from the noise of each batch, were it the only one.
        by_misfit: the variance from the misfit.
        moved: how far the posterior mean lies from the centre of each batch, beyond chance. It is
            the largest over the natural parameters, in sd of the batch's design.
    """

    validation: Validation
    by_batch: Float[Array, "batches d"]
    by_misfit: Float[Array, " d"]
    moved: Float[Array, " batches"]


def significant_square(found: Array, variance: Array | float) -> Array:
    """The square of `found`, less the most that noise of this variance would plausibly give."""
    return jnp.maximum(found**2 - STANDARD_ERRORS**2 * variance, 0)


def combined(variances: Array) -> Array:
    """The variance of the best weighted mean of independent estimates, along the first axis."""
    return 1 / (1 / variances).sum(0)


def posterior_sd(theta: Array) -> Array:
    """The sd of the draws. A parameter that varies only by rounding gets a larger one than that."""
    return theta.std(0) + 1e-12 * jnp.abs(theta[0]) + linalg.TINY


def sensitivity(theta: Array, eta: Array) -> Array:
    """Cov(eta, theta) / sd(theta), as [e, d]. It turns errors in the gradient of log C into shifts
    of the posterior means, in sd."""
    standardized = (theta - theta.mean(0)) / posterior_sd(theta)
    return (eta - eta.mean(0)).T @ standardized / len(eta)


def displacement(batch: Batch, eta: Array) -> Array:
    """How far the mean of the draws `eta` lies from the batch's centre in each natural parameter,
    in sd of the batch's design."""
    sd = batch.eta.std(0) + 1e-9 * jnp.abs(eta[0]) + linalg.TINY
    return jnp.abs(eta.mean(0) - batch.eta.mean(0)) / sd


class _SimulationNoise(NamedTuple):
    """The tuning of `simulation_noise`.

    Attributes:
        outlying: a point's variance counts as at most this many times the usual one. Chains that
            straddle a phase transition have a huge variance, but no surrogate gives them much
            weight. A lower cap would understate the noise of skewed statistics.
        frozen: a tail point with less than this share of the usual variance lies in a phase where
            its chains do not move, and says nothing about the noise in the posterior.
        centring: the variance of a design's mean, relative to that of independent points. It is
            below 1 because the design is balanced.
    """

    outlying: float = 8.0
    frozen: float = 1e-3
    centring: float = 0.5


def _usual_variance(variances: Array, expected: Array) -> Array:
    """A robust mean of `variances` [points, d] over the design. The cap on them is relative to
    their upper quartile among the posterior draws, or to `expected` if that is larger."""
    tuning = _SimulationNoise()
    at_draws, at_tails = variances[::2], variances[1::2]
    upper_quartile = jnp.sort(at_draws, 0)[3 * len(at_draws) // 4]
    cap = tuning.outlying * jnp.maximum(upper_quartile, expected)
    usual = jnp.minimum(at_draws, cap).mean(0)
    is_ordinary = (at_tails > tuning.frozen * usual) & (at_tails < tuning.outlying * usual)
    return (usual + jnp.where(is_ordinary, at_tails, usual).mean(0)) / 2


def simulation_noise(batches: tuple[Batch, ...], theta: Array, eta: Array) -> tuple[Array, Array]:
    """`Checked.by_batch` and `Checked.moved`, for the posterior draws `theta` and their `eta`.

    Each chain's mean score implies a shift of the posterior means. Let v be the variance of that
    shift between the chains of a point. The slope of log C averages all n chains, which gives
    v / n. If the posterior lies m sd from the batch's centre, extrapolating the slope adds
    m^2 v / n.
    """
    to_shifts = sensitivity(theta, eta)
    # The sensitivity comes from finitely many draws, and its e chance correlations add up.
    inflation = 1 + eta.shape[1] / len(eta)

    def of_batch(batch: Batch) -> tuple[Array, Array]:
        points = len(batch.z)
        variances = (batch.chain_means @ to_shifts).var(1, ddof=1) / inflation
        # If the data outweighs the prior, one independent sample gives a shift of variance 1.
        expected = batch.time_of_means * CHAINS / batch.statistics.shape[1]
        usual = _usual_variance(variances, expected)
        by_chance = _SimulationNoise().centring / points
        moved = jnp.sqrt(significant_square(displacement(batch, eta).max(), by_chance))
        # Chains that hardly vary elsewhere say nothing of the noise where the posterior now is.
        variance = (usual + moved**2 * jnp.maximum(usual, expected)) / (CHAINS * points)
        return jnp.where(batch.counts, variance + 1e-12, jnp.inf), moved  # It will be inverted.

    by_batch, moved = zip(*map(of_batch, batches), strict=True)
    return jnp.array(by_batch), jnp.array(moved)


def coverage(is_unreached: Array, is_outside: Array) -> tuple[Array, Array]:
    """`Validation.uncovered` and `Validation.outside_design`, as the means of two sets of flags.

    `is_unreached` has a flag for each draw, or in the check of gradients for each natural
    parameter. A posterior that lies mostly outside its design counts as uncovered, whatever the
    check found. It may have collapsed into a corner so small that every function looks alike there.
    """
    outside = jnp.mean(is_outside, dtype=float)
    return jnp.maximum(jnp.mean(is_unreached), jnp.where(outside > 1 / 2, outside, 0)), outside
