"""Pairs of nodes whose ties are independent: a logistic regression, with like pairs merged."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.families.networks import kinds
from diisjax.families.networks.space import DyadSpace
from diisjax.runtime.elementary import softplus
from diisjax.runtime.types import Floats, Ints, Real

_MOST_LISTED = 2**26  # Numbers, before like pairs are merged: half a gigabyte.
_MOST_KEPT = 2**25  # And after: a quarter of a gigabyte.
_MOST_ROWS = 2**22  # Each costs a logarithm. Beyond, a few hundred sums outlast a simulation.
MOST_FOR_DRAWS = 2**17  # And with more than these, so does a sum for every draw.
_CHUNK = 2048  # Rows that are summed together. More leave the cache, and fewer add overhead.


class Pairs(NamedTuple):
    statistics: Floats  # [kinds of pair, statistics]: what a tie there adds.
    counts: Floats

    def log_sum(self, weights: Array) -> Array:
        """Over all their ties, at each row of `weights`."""
        if len(self.counts) > MOST_FOR_DRAWS:
            return _sum_in_chunks(self, weights)
        return jnp.asarray(self.counts) @ jax.nn.softplus(self.statistics @ weights.T)


def _sums_and_gradients(pairs: Pairs, weights: Array) -> tuple[Array, Array]:
    """Chunk by chunk, so that nothing but the table itself leaves the processor's cache."""
    length = len(pairs.counts)

    def add(sums: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], None]:
        start = jnp.minimum(first, length - _CHUNK)  # The last chunk overlaps the one before.
        statistics, counts = (lax.dynamic_slice_in_dim(own, start, _CHUNK) for own in pairs)
        counts = jnp.where(start + jnp.arange(_CHUNK) < first, 0, counts)
        logits = weights @ statistics.T
        expected = jax.nn.sigmoid(logits) * counts
        return (sums[0] + softplus(logits) @ counts, sums[1] + expected @ statistics), None

    empty = jnp.zeros(len(weights)), jnp.zeros(weights.shape)
    return lax.scan(add, empty, jnp.arange(0, length, _CHUNK))[0]


@jax.custom_jvp
def _sum_in_chunks(pairs: Pairs, weights: Array) -> Array:
    """It can be differentiated in the `weights` alone, which then takes no memory."""
    return _sums_and_gradients(pairs, weights)[0]


@_sum_in_chunks.defjvp
def _sum_jvp(primals: tuple[Pairs, Array], tangents: tuple[Pairs, Array]) -> tuple[Array, Array]:
    sums, gradients = _sums_and_gradients(*primals)
    return sums, (gradients * tangents[1]).sum(1)


def distinct(rows: Floats) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, and each row's kind. Sorting one hash beats sorting rows."""
    words = (np.ascontiguousarray(rows, float) + 0.0).view(np.uint64)
    words = (words ^ words >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
    odd = np.random.default_rng(0).integers(2**63, size=rows.shape[1], dtype=np.uint64) * 2 + 1
    _, first, kind = np.unique((words ^ words >> np.uint64(29)) @ odd, True, True)
    return first, kind


def listed(terms: kinds.Joined, tail: Ints, head: Ints, counts: Real) -> Pairs | None:
    if len(tail) * terms.size > _MOST_LISTED:
        return None
    rows = terms.at(tail, head)
    first, kind = distinct(rows)
    if len(first) > _MOST_ROWS or len(first) * terms.size > _MOST_KEPT:
        return None
    return Pairs(rows[first], np.bincount(kind, counts * np.ones(len(kind))))


def every_pair(terms: kinds.Joined, space: DyadSpace) -> Pairs | None:
    """None if the pairs are of too many kinds."""
    traits = [part.traits() for part in terms.parts if isinstance(part, kinds.Dyadic)]
    node, kind = distinct(np.column_stack([space.group, *traits]))
    if len(node) ** 2 > space.count.sum() and space.pairs * terms.size <= _MOST_LISTED:
        tail, head = space.some_pairs(space.nodes**2)
        is_first = space.directed | (tail < head)
        return listed(terms, tail[is_first], head[is_first], 1.0)
    if len(node) ** 2 * terms.size > 2 * _MOST_LISTED:
        return None
    sizes = np.bincount(kind)
    counts = np.outer(sizes, sizes) - np.diag(sizes) * 1.0
    counts *= space.group[node][:, None] == space.group[node] ^ space.is_two_mode
    if not space.directed:
        counts = np.triu(counts) - np.diag(np.diagonal(counts)) / 2
    tail, head = np.nonzero(counts)
    return listed(terms, node[tail], node[head], counts[tail, head])
