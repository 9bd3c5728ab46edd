"""Mean functions: the parametric part of a surrogate.

A smooth Gaussian process cannot follow the kink that a phase transition puts in log C, and in many
dimensions it can follow little at all. So each route fits a mean function with the right general
shape. Each one maps offsets u = eta - centre, of shape [points, e], to log C up to a constant.

The constants in their formulas are part of what a saved fit means, and cannot be tuned.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from diisjax.runtime.elementary import after_reading, decay, log_total, softplus
from diisjax.runtime.scalar import get, loop
from diisjax.runtime.types import Floats, Real

# Terms beyond the quadratic level off at this many sd of the design. That is far enough out to
# leave them nearly polynomial within it, and near enough that they cannot dominate beyond it.
_SATURATION = 4
# The correction of `Corrected` stops growing at this root mean square offset, in sd of the design.
_CORRECTED_RANGE = 2
# Atoms of single rows are summed in chunks of at most this many. Larger chunks would not stay in
# the processor's cache, and far smaller ones would make the matrix products inefficient.
ATOM_CHUNK = 512
UNUSED = -1e30  # The log weight of a place that holds no atom.


def _saturated(standardized: Array) -> Array:
    """About the identity near 0, but bounded."""
    return _SATURATION * jnp.tanh(standardized / _SATURATION)


class Quadratic(eqx.Module):
    """u' H u / 2, which is exact if the statistics are normal with the covariance H."""

    hessian: Array

    def __call__(self, offsets: Array) -> Array:
        return 0.5 * ((offsets @ self.hessian) * offsets).sum(1)


class VaryingQuadratic(eqx.Module):
    """A quadratic whose Hessian changes linearly along a few axes.

    Split u = a + r, where a lies in the span of the axes, and let T be the third derivative. The
    terms of T(u, u, u) / 6 that involve a are

        T(a, r, r) / 2 + T(a, a, r) / 2 + T(a, a, a) / 6
            = [ T(a, r + a / 2, r + a / 2) + T(a, a, a) / 12 ] / 2,

    and need only the change of the Hessian along each axis. Their first argument saturates, so
    that the change stays bounded far away.

    Attributes:
        hessians: [1 + axes, e, e], the Hessian at the centre and then its change along each axis.
        axes: [e, axes], from offsets to positions along the axes.
        steps: [e, axes], the offset of one unit along each axis.
    """

    hessians: Array
    axes: Array
    steps: Array

    def __call__(self, offsets: Array) -> Array:
        points, size = offsets.shape
        changes = self.hessians[1:]
        position = offsets @ self.axes
        halfway = offsets - position @ self.steps.T / 2  # r + a / 2

        side_by_side = changes.swapaxes(0, 1).reshape(size, -1)  # One product serves all axes.
        products = (halfway @ side_by_side).reshape(points, -1, size)
        at_halfway = (products * halfway[:, None]).sum(2)
        among_axes = jnp.einsum("ea,bef,fc->bac", self.steps, changes, self.steps)
        along_axes = jnp.einsum("ia,bac,ic->ib", position, among_axes, position)
        cubic = 0.5 * (_saturated(position) * (at_halfway + along_axes / 12)).sum(1)
        return Quadratic(self.hessians[0])(offsets) + cubic


class Bent(eqx.Module):
    """A base function plus a quartic polynomial in each coordinate, which levels off far away.

    Attributes:
        scales: [e], the design's sd in each coordinate.
        bends: [3, e], the coefficients of the second, third and fourth power of u / scales.
    """

    base: Quadratic | VaryingQuadratic
    scales: Array
    bends: Array

    def polynomials(self, offsets: Array) -> Array:
        """The sum of the coordinates' polynomials, without the base."""
        bounded = _saturated(offsets / self.scales)
        second, third, fourth = self.bends
        return (bounded**2 * (second + bounded * (third + bounded * fourth))).sum(1)

    def __call__(self, offsets: Array) -> Array:
        return self.base(offsets) + self.polynomials(offsets)


class Atoms(eqx.Module):
    """power * log sum_j exp(log_weights[j] + u . statistics[j]).

    This is log C of an exponential family that has only a few possible data sets, the atoms. Like
    the true log C it is convex, has kinks where one phase takes over from another, and turns linear
    far away.

    Attributes:
        statistics: [atoms, e].
        log_weights: [atoms].
        power: the number of independent rows, if the atoms describe a single one.
    """

    statistics: Array
    log_weights: Array
    power: Real = 1.0

    def __call__(self, offsets: Array) -> Array:
        planes = jnp.column_stack([self.statistics, self.log_weights])
        logits = planes @ jnp.vstack([offsets.T, jnp.ones(len(offsets))])
        peak = lax.stop_gradient(logits.max(0))
        total = jnp.ones(len(logits)) @ decay(logits - peak)
        return log_total(total, peak, logits) * self.power


class Hinges(eqx.Module):
    """u' H u / 2 + sum_j heights[j] * softplus(u . normals[:, j] + biases[j]).

    A hinge is flat on one side of its knee, where its argument is 0, and linear on the other. It is
    the log normalizer of a binomial count, which stops being negligible near the knee.
    """

    hessian: Array
    normals: Array
    biases: Array
    heights: Array

    def hinges(self, past_knees: Array) -> Array:
        """The value of each hinge, from its argument."""
        return softplus(past_knees)

    def __call__(self, offsets: Array) -> Array:
        along = offsets @ self.normals
        hinges = self.hinges(along + self.biases) @ self.heights
        return after_reading(Quadratic(self.hessian)(offsets) + hinges, along)


class StraightenedHinges(Hinges):
    """Each hinge follows its tangent beyond `ends`, its largest argument within the design.

    In the numerator of a likelihood, a hinge that went on curving up would create a false mode.
    """

    ends: Array

    def hinges(self, past_knees: Array) -> Array:
        within = jnp.minimum(past_knees, self.ends)
        return softplus(within) + jax.nn.sigmoid(self.ends) * (past_knees - within)


class RowAtoms(eqx.Module):
    """The function of `Atoms`, for the many thousands of atoms that describe a single row.

    Their `statistics` are centred, so that float32 is accurate enough for the products. Any places
    that are `UNUSED` come last, and cost no time.
    """

    statistics: Array
    log_weights: Array
    power: Real

    def __call__(self, offsets: Array) -> Array:
        return _log_sum(self.statistics, self.log_weights, offsets) * self.power


class _RunningSums(NamedTuple):
    """The sums over the atoms so far, at each point, divided by exp(peak) to avoid overflow."""

    peak: Array  # The largest logit.
    weights: Array
    weighted_statistics: Array


def _log_sum_and_gradients(
    statistics: Array, log_weights: Array, offsets: Array
) -> tuple[Array, Array]:
    """The log of the sum over the atoms, and its gradient, which is their weighted mean."""
    atoms = len(log_weights)
    divisors = (size for size in range(ATOM_CHUNK, ATOM_CHUNK // 4, -1) if atoms % size == 0)
    chunk_size = next(divisors, atoms)
    points = offsets.T.astype(jnp.float32)  # The products are quickest with the points last.

    chunks = statistics.reshape(-1, chunk_size, len(points)), log_weights.reshape(-1, chunk_size, 1)

    def add_chunk(index: Array, sums: _RunningSums) -> _RunningSums:
        own_statistics, own_log_weights = (get(part, index) for part in chunks)
        logits = own_statistics @ points + own_log_weights
        peak = lax.stop_gradient(jnp.maximum(sums.peak, logits.max(0)))
        weights = jnp.exp(logits - peak)
        rescale = jnp.exp(sums.peak - peak)
        weighted = jnp.tensordot(own_statistics, weights, (0, 0))
        weighted = after_reading(rescale * sums.weighted_statistics + weighted, logits)
        return _RunningSums(peak, rescale * sums.weights + weights.sum(0), weighted)

    empty = _RunningSums(
        jnp.full_like(points[0], -1e30), jnp.zeros_like(points[0]), jnp.zeros_like(points)
    )
    used = jnp.count_nonzero(chunks[1][:, 0] > UNUSED / 2)
    peak, total, weighted = (part.astype(float) for part in loop(used, add_chunk, empty))
    return peak + jnp.log(total), (weighted / total).T


@jax.custom_jvp
def _log_sum(statistics: Array, log_weights: Array, offsets: Array) -> Array:
    """The log of the sum over the atoms. It can be differentiated in `offsets` alone, which then
    costs one further matrix product and no memory."""
    return _log_sum_and_gradients(statistics, log_weights, offsets)[0]


@_log_sum.defjvp
def _log_sum_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    values, gradients = _log_sum_and_gradients(*primals)
    return values, (gradients * tangents[2]).sum(1)


class Corrected(eqx.Module):
    """A small quadratic, plus any atoms whose curvature it corrects.

    The quadratic need not be convex, so it is scaled down to a constant beyond the design.

    Attributes:
        scales: [e], the design's sd in each coordinate.
    """

    atoms: RowAtoms | None
    hessian: Array
    scales: Array

    def __call__(self, offsets: Array) -> Array:
        squared_distance = ((offsets / (_CORRECTED_RANGE * self.scales)) ** 2).mean(1)
        correction = Quadratic(self.hessian)(offsets) / jnp.maximum(squared_distance, 1)
        return correction if self.atoms is None else self.atoms(offsets) + correction


class Grouped(eqx.Module):
    """The sum of one mean function for each group of rows, at that group's own parameters.

    Attributes:
        means: those of the groups, stacked along a first axis.
        maps: [groups, e, s], from the offsets to those of one group's parameters.
    """

    means: Corrected
    maps: Floats

    def __call__(self, offsets: Array) -> Array:
        def of_group(group: tuple[Corrected, Array]) -> Array:
            mean, own_offsets = group
            return mean(own_offsets)

        return lax.map(of_group, (self.means, offsets @ self.maps)).sum(0)


Mean = Grouped | Atoms | Quadratic | VaryingQuadratic | Hinges | RowAtoms | Corrected | Bent
