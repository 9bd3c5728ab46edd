"""Markov chains on the colours of a Potts lattice."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.families.lattices import clusters, controls
from diisjax.families.lattices.sites import Sites
from diisjax.inputs import checks
from diisjax.modelling.parts import Step
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError
from diisjax.runtime.linalg import take
from diisjax.runtime.types import Floats, Real

BLANK = -1
_MOST_COLORS = 64  # So that the sum of two colours fits an int8.
_FEW_COLORS = 8  # Up to here, weighing them all at once repays its cost.
_CLUSTERS_FROM = 0.7  # The share of the critical coupling from which cluster moves repay.
_NEARLY = 0.92  # The same, in a large lattice, where a cluster is otherwise a speck.
_LARGE = 2**13  # Sites. In 10,000, sweeps alone are 2.5 times as efficient at 0.91.
# From this share of the critical coupling on, Metropolis's rule mixes faster than a heat bath. With
# far less, nearly all sites would change together, and the pairs of equal colour would stay.
_METROPOLIS_FROM = 0.5
_MOST_CHANGE = 0.97  # Its highest chance. With 1, some striped lattices would just alternate.
Update = Callable[[rng.Key, Array, Array], Array]  # As `Sites.sweep` takes.


def checked_count(n_colors: int) -> int:
    if checks.whole_number("n_colors", n_colors, 2) > _MOST_COLORS:
        raise InputError(f"n_colors is {n_colors}; the most is {_MOST_COLORS}. Merge colours.")
    return int(n_colors)


def relative_cost(n_colors: int) -> float:
    """Of a step, beside one of spins."""
    return 2.0 + min(n_colors, _FEW_COLORS) / 2


def critical_coupling(n_colors: int, sites: Sites) -> Real:
    """That of the square lattice. On another graph it falls about as the ways onward grow."""
    return math.log1p(n_colors**0.5) * (1 if sites.lattice else 3 / sites.branching)


def equal_pairs(sites: Sites, state: Array) -> Array:
    return sites.over_pairs(state, lambda own, other: (other == own) & (own != BLANK))


def _rotated(colours: Array, shift: Array, n_colors: int) -> Array:
    moved = colours + shift
    return jnp.where(moved >= n_colors, moved - n_colors, moved)


def _another(key: rng.Key, n_colors: int, colours: Array, shape: tuple[int, ...]) -> Array:
    """A different colour, uniformly."""
    if n_colors == 2:
        return 1 - colours
    shift = 1 + (rng.uniform32(key, shape) * (n_colors - 1)).astype(jnp.int8)
    return _rotated(colours, shift, n_colors)


def _between_two(sites: Sites, n_colors: int, coupling: Array) -> Update:
    """A heat bath between the present colour and one other: the same cost for any number.

    With a strong coupling it takes Metropolis's rule, under which a site changes more often.
    """
    is_strong = coupling > _METROPOLIS_FROM * critical_coupling(n_colors, sites)

    def update(key: rng.Key, state: Array, start: Array) -> Array:
        old = sites.part(state, start)
        new = _another(rng.fold_in(key, 0), n_colors, old, old.shape)
        loss = sites.around(
            state, start, lambda other: (other == old).astype(jnp.int8) - (other == new)
        )
        odds_against = jnp.exp(coupling * loss.astype(jnp.float32))
        bar = jnp.where(is_strong, jnp.maximum(odds_against, 1) / _MOST_CHANGE, 1 + odds_against)
        change = rng.uniform32(key, old.shape) * bar < 1
        return jnp.where(change & (old != BLANK), new, old)

    return update


def among_all(
    sites: Sites,
    n_colors: int,
    coupling: Floats,
    pull: Callable[[int, Array], Array | int] = lambda k, start: 0,
) -> Update:
    """A heat bath over every colour. `pull(colour, start)` is a chunk's own log weight for it."""

    def update(key: rng.Key, state: Array, start: Array) -> Array:
        logits = [
            coupling * sites.around(state, start, lambda other, k=k: other == k) + pull(k, start)  # type: ignore[misc]
            for k in range(n_colors)
        ]
        peak, running = functools.reduce(jnp.maximum, logits), [jnp.zeros((), jnp.float32)]
        for logit in logits:
            running.append(running[-1] + jnp.exp(logit - peak))
        variates = rng.uniform32(key, peak.shape) * running[-1]
        colour = sum((variates > edge).astype(jnp.int8) for edge in running[1:-1])
        return jnp.where(sites.part(sites.is_site, start) > 0, colour, np.int8(BLANK))

    return update


def control_variates(sites: Sites, n_colors: int, coupling: Array) -> Callable[[Array], Array]:
    """Those of `controls.py` for the indicators of the colours, summed over the colours.

    A site's residuals add up to 0, so each colour is set against the last, which then drops out.
    """
    along_walks, coupling = controls.along_walks(sites), coupling.astype(jnp.float32)

    def of_state(state: Array) -> Array:
        last = (state == n_colors - 1).astype(jnp.int8)
        contrasts = [(state == k).astype(jnp.int8) - last for k in range(n_colors - 1)]
        contrasts = lax.optimization_barrier(contrasts)
        sums = [jnp.pad(sites.around(own), ((0, 1), (0, 0))) for own in contrasts]
        logits = [coupling * own for own in lax.optimization_barrier(sums)]
        peak = functools.reduce(jnp.maximum, logits, jnp.float32(0))
        weights = [jnp.exp(logit - peak) for logit in logits]
        total = sum(weights, jnp.exp(-peak))
        found = []
        for k, (contrast, weight) in enumerate(zip(contrasts, weights, strict=True)):
            residuals = ((state == k) - weight / total) * sites.is_site
            found.append(along_walks(contrast, residuals))
        return sum(found[1:], found[0])

    return of_state


def sweeps_and_clusters(sites: Sites, n_colors: int, coupling: Array, held: Array | None) -> Step:
    """`held` is a state of one lane, whose colours stay as they are unless they are negative."""
    coupling = coupling.astype(jnp.float32)
    share = _NEARLY if sites.slots > _LARGE else _CLUSTERS_FROM
    use_clusters = jnp.mean(coupling) > share * critical_coupling(n_colors, sites)
    bond_probability = -jnp.expm1(-coupling)
    is_few = 2 < n_colors <= _FEW_COLORS
    heat_bath = (
        among_all(sites, n_colors, coupling) if is_few else _between_two(sites, n_colors, coupling)
    )

    def update(key: rng.Key, state: Array, start: Array) -> Array:
        fresh = heat_bath(key, state, start)
        if held is None:
            return fresh
        return jnp.where(sites.part(held, start) < 0, fresh, sites.part(held, start))

    def recolour_cluster(key: rng.Key, state: Array) -> Array:
        def equal_bonds(k: Array) -> Array:
            return jnp.where(state[:-1] == take(state, sites.neighbours[k]), bond_probability, 0)

        inside = clusters.cluster(rng.fold_in(key, 0), sites, equal_bonds) & (coupling >= 0)
        if held is not None:
            inside &= ~jnp.any(inside & (held >= 0), 0)
        shift = 1 + rng.integers(rng.fold_in(key, 1), coupling.shape, n_colors - 1)
        shift = lax.optimization_barrier(shift.astype(jnp.int8))  # Or each site would draw it anew.
        return jnp.where(inside, _rotated(state, shift, n_colors), state)

    def step(key: rng.Key, state: Array) -> Array:
        state = sites.sweep(rng.fold_in(key, 0), state, update)
        return lax.cond(
            use_clusters, recolour_cluster, lambda _, state: state, rng.fold_in(key, 1), state
        )

    return step
