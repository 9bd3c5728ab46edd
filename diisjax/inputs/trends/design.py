"""The columns of a trend formula, as R's `model.matrix` makes them."""

import dataclasses
import functools
from collections.abc import Collection
from typing import NamedTuple

import equinox as eqx
import numpy as np

from diisjax.columns import codes
from diisjax.columns.categories import categories
from diisjax.columns.column import Column, Factor
from diisjax.columns.spelling import is_number, listed
from diisjax.formulas import functions
from diisjax.formulas.expressions import Expression
from diisjax.formulas.functions import Variables
from diisjax.inputs.trends.bases import BASES, MOST_LEVELS, orthogonal_polynomials
from diisjax.inputs.trends.terms import Terms, read_terms
from diisjax.runtime.errors import InputError, NeedsMoreData, notice
from diisjax.runtime.types import Floats

_MOST_COLUMNS = 1000
_WHOLE_TERMS = (*BASES, "polynom", "offset")  # Functions that cannot stand inside another.
Columns = dict[str, Floats]


class Levels(NamedTuple):
    """Those of a term's factor that have columns."""

    variable: str
    names: tuple[str, ...]
    is_ordered: bool


def _as_fitted(what: object, column: Column, factor: Factor) -> Column:
    found = column.with_levels(factor)
    if (is_new := found.is_missing & ~column.is_missing).any():
        raise InputError(
            f"{what} has the level {column[is_new].as_text().occurring_levels()[0]!r}, which is "
            f"not among those that were fitted: {listed(factor.levels, 20)}."
        )
    return found


def _contrasts(levels: Levels, column: Column, is_whole: bool) -> Columns:
    """By the suffixes of their labels. With `is_whole`, a column for each level."""
    places = _as_fitted(levels.variable, column, Factor("factor", levels.names)).values.astype(int)
    count = len(levels.names)
    table, names = np.eye(count)[:, 1 - is_whole :], list(levels.names[1 - is_whole :])
    if levels.is_ordered and not is_whole:
        table = np.asarray(orthogonal_polynomials(np.arange(count * 1.0), count - 1)[0])
        names = [".L", ".Q", ".C", *(f"^{k}" for k in range(4, count))][: count - 1]
    return {name: own[places] for name, own in zip(names, table.T, strict=True)}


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


def _levels_of(variable: Expression, column: Column) -> Levels:
    if column.kind == "logical":
        return Levels(str(variable), ("FALSE", "TRUE"), False)
    if column.kind == "date":
        raise InputError(
            f"{variable} holds dates. Pass them as numbers, such as days from a start, or write "
            f"factor({variable}) for a level for each date."
        )
    names = categories(str(variable), column).levels
    if not 2 <= len(names) <= MOST_LEVELS:
        kind = NeedsMoreData if len(names) < 2 else InputError
        raise kind(f"The factor {variable} has {len(names)} levels, not 2 to {MOST_LEVELS}.")
    if column.kind == "text" and variable.is_variable and all(map(is_number, names)):
        notice(
            f"{variable} holds numbers as text, so each is a level of a factor. Write "
            f"factor({variable}) to say so, or as.numeric({variable}) for a slope."
        )
    return Levels(str(variable), tuple(names), column.kind == "ordered")


def _warn_of_labelled_numbers(variable: Expression, column: Column) -> None:
    seen = np.unique(column.values).tolist()
    if variable.is_variable and len(seen) > 2 and set(seen) <= set(column.value_labels):
        labels = listed((column.value_labels[code] for code in seen), 4)
        notice(
            f"Every value of {variable} has a label ({labels}), but it enters the trend as a "
            f"number. Write factor({variable}) for categories, or I({variable}) for a slope."
        )


class Design(eqx.Module):
    """A formula, with what it learned from the data, so that other values get the same columns."""

    text: str = eqx.field(static=True)
    levels: tuple[Levels, ...] = eqx.field(static=True)
    learned: dict[str, Floats]  # By the functions in `bases.py`.
    # For each variable or part of an expression that is a factor, all that was declared about it.
    factors: tuple[tuple[str, Factor], ...] = eqx.field(static=True, default=())

    @staticmethod
    def variables(text: str, available: Collection[str] = ()) -> list[str]:
        """Those that the formula uses. A name such as `pi` counts only if it is `available`."""
        found = read_terms(text)
        each = [one for term in found.terms for one in term] + found.offsets
        names = dict.fromkeys(name for one in each for name in one.variables())
        return [name for name in names if name in available or name not in functions.BUILT_IN]

    @classmethod
    def learn(cls, text: str, variables: Variables, weights: Floats | None = None) -> "Design":
        """Each row may count as several, or as less than one, by its weight."""
        found, factors, levels = read_terms(text), dict[str, Factor](), list[Levels]()
        learned: dict[str, Floats] = {}

        def remember(part: Expression, column: Column) -> Column:
            if column.has_declared_levels:
                factors[str(part)] = column.factor
            elif part.is_variable and column.kind == "number":
                codes.warn_among_measurements(f"The covariate {part}", column.values, True)
            return column

        for one in dict.fromkeys(one for term in found.terms for one in term):
            if one.head in BASES and one.args:
                learned[str(one)] = _basis(one, None, variables, remember, weights)[1]
            elif (column := _values(one, variables, remember)).kind == "number":
                _warn_of_labelled_numbers(one, column)
            else:
                levels.append(_levels_of(one, column))
        for one in found.offsets:
            _values(one, variables, remember)
        return cls(text, tuple(levels), learned, tuple(factors.items()))

    def spelled(self) -> str:
        """All that it learned, to ten digits."""
        numbers = {
            name: [f"{value:.10g}" for value in np.ravel(own)] for name, own in self.learned.items()
        }
        return f"{self.levels} {numbers} {self.factors}"

    def _recalled(self, part: Expression, column: Column) -> Column:
        factor = dict(self.factors).get(str(part))
        return column if factor is None else _as_fitted(part, column, factor)

    def _without_relevel(
        self, part: Expression, variables: Variables
    ) -> tuple[Expression, Variables]:
        """New values need not hold the baseline that `relevel` chose. So each such call becomes a
        variable of that name, which holds its argument and is then given the fitted levels."""
        arguments: dict[str, Column] = {}

        def rewritten(node: Expression) -> Expression:
            if node.args is None:
                return node
            if node.head != "relevel":
                return dataclasses.replace(node, args=tuple(map(rewritten, node.args)))
            place = node.keywords.index("x" if "x" in node.keywords else None)
            argument = rewritten(node.args[place])
            arguments[str(node)] = _values(argument, variable, self._recalled)
            return Expression(str(node))

        def variable(name: str) -> Column:
            return arguments[name] if name in arguments else variables(name)

        return rewritten(part), variable

    def _numeric_columns(self, one: Expression, variables: Variables) -> Columns:
        one, variables = self._without_relevel(one, variables)
        if str(one) in self.learned:
            return _basis(one, np.asarray(self.learned[str(one)]), variables, self._recalled)[0]
        if (column := _values(one, variables, self._recalled)).has_levels:
            raise InputError(
                f"{one} must be a number here, but has levels such as {column.levels[0]}."
            )
        return {"": column.values}

    def columns(self, variables: Variables, rows: int) -> tuple[Columns, Floats]:
        """By their labels; and the sum of the offsets."""
        found, levels = read_terms(self.text), {one.variable: one for one in self.levels}
        factors = [one for term in found.terms for one in term if str(one) in levels]

        @functools.cache
        def columns_of(one: Expression, is_whole: bool) -> Columns:
            if one in factors:
                column = _values(*self._without_relevel(one, variables), self._recalled)
                own = _contrasts(levels[str(one)], column, is_whole)
            else:
                own = self._numeric_columns(one, variables)
            if any(len(values) != rows for values in own.values()):
                raise InputError(f"{one} does not give one value for each site or place.")
            return {f"{one}{suffix}": values for suffix, values in own.items()}

        columns: Columns = {"(Intercept)": np.ones(rows)} if found.has_intercept else {}
        for place, term in enumerate(found.terms):
            product: Columns = {"": np.ones(rows)}
            for one in term:
                own = columns_of(one, one in factors and _is_whole(found, place, one, factors))
                if len(columns) + len(own) * len(product) > _MOST_COLUMNS:
                    raise InputError(
                        f"The trend has more than {_MOST_COLUMNS} columns. Write fewer."
                    )
                product = {
                    f"{a}{':' * bool(a)}{b}": x * y
                    for b, y in own.items()
                    for a, x in product.items()
                }
            if twice := columns.keys() & product.keys():
                raise InputError(
                    f"Two columns of the trend would both be labelled {min(twice)}. Rename one of "
                    "their variables."
                )
            columns |= product
        offsets = (self._numeric_columns(one, variables)[""] for one in found.offsets)
        return columns, sum(offsets, np.zeros(rows))


def _evaluated(
    expression: Expression, whole: Expression, variables: Variables, recalled: functions.Recall
) -> Column:
    for part in expression.parts():
        if part.head in _WHOLE_TERMS and part.args:
            raise InputError(f"{part} must stand alone in the trend, and not inside {whole}.")
    return functions.evaluate(expression, variables, recalled, _WHOLE_TERMS)


def _check_finite(variable: Expression, values: Floats) -> None:
    for value in values[~np.isfinite(values)][:1]:
        raise InputError(
            f"{variable} is not a finite number everywhere: it has the value {value}. Check its "
            "variables' range."
        )


def _values(variable: Expression, variables: Variables, recalled: functions.Recall) -> Column:
    column = _evaluated(variable, variable, variables, recalled)
    _check_finite(variable, column.values)
    return column


def _basis(
    call: Expression,
    known: Floats | None,
    variables: Variables,
    recalled: functions.Recall,
    weights: Floats | None = None,
) -> tuple[Columns, Floats]:
    arguments = [_evaluated(arg, call, variables, recalled) for arg in call.args or ()]
    columns, known = functions.apply(
        functools.partial(BASES[call.head], known, weights), call, arguments
    )
    for values in columns.values():
        _check_finite(call, values)
    return columns, known
