"""The continuous items, which are normal given the discrete ones, and so can be integrated out.

Put a 1 before the scores of a row, u = (1, v). Apart from the thresholds, log f is then u' Q u / 2
for a symmetric matrix Q, here called the *form*. With q for its column of a continuous item, and
p = -Q_jj for that item's precision, completing the square gives

    integral of exp(u' Q u / 2) over v_j = sqrt(2 pi / p) exp(u' (Q + q q' / p) u / 2).

What is left after all of them is a model of the discrete items with other parameters.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from diisjax.families.answers.kinds import Kinds, Nominal, Ordinal
from diisjax.families.answers.layout import Layout, layout_of
from diisjax.runtime.linalg import take


def precision_matrix(layout: Layout, theta: Array) -> Array:
    """Of the continuous items given the discrete ones."""
    places = layout.continuous_scores
    return jnp.diag(theta[layout.precisions]) - layout.links(theta, places)[:, places]


def covariance_root(layout: Layout, theta: Array) -> Array:
    """A matrix R for which R R' is the inverse of the precision matrix.

    A design's tail point may lie where that is not positive definite. The items then count as
    unrelated, so that its simulations are finite, and stand out as not fitting the rest.
    """
    lower = jnp.linalg.cholesky(precision_matrix(layout, theta))
    root = solve_triangular(lower, jnp.eye(len(lower)), lower=True).T
    return jnp.where(jnp.isfinite(root).all(), root, jnp.diag(theta[layout.precisions] ** -0.5))


def form_of(layout: Layout, theta: Array) -> Array:
    """Q. Its last row and column are blank, as are those of `Layout.link_places`."""
    places, scores = (
        np.pad(layout.link_places, (1, 0), constant_values=len(theta)),
        (layout.continuous_scores + 1),
    )
    places[0, scores] = places[scores, 0] = layout.locations
    places[scores, scores] = layout.precisions
    return take(jnp.pad(theta, (0, 1)), places) * (1 - 2 * np.eye(len(places)))


def integrated(form: Array, places: np.ndarray) -> tuple[Array, Array]:
    """Integrate the forms [..., size, size] over the continuous scores at these `places`.

    Returns the new forms, and the log of the constant factor, which includes exp(Q_00 / 2). Both
    are NaN, and so are their gradients, if the integral is infinite.
    """

    def over_one(form: Array, place: Array) -> tuple[Array, Array]:
        column = lax.dynamic_index_in_dim(form, place, -2, keepdims=False)
        sd = lax.rsqrt(-lax.dynamic_index_in_dim(column, place, -1))
        scaled = column * sd
        return form + scaled[..., None] * scaled[..., None, :], jnp.log(sd[..., 0])

    if not len(places):
        return form, form[..., 0, 0] / 2
    form, log_sd = lax.scan(over_one, form, jnp.asarray(places))
    return form, form[..., 0, 0] / 2 + (log_sd + math.log(2 * math.pi) / 2).sum(0)


def log_integral(layout: Layout, theta: Array) -> Array:
    """Of f over the continuous items, with the discrete ones at 0."""
    kept = np.append(0, layout.continuous_scores + 1)
    return integrated(form_of(layout, theta)[np.ix_(kept, kept)], np.arange(1, len(kept)))[1]


def categorical(layout: Layout) -> Layout:
    """That of the discrete items alone, with a threshold for each of their values."""
    each = (layout.kinds[item] for item in layout.discrete)
    return layout_of(tuple(own if isinstance(own, Nominal) else Ordinal(own.size) for own in each))


def marginal(layout: Layout, theta: Array) -> tuple[Array, Array]:
    """The `theta` of the `categorical` model that is left, and the log of the constant factor."""
    form, log_factor = integrated(form_of(layout, theta), layout.continuous_scores + 1)
    left = categorical(layout)
    places = np.flatnonzero(np.isin(layout.scores.items, layout.discrete)) + 1
    # A value of an item makes just one of its scores differ from 0.
    items, values = left.own.items, left.own.categories.astype(int)
    scores = left.scored(np.eye(len(left.kinds))[items] * values[:, None])
    own, score = places[scores.argmax(1)], scores.max(1)
    thresholds = layout.thresholds(theta, layout.discrete)[items, values]
    thresholds += score * (form[0, own] + form[own, own] * score / 2)
    found = jnp.concatenate([thresholds, form[places[left.first], places[left.second]]])
    return jnp.where(jnp.isnan(log_factor), 0, found), log_factor


class PositiveDefinite(eqx.Module):
    """The log of the indicator that the precision matrix is positive definite."""

    kinds: Kinds = eqx.field(static=True)

    def __call__(self, theta: Array) -> Array:
        matrix = precision_matrix(layout_of(self.kinds), lax.stop_gradient(theta))
        return jnp.where(jnp.isfinite(jnp.linalg.cholesky(matrix)[-1, -1]), 0.0, -jnp.inf)
