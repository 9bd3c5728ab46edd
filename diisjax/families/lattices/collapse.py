"""The weight of a far mode in which one hidden label takes the whole image.

With a strong enough coupling, all pixels have one label, and the image is plain noise about one
mean. No simulation near the fitted mode shows that mode, but its likelihood has a closed form. So
the two modes are compared by Laplace's approximation to the mass of each,

    log mass = log posterior at the peak + log det(2 pi covariance) / 2.

The fitted mode's likelihood is known only up to a constant. A cheap bound usually rules the far
mode out. Where it does not, the constant is found by integrating from a point where C is known.

In a small image the fit may itself end in the one-label mode. The mode that it has left, with weak
coupling, is then weighed in the same way, by a closed form that approximates its likelihood.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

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
from diisjax.runtime.staging import negated, numpy_for, on_host, stage, when
from diisjax.runtime.types import Flag, Floats, Real
from diisjax.samplers.population import Population
from diisjax.simulation.bridge import Aim, bridge
from diisjax.simulation.exact_search import locate_mode
from diisjax.simulation.newton import ModeSearch

if TYPE_CHECKING:
    from diisjax.families.lattices.hidden_potts import HiddenPotts

_ClosedForm: TypeAlias = Callable[[Model, Array], Array]  # A log likelihood, at one theta.

# A mode that trails by so much in log mass is ruled out by the rough bound alone. A larger margin
# is safer, and sends more fits to the costly integration.
_SAFE_LEAD = 8.0
# The standard error of each integral. The time grows with its inverse square, and the verdict only
# needs to know the odds to within a factor of two or so.
_AIM = Aim(error=0.25)
# The weight of the one-label mode, over that of its part in which no pixel has another label.
_WITH_STRAYS = 2.0
# The least curvature at weak coupling, as a share of that for labels that are seen. With none, the
# peak could lie at a strong coupling, where the parabola does not hold.
_LEAST_CURVED = 0.1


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


def _mixture(image: "HiddenPotts", theta: Array) -> Array:
    """The log likelihood with no coupling, which needs no simulation."""
    labellings = image.sites.is_site.sum() * math.log(image.n_colors)
    return image.given_image().uncoupled(theta)[1] - labellings


def _lead_of_mixture(image: "HiddenPotts", theta: Array) -> Array:
    """How far the `_mixture` exceeds the most that a single label could give."""
    centre, spread, _ = jnp.reshape(image.observed, (3, -1))
    return _mixture(image, theta) - _log_density_of_noise(image, centre, spread)


def _weakly_coupled_image(image: "HiddenPotts", theta: Array) -> Array:
    """The log likelihood as a parabola in the coupling, about 0.

    Let S be the number of like pairs among P, with K independent labels. The slope is
    E[S | image] - P / K. The curvature is Var(S) - Var(S | image), where Var(S) = P (K - 1) / K^2,
    and the covariances between pairs are left out of the second term.
    """
    sites, count, coupling = image.sites, image.n_colors, image.parts(theta)[0]
    chances = jax.nn.softmax(image.given_image().log_densities(theta))
    # Every pair appears twice in the table of neighbours, whose empty entries get the chance 0.
    alike = (chances * jnp.pad(chances, ((0, 1), (0, 0)))[sites.neighbours]).sum(2)
    pairs = jnp.sum(sites.neighbours < sites.slots) / 2
    slope, variance = alike.sum() / 2 - pairs / count, pairs * (count - 1) / count**2
    curvature = jnp.maximum(variance - (alike * (1 - alike)).sum() / 2, _LEAST_CURVED * variance)
    return _mixture(image, theta) + slope * coupling - curvature * coupling**2 / 2


def _weakly_coupled(model: Model, theta: Array) -> Array:
    return jnp.array([_weakly_coupled_image(*one) for one in _images(model, theta)]).sum()


def _log_volume(covariance: Array) -> Array:
    return jnp.linalg.slogdet(2 * np.pi * covariance)[1] / 2


@stage()
def _rough_lead(model: Model, population: Population) -> Array:
    """The fitted mode's rough log mass, less an upper bound on the far mode's."""
    theta, log_jacobian = model.prior.constrain(population.mean)
    lead = sum(_lead_of_mixture(*one) for one in _images(model, theta))
    log_prior = model.log_prior(theta) + log_jacobian + model.prior.jacobian_constant()
    return lead + log_prior + _log_volume(population.covariance)


class _Mode(NamedTuple):
    """A mode whose likelihood has a closed form.

    Attributes:
        is_fitted: whether the fitted posterior reaches its peak.
    """

    log_mass: Real
    is_fitted: Flag


@stage("log_likelihood")
def _laplace(
    log_likelihood: _ClosedForm, model: Model, target: Target, z: Array, search: ModeSearch
) -> _Mode:
    (theta,), (log_jacobian,) = model.prior.constrain(search.trial)
    peak = log_likelihood(model, theta) + model.log_prior(theta) + log_jacobian
    values = target(jnp.vstack([search.trial, z]))
    return _Mode(peak + _log_volume(search.covariance), values[0] > values[1:].min())


def _mode_of(log_likelihood: _ClosedForm, fitted: Fitted, communicator: Communicator) -> _Mode:
    model, target, population, _ = fitted
    search = locate_mode(model, BoundFunction(log_likelihood, model), communicator)
    return on_host(_laplace(log_likelihood, model, target, population.z, search))


@stage()
def _fitted_mass(model: Model, target: Target, population: Population) -> tuple[Array, Array]:
    """The population's best point, and its mode's log mass if the likelihood there were 1."""
    values = target(population.z)
    best = model.prior.constrain(population.z)[0][jnp.argmax(values)]
    # The log density of a normal peaks d / 2 above its mean over the draws.
    peak = values.mean() + population.z.shape[1] / 2 - target.log_likelihood(best[None])[0]
    return best, peak + _log_volume(population.covariance)


def share_from(log_odds: Real, is_sound: Flag) -> Real:
    """The logistic function of the odds. Chains that did not mix rule the far mode out only if they
    do so by a wide margin."""
    xp = numpy_for(log_odds, is_sound)
    counted = xp.where(is_sound | (log_odds < -_SAFE_LEAD), log_odds, xp.maximum(log_odds, 0))
    return (1 + xp.tanh(counted / 2)) / 2


def collapsed_share(key: rng.Key, fitted: Fitted, communicator: Communicator) -> Real:
    """The share of the posterior that lies in the one-label mode. If the fit ended there, it is the
    share of the mode with weak coupling."""
    model, target, population, thinning = fitted
    none: Real = np.float64(0)

    def weigh_collapsed(collapsed: _Mode, _: Real) -> Real:
        theta, log_mass = on_host(_fitted_mass(model, target, population))
        denominator, numerator = (
            bridge(rng.fold_in(key, k), part, theta, thinning, communicator, _AIM)
            for k, part in enumerate(model.normalized())
        )
        log_likelihood = numerator.log_c - denominator.log_c
        log_odds = collapsed.log_mass - log_mass - log_likelihood
        return share_from(log_odds, numerator.is_sound & denominator.is_sound)

    def weigh_weak(collapsed: _Mode, _: Real) -> Real:
        weak = _mode_of(_weakly_coupled, fitted, communicator)
        share = share_from(weak.log_mass - collapsed.log_mass, np.True_)
        return numpy_for(weak, share).where(weak.is_fitted, 0.0, share)

    def weigh(_: Real) -> Real:
        collapsed = _mode_of(_collapsed, fitted, communicator)
        has_collapsed = communicator.agree(collapsed.is_fitted)
        share = when(has_collapsed, partial(weigh_weak, collapsed), none, key, target)
        return when(negated(has_collapsed), partial(weigh_collapsed, collapsed), share, key, target)

    is_in_doubt = communicator.agree(on_host(_rough_lead(model, population)) < _SAFE_LEAD)
    return when(is_in_doubt, weigh, none, key, target)
