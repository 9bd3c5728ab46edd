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

    def log_odds(self) -> Array:
        """Return the log odds that the element is included."""
        return self._log_slab_mass() - self.log_atom

    def from_slab(self, normal: Array) -> Array:
        """Return a draw from the slab, made from a standard normal variate. It goes through the
        inverse distribution function if the slab is truncated."""
        if self.ends is not None:
            sign, log_low, log_high = self._truncation()
            low, high = jnp.exp(log_low), jnp.exp(log_high)
            normal = sign * special.ndtri(low + special.ndtr(sign * normal) * (high - low))
        return self.mean + self.sd * normal

    def draw(self, logistic: Array, normal: Array) -> Array:
        """Return a draw. The element is included if a standard logistic variate is below the log
        odds of that."""
        return jnp.where(logistic < self.log_odds(), self.from_slab(normal), 0)

    def log_weight(self, value: Array) -> Array:
        """Return the log density of a `value`, less the log probability of 0."""
        log_slab = value * (self.mean - value / 2) / self.sd**2
        if self.ends is not None:
            log_slab = jnp.where(
                (value < self.ends[0]) | (value > self.ends[1]), -jnp.inf, log_slab
            )
        return jnp.where(value == 0, 0, log_slab - self.log_atom)


class Rivals(NamedTuple):
    """The distribution of two elements, given that at most one of them is included.

    Attributes:
        each: the distribution of each while the other is 0, as [..., 2, chains].
    """

    each: Conditional

    def draw(self, logistic: Array, normal: Array) -> Array:
        """Return a draw, made from two standard logistic variates and a normal one."""
        first, second = self.each.log_odds()
        has_one = logistic[0] < jnp.logaddexp(first, second)
        is_first = logistic[1] < first - second
        return jnp.where(has_one & jnp.stack([is_first, ~is_first]), self.each.from_slab(normal), 0)

    def log_density(self, values: Array) -> Array:
        """Return the log density of both `values` together."""
        odds = self.each.log_odds()
        peak = jnp.maximum(odds.max(-2), 0)
        total = jnp.exp(-peak) + jnp.exp(odds - peak[..., None, :]).sum(-2)
        return self.each.log_weight(values).sum(-2) - peak - jnp.log(total)
