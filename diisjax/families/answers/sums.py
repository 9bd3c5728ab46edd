"""Exact sums over rows of answers. `sizes` is the number of categories of each item."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.runtime.elementary import log_total
from diisjax.runtime.linalg import take
from diisjax.runtime.types import Bools, Floats, Ints, Real

MOST_KINDS = 2**24  # Of row. One sum then takes a few milliseconds.
MOST_LISTED = 2**10  # Kinds up to which the rows' statistics are listed.
_MOST_COMPLETIONS = 2**19  # Of all incomplete rows together: about as costly as MOST_KINDS.
_IN_CACHE = 2**21  # Kinds of row, of all the points whose tables are made together.
_NEVER = -1e30  # The threshold of a category that an item lacks.
_HEADROOM = 1e15  # Above underflow. The terms that are lost then add under 1e-7 of a sum.
Sizes = tuple[int, ...]


def row_sum_cost(sizes: Sizes) -> float:
    """Roughly the microseconds of `log_row_sum` with its gradient: three matrix products over all
    kinds of row, and the exponentials of three tables."""
    kinds = math.prod(sizes)
    return 1e-4 * kinds + 0.01 * kinds ** (2 / 3)


def every_row(sizes: Sizes) -> np.ndarray:
    return np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T


def tables(sizes: Sizes, theta: Array) -> tuple[Array, Array]:
    """One point's thresholds [items, categories], and its symmetric interactions."""
    items, count = len(sizes), sum(sizes) - len(sizes)
    padded = jnp.append(theta, np.array([0.0, _NEVER], theta.dtype))
    zero, category = len(theta), np.arange(max(sizes))
    place = np.cumsum([0, *np.subtract(sizes[:-1], 1)])[:, None] + category - 1
    place = np.where(category == 0, zero, np.where(category < np.c_[list(sizes)], place, zero + 1))
    pair = np.full((items, items), zero)
    pair[np.triu_indices(items, 1)] = count + np.arange(items * (items - 1) // 2)
    return take(padded, place), take(padded, np.minimum(pair, pair.T))


def features(sizes: Sizes, rows: Ints) -> Floats:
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


def _three_tables(sizes: Sizes, theta: Array) -> list[Array]:
    """The energies for the pairs of groups AB, BC and AC. Each has half of its groups' own."""
    thresholds, interactions = tables(sizes, theta)
    groups = _three_groups(sizes)
    rows = [every_row(tuple(sizes[k] for k in group)).astype(theta.dtype) for group in groups]

    def own(g: int) -> Array:
        chosen = (rows[g][..., None] == np.arange(max(sizes))).reshape(len(rows[g]), -1)
        inside = (rows[g] @ interactions[np.ix_(groups[g], groups[g])] * rows[g]).sum(1) / 2
        return chosen.astype(theta.dtype) @ thresholds[groups[g]].ravel() + inside

    halves = [own(g) / 2 for g in range(3)]

    def between(g: int, h: int) -> Array:
        """As one product, whose gradient is far cheaper than that of a broadcast sum."""
        pull = rows[g] @ interactions[np.ix_(groups[g], groups[h])]
        left = jnp.column_stack([pull, halves[g], jnp.ones_like(halves[g])])
        return left @ jnp.vstack([rows[h].T, jnp.ones_like(halves[h]), halves[h]])

    return [between(0, 1), between(1, 2), between(0, 2)]


def _in_logs(sizes: Sizes, theta: Array) -> Array:
    ab, bc, ac = _three_tables(sizes, theta)
    one = jax.checkpoint(lambda row: jax.nn.logsumexp(row[0][:, None] + bc + row[1]))
    return jax.nn.logsumexp(lax.map(one, (ab, ac)))


def _by_tables(sizes: Sizes, theta: Array) -> tuple[Array, Array, Array]:
    """The log of the sum of (E_AB @ E_BC) * E_AC, its gradient, and whether it is in range.

    Far out, the tables peak at different rows, and their product underflows.
    """
    energies, pull_back = jax.vjp(functools.partial(_three_tables, sizes), theta)
    peaks = [lax.stop_gradient(table.max()) for table in energies]
    ab, bc, ac = (jnp.exp(table - peak) for table, peak in zip(energies, peaks, strict=True))
    # XLA's quickest products take neither factor transposed.
    cb, ba = lax.optimization_barrier((bc.T, ab.T))
    margins = [ac @ cb * ab, ba @ ac * bc, ab @ bc * ac]
    total, floor = margins[2].sum(1).astype(float).sum(), np.finfo(theta.dtype).tiny * _HEADROOM
    slopes, corners = pull_back(margins)[0], jnp.stack([table[0, 0] for table in energies])
    kept = jnp.maximum(total, floor)
    # Reading `slopes` keeps the energies alive past the products too: see `log_total`.
    value = log_total(kept + 0 * slopes[0], jnp.stack(peaks).astype(float).sum(), corners.sum())
    return value, slopes / kept, total > floor


def _each_by_tables(sizes: Sizes, theta: Array) -> tuple[Array, Array, Array]:
    together = math.gcd(len(theta), 2 ** int(math.log2(max(_IN_CACHE / math.prod(sizes), 1))))
    one = functools.partial(_by_tables, sizes)
    return lax.map(one, theta, batch_size=together if together > 1 else None)


def _by_list(sizes: Sizes, theta: Array) -> tuple[Array, Array]:
    listed = features(sizes, every_row(sizes).astype(theta.dtype))
    energies = theta @ listed.T
    peak = lax.stop_gradient(energies.max(1))
    sums = jnp.exp(energies - peak[:, None]) @ np.insert(listed, 0, 1, 1)
    return log_total(sums[:, 0], peak, energies), sums[:, 1:].astype(float) / sums[:, :1]


@functools.cache
def _listed_pairs(sizes: Sizes) -> list[Floats]:
    """For AB, BC and CA, the statistics [first, second, :] that are not the first group's alone."""
    groups = _three_groups(sizes)

    def listed(first: np.ndarray, second: np.ndarray) -> Floats:
        items = np.append(first, second)
        rows = every_row(tuple(sizes[k] for k in items)) @ np.eye(len(sizes))[items]
        both = features(sizes, rows.reshape(math.prod(sizes[k] for k in first), -1, len(sizes)))
        return both - both[:, :1]

    return [listed(groups[g - 1], groups[g]) for g in (1, 2, 0)]


def _by_small_tables(sizes: Sizes, theta: Array) -> tuple[Array, Array, Array]:
    """As `_each_by_tables`, with the points side by side: such tables fill no vector register."""
    pairs = _listed_pairs(sizes)
    lengths = [math.prod(pair.shape[:2]) for pair in pairs]
    listed = np.concatenate([pair.reshape(-1, theta.shape[1]) for pair in pairs], dtype=theta.dtype)
    energies = listed @ theta.T
    parts = jnp.split(energies, np.cumsum(lengths[:2]))
    peaks = [lax.stop_gradient(part.max(0)) for part in parts]
    ab, bc, ca = (
        jnp.exp(part - peak).reshape(*pair.shape[:2], -1)
        for part, peak, pair in zip(parts, peaks, pairs, strict=True)
    )
    margins = [
        (xy * sum(yz[:, k] * zx[k, :, None] for k in range(len(zx)))).reshape(-1, len(theta))
        for xy, yz, zx in ((ab, bc, ca), (bc, ca, ab), (ca, ab, bc))
    ]
    sums = np.insert(listed, 0, np.arange(len(listed)) < lengths[0], 1).T @ jnp.concatenate(margins)
    floor = np.finfo(theta.dtype).tiny * _HEADROOM
    kept = jnp.maximum(sums[0], floor)
    value = log_total(kept, jnp.stack(peaks).astype(float).sum(0), energies)
    return value, (sums[1:] / kept).T.astype(float), sums[0] > floor


def _exactly(sizes: Sizes, theta: Array) -> tuple[Array, Array]:
    if math.prod(sizes) <= MOST_LISTED:
        return _by_list(sizes, theta)

    def mended(found: tuple[Array, ...]) -> tuple[Array, Array]:
        point, value, slopes, is_in_range = found
        far_out = jax.value_and_grad(functools.partial(_in_logs, sizes))
        return lax.cond(is_in_range, lambda _: (value, slopes), far_out, point)

    return lax.map(mended, (theta, *_each_by_tables(sizes, theta)))


def _quickly(sizes: Sizes, most: Real, theta: Array) -> tuple[Array, Array]:
    by_tables = _by_small_tables if math.prod(sizes) <= MOST_LISTED else _each_by_tables
    values, slopes, is_in_range = by_tables(sizes, theta.astype(jnp.float32))
    is_sound = (jnp.abs(theta).max() < most) & is_in_range.all()
    return lax.cond(is_sound, lambda: (values, slopes), lambda: _exactly(sizes, theta))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_row_sum(sizes: Sizes, theta: Array, rounds_below: Real | None = None) -> Array:
    """log C of one row, at each point of `theta`.

    It is taken in float32 while no parameter is larger than `rounds_below`.
    """
    return _with_slopes(sizes, theta, rounds_below)[0]


def _with_slopes(sizes: Sizes, theta: Array, rounds_below: Real | None) -> tuple[Array, Array]:
    return _exactly(sizes, theta) if rounds_below is None else _quickly(sizes, rounds_below, theta)


@log_row_sum.defjvp
def _along(
    sizes: Sizes, primals: tuple[Array, Real], tangents: tuple[Array, Real]
) -> tuple[Array, Array]:
    values, slopes = _with_slopes(sizes, *primals)
    return values, (slopes * tangents[0]).sum(1)


class MissingAnswers(NamedTuple):
    """The distinct rows that have the same number of missing answers."""

    rows: Ints  # [rows, items], with 0 where an answer is missing.
    items: Ints  # [rows, missing answers]
    repeats: Floats  # [rows]


def group_missing(
    sizes: Sizes, responses: Floats, unseen: Bools
) -> tuple[MissingAnswers, ...] | None:
    """None if their completions are too many to list. Rows with no answer tell nothing."""
    partial = unseen.any(1) & ~unseen.all(1)
    rows, repeats = np.unique(np.where(unseen, -1, responses)[partial], axis=0, return_counts=True)
    counts = (rows < 0).sum(1)
    if (float(max(sizes)) ** counts).sum() > _MOST_COMPLETIONS:
        return None
    return tuple(
        MissingAnswers(
            np.maximum(rows[counts == count], 0),
            np.nonzero(rows[counts == count] < 0)[1].reshape(-1, count),
            repeats[counts == count].astype(float),
        )
        for count in np.unique(counts)
    )


def missing_sum_cost(sizes: Sizes, groups: tuple[MissingAnswers, ...]) -> float:
    """Roughly the microseconds of `log_missing_sum` with its gradient: the pull on each missing
    answer, and an exponential for each way to fill in a row."""
    shapes = [group.items.shape[-2:] for group in groups]
    return sum(
        rows * (0.004 * count * len(sizes) + 0.01 * max(sizes) ** count) for rows, count in shapes
    )


def log_missing_sums(sizes: Sizes, groups: tuple[MissingAnswers, ...], theta: Array) -> list[Array]:
    """What summing over the missing answers adds to each row's energy with 0 there, at one
    point."""
    thresholds, interactions = tables(sizes, theta)
    found, category = [], np.arange(max(sizes))
    for rows, items, _ in groups:
        count = items.shape[1]
        fillings = every_row((max(sizes),) * count)
        chosen = (fillings[..., None] == category).reshape(len(fillings), -1).astype(float)
        first, second = np.triu_indices(count, 1)
        pull = (take(interactions, items) * rows[:, None]).sum(2)
        own = (take(thresholds, items) + pull[..., None] * category).reshape(len(rows), -1)
        links = take(interactions.ravel(), items[:, first] * len(sizes) + items[:, second])
        energies = own @ chosen.T + links @ (fillings[:, first] * fillings[:, second]).T
        found.append(jax.nn.logsumexp(energies, 1))
    return found


def log_missing_sum(sizes: Sizes, groups: tuple[MissingAnswers, ...], theta: Array) -> Array:
    each = zip(groups, log_missing_sums(sizes, groups, theta), strict=True)
    return sum((added @ group.repeats for group, added in each), jnp.zeros(()))
