"""The perfect kernels on the annuli, in lanes that advance together. A call fills a block."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.runtime import rng
from diisjax.runtime.linalg import take
from diisjax.runtime.types import Count, Flag
from diisjax.samplers.base import Audit

LANES = 1024  # In each thread. With more, the last step of a block wastes more proposals.
Propose = Callable[[rng.Key, Array, Array], tuple[Array, Array]]  # As `Proposer.propose`.


def record(ledger: Array, active: Flag, factor: Array, misplaced: Array, draws: Array) -> Array:
    """The ledger is an audit for each lane, [5, lanes], summed only at the end."""
    entries = jnp.where(
        active, jnp.stack([jnp.ones_like(factor), factor > 1, misplaced, draws, factor]), 0
    )
    return jnp.where(np.arange(5)[:, None] < 4, ledger + entries, jnp.maximum(ledger, entries))


def close(ledger: Array) -> Audit:
    return Audit._make([*(ledger @ jnp.ones(ledger.shape[1]))[:4], ledger[4].max()])


def cumulate(log_weights: Array) -> Array:
    """The table from which annuli are picked."""
    cumulative = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
    return cumulative / cumulative[-1]


def pick(cumulative: Array, variates: Array) -> Array:
    """As `searchsorted`, in a quarter of the kernels."""
    last = jnp.sum(cumulative < 1, dtype=jnp.int32)  # Most entries are room for doublings.
    depth = 32 - lax.clz(last)

    def halve(level: Array, index: Array) -> Array:
        stride = 1 << depth - 1 - level
        return index + stride * (take(cumulative, jnp.minimum(index + stride - 1, last)) < variates)

    return lax.fori_loop(np.int32(0), depth, halve, jnp.zeros(len(variates), jnp.int32))


def _running_count(flags: Array) -> Array:
    """As `cumsum`, in two small matrix products."""
    side = math.gcd(len(flags), 64)
    within = flags.reshape(-1, side).astype(jnp.float32) @ np.tri(side, dtype=np.float32).T
    before = np.tri(len(within), k=-1, dtype=np.float32) @ within[:, -1]
    return (within + before[:, None]).ravel().astype(int)


def rejection(
    key: rng.Key, propose: Propose, log_upper: Array, blank: Array, most_steps: Count
) -> tuple[Array, Audit]:
    """Fill the rows of `blank` by rejection.

    Every proposal picks its annulus anew, in proportion to the bound, so the estimated masses
    play no part. Proposals are independent and taken in a fixed order, so stopping favours none.
    """
    cumulative = cumulate(log_upper)

    def step(carry: tuple) -> tuple:
        count, filled, draws, ledger = carry
        variates = rng.uniform(rng.fold_in(key, count, 0), (3, LANES))
        annulus = pick(cumulative, variates[0])
        z, log_weight = propose(rng.fold_in(key, count, 1), annulus, variates[1])
        ratio = jnp.exp(log_weight - take(log_upper, annulus))
        accept = variates[2] < ratio
        rank = _running_count(accept)
        draws = draws.at[jnp.where(accept, filled + rank - 1, len(draws))].set(z, mode="drop")
        ledger = record(ledger, True, ratio, jnp.maximum(ratio - 1, 0), ratio)
        return count + 1, filled + rank[-1], draws, ledger

    start = (jnp.array(0), jnp.array(0), blank, jnp.zeros((5, LANES)))
    *_, draws, ledger = lax.while_loop(
        lambda c: (c[1] < len(blank)) & (c[0] < most_steps), step, start
    )
    return draws, close(ledger)
