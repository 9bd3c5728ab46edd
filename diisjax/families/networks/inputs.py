"""From the arguments of `ERGM` to a network."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from diisjax.columns.spelling import spelled
from diisjax.families.networks.arguments import Network
from diisjax.families.networks.several import Part, Union, places_among
from diisjax.inputs import graphs, labels
from diisjax.priors.distributions import numbered
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.types import GraphLike, TableLike

MOST_NODES = 10_000
_MOST_IN_ALL = 100_000
_MANY_TIES = 20


def _spoken_names(nodes: TableLike, matrices: Mapping[Any, Any]) -> list[labels.Names]:
    """Every list of names that the other inputs might know the nodes by."""
    tables = [table for table in (nodes, *matrices.values()) if not graphs.is_graph(table)]
    spoken = [labels.along(table, 0) for table in tables]
    columns = (
        nodes.items()
        if hasattr(nodes, "items")
        else [(c, nodes[c]) for c in getattr(nodes, "columns", ())]
    )
    for name, column in columns:
        spoken.append(
            list(column) if labels.ID_COLUMN.fullmatch(str(name)) else labels.along(column, 0)
        )
    return list(spoken)


def _is_symmetric(graph: graphs.Graph) -> bool:
    return graphs.is_symmetric(graph.ties) and graphs.is_symmetric(graph.unseen)


def _is_directed(found: list[graphs.Graph], directed: bool | None) -> bool:
    symmetric = all(map(_is_symmetric, found))
    if directed is None:
        said = {graph.directed for graph in found} - {None}
        if len(said) > 1:
            raise InputError("Some networks are directed and some are not. Make them alike.")
        directed = said.pop() if said else not symmetric
    if not directed and not symmetric:
        raise InputError("directed=False, but some ties are not returned. Pass A + A.T.")
    if directed and symmetric and sum(graph.ties.count_nonzero() for graph in found) >= _MANY_TIES:
        notice(
            "The network is directed, but every tie is returned, as in an undirected one that is "
            "listed both ways. If so, pass directed=False."
        )
    return bool(directed)


def _copied(values: Mapping[Any, Any]) -> dict[Any, Any]:
    """A model keeps its network, to be built again with others. The user's may have changed by
    then. A graph's own copy goes down to its attributes."""

    def copied(value: Any) -> Any:
        if isinstance(value, Mapping):
            return _copied(value)
        if type(value) in (list, tuple):
            return type(value)(map(copied, value))
        is_container = hasattr(value, "copy") and not np.isscalar(value)
        return value.copy() if is_container else value

    return {name: copied(value) for name, value in values.items()}


def _one(
    graph: graphs.Graph, nodes: TableLike, matrices: Mapping[str, Any], directed: bool
) -> Network:
    count = graph.ties.shape[0]
    if not 2 <= count <= MOST_NODES:
        raise InputError(
            f"The network has {count:,} nodes; the simulator takes 2 to {MOST_NODES:,}. "
            "Fit a subnetwork of that size."
        )
    matrices = _copied({**graph.stored, **matrices})
    names = graphs.names_for(graph, *_spoken_names(nodes, matrices)) or list(range(count))
    given = {} if nodes is None else labels.columns_by_name("nodes", nodes, names)
    attributes = _copied(graph.attributes | given)
    return Network(
        names, directed, attributes, matrices, names, None, graph.unseen, ties=graph.ties
    )


def several(given: Any) -> dict[str, Any] | None:
    """By name, if `given` holds several networks or matrices."""
    if isinstance(given, Mapping):
        is_several = given and all(map(graphs.is_table, given.values()))
        return {str(name): one for name, one in given.items()} if is_several else None
    is_list = isinstance(given, list | tuple) and given and graphs.is_table(given[-1])
    if is_list or getattr(given, "ndim", 0) == 3:
        return dict(zip(numbered(len(given)), given, strict=True))
    return None


def _for_each(what: str, given: dict[str, Any], names: list[str], series: bool) -> list[Any]:
    if set(given) == set(names):
        return [given[name] for name in names]
    if tuple(given) != numbered(len(given)) or len(given) not in (len(names), len(names) - series):
        raise InputError(
            f"{what} has {len(given)} entries ({', '.join(list(given)[:5])}), for {len(names)} "
            "networks. Give one for each, or a single one for all."
        )
    return [None] * (len(names) - len(given)) + list(given.values())


def _union(
    given: dict[str, Any],
    nodes: TableLike,
    matrices: Mapping[str, Any],
    directed: Any,
    series: bool,
    read: Callable[[GraphLike], graphs.Graph],
) -> Union:
    names, found = list(given), [*map(read, given.values())]
    if (total := sum(graph.ties.shape[0] for graph in found)) > _MOST_IN_ALL:
        raise InputError(f"The networks have {total:,} nodes; the most is {_MOST_IN_ALL:,} in all.")
    if series and all(graph.aliases() for graph in found):
        found = [graph._replace(names=graph.aliases()) for graph in found]
    if series and len({graph.ties.shape for graph in found if graph.names is None}) > 1:
        raise InputError("The waves differ in size, so their nodes need names. Pass graphs.")
    directed, tables = _is_directed(found, directed), [None] * len(names)
    if isinstance(nodes, list | tuple) or (isinstance(nodes, Mapping) and set(nodes) == set(names)):
        listed = (
            nodes if isinstance(nodes, Mapping) else zip(numbered(len(nodes)), nodes, strict=True)
        )
        tables, nodes = _for_each("nodes", dict(listed), names, series), None
    each = {
        name: _for_each(f"The edge covariate {name!r}", own, names, series)
        for name, table in matrices.items()
        if (own := several(table))
    }
    parts = {}
    for k, (name, graph) in enumerate(zip(names, found, strict=True)):
        own = {key: values[k] for key, values in each.items() if values[k] is not None}
        try:
            parts[name] = _one(graph, tables[k], own, directed)
        except InputError as error:
            raise InputError(f"In network {name}: {error}") from None
    everyone = list({spelled(x): x for net in parts.values() for x in net.nodes}.values())
    columns = {} if nodes is None else labels.columns_by_name("nodes", nodes, everyone)
    once = {name: table for name, table in matrices.items() if name not in each}
    common = Network(everyone, directed, _copied(columns), _copied(once), everyone)
    shared = [
        Part.of(common, places_among(everyone, net.nodes)) if columns or once else net
        for net in parts.values()
    ]
    return Union.of(parts, shared)


def _with_modes(net: Network, attribute: Any) -> Network:
    names, modes = net.levels(attribute)
    if len(names) != 2 or net.directed:
        raise InputError(
            f"A two-mode network is undirected, and its attribute {attribute!r} has two values; "
            f"this one is {'' if net.directed else 'un'}directed, with {len(names)}."
        )
    if not isinstance(net, Union):
        return dataclasses.replace(net, modes=modes)
    each = zip(net.parts.items(), np.split(modes, np.cumsum(net.sizes)), strict=False)
    return Union.of({k: dataclasses.replace(one, modes=own) for (k, one), own in each}, net.shared)


def read_network(
    graph: GraphLike,
    nodes: TableLike,
    matrices: Mapping[str, Any],
    directed: bool | None,
    bipartite: Any,
    series: bool,
    response: str | None = None,
) -> Network:
    """With a `response`, the ties hold the values of that attribute."""
    given = several(graph)

    def read(one: GraphLike) -> graphs.Graph:
        return graphs.read_graph(one) if response is None else graphs.read_values(one, response)

    if series and len(given or ()) < 2:
        raise InputError("series=True needs a list of two networks or more, in the order of time.")
    net: Network
    if given is None:
        found = read(graph)
        net = _one(found, nodes, matrices, _is_directed([found], directed))
    else:
        net = _union(given, nodes, matrices, directed, series, read)
    return net if bipartite is None else _with_modes(net, bipartite)
