"""The kinds of statistic of a valued network. They are siblings of those in `networks/kinds.py`.

Their `total` sees a `Sparse` view whose ties hold the values, and their `change` a `Recount`.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from diisjax.families.networks.kinds import Dyadic, Kind
from diisjax.families.networks.neighbours import IN, OUT
from diisjax.families.networks.space import firsts_of, numbers_of
from diisjax.families.networks.valued.shapes import Shape
from diisjax.families.networks.valued.tables import WHOLE, Recount, transformed
from diisjax.families.networks.views import Sparse
from diisjax.runtime.scalar import get
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Floats, Ints


class ValuedKind(Kind):
    @property
    def size(self) -> int:
        return 1

    @abc.abstractmethod
    def total(self, view: Sparse) -> Floats: ...  # type: ignore[override]

    @abc.abstractmethod
    def change(self, tie: Recount) -> Array: ...  # type: ignore[override]


class ByValue(ValuedKind):
    """The sum over the pairs of their covariates, the `weight`, times a function of their value."""

    shape: Shape
    weight: Dyadic

    @property
    def size(self) -> int:
        return self.weight.size

    @property
    def covariate(self) -> Dyadic:
        return self.weight

    def with_covariate(self, covariate: Dyadic) -> Kind:
        return ByValue(self.shape, covariate)

    def total(self, view: Sparse) -> Floats:  # type: ignore[override]
        at_zero = self.shape(np.zeros(1, int))[0]

        def beyond_zero(tail: Ints, head: Ints) -> Floats:
            values = view.ties[tail, head] if len(tail) else np.zeros(0)
            return self.weight.at(tail, head) * (self.shape(values) - at_zero)[:, None]

        total = view.over_ties(beyond_zero)
        return total + at_zero * self.weight.total(view.filled()) if at_zero else total

    def change(self, tie: Recount) -> Array:  # type: ignore[override]
        gain = self.shape(tie.new, tie.log_factorial) - self.shape(tie.old, tie.log_factorial)
        return jnp.asarray(self.weight.at(tie.tail.node, tie.head.node) * gain)


class Mutuality(ValuedKind):
    """The sum over the unordered pairs of a function of their two values."""

    form: str = eqx.field(static=True)
    threshold: float = eqx.field(static=True, default=0.0)

    def _of(self, one: Ints, other: Ints) -> Floats:
        xp, one, other = numpy_for(one, other), one.astype(float), other.astype(float)
        forms = {
            "min": lambda: xp.minimum(one, other),
            "nabsdiff": lambda: -xp.abs(one - other),
            "product": lambda: one * other,
            "geometric": lambda: xp.sqrt(one * other),
            "threshold": lambda: (xp.minimum(one, other) > self.threshold) * 1.0,
        }
        return forms[self.form]()

    def total(self, view: Sparse) -> Floats:  # type: ignore[override]
        tail, head = (abs(view.ties) + abs(view.ties.T)).nonzero()
        each = self._of(view.ties[tail, head], view.ties[head, tail]) if len(tail) else None
        return view.over_nodes(np.bincount(tail, each, view.space.nodes)[:, None] / 2)

    def change(self, tie: Recount) -> Array:  # type: ignore[override]
        returned = tie.table.value(tie.head.node, tie.tail.node)
        return jnp.asarray(self._of(tie.new, returned) - self._of(tie.old, returned))[None]


class Covariance(ValuedKind):
    """How alike the ties of one node are: statnet's `nodecovar` and its directed forms.

    With t for the values or their square roots, and R_i for their sum at node i, it is

        sum over i, j != k of t_ij t_ik / (n - 2) = sum over i of (R_i^2 - sum of t_ij^2) / (n - 2)

    and half of that in an undirected network. Centring t at its mean subtracts T^2 / N, where T is
    the sum of t over all N pairs.

    Attributes:
        side: OUT or IN; or 0 in an undirected network.
        spread: for each node, the 1 / (n - 2) of its network.
        centring: for each node, its network's 1 / N, or 0.
    """

    side: int = eqx.field(static=True)
    takes_roots: bool = eqx.field(static=True)
    spread: Floats
    centring: Floats

    def total(self, view: Sparse) -> Floats:  # type: ignore[override]
        ties = sparse.csr_array(view.ties.T if self.side == IN else view.ties, dtype=float)
        ties, once = ties.sqrt() if self.takes_roots else ties, 1.0 if self.side else 0.5
        sums, sizes = ties.sum(1), view.space.sizes or (view.space.nodes,)
        each = once * (sums**2 - (ties * ties).sum(1)) * self.spread
        whole = once * np.bincount(numbers_of(sizes), sums)
        firsts = np.unique(firsts_of(sizes))
        each[firsts] -= whole**2 * self.centring[firsts]
        return view.over_nodes(each[:, None])

    def change(self, tie: Recount) -> Array:  # type: ignore[override]
        table, tail, head, column = tie.table, tie.tail.node, tie.head.node, int(self.takes_roots)
        old, new = transformed(tie.old)[column], transformed(tie.new)[column]
        # Each product stands twice in a directed sum, and once at each end of an undirected tie.
        ends = {OUT: [(tail, OUT)] * 2, IN: [(head, IN)] * 2, 0: [(tail, OUT), (head, OUT)]}[
            self.side
        ]
        others = sum(table.sum_of(*end)[column] - old for end in ends)
        whole = 2 * table.sum_of(tail, WHOLE)[column] + new - old
        gain = others * get(self.spread, tail) - whole * get(self.centring, tail)
        return ((new - old) * gain)[None]
