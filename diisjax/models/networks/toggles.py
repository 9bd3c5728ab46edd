"""Metropolis-Hastings moves that add or remove one tie, at a cost that follows the degrees."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.models.networks import kinds, surroundings
from diisjax.models.networks.neighbours import BOTH, HEADER, OUT, Lists, reverse
from diisjax.models.networks.space import Space
from diisjax.models.networks.surroundings import Bits, Dyad, Marks
from diisjax.runtime import rng
from diisjax.runtime.scalar import below, get, happens, loop, native, put, random_loop
from diisjax.runtime.types import Floats

# A node picks a stranger, a neighbour, or a neighbour's neighbour, with these chances. Without
# the last, a triangle in a large sparse network would seldom be proposed.
_WITH_WALKS = (0.3, 0.3, 0.4)
_WITHOUT_WALKS = (0.5, 0.5, 0.0)


class Networks(NamedTuple):
    tables: Array  # [lanes, nodes * width]
    statistics: Array  # [lanes, statistics], kept up to date move by move.


class Chain(NamedTuple):
    table: Array
    statistics: Array
    lookup: Marks | Bits


def _chances(terms: kinds.Joined, space: Space) -> tuple[float, float, float]:
    return _WITH_WALKS if terms.looks_around and not space.is_two_mode else _WITHOUT_WALKS


def pick_stranger(space: Space, node: Array, variates: Array) -> Array:
    """Any node that it may have a tie with, or itself if there is none."""
    choices = get(space.count, node)
    place = get(space.first, node) + below(variates, choices)
    if not space.is_two_mode:
        place += (get(space.members, place) >= node) & (choices > 0)
    return jnp.where(choices > 0, get(space.members, place), node)


def as_uniform(variates: Array) -> Array:
    return ((variates >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * np.float32(2.0**-31)


def _propose(lists: Lists, space: Space, chances: Floats, variates: Array) -> tuple[Array, Array]:
    """A node, and the one that it picks. It picks itself when it has no one to pick."""
    node = below(variates[0], space.nodes)
    stranger = pick_stranger(space, node, variates[2])
    count = lists.header(node)
    picked = lists.entry(node, below(variates[2], count)) >> 2
    if chances[2]:
        further = lists.entry(picked, below(variates[3], lists.header(picked))) >> 2
        picked = jnp.where(happens(variates[1], chances[2]), further, picked)
    is_stranger = ~happens(variates[1], 1 - chances[0])
    return node, jnp.where(is_stranger, stranger, jnp.where(count > 0, picked, node))


def _from_list(pairs: Array, variates: Array) -> tuple[Array, Array]:
    tail, head = get(pairs, below(variates[0], len(pairs)))
    # Where every toggle is accepted, the ties would keep their parity if none idled.
    return tail, jnp.where(happens(variates[1], 0.05), tail, head)


def applied(chain: Chain, dyad: Dyad, change: Array, is_due: Array) -> Chain:
    """With the dyad's tie toggled."""
    tail, head, width = dyad.tail.node, dyad.head.node, dyad.lists.width

    def apply(_: Array, old: Chain) -> Chain:
        lists, flags = Lists(old.table, width), dyad.flags ^ (OUT if dyad.directed else BOTH)
        places = lists.place_of(tail, head), lists.place_of(head, tail)

        def write(_: Array, table: Array) -> Array:
            lists = Lists(table, width).relinked(tail, head, places[0], dyad.flags, flags)
            return lists.relinked(head, tail, places[1], reverse(dyad.flags), reverse(flags)).table

        # The test always passes. Without a branch of their own, the writes would copy the table.
        table = loop(places[0].slot + places[1].slot >= 0, write, old.table)
        statistics = old.statistics + jnp.where(dyad.is_present, -change, change)
        return Chain(table, statistics, old.lookup.toggled(tail, head, dyad.directed))

    return loop(is_due, apply, chain)


def begun(table: Array, statistics: Array, space: Space) -> Chain:
    lists = Lists(table, len(table) // space.nodes)
    lookup = surroundings.for_size(space.nodes).of_lists(lists, space.nodes, space.directed)
    return Chain(table, statistics, lookup)


def _toggle(
    chain: Chain,
    terms: kinds.Joined,
    space: Space,
    weights: Array,
    pair: tuple[Array, ...],
    move: Array,
    variates: Array,
    is_aimed: Array | None,
) -> Chain:
    """`pair` is the node that picked, and the tie's tail and head. A pair from a list is not
    aimed."""
    (picker, tail, head), directed = pair, space.directed
    width = len(chain.table) // space.nodes
    lists = Lists(chain.table, width)
    index, dyad = chain.lookup.examine(lists, tail, head, move, directed, terms.looks_around)
    change, counts = terms.change(dyad), [lists.header(node) for node in (tail, head)]
    odds = jnp.exp((weights * change).sum().astype(jnp.float32))
    is_linked, is_present = dyad.flags > 0, dyad.is_present
    if is_aimed is not None:
        stranger, neighbour, walk = map(np.float32, _chances(terms, space))
        others = (jnp.where(picker == tail, counts[0], counts[1]) - is_linked).astype(jnp.float32)
        far, near = stranger / get(space.count, picker).astype(jnp.float32), walk * dyad.walks
        apart, linked = far + near / jnp.maximum(others, 1), far + (neighbour + near) / (others + 1)
        odds *= jnp.where(dyad.is_returned | ~is_aimed, 1, linked / apart)
    has_room = is_linked | (jnp.maximum(*counts) < width - HEADER)
    accept = (tail != head) & has_room & jnp.where(is_present, variates * odds < 1, variates < odds)
    return applied(chain._replace(lookup=index), dyad, change, accept)


@native
def toggle(
    key: rng.Key,
    state: Networks,
    terms: kinds.Joined,
    space: Space,
    weights: Array,
    moves: Array,
    only: Array | None,
) -> Networks:
    """`moves[lane]` proposals at `weights[lane]`. With `only` [pairs, 2], at those alone."""

    def run(lane: tuple[Array, ...]) -> Networks:
        number, table, statistics, own_weights, own_moves = lane

        def move(count: Array, variates: Array, chain: Chain) -> Chain:
            is_aimed = None
            if only is None:
                lists = Lists(chain.table, len(table) // space.nodes)
                picker, other = _propose(lists, space, _chances(terms, space), variates)
                is_turned, is_aimed = space.directed & happens(variates[4], 0.5), jnp.bool_(True)
                ends = jnp.where(is_turned, other, picker), jnp.where(is_turned, picker, other)
                if space.listed is not None:
                    is_aimed, listed = variates[4] & 3 > 0, _from_list(space.listed, variates)
                    ends = (
                        jnp.where(is_aimed, ends[0], listed[0]),
                        jnp.where(is_aimed, ends[1], listed[1]),
                    )
            else:
                picker, _ = ends = _from_list(only, variates)
            facts = (terms, space, own_weights, (picker, *ends), count + 1, as_uniform(variates[5]))
            return _toggle(chain, *facts, is_aimed)

        first = begun(table, statistics, space)
        return Networks(*random_loop(rng.fold_in(key, number), own_moves, move, first)[:2])

    return lax.map(run, (jnp.arange(len(weights)), *state, weights, moves))


@native
def changes(table: Array, terms: kinds.Joined, space: Space, pairs: Array) -> Array:
    """What a tie at each of the `pairs` adds to the statistics, given all others."""
    lists = Lists(table, len(table) // space.nodes)

    def one(count: Array, carry: tuple[Marks | Bits, Array]) -> tuple[Marks | Bits, Array]:
        tail, head = get(pairs, count)
        lookup, dyad = carry[0].examine(
            lists, tail, head, count + 1, space.directed, terms.looks_around
        )
        return lookup, put(carry[1], count, terms.change(dyad))

    lookup = surroundings.for_size(space.nodes).of_lists(lists, space.nodes, space.directed)
    return loop(len(pairs), one, (lookup, jnp.zeros((len(pairs), terms.size))))[1]
