"""The weight of a far mode in which one hidden label takes the whole image.

With a strong enough coupling, all pixels have one label, and the image is plain noise about one
mean. No simulation near the fitted mode shows that mode, but its likelihood has a closed form. So
the two modes are compared by Laplace's approximation to the mass of each,

    log mass = log posterior at the peak + log det(2 pi covariance) / 2.

The fitted mode's likelihood is known only up to a constant. A cheap bound usually rules the far
mode out. Where it does not, the constant is found by integrating from a point where C is known.
"""

import math
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.families.lattices.relabelling import Relabelled
from diisjax.modelling.model import Model
from diisjax.modelling.parts import Fitted
from diisjax.modelling.reduction import BoundFunction
from diisjax.normalizer.target import Target
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.staging import numpy_for, on_host, stage, when
from diisjax.runtime.types import Flag, Floats, Real
from diisjax.samplers.population import Population
from diisjax.simulation.bridge import Aim, bridge
from diisjax.simulation.exact_search import locate_mode
from diisjax.simulation.newton import ModeSearch

if TYPE_CHECKING:
    from diisjax.families.lattices.hidden_potts import HiddenPotts

# A mode that trails by so much in log mass is ruled out by the rough bound alone. A larger margin
# is safer, and sends more fits to the costly integration.
_SAFE_LEAD = 8.0
# The standard error of each integral. The time grows with its inverse square, and the verdict only
# needs to know the odds to within a factor of two or so.
_AIM = Aim(error=0.25)
# The weight of the one-label mode, over that of its part in which no pixel has another label.
_WITH_STRAYS = 2.0


def _images(model: Model, theta: Array) -> list[tuple["HiddenPotts", Array]]:
    """Each image's model and parameters. A `Joint` model has several, which collapse together."""
    return cast(list[tuple["HiddenPotts", Array]], model.factors(theta))


def _log_density_of_noise(image: "HiddenPotts", mean: Floats, sd: Floats) -> Array:
    """For a `mean` and an `sd` [..., channels]: the image's log density, were that the only label.
    It follows from the mean and the sd of the pixels."""
    count = jnp.sum(~jnp.isnan(image.pixels[:, 0]))
    centre, spread, _ = jnp.reshape(image.observed, (3, -1))
    return count * (dist.Normal(mean, sd).log_prob(centre) - (spread / sd) ** 2 / 2).sum(-1)


def _collapsed_image(image: "HiddenPotts", theta: Array) -> Array:
    """The log likelihood where one label takes nearly all pixels.

    A search finds one label's mode, which stands for all. Under a `Relabelled` prior the fitted
    mode has a copy for each order of the labels, and so is weighed against fewer of these.
    """
    (coupling, mean, sd), sites = image.parts(theta), image.sites
    degrees = (sites.neighbours < sites.slots).sum(0)
    # The expected number of single pixels with another label. None has, with probability e^-strays.
    strays = (image.n_colors - 1) * jnp.exp(-coupling * degrees) @ (degrees > 0)
    log_copies = math.lgamma(image.n_colors + 1) if isinstance(image.prior, Relabelled) else 0.0
    any_label = jax.nn.logsumexp(_log_density_of_noise(image, mean, sd))
    return any_label + math.log(_WITH_STRAYS) - strays - log_copies


def _collapsed(model: Model, theta: Array) -> Array:
    return jnp.array([_collapsed_image(*one) for one in _images(model, theta)]).sum()


def _lead_of_mixture(image: "HiddenPotts", theta: Array) -> Array:
    """The log likelihood with no coupling, which needs no simulation, less the most that a single
    label could give."""
    labellings = image.sites.is_site.sum() * math.log(image.n_colors)
    mixture = image.given_image().uncoupled(theta)[1] - labellings
    centre, spread, _ = jnp.reshape(image.observed, (3, -1))
    return mixture - _log_density_of_noise(image, centre, spread)


def _log_volume(covariance: Array) -> Array:
    return jnp.linalg.slogdet(2 * np.pi * covariance)[1] / 2


@stage()
def _rough_lead(model: Model, population: Population) -> Array:
    """The fitted mode's rough log mass, less an upper bound on the far mode's."""
    theta, log_jacobian = model.prior.constrain(population.mean)
    lead = sum(_lead_of_mixture(*one) for one in _images(model, theta))
    log_prior = model.log_prior(theta) + log_jacobian + model.prior.jacobian_constant()
    return lead + log_prior + _log_volume(population.covariance)


@stage()
def _odds(
    model: Model, target: Target, population: Population, far: ModeSearch
) -> tuple[Array, Array]:
    """The population's best point, and the far mode's log odds if the likelihood there were 1."""
    z = jnp.vstack([far.trial, population.z])
    (theta, log_jacobian), values = model.prior.constrain(z), target(z)
    best = theta[1 + jnp.argmax(values[1:])]
    # The log density of a normal peaks d / 2 above its mean over the draws.
    fitted = values[1:].mean() + z.shape[1] / 2 - target.log_likelihood(best[None])[0]
    peak = _collapsed(model, theta[0]) + model.log_prior(theta[0]) + log_jacobian[0]
    odds = peak + _log_volume(far.covariance) - fitted - _log_volume(population.covariance)
    is_fitted_already = values[0] > values[1:].min()
    return best, jnp.where(is_fitted_already, -jnp.inf, odds)


def share_from(log_odds: Real, is_sound: Flag) -> Real:
    """The logistic function of the odds. Chains that did not mix rule the far mode out only if they
    do so by a wide margin."""
    xp = numpy_for(log_odds, is_sound)
    counted = xp.where(is_sound | (log_odds < -_SAFE_LEAD), log_odds, xp.maximum(log_odds, 0))
    return (1 + xp.tanh(counted / 2)) / 2


def collapsed_share(key: rng.Key, fitted: Fitted, communicator: Communicator) -> Real:
    """The share of the posterior that lies in the one-label mode."""
    model, target, population, thinning = fitted

    def weigh(_: Real) -> Real:
        far = locate_mode(model, BoundFunction(_collapsed, model), communicator)
        theta, odds = on_host(_odds(model, target, population, far))
        denominator, numerator = (
            bridge(rng.fold_in(key, k), part, theta, thinning, communicator, _AIM)
            for k, part in enumerate(model.normalized())
        )
        log_likelihood = numerator.log_c - denominator.log_c
        return share_from(odds - log_likelihood, numerator.is_sound & denominator.is_sound)

    is_in_doubt = communicator.agree(on_host(_rough_lead(model, population)) < _SAFE_LEAD)
    none: Real = np.float64(0)
    return when(is_in_doubt, weigh, none, key, target)
