"""What a model's own approximations leave out. It counts as misfit."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.modelling import abilities
from diisjax.modelling.model import Model
from diisjax.runtime.staging import on_host, stage
from diisjax.runtime.types import Real
from diisjax.samplers.population import Population

_DRAWS = 64  # At which it is measured.


@stage(light=False)
def quadrature_error(model: abilities.Quadrature, population: Population) -> tuple[Array, Array]:
    """By a finer rule: the sd of the error in log C, and the most that it moves a mean, in sd."""
    z = population.z[:_DRAWS]
    theta = model.prior.constrain(z)[0]
    error = model.finer().log_normalizer(theta) - model.log_normalizer(theta)
    error -= error.mean()
    return error.std(), jnp.abs(error @ ((z - z.mean(0)) / z.std(0))).max() / len(z)


@stage()
def _missed(model: Model, z: Array) -> Array:
    def at(theta: Array) -> Real:
        each = abilities.factors(model, theta)
        parts = [own.missed(its) for own, its in each if isinstance(own, abilities.Approximate)]
        return (jnp.array(parts) ** 2).sum()

    return jnp.sqrt(jax.lax.map(at, model.prior.constrain(z[:_DRAWS])[0]).mean())


def missed_energy(model: Model, population: Population) -> Real:
    """Only a curved family has any."""
    factors = abilities.factors(model, np.ones(model.prior.width))
    if model.is_exponential or not isinstance(factors[0][0], abilities.Approximate):
        return np.float64(0)
    return on_host(_missed(model, population.z))
