"""Births and deaths, at a cost that follows a point's neighbours.

A sweep gives every free slot a candidate, and then proposes each slot's birth or death in turn.
All lanes visit the same slot, so they share the bookkeeping. Coordinates are float32, and count
from the window's corner.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.families.points.cells import Grid, InTurn, Visits, by_cell
from diisjax.families.points.interactions import Interaction, Near, tallies
from diisjax.families.points.region import Region
from diisjax.families.points.tiles import Tiles
from diisjax.runtime import rng
from diisjax.runtime.scalar import deferred, get, native
from diisjax.runtime.types import Floats, Ints, Real

_FAR = np.float32(1e18)  # The x of a free slot. Its square is finite.
_BESIDE = 0.5  # Where points attract, this share of the candidates is placed beside another point.


class Patterns(NamedTuple):
    """The first five are [lanes, slots]."""

    x: Array
    y: Array
    mark: Array
    neighbours: Array  # How many are in reach, for an interaction that asks.
    is_given: Array  # A point of the data, which the next sweep lays out in place of any move.
    pairs: Array  # [lanes, statistics] of the interaction, kept up to date move by move.
    is_crowded: Array  # [lanes]: whether the last sweep left a slot alone, for too many near it.

    @property
    def is_point(self) -> Array:
        return (self.x < _FAR) & ~self.is_given


def from_data(slots: int, local: Array, marks: Ints, wanted: Array, statistics: int) -> Patterns:
    """The points that are `wanted`, [lanes, points]."""

    def field(values: Floats, blank: np.number) -> Array:
        chosen = jnp.where(wanted, values.astype(blank.dtype), blank)[:, :slots]
        return jnp.pad(chosen, ((0, 0), (0, slots - chosen.shape[1])), constant_values=blank)

    x, y = field(local[:, 0], _FAR), field(local[:, 1], np.float32(0))
    mark, lanes = field(marks, np.int32(0)), len(wanted)
    return Patterns(
        x, y, mark, 0 * mark, x < _FAR, jnp.zeros((lanes, statistics)), jnp.zeros(lanes, bool)
    )


class _Offers(NamedTuple):
    """[slots, lanes]: each slot's point or candidate, and what does not depend on the others."""

    x: Array
    y: Array
    mark: Array
    threshold: Array  # The odds above which the slot is to hold a point.
    is_point: Array


class _Fixed(NamedTuple):
    """What stays as it is during the visits."""

    visits: Visits
    interaction: Interaction
    offers: _Offers
    y: Array  # [lanes, slots], as are the next two.
    mark: Array
    may_bear: Array  # Whether a candidate could have been placed beside this slot's point.
    weights: Array
    lean: Array  # What each such point in reach adds to a candidate's density.


class _Changing(NamedTuple):
    x: Array
    neighbours: Array
    pairs: Array
    vacant: Array  # [lanes]: the free slots.
    is_crowded: Array


class _Decision(NamedTuple):
    slot: Array
    next: Array  # The slot to empty, so that its point is not its own neighbour.
    x: Array
    neighbours: Array
    starts: list[Array]  # Of the runs around the slot,
    counts: list[Array]  # and their new counts of neighbours. XLA would add to them one by one.


def _put(array: Array, start: Array, columns: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, columns, start, 1, allow_negative_indices=False)


def _write(state: _Changing, decision: _Decision) -> _Changing:
    neighbours = state.neighbours
    # In this order, a run that reaches into the next stretch is overwritten there.
    for start, counts in zip(decision.starts, decision.counts, strict=True):
        neighbours = _put(neighbours, start, counts)
    if decision.starts:
        neighbours = _put(neighbours, decision.slot, decision.neighbours[:, None])
    x = _put(state.x, decision.slot, decision.x[:, None])
    return state._replace(
        x=_put(x, decision.next, jnp.full((len(x), 1), _FAR)), neighbours=neighbours
    )


def _decide(
    visit: Array, state: _Changing, grid: Grid, fixed: _Fixed
) -> tuple[_Changing, _Decision]:
    slot, interaction = fixed.visits.slot(visit), fixed.interaction
    x, y, mark, threshold, was_point = (
        get(part, fixed.visits.origin(slot)) for part in fixed.offers
    )
    around, belongs, is_whole = fixed.visits.around(slot, grid)
    xs, ys, old_counts = (around.of(part) for part in (state.x, fixed.y, state.neighbours))
    squared = [
        jnp.where(own, (across - x[:, None]) ** 2 + (along - y[:, None]) ** 2, _FAR**2)
        for across, along, own in zip(xs, ys, belongs, strict=True)
    ]
    neighbours = [run - was_point[:, None] for run in old_counts]
    near = Near(squared, xs, ys, around.of(fixed.mark), neighbours, (x, y, mark))
    change, in_reach = interaction.change(near), near.within(interaction.reach)
    # Spreading n points over the slots at random divides by a binomial coefficient.
    room, close = (state.vacant + was_point).astype(jnp.float32), jnp.zeros_like(state.vacant)
    if interaction.may_attract:
        could_bear = [*map(jnp.logical_and, in_reach, around.of(fixed.may_bear))]
        close, parents = tallies(in_reach, could_bear)
        room *= 1 - _BESIDE + fixed.lean * parents.astype(jnp.float32)
    terms = (fixed.weights[:, k] * change[:, k] for k in range(change.shape[1]))
    odds = jnp.exp(sum(terms, jnp.zeros(len(x))).astype(jnp.float32))
    # Crowding depends on the places alone, and not on which are taken, so a skip biases nothing.
    is_point = jnp.where(is_whole, odds > threshold * room, was_point) | (threshold == 0)
    gain, counted = is_point.astype(jnp.int32) - was_point, interaction.counts_neighbours
    counts = [old + gain[:, None] * own for old, own in zip(old_counts, in_reach, strict=True)]
    decision = _Decision(
        slot,
        fixed.visits.slot(visit + 1),
        jnp.where(is_point, x, _FAR),
        jnp.where(is_whole, close, _own(state.neighbours, slot)),
        around.starts * counted,
        counts * counted,
    )
    return state._replace(
        pairs=state.pairs + gain[:, None] * change,
        vacant=state.vacant - gain,
        is_crowded=state.is_crowded | ~jnp.asarray(is_whole),
    ), decision


def _own(array: Array, slot: Array) -> Array:
    return lax.dynamic_index_in_dim(array, slot, 1, keepdims=False, allow_negative_indices=False)


@functools.cache
def _visit(grid: Grid) -> Callable[[_Changing, _Fixed], _Changing]:
    @native
    def visit(state: _Changing, fixed: _Fixed) -> _Changing:
        first = fixed.visits.slot(0)
        around, counted = fixed.visits.around(first, grid).runs, fixed.interaction.counts_neighbours
        idle = _Decision(
            first,
            first,
            state.x[:, 0],
            _own(state.neighbours, first),
            around.starts * counted,
            around.of(state.neighbours) * counted,
        )
        decide = functools.partial(_decide, grid=grid, fixed=fixed)
        return deferred(fixed.visits.length, decide, _write, state, idle)

    return visit


def _candidates(
    key: rng.Key, state: Patterns, region: Region, tiles: Tiles, reach: Real | None
) -> tuple[Array, Array, Array]:
    """A place for each slot, and whether it may be taken. Given a `reach`, some lie beside the
    point in a slot of the other parity."""
    variates, sides = rng.uniform32(key, (4, *state.x.shape)), region.sides.astype(jnp.float32)
    x, y = (share * sides[k] for k, share in enumerate(tiles.place(variates)))
    if reach is None:
        return x, y, region.contains(x, y)
    slot = jnp.arange(state.x.shape[1], dtype=jnp.int32)
    parent = 2 * (variates[2] * (len(slot) // 2)).astype(jnp.int32) + 1 - slot % 2
    steps, is_beside = 2 * variates[:2] - 1, variates[3] < _BESIDE
    beside = (
        jnp.take_along_axis(old, parent, 1, mode="promise_in_bounds") + jnp.float32(reach) * step
        for old, step in zip(state[:2], steps, strict=True)
    )
    x, y = (jnp.where(is_beside, *both) for both in zip(beside, (x, y), strict=True))
    is_framed = (x >= 0) & (x <= sides[0]) & (y >= 0) & (y <= sides[1])
    return x, y, is_framed & (~is_beside | ((steps**2).sum(0) <= 1)) & region.contains(x, y)


def sweep(
    key: rng.Key,
    state: Patterns,
    grid: Grid,
    region: Region,
    tiles: Tiles,
    interaction: Interaction,
    kinds: int,
    log_trend: Callable[[Array, Array, Array], Array],
    weights: Array,
    keeps_outside: bool,
) -> Patterns:
    """`log_trend` takes x, y and the mark, and `weights` [lanes, statistics] are the interaction's.

    With `keeps_outside`, the points outside the region are given, and never die.
    """
    stride, area = 1 + interaction.may_attract, region.sides.prod() * tiles.share
    slots, reach = state.x.shape[1], interaction.reach if interaction.may_attract else None
    lean = jnp.float32(_BESIDE * area / (slots // 2 * 4 * interaction.reach**2 + 1e-300))
    is_laying_out = state.is_given.any(1, keepdims=True)

    def visit_all(parity: Array, state: Patterns) -> Patterns:
        *place, is_open = _candidates(rng.fold_in(key, parity, 0), state, region, tiles, reach)
        variates = rng.uniform32(rng.fold_in(key, parity, 1), (2, *state.x.shape))
        is_taken, is_due = state.x < _FAR, np.arange(slots) % stride == parity
        fresh = (*place, (variates[0] * kinds).astype(jnp.int32))
        x, y, mark = (jnp.where(is_taken, old, new) for old, new in zip(state, fresh, strict=False))
        log_rate = (log_trend(x, y, mark) + jnp.log(kinds * area)).astype(jnp.float32)
        # A death is accepted if variates * odds < 1, and a birth if variates < odds.
        threshold = jnp.where(is_taken, 1 / variates[1], variates[1]) * jnp.exp(-log_rate) + 1e-37
        is_offered = is_taken | (is_open & is_due & ~is_laying_out)
        stays = is_laying_out | (~region.contains(x, y) if keeps_outside else False)
        threshold = jnp.where(stays & is_taken, 0, jnp.where(is_offered, threshold, np.inf))
        visits: Visits = InTurn(*(jnp.int32(k) for k in (parity, stride, slots // stride)))
        if grid.is_sorted:
            visits = by_cell(grid, grid.cell_of(x[0], y[0], region.sides), is_offered[0], is_due)
        arrange = functools.partial(visits.arranged, grid=grid)
        offers = _Offers(x.T, y.T, mark.T, threshold.T, state.is_point.T)
        done = _visit(grid)(
            _Changing(
                arrange(jnp.where(state.is_given, _FAR, state.x)),
                arrange(state.neighbours),
                state.pairs,
                (~state.is_point).sum(1, dtype=jnp.int32),
                state.is_crowded & (parity > 0),
            ),
            _Fixed(
                visits,
                interaction,
                offers,
                arrange(y),
                arrange(mark),
                arrange(jnp.asarray(~is_due[None])),
                weights,
                lean,
            ),
        )
        is_waiting = state.is_given & ~is_due
        x = jnp.where(is_waiting, state.x, visits.restored(done.x))
        neighbours = visits.restored(done.neighbours)
        return Patterns(x, y, mark, neighbours, is_waiting, done.pairs, done.is_crowded)

    return lax.fori_loop(0, stride, visit_all, state)
