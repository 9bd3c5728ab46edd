"""The route for any number of parameters: a quadratic from the moments of the statistics.

In an exponential family, the derivatives of log C are the cumulants of S. So with u for the offset,

    log C(centre + u) = constant + E[S] . u + u' Cov(S) u / 2 + ...

A Gaussian process fits the remainder from its gradients. With many parameters, it can see only the
directions in which the quadratic fits worst. The mean function then gains the cubic terms along the
worst of those, and a polynomial in each coordinate. These estimates are noisy, so each is made on
two halves of the design, and shrunk by as much as the halves disagree.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.normalizer import design, fitting
from diisjax.normalizer.batches import Batch
from diisjax.normalizer.fitting import Rates
from diisjax.normalizer.gp import Observations, fit_gp
from diisjax.normalizer.means import Bent, Mean, Quadratic, VaryingQuadratic
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.route import Route, Workload
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime.linalg import TINY
from diisjax.runtime.staging import stage


class _MomentFit(NamedTuple):
    """The tuning of `emulate_moments`.

    Attributes:
        most_inputs: the GP sees all directions if there are at most this many. In more, its points
            would be too sparse, and its quadratic trend too large.
        worst_directions: how many it sees otherwise.
        varying_directions: along so many of those the Hessian varies. Each costs a further matrix
            product in every evaluation of the posterior.
        centres: of the GP. More follow finer detail, and cost time.
        rate: the start of the GP's rates. It is low, as the remainder is smooth.
        significant: an entry of a Hessian is not shrunk from this many standard errors on. A lower
            limit would pass some of the very many entries that are only noise.
        chance_margin, most_chance: by the Marchenko-Pastur distribution, n points in e uncorrelated
            dimensions have principal sd within about sqrt(e / n) of 1. Departures up to that times
            the margin, and at most `most_chance`, are not whitened away. To do so would mix the
            coordinates, and fill in a sparse Hessian; to leave more would keep real correlations.
    """

    most_inputs: int = 12
    worst_directions: int = 8
    varying_directions: int = 3
    centres: int = 128
    rate: float = 0.02
    significant: float = 4.0
    chance_margin: float = 1.1
    most_chance: float = 0.8


def _denoised(one: Array, other: Array) -> Array:
    """Combine two independent estimates of a matrix, and shrink its insignificant entries.

    Over those entries, the sum of one * other estimates the squared signal, and the sum of the
    squared means estimates that plus the noise. Their ratio is the best linear shrinkage.
    """
    mean = (one + other) / 2
    noise = (one - other) ** 2 / 4
    # One difference is a poor variance, so each is taken as a row's factor times a column's.
    factors = noise.mean(0)
    variances = jnp.outer(factors, factors) / (noise.mean() + TINY)
    is_small = mean**2 < _MomentFit().significant ** 2 * variances
    signal_share = jnp.sum(one * other, where=is_small) / (jnp.sum(mean**2, where=is_small) + TINY)
    return mean * jnp.where(is_small, jnp.maximum(signal_share, 0), 1)


def _varying_quadratic(
    batch: Batch, offsets: Array, axes: Array, steps: Array, points: int
) -> VaryingQuadratic:
    """Regress each point's covariance of the statistics on its position along the `axes`.

    The positions are whitened, so each coefficient is just the mean of position times covariance.
    `points` is the size of one round's design.
    """
    tuning, size = _MomentFit(), offsets.shape[1]
    by_chance = min(tuning.chance_margin * (size / points) ** 0.5, tuning.most_chance)
    spread, projection = fitting.aligned_whitening(batch.eta, by_chance)

    def estimates(half: np.ndarray) -> Array:
        statistics, position = batch.statistics[half], offsets[half] @ axes
        count, samples, _ = statistics.shape
        centred = (statistics - statistics.mean(1, keepdims=True)).astype(jnp.float32)
        whitened = centred.reshape(-1, size) @ spread.astype(jnp.float32)

        def weighted_covariance(weights: Array) -> Array:
            weighted = whitened * jnp.repeat(weights, samples)[:, None].astype(jnp.float32)
            return (weighted.T @ whitened).astype(float) / (count * (samples - 1))

        regressors = jnp.vstack([jnp.ones(count), (position - position.mean(0)).T])
        return lax.map(weighted_covariance, regressors)

    first, second = design.halves(len(offsets))
    hessians = jax.vmap(_denoised)(estimates(first), estimates(second))
    return VaryingQuadratic(projection @ hessians @ projection.T, axes, steps)


def _bent(base: VaryingQuadratic, offsets: Array, residuals: Array, spread: Array) -> Bent:
    """Add to `base` a polynomial in each coordinate, fitted to that coordinate's residual gradient.

    The polynomials are shrunk by two-fold cross-validation. The factor is the slope of the
    residuals on their predictions from the other half of the design.
    """
    size, powers = offsets.shape[1], 3
    unbent = Bent(base, offsets.std(0) + 1e-9, jnp.zeros((powers, size)))

    def gradients_of(coefficients: Array) -> Array:
        bent = dataclasses.replace(unbent, bends=unbent.bends + coefficients[:, None])
        return fitting.value_and_gradients(bent.polynomials, offsets)[1]

    basis = lax.map(gradients_of, jnp.eye(powers))  # [powers, points, e]
    basis -= basis.mean(1, keepdims=True)

    def least_squares(half: np.ndarray) -> Array:
        gram = jnp.einsum("ake,bke->eab", basis[:, half], basis[:, half])
        gram += 1e-6 * jnp.eye(powers) / unbent.scales[:, None, None] ** 2  # For a constant one.
        right_sides = (basis[:, half] * residuals[half]).sum(1).T
        return jnp.linalg.solve(gram, right_sides[..., None])[..., 0].T

    first, second = design.halves(len(offsets))
    from_first, from_second = least_squares(first), least_squares(second)
    from_other_half = jnp.where(first[:, None], from_second[:, None], from_first[:, None])
    predicted = (basis * from_other_half).sum(0) @ spread
    slope = (predicted * (residuals @ spread)).sum() / ((predicted**2).sum() + TINY)
    return dataclasses.replace(unbent, bends=jnp.clip(slope, 0, 1) * (from_first + from_second) / 2)


def _quadratic(model: ReducedModel, batch: Batch, offsets: Array, projection: Array) -> Quadratic:
    """The Hessian is the covariance of the scores in an exponential family. In any other it is
    found by regressing the gradients on the offsets."""
    if model.is_exponential:
        return Quadratic(batch.covariance)
    hessian = projection @ (offsets @ projection).T @ batch.chain_means.mean(1) / len(offsets)
    return Quadratic((hessian + hessian.T) / 2)


def _worst_axes(residuals: Array, spread: Array) -> Array:
    """The whitened directions with the largest misfit, with the worst last.

    They are the leading eigenvectors of the second moment of `residuals` [points, chains, e]. That
    is estimated by products between different chains, to which noise adds nothing on average.
    """
    one, other = (residuals[:, half::2].mean(1) @ spread for half in (0, 1))
    return jnp.linalg.eigh(one.T @ other)[1][:, -_MomentFit().worst_directions :]


@stage("rates", light=False)
def emulate_moments(model: ReducedModel, batches: tuple[Batch, ...], rates: Rates) -> Surrogate:
    """Fit a surrogate to the means and covariances of the scores."""
    tuning, points = _MomentFit(), len(batches[0].z)
    batch = fitting.join_remainder(model, batches)
    centre, spread, projection = fitting.whitening(batch.eta)
    offsets, weight = batch.eta - centre, fitting.energy_weight(model)

    def slope_and_residuals(mean: Mean) -> tuple[Array, Array]:
        residuals = batch.chain_means - fitting.value_and_gradients(mean, offsets)[1][:, None]
        slope = fitting.point_weights(batches) @ residuals.mean(1) / len(offsets)
        return slope, residuals - slope

    mean: Mean = _quadratic(model, batch, offsets, projection)
    slope, residuals = slope_and_residuals(mean)
    if len(centre) > tuning.most_inputs:
        if not model.is_exponential:
            # No convexity confines this posterior, so the barrier must act in every direction, and
            # cannot share a few of them with a GP.
            reach = fitting.reach_of(offsets @ projection)
            return Surrogate(centre, slope, mean, projection, None, reach, weight)
        axes = _worst_axes(residuals, spread)
        varying = np.s_[:, -tuning.varying_directions :]
        base = _varying_quadratic(
            batch, offsets, (projection @ axes)[varying], (spread @ axes)[varying], points
        )
        mean = _bent(base, offsets, slope_and_residuals(base)[1].mean(1), spread)
        slope, residuals = slope_and_residuals(mean)
        spread, projection = spread @ axes, projection @ axes

    x = offsets @ projection
    data = Observations(
        x,
        gradients=residuals.mean(1) @ spread,
        gradient_variances=fitting.gradient_variances(batches, spread),
    )
    start = fitting.start_rates(rates, x.shape[1], tuning.rate)
    gp = fit_gp(data, x[: min(tuning.centres, points)], 2, start, fit_rates=rates is None)
    return Surrogate(centre, slope, mean, projection, gp, fitting.reach_of(x), weight)


@dataclasses.dataclass(frozen=True)
class Moments(Route):
    """The route keeps all its samples in memory, so a larger design gets shorter chains.

    Attributes:
        least_points: fewer would leave the GP and the regressions too little to go on.
        points_per_parameter: a design needs more points than parameters to span all directions.
        least_share: of `Settings.samples`. With fewer, a chain's mixing could not be judged.
        costly_share: a further factor on the samples of a costly simulator.
    """

    least_points: ClassVar[int] = 256
    points_per_parameter: ClassVar[int] = 2
    least_share: ClassVar[float] = 0.25
    costly_share: ClassVar[float] = 0.5

    @property
    def is_by_direction(self) -> bool:
        """Hidden labels leave a small misfit in each of many directions. Its sum is large, but no
        marginal feels it, so they alone are judged by the worst direction."""
        return self.is_numerator and not self.workload.is_exponential

    @classmethod
    def usual_size(cls, workload: Workload) -> tuple[int, float]:
        points = max(cls.least_points, cls.points_per_parameter * workload.size)
        share = max(cls.least_points / points, cls.least_share)
        return points, (share * cls.costly_share if workload.is_costly else share)

    def fit(self, model: ReducedModel, batches: tuple[Batch, ...], gathered: None) -> Surrogate:
        return emulate_moments(model, batches, self.rates)
