"""Networks, by diisjax and by ergmx's point estimate. Waves and households are from ergmx's data,
and the large networks are simulated."""

from typing import Any

import networkx as nx
import numpy as np

_FORMULAS = {
    "monks": "Form(~edges + mutual + cyclicalties + transitiveties) + Persist(~edges + mutual)",
    "households": "N(~edges + nodematch('gender') + absdiff('age') + kstar(2) + triangle)",
    "independent": "edges + nodecov('wealth') + nodefactor('cohort') + nodematch('village')",
    "hubs": "edges + nodecov('fame') + gwesp(0.1, fixed=TRUE)",
    "karate": "sum + nonzero + nodematch('club') + transitiveweights()",
    "messages": "sum + nonzero + nodematch('team') + nodeocov('rank') + mutual('min')",
}
_VALUED = {"response": "weight", "reference": "Poisson"}
_OPTIONS: dict[str, dict[str, Any]] = {"karate": _VALUED, "messages": _VALUED}


def _with_attributes(graph: nx.Graph, **columns: np.ndarray) -> nx.Graph:
    for node, attributes in graph.nodes.items():
        attributes.update({name: column[node].item() for name, column in columns.items()})
    return graph


def _villages(nodes: int = 1200) -> nx.Graph:
    """Independent ties. A continuous attribute gives every pair statistics of its own."""
    generator = np.random.default_rng(0)
    wealth, village = generator.exponential(0.2, nodes), np.arange(nodes) // 10
    first, second = np.triu_indices(nodes, 1)
    log_odds = -7 + 0.3 * (wealth[first] + wealth[second]) + 3 * (village[first] == village[second])
    is_tied = generator.logistic(size=len(first)) < log_odds
    graph = nx.empty_graph(nodes)
    graph.add_edges_from(np.c_[first, second][is_tied].tolist())
    return _with_attributes(graph, wealth=wealth, village=village, cohort=np.arange(nodes) % 4)


def _hubs(nodes: int = 4000) -> nx.Graph:
    """The expected degrees have a power law's tail, and some nodes introduce two neighbours."""
    weights = (nodes / np.arange(10, nodes + 10)) ** 0.5
    graph = nx.expected_degree_graph(4 * weights / weights.mean(), seed=0, selfloops=False)
    for node in range(5, nodes, 10):
        if len(neighbours := list(graph[node])) > 1:
            graph.add_edge(*neighbours[-2:])
    return _with_attributes(graph, fame=np.log(weights))


def _messages(nodes: int = 100) -> nx.DiGraph:
    """Counts from 0 to about 200. The two of a pair share a part, and so are returned in kind."""
    generator = np.random.default_rng(0)
    rank, team = generator.random(nodes), np.arange(nodes) % 5
    rates = np.exp(-0.5 + 4 * rank[:, None] + 1.5 * (team == team[:, None]))
    shared = np.triu(generator.poisson(np.minimum(rates, rates.T) / 5), 1)
    counts = generator.poisson(rates) * (1 - np.eye(nodes, dtype=int)) + shared + shared.T
    graph = nx.from_numpy_array(counts, create_using=nx.DiGraph)
    return _with_attributes(graph, rank=rank, team=team)


_SIMULATED = {
    "independent": _villages,
    "hubs": _hubs,
    "karate": nx.karate_club_graph,
    "messages": _messages,
}


def _graphs(name: str) -> Any:
    if name in _SIMULATED:
        return _SIMULATED[name]()
    from ergmx import datasets

    return (
        datasets.load("Goeyvaerts")
        if name == "households"
        else [datasets.load(f"samplk{k}") for k in (1, 2, 3)]
    )


def ours(name: str) -> str:
    from benchmarks.pairs.drawing import drawn
    from diisjax import models

    options = _OPTIONS.get(name, {"series": name == "monks"})
    return drawn(models.ERGM(_graphs(name), _FORMULAS[name], **options))


def theirs(name: str) -> str:
    import ergmx

    fit = ergmx.tergm if name == "monks" else ergmx.ergm
    data = ergmx.Networks(_graphs(name)) if name == "households" else _graphs(name)
    found = fit(data, _FORMULAS[name], eval_loglik=False, seed=0, **_OPTIONS.get(name, {}))
    errors = np.sqrt(np.diagonal(found.cov))
    return ", ".join(f"{a:.2f} ({b:.2f})" for a, b in zip(found.params, errors, strict=True))


def many(count: str) -> str:
    from benchmarks.pairs.drawing import drawn
    from diisjax import models

    graphs = [nx.gnp_random_graph(8 + k % 9, 0.25, seed=k) for k in range(int(count))]
    return drawn(models.ERGM(graphs, "edges + gwesp(0.5, fixed=TRUE)"))


def closure(how: str) -> str:
    """One model on 30 nodes, with `gwesp` as it is built in, or as a user would write it."""
    from benchmarks.pairs.drawing import drawn
    from diisjax import models

    def gwesp(ties: Any) -> Any:
        return np.exp(0.5) * (ties * (1 - (1 - np.exp(-0.5)) ** (ties @ ties))).sum() / 2

    graph = nx.connected_watts_strogatz_graph(30, 4, 0.3, seed=0)
    if how == "own":
        return drawn(models.ERGM(graph, "edges + closure", terms={"closure": gwesp}))
    return drawn(models.ERGM(graph, "edges + gwesp(0.5, fixed=TRUE)"))
