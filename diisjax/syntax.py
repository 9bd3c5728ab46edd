"""A parser for sums of calls, as in `edges + gwesp(0.5, fixed=TRUE)`. Nothing is evaluated."""

import math
import re
from typing import Any, NamedTuple

from diisjax.errors import InputError

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>[-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?
      | (?P<name>[A-Za-z_][A-Za-z0-9_.]*)
      | (?P<text>'[^']*'|"[^"]*")
      | (?P<mark>\S)
    )""",
    re.VERBOSE,
)
_TRUTH = {"TRUE": True, "T": True, "True": True, "FALSE": False, "F": False, "False": False}
_LONGEST_RANGE = 1000


class Call(NamedTuple):
    """Arguments are floats, bools, strings, or tuples of floats."""

    name: str
    args: tuple[Any, ...]
    keywords: dict[str, Any]


class _Parser:
    def __init__(self, text: str, what: str) -> None:
        self.text, self.what, self.place = text, what, 0
        self.tokens = [(m.lastgroup, m[m.lastgroup or 0]) for m in _TOKEN.finditer(text.strip())]

    def peek(self, ahead: int = 0) -> tuple[str | None, str]:
        place = self.place + ahead
        return self.tokens[place] if place < len(self.tokens) else (None, "")

    def fail(self, expected: str) -> InputError:
        found = repr(self.peek()[1]) if self.peek()[0] else "the end"
        return InputError(
            f"Cannot read the {self.what} {self.text!r}: expected {expected}, found {found}."
        )

    def accept(self, mark: str) -> bool:
        found = self.peek() == ("mark", mark)
        self.place += found
        return found

    def expect(self, mark: str) -> None:
        if not self.accept(mark):
            raise self.fail(repr(mark))

    def take(self, kind: str) -> str:
        if self.peek()[0] != kind:
            raise self.fail(f"a {kind}")
        self.place += 1
        return self.peek(-1)[1]

    def number(self) -> float:
        if self.peek()[0] == "number" and not math.isfinite(float(self.peek()[1])):
            raise self.fail("a finite number")
        return float(self.take("number"))

    def numbers(self) -> tuple[float, ...]:
        """One number, or a range such as 2:4."""
        first = self.number()
        if not self.accept(":"):
            return (first,)
        length = self.number() - first
        if not 0 <= length < _LONGEST_RANGE:
            raise self.fail(f"a rising range of at most {_LONGEST_RANGE} values before it")
        return tuple(first + step for step in range(int(length) + 1))

    def vector(self, closer: str) -> tuple[float, ...]:
        values = self.numbers()
        while self.accept(","):
            values += self.numbers()
        self.expect(closer)
        return values

    def value(self) -> Any:
        kind, word = self.peek()
        if kind == "number":
            values = self.numbers()
            return values if len(values) > 1 else values[0]
        if kind == "text":
            return self.take("text")[1:-1]
        if self.accept("["):
            return self.vector("]")
        if self.accept("~"):
            return self.take("name")
        if kind != "name" or word not in (*_TRUTH, "c", "log"):
            raise self.fail("a number, quoted text, TRUE or FALSE")
        self.place += 1
        if word in _TRUTH:
            return _TRUTH[word]
        self.expect("(")
        values = self.vector(")")
        if word == "log" and (len(values) > 1 or values[0] <= 0):
            raise self.fail("one positive number in the log() before it")
        return values if word == "c" else math.log(values[0])

    def call(self) -> Call:
        name, args, keywords = self.take("name"), [], {}
        if self.accept("(") and not self.accept(")"):
            while True:
                if self.peek(1) == ("mark", "="):
                    if self.peek()[1] in keywords:
                        raise self.fail("each argument once")
                    keyword = self.take("name")
                    self.expect("=")
                    keywords[keyword] = self.value()
                else:
                    args.append(self.value())
                if not self.accept(","):
                    break
            self.expect(")")
        return Call(name, tuple(args), keywords)


def parse_calls(text: str, what: str) -> list[Call]:
    """`what` names the text in errors. R's leading `network ~` is allowed."""
    if not isinstance(text, str):
        raise InputError(f"The {what} must be a string, not {type(text).__name__}.")
    parser = _Parser(text, what)
    if parser.peek(1) == ("mark", "~"):
        parser.take("name")
    parser.accept("~")
    calls = [parser.call()]
    while parser.accept("+"):
        calls.append(parser.call())
    if parser.peek()[0]:
        raise parser.fail("'+' or the end")
    return calls


def bind(call: Call, names: tuple[str, ...], required: int) -> dict[str, Any]:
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
