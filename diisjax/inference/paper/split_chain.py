"""Perfect sampling on one annulus by the split chain of Section 3.2 of the paper.

Take the independence Metropolis-Hastings chain with the annulus's proposal Q. From a state z it
accepts a proposal z' with probability alpha = min(1, w(z') / w(z)), where w = pi / q. If s <= w <=
S on the annulus, then alpha >= p = s / S, and the chain's kernel splits as

    P = p Q + (1 - p) R.

The residual kernel R proposes from Q, and accepts with probability (alpha - p) / (1 - p). Under P
the chain forgets its state at each move with probability p, so its stationary distribution is

    sum over t >= 1 of p (1 - p)^(t - 1) Q R^(t - 1).

A draw from Q, followed by T - 1 moves of R with T ~ Geometric(p), is therefore exact. The paper
prints T moves, which is one too many.

T can be astronomically large, but most moves need not be made. A proposal that a state of weight S
would accept is accepted by every state, so all that came before it is forgotten. The moves are
scanned backwards to the latest such proposal, and the chain is run forwards from there with the
same random numbers. That gives the very draw that all T - 1 moves would give.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from diisjax.runtime import rng
from diisjax.runtime.linalg import take
from diisjax.runtime.types import Count
from diisjax.samplers.audit import Audit, Ledger
from diisjax.samplers.rejection import Propose

_NOT_FOUND = -1


def regeneration_times(uniforms: Array, log_p: Array) -> Array:
    """Return T ~ Geometric(p) on 1, 2, ..., by inverting P(T > t) = (1 - p)^t.

    T is a float, since it may pass 10^300. The lower limit on p keeps it from overflowing.
    """
    p = jnp.exp(jnp.clip(log_p, -700, 0))
    return 1 + jnp.floor(jnp.log(uniforms) / jnp.log1p(-p))


class _Scan(NamedTuple):
    """The backward scan. A move's lag is the number of moves that follow it."""

    lag: Array  # The lag of the next move to look at.
    start_lag: Array  # The lag from which each chain must be run, or `_NOT_FOUND`.
    ledger: Ledger


def sample(
    key: rng.Key,
    propose: Propose,
    annulus: Array,
    time: Array,
    log_bounds: tuple[Array, Array],
    blank: Array,
    most_steps: Count,
) -> tuple[Array, Audit]:
    """Return one draw in each given annulus, and the audit of the upper bounds.

    Args:
        annulus: the annulus of each draw.
        time: the regeneration time T of each draw.
        log_bounds: log s and log S for every annulus.
        blank: the rows that are returned for draws that do not finish.
        most_steps: the number of moves after which the backward scan gives up.
    """
    count = len(annulus)
    log_lower, log_upper = (take(bound, annulus) for bound in log_bounds)
    p = jnp.exp(jnp.minimum(log_lower - log_upper, 0))

    def move_at(lag: Array) -> tuple[Array, Array, Array]:
        """Return a move's proposal, its log weight, and the alpha above which it is accepted."""
        uniforms = rng.uniform(rng.fold_in(key, lag, 0), (2, count))
        z, log_weight = propose(rng.fold_in(key, lag, 1), annulus, uniforms[0])
        # u < (alpha - p) / (1 - p) is the same as p + u (1 - p) < alpha.
        return z, log_weight, p + uniforms[1] * (1 - p)

    def step_back(scan: _Scan) -> _Scan:
        _, log_weight, threshold = move_at(scan.lag)
        least_alpha = jnp.exp(log_weight - log_upper)
        is_searching = scan.start_lag == _NOT_FOUND
        is_always_accepted = threshold < least_alpha
        is_regeneration = scan.lag + 1 >= time
        is_start = is_searching & (is_always_accepted | is_regeneration)
        start_lag = jnp.where(is_start, scan.lag, scan.start_lag)
        return _Scan(scan.lag + 1, start_lag, scan.ledger.record(least_alpha, is_searching))

    def is_unfinished(scan: _Scan) -> Array:
        return jnp.any(scan.start_lag == _NOT_FOUND) & (scan.lag < most_steps)

    unscanned = _Scan(jnp.array(0), jnp.full(count, _NOT_FOUND), Ledger.empty(count))
    depth, start_lag, ledger = lax.while_loop(is_unfinished, step_back, unscanned)

    def step_forward(index: Array, chains: tuple[Array, Array]) -> tuple[Array, Array]:
        z, current = chains
        lag = depth - 1 - index
        proposal, proposed, threshold = move_at(lag)
        has_started = lag < start_lag
        accept = (lag == start_lag) | (has_started & (threshold < jnp.exp(proposed - current)))
        return jnp.where(accept[:, None], proposal, z), jnp.where(accept, proposed, current)

    draws, _ = lax.fori_loop(0, depth, step_forward, (blank, jnp.zeros(count)))
    return draws, ledger.total()
