"""Births and deaths, at a cost that follows a point's neighbours.

A sweep gives every free slot a candidate in its cell, and then proposes each slot's birth or death
in turn. All lanes visit the same slot, so they share the bookkeeping. Coordinates are float32, and
count from the window's corner.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.models.points.cells import Grid
from diisjax.models.points.interactions import Interaction, Near, tallies
from diisjax.models.points.region import Region
from diisjax.models.points.tiles import Tiles
from diisjax.runtime import rng
from diisjax.runtime.scalar import deferred, get, native

_FAR = np.float32(1e18)  # The x of a free slot. Its square is finite.
_SPARE = 8  # Slots past the last, which keep the rows aligned.
_BESIDE = 0.5  # Where points attract, this share of the candidates is placed beside another point.


class Patterns(NamedTuple):
    """The first five are [lanes, slots]."""

    x: Array
    y: Array
    mark: Array
    neighbours: Array  # How many are in reach, for an interaction that asks.
    is_given: Array  # A point of the data, which the next sweep lays out in place of any move.
    pairs: Array  # [lanes, statistics] of the interaction, kept up to date move by move.
    vacant: Array  # [lanes]: the free slots of the bucket that is being visited.

    @property
    def is_point(self) -> Array:
        return (self.x < _FAR) & ~self.is_given


def from_data(
    grid: Grid, region: Region, points: Array, marks: Array, wanted: Array, statistics: int
) -> Patterns:
    """The points that are `wanted`, [lanes, points]."""
    local = jnp.asarray(points - region.origin)
    slot = jnp.arange(len(local))
    if grid.cells > 1:
        cell = grid.cell_of(local, region.sides)
        order = jnp.argsort(cell)
        rank = slot - jnp.searchsorted(cell[order], cell[order])
        slot = slot.at[order].set(
            jnp.where(rank < grid.depth, cell[order] * grid.depth + rank, grid.slots)
        )

    def field(values: Array, blank: Any) -> Array:
        chosen = jnp.where(wanted, values.astype(blank.dtype), blank)
        return jnp.full((len(wanted), grid.slots), blank).at[:, slot].set(chosen, mode="drop")

    x, y, mark = (
        field(local[:, 0], _FAR),
        field(local[:, 1], np.float32(0)),
        field(marks, np.int32(0)),
    )
    return Patterns(
        x, y, mark, 0 * mark, x < _FAR, jnp.zeros((len(wanted), statistics)), 0 * mark[:, 0]
    )


class _Offers(NamedTuple):
    """[slots, lanes]: each slot's point or candidate, and what does not depend on the others."""

    x: Array
    y: Array
    mark: Array
    threshold: Array  # The odds above which the slot is to hold a point.
    is_point: Array
    vacant: Array  # [cells, lanes]: the free slots before the visits.


class _Decision(NamedTuple):
    slot: Array
    next: Array  # The slot to empty, so that its point is not its own neighbour.
    x: Array
    neighbours: Array
    starts: list[Array]  # Of the runs around the slot,
    counts: list[Array]  # and their new counts of neighbours. XLA would add to them one by one.


def _put(array: Array, start: Array, columns: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, columns, start, 1, allow_negative_indices=False)


def _write(state: Patterns, decision: _Decision) -> Patterns:
    neighbours = state.neighbours
    for start, counts in zip(decision.starts, decision.counts, strict=True):
        neighbours = _put(neighbours, start, counts)
    if decision.starts:
        neighbours = _put(neighbours, decision.slot, decision.neighbours[:, None])
    x = _put(state.x, decision.slot, decision.x[:, None])
    return state._replace(
        x=_put(x, decision.next, jnp.full((len(x), 1), _FAR)), neighbours=neighbours
    )


def _decide(
    slot: Array,
    state: Patterns,
    grid: Grid,
    interaction: Interaction,
    offers: _Offers,
    weights: Array,
    lean: Array,
) -> tuple[Patterns, _Decision]:
    x, y, mark, threshold, was_point = (
        lax.dynamic_index_in_dim(part, slot, keepdims=False, allow_negative_indices=False)
        for part in offers[:5]
    )
    bucket, around = grid.around(slot)
    xs, ys = around.of(state.x), around.of(state.y)
    squared = [
        (across - x[:, None]) ** 2 + (along - y[:, None]) ** 2
        for across, along in zip(xs, ys, strict=True)
    ]
    neighbours = [run - was_point[:, None] for run in around.of(state.neighbours)]
    near = Near(squared, xs, ys, around.of(state.mark), neighbours, (x, y, mark))
    change, in_reach = interaction.change(near), near.within(interaction.reach)
    # Spreading n points over a bucket's slots at random divides by a binomial coefficient.
    # Buckets are visited from their first slot on, so a running count serves.
    is_first = slot - bucket.starts[0] < 1 + interaction.may_attract
    cell = lax.div(slot, jnp.int32(grid.depth))
    vacant = jnp.where(is_first, get(offers.vacant, cell), state.vacant)
    room = (vacant + was_point).astype(jnp.float32)
    close = jnp.zeros_like(vacant)
    if interaction.may_attract:
        first = bucket.starts[0]
        could_bear = [
            (slots >= first) & (slots < first + grid.depth) & ((slots ^ slot) & 1 == 1)
            for slots in around.slots()
        ]
        close, parents = tallies(in_reach, [*map(jnp.logical_and, in_reach, could_bear)])
        room *= 1 - _BESIDE + get(lean, cell) * parents.astype(jnp.float32)
    energy = sum((weights[:, k] * change[:, k] for k in range(change.shape[1])), jnp.zeros(len(x)))
    is_point = (jnp.exp(energy.astype(jnp.float32)) > threshold * room) | (threshold == 0)
    gain, counted = is_point.astype(jnp.int32) - was_point, interaction.counts_neighbours
    runs = zip(around.of(state.neighbours), in_reach, strict=True)
    counts = [old + gain[:, None] * is_close for old, is_close in runs] * counted
    decision = _Decision(
        slot,
        jnp.minimum(slot + 1 + interaction.may_attract, grid.slots),
        jnp.where(is_point, x, _FAR),
        close,
        around.starts * counted,
        counts,
    )
    return state._replace(
        pairs=state.pairs + gain[:, None] * change, vacant=vacant - gain
    ), decision


@functools.cache
def _visit(grid: Grid, stride: int) -> Callable[..., Patterns]:
    @native
    def visit(
        state: Patterns,
        interaction: Interaction,
        offers: _Offers,
        weights: Array,
        lean: Array,
        first: Array,
    ) -> Patterns:
        around = grid.around(jnp.int32(0))[1]
        starts = around.starts * interaction.counts_neighbours
        idle = _Decision(
            jnp.int32(0),
            first,
            state.x[:, 0],
            state.neighbours[:, 0],
            starts,
            around.of(state.neighbours)[: len(starts)],
        )
        facts = (grid, interaction, offers, weights, lean)
        state = state._replace(x=jnp.pad(state.x, ((0, 0), (0, _SPARE))))
        state = deferred(
            grid.slots // stride,
            lambda k, state: _decide(first + stride * k, state, *facts),
            _write,
            state,
            idle,
        )
        return state._replace(x=state.x[:, : grid.slots])

    return visit


def _candidates(
    key: rng.Key, state: Patterns, grid: Grid, region: Region, tiles: Tiles, reach: Array | None
) -> tuple[Array, Array, Array]:
    """A place for each slot, and whether it may be taken. Given a `reach`, some lie beside a point
    of the same bucket, in a slot of the other parity."""
    variates = rng.uniform32(key, (4, *state.x.shape))
    sides = (region.sides / np.array([grid.columns, grid.rows])).astype(jnp.float32)
    corners = [
        corner.astype(jnp.float32) * side
        for corner, side in zip(grid.corners(), sides, strict=True)
    ]
    x, y = (corners[k] + share * sides[k] for k, share in enumerate(tiles.place(grid, variates)))
    if reach is None:
        return x, y, region.contains(x, y)
    slot, reach = jnp.arange(grid.slots, dtype=jnp.int32), reach.astype(jnp.float32)
    parent = (
        slot
        - slot % grid.depth
        + 2 * (variates[2] * (grid.depth // 2)).astype(jnp.int32)
        + 1
        - slot % 2
    )
    steps, is_beside = 2 * variates[:2] - 1, variates[3] < _BESIDE
    x, y = (
        jnp.where(
            is_beside,
            jnp.take_along_axis(old, parent, 1, mode="promise_in_bounds") + reach * step,
            new,
        )
        for old, step, new in zip(state[:2], steps, (x, y), strict=True)
    )
    in_cell = (
        (x >= corners[0])
        & (x <= corners[0] + sides[0])
        & (y >= corners[1])
        & (y <= corners[1] + sides[1])
    )
    return x, y, in_cell & (~is_beside | ((steps**2).sum(0) <= 1)) & region.contains(x, y)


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
    stride, area = 1 + interaction.may_attract, region.sides.prod() / grid.cells * tiles.shares
    lean = jnp.float32(_BESIDE * area / (grid.depth // 2 * 4 * interaction.reach**2 + 1e-300))
    is_laying_out = state.is_given.any(1, keepdims=True)

    def visit_all(parity: Array, state: Patterns) -> Patterns:
        *place, is_open = _candidates(
            rng.fold_in(key, parity, 0),
            state,
            grid,
            region,
            tiles,
            interaction.reach if stride > 1 else None,
        )
        variates, is_taken = (
            rng.uniform32(rng.fold_in(key, parity, 1), (2, *state.x.shape)),
            state.x < _FAR,
        )
        fresh = (*place, (variates[0] * kinds).astype(jnp.int32))
        x, y, mark = (jnp.where(is_taken, old, new) for old, new in zip(state, fresh, strict=False))
        log_rate = log_trend(x, y, mark) + jnp.repeat(jnp.log(kinds * area), grid.depth)
        # A death is accepted if variates * odds < 1, and a birth if variates < odds.
        threshold = jnp.where(is_taken, 1 / variates[1], variates[1]) * jnp.exp(
            -log_rate.astype(jnp.float32)
        )
        threshold = jnp.where(is_taken | (is_open & ~is_laying_out), threshold + 1e-37, np.inf)
        is_due = (np.arange(grid.slots) % stride == parity) & state.is_given
        vacant = (~state.is_point).reshape(len(x), grid.cells, -1).sum(2, dtype=jnp.int32)
        stays = is_laying_out | (~region.contains(x, y) if keeps_outside else False)
        offers = _Offers(
            x.T,
            y.T,
            mark.T,
            jnp.where(stays & is_taken, 0, threshold).T,
            state.is_point.T,
            vacant.T,
        )
        waiting = jnp.where(state.is_given & ~is_due, state.x, _FAR)
        ready = state._replace(x=jnp.where(state.is_given, _FAR, state.x), y=y, mark=mark)
        done = _visit(grid, stride)(ready, interaction, offers, weights, lean, jnp.int32(parity))
        return done._replace(x=jnp.minimum(done.x, waiting), is_given=state.is_given & ~is_due)

    return lax.fori_loop(0, stride, visit_all, state)
