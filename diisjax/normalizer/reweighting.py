"""Multistate reweighting (MBAR; Shirts and Chodera, 2008): log C anywhere near the design."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Bool, Float

from diisjax.normalizer.reduced import ReducedModel
from diisjax.runtime import linalg

_LAST_STEP = 0.1  # Of Newton's method, which leaves an error below the square of this.
_MOST_STEPS = 25
_REACH = 2.0  # Of one step, in log C.


class Pool(NamedTuple):
    """C(eta) is proportional to the sum of exp(log_weights + energy(eta, statistics))."""

    statistics: Float[Array, "samples s"]
    log_weights: Float[Array, " samples"]
    eta: Float[Array, "points e"]  # Where they were drawn,
    log_c: Float[Array, " points"]  # log C there,
    is_apart: Bool[Array, " points"]  # and whether no chain of overlaps ties it to the others.


class _Solving(NamedTuple):
    log_c: Array
    step: Array
    overlap: Array
    left: Array  # Steps.


def energies(model: ReducedModel, eta: Array, statistics: Array) -> Array:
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


def _is_apart(shared: Array, sample_size: Array) -> Array:
    """Whether a point is out of reach of the best supported one and its close fellows.

    A point is reached once it shares a sample with those reached so far, all taken together: where
    many points overlap, no two share a whole one.
    """

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = carry[0] | (shared @ carry[0] >= 1)
        return reached, jnp.any(reached != carry[0])

    best = shared[jnp.argmax(sample_size)]
    first = (best >= best.mean(), jnp.array(True))
    reached, _ = lax.while_loop(lambda carry: carry[1], spread, first)
    return ~reached


def pool(
    model: ReducedModel, eta: Array, statistics: Array, worth: Array | None = None
) -> tuple[Pool, Array, Array]:
    """Pool `statistics` [K, n, s] drawn at `eta` [K, e]. `worth` [K] is the share of an independent
    sample that each one there is worth.

    Also returns log C at the K points, and the effective sample size behind each value.
    """
    points, each, size = statistics.shape
    # The samples go by in parts, so that each point's claim on each of them stays in the cache.
    parts = statistics.reshape(points // math.gcd(points, 8), -1, size)
    worth = jnp.ones(points) if worth is None else worth
    log_worth, by_part = jnp.log(worth), jnp.repeat(worth, each).reshape(parts.shape[:2])
    if model.is_exponential:
        start = integrate(eta @ statistics.mean(1).T)
    else:
        parts = lax.map(lambda part: energies(model, eta, part), parts)
        start = integrate(parts.swapaxes(0, 1).reshape(points, points, each).mean(2))

    def log_claims(part: Array, log_c: Array) -> tuple[Array, Array]:
        """Of each point on each sample, and of all points together."""
        log_c -= log_worth
        if model.is_exponential:
            logits = jnp.column_stack([eta, -log_c]) @ jnp.vstack([part.T, jnp.ones(len(part))])
        else:
            logits = part - log_c[:, None]
        peak = logits.max(0)
        return logits, peak + jnp.log(jnp.exp(logits - peak).sum(0))

    def iterate(old: _Solving) -> _Solving:
        def add_part(overlap: Array, part: tuple[Array, Array]) -> tuple[Array, None]:
            # Shares lie between 0 and 1, where float32 is enough and takes half the time.
            logits, total = log_claims(part[0], old.log_c)
            shares = jnp.exp((logits - (total - jnp.log(part[1]) / 2)).astype(jnp.float32))
            return overlap + shares @ shares.T / each, None

        overlap = lax.scan(add_part, jnp.zeros((points, points)), (parts, by_part))[0]
        claimed = overlap.sum(1)
        # Newton's step. The ridge holds groups of points that do not overlap where the trapezoid
        # rule put them, between the bounds that convexity gives.
        step = _solve_laplacian(overlap, claimed - worth, 1e-4)
        step -= step[jnp.argmax((overlap > 0.1 / points).sum(1))]
        # Beside a cliff that rule may be far off, so a point's reach grows while its way stays.
        reach = jnp.maximum(jnp.abs(old.step) * jnp.where(step * old.step > 0, 2, 0.5), _REACH)
        is_off = (jnp.abs(step).max() > _LAST_STEP) & (jnp.abs(claimed / worth - 1).max() > 2e-3)
        step = jnp.clip(step, -reach, reach)
        return _Solving(old.log_c + step, step, overlap, (old.left - 1) * is_off)

    first = _Solving(start, 0 * start, jnp.zeros((points, points)), jnp.array(_MOST_STEPS))
    log_c, _, overlap, _ = lax.while_loop(lambda own: own.left > 0, iterate, first)
    sample_size = each * overlap.sum(1) ** 2 / jnp.diagonal(overlap)
    log_mixture = lax.map(lambda part: log_claims(part, log_c)[1], parts).ravel()
    log_weights = jnp.log(by_part.ravel() / each) - log_mixture
    is_apart = _is_apart(each * overlap / jnp.sqrt(worth * worth[:, None]), sample_size)
    return Pool(statistics.reshape(-1, size), log_weights, eta, log_c, is_apart), log_c, sample_size


def reweight(model: ReducedModel, samples: Pool, eta: Array) -> tuple[Array, Array]:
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
