"""The operators of a formula, which stand around terms and change them.

An operator is a function from the terms inside it to new terms. Its arguments after those are
statnet's own.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from diisjax.families.networks import catalogue, kinds, linear_models
from diisjax.families.networks.arguments import Network
from diisjax.families.networks.combinations import COMPARISONS, Condition, crossed, picked
from diisjax.families.networks.levels import pick
from diisjax.families.networks.terms import Term
from diisjax.formulas.calls import Argument, FormulaCall, Written, as_tuple, parse_calls
from diisjax.formulas.tokens import Tokens
from diisjax.runtime.errors import InputError

Build = Callable[[FormulaCall, Network], list[Term]]  # The terms of one call that is no operator.
_HALVES = {"Form": (1.0, 0.0), "Persist": (0.0, 1.0), "Diss": (0.0, -1.0)}


class _Inside(NamedTuple):
    net: Network
    terms: list[Term]


def _within(stem: str, term: Term, kind: kinds.Kind) -> Term:
    return term._replace(
        labels=[f"{stem}~{label}" for label in term.labels],
        kind=kind,
        curve=term.curve and (f"{stem}~{term.curve[0]}", term.curve[1]),
    )


def _in_half(inside: _Inside, lm: Argument = 1.0, *, name: str) -> Iterator[Term]:
    if lm != 1 and str(lm) != "~1":
        raise InputError(f"It takes no linear model. Write N(~{name}(~terms), ~covariates).")
    shares = np.repeat(_HALVES[name], len(inside.net.nodes) // 2)[:, None]
    return (_within(name, term, crossed(term.kind, shares)) for term in inside.terms)


def _offset(inside: _Inside) -> Iterator[Term]:
    for term in inside.terms:
        yield term._replace(fixed=np.full(len(term.labels), np.nan))


def _part_of(term: Term, is_kept: np.ndarray) -> Term:
    places = np.flatnonzero(is_kept)
    return term._replace(
        labels=[term.labels[place] for place in places],
        kind=picked(term.kind, places),
        unit=np.broadcast_to(term.unit, len(is_kept))[places],
    )


def _with_fixed(inside: _Inside, coef: Argument = 0.0, which: Argument = True) -> Iterator[Term]:
    if any(term.curve or term.fixed is not None for term in inside.terms):
        raise InputError("Its terms must have fixed decays, and must not be offsets already.")
    labels = [label for term in inside.terms for label in term.labels]
    chosen, given = pick(labels, which), as_tuple(coef)
    if not all(isinstance(one, float) for one in given) or len(chosen) % len(given):
        raise InputError(f"coef must hold one number, or one for each of {len(chosen)} statistics.")
    values = np.full(len(labels), np.nan)
    values[chosen] = np.resize(given, len(chosen))
    stops = np.cumsum([len(term.labels) for term in inside.terms])[:-1]
    for term, own in zip(inside.terms, np.split(values, stops), strict=True):
        is_free = np.isnan(own)
        if is_free.any():
            yield _part_of(term, is_free)
        if not is_free.all():
            yield _part_of(term, ~is_free)._replace(fixed=own[~is_free])


def _condition(net: Network, written: Argument) -> tuple[str, Condition]:
    """From a filter such as ~!nodematch('club') or ~absdiff('age') > 2, with its label."""
    if not isinstance(written, Written):
        raise InputError("Its filter must be a formula, such as ~nodematch('club').")
    tokens = Tokens(written.text, "filter").tokens[1:]
    words = [f'"{word[1:-1]}"' if kind == "text" else word for kind, word in tokens]
    label, comparison, bound = "".join(words), "!=", 0.0
    last = max(k for k, word in enumerate(["", *words]) if word in ("", ")"))
    marks = [k for k in range(last, len(words)) if words[k] in COMPARISONS]
    if words[:1] == ["!"]:
        words, comparison = words[1:], "=="
    elif marks and tokens[-1][0] == "number" and words[marks[0] + 1 : -1] in ([], ["-"]):
        comparison, bound = words[marks[0]], float("".join(words[marks[0] + 1 :]))
        words = words[: marks[0]]
    calls = parse_calls(" ".join(words), "filter", catalogue.check_name, catalogue.OPERATORS)
    tested = catalogue.build(calls[0], net).kind
    if len(calls) > 1 or tested.size > 1 or not isinstance(tested, kinds.Dyadic):
        raise InputError("Its filter must be one statistic that depends on a pair of nodes alone.")
    return label, Condition(tested, np.float64(bound), comparison)


def _filtered(inside: _Inside, filter: Argument) -> Iterator[Term]:
    label, condition = _condition(inside.net, filter)
    for term in inside.terms:
        if term.kind.covariate is None:
            raise InputError(
                f"{term.labels[0]} makes ties depend on each other, and cannot be filtered. Use "
                "its own argument for an attribute if it has one, or else write it through terms=."
            )
        kind = term.kind.with_covariate(kinds.Product(term.kind.covariate, condition))
        yield _within(f"F({label})", term, kind)


def _varying(term: Term, found: linear_models.Covariates, stems: list[str]) -> Iterator[Term]:
    """A coefficient for each of the term's statistics and each column."""
    if term.kind.covariate is None or term.kind.size > 1:
        yield term._replace(
            labels=[f"{stem}~{label}" for label in term.labels for stem in stems],
            kind=crossed(term.kind, found.columns),
            unit=np.outer(term.unit * np.ones(term.kind.size), found.units).ravel(),
        )
        return
    # The intercept's column is then a term of its own, which tells where the search should begin.
    for stem, name, column in zip(stems, found.names, found.columns.T, strict=True):
        own = _within(stem, term, crossed(term.kind, column[:, None]))
        yield own._replace(has_units=term.has_units or name != linear_models.INTERCEPT)


def _by_network(
    inside: _Inside,
    lm: Argument = 1.0,
    subset: Argument = True,
    weights: Argument = 1.0,
    contrasts: Argument = None,
    offset: Argument = 0.0,
    label: Argument = None,
) -> Iterator[Term]:
    """ergm.multi's operator (Krivitsky, Coletti and Hens, 2023, "A tale of two datasets")."""
    if (weights != 1 and str(weights) != "~1") or contrasts is not None:
        raise InputError("Its arguments weights and contrasts are not supported.")
    found = linear_models.covariates(inside.net, lm, subset, offset)
    is_plain = found.names == [linear_models.INTERCEPT] and subset is True and label is None
    stems = [f"N({'' if label is None else f'{label},'}{name})" for name in found.names]
    for term in inside.terms:
        if (term.curve or term.fixed is not None) and (not is_plain or found.offset.any()):
            raise InputError(
                "An estimated decay or an offset cannot vary between the networks. Write "
                "fixed=TRUE, or move the term out of it."
            )
        yield from [term] if is_plain else _varying(term, found, stems)
        if found.offset.any():
            shifted = _within("N(offset)", term, crossed(term.kind, found.offset[:, None]))
            yield shifted._replace(fixed=np.ones(len(term.labels)))


_OPERATORS: dict[str, Callable[..., Iterator[Term]]] = {
    "offset": _offset,
    "Offset": _with_fixed,
    "F": _filtered,
    "N": _by_network,
    **{name: partial(_in_half, name=name) for name in _HALVES},
}


def _is_operator(call: FormulaCall) -> bool:
    return call.name in _OPERATORS and bool(call.args)


def is_separable(calls: list[FormulaCall]) -> bool:
    return any(
        call.name in _HALVES or (_is_operator(call) and is_separable(call.args[0]))
        for call in calls
    )


def terms_of(calls: list[FormulaCall], net: Network, build: Build, halves: int = 0) -> list[Term]:
    """`halves` counts the operators Form, Persist and Diss that stand around these calls."""
    found: list[Term] = []
    for call in calls:
        if _is_operator(call):
            inner = terms_of(call.args[0], net, build, halves + (call.name in _HALVES))
            apply, further = _OPERATORS[call.name], call._replace(args=call.args[1:])
            arguments = catalogue.arguments_for(apply, further)
            with catalogue.named_in_errors(call):
                found += apply(_Inside(net, inner), **arguments)
            continue
        found += build(call, net)
        if halves != getattr(net, "copies", 1) - 1:
            raise InputError(
                "Form, Persist and Diss need a list of waves with series=True, and every term "
                f"inside exactly one of them. That does not hold for {found[-1].labels[0]}."
            )
    return found
