"""The graphs of an autologistic model, as weights on the pairs of neighbours.

The model only sees the product of two sites' values, so the arcs of a directed graph add up to a
weight on their pair: 1 for a tie in one direction, and 2 for one that is returned.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from diisjax.columns.spelling import listed
from diisjax.families.lattices.sited import check_neighbours, permuted
from diisjax.families.lattices.sites import Sites
from diisjax.inputs import graphs, labels
from diisjax.modelling.learning import require_same
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.types import GraphLike

# Sites times their most neighbours. The simulator holds a coupling for each, in each of its chains.
_MOST_WEIGHTED = 2**22
UNNAMED = ""


def read_graphs(given: GraphLike, weighted: bool) -> dict[str, graphs.Graph]:
    """By name. A single graph has the name `UNNAMED`."""
    is_several = isinstance(given, Mapping) and given and all(map(graphs.is_table, given.values()))
    found = {}
    for name, graph in given.items() if is_several else [(UNNAMED, given)]:
        try:
            own = graphs.read_values(graph, "weight", 1) if weighted else graphs.read_graph(graph)
        except InputError as error:
            raise InputError(f"In the graph {name!r}: {error}" if is_several else error) from None
        found[str(name)] = own._replace(ties=own.ties * 1.0)
    if weighted and all(np.all(own.ties.data == 1) for own in found.values()):
        notice("weighted=True has no effect, as no tie has a weight. Name that attribute weight.")
    return found


def as_undirected_if_symmetric(graph: graphs.Graph) -> graphs.Graph:
    """A lone graph that lists every pair both ways is an undirected one, whatever its class."""
    if not (graph.directed and graph.ties.nnz and graphs.is_symmetric(graph.ties)):
        return graph
    notice(
        "The graph is directed, but every tie is returned, so each pair counts once. To count each "
        "arc, pass it in a dict, as {'ties': graph}."
    )
    return graph._replace(directed=None)


def coordinates_of(
    given: GraphLike, found: dict[str, graphs.Graph], order: np.ndarray | None
) -> np.ndarray | None:
    """[sites, 2], if the leading graph came with them. They serve only for pictures."""
    graph = found[leading(found)]
    first = given if UNNAMED in found else list(given.values())[list(found).index(leading(found))]
    places = getattr(first, "coordinates", graph.attributes.get("pos"))
    if places is None and {"x", "y"} <= graph.attributes.keys():
        places = list(zip(graph.attributes["x"], graph.attributes["y"], strict=True))
    try:
        places = np.array(places, float)
    except (TypeError, ValueError):  # The attributes mean something else.
        return None
    if places.shape != (graph.ties.shape[0], 2) or not np.isfinite(places).all():
        return None
    return places if order is None else places[order]


def leading(found: dict[str, graphs.Graph]) -> str:
    """The graph by which the other inputs are matched: the first whose nodes have names."""
    return max(found, key=lambda name: found[name].names is not None)


def in_order_of(
    found: dict[str, graphs.Graph], places: np.ndarray | None, names: labels.Names, count: int
) -> dict[str, graphs.Graph]:
    """The leading graph's nodes are put in order by their `places`, and the others' by `names`."""
    ordered: dict[str, graphs.Graph] = {}
    for name, graph in found.items():
        own = places
        if name != leading(found):
            if graph.names is None and places is not None and np.any(np.diff(places) < 0):
                raise InputError(
                    f"The graph {name!r} does not name its nodes, and y and the graph "
                    f"{leading(found)!r} list them in different orders. Pass it as a labelled "
                    "matrix or a networkx graph."
                )
            own = labels.order(f"the graph {name!r}", graphs.names_for(graph, names), names)
        ties = graph.ties if own is None else permuted(graph.ties, own)
        check_neighbours("y", abs(ties) + abs(ties.T), graph.unseen, count)
        ordered[name] = graph._replace(ties=ties)
    return ordered


class Links(NamedTuple):
    """One data set's graphs.

    Attributes:
        pairs: for each graph, the symmetric matrix of the pairs' weights.
        sites: with the neighbours in any of the graphs.
        weights: [sites, degree, graphs], for each site's neighbours in the order of `sites`. None
            if there is one graph, in which all are 1.
    """

    pairs: list[sparse.csr_array]
    sites: Sites
    weights: np.ndarray | None


def _links(pairs: list[sparse.csr_array]) -> Links:
    joined = sparse.csr_array(sum(map(abs, pairs[1:]), abs(pairs[0])) > 0).sorted_indices()
    sites = Sites.on_graph(joined)
    if len(pairs) == 1 and np.all(pairs[0].data == 1):
        return Links(pairs, sites, None)
    if sites.slots * sites.degree > _MOST_WEIGHTED:
        raise InputError(
            f"With weights, arcs or several graphs, the sites times their most neighbours may be "
            f"{_MOST_WEIGHTED:,}, and here they are {sites.slots * sites.degree:,}."
        )
    site = np.repeat(np.arange(joined.shape[0]), np.diff(joined.indptr))
    weights = np.zeros((joined.shape[0], sites.degree, len(pairs)))
    for graph, own in enumerate(pairs if len(site) else ()):
        weights[site, np.arange(len(site)) - joined.indptr[site], graph] = own[site, joined.indices]
    return Links(pairs, sites, weights)


def links_for(each: Sequence[Mapping[str, graphs.Graph]]) -> tuple[list[Links], np.ndarray]:
    """For data sets that are fitted together; and the mean size of a weight in each graph.

    A matrix does not say whether it is directed. It is so if the same graph is in any data set.
    """
    require_same("graphs", [listed(sorted(own), len(own)) or "one" for own in each])
    pairs, units = [list[sparse.csr_array]() for _ in each], []
    for name in each[0]:
        given = [own[name] for own in each]
        has_arcs = any(own.directed or not graphs.is_symmetric(own.ties) for own in given)
        for found, (ties, _, _, directed, *_) in zip(pairs, given, strict=True):
            found.append(ties + ties.T if has_arcs and directed is not False else ties)
        sizes = np.abs(np.concatenate([own.ties.data for own in given]))
        if name != UNNAMED and not len(sizes):
            notice(f"The graph {name!r} has no tie, so its coupling only follows its prior.")
        units.append(sizes.mean() if len(sizes) else 1.0)
    return list(map(_links, pairs)), np.array(units)
