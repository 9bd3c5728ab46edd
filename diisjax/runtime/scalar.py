"""Scalar loops that XLA compiles to plain machine code.

On a CPU, XLA runs each operation of a large loop as a kernel of its own, at about 0.1
microseconds each. A call that is marked as small becomes one function instead, some 80 times as
fast. Inside it, arrays may be read and written only by slices, as `get` and `put` do. A compiler
that ignores the mark gives the same result, slowly.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from diisjax.runtime import rng
from diisjax.runtime.linalg import take
from diisjax.runtime.types import Count, Flag, Floats, Ints, Real

T = TypeVar("T")
U = TypeVar("U")
F = TypeVar("F", bound=Callable[..., Any])


def native(function: F) -> F:
    """Compile `function` as one piece. It must not close over traced values."""

    @jax.jit(static_argnums=(0, 1))
    def unmarked(structure: Any, blanks: tuple[Any, ...], *given: Array) -> Any:
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            rest = iter(given)
            leaves = [next(rest) if blank is None else jnp.zeros(*blank) for blank in blanks]
            # XLA aborts on an argument that the call does not read, so each one is.
            witnesses = [lax.slice(leaf.ravel(), (0,), (1,)) for leaf in given]
            return function(*structure.unflatten(leaves)), witnesses

    @jax.custom_batching.sequential_vmap  # Batching would turn the slices into scatters.
    def marked(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, args))
        blanks = tuple(None if leaf.size else (leaf.shape, leaf.dtype) for leaf in leaves)
        # A constant would be moved into the call, and leave its argument unread.
        given = lax.optimization_barrier([leaf for leaf in leaves if leaf.size])
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            both = unmarked(structure, blanks, *given)
        return lax.optimization_barrier(both)[0]

    return cast(F, functools.wraps(function)(lambda *args: marked(*args)))


def get(array: Ints | Floats, index: Count) -> Array:
    """`array[index]`, for an index that is known to be in range."""
    if not isinstance(index, jax.Array):
        return cast(Array, array[index])
    if index.ndim:
        return take(array, index)
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Count, value: Count | Real) -> Array:
    value = jnp.asarray(value, array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def loop(count: Count, body: Callable[[Array, T], T], state: T) -> T:
    """`body(index, state)`, `count` times."""
    count = jnp.asarray(count, jnp.int32)
    return lax.while_loop(
        lambda carry: carry[0] < count,
        lambda carry: (carry[0] + 1, body(*carry)),
        (cast(Array, np.int32(0)), state),
    )[1]


def branch(is_taken: Flag, body: Callable[[T], T], state: T) -> T:
    """As a loop that XLA sees to end after one pass. It then hoists no work out of it."""
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.bool_(False), body(carry[1])),
        (jnp.asarray(is_taken), state),
    )[1]


def below(variates: Array, count: Count) -> Array:
    """A whole number under `count`, from 32 random bits."""
    return (variates.astype(jnp.uint64) * jnp.asarray(count, jnp.uint64) >> np.uint64(32)).astype(
        jnp.int32
    )


def as_uniform(variates: Array) -> Array:
    return ((variates >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * np.float32(2.0**-31)


def happens(variates: Array, chance: float) -> Array:
    return variates < np.uint32(chance * 2**32)


def _variates(key: rng.Key, index: Count) -> Array:
    return lax.bitcast_convert_type(rng.bits(rng.skip(key, 3 * index), (3,)), jnp.uint32)


def random_loop(key: rng.Key, count: Count, body: Callable[[Array, Array, T], T], state: T) -> T:
    """`body(index, variates, state)`, where `variates` is six times 32 random bits.

    They are made a pass ahead, or XLA would make them anew for each use.
    """

    def step(index: Array, carry: tuple[Array, T]) -> tuple[Array, T]:
        return _variates(key, index + 1), body(index, carry[0].ravel(), carry[1])

    return loop(count, step, (_variates(key, 0), state))[1]


def random_while(
    key: rng.Key, goes_on: Callable[[T], Flag], body: Callable[[Array, T], T], state: T
) -> T:
    """As `random_loop`, with `body(variates, state)` for as long as `goes_on(state)`."""

    def step(carry: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
        index, variates, state = carry
        return index + 1, _variates(key, index + 1), body(variates.ravel(), state)

    start = (jnp.int32(0), _variates(key, 0), state)
    return lax.while_loop(lambda carry: goes_on(carry[2]), step, start)[2]


def deferred(
    count: Count,
    decide: Callable[[Array, T], tuple[T, U]],
    write: Callable[[T, U], T],
    state: T,
    idle: U,
) -> T:
    """A loop whose every pass reads `state` to `decide`, and then has to `write` to it.

    XLA would repeat the reads inside the writes, and copy whole arrays to keep the two apart. So
    each decision is carried over, and written as the next pass begins. `idle` changes nothing.
    """
    return write(*loop(count, lambda index, carry: decide(index, write(*carry)), (state, idle)))
