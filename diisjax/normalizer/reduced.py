"""All that the engine knows of a model once its data sets have been simulated.

Every model has a likelihood of the form

    f(y | theta) / C(theta),    with    log f(y | theta) = energy(eta(theta), S(y)).

Here `theta` is the flat vector of parameters, `eta` holds the natural parameters and S the
statistics of a data set. The normalizer C is the sum or integral of f over all data sets. The
samplers work on `z`, the image of `theta` on the real line, which the prior defines.
"""

import equinox as eqx
import jax
import numpy as np
from jax import Array

from diisjax.priors.prior import Prior
from diisjax.runtime.types import Floats


class Form(eqx.Module):
    """How log f depends on the parameters and on the statistics.

    This class itself is the exponential family with eta = theta. Other families subclass it. A
    form should hold only what its two functions need, because models whose forms have the same
    structure share the engine's compiled code.
    """

    @property
    def is_exponential(self) -> bool:
        """Whether the energy is eta . S. Then log C is convex in eta, its gradient is the mean of
        S, and its Hessian is their covariance."""
        return True

    @property
    def is_linear(self) -> bool:
        """Whether the energy is at least linear in S, as in a curved exponential family."""
        return self.is_exponential

    def natural(self, theta: Array) -> Array:
        """The natural parameters at one point."""
        return theta

    def energy(self, eta: Array, statistics: Floats) -> Array:
        """log f, at one `eta` and for the statistics of one data set."""
        return eta @ statistics


class ReducedModel(eqx.Module):
    """A model without its data, its simulator and its labels.

    Attributes:
        prior: with numbers in place of the labels of its parameters.
        form: the map to natural parameters, and the energy.
        observed: the statistics of the data.
        is_complete: whether the data was observed in full. If not, `observed` belongs to one
            arbitrary completion of it, and says only roughly where the statistics lie.
    """

    prior: Prior
    form: Form
    observed: Floats
    is_complete: bool = eqx.field(static=True)

    @property
    def is_exponential(self) -> bool:
        return self.form.is_exponential

    @property
    def is_linear(self) -> bool:
        return self.form.is_linear

    @property
    def natural_size(self) -> int:
        """The number of natural parameters."""
        return len(jax.eval_shape(self.natural, np.zeros(self.prior.width)))

    def natural(self, theta: Array) -> Array:
        return self.form.natural(theta)

    def energy(self, eta: Array, statistics: Floats) -> Array:
        return self.form.energy(eta, statistics)

    def natural_at(self, z: Array) -> Array:
        """The natural parameters at each row of `z`."""
        return jax.vmap(self.natural)(self.prior.constrain(z)[0])
