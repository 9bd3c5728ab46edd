"""Rejection sampling on the annuli.

Let S_i bound the weight w = pi / q_i on annulus i. Each proposal picks an annulus with probability
proportional to S_i, draws z from q_i, and accepts it with probability w(z) / S_i. An accepted z has
a density proportional to

    S_i q_i(z) w(z) / S_i = pi(z),

so it is an exact draw, and the estimated masses of the annuli play no part. This replaces the
split chain of the paper's Algorithm 1, which is in `inference/paper`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.runtime import rng
from diisjax.runtime.linalg import take
from diisjax.runtime.types import Count
from diisjax.samplers.audit import Audit, Ledger

# The proposals that a thread makes at once. More vectorize better, but the last step of a block
# wastes more of them.
LANES = 1024

Propose = Callable[[rng.Key, Array, Array], tuple[Array, Array]]  # As `Proposer.propose`.


def distribution_function(log_weights: Array) -> Array:
    """Return the cumulative probabilities that are proportional to exp(`log_weights`)."""
    cumulative = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
    return cumulative / cumulative[-1]


def pick(cumulative: Array, uniforms: Array) -> Array:
    """Return for each of the `uniforms` the first index at which `cumulative` reaches it.

    This is `jnp.searchsorted`, in a quarter as many compiled kernels. The binary search sets one
    bit of the index at a time, and skips the many entries at the end that have no mass.
    """
    last = jnp.sum(cumulative < 1, dtype=jnp.int32)
    bits = 32 - lax.clz(last)

    def set_bit(level: Array, index: Array) -> Array:
        stride = 1 << (bits - 1 - level)
        is_beyond = take(cumulative, jnp.minimum(index + stride - 1, last)) < uniforms
        return jnp.where(is_beyond, index + stride, index)

    return lax.fori_loop(np.int32(0), bits, set_bit, jnp.zeros(len(uniforms), jnp.int32))


def _running_count(flags: Array) -> Array:
    """Return `cumsum(flags)`, computed by two small matrix products for speed.

    The flags are laid out in rows. One triangular matrix of ones counts within each row, and
    another adds up the rows before it.
    """
    width = math.gcd(len(flags), 64)
    within = flags.reshape(-1, width).astype(jnp.float32) @ np.tri(width, dtype=np.float32).T
    before = np.tri(len(within), k=-1, dtype=np.float32) @ within[:, -1]
    return (within + before[:, None]).ravel().astype(int)


class _Block(NamedTuple):
    steps: Array
    accepted: Array
    draws: Array
    ledger: Ledger


def sample(
    key: rng.Key, propose: Propose, log_upper: Array, blank: Array, most_steps: Count
) -> tuple[Array, Audit]:
    """Fill the rows of `blank` with draws. Return them, and the audit of the bounds `log_upper`.

    A step makes `LANES` proposals, and rows that are unfilled after `most_steps` stay as they are.
    The proposals are independent and are accepted in a fixed order, so stopping favours none.
    """
    cumulative = distribution_function(log_upper)

    def step(block: _Block) -> _Block:
        uniforms = rng.uniform(rng.fold_in(key, block.steps, 0), (3, LANES))
        for_annulus, for_radius, for_acceptance = uniforms[0], uniforms[1], uniforms[2]
        annulus = pick(cumulative, for_annulus)
        z, log_weight = propose(rng.fold_in(key, block.steps, 1), annulus, for_radius)
        ratio = jnp.exp(log_weight - take(log_upper, annulus))
        accept = for_acceptance < ratio

        # Accepted proposals take the next free rows. Rejected ones are sent past the last row.
        rank = _running_count(accept)
        rows = jnp.where(accept, block.accepted + rank - 1, len(blank))
        draws = block.draws.at[rows].set(z, mode="drop")
        return _Block(block.steps + 1, block.accepted + rank[-1], draws, block.ledger.record(ratio))

    def is_unfinished(block: _Block) -> Array:
        return (block.accepted < len(blank)) & (block.steps < most_steps)

    empty = _Block(jnp.array(0), jnp.array(0), blank, Ledger.empty(LANES))
    full = lax.while_loop(is_unfinished, step, empty)
    return full.draws, full.ledger.total()
