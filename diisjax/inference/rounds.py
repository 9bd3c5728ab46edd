"""Where a normalizer must be simulated, the posterior is found in rounds.

A first search finds roughly where it lies. Each round then has five stages:

1. simulate data sets at the points of a design;
2. fit a surrogate for log C to their statistics;
3. explore the posterior that the surrogate implies, with a population of Markov chains;
4. validate the surrogate where that population lies;
5. place the next design there, with probes beyond it.

`budget.py` says how long each round is, and when they end. docs/method.md explains the method.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.inference import estimator
from diisjax.inference.budget import Budget, BudgetState
from diisjax.inference.estimator import Emulate, Estimator, EstimatorState, Job
from diisjax.inference.figures import MOST_UNCOVERED, NormalizerFigures
from diisjax.inference.normalizing import Exploring, Outcome, Start, Task, exact_log_likelihood
from diisjax.inference.routes import simulated_for
from diisjax.modelling.model import Model
from diisjax.modelling.reduction import Summed, normalizer_of, reduced, target_of
from diisjax.normalizer import design
from diisjax.normalizer.route import Route
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.validation import Checked, Validation
from diisjax.runtime import deadline, rng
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
from diisjax.runtime.types import Count, Floats, Real, certain
from diisjax.safeguards import coverage, own_risks
from diisjax.safeguards.probes import Round
from diisjax.safeguards.step_check import check_steps, has_own_step
from diisjax.samplers import ridges
from diisjax.samplers.population import Population, scatter
from diisjax.simulation import exact_search, locate
from diisjax.simulation.chains import enlarged
from diisjax.simulation.newton import ModeSearch
from diisjax.simulation.regimes import SAMPLE_TIME

_Estimates = Sequence[EstimatorState]  # One for each normalizer that is simulated.
_Checks = Sequence[Checked]


@dataclasses.dataclass(frozen=True)
class SimulatedNormalizers:
    """The plan of the rounds.

    Attributes:
        ways: to the denominator, and to any numerator.
        emulator: from simulations to a surrogate.
        assumed_time: the chains' autocorrelation time, in steps, that the first round assumes if
            the search simulated nothing. Too short a guess wastes that round, and too long a one
            makes it slow.
    """

    ways: tuple[Route | Summed, ...]
    emulator: Emulate
    exploring: Exploring
    budget: Budget
    assumed_time: float = 4.0

    def search(self, task: Task) -> ModeSearch:
        return _Rounds(self, task, _without_far_moves(task)).search()

    def __call__(self, task: Task) -> Outcome:
        """Begin with the cheapest simulator, and start again with a costlier one if that proves too
        little. That changes the arrays' shapes, so under a trace there is only one attempt."""
        model, agree = task.model, task.communicator.agree
        assert isinstance(model, Model)
        if not is_eager(task.key, model):
            return _Rounds(self, task).run()
        cheaper = _without_far_moves(task)
        while True:
            outcome = _Rounds(self, task._replace(model=model), cheaper).run()
            report = outcome.report
            if report.cut_short:  # There is no time for another attempt, and this one is kept.
                return outcome
            # Under a fixed design, the posterior may have run off to where no capacity is enough.
            is_in_place = self.budget.follows | (report.uncovered < 0.5)
            needs_room = (report.capacity_reached > 0) & is_in_place
            if cheaper is not None and agree(report.degenerate > 0):
                cheaper = None
                task = task._replace(start=Start(outcome.population, report.thinning))
            elif agree(needs_room) and (larger := enlarged(model)) is not None:
                cheaper, model = None, larger
            else:
                return outcome


def _without_far_moves(task: Task) -> Model | None:
    """The model with its cheapest simulator, if it has a choice and a second attempt is
    possible."""
    model = task.model
    assert isinstance(model, Model)
    if not is_eager(task.key, model) or model.risks.far_phase is None:
        return None
    return model.risks.far_phase.without_moves()


class _State(NamedTuple):
    """What one round hands to the next."""

    budget: BudgetState
    estimates: tuple[EstimatorState, ...]
    population: Population
    points: Floats  # The next design.
    validation: Validation | None = None


@stage("points", "joins_modes")
def _design(
    population: Population, doubtful: Sequence[Array], points: int, joins_modes: bool
) -> Array:
    """Around the population, and at any of its members that a validation found doubtful."""
    z = design.around(population.z, points, joins_modes)
    return design.including(z, population.z, jnp.array(doubtful).any(0)) if doubtful else z


@stage("points", "chains")
def _first_design(
    key: rng.Key, search: ModeSearch, points: int, chains: int
) -> tuple[Population, Array]:
    """From the normal approximation at which the search ended."""
    population = scatter(key, search.trial[0], search.covariance, chains)
    return population, design.around(population.z, points)


class _Rounds:
    """The driver. Its methods only connect compiled stages.

    Args:
        cheaper: the model without its costly moves to a far phase, if it is simulated so for now.
    """

    def __init__(
        self, plan: SimulatedNormalizers, task: Task, cheaper: Model | None = None
    ) -> None:
        assert isinstance(task.model, Model)
        self.plan, self.task, self.model = plan, task, task.model
        self.key, self.communicator, self.progress = task.key, task.communicator, task.progress
        self.simulated_model = self.model if cheaper is None else cheaper
        self.budget = dataclasses.replace(plan.budget, is_provisional=cheaper is not None)
        self.estimators: list[Estimator] = []
        for route, own in zip(plan.ways, self.simulated_model.normalized(), strict=True):
            if isinstance(route, Route):
                k = len(self.estimators)
                key = rng.fold_in(self.key, 6) if k else self.key
                job = Job(key, simulated_for(route, own), reduced(own), route, self.communicator)
                self.estimators.append(Estimator(job, plan.emulator, plan.budget.schedulers[k]))
        self.points = max(own.points for own in plan.budget.schedulers)

    def run(self) -> Outcome:
        latest = self.begin(self.task.start)
        self.task.keep(self.outcome(latest, is_cut_short=True))

        def advance(state: _State) -> _State:
            nonlocal latest
            latest = self.advance(state)
            self.task.keep(self.outcome(latest, is_cut_short=True))
            return latest

        try:
            state = repeat(lambda old: old.budget.goes_on, advance, latest, self.key, self.model)
        except deadline.OutOfTime:
            return self.outcome(latest, is_cut_short=True)
        return self.outcome(state, is_cut_short=False)

    def outcome(self, state: _State, is_cut_short: bool) -> Outcome:
        report = state.budget.report._replace(
            cut_short=np.bool_(is_cut_short), effort=state.budget.spent
        )
        points = state.estimates[0].design
        normalizers = None if points is None else self.normalizers(state.estimates)
        return Outcome(self.model, normalizers, state.population, points, state.validation, report)

    def advance(self, state: _State) -> _State:
        """One round."""
        key = rng.fold_in(self.key, 3, state.budget.report.rounds)
        simulated = self.simulate(key, state)
        estimates = tuple(
            map(Estimator.emulate, self.estimators, simulated, state.budget.thinnings)
        )
        explored = self.explore(key, state, estimates)
        checks = self.validate(state, estimates, explored.population)
        points, uncovered = self.redesign(explored, checks)
        report = self.report(estimates, checks, explored.population, uncovered)
        decided = self.decide(state.budget, estimates, checks, report)
        carried = tuple(map(estimator.carried, estimates, checks))
        new = _State(decided, carried, explored.population, points, checks[0].validation)
        return self.follow(state, new)

    def normalizers(self, estimates: _Estimates) -> tuple[Surrogate | Summed, ...]:
        surrogates = iter(certain(own.surrogate) for own in estimates)
        return tuple(next(surrogates) if isinstance(way, Route) else way for way in self.plan.ways)

    # Finding the posterior.

    @property
    def has_pseudo_likelihood_of_rows(self) -> bool:
        return self.model.independent_rows is not None and self.model.pseudo_likelihood is not None

    @property
    def searches_without_simulation(self) -> bool:
        """Whether some stand-in for the likelihood has its mode near enough to the posterior's.

        An exact denominator gives the likelihood of the data with its missing values filled in.
        And over many independent rows, the pseudo-likelihood is nearly as good as the likelihood.
        """
        return isinstance(self.plan.ways[0], Summed) or self.has_pseudo_likelihood_of_rows

    def search(self) -> ModeSearch:
        self.progress.show("locating the posterior")
        model = self.model
        if not self.searches_without_simulation:
            return self.locate(rng.fold_in(self.key, 0), [np.int64(1)] * len(self.estimators))
        if self.has_pseudo_likelihood_of_rows:
            stand_in = exact_search.built_pseudo_likelihood(model)
        else:
            stand_in = exact_log_likelihood(model, (Summed(),))
        found = exact_search.locate_mode(model, stand_in, self.communicator)
        return found._replace(autocorrelation=found.autocorrelation * self.plan.assumed_time)

    def locate(self, key: rng.Key, thinnings: list[Count], z: Array | None = None) -> ModeSearch:
        """By short simulations, from `z` or else from the model's guess."""
        simulators = [
            locate.ShortRuns(
                job.model, job.reduced, job.route.recording, job.route.points, thinning
            )
            for (job, *_), thinning in zip(self.estimators, thinnings, strict=True)
        ]
        summed = None
        if isinstance(numerator := self.plan.ways[-1], Summed):
            summed = normalizer_of(self.model.normalized()[-1], numerator)
        return locate.locate(key, self.simulated_model, simulators, self.communicator, summed, z)

    def begin(self, start: Start | None) -> _State:
        """The first design, and the checks that can be made before any round."""
        if start is not None:
            population = start.population
            times = [SAMPLE_TIME * start.thinning] * len(self.estimators)
            points = _design(population, (), self.points, not self.model.prior.is_plain)
        else:
            search, key = self.search(), rng.fold_in(self.key, 1)
            times = [*on_host(search.autocorrelation)]
            population, points = _first_design(key, search, self.points, self.plan.exploring.chains)
        opened = self.budget.opened(times)
        if has_own_step(self.model):
            self.progress.show("checking the step")
            found = on_host(check_steps(rng.fold_in(self.key, 8), self.model, population.mean))
            report = NormalizerFigures(step_error=found.error, frozen=found.frozen)
            opened = opened._replace(report=report)
        elif self.budget.is_provisional:
            # If the far phase may matter already, no round is spent on the cheaper simulator.
            share = own_risks.far_phase_share(self.model, population, has_far_moves=False)
            report = NormalizerFigures(thinning=opened.thinnings[0].for_mixing, degenerate=share)
            goes_on = negated(self.communicator.agree(share > 0))
            opened = opened._replace(report=report, goes_on=goes_on)
        return _State(opened, tuple(own.begin() for own in self.estimators), population, points)

    # The stages of a round.

    def simulate(self, key: rng.Key, state: _State) -> list[EstimatorState]:
        thinnings, report = state.budget.thinnings, state.budget.report
        # A further round is certain after the first, and while the chains do not mix.
        cost, is_followed = self.budget.seconds(thinnings), (report.rounds == 0) | ~report.mixed
        left, found = cost * (1 + is_followed), []
        for k, (own, thinning) in enumerate(zip(self.estimators, thinnings, strict=True)):
            seconds = own.scheduler.round_seconds(thinning)
            self.progress.show(
                "simulating, round {} (thinning {})",
                report.rounds + 1,
                thinning.spacing,
                work=(seconds, left),
                pace=1 / self.communicator.size,
            )
            own_key, left = rng.fold_in(key, 2 * k), left - seconds
            found.append(own.simulate(own_key, state.estimates[k], state.points, thinning))
        return found

    def explore(self, key: rng.Key, state: _State, estimates: _Estimates) -> Round:
        target, exploring = target_of(self.model, *self.normalizers(estimates)), self.plan.exploring
        population = exploring.explore(
            rng.fold_in(key, 1), target, state.population, self.communicator
        )
        is_overdue = self.budget.is_overdue(state.budget.report.rounds)
        if ridges.may_curve(target.prior):  # A curved ridge may be what holds the fit back.
            along = functools.partial(ridges.explore_in_own_units, rng.fold_in(key, 4), target)
            population = when(is_overdue, along, population, key, target)
        batches = tuple(own.batches for own in estimates)
        return Round(
            key, target, population, batches, is_overdue, exploring.block, self.communicator
        )

    def validate(self, state: _State, estimates: _Estimates, population: Population) -> _Checks:
        last = state.budget.report
        was_placed = last.is_accurate & (last.outside_design <= MOST_UNCOVERED)
        each = zip(self.estimators, state.estimates, estimates, strict=True)
        return [own.validate(old, new, population.z, was_placed) for own, old, new in each]

    def redesign(self, explored: Round, checks: _Checks) -> tuple[Floats, Real]:
        """The next design, and the share of the posterior that the surrogate may hide or invent.

        If the surrogate has a fixed design, these points only serve to validate it. They then stay
        at the posterior, but what the probes found still counts.
        """
        doubtful = tuple(check.validation.doubtful for check in checks)
        points = _design(explored.population, doubtful, self.points, explored.target.may_leap)
        with_probes, share = coverage.probe(explored, points)
        return with_probes if self.budget.follows else points, share

    def report(
        self, estimates: _Estimates, checks: _Checks, population: Population, uncovered: Real
    ) -> NormalizerFigures:
        found = estimator.figures(estimates, checks)
        xp, has_far_moves = numpy_for(found, uncovered), not self.budget.is_provisional
        return found._replace(
            misfit=xp.hypot(found.misfit, own_risks.energy_error(self.model, population)),
            uncovered=xp.maximum(found.uncovered, uncovered),
            degenerate=own_risks.far_phase_share(self.model, population, has_far_moves),
        )

    def decide(
        self, old: BudgetState, estimates: _Estimates, checks: _Checks, found: NormalizerFigures
    ) -> BudgetState:
        """Whether another round follows, and how long it is. All ranks come to one decision."""
        diagnostics = list(map(Estimator.diagnostics, self.estimators, estimates, checks))
        new = self.budget.updated(old, diagnostics, found)
        # A single process stops within a round, but ranks can stop together only between rounds.
        is_shared = self.communicator.size > 1 and is_eager(self.key, found)
        if is_shared and self.communicator.agree(np.bool_(deadline.has_passed())):
            raise deadline.OutOfTime
        return new._replace(goes_on=self.communicator.agree(new.goes_on))

    def follow(self, old: _State, new: _State) -> _State:
        """Put the next design where the budget says: where it was, or at the posterior."""
        both = ((state.population, state.points) for state in (old, new))
        population, points = choose(new.budget.holds_design, *both)
        new = new._replace(population=population, points=points)
        if self.searches_without_simulation or not self.budget.follows:
            return new
        return when(self.communicator.agree(new.budget.relocates), self.relocated, new, self.key)

    def relocated(self, state: _State) -> _State:
        """Search anew, since the barrier lets a round move the design only by its own width."""
        self.progress.show("locating the posterior again")
        key = rng.fold_in(self.key, 7, state.budget.report.rounds)
        thinnings = [own.for_mixing for own in state.budget.thinnings]
        search = self.locate(key, thinnings, state.population.mean)
        population, points = _first_design(key, search, self.points, self.plan.exploring.chains)
        return state._replace(population=population, points=points)
