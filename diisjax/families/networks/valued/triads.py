"""Transitive and cyclical weights (Krivitsky, 2012, equation 13)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.families.networks.neighbours import IN, OUT
from diisjax.families.networks.valued.kinds import ValuedKind
from diisjax.families.networks.valued.tables import Recount, TieValues
from diisjax.families.networks.views import Sparse
from diisjax.runtime.scalar import branch
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Floats, Ints, Real


def _paired(form: str, one: Floats, other: Floats) -> Floats:
    xp = numpy_for(one, other)
    return xp.minimum(one, other) if form == "min" else xp.sqrt(one * other)


class Closure(ValuedKind):
    """The sum over the ties (a, b) of affect(y_ab, combine over k of twopath(y_ak, y_kb)).

    Attributes:
        twopath, affect: "min" or "geomean".
        combine: "max" or "sum".
        is_cyclic: whether the tie runs from b to a, against its two-paths.
        threshold: if it is given, a value counts as 1 above it, and else as 0.
    """

    twopath: str = eqx.field(static=True)
    combine: str = eqx.field(static=True)
    affect: str = eqx.field(static=True)
    is_cyclic: bool = eqx.field(static=True)
    threshold: float | None = eqx.field(static=True, default=None)

    @property
    def looks_around(self) -> bool:
        return True

    def _counted(self, values: Ints) -> Floats:
        return (values if self.threshold is None else values > self.threshold).astype(float)

    def _at_node(self, values: Floats, node: int) -> float:
        """The sum over the ties whose two-paths start at this node."""
        closing = values[:, node] if self.is_cyclic else values[node]
        middles, ends = np.flatnonzero(values[node]), np.flatnonzero(closing)
        paths = _paired(self.twopath, values[node, middles, None], values[middles[:, None], ends])
        strengths = paths.max(0, initial=0) if self.combine == "max" else paths.sum(0)
        return float(_paired(self.affect, closing[ends], strengths).sum())

    def total(self, view: Sparse) -> Floats:  # type: ignore[override]
        sizes, each = view.space.sizes or (view.space.nodes,), np.zeros(view.space.nodes)
        has_ties = abs(view.ties).sum(0) + abs(view.ties).sum(1) > 0
        for first, size in zip(np.cumsum(sizes) - sizes, sizes, strict=True):
            if not (nodes := np.flatnonzero(has_ties[first : first + size])).size:
                continue
            values = self._counted(view.matrix_of(first, size)[np.ix_(nodes, nodes)])
            is_clique = np.all((values == values.max()) | np.eye(len(nodes), dtype=bool))
            unlike = range(1 if is_clique else len(nodes))
            each[first + nodes] = [self._at_node(values, node) for node in unlike]
        return view.over_nodes(each[:, None] / (2 - view.space.directed))

    def _combined(self, one: Array, other: Floats) -> Array:
        return jnp.maximum(one, other) if self.combine == "max" else one + other

    def _strength(
        self, table: TieValues, ends: tuple[Array, Array], skipped: Array | int, enough: Real
    ) -> Array:
        """Of the two-paths between the `ends`, but for that through one node. The search stops
        once it has found `enough`, beyond which the strength makes no difference."""
        start, end = ends

        def add(middle: Array, strength: Array) -> Array:
            legs = map(self._counted, (table.value(start, middle), table.value(middle, end)))
            return self._combined(strength, _paired(self.twopath, *legs) * (middle != skipped))

        return table.over_common((start, OUT), (end, IN), add, jnp.zeros(()), lambda s: s < enough)

    def _as_leg(self, tie: Recount, ends: tuple[Array, Array], middle: Array, leg: Array) -> Array:
        """The change for the tie that closes one two-path, whose other leg has the value `leg`."""
        closing = self._counted(tie.table.value(*ends[:: -1 if self.is_cyclic else 1]))
        old, new = (
            _paired(self.twopath, self._counted(own), self._counted(leg))
            for own in (tie.old, tie.new)
        )
        most = closing if self.affect == "min" else jnp.inf  # A stronger path adds nothing.
        enough = jnp.minimum(jnp.maximum(old, new), most) if self.combine == "max" else most

        def gain(_: Array) -> Array:
            others = self._strength(tie.table, ends, middle, enough)
            before, after = (self._combined(others, own) for own in (old, new))
            return jnp.asarray(
                _paired(self.affect, closing, after) - _paired(self.affect, closing, before)
            )

        return branch(jnp.minimum(old, most) != jnp.minimum(new, most), gain, jnp.zeros(()))

    def change(self, tie: Recount) -> Array:  # type: ignore[override]
        table, tail, head = tie.table, tie.tail.node, tie.head.node
        old, new = self._counted(tie.old), self._counted(tie.new)
        enough = jnp.maximum(old, new) if self.affect == "min" else jnp.inf
        strength = self._strength(
            table, (head, tail) if self.is_cyclic else (tail, head), -1, enough
        )
        total = jnp.asarray(
            _paired(self.affect, new, strength) - _paired(self.affect, old, strength)
        )

        def as_first_leg(third: Array, total: Array) -> Array:
            return total + self._as_leg(tie, (tail, third), head, table.value(head, third))

        def as_second_leg(third: Array, total: Array) -> Array:
            return total + self._as_leg(tie, (third, head), tail, table.value(third, tail))

        of_tail, of_head = (IN, OUT) if self.is_cyclic else (OUT, IN)
        total = table.over_common((tail, of_tail), (head, OUT), as_first_leg, total)
        return table.over_common((tail, IN), (head, of_head), as_second_leg, total)[None]
