"""Where each item's parameters and statistics stand. `kinds.py` has the model.

`theta` holds the thresholds, the locations and the precisions, each in the order of the items. Then
come the interactions, pair by pair in the order of `numpy.triu_indices`. Where a nominal item gives
a pair several, those run through the second item's scores fastest.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.families.answers.kinds import Kinds, Nominal, Ordinal, Term
from diisjax.runtime.linalg import take
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Floats, Ints

OWN_PARAMETERS = ("threshold", "location", "precision")
_NEVER = -1e30  # The threshold of a category that an item lacks.


class Terms(NamedTuple):
    """Several of `Term`, each with the number of its item."""

    items: np.ndarray
    categories: np.ndarray
    linear: np.ndarray
    square: np.ndarray

    @classmethod
    def of(cls, each: Sequence[tuple[int, Term]]) -> "Terms":
        items, terms = zip(*each, strict=True)
        return cls(np.array(items), *np.array(terms, float).T)

    def at(self, values: Floats) -> Floats:
        """Each term at its own value: both arrays are [..., terms]."""
        category, linear, square = (own.astype(values.dtype) for own in self[1:])
        found = (values == category).astype(values.dtype)
        if linear.any() or square.any():
            found += values * (linear + square * values)
        return found

    def __call__(self, rows: Floats) -> Floats:
        """[..., terms], from rows [..., items] of floats."""
        return self.at(rows[..., self.items])


class Layout:
    """It follows from the kinds alone. `layout_of` gives it.

    Attributes:
        kinds: of the items.
        own_parameters: for each own element of `theta`, its item and its place among that item's.
        own: the statistics that those elements multiply.
        scores: the scores of all items, one after another.
        first, second: for each interaction, the places of its two scores.
        pairs: for each interaction, the number of its pair of items.
        discrete, continuous: the numbers of those items.
    """

    def __init__(self, kinds: Kinds) -> None:
        self.kinds, self.sizes = kinds, tuple(kind.size for kind in kinds)
        self.own_parameters = [
            (item, place)
            for name in OWN_PARAMETERS
            for item, kind in enumerate(kinds)
            for place, own in enumerate(kind.own())
            if own.name == name
        ]
        self.own = Terms.of([(i, kinds[i].own()[place].term) for i, place in self.own_parameters])
        self.scores = Terms.of([(i, term) for i, kind in enumerate(kinds) for term in kind.scores])
        by_pair = itertools.combinations(map(self.scores_of, range(len(kinds))), 2)
        interactions = [
            (*ends, pair) for pair, both in enumerate(by_pair) for ends in itertools.product(*both)
        ]
        self.first, self.second, self.pairs = np.array(interactions, int).reshape(-1, 3).T
        self.discrete, self.continuous = map(np.flatnonzero, (self.sizes, np.equal(self.sizes, 0)))

    def scores_of(self, item: int) -> np.ndarray:
        """Their places among all scores."""
        return np.flatnonzero(self.scores.items == item)

    @property
    def own_count(self) -> int:
        return len(self.own.items)

    @property
    def score_count(self) -> int:
        return len(self.scores.items)

    @property
    def has_nominal(self) -> bool:
        return any(isinstance(kind, Nominal) for kind in self.kinds)

    @property
    def is_categorical(self) -> bool:
        """Whether every value of every item has a threshold of its own."""
        return all(isinstance(kind, Ordinal | Nominal) for kind in self.kinds)

    @property
    def dtype(self) -> type[np.generic]:
        """The smallest that holds a simulated value."""
        is_small = not len(self.continuous) and max(self.sizes) <= np.iinfo(np.int8).max
        return np.int8 if is_small else np.float32

    @property
    def locations(self) -> np.ndarray:
        """Their places in `theta`."""
        return self.precisions - len(self.continuous)

    @property
    def precisions(self) -> np.ndarray:
        return np.arange(self.own_count - len(self.continuous), self.own_count)

    @property
    def continuous_scores(self) -> np.ndarray:
        return np.flatnonzero(np.isin(self.scores.items, self.continuous))

    # From rows to statistics.

    def scored(self, rows: Floats) -> Floats:
        """[..., scores], from rows [..., items]."""
        return self.scores(rows) if self.has_nominal else rows

    def statistics(self, rows: Floats) -> Floats:
        """Those of single rows, [..., parameters] from [..., items]."""
        scores = self.scored(rows)
        products = scores[..., self.first] * scores[..., self.second]
        return numpy_for(rows).concatenate([self.own(rows), products], -1)

    # From one `theta` to tables.

    @functools.cached_property
    def link_places(self) -> np.ndarray:
        """[scores + 1, scores + 1]: the place in `theta` of each pair's interaction. The last row
        and column are blank, and like the pairs within an item they point just past its end."""
        places = self.own_count + np.arange(len(self.pairs))
        table = np.full((self.score_count + 1,) * 2, self.own_count + len(places))
        table[self.first, self.second] = table[self.second, self.first] = places
        return table

    def links(self, theta: Floats, scores: Ints | slice = slice(-1)) -> Array:
        """The rows of the symmetric matrix of interactions that belong to these `scores`."""
        return take(jnp.pad(theta, (0, 1)), self.link_places[scores, :-1])

    def basis(self, items: np.ndarray) -> np.ndarray:
        """[own parameters, categories]: the own statistics at each value of these discrete items.
        The rows of other items' parameters hold 0."""
        categories = np.arange(max(self.sizes[item] for item in items), dtype=float)
        values = np.repeat(categories[:, None], self.own_count, 1)
        exists = categories[:, None] < np.take(self.sizes, self.own.items)
        return np.asarray(self.own.at(values) * exists * np.isin(self.own.items, items)).T

    def thresholds(self, theta: Floats, items: np.ndarray) -> Array:
        """[items, categories]: the own part of log f at each value of these discrete items."""
        basis = self.basis(items)
        by_item = basis.T * (self.own.items == items[:, None, None])
        # Each value has only one or two parameters, so gathering them beats a matrix product.
        most = np.count_nonzero(by_item, 2).max()
        places = np.argsort(by_item == 0, 2, kind="stable")[..., :most]
        factors = np.take_along_axis(by_item, places, 2).astype(theta.dtype)
        base = np.full(by_item.shape[:2], _NEVER, theta.dtype)
        for row, item in enumerate(items):
            base[row, : self.sizes[item]] = self.kinds[item].log_base
        return sum((take(theta, places[..., k]) * factors[..., k] for k in range(most)), base)  # type: ignore[return-value]


layout_of = functools.cache(Layout)
