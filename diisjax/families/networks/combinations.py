"""Kinds of statistic that are made of others, for the operators of a formula."""

import operator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.families.networks.kinds import Additive, Dyadic, Kind, Product
from diisjax.families.networks.motifs import Weighted
from diisjax.families.networks.surroundings import Dyad
from diisjax.families.networks.views import View
from diisjax.runtime.scalar import get
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Floats, Ints, Real

COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def _at_places(values: Floats, places: tuple[int, ...]) -> Floats:
    """By slices, which are all that the simulator's loops allow."""
    return numpy_for(values).stack([values[..., place] for place in places], -1)


class Condition(Dyadic):
    """1 for a pair at which the one statistic of `tested` compares so with `bound`, and else 0."""

    tested: Dyadic
    bound: Real
    comparison: str = eqx.field(static=True)

    @property
    def size(self) -> int:
        return 1

    def at(self, tail: Ints, head: Ints) -> Floats:
        return COMPARISONS[self.comparison](self.tested.at(tail, head), self.bound) * 1.0

    def traits(self) -> Floats:
        return self.tested.traits()


class PickedCovariates(Dyadic):
    """Some of the statistics of a dyadic kind."""

    kind: Dyadic
    places: tuple[int, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.places)

    def at(self, tail: Ints, head: Ints) -> Floats:
        return _at_places(self.kind.at(tail, head), self.places)

    def traits(self) -> Floats:
        return self.kind.traits()


class _Derived(Kind):
    kind: Kind

    @property
    def looks_around(self) -> bool:
        return self.kind.looks_around


class Picked(_Derived):
    """Some of the statistics of any other kind."""

    places: tuple[int, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.places)

    def total(self, view: View) -> Floats:
        return _at_places(self.kind.total(view), self.places)

    def change(self, dyad: Dyad) -> Array:
        return jnp.asarray(_at_places(self.kind.change(dyad), self.places))


class Crossed(_Derived):
    """Each statistic times each covariate of the networks, the covariates changing fastest."""

    columns: Floats  # [nodes, covariates]: those of each node's network.

    @property
    def size(self) -> int:
        return self.kind.size * self.columns.shape[-1]

    def total(self, view: View) -> Floats:
        each = [self.kind.total(view.weighted(column)) for column in self.columns.T]
        totals = numpy_for(each).stack(each, -1)
        return totals.reshape(*totals.shape[:-2], self.size)

    def change(self, dyad: Dyad) -> Array:
        return (self.kind.change(dyad)[:, None] * get(self.columns, dyad.tail.node)).ravel()


def picked(kind: Kind, places: np.ndarray) -> Kind:
    """With only the statistics at these places."""
    if len(places) == kind.size:
        return kind
    if kind.covariate is None:
        return Picked(kind, tuple(places.tolist()))
    return kind.with_covariate(PickedCovariates(kind.covariate, tuple(places.tolist())))


def crossed(kind: Kind, columns: np.ndarray) -> Kind:
    """As `Crossed`, in whichever form keeps independent ties recognizable as such."""
    if kind.covariate is not None:
        return kind.with_covariate(Product(Additive(columns / 2, columns / 2), kind.covariate))
    return Weighted(kind, columns[:, 0]) if columns.shape[1] == 1 else Crossed(kind, columns)
