"""Where a normalizer is simulated, a target takes rounds of the stages in docs/method.md.

`budget.py` says how long each is, and when they end.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from diisjax.inference import budget, estimator, safeguards
from diisjax.inference.budget import Budget
from diisjax.inference.estimator import Carried, Estimate, Estimator
from diisjax.inference.normalizing import Exploring, Outcome, Start
from diisjax.inference.report import MOST_UNCOVERED, NormalizerReport
from diisjax.models import abilities
from diisjax.models.base import Model, Posterior
from diisjax.normalizer import design, locate
from diisjax.normalizer.locate import Search
from diisjax.normalizer.route import Emulator, Job, Route
from diisjax.normalizer.step_check import check_steps, has_own_step
from diisjax.normalizer.target import ExactSum, Target
from diisjax.normalizer.validation import Checked, Validation
from diisjax.runtime import deadline, rng
from diisjax.runtime.blocks import Team
from diisjax.runtime.progress import Progress
from diisjax.runtime.staging import choose, is_eager, numpy_for, on_host, repeat, stage, when
from diisjax.runtime.types import Count, Flag, Real
from diisjax.samplers.population import Population, scatter

_ROUGH_TIME = 4.0  # The autocorrelation time that is assumed where the search did not simulate.


class Way(NamedTuple):
    """To a normalizer that is simulated."""

    route: Route
    emulator: Emulator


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


class _State(NamedTuple):
    parts: tuple[Carried, ...]
    population: Population
    points: Array
    spent: Real = np.float64(0)  # Nominal seconds.
    report: NormalizerReport = NormalizerReport()
    unfinished: Flag = np.True_
    design: Array | None = None
    validation: Validation | None = None
    sticking: Count = np.int64(0)  # Rounds in which chains stuck at posterior draws.


def _rough_log_likelihood(model: Posterior, theta: Array) -> Array:
    is_table = isinstance(model, abilities.IndependentRows)
    if is_table and isinstance(model, abilities.PseudoLikelihood):
        return model.pseudo_log_likelihood()(theta)
    return Target(model, ExactSum()).log_likelihood(theta[None])[0]  # Its gaps are taken as filled.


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
        self.model, self.simulator, self.estimators = model, simulator, list[Estimator]()
        for way, part in zip(plan.ways, abilities.parts(simulator), strict=True):
            if isinstance(way, Way):
                k = len(self.estimators)
                job = Job(rng.fold_in(key, *[6] * k), part, way.route, team)
                work, emulator = way.route.chains(part), way.emulator.begun(job)
                self.estimators.append(Estimator(job, work, emulator, plan.budget.simulators[k]))
        self.points = max(own.points for own in plan.budget.simulators)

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
        key, policy = rng.fold_in(self.key, 3, state.report.rounds), self.plan.budget
        estimates, spent = self.estimate(key, state)
        target = self.target(estimates)
        population = self.explore(key, target, state)
        checks = self.validate(state, estimates, population)
        points, hidden = self.redesign(key, state, target, estimates, population, checks)
        measured = list(map(Estimator.measured, self.estimators, estimates, checks))
        sticking = state.sticking + (sum(own.sticks for own in measured) > 0)
        report = self.report(state, estimates, checks, hidden, population, sticking)
        paces = policy.next_paces(
            [p.pace for p in state.parts], measured, report, state.report, spent
        )
        parts = tuple(map(estimator.carried, estimates, checks, paces))
        unfinished = self.goes_on(state, estimates, report, spent, sticking)
        shown = estimates[0].design, checks[0].validation, sticking
        # Where the posterior seems lost only because chains are still settling, the design stays.
        is_lost = unfinished & budget.is_lost(report)
        stays = is_lost & (sum(~pace.restarts for pace in paces) > 0)
        population, points = choose(stays, (state.population, state.points), (population, points))
        state = _State(parts, population, points, spent, report, unfinished, *shown)
        if self.plan.starts_roughly or not policy.follows:
            return state
        return when(self.team.agree(is_lost & ~stays), self.relocated, state, key)

    def target(self, parts: Sequence[Carried | Estimate]) -> Target:
        surrogates = iter(part.surrogate for part in parts)
        each = (next(surrogates) if isinstance(way, Way) else way for way in self.plan.ways)
        return Target(self.model, *each)

    def locate(self, key: rng.Key, thinnings: list[Count], z: Array | None = None) -> Search:
        each = zip(self.estimators, thinnings, strict=True)
        parts = [locate.Part(own.job.model, own.work, own.simulator.points, k) for own, k in each]
        return locate.locate(key, self.simulator, parts, self.team, z)

    def search(self) -> Search:
        self.progress.show("locating the posterior")
        if self.plan.starts_roughly:
            found = locate.locate_mode(self.model, _rough_log_likelihood, self.team)
            return found._replace(autocorrelation=found.autocorrelation * _ROUGH_TIME)
        return self.locate(rng.fold_in(self.key, 0), [np.int64(1)] * len(self.estimators))

    def begin(self, start: Start | None) -> _State:
        if start is not None:
            population, times = start.population, [budget.time_of(start.thinning)] * 2
            points = _design(self.model, population, (), self.points)
        else:
            search, chains = self.search(), self.plan.exploring.chains
            times = [*on_host(search.autocorrelation)]
            population, points = _first_design(
                rng.fold_in(self.key, 1), search, self.points, chains
            )
        parts = tuple(own.begin(time) for own, time in zip(self.estimators, times, strict=False))
        state = _State(parts, population, points)
        if has_own_step(self.model):
            self.progress.show("checking the step")
            found = on_host(check_steps(rng.fold_in(self.key, 8), self.model, population.mean))
            return state._replace(
                report=NormalizerReport(step_error=found.error, frozen=found.frozen)
            )
        if self.simulator is self.model:
            return state
        danger = safeguards.far_phase(self.model, self.simulator, population)
        report = NormalizerReport(thinning=parts[0].pace.thinning, degenerate=danger)
        return state._replace(report=report, unfinished=~self.team.agree(danger > 0))

    def estimate(self, key: rng.Key, state: _State) -> tuple[list[Estimate], Real]:
        """Simulate and emulate. Also gives the nominal seconds that are spent by then."""
        each, report = list(zip(self.estimators, state.parts, strict=True)), state.report
        cost = sum(budget.seconds(own.simulator, part.pace) for own, part in each)
        work = (cost, cost * (1 + ((report.rounds == 0) | ~report.mixed)))
        figures = report.rounds + 1, state.parts[0].pace.spacing
        self.progress.show("simulating, round {} (thinning {})", *figures, work=work)
        return [
            own.estimate(rng.fold_in(key, 2 * k), part, state.points)
            for k, (own, part) in enumerate(each)
        ], state.spent + cost

    def explore(self, key: rng.Key, target: Target, state: _State) -> Population:
        explore, is_overdue = self.plan.exploring.explore, self.is_overdue(state)
        population = explore(rng.fold_in(key, 1), target, state.population, self.team)
        return safeguards.along_ridges(rng.fold_in(key, 4), target, population, is_overdue)

    def is_overdue(self, state: _State) -> Flag:
        return self.plan.budget.is_overdue(state.report.rounds)

    def validate(
        self, state: _State, estimates: list[Estimate], population: Population
    ) -> list[Checked]:
        was_placed = state.report.is_accurate & (state.report.outside_design <= MOST_UNCOVERED)
        each = zip(self.estimators, state.parts, estimates, strict=True)
        return [own.validate(old, new, population.z, was_placed) for own, old, new in each]

    def redesign(
        self,
        key: rng.Key,
        state: _State,
        target: Target,
        estimates: list[Estimate],
        population: Population,
        checks: list[Checked],
    ) -> tuple[Array, Real]:
        """The next design, and the share of the posterior that the surrogate may hide or invent."""
        doubtful = tuple(check.validation.doubtful for check in checks)
        points, invented = _design(self.model, population, doubtful, self.points), np.float64(0)
        if not self.plan.budget.follows:
            return points, invented
        batches, is_overdue = tuple(own.batches for own in estimates), self.is_overdue(state)
        points = safeguards.onto_ridges(self.model, population, points, is_overdue)
        if self.estimators[-1].job.route.may_invent_modes:
            simulated, block = tuple(one.z for one in batches[-1]), self.plan.exploring.block
            points, invented = safeguards.spurious_modes(
                rng.fold_in(key, 5), target, population, simulated, points, block, self.team
            )
        points, hidden = safeguards.behind_barriers(
            rng.fold_in(key, 3), target, batches, population, points, is_overdue
        )
        invented, hidden = on_host((invented, hidden))
        return points, numpy_for(invented, hidden).maximum(invented, hidden)

    def report(
        self,
        state: _State,
        estimates: list[Estimate],
        checks: list[Checked],
        hidden: Real,
        population: Population,
        sticking: Count,
    ) -> NormalizerReport:
        latest = [own.batches[0] for own in estimates]
        mixings, full = on_host(([one.mixing for one in latest], [one.full for one in latest]))
        xp, found = numpy_for(mixings, checks), [check.validation for check in checks]
        worst = lambda values: xp.max(xp.array(list(values)))  # noqa: E731
        variances = sum(1 / (1 / check.by_batch).sum(0) + check.by_misfit for check in checks)
        missed = safeguards.missed_energy(self.model, population)
        return state.report._replace(
            rounds=state.report.rounds + 1,
            thinning=worst(part.pace.thinning for part in state.parts),
            autocorrelation=worst(mixing.autocorrelation for mixing in mixings),
            start_bias=worst(mixing.start_bias for mixing in mixings),
            mixed=~worst(~mixing.ok for mixing in mixings) & ~budget.keeps_sticking(sticking),
            capacity_reached=worst(own[::2].mean() for own in full),  # In the tails it is harmless.
            surrogate_error=xp.sqrt(xp.max(variances)),
            max_error=np.float64(self.plan.budget.most_error),
            misfit=xp.sqrt(sum(one.error**2 for one in found) + missed**2),
            tolerance=np.float64(self.plan.budget.tolerance),
            uncovered=worst([hidden, *(one.uncovered for one in found)]),
            outside_design=worst(one.outside_design for one in found),
            degenerate=safeguards.far_phase(self.model, self.simulator, population),
        )

    def goes_on(
        self,
        state: _State,
        estimates: list[Estimate],
        report: NormalizerReport,
        spent: Real,
        sticking: Count,
    ) -> Flag:
        counts = on_host([own.batches[1].counts for own in estimates])
        is_confirmed = numpy_for(counts).array(counts).all()
        is_done = self.plan.budget.is_finished(report, state.report, is_confirmed, spent, sticking)
        if self.simulator is not self.model:
            is_done |= report.degenerate > 0
        is_shared = self.team.size > 1 and is_eager(self.key, report)
        if is_shared and self.team.agree(np.bool_(deadline.has_passed())):
            raise deadline.OutOfTime
        return self.team.agree(~is_done)

    def relocated(self, state: _State) -> _State:
        """The barrier lets a round move the design only by its own width."""
        self.progress.show("locating the posterior again")
        key = rng.fold_in(self.key, 7, state.report.rounds)
        thinnings = [part.pace.thinning for part in state.parts]
        search = self.locate(key, thinnings, state.population.mean)
        population, points = _first_design(key, search, self.points, self.plan.exploring.chains)
        return state._replace(population=population, points=points)
