"""A population of points that follows a density. It places designs and shapes proposals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from diisjax.runtime import linalg, rng
from diisjax.runtime.staging import LIGHT_PARAMETERS, stage
from diisjax.runtime.types import Count

LogDensity = Callable[[Array], Array]  # A pytree, from [points, d] to [points].
_FIRST_STEPS = 6  # Leapfrog steps in a Hamiltonian move, before any are tuned.


class Population(NamedTuple):
    z: Array  # [chains, d]
    mean: Array
    covariance: Array
    steps: Count


@stage("chains", light=lambda key, mean, *_: len(mean) <= LIGHT_PARAMETERS)
def scatter(key: rng.Key, mean: Array, covariance: Array, chains: int) -> Population:
    z = mean + rng.normal(key, (chains, len(mean))) @ linalg.cholesky(covariance).T
    return Population(z, mean, covariance, jnp.array(_FIRST_STEPS, int))


def leap(key: rng.Key, target: Any, z: Array, count: int) -> Array:
    """`count` Metropolis moves by the target's own long-range proposal, if it offers one."""
    if not getattr(target, "may_leap", False):
        return z

    def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        moved, log_ratio = target.leap(rng.fold_in(key, index, 0), carry[0])
        value, variates = target(moved), rng.uniform(rng.fold_in(key, index, 1), (len(z),))
        accept = jnp.log(variates) < value - carry[1] + log_ratio
        return jnp.where(accept[:, None], moved, carry[0]), jnp.where(accept, value, carry[1])

    return lax.fori_loop(0, count, step, (z, target(z)))[0]
