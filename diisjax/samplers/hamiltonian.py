"""Split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal, 2014).

In coordinates x that the target's estimated mean and covariance standardize, write

    log pi(x) = -|x|^2 / 2 + residual(x).

With a velocity v ~ N(0, I), the energy is H = (|x|^2 + |v|^2) / 2 - residual(x). The dynamics of
the first term are a rotation of (x, v), which is done exactly. So a leapfrog step of angle e is

    v += (e / 2) grad residual(x);    rotate (x, v) by e;    v += (e / 2) grad residual(x).

A move takes several steps, and is accepted with probability min(1, exp(H before - H after)). A
quarter turn replaces x by v, and so forgets the start entirely if the target is normal. Only the
residual causes an error, so near a normal a few steps suffice.

`advance` makes these moves, and `Explore` tunes them on a population.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.runtime import linalg, rng
from diisjax.runtime.blocks import Communicator, map_blocks
from diisjax.runtime.staging import LIGHT_PARAMETERS, negated, numpy_for, on_host, repeat, stage
from diisjax.runtime.types import Count, Flag, Real
from diisjax.samplers import stein
from diisjax.samplers.leaps import leap, may_leap
from diisjax.samplers.population import LogDensity, Population

# Where the target offers long-range moves, a chain makes one for each parameter before every
# Hamiltonian move, but at most this many. More find distant modes sooner, and each costs an
# evaluation of the density.
_MOST_LEAPS = 16

# The index of a move of length 0, which only evaluates the density at the start. Doing that inside
# the loop of moves means that the density is compiled once, and not twice.
_EVALUATE = -1


class Frame(NamedTuple):
    """The standardized coordinates x, with z = mean + factor x, and the tuning of moves in them.

    Attributes:
        mean: the target's estimated mean.
        factor: the lower Cholesky factor of its estimated covariance.
        steps: the leapfrog steps in a move. More are rejected less often, and cost more.
        steadiness: about one move in this many is far short of a quarter turn. Short moves free a
            chain that is pressed against a steep wall of the density, but forget less of the start.
    """

    mean: Array
    factor: Array
    steps: Count
    steadiness: Real = np.float64(20)

    def to_z(self, x: Array) -> Array:
        """Return the rows of `x` in the target's own coordinates."""
        return self.mean + x @ self.factor.T


class Moved(NamedTuple):
    """The states of several chains.

    Attributes:
        x: their standardized positions, [chains, d].
        residual: the log density plus |x|^2 / 2.
        force: the gradient of the residual.
        accepted: the number of moves that each accepted, or -1 if the density is not evaluated yet.
    """

    x: Array
    residual: Array
    force: Array
    accepted: Array


def unmoved(x: Array) -> Moved:
    """Return new chains at `x`, where the density has yet to be evaluated."""
    zeros = numpy_for(x).zeros
    return Moved(x, zeros(len(x)), zeros(x.shape), zeros(len(x)) - 1)


def _residual_and_force(target: LogDensity, frame: Frame, x: Array) -> tuple[Array, Array]:
    """Return the residual at each row of `x`, and its gradient, with 0 where that is undefined."""
    residual, pull_back = jax.vjp(lambda x: target(frame.to_z(x)) + (x**2).sum(1) / 2, x)
    (force,) = pull_back(jnp.ones_like(residual))
    return residual, jnp.nan_to_num(force)


def _move(key: rng.Key, target: LogDensity, frame: Frame, index: Array, old: Moved) -> Moved:
    """Return the chains after the move with this `index`, which may be `_EVALUATE`."""
    only_evaluates = index == _EVALUATE
    uniforms = rng.uniform(rng.fold_in(key, index, 0), (2, len(old.x), 1))
    # With a steadiness of k, u^k is usually near 0, and has the mean 1 / (k + 1). Adding 0.3 / k
    # makes up for some of that, and keeps the shortest moves from vanishing.
    quarter_turns = 1 + 0.3 / frame.steadiness - uniforms[0] ** frame.steadiness
    angle = jnp.where(only_evaluates, 0, math.pi / 2 * quarter_turns / frame.steps)
    steps = jnp.where(only_evaluates, 1, frame.steps)

    def leapfrog(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, velocity, _, force = carry
        velocity += angle / 2 * force
        rotated_x = jnp.cos(angle) * x + jnp.sin(angle) * velocity
        rotated_velocity = jnp.cos(angle) * velocity - jnp.sin(angle) * x
        residual, force = _residual_and_force(target, frame, rotated_x)
        return rotated_x, rotated_velocity + angle / 2 * force, residual, force

    old_velocity = rng.normal(rng.fold_in(key, index, 1), old.x.shape)
    start = (old.x, old_velocity, old.residual, old.force)
    x, velocity, residual, force = lax.fori_loop(0, steps, leapfrog, start)

    normal_energy_lost = (old.x**2 + old_velocity**2 - x**2 - velocity**2).sum(1) / 2
    log_ratio = residual - old.residual + normal_energy_lost
    accept = (jnp.log(uniforms[1, :, 0]) < log_ratio) | only_evaluates
    return Moved(
        jnp.where(accept[:, None], x, old.x),
        jnp.where(accept, residual, old.residual),
        jnp.where(accept[:, None], force, old.force),
        old.accepted + (accept & ~only_evaluates),
    )


def advance(key: rng.Key, target: LogDensity, frame: Frame, start: Moved, moves: Count) -> Moved:
    """Return the chains `start` after so many Hamiltonian `moves`."""

    def move(index: Array, old: Moved) -> Moved:
        return _move(key, target, frame, index, old)

    def leap_and_move(index: Array, old: Moved) -> Moved:
        leaps = min(old.x.shape[1], _MOST_LEAPS)
        z = leap(rng.fold_in(key, index, 2), target, frame.to_z(old.x), leaps)
        x = jax.scipy.linalg.solve_triangular(frame.factor, (z - frame.mean).T, lower=True).T

        def evaluate_then_move(turn: Array, chains: Moved) -> Moved:
            return move(jnp.where(turn == 0, _EVALUATE, index), chains)

        return lax.fori_loop(0, 2, evaluate_then_move, old._replace(x=x))

    first_index = jnp.where(start.accepted[0] < 0, _EVALUATE, 0).astype(int)
    start = start._replace(accepted=jnp.maximum(start.accepted, 0))
    if may_leap(target):
        return lax.fori_loop(0, moves, leap_and_move, start)
    return lax.fori_loop(first_index, moves, move, start)


@dataclasses.dataclass(frozen=True)
class _AdvanceBlock:
    """`advance` for one block of `chains` consecutive chains."""

    chains: int

    def __call__(
        self, block: Array, key: rng.Key, target: LogDensity, frame: Frame, old: Moved, moves: Array
    ) -> Moved:
        first = block * self.chains
        own = jax.tree.map(lambda part: lax.dynamic_slice_in_dim(part, first, self.chains), old)
        return advance(rng.fold_in(key, block), target, frame, own, moves)


def advance_all(
    key: rng.Key,
    target: LogDensity,
    frame: Frame,
    old: Moved,
    moves: Count,
    block: int,
    communicator: Communicator,
    chains: int | None = None,
) -> Moved:
    """Do as `advance`, with the work shared between threads or ranks in blocks of `block` chains.

    If `chains` is given, only that many move, and the rest come back as zeros. The arrays keep
    their shape, so the code that was compiled for all the chains serves for a few.
    """
    all_blocks = len(old.x) // block
    moving_blocks = all_blocks if chains is None else chains // block
    args = (key, target, frame, old, moves)
    by_block = map_blocks(_AdvanceBlock(block), args, all_blocks, communicator, count=moving_blocks)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), on_host(by_block))


def _has_few_parameters(first: Population | Frame, *_: object) -> bool:
    return len(first.mean) <= LIGHT_PARAMETERS


@stage(light=_has_few_parameters)
def whiten(population: Population) -> tuple[Frame, Array]:
    """Return the frame that the population's moments give, and its members' positions in it."""
    frame = Frame(population.mean, linalg.cholesky(population.covariance), population.steps)
    return frame, (population.z - frame.mean) @ linalg.invert_lower(frame.factor).T


class _Exploration(NamedTuple):
    epochs: Count
    population: Population
    is_settled: Flag


@dataclasses.dataclass(frozen=True)
class Explore:
    """Moves a population to the target, and tunes the frame and the steps on the way.

    An epoch makes a few moves in a fixed frame, and then estimates the frame anew.

    Attributes:
        block: the chains that move together. Larger blocks vectorize better, and smaller ones can
            be shared between more threads or ranks.
        epochs: the most epochs. More recover from a worse first guess, and cost more.
        moves: the moves in an epoch. More give a steadier estimate, but adapt less often.
        rejection: the rejection rate to which the steps are tuned. A lower rate needs more steps.
            A higher one slows the coupled chains of `chains.py`, which a rejection keeps apart.
        most_steps: the limit on the leapfrog steps. More can follow a sharper target, but are
            wasted on one whose moves are rejected at a discontinuity.
        settled: the change of the frame in an epoch below which no further one is run. The change
            is about twice the Kullback-Leibler divergence between the two frames' normal
            distributions, for each coordinate. A larger value saves epochs, but fits less well.
        cheap_size: the number of parameters up to which epochs cost too little to skip.
    """

    block: int
    epochs: int = 3
    moves: int = 3
    rejection: float = 0.1
    most_steps: int = 48
    settled: float = 0.02
    cheap_size: int = 32

    def __call__(
        self, key: rng.Key, target: LogDensity, population: Population, communicator: Communicator
    ) -> Population:
        def epoch(state: _Exploration) -> _Exploration:
            frame, x = on_host(whiten(state.population))
            chains = unmoved(x)
            history = []
            for index in range(self.moves):
                own_key = rng.fold_in(key, state.epochs, index)
                chains = advance_all(
                    own_key, target, frame, chains, np.int64(1), self.block, communicator
                )
                history.append(chains)
            adapted, is_settled = _adapt(frame, tuple(history), self)
            return _Exploration(state.epochs + 1, adapted, communicator.agree(on_host(is_settled)))

        def goes_on(state: _Exploration) -> Flag:
            return (state.epochs < self.epochs) & negated(state.is_settled)

        start = _Exploration(np.int64(0), population, np.False_)
        return repeat(goes_on, epoch, start, key, target).population


def _next_live(is_live: Array) -> Array:
    """Return for each chain the index of the first live one from it on, in cyclic order."""
    count = len(is_live)
    following = lax.cummin(jnp.where(is_live, jnp.arange(count), count), reverse=True)
    return jnp.where(following < count, following, following[0])


def _tuned_steps(steps: Count, rejection: Array, tuning: Explore) -> Array:
    """Return the number of leapfrog steps that should give the rejection rate that is aimed at.

    The error in the energy, and with it the rate, is proportional to 1 / steps^2. The steps at most
    halve or double, and are rounded up unless they pass a whole number by less than a quarter.
    """
    factor = jnp.clip((rejection / tuning.rejection) ** 0.5, 0.5, 2)
    return jnp.ceil(steps * factor - 0.25)


@stage("tuning", light=_has_few_parameters)
def _adapt(frame: Frame, history: tuple[Moved, ...], tuning: Explore) -> tuple[Population, Array]:
    """Return the population with new moments and steps, and whether the old ones suited it already.

    `history` holds the chains after each move of an epoch.
    """
    last = history[-1]
    # A chain that never moved is stuck far out, and a copy of one that did takes its place.
    is_live = (last.accepted > 0) | (jnp.max(last.accepted) == 0)
    source = _next_live(is_live)

    # The states after the first move are left out, as they are still the closest to the start.
    x = jnp.concatenate([chains.x[source] for chains in history[1:]])
    force = jnp.concatenate([chains.force[source] for chains in history[1:]])
    shift, variances, axes = stein.moments(x, gradient=force - x)
    root = frame.factor @ axes * jnp.sqrt(variances)

    rejection = 1 - jnp.mean(last.accepted, where=is_live) / len(history)
    steps = _tuned_steps(frame.steps, rejection, tuning)
    population = Population(
        z=frame.to_z(last.x[source]),
        mean=frame.mean + frame.factor @ shift,
        covariance=root @ root.T,
        steps=jnp.clip(steps, 1, tuning.most_steps).astype(int),
    )
    change = jnp.mean(shift**2 + jnp.log(variances) ** 2 / 2)
    is_costly = len(frame.mean) > tuning.cheap_size
    return population, (change < tuning.settled) & (steps == frame.steps) & is_costly
