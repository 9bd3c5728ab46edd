"""Compress a pool of thousands of weighted samples into a few atoms.

The pool gives C(eta) = sum_n w_n exp(eta . S_n), which is too slow to evaluate in a sampler. So the
samples are clustered, and the log of each cluster's part of that sum is replaced by a tangent
plane. The exponential of a plane is a single weighted atom. By convexity the planes lie a little
too low, but their error is smooth, and the Gaussian process fits it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.normalizer.means import Atoms
from diisjax.normalizer.reweighting import Pool
from diisjax.runtime.types import Floats

_HUGE = 1e200  # An empty cluster gets the log weight -_HUGE. Infinity would give NaN in products.


class _Compression(NamedTuple):
    """The tuning of `compress`.

    Attributes:
        fine_radius: clusters grow coarser beyond this distance from the typical statistics, in
            their sd. A smaller one resolves the posterior's bulk better, and other phases worse.
        untempered_size: each plane touches at a mean of the design points, weighted by their
            likelihood for its cluster. In more dimensions than this, one point would get all the
            weight. The planes would then fit better at the design than between its points, which
            hides their error from the GP. So the weights are raised to the power
            (untempered_size / size)^2.
        least_power: the lower limit of that power. At 0, all planes would touch at the centre.
    """

    fine_radius: float = 3.0
    untempered_size: int = 3
    least_power: float = 0.25


def _fast_argmax(scores: Array) -> Array:
    """The index of the largest non-negative score, to the precision of float32.

    XLA finds a maximum much faster than its index. Non-negative floats are ordered as their bits
    are, so the index is appended to those bits, and read from the largest result.
    """
    bits = lax.bitcast_convert_type(scores.astype(jnp.float32), jnp.int32).astype(int)
    return (bits << 32 | jnp.arange(len(scores))).max() % 2**32


def _clusters(positions: Array, count: int) -> Array:
    """Label `positions` [dimensions, samples] by farthest-point clustering.

    Each new centre is the sample that is furthest from all earlier ones. Distances count for less
    far from the origin, so that the clusters are finest near it.
    """
    samples = positions.shape[1]
    importance = 1 / (1 + (positions**2).sum(0) / _Compression().fine_radius ** 2)

    def add_cluster(label: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        labels, nearest, centre = carry
        distance = sum((axis - axis[centre]) ** 2 for axis in positions)
        # Whole-number statistics often tie, and rounding must not decide between two centres.
        labels = jnp.where(distance < nearest * (1 - 1e-6), label, labels)
        nearest = jnp.minimum(distance, nearest)
        return labels, nearest, _fast_argmax(nearest * importance)

    start = (jnp.zeros(samples, int), jnp.full(samples, jnp.inf), jnp.array(0))
    return lax.fori_loop(0, count, add_cluster, start)[0]


def compress(
    pool: Pool, typical: Floats, centre: Array, offsets: Array, spread: Array, count: int
) -> Atoms:
    """Reduce the pool to `count` atoms, as a function of the offset from `centre`.

    Args:
        typical: the statistics around which the clusters should be finest.
        offsets: those of the design points.
        spread: a square root of the design's covariance. Two samples are close if the difference
            of their energies varies little over the design.
    """
    tuning = _Compression()
    labels = _clusters(((pool.statistics - typical) @ spread).T, count)

    def totals_and_means(weights: Array) -> tuple[Array, Array]:
        columns = jnp.column_stack([jnp.ones_like(weights), pool.statistics]) * weights[:, None]
        sums = jax.ops.segment_sum(columns, labels, count)
        totals = sums[:, :1] + 1 / _HUGE
        return totals[:, 0], sums[:, 1:] / totals

    # Each plane touches at the design points' mean, weighted by their likelihood for the cluster.
    members, cluster_means = totals_and_means(jnp.ones(len(labels)))
    log_likelihoods = cluster_means @ (centre + offsets).T - pool.log_c
    power = np.clip((tuning.untempered_size / spread.shape[1]) ** 2, tuning.least_power, 1)
    touching = jax.nn.softmax(power * log_likelihoods, 1) @ offsets

    # There its height is the log of the cluster's sum, and its slope is the weighted mean of S.
    logits = pool.log_weights + ((centre + touching[labels]) * pool.statistics).sum(1)
    peak = jax.ops.segment_max(logits, labels, count)
    totals, slopes = totals_and_means(jnp.exp(logits - peak[labels]))
    at_centre = peak + jnp.log(totals) - (touching * slopes).sum(1)
    return Atoms(slopes, jnp.where(members >= 1, at_centre, -_HUGE))
