"""Many parameters: a quadratic from the scores' mean and covariance, and a GP where it misfits."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from diisjax.models.base import Model
from diisjax.normalizer import fitting
from diisjax.normalizer.fitting import Rates
from diisjax.normalizer.gp import Observations, fit_gp
from diisjax.normalizer.means import Mean, Quadratic, VaryingQuadratic
from diisjax.normalizer.route import Route
from diisjax.normalizer.simulation import Batch
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime.staging import stage

_MOST_INPUTS = 12  # The GP sees all directions up to this many, and then only the worst few.
_WORST_DIRECTIONS = 8
_VARYING_DIRECTIONS = 3  # Each costs a further matrix in every evaluation.


@stage("rates", light=False)
def emulate_moments(model: Model, batches: tuple[Batch, ...], rates: Rates) -> Surrogate:
    """From the scores' means and covariance alone."""
    batch = fitting.join(batches)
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
        return residuals.mean((0, 1)), residuals - residuals.mean((0, 1))

    slope, residuals = misfit(mean)
    if size > _MOST_INPUTS:
        # Products of independent chains leave out the noise, and show where the mean misfits.
        one, other = (residuals[:, half::2].mean(1) @ spread for half in (0, 1))
        axes = jnp.linalg.eigh(one.T @ other)[1][:, -_WORST_DIRECTIONS:]
        spread, projection = spread @ axes, projection @ axes
        if model.is_exponential:
            worst = (part[:, -_VARYING_DIRECTIONS:] for part in (projection, spread))
            mean = VaryingQuadratic.fit(batch.statistics, offsets, *worst)
            slope, residuals = misfit(mean)
    data = Observations(
        offsets @ projection,
        gradients=residuals.mean(1) @ spread,
        gradient_variances=fitting.gradient_variances(batch, spread),
    )
    start = fitting.start_rates(rates, data.inputs.shape[1], 0.02)
    centres = data.inputs[: min(128, len(batches[0].z))]
    gp = fit_gp(data, centres, 2, start, fit_rates=rates is None)
    return Surrogate(centre, slope, mean, projection, gp, fitting.reach_of(data.inputs))


@dataclasses.dataclass(frozen=True)
class Moments(Route):
    by_direction: ClassVar[bool] = False

    @staticmethod
    def usual_points(size: int) -> int:
        return max(256, 2 * size)

    def fit(self, model: Model, batches: tuple[Batch, ...], gathered: Any) -> Surrogate:
        return emulate_moments(model, batches, self.rates)
