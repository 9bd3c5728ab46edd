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

from diisjax.modelling import abilities
from diisjax.modelling.model import Model, Posterior
from diisjax.normalizer import mixing
from diisjax.normalizer.simulation import CHAINS, DATA, Chains, Runs, Schedule, run_chains, scores
from diisjax.runtime import linalg, rng
from diisjax.runtime.blocks import Communicator, map_blocks
from diisjax.runtime.staging import LIGHT_PARAMETERS, choose, on_host, repeat, stage
from diisjax.runtime.types import Count, Flag, Real

SAMPLES = 10  # From each chain at each step: enough for a rough covariance.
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


class Search(NamedTuple):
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


@stage("points")
def _begin(model: Posterior, points: int, start: Array | None = None) -> Search:
    z = model.prior.starting_point(model.guess()) if start is None else start
    z = z.astype(jnp.float64)  # A weak type would have the next stages compiled twice.
    trial = jnp.broadcast_to(z, (points, len(z)))
    one = jnp.ones(())
    return Search(
        z, 0 * z, np.inf * one, jnp.eye(len(z)), jnp.ones(2), trial, np.int64(0), np.True_
    )


def _kinks(model: Posterior, z: Array) -> Array:
    """A prior that is straight, like Laplace's, has all its curvature at a kink. On average that
    is the square of its slope."""

    def log_prior(z: Array) -> Array:
        theta, log_jacobian = model.prior.constrain(z)
        return model.log_prior(theta) + log_jacobian

    slope, bend = jax.jvp(jax.grad(log_prior), (z,), (jnp.ones_like(z),))
    return slope**2 * (bend == 0)


def _advance(
    model: Posterior, search: Search, local: Callable[[Array], Array], noise: Real, usable: Flag
) -> Search:
    """One step, given `local`: the log likelihood around the trial point, up to second order."""

    def log_posterior(z: Array) -> Array:
        theta, log_jacobian = model.prior.constrain(z)
        return model.log_prior(theta) + log_jacobian + local(theta)

    here = search.trial[0]
    gradient, times_hessian = jax.linearize(jax.grad(log_posterior), here)
    hessian = lax.map(times_hessian, jnp.eye(len(here)), batch_size=64)
    hessian -= jnp.diag(_kinks(model, here))
    hessian -= jnp.diag(1.0 * (jnp.diagonal(hessian) == 0))  # On a plateau, any width will do.
    scale = (jnp.abs(jnp.diagonal(hessian)) + 1e-100) ** -0.5
    values, vectors = jnp.linalg.eigh(hessian * scale * scale[:, None], symmetrize_input=False)
    vectors *= scale[:, None]
    covariance = vectors / jnp.maximum(jnp.abs(values), 1e-12) @ vectors.T
    newton = covariance @ gradient
    decrement = gradient @ newton

    # Frozen chains show no curvature, so a step may promise only a little more than the last.
    allowed = jnp.where(search.steps == 0, decrement / 2, 3 * search.gain) + 10
    stride = jnp.abs(newton * model.prior.is_bounded).max()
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
def _towards_pseudo_mode(model: abilities.PseudoLikelihood, search: Search) -> Search:
    """As a step from the guess, so that the search retreats if the model explodes there."""
    pseudo = model.pseudo_log_likelihood()

    def improve(inner: Search) -> Search:
        return _advance(model, inner, pseudo, 0.1, np.True_)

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
    model: Model, theta: Array, runs: Runs, work: Chains, blocks: int, is_seen: bool
) -> tuple[Callable[[Array], Array], Array, Array]:
    """log C around `theta` to second order, the chains' autocorrelation time, and their noise."""
    eta = model.natural(theta)
    statistics = runs.statistics[:blocks, :SAMPLES].swapaxes(1, 2)
    score = work.scores(model, eta, statistics.reshape(blocks * model.lanes, SAMPLES, -1))
    rows = score.reshape(-1, len(eta))
    mean, information, typical = rows.mean(0), linalg.covariance(rows), statistics.mean((0, 1, 2))

    # Far from the data the chains only drift, and the thin axes of their cloud point nowhere.
    gap, variance = scores(model, eta, model.observed) - mean, jnp.diagonal(information)
    is_far = jnp.clip((gap**2 / (variance + linalg.TINY)).max() / _FAR**2 - 1, 0, 1)
    ridge = _FAR_RIDGE + _growth(rows, gap) * work.keeps_states
    information += jnp.diag(
        ridge * is_far * (abilities.is_complete(model) and not is_seen) * variance
    )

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


@stage("works", "blocks")
def _advance_by_simulation(
    model: Model,
    search: Search,
    runs: tuple[Runs, ...],
    works: tuple[Chains, ...],
    blocks: tuple[int, ...],
) -> Search:
    theta = model.prior.constrain(search.trial[0])[0]
    free, held = abilities.free(model), abilities.held(model)
    whole, time, noise = _expansion(free, theta, runs[0], works[0], blocks[0], False)
    times = [time]
    if len(runs) > 1 and held is not None:
        seen, time, more = _expansion(held, theta, runs[1], works[1], blocks[1], True)
        times, noise = [*times, time], noise + more
    elif isinstance(held, abilities.Summable):
        seen = lambda other: held.log_normalizer(other[None])[0]  # noqa: E731
    else:  # Linear in eta, which makes the step one of Fisher's scoring.
        slope = scores(free, free.natural(theta), free.observed)
        seen = lambda other: free.natural(other) @ slope  # noqa: E731
    usable = (search.steps == 0) | (runs[0].full.mean() < 0.1)
    search = search._replace(autocorrelation=jnp.array(times).repeat(2 // len(times)))
    # A round that is misplaced costs more than a longer search, unless rounds are cheap.
    is_costly = any(work.keeps_states for work in works)
    enough = (1 + noise) * (1 + is_costly * len(search.z) / 3)
    search = _advance(model, search, lambda other: seen(other) - whole(other), enough, usable)
    is_slow = search.autocorrelation.max() > SAMPLES / 3
    is_short = is_costly & is_slow & ~search.unfinished & (search.stretch == 1)
    return search._replace(
        unfinished=search.unfinished | is_short,
        stretch=jnp.where(is_short, _LONGER, search.stretch),
        gain=jnp.where(is_short, _FAR_GAIN, search.gain),
    )


class Part(NamedTuple):
    """The free model or the held one. Its chains and points are the later rounds' too, so that
    its simulator compiles once."""

    model: Model
    work: Chains
    points: int
    thinning: Count

    @property
    def blocks(self) -> int:
        """Enough for a rough covariance of the scores."""
        size = len(jax.eval_shape(self.model.natural, np.zeros(self.model.prior.width)))
        chains = (8 if self.work.keeps_states else 32) * (2 + size // 6)
        return max(min(self.points * CHAINS, chains) // self.model.lanes, 1)

    def run(self, key: rng.Key, search: Search, blocks: int, communicator: Communicator) -> Runs:
        z, spacing = on_host(search.trial)[: self.points], self.thinning * on_host(search.stretch)
        plan = Schedule(_BURN_IN * spacing, spacing, np.int64(SAMPLES), DATA)
        return run_chains(key, self.model, self.work, z, plan, communicator, blocks)[0]


def locate(
    key: rng.Key,
    model: Model,
    parts: Sequence[Part],
    communicator: Communicator,
    start: Array | None = None,
) -> Search:
    works, blocks = tuple(part.work for part in parts), tuple(part.blocks for part in parts)

    def iterate(search: Search) -> Search:
        runs = tuple(
            part.run(rng.fold_in(key, search.steps, *[1] * k), search, blocks[k], communicator)
            for k, part in enumerate(parts)
        )
        search = _advance_by_simulation(model, search, runs, works, blocks)
        return search._replace(unfinished=communicator.agree(search.unfinished))

    search = _begin(model, max(part.points for part in parts), start)
    if start is None and works[0].keeps_states and isinstance(model, abilities.PseudoLikelihood):
        search = _towards_pseudo_mode(model, search)
    search = repeat(lambda search: search.unfinished, iterate, search, key, model)
    return search._replace(
        autocorrelation=on_host(search.autocorrelation) * on_host(search.stretch)
    )


@dataclasses.dataclass(frozen=True)
class _Curvature:
    """A block of columns of the Hessian of a log likelihood, and its gradient."""

    log_likelihood: Callable[[Posterior, Array], Array]
    is_light: bool

    def __call__(self, block: Array, model: Posterior, z: Array) -> tuple[Array, Array]:
        theta = model.prior.constrain(z[0])[0]
        slope = jax.grad(lambda x: self.log_likelihood(model, x))
        axes = jax.nn.one_hot(block * _COLUMNS + jnp.arange(_COLUMNS), len(theta))
        # To linearize once would store large tables, which takes longer than making them anew.
        slopes, columns = lax.map(lambda axis: jax.jvp(slope, (theta,), (axis,)), axes)
        return slopes[0], columns


@stage(light=lambda model, *_: model.prior.size <= LIGHT_PARAMETERS)
def _advance_exactly(model: Posterior, search: Search, slopes: Array, columns: Array) -> Search:
    here = model.prior.constrain(search.trial[0])[0]
    hessian = columns.reshape(-1, len(here))[: len(here)]
    local = lambda theta: (theta - here) @ (slopes[0] + 0.5 * hessian @ (theta - here))  # noqa: E731
    return _advance(model, search, local, 0.01, np.True_)


def locate_mode(
    model: Posterior,
    log_likelihood: Callable[[Posterior, Array], Array],
    communicator: Communicator,
) -> Search:
    """The same search, where `log_likelihood(model, theta)` needs no simulation."""
    size = model.prior.width
    work = _Curvature(log_likelihood, size <= _LIGHT_CURVATURE)

    def iterate(search: Search) -> Search:
        found = map_blocks(work, (model, search.trial), math.ceil(size / _COLUMNS), communicator)
        search = _advance_exactly(model, search, *found)
        return search._replace(unfinished=communicator.agree(search.unfinished))

    return on_host(repeat(lambda search: search.unfinished, iterate, _begin(model, 1), model))
