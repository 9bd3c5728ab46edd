"""Small array helpers. The factorizations stay accurate when coordinates differ widely in units."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Floats, Ints, Real

TINY = 1e-300


def take(rows: Floats, index: Ints) -> Array:
    """`rows[index]`, without the tests for indices that are negative or out of range."""
    return jnp.asarray(rows).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def rounded_up(count: int, step: int) -> int:
    return step * math.ceil(count / step)


def padded_to(array: Floats, lengths: Sequence[int], blank: Real | None = None) -> Floats:
    """With its first axes extended to these lengths, by `blank` or else by their last values."""
    widths = [(0, length - own) for length, own in zip(lengths, array.shape, strict=False)]
    widths += [(0, 0)] * (array.ndim - len(widths))
    if blank is None:
        return numpy_for(array).pad(array, widths, mode="edge")
    return numpy_for(array).pad(array, widths, constant_values=blank)


def largest_shape(arrays: Sequence[Floats]) -> tuple[int, ...]:
    """The greatest length along each axis."""
    return tuple(map(max, zip(*(array.shape for array in arrays), strict=True)))


def tidy(running: Array) -> Array:
    """A running total without the drift of its rounding, which would look like slow mixing."""
    return jnp.round(running * 2**24) / 2**24


def covariance(rows: Array) -> Array:
    centred = rows - rows.mean(0)
    return centred.T @ centred / len(rows)


def cholesky(matrix: Array, ridge: float = 1e-12) -> Array:
    """The lower factor of a covariance that may be singular."""
    matrix = matrix + jnp.diag(ridge * jnp.diagonal(matrix) + TINY)
    return jnp.linalg.cholesky(matrix, symmetrize_input=False)


def spread_of(rows: Array) -> Array:
    """The Cholesky factor of the rows' covariance. A constant column gets a negligible spread."""
    is_constant = rows.max(0) == rows.min(0)
    return cholesky(covariance(rows) + jnp.diag(is_constant * (1e-9 * (1 + abs(rows[0]))) ** 2))


def invert_lower(factor: Array) -> Array:
    return solve_triangular(factor, jnp.eye(len(factor)), lower=True)
