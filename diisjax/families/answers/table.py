"""What the models of a table of answers share. They differ only in their kinds of item."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.families.answers import (
    conditionals,
    missing,
    normal,
    pseudo_likelihood,
    simulator,
    sums,
)
from diisjax.families.answers.kinds import Kinds
from diisjax.families.answers.layout import Layout, layout_of
from diisjax.families.answers.weights import Weighting
from diisjax.inputs import checks
from diisjax.modelling.learning import Source
from diisjax.modelling.model import FEW_LANES, MANY_LANES, Model, Traits
from diisjax.modelling.parts import (
    Anchor,
    ControlVariates,
    Display,
    ExactSum,
    Identity,
    Joining,
    Latent,
    PseudoLikelihood,
    Rows,
    Step,
)
from diisjax.normalizer.row_atoms import RowGroups
from diisjax.normalizer.target import PriorFactor
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.linalg import take
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Bools, Floats, Ints, Real, certain

_MOST_ROUNDED = 5e4  # Rows times the largest parameter: float32 then errs by about 0.01 in log C.
_FEW_ROWS = 64  # With more, the rows alone fill the vector registers.
_LEAST_ROWS = 8  # To simulate fewer would save nothing, as a vector register holds so many.
_REPEATING = 1.5  # Weights with a larger mean are taken to count repeated rows.
_EXTREME = 3  # In sd: where the overdispersed chains of a continuous item start.
_COMPLETE: dict[str, object] = {
    "unseen": None,
    "completions": None,
    "incomplete": None,
    "most_missing": 0.0,
}


def where_missing(unseen: Bools | None, weighting: Weighting | None = None) -> dict[str, object]:
    """The fields `incomplete` and `most_missing` of an `AnswerTable`."""
    if unseen is None:
        return {"incomplete": None, "most_missing": 0.0}
    weights = ~unseen.all(1) * (1.0 if weighting is None else weighting.weights)
    share = (weights @ unseen).max() / weights.sum()
    is_incomplete = (unseen if weighting is None else unseen[weighting.rows]).any(1)
    return {
        "incomplete": np.flatnonzero(is_incomplete),
        "most_missing": math.ceil(100 * share) / 100,
    }


def table_fields(
    items: tuple[str, ...], kinds: Kinds, responses: Floats, weights: np.ndarray | None
) -> dict[str, object]:
    """Those of an `AnswerTable`. The `responses` are the model's values, and NaN if missing."""
    layout, unseen, values = layout_of(kinds), checks.missing_in("responses", responses), responses
    weighting, of_missing = None if weights is None else Weighting.of(weights), _COMPLETE
    weights = np.ones(len(responses)) if weights is None else weights
    if unseen is not None:
        responses = np.where(unseen, 0.0, responses)
        completions = missing.grouped(layout, responses, unseen, weights)
        of_missing = {"unseen": unseen, "completions": completions}
        of_missing |= where_missing(unseen, weighting)
    return {
        "responses": responses,
        "observed": checks.spoiled(conditionals.totals(layout, responses.T, weights), values),
        "kinds": kinds,
        "items": items,
        "weighting": weighting,
        "is_held": False,
        **of_missing,
    }


class _RowStatistics(eqx.Module):
    """The engine tells rows apart as whole numbers, so floats reach it as their bits."""

    kinds: Kinds = eqx.field(static=True)

    def encoded(self, rows: Array) -> Array:
        return lax.bitcast_convert_type(rows, jnp.int32) if rows.dtype == jnp.float32 else rows

    def __call__(self, rows: Array) -> Array:
        layout = layout_of(self.kinds)
        if layout.dtype == np.float32:
            rows = lax.bitcast_convert_type(rows, jnp.float32)
        return jnp.asarray(layout.statistics(rows.astype(jnp.float32)))


class AnswerTable(Model):
    """Independent rows of the model in `kinds.py`.

    Attributes:
        responses: [rows, items]. Discrete items count from 0, and a missing value is 0.
        unseen: where values are missing.
        completions: the incomplete rows, if their missing values can be summed out exactly.
        incomplete: the places of those rows among the simulated ones.
        most_missing: the largest share of an item's answers that is missing.
        is_held: whether the simulator keeps the given answers, and draws only the missing ones.
    """

    responses: Floats
    observed: Floats
    prior: Prior
    kinds: Kinds = eqx.field(static=True)
    items: tuple[str, ...] = eqx.field(static=True)
    weighting: Weighting | None
    unseen: Bools | None
    completions: missing.Completions | None
    incomplete: Ints | None
    most_missing: float = eqx.field(static=True)
    is_held: bool = eqx.field(static=True)
    source: Source

    @property
    def layout(self) -> Layout:
        return layout_of(self.kinds)

    @property
    def sizes(self) -> sums.Sizes:
        """The number of values of each item, and 0 for a continuous one."""
        return self.layout.sizes

    @property
    def is_seen(self) -> Bools:
        return np.ones(self.responses.shape, bool) if self.unseen is None else ~self.unseen

    @property
    def _answered(self) -> Bools:
        """A row with no answer adds the same factor to both normalizers, so both leave it out."""
        return cast(Bools, self.is_seen.any(1))

    @property
    def weights(self) -> Floats:
        """Of each row's log likelihood."""
        return self._answered * (1.0 if self.weighting is None else self.weighting.weights)

    @property
    def n_rows(self) -> Real:
        return self.weights.sum()

    @property
    def _row_count(self) -> int:
        """About `n_rows`, and known under a trace too."""
        return self.responses.shape[-2] if self.weighting is None else self.weighting.total

    @property
    def data(self) -> Floats:
        values = self._present(self.responses)
        return values if self.unseen is None else np.where(self.unseen, np.nan, values)

    def describe(self) -> str:
        return "{} respondents, {} questions".format(*self.responses.shape[-2:])

    @property
    def notes(self) -> tuple[str, ...]:
        return () if self.weighting is None else (self.weighting.remark(),)

    @property
    def edge_units(self) -> Floats:
        """For each item, the step by which edges of unlike kinds are made comparable."""
        return np.ones(len(self.items))

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return self.statistics_of(self.items)

    @abc.abstractmethod
    def statistics_of(self, items: Sequence[str]) -> tuple[str, ...]:
        """The names of the statistics, if the items had these names."""

    def _present(self, realized: Floats) -> Floats:
        """From the model's values to the user's."""
        return realized

    def _histograms(self, data: Floats) -> dict[str, Floats]:
        """For the predictive check, from a table of the user's values."""
        return {}

    def _counts_of(self, values: Ints, length: int) -> Floats:
        """The histogram of one whole number for each row."""
        weights = None if self.weighting is None else self.weighting.weights
        return np.bincount(values, weights, length)

    def _identity(self, *arrays: Floats) -> Identity:
        return Identity(arrays if self.weighting is None else (*arrays, self.weighting.weights))

    # The likelihood.

    @property
    def prior_cut(self) -> PriorFactor | None:
        return normal.PositiveDefinite(self.kinds) if len(self.layout.continuous) > 1 else None

    @property
    def prior_factor(self) -> PriorFactor | None:
        return self.prior_cut

    def _log_bases(self) -> Floats:
        """The part of each row's log f that has no parameter."""
        total = np.zeros(len(self.responses))
        for item, kind in enumerate(self.kinds):
            if kind.log_base.any():
                values = self.responses[:, item].astype(int)
                total = total + numpy_for(values).asarray(kind.log_base)[values]
        return total

    def log_base(self) -> Real:
        return self.weights @ self._log_bases()

    def _mean(self, values: Floats) -> Floats:
        """Of [rows, items], over the answers that were given."""
        weights = self.is_seen * self.weights[:, None]
        return (values * weights).sum(0) / (weights.sum(0) + 1e-9)

    def guess(self) -> Array:
        """Independent items."""
        tables = self.responses.T, self.is_seen.T * self.weights
        groups = conditionals.groups_of(self.layout)
        each = [group.guess(*map(group.answers_in, tables)) for group in groups]
        return jnp.pad(conditionals.in_order(self.layout, each), (0, len(self.layout.pairs)))

    @property
    def exact_sum(self) -> ExactSum | None:
        if self.is_held:
            if self.completions is None:
                return None
            cost = missing.cost(self.layout, self.completions)
            has_poles = any(group.measurements.size for group in self.completions)
            return ExactSum(len(self.responses), self._log_held_sum, cost=cost, has_poles=has_poles)
        if (terms := sums.kinds_of_row(self.layout)) > sums.MOST_KINDS:
            return None
        cost = sums.row_sum_cost(self.layout)
        return ExactSum(terms, self._log_sum, self._rounded_log_sum, cost=cost)

    def _log_sum(self, theta: Array) -> Array:
        return sums.log_row_sum(self.layout, theta) * self.n_rows

    def _rounded_log_sum(self, theta: Array) -> Array:
        return sums.log_row_sum(self.layout, theta, _MOST_ROUNDED / self.n_rows) * self.n_rows

    def _log_held_sum(self, theta: Array) -> Array:
        """The sum over the missing answers alone."""
        groups = self.completions or ()
        added = jax.vmap(lambda point: missing.log_sum(self.layout, groups, point))(theta)
        return theta @ self.observed + self.log_base() + added

    def _row_log_likelihoods(self, theta: Array, log_c: Array) -> Array | None:
        """Each is multiplied by the row's weight."""
        own = self.layout.statistics(self.responses) @ theta + self._log_bases()
        if self.unseen is not None:
            if self.completions is None:
                return None
            rows = (self.completions, self.responses, self.unseen)
            own += missing.log_sum_by_row(self.layout, *rows, theta)
        return jnp.asarray(self.weights * (own - log_c / self.n_rows))

    @property
    def anchor(self) -> Anchor:
        return self._independent_items

    def _independent_items(self, theta: Array) -> tuple[Array, Array]:
        start, each = self.guess(), jnp.zeros(len(self.items))
        for group in conditionals.groups_of(self.layout):
            # An item's normalizer is 1 over the probability of 0, at which its log f is 0.
            zeros = jnp.zeros(len(group.items))
            at_zero = group.log_probabilities(
                group.table(start), [zeros] * len(group.scores), zeros
            )
            each = each.at[group.items].set(-at_zero)
        if not self.is_held:
            return start, each.sum() * self.n_rows
        of_missing = self.weights @ (certain(self.unseen) * each).sum(1)
        return start, start @ self.observed + self.log_base() + of_missing

    # The other optional parts.

    @property
    def latent(self) -> Latent | None:
        if self.unseen is None:
            return None
        return Latent(
            lambda: self, lambda: self.replaced(is_held=True), self.unseen.sum(), self.most_missing
        )

    @property
    def independent_rows(self) -> Rows | None:
        """With the given answers held still, each row has a distribution of its own."""
        if self.is_held:
            return None
        statistics, is_discrete = _RowStatistics(self.kinds), not len(self.layout.continuous)
        return Rows(
            RowGroups(numpy_for(self.n_rows).asarray(self.n_rows)[..., None], statistics),
            math.prod(self.sizes) if is_discrete else np.iinfo(np.int64).max,
            lambda state: [statistics.encoded(jnp.moveaxis(state, 0, -1))],
            (self._row_count,),
            self._with_fewer_rows,
        )

    @property
    def control_variates(self) -> ControlVariates | None:
        """Over the missing answers alone, the noise is too small to be worth removing."""
        if self.is_held:
            return None
        return lambda theta: pseudo_likelihood.score(self.layout, theta, self._multipliers)

    @property
    def pseudo_likelihood(self) -> PseudoLikelihood:
        return lambda: pseudo_likelihood.LogPseudoLikelihood(
            self.kinds, self.responses.T, self.is_seen.T * self.weights
        )

    @property
    def display(self) -> Display:
        """A simulated table has one row for each that was given. Where that stands for several
        respondents, its histograms would vary far more than theirs, and so hide any misfit."""
        weighting = self.weighting
        has_repeats = (
            weighting is not None and weighting.total > _REPEATING * self.responses.shape[-2]
        )
        return Display(
            lambda: self.responses.size,
            self._present,
            (lambda data: {}) if has_repeats else self._histograms,
            row_log_likelihoods=self._row_log_likelihoods,
        )

    @property
    def joining(self) -> Joining:
        return Joining(self.source)

    # The simulator. Its rows are the copies that `weights.py` describes; and with the given answers
    # held, only those of the incomplete rows.

    def _simulated(self, by_row: Floats) -> Floats:
        """From an array [rows, ...] to one for the rows of a state."""
        if self.weighting is not None:
            by_row = take(by_row, self.weighting.rows)
        return take(by_row, certain(self.incomplete)) if self.is_held else by_row

    @property
    def _multipliers(self) -> Floats:
        """How many times each row of a state counts in the statistics."""
        answered = self._simulated(self._answered)
        if self.weighting is None:
            return answered * 1.0
        multipliers = self.weighting.multipliers
        return answered * (multipliers[self.incomplete] if self.is_held else multipliers)

    @property
    def traits(self) -> Traits:
        rows = self.responses.shape[-2] if self.weighting is None else self.weighting.rows.shape[-1]
        if self.is_held:
            rows = certain(self.incomplete).shape[-1]
        sweeps = 1 if self.is_held else 2  # The control variates cost about as much as a sweep.
        cost = sweeps * rows * simulator.sweep_cost(self.layout)
        return Traits(cost, MANY_LANES if rows <= _FEW_ROWS else FEW_LANES)

    def _extremes(self) -> Floats:
        """[2, items]: the lowest and the highest values at which a chain starts."""
        ends = np.stack([np.zeros(len(self.sizes)), np.subtract(self.sizes, 1)])
        if not len(self.layout.continuous):
            return ends
        mean = self._mean(self.responses)
        sd = self._mean((self.responses - mean) ** 2) ** 0.5
        return jnp.where(np.equal(self.sizes, 0), mean + np.c_[[-_EXTREME, _EXTREME]] * sd, ends)

    def initial(self, key: rng.Key, start: Array) -> Array:
        extreme = take(self._extremes(), start % 2).T[..., None]
        keep: Bools = start[:, None] < 2
        if self.is_held:
            keep = keep | self._simulated(self.is_seen).T[:, None]
        answers = self._simulated(self.responses).T[:, None]
        return jnp.where(keep, answers, extreme).astype(self.layout.dtype)

    def kernel(self, theta: Array) -> Step:
        held = jnp.asarray(self._simulated(self.is_seen)).T if self.is_held else None
        return simulator.sweep(self.layout, theta, held)

    def statistics(self, state: Array) -> Array:
        # Sums of whole numbers are exact in float32 up to 2^24.
        tables, multipliers = state.swapaxes(0, 1).astype(jnp.float32), self._multipliers
        totals = jnp.asarray(conditionals.totals(self.layout, tables, multipliers), float)
        if not self.is_held:
            return totals
        given = conditionals.totals(self.layout, self._simulated(self.responses).T, multipliers)
        return totals + (self.observed - given)

    def realize(self, state: Array) -> Array:
        """Only the first copy of each row."""
        rows = jnp.moveaxis(state, 0, -1)
        if not self.is_held:
            return rows[:, : len(self.responses)]
        tables = jnp.broadcast_to(self.responses, (len(rows), *self.responses.shape))
        if self.layout.dtype == np.int8:
            return tables.astype(rows.dtype).at[:, self.incomplete].set(rows, mode="drop")
        completed = tables.at[:, self.incomplete].set(rows.astype(float), mode="drop")
        return jnp.where(self.is_seen, tables, completed)  # With all the digits that were given.

    def _with_fewer_rows(self, share: float) -> "AnswerTable":
        """The number is rounded up to a power of two, so that more tables have one shape."""
        count = max(2 ** math.ceil(math.log2(share * self._row_count)), _LEAST_ROWS)
        if count >= self._row_count:
            return self
        fields = {
            field.name: getattr(self, field.name) for field in dataclasses.fields(AnswerTable)
        }
        evenly_spaced = np.arange(count) * len(self.responses) // count
        fewer = {"responses": self.responses[evenly_spaced], "weighting": None, **_COMPLETE}
        return _FewerRows.from_fields(**fields | fewer, stands_for=self.n_rows)


class _FewerRows(AnswerTable):
    """A small table whose statistics are scaled up, to have the mean of those of a larger one."""

    stands_for: Real  # The total weight of the larger one's rows.

    @property
    def n_rows(self) -> Real:
        return self.stands_for

    def statistics_of(self, items: Sequence[str]) -> tuple[str, ...]:
        return ("",) * len(self.observed)

    @property
    def _multipliers(self) -> Floats:
        return np.ones(len(self.responses)) * self.stands_for / len(self.responses)
