"""The modes of a cheap stand-in for a posterior, found by climbing from many starts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.priors.programs.sites import wrapped

_MOST_STEPS = 100
_VALLEY = 3.0  # In log density, below the lower of two peaks that count as separate.
_LENGTHS = np.array([4.0, 1, 0.3, 0.1, 1e-2, 1e-3, 1e-5])  # Of Newton's step, tried together.


class Peaks(NamedTuple):
    best: Array
    axes: Array  # Of Laplace's approximation there: columns, one sd long.
    elsewhere: Array  # The share of the mass in modes that a valley parts from it.


def _climb(log_density: Callable[[Array], Array], z: Array) -> tuple[Array, Array, Array]:
    """Newton's method, with the curvature made positive. The peak, its height and its axes."""

    def slope(z: Array) -> tuple[Array, Array]:
        return (gradient := jax.grad(log_density)(z)), gradient

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, height, _, _, steps = carry
        hessian, gradient = jax.jacfwd(slope, has_aux=True)(z)
        scale = (jnp.abs(jnp.diagonal(hessian)) + 1e-12) ** -0.5
        values, vectors = jnp.linalg.eigh(hessian * scale * scale[:, None])
        axes = scale[:, None] * vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), 1e-14))
        trials = z + _LENGTHS[:, None] * jnp.nan_to_num(axes @ (gradient @ axes))
        heights = jnp.nan_to_num(jax.vmap(log_density)(trials), nan=-jnp.inf, posinf=-jnp.inf)
        gain = heights.max() - height
        z = jnp.where(gain > 0, trials[heights.argmax()], z)
        return z, jnp.maximum(heights.max(), height), axes, gain > 1e-4, steps + 1

    first: tuple[Array, ...] = (
        z,
        jnp.array(-1e300),
        jnp.eye(len(z)),
        jnp.array(True),
        jnp.array(0),
    )
    z, height, axes, *_ = lax.while_loop(
        lambda carry: carry[3] & (carry[4] < _MOST_STEPS), advance, first
    )
    return z, height, axes


def find(log_density: Callable[[Array], Array], starts: Array, is_angle: np.ndarray) -> Peaks:
    peaks, heights, axes = lax.map(lambda z: _climb(log_density, z), starts)
    log_masses = jnp.nan_to_num(heights + jnp.linalg.slogdet(axes)[1], nan=-jnp.inf)
    top = heights.argmax()

    def lowest_between(peak: Array) -> Array:
        way = jnp.where(is_angle, wrapped(peak - peaks[top]), peak - peaks[top])
        return jax.vmap(log_density)(peaks[top] + np.c_[[0.1, 0.3, 0.5, 0.7, 0.9]] * way).min()

    is_apart = lax.map(lowest_between, peaks) < heights - _VALLEY
    # A climb that stalled on a plateau has axes without end.
    odds = jnp.minimum(log_masses - log_masses[top], heights - heights[top] + _VALLEY)
    return Peaks(peaks[top], axes[top], jax.nn.sigmoid(jnp.where(is_apart, odds, -jnp.inf).max()))
