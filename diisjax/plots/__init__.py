"""Pictures of draws, fits, checks and data. Needs the extra [plot]. Each returns a Figure.

Each takes `axes`, which are Matplotlib axes of your own figure, one for each of its panels.
"""

from diisjax.drawing.canvas import pyplot as _pyplot
from diisjax.drawing.estimates import estimate
from diisjax.families.answers.pictures import centrality, network
from diisjax.families.lattices.pictures import labels
from diisjax.families.points.pictures import trend
from diisjax.plots.checks import annuli, surrogate
from diisjax.plots.goodness import predictive
from diisjax.plots.observed import data
from diisjax.plots.posteriors import comparison, forest, marginals, pairs

_pyplot()  # Without the extra, the import itself says how to install it.

__all__ = [
    "annuli",
    "centrality",
    "comparison",
    "data",
    "estimate",
    "forest",
    "labels",
    "marginals",
    "network",
    "pairs",
    "predictive",
    "surrogate",
    "trend",
]
