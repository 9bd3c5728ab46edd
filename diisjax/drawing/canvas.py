"""What all the plots share."""

import functools
import math
import re
import textwrap
from collections.abc import Sequence
from types import ModuleType
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from diisjax.drawing.abbreviations import abbreviated, cut_to
from diisjax.runtime.errors import InputError, notice, require

Figure: TypeAlias = Annotated[Any, "a Matplotlib figure"]
Axis: TypeAlias = Annotated[Any, "Matplotlib axes"]
Axes: TypeAlias = Annotated[Any, "Matplotlib axes, a list or an array of them, or None"]

MOST_PANELS = 12
# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")
SHAPES = "os^DvP"  # They differ too, for print in grey and for more kinds than there are colours.
SIMULATED = "#9ecae1"
OBSERVED = "#D55E00"
POSITIVE, NEGATIVE = "#0072B2", "#D55E00"
MISSING = "#CC79A7"


def pyplot() -> ModuleType:
    return require("matplotlib.pyplot", "plot")


def _font_manager() -> ModuleType:
    return require("matplotlib.font_manager", "plot")


def plain(label: str, width: int = 36) -> str:
    """Users' names are text, not Matplotlib's mathematics. Long ones wrap, and then lose their
    middle."""
    label = "".join(mark if mark.isprintable() else " " for mark in label)
    # A tab marks where a word that is too long for a line may be broken.
    words = [
        re.sub(r"(?<=[._:])(?=\D)", "\t", word) if len(word) > width else word
        for word in cut_to(label, 3 * width).split(" ")
    ]
    wrapped = textwrap.fill(" ".join(words), width, expand_tabs=False, replace_whitespace=False)
    return wrapped.replace("\t", "").replace("$", r"\$")


def plain_labels(names: Sequence[str], width: int) -> list[str]:
    """As `plain`, for names that stand together. They are abbreviated to about two lines."""
    return [plain(name, width) for name in abbreviated(names, 2 * width)]


def label_coordinates(axis: Axis) -> None:
    """A map's coordinates may have seven digits. They are written in full, at few ticks."""
    axis.set(aspect="equal", xlabel="x", ylabel="y")
    axis.ticklabel_format(style="plain", useOffset=False)
    axis.locator_params(nbins=4)


@functools.cache
def _marks_of(font: str) -> frozenset[int]:
    try:
        return frozenset(_font_manager().get_font(font).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


def _find_fonts(texts: list[Any]) -> None:
    """Gives the texts a font for each script in them, as far as one is installed."""
    font_manager = _font_manager()
    usual = font_manager.findfont(font_manager.FontProperties())
    lacking = {ord(mark) for text in texts for mark in text.get_text() if mark > "~"}
    lacking -= _marks_of(usual)
    if not lacking:
        return
    families = list(pyplot().rcParams["font.family"])
    for font in font_manager.fontManager.ttflist:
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


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def key_entry(label: str, **style: object) -> object:
    """An entry for a legend, which is drawn nowhere else. `style` is that of a Matplotlib line."""
    return require("matplotlib.lines", "plot").Line2D([], [], label=plain(label, 28), **style)


def add_key(axis: Axis, entries: list[object], title: str = "", is_lower: bool = False) -> None:
    """A legend to the right of a picture that fills its axes. Any earlier legend stays."""
    if (earlier := axis.get_legend()) is not None:
        axis.add_artist(earlier).set_clip_on(False)
    axis.legend(
        handles=entries,
        title=plain(title, 24),
        loc="lower left" if is_lower else "upper left",
        bbox_to_anchor=(1, 0 if is_lower else 1),
        frameon=False,
        fontsize="small",
        alignment="left",
    )


class Canvas(NamedTuple):
    """The axes on which one plot is drawn, and whether their figure was made for it."""

    figure: Figure
    axes: np.ndarray
    is_own: bool

    def legend(self, entries: list[object]) -> None:
        """One for all the panels. In a user's figure it stands in the first of them."""
        if self.is_own:
            across = min(len(entries), max(int(self.figure.get_figwidth() / 2.2), 1))
            self.figure.legend(
                handles=entries, loc="outside lower center", ncols=across, frameon=False
            )
        else:
            self.axes[0].legend(handles=entries, fontsize="small")

    def finished(self, note: str = "") -> Figure:
        """The note heads a figure of our own, and else the first panel."""
        if note and self.is_own:
            width = int(12 * self.figure.get_figwidth())
            self.figure.suptitle(textwrap.fill(note, width), fontsize="medium")
        elif note:
            self.axes[0].set_title(f"{plain(note, 50)}\n{self.axes[0].get_title()}".strip())
        text = require("matplotlib.text", "plot").Text
        parts = [self.figure] if self.is_own else self.axes
        _find_fonts([found for part in parts for found in part.findobj(text)])
        return self.figure


def given_canvas(axes: Axes, count: int) -> Canvas:
    """Of a user's axes. Any beyond the `count` are left as they are."""
    flat = np.ravel(np.array(axes, object))
    if not all(isinstance(axis, pyplot().Axes) for axis in flat):
        raise InputError("axes must be Matplotlib axes, such as plt.subplots gives.")
    if len(flat) < count:
        raise InputError(
            f"This plot has {count} panels, but axes holds {len(flat)}. Pass as many, or none."
        )
    return Canvas(flat[0].figure.figure, flat[:count], False)


def panels(
    count: int, axes: Axes = None, across: int = 4, size: tuple[float, float] = (4.2, 3.3)
) -> Canvas:
    """The user's `axes`, or a new figure whose panels each have this `size` in inches."""
    if axes is not None:
        return given_canvas(axes, count)
    down = math.ceil(count / across)
    across = math.ceil(count / down)
    figure, grid = pyplot().subplots(
        down,
        across,
        figsize=(size[0] * across, size[1] * down),
        layout="constrained",
        squeeze=False,
    )
    for unused in grid.flat[count:]:
        unused.remove()
    return Canvas(figure, grid.ravel()[:count], True)
