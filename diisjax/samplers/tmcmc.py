"""Transformation-based MCMC (Dutta and Bhattacharya, 2014): one step size moves all coordinates.

Its output only places the design and shapes the proposals. The draws do not rest on its mixing.
"""

import jax.numpy as jnp
from jax import Array, lax

from diisjax.runtime import linalg, rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.staging import stage
from diisjax.runtime.types import Real
from diisjax.samplers.population import LogDensity, Population, leap

MOST_PARAMETERS = 6  # Beyond, moves that follow the gradient mix sooner.
_EPOCHS = 4  # In each, the proposals' shape is fixed.
_ACCEPTANCE = 0.35


def move(
    key: rng.Key,
    log_density: LogDensity,
    x: Array,
    current: Array,
    scale: Real,
    multiplicative: float,
    collective: Real,
) -> tuple[Array, Array, Array]:
    """One Metropolis step for each row of `x`: the new rows, their log density, and who moved.

    Each coordinate gains or loses e, or with probability `multiplicative` is multiplied or
    divided by exp(e). A `collective` move, the deterministic step, treats all coordinates alike.
    """
    variates = rng.uniform32(key, (len(x), 3 + x.shape[1])).astype(float)
    size = scale * 2**0.5 * lax.erf_inv(variates[:, :1].astype(jnp.float32))
    multiply = variates[:, 1:2] < multiplicative
    shift = size * jnp.sign(jnp.where(collective, variates[:, 3:4], variates[:, 3:]) - 0.5)
    proposal = jnp.where(multiply, x * jnp.exp(shift), x + shift)
    proposed = log_density(proposal)
    log_jacobian = (shift * multiply).sum(1)
    accept = (variates[:, 2] < jnp.exp(proposed + log_jacobian - current)) | (current == -jnp.inf)
    return jnp.where(accept[:, None], proposal, x), jnp.where(accept, proposed, current), accept


@stage(light=lambda key, target, population: len(population.mean) <= 2)
def explore(key: rng.Key, target: LogDensity, population: Population) -> Population:
    """Move a population to `target`, adapting the proposals' shape and size as it goes."""
    chains, size = population.z.shape
    steps = 20 + 4 * size
    # A covariance in many dimensions needs more samples than an epoch gives.
    trust = chains / (chains + size**2 / 4)

    def epoch(index: Array, population: Population) -> Population:
        z, mean, covariance, _ = population
        factor = linalg.cholesky(covariance)

        def step(count: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, current, log_scale = carry
            x, current, accept = move(
                rng.fold_in(key, index, count),
                lambda x: target(mean + x @ factor.T),
                x,
                current,
                jnp.where(count == 0, 0, jnp.exp(log_scale)),  # The first only evaluates.
                0.1,
                count % 8 == 7,
            )
            return x, current, log_scale + (accept.mean() - _ACCEPTANCE) * (count > 0)

        x = (z - mean) @ linalg.invert_lower(factor).T
        start = (x, jnp.full(chains, -jnp.inf), jnp.log(2.4 / size**0.5))
        x, current, _ = lax.fori_loop(0, steps, step, start)
        lost = current < current.max() - 25 - 2 * size
        z = mean + jnp.where(lost[:, None], x[jnp.argmax(current)], x) @ factor.T
        z = leap(rng.fold_in(key, index, steps), target, z, 4 + 4 * size)
        covariance += trust * (linalg.covariance(z) - covariance)
        return Population(z, z.mean(0), covariance, population.steps)

    return lax.fori_loop(0, _EPOCHS, epoch, population)


def explore_alone(
    key: rng.Key, target: LogDensity, population: Population, communicator: Communicator
) -> Population:
    """`explore` is too little work to share: every rank does it for itself."""
    return explore(key, target, population)
