"""The design: the points at which the next round simulates.

Its even places hold draws from the current posterior, where the surrogate has to be accurate. Its
odd places hold tail points, which are draws z moved away from their mean m, to

    m + (1 + stretch) (z - m).

They keep the edge of the design beyond the posterior. If the posterior ends at a phase transition,
some of them land past it, so that every round sees the transition anew.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.runtime.linalg import TINY
from diisjax.runtime.types import Bools

# The places of tail points that may be given to others: to the probes of `safeguards/probes.py`, to
# the bridges of `around`, or to draws that a validation found doubtful. SIDE_MODES is a part of
# BEYOND_BARRIERS, and _DOUBTFUL of _BRIDGES.
BEYOND_BARRIERS = np.s_[1::4]
SIDE_MODES = np.s_[5::8]
_BRIDGES = np.s_[3::4]
_DOUBTFUL = np.s_[7::16]


class _Placement(NamedTuple):
    """The tuning of `around`.

    Attributes:
        stretch: of the tail points. A larger one covers more of the tails, and spends the
            surrogate's flexibility where the posterior has no mass.
        least_fall, most_fall: in d dimensions, a stretch lowers a normal log density by about
            d * stretch. The stretch is adjusted to keep that fall between these two.
        most_stretch: the limit in one or two dimensions, where that would ask for far more.
        bridges: the least and the greatest share of its offset that a bridging point keeps.
        choices: how many draws compete for each place. More centre the design better, but would
            select among the draws so strongly that they no longer represent the tails.
    """

    stretch: float = 0.3
    least_fall: float = 2.0
    most_fall: float = 5.0
    most_stretch: float = 0.7
    bridges: tuple[float, float] = (0.05, 0.85)
    choices: int = 3


def halves(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Masks for two halves of a design, each with as many posterior draws as tail points."""
    is_first = np.arange(points) % 4 < 2
    return is_first, ~is_first


def around(particles: Array, points: int, bridges: bool = False) -> Array:
    """A design of so many points, from the posterior draws `particles` [draws, d].

    With `bridges`, every second tail point is moved towards the centre instead, so that the
    simulations at separate modes are linked by others between them.
    """
    tuning, size = _Placement(), particles.shape[1]
    stretch = np.clip(tuning.stretch, tuning.least_fall / size, tuning.most_fall / size)
    factors = np.tile([1, 1 + min(stretch, tuning.most_stretch)], points // 2)
    if bridges:
        factors[_BRIDGES] = np.linspace(*tuning.bridges, len(factors[_BRIDGES]))

    centre, sd = particles.mean(0), particles.std(0) + TINY
    choices = min(len(particles) // points, tuning.choices)
    standardized = (particles[: choices * points] - centre).reshape(choices, points, size) / sd
    candidates = (factors[:, None] * standardized).swapaxes(0, 1)
    return centre + sd * _balanced(candidates)


def _balanced(candidates: Array) -> Array:
    """Choose one of `candidates` [points, choices, d] for each place, so that their sum is near 0.

    Each place takes the candidate that points most nearly against the sum so far, as in herding
    (Welling, 2009). A small design would otherwise be off centre by chance, which makes the slope
    of log C at the centre less exact.
    """

    def choose(total: Array, choices: Array) -> tuple[Array, Array]:
        alignment = choices @ total / (jnp.linalg.norm(choices, axis=1) + TINY)
        best = choices[jnp.argmin(alignment)]
        return total + best, best

    return jax.lax.scan(choose, jnp.zeros(candidates.shape[2]), candidates)[1]


def including(design: Array, particles: Array, wanted: Bools) -> Array:
    """The design, with up to an eighth of its tail points replaced by the `wanted` particles."""
    present = design[_DOUBTFUL]
    chosen = jnp.nonzero(wanted, size=len(present), fill_value=-1)[0]
    return design.at[_DOUBTFUL].set(jnp.where(chosen[:, None] < 0, present, particles[chosen]))
