"""Many parameters: a quadratic from the scores' mean and covariance, and a GP where it misfits."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.normalizer import fitting
from diisjax.normalizer.batches import Batch
from diisjax.normalizer.fitting import Rates
from diisjax.normalizer.gp import Observations, fit_gp
from diisjax.normalizer.means import Bent, Mean, Quadratic, VaryingQuadratic
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.route import Route, Workload
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime.linalg import TINY
from diisjax.runtime.staging import stage

LEAST_POINTS = 256
_MOST_INPUTS = 12  # The GP sees all directions up to this many, and then only the worst few.
_CLEAR = 4.0  # Standard errors, from which an entry of a Hessian is kept as it is.
_WORST_DIRECTIONS = 8
_VARYING_DIRECTIONS = 3  # Each costs a further matrix in every evaluation.


def _denoised(one: Array, other: Array) -> Array:
    """The mean of two independent estimates. Entries that noise could explain are shrunk, by as
    much as the two disagree on them."""
    mean, noise = (one + other) / 2, (one - other) ** 2 / 4
    scales = noise.mean(0)  # An entry's variance is about the product of its two scales.
    is_small = mean**2 < _CLEAR**2 * jnp.outer(scales, scales) / (noise.mean() + TINY)
    shared = jnp.sum(one * other, where=is_small) / (jnp.sum(mean**2, where=is_small) + TINY)
    return mean * jnp.where(is_small, jnp.maximum(shared, 0), 1)


def _halves(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the design points. Each has both draws and tail points."""
    is_first = np.arange(count) % 4 < 2
    return is_first, ~is_first


def _varying_quadratic(
    batch: Batch, offsets: Array, axes: Array, steps: Array, points: int
) -> VaryingQuadratic:
    """Regress each point's covariance of the statistics on its white position."""
    # So much of the design's shape is chance, by Marchenko and Pastur's law.
    play = min(1.1 * (len(axes) / points) ** 0.5, 0.8)
    spread, projection = fitting.aligned_whitening(batch.eta, play)

    def estimates(half: np.ndarray) -> Array:
        own, position = batch.statistics[half], offsets[half] @ axes
        centred = (own - own.mean(1, keepdims=True)).astype(jnp.float32)
        rows = centred.reshape(-1, len(spread)) @ spread.astype(jnp.float32)

        def average(weights: Array) -> Array:
            weighted = rows * jnp.repeat(weights, own.shape[1])[:, None].astype(jnp.float32)
            return (weighted.T @ rows).astype(float) / (len(rows) - len(own))

        return lax.map(average, jnp.vstack([jnp.ones(len(own)), (position - position.mean(0)).T]))

    white = jax.vmap(_denoised)(*map(estimates, _halves(len(offsets))))
    return VaryingQuadratic(projection @ white @ projection.T, axes, steps)


def _bent(base: VaryingQuadratic, offsets: Array, residuals: Array, spread: Array) -> Bent:
    """Fit each coordinate's misfit in the gradient, and keep as much of that as one half of the
    points can predict of the other's."""
    none = Bent(base, offsets.std(0) + 1e-9, jnp.zeros((3, offsets.shape[1])))

    def slopes(powers: Array) -> Array:
        own = dataclasses.replace(none, bends=none.bends + powers[:, None]).own
        return fitting.value_and_gradients(own, offsets)[1]

    basis = lax.map(slopes, jnp.eye(3))
    basis -= basis.mean(1, keepdims=True)

    def fitted(half: np.ndarray) -> Array:
        gram = jnp.einsum("ake,bke->eab", basis[:, half], basis[:, half])
        gram += 1e-6 * jnp.eye(3) / none.scales[:, None, None] ** 2
        forces = (basis[:, half] * residuals[half]).sum(1).T
        return jnp.linalg.solve(gram, forces[..., None])[..., 0].T

    halves = _halves(len(offsets))
    one, other = map(fitted, halves)
    crossed = jnp.where(halves[0][:, None], other[:, None], one[:, None])
    predicted, seen = (basis * crossed).sum(0) @ spread, residuals @ spread
    gain = jnp.clip((predicted * seen).sum() / ((predicted**2).sum() + TINY), 0, 1)
    return dataclasses.replace(none, bends=gain * (one + other) / 2)


@stage("rates", light=False)
def emulate_moments(model: ReducedModel, batches: tuple[Batch, ...], rates: Rates) -> Surrogate:
    """From the scores' means and covariance alone."""
    batch = fitting.join_rest(model, batches)
    centre, spread, projection = fitting.whitening(batch.eta)
    offsets, size = batch.eta - centre, len(centre)
    mean: Mean
    if model.is_exponential:
        mean = Quadratic(batch.covariance)
    else:  # The scores' covariance is not the Hessian here, so regress the gradients instead.
        hessian = projection @ (offsets @ projection).T @ batch.chain_means.mean(1) / len(offsets)
        mean = Quadratic((hessian + hessian.T) / 2)

    def misfit(mean: Mean) -> tuple[Array, Array]:
        residuals = batch.chain_means - fitting.value_and_gradients(mean, offsets)[1][:, None]
        slope = fitting.point_weights(batches) @ residuals.mean(1) / len(offsets)
        return slope, residuals - slope

    slope, residuals = misfit(mean)
    if size > _MOST_INPUTS and not model.is_exponential:
        # Convexity does not hold this posterior in, so the barrier has to, in every direction.
        reach = fitting.reach_of(offsets @ projection)
        return Surrogate(centre, slope, mean, projection, None, reach, fitting.energy_weight(model))
    if size > _MOST_INPUTS:
        # Products of independent chains leave out the noise, and show where the mean misfits.
        one, other = (residuals[:, half::2].mean(1) @ spread for half in (0, 1))
        axes = jnp.linalg.eigh(one.T @ other)[1][:, -_WORST_DIRECTIONS:]
        whole, spread, projection = spread, spread @ axes, projection @ axes
        worst = slice(-_VARYING_DIRECTIONS, None)
        mean = _varying_quadratic(
            batch, offsets, projection[:, worst], spread[:, worst], len(batches[0].z)
        )
        mean = _bent(mean, offsets, misfit(mean)[1].mean(1), whole)
        slope, residuals = misfit(mean)
    data = Observations(
        offsets @ projection,
        gradients=residuals.mean(1) @ spread,
        gradient_variances=fitting.gradient_variances(batches, spread),
    )
    start = fitting.start_rates(rates, data.inputs.shape[1], 0.02)
    centres = data.inputs[: min(128, len(batches[0].z))]
    gp = fit_gp(data, centres, 2, start, fit_rates=rates is None)
    reach, weight = fitting.reach_of(data.inputs), fitting.energy_weight(model)
    return Surrogate(centre, slope, mean, projection, gp, reach, weight)


@dataclasses.dataclass(frozen=True)
class Moments(Route):
    @property
    def is_by_direction(self) -> bool:
        """Hidden labels add a little misfit in each of many directions, as atoms do."""
        return self.is_numerator and not self.workload.is_exponential

    @staticmethod
    def usual_size(workload: Workload) -> tuple[int, float]:
        """Many points need fewer samples each, and all of them are kept in memory."""
        points = max(LEAST_POINTS, 2 * workload.size)
        return points, max(LEAST_POINTS / points, 0.25) / (1 + workload.is_costly)

    def fit(self, model: ReducedModel, batches: tuple[Batch, ...], gathered: None) -> Surrogate:
        return emulate_moments(model, batches, self.rates)
