"""The stand-in for log C."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from diisjax.normalizer.gp import GP
from diisjax.normalizer.means import Atoms, Mean
from diisjax.normalizer.reduced import ReducedModel
from diisjax.runtime.types import Real


def observed_energy(model: ReducedModel, eta: Array) -> Array:
    return jax.vmap(model.energy, (0, None))(eta, model.observed)


def linear_weights(model: ReducedModel, eta: Array) -> Array:
    """For a curved family, whose energy is these [points, statistics] times S."""
    return jax.vmap(jax.grad(model.energy, 1), (0, None))(eta, jnp.asarray(model.observed, float))


class Surrogate(eqx.Module):
    """log C, up to a constant: a plane, a mean function, a GP, and a barrier outside the design.

    Its input is eta; a `plain` surrogate, the paper's, takes `z` and has no barrier.
    """

    centre: Array
    slope: Array
    mean: Mean | None
    projection: Array  # [e, r]: from offsets to the GP's inputs.
    gp: GP | None
    reach: Array  # The design's radius in the GP's inputs, with a margin.
    energy_weight: Array | None = None  # The multiple of log f(data) that is part of the mean.
    plain: bool = eqx.field(static=True, default=False)

    def inputs(self, model: ReducedModel, theta: Array) -> Array:
        return model.prior.unconstrain(theta) if self.plain else jax.vmap(model.natural)(theta)

    def excess(self, inputs: Array) -> Array:
        """How far each point lies outside the design."""
        squares = (((inputs - self.centre) @ self.projection) ** 2).sum(1)
        return jnp.sqrt(jnp.maximum(squares, self.reach**2)) - self.reach

    def barrier(self, inputs: Array) -> Array:
        """It outgrows any trend, so that no mass is invented where nothing was simulated."""
        squared = self.excess(inputs) ** 2
        return squared * (0.5 + squared / self.reach**2)

    def nearest_inside(self, inputs: Array) -> Array:
        shrink = self.reach / (self.reach + self.excess(inputs))
        return self.centre + (inputs - self.centre) * shrink[:, None]

    def without_barrier(self, model: ReducedModel, inputs: Array) -> Array:
        offsets = inputs - self.centre
        total = offsets @ self.slope
        if self.gp is not None:
            total += self.gp(offsets @ self.projection)
        if isinstance(self.mean, Atoms) and not model.is_exponential:
            total += self.mean(
                linear_weights(model, inputs) - linear_weights(model, self.centre[None])
            )
        elif self.mean is not None:
            total += self.mean(offsets)
        if self.energy_weight is not None:
            total += self.energy_weight * observed_energy(model, inputs)
        return total

    def __call__(self, model: ReducedModel, inputs: Array) -> Array:
        return self.without_barrier(model, inputs) + (0 if self.plain else self.barrier(inputs))

    def log_c(self, model: ReducedModel, theta: Array) -> tuple[Array, Real, Array]:
        """At each row: log C; the barrier; and the eta at which to take the data's energy."""
        inputs, eta = self.inputs(model, theta), jax.vmap(model.natural)(theta)
        if self.plain:
            return self.without_barrier(model, inputs), 0.0, eta
        # Any other energy may outrun the extrapolated log C, so it too stops at the design's edge.
        inside = eta if model.is_exponential else self.nearest_inside(eta)
        return self.without_barrier(model, inside), self.barrier(eta), inside

    def continued(self, model: ReducedModel, theta: Array) -> tuple[Array, Real, Array]:
        """As `log_c`, for a ratio of two normalizers.

        Its bends stop at the design's edge. Its slope at the centre goes on, since the other
        normalizer has about the same one, and the two must cancel however far out.
        """
        if self.plain:
            return self.log_c(model, theta)
        eta = self.inputs(model, theta)
        inside = self.nearest_inside(eta)
        slope = jax.grad(lambda point: self.without_barrier(model, point[None])[0])(self.centre)
        return self.without_barrier(model, inside) + (eta - inside) @ slope, self.barrier(eta), eta
