"""Weights that multiply the rows' log likelihoods.

A row of weight w adds w log c to log C, and so w times a row's mean and w times its covariance to
the first two derivatives. To simulate that, the row has independent copies whose statistics are
multiplied by a_1, a_2, ..., with sum(a) = sum(a^2) = w. A whole weight has w copies with a = 1. Any
other leaves a remainder r below 2, which two copies share as

    a = (r + sqrt(2 r - r^2)) / 2    and    a = (r - sqrt(2 r - r^2)) / 2.
"""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from diisjax.inputs import checks
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import Floats, Ints, TableLike

_MOST_COPIES = 10**6  # Each takes memory and time wherever whole data sets are simulated.


class Weighting(eqx.Module):
    """The weights, and the copies that are simulated for them.

    Attributes:
        weights: of the rows.
        rows: the row of each copy. The copies begin with one of every row, in their order.
        multipliers: the a of each copy.
        total: the sum of the weights, rounded up.
        are_whole: whether they all are whole numbers.
    """

    weights: Floats
    rows: Ints
    multipliers: Floats
    total: int = eqx.field(static=True)
    are_whole: bool = eqx.field(static=True)

    @classmethod
    def of(cls, weights: np.ndarray) -> "Weighting":
        is_whole = weights % 1 == 0
        plain = np.where(is_whole, weights, np.maximum(weights // 1 - 1, 0)).astype(int)
        counts = np.where(is_whole, np.maximum(plain, 1), plain + 2)
        rows = np.repeat(np.arange(len(weights)), counts)
        places = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        remainder = (weights - plain)[rows]
        sign = np.where(places == plain[rows], 1, -1)
        shared = (remainder + sign * np.sqrt(remainder * (2 - remainder))) / 2
        multipliers, order = (
            np.where(places < plain[rows], 1, shared),
            np.argsort(places, kind="stable"),
        )
        total = int(np.ceil(weights.sum()))
        return cls(weights, rows[order], multipliers[order], total, bool(is_whole.all()))

    def remark(self) -> str:
        if self.are_whole:
            return "Each row counts as many times as its weight."
        return (
            "The weights are not whole numbers. The intervals treat them as counts of respondents, "
            "and do not allow for a survey's design."
        )


def check_indexes(what: str, each: Sequence[TableLike]) -> None:
    """Rows are matched by their places, which pandas' own labels must not contradict."""
    indexes = [own.index for own in each if hasattr(getattr(own, "index", None), "equals")]
    if not all(indexes[0].equals(other) for other in indexes[1:]):
        raise InputError(
            f"{what} have different indexes, so their rows may not match. Take them from one data "
            "frame."
        )


def read_weights(given: TableLike | None, responses: TableLike, rows: int) -> np.ndarray | None:
    """One for each of the `rows` of the table `responses`."""
    if given is None:
        return None
    if is_traced(given):
        raise InputError("weights shape the simulation. Pass them from outside jax.jit.")
    weights = np.asarray(checks.numeric("weights", given, 1))
    if len(weights) != rows:
        raise InputError(
            f"There are {len(weights)} weights for {rows} rows. Give one for each row."
        )
    check_indexes("weights and responses", [given, responses])
    for row in np.flatnonzero(weights < 0)[:1]:
        raise InputError(
            f"The weight of row {row} is {weights[row]:g}. If that is a code for a missing weight, "
            "drop the row."
        )
    if not weights.any():
        raise InputError("All weights are 0, so there is no data to fit.")
    if weights.sum() > max(_MOST_COPIES, rows + 1):
        raise InputError(
            f"The weights sum to {weights.sum():,.0f}, and would count as so many respondents. If "
            "they refer to a population, pass weights / weights.mean()."
        )
    return weights
