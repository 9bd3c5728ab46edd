"""The words and marks of a formula, as R spells them."""

import re

from diisjax.runtime.errors import InputError

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<comment>\#[^\n]*)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?
      | (?P<name>\.?[^\W\d_][\w.$]*|`[^`]+`)
      | (?P<text>'[^']*'|"[^"]*")
      | (?P<mark>[<>=!]=|%in%|%/?%|\S)
    )""",
    re.VERBOSE,
)
_STRAIGHT_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")
CONSTANTS = {"TRUE": True, "T": True, "True": True, "FALSE": False, "F": False, "False": False}
LONGEST_RANGE = 10_000
_DEEPEST = 20  # Nested brackets. Python's own limit would be a crash.


class Tokens:
    """`what` names the text in errors."""

    def __init__(self, text: str, what: str) -> None:
        if not isinstance(text, str):
            raise InputError(f"The {what} must be a string, not {type(text).__name__}.")
        self.text, self.what, self.place = text, what, 0
        matches = _TOKEN.finditer(text.translate(_STRAIGHT_QUOTES).rstrip())
        found = [match for match in matches if not match["comment"]]
        self.tokens = [(match.lastgroup, match[match.lastgroup or 0]) for match in found]
        self.ends = [match.end() for match in found]  # Of the tokens, in the text.

    def peek(self, ahead: int = 0) -> tuple[str | None, str]:
        place = self.place + ahead
        return self.tokens[place] if place < len(self.tokens) else (None, "")

    def fail(self, expected: str) -> InputError:
        found = repr(self.peek()[1]) if self.peek()[0] else "the end"
        return InputError(
            f"Cannot read the {self.what} {self.text!r}: expected {expected}, found {found}."
        )

    def check_depth(self, depth: int) -> None:
        if depth > _DEEPEST:
            raise self.fail("fewer brackets")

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

    def keyword(self) -> str | None:
        """The name of the argument that follows, if it has one."""
        if self.peek(1) != ("mark", "="):
            return None
        name = self.take("name")
        self.expect("=")
        return name

    def skip_left_side(self) -> None:
        """Whatever stands before a tilde that is outside all brackets."""
        depth = 0
        for place, (kind, word) in enumerate(self.tokens):
            if kind == "mark":
                depth += (word in "([") - (word in ")]")
                if depth == 0 and word in "~+":
                    self.place = place + 1 if word == "~" else 0
                    return

    def finish(self) -> None:
        if self.peek()[0]:
            raise self.fail("'+' or the end")
