"""A phase that the simulator does not reach may outweigh the data's."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.modelling.abilities import Phased
from diisjax.modelling.model import Model
from diisjax.runtime.staging import on_host, stage
from diisjax.runtime.types import Real
from diisjax.samplers.population import Population


@stage("has_far_moves")
def _far_share(model: Phased, z: Array, has_far_moves: bool) -> Array:
    test = model.is_degenerate if has_far_moves else model.far_phase_may_matter
    return jnp.mean(test(model.prior.constrain(z)[0]), dtype=float)


def share(model: Model, simulator: Model, population: Population) -> Real:
    """The share of the population at which it outweighs the data's; or, while the `simulator` does
    without the model's far moves, at which it might."""
    if not isinstance(model, Phased):
        return np.float64(0)
    return on_host(_far_share(model, population.z, simulator is model))
