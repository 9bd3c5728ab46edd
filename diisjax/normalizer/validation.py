"""Measure a surrogate against simulations that it has not seen, where its posterior lies.

Each check takes the surrogate from `before` this round's simulations and the one from `after`.
The first shows that independent simulations agree; the second that the refit follows them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diisjax.models.base import Model
from diisjax.normalizer.reweighting import Pool, reweight
from diisjax.normalizer.simulation import CHAINS, Batch
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime import linalg
from diisjax.runtime.staging import LIGHT_PARAMETERS, stage

_LEAST_SAMPLE_SIZE = 10  # Effective samples, below which a reweighted value means little.
_REWEIGHTED_POINTS = 128  # Each costs a pass over the whole pool.
_SHIFT_WEIGHT = 4  # A shift of one parameter's mean counts this much more than a diffuse error.
_LOST = 4.0  # The most that one draw's squared misfit counts: 1 in 64 such draws fails the check.
_DRAWS_AN_AXIS = 4  # With fewer, the principal axes are noise.
_NEAR_ENOUGH = 2.0  # A phase whose log weight gains only this much would have shown at the point.
_KNEE = 0.5  # Beyond, as in Huber's loss, a misfit counts by its size: so much it moves a mean.
_FITTING = 0.25  # A scout with a smaller squared misfit helps to measure the shift.
_MOST_MOVED = 0.55  # In sd, beyond the noise of the design's mean.


class Validation(NamedTuple):
    theta: Array  # [points, d]: where the surrogate was checked.
    misfit: Array  # [points]: its error there.
    error: Array
    noise: Array  # The part of the error that more simulation would remove.
    uncovered: Array  # The share of the posterior that the simulations do not reach.
    outside_design: Array
    doubtful: Array  # [draws]: those at which the next round should simulate.


def _distance(log_ratio: Array) -> Array:
    """The sd of small normal errors; but being 2.5 total variations, it shrugs off a cliff."""
    return 1.25 * jnp.abs(jax.nn.softmax(log_ratio, -1) - 1 / log_ratio.shape[-1]).sum(-1)


def _sampling_error(batch: Batch, eta: Array, by_direction: bool = False) -> Array:
    """What two such batches allow at best. Without this floor, lucky agreement could pass."""
    informed = jnp.minimum(jnp.sum(linalg.covariance(eta) * batch.covariance), eta.shape[1])
    informed /= eta.shape[1] if by_direction else 1
    samples = 2 * batch.statistics.shape[0] * batch.statistics.shape[1]
    return 1.5 * jnp.sqrt(informed * jnp.maximum(batch.mixing.autocorrelation, 1) / samples)


def _coverage(unreached: Array, outside: Array) -> tuple[Array, Array]:
    """A posterior mostly outside its design is not vouched for by any check at its own draws: it
    may have collapsed into a corner, where every function looks alike."""
    share = jnp.mean(outside)
    return jnp.maximum(jnp.mean(unreached), jnp.where(share > 0.5, share, 0)), share


def _both(before: Surrogate, after: Surrogate) -> Surrogate:
    return jax.tree.map(lambda *pair: jnp.stack(pair), before, after)


def _exposed(model: Model, surrogate: Surrogate, pool: Pool, z: Array) -> Array:
    """The draws that may lie beyond a cliff, as they are nearer to it than any simulation was.

    Reweighting cannot tell how much another phase weighs, only that it does not take over at the
    points on this side. Its log C is about linear, with its mean statistics as the slope.
    """
    if not model.is_exponential or surrogate.plain:
        return jnp.zeros(len(z), bool)
    eta = jax.vmap(model.natural)(model.prior.constrain(z)[0])
    slopes = pool.statistics.reshape(len(pool.eta), -1, eta.shape[1]).mean(1)
    both = jnp.concatenate([pool.eta, eta])
    lead, draws_lead = jnp.split(
        slopes @ both.T - surrogate.unwalled(model, both), [len(pool.eta)], 1
    )
    limit = jnp.where(pool.is_apart, -jnp.inf, lead).max(1, keepdims=True)
    return jnp.any(pool.is_apart[:, None] & (draws_lead > limit + _NEAR_ENOUGH), 0)


@stage()
def by_reweighting(
    model: Model, before: Surrogate, after: Surrogate, batch: Batch, pool: Pool, z: Array
) -> Validation:
    """Compare values of log C at draws `z` from the posterior `after`."""
    theta = model.prior.constrain(z[-_REWEIGHTED_POINTS:])[0]
    eta, inputs = jax.vmap(model.natural)(theta), after.inputs(model, theta)
    log_c, sample_size = reweight(model, pool, eta)
    misfits = jax.vmap(lambda surrogate: surrogate(model, inputs))(_both(before, after)) - log_c
    # Each row reweights the draws to the other posterior of its pair.
    error = _distance(misfits * jnp.array([[-1], [1]])).max()
    noise, exposed = _sampling_error(batch, eta), _exposed(model, after, pool, z)
    uncovered, outside = _coverage(sample_size < _LEAST_SAMPLE_SIZE, after.excess(inputs) > 0)
    return Validation(
        theta,
        misfits[1] - misfits[1].mean(),
        jnp.maximum(error, noise),
        noise,
        jnp.maximum(uncovered, exposed.mean(dtype=float)),
        outside,
        exposed,
    )


@stage("by_direction", light=lambda model, *_, **__: model.prior.size <= LIGHT_PARAMETERS)
def by_gradients(
    model: Model,
    before: Surrogate,
    after: Surrogate,
    batch: Batch,
    z: Array,
    by_direction: bool = False,
) -> Validation:
    """Compare gradients of log C at the batch's points, in posterior sd.

    Their root mean square bounds the sd of the error in log C (Poincare's inequality, for a normal
    posterior), and their mean gives the shift of the posterior mean. `by_direction` takes the
    root mean square along the worst parameter or principal axis, which bounds the error in that
    marginal alone.
    """
    theta = model.prior.constrain(batch.z)[0]
    draws = model.prior.constrain(z)[0]
    eta = jax.vmap(model.natural)(draws)
    if after.plain:  # Differentiate in z, and carry the simulated gradients there too.
        natural = lambda z: jax.vmap(model.natural)(model.prior.constrain(z)[0])  # noqa: E731
        pull_back = jax.vjp(natural, batch.z)[1]
        simulated = jax.vmap(pull_back, 1, 1)(batch.chain_means)[0]
        inputs, cloud = batch.z, z
    else:
        simulated, inputs, cloud = batch.chain_means, batch.eta, eta
    covariance = linalg.covariance(cloud)

    sd = jnp.sqrt(jnp.diagonal(covariance)) + linalg.TINY
    to_shifts = covariance / sd
    if by_direction and len(cloud) >= _DRAWS_AN_AXIS * len(sd):
        values, axes = jnp.linalg.eigh(covariance / sd / sd[:, None])
        to_shifts = jnp.column_stack(
            [to_shifts, sd[:, None] * axes * jnp.sqrt(jnp.maximum(values, 0))]
        )
    is_draw = jnp.arange(len(inputs)) % 2 == 0

    def check(surrogate: Surrogate) -> tuple[Array, Array]:
        residuals = simulated - jax.grad(lambda x: surrogate(model, x).sum())(inputs)[:, None]
        shifts = residuals @ to_shifts
        duals = shifts if by_direction else residuals * sd
        # Products of different chains are free of their noise.
        products = shifts.sum(1) * duals.sum(1) - (shifts * duals).sum(1)
        products /= CHAINS * (CHAINS - 1)
        squares = jnp.abs(products).max(1) if by_direction else products.sum(1)
        # A draw beyond a cliff counts as lost, however steep the cliff. Scouts may misfit.
        size = jnp.sqrt(jnp.abs(squares)) + 1e-30
        knee = _KNEE if by_direction else jnp.inf
        weights = (
            jnp.minimum(jnp.where(size > knee, knee * (2 * size - knee), size**2), _LOST) / size**2
        )
        size = (weights[:, None] * products)[::2].mean(0)
        size = jnp.sqrt(jnp.maximum(size.max() if by_direction else size.sum(), 0))
        weights *= is_draw | (jnp.abs(squares) < _FITTING)
        shift = weights @ shifts.mean(1) / weights.sum()
        return jnp.maximum(size, _SHIFT_WEIGHT * jnp.abs(shift).max()), squares

    errors, squares = lax.map(check, _both(before, after))
    noise = _sampling_error(batch, eta, by_direction)
    # The checks speak for the posterior only if it has not moved away from the batch's points.
    moved = (eta.mean(0) - batch.eta.mean(0)) / (
        batch.eta.std(0) + 1e-9 * jnp.abs(eta[0]) + linalg.TINY
    )
    return Validation(
        theta,
        jnp.sqrt(jnp.maximum(squares[1], 0)),
        jnp.maximum(errors.max(), noise),
        noise,
        *_coverage(
            jnp.abs(moved) > _MOST_MOVED + len(inputs) ** -0.5,
            after.excess(after.inputs(model, draws)) > 0,
        ),
        jnp.zeros(len(z), bool),
    )
