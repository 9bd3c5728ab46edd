"""What the analyses share."""

import dataclasses
from typing import TypeVar

import numpy as np

from diisjax.inference.draws import Draws, described
from diisjax.inference.fitting import Fit
from diisjax.modelling.model import Model
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import on_host
from diisjax.runtime.tables import Table, interval_of
from diisjax.runtime.types import Floats, Values

M = TypeVar("M")


@dataclasses.dataclass(frozen=True, repr=False)
class Estimate:
    """Arrays of one shape: the posterior `mean`, and a central interval from `low` to `high`.

    A map has an `extent`, [[x0, x1], [y0, y1]], its northernmost row first, and NaN outside the
    window. A curve has the values `at` which it was taken.
    """

    name: str
    mean: Floats
    low: Floats
    high: Floats
    level: float
    extent: Floats | None = None
    at: Values = None

    @classmethod
    def of(cls, name: str, values: Floats, level: float, **about: Values) -> "Estimate":
        """From [draws, ...]."""
        low, high = np.quantile(values, list(interval_of(level).values()), axis=0)
        return cls(name, values.mean(0), low, high, level, **about)

    def __repr__(self) -> str:
        return f"Estimate of {self.name}, with {100 * self.level:g}% intervals"


def summarized(rows: list[str], values: Floats, level: float, draws: Draws, caption: str) -> Table:
    """From [draws, rows]."""
    return Table(
        rows,
        described(np.asarray(values), level),
        caption + " NOT ok: see the report." * (not draws.report.ok),
    )


def expected(given: Model | Fit, kind: type[M], name: str) -> M:
    model = given.model if isinstance(given, Fit) else given
    if not isinstance(model, kind):
        raise InputError(f"This needs {name}, or its fit, not {type(model).__name__}.")
    return on_host(model)
