"""The weight of a far mode in which one hidden label takes all the data.

No simulation near the fitted mode shows it, but its likelihood has a closed form. So Laplace's
evidence of each mode is compared, with the fitted one's likelihood bridged from where C is known.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.modelling import abilities
from diisjax.modelling.abilities import Collapsing
from diisjax.modelling.model import Model, Posterior
from diisjax.normalizer.bridge import bridge
from diisjax.normalizer.locate import Search, locate_mode
from diisjax.normalizer.target import Target
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.staging import numpy_for, on_host, stage, when
from diisjax.runtime.types import Count, Flag, Floats, Real
from diisjax.samplers.population import Population

_SAFE_LEAD = 8.0  # Of the fitted mode's rough log evidence, over a bound on the other's.
_AIM = 0.25  # The standard error of each bridge.


def _members(model: Posterior, theta: Floats) -> list[tuple[Collapsing, Array]]:
    each = abilities.factors(model, theta) if isinstance(model, Model) else []
    return [(own, its) for own, its in each if isinstance(own, Collapsing)]


def _collapsed(model: Posterior, theta: Array) -> Array:
    return jnp.array([own.collapsed(its) for own, its in _members(model, theta)]).sum()


def _log_volume(covariance: Array) -> Array:
    return jnp.linalg.slogdet(2 * np.pi * covariance)[1] / 2


@stage()
def _rough_lead(model: Posterior, population: Population) -> Array:
    theta, log_jacobian = model.prior.constrain(population.mean)
    lead = sum(own.lead(its) for own, its in _members(model, theta))
    log_prior = model.log_prior(theta) + log_jacobian + model.prior.jacobian_constant()
    return lead + log_prior + _log_volume(population.covariance)


@stage()
def _odds(target: Target, population: Population, far: Search) -> tuple[Array, Array]:
    """The population's best point, and the far mode's log odds if the likelihood there were 1."""
    model, z = target.model, jnp.vstack([far.trial, population.z])
    (theta, log_jacobian), values = model.prior.constrain(z), target(z)
    best = theta[1 + jnp.argmax(values[1:])]
    fitted = values[1:].mean() + z.shape[1] / 2 - target.log_likelihood(best[None])[0]
    peak = _collapsed(model, theta[0]) + model.log_prior(theta[0]) + log_jacobian[0]
    odds = peak + _log_volume(far.covariance) - fitted - _log_volume(population.covariance)
    is_fitted_already = values[0] > values[1:].min()
    return best, jnp.where(is_fitted_already, -jnp.inf, odds)


def share_from(log_odds: Real, is_sound: Flag) -> Real:
    """Bridges whose chains did not mix rule the mode out only if they do so by far."""
    xp = numpy_for(log_odds, is_sound)
    counted = xp.where(is_sound | (log_odds < -_SAFE_LEAD), log_odds, xp.maximum(log_odds, 0))
    return (1 + xp.tanh(counted / 2)) / 2


def share(
    key: rng.Key,
    target: Target,
    population: Population,
    thinning: Count,
    communicator: Communicator,
) -> Real:
    """Of the posterior. It is 0 for a model that has no such mode."""
    model = target.model
    if not _members(model, np.ones(model.prior.width)):
        return np.float64(0)
    lead = on_host(_rough_lead(model, population))

    def weigh(_: Real) -> Real:
        theta, odds = on_host(
            _odds(target, population, locate_mode(model, _collapsed, communicator))
        )
        free, held = (
            bridge(rng.fold_in(key, k), part, theta, thinning, communicator, _AIM)
            for k, part in enumerate(abilities.parts(model))
        )
        return share_from(odds + free.log_c - held.log_c, free.is_sound & held.is_sound)

    none: Real = np.float64(0)
    return when(communicator.agree(lead < _SAFE_LEAD), weigh, none, key, target)
