"""The stand-in for a complete data set, among others that have missing values."""

import jax
import jax.numpy as jnp
from jax import Array

from diisjax.modelling.model import Model, Traits
from diisjax.modelling.parts import Data, Display, ExactSum, Step
from diisjax.normalizer.reduced import Form
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Floats


class FullyObserved(Model):
    """A model given all its data. Its chains never move, and its normalizer is just f(data)."""

    whole: Model
    prior: Prior
    observed: Floats

    def __init__(self, whole: Model) -> None:
        self.whole, self.prior, self.observed = whole, whole.prior, whole.observed

    @property
    def data(self) -> Data:
        return self.whole.data

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return self.whole.statistic_names

    @property
    def form(self) -> Form:
        return self.whole.form

    @property
    def traits(self) -> Traits:
        return self.whole.traits._replace(step_cost=0.0)

    @property
    def exact_sum(self) -> ExactSum:
        def log_f(theta: Array) -> Array:
            return self.energy(self.natural(theta), self.observed) + self.whole.log_base()

        return ExactSum(1, jax.vmap(log_f))

    @property
    def display(self) -> Display:
        def copies(realized: Floats) -> Data:
            return jax.tree.map(lambda one: numpy_for(one).array([one] * len(realized)), self.data)

        return Display(self.whole.display.value_count, copies)

    def guess(self) -> Array:
        return self.whole.guess()

    def initial(self, key: rng.Key, start: Array) -> Array:
        return jnp.zeros(self.lanes)

    def kernel(self, theta: Array) -> Step:
        return lambda key, state: state

    def statistics(self, state: Array) -> Array:
        return state[:, None] + self.observed

    def realize(self, state: Array) -> Array:
        return state
