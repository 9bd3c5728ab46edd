"""Estimates of a target's mean and covariance that use its gradient as a control variate.

Let g = grad log pi(x). Integration by parts gives Stein's identities

    E[g] = 0    and    E[g (x - E x)'] + I = 0.

So any multiple c of their sample versions can be added to the sample mean and covariance without
bias. For a normal coordinate with variance v, g = -(x - mean) / v, and c = v = 1 / Var(g) cancels
the noise of the mean exactly. Near a normal, few chains then suffice even in many dimensions.

The points are taken to be standardized by earlier estimates, so the covariance is near I.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from diisjax.runtime import linalg

# The limits on an eigenvalue of the covariance, and so on how far one update changes a variance.
# Wider limits adapt in fewer updates, but let a noisy estimate collapse or blow up the population.
_LEAST_VARIANCE = 0.05
_MOST_VARIANCE = 100


class Estimate(NamedTuple):
    """A mean, and a covariance given by its eigenvalues and its eigenvectors, in columns."""

    mean: Array
    variances: Array
    axes: Array


def _shrunk(variances: Array, noise: Array) -> Array:
    """Shrink eigenvalues towards 1, where noise has scattered them by about sqrt(`noise`).

    A departure e from 1 is multiplied by e^2 / (e^2 + noise), and at least by a half.
    """
    departure = jnp.clip(variances, _LEAST_VARIANCE, _MOST_VARIANCE) - 1
    signal = jnp.maximum((variances - 1) ** 2, noise + 1e-9)  # Never 0, even without noise.
    return 1 + departure / (1 + noise / signal)


def moments(x: Array, gradient: Array) -> Estimate:
    """Estimate the mean and covariance from points `x` and the log density's gradient at them."""
    count, size = x.shape
    # The cap keeps a coordinate in which the density is nearly flat from getting a huge multiple.
    multiple = jnp.minimum(1 / gradient.var(0), 1)
    mean = x.mean(0) + multiple * gradient.mean(0)

    control = gradient.T @ (x - x.mean(0)) / count + jnp.eye(size)
    control *= jnp.sqrt(multiple * multiple[:, None])
    covariance = linalg.covariance(x) + (control + control.T) / 2
    variances, axes = jnp.linalg.eigh(covariance)

    # The eigenvalues of a sample covariance of white noise lie within about 2 sqrt(d / n) of 1, by
    # the Marchenko-Pastur distribution. The control variate leaves only a share of that noise.
    share_left = jnp.mean((x + multiple * gradient).var(0))
    noise = 4 * (share_left * size / count)
    return Estimate(mean, _shrunk(variances, noise), axes)
