"""Whole networks, as the statistics' totals see them. Each undirected pair counts once."""

import abc
import dataclasses
import itertools
from collections.abc import Callable
from typing import Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from diisjax.families.networks.neighbours import BOTH, IN, OUT
from diisjax.families.networks.space import DyadSpace, numbers_of
from diisjax.runtime.linalg import take
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Bools, Floats, GraphLike, Ints, Real

_TIES_AT_ONCE = 20_000  # Times the statistics, this stays within a few hundred megabytes.
At = Callable[[Ints, Ints], Floats]


def _related(ties: Floats, relation: int) -> Floats:
    return ties if relation == OUT else ties.T if relation == IN else ties * ties.T


@dataclasses.dataclass(frozen=True)
class View(abc.ABC):
    """Every total is a sum over the nodes."""

    space: DyadSpace
    _: dataclasses.KW_ONLY
    shares: Real = 1.0  # What each node counts for.
    is_apart: bool = False  # Whether totals come for each of several networks.

    @property
    def _once(self) -> float:
        return 1.0 if self.space.directed else 0.5

    @property
    def _network(self) -> np.ndarray:
        return numbers_of(self.space.sizes or (self.space.nodes,))

    @property
    def _sizes(self) -> np.ndarray:
        """Of each node's network."""
        return np.bincount(self._network)[self._network]

    def over_nodes(self, values: Floats) -> Floats:
        """From [nodes, statistics]."""
        values = (values.T * self.shares).T
        if not self.is_apart:
            return values.sum(0)
        return np.add.reduceat(values, np.flatnonzero(np.diff(self._network, prepend=-1)))

    def weighted(self, shares: Floats) -> Self:
        return dataclasses.replace(self, shares=self.shares * shares)

    @abc.abstractmethod
    def within(self, level: Ints) -> Self:
        """With only the ties whose ends share a level that is not negative."""

    @abc.abstractmethod
    def matrix_of(self, first: int, size: int) -> Floats:
        """The dense matrix of the network that begins at the node `first`."""

    @abc.abstractmethod
    def degrees(self) -> tuple[Ints, Ints]: ...

    @abc.abstractmethod
    def over_ties(self, at: At, returned: bool = False) -> Floats: ...

    @abc.abstractmethod
    def over_pairs(
        self, first: int, second: int, tied: Floats, untied: Floats, among: Bools | None
    ) -> Floats: ...

    @abc.abstractmethod
    def over_triads(self, table: Floats) -> Floats:
        """`table[a, b, c]` is for the flags of the links from i to j, j to k, and i to k."""


@dataclasses.dataclass(frozen=True)
class Given(View):
    ties: GraphLike

    def matrix_of(self, first: int, size: int) -> Floats:
        block = self.ties[first : first + size, first : first + size]
        return cast(Floats, block.toarray() if sparse.issparse(block) else block)

    def over_triads(self, table: Floats) -> Floats:
        """No absent link is listed: index 0 is made to mean any link, and the others a surplus."""
        xp, mutual = numpy_for(self.ties, table), self.ties * self.ties.T
        surplus = np.eye(4) - np.outer([0, 1, 1, 1], [1, 0, 0, 0])
        table = xp.einsum("ai,bj,ck,ijks->abcs", surplus, surplus, surplus, table)
        links = {BOTH: mutual}
        if self.space.directed:
            links |= {OUT: self.ties - mutual, IN: self.ties.T - mutual}
        degree, others = {a: link.sum(1) for a, link in links.items()}, self._sizes - 2.0
        # The table is the same for every order of the three nodes, so i may stand for any.
        counts = {(0, 0, 0): (others + 1) * others} | {
            (a, 0, 0): 3 * degree[a] * others for a in links
        }
        for a, c in itertools.product(links, repeat=2):
            counts[a, 0, c] = 3 * degree[a] * (degree[c] - (a == c))
        for a, b in itertools.product(links, repeat=2):
            paths = links[a] @ links[b]
            counts |= {(a, b, c): (paths * link).sum(1) for c, link in links.items()}
        chosen = table[tuple(np.transpose(list(counts)))]
        return self.over_nodes(xp.column_stack(list(counts.values())) @ chosen) / 6

    def over_isolated_ties(self) -> Floats:
        is_leaf = 1.0 * (self.degrees()[0] == 1)
        return self.over_nodes((is_leaf * (self.ties @ is_leaf))[:, None]) / 2

    def over_cycles(self, length: int) -> Floats:
        """Of 4 nodes if directed, and of 5 if not: closed walks, less those that repeat a node."""
        ties, squared = self.ties, self.ties @ self.ties
        returns = squared.diagonal()
        if length == 4:
            walks = (squared * squared.T).sum(1) - 2 * returns**2 + returns
            return self.over_nodes(walks[:, None]) / 4
        walks = ((squared @ ties) * squared).sum(1) - 5 * (returns - 1) * (squared * ties).sum(1)
        return self.over_nodes(walks[:, None]) / 10


class Sparse(Given):
    """Any network, on the host. `ties` is a sparse array of whole numbers."""

    def within(self, level: Ints) -> Self:
        pairs = self.ties.tocoo()
        is_kept = (level[pairs.row] == level[pairs.col]) & (level[pairs.row] >= 0)
        kept = sparse.csr_array((pairs.data * is_kept, pairs.coords), pairs.shape)
        kept.eliminate_zeros()
        return dataclasses.replace(self, ties=kept)

    def filled(self) -> Self:
        """With a tie at every pair that can have one."""
        ends = self.space.some_pairs(self.space.nodes**2)
        ties = sparse.csr_array((np.ones(len(ends[0]), int), ends), self.ties.shape)
        return dataclasses.replace(self, ties=ties)

    def degrees(self) -> tuple[Ints, Ints]:
        return self.ties.sum(1), self.ties.sum(0)

    def over_ties(self, at: At, returned: bool = False) -> np.ndarray:
        def by_tail(tail: np.ndarray, head: np.ndarray) -> np.ndarray:
            shape, ends = (self.space.nodes, len(tail)), (tail, np.arange(len(tail)))
            return sparse.csr_array((np.ones(len(tail)), ends), shape) @ at(tail, head)

        ends = np.array((self.ties * self.ties.T if returned else self.ties).nonzero(), int)
        parts = np.array_split(ends, 1 + ends.shape[1] // _TIES_AT_ONCE, 1)
        return self._once * np.sum([self.over_nodes(by_tail(*part)) for part in parts], 0)

    def _partners(self, first: int, second: int, among: Bools | None) -> list[sparse.csr_array]:
        """[nodes, partners]: how many pairs of each node have so many. Those with a tie, and
        all."""
        count = self.space.nodes
        members = np.ones(count, int) if among is None else among * 1
        only = sparse.diags_array(members, dtype=int)
        shared = only @ _related(self.ties, first) @ _related(self.ties, second).T @ only
        shared = sparse.triu(shared, 1) + sparse.tril(shared, -1)
        fellows = members * (np.bincount(self._network, members)[self._network].astype(int) - 1)
        found = []
        for counts, pairs in (
            ((shared * self.ties).tocoo(), members * (self.ties @ members)),
            (shared.tocoo(), fellows),
        ):
            cells = (np.r_[counts.row, :count], np.r_[counts.data, [0] * count])
            numbers = np.r_[[1] * counts.nnz, pairs - np.bincount(counts.row, minlength=count)]
            found.append(sparse.csr_array((numbers, cells), (count, self.space.largest + 1)))
        return found

    def partner_counts(self, first: int, second: int, among: Bools | None = None) -> list[Ints]:
        """How many ordered pairs have each number of partners: those with a tie, and all."""
        return [counts.sum(0).astype(int) for counts in self._partners(first, second, among)]

    def over_pairs(
        self, first: int, second: int, tied: Floats, untied: Floats, among: Bools | None
    ) -> Floats:
        with_tie, every = self._partners(first, second, among)
        return self._once * self.over_nodes(with_tie @ tied + (every - with_tie) @ untied)


class Dense(Given):
    """A small network, inside a compiled stage. `ties` is float32 [nodes, nodes]."""

    def within(self, level: Ints) -> Self:
        return dataclasses.replace(self, ties=self.ties * (level == level[:, None]) * (level >= 0))

    def degrees(self) -> tuple[Ints, Ints]:
        return self.ties.sum(1).astype(jnp.int32), self.ties.sum(0).astype(jnp.int32)

    def _sum(self, weights: Floats, values: Floats) -> Array:
        return jnp.tensordot((weights.astype(float).T * self.shares).T, values) * self._once

    def over_ties(self, at: At, returned: bool = False) -> Array:
        values = at(*jnp.indices(self.ties.shape, jnp.int32))
        return self._sum(self.ties * self.ties.T if returned else self.ties, values)

    def over_pairs(
        self, first: int, second: int, tied: Floats, untied: Floats, among: Bools | None
    ) -> Floats:
        shared = (_related(self.ties, first) @ _related(self.ties, second).T).astype(jnp.int32)
        counts = (self._network == self._network[:, None]) - np.eye(len(shared))
        counts = counts if among is None else counts * among * among[:, None]
        place = shared + len(tied) * self.ties.astype(jnp.int32)
        return self._sum(jnp.asarray(counts), take(jnp.concatenate([untied, tied]), place))


class Complete(View):
    """The network with every possible tie, however large. Dyadic sums are from a sample."""

    def within(self, level: Ints) -> Self:
        space, alone = self.space, -1 - np.arange(self.space.nodes)
        pairs = np.column_stack([space.group // 2, np.where(level < 0, alone, level)])
        blocks = np.unique(pairs, return_inverse=True, axis=0)[1].ravel()
        finer = DyadSpace.build(space.nodes, space.directed, blocks, space.modes, space.sizes)
        return dataclasses.replace(self, space=finer)

    def matrix_of(self, first: int, size: int) -> Floats:
        return self.space.allows(*first + np.indices((size, size))) * 1.0

    def degrees(self) -> tuple[Ints, Ints]:
        return self.space.count, self.space.count

    def over_ties(self, at: At, returned: bool = False) -> np.ndarray:
        tail, head = self.space.some_pairs(_TIES_AT_ONCE)
        shares = np.broadcast_to(self.shares, self.space.nodes)[tail]
        return self.space.pairs * shares @ at(tail, head) / max(len(tail), 1)

    def over_pairs(
        self, first: int, second: int, tied: Floats, untied: Floats, among: Bools | None
    ) -> Floats:
        """Pairs from different blocks have no partner, in this network or any other."""
        space = self.space
        counts = np.ones(len(space.count)) if among is None else among
        fellows = np.bincount(space.group, counts)[space.group] - 1
        others = np.bincount(self._network, counts)[self._network] - fellows - 1
        if space.is_two_mode:
            across = space.count * (among is None)
            each = fellows[:, None] * untied[space.count] + across[:, None] * tied[0]
            others = others - across
        else:
            each = fellows[:, None] * tied[np.maximum(space.count - 1, 0)]
        return self._once * self.over_nodes(counts[:, None] * (each + others[:, None] * untied[0]))

    def over_triads(self, table: Floats) -> Floats:
        inside, others = self.space.count * 1.0, self._sizes - 1.0
        full, single = inside * (inside - 1), 3 * inside * (others - inside)
        counts = np.column_stack([full, single, others * (others - 1) - full - single])
        return self.over_nodes(counts @ table[[BOTH, BOTH, 0], [BOTH, 0, 0], [BOTH, 0, 0]]) / 6

    def over_isolated_ties(self) -> Floats:
        space = self.space
        is_pair = (space.count == 1) & (
            np.bincount(space.group)[space.group] <= 2 - space.is_two_mode
        )
        return self.over_nodes(is_pair[:, None] * 0.5)

    def over_cycles(self, length: int) -> Floats:
        paths = np.prod(self.space.count[:, None] - np.arange(length - 1.0), 1, keepdims=True)
        return self.over_nodes(paths) * self._once / length * (not self.space.is_two_mode)
