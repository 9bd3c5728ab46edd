"""The kinds of statistic from which every term is made.

Each has `size` statistics, gives their `total` on a whole network through a view, and their
`change` when one tie is added. The dyadic kinds do both through `at`.
"""

import abc
import dataclasses
import functools
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.families.networks.neighbours import BOTH, IN, OUT, has, reverse
from diisjax.families.networks.surroundings import Dyad, End
from diisjax.families.networks.views import View
from diisjax.runtime.scalar import F, branch, get, native
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Bools, Flag, Floats, Ints


class Kind(eqx.Module):
    @property
    def looks_around(self) -> bool:
        """Whether its change depends on who the ends' neighbours are."""
        return False

    def _inner(self) -> list["Kind"]:
        fields = [getattr(self, field.name) for field in dataclasses.fields(self)]
        leaves = jax.tree.leaves(fields, is_leaf=lambda field: isinstance(field, Kind))
        return [leaf for leaf in leaves if isinstance(leaf, Kind)]

    def holds(self, kind: type["Kind"]) -> bool:
        """Whether it is of that class, or is made of one that is."""
        return isinstance(self, kind) or any(own.holds(kind) for own in self._inner())

    @property
    def holds_code(self) -> bool:
        """Whether it calls a user's function."""
        return any(own.holds_code for own in self._inner())

    @property
    def covariate(self) -> "Dyadic | None":
        """If it leaves ties independent, what each pair's part in it is multiplied by."""
        return None

    def with_covariate(self, covariate: "Dyadic") -> "Kind":
        raise TypeError(f"{type(self).__name__} has no covariate.")

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def total(self, view: View) -> Floats: ...

    @abc.abstractmethod
    def change(self, dyad: Dyad) -> Array: ...


class Dyadic(Kind):
    """A sum over the ties of what their two ends alone decide."""

    @abc.abstractmethod
    def at(self, tail: Ints, head: Ints) -> Floats:
        """[..., size]. In an undirected network the ends may come in either order."""

    @abc.abstractmethod
    def traits(self) -> Floats:
        """[nodes, any]: nodes with equal traits are alike to this term."""

    @property
    def covariate(self) -> "Dyadic":
        return self

    def with_covariate(self, covariate: "Dyadic") -> Kind:
        return covariate

    def total(self, view: View) -> Floats:
        return view.over_ties(self.at)

    def change(self, dyad: Dyad) -> Array:
        return jnp.asarray(self.at(dyad.tail.node, dyad.head.node))


def one_hot(index: Ints, size: int) -> Floats:
    return (index[..., None] == np.arange(size, dtype=np.int32)) * 1.0


class Additive(Dyadic):
    of_tail: Floats  # [nodes, size]
    of_head: Floats

    @property
    def size(self) -> int:
        return self.of_tail.shape[-1]

    def at(self, tail: Ints, head: Ints) -> Floats:
        return get(self.of_tail, tail) + get(self.of_head, head)

    def traits(self) -> Floats:
        return np.column_stack([self.of_tail, self.of_head])


class Matching(Dyadic):
    level: Ints  # [nodes]
    statistic: Ints  # [nodes]: which one a tie within the node's level counts for, or -1.
    count: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.count

    def at(self, tail: Ints, head: Ints) -> Floats:
        is_match = get(self.level, tail) == get(self.level, head)
        return one_hot(get(self.statistic, tail), self.count) * is_match[..., None]

    def traits(self) -> Floats:
        return self.level[:, None]


class Mixing(Dyadic):
    level: Ints  # [nodes]
    statistic: Ints  # [levels, levels]: which one a tie counts for, or -1.
    count: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.count

    def at(self, tail: Ints, head: Ints) -> Floats:
        cell = get(self.level, tail) * len(self.statistic) + get(self.level, head)
        return one_hot(get(self.statistic.ravel(), cell), self.count)

    def traits(self) -> Floats:
        return self.level[:, None]


class Difference(Dyadic):
    """(tail's value - head's) ** power, after statnet's `sign.action`. Power 0 gives the sign."""

    values: Floats
    power: float = eqx.field(static=True)
    action: str = eqx.field(static=True)

    @property
    def size(self) -> int:
        return 1

    def at(self, tail: Ints, head: Ints) -> Floats:
        gap = get(self.values, tail) - get(self.values, head)
        kept = {
            "identity": gap,
            "abs": abs(gap),
            "posonly": gap * (gap > 0),
            "negonly": gap * (gap < 0),
        }
        gap, power = kept[self.action], self.power
        if power == 0:
            return numpy_for(gap).sign(gap)[..., None]
        return (gap ** (int(power) if power.is_integer() else power))[..., None]

    def traits(self) -> Floats:
        return self.values[:, None]


class Matrix(Dyadic):
    values: Floats  # [nodes, the nodes of the largest network]
    first: Ints | None = None  # With several networks, the first node of each node's own.

    @property
    def size(self) -> int:
        return 1

    def at(self, tail: Ints, head: Ints) -> Floats:
        width = self.values.shape[1]
        if self.first is not None:
            head = (head - get(self.first, tail)).clip(0, width - 1)
        return get(self.values.ravel(), tail * width + head)[..., None].astype(float)

    def traits(self) -> Floats:
        return np.c_[: len(self.values)]


class Product(Dyadic):
    """Each statistic of `left` times each of `right`, the left changing fastest."""

    left: Dyadic
    right: Dyadic

    @property
    def size(self) -> int:
        return self.left.size * self.right.size

    def at(self, tail: Ints, head: Ints) -> Floats:
        values = self.right.at(tail, head)[..., None] * self.left.at(tail, head)[..., None, :]
        return values.reshape(*values.shape[:-2], self.size)

    def traits(self) -> Floats:
        return np.column_stack([self.left.traits(), self.right.traits()])


class Reciprocity(Kind):
    """A symmetric dyadic `weight`, summed over the pairs with both ties, or with just one."""

    weight: Dyadic
    is_mutual: bool = eqx.field(static=True, default=True)

    @property
    def size(self) -> int:
        return self.weight.size

    def total(self, view: View) -> Floats:
        both = view.over_ties(self.weight.at, returned=True)
        return both / 2 if self.is_mutual else self.weight.total(view) - both

    def change(self, dyad: Dyad) -> Array:
        gain = dyad.is_returned if self.is_mutual else 1 - 2 * dyad.is_returned
        return gain * self.weight.change(dyad)


class Degree(Kind):
    """The sum over the nodes of a weight times a function of the degree.

    `side` is OUT or IN, or BOTH for their sum. An undirected network has `side` 0.
    """

    values: Floats  # [degrees, size]
    weights: Floats  # [nodes, size]
    side: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.values.shape[-1]

    def _of(self, out_degree: Ints, in_degree: Ints) -> Floats:
        return {IN: in_degree, BOTH: out_degree + in_degree}.get(self.side, out_degree)

    def total(self, view: View) -> Floats:
        return view.over_nodes(get(self.values, self._of(*view.degrees())) * self.weights)

    def change(self, dyad: Dyad) -> Array:
        def at(end: End) -> Array:
            degree = self._of(*dyad.degrees(end))
            step = get(self.values, degree + 1) - get(self.values, degree)
            return step * get(self.weights, end.node)

        if self.side in (OUT, IN):
            return at(dyad.tail if self.side == OUT else dyad.head)
        return at(dyad.tail) + at(dyad.head)


class Partners(Kind):
    """The sum over the pairs of a function of their number of shared partners.

    A partner of (a, b) is a node to which a has the relation `first` and b the relation `second`.
    The function differs by whether a has a tie to b.
    """

    tied: Floats  # [partners, size]
    untied: Floats | None  # The same, or None for zeros.
    among: Bools | None  # bool [nodes]: whose pairs count. None: everyone's.
    first: int = eqx.field(static=True, default=OUT)
    second: int = eqx.field(static=True, default=IN)

    @property
    def looks_around(self) -> bool:
        return True

    @property
    def size(self) -> int:
        return self.tied.shape[-1]

    def total(self, view: View) -> Floats:
        untied = 0 * self.tied if self.untied is None else self.untied
        return view.over_pairs(self.first, self.second, self.tied, untied, self.among)

    def _new_partner(self, end: Any, new: Any, leads: bool, happens: Flag) -> Array:
        """The change in the pairs of `end` that gain `new` as a partner. `leads`: it is first."""
        own, its = (self.first, self.second) if leads else (self.second, self.first)
        tie = OUT if leads else IN

        def step(other: Array, wanted: Flag) -> Array:
            shared = end.shared(other, own, its, wanted)
            gain = get(self.tied, shared + 1) - get(self.tied, shared)
            if self.untied is not None:
                untied = get(self.untied, shared + 1) - get(self.untied, shared)
                gain = jnp.where(has(end.link(other), tie), gain, untied)
            return gain if self.among is None else gain * get(self.among, other)

        if self.among is not None:
            happens &= get(self.among, end.node)
        return end.total_over(
            new, reverse(its), tie * (self.untied is None), step, jnp.zeros(self.size), happens
        )

    def change(self, dyad: Dyad) -> Array:
        if self.untied is not None:
            return self._change(dyad)
        # Most proposals join strangers, whose tie closes no triangle.
        return branch(dyad.walks > 0, lambda _: self._change(dyad), jnp.asarray(self.tied[0]))

    def _change(self, dyad: Dyad) -> Array:
        tail, head = dyad.tail, dyad.head
        shared = tail.shared(head.node, self.first, self.second)
        total = get(self.tied, shared) - (0 if self.untied is None else get(self.untied, shared))
        for leads, relation in ((True, self.first), (False, self.second)):
            happens = dyad.is_returned if relation == BOTH else True
            if has(relation, OUT):
                total += self._new_partner(tail, head, leads, happens)
            if has(relation, IN):
                total += self._new_partner(head, tail, leads, happens)
        return total


class Joined(Kind):
    """The statistics of several kinds side by side, or their sum."""

    parts: tuple[Kind, ...]
    summed: bool = eqx.field(static=True, default=False)

    @property
    def size(self) -> int:
        return self.parts[0].size if self.summed else sum(part.size for part in self.parts)

    @property
    def looks_around(self) -> bool:
        return any(part.looks_around for part in self.parts)

    def _join(self, values: list[Floats]) -> Floats:
        return (
            sum(values[1:], values[0]) if self.summed else numpy_for(values).concatenate(values, -1)
        )

    def total(self, view: View) -> Floats:
        return self._join([part.total(view) for part in self.parts])

    def change(self, dyad: Dyad) -> Array:
        return jnp.asarray(self._join([part.change(dyad) for part in self.parts]))

    @property
    def is_dependent(self) -> np.ndarray:
        """For each statistic, whether it makes ties depend on each other."""
        sizes = [part.size for part in self.parts]
        return np.repeat([part.covariate is None for part in self.parts], sizes)

    def at(self, tail: Ints, head: Ints) -> Floats:
        """The covariates of these pairs, and zeros for the statistics that have none."""
        return self._join(
            [
                np.zeros((*tail.shape, part.size))
                if part.covariate is None
                else part.covariate.at(tail, head)
                for part in self.parts
            ]
        )


def native_if_built_in(function: F) -> F:
    """As `native`, unless a kind among the arguments holds a user's code. That may multiply
    matrices or sort, which XLA cannot do within one function."""
    whole = native(function)

    @jax.custom_batching.sequential_vmap
    def in_pieces(*args: object) -> object:
        return function(*jax.tree.map(jnp.asarray, args))

    @functools.wraps(function)
    def either(*args: object) -> object:
        holds_code = any(isinstance(arg, Kind) and arg.holds_code for arg in args)
        return (in_pieces if holds_code else whole)(*args)

    return cast(F, either)
