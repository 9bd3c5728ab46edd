"""The functions of a trend that learn from the data: `poly`, `bs` and `scale`.

Each takes what it learned earlier, or None; the number of rows that each row counts as, or None
if that is 1 for all; and then R's arguments. It gives its columns by the suffixes of their labels,
and what it learned, so that new covariates get the same columns.
"""

import itertools
from collections.abc import Callable

import numpy as np

from diisjax.columns.column import Column
from diisjax.formulas.functions import numbers, single_number
from diisjax.runtime.errors import InputError, NeedsMoreData, notice
from diisjax.runtime.types import Floats

MOST_LEVELS = 110
_HIGHEST_DEGREE = 20
Basis = tuple[dict[str, Floats], Floats]


def orthogonal_polynomials(
    values: Floats, degree: int, recurrence: Floats | None = None, weights: Floats | None = None
) -> tuple[Floats, Floats]:
    """[values, degree] polynomials of unit length, and the centres and squared norms behind them.

    They follow from the three-term recurrence p[k+1] = (x - a[k]) p[k] - (n[k] / n[k-1]) p[k-1],
    with n[k] = sum(p[k]^2) and a[k] = sum(x p[k]^2) / n[k].
    """
    known = np.zeros((2, degree + 1)) if recurrence is None else recurrence
    columns = [0 * values, np.ones(len(values))]
    for k in range(degree + 1):
        if recurrence is None:
            weighted = columns[-1] if weights is None else weights * columns[-1]
            known[1, k] = weighted @ columns[-1]
            known[0, k] = values @ (weighted * columns[-1]) / known[1, k]
        ratio = known[1, k] / known[1, k - 1] if k else 0
        columns.append((values - known[0, k]) * columns[-1] - ratio * columns[-2])
    return np.column_stack(columns[2:-1]) / np.sqrt(known[1, 1:]), known


def _whole_number(name: str, given: Column, most: int) -> int:
    if (value := single_number(name, given)) not in range(1, most + 1):
        raise InputError(f"{name} must be a whole number from 1 to {most}.")
    return int(value)


def _finite(column: Column) -> np.ndarray:
    if not np.isfinite(values := numbers(column)).all():
        raise InputError("its variable is not a finite number everywhere.")
    return values


def _numbered(columns: Floats) -> dict[str, Floats]:
    """R leaves the number off a single column."""
    return {str(k + 1) * (columns.shape[1] > 1): own for k, own in enumerate(columns.T)}


def _poly(
    known: Floats | None,
    weights: Floats | None,
    *x: Column,
    degree: Column | None = None,
    raw: Column | None = None,
) -> Basis:
    """With several variables, the products of their polynomials up to that total degree."""
    if len(x) == 2 and len(x[1]) == 1 and degree is None:
        degree, x = x[-1], x[:1]
    if len(set(map(len, x))) > 1:
        raise InputError("give degree and raw by name, as in poly(x, y, degree = 2, raw = TRUE).")
    highest = 1 if degree is None else _whole_number("degree", degree, _HIGHEST_DEGREE)
    variables = list(map(_finite, x))
    if (highest + 1) ** len(x) > MOST_LEVELS**2:
        raise InputError("it has too many columns. Take a lower degree.")
    if raw is not None and single_number("raw", raw):
        each, known = [np.c_[own] ** np.arange(1, highest + 1) for own in variables], np.zeros(0)
    else:
        if known is None and any(len(np.unique(own)) <= highest for own in variables):
            raise NeedsMoreData("the degree must be below the number of distinct values.")
        earlier = [None] * len(x) if known is None else np.split(known, len(x))
        found = [
            orthogonal_polynomials(own, highest, recurrence, weights)
            for own, recurrence in zip(variables, earlier, strict=True)
        ]
        each, known = [own for own, _ in found], np.concatenate([own for _, own in found])
    if len(x) == 1:
        return _numbered(each[0]), known
    with_constant = [np.column_stack([np.ones(len(own)), own]) for own in each]
    degrees = (own[::-1] for own in itertools.product(range(highest + 1), repeat=len(x)))
    return {
        ".".join(map(str, own)): np.prod(
            [p[:, k] for p, k in zip(with_constant, own, strict=True)], 0
        )
        for own in degrees
        if 0 < sum(own) <= highest
    }, known


def _quantiles(x: np.ndarray, levels: np.ndarray, weights: Floats | None) -> np.ndarray:
    if weights is None:
        return np.quantile(x, levels)
    order = np.argsort(x)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(levels * weights.sum(), below, x[order])


def _knots_at_quantiles(x: np.ndarray, count: int, weights: Floats | None) -> np.ndarray:
    """As in R, a knot on an end of the range moves an eighth of the way to the next one."""
    knots = _quantiles(x, np.linspace(0, 1, count + 2)[1:-1], weights)
    for end in (x.min(), x.max()):
        if (is_on_end := knots == end).any() and not is_on_end.all():
            others = knots[~is_on_end]
            knots[is_on_end] += (others[np.abs(others - end).argmin()] - end) / 8
    return knots


def _bs(
    known: Floats | None,
    weights: Floats | None,
    x: Column,
    df: Column | None = None,
    knots: Column | None = None,
    degree: Column | None = None,
) -> Basis:
    from scipy.interpolate import BSpline

    values = _finite(x)
    order = 1 + (3 if degree is None else _whole_number("degree", degree, _HIGHEST_DEGREE))
    if known is None:
        count = 0 if df is None else _whole_number("df", df, MOST_LEVELS) + 1 - order
        if df is not None and (knots is not None or count < 0):
            notice("As in R, bs() ignores df beside knots, and a df that is below its degree.")
        inner = (
            _knots_at_quantiles(values, max(count, 0), weights) if knots is None else _finite(knots)
        )
        if np.any(inner <= values.min()) or np.any(inner >= values.max()) or not np.ptp(values):
            raise NeedsMoreData(
                f"its knots must lie inside the range of the values, {values.min():g} to "
                f"{values.max():g}. Give other knots, or a lower df."
            )
        known = np.r_[[values.min()] * order, np.sort(inner), [values.max()] * order]
    basis = BSpline.design_matrix(values, known, order - 1, extrapolate=True)
    return _numbered(basis.toarray()[:, 1:]), known


def _scale(
    known: Floats | None,
    weights: Floats | None,
    x: Column,
    center: Column | None = None,
    scale: Column | None = None,
) -> Basis:
    values = _finite(x)

    def chosen(name: str, given: Column | None, if_true: float, if_false: float) -> float:
        if given is not None and given.kind != "logical":
            return single_number(name, given)
        return if_true if given is None or single_number(name, given) else if_false

    if known is None:
        centre = chosen("center", center, np.average(values, weights=weights), 0.0)
        squares = (values - centre) ** 2 if weights is None else weights * (values - centre) ** 2
        count = len(values) if weights is None else weights.sum()
        spread = np.sqrt(np.sum(squares) / max(count - 1, 1))
        if np.ptp(values) == 0 and np.isclose(centre, values[0], 1e-12, 0):
            spread = 0.0  # The mean of equal values may be off by a rounding error.
        known = np.array([centre, chosen("scale", scale, spread, 1.0)])
        if known[1] == spread == 0:
            raise NeedsMoreData("its variable is the same everywhere, so it has no scale.")
    return {"": (values - known[0]) / known[1]}, known


BASES: dict[str, Callable[..., Basis]] = {"poly": _poly, "bs": _bs, "scale": _scale}
