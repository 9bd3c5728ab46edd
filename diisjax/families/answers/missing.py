"""The exact sum over each row's missing answers, and the integral over its missing measurements."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.families.answers import normal
from diisjax.families.answers.kinds import Nominal
from diisjax.families.answers.layout import Layout
from diisjax.families.answers.sums import every_row
from diisjax.runtime.linalg import take
from diisjax.runtime.types import Bools, Floats, Ints

_MOST_COMPLETIONS = 2**19  # Of all incomplete rows together: about as costly as sums.MOST_KINDS.


class MissingAnswers(NamedTuple):
    """The distinct rows that lack as many discrete values, and as many continuous ones.

    Attributes:
        rows: [rows, items], with 0 where a value is missing.
        items: [rows, missing], the discrete items that each lacks.
        repeats: [rows], the total weight of the rows that each stands for.
        measurements: [rows, missing], the continuous items that each lacks.
    """

    rows: Floats
    items: Ints
    repeats: Floats
    measurements: Ints


Completions = tuple[MissingAnswers, ...]


def _marked(rows: Floats, unseen: Bools) -> np.ndarray:
    """Rows that are equal only if they also lack the same values."""
    return np.where(unseen, np.inf, np.asarray(rows) + 0.0)  # Adding 0 turns -0 into 0.


def grouped(
    layout: Layout, responses: Floats, unseen: Bools, weights: Floats
) -> Completions | None:
    """None if the ways to complete the rows are too many to list. Rows with no answer tell
    nothing, and are left out."""
    partial = unseen.any(1) & ~unseen.all(1)
    rows, places = np.unique(_marked(responses, unseen)[partial], axis=0, return_inverse=True)
    repeats, lacks = np.bincount(places.ravel(), weights[partial], len(rows)), np.isinf(rows)
    counts = np.column_stack([lacks[:, own].sum(1) for own in (layout.discrete, layout.continuous)])
    if (float(max(layout.sizes)) ** counts[:, 0]).sum() > _MOST_COMPLETIONS:
        return None

    def group(is_in: np.ndarray) -> MissingAnswers:
        items, measurements = (
            own[np.nonzero(lacks[is_in][:, own])[1]].reshape(is_in.sum(), -1)
            for own in (layout.discrete, layout.continuous)
        )
        return MissingAnswers(np.where(lacks, 0, rows)[is_in], items, repeats[is_in], measurements)

    return tuple(group((counts == own).all(1)) for own in np.unique(counts, axis=0))


def _scores_of_any_item(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Scores that serve whichever discrete item is missing: its value, and an indicator of each
    level that a nominal item may have.

    Returns them as [values, scores], and each item's places for them in the form of `normal.py`.
    Those that an item lacks point to its blank row.
    """
    levels = max([kind.size for kind in layout.kinds if isinstance(kind, Nominal)], default=1)
    values = np.arange(max(layout.sizes))
    places = np.full((len(layout.kinds), levels), layout.score_count + 1)
    columns = np.nan_to_num(layout.scores.categories).astype(int)
    places[layout.scores.items, columns] = np.arange(layout.score_count) + 1
    return np.column_stack([values, values[:, None] == np.arange(1, levels)]), places


def cost(layout: Layout, groups: Completions) -> float:
    """Roughly the microseconds of `log_sum` with its gradient: the pull on each missing value, an
    exponential for each way to fill in a row, and any integrals."""
    total, scores_each = 0.0, _scores_of_any_item(layout)[1].shape[1]
    for group in groups:
        (rows, discrete), continuous = group.items.shape[-2:], group.measurements.shape[-1]
        scores = discrete * scores_each + continuous
        pulls, integrals = scores * layout.score_count, continuous * (scores + 1) ** 2
        total += rows * (0.004 * pulls + 0.01 * (max(layout.sizes) ** discrete + integrals))
    return total


def _added_in(layout: Layout, group: MissingAnswers, thresholds: Array, form: Array) -> Array:
    """For each row, the log of the sum of f over its completions, less log f with 0 there."""
    (count, discrete), continuous = group.items.shape, group.measurements.shape[1]
    by_value, places = _scores_of_any_item(layout)
    own = jnp.concatenate(
        [take(places, group.items).reshape(count, -1), take(places[:, 0], group.measurements)], 1
    )
    given = jnp.pad(
        layout.scored(jnp.asarray(group.rows, float)), ((0, 0), (1, 1)), constant_values=1
    )
    pulls = (take(form, own) * given[:, None]).sum(2)
    links = take(form.ravel(), own[:, :, None] * len(form) + own[:, None])

    log_factor, kept = jnp.zeros(count), own.shape[1] - continuous
    if continuous:
        bordered = jnp.block(
            [[jnp.zeros((count, 1, 1)), pulls[:, None]], [pulls[..., None], links]]
        )
        left, log_factor = normal.integrated(bordered, 1 + kept + np.arange(continuous))
        pulls, links = left[:, 0, 1 : 1 + kept], left[:, 1 : 1 + kept, 1 : 1 + kept]
    if not discrete:
        return log_factor

    fillings = every_row((len(by_value),) * discrete)
    chosen = np.eye(len(by_value))[fillings].reshape(len(fillings), -1)
    scores = by_value[fillings].reshape(len(fillings), -1) * 1.0
    first, second = np.triu_indices(kept)
    products = scores[:, first] * scores[:, second] * np.where(first == second, 0.5, 1)
    energies = take(thresholds, group.items).reshape(count, -1) @ chosen.T + pulls @ scores.T
    return log_factor + jax.nn.logsumexp(energies + links[:, first, second] @ products.T, 1)


def _added(layout: Layout, groups: Completions, theta: Array) -> list[Array]:
    thresholds = jnp.zeros((len(layout.kinds), max(layout.sizes)))
    if len(layout.discrete):
        thresholds = thresholds.at[layout.discrete].set(layout.thresholds(theta, layout.discrete))
    form = normal.form_of(layout, theta)
    return [_added_in(layout, group, thresholds, form) for group in groups]


def log_sum(layout: Layout, groups: Completions, theta: Array) -> Array:
    """What summing over the missing values adds to log f with 0 in their places, at one point."""
    each = zip(groups, _added(layout, groups, theta), strict=True)
    return sum((added @ group.repeats for group, added in each), jnp.zeros(()))


def log_sum_by_row(
    layout: Layout, groups: Completions, responses: Floats, unseen: Bools, theta: Array
) -> Array:
    """As `log_sum`, for each row of the data and without its weight."""
    places: dict[bytes, int] = {}
    for group in groups:
        lacks = np.zeros(group.rows.shape, bool)
        np.put_along_axis(lacks, np.hstack([group.items, group.measurements]), True, 1)
        each = enumerate(_marked(group.rows, lacks), len(places))
        places |= {row.tobytes(): place for place, row in each}
    added = jnp.concatenate([*_added(layout, groups, theta), jnp.zeros(1)])
    return added[np.array([places.get(row.tobytes(), -1) for row in _marked(responses, unseen)])]
