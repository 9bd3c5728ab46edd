"""Multistate reweighting (MBAR; Shirts and Chodera, 2008): log C anywhere near the design.

The samples from all design points together come from a mixture of the points' distributions. Each
point k has n samples, which count with the weight a_k, their relative efficiency. Importance
sampling from that mixture gives, up to one constant factor,

    C(eta) = sum_i w_i f(y_i | eta),    w_i = a(i) / (n sum_k a_k f(y_i | eta_k) / C_k),

where a(i) belongs to the point that produced sample i. The C_k = C(eta_k) appear on both sides.
Newton's method solves for their logs, from a start that the trapezoid rule gives.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Bool, Float

from diisjax.normalizer.reduced import ReducedModel
from diisjax.runtime import linalg

# The samples of up to this many points are processed at once. More would not stay in the
# processor's cache, and fewer would make the matrix products inefficient.
_CHUNK_POINTS = 8


class Pool(NamedTuple):
    """Weighted samples, for which C(eta) is the sum of exp(log_weights + energy(eta, statistics)).

    Attributes:
        eta: the design points at which they were drawn.
        log_c: at those points.
        is_isolated: whether no sequence of overlapping points links a point to the main group. The
            samples then say little about its log C.
        efficiency: the a_k.
        overlap: the matrix O of `_newton_step`.
        shifts: what each chain contributed to a shift that was subtracted from all of `eta`, if
            there is one. See `pooled.py`.
    """

    statistics: Float[Array, "samples s"]
    log_weights: Float[Array, " samples"]
    eta: Float[Array, "points e"]
    log_c: Float[Array, " points"]
    is_isolated: Bool[Array, " points"]
    efficiency: Float[Array, " points"]
    overlap: Float[Array, "points points"]
    shifts: Float[Array, "points chains e"] | None = None


def energies(model: ReducedModel, eta: Array, statistics: Array) -> Array:
    """The energy [points, samples] of each sample at each row of `eta`, which take turns to spare
    memory."""
    return lax.map(lambda point: jax.vmap(model.energy, (None, 0))(point, statistics), eta)


def _solve_laplacian(links: Array, right_side: Array, ridge: float) -> Array:
    """Solve (L + ridge I) x = right_side, for the Laplacian L of a graph with these edge weights.
    L alone is singular, as log C is known only up to a constant."""
    laplacian = jnp.diag(links.sum(1)) - links
    return cho_solve((linalg.cholesky(laplacian + ridge * jnp.eye(len(links))), True), right_side)


def integrate(mean_energies: Array) -> Array:
    """log C at the design points, by the trapezoid rule between all pairs of them.

    `mean_energies[k, l]` is the mean energy at point k of the samples from point l. By Jensen's
    inequality, log C_k - log C_l is at least the mean rise in energy from l to k under point l, and
    at most that under point k. The trapezoid rule takes the middle of these bounds. The pairs are
    reconciled by least squares, with weights that fall steeply as their bounds move apart.
    """
    lower = mean_energies - jnp.diagonal(mean_energies)
    upper = -lower.T
    weights = 1 / (1 + jnp.abs(upper - lower) ** 3)
    return _solve_laplacian(weights, (weights * (lower + upper)).sum(1) / 2, 1e-12)


def _is_isolated(shared: Array, sample_size: Array) -> Array:
    """Whether each point is cut off from the main group. `shared[k, l]` is the expected number of
    samples that two points have in common.

    The group begins as the point with the largest effective sample size, and those that overlap it
    more than the average. A point joins once it shares one sample with the whole group, since among
    many overlapping points no two may share a whole one.
    """

    def grow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        old, _ = carry
        group = old | (shared @ old >= 1)
        return group, jnp.any(group != old)

    with_best = shared[jnp.argmax(sample_size)]
    first = (with_best >= with_best.mean(), jnp.array(True))
    group, _ = lax.while_loop(lambda carry: carry[1], grow, first)
    return ~group


class _Newton(NamedTuple):
    """The tuning of Newton's method. Each step costs a pass over all samples.

    Attributes:
        most_steps: a limit for designs on which it does not converge.
        last_step: it stops after a step this small, which leaves an error of about its square.
        imbalance: it also stops once the equations hold to this relative error, since a point that
            hardly overlaps the others may go on taking large steps to no effect.
        step_limit: in log C. Longer steps may overshoot where the overlap is poor. Beside a phase
            transition the start may be far off, so a point may double its last step while it keeps
            its direction.
        ridge: it holds groups of points that do not overlap where the trapezoid rule put them. A
            larger one would also slow those that overlap a little.
        neighbourly: two points are neighbours if their overlap is this share of what it would be
            were all points equal. The point with the most neighbours is held still.
    """

    most_steps: int = 25
    last_step: float = 0.1
    imbalance: float = 2e-3
    step_limit: float = 2.0
    ridge: float = 1e-4
    neighbourly: float = 0.1


class _Iterate(NamedTuple):
    """The state of Newton's method. The overlap is that from before the last step."""

    log_c: Array
    step: Array
    overlap: Array
    steps_left: Array


def _newton_step(old: _Iterate, overlap: Array, efficiency: Array) -> _Iterate:
    """Improve log C, given the overlap matrix at its present values.

    With p_ki for the probability that sample i came from point k, the overlap is
    O_kl = sum_i a(i) p_ki p_li / n. The equations for C say that each row k of O sums to a_k, and
    the derivative of these sums in log C is minus the Laplacian of O.
    """
    tuning = _Newton()
    row_sums = overlap.sum(1)
    step = _solve_laplacian(overlap, row_sums - efficiency, tuning.ridge)
    neighbours = (overlap > tuning.neighbourly / len(overlap)).sum(1)
    step -= step[jnp.argmax(neighbours)]

    is_large = jnp.abs(step).max() > tuning.last_step
    is_unbalanced = jnp.abs(row_sums / efficiency - 1).max() > tuning.imbalance
    steps_left = jnp.where(is_large & is_unbalanced, old.steps_left - 1, 0)

    growth = jnp.where(step * old.step > 0, 2, 1 / 2)
    limit = jnp.maximum(jnp.abs(old.step) * growth, tuning.step_limit)
    step = jnp.clip(step, -limit, limit)
    return _Iterate(old.log_c + step, step, overlap, steps_left)


def pool(
    model: ReducedModel, eta: Array, statistics: Array, efficiency: Array | None = None
) -> tuple[Pool, Array]:
    """Pool `statistics` [points, n, s] that were drawn at `eta` [points, e].

    `efficiency` holds the a_k, which are 1 by default. The second result is the effective sample
    size behind each point's log C.
    """
    points, each, size = statistics.shape
    efficiency = jnp.ones(points) if efficiency is None else efficiency
    chunks = statistics.reshape(points // math.gcd(points, _CHUNK_POINTS), -1, size)
    sample_efficiency = jnp.repeat(efficiency, each).reshape(chunks.shape[:2])
    if model.is_exponential:
        mean_energies = eta @ statistics.mean(1).T
    else:  # These energies may be costly, so the chunks hold them in place of the statistics.
        chunks = lax.map(lambda chunk: energies(model, eta, chunk), chunks)
        mean_energies = chunks.swapaxes(0, 1).reshape(points, points, each).mean(2)
    log_efficiency = jnp.log(efficiency)

    def log_mixture(chunk: Array, log_c: Array) -> tuple[Array, Array]:
        """log(a_k f(y_i | eta_k) / C_k) for each k and i, and the log of the sum over k."""
        log_scale = log_c - log_efficiency
        if model.is_exponential:
            padded = jnp.vstack([chunk.T, jnp.ones(len(chunk))])
            terms = jnp.column_stack([eta, -log_scale]) @ padded
        else:
            terms = chunk - log_scale[:, None]
        peak = terms.max(0)
        return terms, peak + jnp.log(jnp.exp(terms - peak).sum(0))

    def iterate(old: _Iterate) -> _Iterate:
        def add_chunk(overlap: Array, both: tuple[Array, Array]) -> tuple[Array, None]:
            chunk, own_efficiency = both
            terms, total = log_mixture(chunk, old.log_c)
            # p_ki sqrt(a(i)) lies between 0 and 1, where float32 is enough and takes half the time.
            logs = terms - (total - jnp.log(own_efficiency) / 2)
            shares = jnp.exp(logs.astype(jnp.float32))
            return overlap + shares @ shares.T / each, None

        overlap = lax.scan(add_chunk, no_overlap, (chunks, sample_efficiency))[0]
        return _newton_step(old, overlap, efficiency)

    no_overlap = jnp.zeros((points, points))
    most_steps = jnp.array(_Newton().most_steps)
    first = _Iterate(integrate(mean_energies), jnp.zeros(points), no_overlap, most_steps)
    log_c, _, overlap, _ = lax.while_loop(lambda state: state.steps_left > 0, iterate, first)

    totals = lax.map(lambda chunk: log_mixture(chunk, log_c)[1], chunks).ravel()
    log_weights = jnp.log(sample_efficiency.ravel() / each) - totals
    # As in `reweight`, but sample i is worth only a(i) independent ones.
    sample_size = each * overlap.sum(1) ** 2 / jnp.diagonal(overlap)
    shared = each * overlap / jnp.sqrt(efficiency * efficiency[:, None])
    is_isolated = _is_isolated(shared, sample_size)
    samples = statistics.reshape(-1, size)
    return Pool(samples, log_weights, eta, log_c, is_isolated, efficiency, overlap), sample_size


def _weights_at(model: ReducedModel, samples: Pool, eta: Array) -> tuple[Array, Array]:
    """log C at one `eta`, and the share W_i(eta) that each sample has in that sum."""
    if model.is_exponential:  # With few columns, a sum of them is faster than a product.
        logits = sum(map(jnp.multiply, eta, samples.statistics.T), samples.log_weights)
    else:
        logits = energies(model, eta[None], samples.statistics)[0] + samples.log_weights
    weights = jnp.exp(logits - logits.max())
    return logits.max() + jnp.log(weights.sum()), weights / weights.sum()


class Reweighted(NamedTuple):
    """What the pool says at some posterior draws.

    Attributes:
        log_c: at each draw.
        sample_size: the effective number of samples behind each value, 1 / sum_i W_i^2.
        influences: for each of d weighted sums of those values, how much it would rise if a chain
            counted twice, to first order.
    """

    log_c: Float[Array, " draws"]
    sample_size: Float[Array, " draws"]
    influences: Float[Array, "points chains d"]


def reweight(
    model: ReducedModel, samples: Pool, eta: Array, coefficients: Array, chains: int
) -> Reweighted:
    """Reweight to the rows of `eta`, and differentiate sum_m coefficients[m] log C(eta_m).

    Let sample i count 1 + e_i times. That changes log C directly, and by way of the log C_k in the
    weights, whose changes are x_k:

        d log C(eta) = sum_i W_i(eta) (e_i + sum_k p_ki x_k).

    At the design points themselves this reads L x = sum_i a_k W_i(eta_k) e_i, with the Laplacian L
    of `_newton_step`. With g_i = sum_m coefficients[m] W_i(eta_m), the derivative in e_i is thus

        g_i + sum_k a_k W_i(eta_k) y_k,    where (L y)_k = sum_i p_ki g_i.

    Its spread between independent chains gives the variance of the infinitesimal jackknife (Efron,
    1982, "The Jackknife, the Bootstrap and Other Resampling Plans", chapter 6).
    """
    points = len(samples.eta)
    each = len(samples.log_weights) // points

    def by_chain(values: Array) -> Array:
        return values.reshape(*values.shape[:-1], points * chains, -1).sum(-1)

    def add_draw(direct: Array, draw: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        log_c, weights = _weights_at(model, samples, draw[0])
        return direct + draw[1][:, None] * weights, (log_c, 1 / (weights @ weights))

    nothing = jnp.zeros((coefficients.shape[1], points * each))
    direct, at_draws = lax.scan(add_draw, nothing, (eta, coefficients))

    # The definitions of w_i and p_ki give p_ki = a_k W_i(eta_k) n / a(i).
    scaled = direct * jnp.repeat(each / samples.efficiency, each)

    def at_point(point: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = point[1] * _weights_at(model, samples, point[0])[1]
        return scaled @ shares, by_chain(shares)

    right_side, shares = lax.map(at_point, (samples.eta, samples.efficiency))
    indirect = shares.T @ _solve_laplacian(samples.overlap, right_side, _Newton().ridge)
    influences = (by_chain(direct).T + indirect).reshape(points, chains, -1)
    if samples.shifts is not None:  # A shift x adds x . sum_i W_i(eta) S_i to log C.
        influences += samples.shifts @ (direct @ samples.statistics).T
    return Reweighted(*at_draws, influences)
