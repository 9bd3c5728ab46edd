"""The kinds of statistic that count small subgraphs, or look at a part of the network only."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from diisjax.families.networks.kinds import Kind
from diisjax.families.networks.neighbours import BOTH, IN, OUT, has, reverse
from diisjax.families.networks.surroundings import Dyad, End
from diisjax.families.networks.views import Complete, Given, View
from diisjax.runtime.scalar import branch, get
from diisjax.runtime.types import Flag, Floats, Ints


class _Motif(Kind):
    @property
    def size(self) -> int:
        return 1

    @property
    def looks_around(self) -> bool:
        return True


class Triads(_Motif):
    """The sum over all triples of nodes of a function of their three links."""

    table: Floats  # [4, 4, 4, size], as `View.over_triads` takes it.
    thirds: Ints  # [nodes]: the nodes in its network, less two.

    @property
    def size(self) -> int:
        return self.table.shape[-1]

    def total(self, view: View) -> Floats:
        return view.over_triads(self.table)

    def change(self, dyad: Dyad) -> Array:
        tail, head, cells = dyad.tail, dyad.head, self.table.reshape(64, -1)
        before = IN * dyad.is_returned.astype(jnp.int32)
        after = before | (OUT if dyad.directed else BOTH)

        def gain(others: Array | int) -> Array:
            return get(cells, 16 * after + others) - get(cells, 16 * before + others)

        def around(end: End, total: Array) -> Array:
            def visit(third: Array, _: Array, total: Array) -> Array:
                is_new = (third != tail.node) & (third != head.node)
                is_new &= (tail.link(third) == 0) | (end is tail)
                return total + is_new * (gain(4 * head.link(third) + tail.link(third)) - gain(0))

            return dyad.lists.fold(end.node, visit, total)

        return around(head, around(tail, get(self.thirds, tail.node) * gain(0)))


class IsolatedTies(_Motif):
    """Undirected ties whose ends have no other."""

    def total(self, view: View) -> Floats:
        assert isinstance(view, Given | Complete)
        return view.over_isolated_ties()

    def change(self, dyad: Dyad) -> Array:
        def loses(end: End) -> Array:
            def visit(other: Array, _: Array, total: Array) -> Array:
                return total + ((end.link(other) > 0) & (dyad.lists.header(other) == 1))

            return dyad.lists.fold(end.node, visit, jnp.int32(0), dyad.degrees(end)[0] == 1)

        is_alone = dyad.degrees(dyad.tail)[0] + dyad.degrees(dyad.head)[0] == 0
        return (is_alone - loses(dyad.tail) - loses(dyad.head)).astype(float)[None]


class Cycles(_Motif):
    """Directed ones of 4 nodes, or undirected ones of 5."""

    length: int = eqx.field(static=True)

    def total(self, view: View) -> Floats:
        assert isinstance(view, Given | Complete)
        return view.over_cycles(self.length)

    def change(self, dyad: Dyad) -> Array:
        def paths(seen: tuple[Array, ...], total: Array, wanted: Flag) -> Array:
            """From the last node `seen` back to the tail."""
            if len(seen) == self.length:
                return total + (wanted & has(reverse(dyad.tail.link(seen[-1])), OUT))

            def visit(other: Array, flags: Array, total: Array) -> Array:
                is_open = has(flags, OUT)
                for node in seen:
                    is_open &= other != node
                return paths((*seen, other), total, is_open)

            return dyad.lists.fold(seen[-1], visit, total, wanted)

        return paths((dyad.tail.node, dyad.head.node), jnp.int32(0), True).astype(float)[None]


class _Partial(_Motif):
    kind: Kind

    @property
    def size(self) -> int:
        return self.kind.size


class Within(_Partial):
    """A count of degrees or of closed triples, on the ties whose ends share a level."""

    level: Ints  # [nodes]. A negative one is shared with nobody.

    def total(self, view: View) -> Floats:
        return self.kind.total(view.within(self.level))

    def change(self, dyad: Dyad) -> Array:
        own = get(self.level, dyad.tail.node)
        is_inside = (own == get(self.level, dyad.head.node)) & (own >= 0)
        inner = dyad.among(lambda node: get(self.level, node) == own)
        return branch(is_inside, lambda _: self.kind.change(inner) * 1.0, jnp.zeros(self.size))


class Weighted(_Partial):
    """With a factor for each of several networks."""

    shares: Floats  # [nodes]

    @property
    def looks_around(self) -> bool:
        return self.kind.looks_around

    def total(self, view: View) -> Floats:
        return self.kind.total(view.weighted(self.shares))

    def change(self, dyad: Dyad) -> Array:
        share = get(self.shares, dyad.tail.node)
        return branch(share != 0, lambda _: share * self.kind.change(dyad), jnp.zeros(self.size))


class TwoPaths(Kind):
    """Directed ones, between different nodes. The degrees alone decide them."""

    @property
    def size(self) -> int:
        return 1

    def total(self, view: View) -> Floats:
        out_degree, in_degree = view.degrees()
        returns = view.over_ties(lambda tail, head: 1.0 + 0 * (tail + head)[..., None], True)
        return view.over_nodes(1.0 * (out_degree * in_degree)[:, None]) - returns

    def change(self, dyad: Dyad) -> Array:
        paths = dyad.degrees(dyad.tail)[1] + dyad.degrees(dyad.head)[0] - 2 * dyad.is_returned
        return paths.astype(float)[None]
