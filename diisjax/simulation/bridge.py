"""log C in full, by integrating its simulated slope from a point where it is known."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.modelling.model import Model
from diisjax.normalizer.batches import CHAINS, Recording
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator, map_blocks
from diisjax.runtime.linalg import TINY, take
from diisjax.runtime.staging import numpy_for, on_host, repeat, stage
from diisjax.runtime.types import Count, Flag, Floats, Real, certain
from diisjax.simulation.chains import BURN_IN, SPREAD, Schedule, run_lanes

_NODES = 64  # Each with CHAINS chains, at places of their own.
_SAMPLES = 16
_AIM = 0.04  # The standard error, which keeps 3.5 of them within 0.15.
_MOST_EFFORT = 256  # Times the steps of the first run.
_MOST_DRIFT = 5.0  # Between the halves of the runs, or between starts, in standard errors.


class Bridge(NamedTuple):
    log_c: Real
    error: Real
    is_sound: Flag


@dataclasses.dataclass(frozen=True)
class _Slopes:
    """The mean of the energy's derivative along the path, in each half of the run: [2, lanes]."""

    def __call__(
        self, block: Array, key: rng.Key, model: Model, ends: Array, places: Array, plan: Schedule
    ) -> tuple[Array, Array]:
        chain = block * model.lanes + jnp.arange(model.lanes)
        theta = ends[0] + take(places, chain)[:, None] * (ends[1] - ends[0])
        recording = Recording(_SAMPLES, as_scores=True)
        runs, _ = run_lanes(rng.fold_in(key, block), model, theta, chain % CHAINS, plan, recording)
        along = jax.vmap(lambda point: jax.jvp(model.natural, (point,), (ends[1] - ends[0],))[1])
        return (runs.means * along(theta)).sum(2), runs.full


class _Path(NamedTuple):
    places: Floats  # From 0 to 1, rising, one for each chain.
    effort: Count
    runs: Count
    result: Bridge


@stage()
def _integrate(places: Floats, slopes: Array, full: Array) -> tuple[Bridge, Array]:
    """The integral, and the places that would spread its noise evenly."""
    slopes = slopes.swapaxes(1, 2).reshape(len(places), -1)
    knots = jnp.concatenate([jnp.zeros(1), (places[1:] + places[:-1]) / 2, jnp.ones(1)])
    widths, means = jnp.diff(knots), slopes.mean(1)
    # What neighbouring chains do not predict is noise, or a jump that the rule cannot follow.
    share = (places[1:-1] - places[:-2]) / (places[2:] - places[:-2])
    surprise = means[1:-1] - (1 - share) * means[:-2] - share * means[2:]
    variances = jnp.pad(surprise**2 / (1 + share**2 + (1 - share) ** 2), 1, "edge")
    error = jnp.sqrt(widths**2 @ variances)
    ends = [
        (means[1] - means[0]) / (places[1] - places[0]),
        (means[-1] - means[-2]) / (places[-1] - places[-2]),
    ]
    tips = (ends[1] * (1 - places[-1]) ** 2 - ends[0] * places[0] ** 2) / 2  # Beyond the places.
    halves = widths * (slopes[:, 0] - slopes[:, 1])
    by_start = widths[1:-1] * surprise * np.resize([0, 1, -1, 0], len(surprise))
    drifts = jnp.array([part.sum() ** 2 / ((part**2).sum() + TINY) for part in (halves, by_start)])
    is_sound = (drifts.max() < _MOST_DRIFT**2) & (full.mean() < 1e-3 * _SAMPLES)

    smooth = jnp.convolve(jnp.pad(variances, 8, "edge"), jnp.ones(17) / 17, "valid") ** 0.5
    mass = jnp.cumsum(jnp.append(0, widths * (smooth + 0.1 * widths @ smooth + TINY)))
    even = jnp.interp((np.arange(len(places)) + 0.5) / len(places), mass / mass[-1], knots)
    return Bridge(widths @ means + tips, error, is_sound), even


@stage()
def _ends(model: Model, theta: Array) -> tuple[Array, Array]:
    start, log_c = certain(model.anchor)(theta)
    return jnp.stack([start, theta]), log_c


def _from_anchor(
    key: rng.Key,
    model: Model,
    theta: Array,
    thinning: Count,
    communicator: Communicator,
    aim: float,
) -> Bridge:
    (ends, known), count = on_host(_ends(model, theta)), _NODES * CHAINS

    def run(path: _Path) -> _Path:
        burn_in = BURN_IN * thinning + path.effort * thinning
        plan = Schedule(burn_in, path.effort * thinning, np.int64(_SAMPLES), SPREAD)
        args = (rng.fold_in(key, path.runs), model, ends, path.places, plan)
        found = map_blocks(_Slopes(), args, math.ceil(count / model.lanes), communicator)
        result, even = on_host(_integrate(path.places, *found))
        xp = numpy_for(result, path)
        # The first run's even spacing overstates the need, so it is taken with care.
        growth = xp.nan_to_num((result.error / aim) ** 2 * (1.3 - 0.8 * (path.runs == 0)), nan=1.0)
        effort = xp.clip(
            xp.ceil(path.effort * xp.maximum(growth, 4 * ~result.is_sound)), 1, _MOST_EFFORT
        )
        is_exact = (result.error <= 1.25 * aim) & result.is_sound
        is_done = communicator.agree(is_exact | (path.effort >= _MOST_EFFORT) | (path.runs >= 3))
        return _Path(even, xp.where(is_done, 0, effort).astype(np.int64), path.runs + 1, result)

    nothing = Bridge(np.float64(0), np.float64(0), np.False_)
    first = _Path((np.arange(count) + 0.5) / count, np.int64(1), np.int64(0), nothing)
    result = repeat(lambda path: path.effort > 0, run, first, key, model, theta).result
    return result._replace(log_c=known + result.log_c)


@stage()
def _summed(model: Model, theta: Array) -> Bridge:
    return Bridge(
        certain(model.exact_sum).log_normalizer(theta[None])[0], jnp.zeros(()), jnp.ones((), bool)
    )


def bridge(
    key: rng.Key,
    model: Model,
    theta: Array,
    thinning: Count,
    communicator: Communicator,
    aim: float = _AIM,
) -> Bridge:
    """At one `theta`, where chains mix within `thinning` steps."""
    each = [
        _from_anchor(rng.fold_in(key, *[k] * (k > 0)), own, its, thinning, communicator, aim)
        if own.anchor is not None
        else on_host(_summed(own, its))
        for k, (own, its) in enumerate(model.factors(theta))
    ]
    log_c, errors, sound = (numpy_for(each).array(part) for part in zip(*each, strict=True))
    return Bridge(log_c.sum(), (errors @ errors) ** 0.5, sound.all())
