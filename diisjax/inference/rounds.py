"""Where a normalizer is simulated, a target takes rounds of the stages in docs/method.md.

`budget.py` says how long each is, and when they end.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.inference import estimator
from diisjax.inference.budget import Account, Budget
from diisjax.inference.estimator import Estimate, Estimator
from diisjax.inference.normalizing import Exploring, Keep, Outcome, Start
from diisjax.inference.pacing import SAMPLE_TIME
from diisjax.inference.report import MOST_UNCOVERED, Figures
from diisjax.modelling import abilities
from diisjax.modelling.model import Model, Posterior
from diisjax.normalizer import design, locate
from diisjax.normalizer.locate import Search
from diisjax.normalizer.paper import Emulator
from diisjax.normalizer.route import Job, Route
from diisjax.normalizer.target import ExactSum, Target
from diisjax.normalizer.validation import Checked, Validation
from diisjax.runtime import deadline, rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.progress import Progress
from diisjax.runtime.staging import (
    choose,
    is_eager,
    negated,
    numpy_for,
    on_host,
    repeat,
    stage,
    when,
)
from diisjax.runtime.types import Count, Real
from diisjax.safeguards import approximations, barriers, base, curved_ridges, far_phase, side_modes
from diisjax.safeguards.step_check import check_steps, has_own_step
from diisjax.samplers.population import Population, scatter

_SEARCHES: tuple[base.Search, ...] = (curved_ridges.search, side_modes.search, barriers.search)
_Estimates = Sequence[Estimate]  # One for each normalizer that is simulated.
_Checks = Sequence[Checked]
_ROUGH_TIME = 4.0  # The autocorrelation time that is assumed where the search did not simulate.


@dataclasses.dataclass(frozen=True)
class Simulated:
    ways: tuple[Route | ExactSum, ...]  # For the free model, and perhaps the held one.
    emulator: Emulator
    exploring: Exploring
    budget: Budget
    starts_roughly: bool  # Whether the search is for the mode of a stand-in likelihood.

    def search(
        self, key: rng.Key, model: Posterior, communicator: Communicator, progress: Progress
    ) -> Search:
        assert isinstance(model, Model)
        return _Rounds(self, key, model, model, communicator, progress).search()

    def __call__(
        self,
        key: rng.Key,
        model: Posterior,
        communicator: Communicator,
        progress: Progress,
        start: Start | None,
        keep: Keep,
    ) -> Outcome:
        """With a dearer simulator only once the plain one has proved too little. That changes
        shapes, so under a trace there is one attempt."""
        assert isinstance(model, Model)
        if not is_eager(key, model):
            return _Rounds(self, key, model, model, communicator, progress).run(start, keep)
        simulator = model.near_data() if isinstance(model, abilities.Phased) else model
        while True:
            outcome = _Rounds(self, key, model, simulator, communicator, progress).run(start, keep)
            # A fixed design's posterior may have run off to where no capacity is enough.
            is_short = (outcome.report.capacity_reached > 0) & (
                self.budget.follows | (outcome.report.uncovered < 0.5)
            )
            if simulator is not model and communicator.agree(outcome.report.degenerate > 0):
                simulator, start = model, Start(outcome.population, outcome.report.thinning)
            elif communicator.agree(is_short) and abilities.enlarged(model) is not model:
                model = simulator = abilities.enlarged(model)
            else:
                return outcome


class _State(NamedTuple):
    account: Account
    estimates: tuple[Estimate, ...]
    population: Population
    points: Array  # The next design.
    validation: Validation | None = None


def _rough_log_likelihood(model: Posterior, theta: Array) -> Array:
    is_table = isinstance(model, abilities.IndependentRows)
    if is_table and isinstance(model, abilities.PseudoLikelihood):
        return model.pseudo_log_likelihood()(theta)
    return Target(model, ExactSum()).log_likelihood(theta[None])[0]  # Its gaps are taken as filled.


@stage("points")
def _design(model: Model, population: Population, doubtful: Sequence[Array], points: int) -> Array:
    z = design.around(population.z, points, not model.prior.is_plain)
    return design.including(z, population.z, jnp.array(doubtful).any(0)) if doubtful else z


@stage("points", "chains")
def _first_design(
    key: rng.Key, search: Search, points: int, chains: int
) -> tuple[Population, Array]:
    population = scatter(key, search.trial[0], search.covariance, chains)
    return population, design.around(population.z, points)


@dataclasses.dataclass
class _Rounds:
    """The driver. Its methods only connect jitted stages."""

    plan: Simulated
    key: rng.Key
    model: Model
    simulator: Model  # The model, or the same without its costly moves.
    communicator: Communicator
    progress: Progress

    def __post_init__(self) -> None:
        plan, self.estimators = self.plan, list[Estimator]()
        for route, part in zip(plan.ways, abilities.parts(self.simulator), strict=True):
            if isinstance(route, Route):
                k = len(self.estimators)
                job = Job(rng.fold_in(self.key, *[6] * k), part, route, self.communicator)
                own = Estimator(job, route.chains(part), plan.emulator, plan.budget.simulators[k])
                self.estimators.append(own)
        self.points = max(own.points for own in plan.budget.simulators)
        is_provisional = self.simulator is not self.model
        self.budget = dataclasses.replace(plan.budget, is_provisional=is_provisional)

    def run(self, start: Start | None, keep: Keep) -> Outcome:
        latest = self.begin(start)
        keep(self.outcome(latest, is_cut_short=True))

        def advance(state: _State) -> _State:
            nonlocal latest
            latest = self.advance(state)
            keep(self.outcome(latest, is_cut_short=True))
            return latest

        try:
            state = repeat(lambda old: old.account.goes_on, advance, latest, self.key, self.model)
        except deadline.OutOfTime:
            return self.outcome(latest, is_cut_short=True)
        return self.outcome(state, is_cut_short=False)

    def outcome(self, state: _State, is_cut_short: bool) -> Outcome:
        report = state.account.report._replace(cut_short=np.bool_(is_cut_short))
        shaping = state.estimates[0].design
        target = None if shaping is None else self.target(state.estimates)
        return Outcome(target, state.population, shaping, state.validation, report)

    def advance(self, state: _State) -> _State:
        """One round."""
        key = rng.fold_in(self.key, 3, state.account.report.rounds)
        simulated = self.simulate(key, state)
        estimates = tuple(map(Estimator.emulate, self.estimators, simulated, state.account.paces))
        explored = self.explore(key, state, estimates)
        checks = self.validate(state, estimates, explored.population)
        points, hidden = self.redesign(explored, checks)
        report = self.report(estimates, checks, explored.population, hidden)
        account = self.decide(state.account, estimates, checks, report)
        carried, shown = tuple(map(estimator.carried, estimates, checks)), checks[0].validation
        return self.follow(state, _State(account, carried, explored.population, points, shown))

    def target(self, estimates: _Estimates) -> Target:
        surrogates = iter(own.surrogate for own in estimates)
        each = (next(surrogates) if isinstance(way, Route) else way for way in self.plan.ways)
        return Target(self.model, *each)

    def locate(self, key: rng.Key, thinnings: list[Count], z: Array | None = None) -> Search:
        each = zip(self.estimators, thinnings, strict=True)
        parts = [locate.Part(own.job.model, own.work, own.simulator.points, k) for own, k in each]
        return locate.locate(key, self.simulator, parts, self.communicator, z)

    def search(self) -> Search:
        self.progress.show("locating the posterior")
        if self.plan.starts_roughly:
            found = locate.locate_mode(self.model, _rough_log_likelihood, self.communicator)
            return found._replace(autocorrelation=found.autocorrelation * _ROUGH_TIME)
        return self.locate(rng.fold_in(self.key, 0), [np.int64(1)] * len(self.estimators))

    def begin(self, start: Start | None) -> _State:
        if start is not None:
            population, times = start.population, [SAMPLE_TIME * start.thinning] * 2
            points = _design(self.model, population, (), self.points)
        else:
            search, key = self.search(), rng.fold_in(self.key, 1)
            times = [*on_host(search.autocorrelation)]
            population, points = _first_design(key, search, self.points, self.plan.exploring.chains)
        account = self.budget.opened(times)
        if has_own_step(self.model):
            self.progress.show("checking the step")
            found = on_host(check_steps(rng.fold_in(self.key, 8), self.model, population.mean))
            account = account._replace(report=Figures(step_error=found.error, frozen=found.frozen))
        elif self.budget.is_provisional:
            danger = far_phase.share(self.model, self.simulator, population)
            report = Figures(thinning=account.paces[0].thinning, degenerate=danger)
            account = account._replace(
                report=report, goes_on=negated(self.communicator.agree(danger > 0))
            )
        return _State(account, tuple(own.begin() for own in self.estimators), population, points)

    def simulate(self, key: rng.Key, state: _State) -> list[Estimate]:
        paces, report, *_ = state.account
        cost, figures = self.budget.seconds(paces), (report.rounds + 1, paces[0].spacing)
        work = (cost, cost * (1 + ((report.rounds == 0) | ~report.mixed)))
        self.progress.show("simulating, round {} (thinning {})", *figures, work=work)
        return [
            own.simulate(rng.fold_in(key, 2 * k), state.estimates[k], state.points, paces[k])
            for k, own in enumerate(self.estimators)
        ]

    def explore(self, key: rng.Key, state: _State, estimates: _Estimates) -> base.Round:
        target, (explore, _, block) = self.target(estimates), self.plan.exploring
        population = explore(rng.fold_in(key, 1), target, state.population, self.communicator)
        batches = tuple(own.batches for own in estimates)
        is_overdue = self.budget.is_overdue(state.account.report.rounds)
        found = base.Round(key, target, population, batches, is_overdue, block, self.communicator)
        return found._replace(population=curved_ridges.explore(found))

    def validate(self, state: _State, estimates: _Estimates, population: Population) -> _Checks:
        last = state.account.report
        was_placed = last.is_accurate & (last.outside_design <= MOST_UNCOVERED)
        each = zip(self.estimators, state.estimates, estimates, strict=True)
        return [own.validate(old, new, population.z, was_placed) for own, old, new in each]

    def redesign(self, explored: base.Round, checks: _Checks) -> tuple[Array, list[Real]]:
        """The next design, and shares of the posterior that the surrogate may hide or invent."""
        doubtful = tuple(check.validation.doubtful for check in checks)
        points, shares = _design(self.model, explored.population, doubtful, self.points), []
        for search in _SEARCHES * self.budget.follows:
            points, share = search(explored, points)
            shares.append(on_host(share))
        return points, shares

    def report(
        self, estimates: _Estimates, checks: _Checks, population: Population, hidden: list[Real]
    ) -> Figures:
        found = estimator.figures(estimates, checks)
        xp, missed = numpy_for(found, hidden), approximations.missed_energy(self.model, population)
        return found._replace(
            misfit=xp.hypot(found.misfit, missed),
            uncovered=xp.array([found.uncovered, *hidden]).max(),
            degenerate=far_phase.share(self.model, self.simulator, population),
        )

    def decide(
        self, old: Account, estimates: _Estimates, checks: _Checks, found: Figures
    ) -> Account:
        measured = list(map(Estimator.measured, self.estimators, estimates, checks))
        new = self.budget.updated(old, measured, found)
        is_shared = self.communicator.size > 1 and is_eager(self.key, found)
        if is_shared and self.communicator.agree(np.bool_(deadline.has_passed())):
            raise deadline.OutOfTime
        return new._replace(goes_on=self.communicator.agree(new.goes_on))

    def follow(self, old: _State, new: _State) -> _State:
        """Put the next design where the budget says."""
        both = ((state.population, state.points) for state in (old, new))
        population, points = choose(new.account.holds_design, *both)
        new = new._replace(population=population, points=points)
        if self.plan.starts_roughly or not self.budget.follows:
            return new
        return when(self.communicator.agree(new.account.relocates), self.relocated, new, self.key)

    def relocated(self, state: _State) -> _State:
        """The barrier lets a round move the design only by its own width."""
        self.progress.show("locating the posterior again")
        key = rng.fold_in(self.key, 7, state.account.report.rounds)
        thinnings = [pace.thinning for pace in state.account.paces]
        search = self.locate(key, thinnings, state.population.mean)
        population, points = _first_design(key, search, self.points, self.plan.exploring.chains)
        return state._replace(population=population, points=points)
