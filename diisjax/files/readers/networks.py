"""A network from any of its formats, with an optional table of nodes."""

import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any, Literal

import networkx as nx
import numpy as np

from diisjax.files.readers import cells, text
from diisjax.files.readers.edge_lists import read_edges, read_lists
from diisjax.files.readers.matrices import is_matrix, read_adjacency
from diisjax.files.readers.network_formats import read_known
from diisjax.files.readers.r import networks as r_networks
from diisjax.files.readers.source import Source
from diisjax.files.readers.table import (
    CellTable,
    has_header,
    read_rows,
    settle_header,
)
from diisjax.files.readers.ties import MODE, Ties, node_name, simplified, warn_of_merged_networks
from diisjax.inputs.graphs import set_attribute
from diisjax.inputs.labels import ID_COLUMN
from diisjax.runtime.writing import PathLike

_LAYOUTS = ("edges", "matrix", "two-mode", "lists")


def _renamed(ties: Ties, table: CellTable) -> Ties:
    """Known by the numbers of a matrix, or by an attribute, if that is how the table knows them."""
    graph = ties.graph
    held = [
        set(map(node_name, table.column(k)))
        for k, name in enumerate(table.names or ())
        if ID_COLUMN.fullmatch(name) or k == 0 or not table.is_of_values(k)
    ]
    held.append(set(map(node_name, table.row_names or ())))
    if ties.lines is not None and set(graph) in held:
        return ties
    by_attribute = (
        [node_name(str(own)) for _, own in graph.nodes(data=key)]
        for key in ("name", "label", "vertex.names", "id")
    )
    for names in (ties.numbers, *by_attribute):
        if (
            names
            and len(set(names)) == len(graph)
            and any(2 * len(set(names) & own) > len(graph) for own in held)
        ):
            if names is ties.numbers and set(names) not in held:
                continue
            return Ties(
                nx.relabel_nodes(graph, dict(zip(graph, names, strict=True))),
                dict.fromkeys(names, 0),
                True,
            )
    return ties


def _identities(table: CellTable, ties: Ties) -> list[str] | None:
    """The node table's column of names, if it has one."""
    count, wanted = len(table.rows), set(ties.lines or ())
    columns = [list(map(node_name, table.column(k))) for k in range(table.width)]
    named = [
        column
        for column, name in zip(columns, table.names or (), strict=False)
        if ID_COLUMN.fullmatch(name)
    ]
    others = [columns[0], list(map(node_name, table.row_names or ()))]
    distinct = [column for column in others if len(set(column)) == count and wanted & set(column)]
    if named or distinct:
        return max(named or distinct, key=lambda column: len(wanted & set(column)))
    numberings = [[str(first + k) for k in range(count)] for first in (0, 1)]
    fitting = [numbering for numbering in numberings if wanted <= set(numbering)]
    if len(fitting) == 1:
        table.source.assume(
            f"no column names the nodes, so its rows are numbered from {fitting[0][0]}."
        )
    return fitting[0] if len(fitting) == 1 else None


def reorder_matrices(graph: nx.Graph, earlier: nx.Graph) -> None:
    """The matrices that a file stores with its network have no names, and follow its nodes."""

    def places(is_wanted: Callable[[str], bool]) -> tuple[list[int], int]:
        old = {node: place for place, node in enumerate(filter(is_wanted, earlier))}
        return [old[node] for node in graph if node in old], len(old)

    whole = places(lambda node: True)
    first, second = (places(lambda node, k=k: earlier.nodes[node].get(MODE) == k) for k in (0, 1))  # type: ignore[misc]
    for name, matrix in earlier.graph.items():
        for (rows, height), (columns, width) in ((whole, whole), (first, second)):
            if isinstance(matrix, np.ndarray) and matrix.shape == (height, width):
                graph.graph[name] = matrix[np.ix_(rows, columns)]


def with_nodes(source: Source, ties: Ties, table: CellTable) -> nx.Graph:
    """The graph with the nodes of the table, in its order and with its attributes."""
    ties = _renamed(ties, table)
    names = None if ties.lines is None else _identities(table, ties)
    if names is None:
        if not ties.lists_every_node:
            raise table.source.error(
                "no column names the nodes of the edge list. Add one, named id."
            )
        if len(table.rows) != len(ties.graph):
            raise table.source.error(
                f"it has {len(table.rows)} rows for {len(ties.graph)} nodes. Give one for each."
            )
        table.source.note("its rows are matched to the nodes by their order.")
        names = list(ties.graph)
    seen: set[str] = set()
    for name, line in zip(names, table.lines, strict=True):
        if name in seen or not name:
            raise table.source.error(
                f"the node {name!r} is unnamed or listed twice. Give each one row.", line
            )
        if ties.lists_every_node and name not in ties.graph:
            raise table.source.error(
                f"the node {name!r} is not in {source.path}. Remove or respell it.", line
            )
        seen.add(name)
    for name, line in (ties.lines or {}).items():
        if name not in seen:
            raise source.error(
                f"the node {name!r} is not in the node table {table.source.path}. Add it there.",
                line,
            )

    graph = type(ties.graph)()
    graph.add_nodes_from(names)
    graph.update(ties.graph)
    reorder_matrices(graph, ties.graph)
    for column, attribute in enumerate(table.names or map(str, range(1, table.width + 1))):
        if attribute and table.find(attribute) == column:
            set_attribute(graph, attribute, table.variable(column))
    return graph


def read_nodes(path: PathLike, options: dict[str, Any]) -> CellTable:
    """Attributes are used by name, so a node table has a header unless it begins with a number."""
    table = read_rows(Source(path, options | {"header": None}))
    numbered = [any(map(cells.is_number, row)) for row in table.rows]
    settle_header(table, lambda table: (any(numbered) and has_header(table)) or not numbered[0])
    table.source.limit("max_nodes", len(table.rows), "nodes")
    return table


def names_in(people: CellTable | None) -> set[str]:
    """Every cell of a node table that could name a node."""
    return {node_name(cell) for row in people.rows for cell in row} if people else set()


def declared_network(source: Source) -> Ties | None:
    """From a format that is made for networks. None for a table."""
    return r_networks.read(source) or read_known(source)


def finished(source: Source, ties: Ties, directed: bool | None) -> Ties:
    """A declared network with its repeated ties merged, and with the direction that was asked."""
    graph, attributes = ties.graph, defaultdict[str, set[str]](set)
    for *_, about in graph.edges(data=True):
        for name, value in about.items():
            attributes[str(name)].add(str(value))
    warn_of_merged_networks(source, attributes)
    if graph.is_multigraph():
        with source.parsed_as("network"):
            graph = simplified(source, graph, ties.weight_names)
    if directed is False and graph.is_directed() and source.response is not None:
        graph = simplified(source, nx.MultiDiGraph(graph), (), directed=False)
    elif directed is not None:
        graph = graph.to_directed() if directed else graph.to_undirected()
    return ties._replace(graph=graph)


def from_source(
    source: Source, people: CellTable | None, directed: bool | None, layout: str | None
) -> nx.Graph:
    source.if_several = " A list of networks is read whole by read_networks."
    source.if_ragged = " For adjacency lists, pass layout='lists' (--layout lists)."
    if (ties := declared_network(source)) is not None:
        ties = finished(source, ties, directed)
    elif layout == "lists" or (layout is None and _holds_lists(source)):
        ties = read_lists(source, directed)
    else:
        _check_node_count(source)
        table = read_rows(source)
        if layout == "matrix" or (layout != "edges" and is_matrix(table)):
            ties = read_adjacency(table, directed, layout)
        else:
            ties = read_edges(table, directed, names_in(people), layout == "two-mode")
    graph = ties.graph if people is None else with_nodes(source, ties, people)
    if (lacking := len(ties.graph) + ties.unlisted - len(graph)) > 0:
        source.assume(f"{lacking} sites have no neighbour. A node table must list them.")
    return graph


def read_network(
    path: PathLike,
    *,
    nodes: PathLike | None = None,
    directed: bool | None = None,
    layout: Literal["edges", "matrix", "two-mode", "lists"] | None = None,
    response: str | None = None,
    **options: Any,
) -> nx.Graph:
    """A networkx graph whose nodes are strings.

    Args:
        nodes: a table with a row for each node. It gives their order and attributes, and the
            nodes that have no tie.
        directed: by default, an edge list is undirected, a matrix is directed if it is not
            symmetric, and a file that says which it is, is believed.
        layout: "edges", "matrix", "two-mode" or "lists" (a node and its neighbours in each row),
            for a table that could be another. A two-mode network's nodes get the attribute
            "bipartite".
        response: for a valued network, the column or the attribute that holds the ties' values. The
            ties get it under that name, as do those of a matrix. Repeated ties are added up.
    """
    source = Source(path, options)
    source.response = response
    if layout not in (None, *_LAYOUTS):
        raise source.error(f"layout must be one of {', '.join(_LAYOUTS)}, not {layout!r}.")
    return from_source(
        source, None if nodes is None else read_nodes(nodes, options), directed, layout
    )


def _holds_lists(source: Source) -> bool:
    """Whether each row begins with a new node, and rows of three lengths or more name the same
    nodes again. An edge list with a stray row has two lengths."""
    if source.kind != "text" or str(source.path).lower().endswith((".adjlist", ".adj")):
        return source.kind == "text"
    start = source.content[:200_000].replace(b"\0", b"").decode("utf-8", "ignore").splitlines()
    rows = [re.findall(r"[^\s,;:\"]+", line) for line in start if not line.startswith(("#", "%"))]
    rows = [row for row in rows[1:] if row]
    firsts, others = {row[0] for row in rows}, [name for row in rows for name in row[1:]]
    is_distinct = len(firsts) == len(rows) and all(len(set(row)) == len(row) for row in rows)
    is_closed = 2 * sum(name in firsts for name in others) > len(others)
    return is_distinct and is_closed and len(set(map(len, rows))) > 2


def _check_node_count(source: Source) -> None:
    """From the first words of the first lines, so that a huge edge list is refused at once."""
    most = source.options.max_nodes
    if source.kind == "text" and text.check_size(source) > most + 1000:
        pairs = re.findall(rb"(?m)^(\d+)[ \t,;](\d+)\r?$", source.content[: 40 * most])
        source.limit("max_nodes", len({end for pair in pairs for end in pair}), "nodes")
