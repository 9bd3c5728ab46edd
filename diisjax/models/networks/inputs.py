"""From the arguments of `ERGM` to a network, and the pairs in it that can have a tie."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from diisjax.models import graphs, labels
from diisjax.models.networks.arguments import Network
from diisjax.models.networks.space import Space
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.syntax import bind, parse_calls

MOST_NODES = 10_000
_MANY_TIES = 20


def _spoken_names(nodes: Any, matrices: Mapping[Any, Any]) -> list[labels.Names]:
    """Every list of names that the other inputs might know the nodes by."""
    spoken = [labels.along(table, 0) for table in (nodes, *matrices.values())]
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


def _modes(net: Network, attribute: Any) -> np.ndarray:
    names, modes = net.levels(attribute)
    if len(names) != 2 or net.directed:
        raise InputError(
            f"A two-mode network is undirected, and its attribute {attribute!r} has two values; "
            f"this one is {'' if net.directed else 'un'}directed, with {len(names)}."
        )
    return modes


def _blocks(net: Network, constraints: str) -> np.ndarray:
    def check_name(name: str) -> None:
        if name != "blockdiag":
            raise InputError(
                f"The constraint {name} is not supported, only blockdiag(attr). To forbid other "
                "pairs, use offset(edgecov(x)) with offset_coef=[-inf]."
            )

    calls = parse_calls(constraints, "constraints", check_name)
    return net.levels(tuple(bind(call, ("attr",), 1)["attr"] for call in calls))[1]


def read_network(
    graph: graphs.Graph,
    nodes: Any,
    matrices: Mapping[str, Any] | None,
    directed: bool | None,
    bipartite: Any,
    constraints: str | None,
) -> tuple[Network, Space]:
    count = graph.ties.shape[0]
    if not 2 <= count <= MOST_NODES:
        raise InputError(
            f"The network has {count:,} nodes; the simulator takes 2 to {MOST_NODES:,}. "
            "Fit a subnetwork of that size."
        )
    symmetric = graphs.is_symmetric(graph.ties) and graphs.is_symmetric(graph.unseen)
    if directed is None:
        directed = not symmetric if graph.directed is None else graph.directed
    if not directed and not symmetric:
        raise InputError("directed=False, but some ties are not returned. Pass A + A.T.")
    matrices = {**graph.stored, **(matrices or {})}
    names = graphs.names_for(graph, *_spoken_names(nodes, matrices)) or list(range(count))
    given = {} if nodes is None else labels.columns_by_name("nodes", nodes, names)
    net = Network(names, bool(directed), graph.attributes | given, matrices, names, ties=graph.ties)
    if bipartite is not None:
        net = dataclasses.replace(net, modes=_modes(net, bipartite))
    blocks = None if constraints is None else _blocks(net, constraints)
    space = Space.build(count, net.directed, blocks, net.modes)
    tail, head = graph.ties.nonzero()
    for k in np.flatnonzero(~space.allows(tail, head))[:1]:
        raise InputError(
            f"The tie between {names[tail[k]]!r} and {names[head[k]]!r} lies within one mode, or "
            "across two blocks, where no tie can be. Remove it, or check bipartite and constraints."
        )
    if not space.pairs:
        raise InputError("No pair of nodes can have a tie. Check bipartite and constraints.")
    if count > 5 and graph.ties.sum() == space.pairs * (1 if net.directed else 2):
        notice(
            "Every pair of nodes has a tie. If the matrix holds distances or strengths, or the "
            "list has a row for every pair, keep only the pairs that count as ties."
        )
    if net.directed and symmetric and graph.ties.sum() >= _MANY_TIES:
        notice(
            "The network is directed, but every tie is returned, as in an undirected one that is "
            "listed both ways. If so, pass directed=False."
        )
    return net, space
