"""Measure a surrogate against simulations that it has not seen, where its posterior lies.

Each check takes the surrogate from `before` this round's simulations and the one from `after`.
The first shows that independent simulations agree; the second that the refit follows them.

Two figures result. The misfit says whether the surrogate has the shape of log C. The error says
what is left for the user: to first order, an error g in the gradient of log C shifts the posterior
mean by -Cov(theta, eta) g.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from diisjax.normalizer import fitting
from diisjax.normalizer.batches import CHAINS, Batch
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.reweighting import Pool, reweight
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime import linalg
from diisjax.runtime.staging import LIGHT_PARAMETERS, stage
from diisjax.runtime.types import Flag

_LEAST_SAMPLE_SIZE = 10  # Effective samples, below which a reweighted value means little.
_REWEIGHTED_POINTS = 128  # Each costs a pass over the whole pool.
_MOST_EXCUSED = 0.12  # Of the misfit of a surrogate that had seen fewer samples.
_MOST_EXCUSED_GRADIENT = 0.2
_WILD = 8.0  # Times the usual variance of a chain's mean.
_LOST = 4.0  # The most that one draw's squared misfit counts: 1 in 64 such draws fails the check.
_DRAWS_AN_AXIS = 4  # With fewer, the principal axes are noise.
_NEAR_ENOUGH = 2.0  # A phase whose log weight gains only this much would have shown at the point.
_KNEE = 0.5  # Beyond, as in Huber's loss, a misfit counts by its size: so much it moves a mean.
_MOST_MOVED = 0.55  # In sd, beyond the noise of the design's mean.


class Trial(NamedTuple):
    model: ReducedModel
    before: Surrogate
    after: Surrogate
    batches: tuple[Batch, ...]  # The latest first.
    z: Float[Array, "draws d"]  # From the posterior that `after` gives.


class Validation(NamedTuple):
    theta: Float[Array, "points d"]  # Where the surrogate was checked.
    misfit: Float[Array, " points"]  # How far off it is there,
    error: Array  # and over all of them.
    noise: Array  # The misfit that chance alone would give.
    uncovered: Array  # The share of the posterior that the simulations do not reach.
    outside_design: Array
    doubtful: Bool[Array, " draws"]  # Those at which the next round should simulate.


class Checked(NamedTuple):
    """The variances are those of each posterior mean, in sd, from this normalizer alone."""

    validation: Validation
    by_batch: Float[Array, "batches d"]  # From the noise of each, were it the only one.
    by_misfit: Float[Array, " d"]
    moved: Float[Array, " batches"]  # From the centre of each to the posterior, in sd.


def _distance(log_ratio: Array) -> Array:
    """The sd of small normal errors; but being 2.5 total variations, it shrugs off a cliff."""
    return 1.25 * jnp.abs(jax.nn.softmax(log_ratio, -1) - 1 / log_ratio.shape[-1]).sum(-1)


def _response(theta: Array, eta: Array) -> Array:
    """[e, d]: Cov(eta, theta), in the sd of theta."""
    scaled = (theta - theta.mean(0)) / (theta.std(0) + 1e-12 * jnp.abs(theta[0]) + linalg.TINY)
    return (eta - eta.mean(0)).T @ scaled / len(eta)


def _moved(batch: Batch, eta: Array) -> Array:
    """[e]"""
    unit = batch.eta.std(0) + 1e-9 * jnp.abs(eta[0]) + linalg.TINY
    return jnp.abs(eta.mean(0) - batch.eta.mean(0)) / unit


def _noise(batches: tuple[Batch, ...], theta: Array, eta: Array) -> tuple[Array, Array]:
    """`by_batch` and `moved`, from the spread of the chains' means at each point."""
    response = _response(theta, eta)
    # In many dimensions, the chance correlations of a few draws would add up.
    inflation = 1 + eta.shape[1] / len(eta)

    def of(batch: Batch) -> tuple[Array, Array]:
        each = (batch.chain_means @ response).var(1, ddof=1) / inflation
        # A point whose chains straddle a cliff is wild, but no surrogate gives it much weight.
        by_theory = batch.mixing.time * CHAINS / batch.statistics.shape[1]
        most = _WILD * jnp.maximum(jnp.sort(each[::2], 0)[3 * len(each) // 8], by_theory)
        usual = jnp.minimum(each[::2], most).mean(0)
        # A tail point beyond the cliff tells nothing, frozen or wild.
        is_telling = (each[1::2] > 1e-3 * usual) & (each[1::2] < _WILD * usual)
        tails = jnp.where(is_telling, each[1::2], usual)
        moved = jnp.sqrt(_beyond(_moved(batch, eta).max(), 0.5 / len(each)))
        own = (usual + tails.mean(0)) / 2
        # Chains that are quiet elsewhere say nothing of the noise here.
        variance = (own + moved**2 * jnp.maximum(own, by_theory)) / (CHAINS * len(each))
        return jnp.where(batch.counts, variance + 1e-12, jnp.inf), moved

    by_batch, moved = zip(*map(of, batches), strict=True)
    return jnp.array(by_batch), jnp.array(moved)


def _beyond(found: Array, by_chance: Array | float) -> Array:
    """What is left of a square once twice the sd that chance would give is taken out."""
    return jnp.maximum(found**2 - 4 * by_chance, 0)


def _coverage(unreached: Array, outside: Array) -> tuple[Array, Array]:
    """A posterior mostly outside its design is not vouched for by any check at its own draws: it
    may have collapsed into a corner, where every function looks alike."""
    share = jnp.mean(outside, dtype=float)
    return jnp.maximum(jnp.mean(unreached), jnp.where(share > 0.5, share, 0)), share


def _both(before: Surrogate, after: Surrogate) -> Surrogate:
    return jax.tree.map(lambda *pair: jnp.stack(pair), before, after)


def _exposed(model: ReducedModel, surrogate: Surrogate, pool: Pool, z: Array) -> Array:
    """The draws that may lie beyond a cliff, as they are nearer to it than any simulation was.

    Reweighting cannot tell how much another phase weighs, only that it does not take over at the
    points on this side. Its log C is about linear, with its mean statistics as the slope.
    """
    if not model.is_exponential or not surrogate.takes_eta:
        return jnp.zeros(len(z), bool)
    eta = model.natural_at(z)
    slopes = pool.statistics.reshape(len(pool.eta), -1, eta.shape[1]).mean(1)
    both = jnp.concatenate([pool.eta, eta])
    lead, draws_lead = jnp.split(
        slopes @ both.T - surrogate.without_barrier(model, both), [len(pool.eta)], 1
    )
    limit = jnp.where(pool.is_apart, -jnp.inf, lead).max(1, keepdims=True)
    return jnp.any(pool.is_apart[:, None] & (draws_lead > limit + _NEAR_ENOUGH), 0)


@stage()
def by_reweighting(trial: Trial, pool: Pool, is_numerator: Flag) -> Checked:
    """Compare values of log C at the draws."""
    model, before, after, batches, z = trial
    draws = model.prior.constrain(z)[0]
    every = jax.vmap(model.natural)(draws)
    theta, eta, batch = draws[-_REWEIGHTED_POINTS:], every[-_REWEIGHTED_POINTS:], batches[0]
    (log_c, sample_size), inputs = reweight(model, pool, eta), after.inputs(model, theta)

    def lowering(surrogate: Surrogate) -> Array:
        """Of the log posterior. A numerator that is too high raises it, but no barrier does."""
        above = surrogate.without_barrier(model, inputs) - log_c
        return surrogate(model, inputs) - log_c - 2 * is_numerator * above

    misfits = jax.vmap(lowering)(_both(before, after))
    # Each row reweights the draws to the other posterior of its pair.
    log_ratios = misfits * jnp.array([[-1], [1]])
    # A numerator that is far off at a few draws, either way, may be on a ridge to another mode.
    earlier, latest = jnp.maximum(_distance(log_ratios), is_numerator * _distance(-log_ratios))
    by_batch, moved = _noise(batches, draws, every)
    # Reweighting sees the samples alone, and so has more noise than the chains' means.
    informed = jnp.minimum(jnp.sum(linalg.covariance(eta) * batch.covariance), eta.shape[1])
    times = jnp.array([jnp.maximum(one.mixing.autocorrelation, 1) for one in batches])
    by_chance = informed * times / (batch.statistics.shape[0] * batch.statistics.shape[1])
    noise = 1.5 * jnp.sqrt(by_chance[0] / 2 / eta.shape[1])
    unit = theta.std(0) + linalg.TINY + 1e-12 * jnp.abs(theta[0])
    shifts = (jax.nn.softmax(log_ratios) @ theta - theta.mean(0)) / unit
    gap = jnp.maximum(by_chance.mean() / 2 / eta.shape[1] - 1 / (1 / by_batch).sum(0), 0)
    exposed = _exposed(model, after, pool, z)
    uncovered, outside = _coverage(sample_size < _LEAST_SAMPLE_SIZE, after.excess(inputs) > 0)
    unexplained = jnp.sqrt(
        jnp.maximum(earlier**2 - jnp.minimum(2 * by_chance.mean(), _MOST_EXCUSED**2), 0)
    )
    validation = Validation(
        theta,
        misfits[1] - misfits[1].mean(),
        jnp.array([unexplained, latest, noise]).max(),
        noise,
        jnp.maximum(uncovered, exposed.mean(dtype=float)),
        outside,
        exposed,
    )
    # Beside a cliff, reweighting errs by more than the chains' means show. Rounds then disagree.
    disagreement = _beyond(shifts[0], gap + 1 / (1 / by_batch[1:]).sum(0))
    return Checked(validation, by_batch, _beyond(shifts[1], gap) + disagreement / 2, moved)


def _products(values: Array, duals: Array) -> Array:
    """For [points, chains, ...], the mean product of different chains, which has no noise in it."""
    return (values.sum(1) * duals.sum(1) - (values * duals).sum(1)) / (CHAINS * (CHAINS - 1))


def _huber(squares: Array, knee: float) -> Array:
    """Weights. A draw beyond a cliff counts as lost, however steep the cliff."""
    size = jnp.sqrt(jnp.abs(squares)) + 1e-30
    return jnp.minimum(jnp.where(size > knee, knee * (2 * size - knee), size**2), _LOST) / size**2


@stage("by_direction", light=lambda trial, _: trial.model.prior.size <= LIGHT_PARAMETERS)
def by_gradients(trial: Trial, by_direction: bool) -> Checked:
    """Compare gradients of log C at the latest batch's points, in posterior sd.

    Their root mean square bounds the sd of the error in log C (Poincare's inequality, for a normal
    posterior), and their mean gives the shift of the posterior mean. `by_direction` takes the
    root mean square along the worst parameter or principal axis, which bounds the error in that
    marginal alone.
    """
    model, before, after, batches, z = trial
    batch, draws = batches[0], model.prior.constrain(z)[0]
    eta = jax.vmap(model.natural)(draws)
    inputs, simulated = after.simulated_gradients(model, batch)
    cloud = after.inputs(model, draws)
    covariance = linalg.covariance(cloud)
    sd = jnp.sqrt(jnp.diagonal(covariance)) + linalg.TINY
    to_shifts = covariance / sd
    if by_direction and len(cloud) >= _DRAWS_AN_AXIS * len(sd):
        values, axes = jnp.linalg.eigh(covariance / sd / sd[:, None])
        to_shifts = jnp.column_stack(
            [to_shifts, sd[:, None] * axes * jnp.sqrt(jnp.maximum(values, 0))]
        )

    def check(surrogate: Surrogate) -> tuple[Array, Array]:
        residuals = simulated - jax.grad(lambda x: surrogate(model, x).sum())(inputs)[:, None]
        shifts = residuals @ to_shifts
        products = _products(shifts, shifts if by_direction else residuals * sd)
        squares = jnp.abs(products).max(1) if by_direction else products.sum(1)
        counted = (_huber(squares, _KNEE if by_direction else jnp.inf)[:, None] * products)[::2]
        # The tail points may misfit, and the largest of many means is partly chance.
        size = counted.mean(0) - 2 * _chance(shifts[::2]) if by_direction else counted.sum(1).mean()
        return jnp.sqrt(jnp.maximum(size.max(), 0)), squares

    misfits, squares = lax.map(check, _both(before, after))
    by_batch, moved = _noise(batches, draws, eta)
    # The earlier surrogate's gradients had noise in the slope, and in a row of the Hessian.
    by_chance = (1 + len(sd) / 2) / (1 / by_batch[1:]).sum(0).min()
    excused = jnp.where(batches[1].counts, jnp.minimum(by_chance, _MOST_EXCUSED_GRADIENT**2), 0)
    response = _response(draws, eta)
    if after.takes_eta:
        by_misfit = _by_misfit(model, after, batches, response)
    else:
        by_misfit = jnp.zeros(draws.shape[1])
    # The checks speak for the posterior only if it has not moved away from the batch's points.
    validation = Validation(
        model.prior.constrain(batch.z)[0],
        jnp.sqrt(jnp.maximum(squares[1], 0)),
        jnp.sqrt(jnp.maximum(misfits[0] ** 2 - excused, misfits[1] ** 2)),
        jnp.sqrt(by_batch[0].max()),
        *_coverage(
            _moved(batch, eta) > _MOST_MOVED + len(inputs) ** -0.5,
            after.excess(after.inputs(model, draws)) > 0,
        ),
        jnp.zeros(len(z), bool),
    )
    return Checked(validation, by_batch, by_misfit, moved)


def _by_misfit(
    model: ReducedModel, surrogate: Surrogate, batches: tuple[Batch, ...], response: Array
) -> Array:
    """The design's draws are a finite sample of the misfit, and may show a bias outright."""
    batch = fitting.join(batches)
    slopes = jax.grad(lambda eta: surrogate(model, eta).sum())(batch.eta[::2])
    shifts = (batch.chain_means[::2] - slopes[:, None]) @ response
    squares = _products(shifts, shifts)
    trust = _huber(jnp.abs(squares).max(1), _KNEE)
    weights = fitting.point_weights(batches)[::2] * trust
    weights /= weights.sum()
    mean = weights @ shifts.mean(1)
    by_chance = weights**2 @ (shifts.mean(1) - mean) ** 2
    scatter = jnp.maximum(weights @ squares, 0) * (weights @ weights) / 2
    return scatter + _beyond(mean, 1.5 * by_chance)


def _chance(shifts: Array) -> Array:
    """The sd of the mean of `_products`, were there only noise."""
    return shifts.var(1, ddof=1).mean(0) * (2 / (CHAINS * (CHAINS - 1) * len(shifts))) ** 0.5
