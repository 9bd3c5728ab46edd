"""Mean functions for the GP. Each maps offsets in eta, [points, e], to log C."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.normalizer.reweighting import Pool
from diisjax.runtime.elementary import after_reading, decay, log_total, softplus
from diisjax.runtime.types import Floats, Real

_PART = 1024  # Atoms.
_Sums = tuple[Array, Array, Array]  # The largest logit so far, the weights and the slopes.


class Quadratic(eqx.Module):
    hessian: Array

    def __call__(self, offsets: Array) -> Array:
        return 0.5 * ((offsets @ self.hessian) * offsets).sum(1)


class VaryingQuadratic(eqx.Module):
    """A quadratic whose Hessian changes along a few axes: the cubic terms that involve them."""

    hessians: Array  # [1 + axes, e, e]: the mean, then its change along each axis.
    axes: Array  # [e, axes]: from offsets to positions along the axes.
    steps: Array  # [e, axes]: and back.

    def __call__(self, offsets: Array) -> Array:
        position = offsets @ self.axes
        along = position @ self.steps.T
        # Terms in two of the axes would be counted twice, and in three, thrice.
        across = offsets - along / 2
        size = offsets.shape[1]
        changes = (across @ self.hessians[1:].swapaxes(0, 1).reshape(size, -1)).reshape(
            len(offsets), -1, size
        )
        inner = jnp.einsum("ea,bef,fc->bac", self.steps, self.hessians[1:], self.steps)
        bends = (changes * across[:, None]).sum(2) + jnp.einsum(
            "ia,bac,ic->ib", position, inner, position
        ) / 12
        # The change levels off, so that far away the Hessian keeps its sign.
        return Quadratic(self.hessians[0])(offsets) + 0.5 * (
            4 * jnp.tanh(position / 4) * bends
        ).sum(1)


class Bent(eqx.Module):
    """A mean function, and a bend of its own in each coordinate, which levels off far away."""

    base: Quadratic | VaryingQuadratic
    scales: Array  # The design's sd in each coordinate.
    bends: Array  # [3, e]: the coefficients of the second, third and fourth power.

    def own(self, offsets: Array) -> Array:
        bounded = 4 * jnp.tanh(offsets / (4 * self.scales))
        second, third, fourth = self.bends
        return (bounded**2 * (second + bounded * (third + bounded * fourth))).sum(1)

    def __call__(self, offsets: Array) -> Array:
        return self.base(offsets) + self.own(offsets)


class Atoms(eqx.Module):
    """log C of a model that has only a few data sets.

    Like the true log C it is convex, has kinks where one phase takes over from another, and
    turns linear far away.
    """

    statistics: Array  # [atoms, e]
    log_weights: Array
    power: Real = 1.0  # The number of independent rows.

    def __call__(self, offsets: Array) -> Array:
        planes = jnp.column_stack([self.statistics, self.log_weights])
        logits = planes @ jnp.vstack([offsets.T, jnp.ones(len(offsets))])
        peak = lax.stop_gradient(logits.max(0))
        return log_total(jnp.ones(len(logits)) @ decay(logits - peak), peak, logits) * self.power


class Ridges(eqx.Module):
    """A quadratic, and soft hinges: each turns up where some count stops being negligible."""

    hessian: Array
    normals: Array  # [e, hinges]
    biases: Array
    heights: Array

    def hinges(self, past_knees: Array) -> Array:
        return softplus(past_knees)

    def __call__(self, offsets: Array) -> Array:
        along = offsets @ self.normals
        hinges = self.hinges(along + self.biases) @ self.heights
        return after_reading(Quadratic(self.hessian)(offsets) + hinges, along)


class StraightenedRidges(Ridges):
    """Each hinge goes straight on from the furthest point that was simulated.

    In a likelihood's numerator, one that turned further up would invent a mode.
    """

    ends: Array

    def hinges(self, past_knees: Array) -> Array:
        within = jnp.minimum(past_knees, self.ends)
        return softplus(within) + jax.nn.sigmoid(self.ends) * (past_knees - within)


class RowAtoms(eqx.Module):
    """As `Atoms`, for single rows. There are so many that their products are taken in float32."""

    statistics: Array  # float32 [atoms, e], less their mean.
    log_weights: Array
    power: Real

    def __call__(self, offsets: Array) -> Array:
        return _log_sum(self.statistics, self.log_weights, offsets) * self.power


def _log_sum_and_slopes(
    statistics: Array, log_weights: Array, offsets: Array
) -> tuple[Array, Array]:
    """The atoms go by in parts, so that their logits stay in the cache. With the points along the
    last axis, the products are quickest."""
    atoms, points = len(log_weights), offsets.T.astype(jnp.float32)
    each = next((k for k in range(_PART, _PART // 8, -1) if atoms % k == 0), atoms)

    def add_part(sums: _Sums, part: tuple[Array, Array]) -> tuple[_Sums, None]:
        logits = part[0] @ points + part[1]
        peak = lax.stop_gradient(jnp.maximum(sums[0], logits.max(0)))
        weights, kept = jnp.exp(logits - peak), jnp.exp(sums[0] - peak)
        slopes = after_reading(kept * sums[2] + jnp.tensordot(part[0], weights, (0, 0)), logits)
        return (peak, kept * sums[1] + weights.sum(0), slopes), None

    none = (jnp.full_like(points[0], -1e30), 0 * points[0], 0 * points)
    parts = statistics.reshape(-1, each, len(points)), log_weights.reshape(-1, each, 1)
    peak, total, slopes = (part.astype(float) for part in lax.scan(add_part, none, parts)[0])
    return peak + jnp.log(total), (slopes / total).T


@jax.custom_jvp
def _log_sum(statistics: Array, log_weights: Array, offsets: Array) -> Array:
    """It has a derivative in `offsets` alone, which takes one further product and nothing else."""
    return _log_sum_and_slopes(statistics, log_weights, offsets)[0]


@_log_sum.defjvp
def _along(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    values, slopes = _log_sum_and_slopes(*primals)
    return values, (slopes * tangents[2]).sum(1)


class Corrected(eqx.Module):
    """Atoms, and a small quadratic that mends their curvature. It levels off beyond the design."""

    atoms: RowAtoms
    hessian: Array
    scales: Array  # The design's sd in each coordinate.

    def __call__(self, offsets: Array) -> Array:
        damping = jnp.maximum(((offsets / (2 * self.scales)) ** 2).mean(1), 1)
        return self.atoms(offsets) + Quadratic(self.hessian)(offsets) / damping


class Grouped(eqx.Module):
    """The sum of a mean function for each group of rows, each at its group's own parameters."""

    means: Corrected  # Stacked along a first axis, for the groups.
    maps: Floats  # [groups, e, s]: from offsets to those of one group's parameters.

    def __call__(self, offsets: Array) -> Array:
        each = (self.means, offsets @ self.maps)
        return lax.map(lambda own: own[0](own[1]), each).sum(0)


Mean = Grouped | Atoms | Quadratic | VaryingQuadratic | Ridges | RowAtoms | Corrected | Bent


def _cells(positions: Array, count: int) -> Array:
    """Label [e, N] positions by farthest-point clustering, with finer cells near the origin."""
    size = (positions**2).sum(0)
    importance = 1 / (1 + size / 9)

    def add_cell(cell: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        labels, nearest, centre = carry
        distance = sum((axis - axis[centre]) ** 2 for axis in positions)
        # Whole-number statistics tie often, and rounding must not decide.
        labels = jnp.where(distance < nearest * (1 - 1e-6), cell, labels)
        nearest = jnp.minimum(distance, nearest)
        # A maximum is much faster than argmax, so the index rides in the score's low bits.
        score = lax.bitcast_convert_type((nearest * importance).astype(jnp.float32), jnp.int32)
        return labels, nearest, (score.astype(int) << 32 | jnp.arange(len(size))).max() % 2**32

    start = (jnp.zeros(len(size), int), jnp.full(len(size), jnp.inf), jnp.array(0))
    return lax.fori_loop(0, count, add_cell, start)[0]


def compress(
    pool: Pool, observed: Floats, centre: Array, offsets: Array, spread: Array, count: int
) -> Atoms:
    """Reduce the pool to `count` atoms.

    Each is the tangent plane to one cell's share of log C, taken amid the design points
    (`centre + offsets`) that would produce the cell. `spread` is the design's Cholesky factor.
    """
    labels = _cells(((pool.statistics - observed) @ spread).T, count)

    def cell_means(weights: Array, values: Array) -> tuple[Array, Array]:
        columns = jnp.column_stack([jnp.ones_like(weights), values]) * weights[:, None]
        sums = jax.ops.segment_sum(columns, labels, count)
        totals = sums[:, :1] + 1e-200
        return totals[:, 0], sums[:, 1:] / totals

    members, typical = cell_means(jnp.ones(len(labels)), pool.statistics)
    # In many dimensions one point would claim each cell. The planes would then fit better at the
    # design than between its points, which hides their gap from the GP. So the claims are tempered.
    power = np.clip((3 / spread.shape[1]) ** 2, 0.25, 1)
    touch = jax.nn.softmax(power * (typical @ (centre + offsets).T - pool.log_c), 1) @ offsets
    logits = pool.log_weights + ((centre + touch[labels]) * pool.statistics).sum(1)
    peak = jax.ops.segment_max(logits, labels, count)
    totals, statistics = cell_means(jnp.exp(logits - peak[labels]), pool.statistics)
    log_weights = peak + jnp.log(totals) - (touch * statistics).sum(1)
    return Atoms(statistics, jnp.where(members > 0.5, log_weights, -1e200))
