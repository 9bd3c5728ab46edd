"""Where to simulate."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.models import abilities
from diisjax.models.base import Model
from diisjax.normalizer import fitting
from diisjax.normalizer.simulation import Batch, scores
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.target import Target
from diisjax.runtime import rng
from diisjax.runtime.linalg import TINY
from diisjax.runtime.staging import stage
from diisjax.runtime.types import Bools

_MOST_STRETCH = 0.7  # Of a scout, which in many dimensions is held to about 2 sd further out.
_MOST_CHOICES = 3  # Of particles, for one place. With more, the tails would be picked over.
_LEAPS = 4096  # Enough to see a few in a thousand escape.
_MOST_BOUNDED = 32  # Parameters. A tangent plane lies about as many units above a draw.
_MOST_BOUNDED_PLAIN = 6  # A plain prior makes no far mode, so only level directions are sought.
_BEHIND_WALL = 0.5  # In sd of the design. Nearer, the wall is too low to matter.
_ESCAPE_WEIGHT = 4  # A tail that is cut off moves quantiles more than its mass suggests.

# The scouts' places, by errand. Those for side modes give way to those for walls, if any are
# needed.
_BRIDGES, _DOUBTFUL, _WALLS, _SIDE_MODES = np.s_[3::4], np.s_[7::16], np.s_[1::4], np.s_[5::8]


def around(particles: Array, points: int, bridges: bool = False) -> Array:
    """Posterior draws at the even places, and scouts at the odd ones.

    A scout is a draw moved away from the centre. Scouts cover the tails, and land beyond any
    cliff at which the posterior ends, so that no round forgets the cliff. With `bridges`, some
    are moved towards the centre instead, so that separate modes stay connected.
    """
    size = particles.shape[1]
    stretch = np.tile([1, 1 + min(_MOST_STRETCH, max(2 / size, min(0.3, 5 / size)))], points // 2)
    if bridges:
        stretch[_BRIDGES] = np.linspace(0.05, 0.85, len(stretch[_BRIDGES]))
    centre, unit = particles.mean(0), particles.std(0) + TINY
    choices = min(len(particles) // points, _MOST_CHOICES)
    offered = (particles[: choices * points] - centre).reshape(choices, points, size) / unit
    return centre + unit * _balanced((stretch[:, None] * offered).swapaxes(0, 1))


def _balanced(offered: Array) -> Array:
    """One of each place's choices, so that their sum stays near 0, as in herding (Welling, 2009).

    A small design would be off centre by chance, and the slope at the centre less exact.
    """

    def choose(total: Array, own: Array) -> tuple[Array, Array]:
        best = own[jnp.argmin(own @ total / (jnp.linalg.norm(own, axis=1) + TINY))]
        return total + best, best

    return jax.lax.scan(choose, jnp.zeros(offered.shape[2]), offered)[1]


def including(design: Array, particles: Array, wanted: Bools) -> Array:
    """With up to an eighth of the scouts giving way to the particles that are `wanted`."""
    own = design[_DOUBTFUL]
    chosen = jnp.nonzero(wanted, size=len(own), fill_value=-1)[0]
    return design.at[_DOUBTFUL].set(jnp.where(chosen[:, None] < 0, own, particles[chosen]))


def towards_side_modes(design: Array, candidates: Array) -> Array:
    """With a quarter of the scouts giving way to the first `candidates`."""
    return design.at[_SIDE_MODES].set(candidates[: len(design[_SIDE_MODES])])


@stage()
def look_behind_walls(
    key: rng.Key,
    target: Target,
    batches: tuple[tuple[Batch, ...], ...],
    particles: Array,
    design: Array,
) -> tuple[Array, Array]:
    """The design with scouts at places where the walls may hide mass, and a measure of that mass.

    Draws leap as the prior allows. The likelihood where they land is bounded by its tangent
    planes at the simulated points, which no wall distorts, and which are level where it is flat.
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
                log_c = functools.partial(normalizer.unwalled, part)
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
    escapes = accepted & (excess > _BEHIND_WALL)

    # Every other one stops on the way, so that the far simulations overlap with the near.
    slots = len(design[_WALLS])
    chosen = jnp.nonzero(escapes, size=slots, fill_value=-1)[0]
    way = jnp.where(np.arange(slots) % 2, rng.uniform(rng.fold_in(key, 2), (slots,)), 1)[:, None]
    scouts = jnp.where(
        chosen[:, None] < 0, design[_WALLS], origin[chosen] + way * (landing - origin)[chosen]
    )
    flow = _ESCAPE_WEIGHT * escapes.mean(dtype=float) * (model.prior.units[-1] + 1)
    return design.at[_WALLS].set(scouts), jnp.minimum(flow, 1)
