"""Explore and sample a posterior with exact zeros, by the moves of `spikes.py`.

A population stays a smooth cloud, in which each 0 is replaced by noise of the element's own scale.
So a surrogate is fitted and checked around the zeros, and not only at them.
"""

import dataclasses
from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm
from jaxtyping import PyTree

from diisjax.priors.prior import Prior
from diisjax.priors.selection import Selection
from diisjax.runtime import linalg, rng
from diisjax.runtime.blocks import Communicator, map_blocks
from diisjax.runtime.staging import numpy_for, on_host, repeat, stage
from diisjax.runtime.types import Count, Flag, Real
from diisjax.samplers import spikes
from diisjax.samplers.base import MOST_DISTANCE, Audit, Findings, Method, Order, Sampler, fill
from diisjax.samplers.population import LogDensity, Population
from diisjax.samplers.spikes import Sheared, State

_BLOCK = 64
_EPOCHS = 3
_SWEEPS = 2.0  # In an epoch: so many times, it visits each element.
_REJECTION = 0.45  # Aimed at.
_SHARES = 64  # `Population.steps` holds the share of a sweep, in these parts.
_SOFTEST = 0.05  # The least curvature, beside that which the population's spread implies.
_STARTS = 1024
_AIM = 0.8 * MOST_DISTANCE
_TELLING = 0.5  # An autocorrelation up to which the rate of forgetting can be read off.
_LEAST_SWEEPS = 5  # Accepted ones, so that hardly an element keeps its starting value.


class Target(Protocol):
    """A log density that also has a prior, which says which elements may be 0."""

    @property
    def prior(self) -> Prior: ...

    def __call__(self, z: Array, /) -> Array: ...


def _prior(target: LogDensity) -> Selection:
    prior = cast(Target, target).prior
    assert isinstance(prior, Selection)
    return prior


def _slopes(block: Array, target: LogDensity, z: Array) -> Array:
    return jax.grad(lambda z: target(z).sum())(lax.dynamic_slice_in_dim(z, block * _BLOCK, _BLOCK))


@stage()
def _probes(population: Population) -> Array:
    """One sd each way, along each white axis."""
    axes = linalg.cholesky(population.covariance).T
    steps = jnp.pad(jnp.concatenate([axes, -axes]), ((0, -2 * len(axes) % _BLOCK), (0, 0)))
    return population.mean + steps


@stage()
def _frame(
    prior: Selection, population: Population, slopes: Array, z: Array
) -> tuple[Sheared, State]:
    size, spiked = prior.size, prior.spiked
    factor, others = linalg.cholesky(population.covariance), np.setdiff1d(np.arange(size), spiked)
    up, down = jnp.split(jnp.nan_to_num(slopes).reshape(-1, size)[: 2 * size], 2)
    white = (down - up) @ factor / 2
    values, axes = jnp.linalg.eigh(white)
    root = factor @ axes * jnp.maximum(values, _SOFTEST) ** -0.5
    covariance = root @ root.T
    precision, across = (
        jnp.linalg.inv(covariance[np.ix_(spiked, spiked)]),
        covariance[np.ix_(others, spiked)],
    )
    shear = across @ precision
    rest = linalg.cholesky(covariance[np.ix_(others, others)] - shear @ across.T)
    mode = population.mean + covariance @ (up + down).mean(0) / 2
    share = population.steps / _SHARES
    frame = Sheared(population.mean, shear, rest, precision, precision @ mode[spiked], share)
    return frame, _unmoved(*frame.place(spiked, z))


def _unmoved(s: Array, w: Array) -> State:
    zeros = jnp.zeros(len(s))
    return State(s, w, zeros, 0 * s, 0 * w, zeros - 1)


def _framed(
    target: LogDensity, population: Population, z: Array, communicator: Communicator
) -> tuple[Sheared, State]:
    """The population's frame, and chains at `z` in it."""
    probes = _probes(population)
    slopes = map_blocks(_slopes, (target, probes), len(probes) // _BLOCK, communicator)
    return on_host(_frame(_prior(target), population, slopes, z))


def _advance_block(
    block: Array, key: rng.Key, target: LogDensity, frame: Sheared, old: State, moves: Array
) -> State:
    own = jax.tree.map(lambda part: lax.dynamic_slice_in_dim(part, block * _BLOCK, _BLOCK), old)
    return spikes.advance(rng.fold_in(key, block), target, _prior(target), frame, own, moves)


def _advance(
    key: rng.Key,
    target: LogDensity,
    frame: Sheared,
    old: State,
    moves: Count,
    communicator: Communicator,
) -> State:
    args = (key, target, frame, old, moves)
    moved = on_host(map_blocks(_advance_block, args, len(old.s) // _BLOCK, communicator))
    return jax.tree.map(lambda part: part.reshape(len(old.s), *part.shape[2:]), moved)


def _own_sd(frame: Sheared) -> Array:
    return jnp.diagonal(frame.precision) ** -0.5


def _moves(sweeps: float, share: Real) -> Count:
    return numpy_for(share).ceil(numpy_for(share).maximum(sweeps / share, 6)).astype(int)


@stage()
def _smoothed(
    key: rng.Key, prior: Selection, frame: Sheared, state: State, moves: Count
) -> tuple[Population, Array]:
    """Also `z` with its zeros. A chain that never moved is stuck, and replaced by one that did."""
    ranks = jnp.argsort(-state.accepted)
    s, w = (
        jnp.where(state.accepted[:, None] > 0, x, x[ranks[np.arange(len(x)) // 2]])
        for x in state[:2]
    )
    z = frame.z(prior.spiked, jnp.where(s == 0, _own_sd(frame) * rng.normal(key, s.shape), s), w)
    # Few chains do not span many dimensions, so the stand-in's covariance counts as more of them.
    roots = linalg.invert_lower(linalg.cholesky(frame.precision)), jnp.eye(w.shape[1])
    axes = jax.scipy.linalg.block_diag(*roots)[: prior.size]
    spread = frame.z(prior.spiked, *jnp.split(axes, [s.shape[1]], 1)) - frame.z(
        prior.spiked, 0 * s[:1], 0 * w[:1]
    )
    trust = len(z) / (len(z) + 4 * prior.size)
    covariance = trust * linalg.covariance(z) + (1 - trust) * spread.T @ spread
    rejection = 1 - state.accepted.mean() / moves
    share = frame.share * jnp.clip((_REJECTION / (rejection + 1e-3)) ** 0.7, 0.3, 4)
    steps = jnp.clip(share * _SHARES, 1, _SHARES).astype(int)
    return Population(z, z.mean(0), covariance, steps), frame.z(prior.spiked, s, w)


def _explored(
    key: rng.Key, target: LogDensity, population: Population, communicator: Communicator
) -> tuple[Population, Array]:
    def epoch(carry: tuple[Count, Population, Array]) -> tuple[Count, Population, Array]:
        count, old, z = carry
        frame, state = _framed(target, old, z, communicator)
        moves = _moves(_SWEEPS, frame.share)
        state = _advance(rng.fold_in(key, count, 0), target, frame, state, moves, communicator)
        return count + 1, *_smoothed(
            rng.fold_in(key, count, 1), _prior(target), frame, state, moves
        )

    first: tuple[Count, Population, Array] = (np.int64(0), population, population.z)
    return repeat(lambda carry: carry[0] < _EPOCHS, epoch, first, key, target)[1:]


def explore(
    key: rng.Key, target: LogDensity, population: Population, communicator: Communicator
) -> Population:
    return _explored(key, target, population, communicator)[0]


def _draw_block(
    block: Array,
    key: rng.Key,
    target: LogDensity,
    frame: Sheared,
    starts: tuple[Array, Array],
    moves: Array,
) -> tuple[Array, Audit]:
    key, prior = rng.fold_in(key, block), _prior(target)
    chosen = rng.integers(rng.fold_in(key, 0), (_BLOCK,), len(starts[0]))
    start = _unmoved(*(linalg.take(part, chosen) for part in starts))
    end = spikes.advance(rng.fold_in(key, 1), target, prior, frame, start, moves)
    return jnp.where(moves > 0, frame.z(prior.spiked, end.s, end.w), jnp.nan), Audit(*jnp.zeros(5))


@stage(light=False)
def _cloud(
    key: rng.Key, prior: Selection, frame: Sheared, params: dict[str, Array]
) -> tuple[Array, Array]:
    """Its indicators are independent, and the values follow the stand-in."""
    (shaping, s), (others, w) = (
        jnp.split(x, 2) for x in frame.place(prior.spiked, prior.places(params))
    )
    chance = (jnp.sum(shaping != 0, 0) + 1) / (len(s) + 2)
    is_in = jnp.concatenate([s != 0, rng.uniform(rng.fold_in(key, 0), s.shape) < chance])
    noise, is_new = rng.normal(rng.fold_in(key, 1), is_in.shape), np.arange(len(is_in)) >= len(s)

    def given(one: tuple[Array, ...]) -> tuple[Array, Array]:
        is_in, s, noise, is_new = one
        root = jnp.linalg.cholesky(
            jnp.where(is_in & is_in[:, None], frame.precision, np.eye(len(s)))
        )
        centre = jax.scipy.linalg.solve_triangular(root, frame.slope * is_in, lower=True)
        s = jnp.where(is_new, jax.scipy.linalg.solve_triangular(root.T, centre + noise) * is_in, s)
        return s, jnp.log(jnp.diagonal(root)).sum() + norm.logpdf(s @ root - centre).sum(
            where=is_in
        )

    s, log_density = lax.map(given, (is_in, jnp.concatenate([s, s]), noise, is_new))
    mean, sd = others.mean(0), others.std(0)
    w = jnp.concatenate([w, mean + sd * rng.normal(rng.fold_in(key, 2), w.shape)])
    log_density += norm.logpdf(w, mean, sd).sum(1) - jnp.log(jnp.diagonal(frame.factor)).sum()
    log_density += jnp.log(jnp.where(is_in, chance, 1 - chance)).sum(1)
    return frame.z(prior.spiked, s, w), log_density


class SelectingChains(Sampler):
    frame: Sheared
    starts: tuple[Array, Array]
    moves: Count

    @property
    def centre(self) -> Array:
        return self.frame.mean

    def cloud(self, key: rng.Key, prior: Prior, params: dict[str, Array]) -> tuple[Array, Array]:
        """Half of the draws, then as many points from a distribution like theirs; and its log
        density."""
        assert isinstance(prior, Selection)
        return _cloud(key, prior, self.frame, params)

    def draw(
        self, key: rng.Key, target: LogDensity, order: Order, found: Findings
    ) -> tuple[PyTree, Findings]:
        args = (key, target, self.frame, self.starts, self.moves * (found.cost <= found.max_cost))
        return fill(_draw_block, args, _BLOCK, order, found)


@stage()
def _forgetting(prior: Selection, frame: Sheared, old: State, new: State) -> tuple[Array, Array]:
    """The largest correlation between two states of the chains, and the largest drift of a mean in
    sd, over the parameters, the indicators and their count.

    An element's sd counts as at least what it would be in the slab, and an indicator's as a fair
    coin's.
    """

    def features(state: State) -> Array:
        is_in = state.s != 0
        return jnp.column_stack([frame.z(prior.spiked, state.s, state.w), is_in, is_in.sum(1)])

    one, other = features(old), features(new)
    least = jnp.full(one.shape[1], 0.5).at[: prior.size].set(linalg.TINY)
    sd = jnp.maximum(
        jnp.maximum(one.std(0), other.std(0)), least.at[prior.spiked].set(_own_sd(frame))
    )
    kept = ((one - one.mean(0)) * (other - other.mean(0))).mean(0) / sd**2
    return kept.max(), (jnp.abs(other.mean(0) - one.mean(0)) / sd).max()


class _Settling(NamedTuple):
    state: State
    span: Count  # The moves between two looks.
    spent: Count
    rate: Real  # Of forgetting, for each move.
    offset: Real  # How far the starts' means may still be from the posterior's, in sd.
    is_known: Flag  # Whether the chains forgot enough for the rate to be read off.


@dataclasses.dataclass(frozen=True)
class Selecting(Method):
    """Each draw's chain begins at one of many starts, which are run until they have settled.

    Coupled chains, as in `chains.py`, never meet here: one indicator that differs upsets others. So
    the distance is that of the means: what is left of the starts' offset, and twice their standard
    error, both faded at the slowest rate that was measured.
    """

    def prepare(
        self,
        key: rng.Key,
        target: LogDensity,
        population: Population,
        max_cost: Real,
        communicator: Communicator,
    ) -> tuple[Sampler, Findings]:
        population, z = on_host(_explored(rng.fold_in(key, 0), target, population, communicator))
        count = linalg.rounded_up(max(_STARTS, len(z)), _BLOCK)
        frame, state = _framed(target, population, z[np.arange(count) % len(z)], communicator)
        xp, noise = numpy_for(frame, max_cost), 2 / count**0.5

        def settle(old: _Settling) -> _Settling:
            state = _advance(
                rng.fold_in(key, 1, old.spent), target, frame, old.state, old.span, communicator
            )
            kept, drift = on_host(_forgetting(_prior(target), frame, old.state, state))
            kept = xp.clip(kept, 0.05, 0.999)
            # The largest of many drifts is mostly noise, of about twice `noise`.
            offset = xp.maximum(old.offset, (drift - 2.5 * noise) / (1 - kept)) * kept
            is_known = communicator.agree(kept < _TELLING)
            span = xp.where(is_known, old.span, 2 * old.span)
            return _Settling(
                state, span, old.spent + old.span, -xp.log(kept) / old.span, offset, is_known
            )

        def goes_on(now: _Settling) -> Flag:
            return communicator.agree(
                (~now.is_known | (now.offset > noise)) & (now.spent < 4 * max_cost)
            )

        first = _Settling(
            state,
            _moves(2 * _LEAST_SWEEPS, frame.share),
            np.int64(0),
            np.float64(1),
            np.float64(0.5),
            np.False_,
        )
        end = repeat(goes_on, settle, first, key, target)
        accepted = end.state.accepted.mean() / end.spent + 1e-9
        needed = xp.maximum(
            xp.log((end.offset + noise) / _AIM) / end.rate, _LEAST_SWEEPS / frame.share / accepted
        )
        moves = xp.ceil(xp.minimum(xp.maximum(needed, 6), max_cost // 1)).astype(int)
        distance = (end.offset + noise) * xp.exp(-end.rate * moves * end.is_known)
        sampler = SelectingChains(frame, end.state[:2], moves)
        return sampler, Findings(max_cost, 1.0 * moves, np.True_, distance)
