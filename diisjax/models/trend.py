"""The columns of a trend formula, as R's `model.matrix` makes them."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from diisjax.models import labels
from diisjax.models.trend_terms import Terms, read_terms
from diisjax.runtime.errors import InputError
from diisjax.runtime.expressions import FUNCTIONS, Expression, evaluate
from diisjax.runtime.types import Column, Floats

MOST_LEVELS = 110
_MOST_COLUMNS = 1000
Variables = Callable[[str], Column]
Columns = dict[str, Floats]


class Levels(NamedTuple):
    variable: str
    names: tuple[str, ...]
    is_ordered: bool


def _orthogonal(values: Floats, degree: int, recurrence: Floats | None) -> tuple[Floats, Floats]:
    """Polynomials by the three-term recurrence, and its centres and squared norms."""
    known = np.zeros((2, degree + 1)) if recurrence is None else recurrence
    columns = [0 * values, np.ones(len(values))]
    for k in range(degree + 1):
        if recurrence is None:
            known[1, k] = columns[-1] @ columns[-1]
            known[0, k] = values @ columns[-1] ** 2 / known[1, k]
        columns.append(
            (values - known[0, k]) * columns[-1] - known[1, k] / known[1, k - 1] * columns[-2]
            if k
            else values - known[0, 0]
        )
    return np.column_stack(columns[2:-1]) / np.sqrt(known[1, 1:]), known


def _poly(
    known: Floats | None, x: Floats, degree: float = 1, raw: bool = False
) -> tuple[Floats, Floats]:
    if np.ndim(degree) or not 1 <= degree <= 20:
        raise InputError("Write poly(x, degree), or for two variables polynom(x, y, degree).")
    if raw:
        return np.c_[x] ** np.arange(1, degree + 1), np.zeros(0)
    if known is None and len(np.unique(x)) <= degree:
        raise InputError("The degree of poly() must be below the number of distinct values.")
    return _orthogonal(x * 1.0, int(degree), known)


def _bs(
    known: Floats | None,
    x: Floats,
    df: float = 0,
    knots: Floats | Sequence[float] = (),
    degree: float = 3,
) -> tuple[Floats, Floats]:
    from scipy.interpolate import BSpline

    if not (1 <= degree <= 20 and df <= MOST_LEVELS):
        raise InputError(f"bs() takes a degree from 1 to 20, and df up to {MOST_LEVELS}.")
    if known is None:
        inner = np.sort(np.ravel(knots))
        if not len(inner) and df > degree:
            inner = np.quantile(x, np.linspace(0, 1, int(df - degree) + 2)[1:-1])
        known = np.r_[[x.min()] * int(degree + 1), inner, [x.max()] * int(degree + 1)]
    return BSpline.design_matrix(x * 1.0, known, int(degree), True).toarray()[:, 1:], known


def _scale(known: Floats | None, x: Floats) -> tuple[Floats, Floats]:
    known = np.array([x.mean(), x.std(ddof=1)]) if known is None else known
    return (x - known[0]) / known[1], known


def _factor(values: Column) -> Column:
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([labels.spelled(value) for value in distinct.tolist()])[places]


_LEARNING: dict[str, Callable[..., tuple[Floats, Floats]]] = {
    "poly": _poly,
    "bs": _bs,
    "scale": _scale,
}
_FUNCTIONS = {**FUNCTIONS, "factor": _factor, "as.factor": _factor}


def _coded(levels: Levels, values: Column, is_whole: bool) -> Columns:
    """With `is_whole`, a column for each level, and else contrasts."""
    distinct, places = np.unique(np.asarray(values).astype(str), return_inverse=True)
    as_r = {"True": "TRUE", "False": "FALSE"} if np.asarray(values).dtype == bool else {}
    spelled = [as_r.get(value, value) for value in distinct.tolist()]
    if unknown := sorted(set(spelled) - set(levels.names)):
        raise InputError(
            f"{levels.variable} has the level {unknown[0]!r}, which is not among those that were "
            f"fitted: {', '.join(levels.names[:20])}."
        )
    count, place = len(levels.names), np.array([*map(levels.names.index, spelled)], int)[places]
    table, names = np.eye(count)[:, 1 - is_whole :], list(levels.names[1 - is_whole :])
    if levels.is_ordered and not is_whole:
        table = np.asarray(_orthogonal(np.arange(count * 1.0), count - 1, None)[0])
        names = [".L", ".Q", ".C", *(f"^{k}" for k in range(4, count))][: count - 1]
    return {levels.variable + name: own[place] for name, own in zip(names, table.T, strict=True)}


def _is_whole(found: Terms, place: int, variable: Expression, factors: list[Expression]) -> bool:
    """R's rule: contrasts serve where the rest of the term is in the model already."""
    rest = set(found.terms[place]) - {variable}
    if not found.has_intercept:
        first = next(
            (k, one) for k, term in enumerate(found.terms) for one in term if one in factors
        )
        if first == (place, variable):
            return True
    return bool(rest) and not any(rest <= set(term) for term in found.terms[:place])


class Design(eqx.Module):
    """A formula, with what it learned from the data: levels, knots and orthogonal polynomials."""

    text: str = eqx.field(static=True)
    levels: tuple[Levels, ...] = eqx.field(static=True)
    learned: dict[str, Floats]

    @staticmethod
    def variables(text: str) -> list[str]:
        found = read_terms(text)
        each = [one for term in found.terms for one in term] + found.offsets
        return list(dict.fromkeys(name for one in each for name in one.variables() if name != "pi"))

    @classmethod
    def learn(cls, text: str, variables: Variables, types: dict[str, object]) -> "Design":
        """`types` may order the levels of a variable."""
        design, levels = cls(text, (), {}), []
        for one in dict.fromkeys(one for term in read_terms(text).terms for one in term):
            values = design._values(one, variables)
            if values.dtype.kind in "iuf":
                continue
            distinct = (
                [False, True] if values.dtype == bool else np.unique(values.astype(str)).tolist()
            )
            names = labels.levels(distinct, dtype := types.get(str(one)))[0]
            if not 2 <= len(names) <= MOST_LEVELS:
                raise InputError(
                    f"The factor {one} has {len(names)} levels, not 2 to {MOST_LEVELS}."
                )
            levels.append(Levels(str(one), tuple(names), bool(getattr(dtype, "ordered", False))))
        return cls(text, tuple(levels), design.learned)

    def _values(self, one: Expression, variables: Variables) -> Column:
        def learning(*args: Column, **keywords: Column) -> Floats:
            known = self.learned.get(str(one))
            values, known = _LEARNING[one.head](
                None if known is None else np.asarray(known), *args, **keywords
            )
            self.learned.setdefault(str(one), known)
            return values

        if nested := [str(arg) for arg in one.args or () if arg.head in _LEARNING and arg.args]:
            raise InputError(f"{nested[0]} must stand alone in the trend, and not inside {one}.")
        own = dict.fromkeys({one.head} & set(_LEARNING), learning)
        values = np.asarray(evaluate(one, variables, _FUNCTIONS | own))
        if not values.ndim or (values.dtype.kind == "f" and not np.isfinite(values).all()):
            raise InputError(
                f"{one} is constant, or not a finite number everywhere. Check its variables' range."
            )
        return values

    def columns(self, variables: Variables, rows: int) -> tuple[Columns, Floats]:
        """By their labels; and the sum of the offsets."""
        found, levels = read_terms(self.text), {one.variable: one for one in self.levels}
        values = functools.cache(lambda one: self._values(one, variables))
        factors = [one for term in found.terms for one in term if str(one) in levels]
        columns: Columns = {"(Intercept)": np.ones(rows)} if found.has_intercept else {}
        for place, term in enumerate(found.terms):
            product: Columns = {"": np.ones(rows)}
            for one in term:
                if one in factors:
                    own = _coded(
                        levels[str(one)], values(one), _is_whole(found, place, one, factors)
                    )
                elif values(one).dtype.kind not in "iuf":
                    raise InputError(f"{one} was fitted as a number, and must be one here too.")
                elif values(one).ndim == 1:
                    own = {str(one): values(one)}
                else:
                    each = values(one).T
                    own = {f"{one}{k + 1 if len(each) > 1 else ''}": x for k, x in enumerate(each)}
                if len(columns) + len(own) * len(product) > _MOST_COLUMNS:
                    raise InputError(
                        f"The trend has more than {_MOST_COLUMNS} columns. Write fewer."
                    )
                product = {
                    f"{a}{':' * bool(a)}{b}": x * y
                    for b, y in own.items()
                    for a, x in product.items()
                }
            columns |= product
        offsets = (FUNCTIONS["as.numeric"](values(one)) for one in found.offsets)
        return columns, sum(offsets, np.zeros(rows))
