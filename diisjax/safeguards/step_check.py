"""Does a user's step simulate the user's likelihood?

Chains run in pairs, at two parameter values a little apart. Let D be what swapping a pair's data
sets adds to their energy. If each chain has its model's distribution, P(D) / P(-D) = exp(-D),
whatever the model (Crooks, 1999), so D * logistic(D) has mean 0. A wrong factor or sign shows as
another mean.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.modelling.model import Model
from diisjax.modelling.parts import State
from diisjax.runtime import rng
from diisjax.runtime.staging import stage
from diisjax.runtime.types import Count, certain

_MOST_DIRECTIONS = 12  # With more parameters, several share one.
_FIRST_STEPS, _MOST_STEPS = 16, 4096  # Of one run. Each that leaves doubt is followed by a longer.
_SPREAD = 1.5  # The sd of D that is aimed at.
_TIMES = 12  # Autocorrelation times, in a run that counts as mixed.
_SUSPECT, _CERTAIN = 2.5, 5.5  # Student's t, on 15 degrees of freedom.
_LEAST_MISFIT = 0.03
_RULED_OUT = 0.15  # A step counts as right once a misfit this large would have shown.
_LEAST_FROZEN = 0.02


class StepCheck(NamedTuple):
    error: Array  # About the share by which the step's parameters are off. 0 unless it is certain.
    frozen: Array


class _Test(NamedTuple):
    state: State
    nudge: Array
    steps: Count
    has_moved: Array
    misfit: Array
    is_settled: Array
    tries: Count


def _test(key: rng.Key, model: Model, z: Array, direction: Array) -> _Test:
    sides = np.arange(model.lanes) % 2 * 2 - 1
    start = model.initial(key, jnp.zeros(model.lanes, int))

    def run(test: _Test) -> _Test:
        theta = model.prior.constrain(z + np.c_[[-1, 1]] * test.nudge * direction)[0]
        step, eta = model.kernel(theta[(sides + 1) // 2]), jax.vmap(model.natural)(theta)

        def advance(index: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            state = step(rng.fold_in(key, test.tries, index), carry[0])
            rise = jax.vmap(lambda one: model.energy(eta[1], one) - model.energy(eta[0], one))(
                model.statistics(state)
            )
            swap = rise[::2] - rise[1::2]
            chance = jax.nn.sigmoid(swap)
            terms = jnp.stack([swap, swap**2, swap * chance, swap**2 * chance * (1 - chance)])
            moved = jnp.any(model.realize(state) != model.realize(start), 0)
            return state, carry[1] + jnp.where(2 * index >= test.steps, terms, 0), carry[2] | moved

        first = (test.state, jnp.zeros((4, model.lanes // 2)), test.has_moved)
        state, sums, has_moved = lax.fori_loop(0, test.steps // 2 * 3, advance, first)
        means, squares, scores, curvature = sums / test.steps
        spread = jnp.sqrt(squares.mean())
        is_placed = (spread > _SPREAD / 3) & (spread < _SPREAD * 2)
        is_mixed = is_placed & (_TIMES * means.var() < squares.mean() - means.mean() ** 2)
        t = jnp.abs(scores.mean()) / scores.std(ddof=1) * np.sqrt(len(scores))
        misfit = jnp.abs(scores.mean()) / curvature.mean()
        is_wrong = is_mixed & (t > _CERTAIN) & (misfit > _LEAST_MISFIT)
        change = jnp.clip(jnp.nan_to_num(_SPREAD / spread, nan=0.0), 1 / 30, 30) ** 0.7
        return _Test(
            jax.tree.map(lambda *both: jnp.where(jnp.isfinite(spread), *both), state, start),
            jnp.minimum(test.nudge * jnp.where(is_mixed, 1, change), 3 * (1 + jnp.abs(z).max())),
            test.steps * jnp.where(is_placed | (test.tries > 4), 2, 1),
            has_moved,
            jnp.where(is_wrong, misfit, 0),
            is_wrong | (is_mixed & (t < _SUSPECT) & (misfit * (t + _SUSPECT) < _RULED_OUT * t)),
            test.tries + 1,
        )

    still, zero = jnp.zeros(model.realize(start).shape[1:], bool), jnp.zeros(())
    first = _Test(start, zero + 0.03, np.int64(_FIRST_STEPS), still, zero, zero > 0, np.int64(0))
    return lax.while_loop(lambda test: ~test.is_settled & (test.steps <= _MOST_STEPS), run, first)


def _check(key: rng.Key, model: Model, located: Array) -> StepCheck:
    """Where the search ended. A wrong step may have led it astray, so if that leaves doubt, at the
    first guess as well."""
    size, frozen_share = len(located), certain(model.risks.frozen_share)
    count = min(size, _MOST_DIRECTIONS)
    places = jnp.stack([jnp.nan_to_num(located), model.prior.starting_point(model.guess())])
    theta = model.prior.constrain(places[1])[0]

    def one(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        index, error, has_moved, is_settled = carry
        direction = 1.0 * (np.arange(size) % count == index % count)
        test = _test(rng.fold_in(key, index), model, places[index // count], direction)
        return (
            index + 1,
            test.misfit + error,
            has_moved | test.has_moved,
            is_settled & test.is_settled,
        )

    def goes_on(carry: tuple[Array, ...]) -> Array:
        index, error, has_moved, is_settled = carry
        is_in_doubt = ~is_settled | (frozen_share(has_moved, theta) > _LEAST_FROZEN)
        return (error == 0) & (index < count * (1 + is_in_doubt))

    still = jnp.zeros(model.data.shape, bool)
    first: tuple[Array, ...] = (jnp.zeros((), int), jnp.zeros(()), still, jnp.ones((), bool))
    _, error, has_moved, _ = lax.while_loop(goes_on, one, first)
    frozen = frozen_share(has_moved, theta)
    return StepCheck(error, frozen * (frozen > _LEAST_FROZEN))


def _written(model: Model, theta: Array) -> list[tuple[Model, Array]]:
    """One factor of each structure, which includes the user's functions."""
    each = model.factors(theta)[::-1]
    return [*{jax.tree.structure(m): (m, t) for m, t in each if m.risks.frozen_share}.values()]


def has_own_step(model: Model) -> bool:
    return bool(_written(model, cast(Array, np.ones(model.prior.width))))


@stage(light=False)
def check_steps(key: rng.Key, model: Model, z: Array) -> StepCheck:
    found = [
        _check(key, own, z if own is model else own.prior.starting_point(theta))
        for own, theta in _written(model, model.prior.constrain(z)[0])
    ]
    return StepCheck(*jnp.array(found).max(0))
