"""Networks as lists of neighbours, for the simulator.

A table is int32 [nodes * width]. A node's row holds its number of neighbours, its out-degree and
its in-degree, and then an entry for each neighbour: 4 * neighbour + the flags OUT and IN. An
undirected tie has both flags.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from diisjax.runtime.scalar import get, loop, put
from diisjax.runtime.types import Count, Flag, Ints

T = TypeVar("T")
Flags = TypeVar("Flags", int, Array, np.ndarray)
OUT, IN, BOTH = 1, 2, 3
HEADER = 3


def reverse(flags: Flags) -> Flags:
    """The same link, as its other end sees it."""
    return (flags & OUT) << 1 | flags >> 1


def has(flags: Flags, relation: int) -> Flag:
    return flags & relation == relation


def from_sparse(ties: sparse.csr_array, width: int) -> np.ndarray:
    links = sparse.csr_array(OUT * ties.astype(np.int32) + IN * ties.T.astype(np.int32))
    links.eliminate_zeros()
    counts = np.diff(links.indptr)
    table, node = np.zeros((len(counts), width), np.int32), np.repeat(range(len(counts)), counts)
    table[:, :HEADER] = np.transpose([counts, ties.sum(1), ties.sum(0)])
    table[node.astype(int), HEADER + np.arange(links.nnz) - links.indptr[node.astype(int)]] = (
        4 * links.indices + links.data
    )
    return table.ravel()


def to_sparse(table: Ints, nodes: int) -> sparse.csr_array:
    rows = np.asarray(table).reshape(nodes, -1)
    entries = rows[:, HEADER:]
    is_tie = (np.arange(entries.shape[1]) < rows[:, :1]) & has(entries, OUT)
    ends = (np.nonzero(is_tie)[0], entries[is_tie] >> 2)
    return sparse.csr_array((np.ones(len(ends[0]), np.int8), ends), shape=(nodes, nodes))


def from_dense(ties: Array) -> Array:
    """A table with room for every tie."""
    links = OUT * ties + IN * ties.T
    slot = jnp.cumsum(links > 0, 1, dtype=jnp.int32) - 1
    entries = (4 * np.arange(len(ties)) + links).astype(jnp.int32)
    lists = jnp.zeros((len(ties), len(ties) - 1), jnp.int32)
    lists = lists.at[np.c_[: len(ties)], jnp.where(links > 0, slot, len(ties))].set(
        entries, mode="drop"
    )
    header = jnp.stack([slot[:, -1] + 1, ties.sum(1), ties.sum(0)], 1).astype(jnp.int32)
    return jnp.concatenate([header, lists], 1).ravel()


def to_dense(table: Array, nodes: int, first: Count = 0) -> Array:
    """The table may hold only the rows of one network, which begins at the node `first`."""
    rows = table.reshape(nodes, -1)
    entries = rows[:, HEADER:]
    is_tie = (np.arange(entries.shape[1]) < rows[:, :1]) & has(entries, OUT)
    heads = jnp.where(is_tie, (entries >> 2) - first, nodes)
    return jnp.zeros((nodes, nodes), jnp.int8).at[np.c_[:nodes], heads].set(1, mode="drop")


class Lists(NamedTuple):
    table: Array
    width: int

    def header(self, node: Array, column: int = 0) -> Array:
        return get(self.table, node * self.width + column)

    def entry(self, node: Array, slot: Array) -> Array:
        return get(self.table, node * self.width + HEADER + slot)

    def fold(
        self, node: Array, visit: Callable[[Array, Array, T], T], start: T, only_if: Flag = True
    ) -> T:
        """`visit(neighbour, flags, carried)` for each of the node's neighbours."""

        def step(slot: Array, carried: T) -> T:
            entry = self.entry(node, slot)
            return visit(entry >> 2, entry & BOTH, carried)

        return loop(self.header(node) * only_if, step, start)

    def place_of(self, node: Array, other: Array, is_linked: Flag) -> "Place":
        """From the row's end, where the newest links are. They are the likeliest to go."""

        def look(carry: tuple[Array, Flag, Place]) -> tuple[Array, Flag, Place]:
            header = [self.header(node, k) for k in range(HEADER)]
            slot = header[0] - carry[0]
            goes_on = is_linked & (slot > 0) & (self.entry(node, slot) >> 2 != other)
            return carry[0] + 1, goes_on, Place(slot, self.entry(node, header[0] - 1), header)

        # The header is read in the loop too, as XLA would copy the table for a read beside a write.
        zero = jnp.int32(0)
        first = (zero + 1, jnp.bool_(True), Place(zero, zero, [zero] * HEADER))
        return lax.while_loop(lambda carry: carry[1], look, first)[2]

    def relinked(
        self, node: Array, other: Array, place: "Place", old: Array, new: Array
    ) -> "Lists":
        """With flags `new` on the node's link to `other`. With none, its last entry moves up."""
        count, out, into = place.header
        entry = jnp.where(new > 0, 4 * other + new, place.last)
        table = put(
            self.table, node * self.width + HEADER + jnp.where(old > 0, place.slot, count), entry
        )
        header = (
            count + (new > 0) - (old > 0),
            out + (new & OUT) - (old & OUT),
            into + (new >> 1) - (old >> 1),
        )
        for column, value in enumerate(header):
            table = put(table, node * self.width + column, value)
        return Lists(table, self.width)


class Place(NamedTuple):
    """Where a link stands in a node's row."""

    slot: Array
    last: Array  # The row's last entry.
    header: list[Array]
