"""One chain's valued network as the simulator holds it, and what a term may look at.

A node's row has a cell for each node of its own network, as `Network.matrix` lays them out.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.families.networks.neighbours import IN, OUT
from diisjax.families.networks.space import DyadSpace, firsts_of
from diisjax.families.networks.surroundings import cell_of
from diisjax.runtime.linalg import take
from diisjax.runtime.scalar import get, loop, put
from diisjax.runtime.types import Flag, Ints

T = TypeVar("T")
_WORD = 64
WHOLE = 0  # Beside OUT and IN, the side of `TieValues.sums` that holds a whole network's sum.


def transformed(values: Array) -> Array:
    """[..., 2]: the values and their square roots."""
    values = values.astype(float)
    return jnp.stack([values, jnp.sqrt(jnp.abs(values))], -1)


class TieValues(NamedTuple):
    """The values, with whatever the terms need in order to find a change quickly.

    Attributes:
        values: int32 [nodes * width].
        first: for each node, the first node of its network.
        sums: [nodes * 3, 2]: each node's sums of the `transformed` values, by side. A network's
            whole sum stands with its first node. None if no term needs them.
        bits: uint64 [nodes * 2 * words]: for each node, whom it has a tie to, and from whom.
            None if no term needs them.
    """

    values: Array
    first: Array
    sums: Array | None
    bits: Array | None

    @classmethod
    def of(cls, values: Array, space: DyadSpace, has_sums: bool, has_bits: bool) -> "TieValues":
        sizes, width = space.sizes or (space.nodes,), space.largest
        first, rows = jnp.asarray(firsts_of(sizes)), values.reshape(-1, width)
        heads = jnp.minimum(first[:, None] + jnp.arange(width), space.nodes - 1)
        is_inside = jnp.arange(width) < np.repeat(sizes, sizes)[:, None]
        incoming = take(values, heads * width + (jnp.arange(space.nodes) - first)[:, None])
        sides = jnp.stack([rows, incoming * is_inside if space.directed else rows], 1)
        sums = bits = None
        if has_sums:
            by_side = transformed(sides).sum(2)
            whole = jax.ops.segment_sum(by_side[:, 0], first, space.nodes) / (2 - space.directed)
            sums = jnp.concatenate([whole[:, None], by_side], 1).reshape(-1, 2)
        if has_bits:
            is_tied = jnp.pad(sides != 0, ((0, 0), (0, 0), (0, -width % _WORD))).reshape(-1, _WORD)
            bits = (is_tied.astype(jnp.uint64) << jnp.arange(_WORD, dtype=jnp.uint64)).sum(1)
        return cls(values, first, sums, bits)

    @property
    def width(self) -> int:
        return len(self.values) // len(self.first)

    @property
    def _words(self) -> int:
        return -(-self.width // _WORD)

    def _cell(self, tail: Array, head: Array) -> Array:
        return tail * self.width + head - get(self.first, tail)

    def value(self, tail: Array, head: Array) -> Array:
        return get(self.values, self._cell(tail, head))

    def sum_of(self, node: Array, side: int) -> Array:
        assert self.sums is not None
        return get(self.sums, 3 * (get(self.first, node) if side == WHOLE else node) + side)

    def _word(self, node: Array, side: int, word: Array) -> Array:
        assert self.bits is not None
        return get(self.bits, (2 * node + (side == IN)) * self._words + word)

    def share_a_neighbour(self, one: Array, other: Array) -> Array:
        """In whichever directions."""

        def look(word: Array, found: Array) -> Array:
            a, b = (self._word(end, OUT, word) | self._word(end, IN, word) for end in (one, other))
            return found | a & b

        return loop(self._words, look, jnp.uint64(0)) > 0

    def over_common(
        self,
        one: tuple[Array, int],
        other: tuple[Array, int],
        visit: Callable[[Array, T], T],
        start: T,
        goes_on: Callable[[T], Flag] = lambda _: True,
    ) -> T:
        """`visit(node, carried)` for the nodes that both have a tie with, each on its side."""
        first = get(self.first, one[0])

        def in_word(word: Array, carried: T) -> T:
            def step(carry: tuple[Array, T]) -> tuple[Array, T]:
                left, carried = carry
                place = lax.population_count(~left & left - 1).astype(jnp.int32)
                return left & left - 1, visit(first + _WORD * word + place, carried)

            common = self._word(*one, word) & self._word(*other, word)
            return lax.while_loop(lambda c: (c[0] > 0) & goes_on(c[1]), step, (common, carried))[1]

        return loop(self._words, in_word, start)

    def written(
        self, tail: Array, head: Array, old: Array, new: Array, directed: bool
    ) -> "TieValues":
        values, first, sums, bits = self
        for one, other in [(tail, head), (head, tail)][: 2 - directed]:
            values = put(values, self._cell(one, other), new)
            start = get(first, one)
            if sums is not None:
                places = [3 * one + OUT, 3 * other + IN, 3 * start + WHOLE]
                for place in places[: 2 + (one is tail)]:
                    sums = put(sums, place, get(sums, place) + transformed(new) - transformed(old))
            if bits is not None:
                is_toggled = ((old != 0) != (new != 0)).astype(jnp.uint64)
                for row, column in ((2 * one, other - start), (2 * other + 1, one - start)):
                    place = row * self._words + (column >> 6)
                    bit = is_toggled << (column & _WORD - 1).astype(jnp.uint64)
                    bits = put(bits, place, get(bits, place) ^ bit)
        return TieValues(values, first, sums, bits)


class End(NamedTuple):
    node: Array


class Recount(NamedTuple):
    """A tie whose value is to change from `old` to `new`. The table still has the old one."""

    table: TieValues
    tail: End
    head: End
    old: Array
    new: Array
    log_factorials: Array
    directed: bool

    def log_factorial(self, values: Ints) -> Array:
        return get(self.log_factorials, values)

    def matrices(self, first: Array, size: int) -> tuple[Array, Array]:
        """Of its network, which begins at the node `first`: before and after."""
        rows = self.table.values.reshape(-1, self.table.width)
        before = lax.dynamic_slice_in_dim(rows, first, size)[:, :size].astype(float)
        is_tie = cell_of(self.tail.node - first, self.head.node - first, size, self.directed)
        return before, jnp.where(is_tie, self.new, before)
