"""What all the plots share."""

import math
from typing import Any

from diisjax.runtime.errors import require

plt = require("matplotlib.pyplot", "plot")

MOST_PANELS = 12
SIMULATED = "#9ecae1"
OBSERVED = "#c2410c"


def plain(label: str) -> str:
    """Users' names are text, not Matplotlib's mathematics."""
    return label.replace("$", r"\$")


def panels(count: int, across: int = 4) -> tuple[Any, Any]:
    across = min(count, across)
    down = math.ceil(count / across)
    figure, axes = plt.subplots(
        down, across, figsize=(4.2 * across, 3.3 * down), layout="constrained", squeeze=False
    )
    for unused in axes.flat[count:]:
        unused.remove()
    return figure, axes.ravel()[:count]
