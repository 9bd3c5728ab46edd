"""Whether the simulator's chains mixed.

Each design point has four short chains, of which two start at the data and one at each extreme.
One chain is too short to judge, so the diagnostics compare the chains of a point, and pool these
comparisons over the design. They look for autocorrelation, for a bias that the starting states
have left, and for single samples that are far from equilibrium.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.runtime.linalg import TINY

# A whitened statistic with less variance than this is determined by the others, up to rounding.
_ROUNDING = 1e-3**2
# Up to this autocorrelation time, in samples, the estimate is mostly noise: the samples are too far
# apart to show the true one. A higher limit would take real correlation for noise.
NEARLY_INDEPENDENT = 1.5


class ChainMixing(NamedTuple):
    """The diagnostics of one batch.

    Attributes:
        autocorrelation: the integrated autocorrelation time of the slowest statistic, in samples.
        start_bias: the largest significant bias from the starting states, in sd, or else 0.
        ok: whether there is no such bias, and the autocorrelation is low.
        is_usable: whether the samples are unbiased, though perhaps more correlated, so that they
            may be used beside a later batch that is ok.
        time: the autocorrelation time that applies to the chains' means. These average over every
            step, and not only the samples, so it may be below 1.
    """

    autocorrelation: Array
    start_bias: Array
    ok: Array
    is_usable: Array
    time: Array


class _Limits(NamedTuple):
    """The tuning of `measure_mixing`. Stricter limits cost longer chains, and looser ones let a
    bias into log C.

    Attributes:
        ok_time, usable_time: the longest autocorrelation times that are `ok` and `is_usable`.
        ok_samples, usable_samples: the samples that a chain must have for each unit of that time
            (beyond the first, to be ok). The estimate cannot exceed the length of the chains, so
            short chains would otherwise always pass.
        least_bias: a smaller bias, in sd of a statistic, is ignored. Only one chain in four has
            each extreme start, so it shifts a point's mean by a quarter as much.
        standard_errors: from which a bias is significant. It is high because every statistic is
            tested three times in every round.
    """

    ok_time: float = 3.0
    usable_time: float = 4.5
    ok_samples: int = 5
    usable_samples: int = 3
    least_bias: float = 0.1
    standard_errors: float = 5.0


def autocorrelation_time(runs: Array, least: float = TINY) -> Array:
    """The integrated autocorrelation time of each statistic in [..., chains, samples, statistics].

    The mean of n samples has the variance time * Var(S) / n. With B for the variance between the
    chains' means and W for that within a chain, this gives the estimate n B / (B + W). Chains that
    never meet thus get the largest possible time, n. A statistic whose variance is below `least`
    counts as constant, and gets the time 1.
    """
    between = runs.mean(-2).var(-2, ddof=1)
    total = between + runs.var(-2).mean(-2)
    return jnp.where(total > least, runs.shape[-2] * between / (total + TINY), 1)


# The weights [2, chains] that compare each extreme start with the two chains that start at the
# data.
_BY_START = np.array([[-0.5, -0.5, 1, 0], [-0.5, -0.5, 0, 1]])


def _contrasts(samples: int) -> np.ndarray:
    """The weights [3, chains, samples] of three contrasts that have mean 0 in equilibrium.

    The first two compare an extreme start with the two chains that start at the data. The third
    compares the first half of all chains with the second.
    """
    by_start = np.repeat(_BY_START[..., None] / samples, samples, axis=2)
    early = samples // 2
    halves = np.where(np.arange(samples) < early, 1 / early, -1 / (samples - early))
    chains = _BY_START.shape[1]
    return np.concatenate([by_start, np.tile(halves / chains, (1, chains, 1))])


def _start_bias(contrasts: Array) -> Array:
    """The largest mean of `contrasts` [points, kinds, statistics] over the design that is both
    significant and large, or else 0."""
    limits, points = _Limits(), len(contrasts)
    size = jnp.abs(contrasts.mean(0))
    # With few points a variance may be small by chance, so the mean of all of them is its floor.
    variances = contrasts.var(0, ddof=1)
    variances = jnp.maximum(variances, variances.mean(1, keepdims=True))
    is_significant = size**2 * points > limits.standard_errors**2 * variances
    return jnp.where(is_significant & (size > limits.least_bias), size, 0).max()


def measure_mixing(
    runs: Array, means: Array, is_stuck: Array, sharper: Array | None = None
) -> ChainMixing:
    """Compute the diagnostics of a batch.

    Args:
        runs: [points, chains, samples, statistics], whitened, and centred at each point.
        means: [points, chains, statistics], each chain's mean over all its steps, likewise.
        is_stuck: whether the chains are already known not to move.
        sharper: as `means`, for any that are more exact than the samples. Their bias counts too.
    """
    limits, samples = _Limits(), runs.shape[2]
    time = jnp.where(is_stuck, samples, autocorrelation_time(runs, _ROUNDING).mean(0).max())
    sd = jnp.sqrt((runs**2).mean((1, 2)) + _ROUNDING)
    bias = _start_bias(jnp.einsum("kcts,wct->kws", runs, _contrasts(samples)) / sd[:, None])
    if sharper is not None:
        bias = jnp.maximum(bias, _start_bias(_BY_START @ sharper))

    is_unbiased = bias == 0
    ok = is_unbiased & (time <= min(limits.ok_time, 1 + samples / limits.ok_samples))
    is_usable = is_unbiased & (time <= min(limits.usable_time, samples / limits.usable_samples))

    from_all_steps = (samples * means.var(1, ddof=1) / sd**2).mean(0).max()
    of_means = jnp.where(time > NEARLY_INDEPENDENT, time, jnp.minimum(from_all_steps, time))
    return ChainMixing(time, bias, ok, ok | is_usable, of_means)


class _Equilibrium(NamedTuple):
    """The tuning of `is_out_of_equilibrium`. Lower values would discard good points, and higher
    ones would let reweighting mistake a slow chain for a second phase.

    Attributes:
        least_deficit: how far below the best chain's mean energy a sample must lie at least.
        usual_changes: so many median changes of the energy between samples are added to that.
        times_fall: the deficit must also be this many times the largest fall within any chain.
    """

    least_deficit: float = 15.0
    usual_changes: float = 6.0
    times_fall: float = 2.0


def is_out_of_equilibrium(energies: Array) -> Array:
    """Whether each point of `energies` [points, chains, samples] has samples far from equilibrium.

    A reversible chain in equilibrium falls as often as it rises. So if some samples have a far
    lower energy than is usual, although no chain ever fell so far, their chain is still on its way
    up from its start, or is stuck there.
    """
    tuning = _Equilibrium()
    deficit = energies.mean(2).max(1) - energies.min((1, 2))
    usual_change = jnp.median(jnp.abs(jnp.diff(energies)), (1, 2))
    by_chance = tuning.least_deficit + tuning.usual_changes * usual_change
    largest_fall = (lax.cummax(energies, 2) - energies).max((1, 2))
    return deficit > jnp.maximum(by_chance, tuning.times_fall * largest_fall)
