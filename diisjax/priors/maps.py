"""Maps from the real line to a support. `forward` also gives the log of the slope, if not 0."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from diisjax.runtime.linalg import TINY
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Flag, Floats, Real

_BELOW_ONE = 1 - 2e-16
_EDGE = 0.02  # A start outside an interval is moved this share of it inside.


class Line(NamedTuple):
    def forward(self, z: Array) -> tuple[Floats, None]:
        return z, None

    def inverse(self, theta: Array) -> Array:
        return theta

    def near(self, theta: Array) -> Array:
        return self.inverse(theta)

    def excludes(self, theta: Array) -> Flag:
        return False


class Fixed(NamedTuple):
    value: Floats

    def forward(self, zeros: Array) -> tuple[Floats, None]:
        return zeros + self.value, None

    def inverse(self, theta: Array) -> Array:
        return theta[..., :0]

    def near(self, theta: Array) -> Array:
        return self.inverse(theta)

    def excludes(self, theta: Array) -> Flag:
        return theta != self.value


class Stretched(NamedTuple):
    """Turns tails that fall like a power into exponential ones."""

    centre: Floats
    scale: Floats

    def forward(self, z: Array) -> tuple[Floats, Floats]:
        return self.centre + self.scale * jnp.sinh(z), jnp.log(self.scale * jnp.cosh(z))

    def inverse(self, theta: Array) -> Array:
        return jnp.arcsinh((theta - self.centre) / self.scale)

    def near(self, theta: Array) -> Array:
        return self.inverse(theta)

    def excludes(self, theta: Array) -> Flag:
        return False


class HalfLine(NamedTuple):
    end: Floats
    side: Floats
    rate: Real

    def forward(self, z: Array) -> tuple[Floats, Floats]:
        return self.end + self.side * jnp.exp(self.rate * z), self.rate * z

    def inverse(self, theta: Array) -> Array:
        return jnp.log(self.side * (theta - self.end)) / self.rate

    def near(self, theta: Array) -> Array:
        gap = self.side * (theta - self.end)
        return jnp.log(jnp.where(gap > 0, gap, 0.1)) / self.rate

    def excludes(self, theta: Array) -> Flag:
        return self.side * (theta - self.end) < 0


class Probit(NamedTuple):
    low: Floats
    high: Floats

    def squash(self, z: Array) -> tuple[Array, Array]:
        return 0.5 * jax.lax.erfc(-z * math.sqrt(0.5)), -0.5 * z**2

    def unsquash(self, share: Array) -> Array:
        return special.ndtri(share)

    def roughly_unsquash(self, share: Array) -> Array:
        """Winitzki's approximation of the inverse error function: cheap to compile."""
        log_term = jnp.log(4 * share * (1 - share))
        shifted = 4.33 + log_term / 2
        size = jnp.sqrt(2 * jnp.abs(jnp.sqrt(shifted**2 - log_term / 0.147) - shifted))
        return jnp.sign(share - 0.5) * size

    def forward(self, z: Array) -> tuple[Floats, Floats]:
        (share, log_slope), width = self.squash(z), self.high - self.low
        return self.low + width * jnp.clip(share, TINY, _BELOW_ONE), log_slope + jnp.log(width)

    def inverse(self, theta: Array) -> Array:
        share = (theta - self.low) / (self.high - self.low)
        return self.unsquash(jnp.clip(share, TINY, _BELOW_ONE))

    def near(self, theta: Array) -> Array:
        share = (theta - self.low) / (self.high - self.low)
        return self.roughly_unsquash(jnp.where(share > 0, jnp.minimum(share, 1 - _EDGE), _EDGE))

    def excludes(self, theta: Array) -> Flag:
        return (theta < self.low) | (theta > self.high)


class Logistic(Probit):
    def squash(self, z: Array) -> tuple[Array, Array]:
        return jax.nn.sigmoid(z), jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)

    def unsquash(self, share: Array) -> Array:
        return special.logit(share)

    roughly_unsquash = unsquash


Map = Line | Fixed | Stretched | HalfLine | Probit


def omitted(to_support: Map) -> Any:
    """What `forward` leaves out of each log slope. The bounds in saved fits rest on that."""
    if isinstance(to_support, HalfLine):
        return jnp.log(to_support.rate)
    return -0.5 * math.log(2 * math.pi) * (type(to_support) is Probit)


def join(parts: Sequence[Any], sizes: Sequence[int]) -> Map:
    """One map for several of the same kind, side by side."""
    if len(parts) == 1:
        return parts[0]
    xp = numpy_for([tuple(part) for part in parts])
    fields = (
        xp.concatenate([xp.full(size, value) for value, size in zip(values, sizes, strict=True)])
        for values in zip(*parts, strict=True)
    )
    return type(parts[0])(*fields)
