"""Metropolis-Hastings moves that add or remove one tie, at a cost that follows the degrees."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from diisjax.families.networks import kinds, surroundings
from diisjax.families.networks.neighbours import BOTH, HEADER, OUT, Lists, reverse
from diisjax.families.networks.proposals import Picking, from_list
from diisjax.families.networks.space import DyadSpace
from diisjax.families.networks.strata import Strata
from diisjax.families.networks.surroundings import Bits, Dyad, Marks
from diisjax.runtime import rng
from diisjax.runtime.scalar import as_uniform, branch, get, loop, put, random_loop
from diisjax.runtime.types import Ints, Real


class Networks(NamedTuple):
    tables: Array  # [lanes, nodes * width]
    statistics: Array  # [lanes, statistics], kept up to date move by move.


class Chain(NamedTuple):
    table: Array
    statistics: Array
    links: Array  # The neighbours of all nodes together.
    lookup: Marks | Bits

    def lists(self, space: DyadSpace) -> Lists:
        return Lists(self.table, len(self.table) // space.nodes)


def applied(chain: Chain, dyad: Dyad, change: Array, is_due: Array) -> Chain:
    """With the dyad's tie toggled."""
    tail, head, width = dyad.tail.node, dyad.head.node, dyad.lists.width

    def apply(old: Chain) -> Chain:
        lists, flags = Lists(old.table, width), dyad.flags ^ (OUT if dyad.directed else BOTH)
        places = [lists.place_of(*ends, dyad.flags > 0) for ends in ((tail, head), (head, tail))]

        def write(table: Array) -> Array:
            lists = Lists(table, width).relinked(tail, head, places[0], dyad.flags, flags)
            return lists.relinked(head, tail, places[1], reverse(dyad.flags), reverse(flags)).table

        # No slot is below -1. Without a branch of their own, the writes would copy the table.
        table = branch(places[0].slot + places[1].slot >= -2, write, old.table)
        statistics = old.statistics + jnp.where(dyad.is_present, -change, change)
        links = old.links + 2 * ((flags > 0).astype(jnp.int32) - (dyad.flags > 0))
        return Chain(table, statistics, links, old.lookup.toggled(tail, head, dyad.directed))

    return branch(is_due, apply, chain)


def _chain(table: Array, statistics: Array, space: DyadSpace) -> Chain:
    lists = Lists(table, len(table) // space.nodes)
    lookup = surroundings.for_size(space.nodes).of_lists(lists, space.nodes, space.directed)
    links = loop(space.nodes, lambda node, total: total + lists.header(node), jnp.int32(0))
    return Chain(table, statistics, links, lookup)


def each_lane(
    key: rng.Key,
    state: Networks,
    space: DyadSpace,
    weights: Array,
    moves: Array,
    run: Callable[[rng.Key, Chain, Array, Array], Chain],
) -> Networks:
    """`run(key, chain, weights, moves)`, one lane after the other."""

    def one(lane: tuple[Array, ...]) -> Networks:
        number, table, statistics, *own = lane
        return Networks(*run(rng.fold_in(key, number), _chain(table, statistics, space), *own)[:2])

    return lax.map(one, (jnp.arange(len(weights)), *state, weights, moves))


def _toggle(
    chain: Chain,
    terms: kinds.Joined,
    space: DyadSpace,
    weights: Array,
    ends: tuple[Array, Array],
    move: Array,
    variate: Array,
    hastings: Callable[[Dyad], Real] = lambda _: 1,
) -> Chain:
    lists = chain.lists(space)
    lookup, dyad = chain.lookup.examine(lists, *ends, move + 1, space.directed, terms.looks_around)
    change, variate = terms.change(dyad), as_uniform(variate)
    odds = jnp.exp((weights * change).sum().astype(jnp.float32)) * hastings(dyad)
    has_room = (dyad.flags > 0) | (jnp.maximum(*map(lists.header, ends)) < lists.width - HEADER)
    accept = jnp.where(dyad.is_present, variate * odds < 1, variate < odds)
    if terms.holds_code:  # To reject a NaN would silently rule that network out.
        accept |= jnp.isnan(change).any()
    is_due = accept & (ends[0] != ends[1]) & has_room
    return applied(chain._replace(lookup=lookup), dyad, change, is_due)


@kinds.native_if_built_in
def toggle(
    key: rng.Key,
    state: Networks,
    terms: kinds.Joined,
    space: DyadSpace,
    weights: Array,
    moves: Array,
    strata: Strata | None,
    mean_degree: Real,
) -> Networks:
    """`moves[lane]` proposals at `weights[lane]`, tuned to networks of that `mean_degree`."""
    walks = terms.looks_around and not space.is_two_mode
    picking = Picking(space, strata, jnp.float32(mean_degree), walks)

    def run(key: rng.Key, chain: Chain, weights: Array, moves: Array) -> Chain:
        def move(count: Array, variates: Array, carry: tuple[Chain, Array]) -> tuple[Chain, Array]:
            chain, proposal = carry[0], picking.propose(carry[0].lists(space), carry[1], variates)
            hastings = functools.partial(picking.hastings, proposal, chain.links)
            facts = (terms, space, weights, proposal.ends, count, variates[5], hastings)
            return _toggle(chain, *facts), proposal.picker

        variate = rng.uniform(rng.fold_in(key, 0))
        picker = picking.first_picker(chain.lists(space), chain.links, variate)
        return random_loop(key, moves, move, (chain, picker))[0]

    return each_lane(key, state, space, weights, moves, run)


@kinds.native_if_built_in
def toggle_among(
    key: rng.Key,
    state: Networks,
    terms: kinds.Joined,
    space: DyadSpace,
    weights: Array,
    moves: Array,
    pairs: Ints,
) -> Networks:
    """As `toggle`, at those [pairs, 2] alone."""

    def run(key: rng.Key, chain: Chain, weights: Array, moves: Array) -> Chain:
        def move(count: Array, variates: Array, chain: Chain) -> Chain:
            ends = from_list(pairs, variates)
            return _toggle(chain, terms, space, weights, ends, count, variates[5])

        return random_loop(key, moves, move, chain)

    return each_lane(key, state, space, weights, moves, run)


@kinds.native_if_built_in
def rewire(
    table: Array, terms: kinds.Joined, space: DyadSpace, pairs: Array, adds: Array, removes: Array
) -> tuple[Array, Array]:
    """Each of the `pairs` gains its tie if it `adds`, and loses it if it `removes`. Also gives the
    change in the statistics so far, after each pair."""

    def one(count: Array, carry: tuple[Chain, Array]) -> tuple[Chain, Array]:
        def visit(chain: Chain) -> Chain:
            tail, head = get(pairs, count)
            lookup, dyad = chain.lookup.examine(
                chain.lists(space), tail, head, count + 1, space.directed, terms.looks_around
            )
            is_due = jnp.where(dyad.is_present, get(removes, count), get(adds, count))
            return applied(chain._replace(lookup=lookup), dyad, terms.change(dyad), is_due)

        chain = branch(get(adds, count) | get(removes, count), visit, carry[0])
        return chain, put(carry[1], count, chain.statistics)

    first = _chain(table, jnp.zeros(terms.size), space), jnp.zeros((len(pairs), terms.size))
    chain, so_far = loop(len(pairs), one, first)
    return chain.table, so_far


class Changes(NamedTuple):
    statistics: Array  # What a tie adds to them, given all others.
    is_present: Array
    walks: Array  # As `Dyad.walks`.


@kinds.native_if_built_in
def changes(table: Array, terms: kinds.Joined, space: DyadSpace, pairs: Ints) -> Changes:
    """At each of the `pairs`."""
    lists = Lists(table, len(table) // space.nodes)

    def one(count: Array, carry: tuple[Marks | Bits, Changes]) -> tuple[Marks | Bits, Changes]:
        tail, head = get(pairs, count)
        lookup, dyad = carry[0].examine(
            lists, tail, head, count + 1, space.directed, terms.looks_around
        )
        found = terms.change(dyad), dyad.is_present, dyad.walks
        return lookup, Changes(
            *(put(own, count, new) for own, new in zip(carry[1], found, strict=True))
        )

    lookup = surroundings.for_size(space.nodes).of_lists(lists, space.nodes, space.directed)
    size = len(pairs)
    none = Changes(
        jnp.zeros((size, terms.size)), jnp.zeros(size, bool), jnp.zeros(size, jnp.float32)
    )
    return loop(size, one, (lookup, none))[1]
