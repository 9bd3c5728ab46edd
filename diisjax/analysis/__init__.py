"""What a fit says about items, ties and places. These run outside `jax.jit`."""

from diisjax.families.answers.centralities import Centrality, centrality
from diisjax.families.answers.results import (
    overall_strength,
    partial_correlations,
    predictability,
    spin_coding,
)
from diisjax.families.lattices.results import fitted_probabilities, label_probabilities
from diisjax.families.networks.results import marginal_effects, tie_probabilities
from diisjax.families.points.radii import OverRadii, over_radii
from diisjax.families.points.results import effect, intensity, residuals, trend
from diisjax.results.estimates import Estimate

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
    "partial_correlations",
    "predictability",
    "residuals",
    "spin_coding",
    "tie_probabilities",
    "trend",
]
