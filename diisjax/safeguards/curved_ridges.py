"""Under a bounded prior, a thin ridge that is straight in `theta` is curved in `z`.

The population then crawls along it, and tail points land so far beside it that they blur the
surrogate. So a fit that is overdue explores and designs in `theta` too.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.modelling.model import Model
from diisjax.normalizer.design import around
from diisjax.normalizer.fitting import whitening
from diisjax.normalizer.target import Target
from diisjax.priors.prior import Prior
from diisjax.runtime import linalg, rng
from diisjax.runtime.staging import stage, when
from diisjax.runtime.types import Real
from diisjax.safeguards.base import Round
from diisjax.samplers import tmcmc
from diisjax.samplers.population import Population

_OFF_RIDGE = 10.0  # In sd of the natural parameters.


def _may_curve(prior: Prior) -> bool:
    is_bounded = type(prior) is Prior and prior.is_bounded.any()
    return prior.size <= tmcmc.MOST_PARAMETERS and bool(is_bounded)


@stage()
def _explore_in_own_units(key: rng.Key, target: Target, population: Population) -> Population:
    def log_density(theta: Array) -> Array:
        total = jax.vmap(target.model.log_prior)(theta) + target.log_likelihood(theta)
        return jnp.where(jnp.isfinite(total) & ~jax.vmap(prior.excludes)(theta), total, -jnp.inf)

    prior = target.model.prior
    theta = prior.constrain(population.z)[0]
    own = population._replace(z=theta, mean=theta.mean(0), covariance=linalg.covariance(theta))
    z = prior.unconstrain(tmcmc.explore(key, jax.tree_util.Partial(log_density), own).z)
    z = jnp.where(jnp.isfinite(z).all(1, keepdims=True), z, population.z)
    return population._replace(z=z, mean=z.mean(0), covariance=linalg.covariance(z))


def explore(found: Round) -> Population:
    if not _may_curve(found.target.model.prior):
        return found.population
    along = functools.partial(_explore_in_own_units, rng.fold_in(found.key, 4), found.target)
    return when(found.is_overdue, along, found.population, found.key, found.target)


@stage()
def _stretched_in_own_units(model: Model, z: Array, points: Array) -> Array:
    def natural(z: Array) -> Array:
        return jax.vmap(model.natural)(model.prior.constrain(z)[0])

    own = model.prior.unconstrain(around(model.prior.constrain(z)[0], len(points)))
    own = jnp.where(jnp.isfinite(own).all(1, keepdims=True), own, z[: len(points)])
    centre, _, to_white = whitening(natural(z))
    is_off = jnp.linalg.norm((natural(points) - centre) @ to_white, axis=1) > _OFF_RIDGE
    return jnp.where(is_off[:, None], own, points)


def search(found: Round, design: Array) -> tuple[Array, Real]:
    model = found.target.model
    if isinstance(model, Model) and _may_curve(model.prior):
        onto = functools.partial(_stretched_in_own_units, model, found.population.z)
        design = when(found.is_overdue, onto, design, model)
    return design, np.float64(0)
