"""The two choices on the way from simulations to a surrogate.

A route says what to simulate and how to check a surrogate, and has its own way to fit one. An
emulator says which surrogate is used: the route's own, or one of the paper's.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax
from jax import Array
from jaxtyping import PyTree

from diisjax.models.base import Model
from diisjax.normalizer import fitting, locate, reweighting, simulation, validation
from diisjax.normalizer.simulation import CHAINS, Batch, Chains
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime import rng
from diisjax.runtime.blocks import Team
from diisjax.runtime.staging import stage
from diisjax.runtime.types import Count

COSTLY_STEP = 100  # Microseconds, from which 20,000 steps take longer than compiling does.
_POINTS = ((1500, 20), (1000, 32), (0, 40))  # From a step's cost on. 20 give 80 ranks a chain each.
_MOST_KEPT_BYTES = 2**27  # Of all chains' states.


def is_costly(model: Model) -> bool:
    return model.traits.step_cost >= COSTLY_STEP


def costly_points(model: Model) -> int:
    """Each point costs a burn-in. But the less data, the further log C is from a quadratic."""
    return next(points for cost, points in _POINTS if model.traits.step_cost >= cost)


@stage()
def _integrate_gradients(batches: tuple[Batch, ...]) -> Array:
    batch = fitting.join(batches)
    return reweighting.integrate(batch.eta @ batch.chain_means.mean(1).T)


@dataclasses.dataclass(frozen=True)
class Route(abc.ABC):
    """By default, a surrogate is judged by its gradients."""

    points: int
    samples: int
    rates: fitting.Rates = None
    is_numerator: bool = False

    least_spacing: ClassVar[int] = 1
    tolerance: ClassVar[float] = 0.25  # Of the misfit.
    aim: ClassVar[float] = 0.8  # Rounds go on until the misfit is this share of the tolerance.
    pools: ClassVar[bool] = False  # Whether it reweights samples, and so needs their statistics.

    @staticmethod
    @abc.abstractmethod
    def usual_size(size: int, model: Model) -> tuple[int, float]:
        """For so many natural parameters: the design points, and the share of the usual samples."""

    @property
    def window(self) -> int:
        """The batches that a surrogate is fitted to. Small ones are many before they are enough."""
        return 2 if self.points >= 64 else 3

    @property
    def may_invent_modes(self) -> bool:
        """Whether its surrogate may claim mass where nothing was simulated."""
        return False

    def is_by_direction(self, model: Model) -> bool:
        """Whether the worst direction's misfit counts, or else that of all together."""
        return True

    def chains(self, model: Model) -> Chains:
        """Chains are kept from round to round where their burn-in is worth saving."""
        keeps = (
            is_costly(model)
            and self.points
            * CHAINS
            / model.lanes
            * sum(
                leaf.size * leaf.dtype.itemsize
                for leaf in jax.tree.leaves(simulation.state_shapes(model))
            )
            <= _MOST_KEPT_BYTES
        )
        return Chains(
            max(self.samples, locate.SAMPLES), 0, not (model.is_linear or self.pools), keeps
        )

    def gather(self, model: Model, batches: tuple[Batch, ...]) -> PyTree:
        """What both fitting and checking need."""
        return None

    @abc.abstractmethod
    def fit(self, model: Model, batches: tuple[Batch, ...], gathered: PyTree) -> Surrogate: ...

    def values(self, batches: tuple[Batch, ...], gathered: PyTree) -> Array:
        """log C at the design points, if only roughly."""
        return _integrate_gradients(batches)

    def check(
        self,
        model: Model,
        before: Surrogate,
        after: Surrogate,
        batches: tuple[Batch, ...],
        gathered: PyTree,
        z: Array,
    ) -> validation.Checked:
        return validation.by_gradients(
            model, before, after, batches, z, self.is_by_direction(model)
        )


class Job(NamedTuple):
    """One normalizer that is being simulated."""

    key: rng.Key
    model: Model
    route: Route
    team: Team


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

    def __call__(
        self, job: Job, batches: tuple[Batch, ...], gathered: PyTree, thinning: Count
    ) -> Emulated:
        return Emulated(job.route.fit(job.model, batches, gathered), batches[0].z)
