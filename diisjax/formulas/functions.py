"""The value of an expression such as `log(age) > 2`, as R gives it. Only these functions exist.

A function's arguments have the names that they have in R, and any other is refused. So is whatever
R would answer with NA or with a factor's hidden level numbers.
"""

import functools
import inspect
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from diisjax.columns.column import Column, Factor
from diisjax.columns.spelling import alphabetical_rank, is_number, listed
from diisjax.formulas.calls import FormulaCall, bind
from diisjax.formulas.expressions import Expression
from diisjax.formulas.tokens import LONGEST_RANGE
from diisjax.runtime.errors import InputError, NeedsMoreData, notice

T = TypeVar("T")
Variables = Callable[[str], Column]
Recall = Callable[[Expression, Column], Column]
# These names stand for a constant unless the data has a column of that name.
BUILT_IN = {"pi": np.pi, "T": True, "F": False}


def _level_values(column: Column) -> np.ndarray:
    for level in column.occurring_levels():
        if not is_number(level):
            raise InputError(f"the text {level!r} stands where a number must.")
    return column.by_level([float(one) if is_number(one) else np.nan for one in column.levels])


def numbers(column: Column) -> np.ndarray:
    """For arithmetic, in which TRUE counts as 1."""
    if not column.has_levels:
        return column.values
    values = _level_values(column)
    notice(
        f"Levels that are spelled like numbers ({listed(column.levels, 4)}) are used as those "
        "numbers, which R would refuse. To say so, write as.numeric(as.character(...))."
    )
    return values


def single_number(name: str, column: Column) -> float:
    if len(column) != 1 or column.has_levels or not np.isfinite(column.values[0]):
        raise InputError(f"{name} must be a single number.")
    return float(column.values[0])


def _aligned(*values: np.ndarray) -> Sequence[np.ndarray]:
    """R would repeat a shorter vector in silence, which is hardly ever meant."""
    if len(lengths := sorted(set(map(len, values)) - {1})) > 1:
        raise InputError(
            f"it combines {lengths[0]} values with {lengths[-1]}. To test for any of several "
            "values, write %in%."
        )
    return np.broadcast_arrays(*values)


def _arithmetic(function: Callable[..., np.ndarray], *columns: Column) -> Column:
    return Column(np.asarray(function(*_aligned(*map(numbers, columns))), float))


def _logical(function: Callable[..., np.ndarray], *values: np.ndarray) -> Column:
    """A missing value gives a missing result."""
    aligned = _aligned(*values)
    return Column(np.where(np.isnan(aligned).any(0), np.nan, function(*aligned)), "logical")


def _all_texts(*columns: Column) -> Factor:
    levels = {level for column in columns for level in column.as_text().levels}
    return Factor("text", tuple(sorted(levels, key=alphabetical_rank)))


def _on_one_scale(*columns: Column) -> list[np.ndarray]:
    """Numbers that are equal where the texts are, and ordered as the alphabet orders those."""
    texts = _all_texts(*columns)
    return [column.with_levels(texts).values for column in columns]


def _warn_of_absent_levels(column: Column, wanted: Column) -> None:
    absent = [level for level in wanted.as_text().occurring_levels() if level not in column.levels]
    if absent and column.has_declared_levels:
        notice(
            f"{absent[0]!r} is none of the levels {listed(column.levels)}, so nothing equals it."
        )


def _equality(function: Callable[..., np.ndarray], x: Column, y: Column) -> Column:
    if not (x.has_levels or y.has_levels):
        return _logical(function, x.values, y.values)
    if len(y) == 1:
        _warn_of_absent_levels(x, y)
    return _logical(function, *_on_one_scale(x, y))


def _inequality(function: Callable[..., np.ndarray], x: Column, y: Column) -> Column:
    if ranked := next((one for one in (x, y) if one.is_ranked), None):
        if x.has_declared_levels and y.has_declared_levels and x.levels != y.levels:
            raise InputError("it compares two factors whose levels differ.")
        other = y if ranked is x else x
        unknown = [one for one in other.as_text().occurring_levels() if one not in ranked.levels]
        if not unknown:
            return _logical(function, *(one.with_levels(ranked.factor).values for one in (x, y)))
        if other.has_levels or not all(map(is_number, ranked.levels)):
            raise InputError(f"{unknown[0]!r} is none of the levels {listed(ranked.levels)}.")
    elif x.kind in ("text", "date") and y.kind in ("text", "date"):
        return _logical(function, *_on_one_scale(x, y))
    for one in (x, y):
        if one.kind == "factor" and not all(map(is_number, one.levels)):
            raise InputError(
                f"the levels {listed(one.levels)} have no order. Declare one, or write %in%."
            )
        if one.kind == "text":
            raise InputError("it compares text with numbers. Write as.numeric() around the text.")
    return _logical(function, numbers(x), numbers(y))


def _is_among(x: Column, table: Column) -> Column:
    if not (x.has_levels or table.has_levels):
        return Column(np.isin(x.values, table.values) * 1.0, "logical")
    _warn_of_absent_levels(x, table)
    own, wanted = _on_one_scale(x, table)
    return Column(np.isin(own, wanted) * 1.0, "logical")


def _of_one_kind(*columns: Column) -> tuple[list[np.ndarray], Callable[[np.ndarray], Column]]:
    """The values in a kind that holds them all, and what makes a column of such values."""
    if any(column.has_declared_levels for column in columns):
        raise InputError(
            "R would put a factor's level numbers in place of its levels here. Write "
            "as.character() or as.numeric() around the factor."
        )
    if not any(column.has_levels for column in columns):
        like = next((column for column in columns if column.kind == "number"), columns[0])
        return [column.values for column in columns], lambda values: Column(values, like.kind)
    return _on_one_scale(*columns), lambda values: Column(values, *_all_texts(*columns))


def _combined(*parts: Column) -> Column:
    values, make = _of_one_kind(*parts)
    return make(np.concatenate(values))


def _ifelse(test: Column, yes: Column, no: Column) -> Column:
    values, make = _of_one_kind(yes, no)
    holds, first, second = _aligned(numbers(test), *values)
    chosen = np.where(np.isnan(holds), np.nan, np.where(holds, first, second))
    return make(chosen[: len(test)])


def _range(x: Column, y: Column) -> Column:
    first, last = single_number("each end", x), single_number("each end", y)
    if abs(last - first) >= LONGEST_RANGE:
        raise InputError(f"a range has at most {LONGEST_RANGE:,} values.")
    return Column(first + np.sign(last - first) * np.arange(int(abs(last - first) + 1e-10) + 1))


def _log(x: Column, base: Column | None = None) -> Column:
    if base is None:
        return _arithmetic(np.log, x)
    exact = {2: np.log2, 10: np.log10}.get(base.values[0]) if len(base) == 1 else None
    if exact and not base.has_levels:
        return _arithmetic(exact, x)
    return _arithmetic(lambda values, bases: np.log(values) / np.log(bases), x, base)


def _round(x: Column, digits: Column | None = None) -> Column:
    """As in R: the nearer of the two candidates as floats, and the even one if they tie."""
    places = 0 if digits is None else round(single_number("digits", digits))
    values, unit = numbers(x), 10.0**places
    lower = np.floor(values * unit)
    down, up = lower / unit, np.ceil(values * unit) / unit
    is_down = (values - down < up - values) | ((values - down == up - values) & (lower % 2 == 0))
    return Column(np.where(is_down, down, up))


def _extreme(function: np.ufunc) -> Callable[..., Column]:
    return lambda *x: _arithmetic(lambda *values: function.reduce(values), *x)


def _as_numeric(x: Column) -> Column:
    if not x.has_declared_levels:
        return Column(_level_values(x) if x.has_levels else x.values)
    ranks = [str(place + 1) for place in range(len(x.levels))]
    if all(map(is_number, x.levels)) and list(x.levels) != ranks:
        notice(
            f"As in R, as.numeric() turns the levels {listed(x.levels, 4)} into 1, 2 and so on. "
            "For their own values, write as.numeric(as.character(...))."
        )
    return Column(x.values + 1)


def _factor(x: Column, levels: Column | None = None, *, ordered: Column | None = None) -> Column:
    factor = x.as_factor().factor
    if levels is not None:
        names = tuple(levels.as_text().to_objects())
        if len(set(names)) < len(names):
            raise InputError("a level is listed twice.")
        if unlisted := [level for level in factor.levels if level not in names]:
            raise InputError(f"the value {unlisted[0]!r} occurs, but is not among the levels.")
        factor = factor._replace(levels=names)
    if ordered is not None:
        factor = factor._replace(kind="ordered" if single_number("ordered", ordered) else "factor")
    return x.with_levels(factor)


def _relevel(x: Column, ref: Column) -> Column:
    if x.kind == "ordered":
        raise InputError("an ordered factor has no baseline to choose.")
    x = x if x.has_declared_levels else x.as_factor()
    by_place = dict(enumerate(x.levels, 1))
    first = ref.to_objects()[0] if ref.has_levels else by_place.get(int(ref.values[0]))
    if len(ref) != 1 or first not in x.levels:
        kind = NeedsMoreData if len(ref) == 1 else InputError
        raise kind(f"ref must be one of the levels {listed(x.levels)}, in quotes.")
    return x.with_levels(Factor("factor", tuple(dict.fromkeys((str(first), *x.levels)))))


def _of_one_number(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Column], Column]:
    return lambda x: _arithmetic(function, x)


_ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_INEQUALITIES = {"<": np.less, ">": np.greater, "<=": np.less_equal, ">=": np.greater_equal}
_AS_IN_NUMPY = "abs sqrt exp log2 log10 log1p sin cos tan atan tanh floor sign trunc"
_FUNCTIONS: dict[str, Callable[..., Column]] = {
    "": lambda x: x,
    "+": lambda *x: _arithmetic(operator.add if len(x) == 2 else operator.pos, *x),
    "-": lambda *x: _arithmetic(operator.sub if len(x) == 2 else operator.neg, *x),
    **{mark: functools.partial(_arithmetic, own) for mark, own in _ARITHMETIC.items()},
    **{mark: functools.partial(_inequality, own) for mark, own in _INEQUALITIES.items()},
    "==": functools.partial(_equality, np.equal),
    "!=": functools.partial(_equality, np.not_equal),
    "!": lambda x: _logical(np.logical_not, numbers(x)),
    "&": lambda x, y: _logical(np.logical_and, numbers(x), numbers(y)),
    "|": lambda x, y: _logical(np.logical_or, numbers(x), numbers(y)),
    "%in%": _is_among,
    ":": _range,
    "I": lambda x: x,
    "c": _combined,
    "ifelse": _ifelse,
    "log": _log,
    "round": _round,
    "pmin": _extreme(np.minimum),
    "pmax": _extreme(np.maximum),
    **{name: _of_one_number(getattr(np, name)) for name in _AS_IN_NUMPY.split()},
    "ceiling": _of_one_number(np.ceil),
    "atan2": lambda y, x: _arithmetic(np.arctan2, y, x),
    "as.numeric": _as_numeric,
    "as.integer": lambda x: Column(np.trunc(_as_numeric(x).values)),
    "as.character": lambda x: x.with_levels(_all_texts(x)),
    "factor": _factor,
    "as.factor": lambda x: x if x.has_declared_levels else x.as_factor(),
    "ordered": lambda x, levels=None: _factor(x, levels, ordered=Column(np.ones(1))),
    "relevel": _relevel,
}


def apply(function: Callable[..., T], expression: Expression, arguments: Sequence[Column]) -> T:
    """Call `function` as R would match the arguments: by name first, and the rest in order."""
    each = list(zip(expression.keywords or [None] * len(arguments), arguments, strict=True))
    unnamed = tuple(value for name, value in each if name is None)
    named = {name: value for name, value in each if name is not None}
    own = inspect.signature(function).parameters.values()
    names = tuple(p.name for p in own if p.kind is not p.VAR_POSITIONAL)
    in_order = [p for p in own if p.kind is p.POSITIONAL_OR_KEYWORD]
    try:
        if len(unnamed) + len(named) < len(each):
            raise InputError("an argument is given twice.")
        if len(names) < len(own):  # It takes any number of unnamed arguments.
            if not unnamed or not set(named) <= set(names):
                options = f", and by name {', '.join(names)}" if names else ""
                raise InputError(f"{expression.head} takes one or more unnamed arguments{options}.")
        else:
            by_name_only = {k: named.pop(k) for k in names[len(in_order) :] if k in named}
            required = sum(p.default is p.empty for p in in_order)
            call = FormulaCall(expression.head, unnamed, named)
            unnamed, named = (), bind(call, names[: len(in_order)], required) | by_name_only
        with np.errstate(all="ignore"):  # Whoever uses the values refuses any that is not finite.
            return function(*unnamed, **named)
    except InputError as error:
        raise type(error)(f"Cannot work out {expression}: {error}") from None


def evaluate(
    expression: Expression,
    variables: Variables,
    recalled: Recall = lambda _, column: column,
    elsewhere: Iterable[str] = (),
) -> Column:
    """The value of `expression`. A constant has the length 1.

    Args:
        variables: gives a column by its name, or raises `InputError`.
        recalled: sees the value of each part, and may give it the levels that it had earlier.
        elsewhere: functions that the caller deals with, for the message about an unknown one.
    """
    if expression.constant is not None:
        return Column.of([expression.constant])
    if expression.args is None:
        try:
            column = variables(expression.head)
        except InputError:
            if expression.head not in BUILT_IN:
                raise
            column = Column.of([BUILT_IN[expression.head]])
        return recalled(expression, column)
    if expression.head not in _FUNCTIONS:
        known = sorted((n for n in (*_FUNCTIONS, *elsewhere) if n[:1].isalpha()), key=str.lower)
        raise InputError(
            f"There is no function {expression.head}(). There are: {', '.join(known)}."
        )
    arguments = [evaluate(arg, variables, recalled, elsewhere) for arg in expression.args]
    return recalled(expression, apply(_FUNCTIONS[expression.head], expression, arguments))
