"""Exploring a thin ridge that is straight in the parameters, and curved on the real line.

A bounded prior maps its interval to the real line by a curve. The population's moves are straight,
so on the real line they only crawl along such a ridge. In the parameters' own units they follow it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from diisjax.normalizer.target import Target
from diisjax.priors.prior import Prior
from diisjax.runtime import linalg, rng
from diisjax.runtime.staging import stage
from diisjax.samplers import tmcmc
from diisjax.samplers.population import Population


def may_curve(prior: Prior) -> bool:
    """Whether the prior has a bound, a density in the parameters themselves, and few enough of them
    for moves that need no gradient."""
    has_bound = type(prior) is Prior and bool(prior.is_bounded.any())
    return has_bound and prior.size <= tmcmc.MOST_PARAMETERS


@stage()
def explore_in_own_units(key: rng.Key, target: Target, population: Population) -> Population:
    prior = target.prior

    def log_density(theta: Array) -> Array:
        total = jax.vmap(target.log_prior)(theta) + target.log_likelihood(theta)
        return jnp.where(jnp.isfinite(total) & ~jax.vmap(prior.excludes)(theta), total, -jnp.inf)

    theta = prior.constrain(population.z)[0]
    own = population._replace(z=theta, mean=theta.mean(0), covariance=linalg.covariance(theta))
    z = prior.unconstrain(tmcmc.explore(key, jax.tree_util.Partial(log_density), own).z)
    z = jnp.where(jnp.isfinite(z).all(1, keepdims=True), z, population.z)
    return population._replace(z=z, mean=z.mean(0), covariance=linalg.covariance(z))
