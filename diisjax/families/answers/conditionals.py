"""The distribution of an item given the others in its row, for groups of like items.

It depends on the others only through one number for each of its scores, called the *pull*:

    pull = sum over the other items' scores of (interaction * score).

So the item's log probability is own(x) . theta + log base(x) + scores(x) . pull, up to a constant.
In the methods here, `table` holds the items' own parameters along its first axis, and `pulls` has
one array for each score. The remaining axes broadcast, and usually end in [items, rows].
"""

import abc
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.families.answers.kinds import MOST_CATEGORIES, Nominal
from diisjax.families.answers.layout import Layout
from diisjax.runtime import rng
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Floats

Pulls = Sequence[Array]


class ItemGroup(abc.ABC):
    """Items whose conditional distributions are computed side by side.

    Attributes:
        items: their numbers.
        own: the places of their own parameters in `theta`.
        scores: [scores of one item, items], their places among all scores. An item with fewer than
            the others points just past the end.
        size: the number of values, by which the cost of one item goes.
    """

    def __init__(self, layout: Layout, items: Sequence[int]) -> None:
        self.layout, self.items = layout, np.array(items)
        self.own = np.flatnonzero(np.isin(layout.own.items, items))
        each = list(map(layout.scores_of, items))
        self.scores = np.full((max(map(len, each)), len(items)), layout.score_count)
        for column, places in enumerate(each):
            self.scores[: len(places), column] = places
        self.size = max(2, *(layout.sizes[item] for item in items))

    def answers_in(self, table: Floats) -> Floats:
        """Its own part of [..., items, rows]."""
        return table if len(self.items) == table.shape[-2] else table[..., self.items, :]

    @abc.abstractmethod
    def table(self, theta: Floats) -> Array:
        """[columns, items], at one point."""

    @abc.abstractmethod
    def totals(self, answers: Floats, weights: Floats) -> Floats:
        """The own statistics [..., own], from `answers` [..., items, rows]."""

    @abc.abstractmethod
    def guess(self, answers: Floats, weights: Floats) -> Array:
        """Roughly the own parameters of independent items. Both arrays are [items, rows]."""

    @abc.abstractmethod
    def expected(self, table: Array, pulls: Pulls, weights: Floats) -> tuple[Array, Pulls]:
        """The conditional means of `totals`, and of each score."""

    @abc.abstractmethod
    def log_probabilities(self, table: Array, pulls: Pulls, answers: Floats) -> Array:
        """Of each answer."""

    @abc.abstractmethod
    def draw(self, key: rng.Key, table: Array, pulls: Pulls) -> Array:
        """An answer for each pull."""


class OrderedItems(ItemGroup):
    """Discrete items whose one score is their value."""

    def table(self, theta: Floats) -> Array:
        return self.layout.thresholds(theta, self.items).T

    def _logits(self, table: Array, pulls: Pulls) -> Array:
        return jnp.stack([own + k * pulls[0] for k, own in enumerate(table)])

    def _total(self, by_value: Array) -> Array:
        """XLA adds a few arrays far faster than it sums along their first axis."""
        return sum(by_value[1:], by_value[0])

    def chances(self, table: Array, pulls: Pulls) -> Array:
        """[values, ...]"""
        logits = self._logits(table, pulls)
        odds = jnp.exp(logits - logits.max(0))
        return odds * (1 / self._total(odds))

    def _mean_scores(self, chances: Array) -> Pulls:
        return [sum((k * chances[k] for k in range(2, len(chances))), chances[1])]

    def _own_totals(self, counts: Floats) -> Floats:
        """From the counts [values but 0, ..., items]."""
        basis = self.layout.basis(self.items)[self.own, 1:].astype(counts.dtype)
        owners = np.searchsorted(self.items, self.layout.own.items[self.own])
        return (numpy_for(counts).moveaxis(counts, 0, -1)[..., owners, :] * basis).sum(-1)

    def _counts(self, answers: Floats, weights: Floats) -> Floats:
        each = [(answers == k).astype(answers.dtype) @ weights for k in range(1, self.size)]
        return numpy_for(each).stack(each)

    def totals(self, answers: Floats, weights: Floats) -> Floats:
        return self._own_totals(self._counts(answers, weights))

    def guess(self, answers: Floats, weights: Floats) -> Array:
        """Fit each item's log counts by least squares, weighted by the counts. That is exact where
        every value has a threshold. Half a respondent is added to each short scale's counts."""
        layout, values = self.layout, answers.astype(int)
        counts = jnp.zeros((len(self.items), self.size))
        counts = counts.at[np.c_[: len(self.items)], values].add(weights)
        exists = np.arange(self.size) < np.take(layout.sizes, self.items)[:, None]
        added = 0.5 / np.maximum(exists.sum(1, keepdims=True) / MOST_CATEGORIES, 1) ** 2
        base = self.table(jnp.zeros(layout.own_count)).T
        counts = (counts + added) * exists
        logs = jnp.where(exists, jnp.log(counts) - base, 0)

        owners = np.searchsorted(self.items, layout.own.items[self.own])
        basis, own_counts = layout.basis(self.items)[self.own], counts[owners]
        if layout.is_categorical:  # That saves compiling a solver.
            return ((logs - logs[:, :1])[owners] * basis).sum(1)
        means = (basis * own_counts).sum(1, keepdims=True) / own_counts.sum(1, keepdims=True)
        weighted = (basis - means) * own_counts
        gram = weighted @ (basis - means).T * (owners[:, None] == owners)
        return jnp.linalg.solve(gram, (weighted * logs[owners]).sum(1))

    def expected(self, table: Array, pulls: Pulls, weights: Floats) -> tuple[Array, Pulls]:
        chances = self.chances(table, pulls)
        return jnp.asarray(self._own_totals(chances[1:] @ weights)), self._mean_scores(chances)

    def log_probabilities(self, table: Array, pulls: Pulls, answers: Floats) -> Array:
        logs = jax.nn.log_softmax(self._logits(table, pulls), 0)
        return self._total(jnp.where(_along_first(self.size, logs) == answers, logs, 0))

    def _inverted(self, odds: Array, variates: Array) -> Array:
        """The value at which the distribution function first exceeds each variate."""
        running = [odds[0]]
        for own in odds[1:]:
            running.append(running[-1] + own)
        return jnp.asarray(
            sum((variates * running[-1] > edge).astype(jnp.int8) for edge in running[:-1])
        )

    def draw(self, key: rng.Key, table: Array, pulls: Pulls) -> Array:
        variates = rng.uniform32(key, pulls[0].shape)
        if self.size == 2:
            return variates * (1 + jnp.exp(-table[1] - pulls[0])) < 1
        logits = self._logits(table, pulls)
        return self._inverted(jnp.exp(logits - logits.max(0)), variates)


def _along_first(count: int, like: Array) -> np.ndarray:
    """0, 1, 2, ... along the first axis of such an array."""
    return np.arange(count, dtype=like.dtype).reshape(-1, *[1] * (like.ndim - 1))


class LongScales(OrderedItems):
    """As `OrderedItems`, with too many values to write out the code for each."""

    def _logits(self, table: Array, pulls: Pulls) -> Array:
        return table + _along_first(self.size, table) * pulls[0]

    def _total(self, by_value: Array) -> Array:
        return jnp.tensordot(np.ones(self.size, by_value.dtype), by_value, 1)

    def _mean_scores(self, chances: Array) -> Pulls:
        return [jnp.tensordot(np.arange(self.size, dtype=chances.dtype), chances, 1)]

    def totals(self, answers: Floats, weights: Floats) -> Floats:
        """Their own statistics are only sums and sums of squares."""
        terms, owners = self.layout.own, self.layout.own.items[self.own]
        own = answers[..., np.searchsorted(self.items, owners), :]
        linear, square = (factors[self.own].astype(own.dtype) for factors in terms[2:])
        return linear * (own @ weights) + square * (own**2 @ weights)

    def _inverted(self, odds: Array, variates: Array) -> Array:
        def advance(carry: tuple[Array, Array], own: Array) -> tuple[tuple[Array, Array], None]:
            left, value = carry
            return (left - own, value + (left > own)), None

        # Rounding must not carry a variate past the last value, or to one that the item lacks.
        start = variates * self._total(odds) * (1 - 1e-5), jnp.zeros_like(variates)
        return lax.scan(advance, start, odds[:-1])[0][1]


class NominalItems(OrderedItems):
    """Each level but the first has a score, and so a pull, of its own."""

    def _logits(self, table: Array, pulls: Pulls) -> Array:
        each = zip(table, [jnp.zeros_like(pulls[0]), *pulls], strict=True)
        return jnp.stack([own + pull for own, pull in each])

    def _mean_scores(self, chances: Array) -> Pulls:
        return list(chances[1:])


class ContinuousItems(ItemGroup):
    """Each is normal, with the mean (location + pull) / precision and the variance
    1 / precision."""

    def table(self, theta: Floats) -> Array:
        return jnp.asarray(theta)[self.own.reshape(2, -1)]

    def totals(self, answers: Floats, weights: Floats) -> Floats:
        return numpy_for(answers, weights).concatenate(
            [answers @ weights, -(answers**2) @ weights / 2], -1
        )

    def guess(self, answers: Floats, weights: Floats) -> Array:
        shares = jnp.asarray(weights / (weights.sum(1, keepdims=True) + 1e-9))
        means = (shares * answers).sum(1)
        variances = (shares * (answers - means[:, None]) ** 2).sum(1)
        precisions = 1 / jnp.where(variances > 0, variances, 1)
        return jnp.concatenate([means * precisions, precisions])

    def expected(self, table: Array, pulls: Pulls, weights: Floats) -> tuple[Array, Pulls]:
        location, precision = table
        means = (location + pulls[0]) / precision
        squares = means**2 + 1 / precision
        return jnp.concatenate([means @ weights, -squares @ weights / 2], -1), [means]

    def log_probabilities(self, table: Array, pulls: Pulls, answers: Floats) -> Array:
        location, precision = table
        residuals = answers - (location + pulls[0]) / precision
        return (jnp.log(precision / (2 * math.pi)) - precision * residuals**2) / 2

    def draw(self, key: rng.Key, table: Array, pulls: Pulls) -> Array:
        location, precision = table
        noise = rng.normal(key, pulls[0].shape).astype(table.dtype)
        return (location + pulls[0]) / precision + noise * lax.rsqrt(precision)


@functools.cache
def groups_of(layout: Layout) -> list[ItemGroup]:
    by_class: dict[type[ItemGroup], list[int]] = {}
    for item, kind in enumerate(layout.kinds):
        chosen: type[ItemGroup] = LongScales if kind.size > MOST_CATEGORIES else OrderedItems
        if isinstance(kind, Nominal):
            chosen = NominalItems
        by_class.setdefault(chosen if kind.size else ContinuousItems, []).append(item)
    return [make(layout, items) for make, items in by_class.items()]


def in_order(layout: Layout, by_group: Sequence[Floats]) -> Floats:
    """From each group's own statistics [..., own] to all, in the order of `theta`."""
    if len(by_group) == 1:
        return by_group[0]
    order = np.argsort(np.concatenate([group.own for group in groups_of(layout)]))
    return numpy_for(by_group).concatenate(by_group, -1)[..., order]


def scores_in(layout: Layout, table: Floats) -> Floats:
    """[..., scores, rows], from [..., items, rows]."""
    if not layout.has_nominal:
        return table
    return layout.scored(table.swapaxes(-1, -2)).swapaxes(-1, -2)


def totals(layout: Layout, table: Floats, weights: Floats) -> Floats:
    """The statistics of tables [..., items, rows], without forming each row's products."""
    weights, scores = weights.astype(table.dtype), scores_in(layout, table)
    own = [group.totals(group.answers_in(table), weights) for group in groups_of(layout)]
    products = (scores * weights) @ scores.swapaxes(-1, -2)
    each = [in_order(layout, own), products[..., layout.first, layout.second]]
    return numpy_for(each).concatenate(each, -1)


def given_the_others(group: ItemGroup, theta: Floats, scores: Floats) -> tuple[Array, Pulls]:
    """The group's `table` and `pulls`, at one point and for the `scores` [scores, rows]."""
    pulls = [group.layout.links(theta, places) @ scores for places in group.scores]
    return group.table(theta)[..., None], pulls
