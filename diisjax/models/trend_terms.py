"""A trend formula's terms, in R's order."""

import itertools
from typing import NamedTuple

from diisjax.runtime.errors import InputError
from diisjax.runtime.expressions import Expression, read_expression
from diisjax.runtime.tokens import Tokens

Term = frozenset[Expression]  # Of variables. The intercept has none.
_MOST_TERMS = 500
_HIGHEST_DEGREE = 10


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


def _polynom(*args: Expression) -> list[Term]:
    """As spatstat writes it out."""
    if not 2 <= len(args) <= 3:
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

    def expand(self, node: Expression, is_added: bool = True) -> list[Term]:
        head, args = node.head, node.args or ()
        if node.constant is not None:
            if node.constant not in (0, 1):
                raise InputError(f"{node} cannot stand as a term of the trend. Put sums in I().")
            self.has_intercept = bool(node.constant) == is_added
            return []
        if args and head == "offset":
            self.offsets += args
            return []
        if args and head == "polynom":
            return self.noted(_polynom(*args))
        if len(args) == 1 and head in ("", "+", "-"):
            found = self.expand(args[0], is_added != (head == "-"))
            return found * (head != "-")
        if len(args) != 2 or head not in ("+", "-", "*", ":", "/", "^"):
            return self.noted([frozenset([node])])
        left = self.expand(args[0], is_added)
        if head == "^":
            found = left
            for _ in range(_degree(args[1]) - 1):
                found = _products(found, left)
            return found
        right = self.expand(args[1], is_added != (head == "-"))
        if head == "-":
            return [term for term in left if term not in right]
        if head == "/":
            return _unique(left + _products([frozenset().union(*left)], right))
        return _unique(
            (left + right) * (head != ":") + (_products(left, right) if head != "+" else [])
        )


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
