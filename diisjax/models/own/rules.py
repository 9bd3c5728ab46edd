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

from diisjax.models.own.spaces import Circle, Integers, Permutations, Reals, Space, Sphere
from diisjax.runtime import linalg

LogF = Callable[[Array], Array]  # Of one row.
_MOST_LISTED = 64  # Values of a bounded integer that are all taken, wherever its mass lies.
_PLACING_LEVEL, _PLACINGS = 24, 8


class Nodes(NamedTuple):
    rows: Array
    log_weights: Array


class Frame(NamedTuple):
    mean: Array
    factor: Array


def is_whole(space: Space) -> bool:
    """Whether the rule lists every row, whatever its level."""
    is_short = isinstance(space, Integers) and space.high - space.low < _MOST_LISTED
    return is_short or isinstance(space, Permutations)


def follows_mass(space: Space) -> bool:
    return isinstance(space, Integers | Reals) and not is_whole(space)


def _axes(space: Space, shape: tuple[int, ...]) -> int:
    loses_one = isinstance(space, Sphere) or (isinstance(space, Reals) and space.is_simplex)
    return math.prod(shape) - loses_one * math.prod(shape[:-1])


def count(space: Space, shape: tuple[int, ...], level: int) -> float:
    """Of the nodes. Infinite where there is no rule."""
    axes = _axes(space, shape)
    if isinstance(space, Permutations):
        return math.factorial(min(axes, 20))
    if isinstance(space, Integers) and is_whole(space):
        return (space.high - space.low + 1) ** min(axes, 64)
    if axes > 3 or (isinstance(space, Sphere) and (len(shape) > 1 or axes > 2)):
        return math.inf
    return level**axes * (2 if isinstance(space, Sphere | Circle) else 1)


def _grid(axis: np.ndarray, axes: int) -> np.ndarray:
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
    points = jnp.maximum(first, space.low) + stride * _grid(np.arange(level), axes)
    is_inside = jnp.all(points <= space.high, 1)
    return jnp.minimum(points, space.high), jnp.where(is_inside, jnp.log(stride).sum(), -jnp.inf)


def _on_line(axes: int, level: int, frame: Frame) -> tuple[Array, Array]:
    t = np.linspace(-1, 1, level) * 0.55 * math.sqrt(level)
    grid = _grid(t, axes)
    log_volume = axes * np.log(2 * (t[1] - t[0])) + jnp.log(jnp.diagonal(frame.factor)).sum()
    return frame.mean + 2 * np.sinh(grid) @ frame.factor.T, np.log(np.cosh(grid)).sum(
        1
    ) + log_volume


def _placed(space: Space, shape: tuple[int, ...], level: int, frame: Frame) -> tuple[Array, Nodes]:
    """Also the nodes on the real line."""
    axes = _axes(space, shape)
    if isinstance(space, Integers):
        points, log_weights = _on_integers(space, axes, level, frame)
        return points, Nodes(points.astype(int).reshape(-1, *shape), log_weights)
    assert isinstance(space, Reals)
    points, log_weights = _on_line(axes, level, frame)
    inner = (*shape[:-1], -1) if shape else ()
    rows, log_jacobians = jax.vmap(lambda point: space.from_line(point.reshape(inner)))(points)
    return points, Nodes(rows, log_weights + log_jacobians)


def nodes(space: Space, example: Array, level: int, frame: Frame | None) -> Nodes:
    shape, size = example.shape, example.size
    if frame is not None:
        return _placed(space, shape, level, frame)[1]
    weights = np.ones(())
    if isinstance(space, Sphere):
        rows, weights = _on_sphere(size, level)
    elif isinstance(space, Circle):
        steps = level * (2 if size == 1 else 1)
        rows = _grid((np.arange(steps) + 0.5) * 2 * math.pi / steps - math.pi, size)
        weights = np.array(2 * math.pi / steps) ** size
    elif isinstance(space, Integers):
        rows = _grid(np.arange(int(space.low), int(space.high) + 1), size)
    else:
        rows = np.array([*itertools.permutations(range(size))]) + example.min()
    return Nodes(jnp.reshape(rows, (-1, *shape)), jnp.broadcast_to(np.log(weights), len(rows)))


def log_terms(log_f: LogF, rule: Nodes) -> Array:
    """Overflow far out in the tails gives NaN, and no mass."""
    terms = jax.vmap(log_f)(rule.rows) + rule.log_weights
    return jnp.where(jnp.isnan(terms), -jnp.inf, terms)


def on_line(space: Space, rows: Array) -> Array:
    points = space.to_line(rows) if isinstance(space, Reals) else 1.0 * rows
    return points.reshape(len(rows), -1)


def place(space: Space, log_f: LogF, row: Array, rows: Array) -> Frame:
    """From one `row` of that law and the spread of all `rows`, by matching moments in turn."""
    points = on_line(space, rows)
    spread = jnp.diag(space.spread(rows).ravel() ** 2)
    least = 0.1 * isinstance(space, Integers) * jnp.eye(points.shape[1])

    def improve(_: Array, frame: Frame) -> Frame:
        points, rule = _placed(space, row.shape, _PLACING_LEVEL, frame)
        weights = jax.nn.softmax(log_terms(log_f, rule))
        # Tails count little, so that a law without moments has a frame too.
        white = (points - frame.mean) @ linalg.invert_lower(frame.factor).T
        weights /= 1 + ((white**2).sum(1) / 25) ** 2
        mean = weights @ points / weights.sum()
        covariance = (points - mean).T * weights @ (points - mean) / weights.sum()
        factor = linalg.cholesky(covariance + 0.02 * frame.factor @ frame.factor.T + least)
        is_found = jnp.isfinite(factor).all()
        return jax.tree.map(lambda *both: jnp.where(is_found, *both), Frame(mean, factor), frame)

    first = Frame(on_line(space, row[None])[0], linalg.cholesky(spread))
    return lax.fori_loop(0, _PLACINGS, improve, first)
