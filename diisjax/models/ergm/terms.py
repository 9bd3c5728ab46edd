"""From a statnet formula to the statistics that it names."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb

from diisjax.errors import InputError
from diisjax.models import checks
from diisjax.syntax import Call, bind, parse_calls


class Term(NamedTuple):
    """One statistic. A "dyad" term sums a matrix over the ties; a "degree" term sums a function
    of the degree over the nodes. The others are "mutual", "triangle", "esp" and "dsp"."""

    label: str
    kind: str
    decay: float = 0.0


Found = Iterator[tuple[Term, np.ndarray | None]]  # With the matrix, or the function's table.


@dataclasses.dataclass(frozen=True)
class Network:
    """What the terms may look at."""

    nodes: Sequence[Any]
    directed: bool
    attributes: Mapping[str, Sequence[Any]]
    matrices: Mapping[str, Any]

    @property
    def degrees(self) -> np.ndarray:
        """Every possible degree, and one more. In a directed graph, in and out together."""
        return np.arange(len(self.nodes) * (1 + self.directed) + 1)

    def attribute(self, name: Any) -> list[Any]:
        if name not in self.attributes:  # A spreadsheet's header may be in another case.
            alike = [key for key in self.attributes if str(key).casefold() == str(name).casefold()]
            name = alike[0] if len(alike) == 1 else name
        if name not in self.attributes:
            known = ", ".join(map(str, self.attributes)) or "none"
            raise InputError(f"The nodes have no attribute {name!r}. They have: {known}.")
        values = list(self.attributes[name])
        if len(values) != len(self.nodes):
            raise InputError(f"{name!r} has {len(values)} values for {len(self.nodes)} nodes.")
        for node, value in zip(self.nodes, values, strict=True):
            if value is None or str(value).strip() in ("", "nan", "NaN", "NA", "<NA>"):
                raise InputError(
                    f"Node {node!r} has a missing value for {name!r}. Fill it in, or drop the node."
                )
        return values

    def numbers(self, name: Any) -> np.ndarray:
        return np.asarray(checks.numeric(f"The attribute {name!r}", self.attribute(name), 1))

    def levels(self, name: Any) -> dict[str, np.ndarray]:
        """Who has each level, sorted as R does: by value if all are numbers."""
        texts = np.array([str(value).removesuffix(".0") for value in self.attribute(name)])
        try:
            order = sorted(set(texts.tolist()), key=float)
        except ValueError:
            order = sorted(set(texts.tolist()))
        return {level: texts == level for level in order}

    def require(self, term: str, *, directed: bool) -> None:
        if self.directed != directed:
            kind = "directed" if directed else "undirected"
            raise InputError(f"{term} is for {kind} networks only. Remove it from the formula.")


def _dyad(label: str, matrix: Any) -> tuple[Term, np.ndarray]:
    return Term(label, "dyad"), np.asarray(matrix, dtype=float)


def _whole_numbers(term: str, value: Any, least: int) -> list[int]:
    values = value if isinstance(value, tuple) else (value,)
    if not all(isinstance(v, float) and v.is_integer() and least <= v < 2**31 for v in values):
        raise InputError(f"{term} takes whole numbers from {least} up, not {value!r}.")
    return [int(v) for v in values]


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be TRUE or FALSE, not {value!r}.")
    return value


def _decay(term: str, decay: Any, fixed: Any) -> float:
    if not _flag("fixed", fixed):
        raise InputError(f"{term} needs a fixed decay, as in {term}(0.5, fixed=TRUE).")
    if not isinstance(decay, float) or not 0 <= decay <= 20:
        raise InputError(f"The decay of {term} must be a number from 0 to 20, not {decay!r}.")
    return decay


def _edges(net: Network) -> Found:
    yield _dyad("edges", np.ones((len(net.nodes),) * 2))


def _mutual(net: Network) -> Found:
    net.require("mutual", directed=True)
    yield Term("mutual", "mutual"), None


def _triangle(net: Network) -> Found:
    yield Term("triangle", "triangle"), None


def _kstar(net: Network, k: Any) -> Found:
    net.require("kstar", directed=False)
    for size in _whole_numbers("kstar", k, 1):
        yield Term(f"kstar{size}", "degree"), comb(net.degrees, size)


def _degree(net: Network, d: Any) -> Found:
    net.require("degree", directed=False)
    for value in _whole_numbers("degree", d, 0):
        yield Term(f"degree{value}", "degree"), 1.0 * (net.degrees == value)


def _isolates(net: Network) -> Found:
    yield Term("isolates", "degree"), 1.0 * (net.degrees == 0)


def _nodematch(net: Network, attr: Any, diff: Any = False) -> Found:
    levels = net.levels(attr)
    if _flag("diff", diff):
        yield from (_dyad(f"nodematch.{attr}.{k}", np.outer(has, has)) for k, has in levels.items())
    else:
        members = np.array(list(levels.values()), dtype=float)
        yield _dyad(f"nodematch.{attr}", members.T @ members)


def _nodefactor(net: Network, attr: Any) -> Found:
    _, *levels = net.levels(attr).items()  # The first level is the baseline.
    if not levels:
        raise InputError(f"nodefactor needs two levels, but all nodes have the same {attr!r}.")
    for level, has in levels:
        yield _dyad(f"nodefactor.{attr}.{level}", np.add.outer(has * 1, has * 1))


def _nodecov(net: Network, attr: Any) -> Found:
    yield _dyad(f"nodecov.{attr}", np.add.outer(net.numbers(attr), net.numbers(attr)))


def _absdiff(net: Network, attr: Any, pow: Any = 1.0) -> Found:
    if not isinstance(pow, float) or not 0 < pow <= 10:
        raise InputError(f"The pow of absdiff must be a number above 0, up to 10, not {pow!r}.")
    gaps = np.abs(np.subtract.outer(net.numbers(attr), net.numbers(attr)))
    yield _dyad(f"absdiff{'' if pow == 1 else f'{pow:g}'}.{attr}", gaps**pow)


def _edgecov(net: Network, x: Any) -> Found:
    if x not in net.matrices:
        raise InputError(
            f"edgecov needs a matrix named {x!r}. Pass edge_covariates={{{x!r}: matrix}}, or "
            f"store it as graph.graph[{x!r}]."
        )
    matrix, count = checks.numeric(f"The matrix {x!r}", net.matrices[x], 2), len(net.nodes)
    if matrix.shape != (count, count):
        raise InputError(f"The matrix {x!r} has shape {matrix.shape}, but there are {count} nodes.")
    if not net.directed and not np.allclose(matrix, matrix.T, atol=0):
        raise InputError(f"The matrix {x!r} must be symmetric, as the network is undirected.")
    yield _dyad(f"edgecov.{x}", matrix)


def _shared_partners(kind: str) -> Callable[..., Found]:
    def build(net: Network, decay: Any, fixed: Any = False, cutoff: Any = None) -> Found:
        decay = _decay(f"gw{kind}", decay, fixed)  # As in statnet, cutoff is for curved terms.
        yield Term(f"gw{kind}{'.OTP' * net.directed}.fixed.{decay:g}", kind, decay), None

    return build


def _gwdegree(net: Network, decay: Any, fixed: Any = False, cutoff: Any = None) -> Found:
    net.require("gwdegree", directed=False)
    decay = _decay("gwdegree", decay, fixed)
    table = math.exp(decay) * (1 - (-math.expm1(-decay)) ** net.degrees)
    yield Term(f"gwdeg.fixed.{decay:g}", "degree"), table


_WEIGHTED = ("decay", "fixed", "cutoff")
_TERMS: dict[str, tuple[Callable[..., Found], tuple[str, ...]]] = {
    "edges": (_edges, ()),
    "mutual": (_mutual, ()),
    "kstar": (_kstar, ("k",)),
    "triangle": (_triangle, ()),
    "degree": (_degree, ("d",)),
    "isolates": (_isolates, ()),
    "nodematch": (_nodematch, ("attr", "diff")),
    "nodefactor": (_nodefactor, ("attr",)),
    "nodecov": (_nodecov, ("attr",)),
    "absdiff": (_absdiff, ("attr", "pow")),
    "edgecov": (_edgecov, ("x",)),
    "gwesp": (_shared_partners("esp"), _WEIGHTED),
    "gwdsp": (_shared_partners("dsp"), _WEIGHTED),
    "gwdegree": (_gwdegree, _WEIGHTED),
}
_ALIASES = {"triangles": "triangle", "nodemain": "nodecov"}


def _build(call: Call, net: Network) -> Found:
    name = _ALIASES.get(call.name, call.name)
    if name not in _TERMS:
        raise InputError(f"Unknown term {call.name!r}. The known terms are: {', '.join(_TERMS)}.")
    builder, arguments = _TERMS[name]
    return builder(net, **bind(call, arguments, required=1))


def read_formula(formula: str, net: Network) -> tuple[tuple[Term, ...], np.ndarray, np.ndarray]:
    """The terms, then the "dyad" terms' matrices and the "degree" terms' tables, stacked."""
    found = [term for call in parse_calls(formula, "formula") for term in _build(call, net)]
    labels = [term.label for term, _ in found]
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise InputError(
            f"The formula has {twice[0]} twice, and the two are collinear. Remove one."
        )

    def stacked(kind: str, *shape: int) -> np.ndarray:
        return np.array([array for term, array in found if term.kind == kind]).reshape(-1, *shape)

    count = len(net.nodes)
    matrices = stacked("dyad", count, count) * (1 - np.eye(count))
    return tuple(term for term, _ in found), matrices, stacked("degree", len(net.degrees))
