"""The Gibbs sampler for tables of answers, and the control variates that go with it.

A state is int8 [items, lanes, rows]. Given a row's other answers, item i takes category k with a
probability proportional to

    exp(threshold_i[k] + k * pull_i),    where    pull_i = sum_j interaction_ij x_j.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.families.answers import sums
from diisjax.modelling.parts import Step
from diisjax.runtime import rng
from diisjax.runtime.scalar import deferred, get, put
from diisjax.runtime.types import Floats, Real


def _tables(sizes: sums.Sizes, theta: Array) -> tuple[Array, Array]:
    """Thresholds [items, categories, lanes, 1] and interactions [items, items, lanes, 1]."""
    each = jax.vmap(lambda point: sums.tables(sizes, point), out_axes=-1)(theta)
    thresholds, interactions = (part.astype(jnp.float32)[..., None] for part in each)
    return thresholds, interactions


def _pick_category(thresholds: Array, pull: Real, variates: Array) -> Array:
    if len(thresholds) == 2:
        return (variates * (1 + jnp.exp(-thresholds[1] - pull)) < 1).astype(jnp.int8)
    logits = jnp.stack([own + k * pull for k, own in enumerate(thresholds)])
    running = [jnp.zeros((), jnp.float32)]
    for weight in jnp.exp(logits - logits.max(0)):
        running.append(running[-1] + weight)
    return jnp.asarray(
        sum((variates * running[-1] > edge).astype(jnp.int8) for edge in running[1:-1])
    )


def sweep(sizes: sums.Sizes, theta: Array, held: Array | None) -> Step:
    """Draw each item in turn, given the others.

    `held` [items, rows] has the answers that are to stay as they are, and -1 elsewhere.
    """
    thresholds, interactions = _tables(sizes, theta)

    def step(key: rng.Key, state: Array) -> Array:
        def heat_bath(item: Array, state: Array) -> tuple[Array, tuple[Array, Array]]:
            links = get(interactions, item)
            pull = sum(links[other] * state[other] for other in range(len(sizes)))
            variates = rng.uniform32(rng.fold_in(key, item), state.shape[1:])
            fresh = _pick_category(get(thresholds, item), pull, variates)
            if held is not None:
                fresh = jnp.where(get(held, item) < 0, fresh, get(held, item))
            return state, (item, fresh)

        idle = (jnp.int32(0), state[0])
        return deferred(len(sizes), heat_bath, lambda state, row: put(state, *row), state, idle)

    return step


def pseudo_score(sizes: sums.Sizes, theta: Array, weights: Floats) -> Callable[[Array], Array]:
    """From a state to the gradient [lanes, e] of its log pseudo-likelihood, with weighted rows.

    With p_i for item i's distribution given the others, and r_i = x_i - E[x_i] under it, a row adds

        [x_i = k] - p_i(k)    to a threshold,    and    r_i x_j + r_j x_i    to an interaction.

    Each term has mean 0 given the other answers, and so also under the model.
    """
    thresholds, interactions = _tables(sizes, theta)
    by_category = thresholds.transpose(1, 2, 0, 3)  # [categories, lanes, items, 1]
    by_lane = interactions[..., 0].transpose(2, 0, 1)
    exists = np.arange(1, max(sizes)) < np.c_[list(sizes)]
    weights = jnp.asarray(weights, jnp.float32)

    def score(state: Array) -> Array:
        answers = state.swapaxes(0, 1).astype(jnp.float32)
        pull = by_lane @ answers
        logits = jnp.stack([own + k * pull for k, own in enumerate(by_category)])
        odds = jnp.exp(logits - logits.max(0))
        scale = 1 / sum(odds)
        surprises = [(answers == k) - odds[k] * scale for k in range(1, len(odds))]
        residuals = weights * sum(k * own for k, own in enumerate(surprises, 1))
        counts = jnp.stack([own @ weights for own in surprises], -1)[:, exists]
        products = residuals @ answers.swapaxes(1, 2)
        pairs = (products + products.swapaxes(1, 2))[:, *np.triu_indices(len(sizes), 1)]
        return jnp.concatenate([counts, pairs], 1).astype(float)

    return score
