"""Multistate reweighting (MBAR; Shirts and Chodera, 2008): log C anywhere near the design."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from diisjax import linalg
from diisjax.models.base import Model


class Pool(NamedTuple):
    """C(eta) is proportional to the sum of exp(log_weights + energy(eta, statistics))."""

    statistics: Array  # [N, s]
    log_weights: Array  # [N]


def energies(model: Model, eta: Array, statistics: Array) -> Array:
    """[K, N], for `eta` [K, e] and `statistics` [N, s]. Point by point, to spare memory."""
    return lax.map(lambda point: jax.vmap(model.energy, (None, 0))(point, statistics), eta)


def _solve_laplacian(links: Array, forces: Array, ridge: float) -> Array:
    laplacian = jnp.diag(links.sum(1)) - links
    return cho_solve((linalg.cholesky(laplacian + ridge * jnp.eye(len(links))), True), forces)


def integrate(mean_energies: Array) -> Array:
    """log C at the design points by the trapezoid rule between all pairs, near pairs weighing most.

    `mean_energies[k, l]` is the mean energy at point k of the samples from point l.
    """
    lower = mean_energies - jnp.diagonal(mean_energies)  # Jensen's bound on log C_k - log C_l.
    gap = jnp.abs(lower + lower.T)
    links = 1 / (1 + gap**3)
    return _solve_laplacian(links, (links * (lower - lower.T)).sum(1) / 2, 1e-12)


def pool(model: Model, eta: Array, statistics: Array) -> tuple[Pool, Array, Array]:
    """Pool `statistics` [K, n, s] drawn at `eta` [K, e].

    Also returns log C at the K points, and the effective sample size behind each value.
    """
    points, each, _ = statistics.shape
    flat = statistics.reshape(points * each, -1)
    if model.is_exponential:
        start = integrate(eta @ statistics.mean(1).T)
        logits = jnp.column_stack([eta, -start]) @ jnp.vstack([flat.T, jnp.ones(len(flat))])
    else:
        energy = energies(model, eta, flat)
        start = integrate(energy.reshape(points, points, each).mean(2))
        logits = energy - start[:, None]

    # Each point's claim on each sample is exponentiated once, and then only rescaled.
    peak = logits.max(0)
    claims = jnp.exp(logits - peak)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        change, _, _, _, count = carry
        scale = jnp.exp(-change)
        mixture = scale @ claims
        shares = claims / mixture
        overlap = (shares @ shares.T) * jnp.outer(scale, scale) / each
        claimed = overlap.sum(1)
        # Newton's step. The ridge holds groups of points that do not overlap where the trapezoid
        # rule put them, between the bounds that convexity gives.
        step = _solve_laplacian(overlap, claimed - 1, 1e-4)
        step /= jnp.maximum(1, jnp.abs(step).max() / 3)
        sample_size = each * claimed**2 / jnp.diagonal(overlap)
        return change + step, mixture, sample_size, jnp.abs(claimed - 1).max(), count + 1

    first: Any = (np.zeros(points), claims[0], np.zeros(points), np.float64(1), np.int64(0))
    change, mixture, sample_size, *_ = lax.while_loop(
        lambda carry: (carry[3] > 2e-3) & (carry[4] < 25), iterate, first
    )
    return Pool(flat, -peak - jnp.log(mixture * each)), start + change, sample_size


def reweight(model: Model, samples: Pool, eta: Array) -> tuple[Array, Array]:
    """log C at the rows of `eta`, and the effective sample size behind each value."""

    columns = samples.statistics.T

    def at(point: Array) -> tuple[Array, Array]:
        if model.is_exponential:
            logits = sum(map(jnp.multiply, point, columns), samples.log_weights)
        else:
            logits = energies(model, point[None], samples.statistics)[0] + samples.log_weights
        weights = jnp.exp(logits - logits.max())
        return logits.max() + jnp.log(weights.sum()), weights.sum() ** 2 / (weights @ weights)

    return lax.map(at, eta)
