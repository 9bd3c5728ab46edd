"""A trend formula's terms, in R's order."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

from diisjax.formulas.expressions import Expression, read_expression
from diisjax.formulas.tokens import Tokens
from diisjax.runtime.errors import InputError, note

Term = frozenset[Expression]  # Of variables. The intercept has none.
_MOST_TERMS = 500
_HIGHEST_DEGREE = 10
_OPERATORS = ("+", "-", "*", ":", "/", "^", "%in%")


class Terms(NamedTuple):
    terms: list[tuple[Expression, ...]]
    has_intercept: bool
    offsets: list[Expression]


def _unique(terms: list[Term]) -> list[Term]:
    if len(found := list(dict.fromkeys(terms))) > _MOST_TERMS:
        raise InputError(f"The trend has more than {_MOST_TERMS} terms. Write fewer.")
    return found


def _products(left: list[Term], right: list[Term]) -> list[Term]:
    return _unique([a | b for a in left for b in right])


def _degree(given: Expression) -> int:
    if given.constant not in range(1, _HIGHEST_DEGREE + 1):
        raise InputError(
            f"A degree must be a whole number from 1 to {_HIGHEST_DEGREE}, not {given}."
        )
    return int(given.constant or 0)


def _polynom(call: Expression) -> list[Term]:
    """As spatstat writes it out."""
    args = call.args or ()
    if (
        not 2 <= len(args) <= 3
        or any(call.keywords[1:-1])
        or call.keywords[-1] not in (None, "degree")
    ):
        raise InputError("Write polynom(x, degree), or polynom(x, y, degree).")

    def monomial(powers: tuple[int, ...]) -> Expression:
        bases = (arg if arg.is_variable else Expression("", (arg,), (None,)) for arg in args)
        factors = [
            base if k == 1 else Expression("^", (base, Expression(str(k), constant=float(k))))
            for base, k in zip(bases, powers, strict=False)
            if k
        ]
        whole = factors[0] if len(factors) == 1 else Expression("*", tuple(factors))
        return whole if whole.is_variable else Expression("I", (whole,), (None,))

    every = itertools.product(range(_degree(args[-1]), -1, -1), repeat=len(args) - 1)
    kept = sorted((powers for powers in every if 0 < sum(powers) <= _degree(args[-1])), key=sum)
    return [frozenset([monomial(powers)]) for powers in kept]


class _Reader:
    def __init__(self) -> None:
        self.variables: dict[Expression, None] = {}
        self.offsets: list[Expression] = []
        self.has_intercept = True

    def noted(self, terms: list[Term]) -> list[Term]:
        self.variables |= dict.fromkeys(variable for term in terms for variable in term)
        return terms

    def expand(self, node: Expression, is_added: bool = True, is_alone: bool = True) -> list[Term]:
        """`is_alone` says that `node` is a term of the whole sum, and no part of an interaction."""
        head, args = node.head, node.args or ()
        if node.constant is not None:
            if node.constant not in (0, 1):
                raise InputError(f"{node} cannot stand as a term of the trend. Put sums in I().")
            self.has_intercept = bool(node.constant) == is_added
            return []
        if args and head == "offset":
            if (
                len(args) > 1
                or node.keywords[0] not in (None, "object")
                or not (is_added and is_alone)
            ):
                raise InputError(
                    f"{node} must have one argument, and be added as a term of its own. Put any "
                    "sign or product inside it."
                )
            if args[0] not in self.offsets:
                self.offsets.append(args[0])
            return []
        if args and head == "polynom":
            return self.noted(_polynom(node))
        if len(args) == 1 and head in ("", "+", "-"):
            found = self.expand(args[0], is_added != (head == "-"), is_alone)
            return found * (head != "-")
        if len(args) != 2 or head not in _OPERATORS:
            return self.noted([frozenset([node])])
        is_alone &= head in ("+", "-")
        left = self.expand(args[0], is_added, is_alone)
        if head == "^":
            found = left
            for _ in range(_degree(args[1]) - 1):
                found = _products(left, found)
            return found
        right = self.expand(args[1], is_added != (head == "-"), is_alone)
        if head == "+":
            return _unique(left + right)
        if head == "-":
            return [term for term in left if term not in right]
        if not left:
            raise InputError(f"{node} has no variable on its left. Put arithmetic in I().")
        if head == "%in%":
            return _products(left, [frozenset().union(*right)])
        if head == "/":
            return _unique(left + _products([frozenset().union(*left)], right))
        return _unique((left + right) * (head == "*") + _products(left, right))


def without_dot(text: str, covariates: Iterable[str]) -> str:
    """The formula with R's `.` written out: all the covariates but the one on its left side."""
    tokens = Tokens(text, "trend")
    tokens.skip_left_side()
    dots = [k for k in range(tokens.place, len(tokens.tokens)) if tokens.tokens[k] == ("mark", ".")]
    if not dots:
        return text
    for variable in (one for term in read_terms(text).terms for one in term):
        if variable.args and "." in variable.variables():
            raise InputError(f"The dot in {variable} can stand only as a term. Name a covariate.")
    response = {word.strip("`") for _, word in tokens.tokens[: tokens.place]}
    names = [str(name) for name in covariates if name not in response]
    if not names:
        raise InputError("The dot in the trend stands for the covariates, but there are none.")
    note(f"the dot in the trend stands for {', '.join(names)}.")
    written = " + ".join(
        name if name.isidentifier() and name[0] != "_" else f"`{name}`" for name in names
    )
    for end in (tokens.ends[k] for k in reversed(dots)):
        text = f"{text[: end - 1]}({written}){text[end:]}"
    return text


def spelled_terms(text: str | None) -> str:
    """The same for formulas that differ only in their spacing, or in the order of their terms."""
    if text is None:
        return "none"
    found = read_terms(text)
    terms = sorted(":".join(sorted(map(str, term))) for term in found.terms)
    offsets = sorted(f"offset({one})" for one in found.offsets)
    return "~ " + " + ".join([str(int(found.has_intercept)), *terms, *offsets])


def read_terms(text: str) -> Terms:
    tokens, reader = Tokens(text, "trend"), _Reader()
    tokens.skip_left_side()
    whole = read_expression(tokens)
    tokens.finish()
    terms = sorted(reader.expand(whole), key=len)
    if not terms and not reader.has_intercept:
        raise InputError("The trend has no term. Write ~ 1 for an intercept alone.")
    ordered = [tuple(one for one in reader.variables if one in term) for term in terms]
    return Terms(ordered, reader.has_intercept, reader.offsets)
