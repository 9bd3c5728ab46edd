"""A parser for sums of calls, as in `edges + gwesp(0.5, fixed=TRUE)`. Nothing is evaluated."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Annotated, Any, NamedTuple, TypeAlias

from diisjax.formulas.expressions import Expression, read_expression
from diisjax.formulas.tokens import CONSTANTS, LONGEST_RANGE, Tokens
from diisjax.runtime.errors import InputError

Argument: TypeAlias = Annotated[
    Any, "what a formula gave, as `FormulaCall` lists; its user checks it"
]
PRODUCT = ":"
_MOST_CALLS = 1000


class FormulaCall(NamedTuple):
    """An argument is a float, a bool, a string, None, a tuple of these, a `Literal`, a `Matrix`,
    `Sides` or an `Expression`. An operator's first argument is a list of calls, and any further
    formula is `Written`. A product's arguments are two calls."""

    name: str
    args: tuple[Argument, ...]
    keywords: dict[str, Argument]


class Literal(NamedTuple):
    """R's I(...): values that stand for themselves, where numbers would be positions."""

    values: tuple[Argument, ...]


class Sides(NamedTuple):
    """An argument with two sides, as in mm(sex ~ grade)."""

    left: Argument
    right: Argument


class Written(NamedTuple):
    """A formula that is left for its operator to read."""

    text: str

    def __str__(self) -> str:
        return "".join(self.text.split())


class Matrix(NamedTuple):
    """R's matrix(...) or diag(...), row by row."""

    rows: tuple[tuple[Argument, ...], ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.rows[0])

    @property
    def cells(self) -> tuple[Argument, ...]:
        """Column by column, as R reads a matrix where it wants a vector."""
        return tuple(cell for column in zip(*self.rows, strict=True) for cell in column)


def as_tuple(value: Argument) -> tuple[Argument, ...]:
    if isinstance(value, Matrix):
        return value.cells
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

    def side(self, value: Argument) -> int:
        if not isinstance(value, float) or value not in range(1, LONGEST_RANGE + 1):
            raise self.fail("a whole number of rows and columns in the matrix before it")
        return int(value)

    def matrix(self, depth: int) -> Matrix:
        call = renamed(self.arguments("matrix", depth), {"x": "data"})
        given = bind(call, ("data", "nrow", "ncol", "byrow"), 1)
        cells = as_tuple(given["data"])
        rows, columns = (self.side(given[k]) if k in given else 0 for k in ("nrow", "ncol"))
        rows = rows or math.ceil(len(cells) / (columns or 1))
        columns = columns or math.ceil(len(cells) / rows)
        if rows * columns % len(cells) or rows * columns > LONGEST_RANGE:
            raise self.fail(f"values that fill the {rows} by {columns} matrix before it")
        down, across = (columns, 1) if given.get("byrow") else (1, rows)
        return Matrix(
            tuple(
                tuple(
                    cells[(row * down + column * across) % len(cells)] for column in range(columns)
                )
                for row in range(rows)
            )
        )

    def diagonal(self, depth: int) -> Matrix:
        given = bind(self.arguments("diag", depth), ("x", "nrow", "ncol"), 1)
        cells, size = as_tuple(given["x"]), given.get("nrow", given.get("ncol"))
        if size is None and len(cells) == 1:  # R's diag(3) is the identity matrix.
            cells, size = (1.0,), cells[0]
        side = len(cells) if size is None else self.side(size)
        if side % len(cells) or side**2 > LONGEST_RANGE or given.get("ncol", side) != side:
            raise self.fail("a square matrix, filled by the values of the diag() before it")
        zero = False if isinstance(cells[0], bool) else 0.0
        return Matrix(
            tuple(
                tuple(cells[row % len(cells)] if row == column else zero for column in range(side))
                for row in range(side)
            )
        )

    def anonymous_function(self, depth: int) -> Expression:
        """The body of a function of one argument, which is then its only variable."""
        argument = self.take("name")
        self.expect(")")
        body = read_expression(self, depth)
        if others := set(body.variables()) - {argument, "pi"}:
            raise self.fail(f"no variable but {argument} in the function, which has {min(others)}")
        return body

    def as_matrix(self, depth: int) -> Expression:
        """It changes nothing here, but statnet spells it out in the label."""
        inner = Expression(self.take("name"))
        self.expect(")")
        return Expression("as.matrix", (inner,), (None,))

    def attribute(self, depth: int) -> Argument:
        found = read_expression(self, depth)
        return found.head if found.is_variable else found

    def function(self, name: str, depth: int) -> Argument:
        readers = {
            "matrix": self.matrix,
            "diag": self.diagonal,
            "function": self.anonymous_function,
            "as.matrix": self.as_matrix,
        }
        if name not in ("c", "I", "log", *readers):
            raise self.fail(f"a value, not {name}() (the functions are c, I, log, matrix and diag)")
        self.expect("(")
        if name in readers:
            return readers[name](depth)
        values = self.vector(")", depth)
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
            if value == "Inf":
                return -math.inf
            if not all(isinstance(one, float) for one in as_tuple(value)):
                raise self.fail("numbers after the minus before it")
            return -value if isinstance(value, float) else tuple(-one for one in as_tuple(value))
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
            return self.attribute(depth)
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

    def outermost_marks(self) -> Iterator[tuple[int, str]]:
        """Those of the argument that follows, outside its brackets. The last one ends it."""
        depth = 0
        for ahead, (kind, word) in enumerate(self.tokens[self.place :]):
            if kind == "mark":
                if depth == 0:
                    yield ahead, word
                    if word in ",)":
                        return
                depth += (word in "([") - (word in ")]")
        yield len(self.tokens) - self.place, ""

    def argument(self, keyword: str | None, depth: int, is_of_operator: bool) -> Argument:
        marks = dict(self.outermost_marks())
        if is_of_operator and marks.get(0) == "~":
            start, self.place = self.place, self.place + max(marks)
            return Written(self.text[self.ends[start] - 1 : self.ends[self.place - 1]])
        if marks.get(0) == "~" or "~" not in marks.values():
            return self.value(depth)
        side = self.value if keyword == "levels" else self.attribute
        left = side(depth)
        self.expect("~")
        return Sides(left, side(depth))

    def arguments(self, name: str, depth: int, *first: object) -> FormulaCall:
        """Up to the closing bracket."""
        args, keywords = [*first], dict[str, Argument]()
        while not self.accept(")"):
            if (args or keywords) and not self.accept(","):
                raise self.fail("')'")
            if self.peek()[1] in keywords and self.peek(1) == ("mark", "="):
                raise self.fail("each argument once")
            if (keyword := self.keyword()) is None:
                args.append(self.argument(None, depth, bool(first)))
            else:
                keywords[keyword] = self.argument(keyword, depth, bool(first))
        return FormulaCall(name, tuple(args), keywords)

    def factor(self, depth: int) -> list[FormulaCall]:
        self.check_depth(depth)
        if self.accept("("):
            calls = self.sum(depth + 1)
            self.expect(")")
            return calls
        self.check_name(name := self.take("name"))
        if not self.accept("("):
            return [FormulaCall(name, (), {})]
        if name not in self.operators:
            return [self.arguments(name, depth)]
        if self.peek() == ("name", "formula"):
            self.keyword()
        self.accept("~")
        return [self.arguments(name, depth, self.sum(depth + 1))]

    def products(
        self, left: list[FormulaCall], right: list[FormulaCall], depth: int
    ) -> list[FormulaCall]:
        self.check_depth(depth)
        if len(left) * len(right) > _MOST_CALLS:
            raise self.fail("fewer products before it")
        return [FormulaCall(PRODUCT, (a, b), {}) for b in right for a in left]

    def interaction(self, depth: int) -> list[FormulaCall]:
        calls = self.factor(depth)
        while self.accept(":"):
            calls = self.products(calls, self.factor(depth), depth := depth + 1)
        return calls

    def crossing(self, depth: int) -> list[FormulaCall]:
        calls = self.interaction(depth)
        while self.accept("*"):
            right = self.interaction(depth)
            calls = [*calls, *right, *self.products(calls, right, depth := depth + 1)]
        return calls

    def sum(self, depth: int = 0) -> list[FormulaCall]:
        calls = self.crossing(depth)
        while self.accept("+"):
            calls += self.crossing(depth)
        return calls


def parse_calls(
    text: str,
    what: str,
    check_name: Callable[[str], None] = lambda name: None,
    operators: Collection[str] = (),
) -> list[FormulaCall]:
    """`check_name` sees each name before its arguments. `operators` take a formula first."""
    parser = _Parser(text, what, check_name, operators)
    parser.skip_left_side()
    calls = parser.sum()
    parser.finish()
    for call in calls:
        if call.name == PRODUCT and not operators:
            raise InputError(f"Cannot read the {what} {text!r}: ':' and '*' have no place in it.")
    return calls


def calls_in(calls: Iterable[FormulaCall]) -> Iterator[FormulaCall]:
    """These calls, and all those inside their operators and products."""
    for call in calls:
        yield call
        for arg in call.args:
            if isinstance(arg, FormulaCall | list):
                yield from calls_in([arg] if isinstance(arg, FormulaCall) else arg)


def names_in(calls: Iterable[FormulaCall]) -> Iterator[str]:
    return (call.name for call in calls_in(calls))


def renamed(call: FormulaCall, spellings: Mapping[str, str]) -> FormulaCall:
    """With other spellings of its arguments' names replaced by the usual ones."""
    given: dict[str, str] = {}
    for name in call.keywords:
        if (first := given.setdefault(spellings.get(name, name), name)) != name:
            raise InputError(f"{call.name} has both {first} and {name}, which are one. Keep one.")
    return call._replace(keywords={usual: call.keywords[name] for usual, name in given.items()})


def _completed(call: FormulaCall, names: tuple[str, ...]) -> FormulaCall:
    """As in R, the beginning of an argument's name will do, if it fits only one that is left."""
    spellings = {}
    for given in (name for name in call.keywords if name not in names):
        fitting = [name for name in names if name.startswith(given) and name not in call.keywords]
        if len(fitting) > 1:
            raise InputError(
                f"In {call.name}, {given} could mean {' or '.join(fitting)}. Write it in full."
            )
        spellings[given] = fitting[0] if fitting else given
    return renamed(call, spellings)


def bind(call: FormulaCall, names: tuple[str, ...], required: int) -> dict[str, Argument]:
    """Match a call's arguments to `names`, of which the first `required` must be given."""
    bound = dict(_completed(call, names).keywords)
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
