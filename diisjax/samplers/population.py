"""A population of Markov chains that roughly follows the target.

It tells the fit where to simulate, and gives the samplers their mean, covariance and starting
points. Its members are never returned as draws, so they need not be independent or exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from diisjax.runtime import linalg, rng
from diisjax.runtime.staging import LIGHT_PARAMETERS, stage
from diisjax.runtime.types import Count

# An unnormalized log density, which maps z [points, d] to [points]. It must be a pytree, so that
# compiled code can take it as an argument.
LogDensity = Callable[[Array], Array]

# The value of `Population.steps` before it is tuned. With fewer steps the first moves may all be
# rejected, and more only cost time.
_UNTUNED_STEPS = 6


class Population(NamedTuple):
    """The current states of the chains, and what they have learned about the target.

    Attributes:
        z: the states, [chains, d].
        mean: an estimate of the target's mean.
        covariance: an estimate of its covariance, which may be steadier than that of `z`.
        steps: the tuned number of leapfrog steps in a Hamiltonian move. Under a spike-and-slab
            prior it holds the length of a sweep instead; see `spike_frame.SHARE_UNITS`.
    """

    z: Array
    mean: Array
    covariance: Array
    steps: Count


@stage("chains", light=lambda key, mean, *_: len(mean) <= LIGHT_PARAMETERS)
def scatter(key: rng.Key, mean: Array, covariance: Array, chains: int) -> Population:
    """Return a new population, drawn from the normal distribution with these moments."""
    z = mean + rng.normal(key, (chains, len(mean))) @ linalg.cholesky(covariance).T
    return Population(z, mean, covariance, jnp.array(_UNTUNED_STEPS, int))
