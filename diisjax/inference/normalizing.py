"""From a model to its posterior density, and a population of points on that.

This file has the interface, and the case in which no normalizer needs simulating. `rounds.py` has
the other.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jax import Array

from diisjax.inference.figures import NormalizerFigures
from diisjax.modelling.model import Model, Posterior
from diisjax.modelling.reduction import BoundFunction, Summed, target_of
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.target import Target
from diisjax.normalizer.validation import Validation
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.progress import Progress
from diisjax.runtime.staging import is_eager, on_host
from diisjax.runtime.types import Count
from diisjax.safeguards.own_risks import quadrature_error
from diisjax.samplers.population import Population, scatter
from diisjax.simulation.exact_search import locate_mode
from diisjax.simulation.newton import ModeSearch


class Exploring(NamedTuple):
    """How a population of Markov chains is moved to a posterior.

    Attributes:
        explore: it moves them.
        chains: how many there are.
        block: how many of them make Hamiltonian moves together.
    """

    explore: Callable[[rng.Key, Target, Population, Communicator], Population]
    chains: int
    block: int

    def settle(
        self, key: rng.Key, target: Target, population: Population, communicator: Communicator
    ) -> Population:
        """Explore twice: once to find the posterior from a rough start, and once for its shape."""
        for index in range(2):
            population = self.explore(rng.fold_in(key, index), target, population, communicator)
        return population


class Start(NamedTuple):
    """Where an earlier fit left off."""

    population: Population
    thinning: Count


class Outcome(NamedTuple):
    """What was found.

    Attributes:
        model: as it was fitted. Its capacity may have been enlarged.
        normalizers: for the denominator and any numerator. None if time ran out before there were
            any.
        population: on the posterior that those give.
        design: the points, as `z`, of the last simulations that shaped a surrogate.
        validation: the last check of the surrogate.
        report: the figures that were measured.
    """

    model: Posterior
    normalizers: tuple[Surrogate | Summed, ...] | None
    population: Population
    design: Array | None = None
    validation: Validation | None = None
    report: NormalizerFigures = NormalizerFigures()


class Task(NamedTuple):
    """One call's work on one model.

    Attributes:
        start: where an earlier fit left off, if this one carries on from it.
        keep: is told of each outcome on the way, so that an interrupt loses little.
    """

    key: rng.Key
    model: Posterior
    communicator: Communicator
    progress: Progress
    start: Start | None = None
    keep: Callable[[Outcome], None] = lambda outcome: None


class Normalizing(Protocol):
    @property
    def exploring(self) -> Exploring: ...

    def search(self, task: Task) -> ModeSearch:
        """Roughly where the posterior lies, and no more."""

    def __call__(self, task: Task) -> Outcome: ...


def _log_likelihood_at(target: Target, theta: Array) -> Array:
    return target.log_likelihood(theta[None])[0]


def exact_log_likelihood(model: Posterior, sums: tuple[Summed, ...]) -> BoundFunction:
    """As a pytree that takes one `theta`."""
    return BoundFunction(_log_likelihood_at, target_of(model, *sums))


@dataclasses.dataclass(frozen=True)
class KnownNormalizers:
    """Every normalizer is an exact sum, or there is none.

    Attributes:
        tolerance: on the sd, over the posterior, of an approximate sum's error in log C. An error
            of that size moves no posterior mean by more than as many sd, which is within the
            report's limit. A lower one would fail more sums, whose users must then simulate.
    """

    sums: tuple[Summed, ...]
    exploring: Exploring
    tolerance: float = 0.03

    def search(self, task: Task) -> ModeSearch:
        task.progress.show("locating the posterior")
        log_likelihood = exact_log_likelihood(task.model, self.sums)
        return locate_mode(task.model, log_likelihood, task.communicator)

    def __call__(self, task: Task) -> Outcome:
        key, model, mode = task.key, task.model, self.search(task)
        population = scatter(
            rng.fold_in(key, 0), mode.trial[0], mode.covariance, self.exploring.chains
        )
        population = self.exploring.settle(
            rng.fold_in(key, 1), target_of(model, *self.sums), population, task.communicator
        )
        report = NormalizerFigures()
        exact = model.exact_sum if isinstance(model, Model) else None
        if isinstance(model, Model) and exact is not None and exact.refined is not None:
            misfit, error = on_host(quadrature_error(model, population))
            tolerance = np.float64(self.tolerance)
            report = NormalizerFigures(surrogate_error=error, misfit=misfit, tolerance=tolerance)
        return Outcome(model, self.sums, population, report=report)


@dataclasses.dataclass(frozen=True)
class WithFallback:
    """Simulation was chosen only to save time, so an exact sum takes over if its checks fail.

    Under a trace, the structure of a fit cannot depend on a check, and there is no second attempt.
    """

    first: Normalizing
    fallback: Callable[[], Normalizing]

    @property
    def exploring(self) -> Exploring:
        return self.first.exploring

    def search(self, task: Task) -> ModeSearch:
        return self.first.search(task)

    def __call__(self, task: Task) -> Outcome:
        outcome = self.first(task)
        if not is_eager(task.key, task.model) or outcome.report.cut_short:
            return outcome
        if task.communicator.agree(outcome.report.is_enough):
            return outcome
        return self.fallback()(task._replace(start=None))
