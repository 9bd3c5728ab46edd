"""The perfect kernels on the annuli, in lanes that advance together. A call fills a block."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.runtime import rng
from diisjax.runtime.linalg import take
from diisjax.runtime.types import Count, Flag
from diisjax.samplers.base import Audit

LANES = 1024  # In each thread. With more, the last step of a block wastes more proposals.
Propose = Callable[[rng.Key, Array, Array], tuple[Array, Array]]  # As `Proposer.propose`.


def _record(ledger: Array, active: Flag, factor: Array, misplaced: Array, draws: Array) -> Array:
    """The ledger is an audit for each lane, [5, lanes], summed only at the end."""
    entries = jnp.where(
        active, jnp.stack([jnp.ones_like(factor), factor > 1, misplaced, draws, factor]), 0
    )
    return jnp.where(np.arange(5)[:, None] < 4, ledger + entries, jnp.maximum(ledger, entries))


def _close(ledger: Array) -> Audit:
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
        ledger = _record(ledger, True, ratio, jnp.maximum(ratio - 1, 0), ratio)
        return count + 1, filled + rank[-1], draws, ledger

    start = (jnp.array(0), jnp.array(0), blank, jnp.zeros((5, LANES)))
    *_, draws, ledger = lax.while_loop(
        lambda c: (c[1] < len(blank)) & (c[0] < most_steps), step, start
    )
    return draws, _close(ledger)


def regeneration_times(variates: Array, log_p: Array) -> Array:
    """T ~ Geometric(p), as floats: it may pass 10^300."""
    p = jnp.exp(jnp.clip(log_p, -700, 0))
    return 1 + jnp.floor(jnp.log(variates) / jnp.log1p(-p))


def split(
    key: rng.Key,
    propose: Propose,
    annulus: Array,
    time: Array,
    log_bounds: tuple[Array, Array],
    blank: Array,
    most_steps: Count,
) -> tuple[Array, Audit]:
    """The paper's split chain, for one draw in each given annulus.

    A draw starts from the proposal at time -(T - 1), and makes residual moves up to time 0. Each
    time has its own random numbers. A move that a state of the greatest weight would accept is
    accepted by every state, and all before it is forgotten. So the moves are first scanned from
    time 0 back to the latest such one, and the chain is run from there: the draw is the one that
    all T - 1 moves give, however large T is.
    """
    log_lower, log_upper = (take(bound, annulus) for bound in log_bounds)
    p = jnp.exp(jnp.minimum(log_lower - log_upper, 0))

    def move(before: Array) -> tuple[Array, Array, Array]:
        """A proposal, its log weight, and the least alpha at which it is accepted."""
        variates = rng.uniform(rng.fold_in(key, before, 0), (2, len(annulus)))
        return *propose(rng.fold_in(key, before, 1), annulus, variates[0]), p + variates[1] * (
            1 - p
        )

    def scan_back(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        before, start, ledger = carry
        _, log_weight, least = move(before)
        ratio, is_open = jnp.exp(log_weight - log_upper), start < 0
        ledger = _record(ledger, is_open, ratio, jnp.maximum(ratio - 1, 0), ratio)
        return (
            before + 1,
            jnp.where(is_open & ((least < ratio) | (before + 1 >= time)), before, start),
            ledger,
        )

    def advance(count: Array, chain: tuple[Array, Array]) -> tuple[Array, Array]:
        before = depth - 1 - count
        z, log_weight, least = move(before)
        accept = (before == start) | ((before < start) & (least < jnp.exp(log_weight - chain[1])))
        return jnp.where(accept[:, None], z, chain[0]), jnp.where(accept, log_weight, chain[1])

    first: Any = (jnp.array(0), jnp.full(len(annulus), -1), jnp.zeros((5, len(annulus))))
    depth, start, ledger = lax.while_loop(
        lambda c: jnp.any(c[1] < 0) & (c[0] < most_steps), scan_back, first
    )
    return lax.fori_loop(0, depth, advance, (blank, jnp.zeros(len(annulus))))[0], _close(ledger)
