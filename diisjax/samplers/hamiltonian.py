"""Hamiltonian moves whose normal part is solved exactly (Shahbaba, Lan, Johnson and Neal, 2014).

In white coordinates the standard normal's dynamics is a rotation. Only the rest of the density
needs leapfrog steps, so a quarter turn, which forgets the start, takes a few.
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
from diisjax.runtime.staging import LIGHT_PARAMETERS, numpy_for, on_host, repeat, stage
from diisjax.runtime.types import Count, Real
from diisjax.samplers.population import LogDensity, Population, leap

_REJECTION = 0.1  # Aimed at. A rejection stops a pair of chains from approaching each other.
_MOST_STEPS = 48
_MOVES = 3  # In an epoch, during which the shape and the steps are fixed.
_EPOCHS = 3
_SETTLED = 0.02  # The mean square change of a frame, below which a further epoch adds little.
_FEW = 32  # Parameters up to which epochs cost too little to skip.


class Frame(NamedTuple):
    """z = mean + factor x, where x is about white."""

    mean: Array
    factor: Array
    steps: Count
    steadiness: Real = np.float64(20)  # About one move in so many is far short of a quarter turn.


class Moved(NamedTuple):
    x: Array  # [chains, d]
    residual: Array  # The log density plus |x|^2 / 2,
    force: Array  # and its gradient.
    accepted: Array


def unmoved(x: Array) -> Moved:
    """Chains at which the density has yet to be evaluated. `accepted` of -1 says so."""
    zeros = numpy_for(x).zeros
    return Moved(x, zeros(len(x)), zeros(x.shape), zeros(len(x)) - 1)


def advance(key: rng.Key, target: LogDensity, frame: Frame, start: Moved, moves: Count) -> Moved:
    x = start.x

    def residual(x: Array) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(
            lambda x: target(frame.mean + x @ frame.factor.T) + (x**2).sum(1) / 2, x
        )
        return value, jnp.nan_to_num(pull_back(jnp.ones_like(value))[0])

    def move(index: Array, old: Moved) -> Moved:
        variates = rng.uniform(rng.fold_in(key, index, 0), (2, len(x), 1))
        # A few moves are short, and free a chain that is pressed against a steep wall.
        quarters = 1 + 0.3 / frame.steadiness - variates[0] ** frame.steadiness
        angle = math.pi / 2 * quarters / frame.steps * (index >= 0)
        first = rng.normal(rng.fold_in(key, index, 1), x.shape)

        def leapfrog(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, speed, _, force = carry
            speed += angle / 2 * force
            x, speed = (
                jnp.cos(angle) * x + jnp.sin(angle) * speed,
                jnp.cos(angle) * speed - jnp.sin(angle) * x,
            )
            value, force = residual(x)
            return x, speed + angle / 2 * force, value, force

        # Move -1 only evaluates the start, so that the density is compiled once.
        start = (old.x, first, old.residual, old.force)
        new, last, value, force = lax.fori_loop(
            0, jnp.where(index < 0, 1, frame.steps), leapfrog, start
        )
        gain = value - old.residual + (old.x**2 + first**2 - new**2 - last**2).sum(1) / 2
        accept = (jnp.log(variates[1, :, 0]) < gain) | (index < 0)
        kept = (
            jnp.where(accept.reshape(-1, *[1] * (a.ndim - 1)), a, b)
            for a, b in zip((new, value, force), old, strict=False)
        )
        return Moved(*kept, old.accepted + (accept & (index >= 0)))  # type: ignore[call-arg]

    def leap_and_move(index: Array, old: Moved) -> Moved:
        z = leap(
            rng.fold_in(key, index, 2),
            target,
            frame.mean + old.x @ frame.factor.T,
            min(x.shape[1], 16),
        )
        white = jax.scipy.linalg.solve_triangular(frame.factor, (z - frame.mean).T, lower=True).T
        return lax.fori_loop(
            0, 2, lambda k, state: move(jnp.where(k == 0, -1, index), state), old._replace(x=white)
        )

    first = jnp.minimum(start.accepted[0], 0).astype(int)
    start = start._replace(accepted=jnp.maximum(start.accepted, 0))
    if getattr(target, "may_leap", False):
        return lax.fori_loop(0, moves, leap_and_move, start)
    return lax.fori_loop(first, moves, move, start)


@dataclasses.dataclass(frozen=True)
class _Advance:
    chains: int  # In a block.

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
    """Or only so many `chains`, with zeros for the rest."""
    args, count = (key, target, frame, old, moves), (chains or len(old.x)) // block
    moved = on_host(
        map_blocks(_Advance(block), args, len(old.x) // block, communicator, count=count)
    )
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), moved)


def _is_small(population: Population, *_: object) -> bool:
    return len(population.mean) <= LIGHT_PARAMETERS


@stage(light=_is_small)
def whiten(population: Population) -> tuple[Frame, Array]:
    frame = Frame(population.mean, linalg.cholesky(population.covariance), population.steps)
    return frame, (population.z - frame.mean) @ linalg.invert_lower(frame.factor).T


@stage(light=_is_small)
def _adapt(frame: Frame, history: tuple[Moved, ...]) -> tuple[Population, Array]:
    """The population in its new frame, and whether the old one had suited it already.

    The gradient makes a control variate, which near a normal removes nearly all the noise.
    """
    size, last = len(frame.mean), history[-1]
    accepted = last.accepted
    # A chain that never moved is stuck far out. It takes the place of the next one that did.
    is_live = (accepted > 0) | (jnp.max(accepted) == 0)
    index = jnp.arange(len(is_live))
    donor = lax.cummin(jnp.where(is_live, index, len(index)), reverse=True)
    donor = jnp.where(donor < len(index), donor, donor[0])
    x, force = (
        jnp.concatenate([part[donor] for part in parts[1:]])
        for parts in zip(*((m.x, m.force) for m in history), strict=True)
    )
    slope, centred = force - x, x - x.mean(0)
    gain = jnp.minimum(1 / slope.var(0), 1)
    stein = (slope.T @ centred / len(x) + jnp.eye(size)) * jnp.sqrt(gain * gain[:, None])
    covariance = linalg.covariance(x) + (stein + stein.T) / 2
    noise = jnp.mean((x + gain * slope).var(0)) * size / len(x)
    values, axes = jnp.linalg.eigh(covariance)
    values = 1 + (jnp.clip(values, 0.05, 100) - 1) / (
        1 + 4 * noise / jnp.maximum((values - 1) ** 2, 4 * noise + 1e-9)
    )
    root = frame.factor @ axes * jnp.sqrt(values)
    rejection = 1 - jnp.mean(accepted, where=is_live) / len(history)
    steps = jnp.ceil(frame.steps * jnp.clip((rejection / _REJECTION) ** 0.5, 0.5, 2) - 0.25)
    shift = x.mean(0) + gain * slope.mean(0)
    change = jnp.mean(shift**2 + jnp.log(values) ** 2 / 2)
    population = Population(
        frame.mean + last.x[donor] @ frame.factor.T,
        frame.mean + frame.factor @ shift,
        root @ root.T,
        jnp.clip(steps, 1, _MOST_STEPS).astype(int),
    )
    return population, (change < _SETTLED) & (steps == frame.steps) & (size > _FEW)


@dataclasses.dataclass(frozen=True)
class Explore:
    """Move a population to `target`, adapting the frame and the steps as it goes."""

    block: int

    def __call__(
        self, key: rng.Key, target: LogDensity, population: Population, communicator: Communicator
    ) -> Population:
        def epoch(state: tuple[Count, Population]) -> tuple[Count, Population]:
            (count, old), block = state, self.block
            frame, x = on_host(whiten(old))
            history = [unmoved(x)]
            for index in range(_MOVES):
                own = rng.fold_in(key, count, index)
                history += [
                    advance_all(own, target, frame, history[-1], np.int64(1), block, communicator)
                ]
            new, is_settled = _adapt(frame, tuple(history[1:]))
            return count + 1 + _EPOCHS * communicator.agree(on_host(is_settled)), new

        start: tuple[Count, Population] = (np.int64(0), population)
        return repeat(lambda state: state[0] < _EPOCHS, epoch, start, key, target)[1]
