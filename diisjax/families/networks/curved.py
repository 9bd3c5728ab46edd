"""The form of a network model whose decays are estimated: a curved exponential family."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.normalizer.reduced import Form
from diisjax.runtime.types import Floats


class CurvedTerms(Form):
    """A geometrically weighted term has a statistic for each count k = 1, 2, ..., with the weight

        coef * exp(decay) * (1 - (1 - exp(-decay))^k) = coef * sum over j < k of (1 - exp(-decay))^j

    (Hunter and Handcock, 2006, "Inference in curved exponential family models for networks").
    `theta` holds the coefficients and then the decays, and `eta` has the logs of the decays.

    Attributes:
        size: the number of statistics.
        curves: for each such term, where its statistics start and stop. There may be none.
    """

    size: int = eqx.field(static=True)
    curves: tuple[tuple[int, int], ...] = eqx.field(static=True)

    @property
    def is_exponential(self) -> bool:
        return not self.curves

    @property
    def is_linear(self) -> bool:
        return True

    @property
    def coefficient_of(self) -> np.ndarray:
        """The place of each statistic's coefficient. Those of a curved term share one."""
        opens = np.ones(self.size, int)
        for start, stop in self.curves:
            opens[start + 1 : stop] = 0
        return np.cumsum(opens) - 1

    def weights(self, theta: Floats) -> Array:
        """What each statistic is multiplied by, at one point."""
        if not self.curves:
            return jnp.asarray(theta)
        weights = theta[self.coefficient_of]
        for (start, stop), decay in zip(self.curves, theta[-len(self.curves) :], strict=True):
            fading = jnp.cumprod(jnp.full(stop - start, -jnp.expm1(-decay)).at[0].set(1))
            weights = weights.at[start:stop].multiply(jnp.cumsum(fading))
        return weights

    def natural(self, theta: Array) -> Array:
        count = len(theta) - len(self.curves)
        return jnp.append(theta[:count], jnp.log(theta[count:])) if self.curves else theta

    def energy(self, eta: Array, statistics: Floats) -> Array:
        count = len(eta) - len(self.curves)
        theta = jnp.append(eta[:count], jnp.exp(eta[count:])) if self.curves else eta
        return self.weights(theta) @ statistics
