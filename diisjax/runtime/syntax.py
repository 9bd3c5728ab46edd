"""A parser for sums of calls, as in `edges + gwesp(0.5, fixed=TRUE)`. Nothing is evaluated."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from diisjax.runtime.errors import InputError

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<comment>\#[^\n]*)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?
      | (?P<name>[^\W\d_][\w.$]*|`[^`]+`)
      | (?P<text>'[^']*'|"[^"]*")
      | (?P<mark>\S)
    )""",
    re.VERBOSE,
)
_STRAIGHT_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")
_CONSTANTS = {"TRUE": True, "T": True, "True": True, "FALSE": False, "F": False, "False": False}
_LONGEST_RANGE = 10_000
_DEEPEST = 20  # Nested brackets. Python's own limit would be a crash.


class Call(NamedTuple):
    """An argument is a float, a bool, a string, None, a tuple of these, or `Literal`."""

    name: str
    args: tuple[Any, ...]
    keywords: dict[str, Any]


class Literal(NamedTuple):
    """R's I(...): values that stand for themselves, where numbers would be positions."""

    values: tuple[Any, ...]


def as_tuple(value: Any) -> tuple[Any, ...]:
    return value if type(value) is tuple else (value,)


class _Parser:
    def __init__(self, text: str, what: str, check_name: Callable[[str], None]) -> None:
        self.text, self.what, self.check_name, self.place = text, what, check_name, 0
        found = _TOKEN.finditer(text.translate(_STRAIGHT_QUOTES).strip())
        self.tokens = [(m.lastgroup, m[m.lastgroup or 0]) for m in found if not m["comment"]]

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
        return self.peek(-1)[1].strip("`")

    def vector(self, closer: str, depth: int) -> tuple[Any, ...]:
        values = as_tuple(self.value(depth))
        while self.accept(","):
            values += as_tuple(self.value(depth))
        self.expect(closer)
        return values

    def function(self, name: str, depth: int) -> Any:
        if name not in ("c", "I", "log"):
            raise self.fail("a value (the only functions are c, I and log)")
        self.expect("(")
        values = self.vector(")", depth)
        if name != "log":
            return values if name == "c" else Literal(values)
        if len(values) > 1 or not isinstance(values[0], float) or values[0] <= 0:
            raise self.fail("one positive number in the log() before it")
        return math.log(values[0])

    def operand(self, depth: int) -> Any:
        kind, word = self.peek()
        if depth > _DEEPEST:
            raise self.fail("fewer brackets")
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
            return self.take("name")
        if kind != "name":
            raise self.fail("a number, a name, quoted text, TRUE or FALSE")
        word = self.take("name")
        if self.peek() == ("mark", "("):
            return self.function(word, depth + 1)
        return None if word == "NULL" else _CONSTANTS.get(word, word)

    def value(self, depth: int = 0) -> Any:
        """An operand, or a range such as 2:4."""
        first = self.operand(depth)
        if not self.accept(":"):
            return first
        last = self.operand(depth)
        are_numbers = isinstance(first, float) and isinstance(last, float)
        if not are_numbers or abs(last - first) >= _LONGEST_RANGE:
            raise self.fail(f"a range of at most {_LONGEST_RANGE} numbers before it")
        step = math.copysign(1, last - first)
        return tuple(first + step * index for index in range(int(abs(last - first)) + 1))

    def call(self, may_wrap: bool = True) -> Call:
        name, args, keywords = self.take("name"), [], {}
        self.check_name(name)
        if name == "offset" and may_wrap and self.accept("("):
            args.append(self.call(may_wrap=False))
            self.expect(")")
        elif self.accept("(") and not self.accept(")"):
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

    def skip_left_side(self) -> None:
        """Whatever stands before a tilde that is outside all brackets."""
        depth = 0
        for place, (kind, word) in enumerate(self.tokens):
            if kind == "mark":
                depth += (word in "([") - (word in ")]")
                if depth == 0 and word in "~+":
                    self.place = place + 1 if word == "~" else 0
                    return


def parse_calls(
    text: str, what: str, check_name: Callable[[str], None] = lambda name: None
) -> list[Call]:
    """`what` names the text in errors. `check_name` sees each name before its arguments."""
    if not isinstance(text, str):
        raise InputError(f"The {what} must be a string, not {type(text).__name__}.")
    parser = _Parser(text, what, check_name)
    parser.skip_left_side()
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
