"""log C itself, which the evidence needs, by thermodynamic integration (Gelman and Meng, 1998).

A surrogate knows log C only up to a constant. But a model may have an anchor, a point at which C is
known. Along the straight path theta(t) from there, with t from 0 to 1,

    log C(theta(1)) = log C(theta(0)) + integral of E[ d energy(theta(t), Y) / dt ] dt.

Each chain runs at a place t of its own, and its mean estimates the integrand there. The trapezoid
rule sums them. Later runs are longer, and crowd their places where the integrand was noisy.
"""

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
from diisjax.simulation.chains import BURN_IN, MOST_AT_CAPACITY, SPREAD, Schedule, run_lanes


class _Tuning(NamedTuple):
    """How the integral is simulated and judged.

    Attributes:
        chains: their number, and so that of the places. More follow a steep integrand better, and
            each costs a burn-in.
        samples: in a run of one chain. Its length is set by their spacing.
        aim: the usual standard error to reach. An error of 0.15 is then over 3.5 of them.
        slack: an error within so many times the aim is not worth another run.
        first_margin: the share of the length that the first run's error asks for. It is below 1,
            since evenly spaced places overstate the need.
        margin: the same for later runs. With less, a run would often just miss the aim.
        unsound_growth: the least factor on the length after a run that had not reached equilibrium.
        most_effort: the longest run, as a multiple of the first.
        most_runs: the most runs. Both limits bound the time spent on chains that will never mix.
        most_drift: in standard errors, between the halves of the runs or between the starts. A
            lower limit would fail sound runs by chance, and a higher one pass biased ones.
        neighbours: a variance is averaged over so many places on each side, before it guides the
            next places. Fewer would follow noise, and more would blur a phase transition.
        even_share: of the mean sd that is added everywhere then, so that no stretch goes empty.
    """

    chains: int = 64 * CHAINS
    samples: int = 16
    aim: float = 0.04
    slack: float = 1.25
    first_margin: float = 0.5
    margin: float = 1.3
    unsound_growth: int = 4
    most_effort: int = 256
    most_runs: int = 4
    most_drift: float = 5.0
    neighbours: int = 8
    even_share: float = 0.1


_TUNING = _Tuning()


class LogCEstimate(NamedTuple):
    """A value of log C, its standard error, and whether its chains were in equilibrium."""

    log_c: Real
    error: Real
    is_sound: Flag


@dataclasses.dataclass(frozen=True)
class _Slopes:
    """For a block of chains, the integrand in each half of the run, as [2, lanes].

    It also gives the number of samples at which each chain had reached its capacity.
    """

    def __call__(
        self, block: Array, key: rng.Key, model: Model, ends: Array, places: Array, plan: Schedule
    ) -> tuple[Array, Array]:
        chain = block * model.lanes + jnp.arange(model.lanes)
        theta = ends[0] + take(places, chain)[:, None] * (ends[1] - ends[0])
        recording = Recording(_TUNING.samples, as_scores=True)
        runs, _ = run_lanes(rng.fold_in(key, block), model, theta, chain % CHAINS, plan, recording)
        along = jax.vmap(lambda point: jax.jvp(model.natural, (point,), (ends[1] - ends[0],))[1])
        return (runs.means * along(theta)).sum(2), runs.full


class _Path(NamedTuple):
    """What one run hands to the next."""

    places: Floats  # From 0 to 1, rising, one for each chain.
    effort: Count  # The next run's length, in multiples of the first's. 0 if there is none.
    runs: Count
    result: LogCEstimate


def _residuals(places: Floats, means: Array) -> tuple[Array, Array]:
    """Each inner mean less the line through its two neighbours, and the variance of every mean.

    A residual is noise, or a jump that the rule cannot follow, and both count as error. With
    weights 1 - w and w on the neighbours, its variance is 1 + w^2 + (1 - w)^2 times that of one
    mean.
    """
    weight = (places[1:-1] - places[:-2]) / (places[2:] - places[:-2])
    residuals = means[1:-1] - (1 - weight) * means[:-2] - weight * means[2:]
    variances = residuals**2 / (1 + weight**2 + (1 - weight) ** 2)
    return residuals, jnp.pad(variances, 1, "edge")


def _end_correction(places: Floats, means: Array) -> Array:
    """What the integral gains if the integrand is linear, not constant, beyond the places."""
    first_slope = (means[1] - means[0]) / (places[1] - places[0])
    last_slope = (means[-1] - means[-2]) / (places[-1] - places[-2])
    return (last_slope * (1 - places[-1]) ** 2 - first_slope * places[0] ** 2) / 2


def _drifts(terms: Array) -> Array:
    """Whether terms that should each have mean 0 add up to more than chance allows."""
    return ~(terms.sum() ** 2 / ((terms**2).sum() + TINY) < _TUNING.most_drift**2)


def _better_places(edges: Array, variances: Array) -> Array:
    """Places whose density follows the integrand's sd, which minimizes the integral's variance."""
    widths, window = jnp.diff(edges), 2 * _TUNING.neighbours + 1
    padded = jnp.pad(variances, _TUNING.neighbours, "edge")
    sd = jnp.convolve(padded, jnp.ones(window) / window, "valid") ** 0.5
    density = sd + _TUNING.even_share * widths @ sd + TINY
    mass = jnp.cumsum(jnp.append(0, widths * density))
    return jnp.interp(_even_places(len(variances)), mass / mass[-1], edges)


def _even_places(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


@stage()
def _integrate(places: Floats, slopes: Array, at_capacity: Array) -> tuple[LogCEstimate, Array]:
    """The integral from one run, and the places for the next."""
    halves = slopes.swapaxes(1, 2).reshape(len(places), -1)
    edges = jnp.concatenate([jnp.zeros(1), (places[1:] + places[:-1]) / 2, jnp.ones(1)])
    widths, means = jnp.diff(edges), halves.mean(1)
    residuals, variances = _residuals(places, means)
    integral = widths @ means + _end_correction(places, means)
    error = jnp.sqrt(widths**2 @ variances)

    by_half = widths * (halves[:, 0] - halves[:, 1])
    # Of every four chains, the last two start at opposite extremes. Residuals begin at the second.
    by_start = widths[1:-1] * residuals * np.resize([0, 1, -1, 0], len(residuals))
    has_room = at_capacity.mean() < MOST_AT_CAPACITY * _TUNING.samples
    is_sound = has_room & ~_drifts(by_half) & ~_drifts(by_start)
    return LogCEstimate(integral, error, is_sound), _better_places(edges, variances)


@stage()
def _ends(model: Model, theta: Array) -> tuple[Array, Array]:
    """The two ends of the path, and log C at the first."""
    start, log_c = certain(model.anchor)(theta)
    return jnp.stack([start, theta]), log_c


def _from_anchor(
    key: rng.Key,
    model: Model,
    theta: Array,
    thinning: Count,
    communicator: Communicator,
    aim: float,
) -> LogCEstimate:
    """Integrate from the model's anchor, in ever longer runs until the error reaches the `aim`."""
    ends, known = on_host(_ends(model, theta))
    blocks = math.ceil(_TUNING.chains / model.lanes)

    def run(path: _Path) -> _Path:
        spacing = path.effort * thinning
        plan = Schedule(BURN_IN * thinning + spacing, spacing, np.int64(_TUNING.samples), SPREAD)
        args = (rng.fold_in(key, path.runs), model, ends, path.places, plan)
        found = map_blocks(_Slopes(), args, blocks, communicator)
        result, places = on_host(_integrate(path.places, *found))

        xp, runs = numpy_for(result, path), path.runs + 1
        margin = xp.where(runs == 1, _TUNING.first_margin, _TUNING.margin)
        growth = xp.nan_to_num((result.error / aim) ** 2 * margin, nan=1.0)
        growth = xp.where(result.is_sound, growth, xp.maximum(growth, _TUNING.unsound_growth))
        effort = xp.clip(xp.ceil(path.effort * growth), 1, _TUNING.most_effort)
        is_exact = (result.error <= _TUNING.slack * aim) & result.is_sound
        is_at_limit = (path.effort >= _TUNING.most_effort) | (runs >= _TUNING.most_runs)
        is_done = communicator.agree(is_exact | is_at_limit)
        return _Path(places, xp.where(is_done, 0, effort).astype(np.int64), runs, result)

    nothing = LogCEstimate(np.float64(0), np.float64(0), np.False_)
    first = _Path(_even_places(_TUNING.chains), np.int64(1), np.int64(0), nothing)
    result = repeat(lambda path: path.effort > 0, run, first, key, model, theta).result
    return result._replace(log_c=known + result.log_c)


@stage()
def _summed(model: Model, theta: Array) -> LogCEstimate:
    return LogCEstimate(
        certain(model.exact_sum).log_normalizer(theta[None])[0], jnp.zeros(()), jnp.ones((), bool)
    )


def bridge(
    key: rng.Key,
    model: Model,
    theta: Array,
    thinning: Count,
    communicator: Communicator,
    aim: float = _TUNING.aim,
) -> LogCEstimate:
    """log C at one `theta`, where the chains mix within `thinning` steps.

    With several data sets, it is the sum of theirs, and their independent errors add in squares.
    """
    each = []
    for k, (factor, own_theta) in enumerate(model.padded_factors(theta)):
        if factor.anchor is None:
            each.append(on_host(_summed(factor, own_theta)))
        else:
            own_key = rng.fold_in(key, k) if k else key
            each.append(_from_anchor(own_key, factor, own_theta, thinning, communicator, aim))
    log_c, errors, sound = (numpy_for(each).array(part) for part in zip(*each, strict=True))
    return LogCEstimate(log_c.sum(), (errors @ errors) ** 0.5, sound.all())
