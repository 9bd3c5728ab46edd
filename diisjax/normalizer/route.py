"""A way to log C: what to simulate, how to fit a surrogate to that, and how to check it."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax
from jaxtyping import PyTree

from diisjax.modelling.model import Model
from diisjax.normalizer import fitting, locate, simulation
from diisjax.normalizer.simulation import CHAINS, Batch, Chains
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.validation import Checked, Trial, by_gradients
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator

COSTLY_STEP = 100  # Microseconds, from which 20,000 steps take longer than compiling does.
VAST_STEP = 1500
_POINTS = ((VAST_STEP, 20), (1000, 32), (0, 40))  # By a step's cost. 20 give 80 ranks a chain each.
_MOST_KEPT_BYTES = 2**27  # Of all chains' states.


def is_costly(model: Model) -> bool:
    return model.traits.step_cost >= COSTLY_STEP


def costly_points(model: Model) -> int:
    """Each point costs a burn-in. But the less data, the further log C is from a quadratic."""
    return next(points for cost, points in _POINTS if model.traits.step_cost >= cost)


def _state_bytes(model: Model) -> float:
    leaves = jax.tree.leaves(simulation.state_shapes(model))
    return sum(leaf.size * leaf.dtype.itemsize for leaf in leaves) / model.lanes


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

    def is_by_direction(self, model: Model) -> bool:
        """Whether the worst direction's misfit counts, or else that of all together."""
        return True

    def chains(self, model: Model) -> Chains:
        """Chains are kept from round to round where their burn-in is worth saving."""
        keeps = is_costly(model) and self.points * CHAINS * _state_bytes(model) <= _MOST_KEPT_BYTES
        return Chains(
            max(self.samples, locate.SAMPLES), 0, not (model.is_linear or self.pools), keeps
        )

    def gather(self, model: Model, batches: tuple[Batch, ...]) -> PyTree:
        """What both fitting and checking need."""
        return None

    @abc.abstractmethod
    def fit(self, model: Model, batches: tuple[Batch, ...], gathered: PyTree) -> Surrogate: ...

    def check(self, trial: Trial, gathered: PyTree) -> Checked:
        return by_gradients(trial, self.is_by_direction(trial.model))


class Job(NamedTuple):
    """One normalizer that is being simulated."""

    key: rng.Key
    model: Model
    route: Route
    communicator: Communicator
