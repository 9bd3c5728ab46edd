"""The surrogate: a cheap function that stands in for log C, up to a constant.

With u = eta - centre for the offset from the centre of the design, and x = u @ projection,

    log C(eta) ~ slope . u + mean(u) + gp(x) + energy_weight * energy(eta, observed).

A route supplies only the terms that it needs. They are trusted within the ball |x| <= reach, which
holds the design. Outside it, a penalty called the barrier is taken off the log posterior, so that
an extrapolation cannot create mass where nothing was simulated.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from diisjax.normalizer.batches import Batch
from diisjax.normalizer.gp import GP
from diisjax.normalizer.means import Atoms, Mean
from diisjax.normalizer.reduced import ReducedModel
from diisjax.runtime.types import Real


def observed_energy(model: ReducedModel, eta: Array) -> Array:
    """log f of the observed data, at each row of `eta`."""
    return jax.vmap(model.energy, (0, None))(eta, model.observed)


def linear_weights(model: ReducedModel, eta: Array) -> Array:
    """The weights w [points, statistics] of a curved family, whose energy is w(eta) . S."""
    return jax.vmap(jax.grad(model.energy, 1), (0, None))(eta, jnp.asarray(model.observed, float))


class Surrogate(eqx.Module):
    """Called on rows of its inputs, it gives log C plus the barrier, up to a constant.

    Attributes:
        centre: of the design.
        slope: of the linear term.
        mean: a function of the offsets that has the general shape of log C, such as its kinks.
        projection: [e, r], from the offsets to the coordinates x of the GP and the barrier.
        gp: a Gaussian process for what the mean function leaves.
        reach: the radius in x at which the barrier begins.
        energy_weight: the multiple of the data's energy that is part of the surrogate.
        takes_eta: whether its inputs are the natural parameters, as some diagnostics require.
    """

    centre: Array
    slope: Array
    mean: Mean | None
    projection: Array
    gp: GP | None
    reach: Array
    energy_weight: Array | None = None

    takes_eta: ClassVar[bool] = True

    def inputs(self, model: ReducedModel, theta: Array) -> Array:
        """The surrogate's inputs at each row of `theta`."""
        return jax.vmap(model.natural)(theta)

    def simulated_gradients(self, model: ReducedModel, batch: Batch) -> tuple[Array, Array]:
        """The inputs at a batch's points, and each chain's estimate of the gradient of log C with
        respect to those inputs."""
        return batch.eta, batch.chain_means

    def excess(self, inputs: Array) -> Array:
        """How far each point lies outside the design: max(|x| - reach, 0)."""
        squares = (((inputs - self.centre) @ self.projection) ** 2).sum(1)
        beyond = jnp.sqrt(jnp.maximum(squares, self.reach**2)) - self.reach
        # Inside, compiled code may leave a rounding error, which would count as lying outside.
        return jnp.where(squares > self.reach**2, beyond, 0)

    def behind_barrier(self, inputs: Array) -> Array:
        """How far each point lies behind the barrier, which begins at the radius `reach`."""
        return self.excess(inputs)

    def barrier(self, inputs: Array) -> Array:
        """The penalty t^2 / 2 + t^4 / reach^2, at the distance t behind the barrier.

        It begins as gently as a normal tail, and its quartic term outgrows any quadratic trend.
        """
        squared = self.behind_barrier(inputs) ** 2
        return squared * (0.5 + squared / self.reach**2)

    def nearest_inside(self, inputs: Array) -> Array:
        """Each point, moved towards the centre until it is no longer behind the barrier."""
        shrink = self.reach / (self.reach + self.behind_barrier(inputs))
        return self.centre + (inputs - self.centre) * shrink[:, None]

    def without_barrier(self, model: ReducedModel, inputs: Array) -> Array:
        """The estimate of log C at each point."""
        offsets = inputs - self.centre
        total = offsets @ self.slope
        if self.gp is not None:
            total += self.gp(offsets @ self.projection)
        if isinstance(self.mean, Atoms) and not model.is_exponential:
            # A curved family is exponential in the weights of its statistics, so its atoms are too.
            at_centre = linear_weights(model, self.centre[None])
            total += self.mean(linear_weights(model, inputs) - at_centre)
        elif self.mean is not None:
            total += self.mean(offsets)
        if self.energy_weight is not None:
            total += self.energy_weight * observed_energy(model, inputs)
        return total

    def __call__(self, model: ReducedModel, inputs: Array) -> Array:
        return self.without_barrier(model, inputs) + self.barrier(inputs)

    def log_c(self, model: ReducedModel, theta: Array) -> tuple[Array, Real, Array]:
        """For each row of `theta`: log C, the barrier, and the eta for the data's energy.

        A linear energy cannot outgrow the barrier. Any other might, so outside the exponential
        family both the energy and log C are held at their values on the edge of the design.
        """
        eta = self.inputs(model, theta)
        inside = eta if model.is_exponential else self.nearest_inside(eta)
        return self.without_barrier(model, inside), self.barrier(eta), inside

    def continued(self, model: ReducedModel, theta: Array) -> tuple[Array, Real, Array]:
        """As `log_c`, for a likelihood that is a ratio of two normalizers.

        Beyond the edge of the design, log C continues linearly, with the slope that it has at the
        centre. The other normalizer has about the same slope there, so the two still cancel.
        """
        eta = self.inputs(model, theta)
        inside = self.nearest_inside(eta)
        slope = jax.grad(lambda point: self.without_barrier(model, point[None])[0])(self.centre)
        log_c = self.without_barrier(model, inside) + (eta - inside) @ slope
        return log_c, self.barrier(eta), eta
