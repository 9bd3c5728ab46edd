"""The kinds of item. With x_i for item i's value, the log of f for one row is

    sum over i of (own_i(x_i) . theta_i + log base_i(x_i))  +  sum over i < j of v_i' B_ij v_j.

A kind says what its own statistics are, and what its scores v are. A discrete item counts from 0.
All of these are 0 where x is 0, so a 0 can stand in the place of a missing value.

The mixed model is that of Lee and Hastie (2015, "Learning the structure of mixed graphical
models"), and the ordinal and Blume-Capel items are those of Marsman, van den Bergh and Haslbeck
(2025, "Bayesian analysis of the ordinal Markov random field").
"""

import abc
import dataclasses
import math
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from diisjax.runtime.types import Real

MOST_CATEGORIES = 12  # A scale from 0 to 10 fits. A code such as 99 or -9 seldom does.
_LONGEST_SCALE = 1001  # Simulating an item takes time in proportion to its number of values.


class Term(NamedTuple):
    """The function [x = category] + linear * x + square * x^2 of one item's value x."""

    category: float = math.nan
    linear: float = 0.0
    square: float = 0.0


class OwnParameter(NamedTuple):
    """One of an item's own parameters.

    Attributes:
        name: of the vector that it is an element of.
        term: the statistic that it multiplies.
        label: the element's label, as a template with `item` and any `level`.
        statistic: the name of the statistic, likewise.
        width: how large it may be, relative to a log odds. The default prior follows that.
    """

    name: str
    term: Term
    label: str
    statistic: str
    width: Real = 1.0


@dataclasses.dataclass(frozen=True)
class Kind(abc.ABC):
    """A kind of item, with its number of possible values.

    Attributes:
        size: that number, or 0 for a continuous item.
        name: as users give it.
        most: the largest size.
        has_units: whether a step of 1 may be large or small. Default priors and centralities then
            measure the item in standard deviations.
    """

    size: int

    name: ClassVar[str]
    most: ClassVar[int] = MOST_CATEGORIES
    has_units: ClassVar[bool] = False

    @abc.abstractmethod
    def own(self, spread: Real = 1.0) -> list[OwnParameter]:
        """For an item with that standard deviation."""

    @property
    def scores(self) -> list[Term]:
        """What its interactions multiply."""
        return [Term(linear=1)]

    @property
    def log_base(self) -> np.ndarray:
        """For each value, the part of log f that has no parameter."""
        return np.zeros(self.size)


class Ordinal(Kind):
    """The threshold of category k must offset k times the interactions, and so may be larger."""

    name = "ordinal"

    def own(self, spread: Real = 1.0) -> list[OwnParameter]:
        return [
            OwnParameter("threshold", Term(k), "{item}={level}", "count of {item}={level}", k)
            for k in range(1, self.size)
        ]


class Binary(Ordinal):
    name = "binary"
    most = 2


class Nominal(Kind):
    """Each level but the first has a threshold, and an interaction with each other item."""

    name = "nominal"

    def own(self, spread: Real = 1.0) -> list[OwnParameter]:
        return [
            OwnParameter("threshold", term, "{item}={level}", "count of {item}={level}")
            for term in self.scores
        ]

    @property
    def scores(self) -> list[Term]:
        return [Term(k) for k in range(1, self.size)]


class BlumeCapel(Kind):
    """The threshold of x is a x + b x^2. With b > 0, answers gather at the ends of the scale."""

    name = "blume-capel"
    most = _LONGEST_SCALE
    has_units = True

    def own(self, spread: Real = 1.0) -> list[OwnParameter]:
        linear, square = Term(linear=1), Term(square=1)
        return [
            OwnParameter("threshold", linear, "{item} linear", "sum of {item}", 1 / spread),
            OwnParameter("threshold", square, "{item} quadratic", "sum of {item}^2", spread**-2),
        ]


class Count(Kind):
    """Given the other items, it has a Poisson distribution that is truncated above."""

    name = "count"
    most = _LONGEST_SCALE
    has_units = True

    def own(self, spread: Real = 1.0) -> list[OwnParameter]:
        return [OwnParameter("threshold", Term(linear=1), "{item} log rate", "sum of {item}")]

    @property
    def log_base(self) -> np.ndarray:
        return np.asarray(-special.gammaln(np.arange(self.size) + 1))


class Continuous(Kind):
    """Its own part of log f is location * x - precision * x^2 / 2, so that it is normal given the
    other items."""

    name = "continuous"
    has_units = True

    def own(self, spread: Real = 1.0) -> list[OwnParameter]:
        return [
            OwnParameter("location", Term(linear=1), "{item}", "sum of {item}", 1 / spread),
            OwnParameter(
                "precision", Term(square=-0.5), "{item}", "sum of -{item}^2/2", spread**-2
            ),
        ]


Kinds = tuple[Kind, ...]
BY_NAME: dict[str, type[Kind]] = {
    kind.name: kind for kind in (Binary, Ordinal, BlumeCapel, Count, Nominal, Continuous)
}
