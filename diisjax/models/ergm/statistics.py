"""A network's statistics, and their change when one tie is added.

Graphs are bit sets, uint32 [sides, nodes, words, lanes]. Side 0 holds each node's outgoing ties
and side -1 its incoming ones; an undirected graph has one side.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.models import bitsets
from diisjax.models.bitsets import count
from diisjax.models.ergm.terms import Term


class Dyad(NamedTuple):
    """The surroundings of the tie from `i` to `j[lane]`, with the ties between the two left out."""

    of_i: Array  # [sides, words, lanes]
    of_j: Array
    is_returned: Array  # Whether j has a tie to i, in a directed graph.


def _fading(partners: Array, decay: float, dtype: Any) -> Array:
    """What one more partner adds to a geometrically weighted count: (1 - exp(-decay))^partners."""
    return jnp.exp(partners.astype(dtype) * _log_ratio(decay))


def _log_ratio(decay: float) -> float:
    return math.log1p(-math.exp(-decay)) if decay > 1e-15 else -1e4


def _weight(partners: Array, decay: float, dtype: Any) -> Array:
    return -math.exp(decay) * jnp.expm1(partners.astype(dtype) * _log_ratio(decay))


class Statistics(eqx.Module):
    matrices: Any  # [dyad terms, nodes, nodes]
    tables: Any  # [degree terms, degrees]
    terms: tuple[Term, ...] = eqx.field(static=True)
    directed: bool = eqx.field(static=True)

    @property
    def nodes(self) -> int:
        return int(self.matrices.shape[-1])

    def where(self, kind: str) -> np.ndarray:
        return np.flatnonzero([term.kind == kind for term in self.terms])

    def pack(self, adjacency: Array) -> Array:
        """bool [nodes, nodes, lanes] to bit sets."""
        sides = [adjacency, adjacency.swapaxes(0, 1)][: 1 + self.directed]
        return bitsets.pack(jnp.stack(sides))

    def __call__(self, graphs: Array) -> Array:
        """[lanes, terms]"""
        out, into = graphs[0], graphs[-1]
        tie = bitsets.unpack(out, self.nodes)
        once = 1 if self.directed else 0.5
        linear = iter(once * jnp.tensordot(self.matrices, tie.astype(float)))
        by_degree = iter(jnp.asarray(self.tables)[:, count(graphs).sum(0)].sum(1))
        paths = count(out[:, None] & into) * (1 - np.eye(self.nodes, dtype=np.int32))[..., None]

        def total(term: Term) -> Array:
            if term.kind in ("dyad", "degree"):
                return next(linear if term.kind == "dyad" else by_degree)
            if term.kind == "mutual":
                return count(out & into).sum(0) / 2
            if term.kind == "triangle":
                transitive = (tie * paths).sum((0, 1), dtype=float)
                cyclic = (tie.swapaxes(0, 1) * paths).sum((0, 1), dtype=float) / 3
                return transitive + cyclic if self.directed else transitive / 6
            weights = _weight(jnp.arange(self.nodes), term.decay, float)
            return once * weights[paths * tie if term.kind == "esp" else paths].sum((0, 1))

        return jnp.stack([total(term).astype(float) for term in self.terms], 1)

    def linear_part(self, theta: Array) -> Array:
        """The "dyad" terms' change in energy, [nodes, nodes, lanes]."""
        return jnp.tensordot(self.matrices, theta[:, self.where("dyad")], (0, 1))

    def degree_steps(self, theta: Array) -> Array:
        """The "degree" terms' change in energy as a degree rises by one, [degrees, lanes]."""
        return jnp.diff(self.tables, axis=1).T @ theta[:, self.where("degree")].T

    def dependent_change(
        self, theta: Array, degree_steps: Array, graphs: Array, dyad: Dyad
    ) -> Array:
        """The change in energy from adding the tie, for all but the "dyad" terms."""
        (out_i, into_i), (out_j, into_j) = ((rows[0], rows[-1]) for rows in dyad[:2])
        dtype = theta.dtype
        change = jnp.zeros(len(theta), dtype)
        if len(self.where("degree")):
            degrees = count(jnp.stack(dyad[:2])).sum(1) + dyad.is_returned
            change += jnp.take_along_axis(degree_steps, degrees, 0, mode="promise_in_bounds").sum(0)

        partners = count(out_i & into_j)
        # The tie adds two-paths: from i to j's successors, and from i's predecessors to j.
        onward, inward = count(out_i & graphs[-1]), count(graphs[0] & into_j)
        for index, term in enumerate(self.terms):
            if term.kind == "mutual":
                gain = dyad.is_returned
            elif term.kind == "triangle":
                others = count(out_i & out_j) + count(into_i & into_j) + count(out_j & into_i)
                gain = partners + others if self.directed else partners
            elif term.kind in ("esp", "dsp"):
                tied = term.kind == "esp"
                ends = (out_j & out_i, into_i & into_j) if tied else (out_j, into_i)
                first, second = (
                    jnp.where(
                        bitsets.unpack(rows, self.nodes), _fading(paths, term.decay, dtype), 0
                    )
                    for rows, paths in zip(ends, (onward, inward), strict=True)
                )
                gain = (first + second).sum(0) + tied * _weight(partners, term.decay, dtype)
            else:
                continue
            change += theta[:, index] * gain.astype(dtype)
        return change

    def dyad(self, graphs: Array, i: Array, j: Array) -> Dyad:
        words = graphs.shape[2]
        of_i = lax.dynamic_index_in_dim(graphs, i, 1, keepdims=False)
        of_j = jnp.take_along_axis(graphs, j[None, None, None], 1, mode="promise_in_bounds")[:, 0]
        bit_j = bitsets.single(j, words)
        is_returned = count(of_i[-1] & bit_j) * self.directed
        return Dyad(of_i & ~bit_j, of_j & ~bitsets.single(i, words), is_returned)
