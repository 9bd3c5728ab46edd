"""What the models of a point pattern share: the simulator, its capacity, and the checks."""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.models import checks
from diisjax.models.base import FEW_LANES, MANY_LANES, Model, Step
from diisjax.models.points import births, summaries
from diisjax.models.points.births import Patterns
from diisjax.models.points.interactions import Interaction
from diisjax.models.points.region import Region
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError
from diisjax.runtime.linalg import tidy

_MOST_POINTS = 100_000
_MOST_SLOTS = 2**18
_SMALL, _COSTLY = 256, 1024  # Slots up to which chains go by 32, and by 4.
_IN_CORE = -1e4  # The weight of a pair inside a hard core: its exponential is 0.


def capacity_for(count: int, given: int | None) -> int:
    """In steps of a quarter, so that patterns of about one size share compiled code."""
    if count > _MOST_POINTS:
        raise InputError(
            f"There are {count:,} points; the most is {_MOST_POINTS:,}. Fit a smaller window."
        )
    wanted = count + 8 * math.sqrt(2 * count) + 16
    step = 32
    if given is None:
        step = max(step, 2 ** int(math.log2(wanted) - 2))
    elif (wanted := checks.whole_number("capacity", given)) > _MOST_SLOTS:
        raise InputError(f"capacity is {given:,}; the most is {_MOST_SLOTS:,}.")
    return step * math.ceil(wanted / step)


def coordinates(points: Any) -> Any:
    names = [str(name).lower() for name in getattr(points, "columns", ())]
    if {"x", "y"} <= set(names):
        points = points[[points.columns[names.index(axis)] for axis in "xy"]]
    points = checks.numeric("points", points, None, may_be_empty=True)
    points = points.reshape(0, 2) if points.shape == (0,) else points
    if points.ndim != 2 or points.shape[1] != 2:
        raise InputError(f"points must have shape (n, 2), not {points.shape}.")
    return points


class PatternModel(Model):
    points: eqx.AbstractVar[Any]
    capacity: eqx.AbstractVar[int]
    region: eqx.AbstractVar[Region]
    interaction: eqx.AbstractVar[Interaction]
    marks: eqx.AbstractVar[Any]  # int32 [points]
    max_thinning: ClassVar[int] = 256  # Clusters form and dissolve slowly.
    null_values: ClassVar[dict[str, float | None]] = {"gamma": 1.0, "beta": None}

    @property
    @abc.abstractmethod
    def mark_kinds(self) -> int: ...

    @property
    def data(self) -> Any:
        return self.points

    def identity(self) -> tuple[Any, ...]:
        marked = np.column_stack([self.points, self.marks])
        return marked[np.lexsort(marked.T)], self.region.origin, self.region.sides, self.region.area

    def describe(self) -> str:
        return f"{self.points.shape[-2]} points"

    @property
    def is_costly(self) -> bool:
        return self.capacity > _COSTLY

    @property
    def lanes(self) -> int:
        return 1 if self.is_costly else MANY_LANES if self.capacity <= _SMALL else FEW_LANES

    def initial(self, key: rng.Key, start: Array) -> Patterns:
        size, count = (
            len(self.observed) + self.interaction.has_core,
            min(len(self.points), self.capacity),
        )
        state = births.empty(self.lanes, self.capacity, size)
        if not count:
            return state
        points = jnp.asarray(self.points - self.region.origin)
        counts = jnp.where(jnp.asarray(start) == 2, 0, count)
        return births.lay_out(state, self.region, self.interaction, points, self.marks, counts)

    def kernel(self, theta: Array) -> Step:
        weights = jnp.pad(
            jnp.vectorize(self.natural, signature="(d)->(d)")(theta),
            ((0, 0), (0, int(self.interaction.has_core))),
            constant_values=_IN_CORE,
        )
        moves = np.int32(2 * len(self.points) + 16)
        facts = (
            self.region,
            self.interaction,
            np.int32(self.mark_kinds),
            jnp.maximum(weights, _IN_CORE),
            moves,
        )
        return lambda key, state: births.births_and_deaths(key, state, *facts)

    def statistics(self, state: Patterns) -> Array:
        return tidy(state.statistics[:, : len(self.observed)])

    def realize(self, state: Patterns) -> Array:
        """[lanes, capacity, 2], or 3 with marks, and NaN in the rows past the last point."""
        x, y, mark, *_, count = state.pattern
        columns = [
            x + self.region.origin[0],
            y + self.region.origin[1],
            *[mark] * (self.mark_kinds > 1),
        ]
        is_point = np.arange(self.capacity) < count[:, None]
        return jnp.where(is_point[..., None], jnp.stack(columns, -1), jnp.nan)

    def is_full(self, state: Patterns) -> Array:
        return state.pattern.count >= self.capacity - 1

    def enlarged(self) -> "PatternModel":
        if self.capacity >= min(_MOST_SLOTS, max(8192, 8 * len(self.points))):
            return self
        return self.replaced(capacity=min(2 * self.capacity, _MOST_SLOTS))

    def curves(self, data: Any) -> dict[str, tuple[Any, Any]]:
        points = np.asarray(data)[:, :2]
        sides, area = np.asarray(self.region.sides), float(self.region.area)
        return summaries.curves(points[~np.isnan(points[:, 0])], sides, area, len(self.points))
