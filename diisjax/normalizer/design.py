"""Where to simulate."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.runtime.linalg import TINY
from diisjax.runtime.types import Bools

_MOST_STRETCH = 0.7  # Of a tail point, which in many dimensions is held to about 2 sd further out.
_MOST_CHOICES = 3  # Of particles, for one place. With more, the tails would be picked over.

# The tail points' places, by purpose. Those for side modes give way to those beyond barriers.
_BRIDGES, _DOUBTFUL, BEYOND_BARRIERS, SIDE_MODES = (
    np.s_[3::4],
    np.s_[7::16],
    np.s_[1::4],
    np.s_[5::8],
)


def around(particles: Array, points: int, bridges: bool = False) -> Array:
    """Posterior draws at the even places, and tail points at the odd ones.

    A tail point is a draw moved away from the centre. Some land beyond any cliff at which the
    posterior ends, so that no round forgets the cliff. With `bridges`, some are moved towards the
    centre instead, so that separate modes stay connected.
    """
    size = particles.shape[1]
    stretch = np.tile([1, 1 + min(_MOST_STRETCH, max(2 / size, min(0.3, 5 / size)))], points // 2)
    if bridges:
        stretch[_BRIDGES] = np.linspace(0.05, 0.85, len(stretch[_BRIDGES]))
    centre, unit = particles.mean(0), particles.std(0) + TINY
    choices = min(len(particles) // points, _MOST_CHOICES)
    offered = (particles[: choices * points] - centre).reshape(choices, points, size) / unit
    return centre + unit * _balanced((stretch[:, None] * offered).swapaxes(0, 1))


def _balanced(offered: Array) -> Array:
    """One of each place's choices, so that their sum stays near 0, as in herding (Welling, 2009).

    A small design would be off centre by chance, and the slope at the centre less exact.
    """

    def choose(total: Array, own: Array) -> tuple[Array, Array]:
        best = own[jnp.argmin(own @ total / (jnp.linalg.norm(own, axis=1) + TINY))]
        return total + best, best

    return jax.lax.scan(choose, jnp.zeros(offered.shape[2]), offered)[1]


def including(design: Array, particles: Array, wanted: Bools) -> Array:
    """With up to an eighth of the tail points giving way to the particles that are `wanted`."""
    own = design[_DOUBTFUL]
    chosen = jnp.nonzero(wanted, size=len(own), fill_value=-1)[0]
    return design.at[_DOUBTFUL].set(jnp.where(chosen[:, None] < 0, own, particles[chosen]))
