"""Counter-based random numbers, seeded from a JAX key.

On a CPU, `jax.random` costs several times a whole spin update, and a few tenths of a second of
compilation at each call site. These hashes fuse into the kernel that uses them. The 64-bit one
is SplitMix64 (Steele, Lea and Flood, 2014).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Count

Key = Any  # A uint64 scalar: a NumPy one in eager drivers, where it needs no compilation.
Shape = tuple[int, ...]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _mix(word: Key) -> Key:
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


def fold_in(key: Key, *indices: Count) -> Key:
    """A key for the sub-task that the integers name."""
    with np.errstate(over="ignore"):
        for index in indices:
            own = index if isinstance(index, jax.core.Tracer) else np.asarray(index)
            word = own.astype(np.uint64)
            key = _mix((key ^ np.uint64(0xD1B54A32D192ED03)) + (word + np.uint64(1)) * _GOLDEN)
    return key


def from_jax(key: Array) -> Key:
    """Condense one JAX key, typed or raw."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    elif dtype != np.uint32:
        raise InputError(
            f"The first argument must be a JAX key, not {type(key).__name__}. "
            "Make one with jax.random.key(0)."
        )
    if key.ndim != 1:
        raise InputError("Expected one key but got an array of them. Map over keys with jax.vmap.")
    words = key if isinstance(key, jax.core.Tracer) else np.asarray(key)
    return fold_in(np.uint64(0), *(words[i] for i in range(len(words))))


def to_jax(key: Key, count: int) -> Array:
    """`count` ordinary JAX keys, for code that users write."""
    words = (bits(key, (count, 2)) >> np.uint64(32)).astype(jnp.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _counters(dtype: DTypeLike, shape: Shape) -> Array:
    return lax.iota(dtype, math.prod(shape)).reshape(shape)


def skip(key: Key, count: Count) -> Key:
    """The key whose `bits` and `uniform` are those of `key` from element `count` on."""
    return key + jnp.asarray(count).astype(jnp.uint64) * _GOLDEN


def bits(key: Key, shape: Shape) -> Array:
    """64 random bits an element."""
    return _mix(key + _counters(jnp.uint64, shape) * _GOLDEN)


def bits32(key: Key, shape: Shape) -> Array:
    """32 random bits an element, in 32-bit arithmetic: twice as many fit a vector register."""
    word = _counters(jnp.uint32, shape) * np.uint32(0x9E3779B9) + key.astype(np.uint32)
    word = (word ^ (word >> 16)) * np.uint32(0x21F0AAAD)
    word ^= (key >> np.uint64(32)).astype(np.uint32)
    word = (word ^ (word >> 15)) * np.uint32(0x735A2D97)
    return word ^ (word >> 15)


def uniform(key: Key, shape: Shape = ()) -> Array:
    """float64, strictly between 0 and 1."""
    return ((bits(key, shape) >> np.uint64(12)).astype(jnp.int64) + 0.5) * 2.0**-52


def uniform32(key: Key, shape: Shape) -> Array:
    """float32, strictly between 0 and 1."""
    steps = (bits32(key, shape) >> 9).astype(jnp.int32).astype(jnp.float32)
    return (steps + 0.5) * 2.0**-23


def normal(key: Key, shape: Shape) -> Array:
    """Standard normals of float32 resolution (so within 5.3 sd), as float64."""
    return lax.erf_inv(2 * uniform32(key, shape) - 1).astype(jnp.float64) * math.sqrt(2)


def integers(key: Key, shape: Shape, stop: Count) -> Array:
    """int32 from 0 to `stop` - 1."""
    return (uniform(key, shape) * stop).astype(jnp.int32)
