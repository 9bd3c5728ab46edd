"""From a model to a target, and a population on it.

Where a normalizer is simulated, that takes rounds of the stages in docs/method.md. `budget.py`
says how long each is, and when they end.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.inference import budget, safeguards
from diisjax.inference.budget import Budget, Measured, Pace
from diisjax.inference.report import MOST_UNCOVERED, NormalizerReport
from diisjax.models import abilities
from diisjax.models.base import Model, Posterior, State
from diisjax.normalizer import design, locate, simulation
from diisjax.normalizer.locate import Search
from diisjax.normalizer.route import Emulator, Job, Route
from diisjax.normalizer.simulation import Batch
from diisjax.normalizer.step_check import check_steps, has_own_step
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.target import ExactSum, Target
from diisjax.normalizer.validation import Checked, Validation
from diisjax.runtime import deadline, rng
from diisjax.runtime.blocks import Team
from diisjax.runtime.progress import Progress
from diisjax.runtime.staging import choose, is_eager, numpy_for, on_host, repeat, stage, when
from diisjax.runtime.types import Count, Flag, Real
from diisjax.samplers.population import Population, scatter

_KNOWN_EXPLORATIONS = 2  # One finds the posterior from its mode, and one settles its shape.
_SUM_TOLERANCE = np.float64(0.03)  # On the sd of the error in log C, over the posterior.
_ROUGH_TIME = 4.0  # The autocorrelation time that is assumed where the search did not simulate.
_LOST = 0.9  # With this much of the posterior outside the design, it may be far away.
_STALE = 2.0  # In sd, from the posterior to a batch that is no longer worth its place.


class Way(NamedTuple):
    """To a normalizer that is simulated."""

    route: Route
    emulator: Emulator


class Exploring(NamedTuple):
    explore: Callable[[rng.Key, Target, Population, Team], Population]
    chains: int
    block: int  # Of them, that make Hamiltonian moves together.


class Start(NamedTuple):
    """Where an earlier fit left off."""

    population: Population
    thinning: Count


class Outcome(NamedTuple):
    target: Target | None  # None if time ran out before there was one.
    population: Population
    design: Array | None  # The points, as `z`, of the last simulations that shaped a surrogate.
    validation: Validation | None
    report: NormalizerReport


def _exact_log_likelihood(model: Posterior, theta: Array) -> Array:
    whole = ExactSum() if isinstance(model, Model) else None
    return Target(model, whole, whole).log_likelihood(theta[None])[0]


def _rough_log_likelihood(model: Posterior, theta: Array) -> Array:
    if isinstance(model, abilities.IndependentRows) and isinstance(
        model, abilities.PseudoLikelihood
    ):
        return model.pseudo_log_likelihood()(theta)
    return Target(model, ExactSum()).log_likelihood(theta[None])[0]  # Its gaps are taken as filled.


@dataclasses.dataclass(frozen=True)
class Known:
    """Every normalizer is an exact sum, or there is none."""

    sums: tuple[ExactSum, ...]
    exploring: Exploring

    def search(self, key: rng.Key, model: Posterior, team: Team, progress: Progress) -> Search:
        progress.show("locating the posterior")
        return locate.locate_mode(model, _exact_log_likelihood, team)

    def __call__(
        self, key: rng.Key, model: Posterior, team: Team, progress: Progress, start: Start | None
    ) -> Outcome:
        target, mode = Target(model, *self.sums or (None,)), self.search(key, model, team, progress)
        population = scatter(
            rng.fold_in(key, 0), mode.trial[0], mode.covariance, self.exploring.chains
        )
        for index in range(_KNOWN_EXPLORATIONS):
            population = self.exploring.explore(
                rng.fold_in(key, 1, index), target, population, team
            )
        report = NormalizerReport()
        if isinstance(model, abilities.Quadrature):
            misfit, error = on_host(safeguards.quadrature_error(model, population))
            report = NormalizerReport(
                surrogate_error=error, misfit=misfit, tolerance=_SUM_TOLERANCE
            )
        return Outcome(target, population, None, None, report)


@dataclasses.dataclass(frozen=True)
class Simulated:
    ways: tuple[Way | ExactSum, ...]  # For the free model, and perhaps the held one.
    exploring: Exploring
    budget: Budget
    starts_roughly: bool  # Whether the search is for the mode of a stand-in likelihood.

    def search(self, key: rng.Key, model: Posterior, team: Team, progress: Progress) -> Search:
        assert isinstance(model, Model)
        return _Rounds(self, key, model, model, team, progress).search()

    def __call__(
        self, key: rng.Key, model: Posterior, team: Team, progress: Progress, start: Start | None
    ) -> Outcome:
        """With a dearer simulator only once the plain one has proved too little. That changes
        shapes, so under a trace there is one attempt."""
        assert isinstance(model, Model)
        if not is_eager(key, model):
            return _Rounds(self, key, model, model, team, progress).run(start)
        simulator = model.near_data() if isinstance(model, abilities.Phased) else model
        while True:
            outcome = _Rounds(self, key, model, simulator, team, progress).run(start)
            # A fixed design's posterior may have run off to where no capacity is enough.
            is_short = (outcome.report.capacity_reached > 0) & (
                self.budget.follows | (outcome.report.uncovered < 0.5)
            )
            if simulator is not model and team.agree(outcome.report.degenerate > 0):
                simulator, start = model, Start(outcome.population, outcome.report.thinning)
            elif team.agree(is_short) and abilities.enlarged(model) is not model:
                model = simulator = abilities.enlarged(model)
            else:
                return outcome


class _Part(NamedTuple):
    """What one simulated normalizer carries from round to round."""

    pace: Pace
    chains: State
    batches: tuple[Batch, ...] | None = None  # The latest first.
    surrogate: Surrogate | None = None


class _State(NamedTuple):
    parts: tuple[_Part, ...]
    population: Population
    points: Array
    spent: Real = np.float64(0)  # Nominal seconds.
    report: NormalizerReport = NormalizerReport()
    unfinished: Flag = np.True_
    design: Array | None = None
    validation: Validation | None = None


@stage("points")
def _design(model: Model, population: Population, doubtful: Sequence[Array], points: int) -> Array:
    z = design.around(population.z, points, not model.prior.is_plain)
    return design.including(z, population.z, sum(doubtful)) if doubtful else z


@stage("points", "chains")
def _first_design(
    key: rng.Key, search: Search, points: int, chains: int
) -> tuple[Population, Array]:
    population = scatter(key, search.trial[0], search.covariance, chains)
    return population, design.around(population.z, points)


def _window(batch: Batch, earlier: tuple[Batch, ...] | None, size: int) -> tuple[Batch, ...]:
    """The new batch, and the earlier ones that are sound. Copies fill the other places."""
    copy = batch._replace(counts=np.False_)
    kept = [choose(on_host(old.counts), old, copy) for old in (earlier or ())[: size - 1]]
    return batch, *kept, *[copy] * (size - 1 - len(kept))


class _Rounds:
    """The driver. Its methods only connect jitted stages."""

    def __init__(
        self,
        plan: Simulated,
        key: rng.Key,
        model: Model,
        simulator: Model,
        team: Team,
        progress: Progress,
    ) -> None:
        self.plan, self.key, self.team, self.progress = plan, key, team, progress
        self.model, self.simulator = model, simulator
        each = zip(plan.ways, abilities.parts(simulator), strict=True)
        simulated = [(way, part) for way, part in each if isinstance(way, Way)]
        self.jobs = [
            Job(rng.fold_in(key, *[6] * k), part, way.route, team)
            for k, (way, part) in enumerate(simulated)
        ]
        self.works = [job.route.chains(job.model) for job in self.jobs]
        self.emulators = [
            way.emulator.begun(job) for (way, _), job in zip(simulated, self.jobs, strict=True)
        ]
        self.points = max(job.route.points for job in self.jobs)

    def run(self, start: Start | None) -> Outcome:
        latest = self.begin(start)

        def advance(state: _State) -> _State:
            nonlocal latest
            return (latest := self.advance(state))

        try:
            state = repeat(lambda state: state.unfinished, advance, latest, self.key, self.model)
        except deadline.OutOfTime:
            state = latest._replace(report=latest.report._replace(cut_short=np.True_))
        target = None if state.design is None else self.target(state.parts)
        return Outcome(target, state.population, state.design, state.validation, state.report)

    def advance(self, state: _State) -> _State:
        """One round."""
        key = rng.fold_in(self.key, 3, state.report.rounds)
        parts, spent = self.simulate(key, state)
        parts, gathered, shaped_by = self.emulate(parts)
        target = self.target(parts)
        population = self.explore(key, target, state)
        checks = self.validate(state, parts, gathered, population)
        points, hidden = self.redesign(key, target, parts, population, checks, state.report.rounds)
        report = self.report(state.report, parts, checks, hidden, population)
        new = _State(
            parts, population, points, spent, report, np.True_, shaped_by, checks[0].validation
        )
        return self.planned(key, state, new, checks)

    def target(self, parts: Sequence[_Part]) -> Target:
        surrogates = iter(part.surrogate for part in parts)
        return Target(
            self.model,
            *(next(surrogates) if isinstance(way, Way) else way for way in self.plan.ways),
        )

    def locate(self, key: rng.Key, thinnings: list[Count], z: Array | None = None) -> Search:
        parts = [
            (job.model, work, own)
            for job, work, own in zip(self.jobs, self.works, thinnings, strict=True)
        ]
        return locate.locate(key, self.simulator, parts, self.points, self.team, z)

    def search(self) -> Search:
        self.progress.show("locating the posterior")
        if self.plan.starts_roughly:
            found = locate.locate_mode(self.model, _rough_log_likelihood, self.team)
            return found._replace(autocorrelation=found.autocorrelation * _ROUGH_TIME)
        return self.locate(rng.fold_in(self.key, 0), [np.int64(1)] * len(self.jobs))

    def begin(self, start: Start | None) -> _State:
        if start is not None:
            population, times = start.population, [budget.time_of(start.thinning)] * 2
            points = _design(self.model, population, (), self.points)
        else:
            search = self.search()
            times = [*on_host(search.autocorrelation)]
            population, points = _first_design(
                rng.fold_in(self.key, 1), search, self.points, self.plan.exploring.chains
            )
        each = zip(self.plan.budget.simulators, times, self.jobs, self.works, strict=False)
        parts = tuple(
            _Part(budget.pace_for(simulator, time), work.blank_states(job.model, job.route.points))
            for simulator, time, job, work in each
        )
        if has_own_step(self.model):
            self.progress.show("checking the step")
            found = on_host(check_steps(rng.fold_in(self.key, 8), self.model, population.mean))
            report = NormalizerReport(step_error=found.error, frozen=found.frozen)
            return _State(parts, population, points, report=report)
        if self.simulator is self.model:
            return _State(parts, population, points)
        danger = safeguards.far_phase(self.model, self.simulator, population)
        return _State(
            parts,
            population,
            points,
            report=NormalizerReport(thinning=parts[0].pace.thinning, degenerate=danger),
            unfinished=~self.team.agree(danger > 0),
        )

    def simulate(self, key: rng.Key, state: _State) -> tuple[tuple[_Part, ...], Real]:
        simulators, report = self.plan.budget.simulators, state.report
        cost = sum(
            budget.seconds(s, part.pace) for s, part in zip(simulators, state.parts, strict=True)
        )
        is_pilot = (report.rounds == 0) | ~report.mixed
        spacing = state.parts[0].pace.spacing
        self.progress.show(
            "simulating, round {} (thinning {})",
            report.rounds + 1,
            spacing,
            work=(cost, cost * (1 + is_pilot)),
        )
        parts = []
        for k, (job, work, part) in enumerate(zip(self.jobs, self.works, state.parts, strict=True)):
            z = (
                state.points
                if self.points == job.route.points
                else on_host(state.points)[: job.route.points]
            )
            plan = budget.schedule(simulators[k], part.pace)
            runs = simulation.run_chains(
                rng.fold_in(key, 2 * k), job.model, work, z, plan, self.team, kept=part.chains
            )
            batch = simulation.summarize(
                job.model, z, runs._replace(states=None), work, job.route.samples
            )
            parts.append(
                part._replace(
                    chains=runs.states, batches=_window(batch, part.batches, job.route.window)
                )
            )
        return tuple(parts), state.spent + cost

    def emulate(self, parts: Sequence[_Part]) -> tuple[tuple[_Part, ...], list[PyTree], Array]:
        """Also what was gathered from each part's batches, and the first surrogate's design."""
        found = []
        for job, emulator, part in zip(self.jobs, self.emulators, parts, strict=True):
            assert part.batches is not None
            gathered = job.route.gather(job.model, part.batches)
            surrogate, shaped_by = emulator(job, part.batches, gathered, part.pace.thinning)
            found.append((part._replace(surrogate=surrogate), gathered, shaped_by))
        return tuple(one[0] for one in found), [one[1] for one in found], found[0][2]

    def explore(self, key: rng.Key, target: Target, state: _State) -> Population:
        population = self.plan.exploring.explore(
            rng.fold_in(key, 1), target, state.population, self.team
        )
        return safeguards.along_ridges(
            rng.fold_in(key, 4),
            target,
            population,
            self.plan.budget.is_overdue(state.report.rounds),
        )

    def validate(
        self,
        old: _State,
        new: Sequence[_Part],
        gathered: list[PyTree],
        population: Population,
    ) -> list[Checked]:
        checks = []
        was_placed = old.report.is_accurate & (old.report.outside_design <= MOST_UNCOVERED)
        for job, work, before, after, own in zip(
            self.jobs, self.works, old.parts, new, gathered, strict=True
        ):
            assert after.batches is not None and after.surrogate is not None
            # A surrogate from chains that did not mix is no test of the new one. Nor, where another
            # round would cost, is one whose design lay elsewhere.
            is_test = on_host(after.batches[1].counts) & (was_placed | (not work.keeps_states))
            earlier = choose(~is_test, after.surrogate, before.surrogate)
            checks.append(
                job.route.check(
                    job.model, earlier, after.surrogate, after.batches, own, population.z
                )
            )
        return on_host(checks)

    def redesign(
        self,
        key: rng.Key,
        target: Target,
        parts: Sequence[_Part],
        population: Population,
        checks: list[Checked],
        rounds: Count,
    ) -> tuple[Array, Real]:
        """The next design, and the share of the posterior that the surrogate may hide or invent."""
        doubtful = tuple(check.validation.doubtful for check in checks)
        points = _design(self.model, population, doubtful, self.points)
        if not self.plan.budget.follows:
            return points, np.float64(0)
        batches, invented = tuple(part.batches or () for part in parts), np.float64(0)
        if self.jobs[-1].route.may_invent_modes:
            points, invented = safeguards.spurious_modes(
                rng.fold_in(key, 5),
                target,
                population,
                tuple(b.z for b in batches[-1]),
                points,
                self.plan.exploring.block,
                self.team,
            )
        points, hidden = safeguards.behind_barriers(
            rng.fold_in(key, 3),
            target,
            batches,
            population,
            points,
            self.plan.budget.is_overdue(rounds),
        )
        invented, hidden = on_host((invented, hidden))
        return points, numpy_for(invented, hidden).maximum(invented, hidden)

    def report(
        self,
        last: NormalizerReport,
        parts: Sequence[_Part],
        checks: list[Checked],
        hidden: Real,
        population: Population,
    ) -> NormalizerReport:
        mixings, full = on_host(
            (
                [p.batches[0].mixing for p in parts if p.batches],
                [p.batches[0].full for p in parts if p.batches],
            )
        )
        xp, found = numpy_for(mixings, checks), [check.validation for check in checks]
        worst = lambda values: xp.max(xp.array(list(values)))  # noqa: E731
        variances = sum(1 / (1 / check.by_batch).sum(0) + check.by_misfit for check in checks)
        missed = safeguards.missed_energy(self.model, population)
        return last._replace(
            rounds=last.rounds + 1,
            thinning=worst(part.pace.thinning for part in parts),
            autocorrelation=worst(mixing.autocorrelation for mixing in mixings),
            start_bias=worst(mixing.start_bias for mixing in mixings),
            mixed=~worst(~mixing.ok for mixing in mixings),
            capacity_reached=worst(own[::2].mean() for own in full),  # In the tails it is harmless.
            surrogate_error=xp.sqrt(xp.max(variances)),
            max_error=np.float64(self.plan.budget.most_error),
            misfit=xp.sqrt(sum(one.error**2 for one in found) + missed**2),
            tolerance=np.float64(self.plan.budget.tolerance),
            uncovered=worst([hidden, *(one.uncovered for one in found)]),
            outside_design=worst(one.outside_design for one in found),
            degenerate=safeguards.far_phase(self.model, self.simulator, population),
        )

    def planned(self, key: rng.Key, old: _State, new: _State, checks: list[Checked]) -> _State:
        """With the verdict on this round, and what the next one needs."""
        report, policy, parts, measured = new.report, self.plan.budget, [], []
        is_lost, is_confirmed = report.outside_design > _LOST, np.True_
        for part, check in zip(new.parts, checks, strict=True):
            assert part.batches is not None
            mixing, full, counts = on_host(
                (part.batches[0].mixing, part.batches[0].full, [b.counts for b in part.batches])
            )
            sound = [
                counts[0] & mixing.is_usable,
                *(
                    own & (far < _STALE)
                    for own, far in zip(counts[1:], check.moved[1:], strict=True)
                ),
            ]
            is_astray = (
                is_lost
                | (full.max() > 0)
                | (~mixing.ok & ~old.report.mixed & (report.rounds % 3 == 0))
            )
            measured.append(
                Measured(
                    mixing, check.by_batch, check.by_batch[0] / (1 + check.moved[0] ** 2), is_astray
                )
            )
            parts.append(
                part._replace(
                    batches=tuple(
                        b._replace(counts=own) for b, own in zip(part.batches, sound, strict=True)
                    )
                )
            )
            is_confirmed &= counts[1]
        paces = policy.next_paces([part.pace for part in parts], measured, report, new.spent)
        is_done = policy.is_finished(report, old.report, is_confirmed, new.spent)
        if self.simulator is not self.model:
            is_done |= report.degenerate > 0
        if (
            self.team.size > 1
            and is_eager(key, report)
            and self.team.agree(np.bool_(deadline.has_passed()))
        ):
            raise deadline.OutOfTime
        parts = [part._replace(pace=pace) for part, pace in zip(parts, paces, strict=True)]
        new = new._replace(parts=tuple(parts), unfinished=self.team.agree(~is_done))
        if self.plan.starts_roughly or not policy.follows:
            return new
        return when(self.team.agree(new.unfinished & is_lost), self.relocated, new, key)

    def relocated(self, state: _State) -> _State:
        """The barrier lets a round move the design only by its own width."""
        self.progress.show("locating the posterior again")
        key = rng.fold_in(self.key, 7, state.report.rounds)
        search = self.locate(
            key, [part.pace.thinning for part in state.parts], state.population.mean
        )
        population, points = _first_design(key, search, self.points, self.plan.exploring.chains)
        return state._replace(population=population, points=points)
