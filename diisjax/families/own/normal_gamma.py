"""The paper's test case: normal data, with its normalizer treated as unknown."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.columns import codes
from diisjax.inputs import checks
from diisjax.modelling.model import Model
from diisjax.modelling.parts import (
    Anchor,
    ImportanceSampler,
    Joining,
    Step,
)
from diisjax.normalizer.reduced import Form
from diisjax.priors.distributions import Parameter
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.staging import is_traced, numpy_for
from diisjax.runtime.types import Floats, Real


def _statistics(y: Floats) -> Floats:
    mean = y.mean(-1)
    return numpy_for(y).stack([mean, ((y - mean[..., None]) ** 2).sum(-1)], -1)


class _NormalForm(Form):
    """eta = (psi, log tau). These are not the exponential family's natural parameters, but in them
    log C has no pole at tau = 0."""

    count: int = eqx.field(static=True)

    @property
    def is_exponential(self) -> bool:
        return False

    def natural(self, theta: Array) -> Array:
        return jnp.array([theta[0], jnp.log(theta[1])])

    def energy(self, eta: Array, statistics: Floats) -> Array:
        mean, squares = statistics
        return -0.5 * jnp.exp(eta[1]) * (squares + self.count * (mean - eta[0]) ** 2)


class _MeanGivenPrecision(eqx.Module):
    """The log of Normal(psi | psi0, 1 / tau) over Normal(psi | psi0, 1), which `prior` holds."""

    psi0: Real

    def __call__(self, theta: Array) -> Array:
        psi, tau = theta
        return 0.5 * (jnp.log(tau) - (tau - 1) * (psi - self.psi0) ** 2)


class NormalGamma(Model):
    """log f = -tau * sum((y_i - psi)^2) / 2.

    The prior is psi | tau ~ Normal(psi0, variance 1 / tau), tau ~ Gamma(alpha0, rate beta0).

    Args:
        y: [n] numbers.
    """

    y: Floats
    observed: Floats
    prior: Prior

    def __init__(self, y: Floats, psi0: Real = 0, alpha0: Real = 1, beta0: Real = 1) -> None:
        self.y = checks.numeric("y", y, 1)
        if not is_traced(self.y):
            codes.warn_among_measurements("y", self.y)
        self.observed = _statistics(self.y)
        distributions = {
            "psi": dist.Normal(
                checks.numeric("psi0", psi0, 0), 1.0
            ),  # Its distribution at tau = 1.
            "tau": dist.Gamma(checks.positive("alpha0", alpha0), checks.positive("beta0", beta0)),
        }
        is_default = not is_traced(psi0, alpha0, beta0) and (psi0, alpha0, beta0) == (0, 1, 1)
        given = None if is_default else distributions
        self.prior = Prior.build([Parameter("psi"), Parameter("tau")], distributions, given)

    @property
    def form(self) -> Form:
        return _NormalForm(self.y.shape[-1])

    @property
    def prior_factor(self) -> _MeanGivenPrecision:
        return _MeanGivenPrecision(self.prior.distributions["psi"].loc)

    @property
    def joining(self) -> Joining:
        return Joining(factor_of=("psi",))

    @property
    def anchor(self) -> Anchor:
        return self._exactly

    @property
    def importance_sampler(self) -> ImportanceSampler:
        return self._importance_estimate

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return ("mean", "sum of squared deviations")

    @property
    def data(self) -> Floats:
        return self.y

    def describe(self) -> str:
        return f"{self.y.shape[-1]} values"

    def guess(self) -> Array:
        (mean, squares), distributions = self.observed, self.prior.distributions
        spread = squares + (mean - distributions["psi"].loc) ** 2 + 2 * distributions["tau"].rate
        return jnp.array([mean, (len(self.y) + 2 * distributions["tau"].concentration) / spread])

    def initial(self, key: rng.Key, start: Array) -> Array:
        return jnp.broadcast_to(self.y, (self.lanes, len(self.y)))

    def kernel(self, theta: Array) -> Step:
        psi, sd = theta[:, :1], theta[:, 1:] ** -0.5
        return lambda key, state: psi + sd * rng.normal(key, state.shape)

    def statistics(self, state: Array) -> Array:
        return jnp.asarray(_statistics(state))

    def realize(self, state: Array) -> Array:
        return state

    def _exactly(self, theta: Array) -> tuple[Array, Array]:
        return theta, 0.5 * len(self.y) * jnp.log(2 * np.pi / theta[1])

    def _importance_estimate(self, key: rng.Key, theta: Array, samples: int) -> Array:
        """Uniform points in each of 100 shells around psi; the result is for all n values."""
        radii = np.append(0, 0.1 + 0.3 * np.arange(100))
        widths = np.diff(radii)[:, None]
        scaled = radii[:-1, None] + widths * rng.uniform(key, (100, samples))
        terms = np.log(2 * widths / samples) - 0.5 * jnp.log(theta[1]) - 0.5 * scaled**2
        return len(self.y) * jax.nn.logsumexp(terms)
