"""Independent draws from doubly intractable posteriors.

Importing the package turns on float64 in JAX.
"""

# ruff: noqa: E402

import importlib
from typing import TYPE_CHECKING

import jax

# Before any module makes an array.
jax.config.update("jax_enable_x64", True)

from diisjax import models
from diisjax.files.storage import load
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit, fit, interrupted_fit, refine
from diisjax.inference.paper.experiments import paper_settings
from diisjax.inference.paper.values import TMCMC, Ball, Radii
from diisjax.inference.report import Report
from diisjax.inference.sampling import sample
from diisjax.inference.settings import Settings
from diisjax.priors.selection import SpikeAndSlab
from diisjax.results.arviz_groups import to_arviz
from diisjax.results.comparison import Comparison, compare
from diisjax.results.evidence import Evidence, evidence
from diisjax.results.gradients import expectation, log_density, log_likelihood
from diisjax.results.inclusion import inclusion
from diisjax.results.predictive import PredictiveCheck, predictive_check
from diisjax.results.side_by_side import table
from diisjax.results.simulating import impute, predict, simulate
from diisjax.runtime import ranks as _ranks
from diisjax.runtime.cache import use_cache
from diisjax.runtime.errors import InputError, InputWarning, UntrustedWarning
from diisjax.runtime.tables import Table
from diisjax.runtime.version import __version__ as __version__

if TYPE_CHECKING:
    from diisjax import analysis as analysis
    from diisjax import graphs as graphs
    from diisjax import plots as plots
    from diisjax import readers as readers
    from diisjax.reporting import write_report

_ranks.abort_on_uncaught_errors()

__all__ = [
    "TMCMC",
    "Ball",
    "Comparison",
    "Draws",
    "Evidence",
    "Fit",
    "InputError",
    "InputWarning",
    "PredictiveCheck",
    "Radii",
    "Report",
    "Settings",
    "SpikeAndSlab",
    "Table",
    "UntrustedWarning",
    "compare",
    "evidence",
    "expectation",
    "fit",
    "impute",
    "inclusion",
    "interrupted_fit",
    "load",
    "log_density",
    "log_likelihood",
    "models",
    "paper_settings",
    "predict",
    "predictive_check",
    "refine",
    "sample",
    "simulate",
    "table",
    "to_arviz",
    "use_cache",
    "write_report",
]


def __getattr__(name: str) -> object:
    """These modules are imported on first use: what they need is slow to import."""
    if name in ("analysis", "graphs", "plots", "readers"):
        return importlib.import_module(f"diisjax.{name}")
    if name == "write_report":
        return importlib.import_module("diisjax.reporting").write_report
    raise AttributeError(f"module 'diisjax' has no attribute {name!r}")
