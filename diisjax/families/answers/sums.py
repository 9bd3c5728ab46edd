"""The exact sum over all rows of answers.

The private functions here take only items whose every value has a threshold of its own. `normal.py`
brings any other model to that form.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.families.answers import normal
from diisjax.families.answers.layout import Layout
from diisjax.runtime.elementary import log_total
from diisjax.runtime.types import Floats, Real

MOST_KINDS = 2**24  # Of row. One sum then takes a few milliseconds.
MOST_LISTED = 2**10  # Kinds up to which the rows' statistics are listed.
_IN_CACHE = 2**21  # Kinds of row, of all the points whose tables are made together.
_HEADROOM = 1e15  # Above underflow. The terms that are lost then add under 1e-7 of a sum.
Sizes = tuple[int, ...]  # The number of values of each item.


def kinds_of_row(layout: Layout) -> int:
    """The number of ways to answer the discrete items."""
    return math.prod(filter(None, layout.sizes))


def row_sum_cost(layout: Layout) -> float:
    """Roughly the microseconds of `log_row_sum` with its gradient: three matrix products over all
    kinds of row, and the exponentials of three tables."""
    kinds = kinds_of_row(layout)
    return 1e-4 * kinds + 0.01 * kinds ** (2 / 3)


def every_row(sizes: Sizes) -> np.ndarray:
    return np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T


@functools.cache
def _three_groups(sizes: Sizes) -> list[np.ndarray]:
    """Items, in groups with about equally many kinds of row."""
    groups: list[list[int]] = [[], [], []]
    for item in np.argsort(sizes)[::-1]:
        min(groups, key=lambda group: math.prod(sizes[k] for k in group)).append(item)
    return [np.array(group, int) for group in groups]


def _rows_of(layout: Layout, items: np.ndarray) -> Floats:
    """Every way to answer these items, as rows in which the others are 0."""
    return every_row(tuple(layout.sizes[k] for k in items)) @ np.eye(len(layout.sizes))[items]


def _three_tables(layout: Layout, theta: Array) -> list[Array]:
    """The energies for the pairs of groups AB, BC and AC. Each has half of its groups' own."""
    interactions, groups = layout.links(theta), _three_groups(layout.sizes)
    whole_rows = [_rows_of(layout, group).astype(theta.dtype) for group in groups]
    places = [np.flatnonzero(np.isin(layout.scores.items, group)) for group in groups]
    rows = [layout.scored(own)[:, its] for own, its in zip(whole_rows, places, strict=True)]

    def own(g: int) -> Array:
        thresholds = np.flatnonzero(np.isin(layout.own.items, groups[g]))
        inside = (rows[g] @ interactions[np.ix_(places[g], places[g])] * rows[g]).sum(1) / 2
        return layout.own(whole_rows[g])[:, thresholds] @ theta[thresholds] + inside

    halves = [own(g) / 2 for g in range(3)]

    def between(g: int, h: int) -> Array:
        """As one product, whose gradient is far cheaper than that of a broadcast sum."""
        pull = rows[g] @ interactions[np.ix_(places[g], places[h])]
        left = jnp.column_stack([pull, halves[g], jnp.ones_like(halves[g])])
        return left @ jnp.vstack([rows[h].T, jnp.ones_like(halves[h]), halves[h]])

    return [between(0, 1), between(1, 2), between(0, 2)]


def _in_logs(layout: Layout, theta: Array) -> Array:
    ab, bc, ac = _three_tables(layout, theta)
    one = jax.checkpoint(lambda row: jax.nn.logsumexp(row[0][:, None] + bc + row[1]))
    return jax.nn.logsumexp(lax.map(one, (ab, ac)))


def _by_tables(layout: Layout, theta: Array) -> tuple[Array, Array, Array]:
    """The log of the sum of (E_AB @ E_BC) * E_AC, its gradient, and whether it is in range.

    Far out, the tables peak at different rows, and their product underflows.
    """
    energies, pull_back = jax.vjp(functools.partial(_three_tables, layout), theta)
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


def _each_by_tables(layout: Layout, theta: Array) -> tuple[Array, Array, Array]:
    together = math.gcd(len(theta), 2 ** int(math.log2(max(_IN_CACHE / kinds_of_row(layout), 1))))
    one = functools.partial(_by_tables, layout)
    return lax.map(one, theta, batch_size=together if together > 1 else None)


def _by_list(layout: Layout, theta: Array) -> tuple[Array, Array]:
    listed = layout.statistics(every_row(layout.sizes).astype(theta.dtype))
    energies = theta @ listed.T
    peak = lax.stop_gradient(energies.max(1))
    sums = jnp.exp(energies - peak[:, None]) @ np.insert(listed, 0, 1, 1)
    return log_total(sums[:, 0], peak, energies), sums[:, 1:].astype(float) / sums[:, :1]


@functools.cache
def _listed_pairs(layout: Layout) -> list[Floats]:
    """For AB, BC and CA, the statistics [first, second, :] that are not the first group's alone."""
    groups = _three_groups(layout.sizes)

    def listed(first: np.ndarray, second: np.ndarray) -> Floats:
        both = layout.statistics(_rows_of(layout, first)[:, None] + _rows_of(layout, second))
        return both - both[:, :1]

    return [listed(groups[g - 1], groups[g]) for g in (1, 2, 0)]


def _by_small_tables(layout: Layout, theta: Array) -> tuple[Array, Array, Array]:
    """As `_each_by_tables`, with the points side by side: such tables fill no vector register."""
    pairs = _listed_pairs(layout)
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


def _exactly(layout: Layout, theta: Array) -> tuple[Array, Array]:
    if kinds_of_row(layout) <= MOST_LISTED:
        return _by_list(layout, theta)

    def mended(found: tuple[Array, ...]) -> tuple[Array, Array]:
        point, value, slopes, is_in_range = found
        far_out = jax.value_and_grad(functools.partial(_in_logs, layout))
        return lax.cond(is_in_range, lambda _: (value, slopes), far_out, point)

    return lax.map(mended, (theta, *_each_by_tables(layout, theta)))


def _quickly(layout: Layout, most: Real, theta: Array) -> tuple[Array, Array]:
    by_tables = _by_small_tables if kinds_of_row(layout) <= MOST_LISTED else _each_by_tables
    values, slopes, is_in_range = by_tables(layout, theta.astype(jnp.float32))
    is_sound = (jnp.abs(theta).max() < most) & is_in_range.all()
    return lax.cond(is_sound, lambda: (values, slopes), lambda: _exactly(layout, theta))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_categorical_sum(layout: Layout, theta: Array, rounds_below: Real | None) -> Array:
    return _with_slopes(layout, theta, rounds_below)[0]


def _with_slopes(layout: Layout, theta: Array, rounds_below: Real | None) -> tuple[Array, Array]:
    return (
        _exactly(layout, theta) if rounds_below is None else _quickly(layout, rounds_below, theta)
    )


@_log_categorical_sum.defjvp
def _along(
    layout: Layout, primals: tuple[Array, Real], tangents: tuple[Array, Real]
) -> tuple[Array, Array]:
    values, slopes = _with_slopes(layout, *primals)
    return values, (slopes * tangents[0]).sum(1)


def log_row_sum(layout: Layout, theta: Array, rounds_below: Real | None = None) -> Array:
    """log C of one row, at each point of `theta`.

    The sum is taken in float32 while none of its parameters is larger than `rounds_below`.
    """
    if layout.is_categorical:
        return _log_categorical_sum(layout, theta, rounds_below)
    if not len(layout.discrete):
        return jax.vmap(functools.partial(normal.log_integral, layout))(theta)
    left, log_factor = jax.vmap(functools.partial(normal.marginal, layout))(theta)
    return log_factor + _log_categorical_sum(normal.categorical(layout), left, rounds_below)
