"""Sums, series and quadrature rules for one small row.

A rule's `level` is about its nodes along one axis. Unbounded axes are laid around the row's own
mass, by its mean and covariance on the real line, and their nodes thin out as sinh does.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.families.own.spaces import (
    FEW_VALUES,
    Circle,
    Integers,
    Permutations,
    Reals,
    RowSpace,
    Sphere,
)
from diisjax.runtime import linalg

LogF = Callable[[Array], Array]  # Of one row.
_PLACING_LEVEL, _PLACINGS = 24, 8
_LARGEST = 1e15  # How far a series with long tails goes. Floats hold whole numbers up to 9e15.


class Nodes(NamedTuple):
    rows: Array
    log_weights: Array
    points: Array  # The rows on the real line, where the support is an image of it.
    log_volumes: Array  # The weights there, without the Jacobian.


class Frame(NamedTuple):
    mean: Array
    factor: Array


def is_whole(space: RowSpace) -> bool:
    """Whether the rule lists every row, whatever its level."""
    is_short = isinstance(space, Integers) and space.high - space.low < FEW_VALUES
    return is_short or isinstance(space, Permutations)


def follows_mass(space: RowSpace) -> bool:
    return isinstance(space, Integers | Reals) and not is_whole(space)


def _axes(space: RowSpace, shape: tuple[int, ...]) -> int:
    loses_one = isinstance(space, Sphere) or (isinstance(space, Reals) and space.is_simplex)
    return math.prod(shape) - loses_one * math.prod(shape[:-1])


def count(space: RowSpace, shape: tuple[int, ...], level: int) -> float:
    """Of the nodes. Infinite where there is no rule."""
    axes = _axes(space, shape)
    if isinstance(space, Permutations):
        return math.factorial(min(axes, 20))
    if isinstance(space, Integers) and is_whole(space):
        return (space.high - space.low + 1) ** min(axes, 64)
    if axes > 3 or (isinstance(space, Sphere) and (len(shape) > 1 or axes > 2)):
        return math.inf
    return level**axes * (2 if isinstance(space, Sphere | Circle) else 1)


def grid(axis: np.ndarray, axes: int) -> np.ndarray:
    return axis[np.indices((len(axis),) * axes).reshape(axes, -1).T]


def _on_sphere(size: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Equal steps around, and Gauss-Legendre in height."""
    turns = np.arange(2 * level) * math.pi / level
    ring = np.c_[np.cos(turns), np.sin(turns)]
    if size == 2:
        return ring, np.full(len(ring), math.pi / level)
    heights, weights = np.polynomial.legendre.leggauss(level)
    around = np.sqrt(1 - heights**2)[:, None, None] * ring
    points = np.c_[around.reshape(-1, 2), heights.repeat(len(ring))]
    return points, weights.repeat(len(ring)) * math.pi / level


def _on_integers(space: Integers, axes: int, level: int, frame: Frame) -> tuple[Array, Array]:
    """Consecutive values where they reach, and else every so many."""
    sd = jnp.sqrt((frame.factor**2).sum(1))
    reach = 1.5 * math.sqrt(level) * sd
    low, high = (
        jnp.maximum(frame.mean - reach, space.low),
        jnp.minimum(frame.mean + reach, space.high),
    )
    # Skipping values is exact only for a smooth bump that is clear of the ends.
    is_clear = (frame.mean - 6 * sd > space.low) & (frame.mean + 6 * sd < space.high)
    stride = jnp.where(is_clear, jnp.maximum(jnp.round((high - low) / level), 1), 1)
    first = jnp.minimum(
        jnp.round(frame.mean - stride * level / 2), space.high - stride * (level - 1)
    )
    points = jnp.maximum(first, space.low) + stride * grid(np.arange(level), axes)
    return points, jnp.full(len(points), jnp.log(stride).sum())


def _widening_steps(level: int) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers about 0 whose gaps widen as sinh does, and their weights in a sum over all.

    By the Euler-Maclaurin formula, the sum of f over a gap of g is the trapezoid's, less
    (g^3 - g) f'' / 12. Here f'' is the mean of the divided differences at the gap's two ends.
    """
    bend = max(math.sqrt(level) / 2, level / 2 / math.log(_LARGEST))
    steps = np.round(bend * np.sinh((np.arange(level) - level // 2) / bend))
    gaps = np.diff(steps)
    before, after, weights = gaps[:-1], gaps[1:], np.gradient(steps)
    corrections = -(before**3 - before + after**3 - after) / (12 * (before + after))
    weights[:-2] += corrections / before
    weights[1:-1] -= corrections / before + corrections / after
    weights[2:] += corrections / after
    return steps, weights


def _with_long_tails(space: Integers, axes: int, level: int, frame: Frame) -> tuple[Array, Array]:
    """For tails that fall like a power. The values are consecutive at an end that has mass."""
    (steps, weights), sd = _widening_steps(level), jnp.linalg.norm(frame.factor, axis=1)
    centre = jnp.where(frame.mean + 3 * sd > space.high, space.high, jnp.round(frame.mean))
    centre = jnp.where(frame.mean - 3 * sd < space.low, space.low, centre)
    return centre + grid(steps, axes), jnp.log(grid(weights, axes)).sum(1)


def _on_line(axes: int, level: int, frame: Frame) -> tuple[Array, Array]:
    t = np.linspace(-1, 1, level) * 0.55 * math.sqrt(level)
    steps = grid(t, axes)
    log_volume = axes * np.log(2 * (t[1] - t[0])) + jnp.log(jnp.diagonal(frame.factor)).sum()
    points = frame.mean + 2 * np.sinh(steps) @ frame.factor.T
    return points, np.log(np.cosh(steps)).sum(1) + log_volume


def at_points(space: RowSpace, shape: tuple[int, ...], points: Array, log_volumes: Array) -> Nodes:
    """The nodes at those points of the real line. One outside the support has no weight."""
    log_jacobians: jax.typing.ArrayLike
    if isinstance(space, Integers):
        is_inside = jnp.all((points >= space.low) & (points <= space.high), 1)
        points = jnp.clip(points, space.low, space.high)
        rows, log_jacobians = points.astype(int), jnp.where(is_inside, 0, -jnp.inf)
    elif isinstance(space, Reals):
        inner = (*shape[:-1], -1) if shape else ()
        rows, log_jacobians = jax.vmap(lambda point: space.from_line(point.reshape(inner)))(points)
    else:
        rows, log_jacobians = points, 0.0
    return Nodes(rows.reshape(-1, *shape), log_volumes + log_jacobians, points, log_volumes)


def nodes(
    space: RowSpace, example: Array, level: int, frame: Frame | None, has_long_tails: bool = False
) -> Nodes:
    shape, size, axes = example.shape, example.size, _axes(space, example.shape)
    if frame is not None and isinstance(space, Integers):
        rule = _with_long_tails if has_long_tails else _on_integers
        return at_points(space, shape, *rule(space, axes, level, frame))
    if frame is not None:
        return at_points(space, shape, *_on_line(axes, level, frame))
    weights = np.ones(())
    if isinstance(space, Sphere):
        rows, weights = _on_sphere(size, level)
    elif isinstance(space, Circle):
        steps = level * (2 if size == 1 else 1)
        rows = grid((np.arange(steps) + 0.5) * 2 * math.pi / steps - math.pi, size)
        weights = np.array(2 * math.pi / steps) ** size
    elif isinstance(space, Integers):
        rows = grid(np.arange(int(space.low), int(space.high) + 1), size)
    else:
        rows = np.array([*itertools.permutations(range(size))]) + example.min()
    log_weights = jnp.broadcast_to(np.log(weights), len(rows))
    return Nodes(
        jnp.reshape(rows, (-1, *shape)), log_weights, jnp.asarray(rows, float), log_weights
    )


def log_terms(log_f: LogF, rule: Nodes) -> Array:
    """Overflow far out in the tails gives NaN, and no mass."""
    terms = jax.vmap(log_f)(rule.rows) + rule.log_weights
    return jnp.where(jnp.isnan(terms), -jnp.inf, terms)


def on_line(space: RowSpace, rows: Array) -> Array:
    points = space.to_line(rows) if isinstance(space, Reals) else 1.0 * rows
    return points.reshape(len(rows), -1)


def place(space: RowSpace, log_f: LogF, row: Array, rows: Array) -> Frame:
    """From one `row` of that distribution and the spread of all `rows`, by matching moments in
    turn."""
    points = on_line(space, rows)
    spread = jnp.diag(space.spread(rows).ravel() ** 2)
    least = 0.1 * isinstance(space, Integers) * jnp.eye(points.shape[1])

    def improve(_: Array, frame: Frame) -> Frame:
        rule = nodes(space, row, _PLACING_LEVEL, frame)
        points, weights = rule.points, jax.nn.softmax(log_terms(log_f, rule))
        # Tails count little, so that a distribution without moments has a frame too.
        white = (points - frame.mean) @ linalg.invert_lower(frame.factor).T
        weights /= 1 + ((white**2).sum(1) / 25) ** 2
        mean = weights @ points / weights.sum()
        covariance = (points - mean).T * weights @ (points - mean) / weights.sum()
        factor = linalg.cholesky(covariance + 0.02 * frame.factor @ frame.factor.T + least)
        is_found = jnp.isfinite(factor).all()
        return jax.tree.map(lambda *both: jnp.where(is_found, *both), Frame(mean, factor), frame)

    first = Frame(on_line(space, row[None])[0], linalg.cholesky(spread))
    return lax.fori_loop(0, _PLACINGS, improve, first)
