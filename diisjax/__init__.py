"""Independent draws from doubly intractable posteriors.

Importing the package turns on float64 in JAX.
"""

import jax

jax.config.update("jax_enable_x64", True)

from diisjax import models
from diisjax.draws import Draws
from diisjax.errors import InputError, InputWarning, UntrustedWarning
from diisjax.fitting import Fit, fit
from diisjax.report import Report
from diisjax.sampling import sample
from diisjax.settings import TMCMC, Ball, Radii, Settings

__version__ = "0.1.0"

__all__ = [
    "TMCMC",
    "Ball",
    "Draws",
    "Fit",
    "InputError",
    "InputWarning",
    "Radii",
    "Report",
    "Settings",
    "UntrustedWarning",
    "fit",
    "models",
    "sample",
]
