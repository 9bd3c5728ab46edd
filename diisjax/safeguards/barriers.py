"""The barrier around a design keeps a surrogate from inventing mass, but may also hide some."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.modelling import abilities
from diisjax.modelling.model import Model
from diisjax.normalizer import fitting
from diisjax.normalizer.design import BEYOND_BARRIERS
from diisjax.normalizer.simulation import Batch, scores
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.target import Target
from diisjax.runtime import rng
from diisjax.runtime.staging import stage, when
from diisjax.runtime.types import Real
from diisjax.safeguards.base import Round

_LEAPS = 4096  # Enough to see a few in a thousand escape.
_MOST_BOUNDED = 32  # Parameters. A tangent plane lies about as many units above a draw.
_MOST_BOUNDED_PLAIN = 6  # A plain prior makes no far mode, so only level directions are sought.
_BEHIND = 0.5  # In sd of the design. Nearer, the barrier is too low to matter.
_ESCAPE_WEIGHT = 4  # A tail that is cut off moves quantiles more than its mass suggests.


@stage()
def _look_behind(
    key: rng.Key,
    target: Target,
    batches: tuple[tuple[Batch, ...], ...],
    particles: Array,
    design: Array,
) -> tuple[Array, Array]:
    """The design with points where the barriers may hide mass, and a measure of that mass.

    Draws leap as the prior allows. The likelihood where they land is bounded by its tangent
    planes at the simulated points, which no barrier distorts, and which are level where it is flat.
    In many dimensions those lie far above every draw, so they are lowered to pass through it.
    """
    model, origin = target.model, jnp.resize(particles, (_LEAPS, particles.shape[1]))
    assert isinstance(model, Model)
    landing = target.leap(rng.fold_in(key, 0), origin)[0]
    # Two normalizers have only the start of their latest designs in common. So few planes may
    # leave a direction unbounded, so the smaller design's surrogate gives its slopes for the rest.
    joined = [fitting.join(own) if len(batches) == 1 else own[0] for own in batches]
    longest = max((batch.z for batch in joined), key=len)
    theta, here, touching = (model.prior.constrain(z)[0] for z in (landing, particles, longest))
    planes = target.log_likelihood(touching)  # At the landings, and then at the draws.
    parts = zip(abilities.parts(model), (target.whole, target.seen), (-1, 1), strict=False)
    simulated, excess = iter(joined), jnp.zeros(_LEAPS)
    for part, normalizer, sign in parts:
        eta, start = (jax.vmap(part.natural)(x) for x in (jnp.concatenate([theta, here]), touching))
        if isinstance(normalizer, Surrogate):
            slopes = next(simulated).chain_means.mean(1)
            if len(slopes) < len(start):
                log_c = functools.partial(normalizer.without_barrier, part)
                rest = fitting.value_and_gradients(log_c, start[len(slopes) :])[1]
                slopes = jnp.concatenate([slopes, rest])
            excess = jnp.maximum(excess, normalizer.excess(normalizer.inputs(part, theta)))
        else:  # An exact sum is offered only by exponential families in theta.
            assert isinstance(part, abilities.Summable)
            slopes = jax.grad(lambda x, part=part: part.log_normalizer(x).sum())(start)
        if target.seen is None:
            slopes -= jax.vmap(lambda point, part=part: scores(part, point, part.observed))(start)
        planes = planes + sign * (eta @ slopes.T - (start * slopes).sum(1))
    is_bounded = model.prior.size <= (_MOST_BOUNDED if target.may_leap else _MOST_BOUNDED_PLAIN)
    base = target.log_likelihood(here)[:, None] if is_bounded else planes[_LEAPS:]
    gains = (planes[:_LEAPS] - jnp.resize(base, (_LEAPS, base.shape[1]))).min(1)
    accepted = jnp.log(rng.uniform(rng.fold_in(key, 1), (_LEAPS,))) < gains
    escapes = accepted & (excess > _BEHIND)

    # Every other one stops on the way, so that the far simulations overlap with the near.
    slots = len(design[BEYOND_BARRIERS])
    chosen = jnp.nonzero(escapes, size=slots, fill_value=-1)[0]
    way = jnp.where(np.arange(slots) % 2, rng.uniform(rng.fold_in(key, 2), (slots,)), 1)[:, None]
    tails = jnp.where(
        chosen[:, None] < 0,
        design[BEYOND_BARRIERS],
        origin[chosen] + way * (landing - origin)[chosen],
    )
    flow = _ESCAPE_WEIGHT * escapes.mean(dtype=float) * (model.prior.units[-1] + 1)
    return design.at[BEYOND_BARRIERS].set(tails), jnp.minimum(flow, 1)


def search(found: Round, design: Array) -> tuple[Array, Real]:
    """Under a plain prior, only rounds that go on for long can be held back by a barrier."""
    key, target = rng.fold_in(found.key, 3), found.target
    looks = (found.is_overdue | target.may_leap) & target.model.prior.is_proper

    def look(_: object) -> tuple[Array, Array]:
        return _look_behind(key, target, found.batches, found.population.z, design)

    unseen: tuple[Array, Real] = (design, np.float64(0))
    return when(looks, look, unseen, key, target)
