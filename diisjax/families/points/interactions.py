"""spatstat's interactions. Each gives its statistics on a whole pattern, and their change when a
point is added."""

import abc
import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.runtime.errors import InputError
from diisjax.runtime.scalar import get, loop
from diisjax.runtime.staging import is_traced, numpy_for
from diisjax.runtime.types import Floats, Ints, Real, certain

TIE = 1 + 1e-9  # Pairs exactly at a radius lie at it, in whatever units they were rounded.
_ROWS = 32  # Across a disc, whose area is counted on a lattice: a row of it is one word.
_DISC = 15.5  # Its radius there.


class Near(NamedTuple):
    """The slots near a place at which a point is added or taken away, as lists of runs
    [lanes, width].

    A free slot, and the point's own, are endlessly far.
    """

    squared: list[Array]  # Distances.
    x: list[Array]
    y: list[Array]
    marks: list[Array]
    neighbours: list[Array]  # Without the point.
    own: tuple[Array, Array, Array]  # Its x, y and mark.

    def within(self, radius: Real) -> list[Array]:
        return [squared <= _square(radius * TIE) for squared in self.squared]


def _square(radius: Real) -> Array:
    return jnp.float32(radius**2)


def tallies(*kinds: list[Array]) -> list[Array]:
    """How many slots are True in each list of runs. Several counts share the bits of one sum, so
    that the distances behind them are worked out once."""
    bits = sum(run.shape[-1] for run in kinds[0]).bit_length()
    found = []
    for first in range(0, len(kinds), 31 // bits):
        group = kinds[first : first + 31 // bits]
        words = [run * np.int32(1 << bits * k) for k, runs in enumerate(group) for run in runs]
        total = functools.reduce(jnp.add, words).sum(-1, dtype=jnp.int32)
        found += [total >> bits * k & (1 << bits) - 1 for k in range(len(group))]
    return found


def close_pairs(points: Floats, reach: Real) -> tuple[Ints, Ints, Floats]:
    """Both ends and the squared distance of all pairs in reach, and of others under a trace."""
    if is_traced(points, reach):
        first, second = np.triu_indices(len(points), 1)
    else:
        from scipy.spatial import KDTree

        first, second = KDTree(points).query_pairs(float(reach) * TIE**2, output_type="ndarray").T
    return first, second, ((points[first] - points[second]) ** 2).sum(1)


class Interaction(eqx.Module):
    """Its statistics are one for each `gamma`, and last, with a hard core, the pairs inside it."""

    may_attract: ClassVar[bool] = False  # Whether a process exists with gamma above 1.
    counts_neighbours: ClassVar[bool] = False  # Whether it asks how many each point has.
    cost: ClassVar[float] = 1.0  # Of a sweep, beside Strauss's.

    @property
    @abc.abstractmethod
    def reach(self) -> Real: ...

    @property
    def has_core(self) -> bool:
        return False

    @property
    def bounds_points(self) -> bool:
        """Whether they stay finitely many, however much they attract."""
        return self.may_attract or self.has_core

    def with_radius(self, radius: Real) -> "Interaction":
        if not hasattr(self, "radius"):
            raise InputError(
                "The radius can be unknown in Strauss, StraussHard, Geyer and AreaInter."
            )
        return dataclasses.replace(self, radius=radius)  # type: ignore[call-arg]

    def for_simulator(self) -> "Interaction":
        """What a model keeps of it, once the data's statistics have been found."""
        return self

    @property
    def first_gammas(self) -> Real:
        """Where the search for the posterior begins."""
        return 1.0 if self.may_attract else 0.7

    @abc.abstractmethod
    def total(self, points: Floats, marks: Ints) -> Floats: ...

    @abc.abstractmethod
    def change(self, near: Near) -> Array: ...


class Bands(Interaction):
    """Each statistic counts the pairs in a band of distances, and perhaps of one pair of marks."""

    outer: Floats  # [statistics]: a pair counts up to this distance.
    is_banded: bool = eqx.field(static=True)  # If so, only beyond the last one's.
    kind: Ints | None = None  # [marks, marks]: the one statistic that a pair may count for, or -1.
    core: bool = eqx.field(static=True, default=False)

    @property
    def reach(self) -> Real:
        return self.outer.max(initial=0)

    @property
    def has_core(self) -> bool:
        return self.core

    def with_radius(self, radius: Real) -> Interaction:
        if self.kind is not None or self.is_banded or len(self.outer) != 1 + self.core:
            return super().with_radius(radius)
        if self.core and radius <= self.outer[1]:
            raise InputError("Every radius must be larger than the hard core.")
        return dataclasses.replace(self, outer=np.append(radius * TIE, self.outer[1:]))

    def total(self, points: Floats, marks: Ints) -> Floats:
        first, second, squared = close_pairs(points, self.reach)
        inside = squared[:, None] <= self.outer**2
        if self.kind is not None:
            inside &= self.kind[marks[first], marks[second], None] == np.arange(len(self.outer))
        counts = inside.sum(0) * 1.0
        return np.diff(counts, prepend=0) if self.is_banded else counts

    def change(self, near: Near) -> Array:
        if not len(self.outer):
            return jnp.zeros((len(near.own[0]), 0))

        def band(outer: Floats) -> list[Array]:
            return [run <= _square(outer) for run in near.squared]

        def by_own_mark(values: Array) -> Array:
            return sum(value * (near.own[2][:, None] == mark) for mark, value in enumerate(values))  # type: ignore[return-value]

        if self.kind is None:
            counts = jnp.column_stack(tallies(*map(band, self.outer))).astype(float)
            return jnp.diff(counts, prepend=0.0) if self.is_banded else counts
        bands = []
        for mark, kinds in enumerate(self.kind):
            reach = by_own_mark(
                jnp.array([get(self.outer, jnp.maximum(kind, 0)) for kind in kinds])
            )
            bands += [[a & (b == mark) for a, b in zip(band(reach), near.marks, strict=True)]]
        total = jnp.zeros((len(near.own[0]), len(self.outer)))
        for count, kinds in zip(tallies(*bands), self.kind, strict=True):
            total += count[:, None] * (by_own_mark(kinds) == np.arange(len(self.outer)))
        return total


class WithCores(Interaction):
    """With a hard core for each pair of marks that `cores` counts."""

    soft: Bands
    cores: Bands

    @property
    def reach(self) -> Real:
        return numpy_for(self).maximum(self.soft.reach, self.cores.reach)

    @property
    def has_core(self) -> bool:
        return True

    @property
    def bounds_points(self) -> bool:
        return bool(np.all(np.diagonal(certain(self.cores.kind)) >= 0))

    def total(self, points: Floats, marks: Ints) -> Floats:
        return np.append(self.soft.total(points, marks), self.cores.total(points, marks).sum())

    def change(self, near: Near) -> Array:
        return jnp.column_stack([self.soft.change(near), sum(self.cores.change(near).T)])


class Geyer(Interaction):
    radius: Real
    saturation: Real
    may_attract: ClassVar[bool] = True
    counts_neighbours: ClassVar[bool] = True
    cost: ClassVar[float] = 4.0

    @property
    def reach(self) -> Real:
        return self.radius

    def total(self, points: Floats, marks: Ints) -> Floats:
        first, second, squared = close_pairs(points, self.radius)
        ends = np.array([first, second])[:, squared <= (self.radius * TIE) ** 2]
        return np.minimum(np.bincount(ends.ravel()), self.saturation).sum(keepdims=True)

    def change(self, near: Near) -> Array:
        close, whole = near.within(self.radius), jnp.floor(self.saturation).astype(jnp.int32)
        runs = list(zip(close, near.neighbours, strict=True))
        count, gains, partial = tallies(
            close,
            [is_close & (others < whole) for is_close, others in runs],
            [is_close & (others == whole) for is_close, others in runs],
        )
        own = jnp.minimum(count, self.saturation)
        return (own + gains + partial * (self.saturation - whole))[:, None]


class AreaInter(Interaction):
    """Areas are counted on a lattice of spacing radius / 15.5, which errs by under 1% of a disc."""

    radius: Floats
    may_attract: ClassVar[bool] = True
    cost: ClassVar[float] = 16.0

    @property
    def reach(self) -> Real:
        return 2 * self.radius

    def _spans(self, x: Floats, y: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """The first lattice column that the disc covers in each row, and the one past its last."""
        xp, scale = numpy_for(x), (_DISC / self.radius).astype(x.dtype)
        half = xp.sqrt(xp.maximum(_DISC**2 - (rows - y * scale) ** 2, 0))
        return xp.ceil(x * scale - half), xp.ceil(x * scale + half)

    def _corner(self, value: Floats) -> Floats:
        return numpy_for(value).ceil(value * (_DISC / self.radius).astype(value.dtype) - _DISC)

    def total(self, points: Floats, marks: Ints) -> Floats:
        rows = self._corner(points[:, 1:]) + np.arange(_ROWS)
        start, stop = self._spans(points[:, :1], points[:, 1:], rows)
        along = rows * (stop.max(initial=0) + 2 * _ROWS)  # Lays the rows end to end.
        order = np.argsort((start + along).ravel())
        start, stop = ((ends + along).ravel()[order] for ends in (start, stop))
        covered = np.maximum.accumulate(stop)[:-1]
        twice = np.maximum(np.minimum(covered, stop[1:]) - start[1:], 0).sum()
        return np.array([twice / (math.pi * _DISC**2)])

    def change(self, near: Near) -> Array:
        own_x, own_y = (value[:, None] for value in near.own[:2])
        left, rows = self._corner(own_x), self._corner(own_y) + np.arange(_ROWS, dtype=np.float32)

        def disc(x: Array, y: Array) -> Array:
            ends = (jnp.clip(end - left, 0, _ROWS) for end in self._spans(x, y, rows))
            start, stop = (jnp.left_shift(np.int32(1), end.astype(jnp.int32)) for end in ends)
            return stop - start

        is_close, xs, ys = (
            jnp.concatenate(runs, 1) for runs in (near.within(self.reach), near.x, near.y)
        )
        slots = np.arange(is_close.shape[1], dtype=np.int32)

        def picked(run: Array, slot: Array) -> Array:
            """As bits: XLA hands a sum of floats to a library, which a native loop cannot call."""
            if len(run) == 1:
                return get(run[0], slot[0, 0]).reshape(1, 1)
            bits = jnp.where(slots == slot, lax.bitcast_convert_type(run, jnp.int32), 0)
            total = bits.sum(1, keepdims=True, dtype=jnp.int32)
            return lax.bitcast_convert_type(total, jnp.float32)

        def add_next(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            slot = jnp.where(is_close & (slots > carry[0]), slots, len(slots)).min(1, keepdims=True)
            x, y = (picked(run, slot) for run in (xs, ys))
            return slot, carry[1] | jnp.where(slot < len(slots), disc(x, y), 0)

        none = (jnp.full(left.shape, -1, jnp.int32), jnp.zeros(rows.shape, jnp.int32))
        twice = loop(tallies([is_close])[0].max(), add_next, none)[1] & disc(own_x, own_y)
        return lax.population_count(twice).sum(1, keepdims=True, dtype=jnp.int32).astype(float) / (
            math.pi * _DISC**2
        )


def within(radii: Floats, kind: Ints | None = None, core: bool = False) -> Bands:
    return Bands(radii * TIE, False, kind, core)
