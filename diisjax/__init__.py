"""Independent draws from doubly intractable posteriors.

Importing the package turns on float64 in JAX.
"""

import importlib

import jax

from diisjax.staging import collector_paused as _collector_paused

jax.config.update("jax_enable_x64", True)

with _collector_paused():
    from diisjax import models
    from diisjax import mpi as _mpi
    from diisjax.draws import Draws
    from diisjax.errors import InputError, InputWarning, UntrustedWarning
    from diisjax.fitting import Fit, fit
    from diisjax.gradients import expectation, log_density, log_likelihood
    from diisjax.paper import paper_settings
    from diisjax.predictive import PredictiveCheck, predict, predictive_check
    from diisjax.report import Report
    from diisjax.sampling import sample
    from diisjax.settings import TMCMC, Ball, Radii, Settings
    from diisjax.storage import load

_mpi.abort_on_uncaught_errors()

__version__ = "0.1.0"

__all__ = [
    "TMCMC",
    "Ball",
    "Draws",
    "Fit",
    "InputError",
    "InputWarning",
    "PredictiveCheck",
    "Radii",
    "Report",
    "Settings",
    "UntrustedWarning",
    "expectation",
    "fit",
    "load",
    "log_density",
    "log_likelihood",
    "models",
    "paper_settings",
    "predict",
    "predictive_check",
    "sample",
]


def __getattr__(name: str) -> object:
    """`plots` and `readers` are imported on first use: what they need is slow to import."""
    if name in ("plots", "readers"):
        return importlib.import_module(f"diisjax.{name}")
    raise AttributeError(f"module 'diisjax' has no attribute {name!r}")
