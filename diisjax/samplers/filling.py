"""The loop by which every sampler carries out an order for draws.

The draws are made in numbered blocks, and a block depends only on the key and its number. So any
part of the sequence can be made alone, and comes out the same on any number of threads or ranks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.runtime.blocks import map_blocks
from diisjax.runtime.linalg import rounded_up
from diisjax.runtime.staging import numpy_for, on_host, repeat
from diisjax.runtime.types import Count, Floats
from diisjax.samplers.audit import Audit
from diisjax.samplers.base import Findings, Order

# The blocks that are made in parallel between two writes into the result. More of them take more
# memory, and fewer leave threads idle.
BLOCKS_PER_WRITE = 16


class _Filling(NamedTuple):
    next_block: Count
    result: PyTree
    totals: Floats  # The four sums of the audits, then the number of unfinished draws.
    worst: Floats  # The largest `Audit.worst` so far.


def fill(
    draw_block: Callable[..., tuple[Array, Audit]],
    args: tuple[PyTree, ...],
    block_size: int,
    order: Order,
    found: Findings,
) -> tuple[PyTree, Findings]:
    """Return the draws that `order` asks for, and `found` updated with their audit.

    `draw_block(block, *args)` returns the `block_size` draws of that block, and their audit.
    """
    slots = rounded_up(order.communicator.size, BLOCKS_PER_WRITE)  # Every rank gets a block.
    end_block = rounded_up(order.stop, block_size) // block_size

    def write_blocks(state: _Filling) -> _Filling:
        first = state.next_block
        remaining = end_block - first
        count = numpy_for(first).minimum(remaining, slots)
        order.progress.show(
            "drawing, {:,} of {:,}", first * block_size, order.stop, work=(count, remaining)
        )
        z, audit = map_blocks(draw_block, args, slots, order.communicator, first=first, count=count)
        result, unfinished = order.store(state.result, z, first * block_size - order.start)

        audit, unfinished = on_host((audit, unfinished))
        xp = numpy_for(audit, unfinished)
        by_block = (audit.moves, audit.violations, audit.misplaced, audit.draws)
        added = xp.array([*(values.sum() for values in by_block), unfinished])
        worst = xp.maximum(state.worst, audit.worst.max())
        return _Filling(first + count, result, state.totals + added, worst)

    empty: PyTree = (np.int64(order.start // block_size), order.blank(), np.zeros(5), np.float64(0))
    filled = repeat(
        lambda state: state.next_block < end_block, write_blocks, _Filling(*empty), args
    )
    totals, worst = order.others.pool_audits(filled.totals, filled.worst)
    moves, violations, misplaced, draws, unfinished = totals
    nonzero = 1e-9  # An empty audit then gives shares of 0, and not 0 / 0.
    return filled.result, found._replace(
        bound_exceeded=violations / (moves + nonzero),
        worst_excess=worst,
        misplaced_mass=misplaced / (draws + nonzero),
        unfinished=unfinished / order.total,
    )
