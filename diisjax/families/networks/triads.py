"""The triad census (Holland and Leinhardt, 1970), and the terms that are sums of its counts."""

import functools

import numpy as np

from diisjax.families.networks.arguments import UNSET, Network
from diisjax.families.networks.levels import pick
from diisjax.families.networks.motifs import Triads
from diisjax.families.networks.terms import Term
from diisjax.formulas.calls import Argument, as_tuple
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Floats

TYPES = "003 012 102 021D 021U 021C 111D 111U 030T 030C 201 120D 120U 120C 210 300".split()  # noqa: SIM905
UNDIRECTED = ["003", "102", "201", "300"]  # With 0 to 3 ties.
SUMS = {
    "balance": {"102": 1, "300": 1},
    "transitive": {"030T": 1, "120D": 2, "120U": 2, "120C": 1, "210": 3, "300": 6},
    "intransitive": {"021C": 1, "111D": 1, "111U": 1, "030C": 3, "201": 2, "120C": 2, "210": 1},
    "simmelian": {"300": 1},
    "nearsimmelian": {"210": 1},
}


@functools.cache
def _types() -> np.ndarray:
    """By the flags of the three links."""
    import networkx as nx

    def of(flags: tuple[int, ...]) -> str:
        graph = nx.empty_graph(3, nx.DiGraph)
        for (a, b), link in zip(((0, 1), (1, 2), (0, 2)), flags, strict=True):
            graph.add_edges_from([(a, b)] * (link & 1) + [(b, a)] * (link >> 1))
        return str(nx.triad_type(graph))

    return np.reshape([*map(of, np.ndindex(4, 4, 4))], (4, 4, 4, 1))


def table_of(types: list[str]) -> Floats:
    return 1.0 * (_types() == np.array(types))


def _counting(net: Network, labels: list[str], table: Floats) -> Term:
    if net.modes is not None:
        raise InputError("A two-mode network has no triads. Use b1star, b2star or cycle(4).")
    return Term(labels, Triads(table, net.own_size - 2.0))


def census(net: Network, levels: Argument = UNSET) -> Term:
    """Numbers count the types from 0."""
    types, names = (TYPES, TYPES) if net.directed else (UNDIRECTED, list("0123"))
    if levels is None or levels == -1:  # Both mean the default: all types but the empty one.
        levels = UNSET
    elif all(isinstance(value, float) for value in as_tuple(levels)):
        if min(as_tuple(levels)) < 0:
            raise InputError("Types cannot be dropped by a minus. List those to keep, from 0.")
        levels = tuple(value + 1 for value in as_tuple(levels))
    chosen = pick(names, levels, -1.0)
    labels = [f"triadcensus.{names[k]}" for k in chosen]
    return _counting(net, labels, table_of([types[k] for k in chosen]))


def summed(net: Network, *, name: str) -> Term:
    return _counting(net, [name], table_of(list(SUMS[name])) @ np.c_[list(SUMS[name].values())])
