"""The conditional distribution of one element under a spike-and-slab prior.

Under a normal approximation to the smooth part of the posterior, it is a mixture of an atom at 0
and a normal slab with some mean m and standard deviation sd. Scale the slab's density to be 1 at 0:

    slab(v) = exp(v (m - v / 2) / sd^2),    whose integral is  sd sqrt(2 pi) exp(m^2 / (2 sd^2)).

If the slab's support has ends a and b, that mass is multiplied by
Phi((b - m) / sd) - Phi((a - m) / sd). The element is included with the odds of that mass to the
atom's.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy import special


class Conditional(NamedTuple):
    """A mixture of an atom at 0 and a normal slab, which may be truncated.

    Attributes:
        mean: the mean of the slab before truncation.
        sd: its standard deviation before truncation.
        log_atom: the log mass of the atom, on the scale on which the slab's density is 1 at 0.
        ends: the lower and upper end of the slab's support, or None if it has neither.
    """

    mean: Array
    sd: Array
    log_atom: Array
    ends: tuple[Array, Array] | None

    def _truncation(self) -> tuple[Array, Array, Array]:
        """Return a sign, and log Phi at the standardized ends after multiplying them by it.

        Far in the upper tail, Phi rounds to 1 at both ends. So an interval above the mean is
        reflected into the lower tail, and its sign is -1.
        """
        assert self.ends is not None
        low, high = ((end - self.mean) / self.sd for end in self.ends)
        sign = jnp.where(low > 0, -1.0, 1.0)
        low, high = jnp.minimum(sign * low, sign * high), jnp.maximum(sign * low, sign * high)
        return sign, special.log_ndtr(low), special.log_ndtr(high)

    def _log_slab_mass(self) -> Array:
        whole = jnp.log(self.sd) + 0.5 * math.log(2 * math.pi) + (self.mean / self.sd) ** 2 / 2
        if self.ends is None:
            return whole
        _, log_low, log_high = self._truncation()
        return whole + log_high + jnp.log1p(-jnp.exp(log_low - log_high))

    def draw(self, logistic: Array, normal: Array) -> Array:
        """Return a draw, made from a standard logistic and a standard normal variate.

        The element is included if the first is below the log odds of that. The second gives its
        value, through the inverse distribution function if the slab is truncated.
        """
        if self.ends is not None:
            sign, log_low, log_high = self._truncation()
            low, high = jnp.exp(log_low), jnp.exp(log_high)
            normal = sign * special.ndtri(low + special.ndtr(sign * normal) * (high - low))
        is_included = logistic < self._log_slab_mass() - self.log_atom
        return jnp.where(is_included, self.mean + self.sd * normal, 0)

    def log_density(self, value: Array) -> Array:
        """Return the log probability of a `value` of 0, and the log density of any other."""
        log_slab = value * (self.mean - value / 2) / self.sd**2
        unnormalized = jnp.where(value == 0, self.log_atom, log_slab)
        return unnormalized - jnp.logaddexp(self._log_slab_mass(), self.log_atom)
