"""Simulate, emulate, explore and validate, in rounds, until the surrogate is good enough."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax import rng
from diisjax.blocks import Team
from diisjax.models.base import Model
from diisjax.normalizer import design, emulation, locate, mixing, validation
from diisjax.normalizer.simulation import POINTS_PER_BLOCK, Batch, simulate
from diisjax.normalizer.surrogate import Surrogate, Target
from diisjax.perfect import tmcmc
from diisjax.progress import Progress
from diisjax.report import MOST_UNCOVERED, NormalizerReport
from diisjax.settings import Ball, Settings
from diisjax.staging import choose, on_host, repeat, stage

CHAINS = 256  # The least size of the TMCMC population.
_AIM = 0.55  # Rounds go on until the error is this share of the tolerance.


class Outcome(NamedTuple):
    surrogate: Surrogate
    population: tmcmc.Population
    design: Array  # The points, as `z`, of the last simulations that shaped the surrogate.
    validation: validation.Validation
    report: NormalizerReport


class _State(NamedTuple):
    count: Any
    thinning: Any
    population: tmcmc.Population
    points: Array
    unfinished: Any
    batch: Batch | None
    outcome: Outcome | None


def _whole_blocks(points: int) -> int:
    return POINTS_PER_BLOCK * math.ceil(points / POINTS_PER_BLOCK)


@stage("points")
def _first_design(
    key: rng.Key, search: locate.Search, points: int
) -> tuple[tmcmc.Population, Array]:
    population = tmcmc.scatter(key, search.trial[0], search.covariance, max(CHAINS, points))
    return population, design.around(population.z, points)


@stage("most_thinning")
def _next_design(
    population: tmcmc.Population, batch: Batch, thinning: Array, most_thinning: int
) -> tuple[Array, Array, Array]:
    """The points and thinning for the next round, and how often this one was short of room."""
    points = design.around(population.z, len(batch.z))
    full = jnp.mean(batch.full[::2])  # Scouts may go where a capacity does no harm.
    return points, mixing.next_thinning(batch.mixing, thinning, most_thinning), full


class _Rounds:
    """The driver. Its methods only connect jitted stages."""

    def __init__(self, key: rng.Key, model: Model, settings: Settings, team: Team) -> None:
        self.key, self.model, self.settings, self.team = key, model, settings, team
        self.is_reweighted = emulation.is_reweighted(model)
        size = model.prior.size
        usual = (40 if size == 1 else 64) if self.is_reweighted else max(256, 2 * size)
        self.points = _whole_blocks(settings.design_points or usual)
        self.room = max(settings.samples, locate.SAMPLES)
        self.most_thinning = settings.max_thinning or model.max_thinning
        self.tolerance = settings.tolerance or (0.08 if self.is_reweighted else 0.25)
        self.fixed = None  # A surrogate that no round can change, and its design.
        if (ball := settings.design) and settings.importance_samples:
            z = self.in_ball(ball, ball.points)
            self.fixed = self.by_importance(z, settings.importance_samples)

    def simulate(self, key: rng.Key, z: Array, thinning: Any) -> Batch:
        return simulate(key, self.model, z, thinning, self.settings.samples, self.room, self.team)

    def start(self) -> _State:
        search = locate.locate(
            rng.fold_in(self.key, 0), self.model, self.points, self.room, self.team
        )
        population, points = _first_design(rng.fold_in(self.key, 1), search, self.points)
        thinning = mixing.thinning_for(on_host(search.autocorrelation), 1, self.most_thinning)
        return _State(np.int64(0), thinning, population, points, np.True_, None, None)

    def in_ball(self, ball: Ball, points: int) -> Array:
        key = rng.fold_in(self.key, 2)
        return design.in_ball(key, points, self.model.prior.size, ball.radius, ball.centre)

    def by_importance(self, z: Array, samples: int) -> tuple[Surrogate, Array]:
        key, rates = rng.fold_in(self.key, 4), self.settings.length_scales
        values = design.importance_estimates(key, self.model, z, samples, self.team)
        if self.settings.mean == "linear":
            return emulation.interpolate(z, values[0], rates), z
        return emulation.emulate_values(self.model, z, *values, rates), z

    def emulate(
        self, batches: tuple[Batch, ...], pooled: Any, thinning: Any
    ) -> tuple[Surrogate, Array]:
        """The surrogate and its design. By default, the round's own simulations serve."""
        model, settings, z = self.model, self.settings, batches[0].z
        if settings.importance_samples:
            return self.fixed or self.by_importance(z, settings.importance_samples)
        if ball := settings.design:  # It keeps its random numbers in every round.
            z = self.in_ball(ball, _whole_blocks(ball.points))
            batches = (self.simulate(rng.fold_in(self.key, 5), z, thinning),)
            pooled = pooled and emulation.pool_batches(model, batches)
        if settings.mean == "linear":
            log_c = pooled[1] if pooled else emulation.integrate_gradients(batches)
            return emulation.interpolate(z, on_host(log_c)[: len(z)], settings.length_scales), z
        if pooled:
            return emulation.emulate_pool(model, batches, pooled, settings.length_scales), z
        return emulation.emulate_moments(model, batches, settings.length_scales), z

    def advance(self, state: _State) -> _State:
        model, key = self.model, rng.fold_in(self.key, 3, state.count)
        is_first = state.count == 0
        batch = self.simulate(rng.fold_in(key, 0), state.points, state.thinning)
        # The last round's samples are pooled with this one's, if their chains mixed.
        has_earlier = state.batch is not None and on_host(state.batch.mixing.ok)
        batches = (batch, batch if state.batch is None else choose(has_earlier, state.batch, batch))
        pooled = emulation.pool_batches(model, batches) if self.is_reweighted else None

        after, design_points = self.emulate(batches, pooled, state.thinning)
        before = choose(is_first, after, state.outcome and state.outcome.surrogate)
        population = tmcmc.explore(rng.fold_in(key, 1), Target(model, after), state.population)
        if pooled:
            check = validation.by_reweighting(model, before, after, batch, pooled[0], population.z)
        else:
            check = validation.by_gradients(model, before, after, batch, population.z)
        points, thinning, full = _next_design(population, batch, state.thinning, self.most_thinning)

        report = on_host(
            NormalizerReport(
                rounds=state.count + 1,
                thinning=state.thinning,
                autocorrelation=batch.mixing.autocorrelation,
                start_bias=batch.mixing.start_bias,
                mixed=batch.mixing.ok,
                capacity_reached=full,
                surrogate_error=check.error,
                tolerance=np.float64(self.tolerance),
                uncovered=check.uncovered,
                outside_design=check.outside_design,
            )
        )
        outcome = Outcome(after, population, design_points, check, report)
        unfinished = self.team.agree(~self.is_finished(report, has_earlier, state.outcome))
        return _State(
            report.rounds, on_host(thinning), population, points, unfinished, batch, outcome
        )

    def is_finished(self, report: NormalizerReport, has_earlier: Any, last: Outcome | None) -> Any:
        sound = report.mixed & has_earlier
        # Late in the budget, what passes is enough.
        aim = _AIM + (1 - _AIM) * (2 * report.rounds > self.settings.max_rounds)
        good = (report.surrogate_error <= aim * self.tolerance) & (
            report.uncovered <= MOST_UNCOVERED
        )
        # More rounds cannot mend a fixed design, chains at their limit, or a lack of room.
        hopeless = (sound & (self.settings.design is not None)) | (report.capacity_reached > 0.01)
        if last is not None:
            at_limit = (last.report.thinning >= self.most_thinning) & ~last.report.mixed
            hopeless |= at_limit & ~report.mixed
            # Nor an error, far too large, that has stopped falling. Cheap rounds may try on.
            stalled = (
                report.surrogate_error > 0.7 * last.report.surrogate_error + 2 * self.tolerance
            )
            hopeless |= stalled & (report.rounds > 2) & (not self.is_reweighted)
        spent = report.rounds >= self.settings.max_rounds
        return (sound & good) | (hopeless & (report.rounds > 1)) | spent


def build_surrogate(
    key: rng.Key, model: Model, settings: Settings, team: Team, progress: Progress
) -> Outcome:
    progress.show("locating the posterior")
    rounds = _Rounds(key, model, settings, team)

    def advance(state: _State) -> _State:
        progress.show("simulating, round {} (thinning {})", state.count + 1, state.thinning)
        return rounds.advance(state)

    outcome = repeat(lambda state: state.unfinished, advance, rounds.start(), key, model).outcome
    assert outcome is not None
    return outcome
