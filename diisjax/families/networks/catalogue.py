"""Every term's name, and the networks that it is for."""

import contextlib
import difflib
import inspect
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import TypeVar

from diisjax.families.networks import kinds, mixing, temporal, terms, triads
from diisjax.families.networks.arguments import Network, check_count
from diisjax.families.networks.neighbours import IN, OUT
from diisjax.families.networks.several import Union
from diisjax.families.networks.terms import Term, Who
from diisjax.formulas.calls import PRODUCT, Argument, FormulaCall, bind, renamed
from diisjax.runtime.errors import InputError

T = TypeVar("T")
Entry = tuple[Callable[..., Term], str]
_SUITS: dict[str, Callable[[Network], bool]] = {
    "all": lambda net: True,
    "directed": lambda net: net.directed,
    "undirected": lambda net: not net.directed,
    "two-mode": lambda net: net.modes is not None,
    "several": lambda net: isinstance(net, Union),
    "successive": lambda net: getattr(net, "previous", None) is not None,
}
_REMEDIES = {
    "directed": "If the ties have a direction, pass directed=True (--directed); if not, remove it",
    "undirected": (
        "If the ties have no direction, pass A + A.T, or graph.to_undirected(), with "
        "directed=False (in a shell, --undirected); or remove it"
    ),
    "two-mode": "Pass bipartite= (--bipartite)",
    "several": "Pass a list of waves",
    "successive": "Pass a list of waves, with series=True (--series)",
}
_IN, _OUT, _B1, _B2 = Who("i", IN), Who("o", OUT), Who("b1", mode=0), Who("b2", mode=1)


def _by_degree(who: Who, suits: str) -> dict[str, Entry]:
    p = who.prefix
    stem = p if who.mode is not None else f"node{p}"
    found: dict[str, Callable[..., Term]] = {
        f"{p}degree": terms.degree,
        f"{p}degrange": terms.degrange,
        f"gw{p}degree": terms.gwdegree,
        f"{p or 'k'}star": terms.star,
        f"{stem}cov": terms.cov,
        f"{stem}factor": terms.factor,
    }
    found |= {f"{p}degree1.5": terms.popularity} if who.mode is None else {}
    found |= {f"{p}concurrent": terms.concurrent} if who.side == 0 else {}
    if who.mode is not None:
        found |= {f"{p}mindegree": terms.mindegree, f"{p}nodematch": terms.shared_by_matches}
    return {name: (partial(term, who=who), suits) for name, term in found.items()}


def _by_partners(pairs: str, who: Who, suits: str) -> dict[str, Entry]:
    return {
        f"{weighted}{who.prefix}{pairs}sp": (partial(term, pairs=pairs, who=who), suits)
        for weighted, term in (("", terms.shared), ("gw", terms.gwshared))
    }


TERMS: dict[str, Entry] = {
    **_by_degree(Who(), "undirected"),
    **_by_degree(_IN, "directed"),
    **_by_degree(_OUT, "directed"),
    **_by_degree(_B1, "two-mode"),
    **_by_degree(_B2, "two-mode"),
    **_by_partners("e", Who(), "all"),
    **_by_partners("d", Who(), "all"),
    **_by_partners("n", Who(), "all"),
    **_by_partners("d", _B1, "two-mode"),
    **_by_partners("d", _B2, "two-mode"),
    "edges": (terms.edges, "all"),
    "density": (terms.density, "all"),
    "meandeg": (terms.meandeg, "all"),
    "nodecov": (terms.cov, "all"),
    "nodefactor": (terms.factor, "all"),
    "nodematch": (terms.nodematch, "all"),
    "nodemix": (terms.nodemix, "all"),
    "mm": (mixing.mm, "all"),
    "absdiff": (terms.absdiff, "all"),
    "absdiffcat": (terms.absdiffcat, "all"),
    "diff": (terms.diff, "all"),
    "edgecov": (terms.edgecov, "all"),
    "dyadcov": (partial(terms.edgecov, name="dyadcov"), "undirected"),
    "sociality": (terms.sociality, "undirected"),
    "sender": (partial(terms.activity, who=_OUT, name="sender"), "directed"),
    "receiver": (partial(terms.activity, who=_IN, name="receiver"), "directed"),
    "b1sociality": (partial(terms.activity_in_mode, who=_B1), "two-mode"),
    "b2sociality": (partial(terms.activity_in_mode, who=_B2), "two-mode"),
    "mutual": (terms.mutual, "directed"),
    "asymmetric": (terms.asymmetric, "directed"),
    "isolates": (terms.isolates, "all"),
    "altkstar": (terms.altkstar, "undirected"),
    "triangle": (terms.triangle, "all"),
    "ttriple": (partial(terms.triple, name="ttriple", type="OTP"), "directed"),
    "ctriple": (partial(terms.triple, name="ctriple", type="ITP", share=1 / 3), "directed"),
    "transitiveties": (partial(terms.closed_ties, name="transitiveties", type="OTP"), "all"),
    "cyclicalties": (partial(terms.closed_ties, name="cyclicalties", type="ITP"), "all"),
    "twopath": (terms.twopath, "all"),
    "m2star": (partial(terms.twopath, name="m2star"), "directed"),
    "cycle": (terms.cycle, "all"),
    "isolatededges": (terms.isolatededges, "undirected"),
    "triadcensus": (triads.census, "all"),
    **{
        name: (partial(triads.summed, name=name), "all" if name == "balance" else "directed")
        for name in triads.SUMS
    },
    "memory": (temporal.memory, "successive"),
    "delrecip": (temporal.delrecip, "successive"),
    "timecov": (temporal.timecov, "several"),
}
ALIASES = {
    "triangles": "triangle",
    "nodemain": "nodecov",
    "match": "nodematch",
    "ttriad": "ttriple",
    "ctriad": "ctriple",
    "degreepopularity": "degree1.5",
    "idegreepopularity": "idegree1.5",
    "odegreepopularity": "odegree1.5",
} | {f"d{name}": name for name in ("esp", "dsp", "nsp", "gwesp", "gwdsp", "gwnsp")}
OPERATORS = ("offset", "Offset", "F", "N", "Form", "Persist", "Diss")  # See operators.py.
_OLDER_ARGUMENTS = {"attrname": "attr", "alpha": "decay", "d": "levels"}
_ONLY_IN_STATNET = """
    attrcov b1covrange b1factordistinct b1starmix b1twostar b2covrange b2factordistinct b2starmix
    b2twostar coincidence concurrentties degcor degcrossprod geodistdist hamming localtriangle
    nodecovrange nodefactordistinct nodeicovrange nodeifactordistinct nodeocovrange
    nodeofactordistinct opentriad simmelianties smalldiff threepath threetrail tripercent B Change
    Cross Curve Exp For Label Log NodematchFilter Parametrise Parametrize Passthrough Prod Proj1
    Proj2 Project S Sum Symmetrize
""".split()  # noqa: SIM905
_OF_LAYERS = "L Layer CMBL twostarL mutualL despL dgwespL gwespL gwdspL gwnspL".split()  # noqa: SIM905


def check_name(name: str, known: Collection[str] = (*TERMS, *ALIASES)) -> None:
    if name in _OF_LAYERS:
        raise InputError(
            f"{name} is a term for multilayer networks, which diisjax does not fit. Model one "
            "relation, with any other as an edge covariate."
        )
    if name in _ONLY_IN_STATNET:
        raise InputError(
            f"{name} is one of statnet's terms that diisjax does not have. Write it through "
            "terms=; or, if it depends on a pair of nodes alone, pass its values as a matrix for "
            "edgecov."
        )
    if name not in (*known, *OPERATORS):
        near = difflib.get_close_matches(name, known, 3)
        hint = f"Did you mean {' or '.join(near)}? " if near else ""
        raise InputError(f"Unknown term {name!r}. {hint}docs/networks.md lists the terms.")


def arguments_for(function: Callable[..., object], call: FormulaCall) -> dict[str, Argument]:
    """The call's arguments by the names of the function's, whose first one is not the user's."""
    own = list(inspect.signature(function).parameters.values())[1:]
    spellings = {
        p.name.rstrip("_").replace("_", "."): p for p in own if p.kind is p.POSITIONAL_OR_KEYWORD
    }
    older = {
        old: new
        for old, new in _OLDER_ARGUMENTS.items()
        if new in spellings and not any(name.startswith(old) for name in spellings)
    }
    required = sum(p.default is p.empty for p in spellings.values())
    bound = bind(renamed(call, older), tuple(spellings), required)
    return {spellings[name].name: value for name, value in bound.items()}


@contextlib.contextmanager
def named_in_errors(call: FormulaCall) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"In {call.name}: {error}") from error.__cause__


def called(term: Callable[..., T], call: FormulaCall, net: Network, suits: str = "all") -> T:
    """The term with the call's arguments, on a network of the kind that it `suits`."""
    if not _SUITS[suits](net):
        raise InputError(f"{call.name} is for {suits} networks only. {_REMEDIES[suits]}.")
    arguments = arguments_for(term, call)
    with named_in_errors(call):
        return term(net, **arguments)


def product(left: Term, right: Term) -> Term:
    """Of their covariates. In all else it is like `left`."""
    if left.kind.covariate is None or right.kind.covariate is None:
        raise InputError(
            f"{left.labels[0]}:{right.labels[0]} needs terms that depend on a pair of nodes alone. "
            "Restrict the other by an attribute, as in triangle('group')."
        )
    check_count("The interaction", len(left.labels) * len(right.labels))
    return left._replace(
        labels=[f"{a}:{b}" for b in right.labels for a in left.labels],
        kind=left.kind.with_covariate(kinds.Product(left.kind.covariate, right.kind.covariate)),
        has_units=left.has_units or right.has_units,
    )


def check_is_term(call: FormulaCall) -> None:
    if call.name in OPERATORS:
        raise InputError(f"{call.name}() must stand around whole terms, as in {call.name}(~edges).")


def build(call: FormulaCall, net: Network) -> Term:
    if call.name == PRODUCT:
        return product(*(build(side, net) for side in call.args))
    check_is_term(call)
    term, suits = TERMS[ALIASES.get(call.name, call.name)]
    return called(term, call, net, suits)
