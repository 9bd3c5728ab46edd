"""The dangers that a model itself declares, in its `risks` and its `exact_sum`.

A family knows what may go wrong at one value of the parameters. These functions average that over
the posterior, and give the figures for the report. Each gives 0 for a model without the danger.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.modelling.model import Model
from diisjax.modelling.parts import Fitted
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.staging import on_host, stage
from diisjax.runtime.types import Real, certain
from diisjax.samplers.population import Population

# An error is measured at so many posterior draws, which give its sd to within a tenth. Each costs
# a further evaluation of the model.
_DRAWS = 64


@stage("has_far_moves")
def _far_phase_share(model: Model, z: Array, has_far_moves: bool) -> Array:
    far_phase = certain(model.risks.far_phase)
    test = far_phase.dominates if has_far_moves else far_phase.may_matter
    return jnp.mean(test(model.prior.constrain(z)[0]), dtype=float)


def far_phase_share(model: Model, population: Population, has_far_moves: bool) -> Real:
    """The share of the posterior at which a far phase outweighs the data's: `degenerate`.

    While the simulator does without the model's far moves, it is the share at which it might.
    """
    if model.risks.far_phase is None:
        return np.float64(0)
    return on_host(_far_phase_share(model, population.z, has_far_moves))


@stage()
def _energy_error(model: Model, z: Array) -> Array:
    theta = model.prior.constrain(z[:_DRAWS])[0]
    errors = jax.lax.map(lambda point: certain(model.risks.energy_error)(point), theta)
    return jnp.sqrt(jnp.mean(errors**2))


def energy_error(model: Model, population: Population) -> Real:
    """The root mean square of what the model's energy leaves out. It counts towards `misfit`."""
    if model.risks.energy_error is None:
        return np.float64(0)
    return on_host(_energy_error(model, population.z))


@stage(light=False)
def quadrature_error(model: Model, population: Population) -> tuple[Array, Array]:
    """How much a finer rule changes an approximate sum: `misfit` and `surrogate_error`.

    The first is the sd over the posterior of the change e in log C. To first order, that change
    moves the posterior mean of a coordinate by -Cov(z, e), and the second is the largest such
    shift, in posterior sd.
    """
    exact, z = certain(model.exact_sum), population.z[:_DRAWS]
    theta = model.prior.constrain(z)[0]
    error = certain(exact.refined)(theta) - exact.log_normalizer(theta)
    error -= error.mean()
    standardized = (z - z.mean(0)) / z.std(0)
    return error.std(), jnp.abs(error @ standardized).max() / len(z)


def other_modes_share(key: rng.Key, fitted: Fitted, communicator: Communicator) -> Real:
    """The share of the posterior in modes far from the fitted one: `other_modes`."""
    search = fitted.model.risks.other_modes
    return np.float64(0) if search is None else search(key, fitted, communicator)
