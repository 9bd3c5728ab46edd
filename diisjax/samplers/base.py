"""What the pipeline asks of a sampler, and the loop that fills a result block by block."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator, map_blocks
from diisjax.runtime.progress import Progress
from diisjax.runtime.staging import numpy_for, on_host, repeat
from diisjax.runtime.types import Count, Flag, Floats, Real
from diisjax.samplers.population import LogDensity, Population

MOST_OUTSIDE = 1e-3  # Mass beyond the annuli: ten draws in 10,000.
MOST_DISTANCE = 0.03  # In sd. It is a bound, and the real error is several times smaller.
_BATCH = 16  # Blocks between two writes into the result.


class Findings(NamedTuple):
    """A sampler's part of the report. docs/report.md defines each figure."""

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
    def is_usable(self) -> Flag:
        fits = (self.mass_outside <= MOST_OUTSIDE) & (self.distance <= MOST_DISTANCE)
        return fits & (self.cost <= self.max_cost)


class Audit(NamedTuple):
    """Totals over a block, by which its bounds are judged."""

    moves: Array
    violations: Array  # Moves at which a bound failed.
    misplaced: Array  # The mass that those failures put in the wrong place, counted in draws.
    draws: Array  # What `misplaced` is out of.
    worst: Array  # The largest factor by which a bound failed, or nearly did.


class Order(NamedTuple):
    """Draws number `start` to `stop`, out of `count`, of the stream that a key defines."""

    start: int
    stop: int
    total: int
    communicator: Communicator  # Who shares these draws,
    others: Communicator  # and who makes the rest of the `count`.
    progress: Progress
    is_once: bool  # Whether the sampler will not be drawn from again.
    blank: Callable[[], PyTree]
    store: Callable[
        [PyTree, Array, Count], tuple[PyTree, Count]
    ]  # Also counts the draws left blank.


class Sampler(eqx.Module):
    @property
    @abc.abstractmethod
    def centre(self) -> Array:
        """A `z` in the bulk of the target."""

    @abc.abstractmethod
    def draw(
        self, key: rng.Key, target: LogDensity, order: Order, found: Findings
    ) -> tuple[PyTree, Findings]:
        """The result that `order` describes, and the findings brought up to date."""


class Method(abc.ABC):
    """A way to make a sampler, with the user's settings for it."""

    @abc.abstractmethod
    def prepare(
        self,
        key: rng.Key,
        target: LogDensity,
        population: Population,
        max_cost: Real,
        communicator: Communicator,
    ) -> tuple[Sampler, Findings]: ...


class _Filling(NamedTuple):
    block: Count  # The next to draw.
    result: PyTree
    totals: Floats  # The audit's four sums, then the unfinished draws.
    worst: Floats


def fill(
    work: Callable[..., tuple[Array, Audit]],
    args: tuple[PyTree, ...],
    size: int,
    order: Order,
    found: Findings,
) -> tuple[PyTree, Findings]:
    """`work(block, *args)` makes `size` draws."""
    slots, end = _BATCH * math.ceil(order.communicator.size / _BATCH), math.ceil(order.stop / size)

    def advance(state: _Filling) -> _Filling:
        count = numpy_for(state.block).minimum(end - state.block, slots)
        order.progress.show(
            "drawing, {:,} of {:,}", state.block * size, order.stop, work=(count, end - state.block)
        )
        z, audit = map_blocks(work, args, slots, order.communicator, first=state.block, count=count)
        result, unfinished = order.store(state.result, z, state.block * size - order.start)
        audit, unfinished = on_host((audit, unfinished))
        xp = numpy_for(audit, unfinished)
        totals = state.totals + xp.array([*(sums.sum() for sums in audit[:4]), unfinished])
        return _Filling(
            state.block + count, result, totals, xp.maximum(state.worst, audit.worst.max())
        )

    empty: PyTree = (np.int64(order.start // size), order.blank(), np.zeros(5), np.float64(0))
    _, result, totals, worst = repeat(
        lambda state: state.block < end, advance, _Filling(*empty), args
    )
    (moves, violations, misplaced, weight, unfinished), worst = order.others.pool_audits(
        totals, worst
    )
    return result, found._replace(
        bound_exceeded=violations / (moves + 1e-9),
        worst_excess=worst,
        misplaced_mass=misplaced / (weight + 1e-9),
        unfinished=unfinished / order.total,
    )
