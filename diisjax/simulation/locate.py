"""Find the posterior: damped Newton steps on simulated gradients, from the model's guess.

Short chains restart from the data at every step. That makes the end point a contrastive-divergence
estimate: near the mode, and immune to far phases, which the rounds that follow look for. If
they find the posterior elsewhere, the search is made again with chains that are long enough.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.modelling.model import Model, Posterior
from diisjax.modelling.reduction import target_of
from diisjax.normalizer import mixing
from diisjax.normalizer.batches import CHAINS, SEARCH_SAMPLES, Recording, Runs, scores
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.target import Normalizer, Target
from diisjax.priors.prior import Prior
from diisjax.runtime import linalg, rng
from diisjax.runtime.blocks import Communicator, map_blocks
from diisjax.runtime.staging import LIGHT_PARAMETERS, choose, on_host, repeat, stage
from diisjax.runtime.types import Count, Flag, Real, certain
from diisjax.simulation.chains import DATA, Schedule, run_chains

_BURN_IN = 5
_MOST_STEPS = 60
_LONGER = 3  # Times the steps, for chains that still remember the data when the search has ended.
_FAR_GAIN = 20.0  # That the step after may promise.
_FAR = 1.5  # In sd, from the simulated statistics to the observed.
_FAR_RIDGE = 0.02
_UNDIMINISHED = 0.8  # Of the slope, after a step that should have brought it to 0.
_COLUMNS = 4  # Of an exact Hessian, in a block.
_LIGHT_CURVATURE = 64  # Parameters. With more, an exact sum repays the optimizer.
_MISSING_SHARE = 0.8  # Of the held chains' variance that is subtracted: all of it might overshoot.


class ModeSearch(NamedTuple):
    """`z + step` is the point to try next, and in the end the answer."""

    z: Array
    step: Array
    gain: Array  # The slope at `z` along `step`.
    covariance: Array  # The Laplace approximation at `z`.
    autocorrelation: Array  # In steps, of the free simulator and of the held one.
    trial: Array  # `z + step`, once for each design point.
    steps: Count
    unfinished: Flag
    stretch: Count = np.int64(1)  # Of the chains' length.


@stage()
def starting_point(model: Posterior) -> Array:
    """The model's own guess, as a `z`."""
    return model.prior.starting_point(model.guess())


@stage("points")
def _begin(z: Array, points: int) -> ModeSearch:
    z = z.astype(jnp.float64)  # A weak type would have the next stages compiled twice.
    trial = jnp.broadcast_to(z, (points, len(z)))
    one = jnp.ones(())
    return ModeSearch(
        z, 0 * z, np.inf * one, jnp.eye(len(z)), jnp.ones(2), trial, np.int64(0), np.True_
    )


def _kinks(target: Target, z: Array) -> Array:
    """A prior that is straight, like Laplace's, has all its curvature at a kink. On average that
    is the square of its slope."""

    def log_prior(z: Array) -> Array:
        theta, log_jacobian = target.prior.constrain(z)
        return target.log_prior(theta) + log_jacobian

    slope, bend = jax.jvp(jax.grad(log_prior), (z,), (jnp.ones_like(z),))
    return slope**2 * (bend == 0)


def _advance(
    target: Target, search: ModeSearch, local: Callable[[Array], Array], noise: Real, usable: Flag
) -> ModeSearch:
    """One step, given `local`: the log likelihood around the trial point, up to second order."""

    def log_posterior(z: Array) -> Array:
        theta, log_jacobian = target.prior.constrain(z)
        return target.log_prior(theta) + log_jacobian + local(theta)

    here = search.trial[0]
    gradient, times_hessian = jax.linearize(jax.grad(log_posterior), here)
    hessian = lax.map(times_hessian, jnp.eye(len(here)), batch_size=64)
    hessian -= jnp.diag(_kinks(target, here))
    hessian -= jnp.diag(1.0 * (jnp.diagonal(hessian) == 0))  # On a plateau, any width will do.
    scale = (jnp.abs(jnp.diagonal(hessian)) + 1e-100) ** -0.5
    values, vectors = jnp.linalg.eigh(hessian * scale * scale[:, None], symmetrize_input=False)
    vectors *= scale[:, None]
    covariance = vectors / jnp.maximum(jnp.abs(values), 1e-12) @ vectors.T
    newton = covariance @ gradient
    decrement = gradient @ newton

    # Frozen chains show no curvature, so a step may promise only a little more than the last.
    allowed = jnp.where(search.steps == 0, decrement / 2, 3 * search.gain) + 10
    stride = jnp.abs(newton * target.prior.is_bounded).max()
    # Chains that drift at full speed overstate the curvature. Then the slope stays, and steps grow.
    slope = gradient @ search.step
    is_short = (slope > _UNDIMINISHED * search.gain) & (decrement > 2 * noise)
    wanted = jnp.where(is_short, jnp.maximum(2 * search.gain / decrement, 1), 1)
    damping = 1 / jnp.maximum(1 / wanted, jnp.maximum(decrement / allowed, stride))
    overshot = slope < -0.8 * search.gain - 2 * noise
    retreat = overshot | ~jnp.isfinite(decrement) | ~usable
    back = search.z, 0.3 * search.step, 0.3 * search.gain, search.covariance
    forward = here, damping * newton, damping * decrement, covariance
    z, step, gain, covariance = choose(retreat, back, forward)
    unfinished = jnp.where(retreat, gain > 0.1, decrement > noise) & (search.steps < _MOST_STEPS)
    trial = jnp.broadcast_to(z + step, search.trial.shape)
    moved = search._replace(z=z, step=step, gain=gain, covariance=covariance, trial=trial)
    return moved._replace(steps=search.steps + 1, unfinished=unfinished)


@stage()
def built_pseudo_likelihood(model: Model) -> Callable[[Array], Array]:
    return certain(model.pseudo_likelihood)()


@stage()
def _towards_pseudo_mode(
    target: Target, pseudo: Callable[[Array], Array], search: ModeSearch
) -> ModeSearch:
    """As a step from the guess, so that the search retreats if the model explodes there."""

    def improve(inner: ModeSearch) -> ModeSearch:
        return _advance(target, inner, pseudo, 0.1, np.True_)

    found = lax.while_loop(lambda inner: inner.unfinished, improve, search)
    step = jnp.nan_to_num(found.trial[0] - search.z)
    gain = step @ jnp.linalg.solve(found.covariance, step)
    found = found._replace(z=search.z, step=step, gain=jnp.nan_to_num(gain))
    return found._replace(steps=search.steps + 1, unfinished=search.unfinished)


def _growth(rows: Array, gap: Array) -> Array:
    """The share by which a count's variance rises, on average, on its way up to the data's count.

    Like a Poisson count, it grows exponentially in its parameter. A step that took it to be linear
    would overshoot into dense data sets, which are slow to simulate and tell nothing.
    """
    is_rising_count = (rows.min(0) >= 0) & (rows.max(0) > 0) & (gap > 0)
    rise = jnp.where(is_rising_count, gap / (rows.mean(0) + linalg.TINY), 1)
    return is_rising_count * (rise / jnp.log1p(rise) - 1)


def _expansion(
    model: ReducedModel, theta: Array, runs: Runs, recording: Recording, blocks: int, is_seen: bool
) -> tuple[Callable[[Array], Array], Array, Array]:
    """log C around `theta` to second order, the chains' autocorrelation time, and their noise."""
    eta = model.natural(theta)
    statistics = runs.statistics[:blocks, :SEARCH_SAMPLES].swapaxes(1, 2)
    score = recording.scores(model.form, eta, statistics.reshape(-1, *statistics.shape[2:]))
    rows = score.reshape(-1, len(eta))
    mean, information, typical = rows.mean(0), linalg.covariance(rows), statistics.mean((0, 1, 2))

    # Far from the data the chains only drift, and the thin axes of their cloud point nowhere.
    gap, variance = scores(model.form, eta, model.observed) - mean, jnp.diagonal(information)
    is_far = jnp.clip((gap**2 / (variance + linalg.TINY)).max() / _FAR**2 - 1, 0, 1)
    ridge = _FAR_RIDGE + _growth(rows, gap) * recording.keeps_states
    information += jnp.diag(ridge * is_far * (model.is_complete and not is_seen) * variance)

    def log_c(other: Array) -> Array:
        offset = model.natural(other) - eta
        if is_seen:
            return (
                model.energy(eta + offset, typical)
                + _MISSING_SHARE / 2 * offset @ information @ offset
            )
        return offset @ (mean + 0.5 * information @ offset)

    time = mixing.autocorrelation_time(score).max()
    return log_c, time, 3 * len(eta) * time / len(rows)


@stage("recordings", "blocks")
def _advance_by_simulation(
    target: Target,
    models: tuple[ReducedModel, ...],
    summed: Normalizer | None,
    search: ModeSearch,
    runs: tuple[Runs, ...],
    recordings: tuple[Recording, ...],
    blocks: tuple[int, ...],
) -> ModeSearch:
    """`models` are the simulated ones: the denominator's, and perhaps the numerator's. `summed` is
    the numerator, if that is an exact sum."""
    theta, free = target.prior.constrain(search.trial[0])[0], models[0]
    whole, time, noise = _expansion(free, theta, runs[0], recordings[0], blocks[0], False)
    times = [time]
    if len(models) > 1:
        seen, time, more = _expansion(models[1], theta, runs[1], recordings[1], blocks[1], True)
        times, noise = [*times, time], noise + more
    elif summed is not None:
        seen = lambda other: summed.alone(other[None]).log_c[0]  # noqa: E731
    else:  # Linear in eta, which makes the step one of Fisher's scoring.
        slope = scores(free.form, free.natural(theta), free.observed)
        seen = lambda other: free.natural(other) @ slope  # noqa: E731
    usable = (search.steps == 0) | (runs[0].full.mean() < 0.1)
    search = search._replace(autocorrelation=jnp.array(times).repeat(2 // len(times)))
    # A round that is misplaced costs more than a longer search, unless rounds are cheap.
    is_costly = any(recording.keeps_states for recording in recordings)
    enough = (1 + noise) * (1 + is_costly * len(search.z) / 3)
    search = _advance(target, search, lambda other: seen(other) - whole(other), enough, usable)
    is_slow = search.autocorrelation.max() > SEARCH_SAMPLES / 3
    is_short = is_costly & is_slow & ~search.unfinished & (search.stretch == 1)
    return search._replace(
        unfinished=search.unfinished | is_short,
        stretch=jnp.where(is_short, _LONGER, search.stretch),
        gain=jnp.where(is_short, _FAR_GAIN, search.gain),
    )


class ShortRuns(NamedTuple):
    """The simulator of one normalizer, as the search uses it. Its recording and points are the
    later rounds' too, so that it compiles once."""

    model: Model
    reduced: ReducedModel
    recording: Recording
    points: int
    thinning: Count

    @property
    def blocks(self) -> int:
        """Enough for a rough covariance of the scores."""
        chains = (8 if self.recording.keeps_states else 32) * (2 + self.reduced.natural_size // 6)
        return max(min(self.points * CHAINS, chains) // self.model.lanes, 1)

    def run(
        self, key: rng.Key, search: ModeSearch, blocks: int, communicator: Communicator
    ) -> Runs:
        z, spacing = on_host(search.trial)[: self.points], self.thinning * on_host(search.stretch)
        plan = Schedule(_BURN_IN * spacing, spacing, np.int64(SEARCH_SAMPLES), DATA)
        return run_chains(key, self.model, self.recording, z, plan, communicator, blocks)[0]


def locate(
    key: rng.Key,
    model: Model,
    simulators: Sequence[ShortRuns],
    communicator: Communicator,
    summed: Normalizer | None = None,
    start: Array | None = None,
) -> ModeSearch:
    """From `start`, or else from the model's guess. `summed` is any numerator that is an exact
    sum."""
    target, models = target_of(model), tuple(own.reduced for own in simulators)
    recordings = tuple(own.recording for own in simulators)
    blocks = tuple(own.blocks for own in simulators)

    def iterate(search: ModeSearch) -> ModeSearch:
        runs = tuple(
            own.run(rng.fold_in(key, search.steps, *[1] * k), search, blocks[k], communicator)
            for k, own in enumerate(simulators)
        )
        search = _advance_by_simulation(target, models, summed, search, runs, recordings, blocks)
        return search._replace(unfinished=communicator.agree(search.unfinished))

    points = max(own.points for own in simulators)
    search = _begin(starting_point(model) if start is None else start, points)
    if start is None and recordings[0].keeps_states and model.pseudo_likelihood is not None:
        search = _towards_pseudo_mode(target, built_pseudo_likelihood(model), search)
    search = repeat(lambda search: search.unfinished, iterate, search, key, model)
    return search._replace(
        autocorrelation=on_host(search.autocorrelation) * on_host(search.stretch)
    )


@dataclasses.dataclass(frozen=True)
class _Curvature:
    """A block of columns of the Hessian of a log likelihood, and its gradient."""

    is_light: bool

    def __call__(
        self, block: Array, prior: Prior, log_likelihood: Callable[[Array], Array], z: Array
    ) -> tuple[Array, Array]:
        theta = prior.constrain(z[0])[0]
        slope = jax.grad(lambda point: log_likelihood(point))
        axes = jax.nn.one_hot(block * _COLUMNS + jnp.arange(_COLUMNS), len(theta))
        # To linearize once would store large tables, which takes longer than making them anew.
        slopes, columns = lax.map(lambda axis: jax.jvp(slope, (theta,), (axis,)), axes)
        return slopes[0], columns


@stage(light=lambda target, *_: target.prior.size <= LIGHT_PARAMETERS)
def _advance_exactly(
    target: Target, search: ModeSearch, slopes: Array, columns: Array
) -> ModeSearch:
    here = target.prior.constrain(search.trial[0])[0]
    hessian = columns.reshape(-1, len(here))[: len(here)]
    local = lambda theta: (theta - here) @ (slopes[0] + 0.5 * hessian @ (theta - here))  # noqa: E731
    return _advance(target, search, local, 0.01, np.True_)


def locate_mode(
    model: Posterior, log_likelihood: Callable[[Array], Array], communicator: Communicator
) -> ModeSearch:
    """The same search, where `log_likelihood`, a pytree that takes one `theta`, needs no
    simulation."""
    target, size = target_of(model), model.prior.width
    work, blocks = _Curvature(size <= _LIGHT_CURVATURE), math.ceil(size / _COLUMNS)

    def iterate(search: ModeSearch) -> ModeSearch:
        found = map_blocks(work, (target.prior, log_likelihood, search.trial), blocks, communicator)
        search = _advance_exactly(target, search, *found)
        return search._replace(unfinished=communicator.agree(search.unfinished))

    first = _begin(starting_point(model), 1)
    return on_host(repeat(lambda search: search.unfinished, iterate, first, model))
