"""A network's statistics, and their change when one tie is added.

Graphs are bit sets, uint32 [sides, nodes, words, lanes]. Side 0 holds each node's outgoing ties
and side -1 its incoming ones; an undirected graph has one side.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.linalg import take
from diisjax.models import bitsets
from diisjax.models.bitsets import count
from diisjax.models.ergm.terms import Term

_FEW_NODES = 64  # Up to here, treating all nodes at once is always the faster way.


class Dyad(NamedTuple):
    """The surroundings of the tie from `i` to `j[lane]`, with the ties between the two left out."""

    of_i: Array  # [sides, words, lanes]
    of_j: Array
    is_returned: Array  # Whether j has a tie to i, in a directed graph.


def _fading(partners: Array, decay: float, dtype: Any) -> Array:
    """What one more partner adds to a geometrically weighted count: (1 - exp(-decay))^partners."""
    # The floor keeps out subnormal numbers, which are slow.
    return jnp.exp(jnp.maximum(partners.astype(dtype) * _log_ratio(decay), -60))


def _log_ratio(decay: float) -> float:
    return math.log1p(-math.exp(-decay)) if decay > 1e-15 else -1e4


def _weight(partners: Array, decay: float, dtype: Any) -> Array:
    return -math.exp(decay) * jnp.expm1(partners.astype(dtype) * _log_ratio(decay))


def _faded(graphs: Array, links: Array, ends: Array, decay: float, dtype: Any) -> Array:
    """The sum over the nodes in `ends` of `_fading`(their partners among `links`).

    Both are [2, words, lanes]: first for ties into an end, then for ties out of it.
    """
    nodes, words = graphs.shape[1:3]

    def against_all() -> Array:
        paths = count(links[:, None] & graphs[::-1])
        fading = jnp.where(bitsets.unpack(ends, nodes), _fading(paths, decay, dtype), 0)
        return fading.sum((0, 1))

    def visit(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, total = carry
        end = bitsets.least(left)
        rows = _rows(graphs, np.array([len(graphs) - 1, 0])[:, None], jnp.minimum(end, nodes - 1))
        fading = jnp.where(end < nodes, _fading(count(links & rows), decay, dtype), 0)
        return left & ~bitsets.single(end, words), total + fading.sum(0)

    def one_by_one() -> Array:
        return lax.fori_loop(0, most, visit, (ends, jnp.zeros(ends.shape[-1], dtype)))[1]

    if nodes <= _FEW_NODES:
        return against_all()
    most = count(ends).max()
    return lax.cond(most <= words, one_by_one, against_all)


def _rows(graphs: Array, side: Any, node: Array) -> Array:
    """[sides, words, lanes], for a `side` [sides, 1] and a `node` [sides, lanes] or [lanes]."""
    _, nodes, words, lanes = graphs.shape
    first = ((side * nodes + node) * words * lanes).astype(jnp.int32)
    within = np.arange(words * lanes, dtype=np.int32).reshape(words, lanes)
    return take(graphs.ravel(), first[:, None] + within)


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
        return jnp.stack(self._totals(graphs), 1)

    def dependent_energy(self, theta: Array, graphs: Array) -> Array:
        """Of all but the "dyad" terms."""
        parts = zip(self.terms, theta.T, self._totals(graphs), strict=True)
        energies = (coef * total for term, coef, total in parts if term.kind != "dyad")
        return sum(energies, jnp.zeros(len(theta)))

    def _totals(self, graphs: Array) -> list[Array]:
        out, into = graphs[0], graphs[-1]
        once = 1 if self.directed else 0.5
        by_degree = iter(jnp.asarray(self.tables)[:, count(graphs).sum(0)].sum(1))
        node = np.arange(self.nodes)

        def shares(row: tuple[Any, ...]) -> list[Array | None]:
            """What the pairs that begin at node i add to each term."""
            i, out_i, into_i, covariates = row
            tie = bitsets.unpack(out_i, self.nodes)
            linear = iter(covariates @ tie.astype(float))
            paths = count(out_i & into) * (node != i)[:, None]

            def share(term: Term) -> Array | None:
                if term.kind in ("dyad", "degree"):
                    return once * next(linear) if term.kind == "dyad" else None
                if term.kind == "mutual":
                    return count(out_i & into_i) / 2
                if term.kind == "triangle":
                    transitive = (tie * paths).sum(0, dtype=float)
                    cyclic = (bitsets.unpack(into_i, self.nodes) * paths).sum(0, dtype=float) / 3
                    return transitive + cyclic if self.directed else transitive / 6
                weights = _weight(jnp.arange(self.nodes), term.decay, float)
                return once * take(weights, paths * tie if term.kind == "esp" else paths).sum(0)

            return [share(term) for term in self.terms]

        rows = (node, out, into, self.matrices.swapaxes(0, 1))
        # All pairs of a large network at once would not fit the cache.
        parts = jax.vmap(shares)(rows) if self.nodes <= _FEW_NODES else lax.map(shares, rows)
        return [next(by_degree) if part is None else part.sum(0, dtype=float) for part in parts]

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
        for index, term in enumerate(self.terms):
            if term.kind == "mutual":
                gain = dyad.is_returned
            elif term.kind == "triangle":
                others = count(out_i & out_j) + count(into_i & into_j) + count(out_j & into_i)
                gain = partners + others if self.directed else partners
            elif term.kind in ("esp", "dsp"):
                tied = term.kind == "esp"
                # The tie adds two-paths: from i to j's successors, and from i's predecessors to j.
                ends = jnp.stack([out_j & out_i, into_i & into_j] if tied else [out_j, into_i])
                gain = _faded(graphs, jnp.stack([out_i, into_j]), ends, term.decay, dtype)
                gain += tied * _weight(partners, term.decay, dtype)
            else:
                continue
            change += theta[:, index] * gain.astype(dtype)
        return change

    def dyad(self, graphs: Array, i: Array, j: Array) -> Dyad:
        words = graphs.shape[2]
        of_i = lax.dynamic_index_in_dim(graphs, i, 1, keepdims=False)
        of_j = _rows(graphs, np.arange(len(graphs))[:, None], j)
        bit_j = bitsets.single(j, words)
        is_returned = count(of_i[-1] & bit_j) * self.directed
        return Dyad(of_i & ~bit_j, of_j & ~bitsets.single(i, words), is_returned)
