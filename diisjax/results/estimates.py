"""Posterior summaries of quantities that are derived from the parameters."""

import dataclasses

import numpy as np

from diisjax.inference.draws import Draws, described
from diisjax.runtime.tables import Table, interval_of
from diisjax.runtime.types import Floats, Values


@dataclasses.dataclass(frozen=True, repr=False)
class Estimate:
    """Arrays of one shape: the posterior `mean`, and a central interval from `low` to `high`.

    A map has an `extent`, [[x0, x1], [y0, y1]], its northernmost row first, and NaN outside the
    window. A curve has the values `at` which it was taken. Values for sites have the sites'
    coordinates as `places`, if those are known.
    """

    name: str
    mean: Floats
    low: Floats
    high: Floats
    level: float
    extent: Floats | None = None
    at: Values = None
    places: Floats | None = None

    @classmethod
    def of(cls, name: str, values: Floats, level: float, **about: Values) -> "Estimate":
        """From [draws, ...]."""
        low, high = np.quantile(values, list(interval_of(level).values()), axis=0)
        return cls(name, values.mean(0), low, high, level, **about)

    def __repr__(self) -> str:
        return f"Estimate of {self.name}, with {100 * self.level:g}% intervals"


def summarized(rows: list[str], values: Floats, level: float, draws: Draws, caption: str) -> Table:
    """From [draws, rows]."""
    if not draws.report.ok:
        caption += " NOT ok: see the report."
    return Table(rows, described(np.asarray(values), level), caption)
