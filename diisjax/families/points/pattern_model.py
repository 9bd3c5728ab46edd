"""What the models of a point pattern share: the simulator, its capacity, and the checks."""

import abc
import functools
import math
import sys
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.families.points import births, padding, summaries
from diisjax.families.points.births import Patterns
from diisjax.families.points.cells import Grid
from diisjax.families.points.interactions import Interaction
from diisjax.families.points.region import Region
from diisjax.families.points.tiles import Tiles
from diisjax.inputs import checks
from diisjax.modelling.model import FEW_LANES, MANY_LANES, Model, Traits
from diisjax.modelling.parts import (
    Anchor,
    Display,
    Identity,
    Padding,
    SizeLimit,
    Step,
)
from diisjax.normalizer.reduced import Form
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.linalg import padded_to, tidy
from diisjax.runtime.staging import on_host
from diisjax.runtime.types import Floats, Geometry, Ints, Real, TableLike

_MOST_POINTS = 100_000
_MOST_SLOTS = 2**18
_MANY_SLOTS = 1024  # Beyond, 32 chains would make too few blocks. Clusters count eightfold.
_NEVER_CLOSE = 1e-3  # Twice the pairs that a Poisson process would have within reach.
_MOST_CROSSED = 4  # The commonest kinds of point get cross-type curves, of which these make ten.
_IN_CORE = -1e4  # The weight of a pair inside a hard core: its exponential is 0.


def capacity_for(count: int, given: int | None) -> int:
    """In steps of an eighth, so that patterns of about one size share compiled code."""
    if count > _MOST_POINTS:
        raise InputError(
            f"There are {count:,} points; the most is {_MOST_POINTS:,}. Fit a smaller window."
        )
    wanted = count + 6 * math.sqrt(2 * count) + 12
    step = 32
    if given is None:
        step = max(step, 2 ** int(math.log2(wanted) - 3))
    elif (wanted := checks.whole_number("capacity", given)) > _MOST_SLOTS:
        raise InputError(f"capacity is {given:,}; the most is {_MOST_SLOTS:,}.")
    return step * math.ceil(wanted / step)


def shared_capacities(
    counts: Sequence[int], areas: Sequence[Real], given: Sequence[int | None]
) -> list[int]:
    """For patterns that share their intensity. One with few points is then simulated with more."""
    if len(counts) == 1:
        return [capacity_for(counts[0], given[0])]
    shares = np.array(areas) / np.array(areas).sum()
    expected = np.minimum(shares * sum(counts), _MOST_POINTS)
    return list(map(capacity_for, np.maximum(counts, expected).astype(int).tolist(), given))


def _from_geometry(points: Floats | Geometry) -> Floats:
    """Shapely points, alone or in a frame's column, as an array. Anything else stays as it is."""
    if "shapely" not in sys.modules:
        return points
    import shapely

    geometry: Geometry = getattr(points, "geometry", points)
    is_column = isinstance(geometry, list | tuple) or getattr(geometry, "ndim", 0) == 1
    first = next(iter(geometry), None) if is_column else geometry
    if not isinstance(first, shapely.Geometry):
        return points
    shapes = np.ravel(np.array(geometry, object))
    is_point = np.isin(shapely.get_type_id(shapes), (0, 4)) & ~shapely.is_empty(shapes)
    for index in np.flatnonzero(~is_point)[:1]:
        raise InputError(
            f"Geometry {index} is not a point, and has no coordinates to use. Drop it, or take "
            "its centroid."
        )
    return shapely.get_coordinates(shapes)


def warn_of_pattern(points: Floats, reach: Real, sides: Floats) -> None:
    """Of what is legal, but hardly meant."""
    if reach and (twins := len(points) - len(np.unique(points, axis=0))):
        notice(
            f"{twins:,} points repeat another's coordinates, and count as its close neighbours. "
            "If rows were doubled, drop them; if coordinates were rounded, jitter them."
        )
    if len(points) > 1 and reach >= np.hypot(*sides):
        notice(
            f"The interaction reaches {reach:g}, across the whole window, so every point is every "
            "other's neighbour. Give the radius in the coordinates' units."
        )
    if len(points) > 1 and 0 < np.pi * reach**2 * len(points) ** 2 < _NEVER_CLOSE * sides.prod():
        notice(
            f"The interaction reaches only {reach:g}, within which no two points would lie even "
            "by chance. Give the radius in the coordinates' units."
        )


def coordinates(points: TableLike) -> Floats:
    points = _from_geometry(points)
    names = [str(name).lower() for name in getattr(points, "columns", ())]
    if {"x", "y"} <= set(names):
        points = points[[points.columns[names.index(axis)] for axis in "xy"]]
    points = checks.numeric("points", points, None, may_be_empty=True)
    points = points.reshape(0, 2) if points.shape == (0,) else points
    if points.ndim != 2 or points.shape[1] != 2:
        raise InputError(f"points must have shape (n, 2), not {points.shape}.")
    return points


class LogScale(Form):
    """The first `linear` parameters are natural ones, and the others are their exponentials."""

    linear: int = eqx.field(static=True)

    def natural(self, theta: Array) -> Array:
        return jnp.append(theta[: self.linear], jnp.log(theta[self.linear :]))


class PatternModel(Model):
    points: eqx.AbstractVar[Floats]
    capacity: eqx.AbstractVar[int]
    grid: eqx.AbstractVar[Grid]
    region: eqx.AbstractVar[Region]
    interaction: eqx.AbstractVar[Interaction]
    marks: eqx.AbstractVar[Ints]  # int32 [points]
    null_values: ClassVar[dict[str, float | None]] = {"gamma": 1.0, "beta": None}

    @property
    @abc.abstractmethod
    def mark_kinds(self) -> int: ...

    @property
    def mark_names(self) -> tuple[str, ...]:
        return ()

    @property
    def trend_size(self) -> int:
        return self.mark_kinds

    @property
    def has_border(self) -> bool:
        return False

    def columns(self, x: Array, y: Array, mark: Array) -> Array:
        """The trend's, along a last axis; and after them any offset."""
        kinds = mark[..., None] == np.arange(self.mark_kinds)
        return jnp.concatenate([kinds, self.region.covariates(x, y, mark)], -1)

    def with_radii(self, radii: Floats) -> list["PatternModel"]:
        """Models with one shape, which so share their compiled code."""
        each = [self.interaction.with_radius(np.float64(radius)) for radius in radii]
        local, reach = self.points - self.region.origin, max(one.reach for one in each)
        grid = Grid.for_pattern(local, self.region.sides, reach, self.capacity, each[0].cost)
        observed = (np.append(self.observed[:-1], one.total(local, self.marks)[0]) for one in each)
        return [
            self.replaced(**self.fields_for(one, radius), grid=grid, observed=own)
            for one, radius, own in zip(each, radii, observed, strict=True)
        ]

    def fields_for(self, interaction: Interaction, radius: float) -> dict[str, object]:
        return {"interaction": interaction}

    @property
    def data(self) -> Floats:
        return self.points

    @abc.abstractmethod
    def as_poisson(self, theta: Array) -> tuple[Array, Array]:
        """A point near `theta` at which the process is Poisson's, and log C there."""

    @property
    def anchor(self) -> Anchor:
        return self.as_poisson

    @property
    def size_limit(self) -> SizeLimit:
        return SizeLimit(self._is_full, self._enlarged)

    @property
    def padding(self) -> Padding:
        return Padding((self.grid.is_sorted, padding.kind_of(self.region)), type(self).alike)

    @classmethod
    def alike(cls, models: Sequence[Self]) -> list[Model]:
        """The further points are NaN."""
        capacities, count = [own.capacity for own in models], max(len(own.points) for own in models)
        grid = Grid.covering([own.grid for own in models], capacities)
        return [
            own.replaced(
                points=padded_to(own.points, (count,), np.nan), capacity=max(capacities), grid=grid
            )
            for own in models
        ]

    @property
    def point_count(self) -> Array:
        """In the data, without any padding."""
        return jnp.sum(~jnp.isnan(self.points[:, 0]))

    @property
    def display(self) -> Display:
        frame = functools.cache(lambda: summaries.Frame.of(on_host(self.region), len(self.points)))

        def curves(data: Floats) -> dict[str, tuple[Floats, Floats]]:
            rows = self._rows_of(data)
            if self.has_border:  # The points beyond it are given, and not modelled.
                rows = rows[frame().holds(rows[:, :2])]
            commonest = np.argsort(-np.bincount(self.marks), kind="stable")[:_MOST_CROSSED]
            kinds = {k: name for k, name in enumerate(self.mark_names) if k in commonest}
            return summaries.curves(frame(), rows, kinds if self.mark_kinds > 1 else {})

        return Display(lambda: self.points.size, curves=curves, plain=self._rows_of)

    @property
    def identity(self) -> Identity:
        marked, region = np.column_stack([self.points, self.marks]), self.region
        in_order = marked[np.lexsort(marked.T)]
        return Identity((in_order, region.origin, region.sides, np.asarray(region.area)))

    def describe(self) -> str:
        return f"{self.points.shape[-2]} points"

    def remarks(self) -> list[str]:
        return [f"Points interact up to a distance of {float(self.interaction.reach):g}."]

    @property
    def traits(self) -> Traits:
        """Clusters form and dissolve slowly."""
        grid, slots = self.grid, self.grid.slots(self.capacity)
        if grid.is_sorted:
            return Traits(slots * (0.15 + 2e-4 * grid.searched * self.interaction.cost), 1, 256)
        cost = slots * (0.03 + 2e-4 * grid.searched) * self.interaction.cost
        is_large = slots * (1 + 7 * self.interaction.may_attract) > _MANY_SLOTS
        return Traits(cost, FEW_LANES if is_large else MANY_LANES, 256)

    def initial(self, key: rng.Key, start: Array) -> Patterns:
        size = len(self.observed) - self.trend_size + self.interaction.has_core
        wanted = (jnp.asarray(start) != 2)[:, None]
        local = jnp.float32(self.points - self.region.origin)
        if self.has_border:
            wanted |= ~self.region.contains(*local.T)
        wanted &= ~jnp.isnan(local[:, 0])
        return births.from_data(self.grid.slots(self.capacity), local, self.marks, wanted, size)

    def kernel(self, theta: Array) -> Step:
        coef, weights = jnp.split(jax.vmap(self.natural)(theta), [self.trend_size], 1)
        # A gamma of 0 acts as a hard core.
        core = ((0, 0), (0, int(self.interaction.has_core)))
        weights = jnp.pad(jnp.maximum(weights, _IN_CORE), core, constant_values=_IN_CORE)

        def log_trend(x: Array, y: Array, mark: Array) -> Array:
            columns = self.columns(x, y, mark)
            slopes = [*coef.T[..., None], 1.0][: columns.shape[-1]]
            return sum((columns[..., k] * slope for k, slope in enumerate(slopes)), jnp.zeros(()))

        facts = (self.grid, self.region, Tiles.of(self.region), self.interaction)
        return lambda key, state: births.sweep(
            key, state, *facts, self.mark_kinds, log_trend, weights, self.has_border
        )

    def statistics(self, state: Patterns) -> Array:
        counts = state.is_point & (self.region.contains(*state[:2]) if self.has_border else True)
        each = self.columns(*state[:3])[..., : self.trend_size]
        trend = jnp.where(counts[..., None], each, 0).sum(1)
        return jnp.concatenate([trend, tidy(state.pairs)], 1)[:, : len(self.observed)]

    def realize(self, state: Patterns) -> Array:
        """[lanes, capacity, 2], or 3 with marks, and NaN in the rows past the last point."""
        places = jnp.minimum(jnp.stack(state[:2], -1), self.region.sides) + self.region.origin
        rows = jnp.concatenate([places, *[state.mark[..., None]] * (self.mark_kinds > 1)], -1)
        order = jnp.argsort(~state.is_point, axis=1)[:, : self.capacity, None]
        return jnp.take_along_axis(jnp.where(state.is_point[..., None], rows, jnp.nan), order, 1)

    def _is_full(self, state: Patterns) -> Array:
        return state.is_crowded | (state.is_point.sum(1) >= self.capacity - 1)

    def _enlarged(self) -> "PatternModel | None":
        if self.capacity >= min(_MOST_SLOTS, max(8192, 8 * len(self.points))):
            return None
        capacity = min(2 * self.capacity, _MOST_SLOTS)
        return self.replaced(capacity=capacity, grid=self.grid.deepened(capacity))

    def _rows_of(self, data: Floats) -> Floats:
        """x, y and any mark of each point. Only simulated patterns hold their own marks."""
        rows = np.asarray(data)
        if self.mark_kinds > 1 and rows.shape[1] == 2:
            rows = np.column_stack([rows, self.marks])
        return rows[~np.isnan(rows[:, 0])]
