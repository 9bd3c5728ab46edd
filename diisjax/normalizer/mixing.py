"""Whether the simulator's chains mixed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.runtime.linalg import TINY

_LEAST_BIAS = 0.1  # In sd of a statistic. One chain in four has each extreme start.
_LEAST_GAP, _GAP_STEPS = 15.0, 6.0  # In energy, and in its usual change from sample to sample.
_ROUNDING = 1e-3**2  # In white units: what is left of a statistic that others determine.


class ChainMixing(NamedTuple):
    autocorrelation: Array  # Integrated time in samples, for the slowest statistic.
    start_bias: Array  # The largest significant trace of the start, in sd; else 0.
    ok: Array
    is_usable: Array  # Beside a later batch that is ok: its samples are fair, if correlated.
    time: Array  # The same time from the means of all steps, so that it may be below one sample.


def autocorrelation_time(runs: Array, least: float = TINY) -> Array:
    """From the spread of the chains' means, so chains that never meet count as slow.

    `runs` is [..., chains, samples, statistics]. The estimate cannot exceed `samples`.
    A variance below `least` counts as none.
    """
    between = runs.mean(-2).var(-2, ddof=1)
    total = between + runs.var(-2).mean(-2)
    return jnp.where(total > least, runs.shape[-2] * between / (total + TINY), 1)


def measure_mixing(runs: Array, means: Array, stuck: Array) -> ChainMixing:
    """`runs` is [points, 4 chains, samples, statistics], white, and centred at each point.
    So are the chains' `means`, which count the steps between the samples too."""
    points, _, samples, _ = runs.shape
    time = jnp.where(stuck, samples, autocorrelation_time(runs, _ROUNDING).mean(0).max())

    # Each extreme start against the data's, and the first half of the runs against the second.
    early = np.where(np.arange(samples) < samples // 2, 1.0, 0.0)
    halves = early / early.sum() - (1 - early) / (1 - early).sum()
    by_start = np.array([[-0.5, -0.5, 1, 0], [-0.5, -0.5, 0, 1]])[..., None] / np.full(
        samples, samples
    )
    weights = np.concatenate([by_start, np.tile(halves / 4, (1, 4, 1))])
    spread = jnp.sqrt((runs**2).mean((1, 2)) + _ROUNDING)
    contrasts = jnp.einsum("kcts,wct->kws", runs, weights) / spread[:, None]
    size = jnp.abs(contrasts.mean(0))
    variances = contrasts.var(0, ddof=1)  # Of few points, so one may be small by chance.
    significant = size**2 * points > 25 * jnp.maximum(variances, variances.mean(1, keepdims=True))
    bias = jnp.where(significant & (size > _LEAST_BIAS), size, 0).max()
    exact = (samples * means.var(1, ddof=1) / spread**2).mean(0).max()
    ok = (time <= min(3, 1 + samples / 5)) & (bias == 0)
    return ChainMixing(
        time,
        bias,
        ok,
        ok | ((time <= min(4.5, samples / 3)) & (bias == 0)),
        jnp.where(time > 1.5, time, jnp.minimum(exact, time)),
    )


def has_stragglers(energies: Array) -> Array:
    """For [points, chains, samples], whether some lie far below a chain's usual energy, although
    no chain fell so far. They are then still on their way up, or stuck, and no fair samples."""
    steps = jnp.median(jnp.abs(jnp.diff(energies)), (1, 2))
    gap = _LEAST_GAP + _GAP_STEPS * steps
    falls = (lax.cummax(energies, 2) - energies).max((1, 2))
    lag = energies.mean(2).max(1) - energies.min((1, 2))
    return lag > jnp.maximum(gap, 2 * falls)
