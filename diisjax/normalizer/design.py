"""Where to simulate, and the paper's estimates of C there."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax import rng
from diisjax.blocks import Team, map_blocks
from diisjax.errors import InputError
from diisjax.models.base import Model
from diisjax.staging import numpy_for, on_host, stage


def around(particles: Array, points: int) -> Array:
    """Posterior draws at the even places, and scouts at the odd ones.

    A scout is a draw moved away from the centre. Scouts cover the tails, and land beyond any
    cliff at which the posterior ends, so that no round forgets the cliff.
    """
    stretch = np.tile([1, 1 + min(0.7, 2 / particles.shape[1])], points // 2)[:, None]
    centre = particles.mean(0)
    return centre + stretch * (particles[:points] - centre)


@stage("points", "size", "radius", "centre")
def in_ball(
    key: rng.Key, points: int, size: int, radius: float, centre: tuple[float, ...]
) -> Array:
    if len(centre) not in (1, size):
        raise InputError(f"Ball.centre has {len(centre)} values. Give one, or {size}.")
    direction = rng.normal(rng.fold_in(key, 0), (points, size))
    length = radius * rng.uniform(rng.fold_in(key, 1), (points, 1)) ** (1 / size)
    return np.array(centre) + length * direction / jnp.linalg.norm(direction, axis=1, keepdims=True)


@dataclasses.dataclass(frozen=True)
class _Importance:
    samples: int
    points: int  # In a block. Work that does not depend on the point is done once for them all.

    def __call__(self, block: Array, key: rng.Key, model: Model, z: Array) -> Array:
        theta = model.prior.constrain(
            lax.dynamic_slice_in_dim(z, block * self.points, self.points)
        )[0]
        # One key for all points makes the errors smooth. An interpolating GP magnifies any other.
        return jax.vmap(lambda point: model.importance_estimate(key, point, self.samples))(theta)


def importance_estimates(
    key: rng.Key, model: Model, z: Array, samples: int, team: Team
) -> tuple[Array, Array]:
    """log C at the rows of `z`, and a nominal variance: the real one has too heavy a tail."""
    work = _Importance(samples, math.gcd(len(z), 40))
    log_c = on_host(map_blocks(work, (key, model, z), len(z) // work.points, team)).ravel()
    return log_c, numpy_for(log_c).full(len(z), 0.01)
