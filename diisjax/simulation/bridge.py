"""log C itself, which the evidence needs, by thermodynamic integration (Gelman and Meng, 1998).

A surrogate knows log C only up to a constant. But a model may have an anchor, a point at which C is
known. Along the straight path theta(t) from there, with t from 0 to 1,

    log C(theta(1)) = log C(theta(0)) + integral of E[ d energy(theta(t), Y) / dt ] dt.

Each chain runs at a place t of its own, and its mean, less any control variates, estimates the
integrand there. The cubics through neighbouring means are integrated. Later runs are longer, and
crowd their places where the integrand was noisy.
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
from diisjax.normalizer.control_variates import adjusted_means
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator, map_blocks
from diisjax.runtime.linalg import TINY, take
from diisjax.runtime.progress import Progress
from diisjax.runtime.staging import numpy_for, on_host, repeat, stage
from diisjax.runtime.types import Count, Flag, Floats, Real, certain
from diisjax.simulation.chains import BURN_IN, MOST_AT_CAPACITY, SPREAD, Schedule, run_lanes


class _Tuning(NamedTuple):
    """How the integral is simulated and judged.

    Attributes:
        chains: the fewest and the most, and so the number of places. More follow a steep integrand
            better, and each costs a burn-in.
        step_of_all: their number is halved while a step of them all takes over so many
            microseconds.
        samples: in a run of one chain. Its length is set by their spacing.
        discarded: the burn-in grows by so many spacings, as a longer run can show a smaller bias.
        slack: an error within so many times the best that can be had is not worth another run.
        margin: on the length that an error asks for. With less, a run would often just miss it.
        unsound_growth: the least factor on the length after a run that had not reached equilibrium.
        longest: the longest spacing, as a multiple of the thinning.
        most_runs: the most runs. Both limits bound the time spent on chains that will never mix.
        most_drift: in standard errors, between the halves of the runs or between the starts. A
            lower limit would fail sound runs by chance, and a higher one pass biased ones.
        neighbours: a variance is averaged over so many places on each side, before it guides the
            next places. Fewer would follow noise, and more would blur a phase transition.
        even_share: of the mean sd that is added everywhere then, so that no stretch goes empty.
        window: the fewest neighbouring places that share the coefficients of their control
            variates. Fewer follow their change along the path better, and estimate them worse.
        samples_a_control: a window is doubled until it has so many for each control variate.
    """

    chains: tuple[int, int] = (16 * CHAINS, 64 * CHAINS)
    step_of_all: float = 24_000.0
    samples: int = 32
    discarded: int = 2
    slack: float = 1.25
    margin: float = 1.3
    unsound_growth: int = 4
    longest: int = 128
    most_runs: int = 4
    most_drift: float = 5.0
    neighbours: int = 8
    even_share: float = 0.3
    window: int = 8
    samples_a_control: int = 20

    @property
    def length(self) -> int:
        """Of a run, in spacings."""
        return self.samples + self.discarded


_TUNING = _Tuning()


class Aim(NamedTuple):
    """How exact the integral is to be.

    Attributes:
        error: the standard error to reach, if that can be afforded. With the default, a miss of
            0.15 is over 3.5 of them.
        seconds: what can be afforded, counted by `Traits.step_cost`.
        rough_error: the standard error to reach at any cost.
    """

    error: float = 0.04
    seconds: Real = math.inf
    rough_error: float = math.inf

    def part(self, share: float) -> "Aim":
        """For one of several independent integrals, whose errors add in squares."""
        return Aim(self.error * share**0.5, self.seconds * share, self.rough_error * share**0.5)


class LogCEstimate(NamedTuple):
    """A value of log C, its standard error, and whether its chains were in equilibrium."""

    log_c: Real
    error: Real
    is_sound: Flag


class _Integrand(NamedTuple):
    """What the chains of a run found. Each field has a leading axis over the blocks of work."""

    halves: Array  # [lanes, 2]: the integrand's mean in each half of the run.
    at_capacity: Array  # [lanes]: the samples at which the chain had reached its capacity.
    # [lanes, samples, 1 + c]: the means of the integrand and of any control variates, over the
    # steps that led to each sample.
    segments: Array | None


def _slopes(
    block: Array, key: rng.Key, model: Model, ends: Array, places: Array, plan: Schedule
) -> _Integrand:
    chain = block * model.lanes + jnp.arange(model.lanes)
    theta = ends[0] + take(places, chain)[:, None] * (ends[1] - ends[0])
    controls = None if model.path_controls is None else model.path_controls.at
    recording = Recording(_TUNING.samples, as_scores=True, has_controls=controls is not None)
    own_key, start = rng.fold_in(key, block), chain % CHAINS
    runs, _ = run_lanes(own_key, model, theta, start, plan, recording, other_controls=controls)
    along = jax.vmap(lambda point: jax.jvp(model.natural, (point,), (ends[1] - ends[0],))[1])(theta)
    segments = None
    if runs.segments is not None:
        scores, rest = jnp.split(runs.segments, [along.shape[1]], 2)
        segments = jnp.dstack([(scores * along).sum(2), rest]).swapaxes(0, 1)
    return _Integrand((runs.means * along).sum(2).T, runs.full, segments)


def _less_controls(segments: Array) -> Array:
    """[places, 2]: the mean in each half of each run, less its regression on control variates."""
    places, samples, width = segments.shape
    window = _TUNING.window
    while window < places and window * samples < _TUNING.samples_a_control * (width - 1):
        window *= 2
    # The quarters of a run stand for the chains that `adjusted_means` has at each point.
    by_quarter = segments.reshape(-1, window, 4, samples // 4, width)

    def adjust(stretches: Array) -> Array:
        means = stretches.mean(2)
        return adjusted_means(means[..., :1], means[..., 1:], stretches, jnp.ones((1, 1)))

    return jax.vmap(adjust)(by_quarter).reshape(places, 2, 2).mean(2)


def _lagrange(nodes: Array, at: Array) -> Array:
    """[rows, 4]: the weights on values at `nodes` [rows, 4] that give their cubic at `at`
    [rows]."""
    is_same = np.eye(4, dtype=bool)
    gaps = jnp.where(is_same, 1, nodes[:, :, None] - nodes[:, None])
    return jnp.where(is_same, 1, (at[:, None, None] - nodes[:, None]) / gaps).prod(2)


def _weights(places: Array) -> Array:
    """Of the means in the integral from 0 to 1.

    Each stretch between two places takes the cubic through the nearest four, which Gauss's rule
    with two points integrates exactly. Straight lines would need many places even where the means
    are exact.
    """
    count, edges = len(places), jnp.concatenate([jnp.zeros(1), places, jnp.ones(1)])
    nearest = np.clip(np.arange(count + 1) - 2, 0, count - 4)[:, None] + np.arange(4)
    middles, radii = (edges[1:] + edges[:-1]) / 2, jnp.diff(edges) / 2
    each = sum(_lagrange(places[nearest], middles + side * radii / 3**0.5) for side in (-1, 1))
    return jnp.zeros(count).at[nearest].add(each * radii[:, None])


def _residuals(places: Array, means: Array) -> Array:
    """Each inner mean less the cubic through its four neighbours, scaled to one mean's variance.

    A residual is noise, or a jump that the rule cannot follow, and both count as error. With
    weights w on the neighbours, its variance is 1 + sum(w^2) times that of one mean.
    """
    others = np.arange(2, len(places) - 2)[:, None] + np.array([-2, -1, 1, 2])
    weights = _lagrange(places[others], places[2:-2])
    return (means[2:-2] - (weights * means[others]).sum(1)) / jnp.sqrt(1 + (weights**2).sum(1))


def _drifts(terms: Array) -> Array:
    """Whether terms that should each have mean 0 add up to more than chance allows."""
    return ~(terms.sum() ** 2 / ((terms**2).sum() + TINY) < _TUNING.most_drift**2)


def _has_settled(places: Array, weights: Array, halves: Array) -> Array:
    """Whether the means depend neither on the half of the run nor on where the chains began."""
    by_half = weights * (halves[:, 0] - halves[:, 1])
    # Of every four chains, the last two start at opposite extremes. Residuals begin at the third.
    residuals = _residuals(places, halves.mean(1))
    by_start = weights[2:-2] * residuals * np.resize([1, -1, 0, 0], len(residuals))
    return ~_drifts(by_half) & ~_drifts(by_start)


def _better_places(places: Array, variances: Array) -> tuple[Array, Array]:
    """Places whose density follows the integrand's sd, which minimizes the integral's variance.

    Also returns the error that a run of the same length would have there.
    """
    edges = jnp.concatenate([jnp.zeros(1), (places[1:] + places[:-1]) / 2, jnp.ones(1)])
    widths, window = jnp.diff(edges), 2 * _TUNING.neighbours + 1
    padded = jnp.pad(variances, _TUNING.neighbours, "reflect")
    sd = jnp.convolve(padded, jnp.ones(window) / window, "valid") ** 0.5
    density = sd + _TUNING.even_share * widths @ sd + TINY
    mass = jnp.cumsum(jnp.append(0, widths * density))
    # A stretch with n places adds width^2 sd^2 / n to the variance.
    error = jnp.sqrt(widths @ (sd**2 / density) * mass[-1] / len(places))
    return jnp.interp(_even_places(len(places)), mass / mass[-1], edges), error


def _even_places(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


@stage()
def _integrate(places: Floats, found: _Integrand) -> tuple[LogCEstimate, Array, Array]:
    """The integral from one run, and what `_better_places` gives for the next."""
    places = jnp.asarray(places)
    halves, weights = found.halves.reshape(-1, 2), _weights(places)
    has_room = found.at_capacity.mean() < MOST_AT_CAPACITY * _TUNING.samples
    is_sound = has_room & _has_settled(places, weights, halves)
    if found.segments is not None:
        halves = _less_controls(jnp.concatenate(found.segments))
        is_sound &= _has_settled(places, weights, halves)  # These may show a smaller bias.
    means = halves.mean(1)
    variances = jnp.pad(_residuals(places, means) ** 2, 2, "reflect")
    result = LogCEstimate(weights @ means, jnp.sqrt(weights**2 @ variances), is_sound)
    # A short run overstates the noise where its chains still show their start. Its second halves
    # do so less, but alone they would give too rough an estimate.
    settled = jnp.pad(_residuals(places, halves[:, 1]) ** 2, 2, "reflect") / 2
    return result, *_better_places(places, (variances + settled) / 2)


@stage()
def _ends(model: Model, theta: Array) -> tuple[Array, Array]:
    """The two ends of the path, and log C at the first."""
    start, log_c = certain(model.anchor)(theta)
    return jnp.stack([start, theta]), log_c


def _step_cost(model: Model) -> float:
    controls = model.path_controls
    return model.traits.step_cost + (0.0 if controls is None else controls.cost)


class _Path(NamedTuple):
    """What one run hands to the next."""

    places: Floats  # From 0 to 1, rising, one for each chain.
    spacing: Count  # The steps between the next run's samples. 0 if there is no next run.
    runs: Count
    spent: Real  # Counted seconds.
    result: LogCEstimate


@dataclasses.dataclass(frozen=True)
class _Runs:
    """How long the runs of one integral are.

    Attributes:
        thinning: the steps within which the chains mix at the far end of the path.
        step_seconds: the counted time of one step of all the chains.
    """

    aim: Aim
    thinning: Count
    step_seconds: float

    @property
    def first_spacing(self) -> Count:
        """The first run mainly shows where the noise is, so it is no longer than its burn-in."""
        return -(-BURN_IN * self.thinning // _TUNING.samples)

    def schedule(self, spacing: Count) -> Schedule:
        burn_in = BURN_IN * self.thinning + _TUNING.discarded * spacing
        return Schedule(burn_in, spacing, np.int64(_TUNING.samples), SPREAD)

    def seconds(self, spacing: Count) -> Real:
        return self.step_seconds * (BURN_IN * self.thinning + _TUNING.length * spacing)

    def next_spacing(self, path: _Path, foreseen: Real) -> Count:
        """After the run that `path` describes, which would have the error `foreseen` at the new
        places. It is 0 if another run is not worth its time."""
        xp, aim, result = numpy_for(path, foreseen, self.aim.seconds), self.aim, path.result

        def needed_for(error: float) -> Real:
            return xp.ceil(path.spacing * xp.nan_to_num((foreseen / error) ** 2) * _TUNING.margin)

        left = aim.seconds - path.spent - self.seconds(0)
        affordable = xp.floor(left / (self.step_seconds * _TUNING.length))
        spacing = xp.minimum(needed_for(aim.error), affordable)
        spacing = xp.maximum(spacing, needed_for(aim.rough_error))
        least = xp.where(result.is_sound, self.first_spacing, _TUNING.unsound_growth * path.spacing)
        longest = _TUNING.longest * self.thinning
        spacing = xp.minimum(xp.maximum(spacing, least), longest)

        within_reach = xp.maximum(foreseen * xp.sqrt(path.spacing / spacing), aim.error)
        is_done = (result.error <= _TUNING.slack * within_reach) & result.is_sound
        is_at_limit = (path.spacing >= longest) | (path.runs >= _TUNING.most_runs)
        return xp.where(is_done | is_at_limit, 0, spacing).astype(np.int64)


def _from_anchor(
    key: rng.Key,
    model: Model,
    theta: Array,
    runs: _Runs,
    chains: int,
    communicator: Communicator,
    progress: Progress,
) -> LogCEstimate:
    """Integrate from the model's anchor, in ever longer runs until the aim is reached."""
    ends, known = on_host(_ends(model, theta))

    def run(path: _Path) -> _Path:
        seconds = runs.seconds(path.spacing)
        progress.show(
            "integrating the normalizer, round {}",
            path.runs + 1,
            work=(seconds, seconds),
            pace=1 / communicator.size,
        )
        args = (rng.fold_in(key, path.runs), model, ends, path.places, runs.schedule(path.spacing))
        found = map_blocks(_slopes, args, chains // model.lanes, communicator)
        result, places, foreseen = on_host(_integrate(path.places, found))
        done = _Path(places, path.spacing, path.runs + 1, path.spent + seconds, result)
        spacing = runs.next_spacing(done, foreseen)
        return done._replace(spacing=spacing * communicator.agree(spacing > 0))

    nothing = LogCEstimate(np.float64(0), np.float64(0), np.False_)
    first = _Path(_even_places(chains), runs.first_spacing, np.int64(0), np.float64(0), nothing)
    result = repeat(lambda path: path.spacing > 0, run, first, key, model, theta).result
    return result._replace(log_c=known + result.log_c)


@stage()
def summed(model: Model, theta: Array) -> LogCEstimate:
    """log C of a model that has an exact sum."""
    return LogCEstimate(
        certain(model.exact_sum).log_normalizer(theta[None])[0], jnp.zeros(()), jnp.ones((), bool)
    )


def bridge(
    key: rng.Key,
    model: Model,
    theta: Array,
    thinning: Count,
    communicator: Communicator,
    aim: Aim,
    progress: Progress | None = None,
) -> LogCEstimate:
    """log C at one `theta`, where the chains mix within `thinning` steps.

    With several data sets, it is the sum of theirs, and their independent errors add in squares.
    """
    factors, progress = model.padded_factors(theta), progress or Progress(False)
    whole_cost = sum(_step_cost(factor) for factor, _ in factors)
    fewest, chains = _TUNING.chains
    while chains > fewest and chains * whole_cost > _TUNING.step_of_all:
        chains //= 2
    thinning = numpy_for(thinning).maximum(thinning, 1).astype(np.int64)
    each = []
    for k, (factor, own_theta) in enumerate(factors):
        if factor.anchor is None:
            each.append(on_host(summed(factor, own_theta)))
            continue
        own_key, cost = rng.fold_in(key, k) if k else key, _step_cost(factor)
        runs = _Runs(aim.part(cost / whole_cost), thinning, chains * cost * 1e-6)
        each.append(_from_anchor(own_key, factor, own_theta, runs, chains, communicator, progress))
    log_c, errors, sound = (numpy_for(each).array(part) for part in zip(*each, strict=True))
    return LogCEstimate(log_c.sum(), (errors @ errors) ** 0.5, sound.all())
