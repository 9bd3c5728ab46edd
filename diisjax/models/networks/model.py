"""The ERGM behind the model interface."""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from diisjax.models import graphs
from diisjax.models.abilities import (
    Anchored,
    Capped,
    Incomplete,
    Phased,
    Presentable,
    PseudoLikelihood,
    Summable,
)
from diisjax.models.base import FEW_LANES, MANY_LANES, Model, Step, Traits
from diisjax.models.laws import GivenPrior
from diisjax.models.networks import (
    goodness,
    independent,
    inputs,
    jumps,
    kinds,
    neighbours,
    pseudo,
    views,
)
from diisjax.models.networks.census import Census, is_affordable, take_census
from diisjax.models.networks.formula import FORBIDDEN, Formula, read_formula
from diisjax.models.networks.independent import Pairs
from diisjax.models.networks.neighbours import HEADER
from diisjax.models.networks.space import Space
from diisjax.models.networks.toggles import Networks, toggle
from diisjax.models.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError
from diisjax.runtime.linalg import tidy
from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import Count

_TINY = 20  # Nodes up to which 32 chains share the overhead of a step.
_COARSE_PAIRS = 60  # Up to here a network's statistics take only some thousands of values.
_MOST_DENSE = 2000  # Nodes beyond which users get sparse matrices.
_JUMP_SHARE = 0.25  # Of the steps. A jump costs as much as the toggles of several.


def _width(nodes: int, links: Any) -> int:
    """Room for a node's neighbours: only a degenerate model comes near it."""
    wanted = 16 * (2 + int(links.sum(1).max()) // 4)
    return HEADER + (nodes - 1 if nodes <= jumps.MOST_NODES else min(nodes - 1, wanted))


def _matrix(nodes: int, tail: Any, head: Any, directed: bool) -> sparse.csr_array:
    ties = sparse.csr_array((np.ones(len(tail), int), (tail, head)), shape=(nodes, nodes))
    return ties if directed else ((ties + ties.T) > 0).astype(int)


class ERGM(Summable, Incomplete, Capped, Phased, PseudoLikelihood, Anchored, Presentable):
    """log f = coef . statistics, with the terms as statnet defines them.

    Args:
        graph: a networkx graph, or an adjacency matrix. A tie that was not observed is an edge
            with `na=True`, or NaN.
        formula: such as "edges + nodematch('office') + gwesp(0.5, fixed=TRUE)".
        prior: NumPyro distributions by name. Defaults: `coef` Normal(0, 10), divided by the
            covariate's sd for a term that has one, and then wider for `edges`; `decay`, for terms
            with `fixed=FALSE`, LogNormal(-0.5, 0.75).
        nodes: node attributes, as a data frame or a dict of columns. They are matched to the
            nodes by name, or else by position.
        edge_covariates: a dict of [n, n] matrices for `edgecov`, matched in the same way.
        directed: by default, a networkx graph's own kind, or whether a matrix is asymmetric.
        bipartite: the attribute that tells two modes apart. Its lower value is statnet's b1.
        offset_coef: the coefficients of the `offset()` terms. -inf forbids their ties.
        constraints: "blockdiag('attr')" allows ties only between nodes that share that attribute.
    """

    formula: Formula
    space: Space
    starts: Networks  # The data with its unseen ties absent, and two extremes.
    pulls: Any  # As `jumps` takes them. None in a large network.
    densest: Any  # The statistics of the complete network.
    unseen: Any  # [pairs, 2], or None.
    sums: tuple[Pairs | None, Pairs | None]  # All pairs and the unseen, if ties are independent.
    bases: tuple[Pairs | None, Pairs | None]  # The same for the offsets alone, at the anchor.
    census: Census | None  # Of a tiny network, once it is being fitted.
    observed: Any
    prior: Prior
    is_held: bool = eqx.field(static=True, default=False)
    null_values: ClassVar[dict[str, float | None]] = {"decay": None}

    def __init__(
        self,
        graph: Any,
        formula: str = "edges",
        prior: GivenPrior = None,
        *,
        nodes: Any = None,
        edge_covariates: Mapping[str, Any] | None = None,
        directed: bool | None = None,
        bipartite: Any = None,
        offset_coef: Any = None,
        constraints: str | None = None,
    ) -> None:
        found = graphs.read_graph(graph)
        net, space = inputs.read_network(
            found, nodes, edge_covariates, directed, bipartite, constraints
        )
        parsed, self.prior = read_formula(formula, net, space, offset_coef, prior)
        for name, value in self.fields_for(parsed, space, found.ties, found.unseen).items():
            setattr(self, name, value)

    @staticmethod
    def fields_for(formula: Formula, space: Space, ties: Any, gaps: Any = None) -> dict[str, Any]:
        """All but the prior. `ties` and `gaps` are sparse matrices."""
        terms, nodes, directed, own = (
            formula.kinds,
            space.nodes,
            space.directed,
            len(formula.labels),
        )
        total = lambda ties: terms.total(views.Sparse(ties, directed))  # noqa: E731
        ties = ties.astype(int)
        unseen = np.transpose(np.zeros((2, 0), int) if gaps is None else gaps.nonzero())
        unseen = unseen[space.allows(*unseen.T) & (directed | (unseen[:, 0] < unseen[:, 1]))]
        if len(unseen) == space.pairs:
            raise InputError("No tie was observed: all are missing, so nothing can be fitted.")
        if np.any(total(ties)[own:][formula.offsets <= FORBIDDEN]):
            raise InputError("The network has a tie that an offset of -inf forbids. Remove it.")

        networks, pulls = [ties, _matrix(nodes, [], [], directed), ties], None
        if nodes <= jumps.MOST_NODES:
            tail, head = space.some_pairs(nodes**2)
            allowed = terms.at(tail, head)[:, own:] @ (formula.offsets <= FORBIDDEN) == 0
            networks[2] = _matrix(nodes, tail[allowed], head[allowed], directed)
            one = _matrix(nodes, tail[allowed][:1], head[allowed][:1], directed)
            pulls = np.array(
                [total(one) - total(networks[1]), total(networks[2]) - total(networks[2] - one)]
            )
        width = _width(nodes, (ties + ties.T) > 0)
        tables = np.array([neighbours.from_sparse(one, width) for one in networks])
        totals: Any = np.array([total(one) for one in networks])
        starts = Networks(cast(Array, tables), totals)

        def summed(terms: kinds.Joined) -> tuple[Pairs | None, Pairs | None]:
            if terms.is_dependent.any():
                return None, None
            missing = (
                independent.listed(terms, unseen[:, 0], unseen[:, 1], 1.0) if len(unseen) else None
            )
            return independent.every_pair(terms, space), missing

        sizes = np.cumsum([part.size for part in terms.parts])
        each_tie = kinds.Additive(*np.full((2, nodes, 1), 0.5))
        offsets = [part for part, stop in zip(terms.parts, sizes, strict=True) if stop > own]
        return {
            "formula": formula,
            "space": space,
            "starts": starts,
            "pulls": pulls,
            "densest": terms.total(views.Complete(space)),
            "unseen": unseen.astype(np.int32) if len(unseen) else None,
            "sums": summed(terms),
            "bases": summed(kinds.Joined((each_tie, *offsets))),
            "census": None,
            "observed": starts.statistics[0, :own],
            "is_held": False,
        }

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return self.formula.labels

    def describe(self) -> str:
        kind = "directed" if self.space.directed else "undirected"
        return f"{self.space.nodes} nodes, {kind}{', bipartite' * self.space.is_two_mode}"

    @property
    def is_exponential(self) -> bool:
        return not self.formula.curves

    def natural(self, theta: Array) -> Array:
        decays = len(self.formula.curves)
        return jnp.append(theta[:-decays], jnp.log(theta[-decays:])) if decays else theta

    def energy(self, eta: Array, statistics: Array) -> Array:
        decays = len(self.formula.curves)
        theta = jnp.append(eta[:-decays], jnp.exp(eta[-decays:])) if decays else eta
        return self.formula.weights(theta) @ statistics

    def log_base(self) -> Any:
        return self.starts.statistics[0, len(self.observed) :] @ self.formula.offsets

    @property
    def _ties(self) -> Any:
        out_degrees = self.starts.tables[0].reshape(self.space.nodes, -1)[:, 1]
        return out_degrees.sum() / (1 if self.space.directed else 2)

    @property
    def _density(self) -> Any:
        seen = self.space.pairs - (0 if self.unseen is None else len(self.unseen))
        return (self._ties + 0.5) / (seen + 1)

    @property
    def _is_edges(self) -> np.ndarray:
        return np.array(self.prior.parameters[0].labels) == "edges"

    def _log_odds(self) -> Array:
        """The `edges` coefficient that gives the data's density, beside the offsets alone."""
        target, pairs = jax.scipy.special.logit(self._density), self.bases[0]
        if pairs is None or not len(self.formula.offsets):
            return target
        shifts = pairs.statistics[:, 1:] @ self.formula.offsets
        return target - jax.nn.logsumexp(shifts, b=pairs.counts / pairs.counts.sum())

    def guess(self) -> Array:
        return jnp.append(self._is_edges * self._log_odds(), self.formula.first_decays)

    def pseudo_log_likelihood(self) -> Callable[[Array], Array]:
        return pseudo.log_likelihood(self.formula, self.space, self.starts.tables[0])

    def gaps(self) -> tuple[int, int] | None:
        return None if self.unseen is None else (len(self.unseen), self.space.pairs)

    def held(self) -> Model | None:
        return None if self.unseen is None else self.replaced(is_held=True)

    @property
    def sum_terms(self) -> float:
        if (pairs := self.sums[self.is_held]) is not None:
            return pairs.counts.shape[-1]
        return 2**self.space.most_pairs / 32 if self._needs_census else math.inf  # Like ones merge.

    @property
    def _needs_census(self) -> bool:
        return self.sums[0] is None and self.unseen is None and is_affordable(self.space)

    def ready_to_sum(self) -> "ERGM":
        if not self._needs_census:
            return self
        return self.replaced(census=take_census(self.formula.kinds, self.space))

    def _log_sum(self, pairs: Any, weights: Array, seen: Any) -> Array:
        return pairs.log_sum(weights) + (weights @ seen if self.is_held else 0)

    def log_normalizer(self, theta: Array) -> Array:
        weights = jax.vmap(self.formula.all_weights)(theta)
        if self.census is not None:
            return self.census.log_sum(weights)
        return self._log_sum(self.sums[self.is_held], weights, self.starts.statistics[0])

    def anchor(self, theta: Array) -> tuple[Array, Array]:
        """Independent ties at the data's density."""
        if self.bases[self.is_held] is None:
            raise InputError("Evidence needs offsets that depend on a pair of nodes alone.")
        start = theta.at[: len(self._is_edges)].set(self._is_edges * self._log_odds())
        weights = jnp.append(self._is_edges.any() * self._log_odds(), self.formula.offsets)
        seen = jnp.append(self._ties, self.starts.statistics[0, len(self.observed) :])
        return start, self._log_sum(self.bases[self.is_held], weights[None], seen)[0]

    def _lead(self, theta: Array) -> Array:
        """The complete network's log weight, less the data's."""
        weights = jax.vmap(self.formula.all_weights)(theta)
        return weights @ (self.densest - self.starts.statistics[0])

    @property
    def _entropy(self) -> Array:
        """Of one pair, at the data's density."""
        return jax.scipy.special.entr(jnp.array([self._density, 1 - self._density])).sum()

    def is_degenerate(self, theta: Array) -> Array:
        """Sparse networks weigh at most the data's weight over its probability, and a model that
        has `edges` makes the data likelier than independent ties do."""
        is_out_of_reach = (self.pulls is None) & (self.space.count.max() >= _TINY)
        return is_out_of_reach & (self._lead(theta) > self.space.pairs * self._entropy)

    def far_phase_may_matter(self, theta: Array) -> Array:
        """Unless the complete network weighs so much less than the data that a dense phase would
        too, with a quarter of all the entropy that it could have beyond the data's phase."""
        return self._lead(theta) > -0.25 * (math.log(2) - self._entropy) * self.space.pairs

    def near_data(self) -> "ERGM":
        if self.pulls is None or self.space.nodes <= _TINY:
            return self
        starts = jax.tree.map(lambda part: part[np.array([0, 1, 0])], self.starts)
        return self.replaced(pulls=None, starts=starts)

    @property
    def traits(self) -> Traits:
        """Clusters of triangles form and dissolve slowly."""
        nodes = self.space.nodes
        lanes = MANY_LANES if nodes <= _TINY else 1 if self.pulls is None else FEW_LANES
        cost = 0.5 * self.unseen.shape[-2] if self.is_held else 2 * nodes + (nodes > _TINY) * 300
        return Traits(cost, lanes, 256, self.space.most_pairs <= _COARSE_PAIRS)

    def initial(self, key: rng.Key, start: Array) -> Networks:
        which = jnp.maximum(start - 1, 0) * (not self.is_held)
        return jax.tree.map(lambda part: jnp.asarray(part)[which], self.starts)

    def _moves(self) -> Array:
        """Toggles in a step."""
        fewer = jnp.minimum(self._density, 1 - self._density) * self.space.pairs
        moves = (4 * (fewer + self.space.nodes)).astype(int)
        return jnp.asarray(2 * len(self.unseen)) if self.is_held else moves

    def settling_steps(self, start: Array) -> Count:
        """About every other toggle leads away from the complete network. Without jumps, the last
        start is the data."""
        if self.is_held or self.pulls is None:
            return 0
        return jnp.any(start == 3) * ((2 * self.space.pairs).astype(int) // self._moves())

    def kernel(self, theta: Array) -> Step:
        terms, weights = self.formula.kinds, jax.vmap(self.formula.all_weights)(theta)

        def toggles(key: rng.Key, state: Networks) -> Networks:
            # A network that has exploded is reported as such. To go on would take very long.
            moves = self._moves() * ~self.is_full(state)
            return toggle(
                key, state, terms, self.space, weights, moves, self.unseen if self.is_held else None
            )

        if self.is_held or self.pulls is None:
            return toggles
        space = jax.tree.map(jnp.asarray, self.space)
        jump = jumps.jumps(terms, space, weights, self._density, self.pulls)

        def step(key: rng.Key, state: Networks) -> Networks:
            is_due = rng.uniform(rng.fold_in(key, 0)) < _JUMP_SHARE
            state = lax.cond(is_due, jump, lambda _, state: state, rng.fold_in(key, 1), state)
            return toggles(rng.fold_in(key, 2), state)

        return step

    def statistics(self, state: Networks) -> Array:
        return tidy(state.statistics[:, : len(self.observed)])

    def is_full(self, state: Networks) -> Array:
        rows = state.tables.reshape(self.lanes, self.space.nodes, -1)
        room = rows.shape[2] - HEADER
        return (rows[..., 0].max(1) >= room) & (room < self.space.nodes - 1)

    def realize(self, state: Networks) -> Array:
        return state.tables

    def present(self, realized: Any) -> Any:
        nodes = self.space.nodes
        if is_traced(realized):
            return jax.vmap(lambda table: neighbours.to_dense(table, nodes))(realized)
        each = [neighbours.to_sparse(table, nodes) for table in realized]
        return each if nodes > _MOST_DENSE else np.array([one.toarray() for one in each])

    @property
    def data(self) -> Any:
        ties = self.present(self.starts.tables[:1])[0]
        if self.unseen is None:
            return ties
        tails, heads = np.asarray(self.unseen).T
        gaps = _matrix(self.space.nodes, tails, heads, self.space.directed) * np.nan
        return ties + gaps

    def features(self, data: Any) -> dict[str, Any]:
        modes = np.asarray(self.space.group) % 2 if self.space.is_two_mode else None
        return goodness.histograms(data, self.space.directed, modes)
