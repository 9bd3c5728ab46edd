"""The hinges of a numerator's surrogate may make a mode where nothing was simulated.

The population's few moves seldom reach such a mode, but chains that start far out fall into it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.modelling import abilities
from diisjax.modelling.model import Model
from diisjax.normalizer.design import SIDE_MODES
from diisjax.normalizer.fitting import whitening
from diisjax.normalizer.means import Ridges
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime import rng
from diisjax.runtime.staging import on_host, stage
from diisjax.runtime.types import Real
from diisjax.safeguards.base import Round
from diisjax.samplers import hamiltonian
from diisjax.samplers.hamiltonian import Frame, Moved

_STRETCHES = (2.0, -3.0, 3.0, -4.0)  # From the population's members to the chains' starts.
_MOVES, _STEPS = 6, 6
_FAR = 3.0  # Beyond a normal's usual radius, in sd: under one draw in 10,000 gets there.
_NEGLIGIBLE = 6.0  # Below the usual log density.
_WEIGHT = 1 / 80  # Of a chain in a side mode. One alone may be passing through; two fail the check.


@stage()
def _judge(
    held: Model,
    frame: Frame,
    z: Array,
    runs: tuple[Moved, ...],
    simulated: tuple[Array, ...],
    design: Array,
) -> tuple[Array, Array]:
    """Distances are those of the surrogate's inputs: a long tail in `z` may be a short one
    there."""
    ends = Moved(*map(jnp.concatenate, zip(*runs, strict=True)))
    log_density, places = (
        ends.residual - (ends.x**2).sum(1) / 2,
        frame.mean + ends.x @ frame.factor.T,
    )
    matters = log_density > jnp.median(log_density) - _NEGLIGIBLE
    cloud, x, known = (
        jax.vmap(held.natural)(held.prior.constrain(own)[0])
        for own in (z, places, jnp.concatenate(simulated))
    )
    centre, _, to_white = whitening(cloud)
    x, known = (x - centre) @ to_white, (known - centre) @ to_white
    squares = (x**2).sum(1)
    is_new = squares > jnp.maximum((x @ known.T).max(1), (math.sqrt(x.shape[1]) + _FAR) ** 2)
    furthest = places[jnp.argsort(-squares * matters)][: len(design[SIDE_MODES])]
    return design.at[SIDE_MODES].set(furthest), jnp.minimum(_WEIGHT * jnp.sum(matters & is_new), 1)


def search(found: Round, design: Array) -> tuple[Array, Real]:
    """The design with points at the furthest mass, and a measure of what no simulation reached."""
    key, target, population, batches, _, block, communicator = found
    if not (isinstance(target.seen, Surrogate) and isinstance(target.seen.mean, Ridges)):
        return design, np.float64(0)
    frame, x = on_host(hamiltonian.whiten(population))
    frame = frame._replace(steps=np.int64(_STEPS))

    def fall(k: int) -> Moved:
        """In the population's own shape, for which the moves are compiled already."""
        own, starts = rng.fold_in(key, 5, k), hamiltonian.unmoved(_STRETCHES[k] * x)
        return hamiltonian.advance_all(
            own, target, frame, starts, np.int64(_MOVES), block, communicator
        )

    runs, held = tuple(map(fall, range(len(_STRETCHES)))), abilities.parts(target.model)[-1]
    return _judge(held, frame, population.z, runs, tuple(one.z for one in batches[-1]), design)
