"""A diffeomorphism that carries N(0, I) near to the target, and the paper's radial one."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from diisjax.runtime import linalg, rng
from diisjax.runtime.staging import stage
from diisjax.samplers.population import LogDensity

_KNOTS = np.linspace(-2, 2, 5)
_BATCH = 256  # Points in a step of the optimizer.
_TAIL_MARGIN = 0.1  # Added to the outer log slopes: the proposal's tails should be the heavier.


class Transport(eqx.Module):
    """z = shift + scale * bend(factor x), where `bend` is smooth and rising in each coordinate."""

    shift: Array
    scale: Array
    factor: Array  # Lower triangular.
    log_slopes: Array | None  # [6, d]: between and beyond the knots. None: no bend.

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """`z` and the log Jacobian."""
        linear = x @ self.factor.T
        fixed = jnp.log(self.scale * jnp.diagonal(self.factor)).sum()
        if self.log_slopes is None:
            return self.shift + self.scale * linear, fixed
        slopes = jnp.exp(self.log_slopes)
        bent, slope = slopes[0] * linear, slopes[0]
        for knot, change in zip(_KNOTS, jnp.diff(slopes, axis=0), strict=True):
            past = linear - knot
            root = jnp.sqrt(past**2 + 0.5)
            bent += change * (past + root - math.sqrt(knot**2 + 0.5) + knot) / 2
            slope += change * (1 + past / root) / 2
        return self.shift + self.scale * bent, fixed + jnp.log(slope).sum(-1)

    def bendable(self) -> "Transport":
        """An affine map, in the shape of a learned one."""
        straight: Any = np.zeros((len(_KNOTS) + 1, len(self.shift)))
        return Transport(self.shift, self.scale, self.factor, straight)


@stage()
def affine(mean: Array, covariance: Array) -> Transport:
    scale = jnp.sqrt(jnp.diagonal(covariance))
    factor = linalg.cholesky(covariance) / scale[:, None]
    return Transport(mean, scale, factor, None)


@stage("steps", light=False)
def learn(key: rng.Key, target: LogDensity, start: Transport, steps: int) -> Transport:
    """Minimize KL(transported normal, target) with Adam, from an affine `start`."""
    size = len(start.shift)

    def build(change: tuple[Array, Array, Array]) -> Transport:
        # Changes are made in the start's white coordinates, so one learning rate suits them all.
        shift, mix, log_slopes = change
        mix = jnp.tril(mix, -1) / math.sqrt(1 + size / 16) + jnp.diag(jnp.exp(jnp.diagonal(mix)))
        moved = start.shift + start.scale * (start.factor @ shift)
        return Transport(moved, start.scale, start.factor @ mix, log_slopes * narrowness)

    # Bending a coordinate that the others nearly fix would tear the ridge apart.
    narrowness = 1 / jnp.linalg.norm(linalg.invert_lower(start.factor), axis=0)

    def loss(change: tuple[Array, Array, Array], x: Array) -> Array:
        z, log_jacobian = build(change)(x)
        return -(target(z) + log_jacobian).mean()

    optimizer = optax.chain(
        optax.zero_nans(),
        optax.clip_by_global_norm(5.0 + size),
        optax.adam(optax.cosine_decay_schedule(0.03, steps)),
    )

    def improve(index: Array, carry: tuple) -> tuple:
        change, state = carry
        half = rng.normal(rng.fold_in(key, index), (_BATCH // 2, size))
        gradient = jax.grad(loss)(change, jnp.concatenate([half, -half]))
        update, state = optimizer.update(gradient, state)
        return optax.apply_updates(change, update), state

    none = (jnp.zeros(size), jnp.zeros((size, size)), start.bendable().log_slopes)
    shift, mix, log_slopes = lax.fori_loop(0, steps, improve, (none, optimizer.init(none)))[0]
    return build((shift, mix, log_slopes.at[np.array([0, -1])].add(_TAIL_MARGIN)))


def stretch(radius: Array, b: float) -> Array:
    """The radial function of the paper's diffeomorphism (Johnson and Geyer, 2012)."""
    t = b * radius
    return jnp.where(t > 1, jnp.exp(t) - math.e / 3, math.e * (t**3 / 6 + t / 2))


def unstretch(radius: Array, b: float) -> Array:
    cubic_root = 2 * jnp.sinh(jnp.arcsinh(3 * radius / math.e) / 3)
    return jnp.where(radius > 2 * math.e / 3, jnp.log(radius + math.e / 3), cubic_root) / b


def through_diffeomorphism(z: Array, b: float) -> tuple[Array, Array]:
    """Map `z` to gamma = h(z) and back: the result, and log det of the gradient of h there."""
    radius = jnp.linalg.norm(z, axis=-1)
    stretched = stretch(radius, b)
    back = unstretch(stretched, b)
    slope = jax.vmap(jax.grad(stretch), (0, None))(back, b)
    log_jacobian = jnp.log(slope) + (z.shape[-1] - 1) * jnp.log(stretched / back)
    return z * (back / radius)[:, None], log_jacobian
