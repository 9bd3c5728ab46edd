"""The networks of statnet and of igraph."""

import copy
from collections.abc import Mapping, Sequence

import networkx as nx
import numpy as np

from diisjax.columns import value_labels
from diisjax.columns.column import Column
from diisjax.columns.spelling import listed
from diisjax.files.readers import ties
from diisjax.files.readers.r import dates, objects
from diisjax.files.readers.r.values import RValue
from diisjax.files.readers.source import Source
from diisjax.files.readers.ties import Ties, node_name, with_modes
from diisjax.inputs.graphs import set_attribute

_NETWORK_FLAGS = ("n", "mnext", "directed", "hyper", "loops", "multiple", "bipartite")
_DRAWING = ("layout",)  # igraph's coordinates for a picture.


def _as_declared(
    source: Source, name: str, whose: str, column: Column, vectors: Sequence[RValue]
) -> Column:
    """Heed the classes and attributes of the R `vectors` that gave the column, or name them."""
    labelled = value_labels.attached(column, vectors[0].value_labels())
    answers = value_labels.without_non_answers(labelled)
    doubts = dict.fromkeys(doubt for one in vectors for doubt in objects.doubts_about(one))
    units = dict.fromkeys(f"the values are {unit}." for unit in map(dates.unit_of, vectors) if unit)
    for message in (*doubts, *answers.doubts):
        source.assume(f"in the attribute {name!r} of its {whose}, {message}")
    for message in (*units, *answers.notes):
        source.note(f"in the attribute {name!r} of its {whose}, {message}")
    spellings = {number: text for one in vectors for number, text in dates.spellings(one).items()}
    source.dates[name] = {**source.dates.get(name, {}), **spellings}
    return column.with_values(np.where(answers.column.is_missing, np.nan, column.values))


def _columns(
    source: Source, whose: str, given: Mapping[str, Sequence[RValue | None] | RValue]
) -> dict[str, Column]:
    """Each attribute is a vector, or a list with one value, or none, for each node or tie."""
    found, left_out = {}, []
    for name, values in given.items():
        if isinstance(values, RValue) and values.is_atomic:
            found[name], vectors = values.column(), [values]
        else:
            each = values.members if isinstance(values, RValue) else values
            vectors = [one for one in each if one]
            if not all(one.is_single for one in vectors):
                left_out.append(name)
                continue
            singles = [one.single() if one else None for one in each]
            found[name] = Column.of(singles, f"The attribute {name!r}")
        if typed := [one for one in vectors if one.attributes]:
            found[name] = _as_declared(source, name, whose, found[name], typed)
    if left_out:
        source.assume(
            f"these attributes of its {whose} hold more than one value each, and are left out: "
            f"{listed(left_out)}."
        )
    return found


def _by_attribute(rows: Sequence[RValue]) -> dict[str, list[RValue | None]]:
    """statnet keeps a list of attributes for each node or tie."""
    names = dict.fromkeys(name for row in rows for name in row.named)
    return {name: [row.named.get(name) for row in rows] for name in names}


def _nodes(
    source: Source, count: int, columns: Mapping[str, Column], naming: str, directed: bool
) -> nx.MultiGraph:
    source.limit("max_nodes", count, "nodes")
    names = numbers = [str(k + 1) for k in range(count)]
    if naming in columns:
        names = [node_name(str(name)) for name in columns[naming].as_text().to_objects()]
    if len(set(names)) < count:
        source.assume("two nodes have the same name, so all are known by their numbers.")
        names = numbers
    graph = nx.empty_graph(names, nx.MultiDiGraph if directed else nx.MultiGraph)
    for attribute, column in columns.items():
        set_attribute(graph, attribute, column)
    return graph


def _add_ties(graph: nx.MultiGraph, ends: np.ndarray, columns: Mapping[str, Column]) -> None:
    names, values = list(graph), {name: column.to_objects() for name, column in columns.items()}
    for place, (tail, head) in enumerate(ends.astype(int).tolist()):
        own = {name: column[place] for name, column in values.items()}
        graph.add_edges_from([(names[tail], names[head], own)])


def _warn_of_other_order(
    source: Source, graph: nx.MultiGraph, what: str, names: Sequence[str] | None
) -> None:
    """`names` may be those of all the nodes, or of one mode."""
    given = list(map(node_name, names or ()))
    wanted = set(given)
    own = [node for node in graph if node in wanted]
    if len(own) == len(given) and own != given:
        source.assume(
            f"the {what} are named in another order than its nodes. As in R, they are matched by "
            "position."
        )


def _keep_attributes(source: Source, graph: nx.MultiGraph, about: Mapping[str, RValue]) -> None:
    """Matrices and networks stay with the graph, for `edgecov`, and so do single values."""
    left_out = []
    for name, value in about.items():
        if value.is_single:
            graph.graph[name] = value.single()
        elif value.is_atomic and value.type != "STR" and len(value.shape) == 2:
            graph.graph[name], (rows, columns) = value.array(), value.axis_names()
            _warn_of_other_order(source, graph, f"rows of its matrix {name!r}", rows)
            if columns != rows:
                _warn_of_other_order(source, graph, f"columns of its matrix {name!r}", columns)
        elif value.classes == ["network"] and len(value["val"]) == len(graph):
            plain = copy.copy(source)
            plain.response = None  # Only the outer network's ties have values.
            other = ties.simplified(plain, _from_statnet(source, value), ())
            nx.set_edge_attributes(other, 1.0, "weight")
            graph.graph[name] = ties.as_matrix(other, list(other))
            _warn_of_other_order(source, graph, f"nodes of its network {name!r}", list(other))
        elif value:
            left_out.append(name)
    if left_out:
        source.assume(
            "these attributes of the network are not understood, and are left out: "
            f"{listed(left_out)}."
        )


def _from_statnet(source: Source, network: RValue) -> nx.MultiGraph:
    about, rows = network["gal"].named, network["val"].members
    if about["hyper"].single():
        raise source.error("it is a hypergraph. Save it as a two-mode network.")
    columns = _columns(source, "nodes", _by_attribute(rows))
    if absent := int(np.nansum(columns.pop("na", Column(np.zeros(0))).values)):
        source.assume(f"{absent:,} nodes are marked as missing, but are read like the others.")
    first_mode = int(about["bipartite"].single() or 0) if about.get("bipartite") else 0
    directed = about["directed"].single() and not first_mode
    graph = _nodes(source, len(rows), columns, "vertex.names", directed)
    edges = list(filter(None, network["mel"].members))  # A tie that was deleted leaves NULL.
    ends = np.array([[edge[end].node.value[0] - 1 for end in ("outl", "inl")] for edge in edges])
    _add_ties(graph, ends, _columns(source, "ties", _by_attribute([edge["atl"] for edge in edges])))
    _keep_attributes(source, graph, {k: one for k, one in about.items() if k not in _NETWORK_FLAGS})
    return with_modes(graph, list(graph)[first_mode:]) if first_mode else graph


def _from_igraph(source: Source, network: RValue) -> nx.MultiGraph:
    count, directed, tails, heads = network.members[:4]
    _, about, of_nodes, of_ties = network.members[8].members[:4]
    columns = _columns(source, "nodes", of_nodes.named)
    graph = _nodes(source, int(count.single()), columns, "name", directed.single())
    _add_ties(graph, np.c_[tails.array(), heads.array()], _columns(source, "ties", of_ties.named))
    _keep_attributes(source, graph, {k: one for k, one in about.named.items() if k not in _DRAWING})
    modes = columns.get("type")
    if modes is None or modes.has_levels or set(modes.values) != {0, 1} or graph.is_directed():
        return graph
    return with_modes(graph, [node for node, mode in zip(graph, modes.values, strict=True) if mode])


def read(source: Source) -> Ties | None:
    if (found := objects.find(source, ("network", "igraph"))) is None:
        return None
    with source.parsed_as(f"{found.kind} object"):
        if found.kind == "network":  # statnet gives no attribute of a tie a meaning of its own.
            return ties.listed(_from_statnet(source, found.value))
        return ties.listed(_from_igraph(source, found.value))._replace(weight_names=("weight",))
