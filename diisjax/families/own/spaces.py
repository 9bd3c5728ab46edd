"""Where one row of data lives: which rows belong, and a random move from one to another.

A move changes about one value, on a scale that is drawn anew each time, so that no single scale
has to be right.
"""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from numpyro.distributions import constraints, transforms

from diisjax.priors.programs.sites import wrapped
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Bools, Floats, Real

Moved = tuple[Array, Real]  # A row, and the log of the move's Hastings ratio.
FEW_VALUES = 64  # Of a bounded integer, which a sum can list and a plain move can cross.
Jump = Callable[[rng.Key, Array, Array], Moved]  # From a key, a row and a place in it.
_FARTHEST = 1e17  # For a jump. Beyond, whole numbers would soon overflow.


def _stride(key: rng.Key, shape: tuple[int, ...] = ()) -> Array:
    """Normal, with an sd between a tenth and 3."""
    scale = 30 ** rng.uniform(rng.fold_in(key, 0)) / 10
    return scale * ndtri(rng.uniform(rng.fold_in(key, 1), shape))


def _added(row: Array, place: Array, change: Real) -> Array:
    return row + jnp.where(jnp.arange(row.size).reshape(row.shape) == place, change, 0)


def _stretched(key: rng.Key, point: Array, place: Array, centre: Array, scale: Real) -> Moved:
    """One value makes a step in asinh((value - centre) / scale), so the steps lengthen with the
    distance from the centre, and cross a tail that falls like a power. With the log Jacobian."""
    old = jnp.arcsinh((point - centre) / scale)
    new = _added(old, place % point.size, _stride(key))
    moved = jnp.where(new == old, point, centre + scale * jnp.sinh(new))
    log_ratio = jnp.log(jnp.cosh(new) / jnp.cosh(old)).sum()
    return moved, jnp.where(
        jnp.all(jnp.abs(moved - centre) < _FARTHEST * scale), log_ratio, -jnp.inf
    )


class RowSpace(eqx.Module):
    dtype: ClassVar[type] = float

    @abc.abstractmethod
    def contains(self, rows: Floats) -> Bools:
        """For each row."""

    def spread(self, rows: Array) -> Array:
        """The scale of the moves, before any tuning."""
        return jnp.ones(())

    @abc.abstractmethod
    def move(self, key: rng.Key, row: Array, place: Array, scale: Real, rows: Floats) -> Moved:
        """`place` counts up through the row's values, and `rows` is the data."""

    def jumps(self, scale: Real, rows: Array) -> Jump | None:
        """A move that goes much farther, where the support is wide enough to need one."""
        return None


def _all(holds: Bools) -> Bools:
    return cast(Bools, holds.reshape(len(holds), -1).all(1))


def _sd(rows: Array) -> Array:
    each, pooled = rows.std(0), rows.std()
    return jnp.where(each > 0, each, jnp.where(pooled > 0, pooled, 1))


class Integers(RowSpace):
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)
    dtype: ClassVar[type] = int

    def contains(self, rows: Floats) -> Bools:
        return _all((rows >= self.low) & (rows <= self.high) & (rows % 1 == 0))

    def spread(self, rows: Array) -> Array:
        return _sd(1.0 * rows)

    def move(self, key: rng.Key, row: Array, place: Array, scale: Real, rows: Floats) -> Moved:
        if self.high == self.low + 1:
            return _added(row, place, int(self.low + self.high) - 2 * row), 0.0
        stride = _stride(key) * jnp.minimum(scale, self.high - self.low)
        moved = _added(row, place, (jnp.sign(stride) * jnp.ceil(jnp.abs(stride))).astype(int))
        is_inside = self.contains(moved[None])[0]
        return jnp.where(is_inside, moved, row), 0.0

    def jumps(self, scale: Real, rows: Array) -> Jump | None:
        """Into the tails; or by the difference of two rows of the data, which crosses gaps.

        A whole number stands for the unit interval around it, from which a real one is drawn.
        """
        if self.high - self.low < FEW_VALUES:
            return None
        centre, unit = jnp.median(rows, 0), jnp.clip(scale, 1, 10)

        def jump(key: rng.Key, row: Array, place: Array) -> Moved:
            variates = rng.uniform(rng.fold_in(key, 2), (4,))
            point = _added(1.0 * row, place, variates[3] - 0.5)
            far, log_ratio = _stretched(key, point, place, centre, unit)
            first, second = rows[(variates[:2] * len(rows)).astype(int)]
            crosses = variates[2] < 0.3
            moved = jnp.where(crosses, row + first - second, jnp.round(far).astype(int))
            is_inside = self.contains(moved[None])[0]
            return jnp.where(is_inside, moved, row), jnp.where(crosses, 0, log_ratio)

        return jump


class Permutations(RowSpace):
    dtype: ClassVar[type] = int

    def contains(self, rows: Floats) -> Bools:
        first = rows.min()
        return _all(np.sort(rows) == first + np.arange(rows.shape[-1])) & (first in (0, 1))

    def move(self, key: rng.Key, row: Array, place: Array, scale: Real, rows: Floats) -> Moved:
        """Swaps two values that are near in place, or two that are near in size."""
        size, variates = row.shape[-1], rng.uniform(key, (2,))
        other = (place + jnp.floor(size ** (variates[0] ** 2)).astype(int)) % size
        order = jnp.where(variates[1] < 0.5, jnp.arange(size), row - row.min())
        is_first, is_second = order == place, order == other
        gap = (row * is_second).sum() - (row * is_first).sum()
        return row + gap * is_first - gap * is_second, 0.0


class Sphere(RowSpace):
    def contains(self, rows: Floats) -> Bools:
        return _all(np.abs(np.linalg.norm(rows, axis=-1) - 1) < 1e-3)

    def move(self, key: rng.Key, row: Array, place: Array, scale: Real, rows: Floats) -> Moved:
        """Now and then to the opposite point, where a distribution of axes has its other mode."""
        moved = row + scale * _stride(key, row.shape)
        moved *= jnp.where(rng.uniform(rng.fold_in(key, 2)) < 0.05, -1, 1)
        moved /= jnp.linalg.norm(moved, axis=-1, keepdims=True)
        if row.ndim > 1:  # One direction of several.
            lines = jnp.arange(row.size).reshape(row.shape) // row.shape[-1]
            moved = jnp.where(lines == place // row.shape[-1], moved, row)
        return moved, 0.0


class Circle(RowSpace):
    def contains(self, rows: Floats) -> Bools:
        return _all((rows >= -math.pi) & (rows <= 2 * math.pi))

    def move(self, key: rng.Key, row: Array, place: Array, scale: Real, rows: Floats) -> Moved:
        return wrapped(_added(row, place, scale * _stride(key))), 0.0


class Reals(RowSpace):
    """An image of the real line, or of several."""

    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)
    is_simplex: bool = eqx.field(static=True, default=False)

    @property
    def _map(self) -> transforms.Transform:
        if self.is_simplex:
            return transforms.StickBreakingTransform()
        if self.low == -math.inf:
            is_free = self.high == math.inf
            return transforms.biject_to(
                constraints.real if is_free else constraints.less_than(self.high)
            )
        if self.high == math.inf:
            return transforms.biject_to(constraints.greater_than(self.low))
        return transforms.biject_to(constraints.interval(self.low, self.high))

    def contains(self, rows: Floats) -> Bools:
        sums_to_one = _all(np.abs(rows.sum(-1) - 1) < 1e-3) if self.is_simplex else True
        return _all((rows > self.low) & (rows < self.high)) & sums_to_one

    def to_line(self, rows: Array) -> Array:
        return self._map.inv(rows)

    def from_line(self, point: Array) -> Moved:
        """With the log Jacobian. Where rounding reaches an end, that is -inf."""
        row = self._map(point)
        is_inside = jnp.all((row > self.low) & (row < self.high))
        log_jacobian = self._map.log_abs_det_jacobian(point, row).sum()
        middle = self._map(jnp.zeros_like(point))
        return jnp.where(is_inside, row, middle), jnp.where(is_inside, log_jacobian, -jnp.inf)

    def spread(self, rows: Array) -> Array:
        return _sd(self.to_line(rows))

    def move(self, key: rng.Key, row: Array, place: Array, scale: Real, rows: Floats) -> Moved:
        """Or by the difference of two rows of the data, which follows ridges and crosses gaps."""
        point, variates = self.to_line(row), rng.uniform(rng.fold_in(key, 2), (3,))
        first, second = self.to_line(rows[(variates[:2] * len(rows)).astype(int)])
        far = point + (first - second) * jnp.where(variates[2] < 0.15, 1, point.size**-0.5)
        near = _added(point, place % point.size, scale * _stride(key))
        moved, log_jacobian = self.from_line(
            jnp.where((variates[2] < 0.3) & (len(rows) > 2), far, near)
        )
        return moved, log_jacobian - self.from_line(point)[1]

    def jumps(self, scale: Real, rows: Array) -> Jump | None:
        centre = jnp.median(self.to_line(rows), 0)

        def jump(key: rng.Key, row: Array, place: Array) -> Moved:
            far, log_ratio = _stretched(key, point := self.to_line(row), place, centre, scale)
            moved, log_jacobian = self.from_line(far)
            return moved, log_ratio + log_jacobian - self.from_line(point)[1]

        return jump


def read_space(support: object, shape: tuple[int, ...]) -> RowSpace:
    """`shape` is one row's."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    is_permutation = isinstance(support, str) and support == "permutation"
    is_vector = is_permutation or support in (constraints.sphere, constraints.simplex)
    if is_vector and (not shape or shape[-1] < 2 or (is_permutation and len(shape) > 1)):
        raise InputError(
            f"With this support a row is a vector, so data must be [rows, values], not rows of "
            f"shape {shape}. For a single one, pass data[None]."
        )
    if is_permutation:
        return Permutations()
    if not isinstance(support, constraints.Constraint):
        raise InputError(
            f'support must be from numpyro.distributions.constraints, or "permutation", not '
            f"{support!r}."
        )
    named = {"sphere": Sphere(), "circular": Circle(), "boolean": Integers(0, 1)}
    for name, space in (
        named | {"simplex": Reals(0, 1, True), "real": Reals(-math.inf, math.inf)}
    ).items():
        if support is getattr(constraints, name):
            return space
    ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    if support.event_dim or np.ndim(ends[0]) or np.ndim(ends[1]) or np.isinf(ends).all():
        raise InputError(
            f"The support {support} is not one of: real, positive, interval, circular, sphere, "
            "simplex, boolean, integer_interval, nonnegative_integer. Ends must be single numbers."
        )
    return (Integers if support.is_discrete else Reals)(float(ends[0]), float(ends[1]))
