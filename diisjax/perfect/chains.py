"""Perfect samplers on the annuli, in lanes that advance together. Each call fills one block."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax import rng
from diisjax.linalg import take

LANES = 1024  # In each thread. With more, the last step of a block wastes more proposals.
BLOCK = {"rejection": 2 * LANES, "split": 4 * LANES}  # Draws.
Propose = Callable[[rng.Key, Array, Array], tuple[Array, Array]]  # As `Proposer.propose`.


class Audit(NamedTuple):
    """Totals over a block, by which its bounds are judged."""

    moves: Array
    violations: Array  # Moves at which a bound failed.
    misplaced: Array  # The mass that those failures put in the wrong place, counted in draws.
    draws: Array  # What `misplaced` is out of.
    worst: Array  # The largest factor by which a bound failed, or nearly did.


def _record(ledger: Array, active: Any, factor: Array, misplaced: Array, draws: Array) -> Array:
    """The ledger is an audit for each lane, [5, lanes], summed only at the end."""
    entries = jnp.where(
        active, jnp.stack([jnp.ones_like(factor), factor > 1, misplaced, draws, factor]), 0
    )
    return jnp.where(np.arange(5)[:, None] < 4, ledger + entries, jnp.maximum(ledger, entries))


def _close(ledger: Array) -> Audit:
    return Audit._make([*(ledger @ jnp.ones(ledger.shape[1]))[:4], ledger[4].max()])


def _cumulate(log_weights: Array) -> Array:
    """The table from which annuli are picked."""
    cumulative = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
    return cumulative / cumulative[-1]


def _pick(cumulative: Array, luck: Array) -> Array:
    """As `searchsorted`, in a quarter of the kernels."""
    last, depth = len(cumulative) - 1, (len(cumulative) - 1).bit_length()

    def halve(level: Array, index: Array) -> Array:
        stride = 1 << depth - 1 - level
        return index + stride * (take(cumulative, jnp.minimum(index + stride - 1, last)) < luck)

    return lax.fori_loop(0, depth, halve, jnp.zeros(len(luck), int))


def _running_count(flags: Array) -> Array:
    """As `cumsum`, in two small matrix products."""
    side = math.gcd(len(flags), 64)
    within = flags.reshape(-1, side).astype(jnp.float32) @ np.tri(side, dtype=np.float32).T
    before = np.tri(len(within), k=-1, dtype=np.float32) @ within[:, -1]
    return (within + before[:, None]).ravel().astype(int)


def rejection(
    key: rng.Key, propose: Propose, log_upper: Array, blank: Array, most_steps: Any
) -> tuple[Array, Audit]:
    """Fill the rows of `blank` by rejection.

    Every proposal picks its annulus anew, in proportion to the bound, so the estimated masses
    play no part. Proposals are independent and taken in a fixed order, so stopping favours none.
    """
    cumulative = _cumulate(log_upper)

    def step(carry: tuple) -> tuple:
        count, filled, draws, ledger = carry
        luck = rng.uniform(rng.fold_in(key, count, 0), (3, LANES))
        annulus = _pick(cumulative, luck[0])
        z, log_weight = propose(rng.fold_in(key, count, 1), annulus, luck[1])
        ratio = jnp.exp(log_weight - take(log_upper, annulus))
        accept = luck[2] < ratio
        rank = _running_count(accept)
        draws = draws.at[jnp.where(accept, filled + rank - 1, len(draws))].set(z, mode="drop")
        ledger = _record(ledger, True, ratio, jnp.maximum(ratio - 1, 0), ratio)
        return count + 1, filled + rank[-1], draws, ledger

    start = (jnp.array(0), jnp.array(0), blank, jnp.zeros((5, LANES)))
    *_, draws, ledger = lax.while_loop(
        lambda c: (c[1] < len(blank)) & (c[0] < most_steps), step, start
    )
    return draws, _close(ledger)


class _Lanes(NamedTuple):
    slot: Array  # The draw that the lane works on.
    annulus: Array
    moves_left: Array  # Counting the one that draws the chain's start.
    starting: Array
    z: Array
    log_weight: Array


def split(
    key: rng.Key,
    propose: Propose,
    log_mass: Array,
    log_minorization: Array,
    blank: Array,
    most_steps: Any,
) -> tuple[Array, Audit]:
    """Fill the rows of `blank` by the paper's split chain.

    A draw picks an annulus by its mass and a time T ~ Geometric(p), starts from the proposal, and
    makes T - 1 moves of the residual kernel. A lane that finishes takes the next draw, and every
    draw that was started is finished.
    """
    cumulative, wanted = _cumulate(log_mass), len(blank)
    lanes = min(LANES, wanted)

    def step(carry: tuple) -> tuple:
        count, next_slot, lane, draws, ledger = carry
        luck = rng.uniform(rng.fold_in(key, count, 0), (4, lanes))
        annulus = jnp.where(lane.starting, _pick(cumulative, luck[0]), lane.annulus)
        p = jnp.exp(jnp.minimum(take(log_minorization, annulus), 0))
        time = 1 + jnp.floor(jnp.log(luck[1]) / jnp.log1p(-p))
        moves_left = jnp.where(lane.starting, time, lane.moves_left) - 1

        z, log_weight = propose(rng.fold_in(key, count, 1), annulus, luck[2])
        alpha = jnp.exp(jnp.minimum(log_weight - lane.log_weight, 0))
        accept = lane.starting | (luck[3] * (1 - p) < alpha - p)
        z = jnp.where(accept[:, None], z, lane.z)
        log_weight = jnp.where(accept, log_weight, lane.log_weight)

        active = lane.slot < wanted
        done = active & (moves_left <= 0)
        alpha = jnp.where(lane.starting, 1, alpha)
        ledger = _record(ledger, active, p / alpha, jnp.maximum(p - alpha, 0), done)
        draws = draws.at[jnp.where(done, lane.slot, wanted)].set(z, mode="drop")
        rank = _running_count(done)
        slot = jnp.where(done, next_slot + rank - 1, lane.slot)
        lane = _Lanes(slot, annulus, moves_left, done, z, log_weight)
        return count + 1, next_slot + rank[-1], lane, draws, ledger

    zeros = jnp.zeros(lanes)
    idle = _Lanes(jnp.arange(lanes), zeros.astype(int), zeros, zeros == 0, blank[:lanes], zeros)
    start = (jnp.array(0), jnp.array(lanes), idle, blank, jnp.zeros((5, lanes)))
    unfinished = lambda c: jnp.any(c[2].slot < wanted) & (c[0] < most_steps)  # noqa: E731
    *_, draws, ledger = lax.while_loop(unfinished, step, start)
    return draws, _close(ledger)
