"""A first look at a user's density, with neither a sum nor a simulation.

The parameters are estimated from how much likelier each row is than random moves away from it
(Ceylan and Gutmann, "Conditional noise-contrastive estimation of unnormalised models", 2018).
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.families.own import coverage, peaks, rules
from diisjax.families.own.spaces import Integers, Reals, RowSpace
from diisjax.modelling.model import MOST_PARAMETERS
from diisjax.runtime import rng
from diisjax.runtime.staging import stage

if TYPE_CHECKING:
    from diisjax.families.own.unnormalized import Unnormalized

_KEY = np.uint64(0)  # The survey belongs to the model, and is the same for every fit.
_CONTRASTS = 4  # For each value of the data, or more where there are few.
_LEAST_CONTRASTS, _MOST_CONTRASTS = 1000, 40_000
_LADDER = 3.0 ** np.arange(2, -13, -1)
_SMALL_STEP = 0.1  # On the real line, around a guess whose uncertainty is not known.
_USUAL_CHANGE = 1.0  # In log f, by a move of the right scale.
_TRIAL_POINTS, _PROBED_ROWS, _DIRECTIONS = 8, 8, 8


class Survey(NamedTuple):
    guess: Array
    nearby: Array  # Values of `theta` around it.
    elsewhere: Array
    scale: Array
    is_finite: Array  # For each row of the data, at the guess.
    is_defined: Array  # Whether moves away from the data all give numbers.
    falls: Array  # Whether the density falls away in every direction that was tried.
    is_affine: Array  # In `theta`.
    distant: Array  # The numbers of rows that meet every cluster of the data.


class _Contrasts(NamedTuple):
    which: Array  # Of the data's rows.
    rows: Array
    log_ratios: Array


def _contrasts(model: "Unnormalized", scale: Array, count: int) -> _Contrasts:
    index, (rows, size) = jnp.arange(count), (len(model.rows), model.rows[0].size)
    which, place = index % rows, (index // rows + index % rows) % size

    def one(index: Array, row: Array, place: Array) -> tuple[Array, Array]:
        moved, ratio = model.space.move(rng.fold_in(_KEY, index), row, place, scale, model.rows)
        return moved, jnp.asarray(ratio, float)

    return _Contrasts(which, *jax.vmap(one)(index, model.rows[which], place))


def _changes(model: "Unnormalized", theta: Array, contrasts: _Contrasts) -> Array:
    moved = model.log_densities(theta, contrasts.rows, contrasts.which)
    return moved - model.log_densities(theta, model.rows)[contrasts.which] + contrasts.log_ratios


def _falls(space: RowSpace, log_f: Callable[[Array], Array], row: Array, spread: Array) -> Array:
    """Whether, at the furthest distance that gives a number, a shell has less mass than near by."""
    point = space.to_line(row) if isinstance(space, Reals) else 1.0 * row
    some = np.vstack(
        [
            np.eye(point.size)[:_DIRECTIONS],
            np.random.default_rng(0).normal(size=(_DIRECTIONS, point.size)),
        ]
    )
    some = np.vstack([some, -some, np.abs(some)])
    directions = (some / np.linalg.norm(some, axis=1, keepdims=True)).reshape(-1, *point.shape)
    distances = 10.0 ** jnp.arange(1, 9)

    def shell(direction: Array, distance: Array) -> Array:
        far = point + distance * spread * direction
        if isinstance(space, Reals):
            far, extra = space.from_line(far)
            return jnp.where(extra > -jnp.inf, log_f(far) + extra + jnp.log(distance), jnp.nan)
        far = jnp.round(far).astype(int)
        return jnp.where(space.contains(far[None])[0], log_f(far) + jnp.log(distance), -jnp.inf)

    shells = jax.vmap(jax.vmap(shell, (None, 0)), (0, None))(directions, distances)
    last = jnp.where(jnp.isnan(shells), -1, np.arange(len(distances))).argmax(1, keepdims=True)
    return ~jnp.any((jnp.take_along_axis(shells, last, 1) > shells[:, :1] + 1) & (last > 0))


def _is_affine(model: "Unnormalized", points: Array, contrasts: _Contrasts) -> Array:
    ends = jax.vmap(lambda theta: model.log_densities(theta, contrasts.rows, contrasts.which))(
        jnp.stack(
            [
                points[0],
                points[1],
                0.3 * points[0] + 0.7 * points[1],
                points[2],
                points[3],
                (points[2] + points[3]) / 2,
            ]
        )
    )
    gaps = jnp.stack([0.3 * ends[0] + 0.7 * ends[1] - ends[2], (ends[3] + ends[4]) / 2 - ends[5]])
    return jnp.all(jnp.abs(gaps) <= 1e-10 * (1 + jnp.abs(ends).max(0)))


@stage(light=lambda model: model.rows.size * model.prior.size <= 5000)
def survey(model: "Unnormalized") -> Survey:
    model = jax.tree.map(jnp.asarray, model)
    prior, space, spread = model.prior, model.space, model.space.spread(model.rows)
    count = int(np.clip(_CONTRASTS * model.rows.size, _LEAST_CONTRASTS, _MOST_CONTRASTS))
    count = max(count, len(model.rows))
    contrasts = _contrasts(model, spread, count)

    def log_posterior(z: Array) -> Array:
        """Each value of the data counts about twice, which gives about the right width."""
        theta, log_jacobian = prior.constrain(z)
        changes = _changes(model, theta, contrasts)
        total = jnp.where(changes > -jnp.inf, jax.nn.log_sigmoid(-changes), 0).sum()
        is_possible = jnp.isfinite(model.log_densities(theta, model.rows).sum())
        total *= 2 * model.rows.size / count
        return jnp.where(is_possible, total + prior.log_prob(theta) + log_jacobian, -jnp.inf)

    first = prior.starting_point(model.first_guess)
    starts = jnp.vstack([first, prior.scattered(_KEY, 23 if prior.size <= 20 else 3)])
    steps = rng.normal(_KEY, (_TRIAL_POINTS, prior.size))
    if prior.size <= MOST_PARAMETERS:
        found = peaks.find(log_posterior, starts, prior.is_angle)
        best, around, elsewhere = found.best, found.best + steps @ found.axes.T, found.elsewhere
    else:  # A fit refuses so many unless its settings allow them, and a dense Hessian is too dear.
        best, around, elsewhere = first, first + _SMALL_STEP * steps, jnp.zeros(())
    theta, nearby = prior.constrain(best)[0], prior.constrain(around)[0]

    def usual_change(rung: Array) -> Array:
        changes = _changes(model, theta, _contrasts(model, rung * spread, 256))
        return jnp.minimum(jnp.nan_to_num(jnp.abs(changes), nan=np.inf), 3 * _USUAL_CHANGE).mean()

    is_gentle = lax.map(usual_change, _LADDER) < 1.5 * _USUAL_CHANGE
    falls = jnp.ones((), bool)
    if rules.follows_mass(space) and isinstance(space, Integers | Reals):
        probed = np.unique(np.linspace(0, len(model.rows) - 1, _PROBED_ROWS).astype(int))
        falls = jax.vmap(lambda k: _falls(space, model.of_row(theta, k), model.rows[k], spread))(
            probed
        )
    wide = prior.constrain(jnp.vstack([around[:2], starts[1:3]]))[0]
    return Survey(
        theta,
        nearby,
        elsewhere,
        spread * jnp.where(is_gentle.any(), jnp.array(_LADDER)[is_gentle.argmax()], 1),
        jnp.isfinite(model.log_densities(theta, model.rows)),
        ~jnp.isnan(_changes(model, theta, contrasts)).any(),
        falls.all(),
        _is_affine(model, wide, contrasts),
        coverage.distant_rows(space, model.rows),
    )
