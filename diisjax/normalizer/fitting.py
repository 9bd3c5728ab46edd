"""The steps that the routes share as they fit a surrogate.

They join and weight the batches, whiten the design, estimate the noise of the simulated gradients,
and correct the fitted slope. The slope gets special care, because an error in it is what shifts the
posterior mean.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from diisjax.normalizer.batches import CHAINS, Batch, scores
from diisjax.normalizer.reduced import ReducedModel
from diisjax.runtime import linalg
from diisjax.runtime.errors import InputError

# The barrier begins at this multiple of the design's radius. A larger one trusts the surrogate
# further from the simulations, and a smaller one cuts into the posterior's tails.
MARGIN = 1.3
# A point is an outlier if its squared residual, or its squared distance from the centre, is this
# many times the usual one. A lower limit would discount ordinary points of a skewed score, and with
# a higher one a few points beyond a phase transition would set the slope.
_OUTLYING = 6.0

Rates = tuple[float, ...] | None  # The user's diagonal of the GP's matrix D, or None to fit it.


def join(batches: tuple[Batch, ...]) -> Batch:
    """One batch with the points of all, their mean covariance, and the mixing of the first."""
    bare = (batch._replace(mixing=None, counts=None, noise_factor=None) for batch in batches)  # type: ignore[arg-type]
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *bare)
    covariance = sum(batch.covariance for batch in batches) / len(batches)
    return joined._replace(covariance=covariance, mixing=batches[0].mixing)


def energy_weight(model: ReducedModel) -> Array | None:
    """The multiple of the data's energy that a surrogate fitted to `join_remainder` includes.

    Outside the exponential family, log C has most of its curvature in common with that energy, so
    their difference is far easier to fit. Within it, the energy is linear and would not help.
    """
    return None if model.is_exponential else jnp.ones(())


def join_remainder(model: ReducedModel, batches: tuple[Batch, ...]) -> Batch:
    """As `join`, but with the gradients of log C - energy_weight * energy(eta, observed)."""
    batch = join(batches)
    if model.is_exponential:
        return batch
    of_data = jax.vmap(lambda eta: scores(model.form, eta, model.observed))(batch.eta)
    return batch._replace(chain_means=batch.chain_means - of_data[:, None])


def autocorrelation_times(batches: tuple[Batch, ...]) -> Array:
    """For each batch, the time that applies to its chains' means. It is never quite 0."""
    return jnp.array([batch.time_of_means + 1e-6 for batch in batches])


def point_weights(batches: tuple[Batch, ...]) -> Array:
    """A weight for each point, in proportion to the precision of its batch's mean scores. The
    weights have mean 1."""
    counts = jnp.array([batch.counts for batch in batches])
    precisions = jnp.where(counts, 1 / autocorrelation_times(batches), 0)
    return jnp.repeat(precisions / precisions.mean(), len(batches[0].z))


def occurrences(batches: tuple[Batch, ...]) -> Array:
    """How many places each batch takes. Those that do not count hold copies of the latest."""
    counts = jnp.array([batch.counts for batch in batches])
    is_latest = ~counts.at[0].set(False)
    return jnp.where(is_latest, is_latest.sum(), 1)


def share_between_samples(batches: tuple[Batch, ...]) -> Array:
    """The share of the precision of the chains' means that the samples alone do not have.

    A mean's precision is proportional to 1 / time, and the samples alone cannot bring the time
    below 1.
    """
    of_samples = jnp.array([jnp.maximum(batch.mixing.time, 1) for batch in batches])
    once = 1 / occurrences(batches)
    return jnp.maximum(
        1 - once @ (1 / of_samples) / (once @ (1 / autocorrelation_times(batches))), 0
    )


def sample_efficiency(batches: tuple[Batch, ...]) -> Array:
    """The effective size of one sample from each batch, relative to one from the best batch.
    Copies of a batch share its weight."""
    times = jnp.array([jnp.maximum(batch.mixing.time, 1) for batch in batches])
    return times.min() / times / occurrences(batches)


def _robust_weights(residuals: Array, batches: tuple[Batch, ...]) -> Array:
    """The points' weights, lowered for outliers, and scaled to sum to 1."""
    weights = point_weights(batches)
    squares = (residuals**2).sum(1) * jnp.where(weights > 0, weights, jnp.nan)
    usual = jnp.nanmedian(squares[::2])  # Of the draws, as every tail point may be an outlier.
    weights /= jnp.fmax(squares / (_OUTLYING * usual), 1) ** 2
    return weights / weights.sum()


def mean_residual(residuals: Array, batches: tuple[Batch, ...], x: Array) -> Array:
    """Estimate the posterior mean of a fit's residual gradients, which is the error of its slope.

    A fit weights each point by its own noise. For a skewed score that noise depends on the mean,
    which biases the slope. So the `residuals` at the whitened points `x` are averaged anew, with
    weights that differ within a batch only for outliers.

    The tail points add precision, but bias this mean if the fit has left a cubic term, whose
    gradient grows with q = |x|^2. So the residuals are regressed on q, and the mean is moved to the
    posterior draws' mean of q. That correction b is shrunk by the factor max(1 - Var(b) / b^2, 0),
    so that it adds little noise where there is no such term.
    """
    weights = _robust_weights(residuals, batches)
    mean = weights @ residuals

    draw_weights = weights[::2] / weights[::2].sum()
    q = (x**2).sum(1)
    q = jnp.minimum(q / (draw_weights @ q[::2] + linalg.TINY), _OUTLYING)
    q -= weights @ q
    # The correction is the regression's slope times the draws' mean of q: a sum over the points.
    influence = weights * q * (draw_weights @ q[::2]) / (weights @ q**2 + linalg.TINY)
    correction = influence @ (residuals - mean)
    variance = influence**2 @ (residuals - mean) ** 2
    return mean + correction * jnp.maximum(1 - variance / (correction**2 + linalg.TINY), 0)


def start_rates(fixed: Rates, inputs: int, start: float) -> Array:
    """A rate for each of the GP's inputs: the user's, or else `start`."""
    if fixed is not None and len(fixed) not in (1, inputs):
        raise InputError(
            f"length_scales has {len(fixed)} values, but the GP has {inputs} inputs. "
            f"Give one value or {inputs}."
        )
    return jnp.broadcast_to(jnp.array(fixed or start), (inputs,))


def reach_of(inputs: Array) -> Array:
    """The radius at which the barrier begins, for a design with these centred inputs."""
    return MARGIN * jnp.sqrt((inputs**2).sum(1).max())


def whitening(eta: Array) -> tuple[Array, Array, Array]:
    """The `centre`, `spread` and `projection` of a design.

    The spread is the Cholesky factor of its covariance. The whitened coordinates are
    x = (eta - centre) @ projection, and a gradient g in eta becomes g @ spread in x.
    """
    spread = linalg.spread_of(eta)
    return eta.mean(0), spread, linalg.invert_lower(spread).T


def aligned_whitening(eta: Array, tolerance: float = 0.0) -> tuple[Array, Array]:
    """A spread and a projection as in `whitening`, by the symmetric root of the correlation matrix.

    Each whitened coordinate then stays close to one parameter, so that a statistic with much noise
    does not spread it over the others. A principal axis of the standardized design whose sd is
    within `tolerance` of 1 is not rescaled.
    """
    factor = linalg.spread_of(eta)
    sd = jnp.linalg.norm(factor, axis=1)[:, None]
    axes, lengths, _ = jnp.linalg.svd(factor / sd)
    lengths = jnp.where(jnp.abs(lengths - 1) < tolerance, 1, lengths)
    return sd * (axes * lengths) @ axes.T, (axes / lengths) @ axes.T / sd


class _GradientNoise(NamedTuple):
    """The tuning of `gradient_variances`.

    Attributes:
        least_variance, least_time: added to the variance of a whitened score and to the
            autocorrelation time, so that a chain that never moves is not taken as exact. Larger
            ones would waste the precision of long chains.
        own_share: how much of a point's own estimate is added. More protects better against a
            point whose chains are in different phases, and makes all the weights noisier.
    """

    least_variance: float = 0.01
    least_time: float = 1e-3
    own_share: float = 0.25


def gradient_variances(batches: tuple[Batch, ...], directions: Array) -> Array:
    """The variances [points, r] of the mean scores along `directions` [e, r].

    The main term is Var(score) * time / samples, pooled over a batch. A point's own four chains
    estimate the variance poorly, but they alone reveal that it straddles two phases. So a share of
    their estimate is added.
    """
    tuning = _GradientNoise()

    def of_batch(batch: Batch) -> Array:
        of_score = ((batch.covariance @ directions) * directions).sum(0) + tuning.least_variance
        pooled = of_score * (batch.time_of_means + tuning.least_time) / batch.statistics.shape[1]
        own = (batch.chain_means @ directions).var(1, ddof=1) / CHAINS
        return pooled + tuning.own_share * own

    return jnp.concatenate([of_batch(batch) for batch in batches])


def value_and_gradients(mean: Callable[[Array], Array], offsets: Array) -> tuple[Array, Array]:
    """The values and gradients of a function that acts on each row of `offsets` separately."""
    values, backward = jax.vjp(mean, offsets)
    return values, backward(jnp.ones_like(values))[0]
