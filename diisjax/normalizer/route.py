"""The two choices on the way from simulations to a surrogate.

A route says what to simulate and how to check a surrogate, and has its own way to fit one. An
emulator says which surrogate is used: the route's own, or one of the paper's.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

from jax import Array

from diisjax.models.base import Model
from diisjax.normalizer import fitting, locate, reweighting, simulation, validation
from diisjax.normalizer.simulation import Batch, Chains
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime import rng
from diisjax.runtime.blocks import Team
from diisjax.runtime.staging import numpy_for, stage


@stage()
def _integrate_gradients(batches: tuple[Batch, ...]) -> Array:
    batch = fitting.join(batches)
    return reweighting.integrate(batch.eta @ batch.chain_means.mean(1).T)


@dataclasses.dataclass(frozen=True)
class Route(abc.ABC):
    """By default, a surrogate is judged by its gradients."""

    points: int
    samples: int
    most_thinning: int
    rates: fitting.Rates = None
    averages: bool = False  # Whether a sample is the mean over its steps, which the fit must allow.
    is_numerator: bool = False

    least_thinning: ClassVar[int] = 1
    tolerance: ClassVar[float] = 0.25
    aim: ClassVar[float] = 0.8  # Rounds go on until the error is this share of the tolerance.
    by_direction: ClassVar[bool] = True  # Or else, the errors in all directions together.
    is_cheap: ClassVar[bool] = False  # If so, rounds go on even when the error has stalled.

    @staticmethod
    @abc.abstractmethod
    def usual_points(size: int) -> int:
        """In the design, for so many natural parameters."""

    @property
    def may_grow_lobes(self) -> bool:
        """Whether its surrogate may claim mass where nothing was simulated."""
        return False

    def within_limits(self, thinning: Any) -> Any:
        xp = numpy_for(thinning)
        return xp.minimum(xp.maximum(thinning, self.least_thinning), self.most_thinning)

    def chains(self, model: Model) -> Chains:
        return Chains(max(self.samples, locate.SAMPLES), self.averages)

    def gather(self, model: Model, batches: tuple[Batch, ...]) -> Any:
        """What both fitting and checking need."""
        return None

    @abc.abstractmethod
    def fit(self, model: Model, batches: tuple[Batch, ...], gathered: Any) -> Surrogate: ...

    def values(self, batches: tuple[Batch, ...], gathered: Any) -> Array:
        """log C at the design points, if only roughly."""
        return _integrate_gradients(batches)

    def check(
        self, model: Model, pair: tuple[Surrogate, Surrogate], batch: Batch, gathered: Any, z: Array
    ) -> validation.Validation:
        return validation.by_gradients(model, *pair, batch, z, by_direction=self.by_direction)


class Job(NamedTuple):
    """One normalizer that is being simulated."""

    key: rng.Key
    model: Model
    route: Route
    team: Team
    thinning: Any = 1
    effort: Any = 1  # The factor on the steps that each sample averages.

    def simulate(self, key: rng.Key, z: Array) -> Batch:
        work, route = self.route.chains(self.model), self.route
        return simulation.simulate(
            key, self.model, z, self.thinning, route.samples, work, self.team, self.effort
        )


class Emulated(NamedTuple):
    surrogate: Surrogate
    design: Array  # The points, as `z`, that shaped it.


@dataclasses.dataclass(frozen=True)
class Emulator:
    """By default, the route's own surrogate, from the round's own simulations."""

    follows: ClassVar[bool] = True  # Whether its design follows the posterior.

    def begun(self, job: Job) -> "Emulator":
        """After the work that all rounds share."""
        return self

    def __call__(self, job: Job, batches: tuple[Batch, ...], gathered: Any) -> Emulated:
        return Emulated(job.route.fit(job.model, batches, gathered), batches[0].z)
