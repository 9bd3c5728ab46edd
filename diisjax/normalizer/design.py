"""Where to simulate, and the paper's estimates of C there."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax import rng
from diisjax.blocks import Team, map_blocks
from diisjax.errors import InputError
from diisjax.models.base import Model
from diisjax.staging import numpy_for, stage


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

    def __call__(self, point: Array, key: rng.Key, model: Model, z: Array) -> Array:
        theta = model.prior.constrain(z[point])[0]
        # One key for all points makes the errors smooth. An interpolating GP magnifies any other.
        return model.importance_estimate(key, theta, self.samples)


def importance_estimates(
    key: rng.Key, model: Model, z: Array, samples: int, team: Team
) -> tuple[Array, Array]:
    """log C at the rows of `z`, and a nominal variance: the real one has too heavy a tail."""
    log_c = map_blocks(_Importance(samples), (key, model, z), len(z), team)
    return log_c, numpy_for(log_c).full(len(z), 0.01)
