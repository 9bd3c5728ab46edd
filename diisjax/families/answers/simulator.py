"""The Gibbs sampler for tables of answers. A state is [items, lanes, rows]."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.families.answers import normal
from diisjax.families.answers.conditionals import ContinuousItems, ItemGroup, groups_of, scores_in
from diisjax.families.answers.layout import Layout
from diisjax.modelling.parts import Step
from diisjax.runtime import rng
from diisjax.runtime.scalar import deferred, get, put


def _each_score(layout: Layout, state: Array) -> list[Array]:
    each = zip(layout.scores.items, layout.scores.categories.tolist(), strict=True)
    return [state[item] if np.isnan(level) else state[item] == level for item, level in each]


def _by_lane(at_one_point: Callable[[Array], Array], theta: Array) -> Array:
    """[..., lanes, 1], in float32."""
    return jax.vmap(at_one_point, out_axes=-1)(theta).astype(jnp.float32)[..., None]


def _one_at_a_time(group: ItemGroup, theta: Array, held: Array | None) -> Step:
    """Draw each of the group's items in turn, given all the others."""
    layout = group.layout
    tables = _by_lane(lambda point: group.table(point).T, theta)
    links = _by_lane(lambda point: layout.links(point, group.scores.T), theta)

    def step(key: rng.Key, state: Array) -> Array:
        def heat_bath(place: Array, state: Array) -> tuple[Array, tuple[Array, Array]]:
            item, scores = get(group.items.astype(np.int32), place), _each_score(layout, state)
            pulls = [
                jnp.asarray(sum(own[k] * score for k, score in enumerate(scores)))
                for own in get(links, place)
            ]
            fresh = group.draw(rng.fold_in(key, item), get(tables, place), pulls)
            fresh = fresh.astype(state.dtype)
            if held is not None:
                fresh = jnp.where(get(held, item), get(state, item), fresh)
            return state, (item, fresh)

        idle = (jnp.int32(0), state[0])
        return deferred(len(group.items), heat_bath, lambda own, row: put(own, *row), state, idle)

    return step


def _all_at_once(group: ItemGroup, theta: Array) -> Step:
    """Draw all the continuous items together, since closely related ones would mix slowly in turn.

    With the precision matrix P = L L' and the pull h from the discrete items, they are
    P^-1 (location + h) + L'^-1 e, for a standard normal e.
    """
    layout = group.layout
    is_discrete = np.isin(layout.scores.items, layout.discrete)

    def coefficients(point: Array) -> tuple[Array, Array, Array]:
        root = normal.covariance_root(layout, point)
        from_discrete = layout.links(point, group.scores[0]) * is_discrete
        covariance = root @ root.T
        return covariance @ point[layout.locations, None], covariance @ from_discrete, root

    intercepts, slopes, roots = (own.astype(jnp.float32) for own in jax.vmap(coefficients)(theta))

    def step(key: rng.Key, state: Array) -> Array:
        means = intercepts + slopes @ scores_in(layout, state.swapaxes(0, 1))
        noise = rng.normal(rng.fold_in(key, group.items[0]), means.shape).astype(jnp.float32)
        return state.at[group.items].set((means + roots @ noise).swapaxes(0, 1))

    return step


def sweep(layout: Layout, theta: Array, held: Array | None) -> Step:
    """Draw every item once. `held` [items, rows] marks the answers that are to stay as they are."""
    steps = [
        _all_at_once(group, theta)
        if isinstance(group, ContinuousItems) and held is None
        else _one_at_a_time(group, theta, held)
        for group in groups_of(layout)
    ]

    def step(key: rng.Key, state: Array) -> Array:
        for own in steps:
            state = own(key, state)
        return state

    return step


def sweep_cost(layout: Layout) -> float:
    """Roughly the microseconds of a sweep over one row: the pulls, and an exponential for each
    value."""
    values = sum(len(group.items) * group.size for group in groups_of(layout))
    return (layout.score_count**2 + 8 * values) * 3.5e-4
