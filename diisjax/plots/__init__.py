"""Pictures of draws, fits, checks and data. Needs the extra [plot]. Each returns a Figure."""

from diisjax.plots.checks import annuli, predictive, surrogate
from diisjax.plots.items import centrality, network
from diisjax.plots.maps import data, estimate, labels, trend
from diisjax.plots.posteriors import comparison, forest, marginals, pairs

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
