"""The simulator of independent rows: small moves, and long jumps."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from diisjax.families.own import rules
from diisjax.families.own.spaces import Jump, RowSpace
from diisjax.modelling.parts import Step
from diisjax.runtime import rng
from diisjax.runtime.types import Real, certain

_LEAST_MOVES = 3
_MOVES_A_JUMP = 3


def moves_and_jumps(space: RowSpace, shape: tuple[int, ...]) -> tuple[int, int]:
    """How many of each a step makes, for rows of that shape."""
    moves = max(math.prod(shape), _LEAST_MOVES)
    return moves, math.ceil(moves / _MOVES_A_JUMP) * rules.follows_mass(space)


def kernel(
    space: RowSpace, data: Array, scale: Real, chains: int, log_f: Callable[[Array], Array]
) -> Step:
    """Barker's rule, which for two values is Gibbs's, and never flips them in lockstep.

    `log_f` gives the log density of each row of each chain.
    """
    lanes, size = (chains, len(data)), data[0].size
    numbers = jnp.arange(math.prod(lanes)).reshape(lanes)
    jump, (moves, jumps) = space.jumps(scale, data), moves_and_jumps(space, data.shape[1:])

    def move(key: rng.Key, row: Array, place: Array) -> tuple[Array, Real]:
        return space.move(key, row, place, scale, data)

    def advance(
        propose: Jump, key: rng.Key, place: Array, carry: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        def one(number: Array, row: Array) -> tuple[Array, Real]:
            return propose(rng.fold_in(key, number), row, place)

        moved, log_ratios = jax.vmap(jax.vmap(one))(numbers, carry[0])
        heights = log_f(moved)
        odds = jnp.exp((carry[1] - heights - log_ratios).astype(jnp.float32))
        accept = rng.uniform32(key, lanes) * (1 + odds) < 1
        rows = jnp.where(accept.reshape(lanes + (1,) * (data.ndim - 1)), moved, carry[0])
        return rows, jnp.where(accept, heights, carry[1])

    def step(key: rng.Key, state: Array) -> Array:
        def by_move(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return advance(move, rng.fold_in(key, index), index % size, carry)

        def by_jump(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            place = rng.integers(rng.fold_in(key, index + jumps), (), size)
            return advance(certain(jump), rng.fold_in(key, index), place, carry)

        carry = lax.fori_loop(0, moves, by_move, (state, log_f(state)))
        if jump is None:
            return carry[0]
        return lax.fori_loop(moves, moves + jumps, by_jump, carry)[0]

    return step
