"""A warning for when a prior that nobody chose decides the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.normalizer.target import Target
from diisjax.priors import distributions
from diisjax.priors.prior import Prior
from diisjax.runtime import linalg
from diisjax.runtime.errors import notice
from diisjax.runtime.staging import stage
from diisjax.samplers.population import Population

_MATTERS = 0.3  # A posterior sd above this share of the prior's, or a mean
_FAR = 2.5  # this many of the prior's sd from its centre, calls for a closer look.
_AGAINST = 3.5  # Standard errors between the posterior and where the data alone points.
_MOST_PARAMETERS = 64  # Beyond, the Hessian is costly, and shrinking is what a prior is for.


def _in_prior_units(prior: Prior, population: Population) -> np.ndarray:
    """[chains, d]: the distance from a default prior's centre, in its sd, and 0 for other priors.

    On the host, so that the usual fit compiles nothing for this.
    """
    z, columns = np.asarray(population.z), []
    for parameter in prior.free:
        own, z = np.split(z, [parameter.size], 1)
        distribution = distributions.core(prior.distributions[parameter.name])
        if prior.logit and isinstance(distribution, dist.LogNormal | dist.HalfNormal):
            own = 2 * own  # The paper's map to a half-line is exp(2 z).
        if parameter.name not in prior.defaulted or parameter.rising:
            columns.append(0 * own)
        elif isinstance(distribution, dist.MultivariateNormal):
            columns.append(
                np.linalg.solve(distribution.scale_tril, (own - np.asarray(distribution.loc)).T).T
            )
        elif isinstance(distribution, dist.Normal | dist.LogNormal):
            columns.append((own - np.asarray(distribution.loc)) / np.asarray(distribution.scale))
        else:
            is_half = isinstance(distribution, dist.HalfNormal)
            columns.append(np.exp(own) / np.asarray(distribution.scale) if is_half else 0 * own)
    return np.concatenate(columns, 1)


@stage()
def _pull(target: Target, population: Population, probes: Array) -> Array:
    """A Newton step on the likelihood alone, in the standard errors of each `z @ probes`."""
    factor = linalg.cholesky(population.covariance)

    def log_likelihood(x: Array) -> Array:
        return target.log_likelihood(target.prior.constrain(population.mean + factor @ x)[0][None])[
            0
        ]

    slope, times_hessian = jax.linearize(jax.grad(log_likelihood), 0 * population.mean)
    values, axes = jnp.linalg.eigh(-jax.lax.map(times_hessian, jnp.eye(len(slope))))
    # Where the likelihood is flat, a slope within a surrogate's noise says nothing.
    slopes = jnp.where(jnp.abs(slope @ axes) > 0.1, slope @ axes, 0)
    variances = 1 / jnp.maximum(jnp.abs(values), 1e-6)
    directions = probes.T @ factor @ axes
    return jnp.abs(directions @ (variances * slopes)) / jnp.sqrt(directions**2 @ variances)


def warn_of_default_priors(prior: Prior, target: Target, population: Population) -> None:
    """`prior` is the model's own, with its labels."""
    scaled = _in_prior_units(prior, population)
    z, pull = np.asarray(population.z), np.abs(scaled.mean(0))
    blamed = np.arange(prior.size)
    if prior.size <= _MOST_PARAMETERS:
        # Each parameter, and each principal axis: correlated ones may be held back only together.
        axes = np.linalg.eigh(np.atleast_2d(np.cov(scaled.T)))[1]
        along, blamed = np.c_[scaled, scaled @ axes], np.r_[blamed, np.abs(axes).argmax(0)]
        pull = np.abs(along.mean(0))  # A posterior far out in its prior is being held back.
        if (suspects := (along.std(0) > _MATTERS) | (pull > _FAR)).any():
            probes = np.linalg.lstsq(z - z.mean(0), along - along.mean(0))[0]
            pull = np.nan_to_num(_pull(target, population, probes)) * suspects
    if pull.max() > _AGAINST:
        column = [name for p in prior.free for name in p.columns][blamed[pull.argmax()]]
        notice(
            f"The default prior pulls {column} against the data, by {pull.max():.1f} standard "
            "errors. Choose a prior that suits the data's units, or centre and scale the data."
        )
