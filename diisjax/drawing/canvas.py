"""What all the plots share."""

import functools
import math
import textwrap
from types import ModuleType
from typing import Annotated, Any, TypeAlias

import numpy as np

from diisjax.runtime.errors import notice, require

Figure: TypeAlias = Annotated[Any, "a Matplotlib figure"]
Axis: TypeAlias = Annotated[Any, "Matplotlib axes"]

MOST_PANELS = 12
SIMULATED = "#9ecae1"
OBSERVED = "#c2410c"
POSITIVE, NEGATIVE = "#1f4fbf", "#bf1f1f"


def pyplot() -> ModuleType:
    return require("matplotlib.pyplot", "plot")


def _font_manager() -> ModuleType:
    return require("matplotlib.font_manager", "plot")


def plain(label: str, width: int = 36) -> str:
    """Users' names are text, not Matplotlib's mathematics. Long ones wrap, and then lose their
    middle."""
    label = "".join(mark if mark.isprintable() else " " for mark in label)
    if len(label) > 3 * width:
        label = f"{label[: 3 * width // 2]}\N{HORIZONTAL ELLIPSIS}{label[-width:]}"
    return textwrap.fill(label, width).replace("$", r"\$")


@functools.cache
def _marks_of(font: str) -> frozenset[int]:
    try:
        return frozenset(_font_manager().get_font(font).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


def finished(figure: Figure, title: str = "") -> Figure:
    """With a font for each script in its labels, as far as one is installed."""
    if title:
        figure.suptitle(title, fontsize="medium")
    texts = figure.findobj(require("matplotlib.text", "plot").Text)
    font_manager = _font_manager()
    usual = font_manager.findfont(font_manager.FontProperties())
    lacking = {ord(mark) for text in texts for mark in text.get_text() if mark > "~"}
    lacking -= _marks_of(usual)
    families = list(pyplot().rcParams["font.family"])
    for font in font_manager.fontManager.ttflist if lacking else ():
        if (
            font.style == "normal"
            and "Last Resort" not in font.name
            and lacking & _marks_of(font.fname)
        ):
            lacking -= _marks_of(font.fname)
            families.append(font.name)
    for text in texts:
        text.set_fontfamily(families)
    if lacking:
        notice(
            f"No installed font has {chr(min(lacking))!r}, which shows as a box except in the HTML "
            "report. Install one for that script, such as a Noto font."
        )
    return figure


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def panels(count: int, across: int = 4) -> tuple[Figure, np.ndarray]:
    """A figure, and a flat array of its `count` axes."""
    across = min(count, across)
    down = math.ceil(count / across)
    figure, axes = pyplot().subplots(
        down, across, figsize=(4.2 * across, 3.3 * down), layout="constrained", squeeze=False
    )
    for unused in axes.flat[count:]:
        unused.remove()
    return figure, axes.ravel()[:count]
