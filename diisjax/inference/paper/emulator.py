"""The paper's ways to a surrogate for log C.

It estimates log C by importance sampling, at points drawn once from a ball, and interpolates the
values with a Gaussian process (GP). Each of the three choices can be made without the others.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from diisjax.inference.estimator import Job
from diisjax.inference.paper.surrogate import InterpolatingSurrogate
from diisjax.modelling.model import Model
from diisjax.normalizer import fitting, reweighting
from diisjax.normalizer.batches import Batch
from diisjax.normalizer.fitting import Rates
from diisjax.normalizer.gp import Observations, fit_gp
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator, map_blocks
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import numpy_for, on_host, stage
from diisjax.runtime.types import Count, certain
from diisjax.simulation.chains import simulate

# The variance that an importance estimate of log C is taken to have, since its weights have too
# heavy a tail to measure it. A larger one smooths away more of log C, and a smaller one follows
# more noise.
_NOMINAL_VARIANCE = 0.01
# Added to each variance, so that the GP's matrix can be factorized. More would smooth the values.
_NUGGET = 1e-6


@stage("points", "size", "radius", "centre")
def in_ball(
    key: rng.Key, size: int, points: int, radius: float, centre: tuple[float, ...]
) -> Array:
    """Uniform points in a ball. Volume grows as r^size, so r is radius * U^(1 / size)."""
    if len(centre) not in (1, size):
        raise InputError(f"Ball.centre has {len(centre)} values. Give one, or {size}.")
    direction = rng.normal(rng.fold_in(key, 0), (points, size))
    length = radius * rng.uniform(rng.fold_in(key, 1), (points, 1)) ** (1 / size)
    return np.array(centre) + length * direction / jnp.linalg.norm(direction, axis=1, keepdims=True)


@dataclasses.dataclass(frozen=True)
class _Importance:
    """The importance estimates of log C at one block of design points."""

    samples: int
    points: int  # In a block. Work that does not depend on the point is done once for them all.

    def __call__(self, block: Array, key: rng.Key, model: Model, z: Array) -> Array:
        theta = model.prior.constrain(
            lax.dynamic_slice_in_dim(z, block * self.points, self.points)
        )[0]
        # One key for all points makes the errors smooth. An interpolating GP magnifies any other.
        estimate = certain(model.importance_sampler)
        return jax.vmap(lambda point: estimate(key, point, self.samples))(theta)


def importance_estimates(
    key: rng.Key, model: Model, z: Array, samples: int, communicator: Communicator
) -> tuple[Array, Array]:
    """log C at the rows of `z`, and the variance of each value."""
    if model.importance_sampler is None:
        raise InputError(
            f"The paper gives no importance sampler for {type(model).__name__}. "
            "Leave Settings.importance_samples at None."
        )
    work = _Importance(samples, math.gcd(len(z), 4))
    log_c = on_host(map_blocks(work, (key, model, z), len(z) // work.points, communicator)).ravel()
    return log_c, numpy_for(log_c).full(len(z), _NOMINAL_VARIANCE)


@stage("rates")
def emulate_values(
    model: ReducedModel, z: Array, log_c: Array, variances: Array, rates: Rates
) -> Surrogate:
    """A smoothing GP in whitened natural parameters, from noisy values of log C alone."""
    eta = model.natural_at(z)
    centre, _, projection = fitting.whitening(eta)
    inputs, size = (eta - centre) @ projection, len(centre)
    data = Observations(inputs, log_c - log_c.mean(), variances + _NUGGET)
    # A quadratic trend needs more than two points for each of its coefficients.
    degree = 2 if (size + 1) * (size + 2) < len(z) else 1
    start = fitting.start_rates(rates, size, 0.2 / size)
    gp = fit_gp(data, inputs[:64], degree, start, fit_rates=rates is None)
    return Surrogate(centre, jnp.zeros(size), None, projection, gp, fitting.reach_of(inputs))


@stage("rates")
def interpolate(z: Array, log_c: Array, rates: Rates) -> Surrogate:
    """The paper's GP: a linear mean in `z`, through the values, with only a numerical nugget."""
    centre, size = z.mean(0), z.shape[1]
    data = Observations(z - centre, log_c - log_c.mean(), jnp.full(len(z), _NUGGET))
    gp = fit_gp(
        data,
        data.inputs,
        1,
        fitting.start_rates(rates, size, 1.0),
        fit_rates=rates is None,
        amplitude=None if rates is None else 1.0,
    )
    reach = fitting.reach_of(data.inputs) / fitting.MARGIN
    return InterpolatingSurrogate(centre, jnp.zeros(size), None, jnp.eye(size), gp, reach)


@stage()
def _integrate_gradients(batches: tuple[Batch, ...]) -> Array:
    """log C at the design points, up to a constant, from its simulated gradients."""
    batch = fitting.join(batches)
    return reweighting.integrate(batch.eta @ batch.chain_means.mean(1).T)


@dataclasses.dataclass(frozen=True)
class Emulator:
    """Each of the paper's choices may replace a part of a route's own way to a surrogate."""

    ball: tuple[int, float, tuple[float, ...]] | None = None  # Its points, radius and centre.
    importance_samples: int | None = None
    interpolates: bool = False

    def __call__(
        self, job: Job, batches: tuple[Batch, ...], gathered: PyTree, thinning: Count
    ) -> tuple[Surrogate, Array]:
        """A surrogate, and the points that shaped it. The job's key keeps a ball's points fixed."""
        (key, model, reduced, route, communicator), z = job, batches[0].z
        if self.ball is not None:
            z = in_ball(rng.fold_in(key, 2), model.prior.size, *self.ball)
        if self.importance_samples:
            found = importance_estimates(
                rng.fold_in(key, 4), model, z, self.importance_samples, communicator
            )
            if self.interpolates:
                return interpolate(z, found[0], route.rates), z
            return emulate_values(reduced, z, *found, route.rates), z
        if self.ball is not None:
            own, work = rng.fold_in(key, 5), route.recording
            batches = (simulate(own, model, z, thinning, route.samples, work, communicator),)
            gathered = route.gather(reduced, batches, communicator)
        if not self.interpolates:
            return route.fit(reduced, batches, gathered), z
        log_c = gathered.log_c if route.pools else _integrate_gradients(batches)
        return interpolate(z, on_host(log_c)[: len(z)], route.rates), z
