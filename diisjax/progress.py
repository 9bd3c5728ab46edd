"""Progress on a terminal or in a notebook, driven from outside the jitted stages."""

import sys
from typing import Any

from diisjax.staging import is_traced


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """One status line, cleared at the end; in a log file, a line for each step.

    `wanted` None shows it only on a terminal or in a notebook.
    """

    def __init__(self, wanted: bool | None) -> None:
        self._is_shown = _is_interactive() if wanted is None else wanted
        self._bar: Any = None

    def show(self, template: str, *values: Any) -> None:
        if not self._is_shown or is_traced(values):
            return
        text = "diisjax: " + template.format(*map(int, values))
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
