"""Progress on a terminal or in a notebook, driven from outside the jitted stages."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import Count, Real

_WORTH_TELLING = 5.0  # Seconds. A shorter wait is over before it is read.
_LOG_PAUSE = 10.0  # Seconds between the lines of one step, in a log file.
_current: ContextVar["Progress | None"] = ContextVar("progress", default=None)


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _time_left(seconds: float) -> str:
    if seconds < _WORTH_TELLING:
        return ""
    duration = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
    return f", about {duration} left"


@contextlib.contextmanager
def blocks_under_way() -> Iterator[Callable[[float], None]]:
    """Around compiled blocks of work. It gives a function to call with the share that is done."""
    if (progress := _current.get()) is None:
        yield lambda share: None
        return
    began = time.monotonic()
    yield lambda share: progress.advance(share, time.monotonic() - began)
    progress.finish(time.monotonic() - began)


class _Step(NamedTuple):
    """A step whose work is known. The unit of work is the same for all steps of one task."""

    task: str
    work: float
    work_left: float  # With this step's.
    began: float


class Progress:
    """One status line, cleared at the end; in a log file, a line for each step.

    `wanted` None shows it only on a terminal or in a notebook. The time left follows from the pace
    of the blocks under way, and before that from the last step of the same task.
    """

    def __init__(self, wanted: bool | None) -> None:
        self._is_shown = _is_interactive() if wanted is None else wanted
        self._bar: Any = None
        self._step: _Step | None = None  # Until its blocks are done.
        self._paces: dict[str, float] = {}  # By task, the seconds for a unit of work.
        self._text, self._written = "", 0.0
        self.subject = ""  # Which of several models is being fitted.

    def show(
        self,
        template: str,
        *values: Count,
        work: tuple[Real, Real] | None = None,
        pace: float | None = None,
    ) -> None:
        """Announce a step.

        Args:
            work: that of the coming step and of all that are left, in any one unit.
            pace: a guess of the seconds for a unit, which serves until they have been measured.
        """
        if not self._is_shown or is_traced(values, work):
            return
        if self._step is not None:  # Ranks do their blocks in one call, which only this times.
            self.finish(time.monotonic() - self._step.began)
        self._text, left = f"diisjax: {self.subject}{template.format(*map(int, values))}", 0.0
        if work is not None and work[0] > 0:
            task = self.subject + template
            self._step = _Step(task, float(work[0]), float(work[1]), time.monotonic())
            left = self._step.work_left * self._paces.get(task, pace or 0.0)
        self._write(self._text + _time_left(left))

    def advance(self, share: float, seconds: float) -> None:
        """This share of the blocks under way was done in so many seconds."""
        pause = 1.0 if _is_interactive() else _LOG_PAUSE
        if self._text and 0 < share < 1 and time.monotonic() > self._written + pause:
            whole = 1.0 if self._step is None else self._step.work_left / self._step.work
            left = seconds * (whole - share) / share
            self._write(f"{self._text}: {share:.0%}{_time_left(left)}")

    def finish(self, seconds: float) -> None:
        """The blocks under way were all done in so many seconds."""
        if self._step is not None:
            self._paces[self._step.task] = seconds / self._step.work
        self._step = None

    def _write(self, text: str) -> None:
        self._written = time.monotonic()
        if not _is_interactive():
            print(text, file=sys.stderr, flush=True)
        elif self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc=text, leave=False, bar_format="{desc} [{elapsed}]")
        else:
            self._bar.set_description_str(text)

    def __enter__(self) -> "Progress":
        self._token = _current.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _current.reset(self._token)
        if self._bar is not None:
            self._bar.close()
