"""A transport: a smooth, invertible map T that carries N(0, I) close to the target.

The perfect sampler proposes x on spherical annuli, and returns z = T(x). The closer the density of
x is to a standard normal, the fewer proposals it rejects. A poor map raises the cost of a draw, but
does not change its distribution.

The affine map gives the ellipsoidal annuli of Section 3.1 of the paper. A learned map also bends
each coordinate, so that it can follow skewed or heavy-tailed marginal distributions.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from diisjax.runtime import linalg, rng
from diisjax.runtime.staging import stage
from diisjax.samplers.population import LogDensity

# The meaning of a saved transport depends on these two values.
# The knots, in standard deviations. More would follow finer detail, and slow every proposal.
_KNOTS = np.linspace(-2, 2, 5)
# The squared width of the corner at a knot. A wider corner is smoother, but bends less sharply.
_ROUNDING = 0.5


class Transport(eqx.Module):
    """The map z = shift + scale * bend(factor x).

    `bend` acts on each coordinate alone. It is a rising, piecewise linear function with rounded
    corners. With slopes a_0, ..., a_K before, between and beyond the knots t_1, ..., t_K,

        bend(u) = a_0 u + sum_k (a_k - a_{k-1}) (ramp(u - t_k) - ramp(-t_k)),
        ramp(v) = (v + sqrt(v^2 + _ROUNDING)) / 2,

    where `ramp` is a smooth version of max(v, 0), and bend(0) = 0.

    Attributes:
        shift: the image of x = 0.
        scale: the scale of each coordinate of z.
        factor: a lower triangular matrix, which correlates the coordinates.
        log_slopes: the logarithms of the slopes, [K + 1, d]. It is None for an affine map.
    """

    shift: Array
    scale: Array
    factor: Array
    log_slopes: Array | None

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Return z for each row of `x`, and the log Jacobian of the map there."""
        linear = x @ self.factor.T
        log_determinant = jnp.log(self.scale * jnp.diagonal(self.factor)).sum()
        if self.log_slopes is None:
            return self.shift + self.scale * linear, log_determinant
        slopes = jnp.exp(self.log_slopes)
        bent = slopes[0] * linear
        derivative = slopes[0]
        for knot, change in zip(_KNOTS, jnp.diff(slopes, axis=0), strict=True):
            past = linear - knot
            root = jnp.sqrt(past**2 + _ROUNDING)
            bent += change * (past + root - math.sqrt(knot**2 + _ROUNDING) + knot) / 2
            derivative += change * (1 + past / root) / 2
        return self.shift + self.scale * bent, log_determinant + jnp.log(derivative).sum(-1)

    def bendable(self) -> "Transport":
        """Return this affine map with slopes of 1, so that it has the arrays of a learned map."""
        straight: Any = np.zeros((len(_KNOTS) + 1, len(self.shift)))
        return Transport(self.shift, self.scale, self.factor, straight)


@stage()
def affine(mean: Array, covariance: Array) -> Transport:
    """Return the map that carries N(0, I) to N(mean, covariance)."""
    scale = jnp.sqrt(jnp.diagonal(covariance))
    factor = linalg.cholesky(covariance) / scale[:, None]
    return Transport(mean, scale, factor, None)


@dataclasses.dataclass(frozen=True)
class Training:
    """The tuning of the optimizer that learns a transport.

    Attributes:
        steps: the number of Adam steps. More take longer, and may make the draws cheaper.
        points: the points in a step. More give a steadier gradient at a higher cost.
        learning_rate: the first step size, which then decays to 0 along a cosine. A larger one
            travels further from the affine map, but may overshoot.
        tail_margin: an amount added at the end to the two outer log slopes, times the coordinate's
            sd given the others. The divergence favours tails that are too light, and those make the
            weights pi / q unbounded. A larger margin guards against that, but wastes more proposals
            in the tails.
    """

    steps: int
    points: int = 256
    learning_rate: float = 0.03
    tail_margin: float = 0.1


class _Change(NamedTuple):
    """The optimizer's variables, which are all 0 at the affine map.

    They are in that map's standardized coordinates, so that one learning rate suits them all.
    """

    shift: Array
    mixing: Array  # A lower triangular matrix, whose diagonal is held as its logarithm.
    log_slopes: Array


def _changed(start: Transport, change: _Change, conditional_sd: Array) -> Transport:
    """Return the affine map `start` with `change` applied."""
    # Adam moves every entry by about the learning rate, and the entries of a row add in squares.
    # So long rows are damped.
    damping = math.sqrt(1 + len(start.shift) / 16)
    diagonal = jnp.diag(jnp.exp(jnp.diagonal(change.mixing)))
    mixing = jnp.tril(change.mixing, -1) / damping + diagonal
    shift = start.shift + start.scale * (start.factor @ change.shift)
    # A coordinate that the others nearly determine lies on a narrow ridge, and a large bend would
    # carry the proposals off it. So each bend is scaled by the sd given the other coordinates.
    log_slopes = change.log_slopes * conditional_sd
    return Transport(shift, start.scale, start.factor @ mixing, log_slopes)


@stage("training", light=False)
def learn(key: rng.Key, target: LogDensity, start: Transport, training: Training) -> Transport:
    """Return a transport fitted by stochastic gradient descent from the affine map `start`.

    The loss is the Kullback-Leibler divergence KL(distribution of T(x), pi), for x ~ N(0, I). Up
    to a constant, that is -E[log pi(T(x)) + log det T'(x)].
    """
    size = len(start.shift)
    conditional_sd = 1 / jnp.linalg.norm(linalg.invert_lower(start.factor), axis=0)

    def loss(change: _Change, x: Array) -> Array:
        z, log_jacobian = _changed(start, change, conditional_sd)(x)
        return -(target(z) + log_jacobian).mean()

    # A point far out in a tail can give a huge or undefined gradient, which must not derail Adam.
    optimizer = optax.chain(
        optax.zero_nans(),
        optax.clip_by_global_norm(5.0 + size),
        optax.adam(optax.cosine_decay_schedule(training.learning_rate, training.steps)),
    )

    def improve(index: Array, carry: tuple) -> tuple:
        change, state = carry
        # Antithetic pairs of points cancel the odd part of the gradient's noise.
        half = rng.normal(rng.fold_in(key, index), (training.points // 2, size))
        gradient = jax.grad(loss)(change, jnp.concatenate([half, -half]))
        update, state = optimizer.update(gradient, state)
        return optax.apply_updates(change, update), state

    zero = _Change(jnp.zeros(size), jnp.zeros((size, size)), jnp.zeros((len(_KNOTS) + 1, size)))
    change, _ = lax.fori_loop(0, training.steps, improve, (zero, optimizer.init(zero)))
    heavier = change.log_slopes.at[np.array([0, -1])].add(training.tail_margin)
    return _changed(start, change._replace(log_slopes=heavier), conditional_sd)
