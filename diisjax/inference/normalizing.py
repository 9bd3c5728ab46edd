"""From a model to a target, and a population on it. Here, for normalizers that are known."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jax import Array

from diisjax.inference.report import Figures
from diisjax.modelling import abilities
from diisjax.modelling.model import Model, Posterior
from diisjax.normalizer import locate
from diisjax.normalizer.locate import Search
from diisjax.normalizer.target import ExactSum, Target
from diisjax.normalizer.validation import Validation
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.progress import Progress
from diisjax.runtime.staging import on_host
from diisjax.runtime.types import Count
from diisjax.safeguards.approximations import quadrature_error
from diisjax.samplers.population import Population, scatter

_EXPLORATIONS = 2  # One finds the posterior from its mode, and one settles its shape.
_SUM_TOLERANCE = np.float64(0.03)  # On the sd of the error in log C, over the posterior.


class Exploring(NamedTuple):
    explore: Callable[[rng.Key, Target, Population, Communicator], Population]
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
    report: Figures


Keep = Callable[[Outcome], None]  # Is told of each outcome on the way, in case of an interrupt.


class Normalizing(Protocol):
    @property
    def exploring(self) -> Exploring: ...

    def search(
        self, key: rng.Key, model: Posterior, communicator: Communicator, progress: Progress
    ) -> Search: ...

    def __call__(
        self,
        key: rng.Key,
        model: Posterior,
        communicator: Communicator,
        progress: Progress,
        start: Start | None,
        keep: Keep,
    ) -> Outcome: ...


def _exact_log_likelihood(model: Posterior, theta: Array) -> Array:
    whole = ExactSum() if isinstance(model, Model) else None
    return Target(model, whole, whole).log_likelihood(theta[None])[0]


@dataclasses.dataclass(frozen=True)
class Known:
    """Every normalizer is an exact sum, or there is none."""

    sums: tuple[ExactSum, ...]
    exploring: Exploring

    def search(
        self, key: rng.Key, model: Posterior, communicator: Communicator, progress: Progress
    ) -> Search:
        progress.show("locating the posterior")
        return locate.locate_mode(model, _exact_log_likelihood, communicator)

    def __call__(
        self,
        key: rng.Key,
        model: Posterior,
        communicator: Communicator,
        progress: Progress,
        start: Start | None,
        keep: Keep,
    ) -> Outcome:
        target, mode = (
            Target(model, *self.sums or (None,)),
            self.search(key, model, communicator, progress),
        )
        explore, chains, _ = self.exploring
        population = scatter(rng.fold_in(key, 0), mode.trial[0], mode.covariance, chains)
        for index in range(_EXPLORATIONS):
            population = explore(rng.fold_in(key, 1, index), target, population, communicator)
        report = Figures()
        if isinstance(model, abilities.Quadrature):
            misfit, error = on_host(quadrature_error(model, population))
            report = report._replace(surrogate_error=error, misfit=misfit, tolerance=_SUM_TOLERANCE)
        return Outcome(target, population, None, None, report)
