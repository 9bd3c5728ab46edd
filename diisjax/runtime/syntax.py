"""A parser for sums of calls, as in `edges + gwesp(0.5, fixed=TRUE)`. Nothing is evaluated."""

import math
from collections.abc import Callable, Collection
from typing import Annotated, Any, NamedTuple, TypeAlias

from diisjax.runtime.errors import InputError
from diisjax.runtime.expressions import Expression, read_expression
from diisjax.runtime.tokens import CONSTANTS, LONGEST_RANGE, Tokens

Argument: TypeAlias = Annotated[Any, "what a formula gave, as `Call` lists; its user checks it"]
PRODUCT = ":"
_MOST_CALLS = 1000


class Call(NamedTuple):
    """An argument is a float, a bool, a string, None, a tuple of these, a `Literal` or an
    `Expression`. An operator's first argument is a list of calls, and a product's are two calls."""

    name: str
    args: tuple[Argument, ...]
    keywords: dict[str, Argument]


class Literal(NamedTuple):
    """R's I(...): values that stand for themselves, where numbers would be positions."""

    values: tuple[Argument, ...]


def as_tuple(value: Argument) -> tuple[Argument, ...]:
    return value if type(value) is tuple else (value,)


class _Parser(Tokens):
    def __init__(
        self, text: str, what: str, check_name: Callable[[str], None], operators: Collection[str]
    ) -> None:
        super().__init__(text, what)
        self.check_name, self.operators = check_name, operators

    def vector(self, closer: str, depth: int) -> tuple[Argument, ...]:
        values = as_tuple(self.value(depth))
        while self.accept(","):
            values += as_tuple(self.value(depth))
        self.expect(closer)
        return values

    def matrix(self, name: str, depth: int) -> tuple[Argument, ...]:
        """Its cells, column by column."""
        given = bind(self.arguments(name, depth), ("x", "nrow", "ncol", "byrow"), 1)
        cells = as_tuple(given["x"])
        side = given.get("nrow", given.get("ncol", 0))
        if not isinstance(side, float) or not 0 < side <= math.sqrt(LONGEST_RANGE):
            raise self.fail(f"the number of rows in the {name}() before it")
        places = [(row, column) for column in range(int(side)) for row in range(int(side))]
        if name == "diag":
            return tuple(cells[0] if a == b else type(cells[0])(0) for a, b in places)
        places = [pair[::-1] for pair in places] if given.get("byrow") else places
        return tuple(cells[(a + int(side) * b) % len(cells)] for a, b in places)

    def function(self, name: str, depth: int) -> Argument:
        if name not in ("c", "I", "log", "matrix", "diag", "function"):
            raise self.fail("a value (the only functions are c, I, log, matrix and diag)")
        self.expect("(")
        if name in ("matrix", "diag"):
            return self.matrix(name, depth)
        values = self.vector(")", depth)
        if name == "function":
            return read_expression(self, depth)
        if name != "log":
            return values if name == "c" else Literal(values)
        if len(values) > 1 or not isinstance(values[0], float) or values[0] <= 0:
            raise self.fail("one positive number in the log() before it")
        return math.log(values[0])

    def operand(self, depth: int) -> Argument:
        kind, word = self.peek()
        self.check_depth(depth)
        if self.accept("-"):
            value = self.operand(depth + 1)
            if not all(isinstance(one, float) for one in as_tuple(value)):
                raise self.fail("numbers after the minus before it")
            return tuple(-one for one in value) if isinstance(value, tuple) else -value
        if kind == "number":
            if not math.isfinite(float(word)):
                raise self.fail("a finite number")
            return float(self.take("number"))
        if kind == "text":
            return self.take("text")[1:-1]
        if self.accept("["):
            return self.vector("]", depth + 1)
        if self.accept("("):
            value = self.value(depth + 1)
            self.expect(")")
            return value
        if self.accept("~"):
            found: Expression = read_expression(self, depth)
            return found.head if found.is_variable else found
        if kind != "name":
            raise self.fail("a number, a name, quoted text, TRUE or FALSE")
        word = self.take("name")
        if self.peek() == ("mark", "("):
            return self.function(word, depth + 1)
        return None if word == "NULL" else CONSTANTS.get(word, word)

    def value(self, depth: int = 0) -> Argument:
        """An operand, or a range such as 2:4."""
        first = self.operand(depth)
        if not self.accept(":"):
            return first
        last = self.operand(depth)
        are_numbers = isinstance(first, float) and isinstance(last, float)
        if not are_numbers or abs(last - first) >= LONGEST_RANGE:
            raise self.fail(f"a range of at most {LONGEST_RANGE} numbers before it")
        step = math.copysign(1, last - first)
        return tuple(first + step * index for index in range(int(abs(last - first)) + 1))

    def arguments(self, name: str, depth: int, *first: object) -> Call:
        """Up to the closing bracket."""
        args, keywords = [*first], dict[str, Argument]()
        while not self.accept(")"):
            if (args or keywords) and not self.accept(","):
                raise self.fail("')'")
            if self.peek()[1] in keywords and self.peek(1) == ("mark", "="):
                raise self.fail("each argument once")
            if (keyword := self.keyword()) is None:
                args.append(self.value(depth))
            else:
                keywords[keyword] = self.value(depth)
        return Call(name, tuple(args), keywords)

    def factor(self, depth: int) -> list[Call]:
        self.check_depth(depth)
        if self.accept("("):
            calls = self.sum(depth + 1)
            self.expect(")")
            return calls
        self.check_name(name := self.take("name"))
        if not self.accept("("):
            return [Call(name, (), {})]
        if name not in self.operators:
            return [self.arguments(name, depth)]
        self.accept("~")
        return [self.arguments(name, depth, self.sum(depth + 1))]

    def products(self, left: list[Call], right: list[Call], depth: int) -> list[Call]:
        self.check_depth(depth)
        if len(left) * len(right) > _MOST_CALLS:
            raise self.fail("fewer products before it")
        return [Call(PRODUCT, (a, b), {}) for b in right for a in left]

    def interaction(self, depth: int) -> list[Call]:
        calls = self.factor(depth)
        while self.accept(":"):
            calls = self.products(calls, self.factor(depth), depth := depth + 1)
        return calls

    def crossing(self, depth: int) -> list[Call]:
        calls = self.interaction(depth)
        while self.accept("*"):
            right = self.interaction(depth)
            calls = [*calls, *right, *self.products(calls, right, depth := depth + 1)]
        return calls

    def sum(self, depth: int = 0) -> list[Call]:
        calls = self.crossing(depth)
        while self.accept("+"):
            calls += self.crossing(depth)
        return calls


def parse_calls(
    text: str,
    what: str,
    check_name: Callable[[str], None] = lambda name: None,
    operators: Collection[str] = (),
) -> list[Call]:
    """`check_name` sees each name before its arguments. `operators` take a formula first."""
    parser = _Parser(text, what, check_name, operators)
    parser.skip_left_side()
    calls = parser.sum()
    parser.finish()
    for call in calls:
        if call.name == PRODUCT and not operators:
            raise InputError(f"Cannot read the {what} {text!r}: ':' and '*' have no place in it.")
    return calls


def bind(call: Call, names: tuple[str, ...], required: int) -> dict[str, Argument]:
    """Match a call's arguments to `names`, of which the first `required` must be given."""
    bound = dict(call.keywords)
    free = [name for name in names if name not in bound]
    usage = f"{call.name}({', '.join(names)})" if names else f"{call.name}, with no arguments"
    if unknown := set(bound) - set(names):
        raise InputError(f"{call.name} has no argument {min(unknown)!r}. Write {usage}.")
    if len(call.args) > len(free):
        raise InputError(f"{call.name} was given too many arguments. Write {usage}.")
    bound.update(zip(free, call.args, strict=False))
    if missing := [name for name in names[:required] if name not in bound]:
        raise InputError(f"{call.name} needs its argument {missing[0]!r}. Write {usage}.")
    return bound
