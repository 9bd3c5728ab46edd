"""End a fit early, when its time is up or the user asks, and keep what it has."""

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar

_end: ContextVar[float | None] = ContextVar("deadline", default=None)
_is_asked = False


class OutOfTime(Exception):
    pass


def stop_soon() -> None:
    """From a signal handler: the fit under way is to end as if its time were up."""
    global _is_asked
    _is_asked = True


def was_asked() -> bool:
    return _is_asked


def has_passed() -> bool:
    end = _end.get()
    return end is not None and (_is_asked or time.monotonic() > end)


def check() -> None:
    if has_passed():
        raise OutOfTime


def seconds_left() -> float:
    return (_end.get() or math.inf) - time.monotonic()


@contextlib.contextmanager
def after(seconds: float | None) -> Iterator[None]:
    """Within it, work that is cut into blocks may end in `OutOfTime`."""
    token = _end.set(time.monotonic() + (seconds or math.inf))
    try:
        yield
    finally:
        _end.reset(token)
