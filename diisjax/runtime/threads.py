"""Blocks of work on the cores of one process."""

import functools
import math
import os
import threading
import time
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import ThreadPoolExecutor

import jax

from diisjax.runtime import deadline, progress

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


def in_threads(do: Callable[[slice], None], count: int) -> None:
    """`do` short spans of blocks, while this thread waits and shows progress.

    XLA keeps a loop of small kernels on one core, and nothing can interrupt it.
    """
    deadline.check()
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
                do(own)
                with lock:
                    done += own.stop - own.start
                fitting = int(_SPAN_SECONDS * length / (time.monotonic() - began + 1e-9))
                length = max(min(fitting, math.ceil((count - done) / workers)), 1)

    waiting = {_threads().submit(work) for _ in range(workers)}
    try:
        with progress.blocks_under_way() as advance:
            while waiting:
                finished, waiting = futures.wait(waiting, _SPAN_SECONDS)
                for future in finished:
                    future.result()
                if waiting:
                    deadline.check()
                    advance(done / count)
    finally:
        is_stopped = True
