"""statnet's constraints. Most become a statistic that counts violations, and is forbidden."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from diisjax.families.networks import arguments as read
from diisjax.families.networks import kinds, terms
from diisjax.families.networks.arguments import UNSET, Network
from diisjax.families.networks.neighbours import IN, OUT
from diisjax.families.networks.several import Union
from diisjax.families.networks.space import DyadSpace, firsts_of
from diisjax.formulas.calls import Argument, as_tuple, bind, parse_calls
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.types import Bools, Ints

_MOST_LISTED = 0.3  # Of all pairs. Where fewer are free, proposals aim at them.


@dataclasses.dataclass(frozen=True)
class Constraints:
    attributes: tuple[Any, ...] = ()  # That the ends of a tie must share.
    # The pairs that stay as they are, as `Network.matrix` lays them out.
    fixed: Bools | None = None
    bounds: tuple[kinds.Kind, ...] = ()
    conserved: str | None = None  # "edges" or "odegrees"

    def fixing(self, pairs: Bools) -> "Constraints":
        return dataclasses.replace(self, fixed=pairs if self.fixed is None else pairs | self.fixed)


def _tie(net: Network, tail: int, head: int) -> str:
    return f"between {net.nodes[int(tail)]!r} and {net.nodes[int(head)]!r}{_where(net, tail)}"


def _where(net: Network, node: int) -> str:
    if not isinstance(net, Union):
        return ""
    number = np.searchsorted(np.cumsum(net.sizes), node, "right") % len(net.parts)
    return f" in network {list(net.parts)[number]}"


def _ties(net: Network) -> sparse.csr_array:
    assert net.ties is not None
    return net.ties


def _blockdiag(net: Network, old: Constraints, attr: Argument) -> Constraints:
    return dataclasses.replace(old, attributes=old.attributes + as_tuple(attr))


def _bd(
    net: Network,
    old: Constraints,
    attribs: Argument = None,
    maxout: Argument = None,
    maxin: Argument = None,
    minout: Argument = None,
    minin: Argument = None,
) -> Constraints:
    if attribs is not None:
        raise InputError("attribs is not supported. Write the bounds by name, as in maxout=4.")
    for side, way, bounds in ((OUT, "out", (minout, maxout)), (IN, "in", (minin, maxin))):
        if bounds == (None, None):
            continue
        low, high = (
            default if given in (None, "NA", "Inf") else read.number("A bound", given, 0, 1e9)
            for given, default in zip(bounds, (0, np.inf), strict=True)
        )
        degrees = _ties(net).sum(int(side == OUT))
        for node in np.flatnonzero((degrees < low) | (degrees > high))[:1]:
            raise InputError(
                f"Node {net.nodes[int(node)]!r}{_where(net, node)} has the "
                f"{way * net.directed}degree {degrees[node]}, outside the bounds {low:g} to "
                f"{high:g}. Widen them, or mend the data."
            )
        if low == high:
            if side == IN or not net.directed:
                raise InputError("Of the degrees, only out-degrees can be held at one value.")
            old = _odegrees(net, old)
            continue
        every = np.c_[: 2 * max(net.sizes) + 1]
        excess = np.maximum(every - high, 0) + np.maximum(low - every, 0)
        kind = kinds.Degree(excess * 1.0, np.ones((len(net.nodes), 1)), side * net.directed)
        old = dataclasses.replace(old, bounds=(*old.bounds, kind))
    return old


def _every_pair(net: Network) -> tuple[Ints, Ints]:
    """As `Network.matrix` lays them out."""
    heads = firsts_of(net.sizes)[:, None] + np.arange(max(net.sizes), dtype=np.int32)
    return np.c_[: len(heads)], np.minimum(heads, len(heads) - 1)


def _blocks(
    net: Network,
    old: Constraints,
    attr: Argument,
    b1levels: Argument = UNSET,
    b2levels: Argument = UNSET,
    levels: Argument = UNSET,
    levels2: Argument = UNSET,
) -> Constraints:
    if net.modes is None and levels is UNSET:  # With one mode, these places can mean nothing else.
        b1levels, levels = UNSET, b1levels
        b2levels, levels2 = (UNSET, b2levels) if levels2 is UNSET else (b2levels, levels2)
    if levels2 is UNSET:
        raise InputError("Say which pairs of levels are fixed, as in levels2=diag(TRUE, 2).")
    cells = terms.nodemix(net, attr, UNSET, b1levels, b2levels, levels, levels2).kind
    assert isinstance(cells, kinds.Mixing)
    tail, head = _every_pair(net)
    return old.fixing(cells.statistic[cells.level[tail], cells.level[head]] >= 0)


def _fixedas(
    net: Network,
    old: Constraints,
    fixed_dyads: Argument = None,
    present: Argument = None,
    absent: Argument = None,
) -> Constraints:
    if (fixed_dyads, present, absent) == (None, None, None):
        raise InputError("Name a matrix or a graph of edge_covariates, as present= or absent=.")
    has_tie, first = net.by_network(_ties(net)) > 0, firsts_of(net.sizes)
    for name, wanted in ((fixed_dyads, has_tie), (present, True), (absent, False)):
        if name is not None:
            pairs = net.matrix(name) != 0
            for tail, place in np.argwhere(pairs & (has_tie != wanted))[:1]:
                raise InputError(
                    f"The tie {_tie(net, tail, first[tail] + place)} is "
                    f"{'absent' if wanted else 'present'}, against {name!r}. Mend one of the two."
                )
            old = old.fixing(pairs)
    return old


def _fixallbut(net: Network, old: Constraints, free_dyads: Argument) -> Constraints:
    return old.fixing(net.matrix(free_dyads) == 0)


def _edges(net: Network, old: Constraints) -> Constraints:
    return dataclasses.replace(old, conserved=old.conserved or "edges")


def _odegrees(net: Network, old: Constraints) -> Constraints:
    if not net.directed:
        raise InputError("It is for directed networks only. Use edges, or bd.")
    return dataclasses.replace(old, conserved="odegrees")


_CONSTRAINTS: dict[str, Callable[..., Constraints]] = {
    "bd": _bd,
    "blockdiag": _blockdiag,
    "blocks": _blocks,
    "edges": _edges,
    "fixallbut": _fixallbut,
    "fixedas": _fixedas,
    "odegrees": _odegrees,
}
_ON_COUNTS = ("bd", "edges", "odegrees")


def _check_name(name: str) -> None:
    if name == "egocentric":
        raise InputError("Egocentric data is not supported: diisjax needs whole networks.")
    if name not in _CONSTRAINTS:
        raise InputError(
            f"The constraint {name} is not supported, only {', '.join(_CONSTRAINTS)}. Leave it "
            "out, or write it as an offset() with offset_coef=[-inf]."
        )


def _of_series(net: Union, found: Constraints) -> Constraints:
    assert net.previous is not None and net.unknown_before is not None
    if net.unknown_before.nnz:
        found = found.fixing(net.by_network(net.unknown_before) > 0)
    if net.copies == 1:
        return found
    forms = np.c_[: len(net.nodes)] < len(net.nodes) // 2
    return found.fixing((net.by_network(net.previous) > 0) == forms)


def read_constraints(text: str | None, net: Network) -> Constraints:
    found = Constraints()
    is_empty = text is None or (isinstance(text, str) and not text.strip("~. "))
    for call in [] if is_empty else parse_calls(text or "", "constraints", _check_name):
        if call.name in _ON_COUNTS and isinstance(net, Union) and net.copies > 1:
            raise InputError(
                "A constraint on degrees or on the number of ties links formation to persistence, "
                "so the model is not separable. Write it with memory() in place of Form and "
                "Persist."
            )
        own = list(inspect.signature(_CONSTRAINTS[call.name]).parameters.values())[2:]
        required = sum(p.default is p.empty for p in own)
        given = bind(call, tuple(p.name.replace("_", ".") for p in own), required)
        try:
            found = _CONSTRAINTS[call.name](
                net, found, **{name.replace(".", "_"): value for name, value in given.items()}
            )
        except InputError as error:
            raise type(error)(f"In the constraint {call.name}: {error}") from None
    if found.conserved and net.unseen is not None and net.unseen.nnz:
        raise InputError(f"The constraint {found.conserved} needs every tie to be observed.")
    return _of_series(net, found) if isinstance(net, Union) and net.previous is not None else found


def space_for(net: Network, found: Constraints) -> DyadSpace:
    alone = dataclasses.replace(
        net, pool=None, levels_seen=set()
    )  # Other networks need not have the attribute.
    blocks = alone.levels(found.attributes)[1] if found.attributes else None
    sizes = net.sizes if isinstance(net, Union) else None
    space = DyadSpace.build(len(net.nodes), net.directed, blocks, net.modes, sizes)
    tail, head = _ties(net).nonzero()
    for k in np.flatnonzero(~space.allows(tail, head))[:1]:
        raise InputError(
            f"The tie {_tie(net, tail[k], head[k])} lies within one mode, or across two blocks, "
            "where no tie can be. Remove it, or check bipartite and constraints."
        )
    if not space.pairs:
        raise InputError("No pair of nodes can have a tie. Check bipartite and constraints.")
    free = None if found.fixed is None else _few_free_pairs(net, space, found.fixed)
    return dataclasses.replace(space, conserved=found.conserved, listed=free)


def warn_if_complete(net: Network, space: DyadSpace) -> None:
    if space.largest > 5 and _ties(net).count_nonzero() == space.pairs * (1 if net.directed else 2):
        notice(
            "Every pair of nodes has a tie. If the matrix holds distances or strengths, or the "
            "list has a row for every pair, keep only the pairs that count as ties."
        )


def free_pairs(net: Network, space: DyadSpace, fixed: Bools | None) -> Ints:
    """[pairs, 2]: those that can have a tie and are not `fixed`. An undirected one stands once."""
    tail, head = space.some_pairs(space.nodes**2)
    is_kept = space.directed | (tail < head)
    if fixed is not None:
        is_kept &= ~fixed[tail, head - firsts_of(net.sizes)[tail]]
    return np.column_stack([tail, head])[is_kept]


def _few_free_pairs(net: Network, space: DyadSpace, fixed: Bools) -> Ints | None:
    """Those of the nodes that have few, which a random pick would seldom find."""
    tail, head = _every_pair(net)
    is_free = (
        ~fixed & space.allows(tail, head) & (np.arange(fixed.shape[1]) < net.own_size[:, None])
    )
    if not is_free.any():
        raise InputError("The constraints fix every pair of nodes, so nothing can be fitted.")
    rows, places = np.nonzero(is_free & (is_free.sum(1) < _MOST_LISTED * space.count)[:, None])
    return np.column_stack([rows, head[rows, places]]).astype(np.int32) if len(rows) else None


def violations(net: Network, found: Constraints) -> tuple[kinds.Kind, ...]:
    """Each is least where its constraint holds."""
    if found.fixed is None:
        return found.bounds
    signs = found.fixed * (1 - 2 * net.by_network(_ties(net)))
    return *found.bounds, terms.by_pair(net, signs)
