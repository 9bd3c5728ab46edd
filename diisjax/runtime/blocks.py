"""Work cut into numbered blocks, and shared out over threads or MPI ranks.

A block's result depends on its number alone, and every worker runs the same compiled loop, so
the outcome is the same, bit for bit, for any number of workers.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from diisjax.runtime import deadline, devices
from diisjax.runtime.rng import Key
from diisjax.runtime.staging import is_eager, stage
from diisjax.runtime.threads import in_threads
from diisjax.runtime.types import Count, Flag, Floats


@dataclasses.dataclass(frozen=True)
class Communicator:
    """Who shares the work: this process alone, unless `ranks.Ranks` stands in."""

    rank: int = 0
    size: int = 1

    def total(self, tree: PyTree) -> PyTree:
        """The sum over the communicator, for each member. Called inside jitted stages."""
        return tree

    def agree(self, flag: Flag) -> Flag:
        """One verdict for all, so that members never part ways in a loop."""
        return flag

    def check_same(self, key: Key, model: PyTree, static: PyTree) -> Key:
        """`key`, once it is known that all members were given the same arguments."""
        return key

    def pool_audits(self, totals: Floats, worst: Floats) -> tuple[Floats, Floats]:
        """The communicator's sum of `totals` and its largest `worst`."""
        return totals, worst


ALONE = Communicator()
_Pair = Sequence[Count]


@stage("work", "slots", "communicator", light=lambda work, *_: getattr(work, "is_light", False))
def _share(
    work: Callable[..., PyTree],
    slots: int,
    communicator: Communicator,
    args: PyTree,
    span: _Pair,
    turn: _Pair,
) -> PyTree:
    """Do every `turn[1]`-th block from the `turn[0]`-th, and leave zeros for the others."""
    first, count = span
    block = jax.jit(work)  # Traced once, for the shapes and the loop alike.

    def do(carry: tuple[Count, PyTree]) -> tuple[Count, PyTree]:
        slot, results = carry
        result = block(first + slot, *args)
        store = functools.partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
        return slot + turn[1], jax.tree.map(store, results, result)

    shapes = block.eval_shape(first + turn[0], *args)
    empty = jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), shapes)
    return communicator.total(
        lax.while_loop(lambda carry: carry[0] < count, do, (turn[0], empty))[1]
    )


def map_blocks(
    work: Callable[..., PyTree],
    args: tuple[PyTree, ...],
    slots: int,
    communicator: Communicator = ALONE,
    *,
    first: Count = 0,
    count: Count | None = None,
) -> PyTree:
    """Stack `work(block, *args)` for `count` blocks from `first` on, in `slots` rows.

    `work` returns numbers, not booleans. Rows past `count` hold zeros. It is compiled as a
    light stage if its attribute `is_light` says so.
    """
    count = slots if count is None else count
    span = tuple(np.int64(x) if isinstance(x, int) else x for x in (first, count))

    if communicator != ALONE or not is_eager(args, span):
        return _share(
            work,
            slots,
            communicator,
            args,
            span,
            (np.int64(communicator.rank), np.int64(communicator.size)),
        )

    def run(start: int, stop: int) -> PyTree:
        own = (span[0], np.int64(stop)), (np.int64(start), np.int64(1))
        return _share(work, slots, communicator, args, *own)

    def do(own: slice) -> None:
        _write(results, own, run(own.start, own.stop), own)

    deadline.check()
    results = jax.tree.map(np.array, run(0, 0))  # Or each thread would compile its own.
    in_threads(do, int(count))
    return results


def map_with_states(
    work: Callable[..., tuple[PyTree, PyTree]],
    args: tuple[PyTree, ...],
    states: PyTree,
    communicator: Communicator,
    count: int | None = None,
) -> tuple[PyTree, PyTree]:
    """As `map_blocks`, where `work(block, *args, state)` also gives the block's next state.

    States are large. So an eager call handles one at a time, and leaves it on the rank that has its
    block in every call.
    """
    slots = len(jax.tree.leaves(states)[0])
    if not is_eager(args, states):
        return map_blocks(_WithState(work), (states, *args), slots, communicator, count=count)
    args = jax.device_put(args, devices.current())

    def run(block: int, count: int) -> PyTree:
        own = jax.tree.map(lambda leaf: leaf[block : block + 1], states)
        span, turn = (np.int64(block), np.int64(count)), (np.int64(0), np.int64(1))
        return _share(_WithState(work), 1, ALONE, (own, *args), span, turn)

    def do(own: slice) -> None:
        for block in range(count or slots)[own]:
            _write(results, slice(block, block + 1), run(block, 1), slice(1))

    results = jax.tree.map(lambda row: np.zeros((slots, *row.shape[1:]), row.dtype), run(0, 0))
    _by_members(do, count or slots, communicator)
    return results[0] if communicator == ALONE else _total(communicator, results[0]), results[1]


@dataclasses.dataclass(frozen=True)
class _WithState:
    work: Callable[..., PyTree]

    def __call__(self, block: Count, states: PyTree, *args: PyTree) -> PyTree:
        """`states` are those of all blocks, or of this one alone."""
        return self.work(block, *args, jax.tree.map(lambda rows: rows[block % len(rows)], states))


@stage("communicator")
def _total(communicator: Communicator, tree: PyTree) -> PyTree:
    return communicator.total(tree)


def _write(results: PyTree, rows: slice, found: PyTree, its_rows: slice) -> None:
    for whole, part in zip(*map(jax.tree.leaves, (results, found)), strict=True):
        whole[rows] = np.asarray(part)[its_rows]


def _by_members(do: Callable[[slice], None], count: int, communicator: Communicator) -> None:
    if communicator == ALONE:
        in_threads(do, count)
    else:
        do(slice(communicator.rank, count, communicator.size))
