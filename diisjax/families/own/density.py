"""A density with no unknown normalizer."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.inputs import checks
from diisjax.modelling.model import Posterior
from diisjax.priors.functions import Function, Params, parameters_for
from diisjax.priors.prior import Prior
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import Floats


class _AtTheta(eqx.Module):
    """The user's function of named parameters, as one of the flat vector."""

    function: Function
    prior: Prior

    def __call__(self, theta: Array) -> Array:
        return self.function(self.prior.unpack(theta))


class Density(Posterior):
    """Any log density with no unknown normalizer. Nothing is simulated.

    Args:
        log_density: `log_density(params)`, up to a constant, traceable and differentiable.
        start: a dict with a value for each parameter, scalar or vector, where the density is
            positive.
        support: `numpyro.distributions.constraints` for the parameters that are bounded.
    """

    function: Function
    start: Floats
    prior: Prior

    def __init__(
        self,
        log_density: Callable[[Params], Array],
        start: Mapping[str, Any],
        support: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(start, Mapping) or not start:
            raise InputError("start must be a dict with a value for each parameter.")
        shapes = {name: checks.numeric(name, value, None).shape for name, value in start.items()}
        ranges = dict.fromkeys(shapes, dist.constraints.real) | dict(support or {})
        flat = {name: dist.ImproperUniform(where, (), ()) for name, where in ranges.items()}
        self.prior = Prior.build(parameters_for(shapes), {}, flat)
        self.start = self.prior.pack(start)
        params = self.prior.unpack(self.start)
        self.function = Function.of("log_density", log_density, params)
        value = self.function(params)
        if value.shape:
            raise InputError(
                f"log_density must return one number, not shape {value.shape}. Sum it."
            )
        if not is_traced(value) and not np.isfinite(value):
            raise InputError(f"log_density(start) is {value}. Start where the density is positive.")

    def guess(self) -> Array:
        return jnp.asarray(self.start)

    @property
    def prior_factor(self) -> _AtTheta:
        """The prior itself is flat, so this is the whole density."""
        return _AtTheta(self.function, self.prior)
