"""A parser for R's expressions on named columns, such as `log(age) > 2`."""

import dataclasses
from collections.abc import Iterator

from diisjax.formulas.tokens import CONSTANTS, Tokens

# How tightly each operator binds, as in R.
_LEVELS = {"|": 1, "&": 2, "+": 5, "-": 5, "*": 6, "/": 6, ":": 8, "^": 10}
_LEVELS |= dict.fromkeys(("<", ">", "<=", ">=", "==", "!="), 4)
_LEVELS |= dict.fromkeys(("%in%", "%%", "%/%"), 7)
_PREFIXES = {"!": 3, "-": 9, "+": 9}
_WITHOUT_SPACES = ("/", "^", ":", "%%", "%/%")  # In R's labels.
_MOST_OPERATORS = 200  # In a row. Each is a level of recursion.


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

    def parts(self) -> Iterator["Expression"]:
        """Itself, and all that it is made of."""
        yield self
        for arg in self.args or ():
            yield from arg.parts()

    def variables(self) -> Iterator[str]:
        return (part.head for part in self.parts() if part.is_variable)

    def __str__(self) -> str:
        """As R writes it."""
        if self.args is None:
            return self.head
        if self.head in _LEVELS and len(self.args) == 2:
            between = self.head if self.head in _WITHOUT_SPACES else f" {self.head} "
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
    if tokens.accept("."):
        return Expression(".")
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
