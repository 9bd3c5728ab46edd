"""The weight of a far mode in which one hidden label takes all the data.

No simulation near the fitted mode shows it, but its likelihood has a closed form. So Laplace's
evidence of each mode is compared, with the fitted one's likelihood bridged from where C is known.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.models import abilities
from diisjax.models.abilities import Anchored, Collapsing
from diisjax.models.base import Model, Posterior
from diisjax.normalizer.bridge import bridge
from diisjax.normalizer.locate import Search, locate_mode
from diisjax.normalizer.target import Target
from diisjax.runtime import rng
from diisjax.runtime.blocks import Team
from diisjax.runtime.staging import numpy_for, on_host, stage, when
from diisjax.runtime.types import Count, Real
from diisjax.samplers.population import Population

_SAFE_LEAD = (
    8.0  # In log evidence, of a rough figure for the fitted mode over a bound on the other.
)


def _members(model: Posterior, theta: Array) -> list[tuple[Collapsing, Array]]:
    each = abilities.factors(model, theta) if isinstance(model, Model) else []
    return [(own, its) for own, its in each if isinstance(own, Collapsing)]


def _collapsed(model: Posterior, theta: Array) -> Array:
    return jnp.array([own.collapsed(its) for own, its in _members(model, theta)]).sum()


def _log_volume(covariance: Array) -> Array:
    return jnp.linalg.slogdet(2 * np.pi * covariance)[1] / 2


@stage()
def _fitted_mode(target: Target, population: Population) -> tuple[Array, Array, Array, Array]:
    """Its best point, Occam's factor there, its rough lead, and its members' lowest density."""
    prior, values = target.model.prior, target(population.z)
    theta = prior.constrain(population.z[jnp.argmax(values)])[0]
    occam = values.mean() + prior.size / 2 - target.log_likelihood(theta[None])[0]
    occam += _log_volume(population.covariance)
    lead = sum(own.lead(its) for own, its in _members(target.model, theta))
    return theta, occam, lead + occam + prior.jacobian_constant(), values.min()


@stage()
def _far_mode(target: Target, search: Search, lowest: Array) -> Array:
    """Its log evidence; or none, if the population is there already."""
    model, z = target.model, search.trial[0]
    theta, log_jacobian = model.prior.constrain(z)
    peak = _collapsed(model, theta) + model.log_prior(theta) + log_jacobian
    return jnp.where(target(z[None])[0] > lowest, -jnp.inf, peak + _log_volume(search.covariance))


def share(
    key: rng.Key, target: Target, population: Population, thinning: Count, team: Team
) -> Real:
    """Of the posterior. It is 0 for a model that has no such mode."""
    model = target.model
    if not _members(model, np.ones(model.prior.width)):
        return np.float64(0)
    theta, occam, lead, lowest = on_host(_fitted_mode(target, population))

    def weigh(_: Real) -> Real:
        odds = on_host(_far_mode(target, locate_mode(model, _collapsed, team), lowest)) - occam
        for k, (own, its) in enumerate(_members(model, theta)):
            for sign, part in zip((1, -1), abilities.parts(own), strict=True):
                assert isinstance(part, Anchored)
                found = bridge(rng.fold_in(key, k, 1 + sign), part, its, thinning, team, np.inf)
                odds += sign * found.log_c
        return (1 + numpy_for(odds).tanh(odds / 2)) / 2

    return when(team.agree(lead < _SAFE_LEAD), weigh, np.float64(0), key, target)
