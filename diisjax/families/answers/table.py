"""What the models of a table of answers share. Yes/no answers are the case of two categories."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.families.answers import simulator, sums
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
from diisjax.priors.distributions import Parameter
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.errors import notice
from diisjax.runtime.linalg import take
from diisjax.runtime.staging import is_traced, numpy_for
from diisjax.runtime.types import Bools, Floats, Ints, certain

_MOST_ROUNDED = 5e4  # Rows times the largest parameter: float32 then errs by about 0.01 in log C.
_FEW_ROWS = 64  # With more, the rows alone fill the vector registers.
_LEAST_ROWS = 8  # To simulate fewer would save nothing, as a vector register holds so many.
_COMPLETE: dict[str, object] = {
    "unseen": None,
    "completions": None,
    "incomplete": None,
    "most_missing": 0.0,
}


def interactions_of(items: Sequence[str]) -> Parameter:
    pairs = zip(*np.triu_indices(len(items), 1), strict=True)
    return Parameter("interaction", tuple(f"{items[int(i)]}:{items[int(j)]}" for i, j in pairs))


def warn_of_items(values: Floats, items: Sequence[str]) -> None:
    if is_traced(values):
        return
    for item in np.flatnonzero(np.isnan(values).all(0))[:1]:
        notice(f"Nobody answered {items[item]!r}, so its parameters follow the prior. Drop it.")
    varied = np.flatnonzero(np.fmax.reduce(values, 0) > np.fmin.reduce(values, 0))
    seen: dict[bytes, int] = {}
    for item in varied.tolist() if len(values) >= _FEW_ROWS else ():
        if (first := seen.setdefault(values[:, item].tobytes(), item)) != item:
            notice(
                f"{items[first]!r} and {items[item]!r} have the same answers throughout, so only "
                "the prior bounds their interaction. If one is a copy, drop it."
            )
            break


def _totals(sizes: sums.Sizes, rows: Ints) -> Floats:
    """The statistics of tables [..., items, rows], without forming each row's products."""
    xp = numpy_for(rows)
    products = rows @ xp.swapaxes(rows, -1, -2)
    if max(sizes) == 2:
        counts = xp.diagonal(products, 0, -2, -1)
    else:
        counts = xp.stack([(rows == k).sum(-1, dtype=rows.dtype) for k in range(1, max(sizes))], -1)
        counts = counts[..., np.arange(1, max(sizes)) < np.c_[list(sizes)]]
    return xp.concatenate([counts, products[..., *np.triu_indices(len(sizes), 1)]], -1)


def where_missing(unseen: Bools | None) -> dict[str, object]:
    """The fields `incomplete` and `most_missing` of an `AnswerTable`."""
    if unseen is None:
        return {"incomplete": None, "most_missing": 0.0}
    share = unseen[~unseen.all(1)].mean(0).max()
    return {
        "incomplete": np.flatnonzero(unseen.any(1)),
        "most_missing": math.ceil(100 * share) / 100,
    }


def table_fields(
    items: tuple[str, ...],
    sizes: sums.Sizes,
    lowest: float | tuple[float, ...],
    values: Floats,
    categories: Ints,
) -> dict[str, object]:
    """Those of an `AnswerTable`. `categories` are the `values` counted from 0."""
    unseen, responses, missing = checks.missing_in("responses", values), categories, _COMPLETE
    if unseen is not None:
        responses = np.where(unseen, 0.0, categories)
        completions = sums.group_missing(sizes, responses, unseen)
        missing = {"unseen": unseen, "completions": completions, **where_missing(unseen)}
    return {
        "responses": responses,
        "observed": checks.spoiled(_totals(sizes, responses.T), values),
        "sizes": sizes,
        "items": items,
        "lowest": lowest,
        "is_held": False,
        **missing,
    }


class _RowStatistics(eqx.Module):
    sizes: sums.Sizes = eqx.field(static=True)

    def __call__(self, rows: Array) -> Array:
        return jnp.asarray(sums.features(self.sizes, rows.astype(jnp.float32)))


class _Conditionals(eqx.Module):
    """The log pseudo-likelihood: the sum of each answer's log probability given the row's others.
    Among those others, a missing answer counts as its item's mean."""

    sizes: sums.Sizes = eqx.field(static=True)
    responses: Floats
    is_seen: Bools

    def __call__(self, theta: Array) -> Array:
        thresholds, interactions = sums.tables(self.sizes, theta)
        category = np.arange(max(self.sizes))
        means = self.responses.sum(0) / jnp.maximum(self.is_seen.sum(0), 1)
        pull = jnp.where(self.is_seen, self.responses, means) @ interactions
        chances = jax.nn.log_softmax(thresholds + pull[..., None] * category)
        was_given = (self.responses[..., None] == category) & self.is_seen[..., None]
        return jnp.where(was_given, chances, 0).sum()


class AnswerTable(Model):
    score_name: ClassVar[str]  # What a row's total is called in the predictive check.
    responses: Floats  # [rows, items], counted from 0, and 0 where an answer is missing.
    observed: Floats
    prior: Prior
    sizes: sums.Sizes = eqx.field(static=True)
    items: tuple[str, ...] = eqx.field(static=True)
    lowest: float | tuple[float, ...] = eqx.field(static=True)  # What category 0 stands for.
    unseen: Bools | None
    completions: tuple[sums.MissingAnswers, ...] | None
    incomplete: Ints | None  # The numbers of the rows with a missing answer.
    most_missing: float = eqx.field(static=True)  # The largest share of an item's answers.
    is_held: bool = eqx.field(static=True)
    source: Source

    @property
    def _answered(self) -> Bools:
        """A row with no answer adds the same factor to both normalizers, so both leave it out."""
        return cast(Bools, self._is_seen().any(1))

    @property
    def n_rows(self) -> Ints:
        return self._answered.sum()

    @property
    def scale(self) -> dict[str, Any]:
        """The constructor's arguments that fix the categories."""
        return {}

    @property
    def kinds_of_row(self) -> int:
        return math.prod(self.sizes)

    @property
    def traits(self) -> Traits:
        rows, items = self.responses.shape[-2:]
        if self.is_held:
            rows = certain(self.incomplete).shape[-1]
        sweeps = 1 if self.is_held else 2  # The control variates cost about as much as a sweep.
        cost = sweeps * rows * items * (items + 8 * max(self.sizes)) * 3.5e-4
        return Traits(cost, MANY_LANES if rows <= _FEW_ROWS else FEW_LANES)

    @property
    def data(self) -> Floats:
        values = self.responses + np.array(self.lowest)
        return values if self.unseen is None else np.where(self.unseen, np.nan, values)

    def describe(self) -> str:
        return "{} respondents, {} questions".format(*self.responses.shape[-2:])

    def _is_seen(self) -> Bools:
        return np.ones(self.responses.shape, bool) if self.unseen is None else ~self.unseen

    def guess(self) -> Array:
        """Independent items."""
        chosen = self.responses[..., None] == np.arange(max(self.sizes))
        log_counts = jnp.log((chosen & self._is_seen()[..., None]).sum(0) + 0.5)
        exists = np.arange(1, max(self.sizes)) < np.c_[list(self.sizes)]
        thresholds = (log_counts[:, 1:] - log_counts[:, :1])[exists]
        return jnp.pad(thresholds, (0, len(self.observed) - len(thresholds)))

    @property
    def exact_sum(self) -> ExactSum | None:
        if self.is_held:
            if self.completions is None:
                return None
            cost = sums.missing_sum_cost(self.sizes, self.completions)
            return ExactSum(len(self.responses), self._log_held_sum, cost=cost)
        if self.kinds_of_row > sums.MOST_KINDS:
            return None
        cost = sums.row_sum_cost(self.sizes)
        return ExactSum(self.kinds_of_row, self._log_sum, self._rounded_log_sum, cost=cost)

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
        groups = RowGroups(self.n_rows[..., None], _RowStatistics(self.sizes))
        return Rows(
            groups,
            self.kinds_of_row,
            lambda state: [self.realize(state)],
            (self.responses.shape[-2],),
            self._with_fewer_rows,
        )

    @property
    def _row_weights(self) -> Floats:
        """How many times each row of a state counts in the statistics."""
        return self._answered

    @property
    def control_variates(self) -> ControlVariates | None:
        """Over the missing answers alone, the noise is too small to be worth removing."""
        if self.is_held:
            return None
        return lambda theta: simulator.pseudo_score(self.sizes, theta, self._row_weights)

    @property
    def pseudo_likelihood(self) -> PseudoLikelihood:
        return lambda: _Conditionals(self.sizes, self.responses, self._is_seen())

    @property
    def anchor(self) -> Anchor:
        return self._independent_items

    @property
    def display(self) -> Display:
        return Display(
            lambda: self.responses.size,
            self._present,
            lambda data: {self.score_name: self._score_counts(data)},
            row_log_likelihoods=self._row_log_likelihoods,
        )

    @property
    def joining(self) -> Joining:
        return Joining(self.source)

    @property
    def identity(self) -> Identity:
        return Identity((self.data - np.array(self.lowest),))

    def _log_sum(self, theta: Array) -> Array:
        return sums.log_row_sum(self.sizes, theta) * self.n_rows

    def _rounded_log_sum(self, theta: Array) -> Array:
        return sums.log_row_sum(self.sizes, theta, _MOST_ROUNDED / self.n_rows) * self.n_rows

    def _log_held_sum(self, theta: Array) -> Array:
        """The sum over the missing answers alone."""
        groups = self.completions or ()
        added = jax.vmap(lambda point: sums.log_missing_sum(self.sizes, groups, point))(theta)
        return theta @ self.observed + added

    def _row_log_likelihoods(self, theta: Array, log_c: Array) -> Array | None:
        own = (
            sums.features(self.sizes, self.responses) @ theta - self._answered * log_c / self.n_rows
        )
        if self.unseen is None or self.completions is None:
            return own if self.unseen is None else None
        places: dict[bytes, int] = {}
        for rows, items, _ in self.completions:
            marked = np.array(rows, float)
            np.put_along_axis(marked, np.asarray(items), -1, 1)
            places |= {row.tobytes(): len(places) + k for k, row in enumerate(marked)}
        added = jnp.concatenate(
            [*sums.log_missing_sums(self.sizes, self.completions, theta), jnp.zeros(1)]
        )
        marked = np.where(self.unseen, -1.0, self.responses)
        return own + added[np.array([places.get(row.tobytes(), -1) for row in marked])]

    def _independent_items(self, theta: Array) -> tuple[Array, Array]:
        start = self.guess()
        each = jax.nn.logsumexp(sums.tables(self.sizes, start)[0], 1)
        if not self.is_held:
            return start, each.sum() * self.n_rows
        return start, start @ self.observed + self._answered @ (certain(self.unseen) * each).sum(1)

    # The simulator. With the given answers held, its state has only the incomplete rows.

    def _simulated(self, by_row: Floats) -> Floats:
        """The part of an array [rows, ...] that belongs to the rows of a state."""
        return take(by_row, certain(self.incomplete)) if self.is_held else by_row

    def initial(self, key: rng.Key, start: Array) -> Array:
        """int8 [items, lanes, rows]"""
        extreme = (start[:, None] % 2) * (np.array(self.sizes)[:, None, None] - 1)
        keep: Bools = start[:, None] < 2
        if self.is_held:
            keep = keep | self._simulated(self._is_seen()).T[:, None]
        answers = self._simulated(self.responses).T[:, None]
        return jnp.where(keep, answers, extreme).astype(jnp.int8)

    def kernel(self, theta: Array) -> Step:
        held = None
        if self.is_held:
            given = jnp.where(certain(self.unseen), -1, self.responses)
            held = jnp.asarray(self._simulated(given), jnp.int8).T
        return simulator.sweep(self.sizes, theta, held)

    def statistics(self, state: Array) -> Array:
        rows = (state * self._simulated(self._answered)).swapaxes(0, 1)
        totals = jnp.asarray(_totals(self.sizes, rows.astype(jnp.float32)), float)  # Exact < 2^24.
        if not self.is_held:
            return totals
        return totals + (self.observed - _totals(self.sizes, self._simulated(self.responses).T))

    def realize(self, state: Array) -> Array:
        rows = jnp.moveaxis(state, 0, -1)
        if not self.is_held:
            return rows
        tables = jnp.broadcast_to(self.responses, (len(rows), *self.responses.shape))
        return tables.astype(rows.dtype).at[:, self.incomplete].set(rows)

    def _with_fewer_rows(self, share: float) -> "AnswerTable":
        """The number is rounded up to a power of two, so that more tables have one shape."""
        rows = len(self.responses)
        count = max(2 ** math.ceil(math.log2(share * rows)), _LEAST_ROWS)
        if count >= rows:
            return self
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        evenly_spaced = np.arange(count) * rows // count
        fewer = {"responses": self.responses[evenly_spaced], **_COMPLETE}
        return _FewerRows.from_fields(**fields | fewer, stands_for=self.n_rows)

    def _present(self, realized: Floats) -> Floats:
        return realized + np.array(self.lowest) if self.lowest else realized

    def _score_counts(self, data: Floats) -> np.ndarray:
        scores = (np.asarray(data) - self.lowest).sum(1).astype(int)
        return np.bincount(scores, minlength=sum(self.sizes) - len(self.sizes) + 1)


class _FewerRows(AnswerTable):
    """A small table whose statistics are scaled up, to have the mean of those of a larger one."""

    stands_for: Ints  # The number of rows in the larger one.

    @property
    def n_rows(self) -> Ints:
        return self.stands_for

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return ("",) * len(self.observed)

    @property
    def _row_weights(self) -> Floats:
        return np.ones(len(self.responses)) * self.stands_for / len(self.responses)

    def statistics(self, state: Array) -> Array:
        return super().statistics(state) * (self.stands_for / len(self.responses))
