"""Work cut into numbered blocks, and shared out over threads or MPI ranks.

A block's result depends on its number alone, and every worker runs the same compiled loop, so
the outcome is the same, bit for bit, for any number of workers.
"""

import dataclasses
import functools
import math
import os
import threading
import time
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from diisjax.runtime import deadline, progress
from diisjax.runtime.rng import Key
from diisjax.runtime.staging import is_eager, stage
from diisjax.runtime.types import Count, Flag, Floats, Ints


@dataclasses.dataclass(frozen=True)
class Team:
    """Who shares the work: this process alone, unless `ranks.Ranks` stands in."""

    rank: int = 0
    size: int = 1

    def total(self, tree: PyTree) -> PyTree:
        """The sum over the team, for each member. Called inside jitted stages."""
        return tree

    def agree(self, flag: Flag) -> Flag:
        """One verdict for all, so that members never part ways in a loop."""
        return flag

    def check_same(self, key: Key, model: PyTree, static: PyTree) -> Key:
        """`key`, once it is known that all members were given the same arguments."""
        return key

    def pool_audits(self, totals: Floats, worst: Floats) -> tuple[Floats, Floats]:
        """The team's sum of `totals` and its largest `worst`."""
        return totals, worst


ALONE = Team()
_SPAN_SECONDS = 0.5


def _cores() -> int:
    if os.environ.get("PJRT_NPROC", "").isdigit():
        return max(1, int(os.environ["PJRT_NPROC"]))
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_cores(), thread_name_prefix="diisjax")


@stage("work", "slots", "team", light=lambda work, *_: getattr(work, "is_light", False))
def _share(
    work: Callable[..., PyTree], slots: int, team: Team, args: PyTree, span: Ints, turn: Count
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
    return team.total(lax.while_loop(lambda carry: carry[0] < count, do, (turn[0], empty))[1])


def map_blocks(
    work: Callable[..., PyTree],
    args: tuple[PyTree, ...],
    slots: int,
    team: Team = ALONE,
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

    if team != ALONE or not is_eager(args, span):
        return _share(work, slots, team, args, span, (np.int64(team.rank), np.int64(team.size)))
    return _in_threads(
        lambda start, stop: _share(
            work, slots, team, args, (span[0], np.int64(stop)), (np.int64(start), np.int64(1))
        ),
        int(count),
    )


def _in_threads(run: Callable[[int, int], PyTree], count: int) -> PyTree:
    """`run(start, stop)` for short spans of blocks, while this thread waits and shows progress.

    XLA keeps a loop of small kernels on one core, and nothing can interrupt it.
    """
    deadline.check()
    results = jax.tree.map(np.array, run(0, 0))  # Or each thread would compile its own.
    workers, device, lock = min(_cores(), count), jax.default_device.value, threading.Lock()
    claimed, done, is_stopped = 0, 0, False

    def work() -> None:
        nonlocal claimed, done
        length = 1
        with jax.enable_x64(True), jax.default_device(device):  # Each belongs to one thread.
            while not is_stopped:
                with lock:
                    start, claimed = claimed, min(claimed + length, count)
                    own, began = slice(start, claimed), time.monotonic()
                if own.start == own.stop:
                    return
                found = run(own.start, own.stop)
                for whole, part in zip(*map(jax.tree.leaves, (results, found)), strict=True):
                    whole[own] = np.asarray(part)[own]
                with lock:
                    done += own.stop - own.start
                fitting = int(_SPAN_SECONDS * length / (time.monotonic() - began + 1e-9))
                length = max(min(fitting, math.ceil((count - done) / workers)), 1)

    waiting = {_threads().submit(work) for _ in range(workers)}
    try:
        while waiting:
            finished, waiting = futures.wait(waiting, _SPAN_SECONDS)
            for future in finished:
                future.result()
            if waiting:
                deadline.check()
                progress.advance(done / count)
    finally:
        is_stopped = True
    return results
