"""Few parameters: the samples are pooled by reweighting.

That gives values of log C, and a mean function for the GP that follows its kinks.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diisjax.normalizer import fitting, reweighting
from diisjax.normalizer.batches import Batch
from diisjax.normalizer.fitting import Rates
from diisjax.normalizer.gp import Observations, fit_gp, monomials
from diisjax.normalizer.means import compress
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.reweighting import Pool
from diisjax.normalizer.route import VAST_STEP, Route, Workload
from diisjax.normalizer.surrogate import Surrogate, linear_weights, observed_energy
from diisjax.normalizer.validation import Checked, Trial, by_reweighting
from diisjax.runtime.linalg import take
from diisjax.runtime.staging import stage

_MOST_PARAMETERS = 6  # With more, reweighting has too few effective samples,
_MOST_COARSE = 12  # unless the statistics take only a few values.
_MOST_VAST = 3  # Vast data affords few samples, but its log C is smooth.
MOST_UNSUMMARIZED = 32  # Values in a data set that has to be kept whole, and weighed at each point.
_ATOMS = {1: 16, 2: 32, 3: 256, 4: 512}  # By dimension: where the error stopped falling.
_MOST_ATOMS = 1024
_CURVED = 2  # Further directions in which the atoms of a curved family are told apart.
_SLACK = 0.03  # The misfit allowed for each unit that a point lies below the likelihood's bulk.
_CLIFF = 20  # Times the usual fall from the best point. Posterior draws seldom fall half as far.


class Pooling(NamedTuple):
    pool: Pool
    log_c: Array  # At the design points,
    variances: Array  # and of each such value.
    chain_means: Array


def most_parameters(workload: Workload, needs_gp: bool) -> int:
    if workload.step_cost >= VAST_STEP and workload.is_complete and not needs_gp:
        return _MOST_VAST
    return _MOST_COARSE if workload.is_coarse else _MOST_PARAMETERS


def _settled(batches: tuple[Batch, ...]) -> Batch:
    """As one. A point with stragglers gives way to the last before it that has none.

    Reweighting would take such a sample for a common one, and make a false cliff of it.
    """
    batch = fitting.join(batches)
    is_sound = ~batch.straggles
    donor = lax.cummax(jnp.where(is_sound, jnp.arange(len(is_sound)), jnp.argmax(is_sound)))
    donor = jnp.where(is_sound.any(), donor, jnp.arange(len(donor)))
    eta, statistics, means = (
        take(own, donor) for own in (batch.eta, batch.statistics, batch.chain_means)
    )
    return batch._replace(eta=eta, statistics=statistics, chain_means=means)


@stage()
def pool_batches(model: ReducedModel, batches: tuple[Batch, ...]) -> Pooling:
    batch = _settled(batches)
    worth = jnp.repeat(fitting.sample_worth(batches), len(batches[0].z))
    pool, log_c, sample_size = reweighting.pool(model, batch.eta, batch.statistics, worth)
    return Pooling(pool, log_c, 1 / sample_size, batch.chain_means)


def _energy_weight(inputs: Array, energy: Array, log_c: Array, variances: Array) -> Array:
    """How much of log C follows log f(data), beyond a quadratic.

    Near 1, the GP in effect models the log likelihood, in which the two mostly cancel.
    """
    scale = (variances + variances.mean())[:, None] ** -0.5
    basis = jax.vmap(lambda point: monomials(point, 2))(inputs) * scale
    columns = jnp.column_stack([energy, log_c]) * scale
    own, target = (columns - basis @ jnp.linalg.lstsq(basis, columns)[0]).T
    weight = own @ target / (own @ own + 1)
    explains_most = weight * (own @ target) > 0.5 * (target @ target)
    return jnp.clip(weight, 0, 1) * explains_most


@stage("rates")
def emulate_pool(
    model: ReducedModel, batches: tuple[Batch, ...], pooled: Pooling, rates: Rates
) -> Surrogate:
    """From reweighted values and simulated gradients."""
    pool, log_c, variances, chain_means = pooled
    batch = fitting.join(batches)._replace(eta=pool.eta)
    centre, spread, projection = fitting.whitening(batch.eta)
    offsets, size = batch.eta - centre, len(centre)
    energy = observed_energy(model, batch.eta)
    mean, weight, is_seen = None, None, model.is_complete
    if model.is_exponential:
        typical = model.observed if is_seen else jnp.median(chain_means, (0, 1))
        energy = batch.eta @ typical
        mean = compress(
            pool, typical, centre, offsets, spread, _ATOMS.get(size + (not is_seen), _MOST_ATOMS)
        )
        mean_values, mean_gradients = fitting.value_and_gradients(mean, offsets)
    elif model.is_linear:  # A curved family is an exponential one, in more dimensions.
        origin = linear_weights(model, centre[None])
        lifted = linear_weights(model, batch.eta) - origin
        _, lengths, axes = jnp.linalg.svd(lifted / len(lifted) ** 0.5, full_matrices=False)
        main, typical = (axes.T * lengths)[:, : size + _CURVED], pool.statistics.mean(0)
        mean = atoms = compress(
            pool, typical, origin[0], lifted, main, _ATOMS.get(size + 1, _MOST_ATOMS)
        )
        energy = energy if is_seen else lifted @ typical
        mean_values, mean_gradients = fitting.value_and_gradients(
            lambda eta: atoms(linear_weights(model, eta) - origin), batch.eta
        )
    else:
        weight = _energy_weight(offsets @ projection, energy, log_c, variances)
        mean_values, mean_gradients = fitting.value_and_gradients(
            lambda eta: weight * observed_energy(model, eta), batch.eta
        )

    # A misfit matters less the further a point lies below the likelihood's bulk. Half of a ratio
    # overstates every fall, so there only a cliff counts.
    fit = energy - log_c
    bulk = jnp.median(fit) - size - _CLIFF * (not is_seen) * (fit.max() - jnp.median(fit))
    slack = (_SLACK * jnp.maximum(bulk - fit, 0)) ** 2
    residuals, gradients = log_c - mean_values, (chain_means.mean(1) - mean_gradients) @ spread
    data = Observations(
        offsets @ projection,
        residuals - residuals.mean(),
        0.05 * variances + slack,  # Reweighting errs smoothly, so little of its error is noise.
        gradients,
        fitting.gradient_variances(batches, spread) + slack[:, None],
    )
    centres = data.inputs[: min(16 * size, 64, len(batches[0].z))]
    gp = fit_gp(
        data, centres, 2, fitting.start_rates(rates, size, 0.2 / size), fit_rates=rates is None
    )
    # Reweighting sees only the samples, so its slope gives way to means over more steps.
    times = jnp.array([one.mixing.time + 1e-6 for one in batches])
    unseen = 1 - (1 / jnp.maximum(times, 1)).sum() / (1 / times).sum()
    left = gradients - fitting.value_and_gradients(gp, data.inputs)[1]
    slope = projection @ fitting.mean_residual(left, batches, data.inputs) * unseen
    return Surrogate(centre, slope, mean, projection, gp, fitting.reach_of(data.inputs), weight)


@dataclasses.dataclass(frozen=True)
class Pooled(Route):
    tolerance: ClassVar[float] = 0.08
    aim: ClassVar[float] = 0.55
    pools: ClassVar[bool] = True

    @staticmethod
    def usual_size(workload: Workload) -> tuple[int, float]:
        size = workload.size
        if workload.is_costly:
            return min(workload.costly_points, 16 * size), 0.35
        return 40 if size == 1 else 64 if size <= _MOST_PARAMETERS else 128, 1.0

    def gather(self, model: ReducedModel, batches: tuple[Batch, ...]) -> Pooling:
        return pool_batches(model, batches)

    def fit(self, model: ReducedModel, batches: tuple[Batch, ...], gathered: Pooling) -> Surrogate:
        return emulate_pool(model, batches, gathered, self.rates)

    def check(self, trial: Trial, gathered: Pooling) -> Checked:
        return by_reweighting(trial, gathered.pool, self.is_numerator)
