"""A way to estimate log C: what to simulate, and how to fit and check a surrogate."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

from jaxtyping import PyTree

from diisjax.normalizer import fitting
from diisjax.normalizer.batches import CHAINS, SEARCH_SAMPLES, Batch, Recording
from diisjax.normalizer.gradient_check import by_gradients
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.validation import Checked, Trial
from diisjax.runtime.blocks import Communicator

# A step that takes this many microseconds is costly: the 20,000 steps of a usual round then take
# seconds, so it pays to simulate sparingly.
COSTLY_STEP = 100
VAST_STEP = 1500  # And with this many, only a few samples can be afforded at all.
# Chains are carried from round to round while all their states fit in so many bytes. A higher limit
# would save the burn-in of larger data, and take more memory.
_MOST_KEPT_BYTES = 2**27


class Workload(NamedTuple):
    """The facts about a model by which a route sizes its simulations.

    Attributes:
        size: the number of natural parameters.
        step_cost: roughly the microseconds of one step of one chain.
        state_bytes: the memory of one chain's state. It is measured only if steps are costly.
        is_complete: whether the data was observed in full.
        is_exponential: whether the energy is eta . S.
        is_linear: whether the energy is linear in S.
        is_coarse: whether so few data sets exist that log C consists of flat faces and kinks.
        has_extremes: whether overdispersed starting states exist.
        has_controls: whether the model offers control variates.
    """

    size: int
    step_cost: float
    state_bytes: float
    is_complete: bool
    is_exponential: bool
    is_linear: bool
    is_coarse: bool
    has_extremes: bool
    has_controls: bool = False

    @property
    def is_costly(self) -> bool:
        return self.step_cost >= COSTLY_STEP

    @property
    def costly_points(self) -> int:
        """The design points for a costly simulator.

        Each point costs a burn-in, so large data gets few. But the less data there is, the further
        log C is from a quadratic, and the more points it needs. 20 still give 80 ranks a chain
        each.
        """
        if self.step_cost >= VAST_STEP:
            return 20
        return 32 if self.step_cost >= 1000 else 40


@dataclasses.dataclass(frozen=True)
class Route(abc.ABC):
    """A way to estimate log C. By default, its surrogate is judged by its gradients.

    Attributes:
        workload: the facts about the model.
        points: in the design.
        samples: from each chain in a round.
        rates: the user's length scales for a Gaussian process, or None to fit them.
        is_numerator: whether this normalizer is the numerator of the likelihood. A surrogate that
            is too high then adds mass to the posterior, where in the denominator it removes mass.
        least_spacing: the fewest steps between samples. More average away more noise.
        tolerance: the largest misfit that the report accepts.
        aim: rounds go on until the misfit is this share of the tolerance. A lower aim leaves more
            margin, and takes more rounds.
        pools: whether it reweights the samples, and so needs their statistics and not just scores.
        most_gradients: a small error raises the points only until they times the parameters come to
            this. Beyond it the memory grows faster than the gain, and longer chains serve instead.
    """

    workload: Workload
    points: int
    samples: int
    rates: fitting.Rates = None
    is_numerator: bool = False

    least_spacing: ClassVar[int] = 1
    tolerance: ClassVar[float] = 0.25
    aim: ClassVar[float] = 0.8
    pools: ClassVar[bool] = False
    most_gradients: ClassVar[int] = 2**18

    @classmethod
    @abc.abstractmethod
    def usual_size(cls, workload: Workload) -> tuple[int, float]:
        """The number of design points, and each chain's share of `Settings.samples`."""

    @property
    def window(self) -> int:
        """How many rounds' batches a surrogate is fitted to. It takes more of them if they are
        small, but each further one is older, and may lie further from the posterior."""
        return 2 if self.points >= 64 else 3

    @property
    def is_by_direction(self) -> bool:
        """Whether the misfit is that of the worst direction, or else that of all together."""
        return True

    @property
    def recording(self) -> Recording:
        """Chains are carried from round to round where their burn-in is worth saving."""
        work = self.workload
        fits_in_memory = self.points * CHAINS * work.state_bytes <= _MOST_KEPT_BYTES
        return Recording(
            room=max(self.samples, SEARCH_SAMPLES),
            as_scores=not (work.is_linear or self.pools),
            keeps_states=work.is_costly and fits_in_memory,
            has_extremes=work.has_extremes,
            has_controls=work.has_controls,
        )

    def gather(
        self, model: ReducedModel, batches: tuple[Batch, ...], communicator: Communicator
    ) -> PyTree:
        """Whatever both `fit` and `check` need from the batches, so that it is computed once."""
        return None

    @abc.abstractmethod
    def fit(self, model: ReducedModel, batches: tuple[Batch, ...], gathered: PyTree) -> Surrogate:
        """A surrogate from the batches, of which the latest comes first."""

    def check(self, trial: Trial, gathered: PyTree, communicator: Communicator) -> Checked:
        """The surrogate's misfit, and the error that it leaves in the posterior means."""
        return by_gradients(trial, self.is_by_direction)
