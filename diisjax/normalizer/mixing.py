"""Whether the simulator's chains mixed, and how far apart to take samples so that they do."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.runtime.linalg import TINY
from diisjax.runtime.staging import numpy_for

_AIM = 1.4  # Autocorrelation time, in samples, beyond which thinning is cheaper than pooling.
_LEAST_BIAS = 0.1  # In sd of a statistic. One chain in four has each extreme start.
_MOST_SHARE = 0.7  # Of its run. A longer time may as well be that of chains that never meet.
_ROUNDING = 1e-3**2  # In white units: what is left of a statistic that others determine.


class Mixing(NamedTuple):
    autocorrelation: Array  # Integrated time in samples, for the slowest statistic.
    start_bias: Array  # The largest significant trace of the start, in sd; else 0.
    ok: Array


def autocorrelation_time(runs: Array, least: float = TINY) -> Array:
    """From the spread of the chains' means, so chains that never meet count as slow.

    `runs` is [..., chains, samples, statistics]. The estimate cannot exceed `samples`.
    A variance below `least` counts as none.
    """
    between = runs.mean(-2).var(-2, ddof=1)
    total = between + runs.var(-2).mean(-2)
    return jnp.where(total > least, runs.shape[-2] * between / (total + TINY), 1)


def measure_mixing(runs: Array, stuck: Array) -> Mixing:
    """`runs` is [points, 4 chains, samples, statistics], white, and centred at each point."""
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
    significant = size**2 * points > 25 * contrasts.var(0, ddof=1)
    bias = jnp.where(significant & (size > _LEAST_BIAS), size, 0).max()
    return Mixing(time, bias, (time <= min(3, 1 + samples / 5)) & (bias == 0))


def thinning_for(time: Any, thinning: Any) -> Any:
    """The thinning that brings an autocorrelation `time`, seen at `thinning`, down to the aim."""
    xp = numpy_for(time, thinning)
    wanted = xp.ceil(thinning * xp.nan_to_num(time, nan=1.0) / _AIM - 0.3)
    return xp.maximum(wanted, 1).astype(np.int64)


def next_thinning(mixing: Mixing, thinning: Array, samples: int) -> Array:
    """The estimate is noisy, so thinning stays as it is within a band around the aim."""
    xp = numpy_for(mixing, thinning)
    # A time that is not short beside the run is understated. This undoes that for an AR(1) series.
    share = xp.minimum(mixing.autocorrelation / samples, _MOST_SHARE)
    slow = xp.maximum(mixing.autocorrelation * (1 - share / 2) / (1 - share), 3)
    time = xp.where(mixing.ok, mixing.autocorrelation, slow)
    fits = (time > 1.1) & (time < 2.2)
    return xp.where(fits, thinning, thinning_for(time, thinning))
