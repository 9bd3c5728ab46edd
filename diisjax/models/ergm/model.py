"""The ERGM behind the model interface."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy.sparse.csgraph import shortest_path

from diisjax import rng
from diisjax.errors import InputError
from diisjax.models import bitsets, graphs
from diisjax.models.base import Model, Step
from diisjax.models.ergm import simulator
from diisjax.models.ergm.statistics import Statistics
from diisjax.models.ergm.terms import Network, read_formula
from diisjax.models.prior import Parameter, Prior, Priors
from diisjax.staging import on_host, stage

_MOST_NODES = 1000  # A step's time grows with the square of this, or faster.


def _network(graph: Any, count: int, directed: bool, nodes: Any, matrices: Any) -> Network:
    names, attributes, stored = list(range(count)), {}, {}
    if graphs.is_networkx(graph):
        names, stored = list(graph), graph.graph
        keys = dict.fromkeys(key for _, values in graph.nodes(data=True) for key in values)
        attributes = {key: [graph.nodes[node].get(key) for node in graph] for key in keys}
    given = {} if nodes is None else dict(nodes.items())
    return Network(names, directed, attributes | given, {**stored, **(matrices or {})})


@stage()
def _observe(statistics: Statistics, adjacency: Array) -> Array:
    return statistics(statistics.pack(adjacency[..., None] > 0))[0]


class ERGM(Model):
    """log f = coef . statistics, with the terms as statnet defines them.

    Args:
        graph: a networkx graph, or an adjacency matrix.
        formula: such as "edges + nodematch('office') + gwesp(0.5, fixed=TRUE)".
        prior: NumPyro distributions by name. Default: `coef` Normal(0, 10), divided by the
            covariate's sd for `nodecov`, `absdiff` and `edgecov`.
        nodes: node attributes, as a dict of columns or a data frame, in the nodes' order.
        edge_covariates: a dict of [n, n] matrices for `edgecov`.
        directed: by default, a networkx graph's own kind, or whether a matrix is asymmetric.
    """

    adjacency: Any
    terms: Statistics
    observed: Any
    prior: Prior

    def __init__(
        self,
        graph: Any,
        formula: str = "edges",
        prior: Priors | None = None,
        *,
        nodes: Any = None,
        edge_covariates: Mapping[str, Any] | None = None,
        directed: bool | None = None,
    ) -> None:
        ties = graphs.ties(graph)
        count, symmetric = ties.shape[0], graphs.is_symmetric(ties)
        if not 2 <= count <= _MOST_NODES:
            raise InputError(
                f"The network has {count} nodes; the simulator takes 2 to {_MOST_NODES}. "
                "Fit a subnetwork of that size."
            )
        if directed is None:
            directed = graph.is_directed() if graphs.is_networkx(graph) else not symmetric
        if not directed and not symmetric:
            raise InputError("directed=False, but some ties are not returned. Pass A + A.T.")
        network = _network(graph, count, directed, nodes, edge_covariates)
        terms, matrices, tables = read_formula(formula, network)
        self.adjacency = ties.toarray().astype(np.int8)
        self.terms = Statistics(matrices, tables, terms, directed)
        self.observed = on_host(_observe(self.terms, self.adjacency))

        scales = np.full(len(terms), 10.0)
        for index, matrix in zip(self.terms.where("dyad"), matrices, strict=True):
            if terms[index].label.startswith(("nodecov", "absdiff", "edgecov")):
                scales[index] /= matrix[~np.eye(count, dtype=bool)].std() or 1
        defaults = {"coef": dist.Normal(np.zeros(len(terms)), scales)}
        self.prior = Prior.build([Parameter("coef", self.statistic_names)], defaults, prior)

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return tuple(term.label for term in self.terms.terms)

    @property
    def data(self) -> Any:
        return self.adjacency

    def describe(self) -> str:
        return f"{self.terms.nodes} nodes, {'directed' if self.terms.directed else 'undirected'}"

    @property
    def _dyads(self) -> int:
        return self.terms.nodes * (self.terms.nodes - 1) // (1 if self.terms.directed else 2)

    def _density(self) -> Array:
        ties = jnp.sum(self.adjacency, dtype=float)
        return (ties + 0.5) / (self.terms.nodes * (self.terms.nodes - 1) + 1)

    def guess(self) -> Array:
        is_edges = np.array(self.statistic_names) == "edges"
        return is_edges * jnp.log(self._density() / (1 - self._density()))

    def initial(self, key: rng.Key, start: Array) -> Array:
        complete = ~np.eye(self.terms.nodes, dtype=bool)[..., None]
        ties = jnp.where(start < 2, self.adjacency[..., None] > 0, complete & (start == 3))
        return self.terms.pack(ties)

    def _moves(self) -> Array:
        """Toggles in a step."""
        count, density = self.terms.nodes, self._density()
        return (4 * (jnp.minimum(density, 1 - density) * self._dyads + count)).astype(int)

    def settling_steps(self) -> Array:
        """Every other toggle leads away from the complete graph, or from the empty one."""
        return 2 * self._dyads // self._moves()

    def kernel(self, theta: Array) -> Step:
        toggle = simulator.toggles(self.terms, theta, self._moves())
        jump = simulator.jumps(self.terms, theta, self._density())
        return lambda key, state: toggle(rng.fold_in(key, 0), jump(rng.fold_in(key, 1), state))

    def statistics(self, state: Array) -> Array:
        return self.terms(state)

    def realize(self, state: Array) -> Array:
        return jnp.moveaxis(bitsets.unpack(state[0], self.terms.nodes), -1, 0).astype(jnp.int8)

    def features(self, data: Any) -> dict[str, Any]:
        """Distances stop at n - 1; pairs that no path joins are counted at 0."""
        ties, count = np.asarray(data, dtype=float), self.terms.nodes
        pairs = ~np.eye(count, dtype=bool) if self.terms.directed else np.triu(ties >= 0, 1)
        degrees = {"degree": ties.sum(1)}
        if self.terms.directed:
            degrees = {"out-degree": ties.sum(1), "in-degree": ties.sum(0)}
        distances = np.nan_to_num(shortest_path(ties, unweighted=True)[pairs], posinf=0)
        found = degrees | {
            "edgewise shared partners": (ties @ ties)[pairs & (ties > 0)],
            "distance (0: no path)": distances,
        }
        return {
            name: np.bincount(values.astype(int), minlength=count) for name, values in found.items()
        }
