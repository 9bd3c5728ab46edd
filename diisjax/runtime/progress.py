"""Progress on a terminal or in a notebook, driven from outside the jitted stages."""

import sys
import time
from typing import Any

from diisjax.runtime.staging import is_traced

_WORTH_TELLING = 5.0  # Seconds. A shorter wait is over before it is read.


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """One status line, cleared at the end; in a log file, a line for each step.

    `wanted` None shows it only on a terminal or in a notebook.
    """

    def __init__(self, wanted: bool | None) -> None:
        self._is_shown = _is_interactive() if wanted is None else wanted
        self._bar: Any = None
        self._last: tuple[str, float, float] | None = None

    def _time_left(self, task: str, work: tuple[Any, Any]) -> str:
        last, self._last = self._last, (task, float(work[0]), time.monotonic())
        if last is None or last[0] != task:
            return ""
        seconds = float(work[1]) * (self._last[2] - last[2]) / last[1]
        if seconds < _WORTH_TELLING:
            return ""
        return (
            f", about {seconds:.0f} s left"
            if seconds < 120
            else f", about {seconds / 60:.0f} min left"
        )

    def show(self, template: str, *values: Any, work: tuple[Any, Any] | None = None) -> None:
        """`work` is that of the coming step and of all that are left, in any one unit."""
        if not self._is_shown or is_traced(values, work):
            return
        text = "diisjax: " + template.format(*map(int, values))
        text += "" if work is None else self._time_left(template, work)
        if not _is_interactive():
            print(text, file=sys.stderr, flush=True)
        elif self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc=text, leave=False, bar_format="{desc} [{elapsed}]")
        else:
            self._bar.set_description_str(text)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
