"""Births and deaths, at a cost that follows a point's neighbours."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from diisjax.models.points import cells
from diisjax.models.points.cells import NOBODY, Grid, Pattern
from diisjax.models.points.interactions import Interaction, Place
from diisjax.models.points.region import Region
from diisjax.runtime import rng
from diisjax.runtime.scalar import below, get, loop, native, shares

_NEAR = 0.5  # Where points attract, this share of births is proposed beside another point.


class Patterns(NamedTuple):
    pattern: Pattern  # With a leading axis over the lanes.
    statistics: Array  # The marks' counts, the covariates' sums, then the interaction's.


def _cell_room(capacity: int) -> int:
    return 2 * capacity + 16


def empty(lanes: int, capacity: int, statistics: int) -> Patterns:
    places = jnp.zeros((lanes, capacity))
    links = (jnp.full((lanes, size + 1), NOBODY) for size in (capacity, _cell_room(capacity)))
    pattern = Pattern(places, places, places.astype(jnp.int32), *links, jnp.zeros(lanes, jnp.int32))  # type: ignore[call-arg]
    return Patterns(pattern, jnp.zeros((lanes, statistics)))


def _grid(region: Region, interaction: Interaction, capacity: int) -> Grid:
    return Grid.over(region.sides, interaction.reach, _cell_room(capacity))


def _change(place: Place, region: Region, interaction: Interaction, size: int) -> Array:
    rest = jnp.concatenate([region.covariates(place.x, place.y), interaction.change(place)])
    return jnp.concatenate([place.mark == jnp.arange(size - len(rest), dtype=jnp.int32), rest])


@native
def lay_out(
    state: Patterns,
    region: Region,
    interaction: Interaction,
    points: Array,
    marks: Array,
    counts: Array,
) -> Patterns:
    """Add the first `counts[lane]` of the points."""
    grid = _grid(region, interaction, state.pattern.x.shape[1])

    def add(index: Array, one: Patterns) -> Patterns:
        (x, y), mark = get(points, index), get(marks, index)
        change = _change(
            Place(one.pattern, grid, x, y, mark, NOBODY), region, interaction, len(one.statistics)
        )
        # The test makes the write wait for the reads.
        pattern = cells.add(one.pattern, grid, x, y, mark, jnp.isfinite(change.sum()))
        return Patterns(pattern, one.statistics + change)

    return lax.map(lambda lane: loop(lane[1], add, lane[0]), (state, counts))


def _move(
    one: Patterns,
    grid: Grid,
    region: Region,
    interaction: Interaction,
    marks: Array,
    weights: Array,
    luck: list[Array],
) -> Patterns:
    pattern, is_birth = one.pattern, luck[0] < 0.5
    point = below(luck[1], pattern.count)
    old = [get(field, point) for field in pattern[:3]]
    x, y = region.propose(luck[2:5])
    near = _NEAR * interaction.may_attract
    if near:
        distance, angle = interaction.reach * jnp.sqrt(luck[2]), 2 * math.pi * luck[3]
        is_near = luck[0] < 0.5 * near
        x = jnp.where(
            is_near, jnp.where(pattern.count > 0, old[0] + distance * jnp.cos(angle), -1), x
        )
        y = jnp.where(is_near, old[1] + distance * jnp.sin(angle), y)
    is_born = is_birth & region.contains(x, y) & (pattern.count < len(pattern.x))
    new = (x, y, below(luck[5], marks))
    x, y, mark = (jnp.where(is_born, *both) for both in zip(new, old, strict=True))
    place = Place(pattern, grid, x, y, mark, jnp.where(is_birth, NOBODY, point))

    change, others = _change(place, region, interaction, len(weights)), pattern.count - ~is_birth
    density = (1 - near) / region.proposal_area
    if near:
        disc = math.pi * interaction.reach**2
        density += near * place.count_within(interaction.reach) / (jnp.maximum(others, 1) * disc)
    odds = jnp.exp((weights * change).sum()) * marks / (density * (others + 1))
    is_born &= luck[6] < odds
    dies = ~is_birth & (pattern.count > 0) & (luck[6] * odds < 1)
    pattern = cells.remove(cells.add(pattern, grid, x, y, mark, is_born), grid, point, dies)
    return Patterns(pattern, one.statistics + (1.0 * is_born - dies) * change)


@native
def births_and_deaths(
    key: rng.Key,
    state: Patterns,
    region: Region,
    interaction: Interaction,
    marks: Array,
    weights: Array,
    moves: Array,
) -> Patterns:
    """`moves` proposals in each lane, at `weights[lane]`, with `marks` kinds of point."""
    grid = _grid(region, interaction, state.pattern.x.shape[1])

    def run(lane: tuple[Array, Patterns, Array]) -> Patterns:
        index, start, own_weights = lane
        lane_key, facts = rng.fold_in(key, index), (grid, region, interaction, marks, own_weights)
        return loop(moves, lambda count, one: _move(one, *facts, shares(lane_key, count, 7)), start)

    return lax.map(run, (jnp.arange(len(weights)), state, weights))
