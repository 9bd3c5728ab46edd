"""Look for mass that a surrogate claims far from the population, and send scouts there.

A numerator's hinges can make a lobe where nothing was simulated. The population's few moves
seldom reach it, but the sampler will. Chains that start far out fall into it.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.normalizer.design import towards_lobes
from diisjax.runtime import linalg, rng
from diisjax.runtime.blocks import Team
from diisjax.runtime.staging import on_host, stage
from diisjax.samplers import hamiltonian
from diisjax.samplers.hamiltonian import Frame, Moved
from diisjax.samplers.population import LogDensity, Population

_STRETCHES = (2.0, -3.0, 3.0, -4.0)  # From the population's members to the chains' starts.
_MOVES, _STEPS = 6, 6
_FAR = 3.0  # Beyond a normal's usual radius, in sd: under one draw in 10,000 gets there.
_NEGLIGIBLE = 6.0  # Below the usual log density.
_WEIGHT = 1 / 80  # Of a chain in a lobe. One alone may be passing through; two fail the check.


@stage()
def _judge(
    frame: Frame, runs: tuple[Moved, ...], simulated: tuple[Array, ...], design: Array
) -> tuple[Array, Array]:
    ends = Moved(*map(jnp.concatenate, zip(*runs, strict=True)))
    x, squares = ends.x, (ends.x**2).sum(1)
    log_density = ends.residual - squares / 2
    matters = log_density > jnp.median(log_density) - _NEGLIGIBLE
    known = (jnp.concatenate(simulated) - frame.mean) @ linalg.invert_lower(frame.factor).T
    is_new = squares > jnp.maximum((x @ known.T).max(1), (math.sqrt(x.shape[1]) + _FAR) ** 2)
    design = towards_lobes(design, frame.mean + x[jnp.argsort(-squares * matters)] @ frame.factor.T)
    return design, jnp.minimum(_WEIGHT * jnp.sum(matters & is_new), 1)


def scout(
    key: rng.Key,
    target: LogDensity,
    population: Population,
    simulated: tuple[Array, ...],
    design: Array,
    block: int,
    team: Team,
) -> tuple[Array, Any]:
    """The design with scouts at the furthest mass, and a measure of what no simulation reached."""
    frame, x = on_host(hamiltonian.whiten(population))
    frame = frame._replace(steps=np.int64(_STEPS))

    def fall(k: int) -> Moved:
        """In the population's own shape, for which the moves are compiled already."""
        own, starts = rng.fold_in(key, k), hamiltonian.unmoved(_STRETCHES[k] * x)
        return hamiltonian.advance_all(own, target, frame, starts, np.int64(_MOVES), block, team)

    return _judge(frame, tuple(map(fall, range(len(_STRETCHES)))), simulated, design)
