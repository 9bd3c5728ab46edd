"""Whole networks, as the statistics' totals see them. Each undirected pair counts once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from diisjax.models.networks.neighbours import IN, OUT
from diisjax.models.networks.space import Space
from diisjax.runtime.linalg import take

_TIES_AT_ONCE = 20_000  # Times the statistics, this stays within a few hundred megabytes.
At = Callable[[Any, Any], Any]


def _related(ties: Any, relation: int) -> Any:
    return ties if relation == OUT else ties.T if relation == IN else ties * ties.T


class Sparse(NamedTuple):
    """Any network, on the host."""

    ties: sparse.csr_array  # Of whole numbers.
    directed: bool

    @property
    def _once(self) -> float:
        return 1.0 if self.directed else 0.5

    def degrees(self) -> tuple[np.ndarray, np.ndarray]:
        return self.ties.sum(1), self.ties.sum(0)

    def over_ties(self, at: At, returned: bool = False) -> np.ndarray:
        ends = np.array((self.ties * self.ties.T if returned else self.ties).nonzero(), int)
        parts = np.array_split(ends, 1 + ends.shape[1] // _TIES_AT_ONCE, 1)
        return self._once * np.sum([at(*part).sum(0) for part in parts], 0)

    def partner_counts(self, first: int, second: int, among: Any = None) -> tuple[Any, Any]:
        """How many ordered pairs have each number of partners: those with a tie, and all."""
        nodes = np.arange(self.ties.shape[0]) if among is None else np.flatnonzero(among)
        shared = _related(self.ties, first)[nodes] @ _related(self.ties, second)[nodes].T
        shared, ties = sparse.triu(shared, 1) + sparse.tril(shared, -1), self.ties[nodes][:, nodes]
        found = []
        for counts, pairs in ((shared * ties, ties.sum()), (shared, len(nodes) * (len(nodes) - 1))):
            histogram = np.bincount(counts.data, minlength=self.ties.shape[0] + 1)
            found.append(np.append(pairs - histogram[1:].sum(), histogram[1:]))
        return found[0], found[1]

    def over_pairs(self, first: int, second: int, tied: Any, untied: Any, among: Any) -> np.ndarray:
        with_tie, every = self.partner_counts(first, second, among)
        return self._once * (with_tie @ tied + (every - with_tie) @ untied)


class Dense(NamedTuple):
    """A small network, inside a compiled stage."""

    ties: Array  # float32 [nodes, nodes]
    directed: bool

    def degrees(self) -> tuple[Array, Array]:
        return self.ties.sum(1).astype(jnp.int32), self.ties.sum(0).astype(jnp.int32)

    def _sum(self, weights: Array, values: Array) -> Array:
        return jnp.tensordot(weights.astype(float), values) * (1.0 if self.directed else 0.5)

    def over_ties(self, at: At, returned: bool = False) -> Array:
        values = at(*jnp.indices(self.ties.shape, jnp.int32))
        return self._sum(self.ties * self.ties.T if returned else self.ties, values)

    def over_pairs(self, first: int, second: int, tied: Any, untied: Any, among: Any) -> Array:
        shared = (_related(self.ties, first) @ _related(self.ties, second).T).astype(jnp.int32)
        counts = 1 - np.eye(len(shared))
        counts = counts if among is None else counts * among * among[:, None]
        place = shared + len(tied) * self.ties.astype(jnp.int32)
        return self._sum(jnp.asarray(counts), take(jnp.concatenate([untied, tied]), place))


class Complete(NamedTuple):
    """The network with every possible tie, however large. Dyadic sums are from a sample."""

    space: Space

    def degrees(self) -> tuple[np.ndarray, np.ndarray]:
        return self.space.count, self.space.count

    def over_ties(self, at: At, returned: bool = False) -> np.ndarray:
        return self.space.pairs * at(*self.space.some_pairs(_TIES_AT_ONCE)).mean(0)

    def over_pairs(self, first: int, second: int, tied: Any, untied: Any, among: Any) -> np.ndarray:
        """Pairs from different blocks have no partner, in this network or any other."""
        space = self.space
        counts = np.ones(len(space.count)) if among is None else among
        _, group, sizes = np.unique(space.group, return_inverse=True, return_counts=True)
        fellows, others = sizes[group] - 1, counts.sum() - sizes[group]
        if space.is_two_mode:
            across = space.count * (among is None)
            each = fellows[:, None] * untied[space.count] + across[:, None] * tied[0]
            others = others - across
        else:
            each = fellows[:, None] * tied[np.maximum(fellows - 1, 0)]
        return counts @ (each + others[:, None] * untied[0]) * (1.0 if space.directed else 0.5)
