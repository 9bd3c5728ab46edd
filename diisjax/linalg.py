"""Small linear-algebra helpers that stay accurate when coordinates have very different units."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

TINY = 1e-300


def covariance(rows: Array) -> Array:
    centred = rows - rows.mean(0)
    return centred.T @ centred / len(rows)


def cholesky(matrix: Array, ridge: float = 1e-12) -> Array:
    """The lower factor of a covariance that may be singular."""
    matrix = matrix + jnp.diag(ridge * jnp.diagonal(matrix) + TINY)
    return jnp.linalg.cholesky(matrix, symmetrize_input=False)


def invert_lower(factor: Array) -> Array:
    return solve_triangular(factor, jnp.eye(len(factor)), lower=True)
