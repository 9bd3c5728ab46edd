"""Searches for what a round's own checks cannot see. Each runs only where its danger exists.

| safeguard | danger |
|---|---|
| `far_phase` | the simulator stays near the data, while another phase outweighs it |
| `along_ridges` | the population crawls along a ridge, and lags behind the posterior |
| `onto_ridges` | scouts land so far beside a curved ridge that they blur the surrogate |
| `behind_barriers` | the barrier around the design hides mass |
| `spurious_modes` | a numerator's surrogate makes a mode where nothing was simulated |
| `collapse.share` | in a far mode, one hidden label takes all the data |
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.models import abilities
from diisjax.models.abilities import Phased
from diisjax.models.base import Model
from diisjax.models.prior import Prior
from diisjax.normalizer.design import around, look_behind_walls, towards_side_modes
from diisjax.normalizer.fitting import whitening
from diisjax.normalizer.simulation import Batch
from diisjax.normalizer.target import InOwnUnits, Target
from diisjax.runtime import linalg, rng
from diisjax.runtime.blocks import Team
from diisjax.runtime.staging import on_host, stage, when
from diisjax.runtime.types import Flag, Real
from diisjax.samplers import hamiltonian, tmcmc
from diisjax.samplers.hamiltonian import Frame, Moved
from diisjax.samplers.population import Population

_STRETCHES = (2.0, -3.0, 3.0, -4.0)  # From the population's members to the chains' starts.
_MOVES, _STEPS = 6, 6
_FAR = 3.0  # Beyond a normal's usual radius, in sd: under one draw in 10,000 gets there.
_NEGLIGIBLE = 6.0  # Below the usual log density.
_WEIGHT = 1 / 80  # Of a chain in a side mode. One alone may be passing through; two fail the check.
_OFF_RIDGE = 10.0  # In sd of the natural parameters.
_QUADRATURE_POINTS = 64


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
    design = towards_side_modes(design, places[jnp.argsort(-squares * matters)])
    return design, jnp.minimum(_WEIGHT * jnp.sum(matters & is_new), 1)


def spurious_modes(
    key: rng.Key,
    target: Target,
    population: Population,
    simulated: tuple[Array, ...],
    design: Array,
    block: int,
    team: Team,
) -> tuple[Array, Real]:
    """The design with points at the furthest mass, and a measure of what no simulation reached.

    The population's few moves seldom reach such a mode, but chains that start far out fall into it.
    """
    frame, x = on_host(hamiltonian.whiten(population))
    frame = frame._replace(steps=np.int64(_STEPS))

    def fall(k: int) -> Moved:
        """In the population's own shape, for which the moves are compiled already."""
        own, starts = rng.fold_in(key, k), hamiltonian.unmoved(_STRETCHES[k] * x)
        return hamiltonian.advance_all(own, target, frame, starts, np.int64(_MOVES), block, team)

    runs, held = tuple(map(fall, range(len(_STRETCHES)))), abilities.parts(target.model)[-1]
    return _judge(held, frame, population.z, runs, simulated, design)


@stage("has_far_moves")
def _far_share(model: Phased, z: Array, has_far_moves: bool) -> Array:
    test = model.is_degenerate if has_far_moves else model.far_phase_may_matter
    return jnp.mean(test(model.prior.constrain(z)[0]), dtype=float)


def far_phase(model: Model, simulator: Model, population: Population) -> Real:
    """The share of the population at which it outweighs the data's; or, while the `simulator` does
    without the model's far moves, at which it might."""
    if not isinstance(model, Phased):
        return np.float64(0)
    return on_host(_far_share(model, population.z, simulator is model))


def _may_curve(prior: Prior) -> bool:
    """A thin ridge that is straight in `theta` is curved in `z`."""
    is_bounded = type(prior) is Prior and prior.is_bounded.any()
    return prior.size <= tmcmc.MOST_PARAMETERS and bool(is_bounded)


@stage()
def _explore_in_own_units(key: rng.Key, target: Target, population: Population) -> Population:
    prior = target.model.prior
    theta = prior.constrain(population.z)[0]
    own = population._replace(z=theta, mean=theta.mean(0), covariance=linalg.covariance(theta))
    z = prior.unconstrain(tmcmc.explore(key, InOwnUnits(target), own).z)
    z = jnp.where(jnp.isfinite(z).all(1, keepdims=True), z, population.z)
    return population._replace(z=z, mean=z.mean(0), covariance=linalg.covariance(z))


def along_ridges(
    key: rng.Key, target: Target, population: Population, is_overdue: Flag
) -> Population:
    if not _may_curve(target.model.prior):
        return population
    explore = functools.partial(_explore_in_own_units, key, target)
    return when(is_overdue, explore, population, key, target)


@stage()
def _stretched_in_own_units(model: Model, z: Array, points: Array) -> Array:
    def natural(z: Array) -> Array:
        return jax.vmap(model.natural)(model.prior.constrain(z)[0])

    own = model.prior.unconstrain(around(model.prior.constrain(z)[0], len(points)))
    own = jnp.where(jnp.isfinite(own).all(1, keepdims=True), own, z[: len(points)])
    centre, _, to_white = whitening(natural(z))
    is_off = jnp.linalg.norm((natural(points) - centre) @ to_white, axis=1) > _OFF_RIDGE
    return jnp.where(is_off[:, None], own, points)


def onto_ridges(model: Model, population: Population, points: Array, is_overdue: Flag) -> Array:
    if not _may_curve(model.prior):
        return points
    return when(
        is_overdue, functools.partial(_stretched_in_own_units, model, population.z), points, model
    )


def behind_barriers(
    key: rng.Key,
    target: Target,
    batches: tuple[tuple[Batch, ...], ...],
    population: Population,
    points: Array,
    is_overdue: Flag,
) -> tuple[Array, Real]:
    """Under a plain prior, only rounds that go on for long can be held back by a barrier."""
    looks = (is_overdue | target.may_leap) & target.model.prior.is_proper

    def look(_: object) -> tuple[Array, Array]:
        return look_behind_walls(key, target, batches, population.z, points)

    unseen: tuple[Array, Real] = (points, np.float64(0))
    return when(looks, look, unseen, key, target)


@stage(light=False)
def quadrature_error(model: abilities.Quadrature, population: Population) -> tuple[Array, Array]:
    """By a finer rule: the sd of the error in log C, and the most that it moves a mean, in sd."""
    z = population.z[:_QUADRATURE_POINTS]
    theta = model.prior.constrain(z)[0]
    error = model.finer().log_normalizer(theta) - model.log_normalizer(theta)
    error -= error.mean()
    return error.std(), jnp.abs(error @ ((z - z.mean(0)) / z.std(0))).max() / len(z)


@stage()
def _missed(model: Model, z: Array) -> Array:
    def at(theta: Array) -> Real:
        each = abilities.factors(model, theta)
        return sum(
            own.missed(its) ** 2 for own, its in each if isinstance(own, abilities.Approximate)
        )

    return jnp.sqrt(jax.lax.map(at, model.prior.constrain(z[:_QUADRATURE_POINTS])[0]).mean())


def missed_energy(model: Model, population: Population) -> Real:
    """It counts as misfit. Only a curved family has any."""
    factors = abilities.factors(model, np.ones(model.prior.width))
    if model.is_exponential or not isinstance(factors[0][0], abilities.Approximate):
        return np.float64(0)
    return on_host(_missed(model, population.z))
