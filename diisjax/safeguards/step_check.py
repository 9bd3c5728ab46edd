"""A test of whether a user's step simulates the user's likelihood.

Chains run in pairs, at two parameter values a little apart. Let D be what swapping a pair's data
sets adds to their energy. The swap multiplies the pair's probability by exp(D), since the
normalizers cancel, and turns D into -D. So if each chain has its model's distribution,

    P(-D) = exp(D) P(D),

whatever the model (Crooks, 1999). With s the logistic function, s(D) = exp(D) s(-D), so the terms
for D and -D cancel in E[D s(D)] = 0. A t test over the independent pairs looks for another mean.

If the step takes its parameters b times too large, E[D s(b D)] = 0 holds instead. One Newton step
from b = 1 then gives the size of the fault: |b - 1| = |E[D s(D)]| / E[D^2 s(D) (1 - s(D))].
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


class _Tuning(NamedTuple):
    """How long the test runs, and what it takes as proof.

    Attributes:
        most_directions: each takes a test of its own. With more parameters, several share one.
        first_steps: of the first run. One that leaves doubt is followed by one twice as long,
        most_steps: up to so many. More would settle slower chains, and delay every such fit.
        first_distance: in `z`, from the centre to each of the two parameter values.
        spread: the root mean square of D to which that distance is adapted. If it is far smaller
            or larger, s(D) hardly varies, and the test has little power.
        adaptation: the power of the ratio by which the distance is corrected. At 1 it may swing.
        most_change: the largest ratio that counts, as a run with a wild D says little.
        free_tries: after so many runs, they lengthen even if the spread is still wrong.
        mixed_times: the autocorrelation times in a run that counts as mixed. With fewer, the start
            would pass for a fault.
        suspect: a Student's t that calls for a longer run, and
        certain: one that proves a fault. It is high, since a false alarm refuses a sound model.
        least_error: a smaller fault is let pass, however certain.
        ruled_out: a step counts as right once a fault this large would have shown. Halving it
            takes four times the steps.
        least_frozen: a smaller share of values may stay still by chance.
    """

    most_directions: int = 12
    first_steps: int = 16
    most_steps: int = 4096
    first_distance: float = 0.03
    spread: float = 1.5
    adaptation: float = 0.7
    most_change: float = 30.0
    free_tries: int = 4
    mixed_times: int = 12
    suspect: float = 2.5
    certain: float = 5.5
    least_error: float = 0.03
    ruled_out: float = 0.15
    least_frozen: float = 0.02


_TUNING = _Tuning()


class StepCheck(NamedTuple):
    """The report's `step_error` and `frozen`. Each is 0 unless the fault is certain."""

    error: Array  # About the share by which the step's parameters are off.
    frozen: Array  # The share of the data's values that it never moves.


class _Test(NamedTuple):
    """The test along one direction, between two of its runs."""

    state: State
    distance: Array
    steps: Count
    has_moved: Array  # For each value of the data.
    error: Array
    is_settled: Array
    tries: Count


def _run_pairs(
    key: rng.Key, model: Model, theta: Array, start: State, test: _Test
) -> tuple[State, Array, Array]:
    """Run even lanes at `theta[0]` and odd ones at `theta[1]`, with half as many steps to burn in.

    Returns the last state; each pair's means of D, D^2, D s(D) and D^2 s(D) (1 - s(D)); and which
    values have left the `start`.
    """
    step = model.kernel(theta[np.arange(model.lanes) % 2])
    eta = jax.vmap(model.natural)(theta)

    def energy_rise(statistics: Array) -> Array:
        return model.energy(eta[1], statistics) - model.energy(eta[0], statistics)

    def advance(index: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, sums, has_moved = carry
        state = step(rng.fold_in(key, test.tries, index), state)
        rise = jax.vmap(energy_rise)(model.statistics(state))
        swap = rise[::2] - rise[1::2]
        chance = jax.nn.sigmoid(swap)
        terms = jnp.stack([swap, swap**2, swap * chance, swap**2 * chance * (1 - chance)])
        is_burned_in = 2 * index >= test.steps
        has_moved |= jnp.any(model.realize(state) != model.realize(start), 0)
        return state, sums + jnp.where(is_burned_in, terms, 0), has_moved

    first = (test.state, jnp.zeros((4, model.lanes // 2)), test.has_moved)
    state, sums, has_moved = lax.fori_loop(0, test.steps // 2 * 3, advance, first)
    return state, sums / test.steps, has_moved


def _test(key: rng.Key, model: Model, z: Array, direction: Array) -> _Test:
    """Test around `z` along one direction, until the step is shown right or wrong."""
    start = model.initial(key, jnp.zeros(model.lanes, int))

    def run(test: _Test) -> _Test:
        theta = model.prior.constrain(z + np.array([[-1], [1]]) * test.distance * direction)[0]
        state, averages, has_moved = _run_pairs(key, model, theta, start, test)
        means, squares, scores, curvature = averages
        spread = jnp.sqrt(squares.mean())
        has_power = (spread > _TUNING.spread / 3) & (spread < _TUNING.spread * 2)
        # The variance of D over that of a pair's mean is the run's length in autocorrelation times.
        variance = squares.mean() - means.mean() ** 2
        is_telling = has_power & (_TUNING.mixed_times * means.var() < variance)

        t = jnp.abs(scores.mean()) / scores.std(ddof=1) * np.sqrt(len(scores))
        error = jnp.abs(scores.mean()) / curvature.mean()
        is_wrong = is_telling & (t > _TUNING.certain) & (error > _TUNING.least_error)
        # The standard error is error / t, and the upper confidence limit must be small.
        is_small = error * (t + _TUNING.suspect) < _TUNING.ruled_out * t
        is_right = is_telling & (t < _TUNING.suspect) & is_small

        ratio = jnp.nan_to_num(_TUNING.spread / spread, nan=0.0)
        change = jnp.clip(ratio, 1 / _TUNING.most_change, _TUNING.most_change) ** _TUNING.adaptation
        distance = test.distance * jnp.where(is_telling, 1, change)
        furthest = 3 * (1 + jnp.abs(z).max())  # For a direction that the energy ignores.
        lengthens = has_power | (test.tries > _TUNING.free_tries)
        return _Test(
            # Chains that blew up begin again.
            state=jax.tree.map(lambda *both: jnp.where(jnp.isfinite(spread), *both), state, start),
            distance=jnp.minimum(distance, furthest),
            steps=test.steps * jnp.where(lengthens, 2, 1),
            has_moved=has_moved,
            error=jnp.where(is_wrong, error, 0),
            is_settled=is_wrong | is_right,
            tries=test.tries + 1,
        )

    def goes_on(test: _Test) -> Array:
        return ~test.is_settled & (test.steps <= _TUNING.most_steps)

    first = _Test(
        state=start,
        distance=jnp.full((), _TUNING.first_distance, jnp.float64),
        steps=np.int64(_TUNING.first_steps),
        has_moved=jnp.zeros(model.realize(start).shape[1:], bool),
        error=jnp.zeros(()),
        is_settled=jnp.zeros((), bool),
        tries=np.int64(0),
    )
    return lax.while_loop(goes_on, run, first)


class _Tally(NamedTuple):
    """What the tests so far have found."""

    tests: Array
    error: Array
    has_moved: Array
    is_settled: Array


def _check(key: rng.Key, model: Model, located: Array) -> StepCheck:
    """Test each direction where the search ended, until one shows a fault.

    A wrong step may have led the search astray. So if doubt is left, test at the first guess too.
    """
    size, frozen_share = len(located), certain(model.risks.frozen_share)
    directions = min(size, _TUNING.most_directions)
    places = jnp.stack([jnp.nan_to_num(located), model.prior.starting_point(model.guess())])
    theta = model.prior.constrain(places[1])[0]

    def add_test(tally: _Tally) -> _Tally:
        index = tally.tests
        direction = (np.arange(size) % directions == index % directions).astype(float)
        test = _test(rng.fold_in(key, index), model, places[index // directions], direction)
        has_moved = tally.has_moved | test.has_moved
        return _Tally(index + 1, test.error, has_moved, tally.is_settled & test.is_settled)

    def goes_on(tally: _Tally) -> Array:
        seems_frozen = frozen_share(tally.has_moved, theta) > _TUNING.least_frozen
        place_count = jnp.where(seems_frozen | ~tally.is_settled, 2, 1)
        return (tally.error == 0) & (tally.tests < directions * place_count)

    still = jnp.zeros(model.data.shape, bool)
    first = _Tally(jnp.zeros((), int), jnp.zeros(()), still, jnp.ones((), bool))
    tally = lax.while_loop(goes_on, add_test, first)
    frozen = frozen_share(tally.has_moved, theta)
    return StepCheck(tally.error, jnp.where(frozen <= _TUNING.least_frozen, 0.0, frozen))


def _written(model: Model, theta: Array) -> list[tuple[Model, Array]]:
    """The data sets whose step a user wrote, with their parameters.

    Of those that share a structure, which includes the user's functions, only the first is given.
    """
    by_structure = {}
    for factor, own_theta in reversed(model.factors(theta)):
        if factor.risks.frozen_share is not None:
            by_structure[jax.tree.structure(factor)] = factor, own_theta
    return list(by_structure.values())


def has_own_step(model: Model) -> bool:
    """Whether a user wrote the step of any of the model's data sets."""
    return bool(_written(model, cast(Array, np.ones(model.prior.width))))


@stage(light=False)
def check_steps(key: rng.Key, model: Model, z: Array) -> StepCheck:
    """Test every step that a user wrote around `z`, and give the worst figures."""
    found = [
        _check(key, own, z if own is model else own.prior.starting_point(theta))
        for own, theta in _written(model, model.prior.constrain(z)[0])
    ]
    return StepCheck(*jnp.array(found).max(0))
