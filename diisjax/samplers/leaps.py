"""Long-range moves, for a target with modes or tails that local moves would never find.

The target itself supplies the proposal q. A proposed z' replaces z with the Metropolis-Hastings
probability min(1, pi(z') q(z | z') / (pi(z) q(z' | z))).
"""

from typing import Protocol, cast

import jax.numpy as jnp
from jax import Array, lax

from diisjax.runtime import rng
from diisjax.samplers.population import LogDensity


class _Leaping(Protocol):
    def leap(self, key: rng.Key, z: Array) -> tuple[Array, Array]:
        """Return a proposal z' for each row of `z`, and log q(z | z') - log q(z' | z)."""


def may_leap(target: LogDensity) -> bool:
    """Return whether the target offers a long-range proposal. A plain function offers none."""
    return getattr(target, "may_leap", False)


def leap(key: rng.Key, target: LogDensity, z: Array, count: int) -> Array:
    """Return the rows of `z` after `count` long-range moves, or unchanged if none are offered."""
    if not may_leap(target):
        return z

    def step(index: Array, chains: tuple[Array, Array]) -> tuple[Array, Array]:
        z, current = chains
        proposal, log_hastings = cast(_Leaping, target).leap(rng.fold_in(key, index, 0), z)
        proposed = target(proposal)
        uniform = rng.uniform(rng.fold_in(key, index, 1), (len(z),))
        accept = jnp.log(uniform) < proposed - current + log_hastings
        return jnp.where(accept[:, None], proposal, z), jnp.where(accept, proposed, current)

    return lax.fori_loop(0, count, step, (z, target(z)))[0]
