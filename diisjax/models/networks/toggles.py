"""Metropolis-Hastings moves that add or remove one tie, at a cost that follows the degrees."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.models.networks import kinds
from diisjax.models.networks.neighbours import BOTH, HEADER, IN, OUT, Dyad, End, Lists, has, reverse
from diisjax.models.networks.space import Space
from diisjax.runtime import rng
from diisjax.runtime.scalar import below, get, loop, native, put, shares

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
    marks: tuple[Array, Array]


class _Scan(NamedTuple):
    """What a pass over one end's neighbours finds."""

    marks: Array
    slot: Array  # Of the other end, or the first free one.
    flags: Array  # Of the link to the other end.
    last: Array  # The last entry.
    walks: Array  # The sum over the common neighbours of 1 / their number of neighbours.


def _scan(lists: Lists, node: Array, other: Array, marks: Array, move: Array, kept: int, seen: Any) -> _Scan:
    """Of the link to `other`, only the flags `kept` are marked. `seen` is the other end's marks."""

    def visit(slot: Array, scan: _Scan) -> _Scan:
        entry = lists.entry(node, slot)
        neighbour, walks = entry >> 2, scan.walks
        if seen is not None:
            is_common = get(seen, neighbour) >> 2 == move
            walks += is_common / lists.header(neighbour).astype(jnp.float32)
        return _Scan(
            put(scan.marks, neighbour, 4 * move + (entry & jnp.where(neighbour == other, np.int32(kept), BOTH))),
            jnp.where(neighbour == other, slot, scan.slot),
            jnp.where(neighbour == other, entry & BOTH, scan.flags),
            entry,
            walks,
        )

    count, zero = lists.header(node), jnp.int32(0)
    return loop(count, visit, _Scan(marks, count, zero, zero, jnp.float32(0)))


def _chances(terms: kinds.Joined, space: Space) -> tuple[float, float, float]:
    closes = any(isinstance(part, kinds.Partners | kinds.Joined) for part in terms.parts)
    return _WITH_WALKS if closes and not space.is_two_mode else _WITHOUT_WALKS


def _propose(lists: Lists, space: Space, chances: Any, luck: list[Array]) -> tuple[Array, Array]:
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
        picked = jnp.where(luck[1] < chances[2], further, picked)
    is_stranger = luck[1] > 1 - chances[0]
    has_choice = jnp.where(is_stranger, choices, count) > 0
    return node, jnp.where(has_choice, jnp.where(is_stranger, stranger, picked), node)


def _examine(
    chain: _Chain, width: int, directed: bool, tail: Array, head: Array, move: Array
) -> tuple[Dyad, Array, tuple[_Scan, _Scan]]:
    """The tie's surroundings, whether it is present, and the scans of its two ends."""
    lists = Lists(chain.table, width)
    first = _scan(lists, tail, head, chain.marks[0], move, IN * directed, None)
    second = _scan(lists, head, tail, chain.marks[1], move, OUT * directed, first.marks)
    is_present = has(first.flags, OUT)

    def end(node: Array, scan: _Scan, lost: tuple[bool, bool]) -> End:
        degrees = (lists.header(node, 1 + k) - (is_present & lost[k]) for k in range(2))
        return End(node, scan.marks, move, *degrees)

    ends = end(tail, first, (True, not directed)), end(head, second, (not directed, True))
    is_returned = has(first.flags, IN) & directed
    return Dyad(lists, *ends, is_returned, second.walks > 0), is_present, (first, second)


def _rewrite(
    table: Array,
    width: int,
    end: End,
    other: Array,
    scan: _Scan,
    count: Array,
    flags: Array,
    gained: tuple[Any, Any],
) -> Array:
    """Give `end` a link with these `flags` to `other`. With none, the last entry takes its slot."""
    row = end.node * width
    table = put(table, row + HEADER + scan.slot, jnp.where(flags > 0, 4 * other + flags, scan.last))
    table = put(table, row, count + (flags > 0) - (scan.flags > 0).astype(jnp.int32))
    table = put(table, row + 1, end.out_degree + gained[0])
    return put(table, row + 2, end.in_degree + gained[1])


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
    dyad, is_present, scans = _examine(chain, width, directed, tail, head, move)
    change, counts = terms.change(dyad), [dyad.lists.header(node) for node in (tail, head)]
    odds = jnp.exp((weights * change).sum().astype(jnp.float32))
    is_linked = scans[0].flags > 0
    if is_aimed:
        stranger, neighbour, walk = map(np.float32, _chances(terms, space))
        others = (jnp.where(picker == tail, *counts) - is_linked).astype(jnp.float32)
        far, near = stranger / get(space.count, picker).astype(jnp.float32), walk * scans[1].walks
        apart, linked = far + near / jnp.maximum(others, 1), far + (neighbour + near) / (others + 1)
        odds *= jnp.where(dyad.is_returned, 1, linked / apart)
    has_room = is_linked | (jnp.maximum(*counts) < width - HEADER)
    accept = has_room & jnp.where(is_present, luck * odds < 1, luck < odds)

    def apply(_: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        table, statistics = carried
        flags, added = scans[0].flags ^ (OUT if directed else BOTH), ~is_present
        gained = (added, added & (not directed))
        table = _rewrite(table, width, dyad.tail, head, scans[0], counts[0], flags, gained)
        table = _rewrite(
            table, width, dyad.head, tail, scans[1], counts[1], reverse(flags), gained[::-1]
        )
        return table, statistics + jnp.where(is_present, -change, change)

    table, statistics = loop(accept, apply, (chain.table, chain.statistics))
    return _Chain(table, statistics, (dyad.tail.marks, dyad.head.marks))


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
    """`moves` proposals in each lane, at `weights[lane]`. With `only` [pairs, 2], at those alone."""

    def run(lane: tuple[Array, ...]) -> Networks:
        index, table, statistics, own_weights = lane
        lane_key = rng.fold_in(key, index)

        def move(count: Array, chain: _Chain) -> _Chain:
            luck = shares(lane_key, count, 6)
            if only is None:
                lists = Lists(chain.table, len(table) // space.nodes)
                picker, other = _propose(lists, space, _chances(terms, space), luck)
                is_turned = space.directed & (luck[4] < 0.5)
                tail, head = (
                    jnp.where(is_turned, other, picker),
                    jnp.where(is_turned, picker, other),
                )
            else:
                picker, head = get(only, below(luck[0], len(only)))
                # Where every toggle is accepted, the ties would keep their parity if none idled.
                tail, head = picker, jnp.where(luck[1] < 0.05, picker, head)
            facts = (
                terms,
                space,
                own_weights,
                (picker, tail, head),
                count + 1,
                luck[5],
                only is None,
            )
            return loop(tail != head, lambda _, chain: _toggle(chain, *facts), chain)

        # They differ, or XLA would keep one array and copy it at every move.
        marks = jnp.full(space.nodes, 0, jnp.int32), jnp.full(space.nodes, 1, jnp.int32)
        return Networks(*loop(moves, move, _Chain(table, statistics, marks))[:2])

    return lax.map(run, (jnp.arange(len(weights)), *state, weights))
