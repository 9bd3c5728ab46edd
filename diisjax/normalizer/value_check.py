"""Validate a surrogate by its values, against those that reweighting gives at posterior draws.

The difference between the two is the log of an importance weight, which turns draws from one
posterior into draws from the other. The weights give the total variation between the posteriors,
which is the misfit, and the difference of their means, which adds to the error.

Reweighting has noise of its own. Beside a phase transition, a few chains that reach the other phase
decide where the posterior ends, and the noise is then more than the chains' mean scores show. So
it is also measured by a jackknife over the chains.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from diisjax.normalizer import fitting, validation
from diisjax.normalizer.batches import CHAINS, Batch
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.reweighting import Pool, reweight
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.validation import Checked, Trial, Validation
from diisjax.runtime import linalg
from diisjax.runtime.staging import stage
from diisjax.runtime.types import Flag


class _ValueCheck(NamedTuple):
    """The tuning of `by_reweighting`.

    Attributes:
        draws: at so many the values are compared. Each costs a pass over the whole pool, and fewer
            would miss a misfit in a small part of the posterior.
        least_sample_size: a draw with fewer effective samples counts as uncovered, since its
            reweighted value means little. A higher limit would fail ordinary tails.
        most_excused: the earlier surrogate is excused the noise of its fewer samples, up to this
            misfit. Without a limit, very noisy simulations would excuse anything.
        noise_margin: the misfit is never reported below this many standard errors of a posterior
            mean. Two noisy estimates that share their samples may otherwise agree by chance.
        hidden_gain: a draw is doubtful if another phase has gained this much more log weight there
            than at any simulated point. After a smaller gain, the phase would have shown at that
            point if it mattered at the draw.
    """

    draws: int = 128
    least_sample_size: int = 10
    most_excused: float = 0.12
    noise_margin: float = 1.5
    hidden_gain: float = 2.0


def _distance(log_ratios: Array) -> Array:
    """2.5 times the total variation between equal weights and weights of exp(log_ratios).

    Small normal errors of sd s give a total variation of s / sqrt(2 pi), so this is about s. Unlike
    an sd, it stays bounded when a few draws lie beyond a phase transition.
    """
    weights = jax.nn.softmax(log_ratios, -1)
    total_variation = jnp.abs(weights - 1 / log_ratios.shape[-1]).sum(-1) / 2
    return 2.5 * total_variation


def _near_other_phase(model: ReducedModel, surrogate: Surrogate, pool: Pool, eta: Array) -> Array:
    """Whether each draw is nearer to another phase than any simulation was, and so may be in it.

    An isolated point of the pool stands for such a phase. Reweighting cannot tell its weight, only
    that it has not taken over at the other points. Its log C is about linear, with its mean
    statistics as the slope. So its log weight against the surrogate is known up to a constant, and
    can be compared between a draw and those points.
    """
    if not (model.is_exponential and surrogate.takes_eta):
        return jnp.zeros(len(eta), bool)
    points, size = pool.eta.shape
    slopes = pool.statistics.reshape(points, -1, size).mean(1)
    everywhere = jnp.concatenate([pool.eta, eta])
    log_weights = slopes @ everywhere.T - surrogate.without_barrier(model, everywhere)
    at_design, at_draws = jnp.split(log_weights, [points], 1)
    highest_tested = jnp.where(pool.is_isolated, -jnp.inf, at_design).max(1, keepdims=True)
    has_gained = at_draws > highest_tested + _ValueCheck().hidden_gain
    return jnp.any(pool.is_isolated[:, None] & has_gained, 0)


def _reweighting_variances(batches: tuple[Batch, ...], eta: Array) -> Array:
    """For each batch, the variance over the posterior of the error in its reweighted log C.

    From N samples, the slope errs with the covariance Cov(S) time / N. That gives the variance
    trace(Cov(eta) Cov(S)) time / N. The trace counts the parameters that the data determines, and
    so is at most e.
    """
    latest = batches[0]
    determined = jnp.minimum(jnp.sum(linalg.covariance(eta) * latest.covariance), eta.shape[1])
    times = jnp.array([jnp.maximum(batch.mixing.autocorrelation, 1) for batch in batches])
    points, samples, _ = latest.statistics.shape
    return determined * times / (points * samples)


def _jackknife_variance(influences: Array, batches: tuple[Batch, ...]) -> Array:
    """The variance of each reweighted mean, from the chains' `influences` [points, chains, d].

    The chains of a point are independent and alike. A chain acts through its copies too.
    """
    by_batch = influences.reshape(len(batches), -1, *influences.shape[1:])
    is_copy = ~jnp.array([batch.counts for batch in batches])[1:, None, None, None]
    latest = by_batch[0] + jnp.where(is_copy, by_batch[1:], 0).sum(0)
    distinct = jnp.concatenate([latest[None], jnp.where(is_copy, 0, by_batch[1:])])
    return CHAINS * distinct.var(2, ddof=1).sum((0, 1))


def _with_reweighting_noise(by_batch: Array, of_pool: Array, batches: tuple[Batch, ...]) -> Array:
    """Raise the variances that the chains' means would leave, to those that the surrogate does.

    It follows the pool, but moves a share s of the way to the chains' means. Those include the
    pool's samples, so the two have the covariance V_means. Together they have the variance
    V_means + (1 - s)^2 (V_pool - V_means).
    """
    excess = jnp.maximum(of_pool / validation.combined(by_batch) - 1, 0)
    return by_batch * (1 + (1 - fitting.share_between_samples(batches)) ** 2 * excess)


def _misfit_variance(shifts: Array, by_batch: Array, of_reweighting: Array) -> Array:
    """`Checked.by_misfit`, from the `shifts` [2, d] of the means between the reweighted posterior
    and those of the two surrogates. `of_reweighting` is the variance of a reweighted mean.

    Beside a phase transition, reweighting errs by more than the chains' means show, and the rounds
    then disagree. Half of their significant disagreement is put down to the latest one.
    """
    earlier, latest = shifts
    # Reweighting sees only the samples, and so has more noise than the chains' means.
    extra_noise = jnp.maximum(of_reweighting - validation.combined(by_batch), 0)
    earlier_noise = extra_noise + validation.combined(by_batch[1:])
    disagreement = validation.significant_square(earlier, earlier_noise)
    return validation.significant_square(latest, extra_noise) + disagreement / 2


@stage()
def by_reweighting(trial: Trial, pool: Pool, is_numerator: Flag) -> Checked:
    """Compare both surrogates with the pool's values of log C, at posterior draws."""
    tuning, (model, _, after, batches, z) = _ValueCheck(), trial
    all_theta = model.prior.constrain(z)[0]
    all_eta = jax.vmap(model.natural)(all_theta)
    theta, eta = all_theta[-tuning.draws :], all_eta[-tuning.draws :]
    # An error h in log C shifts a posterior mean by -Cov(theta, h), which is a sum over the draws.
    standardized = (theta - theta.mean(0)) / validation.posterior_sd(theta)
    log_c, sample_size, influences = reweight(model, pool, eta, standardized / len(eta), CHAINS)
    inputs = after.inputs(model, theta)

    def deficit(surrogate: Surrogate) -> Array:
        """How much lower the log posterior is with this surrogate than with reweighting."""
        too_high = surrogate.without_barrier(model, inputs) - log_c
        return jnp.where(is_numerator, -too_high, too_high) + surrogate.barrier(inputs)

    earlier_deficit, latest_deficit = jax.vmap(deficit)(trial.both())
    # The draws follow the latest surrogate, so its deficit leads from them to the reweighted
    # posterior. They stand in for that posterior too, on the way to the earlier surrogate's.
    log_ratios = jnp.stack([-earlier_deficit, latest_deficit])
    distances = _distance(log_ratios)
    # A numerator that is far off at a few draws, either way, may be on a ridge to another mode.
    either_way = jnp.maximum(distances, _distance(-log_ratios))
    earlier, latest = jnp.where(is_numerator, either_way, distances)

    # A posterior mean has one parameter's part of this variance. The pool counts as two batches.
    variances = _reweighting_variances(batches, eta)
    of_means = variances / 2 / eta.shape[1]
    noise = tuning.noise_margin * jnp.sqrt(of_means[0])
    # Both the earlier surrogate and the values that it is compared with are noisy.
    excused = jnp.minimum(2 * variances.mean(), tuning.most_excused**2)
    unexplained = jnp.sqrt(jnp.maximum(earlier**2 - excused, 0))

    is_doubtful = _near_other_phase(model, after, pool, all_eta)
    uncovered, outside = validation.coverage(
        sample_size < tuning.least_sample_size, after.excess(inputs) > 0
    )
    found = Validation(
        theta=theta,
        misfit=latest_deficit - latest_deficit.mean(),
        error=jnp.array([unexplained, latest, noise]).max(),
        noise=noise,
        uncovered=jnp.maximum(uncovered, is_doubtful.mean(dtype=float)),
        outside_design=outside,
        doubtful=is_doubtful,
    )
    by_batch, moved = validation.simulation_noise(batches, all_theta, all_eta)
    by_batch = _with_reweighting_noise(by_batch, _jackknife_variance(influences, batches), batches)
    shifts = jax.nn.softmax(log_ratios) @ standardized
    return Checked(found, by_batch, _misfit_variance(shifts, by_batch, of_means.mean()), moved)
