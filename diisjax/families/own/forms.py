"""The forms of the likelihoods that users write themselves."""

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.normalizer.reduced import Form
from diisjax.priors.functions import Function
from diisjax.priors.prior import Prior
from diisjax.runtime.types import Floats, Ints


class Reordered(Form):
    """An exponential family whose statistics come in another order than its parameters."""

    order: Ints  # For each statistic, its parameter's place in `theta`.

    def natural(self, theta: Array) -> Array:
        return theta[self.order]


class UserNatural(Form):
    """An exponential family with the user's own map to natural parameters."""

    function: Function
    ranges: Prior

    def natural(self, theta: Array) -> Array:
        return self.function(self.ranges.unpack(theta)).ravel()


class WholeData(Form):
    """A likelihood with no sufficient statistics, so the whole data set stands in for them.

    `eta` is the image of `theta` on the real line, so that a surrogate cannot leave the range in
    which the user's function is defined.

    Attributes:
        log_f: the user's function of the parameters and of the data set.
        ranges: a prior whose map to the real line is one to one.
    """

    log_f: Function
    ranges: Prior
    shape: tuple[int, ...] = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)

    @property
    def is_exponential(self) -> bool:
        return False

    def natural(self, theta: Array) -> Array:
        return self.ranges.unconstrain(theta)

    def arguments(self, eta: Array, statistics: Floats) -> tuple[dict[str, Array], Floats]:
        """The named parameters and the data set, as the user's function takes them."""
        params = self.ranges.unpack(self.ranges.constrain(eta)[0])
        return params, statistics.reshape(self.shape).astype(self.dtype)

    def energy(self, eta: Array, statistics: Floats) -> Array:
        return self.log_f(*self.arguments(eta, statistics))


class RowByRow(WholeData):
    """The same, where `log_f` takes one row, and its covariates if there are any."""

    covariates: PyTree

    def energy(self, eta: Array, statistics: Floats) -> Array:
        params, rows = self.arguments(eta, statistics)
        by_row = (rows,) if self.covariates is None else (rows, self.covariates)
        return jax.vmap(lambda *row: self.log_f(params, *row))(*by_row).astype(float).sum()
