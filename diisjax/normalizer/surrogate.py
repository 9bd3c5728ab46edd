"""The stand-in for log C, and the posterior that it implies."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from diisjax.models.base import Model, Posterior
from diisjax.normalizer.gp import GP
from diisjax.normalizer.means import Mean


class Surrogate(eqx.Module):
    """log C, up to a constant: a plane, a mean function, a GP, and a wall outside the design.

    Its input is eta; a `plain` surrogate, the paper's, takes `z` and has no wall.
    """

    centre: Array
    slope: Array
    mean: Mean | None
    projection: Array  # [e, r]: from offsets to the GP's inputs.
    gp: GP
    reach: Array  # The design's radius in the GP's inputs, with a margin.
    plain: bool = eqx.field(static=True, default=False)

    def inputs(self, model: Model, theta: Array) -> Array:
        return model.prior.unconstrain(theta) if self.plain else jax.vmap(model.natural)(theta)

    def excess(self, inputs: Array) -> Array:
        """How far each point lies outside the design."""
        squares = (((inputs - self.centre) @ self.projection) ** 2).sum(1)
        return jnp.sqrt(jnp.maximum(squares, self.reach**2)) - self.reach

    def __call__(self, inputs: Array) -> Array:
        offsets = inputs - self.centre
        total = offsets @ self.slope + self.gp(offsets @ self.projection)
        if self.mean is not None:
            total += self.mean(offsets)
        if self.plain:
            return total
        # The wall outgrows any trend, so no mass is invented where nothing was simulated.
        squared = self.excess(inputs) ** 2
        return total + squared * (0.5 + squared / self.reach**2)


class Target(eqx.Module):
    """The surrogate posterior. Called on `z` [points, d], it is the density to sample."""

    model: Posterior
    surrogate: Surrogate | None

    def log_likelihood(self, theta: Array) -> Array:
        model = self.model
        if self.surrogate is None or not isinstance(model, Model):
            return jnp.zeros(len(theta))
        energy = jax.vmap(lambda point: model.energy(model.natural(point), model.observed))(theta)
        return energy - self.surrogate(self.surrogate.inputs(model, theta))

    def __call__(self, z: Array) -> Array:
        theta, log_jacobian = self.model.prior.constrain(z)
        total = jax.vmap(self.model.log_prior)(theta) + log_jacobian + self.log_likelihood(theta)
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)
