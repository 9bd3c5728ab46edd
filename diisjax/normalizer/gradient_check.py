"""Validate a surrogate by its gradients, against those that the latest batch simulated.

Let h be the surrogate's error in log C, and g its gradient. For a normal posterior with the
covariance V, Poincare's inequality gives

    Var(h) <= E[g' V g].

The root of the right side is the misfit in all directions together. The misfit may instead be the
root mean square of g along the worst parameter or principal axis, in posterior sd, which bounds the
error of that marginal alone. Each chain gives g with independent noise, so the product of two
different chains' residuals estimates its square without bias.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diisjax.normalizer import fitting, validation
from diisjax.normalizer.batches import CHAINS
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.validation import Checked, Trial, Validation
from diisjax.runtime import linalg
from diisjax.runtime.staging import LIGHT_PARAMETERS, stage
from diisjax.runtime.types import Floats

_ORDERED_PAIRS = CHAINS * (CHAINS - 1)


class _GradientCheck(NamedTuple):
    """The tuning of `by_gradients`.

    Attributes:
        knee: beyond it, as in Huber's loss, a misfit counts by its size and not by its square,
            since that is how much it moves a mean. A lower knee would hide a real misfit.
        most_loss: the most that one point's squared misfit counts. A draw beyond a phase transition
            is lost however steep that is, and one such draw in 64 then uses up the whole tolerance.
        draws_per_axis: the principal axes are checked only with this many posterior draws for each.
            With fewer, they would be noise.
        most_excused: the earlier surrogate is excused the noise of its fewer simulations, up to
            this misfit. Without a limit, very noisy simulations would excuse anything.
        most_moved: the check speaks for a parameter only if its posterior mean is within this many
            sd of the batch's centre, beyond chance. A lower limit costs further rounds, and a
            higher one vouches for a region where nothing was compared.
        bias_margin: a factor on the variance of an estimated bias. That variance is itself
            estimated, and without a margin some of many parameters would seem biased by chance.
    """

    knee: float = 0.5
    most_loss: float = 4.0
    draws_per_axis: int = 4
    most_excused: float = 0.2
    most_moved: float = 0.55
    bias_margin: float = 1.5


def _cross_products(left: Array, right: Array) -> Array:
    """For [points, chains, ...], the mean of left * right over all pairs of different chains."""
    return (left.sum(1) * right.sum(1) - (left * right).sum(1)) / _ORDERED_PAIRS


def _cross_products_sd(values: Array) -> Array:
    """The sd that noise alone gives to the mean over the points of `_cross_products` of `values`
    with themselves. Each unordered pair of chains adds an uncorrelated term of sd Var(values)."""
    return values.var(1, ddof=1).mean(0) * (2 / (_ORDERED_PAIRS * len(values))) ** 0.5


def _huber_weights(squares: Array, knee: float) -> Array:
    """The weights that turn squared misfits into Huber's loss, capped at `most_loss`."""
    size = jnp.sqrt(jnp.abs(squares)) + 1e-30
    loss = jnp.where(size > knee, knee * (2 * size - knee), size**2)
    return jnp.minimum(loss, _GradientCheck().most_loss) / size**2


class Evaluated(NamedTuple):
    """What a route has worked out already, because its surrogate is costly or weighted in its own
    way.

    Attributes:
        before: [points, e], the gradients of `Trial.before` at the latest batch's points.
        after: [batches, points, e], those of `Trial.after` at every batch's points.
        weights: of the batches in the slope.
    """

    before: Floats
    after: Floats
    weights: Floats


def _gradients(model: ReducedModel, surrogate: Surrogate, inputs: Array) -> Array:
    return jax.grad(lambda points: surrogate(model, points).sum())(inputs)


def _in_worst_direction(residuals: Array, draws: Array) -> tuple[Array, Array]:
    """The squared misfit along the worst direction: over the posterior, and at each point.

    `residuals` is [points, chains, inputs], and `draws` holds the posterior draws of the inputs.
    """
    tuning, covariance = _GradientCheck(), linalg.covariance(draws)
    sd = jnp.sqrt(jnp.diagonal(covariance)) + linalg.TINY
    to_shifts = covariance / sd
    if len(draws) >= tuning.draws_per_axis * len(sd):
        variances, axes = jnp.linalg.eigh(covariance / sd / sd[:, None])
        principal = sd[:, None] * axes * jnp.sqrt(jnp.maximum(variances, 0))
        to_shifts = jnp.column_stack([to_shifts, principal])
    shifts = residuals @ to_shifts
    squares = _cross_products(shifts, shifts)
    by_point = jnp.abs(squares).max(1)
    losses = _huber_weights(by_point, tuning.knee)[:, None] * squares
    # Only the posterior draws of the design count. The largest of many means is partly chance.
    by_chance = validation.STANDARD_ERRORS * _cross_products_sd(shifts[::2])
    return (losses[::2].mean(0) - by_chance).max(), by_point


def _in_all_directions(residuals: Array, draws: Array) -> tuple[Array, Array]:
    """As `_in_worst_direction`, for g' V g."""
    by_point = _cross_products(residuals @ linalg.covariance(draws), residuals).sum(1)
    losses = _huber_weights(by_point, jnp.inf) * by_point
    return losses[::2].mean(), by_point


def _misfit_variance(trial: Trial, to_shifts: Array, known: Evaluated | None) -> Array:
    """`Checked.by_misfit`, from the residual gradients at the posterior draws of all batches.

    Their mean may show a bias outright. Even if it does not, the slope was fitted to a finite
    sample of the misfit, and has the variance of that sample's mean. The tail points make that
    sample twice as large as the draws alone.
    """
    tuning, batch = _GradientCheck(), fitting.join(trial.batches)
    if known is None:
        gradients = _gradients(trial.model, trial.after, batch.eta[::2])
        by_point = fitting.point_weights(trial.batches)
    else:
        gradients = jnp.concatenate(known.after)[::2]
        by_point = jnp.repeat(known.weights, len(known.before))
    shifts = (batch.chain_means[::2] - gradients[:, None]) @ to_shifts
    squares = _cross_products(shifts, shifts)
    robustness = _huber_weights(jnp.abs(squares).max(1), tuning.knee)
    weights = by_point[::2] * robustness
    weights /= weights.sum()

    from_sampling = jnp.maximum(weights @ squares, 0) * (weights @ weights) / 2
    bias = weights @ shifts.mean(1)
    bias_variance = weights**2 @ (shifts.mean(1) - bias) ** 2
    return from_sampling + validation.significant_square(bias, tuning.bias_margin * bias_variance)


@stage("by_direction", light=lambda trial, *_: trial.model.prior.size <= LIGHT_PARAMETERS)
def by_gradients(trial: Trial, by_direction: bool, known: Evaluated | None = None) -> Checked:
    """Compare both surrogates with the latest batch's gradients of log C. The misfit is that of the
    worst direction if `by_direction`, and else that of all together."""
    tuning, (model, _, after, batches, z) = _GradientCheck(), trial
    batch, theta = batches[0], model.prior.constrain(z)[0]
    eta, draws = jax.vmap(model.natural)(theta), after.inputs(model, theta)
    inputs, simulated = after.simulated_gradients(model, batch)
    measure = _in_worst_direction if by_direction else _in_all_directions

    def squared_misfit(gradients: Array) -> tuple[Array, Array]:
        overall, by_point = measure(simulated - gradients[:, None], draws)
        return jnp.maximum(overall, 0), jnp.maximum(by_point, 0)

    if known is None:
        both = lax.map(lambda own: squared_misfit(_gradients(model, own, inputs)), trial.both())
    else:
        both = lax.map(squared_misfit, jnp.stack([known.before, known.after[0]]))
    (earlier, latest), (_, latest_by_point) = both
    by_batch, moved = validation.simulation_noise(batches, theta, eta)
    # The earlier surrogate's gradient had noise from its slope, and from a row of its Hessian. Each
    # entry of that row is estimated twice, by symmetry, and so adds half as much.
    earlier_noise = (1 + draws.shape[1] / 2) * validation.combined(by_batch[1:]).max()
    excused = jnp.where(batches[1].counts, jnp.minimum(earlier_noise, tuning.most_excused**2), 0)

    has_left = validation.displacement(batch, eta) > tuning.most_moved + len(inputs) ** -0.5
    uncovered, outside = validation.coverage(has_left, after.excess(draws) > 0)
    found = Validation(
        theta=model.prior.constrain(batch.z)[0],
        misfit=jnp.sqrt(latest_by_point),
        error=jnp.sqrt(jnp.maximum(earlier - excused, latest)),
        noise=jnp.sqrt(by_batch[0].max()),
        uncovered=uncovered,
        outside_design=outside,
        doubtful=jnp.zeros(len(z), bool),
    )
    if after.takes_eta:
        by_misfit = _misfit_variance(trial, validation.sensitivity(theta, eta), known)
    else:
        by_misfit = jnp.zeros(theta.shape[1])
    return Checked(found, by_batch, by_misfit, moved)
