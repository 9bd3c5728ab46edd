"""The paper's surrogate: a Gaussian process in `z` that interpolates the values of log C."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from diisjax.normalizer.batches import Batch
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime.types import Real


class InterpolatingSurrogate(Surrogate):
    """Its inputs are `z`, and it extrapolates without a barrier. Its `reach` only serves to report
    how much of the posterior lies outside the design."""

    takes_eta: ClassVar[bool] = False

    def inputs(self, model: ReducedModel, theta: Array) -> Array:
        return model.prior.unconstrain(theta)

    def simulated_gradients(self, model: ReducedModel, batch: Batch) -> tuple[Array, Array]:
        """The chain rule carries the simulated gradients from eta to `z`."""
        to_z = jax.vjp(model.natural_at, batch.z)[1]
        (gradients,) = jax.vmap(to_z, 1, 1)(batch.chain_means)
        return batch.z, gradients

    def behind_barrier(self, inputs: Array) -> Array:
        return jnp.zeros(len(inputs))

    def log_c(self, model: ReducedModel, theta: Array) -> tuple[Array, Real, Array]:
        log_c = self.without_barrier(model, self.inputs(model, theta))
        return log_c, 0.0, jax.vmap(model.natural)(theta)

    def continued(self, model: ReducedModel, theta: Array) -> tuple[Array, Real, Array]:
        return self.log_c(model, theta)
