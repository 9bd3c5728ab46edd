"""Sets as bits: uint32 [..., words, lanes], where bit b of word w stands for element 32 w + b."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

WORD = 32


def _bits() -> Array:
    return jnp.uint32(1) << jnp.arange(WORD, dtype=jnp.uint32)[:, None]


def _starts(words: Array) -> np.ndarray:
    return WORD * np.arange(words.shape[-2], dtype=np.int32)[:, None]


def pack(flags: Array) -> Array:
    """From bool [..., elements, lanes]."""
    *outer, size, lanes = flags.shape
    padded = (
        jnp.pad(flags, [(0, 0)] * len(outer) + [(0, -size % WORD), (0, 0)])
        if size % WORD
        else flags
    )
    return jnp.where(padded.reshape(*outer, -1, WORD, lanes), _bits(), 0).sum(-2, dtype=jnp.uint32)


def unpack(words: Array, size: int) -> Array:
    flags = (words[..., None, :] & _bits()) > 0
    return flags.reshape(*words.shape[:-2], -1, words.shape[-1])[..., :size, :]


def count(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32).sum(-2, dtype=jnp.int32)


def single(element: Array, words: int) -> Array:
    """The set of one element, which is a scalar or [..., lanes]."""
    element = jnp.atleast_1d(element.astype(jnp.uint32))[..., None, :]
    in_word = jnp.arange(words, dtype=jnp.uint32)[:, None] == element >> 5
    return jnp.where(in_word, jnp.uint32(1) << (element & np.uint32(WORD - 1)), 0)


def least(words: Array) -> Array:
    """The least element, or one past the last possible if the set is empty."""
    size = WORD * words.shape[-2]
    below = lax.population_count(~words & words - 1).astype(jnp.int32)
    return jnp.where(words > 0, _starts(words) + below, size).min(-2)


def ranked(words: Array, rank: Array) -> Array:
    """The element with `rank` smaller ones, for sets [words, lanes] that have one."""
    earlier = np.tri(len(words), k=-1, dtype=bool)[..., None]
    within = rank - count(jnp.where(earlier, words, 0))
    is_home = (within >= 0) & (within < lax.population_count(words).astype(jnp.int32))
    word, start, within = (jnp.where(is_home, x, 0).max(0) for x in (words, _starts(words), within))
    up_to = lax.population_count(word & 2 * _bits() - 1).astype(jnp.int32)
    return start + (up_to <= within).sum(0, dtype=jnp.int32)
