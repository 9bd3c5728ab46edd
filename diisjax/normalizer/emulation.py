"""Turn simulations into a surrogate.

With few parameters the samples are pooled by reweighting, which gives values of log C and a mean
function that follows its kinks. With more, reweighting has too few effective samples, and the
surrogate rests on the scores' means and covariance: the gradient and Hessian of log C.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax import linalg
from diisjax.errors import InputError
from diisjax.models.base import Model, ReplicatedModel
from diisjax.normalizer import reweighting, tally
from diisjax.normalizer.gp import Observations, fit_gp, monomials
from diisjax.normalizer.means import Atoms, Mean, Quadratic, VaryingQuadratic, compress
from diisjax.normalizer.reweighting import Pool
from diisjax.normalizer.simulation import CHAINS, Batch
from diisjax.normalizer.surrogate import Surrogate, observed_energy
from diisjax.staging import stage

MOST_REWEIGHTED = 6  # Parameters.
_MOST_INPUTS = 12  # The GP sees all directions up to this many, and then only the worst few.
_WORST_DIRECTIONS = 8
_VARYING_DIRECTIONS = 3
_ATOMS = {1: 16, 2: 32, 3: 256, 4: 512, 5: 1024, 6: 1024}
_MARGIN = 1.3

Rates = tuple[float, ...] | None


def is_reweighted(model: Model) -> bool:
    return len(jax.eval_shape(model.natural, np.zeros(model.prior.size))) <= MOST_REWEIGHTED


def join(batches: tuple[Batch, ...]) -> Batch:
    """One batch, whose mixing is that of the first."""
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *batches)
    flat = lambda array: array.reshape(-1, *array.shape[2:])  # noqa: E731
    return Batch(
        flat(stacked.z),
        flat(stacked.eta),
        flat(stacked.statistics),
        flat(stacked.chain_means),
        stacked.covariance.mean(0),
        None if stacked.tally is None else tally.merge(stacked.tally),
        flat(stacked.full),
        batches[0].mixing,
    )


@stage()
def pool_batches(model: Model, batches: tuple[Batch, ...]) -> tuple[Pool, Array, Array]:
    """The pool; and at the design points, log C and the variance of each value."""
    batch = join(batches)
    pool, log_c, sample_size = reweighting.pool(model, batch.eta, batch.statistics)
    return pool, log_c, 1 / sample_size


@stage()
def integrate_gradients(batches: tuple[Batch, ...]) -> Array:
    """Rough values of log C, where there are too many parameters to pool."""
    batch = join(batches)
    return reweighting.integrate(batch.eta @ batch.chain_means.mean(1).T)


def _rates(fixed: Rates, inputs: int, start: float) -> Array:
    if fixed is not None and len(fixed) not in (1, inputs):
        raise InputError(
            f"length_scales has {len(fixed)} values, but the GP has {inputs} inputs. "
            f"Give one value or {inputs}."
        )
    return jnp.broadcast_to(jnp.array(fixed or start), (inputs,))


def _reach(inputs: Array) -> Array:
    return _MARGIN * jnp.sqrt((inputs**2).sum(1).max())


def _whitening(eta: Array) -> tuple[Array, Array, Array]:
    """The design's centre and Cholesky factor, and the map from offsets to white coordinates."""
    spread = linalg.cholesky(linalg.covariance(eta))
    return eta.mean(0), spread, linalg.invert_lower(spread).T


def _gradient_variances(batch: Batch, directions: Array) -> Array:
    """Of the mean scores along `directions` [e, r].

    A point's own four chains estimate this poorly, but they alone reveal one that straddles two
    phases. So the pooled variance is the floor.
    """
    pooled = ((batch.covariance @ directions) * directions).sum(0) + 0.01
    own = (batch.chain_means @ directions).var(1, ddof=1) / CHAINS
    return pooled * batch.mixing.autocorrelation / batch.statistics.shape[1] + 0.25 * own


def _value_and_gradients(mean: Callable[[Array], Array], offsets: Array) -> tuple[Array, Array]:
    values, pull_back = jax.vjp(mean, offsets)
    return values, pull_back(jnp.ones_like(values))[0]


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
    model: Model, batches: tuple[Batch, ...], pooled: tuple[Pool, Array, Array], rates: Rates
) -> Surrogate:
    """From reweighted values and simulated gradients."""
    batch, (pool, log_c, variances) = join(batches), pooled
    centre, spread, projection = _whitening(batch.eta)
    offsets, size = batch.eta - centre, len(centre)
    energy = observed_energy(model, batch.eta)
    mean, weight = None, None
    if model.is_exponential:
        mean = compress(pool, model.observed, centre, offsets, spread, _ATOMS[size])
        mean_values, mean_gradients = _value_and_gradients(mean, offsets)
    else:
        weight = _energy_weight(offsets @ projection, energy, log_c, variances)
        mean_values, mean_gradients = _value_and_gradients(
            lambda eta: weight * observed_energy(model, eta), batch.eta
        )

    # A misfit matters less the further a point lies below the likelihood's bulk.
    fit = energy - log_c
    slack = (0.03 * jnp.maximum(jnp.median(fit) - fit - size, 0)) ** 2
    residuals = log_c - mean_values
    data = Observations(
        offsets @ projection,
        residuals - residuals.mean(),
        0.05 * variances + slack,  # Reweighting errs smoothly, so little of its error is noise.
        (batch.chain_means.mean(1) - mean_gradients) @ spread,
        _gradient_variances(batch, spread) + slack[:, None],
    )
    centres = data.inputs[: min(16 * size, 64, len(batches[0].z))]
    gp = fit_gp(data, centres, 2, _rates(rates, size, 0.2 / size), fit_rates=rates is None)
    return Surrogate(centre, jnp.zeros(size), mean, projection, gp, _reach(data.inputs), weight)


@stage("rates", light=False)
def emulate_moments(model: Model, batches: tuple[Batch, ...], rates: Rates) -> Surrogate:
    """From the scores' means and covariance alone."""
    batch = join(batches)
    centre, spread, projection = _whitening(batch.eta)
    offsets, size = batch.eta - centre, len(centre)
    mean: Mean
    if isinstance(model, ReplicatedModel) and batch.tally is not None:
        mean = Atoms(*tally.weigh(model, batch.tally, offsets), float(model.n_rows))
    elif model.is_exponential:
        mean = Quadratic(batch.covariance)
    else:  # The scores' covariance is not the Hessian here, so regress the gradients instead.
        hessian = projection @ (offsets @ projection).T @ batch.chain_means.mean(1) / len(offsets)
        mean = Quadratic((hessian + hessian.T) / 2)

    def misfit(mean: Mean) -> tuple[Array, Array]:
        residuals = batch.chain_means - _value_and_gradients(mean, offsets)[1][:, None]
        return residuals.mean((0, 1)), residuals - residuals.mean((0, 1))

    slope, residuals = misfit(mean)
    if size > _MOST_INPUTS:
        # Products of independent chains leave out the noise, and show where the mean misfits.
        one, other = (residuals[:, half::2].mean(1) @ spread for half in (0, 1))
        axes = jnp.linalg.eigh(one.T @ other)[1][:, -_WORST_DIRECTIONS:]
        spread, projection = spread @ axes, projection @ axes
        if model.is_exponential and batch.tally is None:
            worst = (part[:, -_VARYING_DIRECTIONS:] for part in (projection, spread))
            mean = VaryingQuadratic.fit(batch.statistics, offsets, *worst)
            slope, residuals = misfit(mean)
    data = Observations(
        offsets @ projection,
        gradients=residuals.mean(1) @ spread,
        gradient_variances=_gradient_variances(batch, spread),
    )
    start = _rates(rates, data.inputs.shape[1], 0.02)
    centres = data.inputs[: min(128, len(batches[0].z))]
    gp = fit_gp(data, centres, 2, start, fit_rates=rates is None)
    return Surrogate(centre, slope, mean, projection, gp, _reach(data.inputs))


@stage("rates")
def emulate_values(
    model: Model, z: Array, log_c: Array, variances: Array, rates: Rates
) -> Surrogate:
    """From noisy values alone, in whitened natural parameters."""
    eta = jax.vmap(model.natural)(model.prior.constrain(z)[0])
    centre, _, projection = _whitening(eta)
    inputs, size = (eta - centre) @ projection, len(centre)
    data = Observations(inputs, log_c - log_c.mean(), variances + 1e-6)
    degree = 2 if (size + 1) * (size + 2) < len(z) else 1
    start = _rates(rates, size, 0.2 / size)
    gp = fit_gp(data, inputs[:64], degree, start, fit_rates=rates is None)
    return Surrogate(centre, jnp.zeros(size), None, projection, gp, _reach(inputs))


@stage("rates")
def interpolate(z: Array, log_c: Array, rates: Rates) -> Surrogate:
    """The paper's GP: a linear mean in `z`, through the values, with only a numerical nugget."""
    centre, size = z.mean(0), z.shape[1]
    data = Observations(z - centre, log_c - log_c.mean(), jnp.full(len(z), 1e-6))
    gp = fit_gp(
        data,
        data.inputs,
        1,
        _rates(rates, size, 1.0),
        fit_rates=rates is None,
        amplitude=None if rates is None else 1.0,
    )
    reach = _reach(data.inputs) / _MARGIN
    return Surrogate(centre, jnp.zeros(size), None, jnp.eye(size), gp, reach, plain=True)
