"""The normal approximation on which the moves under a spike-and-slab prior are built.

Under such a prior some coordinates of z, called s, may be exactly 0. An element of s that is not 0
is said to be included. The posterior is the product of two parts. The smooth part is the target,
in which every element has its slab as its prior. The other part, `Selection.log_spikes`, depends
on which elements are included.

The smooth part is approximated by a normal distribution. The remaining coordinates of z are then
replaced by w, their standardized residuals from a regression on s. That change is a shear, which
leaves the zeros of s in place, and makes w nearly independent of s. Up to a constant,

    log target(s, w) is about  slope' s - s' precision s / 2 - |w|^2 / 2.

The approximation only shapes proposals, which are accepted against the true density.
"""

import math
from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.priors.prior import Prior
from diisjax.priors.selection import Selection
from diisjax.runtime import linalg
from diisjax.runtime.blocks import Communicator, map_blocks
from diisjax.runtime.staging import numpy_for, on_host, stage
from diisjax.runtime.types import Count, Real
from diisjax.samplers.population import LogDensity, Population
from diisjax.samplers.spike_couplings import Couplings, find_couplings

# The points or chains in a block of work. Larger blocks vectorize better, and smaller ones can be
# shared between more threads or ranks.
BLOCK = 64

# `Population.steps` is a whole number, so it holds `Sheared.share` in units of 1 / SHARE_UNITS.
SHARE_UNITS = 64

# The least curvature of the approximation, as a multiple of that which the population's covariance
# implies. It keeps the normal proper where the target is flat or convex. A higher floor would make
# the proposals too narrow in directions that really are wide.
_LEAST_CURVATURE = 0.05

# With so many elements, a collapsed sweep takes about as long as an ordinary one. Its time grows
# with their cube, so with more it is made as much less often.
_CHEAPLY_COLLAPSED = 16


class _HasPrior(Protocol):
    @property
    def prior(self) -> Prior: ...


def prior_of(target: LogDensity) -> Selection:
    """Return the target's spike-and-slab prior, which says which coordinates may be 0."""
    prior = cast(_HasPrior, target).prior
    assert isinstance(prior, Selection)
    return prior


def _others(size: int, spiked: np.ndarray) -> np.ndarray:
    """Return the indices of the coordinates that cannot be 0."""
    return np.setdiff1d(np.arange(size), spiked)


class Sheared(NamedTuple):
    """The coordinates (s, w), the normal approximation in them, and the tuning of the moves.

    With u for the coordinates of z that are not in s, u = mean_u + shear (s - mean_s) + factor w.
    The methods take `spiked`, the indices of s in z.

    Attributes:
        mean: the population's mean of z.
        shear: the coefficients of the regression of u on s.
        factor: the lower Cholesky factor of the covariance of u given s.
        precision: the approximation's precision matrix of s.
        slope: the gradient of its log density in s, at s = 0.
        share: the share of the coordinates that one sweep renews. A longer sweep moves further,
            but is rejected more often, since the errors of the approximation add up.
        couplings: which elements a sweep moves together.
        period: so many ordinary sweeps are made for each one of another kind, if there is any.
    """

    mean: Array
    shear: Array
    factor: Array
    precision: Array
    slope: Array
    share: Real
    couplings: Couplings
    period: Count

    def to_z(self, spiked: np.ndarray, s: Array, w: Array) -> Array:
        """Return z for each row of `s` and `w`."""
        others = _others(len(self.mean), spiked)
        u = self.mean[others] + (s - self.mean[spiked]) @ self.shear.T + w @ self.factor.T
        original_order = np.argsort(np.append(spiked, others))
        return jnp.concatenate([s, u], 1)[:, original_order]

    def from_z(self, spiked: np.ndarray, z: Array) -> tuple[Array, Array]:
        """Return s and w for each row of `z`."""
        others = _others(len(self.mean), spiked)
        centred = z - self.mean
        residual = centred[:, others] - centred[:, spiked] @ self.shear.T
        return z[:, spiked], residual @ jnp.linalg.inv(self.factor).T

    @property
    def visited(self) -> Real:
        """The share of the elements of s that one sweep visits. It is above `share` if they are
        fewer than half of the coordinates, since they then add little to a sweep's error."""
        wanted = self.share * max(len(self.mean) / (2 * len(self.slope)), 1)
        return numpy_for(wanted).minimum(wanted, 1)

    @property
    def conditional_sd(self) -> Array:
        """The standard deviation of each element of s, given the others and that it is included."""
        return jnp.diagonal(self.precision) ** -0.5


@stage()
def _axis_points(population: Population) -> Array:
    """Return the 2 d points mean + L e_k and mean - L e_k, where L L' is the covariance.

    Copies of the mean follow them, to fill the last block.
    """
    axes = linalg.cholesky(population.covariance).T
    padding = -2 * len(axes) % BLOCK
    return population.mean + jnp.pad(jnp.concatenate([axes, -axes]), ((0, padding), (0, 0)))


def _gradient_block(block: Array, target: LogDensity, z: Array) -> Array:
    """Return the gradient of the target at one block of the rows of `z`."""
    own = lax.dynamic_slice_in_dim(z, block * BLOCK, BLOCK)
    return jax.grad(lambda z: target(z).sum())(own)


def _normal_approximation(population: Population, gradients: Array) -> tuple[Array, Array]:
    """Return the mode and covariance of a normal that fits the `gradients` at `_axis_points`.

    Central differences of the gradients give L' H L, where -H is the Hessian of the log density.
    Unlike the Hessian at one point, this describes the density across the population's width. The
    covariance is the inverse of H, and the mode is one Newton step from the population's mean.
    """
    size = len(population.mean)
    factor = linalg.cholesky(population.covariance)
    above, below = jnp.split(jnp.nan_to_num(gradients).reshape(-1, size)[: 2 * size], 2)
    curvatures, axes = jnp.linalg.eigh((below - above) @ factor / 2)
    root = factor @ axes * jnp.maximum(curvatures, _LEAST_CURVATURE) ** -0.5
    covariance = root @ root.T
    mode = population.mean + covariance @ (above + below).mean(0) / 2
    return mode, covariance


@stage()
def _sheared(
    prior: Selection, population: Population, gradients: Array, z: Array
) -> tuple[Sheared, Array, Array]:
    """Do the arithmetic of `fit_frame`, by the usual formulas for a conditional normal."""
    spiked = prior.spiked
    others = _others(prior.size, spiked)
    mode, covariance = _normal_approximation(population, gradients)
    precision = jnp.linalg.inv(covariance[np.ix_(spiked, spiked)])
    cross_covariance = covariance[np.ix_(others, spiked)]
    shear = cross_covariance @ precision
    factor = linalg.cholesky(covariance[np.ix_(others, others)] - shear @ cross_covariance.T)
    slope = precision @ mode[spiked]
    share = population.steps / SHARE_UNITS
    couplings = find_couplings(prior, precision, slope, z[:, spiked])
    cost = 1 if prior.is_in_block.any() else (len(spiked) / _CHEAPLY_COLLAPSED) ** 3
    period = np.int64(math.ceil(cost))
    frame = Sheared(population.mean, shear, factor, precision, slope, share, couplings, period)
    return frame, *frame.from_z(spiked, z)


def fit_frame(
    target: LogDensity, population: Population, z: Array, communicator: Communicator
) -> tuple[Sheared, Array, Array]:
    """Return the frame that fits the target around the population, and s and w of `z` in it."""
    points = _axis_points(population)
    gradients = map_blocks(_gradient_block, (target, points), len(points) // BLOCK, communicator)
    return on_host(_sheared(prior_of(target), population, gradients, z))
