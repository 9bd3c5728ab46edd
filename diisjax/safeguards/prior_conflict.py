"""A warning for when a default prior, which nobody chose, decides the answer.

A cheap screen first finds the directions in which the prior may matter. Only if there are any, a
Newton step on the likelihood alone tells how far the data would move the posterior mean.
"""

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

# A direction gets the closer look if its posterior sd is above _WIDE times the prior's, or its mean
# is _FAR prior sd from the centre. Lower values would make more fits compile the Newton step, and
# higher ones would miss conflicts.
_WIDE = 0.3
_FAR = 2.5
# The warning comes from so many standard errors between the posterior and where the data alone
# points. With fewer, one of many parameters would set it off by chance.
_CONFLICT = 3.5
# A slope of the log likelihood below this, for each posterior sd, may be the surrogate's noise.
# Where the likelihood is flat, it would be magnified into a conflict.
_LEAST_SLOPE = 0.1
# With more parameters the Hessian is costly, and shrinking is what a prior is for. The distance
# from the prior's centre then decides alone.
_MOST_PARAMETERS = 64


def _standardized(distribution: dist.Distribution, z: np.ndarray, is_logit: bool) -> np.ndarray:
    """The distance of `z` from the centre of one default prior, in its scale. 0 if it has none."""
    if is_logit and isinstance(distribution, dist.LogNormal | dist.HalfNormal):
        z = 2 * z  # The paper's map to a half-line is exp(2 z).
    if isinstance(distribution, dist.MultivariateNormal):
        return np.linalg.solve(distribution.scale_tril, (z - np.asarray(distribution.loc)).T).T
    if isinstance(distribution, dist.Normal | dist.LogNormal):
        return (z - np.asarray(distribution.loc)) / np.asarray(distribution.scale)
    if isinstance(distribution, dist.HalfNormal):
        return np.exp(z) / np.asarray(distribution.scale)
    return np.zeros_like(z)


def _in_prior_units(prior: Prior, population: Population) -> np.ndarray:
    """[chains, d]: the population, standardized by the default priors, and 0 under any others.

    This runs on the host, so that the usual fit compiles nothing for it.
    """
    rest, columns = np.asarray(population.z), []
    for parameter in prior.free:
        z, rest = np.split(rest, [parameter.size], 1)
        if parameter.name in prior.defaulted and not parameter.rising:
            distribution = distributions.core(prior.distributions[parameter.name])
            columns.append(_standardized(distribution, z, prior.logit))
        else:
            columns.append(np.zeros_like(z))
    return np.concatenate(columns, 1)


@stage()
def _pull(target: Target, population: Population, contrasts: Array) -> Array:
    """How far the data alone would move each `z @ contrasts`, in its standard errors.

    With g the gradient of the log likelihood at the posterior mean and V the inverse of its
    information, that is |a' V g| / sqrt(a' V a) for a contrast a.
    """
    factor = linalg.cholesky(population.covariance)

    def log_likelihood(x: Array) -> Array:
        theta = target.prior.constrain(population.mean + factor @ x)[0]
        return target.log_likelihood(theta[None])[0]

    slope, times_hessian = jax.linearize(jax.grad(log_likelihood), 0 * population.mean)
    values, axes = jnp.linalg.eigh(-jax.lax.map(times_hessian, jnp.eye(len(slope))))
    slopes = jnp.where(jnp.abs(slope @ axes) > _LEAST_SLOPE, slope @ axes, 0)
    variances = 1 / jnp.maximum(jnp.abs(values), 1e-6)
    directions = contrasts.T @ factor @ axes
    return jnp.abs(directions @ (variances * slopes)) / jnp.sqrt(directions**2 @ variances)


def warn_of_default_priors(prior: Prior, target: Target, population: Population) -> None:
    """Warn of the worst conflict, if there is one. `prior` is the model's own, with its labels."""
    scaled = _in_prior_units(prior, population)
    pull = np.abs(scaled.mean(0))  # A posterior far out in its prior is being held back.
    blamed = np.arange(prior.size)  # For each direction, the parameter to name.
    if prior.size <= _MOST_PARAMETERS:
        # Each parameter, and each principal axis: correlated ones may be held back only together.
        axes = np.linalg.eigh(np.atleast_2d(np.cov(scaled.T)))[1]
        along = np.column_stack([scaled, scaled @ axes])
        blamed = np.concatenate([blamed, np.abs(axes).argmax(0)])
        is_suspect = (along.std(0) > _WIDE) | (np.abs(along.mean(0)) > _FAR)
        if not is_suspect.any():
            return
        z = np.asarray(population.z)
        contrasts = np.linalg.lstsq(z - z.mean(0), along - along.mean(0))[0]
        pull = np.where(is_suspect, np.nan_to_num(_pull(target, population, contrasts)), 0)
    if pull.max() > _CONFLICT:
        names = [name for parameter in prior.free for name in parameter.columns]
        column = names[blamed[pull.argmax()]]
        notice(
            f"The default prior pulls {column} against the data, by {pull.max():.1f} standard "
            "errors. Choose a prior that suits the data's units, or centre and scale the data."
        )
