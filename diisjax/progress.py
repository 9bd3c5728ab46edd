"""Progress on a terminal or in a notebook, driven from outside the jitted stages."""

import sys
from typing import Any

from diisjax.staging import is_traced


def _has_audience() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """One status line, cleared at the end. `wanted` None shows it if someone is watching."""

    def __init__(self, wanted: bool | None) -> None:
        self._bar: Any = None
        if _has_audience() if wanted is None else wanted:
            from tqdm import tqdm

            self._bar = tqdm(desc="diisjax", leave=False, bar_format="{desc} [{elapsed}]")

    def show(self, template: str, *values: Any) -> None:
        if self._bar is not None and not is_traced(values):
            self._bar.set_description_str("diisjax: " + template.format(*map(int, values)))

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
