"""Besag's pseudo-likelihood: the product of each answer's probability given its row's others."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.families.answers import conditionals, normal
from diisjax.families.answers.conditionals import given_the_others, groups_of, scores_in
from diisjax.families.answers.kinds import Kinds
from diisjax.families.answers.layout import Layout, layout_of
from diisjax.runtime.types import Floats


class LogPseudoLikelihood(eqx.Module):
    """Among a row's other answers, a missing one counts as its item's mean.

    Attributes:
        responses: [items, rows], with 0 where an answer is missing.
        weights: of each answer, and 0 for a missing one.
    """

    kinds: Kinds = eqx.field(static=True)
    responses: Floats
    weights: Floats

    def __call__(self, theta: Array) -> Array:
        layout = layout_of(self.kinds)
        scores, weights = scores_in(layout, self.responses), self.weights[layout.scores.items]
        means = (scores * weights).sum(1) / jnp.maximum(weights.sum(1), 1e-9)
        scores = jnp.where(weights > 0, scores, means[:, None])
        total = jnp.zeros(())
        for group in groups_of(layout):
            answers, own_weights = map(group.answers_in, (self.responses, self.weights))
            each = group.log_probabilities(*given_the_others(group, theta, scores), answers)
            total += (each * own_weights).sum()
        if len(layout.continuous):  # It is NaN where no model exists, so that a search retreats.
            total += 0 * normal.log_integral(layout, theta)
        return total


def score(layout: Layout, theta: Array, weights: Floats) -> Callable[[Array], Array]:
    """From a state to the gradient [lanes, e] of its log pseudo-likelihood, with weighted rows.

    Let E_i be the mean given all items but i, and r_i = v_i - E_i[v_i] the residual of a score. A
    row then adds

        own_i - E_i[own_i]    to an own parameter,    and    r_i v_j + r_j v_i    to an interaction.

    Each term has mean 0 given the other answers, and so also under the model.
    """
    groups, weights = groups_of(layout), jnp.asarray(weights, jnp.float32)
    points = theta.astype(jnp.float32)
    tables = [jax.vmap(group.table, out_axes=1)(points)[..., None] for group in groups]
    links = [jax.vmap(layout.links, (0, None), 1)(points, group.scores) for group in groups]
    places = np.concatenate([group.scores.ravel() for group in groups])
    row_of = np.argsort(places)[: layout.score_count]

    def at(state: Array) -> Array:
        answers = state.swapaxes(0, 1).astype(jnp.float32)
        scores, own_means, mean_scores = scores_in(layout, answers), [], list[Array]()
        for group, table, own_links in zip(groups, tables, links, strict=True):
            own, means = group.expected(table, [one @ scores for one in own_links], weights)
            own_means.append(own)
            mean_scores.extend(means)
        products = (jnp.concatenate(mean_scores, 1) * weights) @ scores.swapaxes(1, 2)
        first, second = layout.first, layout.second
        of_pairs = products[:, row_of[first], second] + products[:, row_of[second], first]
        own, pairs = jnp.split(conditionals.totals(layout, answers, weights), [layout.own_count], 1)
        surprises = [own - conditionals.in_order(layout, own_means), 2 * pairs - of_pairs]
        return jnp.concatenate(surprises, 1).astype(float)

    return at
