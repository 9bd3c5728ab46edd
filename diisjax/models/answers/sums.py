"""Exact sums over rows of answers. `sizes` is the number of categories of each item."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.runtime.linalg import take

MOST_KINDS = 2**24  # Of row. One sum then takes a few milliseconds.
MOST_LISTED = 2**10  # Kinds up to which a plain list beats the three tables.
_MOST_COMPLETIONS = 2**19  # Of all rows with gaps together: about as costly as MOST_KINDS.
_NEVER = -1e30  # The threshold of a category that an item lacks.
_UNDERFLOW = 1e-250
Sizes = tuple[int, ...]


def every_row(sizes: Sizes) -> np.ndarray:
    return np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T


def tables(sizes: Sizes, theta: Array) -> tuple[Array, Array]:
    """One point's thresholds [items, categories], and its symmetric interactions."""
    items, count = len(sizes), sum(sizes) - len(sizes)
    padded = jnp.append(theta, np.array([0.0, _NEVER]))
    zero, category = len(theta), np.arange(max(sizes))
    place = np.cumsum([0, *np.subtract(sizes[:-1], 1)])[:, None] + category - 1
    place = np.where(category == 0, zero, np.where(category < np.c_[list(sizes)], place, zero + 1))
    pair = np.full((items, items), zero)
    pair[np.triu_indices(items, 1)] = count + np.arange(items * (items - 1) // 2)
    return take(padded, place), take(padded, np.minimum(pair, pair.T))


def features(sizes: Sizes, rows: Any) -> Any:
    """The statistics of single rows [..., items]: the categories' indicators, then products."""
    item = np.repeat(np.arange(len(sizes)), np.subtract(sizes, 1))
    category = np.concatenate([np.arange(1, size) for size in sizes])
    first, second = np.triu_indices(len(sizes), 1)
    xp = np if isinstance(rows, np.ndarray) else jnp
    parts = [rows[..., item] == category, rows[..., first] * rows[..., second]]
    return xp.concatenate([part.astype(rows.dtype) for part in parts], -1)


@functools.cache
def _three_groups(sizes: Sizes) -> list[np.ndarray]:
    """Items, in groups with about equally many kinds of row."""
    groups: list[list[int]] = [[], [], []]
    for item in np.argsort(sizes)[::-1]:
        min(groups, key=lambda group: math.prod(sizes[k] for k in group)).append(item)
    return [np.array(group, int) for group in groups]


def _by_tables(sizes: Sizes, theta: Array) -> Array:
    """With the items in groups A, B and C, the sum is that of (E_AB @ E_BC) * E_AC."""
    thresholds, interactions = tables(sizes, theta)
    groups = _three_groups(sizes)
    rows = [every_row(tuple(sizes[k] for k in group)) for group in groups]

    def own(g: int) -> Array:
        chosen = (rows[g][..., None] == np.arange(max(sizes))).reshape(len(rows[g]), -1)
        inside = (rows[g] @ interactions[np.ix_(groups[g], groups[g])] * rows[g]).sum(1) / 2
        return chosen.astype(float) @ thresholds[groups[g]].ravel() + inside

    def between(g: int, h: int) -> Array:
        return rows[g] @ interactions[np.ix_(groups[g], groups[h])] @ rows[h].T

    ab, bc, ac = own(0)[:, None] + own(1) + between(0, 1), own(2) + between(1, 2), between(0, 2)
    peaks = [lax.stop_gradient(table.max()) for table in (ab, bc, ac)]
    total = (jnp.exp(ab - peaks[0]) @ jnp.exp(bc - peaks[1]) * jnp.exp(ac - peaks[2])).sum()

    def in_logs() -> Array:
        """Far out, the tables peak at different rows, and their product underflows."""
        one = jax.checkpoint(lambda row: jax.nn.logsumexp(row[0][:, None] + bc + row[1]))
        return jax.nn.logsumexp(lax.map(one, (ab, ac)))

    quick = sum(peaks) + jnp.log(jnp.maximum(total, _UNDERFLOW))
    return lax.cond(total > _UNDERFLOW, lambda: quick, jax.checkpoint(in_logs))


def log_row_sum(sizes: Sizes, theta: Array) -> Array:
    """log C of one row, at each point of `theta`."""
    if math.prod(sizes) <= MOST_LISTED:
        return jax.nn.logsumexp(features(sizes, every_row(sizes).astype(float)) @ theta.T, 0)
    one = functools.partial(_by_tables, sizes)
    # Point by point, with each gradient at once, the tables stay in the processor's cache.
    values: Any = jax.custom_jvp(lambda theta: lax.map(one, theta))

    @values.defjvp
    def along(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        found, slopes = lax.map(jax.value_and_grad(one), primals[0])
        return found, (slopes * tangents[0]).sum(1)

    return values(theta)


class Gaps(NamedTuple):
    """The distinct rows that have the same number of gaps."""

    rows: Any  # [rows, items], with 0 in the gaps.
    items: Any  # [rows, gaps]
    repeats: Any  # [rows]


def group_gaps(sizes: Sizes, responses: np.ndarray, unseen: np.ndarray) -> tuple[Gaps, ...] | None:
    """None if their completions are too many to list. Rows with no answer tell nothing."""
    partial = unseen.any(1) & ~unseen.all(1)
    rows, repeats = np.unique(np.where(unseen, -1, responses)[partial], axis=0, return_counts=True)
    counts = (rows < 0).sum(1)
    if (float(max(sizes)) ** counts).sum() > _MOST_COMPLETIONS:
        return None
    return tuple(
        Gaps(
            np.maximum(rows[counts == count], 0),
            np.nonzero(rows[counts == count] < 0)[1].reshape(-1, count),
            repeats[counts == count].astype(float),
        )
        for count in np.unique(counts)
    )


def log_gap_sum(sizes: Sizes, groups: tuple[Gaps, ...], theta: Array) -> Array:
    """What summing over the gaps adds to the energy of the rows with 0 there, at one point."""
    thresholds, interactions = tables(sizes, theta)
    total, category = jnp.zeros(()), np.arange(max(sizes))
    for rows, items, repeats in groups:
        count = items.shape[1]
        fillings = every_row((max(sizes),) * count)
        chosen = (fillings[..., None] == category).reshape(len(fillings), -1).astype(float)
        first, second = np.triu_indices(count, 1)
        pull = (take(interactions, items) * rows[:, None]).sum(2)
        own = (take(thresholds, items) + pull[..., None] * category).reshape(len(rows), -1)
        links = take(interactions.ravel(), items[:, first] * len(sizes) + items[:, second])
        energies = own @ chosen.T + links @ (fillings[:, first] * fillings[:, second]).T
        total += repeats @ jax.nn.logsumexp(energies, 1)
    return total
