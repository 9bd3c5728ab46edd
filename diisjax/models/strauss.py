"""The Strauss point process in a rectangle.

The simulator keeps a fixed number of slots, each empty or holding a point. A sweep gives every
empty slot a uniform candidate, finds all close pairs at once, as bits, and then proposes each
slot's birth or death in turn, so that a move costs only a population count.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from diisjax import rng
from diisjax.errors import InputError
from diisjax.models import bitsets, checks
from diisjax.models.base import LANES, Model, Step
from diisjax.models.prior import Parameter, Prior, Priors
from diisjax.staging import is_traced, numpy_for

_MOST_SLOTS = 8192  # A sweep's time and memory grow with the square of this.
_TIE = 1 + 1e-12  # Pairs exactly at the radius count, in whatever units they were rounded.


class Pattern(NamedTuple):
    xy: Array  # float32 [2, slots, LANES], in radii from the window's corner.
    alive: Array  # bool [slots, LANES]
    pairs: Array  # int32 [LANES]


def _close_pairs(points: Any, radius: Any) -> Any:
    xp = numpy_for(points, radius)
    x, y = points.T
    return xp.triu(xp.hypot(x[:, None] - x, y[:, None] - y) <= radius * _TIE, 1).sum()


def _neighbour_bits(xy: Array) -> Array:
    """For each slot, the set of slots within reach, itself included."""
    x, y = xy[:, :, None]
    words = jnp.zeros((), jnp.uint32)
    for bit in range(bitsets.WORD):  # Written out, this is one vectorized kernel; a sum is not.
        other_x, other_y = xy[:, bit :: bitsets.WORD]
        words |= jnp.where((x - other_x) ** 2 + (y - other_y) ** 2 <= 1, np.uint32(1 << bit), 0)
    return words


def _count_pairs(near: Array, alive: Array) -> Array:
    others = bitsets.count(near & bitsets.pack(alive)) - 1
    return jnp.where(alive, others, 0).sum(0, dtype=jnp.int32) // 2


def _whole_words(slots: float) -> int:
    return bitsets.WORD * math.ceil(slots / bitsets.WORD)


class Strauss(Model):
    """log f = n log(beta) + s log(gamma), where s counts the pairs at distance <= radius.

    Args:
        points: [n, 2] coordinates; n may be 0.
        radius: the interaction radius, in the coordinates' units.
        window: [[x0, x1], [y0, y1]]. No points exist outside it (a free boundary).
        prior: NumPyro distributions by name. Defaults: `beta` LogNormal(log((n + 1) / area),
            1.5), `gamma` Uniform(0, 1).
        capacity: the most points that a simulation can hold. By default it follows n. If it
            proves too small, an eager fit enlarges it, and a traced fit's report says so.
    """

    points: Any
    radius: Any
    window: Any
    observed: Any
    prior: Prior
    capacity: int = eqx.field(static=True)

    def __init__(
        self,
        points: Any,
        radius: Any,
        window: Any,
        prior: Priors | None = None,
        *,
        capacity: int | None = None,
    ) -> None:
        points = checks.numeric("points", points, None, may_be_empty=True)
        self.points = points.reshape(0, 2) if points.shape == (0,) else points
        self.radius = checks.positive("radius", radius)
        self.window = checks.numeric("window", window, None)
        self._check_geometry()
        count = len(self.points)
        room = count + 6 * math.sqrt(2 * count) + 12 if capacity is None else capacity
        if capacity is not None:
            checks.whole_number("capacity", capacity)
        self.capacity = _whole_words(room)
        if self.capacity > _MOST_SLOTS:
            raise InputError(
                f"{count} points need {self.capacity} slots in the simulator, whose cost grows "
                f"with their square; the most is {_MOST_SLOTS}. Fit a smaller window."
            )
        xp = numpy_for(self.points, self.radius, self.window)
        self.observed = xp.array([count, _close_pairs(self.points, self.radius)], dtype=float)
        parameters = [Parameter("beta", lowest=0), Parameter("gamma", lowest=0, highest=1)]
        defaults = {
            "beta": dist.LogNormal(xp.log((count + 1) / self.area), 1.5),
            "gamma": dist.Uniform(0.0, 1.0),
        }
        self.prior = Prior.build(parameters, defaults, prior)

    def _check_geometry(self) -> None:
        if self.points.ndim != 2 or self.points.shape[1] != 2:
            raise InputError(f"points must have shape (n, 2), not {self.points.shape}.")
        if self.window.shape != (2, 2):
            raise InputError(
                f"window must be [[x0, x1], [y0, y1]], but its shape is {self.window.shape}."
            )
        if is_traced(self.window):
            return
        low, high = self.window.T
        if np.any(low >= high):
            raise InputError(
                f"window {self.window.tolist()} has no area. Write it as [[x0, x1], [y0, y1]], "
                "with x0 < x1 and y0 < y1."
            )
        if is_traced(self.points):
            return
        outside = np.flatnonzero(((self.points < low) | (self.points > high)).any(1))
        if len(outside):
            raise InputError(
                f"Point {outside[0]}, at {self.points[outside[0]].tolist()}, lies outside the "
                f"window {self.window.tolist()} ({len(outside)} in all). Widen the window or "
                "drop those points."
            )

    @property
    def sides(self) -> Any:
        return self.window[:, 1] - self.window[:, 0]

    @property
    def area(self) -> Any:
        return self.sides.prod()

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return ("points", "close pairs")

    @property
    def data(self) -> Any:
        return self.points

    def describe(self) -> str:
        return f"{self.points.shape[-2]} points"

    def guess(self) -> Array:
        count, pairs = self.observed
        chance = jnp.minimum(jnp.pi * self.radius**2 / self.area, 1)
        gamma = jnp.clip((pairs + 0.5) / (count * (count - 1) / 2 * chance + 1), 0.02, 0.9)
        return jnp.array([(count + 1) / self.area, gamma])

    def natural(self, theta: Array) -> Array:
        return jnp.log(theta)

    def _scatter(self, key: rng.Key, slots: int) -> Array:
        reach = (self.sides / self.radius).astype(jnp.float32)
        return rng.uniform32(key, (2, slots, LANES)) * reach[:, None, None]

    def initial(self, key: rng.Key, start: Array) -> Pattern:
        count = jnp.where(start == 2, 0, len(self.points) * jnp.where(start == 3, 1.25, 1))
        alive = rng.uniform32(rng.fold_in(key, 0), (self.capacity, LANES)) * self.capacity < count
        xy = self._scatter(rng.fold_in(key, 1), self.capacity)
        return Pattern(xy, alive, jnp.zeros(LANES, jnp.int32))  # Each step counts the pairs anew.

    def kernel(self, theta: Array) -> Step:
        slots = self.capacity
        log_rate = jnp.log(theta[:, 0] * self.area).astype(jnp.float32)
        log_gamma = jnp.log(theta[:, 1]).astype(jnp.float32)

        def step(key: rng.Key, state: Pattern) -> Pattern:
            xy = jnp.where(state.alive, state.xy, self._scatter(rng.fold_in(key, 0), slots))
            near = _neighbour_bits(xy)
            luck = rng.uniform32(rng.fold_in(key, 1), (slots, LANES))

            def move(slot: Array, words: Array) -> Array:
                bit = bitsets.single(slot, len(words))
                others = words & ~bit
                # Spreading n points over the slots at random divides by C(slots, n).
                free = (slots - bitsets.count(others)).astype(jnp.float32)
                close = bitsets.count(near[slot] & others).astype(jnp.float32)
                odds = jnp.exp(log_rate + close * log_gamma) / free
                chance = luck[slot]
                flips = jnp.where(state.alive[slot], chance * odds < 1, chance < odds)
                return jnp.where(flips, words ^ bit, words)

            words = lax.fori_loop(jnp.uint32(0), jnp.uint32(slots), move, bitsets.pack(state.alive))
            alive = bitsets.unpack(words, slots)
            return Pattern(xy, alive, _count_pairs(near, alive))

        return step

    def statistics(self, state: Pattern) -> Array:
        return jnp.stack([state.alive.sum(0, dtype=jnp.int32), state.pairs], 1).astype(float)

    def realize(self, state: Pattern) -> Array:
        """[LANES, capacity, 2], with NaN in the rows past the last point."""
        points = jnp.minimum(state.xy.T * self.radius + self.window[:, 0], self.window[:, 1])
        points = jnp.where(state.alive.T[..., None], points, jnp.nan)
        return jnp.take_along_axis(points, jnp.argsort(~state.alive.T, axis=1)[..., None], 1)

    def is_full(self, state: Pattern) -> Array:
        return state.alive.sum(0, dtype=jnp.int32) >= self.capacity - 1

    def enlarged(self) -> "Strauss":
        if self.capacity >= _MOST_SLOTS:
            return self
        return self.replaced(capacity=min(2 * self.capacity, _MOST_SLOTS))

    def importance_estimate(self, key: rng.Key, theta: Array, samples: int) -> Array:
        """The envelope is the Poisson process with as many points, on average, as the data."""
        mean = max(len(self.points), 1)
        slots = _whole_words(mean + 10 * math.sqrt(mean) + 20)  # Exceeded with chance < 1e-20.
        cumulative = jax.scipy.special.gammaincc(np.arange(1.0, slots + 1), mean)
        eta = self.natural(theta) + jnp.array([jnp.log(self.area / mean), 0])

        def log_weights(batch: Array) -> Array:
            alive = rng.uniform(rng.fold_in(key, batch, 0), (LANES,)) > cumulative[:, None]
            xy = self._scatter(rng.fold_in(key, batch, 1), slots)
            pattern = Pattern(xy, alive, _count_pairs(_neighbour_bits(xy), alive))
            return self.statistics(pattern) @ eta

        weights = lax.map(log_weights, jnp.arange(-(-samples // LANES))).ravel()[:samples]
        return jax.nn.logsumexp(weights) - np.log(samples) + mean - self.area
