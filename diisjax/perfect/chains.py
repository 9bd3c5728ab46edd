"""Perfect samplers on the annuli, in lanes that advance together. Each call fills one block."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from diisjax import rng

LANES = 2048
Propose = Callable[[rng.Key, Array, Array], tuple[Array, Array]]  # As `Proposer.propose`.


class Audit(NamedTuple):
    """Totals over a block, by which its bounds are judged."""

    moves: Array
    violations: Array  # Moves at which a bound failed.
    misplaced: Array  # The mass that those failures put in the wrong place, counted in draws.
    draws: Array  # What `misplaced` is out of.
    worst: Array  # The largest factor by which a bound failed, or nearly did.

    @classmethod
    def empty(cls) -> "Audit":
        return cls(*(jnp.zeros(()) for _ in cls._fields))

    def add(self, active: Array, factor: Array, misplaced: Array, draws: Array) -> "Audit":
        return Audit(
            self.moves + active.sum(),
            self.violations + (active & (factor > 1)).sum(),
            self.misplaced + jnp.where(active, misplaced, 0).sum(),
            self.draws + draws.sum(),
            jnp.maximum(self.worst, jnp.where(active, factor, 0).max()),
        )


def _picker(log_weights: Array) -> Callable[[Array], Array]:
    cumulative = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
    return lambda luck: jnp.searchsorted(cumulative, luck * cumulative[-1])


def rejection(
    key: rng.Key, propose: Propose, log_upper: Array, blank: Array, most_steps: Any
) -> tuple[Array, Audit]:
    """Fill the rows of `blank` by rejection.

    Every proposal picks its annulus anew, in proportion to the bound, so the estimated masses
    play no part. Proposals are independent and taken in a fixed order, so stopping favours none.
    """
    pick = _picker(log_upper)

    def step(carry: tuple) -> tuple:
        count, filled, draws, audit = carry
        luck = rng.uniform(rng.fold_in(key, count, 0), (3, LANES))
        annulus = pick(luck[0])
        z, log_weight = propose(rng.fold_in(key, count, 1), annulus, luck[1])
        ratio = jnp.exp(log_weight - log_upper[annulus])
        accept = luck[2] < ratio
        rank = jnp.cumsum(accept)
        draws = draws.at[jnp.where(accept, filled + rank - 1, len(draws))].set(z, mode="drop")
        audit = audit.add(jnp.ones(LANES, bool), ratio, jnp.maximum(ratio - 1, 0), ratio)
        return count + 1, filled + rank[-1], draws, audit

    start = (jnp.array(0), jnp.array(0), blank, Audit.empty())
    return lax.while_loop(lambda c: (c[1] < len(blank)) & (c[0] < most_steps), step, start)[2:]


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
    pick, wanted = _picker(log_mass), len(blank)
    lanes = min(LANES, wanted)

    def step(carry: tuple) -> tuple:
        count, next_slot, lane, draws, audit = carry
        luck = rng.uniform(rng.fold_in(key, count, 0), (4, lanes))
        annulus = jnp.where(lane.starting, pick(luck[0]), lane.annulus)
        p = jnp.exp(jnp.minimum(log_minorization[annulus], 0))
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
        audit = audit.add(active, p / alpha, jnp.maximum(p - alpha, 0), done)
        draws = draws.at[jnp.where(done, lane.slot, wanted)].set(z, mode="drop")
        rank = jnp.cumsum(done)
        slot = jnp.where(done, next_slot + rank - 1, lane.slot)
        lane = _Lanes(slot, annulus, moves_left, done, z, log_weight)
        return count + 1, next_slot + rank[-1], lane, draws, audit

    zeros = jnp.zeros(lanes)
    idle = _Lanes(
        jnp.arange(lanes), zeros.astype(jnp.int32), zeros, zeros == 0, blank[:lanes], zeros
    )
    start = (jnp.array(0), jnp.array(lanes), idle, blank, Audit.empty())
    unfinished = lambda c: jnp.any(c[2].slot < wanted) & (c[0] < most_steps)  # noqa: E731
    return lax.while_loop(unfinished, step, start)[3:]
