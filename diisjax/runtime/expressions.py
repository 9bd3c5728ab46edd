"""R's arithmetic on named columns, such as `log(age) > 2`. Only the listed functions exist."""

import dataclasses
import operator
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from diisjax.runtime.errors import InputError
from diisjax.runtime.tokens import CONSTANTS, LONGEST_RANGE, Tokens
from diisjax.runtime.types import Column

_LEVELS = {"|": 1, "&": 2, "+": 5, "-": 5, "*": 6, "/": 6, "%in%": 7, ":": 8, "^": 10}
_LEVELS |= dict.fromkeys(("<", ">", "<=", ">=", "==", "!="), 4)
_PREFIXES = {"!": 3, "-": 9, "+": 9}
_AS_IN_NUMPY = "abs sqrt exp log2 log10 log1p sin cos tan tanh floor sign".split()  # noqa: SIM905
_MOST_OPERATORS = 200  # In a row. Each is a level of recursion.
Functions = Mapping[str, Callable[..., Column]]


@dataclasses.dataclass(frozen=True)
class Expression:
    """A variable, a constant, or an operator or function `head` with its arguments."""

    head: str
    args: tuple["Expression", ...] | None = None
    keywords: tuple[str | None, ...] = ()  # One for each argument of a function.
    constant: float | bool | str | None = None

    @property
    def is_variable(self) -> bool:
        return self.args is None and self.constant is None

    def variables(self) -> Iterator[str]:
        if self.is_variable:
            yield self.head
        for arg in self.args or ():
            yield from arg.variables()

    def __str__(self) -> str:
        """As R writes it."""
        if self.args is None:
            return self.head
        if self.head in _LEVELS and len(self.args) == 2:
            between = self.head if self.head in "/^:" else f" {self.head} "
            return between.join(map(str, self.args))
        if self.head in _PREFIXES:
            return f"{self.head}{self.args[0]}"
        each = zip(self.keywords, self.args, strict=True)
        return f"{self.head}({', '.join(f'{k} = {arg}' if k else str(arg) for k, arg in each)})"


def _call(tokens: Tokens, name: str, depth: int) -> Expression:
    args, keywords = list[Expression](), list[str | None]()
    while not tokens.accept(")"):
        if args and not tokens.accept(","):
            raise tokens.fail("',' or ')'")
        keywords.append(tokens.keyword())
        args.append(read_expression(tokens, depth + 1))
    return Expression(name, tuple(args), tuple(keywords))


def _operand(tokens: Tokens, depth: int) -> Expression:
    kind, word = tokens.peek()
    if kind == "number":
        return Expression(f"{float(word):.15g}", constant=float(tokens.take("number")))
    if kind == "text":
        return Expression(f'"{word[1:-1]}"', constant=tokens.take("text")[1:-1])
    if word in _PREFIXES and tokens.accept(word):
        return Expression(word, (read_expression(tokens, depth + 1, _PREFIXES[word]),))
    if tokens.accept("("):
        inner = read_expression(tokens, depth + 1)
        tokens.expect(")")
        return Expression("", (inner,), (None,))
    name = tokens.take("name")
    if tokens.accept("("):
        return _call(tokens, name, depth)
    return Expression(name, constant=CONSTANTS.get(name) if name.isupper() and name[1:] else None)


def read_expression(tokens: Tokens, depth: int = 0, above: int = 0) -> Expression:
    """As far as operators bind more tightly than `above`."""
    tokens.check_depth(depth)
    left = _operand(tokens, depth)
    for _ in range(_MOST_OPERATORS):
        kind, mark = tokens.peek()
        if kind != "mark" or _LEVELS.get(mark, 0) <= above:
            return left
        tokens.expect(mark)
        right = read_expression(tokens, depth + 1, _LEVELS[mark] - (mark == "^"))
        left = Expression(mark, (left, right))
    raise tokens.fail("fewer terms")


def _range(first: float, last: float) -> Column:
    if abs(last - first) >= LONGEST_RANGE:
        raise ValueError("the range is too long")
    return np.arange(min(first, last), max(first, last) + 1)[:: 1 if first <= last else -1]


def _numbers(values: Column) -> Column:
    return np.asarray(values).astype(float)


def _arithmetic(function: Callable[..., Column]) -> Callable[..., Column]:
    """In R, TRUE counts as 1."""
    return lambda *args: function(*map(_numbers, args))


_OF_NUMBERS: Functions = {
    "+": lambda *args: sum(args),
    "-": lambda first, second=None: -first if second is None else first - second,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "as.numeric": lambda values: values,
    "as.integer": np.trunc,
    "ceiling": np.ceil,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "atan2": np.arctan2,
    "atan": np.arctan,
    **{name: getattr(np, name) for name in _AS_IN_NUMPY},
}
FUNCTIONS: Functions = {
    **{name: _arithmetic(function) for name, function in _OF_NUMBERS.items()},
    "": lambda values: values,
    "I": lambda values: values,
    "c": lambda *parts: np.hstack(parts),
    ":": _range,
    "log": lambda values, base=np.e: np.log(_numbers(values)) / np.log(base),
    "round": lambda values, digits=0: np.round(_numbers(values), int(digits)),
    "ifelse": np.where,
    "%in%": np.isin,
    "!": np.logical_not,
    "&": np.logical_and,
    "|": np.logical_or,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}


def evaluate(
    expression: Expression, column: Callable[[str], Column], functions: Functions = FUNCTIONS
) -> Column:
    if expression.args is None:
        if not expression.is_variable:
            return expression.constant
        return np.pi if expression.head == "pi" else column(expression.head)
    if expression.head not in functions:
        known = ", ".join(name for name in functions if name[:1].isalpha())
        raise InputError(f"There is no function {expression.head}(). There are: {known}.")
    values = [evaluate(arg, column, functions) for arg in expression.args]
    each = list(zip(expression.keywords or [None] * len(values), values, strict=True))
    try:
        with np.errstate(
            all="ignore"
        ):  # Whoever uses the values refuses those that are not finite.
            return functions[expression.head](
                *(value for name, value in each if name is None),
                **{name: value for name, value in each if name is not None},
            )
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Cannot work out {expression}. Check its arguments, and that no text stands where a "
            "number must."
        ) from error
