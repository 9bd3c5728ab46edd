"""From a model to a target, and a population on it.

Where a normalizer is simulated: simulate, emulate, explore and validate, in rounds, until the
surrogate is good enough.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.inference import lobes
from diisjax.inference.report import MOST_UNCOVERED, NormalizerReport
from diisjax.models.base import Model, Posterior, RowModel
from diisjax.normalizer import design, locate, mixing
from diisjax.normalizer.route import Emulator, Job, Route
from diisjax.normalizer.simulation import BURN_IN, Batch
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.target import ExactSum, InOwnUnits, Target
from diisjax.normalizer.validation import Validation
from diisjax.runtime import linalg, rng
from diisjax.runtime.blocks import Team
from diisjax.runtime.progress import Progress
from diisjax.runtime.staging import choose, is_traced, numpy_for, on_host, repeat, stage, when
from diisjax.samplers import tmcmc
from diisjax.samplers.population import Population, scatter

_KNOWN_EXPLORATIONS = 2  # One finds the posterior from its mode, and one settles its shape.
_ROUGH_AUTOCORRELATION = 4.0  # In steps: assumed where the search did not simulate.
_MOST_EFFORT = 16  # Times the steps that mixing alone needs.
_NOISE_SPREAD = 10  # The error is the worst of many directions, and weighs a shift fourfold.
_USUAL_ROUNDS = 2  # A fit that needs more gets wider searches, which take time to compile.
_LATE = 5  # Rounds.
_LOST = 0.9  # With this much of the posterior outside the design, it may be far away.
_MOST_FULL = 0.01  # Of the samples. With more, further rounds are in vain.


class Way(NamedTuple):
    """To a normalizer that is simulated."""

    route: Route
    emulator: Emulator


class Exploring(NamedTuple):
    explore: Callable[[rng.Key, Target, Population, Team], Population]
    chains: int
    block: int  # Of them, that make Hamiltonian moves together.


class Outcome(NamedTuple):
    target: Target
    population: Population
    design: Array | None  # The points, as `z`, of the last simulations that shaped a surrogate.
    validation: Validation | None
    report: NormalizerReport


def _exact_log_likelihood(model: Any, theta: Array) -> Array:
    whole = ExactSum() if isinstance(model, Model) else None
    return Target(model, whole, whole).log_likelihood(theta[None])[0]


def _rough_log_likelihood(model: Any, theta: Array) -> Array:
    if isinstance(model, RowModel):
        return model.pseudo_log_likelihood(theta)
    return Target(model, ExactSum()).log_likelihood(theta[None])[0]  # Its gaps are taken as filled.


@dataclasses.dataclass(frozen=True)
class Known:
    """Every normalizer is an exact sum, or there is none."""

    sums: tuple[ExactSum, ...]
    exploring: Exploring

    def __call__(self, key: rng.Key, model: Posterior, team: Team, progress: Progress) -> Outcome:
        progress.show("locating the posterior")
        target, mode = (
            Target(model, *self.sums or (None,)),
            locate.locate_mode(model, _exact_log_likelihood, team),
        )
        population = scatter(
            rng.fold_in(key, 0), mode.trial[0], mode.covariance, self.exploring.chains
        )
        for index in range(_KNOWN_EXPLORATIONS):
            population = self.exploring.explore(
                rng.fold_in(key, 1, index), target, population, team
            )
        return Outcome(target, population, None, None, NormalizerReport())


@dataclasses.dataclass(frozen=True)
class Simulated:
    ways: tuple[Way | ExactSum, ...]  # For the free model, and perhaps the held one.
    exploring: Exploring
    max_rounds: int
    tolerance: float | None
    starts_roughly: bool  # Whether the search is for the mode of a stand-in likelihood.

    def __call__(self, key: rng.Key, model: Any, team: Team, progress: Progress) -> Outcome:
        """A capacity is a shape, so it can grow only outside a trace."""
        while True:
            rounds = _Rounds(self, key, model, team, progress)
            outcome = rounds.run()
            # A fixed design's posterior may have run off to where no capacity is enough.
            is_short = (outcome.report.capacity_reached > 0) & (
                rounds.follows | (outcome.report.uncovered < 0.5)
            )
            if is_traced(is_short) or not team.agree(is_short) or model.enlarged() is model:
                return outcome
            model = model.enlarged()


class _Part(NamedTuple):
    """What one simulated normalizer carries from round to round."""

    thinning: Any
    effort: Any
    batch: Batch | None
    surrogate: Surrogate | None


class _State(NamedTuple):
    count: Any
    parts: tuple[_Part, ...]
    population: Population
    points: Array
    unfinished: Any
    last: tuple[Array, Validation, NormalizerReport] | None


@stage("points", "chains")
def _first_design(
    key: rng.Key, search: locate.Search, points: int, chains: int
) -> tuple[Population, Array]:
    population = scatter(key, search.trial[0], search.covariance, chains)
    return population, design.around(population.z, points)


@stage("points")
def _next_design(
    model: Model, population: Population, doubtful: tuple[Array, ...], points: int
) -> tuple[Array, Array]:
    """Also the share of the population that is degenerate."""
    degenerate = jnp.mean(model.is_degenerate(model.prior.constrain(population.z)[0]), dtype=float)
    z = design.around(population.z, points, not model.prior.is_plain)
    return design.including(z, population.z, sum(doubtful)), degenerate


@stage()
def _explore_in_own_units(key: rng.Key, target: Target, population: Population) -> Population:
    """A thin ridge that is straight in `theta` is curved in `z`, where chains only crawl."""
    prior = target.model.prior
    theta = prior.constrain(population.z)[0]
    own = population._replace(z=theta, mean=theta.mean(0), covariance=linalg.covariance(theta))
    z = prior.unconstrain(tmcmc.explore(key, InOwnUnits(target), own).z)
    z = jnp.where(jnp.isfinite(z).all(1, keepdims=True), z, population.z)
    return population._replace(z=z, mean=z.mean(0), covariance=linalg.covariance(z))


class _Rounds:
    """The driver. Its methods only connect jitted stages."""

    def __init__(
        self, plan: Simulated, key: rng.Key, model: Model, team: Team, progress: Progress
    ) -> None:
        self.plan, self.key, self.model, self.team, self.progress = plan, key, model, team, progress
        each: Any = zip(plan.ways, (model.free(), model.held()), strict=False)
        simulated = [(way, part) for way, part in each if isinstance(way, Way)]
        self.jobs = [
            Job(rng.fold_in(key, *[6] * k), part, way.route, team)
            for k, (way, part) in enumerate(simulated)
        ]
        self.emulators = [
            way.emulator.begun(job) for (way, _), job in zip(simulated, self.jobs, strict=True)
        ]
        self.follows = all(emulator.follows for emulator in self.emulators)
        self.points = max(job.route.points for job in self.jobs)
        self.lead = max((job.route for job in self.jobs), key=lambda route: route.tolerance)
        self.tolerance = plan.tolerance or self.lead.tolerance * len(self.jobs) ** (
            0.5 * self.lead.is_cheap
        )

    def run(self) -> Outcome:
        self.progress.show("locating the posterior")
        state = repeat(
            lambda state: state.unfinished, self.advance, self.start(), self.key, self.model
        )
        assert state.last is not None
        return Outcome(self.target(state.parts), state.population, *state.last)

    def target(self, parts: Any) -> Target:
        surrogates = iter(part.surrogate for part in parts)
        return Target(
            self.model,
            *(next(surrogates) if isinstance(way, Way) else way for way in self.plan.ways),
        )

    def locate(
        self, key: rng.Key, thinnings: list[Any], start: Array | None = None
    ) -> locate.Search:
        parts = [
            (job.model, job.route.chains(job.model), own)
            for job, own in zip(self.jobs, thinnings, strict=True)
        ]
        return locate.locate(key, self.model, parts, self.points, self.team, start)

    def relocated(self, state: _State) -> _State:
        """The wall lets a round move the design only by its own width."""
        self.progress.show("locating the posterior again")
        key = rng.fold_in(self.key, 7, state.count)
        search = self.locate(key, [part.thinning for part in state.parts], state.population.mean)
        population, points = _first_design(key, search, self.points, self.plan.exploring.chains)
        return state._replace(population=population, points=points)

    def start(self) -> _State:
        if self.plan.starts_roughly:
            search = locate.locate_mode(self.model, _rough_log_likelihood, self.team)
            assumed: Any = np.full(2, _ROUGH_AUTOCORRELATION)
            search = search._replace(autocorrelation=assumed)
        else:
            search = self.locate(rng.fold_in(self.key, 0), [np.int64(1)] * len(self.jobs))
        population, points = _first_design(
            rng.fold_in(self.key, 1), search, self.points, self.plan.exploring.chains
        )
        parts = tuple(
            _Part(
                job.route.within_limits(mixing.thinning_for(on_host(search.autocorrelation)[k], 1)),
                np.int64(1),
                None,
                None,
            )
            for k, job in enumerate(self.jobs)
        )
        return _State(np.int64(0), parts, population, points, np.True_, None)

    def emulate(
        self, key: rng.Key, k: int, part: _Part, points: Array
    ) -> tuple[_Part, tuple[Batch, ...], Any, Array]:
        """The part with a new batch and surrogate, the batches and what was gathered from them, and
        the surrogate's design."""
        job = self.jobs[k]._replace(thinning=part.thinning, effort=part.effort)
        batch = job.simulate(
            key, points if len(points) == job.route.points else on_host(points)[: job.route.points]
        )
        # The last round's samples are pooled with this one's, if their chains mixed.
        earlier = (
            batch
            if part.batch is None
            else choose(on_host(part.batch.mixing.ok), part.batch, batch)
        )
        gathered = job.route.gather(job.model, (batch, earlier))
        surrogate, shaped_by = self.emulators[k](job, (batch, earlier), gathered)
        return (
            part._replace(batch=batch, surrogate=surrogate),
            (batch, earlier),
            gathered,
            shaped_by,
        )

    def advance(self, state: _State) -> _State:
        key, steps = (
            rng.fold_in(self.key, 3, state.count),
            sum(p.thinning * (BURN_IN + 30 * p.effort) for p in state.parts),
        )
        is_sound = state.last is not None and state.last[2].mixed
        self.progress.show(
            "simulating, round {} (thinning {})",
            state.count + 1,
            state.parts[0].thinning,
            work=(steps, steps * (2 - is_sound)),
        )
        parts, batches, gathered, designs = zip(
            *(
                self.emulate(rng.fold_in(key, 2 * k), k, part, state.points)
                for k, part in enumerate(state.parts)
            ),
            strict=True,
        )
        target = self.target(parts)
        population = self.plan.exploring.explore(
            rng.fold_in(key, 1), target, state.population, self.team
        )
        if self.model.prior.size <= tmcmc.MOST_PARAMETERS and self.model.prior.is_bounded.any():

            def along(population: Population) -> Population:
                return _explore_in_own_units(rng.fold_in(key, 4), target, population)

            population = when(state.count >= _USUAL_ROUNDS, along, population, key, target)
        checks = [
            job.route.check(
                job.model,
                (choose(state.count == 0, new.surrogate, old.surrogate), new.surrogate),
                new.batch,
                own,
                population.z,
            )
            for job, old, new, own in zip(self.jobs, state.parts, parts, gathered, strict=True)
        ]
        points, degenerate = _next_design(
            self.model, population, tuple(check.doubtful for check in checks), self.points
        )
        far = np.float64(0)
        if self.jobs[-1].route.may_grow_lobes and self.follows:
            simulated, block = tuple(batch.z for batch in batches[-1]), self.plan.exploring.block
            points, far = lobes.scout(
                rng.fold_in(key, 5), target, population, simulated, points, block, self.team
            )
        # Under a plain prior, only rounds that go on for long can be held back by a wall.
        looks = (
            ((state.count >= _USUAL_ROUNDS) | target.may_leap)
            & self.follows
            & self.model.prior.is_proper
        )

        def look(_: Any) -> Any:
            return design.look_behind_walls(
                rng.fold_in(key, 3), target, batches, population.z, points
            )

        points, walled = when(looks, look, (points, np.float64(0)), key, target)

        report = self.report(state.count + 1, on_host((parts, checks, (far, walled), degenerate)))
        has_earlier: Any = np.True_
        for part in state.parts:
            has_earlier &= part.batch is not None and on_host(part.batch.mixing.ok)
        last = state.last and state.last[2]
        unfinished = self.team.agree(~self.is_finished(report, has_earlier, last, parts))
        parts = tuple(
            self.paced(*each, has_earlier) for each in zip(self.jobs, parts, checks, strict=True)
        )
        state = _State(
            report.rounds, parts, population, points, unfinished, (designs[0], checks[0], report)
        )
        if self.plan.starts_roughly or not self.follows:
            return state
        is_lost = self.team.agree(unfinished & (report.outside_design > _LOST))
        return when(is_lost, self.relocated, state, key)

    def report(self, rounds: Any, found: Any) -> NormalizerReport:
        parts, checks, hidden, degenerate = found
        xp = numpy_for(found)
        worst = lambda values: xp.max(xp.array(list(values)))  # noqa: E731
        return NormalizerReport(
            rounds=rounds,
            thinning=worst(part.thinning for part in parts),
            autocorrelation=worst(part.batch.mixing.autocorrelation for part in parts),
            start_bias=worst(part.batch.mixing.start_bias for part in parts),
            mixed=~worst(~part.batch.mixing.ok for part in parts),
            # Scouts may go where a capacity does no harm.
            capacity_reached=worst(part.batch.full[::2].mean() for part in parts),
            surrogate_error=xp.sqrt(sum(check.error**2 for check in checks)),
            tolerance=np.float64(self.tolerance),
            uncovered=worst([*hidden, *(check.uncovered for check in checks)]),
            outside_design=worst(check.outside_design for check in checks),
            degenerate=degenerate,
        )

    def paced(self, job: Job, part: _Part, check: Validation, has_earlier: Any) -> _Part:
        """The next round's thinning; and more effort, if it is noise that keeps the error up."""
        assert part.batch is not None
        found, error, noise = on_host((part.batch.mixing, check.error, check.noise))
        xp = numpy_for(found, part.thinning, error)
        thinning = job.route.within_limits(
            mixing.next_thinning(found, part.thinning, job.route.samples)
        )
        thinning = xp.where((part.effort > 1) & found.ok, part.thinning, thinning)
        wanted = (error / (0.8 * job.route.aim * self.tolerance / len(self.jobs) ** 0.5)) ** 2
        by_chance = _NOISE_SPREAD * noise * math.sqrt(math.log(2 * self.model.prior.size))
        helps = job.route.averages & found.ok & has_earlier & (error < by_chance)
        effort = xp.where(
            helps, xp.ceil(part.effort * xp.clip(xp.nan_to_num(wanted), 1, 3) - 0.2), part.effort
        )
        return part._replace(
            thinning=thinning, effort=xp.minimum(effort, _MOST_EFFORT).astype(np.int64)
        )

    def is_finished(
        self, report: NormalizerReport, has_earlier: Any, last: NormalizerReport | None, parts: Any
    ) -> Any:
        sound, most_rounds = report.mixed & has_earlier, self.plan.max_rounds
        # Late in the budget, what passes is enough.
        aim = self.lead.aim + (1 - self.lead.aim) * (report.rounds > min(most_rounds // 2, _LATE))
        good = (report.surrogate_error <= aim * self.tolerance) & (
            report.uncovered <= MOST_UNCOVERED
        )
        # More rounds cannot mend a fixed design, a lack of room, or a degenerate model,
        hopeless = (
            (sound & (not self.follows))
            | (report.capacity_reached > _MOST_FULL)
            | (report.degenerate > 0.5)
        )
        if last is not None:
            # nor chains at their limit,
            for job, part in zip(self.jobs, parts, strict=True):
                is_at_limit = (part.thinning >= job.route.most_thinning) & (
                    last.thinning >= job.route.most_thinning
                )
                hopeless |= is_at_limit & ~last.mixed & ~on_host(part.batch.mixing.ok)
            # nor an error, far too large, that has stopped falling.
            stalled = report.surrogate_error > 0.9 * last.surrogate_error + 2 * self.tolerance
            hopeless |= stalled & sound & (report.rounds > 4) & (not self.lead.is_cheap)
        return (sound & good) | (hopeless & (report.rounds > 1)) | (report.rounds >= most_rounds)
