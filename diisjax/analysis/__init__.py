"""What a fit says about items, ties and places. These run outside `jax.jit`."""

from diisjax.analysis.estimates import Estimate
from diisjax.analysis.intensity import effect, intensity, residuals, trend
from diisjax.analysis.questionnaires import (
    Centrality,
    centrality,
    overall_strength,
    predictability,
    spin_coding,
)
from diisjax.analysis.radii import OverRadii, over_radii
from diisjax.analysis.sites import fitted_probabilities, label_probabilities
from diisjax.analysis.ties import marginal_effects, tie_probabilities

__all__ = [
    "Centrality",
    "Estimate",
    "OverRadii",
    "centrality",
    "effect",
    "fitted_probabilities",
    "intensity",
    "label_probabilities",
    "marginal_effects",
    "over_radii",
    "overall_strength",
    "predictability",
    "residuals",
    "spin_coding",
    "tie_probabilities",
    "trend",
]
