"""Metropolis-Hastings moves that add or remove one tie, at a cost that follows the degrees."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.models.networks import kinds, surroundings
from diisjax.models.networks.neighbours import BOTH, HEADER, OUT, Lists, reverse
from diisjax.models.networks.space import Space
from diisjax.models.networks.surroundings import Bits, Marks
from diisjax.runtime import rng
from diisjax.runtime.scalar import below, get, happens, loop, lucky_loop, native, put

# A node picks a stranger, a neighbour, or a neighbour's neighbour, with these chances. Without
# the last, a triangle in a large sparse network would seldom be proposed.
_WITH_WALKS = (0.3, 0.3, 0.4)
_WITHOUT_WALKS = (0.5, 0.5, 0.0)


class Networks(NamedTuple):
    tables: Array  # [lanes, nodes * width]
    statistics: Array  # [lanes, statistics], kept up to date move by move.


class _Chain(NamedTuple):
    table: Array
    statistics: Array
    lookup: Marks | Bits


def _has_partners(terms: kinds.Joined) -> bool:
    return any(isinstance(part, kinds.Partners | kinds.Joined) for part in terms.parts)


def _chances(terms: kinds.Joined, space: Space) -> tuple[float, float, float]:
    return _WITH_WALKS if _has_partners(terms) and not space.is_two_mode else _WITHOUT_WALKS


def _propose(lists: Lists, space: Space, chances: Any, luck: Array) -> tuple[Array, Array]:
    """A node, and the one that it picks. It picks itself when it has no one to pick."""
    node = below(luck[0], space.nodes)
    choices = get(space.count, node)
    place = get(space.first, node) + below(luck[2], choices)
    stranger = get(space.members, place)
    if not space.is_two_mode:
        stranger = get(space.members, place + ((stranger >= node) & (choices > 0)))
    count = lists.header(node)
    picked = lists.entry(node, below(luck[2], count)) >> 2
    if chances[2]:
        further = lists.entry(picked, below(luck[3], lists.header(picked))) >> 2
        picked = jnp.where(happens(luck[1], chances[2]), further, picked)
    is_stranger = ~happens(luck[1], 1 - chances[0])
    has_choice = jnp.where(is_stranger, choices, count) > 0
    return node, jnp.where(has_choice, jnp.where(is_stranger, stranger, picked), node)


def _toggle(
    chain: _Chain,
    terms: kinds.Joined,
    space: Space,
    weights: Array,
    pair: tuple[Array, ...],
    move: Array,
    luck: Array,
    is_aimed: bool,
) -> _Chain:
    """`pair` is the node that picked, and the tie's tail and head."""
    (picker, tail, head), directed = pair, space.directed
    width = len(chain.table) // space.nodes
    lists = Lists(chain.table, width)
    index, dyad = chain.lookup.examine(lists, tail, head, move, directed, _has_partners(terms))
    change, counts = terms.change(dyad), [lists.header(node) for node in (tail, head)]
    odds = jnp.exp((weights * change).sum().astype(jnp.float32))
    is_linked, is_present = dyad.flags > 0, dyad.is_present
    if is_aimed:
        stranger, neighbour, walk = map(np.float32, _chances(terms, space))
        others = (jnp.where(picker == tail, counts[0], counts[1]) - is_linked).astype(jnp.float32)
        far, near = stranger / get(space.count, picker).astype(jnp.float32), walk * dyad.walks
        apart, linked = far + near / jnp.maximum(others, 1), far + (neighbour + near) / (others + 1)
        odds *= jnp.where(dyad.is_returned, 1, linked / apart)
    has_room = is_linked | (jnp.maximum(*counts) < width - HEADER)
    accept = (tail != head) & has_room & jnp.where(is_present, luck * odds < 1, luck < odds)

    def apply(_: Array, old: _Chain) -> _Chain:
        lists, flags = Lists(old.table, width), dyad.flags ^ (OUT if directed else BOTH)
        places = lists.place_of(tail, head), lists.place_of(head, tail)

        def write(_: Array, table: Array) -> Array:
            lists = Lists(table, width).relinked(tail, head, places[0], dyad.flags, flags)
            return lists.relinked(head, tail, places[1], reverse(dyad.flags), reverse(flags)).table

        # The test always passes. Without a branch of their own, the writes would copy the table.
        table = loop(places[0].slot + places[1].slot >= 0, write, old.table)
        statistics = old.statistics + jnp.where(is_present, -change, change)
        return _Chain(table, statistics, old.lookup.toggled(tail, head, directed))

    return loop(accept, apply, chain._replace(lookup=index))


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

        def move(count: Array, luck: Array, chain: _Chain) -> _Chain:
            if only is None:
                lists = Lists(chain.table, len(table) // space.nodes)
                picker, other = _propose(lists, space, _chances(terms, space), luck)
                is_turned = space.directed & happens(luck[4], 0.5)
                tail, head = (
                    jnp.where(is_turned, other, picker),
                    jnp.where(is_turned, picker, other),
                )
            else:
                picker, head = get(only, below(luck[0], len(only)))
                # Where every toggle is accepted, the ties would keep their parity if none idled.
                tail, head = picker, jnp.where(happens(luck[1], 0.05), picker, head)
            facts = (
                terms,
                space,
                own_weights,
                (picker, tail, head),
                count + 1,
                ((luck[5] >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * np.float32(2.0**-31),
                only is None,
            )
            return _toggle(chain, *facts)

        lists = Lists(table, len(table) // space.nodes)
        index = surroundings.for_size(space.nodes).of_lists(lists, space.nodes, space.directed)
        first = _Chain(table, statistics, index)
        return Networks(*lucky_loop(rng.fold_in(key, number), own_moves, move, first)[:2])

    return lax.map(run, (jnp.arange(len(weights)), *state, weights, moves))


@native
def changes(table: Array, terms: kinds.Joined, space: Space, pairs: Array) -> Array:
    """What a tie at each of the `pairs` adds to the statistics, given all others."""
    lists = Lists(table, len(table) // space.nodes)

    def one(count: Array, carry: tuple[Marks | Bits, Array]) -> tuple[Marks | Bits, Array]:
        tail, head = get(pairs, count)
        lookup, dyad = carry[0].examine(
            lists, tail, head, count + 1, space.directed, _has_partners(terms)
        )
        return lookup, put(carry[1], count, terms.change(dyad))

    lookup = surroundings.for_size(space.nodes).of_lists(lists, space.nodes, space.directed)
    return loop(len(pairs), one, (lookup, jnp.zeros((len(pairs), terms.size))))[1]
