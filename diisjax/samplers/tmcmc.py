"""Transformation-based MCMC, or TMCMC (Dutta and Bhattacharya, 2014).

One random size e = scale |N(0, 1)| moves all coordinates, each with its own random sign b_j:

    additive:        x'_j = x_j + b_j e,        with Jacobian 1;
    multiplicative:  x'_j = x_j exp(b_j e),     with Jacobian exp(e sum_j b_j).

The opposite signs lead back and are as likely, so the move is accepted with probability
min(1, Jacobian pi(x') / pi(x)). No gradient is needed.

As in Section 3.1 of the paper, TMCMC only finds the target's mean and covariance. If it mixes
badly, the perfect sampler's proposals fit worse, but its draws do not rest on that mixing.
"""

import jax.numpy as jnp
from jax import Array, lax

from diisjax.runtime import linalg, rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.staging import stage
from diisjax.runtime.types import Real
from diisjax.samplers.leaps import leap
from diisjax.samplers.population import LogDensity, Population

# TMCMC explores targets with up to this many parameters, where its moves are the cheaper to compile
# and to make. Beyond that, moves that follow the gradient mix sooner.
MOST_PARAMETERS = 6

# The number of times that the covariance is estimated anew. More epochs recover from a worse first
# guess, and cost proportionally more.
_EPOCHS = 4

# The acceptance rate to which the scale is tuned. A higher rate means shorter moves, and a lower
# one more wasted proposals. The best rate for a random walk lies between 0.23 and 0.44.
_ACCEPTANCE = 0.35

# The share of moves that are multiplicative, and the period of the collective ones. They help in
# heavy tails and along a common shift, but each takes the place of an ordinary additive move.
_MULTIPLICATIVE_SHARE = 0.1
_COLLECTIVE_PERIOD = 8


def move(
    key: rng.Key,
    log_density: LogDensity,
    x: Array,
    current: Array,
    scale: Real,
    multiplicative: float,
    collective: Real,
) -> tuple[Array, Array, Array]:
    """Make one move in each chain. Return the states, their log density, and which chains moved.

    Args:
        x: the states, [chains, d].
        current: their log density. A chain at minus infinity accepts any proposal.
        scale: the scale of the move's size e.
        multiplicative: the probability that the move is multiplicative.
        collective: whether all coordinates share one sign. This is the paper's deterministic step.
    """
    uniforms = rng.uniform32(key, (len(x), 3 + x.shape[1])).astype(float)
    for_size, for_kind, for_acceptance = uniforms[:, :1], uniforms[:, 1:2], uniforms[:, 2]
    for_signs = jnp.where(collective, uniforms[:, 3:4], uniforms[:, 3:])

    # sqrt(2) erfinv(u) is the quantile function of |N(0, 1)|.
    size = scale * 2**0.5 * lax.erf_inv(for_size.astype(jnp.float32))
    shift = size * jnp.sign(for_signs - 0.5)
    is_multiplicative = for_kind < multiplicative
    proposal = jnp.where(is_multiplicative, x * jnp.exp(shift), x + shift)
    log_jacobian = jnp.where(is_multiplicative, shift, 0).sum(1)

    proposed = log_density(proposal)
    ratio = jnp.exp(proposed + log_jacobian - current)
    accept = (for_acceptance < ratio) | (current == -jnp.inf)
    return jnp.where(accept[:, None], proposal, x), jnp.where(accept, proposed, current), accept


def _run_epoch(key: rng.Key, log_density: LogDensity, x: Array, steps: int) -> tuple[Array, Array]:
    """Move chains on a nearly standardized target. Return their states and log density.

    The scale starts at 2.4 / sqrt(d), the best for a random walk on a standard normal. After each
    move its logarithm gains the amount by which the acceptance rate exceeded `_ACCEPTANCE`.
    """
    chains, size = x.shape

    def step(count: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, current, log_scale = carry
        # The first move has size 0 and only evaluates the start, so the density is compiled once.
        is_first = count == 0
        scale = jnp.where(is_first, 0, jnp.exp(log_scale))
        collective = count % _COLLECTIVE_PERIOD == _COLLECTIVE_PERIOD - 1
        x, current, accept = move(
            rng.fold_in(key, count),
            log_density,
            x,
            current,
            scale,
            _MULTIPLICATIVE_SHARE,
            collective,
        )
        return x, current, log_scale + jnp.where(is_first, 0, accept.mean() - _ACCEPTANCE)

    start = (x, jnp.full(chains, -jnp.inf), jnp.log(2.4 / size**0.5))
    x, current, _ = lax.fori_loop(0, steps, step, start)
    return x, current


def _without_stragglers(x: Array, log_density: Array) -> Array:
    """Move each chain that is far out in a tail to the best one, lest it inflate the covariance.

    A normal draw lies chi-squared(d) / 2 below the mode in log density, and almost never as much
    as 25 + 2 d. A smaller allowance would cut off real heavy tails.
    """
    is_straggler = log_density < log_density.max() - 25 - 2 * x.shape[1]
    return jnp.where(is_straggler[:, None], x[jnp.argmax(log_density)], x)


# With one or two parameters, the whole run takes less time than optimizing its code would.
@stage(light=lambda key, target, population: len(population.mean) <= 2)
def explore(key: rng.Key, target: LogDensity, population: Population) -> Population:
    """Return the population after it has moved to `target`, with its new mean and covariance.

    In each epoch the chains move in the coordinates that the last estimates standardize.
    """
    chains, size = population.z.shape
    # A random walk needs a number of moves proportional to d to cross the target.
    steps = 20 + 4 * size
    leaps = 4 + 4 * size
    # A covariance has of the order of d^2 entries, so the old estimate counts as d^2 / 4 chains.
    new_weight = chains / (chains + size**2 / 4)

    def epoch(index: Array, old: Population) -> Population:
        own_key = rng.fold_in(key, index)
        factor = linalg.cholesky(old.covariance)
        x = (old.z - old.mean) @ linalg.invert_lower(factor).T
        x, log_density = _run_epoch(own_key, lambda x: target(old.mean + x @ factor.T), x, steps)
        z = old.mean + _without_stragglers(x, log_density) @ factor.T
        z = leap(rng.fold_in(own_key, steps), target, z, leaps)
        covariance = old.covariance + new_weight * (linalg.covariance(z) - old.covariance)
        return Population(z, z.mean(0), covariance, old.steps)

    return lax.fori_loop(0, _EPOCHS, epoch, population)


def explore_alone(
    key: rng.Key, target: LogDensity, population: Population, communicator: Communicator
) -> Population:
    """Run `explore` on every rank separately, since it is too little work to share."""
    return explore(key, target, population)
