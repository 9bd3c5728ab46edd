"""The latest state of a fit under way, which stays available after Ctrl-C.

A checkpoint is a function that would make a fit of that state. It costs nothing until called.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

Checkpoint = Callable[[], Any]
_under_way: ContextVar[list[Checkpoint] | None] = ContextVar("checkpoints", default=None)
_interrupted: Checkpoint | None = None


def keep(checkpoint: Checkpoint) -> None:
    if (latest := _under_way.get()) is not None:
        latest[:] = [checkpoint]


def last_interrupted() -> Checkpoint | None:
    return _interrupted


@contextlib.contextmanager
def kept_if_interrupted() -> Iterator[None]:
    """The interrupt goes on as usual, so that it also ends a loop over many fits."""
    global _interrupted
    latest: list[Checkpoint] = []
    token = _under_way.set(latest)
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if latest:
            _interrupted = functools.cache(latest[0])
            interrupt.add_note("The fit so far is not lost: diisjax.interrupted_fit() gives it.")
        raise
    finally:
        _under_way.reset(token)
