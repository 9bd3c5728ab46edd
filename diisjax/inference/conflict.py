"""A warning for when a prior that nobody chose decides the answer."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.models import laws
from diisjax.normalizer.target import Target
from diisjax.runtime.errors import notice
from diisjax.runtime.staging import stage
from diisjax.samplers.population import Population

_MATTERS = 0.3  # A posterior sd above this share of the prior's, or a mean
_FAR = 2.5  # this many of the prior's sd from its centre, calls for a closer look.
_AGAINST = 3.5  # Standard errors between the posterior and where the data alone points.
_MOST_PARAMETERS = 64  # Beyond, the Hessian is costly, and shrinking is what a prior is for.


def _is_suspect(target: Target, population: Population) -> np.ndarray:
    """On the host, so that the usual fit compiles nothing for this."""
    prior, (z, *_), flags = target.model.prior, jax.device_get(population), []
    for parameter in prior.free:
        own, z = z[:, : parameter.size], z[:, parameter.size :]
        law = laws.core(prior.distributions[parameter.name])
        is_checked = parameter.name in prior.defaulted and not (parameter.rising or prior.logit)
        kind = type(law).__name__
        if is_checked and kind in ("Normal", "LogNormal", "HalfNormal", "MultivariateNormal"):
            own = np.exp(own) if kind == "HalfNormal" else own
            scale = (
                np.linalg.norm(law.scale_tril, axis=1) if law.event_shape else np.asarray(law.scale)
            )
            distance = np.abs(own.mean(0) - np.asarray(getattr(law, "loc", 0))) / scale
            flags.append((own.std(0) > _MATTERS * scale) | (distance > _FAR))
        else:
            flags.append(np.zeros(parameter.size, bool))
    return np.concatenate(flags)


@stage()
def _pull(target: Target, population: Population) -> Array:
    """For each parameter, a Newton step on the likelihood alone, in its standard errors."""
    factor = jnp.linalg.cholesky(population.covariance)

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
    suspects = _is_suspect(target, population)
    if not suspects.any():
        return
    prior, z = target.model.prior, np.asarray(population.z)
    if prior.size <= _MOST_PARAMETERS:
        pull = np.asarray(_pull(target, population)) * suspects
    else:  # A posterior far out in its prior is being held back.
        scales = np.concatenate(
            [
                np.broadcast_to(
                    getattr(laws.core(prior.distributions[p.name]), "scale", np.inf), p.size
                )
                for p in prior.free
            ]
        )
        pull = np.abs(z.mean(0)) / scales * suspects
    if pull.max() > _AGAINST:
        column = [name for parameter in prior.free for name in parameter.columns][pull.argmax()]
        notice(
            f"The default prior pulls {column} against the data, by {pull.max():.1f} standard "
            "errors. Pass a prior= that suits the data's units, or centre and scale the data."
        )
