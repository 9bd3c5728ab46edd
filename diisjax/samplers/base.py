"""The interface between a fit and its sampler.

A fit calls `Method.prepare` once, and keeps the `Sampler` that it returns. Each later request for
draws is an `Order`, which `Sampler.draw` carries out. Both return `Findings`, the measured cost and
error of the draws, which go into the report.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.progress import Progress
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Count, Flag, Real
from diisjax.samplers.population import LogDensity, Population

# The largest share of the target that may lie beyond the annuli: ten draws in 10,000. A larger
# limit lets visibly short tails pass, and a smaller one fails heavy-tailed targets needlessly.
MOST_OUTSIDE = 1e-3

# The largest distance between the chains' draws and the target, in standard deviations. For coupled
# chains it is a bound, and under a spike-and-slab prior an estimate. A smaller limit needs longer
# chains, and a larger one admits more bias.
MOST_DISTANCE = 0.03


class Findings(NamedTuple):
    """A sampler's part of the report. A figure that does not apply to the sampler is 0.

    Attributes:
        max_cost: the limit on `cost`, above which no draws are attempted.
        cost: the expected number of proposals for one draw, or the steps of one draw's chain.
        by_chains: whether each draw ends a Markov chain, in place of being a perfect draw.
        distance: the chains' measured distance from the target, in standard deviations.
        annuli: the number of annuli, which is the paper's M.
        mass_error: the standard error of the annuli's masses, as a share of the whole.
        mass_outside: the estimated share of the target that lies beyond the last annulus.
        moves: the total length of the paper's split chains.
        bound_exceeded: the share of proposals whose weight exceeded its upper bound.
        worst_excess: the largest ratio of a weight to its upper bound.
        misplaced_mass: the share of the target that lies above those bounds.
        unfinished: the share of draws that ran out of moves, and hold NaN.
    """

    max_cost: Real
    cost: Real = np.float64(0)
    by_chains: Flag = np.False_
    distance: Real = np.float64(0)
    annuli: Count = np.int64(0)
    mass_error: Real = np.float64(0)
    mass_outside: Real = np.float64(0)
    moves: Real = np.float64(0)
    bound_exceeded: Real = np.float64(0)
    worst_excess: Real = np.float64(0)
    misplaced_mass: Real = np.float64(0)
    unfinished: Real = np.float64(0)

    @property
    def is_affordable(self) -> Flag:
        """Whether a draw costs no more than the limit."""
        return self.cost <= self.max_cost

    @property
    def is_usable(self) -> Flag:
        """Whether the draws would be both accurate and affordable."""
        is_accurate = (self.mass_outside <= MOST_OUTSIDE) & (self.distance <= MOST_DISTANCE)
        return is_accurate & self.is_affordable

    def allowed(self, steps: Real | Count) -> Real | Count:
        """Return `steps`, or 0 if the draws cost too much to attempt. They then come out as NaN."""
        return numpy_for(self, steps).where(self.is_affordable, steps, 0)


class Order(NamedTuple):
    """A request for a consecutive part of the sequence of draws that a key defines.

    Attributes:
        start: the index of the first draw wanted.
        stop: the index after the last draw wanted.
        total: the length of the whole sequence.
        communicator: the processes that share the work on this part.
        others: the processes that each make their own part, and pool only their findings.
        progress: the display of progress.
        is_once: whether the sampler will not be drawn from again, so that compiling quickly
            matters more than running quickly.
        blank: returns an empty result with room for the part.
        store: takes a result, some draws of z and their offset from `start`. It returns the result
            with those draws written in, and the number of them that hold NaN.
    """

    start: int
    stop: int
    total: int
    communicator: Communicator
    others: Communicator
    progress: Progress
    is_once: bool
    blank: Callable[[], PyTree]
    store: Callable[[PyTree, Array, Count], tuple[PyTree, Count]]


class Sampler(eqx.Module):
    """All that is needed, besides the target, to make independent draws from it.

    A sampler is saved with its fit, so its fields belong to the file format.
    """

    @property
    @abc.abstractmethod
    def centre(self) -> Array:
        """A point z in the bulk of the target."""

    @abc.abstractmethod
    def draw(
        self, key: rng.Key, target: LogDensity, order: Order, found: Findings
    ) -> tuple[PyTree, Findings]:
        """Return the draws that `order` asks for, and `found` updated with what they showed."""


class Method(abc.ABC):
    """A way to make a sampler. Its fields are its tuning values, and are not saved."""

    @abc.abstractmethod
    def prepare(
        self,
        key: rng.Key,
        target: LogDensity,
        population: Population,
        max_cost: Real,
        communicator: Communicator,
    ) -> tuple[Sampler, Findings]:
        """Return a sampler for `target`, and its expected cost and error.

        `population` already follows the target roughly. A method may stop early once it knows
        that a draw would cost more than `max_cost`.
        """
