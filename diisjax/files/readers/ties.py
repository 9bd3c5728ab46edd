"""What every reader of a network gives, and builds it with."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from diisjax.columns.codes import BEYOND_DATA
from diisjax.files.readers import cells
from diisjax.files.readers.source import Source, option
from diisjax.inputs.graphs import is_true

MODE = "bipartite"  # The attribute that holds a node's mode, and the graph's note that it does.
_TELLS_NETWORKS_APART = re.compile(
    r"(wave|period|time|year|round|layer|relation|network)([ _.]?(id|no|point|type))?", re.I
)
_MOST_WAVES = 24  # A column with more values is taken for a fact about each tie, such as its date.

Tie = tuple[Any, Any, float, int | None]  # Both ends, the weight and the line.


class Ties(NamedTuple):
    graph: nx.Graph
    lines: dict[str, int] | None  # Where each node is first named; None if nodes are only numbered.
    lists_every_node: bool
    numbers: list[str] | None = None  # Those that a file gave nodes which it did not name.
    # A multigraph holds each tie as its file does. One of these attributes may then be its weight.
    weight_names: tuple[str, ...] = ()
    unlisted: int = 0  # Nodes that the file counts, but does not name, as they have no ties.


def node_name(cell: str) -> str:
    return unicodedata.normalize("NFC", cells.identifier(cell))


def listed(graph: nx.Graph) -> Ties:
    return Ties(graph, dict.fromkeys(graph, 0), True)


def with_modes(graph: nx.Graph, second: Iterable[Any]) -> nx.Graph:
    nx.set_node_attributes(graph, dict.fromkeys(graph, 0) | dict.fromkeys(second, 1), MODE)
    graph.graph[MODE] = MODE
    return graph


def _unless_missing(source: Source, weight: float) -> float:
    is_declared = any(weight == cells.number(code, ".") for code in source.options.missing)
    return np.nan if abs(weight) > BEYOND_DATA or is_declared else weight


def _add_counts(source: Source, graph: nx.Graph, ties: Iterable[Tie]) -> None:
    """Repeated rows are added up. But an undirected pair that is listed both ways, as in a matrix,
    has one value, which is stated twice."""
    totals, rows = dict[tuple[Any, Any], float](), 0
    for tail, head, value, _ in ties:
        totals[tail, head] = totals.get((tail, head), 0) + _unless_missing(source, value)
        rows += 1
    if rows > len(totals):
        source.assume(f"{rows - len(totals):,} ties repeat an earlier one, and are added to it.")
    twice = sum((head, tail) in totals for tail, head in totals if tail != head)
    once = sum((head, tail) not in totals for tail, head in totals)
    if twice and once and not graph.is_directed():
        source.assume(
            f"{twice // 2:,} pairs are listed both ways, and each is taken to state one value "
            f"twice. If each row is an event, pass {option('directed')}, or add them up."
        )
    for (tail, head), value in totals.items():
        returned = value if graph.is_directed() else totals.get((head, tail), value)
        if not np.array_equal(value, returned, equal_nan=True):
            raise source.error(
                f"the pair {tail!r} and {head!r} has the value {value:g} one way, and {returned:g} "
                f"the other. Pass {option('directed')}, or list each pair once."
            )
        if value != 0:
            about = {"na": True} if np.isnan(value) else {source.response: value}
            graph.add_edges_from([(tail, head, about)])


def add_ties(source: Source, graph: nx.Graph, ties: Iterable[Tie]) -> None:
    """Weight 0 is no tie, and NaN one that was not seen."""
    zeros, missing, pairs = 0, 0, list[tuple[Any, Any]]()
    if source.response is not None:
        return _add_counts(source, graph, ties)
    for tail, head, weight, line in ties:
        weight = _unless_missing(source, weight)
        if weight < 0:
            raise source.error(
                f"the tie between {tail!r} and {head!r} has a negative weight. Keep one sign of "
                f"tie, with positive weights; a code for a missing tie needs {option('missing')}.",
                line,
            )
        zeros, missing = zeros + (weight == 0), missing + bool(np.isnan(weight))
        if weight != 0:
            pairs.append((tail, head))
            graph.add_edge(tail, head, **({"na": True} if np.isnan(weight) else {"weight": weight}))
    if repeats := len(pairs) - len(set(pairs)):
        source.assume(
            f"ties that repeat an earlier one ({repeats:,}) are merged with it. If they belong to "
            "different waves or relations, name what tells those apart: with --waves or --groups, "
            "or as by= of read_networks."
        )
    if zeros:
        source.note(f"{zeros:,} pairs have the value 0, and are no ties.")
    if missing:
        source.note(f"{missing:,} ties are missing.")


def warn_of_merged_networks(source: Source, columns: Mapping[str, Iterable[Hashable]]) -> None:
    """`columns` has the values of each attribute of the ties that is otherwise left unused."""
    for name, values in columns.items():
        if _TELLS_NETWORKS_APART.fullmatch(name) and 1 < len(set(values)) <= _MOST_WAVES:
            source.assume(
                f"the ties of every {name} are merged into one network. To keep them apart, pass "
                f"by={name!r} to read_networks (--waves or --groups)."
            )


def simplified(
    source: Source, graph: nx.MultiGraph, weight_names: Sequence[str], directed: bool = True
) -> nx.Graph:
    """With one tie for each pair, and with weights heeded as in any other file."""
    simple = (nx.DiGraph if directed and graph.is_directed() else nx.Graph)()
    simple.graph.update(graph.graph)
    simple.add_nodes_from(graph.nodes(data=True))

    def weight(data: Mapping[str, Any]) -> float:
        named = {str(k).lower(): v for k, v in (graph.graph.get("edge_default", {}) | data).items()}
        value = next((named[name] for name in weight_names if name in named), 1)
        if source.response is not None:
            value = named.get(source.response.lower())
        if value is None and source.response is not None and not is_true(named.get("na")):
            known = ", ".join(named) or "none"
            raise source.error(f"a tie has no attribute {source.response!r}. It has: {known}.")
        return np.nan if is_true(named.get("na")) or cells.is_missing(str(value)) else float(value)

    edges = list(graph.edges(data=True))
    add_ties(source, simple, ((tail, head, weight(data), None) for tail, head, data in edges))
    for tail, head, data in edges:
        if simple.has_edge(tail, head):
            plain = {k: str(v) if isinstance(v, str) else v for k, v in data.items() if k != "na"}
            plain.pop(source.response, None)
            simple.edges[tail, head].update(plain)
    return simple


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


def as_matrix(graph: nx.Graph, nodes: Sequence[str], weight: str | None = None) -> np.ndarray:
    """The weights of the ties, and NaN for a tie that was not observed."""
    matrix, place = (
        nx.to_numpy_array(graph, nodes, weight=weight or "weight"),
        {node: k for k, node in enumerate(nodes)},
    )
    for tail, head, is_unseen in graph.to_directed(as_view=True).edges(data="na"):
        if is_unseen:
            matrix[place[tail], place[head]] = np.nan
    return matrix


def one_relation(source: Source, relations: dict[str, Any]) -> Ties:
    """The graph that is chosen. The others stay with it, as matrices for `edgecov`."""
    graph = source.choose(relations, "relations")
    for name, other in relations.items():
        if other is not graph:
            graph.graph[name] = as_matrix(other, list(graph), source.response)
    return listed(graph)
