"""What every reader of a network gives, and builds it with."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from diisjax.files.readers import cells
from diisjax.files.readers.source import Source, option
from diisjax.models.codes import BEYOND_DATA

MODE = "bipartite"  # The attribute that holds a node's mode, and the graph's note that it does.


class Ties(NamedTuple):
    graph: nx.Graph
    lines: dict[str, int] | None  # Where each node is first named; None if nodes are only numbered.
    lists_every_node: bool
    numbers: list[str] | None = None  # Those that a file gave nodes which it did not name.


def node_name(cell: str) -> str:
    return unicodedata.normalize("NFC", cells.identifier(cell))


def listed(graph: nx.Graph) -> Ties:
    return Ties(graph, dict.fromkeys(graph, 0), True)


def with_modes(graph: nx.Graph, second: Iterable[Any]) -> nx.Graph:
    nx.set_node_attributes(graph, dict.fromkeys(graph, 0) | dict.fromkeys(second, 1), MODE)
    graph.graph[MODE] = MODE
    return graph


def add_ties(
    source: Source, graph: nx.Graph, ties: Iterable[tuple[Any, Any, float, int | None]]
) -> None:
    """Each is two ends, a weight and a line. Weight 0 is no tie, and NaN one that was not seen."""
    zeros = gaps = 0
    declared = {cells.number(code, ".") for code in source.options.missing}
    for tail, head, weight, line in ties:
        weight = np.nan if abs(weight) > BEYOND_DATA or weight in declared else weight
        if weight < 0:
            raise source.error(
                f"the tie between {tail!r} and {head!r} has a negative weight. Keep one sign of "
                f"tie, with positive weights; a code for a missing tie needs {option('missing')}.",
                line,
            )
        zeros, gaps = zeros + (weight == 0), gaps + bool(np.isnan(weight))
        if weight != 0:
            graph.add_edge(tail, head, **({"na": True} if np.isnan(weight) else {"weight": weight}))
    if zeros:
        source.note(f"{zeros:,} pairs have the value 0, and are no ties.")
    if gaps:
        source.note(f"{gaps:,} ties are missing.")


def from_matrix(
    source: Source, matrix: np.ndarray, names: list[str], directed: bool, lines: Any = None
) -> nx.Graph:
    """A matrix with fewer columns than there are `names` is of two modes: its rows, then them."""
    graph, offset = (nx.DiGraph if directed else nx.Graph)(), len(names) - matrix.shape[1]
    graph.add_nodes_from(names)
    if len(graph) < len(names):
        raise source.error("two nodes have the same name. Give each its own.")
    pairs = np.argwhere(matrix != 0).tolist()
    add_ties(
        source,
        graph,
        ((names[a], names[offset + b], matrix[a, b], lines and lines[a]) for a, b in pairs),
    )
    return with_modes(graph, names[offset:]) if offset else graph


def in_order(names: Any) -> list[str]:
    return sorted(
        names,
        key=lambda name: (cells.number(name, ".") is None, cells.number(name, ".") or 0, name),
    )


def words(line: str) -> list[str]:
    return [quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|([^\s,]+)', line)]


def one_relation(source: Source, relations: dict[str, Any]) -> Ties:
    """The graph that is chosen. The others stay with it, as matrices for `edgecov`."""
    graph = source.choose(relations, "relations")
    for name, other in relations.items():
        if other is not graph:
            graph.graph[name] = nx.to_numpy_array(other, list(graph))
    return listed(graph)
