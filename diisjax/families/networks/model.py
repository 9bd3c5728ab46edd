"""The ERGM behind the model interface."""

import copy
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from diisjax.families.networks import (
    building,
    catalogue,
    exact,
    forecasts,
    goodness,
    inputs,
    jumps,
    kinds,
    neighbours,
    own_terms,
    pseudo,
    several,
    starts,
    temporal,
    views,
)
from diisjax.families.networks.arguments import Network
from diisjax.families.networks.building import Reading
from diisjax.families.networks.census import Census
from diisjax.families.networks.constraints import (
    read_constraints,
    space_for,
    violations,
    warn_if_complete,
)
from diisjax.families.networks.far_phase import far_phase_of
from diisjax.families.networks.formula import Formula, Parsed, formula_of
from diisjax.families.networks.independent import Pairs
from diisjax.families.networks.neighbours import HEADER
from diisjax.families.networks.operators import is_separable, terms_of
from diisjax.families.networks.own_terms import OwnTerms
from diisjax.families.networks.several import MOST_DENSE, Collection, Union
from diisjax.families.networks.space import DyadSpace, firsts_of
from diisjax.families.networks.starts import TINY_NETWORK
from diisjax.families.networks.strata import Strata, stratify
from diisjax.families.networks.swaps import swap
from diisjax.families.networks.toggles import Networks, toggle, toggle_among
from diisjax.families.networks.valued import terms as valued_terms
from diisjax.families.networks.valued.model import ValuedERGM
from diisjax.modelling.learning import Built, Source, build_alone
from diisjax.modelling.model import FEW_LANES, MANY_LANES, Model, Traits
from diisjax.modelling.parts import (
    Anchor,
    DataSets,
    Display,
    ExactSum,
    Identity,
    Joining,
    Latent,
    PrecisionRecall,
    PseudoLikelihood,
    Risks,
    SizeLimit,
    Step,
    first_of,
)
from diisjax.normalizer.reduced import Form
from diisjax.priors.distributions import GivenPrior
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError
from diisjax.runtime.linalg import tidy
from diisjax.runtime.staging import is_traced, on_host
from diisjax.runtime.types import Count, Floats, GraphLike, Ints, Real, TableLike, certain

_TOGGLE = 0.5  # Roughly the microseconds that `_step_cost` allows for one proposal.
_COARSE_PAIRS = 60  # Up to here a network's statistics take only some thousands of values.


def _check_name(name: str) -> None:
    if name in valued_terms.TERMS.keys() - catalogue.TERMS.keys():
        raise InputError(
            f"{name} is a term for networks whose ties are counts. Name those with response= "
            "(--response)."
        )
    catalogue.check_name(name)


def _build_one(reading: Reading, net: Network) -> tuple[Parsed, dict[str, object]]:
    limits = read_constraints(reading.constraints, net)
    space = space_for(net, limits)
    warn_if_complete(net, space)
    build = reading.builder(lambda call, net: [catalogue.build(call, net)])
    terms = terms_of(reading.calls, net, build)
    parsed = formula_of(terms, net, space, reading.offset_coef, violations(net, limits))
    return parsed, ERGM.fields_for(parsed.formula, space, net.ties, net.unseen)


def _build(readings: Sequence[Reading]) -> Built:
    return building.build_together(readings, _build_one)


class _BinaryOrValued(type(Model)):  # type: ignore[misc]
    """It lets one name serve both kinds of network, as statnet's `ergm` does."""

    def __call__(cls, *args: object, **options: object) -> object:
        reference = str(options.get("reference") or "Bernoulli").lstrip("~ ")
        if options.get("response") is None and reference == "Bernoulli":
            return super().__call__(*args, **options)
        return ValuedERGM(*args, **options)  # type: ignore[arg-type]

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, ValuedERGM) or bool(super().__instancecheck__(instance))


class ERGM(Model, metaclass=_BinaryOrValued):
    """log f = coef . statistics, with the terms as statnet defines them.

    Args:
        graph: a networkx graph, or an adjacency matrix. A tie that was not observed is an edge
            with `na=True`, or NaN. Or several networks, in a list or in a dict by name.
        formula: such as "edges + nodematch('office') + gwesp(0.5, fixed=TRUE)".
        prior: NumPyro distributions by name. Defaults: `coef` Normal(0, 10), divided by the
            covariate's sd for a term that has one, and then wider for `edges`; `decay`, for terms
            with `fixed=FALSE`, LogNormal(-0.5, 0.75).
        nodes: node attributes, as a data frame or a dict of columns. They are matched to the
            nodes by name, or else by position. For several networks, one table or a list.
        edge_covariates: a dict of [n, n] matrices or graphs for `edgecov`, matched in the same way.
            For several networks, each may be a list.
        directed: by default, a networkx graph's own kind, or whether a matrix is asymmetric.
        bipartite: the attribute that tells two modes apart. Its lower value is statnet's b1.
        offset_coef: the coefficients of the `offset()` terms. -inf forbids their ties.
        constraints: statnet's `bd`, `blockdiag`, `blocks`, `edges`, `fixallbut`, `fixedas` and
            `odegrees`, joined by "+".
        series: whether the networks are waves of one. Each is then modelled given the one before.
        formation, dissolution: tergm's older way to write `Form(~...) + Persist(~...)`.
        terms: your own, by their names in the formula. Each is a function from an adjacency matrix
            of floats to a number or a vector, which JAX can trace.
        response: the attribute of the ties that holds their values, if they are counts. A matrix
            holds them itself. The formula then takes the terms of valued networks.
        reference: the values' distribution when all coefficients are 0: "Poisson", which is the
            default, "Geometric", "Binomial(n)" or "DiscUnif(a, b)".
    """

    formula: Formula
    space: DyadSpace
    starts: Networks  # The data with its unseen ties absent, and two extremes.
    pulls: Floats  # As `jumps` takes them. None in a large network.
    block_pairs: Ints | None  # The free pairs, if small blocks jump one by one instead.
    strata: Strata | None
    densest: Floats  # The statistics of the complete network.
    unseen: Ints  # [pairs, 2], or None.
    sums: tuple[Pairs | None, Pairs | None]  # All pairs and the unseen, if ties are independent.
    bases: tuple[Pairs | None, Pairs | None]  # The same for the offsets alone, at the anchor.
    census: Census | None  # Of a tiny network, once it is being fitted.
    observed: Floats
    prior: Prior
    log_odds: Floats  # The intercepts that give the data's density.
    collection: Collection | None  # Of several networks.
    source: Source
    is_held: bool = eqx.field(static=True, default=False)
    null_values: ClassVar[dict[str, float | None]] = {"decay": None}

    def __init__(
        self,
        graph: GraphLike,
        formula: str = "edges",
        prior: GivenPrior = None,
        *,
        nodes: TableLike | None = None,
        edge_covariates: Mapping[str, GraphLike] | None = None,
        directed: bool | None = None,
        bipartite: object = None,
        offset_coef: Floats | None = None,
        constraints: str | None = None,
        series: bool = False,
        formation: str | None = None,
        dissolution: str | None = None,
        terms: OwnTerms | None = None,
        response: str | None = None,
        reference: str | None = None,
        **others: object,
    ) -> None:
        building.refuse_others(others)
        if formation is not None or dissolution is not None:
            formula, series = temporal.separable_formula(formula, formation, dissolution), True
        calls, own = building.calls_and_terms(formula, terms, _check_name)
        net = inputs.read_network(graph, nodes, edge_covariates or {}, directed, bipartite, series)
        if isinstance(net, Union):
            temporal.check_waves(calls, net, series)
            if series:
                has_halves = is_separable(calls)
                net = several.transitions(net, temporal.lags_in(calls, has_halves), has_halves)
        reading = Reading(net, calls, constraints, copy.deepcopy(offset_coef), own)
        written = building.as_written(formula, constraints, offset_coef)
        build_alone(self, _build, reading, prior, written)

    @staticmethod
    def fields_for(
        formula: Formula,
        space: DyadSpace,
        ties: sparse.csr_array,
        missing: sparse.csr_array | None = None,
    ) -> dict[str, Any]:
        """All but the prior and the source. `ties` and `missing` are sparse matrices."""
        ties = ties.astype(int)
        unseen = np.transpose(np.zeros((2, 0), int) if missing is None else missing.nonzero())
        unseen = unseen[space.allows(*unseen.T) & (space.directed | (unseen[:, 0] < unseen[:, 1]))]
        if len(unseen) == space.pairs:
            raise InputError("No tie was observed: all are missing, so nothing can be fitted.")
        block_pairs = starts.pairs_of_blocks(formula, space)
        first, pulls = starts.networks(formula, space, ties, block_pairs is not None)
        is_tiny = space.largest <= TINY_NETWORK or block_pairs is not None
        each_tie = (kinds.Additive(*np.full((2, space.nodes, 1), 0.5)),)
        base = (formula.parts(formula.intercepts) or each_tie) + formula.offset_parts
        return {
            "formula": formula,
            "space": space,
            "starts": first,
            "pulls": pulls,
            "block_pairs": block_pairs,
            "strata": None if is_tiny else stratify(formula.kinds, space, ties),
            "densest": formula.kinds.total(views.Complete(space)),
            "unseen": unseen.astype(np.int32) if len(unseen) else None,
            "sums": starts.summed(formula.kinds, space, unseen),
            "bases": starts.summed(kinds.Joined(base), space, unseen),
            "census": None,
            "observed": first.statistics[0, : len(formula.labels)],
            "log_odds": starts.log_odds(formula, space, ties, unseen),
            "collection": None,
            "is_held": False,
        }

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return self.formula.labels

    def describe(self) -> str:
        return building.described(self.space, self.collection)

    @property
    def form(self) -> Form:
        return self.formula.form

    def log_base(self) -> Real:
        return self.starts.statistics[0, len(self.observed) :] @ self.formula.offsets

    @property
    def out_degrees(self) -> Ints:
        return self.starts.tables[0].reshape(self.space.nodes, -1)[:, 1]

    @property
    def tie_count(self) -> Real:
        return self.out_degrees.sum() / (1 if self.space.directed else 2)

    @property
    def _mean_degree(self) -> Real:
        """In neighbours, and never 0."""
        return self.starts.tables[0].reshape(self.space.nodes, -1)[:, 0].mean() + 0.1

    @property
    def density(self) -> Real:
        seen = self.space.pairs - (0 if self.unseen is None else len(self.unseen))
        return (self.tie_count + 0.5) / (seen + 1)

    def guess(self) -> Array:
        places = self.formula.coefficient_of
        coef = jnp.zeros(places[-1] + 1).at[places[self.formula.intercepts]].set(self.log_odds)
        return jnp.append(coef, self.formula.first_decays)

    @property
    def _is_separable(self) -> bool:
        return self.collection is not None and self.collection.carried is not None

    @property
    def exact_sum(self) -> ExactSum | None:
        return exact.exact_sum_of(self)

    @property
    def latent(self) -> Latent | None:
        if self.unseen is None:
            return None
        return Latent(lambda: self, lambda: self.replaced(is_held=True), self.unseen.shape[-2])

    @property
    def pseudo_likelihood(self) -> PseudoLikelihood:
        return lambda: pseudo.regression(self.formula, self.space, self.starts.tables[0])

    @property
    def anchor(self) -> Anchor:
        return functools.partial(exact.anchor, self)

    @property
    def size_limit(self) -> SizeLimit:
        return SizeLimit(self._is_full)

    @property
    def risks(self) -> Risks:
        return Risks(far_phase=far_phase_of(self))

    @property
    def joining(self) -> Joining:
        def options() -> dict[str, str]:
            return {"kind": building.spelled_kind(self.space.directed, self.space.is_two_mode)}

        return Joining(self.source, options)

    @property
    def display(self) -> Display:
        def value_count() -> Count:
            """A separable model holds each pair twice: where ties form, and where they persist."""
            return self.space.pairs // (2 if self._is_separable else 1)

        sets = None
        if self.collection is not None:
            sets = DataSets(self.collection.names, self.observed_apart, self.statistics_apart)
        shown = Display(value_count, self._present, self._histograms, data_sets=sets)
        if self.collection is None or self.collection.waves is None:
            return shown
        return shown._replace(forecasts=self._forecasts)

    def _forecasts(self, simulated: Iterable[GraphLike]) -> dict[str, PrecisionRecall]:
        space, collection = on_host((self.space, certain(self.collection)))
        return forecasts.precision_and_recall(space, collection, self.data, simulated)

    @property
    def identity(self) -> Identity:
        data = (self.data,) if self.collection is None else tuple(self.data.values())
        pairs, conserved = self._fixed_pairs(), self.space.conserved
        is_conserved = np.array([conserved == what for what in ("edges", "odegrees")])
        given = (pairs, is_conserved) if len(pairs) or conserved else ()
        if not self.formula.kinds.holds_code:
            return Identity(data, given)
        return Identity(
            data, given, lambda _: {"likelihood": (self.starts.statistics, self.densest)}
        )

    @property
    def _step_cost(self) -> float:
        """From shapes alone. Ties, which it follows, are not known under a trace."""
        nodes = self.space.nodes
        if self.is_held:
            return 0.5 * self.unseen.shape[-2]
        if self.block_pairs is not None:
            return max(nodes, 0.4 * self.block_pairs.shape[-2])
        return (2 * nodes + (nodes > TINY_NETWORK) * 300) * (2 if self.space.conserved else 1)

    @property
    def traits(self) -> Traits:
        """Clusters of triangles form and dissolve slowly. Lanes share the overhead of a jump."""
        nodes, has_jumps = self.space.nodes, not (self.pulls is None and self.block_pairs is None)
        is_small = has_jumps and nodes <= 2 * jumps.MOST_NODES
        lanes = MANY_LANES if nodes <= TINY_NETWORK else FEW_LANES if is_small else 1
        cost = self._step_cost * (1 + own_terms.move_cost(self.formula.kinds, self.space) / _TOGGLE)
        return Traits(cost, lanes, 256, self.space.most_pairs <= _COARSE_PAIRS)

    def initial(self, key: rng.Key, start: Array) -> Networks:
        which = jnp.maximum(start - 1, 0) * (not self.is_held)
        return jax.tree.map(lambda part: jnp.asarray(part)[which], self.starts)

    def toggles_in_step(self) -> Array:
        fewer = jnp.minimum(self.density, 1 - self.density) * self.space.pairs
        # The jumps of small blocks already visit every node, and further toggles would not help.
        for_each_node = 4 if self.block_pairs is None else 1 / 4
        moves = jnp.ceil(4 * fewer + for_each_node * self.space.nodes).astype(int)
        return jnp.asarray(2 * len(self.unseen)) if self.is_held else moves

    def kernel(self, theta: Array) -> Step:
        terms, weights = self.formula.kinds, jax.vmap(self.formula.all_weights)(theta)

        def toggles(key: rng.Key, state: Networks) -> Networks:
            # A network that has exploded is reported as such. To go on would take very long.
            moves = self.toggles_in_step() * ~self._is_full(state)
            if self.space.conserved:
                return swap(key, state, terms, self.space, weights, moves)
            if self.is_held:
                return toggle_among(key, state, terms, self.space, weights, moves, self.unseen)
            return toggle(
                key, state, terms, self.space, weights, moves, self.strata, self._mean_degree
            )

        moves = [*self._jumps(weights), toggles]

        def step(key: rng.Key, state: Networks) -> Networks:
            for index, move in enumerate(moves):
                state = move(rng.fold_in(key, index), state)
            return state

        return step if len(moves) > 1 else toggles

    def _jumps(self, weights: Array) -> list[jumps.Jump]:
        """The moves between phases that come before the toggles of each step."""
        terms, space = self.formula.kinds, jax.tree.map(jnp.asarray, self.space)
        if self.block_pairs is not None:
            pairs = jnp.asarray(self.unseen if self.is_held else self.block_pairs)
            return [jumps.of_blocks(terms, space, weights, pairs)]
        if self.pulls is None or self.is_held:
            return []
        of_whole = jumps.of_whole(terms, space, weights, self.density, self.pulls)
        # With more data the posterior is narrow, and does not reach the phases of single shapes.
        if self.traits.is_coarse:
            return [of_whole, jumps.of_groups(terms, space, weights)]
        return [of_whole]

    def statistics(self, state: Networks) -> Array:
        return tidy(state.statistics[:, : len(self.observed)])

    def _is_full(self, state: Networks) -> Array:
        rows = state.tables.reshape(self.lanes, self.space.nodes, -1)
        room = rows.shape[2] - HEADER
        return (rows[..., 0].max(1) >= room) & (room < self.space.largest - 1)

    def realize(self, state: Networks) -> Array:
        return state.tables

    def _present(self, realized: Floats) -> GraphLike:
        nodes, collection = self.space.nodes, self.collection
        if is_traced(realized):
            dense = jax.vmap(lambda table: neighbours.to_dense(table, nodes))(realized)
            return dense if collection is None else collection.apart_dense(dense)
        return self.as_given([neighbours.to_sparse(table, nodes) for table in realized])

    def as_given(self, each: list[sparse.csr_array]) -> GraphLike:
        if self.collection is not None:
            return self.collection.apart([*map(self.collection.merged, each)])
        return each if self.space.nodes > MOST_DENSE else np.array([one.toarray() for one in each])

    @property
    def data(self) -> GraphLike:
        ties = neighbours.to_sparse(self.starts.tables[0], self.space.nodes)
        if self.unseen is not None:
            ties = ties + starts.matrix(self.space, np.asarray(self.unseen).T) * np.nan
        return first_of(self.as_given([ties]))

    def _fixed_pairs(self) -> np.ndarray:
        """[pairs, 2]: those that a matrix holds as they were seen, as most constraints do."""
        held = [
            np.asarray(part.values) != 0
            for part in self.formula.forbidding_parts
            if isinstance(part, kinds.Matrix)
        ]
        if not held:
            return np.zeros((0, 2), int)
        is_fixed = np.any(held, 0)
        if self._is_separable:  # Each pair is free in one of the two halves, unless it is fixed.
            is_fixed = np.all(np.split(is_fixed, 2), 0)
        tails, places = np.nonzero(is_fixed)
        space, sizes = on_host(self.space), self.space.sizes or (self.space.nodes,)
        heads = firsts_of(sizes)[tails] + places
        is_pair = places < np.repeat(sizes, sizes)[tails]
        pairs = np.column_stack([tails, heads])[is_pair]
        return pairs[space.allows(*pairs.T) & (pairs[:, 0] != pairs[:, 1])]

    @property
    def set_names(self) -> tuple[str, ...]:
        return () if self.collection is None else self.collection.names

    def observed_apart(self) -> list[list[tuple[str, float]]]:
        each = self.statistics_apart(self.starts.tables[:1])
        return [list(zip(self.statistic_names, one[0].tolist(), strict=True)) for one in each]

    def statistics_apart(self, realized: Floats) -> list[Floats]:
        space, terms = on_host((self.space, self.formula.kinds))
        ties = (neighbours.to_sparse(table, space.nodes).astype(int) for table in realized)
        each = np.array([terms.total(views.Sparse(space, one, is_apart=True)) for one in ties])
        shape = (len(each), -1, len(self.set_names), each.shape[-1])
        return list(each.reshape(shape).sum(1).swapaxes(0, 1)[..., : len(self.observed)])

    def _histograms(self, data: GraphLike) -> dict[str, Floats]:
        space = on_host(self.space)
        if self.collection is None:
            return goodness.histograms(space, data)
        sizes = self.collection.sizes
        modes = None if space.modes is None else space.modes[: sum(sizes)]
        shown = DyadSpace.build(sum(sizes), space.directed, None, modes, sizes)
        return goodness.histograms(shown, several.side_by_side(list(data.values())))
