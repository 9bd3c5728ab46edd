"""Pictures of draws, fits, checks and data. Needs the extra [plot]. Each returns a Figure."""

from diisjax.plots.checks import annuli, predictive, surrogate
from diisjax.plots.maps import data, labels, trend
from diisjax.plots.posteriors import comparison, marginals, network, pairs

__all__ = [
    "annuli",
    "comparison",
    "data",
    "labels",
    "marginals",
    "network",
    "pairs",
    "predictive",
    "surrogate",
    "trend",
]
