"""Progress on a terminal or in a notebook, driven from outside the jitted stages."""

import sys
import time
from contextvars import ContextVar
from typing import Any

from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import Count, Real

_WORTH_TELLING = 5.0  # Seconds. A shorter wait is over before it is read.
_LOG_PAUSE = 10.0  # Seconds between the lines of one step, in a log file.
_current: ContextVar["Progress | None"] = ContextVar("progress", default=None)


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"


def advance(share: float) -> None:
    """Say that this share of the blocks now under way is done."""
    if (progress := _current.get()) is not None:
        progress.advance(share)


class Progress:
    """One status line, cleared at the end; in a log file, a line for each step.

    `wanted` None shows it only on a terminal or in a notebook.
    """

    def __init__(self, wanted: bool | None) -> None:
        self._is_shown = _is_interactive() if wanted is None else wanted
        self._bar: Any = None
        self._last: tuple[str, float, float] | None = None
        self._text, self._written = "", 0.0
        self.subject = ""  # Which of several models is being fitted.

    def _time_left(self, task: str, work: tuple[Real, Real]) -> str:
        last, self._last = self._last, (task, float(work[0]), time.monotonic())
        if last is None or last[0] != task:
            return ""
        seconds = float(work[1]) * (self._last[2] - last[2]) / last[1]
        return f", about {_duration(seconds)} left" * (seconds >= _WORTH_TELLING)

    def show(self, template: str, *values: Count, work: tuple[Real, Real] | None = None) -> None:
        """`work` is that of the coming step and of all that are left, in any one unit."""
        if self._is_shown and not is_traced(values, work):
            self._text = f"diisjax: {self.subject}{template.format(*map(int, values))}"
            self._write(self._text + ("" if work is None else self._time_left(template, work)))

    def advance(self, share: float) -> None:
        pause = 1.0 if _is_interactive() else _LOG_PAUSE
        if self._text and 0 < share < 1 and time.monotonic() > self._written + pause:
            self._write(f"{self._text}: {share:.0%}")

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
