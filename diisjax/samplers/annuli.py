"""The annuli into which the perfect sampler divides the target, and the proposal on each.

Section 3 of the paper writes the target as a mixture, pi = sum_i pi(A_i) pi_i, where pi_i is pi
restricted to the annulus A_i. Here A_i = {T(x): r_i <= |x| < r_{i+1}}, for a transport T. Each
annulus has its own proposal q_i. As an annulus is thin and bounded, the weight w = pi / q_i varies
little on it, and its extremes can be found by Monte Carlo.

`Shells` holds the radii and the proposals, which are fixed in advance. `Annuli` holds the masses
and the bounds on the weight, which `survey.py` measures for a given target.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.runtime import rng
from diisjax.runtime.linalg import take
from diisjax.runtime.types import Count, Floats
from diisjax.samplers.diffeomorphism import round_trip
from diisjax.samplers.population import LogDensity
from diisjax.samplers.transport import Transport

# How often the number of annuli, the paper's M, may double. Arrays have a fixed length, so each
# doubling doubles their size whether it is used or not, but it reaches heavier tails. With few
# parameters, three take the default annuli beyond a million standard deviations.
_DOUBLINGS = 3

# The default M, before any doubling. Thinner annuli have tighter bounds, but each must be surveyed.
_FIRST_COUNT = 32


def _normal_bulk(size: int) -> tuple[float, float]:
    """Return two radii between which nearly all of N(0, I) lies, in `size` dimensions.

    The radius of a normal draw is near sqrt(d), with a standard deviation below 0.71, so these are
    about five standard deviations away. The inner one stays positive, to leave a central ball.
    """
    return max(size**0.5 - 3.5, 0.4), size**0.5 + 4


def _default_radii(size: int) -> np.ndarray:
    """Return radii in equal steps across a normal's bulk, and in equal ratios beyond it."""
    bulk = np.linspace(*_normal_bulk(size), _FIRST_COUNT)
    # A larger ratio reaches further, with looser bounds. The density falls off with a higher power
    # of the radius in more dimensions, so the ratio is smaller there.
    ratio = 1 + 0.06 / max(1, size / 4) ** 0.5
    tail_count = _FIRST_COUNT * (2**_DOUBLINGS - 1)
    tail = bulk[-1] * ratio ** np.arange(1, tail_count + 1)
    return np.concatenate([[0], bulk, tail])


def _tilted_powers(size: int, radii: np.ndarray) -> np.ndarray:
    """Return the power a of each annulus at which the weight of a normal target varies least.

    A normal's radius has the density r^(d - 1) exp(-r^2 / 2), whose slope on log-log axes is
    d - 1 - r^2. That of r^(a - 1) is the same at the middle of the annulus if a = d - r^2. Any mass
    beyond the normal's bulk is a heavy tail, so there a = -2, as for Student's t with 2 degrees of
    freedom. The central ball stays uniform.
    """
    middle = (radii[1:-1] + radii[2:]) / 2
    is_in_bulk = middle < _normal_bulk(size)[1]
    power = np.append(size, np.where(is_in_bulk, size - middle**2, -2))
    least = 1e-3  # The formulas of the proposal are 0 / 0 at a power of 0.
    return np.where(np.abs(power) < least, least, power)


class Shells(eqx.Module):
    """The spherical shells of x that the transport maps to the annuli, and a proposal on each.

    A proposal has a uniform direction, and a radius with a density proportional to r^(a - 1). With
    a = d it is the paper's uniform distribution. The arrays have room for all doublings of M.

    Attributes:
        radii: shell i lies between `radii[i]` and `radii[i + 1]`. The first radius is 0.
        power: the power a of each shell.
        span: 1 - (inner radius / outer radius)^a for each shell, which normalizes its proposal.
        diffeomorphism: the b of `diffeomorphism.py`, or None if that map is not used.
    """

    radii: Floats
    power: Floats
    span: Floats
    diffeomorphism: float | None = eqx.field(static=True, default=None)

    @classmethod
    def build(
        cls,
        size: int,
        fixed: tuple[float, float, int] | None = None,
        tilted: bool = True,
        diffeomorphism: float | None = None,
    ) -> "Shells":
        """Return the shells for a target in `size` dimensions.

        Args:
            fixed: the first radius, the step between radii, and M. None gives the default radii.
            tilted: whether the proposals follow a normal's radius. If not, they are uniform.
        """
        if fixed is None:
            radii = _default_radii(size)
        else:
            first, step, count = fixed
            radii = np.append(0, first + step * np.arange(count * 2**_DOUBLINGS))
        power = _tilted_powers(size, radii) if tilted else np.full(len(radii) - 1, float(size))
        span = 1 - (radii[:-1] / radii[1:]) ** power
        return cls(radii, power, span, diffeomorphism)

    @property
    def most_count(self) -> int:
        """The number of annuli after all doublings."""
        return len(self.power)

    @property
    def first_count(self) -> int:
        """The number of annuli before any doubling."""
        return self.most_count // 2**_DOUBLINGS

    def sample(
        self, key: rng.Key, size: int, annulus: Array, quantile: Array
    ) -> tuple[Array, Array]:
        """Return a point x in each given shell, and the log density of the proposal there.

        In a shell with outer radius R, P(|x| > r) = (1 - (r / R)^a) / span. Setting that equal to
        the uniform variate `quantile` gives r. The density of x is that of r over the area of the
        sphere through x, so up to a constant that all shells share,

            q(x) = (a / span) R^(-d) (r / R)^(a - d).
        """
        outer = self.radii[1:]
        log_density_at_outer = jnp.log(self.power / self.span) - size * jnp.log(outer)
        outer, power, span, log_density_at_outer = (
            take(part, annulus) for part in (outer, self.power, self.span, log_density_at_outer)
        )
        log_relative_radius = jnp.log(1 - quantile * span) / power
        log_density = (power - size) * log_relative_radius + log_density_at_outer

        direction = rng.normal(key, (len(quantile), size))
        radius = outer * jnp.exp(log_relative_radius)
        to_radius = radius * lax.rsqrt(direction**2 @ jnp.ones(size))
        return direction * to_radius[:, None], log_density


class Proposer(eqx.Module):
    """The proposals on the annuli, together with the target that weighs them."""

    target: LogDensity
    transport: Transport
    shells: Shells

    def propose(self, key: rng.Key, annulus: Array, quantile: Array) -> tuple[Array, Array]:
        """Return a point z in each given annulus, and its log weight, log(pi / q).

        `quantile` holds a uniform variate for each point, which sets its radius.
        """
        x, log_proposal = self.shells.sample(key, len(self.transport.shift), annulus, quantile)
        z, log_jacobian = self.transport(x)
        if self.shells.diffeomorphism is None:
            return z, self.target(z) + log_jacobian - log_proposal
        # The paper takes both densities on the scale of gamma = h(z).
        z, log_stretch = round_trip(z, self.shells.diffeomorphism)
        log_target = self.target(z) - log_stretch
        return z, log_target - (log_proposal - log_jacobian - log_stretch)


class Annuli(NamedTuple):
    """What a survey has measured of the target on each annulus.

    The four arrays have an entry for each possible annulus. Those from `count` on have no mass.

    Attributes:
        count: the number of annuli that were surveyed, which is the paper's M.
        log_mass: the log of the unnormalized mass pi(A_i).
        log_lower: the log of the lower bound s_i on the weight.
        log_upper: the log of the upper bound S_i on the weight.
        relative_variance: the variance of each estimated mass, over its square.
        mass_error: the standard error of the total mass, as a share of it.
        mass_outside: the estimated share of the target beyond the last annulus.
        cost: the expected number of proposals for one draw by rejection.
    """

    count: Count  # type: ignore[assignment]  # It hides tuple.count.
    log_mass: Array
    log_lower: Array
    log_upper: Array
    relative_variance: Array
    mass_error: Array
    mass_outside: Array
    cost: Array
