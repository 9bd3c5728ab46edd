"""The valued ERGM behind the model interface."""

import copy
import functools
import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from scipy import sparse

from diisjax.families.networks import building, goodness, inputs, own_terms, several, views
from diisjax.families.networks.building import Reading
from diisjax.families.networks.formula import Formula
from diisjax.families.networks.independent import MOST_FOR_DRAWS, Pairs
from diisjax.families.networks.own_terms import OwnTerms
from diisjax.families.networks.several import Collection
from diisjax.families.networks.space import DyadSpace, firsts_of
from diisjax.families.networks.valued import fields, independent, summaries, sweeps
from diisjax.families.networks.valued import terms as valued_terms
from diisjax.families.networks.valued.fields import Networks, likely_range
from diisjax.families.networks.valued.kinds import ByValue, Covariance
from diisjax.families.networks.valued.proposals import Proposer, Tuning, longest_steps
from diisjax.families.networks.valued.pseudo import Regression
from diisjax.families.networks.valued.shapes import MOST_VALUE, Dispersion, Power, Reference
from diisjax.families.networks.valued.tables import TieValues
from diisjax.modelling.learning import Source, build_alone
from diisjax.modelling.model import FEW_LANES, MANY_LANES, Model, Traits
from diisjax.modelling.parts import (
    Anchor,
    Data,
    DataSets,
    Display,
    ExactSum,
    FarPhase,
    Identity,
    Joining,
    Latent,
    PseudoLikelihood,
    Risks,
    SizeLimit,
    Step,
    first_of,
)
from diisjax.priors.distributions import GivenPrior
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError
from diisjax.runtime.linalg import tidy
from diisjax.runtime.staging import numpy_for, on_host
from diisjax.runtime.types import Count, Floats, GraphLike, Ints, Real, TableLike, certain

_MOST_TERMS = 2**24  # Of an exact sum. A fit needs hundreds of sums, so beyond this it simulates.
_SMALL_TOTAL = 1024  # Of a network's values. It is quick to simulate, however empty the data is.
_REGRESSED_VALUES = 64  # Up to counts of 1,000, they then lie within an sd of each other.
# In one step. A value takes a few to forget itself, where a binary tie takes one, and the search
# for the posterior counts on a step that does about as much in any model.
_SWEEPS = 3
_FEW_PAIRS = 30  # Up to here the statistics take few values, and many chains share a step.


class ValuedERGM(Model):
    """log f = log reference + coef . statistics, for a network whose ties are counts.

    `ERGM` gives one if it is passed `response=` or `reference=`, and describes the arguments.

    Attributes:
        starts: where chains begin. They are the data with its unseen ties at 0; no ties at all; the
            data with its values doubled; and, if some are unseen, the data with those at twice the
            median value.
        pairs, unseen: all the pairs that may change, and the unseen ones, as `Rules.pairs`.
        regressed: a sample of the seen pairs for the pseudo-likelihood, and their weights.
        sums: the kinds of those pairs by their covariates, unless they are too many.
        mode: of the model with only the terms that leave ties independent.
        extremes: the statistics of networks far from the data.
        emptied: those of the network whose free pairs have no tie, even if an offset forbids that.
        largest: at least the data's largest value.
        room: without an upper bound, simulated values may reach about `room` times `largest`.
        tie_share: about the share of the pairs that have a tie.
    """

    formula: Formula
    space: DyadSpace
    reference: Reference
    starts: Networks
    pairs: Ints
    unseen: Ints | None
    tuning: Tuning
    regressed: tuple[Ints, Floats]
    sums: tuple[Pairs | None, Pairs | None]
    mode: independent.Mode
    extremes: Floats
    emptied: Floats
    observed: Floats
    prior: Prior
    collection: Collection | None
    source: Source
    largest: int = eqx.field(static=True)
    room: int = eqx.field(static=True)
    tie_share: float = eqx.field(static=True)
    is_held: bool = eqx.field(static=True)

    def __init__(
        self,
        graph: GraphLike,
        formula: str = "sum",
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
        if series or formation or dissolution:
            raise InputError(
                "Waves of a valued network are not modelled as a series. Pass the later waves as "
                "several networks, and each one's wave before as an edge covariate."
            )
        calls, own = building.calls_and_terms(formula, terms, valued_terms.check_name)
        attribute = str(response or "").lstrip("~ ")  # R writes it as a formula too.
        given = (graph, nodes, edge_covariates or {}, directed, bipartite)
        net = inputs.read_network(*given, series=False, response=attribute)
        offsets = copy.deepcopy(offset_coef)
        reading = Reading(net, calls, constraints, offsets, own, reference or "Poisson")
        written = building.as_written(formula, constraints, offset_coef) | {"response": response}
        build_alone(self, fields.build, reading, prior, written)

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return self.formula.labels

    def describe(self) -> str:
        return f"{building.described(self.space, self.collection)}, {self.reference} reference"

    def log_base(self) -> Real:
        return self.starts.statistics[0, len(self.observed) :] @ self.formula.offsets

    def guess(self) -> Array:
        return jnp.asarray(self.mode.coef)

    def values_up_to(self, times: int) -> np.ndarray:
        low, high = likely_range(self.reference, self.largest, times)
        return np.arange(low, high + 1)

    @property
    def _moving(self) -> Ints:
        return certain(self.unseen) if self.is_held else self.pairs

    # Where the normalizer is known.

    def _log_sum(self, times: int, theta: Array) -> Array:
        """If ties are independent, over the `values_up_to(times)`."""
        terms, weights = self.formula.kinds, jax.vmap(self.formula.all_weights)(theta)
        gains = independent.shapes_at(terms, self.values_up_to(times))
        gains -= independent.shapes_at(terms, np.array([self.reference.nearest_to_zero]))
        empty = (self.starts.statistics[0] if self.is_held else self.emptied) * ~terms.is_dependent
        return weights @ empty + independent.log_sum(
            certain(self.sums[self.is_held]), gains, weights
        )

    @property
    def _may_outgrow(self) -> bool:
        """Whether a term of single ties can outgrow the reference. A sum that is cut off would hide
        that, and the simulator's `far_phase` does not."""
        shapes = [part.shape for part in self.formula.kinds.parts if isinstance(part, ByValue)]
        return self.reference.high is None and any(
            isinstance(shape, Dispersion) or (isinstance(shape, Power) and shape.power != 1)
            for shape in shapes
        )

    @property
    def exact_sum(self) -> ExactSum | None:
        pairs, is_bounded = self.sums[self.is_held], self.reference.high is not None
        if pairs is None or self.formula.kinds.is_dependent.any() or self._may_outgrow:
            return None
        times = 2 if self.reference.name == "Poisson" else self.room
        if (terms := pairs.counts.shape[-1] * len(self.values_up_to(times))) > _MOST_TERMS:
            return None
        return ExactSum(
            terms,
            functools.partial(self._log_sum, times),
            refined=None if is_bounded else functools.partial(self._log_sum, 4 * times),
            is_too_slow=terms > MOST_FOR_DRAWS,
            has_poles=not is_bounded,  # Or so nearly that no surrogate follows.
        )

    @property
    def anchor(self) -> Anchor:
        def independent_ties(theta: Array) -> tuple[Array, Array]:
            has_dependent_offset = self.formula.kinds.is_dependent[len(self.observed) :].any()
            if has_dependent_offset or self.sums[self.is_held] is None:
                raise InputError(
                    "The evidence of a valued network needs offsets that leave ties independent, "
                    "and pairs that are not of millions of kinds."
                )
            return self.guess(), self._log_sum(self.room, self.guess()[None])[0]

        return independent_ties

    # The other optional parts.

    @property
    def latent(self) -> Latent | None:
        if self.unseen is None:
            return None
        return Latent(lambda: self, lambda: self.replaced(is_held=True), self.unseen.shape[-2])

    def changes(self, pairs: Ints, values: Ints) -> Array:
        """[pairs, values, statistics]: the change from the data, if one pair had each value."""
        table = self._table(jnp.asarray(self.starts.values[0]))
        return sweeps.changes(table, self.formula.kinds, self._rules(pairs), values)

    @property
    def pseudo_likelihood(self) -> PseudoLikelihood:
        def regression() -> Regression:
            (pairs, weights), ends = self.regressed, likely_range(self.reference, self.largest, 1)
            values, widths = independent.spaced(*ends, _REGRESSED_VALUES)
            is_seen = self.seen_at(pairs)[:, None] == values
            changes = self.changes(pairs, values.astype(np.int32))
            return Regression.of(changes, self.formula.offsets, jnp.log(widths - is_seen), weights)

        return regression

    def _is_full(self, values: Array) -> Array:
        """A distribution that the largest value cuts off has mass well below that value too. In a
        large network the values' total is limited as well, since a dense one is slow to simulate
        long before any one value is large."""
        moved = jnp.where(values == self.starts.values[0], 0, values)  # A fixed pair may be larger.
        is_near = moved.max(-1) > 0.75 * self.values_up_to(self.room)[-1]
        is_full = is_near & (self.reference.high is None)
        if self.space.largest <= fields.MOST_FILLED:
            return is_full
        seen = jnp.abs(self.starts.values[0]).sum(dtype=int) + max(
            2 * self.space.nodes, _SMALL_TOTAL
        )
        return is_full | (jnp.abs(values).sum(-1, dtype=int) > self.room * seen)

    @property
    def size_limit(self) -> SizeLimit:
        def enlarged() -> "ValuedERGM | None":
            has_more = self.room < 32 and self.room * self.largest <= 2 * MOST_VALUE
            return self.replaced(room=4 * self.room) if has_more else None

        return SizeLimit(lambda state: self._is_full(state.values), enlarged)

    def _is_outweighed(self, theta: Array) -> Array:
        """The networks like the data together weigh the data's weight over its probability among
        them. That probability is no less than under independent ties, but for a slack of about 1
        in its log for each parameter. So a larger lead than that outweighs them all."""
        weights = jax.vmap(self.formula.all_weights)(theta)
        leads = weights @ (self.extremes - self.starts.statistics[0]).T
        share_seen = 1 - (0 if self.unseen is None else len(self.unseen) / len(self.pairs))
        return jnp.any(leads > len(self.observed) + 10 - self.mode.log_likelihood / share_seen, 1)

    @property
    def risks(self) -> Risks:
        def travel_steps(start: Array) -> Count:
            """A count of m that was doubled lies sqrt(m) sd too high."""
            return jnp.where(jnp.any(start >= 2), int(math.sqrt(self.largest) / 2), 0)

        return Risks(FarPhase(lambda: None, self._is_outweighed, self._is_outweighed, travel_steps))

    @property
    def joining(self) -> Joining:
        def options() -> dict[str, str]:
            kind = building.spelled_kind(self.space.directed, self.space.is_two_mode)
            return {"kind": kind, "reference": str(self.reference)}

        return Joining(self.source, options)

    @property
    def identity(self) -> Identity:
        given = () if self.pairs.shape[-2] == self.space.pairs else (self.pairs,)
        found = Identity(tuple(self.matrices(self.data)), given)
        if not self.formula.kinds.holds_code:
            return found
        return found._replace(user_code=lambda _: {"likelihood": self.starts.statistics})

    # The simulator.

    @property
    def traits(self) -> Traits:
        terms, pairs = self.formula.kinds, self._moving.shape[-2]
        share, size = self.tie_share, self.space.largest
        visit = 0.08 + own_terms.move_cost(terms, self.space)
        visits = min(4 * share, 1)
        if terms.looks_around:  # It walks over the common neighbours, of which there are so many.
            visit, visits = visit + 0.1 + 0.03 * share**2 * size, min(visits + share**2 * size, 1)
        cost = _SWEEPS * (pairs * visits * visit + 0.004 * self.space.nodes * size)
        lanes = MANY_LANES if cost < 10 else FEW_LANES if cost < 100 else 1
        return Traits(cost, lanes, 256, self.pairs.shape[-2] <= _FEW_PAIRS)

    def initial(self, key: rng.Key, start: Array) -> Networks:
        which = jnp.where(start == 3, 3, 0) if self.is_held else jnp.maximum(start - 1, 0)
        return jax.tree.map(lambda part: jnp.asarray(part)[which], self.starts)

    def _table(self, values: Array) -> TieValues:
        terms = self.formula.kinds
        return TieValues.of(values, self.space, terms.holds(Covariance), terms.looks_around)

    def _rules(self, pairs: Ints) -> sweeps.Rules:
        log_factorials = gammaln(jnp.arange(max(self.values_up_to(self.room)[-1], 0) + 1) + 1.0)
        return sweeps.Rules(pairs, log_factorials, self.space.directed)

    def _proposer(self, weights: Array) -> Proposer:
        """The steps follow the curvature of the terms of single ties, at their mean covariates."""
        values, tuning = self.values_up_to(self.room), self.tuning
        some = jnp.asarray(self.pairs[:: 1 + len(self.pairs) // 256]).T
        means = weights * self.formula.kinds.at(some[0], some[1]).mean(0)
        shapes = independent.shapes_at(
            self.formula.kinds, jnp.arange(values[0], values[-1] + 1), only_smooth=True
        )
        chances = jnp.bincount(tuning.values - values[0], length=len(values)) / len(tuning.values)
        if self.is_held:  # The pairs are few, and their chains start at 0.
            tuning = tuning._replace(visited=np.float32(1))
        steps = longest_steps(values, means @ shapes)
        dropped = jnp.interp(jnp.arange(values[0], values[-1] + 1), tuning.knots, tuning.dropped)
        tables = (own.astype(jnp.float32) for own in (chances, steps, dropped))
        return Proposer(tuning, np.int32(values[0]), *tables)

    def kernel(self, theta: Array) -> Step:
        terms, rules = self.formula.kinds, self._rules(self._moving)
        weights = jax.vmap(self.formula.all_weights)(theta)
        proposers = jax.vmap(self._proposer)(weights)

        def step(key: rng.Key, state: Networks) -> Networks:
            def one(lane: tuple[Array, Array, Array, Array, Proposer]) -> Networks:
                number, values, statistics, own_weights, proposer = lane
                # A network that has exploded is reported as such. To go on would take very long.
                times = jnp.where(self._is_full(values), 0, _SWEEPS)
                own_key, table = rng.fold_in(key, number), self._table(values)
                facts = (terms, rules, own_weights, proposer, times)
                return Networks(*sweeps.sweep(own_key, table, statistics, *facts))

            return lax.map(one, (jnp.arange(len(theta)), *state, weights, proposers))

        return step

    def statistics(self, state: Networks) -> Array:
        return tidy(jnp.asarray(state.statistics[:, : len(self.observed)]))

    def realize(self, state: Networks) -> Array:
        return jnp.asarray(state.values)

    # The networks as users see them.

    def present(self, realized: Floats) -> Data:
        """From [networks, nodes * width]."""
        rows = realized.reshape(len(realized), self.space.nodes, -1)
        return rows if self.collection is None else self.collection.split(rows)

    def laid_out(self, pairs: Ints, values: Floats, others: Floats | float = 0.0) -> Data:
        """One data set, with these `values` at the `pairs`."""
        first = firsts_of(self.space.sizes or (self.space.nodes,))
        rows = (others * np.ones(len(first) * self.space.largest)).reshape(len(first), -1)
        for tail, head in [pairs.T[:2], pairs.T[1::-1]][: 2 - self.space.directed]:
            rows[tail, head - first[tail]] = values
        return first_of(self.present(rows.reshape(1, -1)))

    def seen_at(self, pairs: Ints) -> Ints:
        """The data's values."""
        xp, (tail, head, _) = numpy_for(pairs, self.starts), pairs.T
        first = xp.asarray(firsts_of(self.space.sizes or (self.space.nodes,)))[tail]
        return xp.asarray(self.starts.values[0])[tail * self.space.largest + head - first]

    @property
    def data(self) -> Data:
        unseen = np.zeros((0, 3), int) if self.unseen is None else np.asarray(self.unseen)
        return self.laid_out(
            unseen, np.full(len(unseen), np.nan), np.asarray(self.starts.values[0])
        )

    def matrices(self, data: Data) -> list[np.ndarray]:
        return list(map(np.asarray, data.values() if isinstance(data, dict) else [data]))

    def _side_by_side(self, data: Data) -> sparse.csr_array:
        return several.side_by_side(list(map(np.nan_to_num, self.matrices(data))))

    def observed_apart(self) -> list[list[tuple[str, float]]]:
        each = self.statistics_apart(self.starts.values[:1])
        return [list(zip(self.statistic_names, one[0].tolist(), strict=True)) for one in each]

    def statistics_apart(self, realized: Floats) -> list[Floats]:
        space, terms = on_host((self.space, self.formula.kinds))
        stack = (
            self._side_by_side(first_of(self.present(one[None]))) for one in np.asarray(realized)
        )
        each = np.array([terms.total(views.Sparse(space, one, is_apart=True)) for one in stack])
        return list(each.swapaxes(0, 1)[..., : len(self.observed)])

    @property
    def display(self) -> Display:
        def histograms(data: Data) -> dict[str, Floats]:
            """Of the ties whose value is not 0."""
            return goodness.histograms(on_host(self.space), self._side_by_side(data) != 0)

        def curves(data: Data) -> dict[str, tuple[Floats, Floats]]:
            return summaries.curves(
                self.matrices(data), self.matrices(self.data), self.space.directed
            )

        sets = None
        if self.collection is not None:
            sets = DataSets(self.collection.names, self.observed_apart, self.statistics_apart)
        return Display(lambda: self.space.pairs, self.present, histograms, curves, sets)
