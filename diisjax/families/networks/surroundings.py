"""The surroundings of a tie that is being toggled, all as they would be without it.

A large network finds them by marking the two ends' neighbours. A small one keeps each node's ties
as bits too, where shared partners are a population count.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.families.networks.neighbours import BOTH, IN, OUT, Lists, has, to_dense
from diisjax.runtime.scalar import get, loop, put
from diisjax.runtime.types import Flag

T = TypeVar("T")
_WORD = 64
_MOST_WORDS = 4  # Each is written out in the compiled code.
Words = list[Array]


class ListedEnd(NamedTuple):
    node: Array
    lists: Lists
    link: Callable[[Array], Array]  # The flags of this end's link to another node.

    def shared(self, other: Array, own: int, its: int, wanted: Flag = True) -> Array:
        """How many nodes it has the relation `own` to, and `other` the relation `its`."""

        def count(partner: Array, flags: Array, total: Array) -> Array:
            return total + (has(flags, its) & has(self.link(partner), own))

        return self.lists.fold(other, count, jnp.int32(0), wanted)

    def total_over(
        self,
        new: "ListedEnd",
        its: int,
        own: int,
        term: Callable[..., Array],
        zero: Array,
        happens: Flag,
    ) -> Array:
        """The sum of `term(node, wanted)` over the other nodes to which `new` has the relation
        `its`, and this end the relation `own`, which may be 0."""

        def visit(other: Array, flags: Array, total: Array) -> Array:
            wanted = has(flags, its) & has(self.link(other), own) & (other != self.node)
            return total + wanted * term(other, wanted)

        return self.lists.fold(new.node, visit, zero, happens)


def _bit(node: Array, words: int) -> Words:
    bit = jnp.uint64(1) << (node & _WORD - 1).astype(jnp.uint64)
    return [jnp.where(node >> 6 == word, bit, 0) for word in range(words)]


def _related(out: Words, into: Words, relation: int) -> Words:
    return (
        [a & b for a, b in zip(out, into, strict=True)]
        if relation == BOTH
        else out
        if relation == OUT
        else into
    )


def _size(words: Words) -> Array:
    return sum((lax.population_count(word) for word in words), jnp.uint64(0)).astype(jnp.int32)


def _each_bit(words: Words, visit: Callable[[Array, T], T], start: T, happens: Flag = True) -> T:
    def step(_: Array, carry: tuple[Words, T]) -> tuple[Words, T]:
        left, word, first = carry[0], carry[0][-1], jnp.int32(_WORD * (len(words) - 1))
        for index in reversed(range(len(words) - 1)):
            word, first = (
                jnp.where(left[index] > 0, left[index], word),
                jnp.where(left[index] > 0, _WORD * index, first),
            )
        node = first + lax.population_count(~word & word - 1).astype(jnp.int32)
        return [
            jnp.where(first == _WORD * k, word & word - 1, own) for k, own in enumerate(left)
        ], visit(node, carry[1])

    return loop(_size(words) * happens, step, (words, start))[1]


class BitEnd(NamedTuple):
    """As `ListedEnd`."""

    node: Array
    rows: "Bits"
    out: Words
    into: Words

    def link(self, other: Array) -> Array:
        bit = _bit(other, len(self.out))
        found = [
            _size([a & b for a, b in zip(side, bit, strict=True)]) for side in (self.out, self.into)
        ]
        return OUT * found[0] + IN * found[1]

    def shared(self, other: Array, own: int, its: int, wanted: Flag = True) -> Array:
        both = zip(
            _related(self.out, self.into, own), _related(*self.rows.of(other), its), strict=True
        )
        return _size([a & b for a, b in both])

    def total_over(
        self,
        new: "BitEnd",
        its: int,
        own: int,
        term: Callable[..., Array],
        zero: Array,
        happens: Flag,
    ) -> Array:
        limits = (
            _related(self.out, self.into, own)
            if own
            else [~bit for bit in _bit(self.node, len(self.out))]
        )
        words = [a & b for a, b in zip(_related(new.out, new.into, its), limits, strict=True)]
        return _each_bit(words, lambda other, total: total + term(other, True), zero, happens)


End = ListedEnd | BitEnd


def cell_of(tail: Array, head: Array, size: int, directed: bool) -> Array:
    """[size, size]: where a tie stands in its network's matrix."""
    is_cell = (jnp.arange(size)[:, None] == tail) & (jnp.arange(size) == head)
    return is_cell if directed else is_cell | is_cell.T


class Dyad(NamedTuple):
    """What a term may look at, to say how a tie from `tail` to `head` changes its statistics."""

    tail: End
    head: End
    flags: Array  # Of the tail's link to the head, with the tie if it is present.
    walks: Array  # The sum over the common neighbours of 1 / (their neighbours - 1).
    lists: Lists
    directed: bool
    is_partial: bool = False  # Whether the ends see only some of their links.

    def among(self, is_member: Callable[[Array], Array]) -> "Dyad":
        tail, head = (
            ListedEnd(end.node, self.lists, lambda node, end=end: end.link(node) * is_member(node))  # type: ignore[misc]
            for end in (self.tail, self.head)
        )
        return self._replace(tail=tail, head=head, is_partial=True)

    def matrices(self, first: Array, size: int) -> tuple[Array, Array]:
        """Of its network, which begins at the node `first`: without the tie, and with it."""
        table, width = self.lists
        ties = to_dense(lax.dynamic_slice_in_dim(table, first * width, size * width), size, first)
        is_tie = cell_of(self.tail.node - first, self.head.node - first, size, self.directed)
        return jnp.where(is_tie, 0.0, ties), jnp.where(is_tie, 1.0, ties)

    @property
    def is_present(self) -> Array:
        return self.flags & OUT > 0

    @property
    def is_returned(self) -> Array:
        return (self.flags & IN > 0) & self.directed

    def degrees(self, end: End) -> tuple[Array, Array]:
        """Out and in."""
        if self.is_partial:

            def count(other: Array, _: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
                return sums[0] + (end.link(other) & OUT), sums[1] + (end.link(other) >> 1)

            return self.lists.fold(end.node, count, (jnp.int32(0), jnp.int32(0)))
        lost = (True, True) if not self.directed else (end is self.tail, end is self.head)
        out, into = (
            self.lists.header(end.node, 1 + k) - (self.is_present & lost[k]) for k in (0, 1)
        )
        return out, into


def _inverse_count(lists: Lists, node: Array) -> Array:
    return 1 / jnp.maximum(lists.header(node) - 1, 1).astype(jnp.float32)


class Marks(NamedTuple):
    """For each node, 4 * the move that last saw it as a neighbour + the flags."""

    of_tail: Array
    of_head: Array

    @classmethod
    def of_lists(cls, lists: Lists, nodes: int, directed: bool) -> "Marks":
        # They differ, or XLA would keep one array and copy it at every move.
        return cls(jnp.full(nodes, 0, jnp.int32), jnp.full(nodes, 1, jnp.int32))

    def examine(
        self, lists: Lists, tail: Array, head: Array, move: Array, directed: bool, walks: bool
    ) -> tuple["Marks", Dyad]:
        def mark(marks: Array, node: Array, flags: Array, end: Array, kept: int) -> Array:
            return put(
                marks,
                node,
                4 * move + (flags & jnp.where(node == end, np.int32(kept * directed), BOTH)),
            )

        def from_tail(node: Array, flags: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            return mark(found[0], node, flags, head, IN), jnp.where(node == head, flags, found[1])

        def from_head(node: Array, flags: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            is_common = get(of_tail, node) >> 2 == move
            return mark(found[0], node, flags, tail, OUT), found[1] + is_common * _inverse_count(
                lists, node
            )

        of_tail, flags = lists.fold(tail, from_tail, (self.of_tail, jnp.int32(0)), tail != head)
        of_head, total = lists.fold(
            head, from_head, (self.of_head, jnp.float32(0)), walks & (tail != head)
        )

        def link(marks: Array, other: Array) -> Array:
            mark = get(marks, other)
            return jnp.where(mark >> 2 == move, mark & BOTH, 0)

        one, other = (
            ListedEnd(node, lists, functools.partial(link, marks))
            for node, marks in ((tail, of_tail), (head, of_head))
        )
        return Marks(of_tail, of_head), Dyad(one, other, flags, total, lists, directed)

    def toggled(self, tail: Array, head: Array, directed: bool) -> "Marks":
        return self


class Bits(NamedTuple):
    words: Array  # uint64 [nodes, sides, words]. An undirected network has one side.

    @classmethod
    def of_lists(cls, lists: Lists, nodes: int, directed: bool) -> "Bits":
        size = -(-nodes // _WORD)

        def row(node: Array) -> Array:
            def add(other: Array, flags: Array, sides: list[Words]) -> list[Words]:
                return [
                    [
                        word | jnp.where(has(flags, relation), bit, 0)
                        for word, bit in zip(side, _bit(other, size), strict=True)
                    ]
                    for side, relation in zip(sides, (OUT, IN), strict=False)
                ]

            return jnp.array(lists.fold(node, add, [[jnp.uint64(0)] * size] * (1 + directed)))

        return cls(lax.map(row, jnp.arange(nodes, dtype=jnp.int32)))

    def of(self, node: Array) -> tuple[Words, Words]:
        row = get(self.words, node)
        return list(row[0]), list(row[-1])

    def examine(
        self, lists: Lists, tail: Array, head: Array, move: Array, directed: bool, walks: bool
    ) -> tuple["Bits", Dyad]:
        def end(node: Array, other: Array, lost: tuple[bool, bool]) -> BitEnd:
            sides = zip(self.of(node), lost, strict=True)
            bit = _bit(other, self.words.shape[2])
            return BitEnd(
                node,
                self,
                *(
                    [a & ~b for a, b in zip(side, bit, strict=True)] if loses else side
                    for side, loses in sides
                ),
            )

        ends = end(tail, head, (True, not directed)), end(head, tail, (not directed, True))
        flags, total = BitEnd(tail, self, *self.of(tail)).link(head), jnp.float32(0)
        if walks:
            common = [
                (a | b) & (c | d) for a, b, c, d in zip(*ends[0][2:], *ends[1][2:], strict=True)
            ]
            total = _each_bit(
                common, lambda node, total: total + _inverse_count(lists, node), total, tail != head
            )
        return self, Dyad(*ends, flags, total, lists, directed)

    def toggled(self, tail: Array, head: Array, directed: bool) -> "Bits":
        words = self.words
        for node, side, other in ((tail, 0, head), (head, directed, tail)):
            place = (node, jnp.int32(side), other >> 6)
            old = lax.dynamic_slice(words, place, (1, 1, 1), allow_negative_indices=False)
            words = lax.dynamic_update_slice(
                words, old ^ _bit(other & _WORD - 1, 1)[0], place, allow_negative_indices=False
            )
        return Bits(words)


def for_size(nodes: int) -> type[Marks] | type[Bits]:
    return Bits if nodes <= _MOST_WORDS * _WORD else Marks
