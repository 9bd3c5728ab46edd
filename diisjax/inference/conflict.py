"""A warning for when a prior that nobody chose decides the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.models import laws
from diisjax.normalizer.target import Target
from diisjax.runtime import linalg
from diisjax.runtime.errors import notice
from diisjax.runtime.staging import stage
from diisjax.samplers.population import Population

_MATTERS = 0.3  # A posterior sd above this share of the prior's, or a mean
_FAR = 2.5  # this many of the prior's sd from its centre, calls for a closer look.
_AGAINST = 3.5  # Standard errors between the posterior and where the data alone points.
_MOST_PARAMETERS = 64  # Beyond, the Hessian is costly, and shrinking is what a prior is for.


def _in_prior_units(target: Target, population: Population) -> np.ndarray:
    """[chains, d]: the distance from a default prior's centre, in its sd, and 0 for other priors.

    On the host, so that the usual fit compiles nothing for this.
    """
    prior, z, columns = target.model.prior, np.asarray(population.z), []
    for parameter in prior.free:
        own, z = np.split(z, [parameter.size], 1)
        law = prior.distributions[parameter.name]
        found = laws.centre_and_scale(law) if parameter.name in prior.defaulted else None
        if found is None or parameter.rising or prior.logit:
            columns.append(0 * own)
        else:
            values = np.exp(own) if isinstance(laws.core(law), dist.HalfNormal) else own
            columns.append((values - found[0]) / found[1])
    return np.concatenate(columns, 1)


@stage()
def _pull(target: Target, population: Population) -> Array:
    """For each parameter, a Newton step on the likelihood alone, in its standard errors."""
    factor = linalg.cholesky(population.covariance)

    def log_likelihood(x: Array) -> Array:
        return target.log_likelihood(
            target.model.prior.constrain(population.mean + factor @ x)[0][None]
        )[0]

    slope, times_hessian = jax.linearize(jax.grad(log_likelihood), 0 * population.mean)
    values, axes = jnp.linalg.eigh(-jax.lax.map(times_hessian, jnp.eye(len(slope))))
    # Where the likelihood is flat, a slope within a surrogate's noise says nothing.
    slopes = jnp.where(jnp.abs(slope @ axes) > 0.1, slope @ axes, 0)
    variances = 1 / jnp.maximum(jnp.abs(values), 1e-6)
    directions = factor @ axes
    return jnp.abs(directions @ (variances * slopes)) / jnp.sqrt(directions**2 @ variances)


def warn_of_default_priors(target: Target, population: Population) -> None:
    prior, scaled = target.model.prior, _in_prior_units(target, population)
    pull = np.abs(scaled.mean(0))  # A posterior far out in its prior is being held back.
    suspects = (scaled.std(0) > _MATTERS) | (pull > _FAR)
    if suspects.any() and prior.size <= _MOST_PARAMETERS:
        pull = np.asarray(_pull(target, population)) * suspects
    if pull.max() > _AGAINST:
        column = [name for parameter in prior.free for name in parameter.columns][pull.argmax()]
        notice(
            f"The default prior pulls {column} against the data, by {pull.max():.1f} standard "
            "errors. Choose a prior that suits the data's units, or centre and scale the data."
        )
