"""Which tie a toggle is proposed for.

A node, the picker, picks a stranger, a neighbour or a neighbour's neighbour. Without the last, a
large sparse network would seldom try a triangle. The picker is part of the chain, with a chance
that grows with its degree, since hubs and clusters are what changes slowly.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.families.networks.neighbours import Lists
from diisjax.families.networks.space import DyadSpace
from diisjax.families.networks.strata import Strata
from diisjax.families.networks.surroundings import Dyad
from diisjax.runtime.scalar import as_uniform, below, get, happens, loop
from diisjax.runtime.types import Flag, Ints, Real

# A picker's rates, for each of its neighbours.
_STRANGER, _NEIGHBOUR, _WALK = np.float32(1.5), np.float32(4), np.float32(5)
_IDLE = 0.05  # Where every toggle is accepted, the ties would keep their parity if none idled.


def any_stranger(space: DyadSpace, node: Array, variates: Array) -> Array:
    return nth_stranger(space, node, below(variates, get(space.count, node)))


def nth_stranger(space: DyadSpace, node: Array, number: Array) -> Array:
    """Of the nodes that it may have a tie with; or itself, if there is none."""
    choices, place = get(space.count, node), get(space.first, node) + number
    if not space.is_two_mode:
        place += (get(space.members, place) >= node) & (choices > 0)
    return jnp.where(choices > 0, get(space.members, place), node)


def from_list(pairs: Ints, variates: Array) -> tuple[Array, Array]:
    tail, head = get(pairs, below(variates[0], len(pairs)))
    return tail, jnp.where(happens(variates[1], _IDLE), tail, head)


class Proposal(NamedTuple):
    picker: Array
    ends: tuple[Array, Array]  # The tail and the head. They are one node if there is no move.
    is_picked: Flag  # Or else it comes from the space's list.


class Picking(NamedTuple):
    space: DyadSpace
    strata: Strata | None
    mean_degree: Real  # Each node counts as having so many more neighbours, to pick strangers.
    walks: bool

    def _rate(self, neighbours: Array, nodes: int = 1) -> Array:
        each = _STRANGER + _NEIGHBOUR + _WALK * self.walks
        return neighbours.astype(jnp.float32) * each + nodes * _STRANGER * self.mean_degree

    def first_picker(self, lists: Lists, links: Array, variate: Array) -> Array:
        """`links` are the neighbours of all nodes together."""
        wanted = variate * self._rate(links, self.space.nodes)

        def passed(node: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            total = carry[1] + self._rate(lists.header(node))
            return carry[0] + (total < wanted), total

        return loop(self.space.nodes - 1, passed, (jnp.int32(0), jnp.zeros(())))[0]

    def propose(self, lists: Lists, picker: Array, variates: Array) -> Proposal:
        """From five variates. The picker first makes a Metropolis move of its own."""
        space, rival = self.space, below(variates[0], self.space.nodes)
        own, its = (self._rate(lists.header(node)) for node in (picker, rival))
        picker = jnp.where(as_uniform(variates[4]) * own < its, rival, picker)
        count = lists.header(picker)
        kind = as_uniform(variates[1]) * self._rate(count)
        other = lists.entry(picker, below(variates[2], count)) >> 2
        if self.walks:
            last = jnp.maximum(lists.header(other) - 1, 0)
            further = lists.entry(other, below(variates[3], last)) >> 2
            further = jnp.where(further == picker, lists.entry(other, last) >> 2, further)
            other = jnp.where(kind < _WALK * count.astype(jnp.float32), further, other)
        if self.strata is None:
            stranger = any_stranger(space, picker, variates[2])
        else:
            stranger = self.strata.pick(picker, variates[2:4])
        is_near = kind < (_WALK * self.walks + _NEIGHBOUR) * count.astype(jnp.float32)
        other, is_turned = (
            jnp.where(is_near, other, stranger),
            space.directed & (variates[4] & 1 > 0),
        )
        ends = jnp.where(is_turned, other, picker), jnp.where(is_turned, picker, other)
        if space.listed is None:
            return Proposal(picker, ends, True)
        is_picked, listed = variates[4] & 6 > 0, from_list(space.listed, variates[2:4])
        tail, head = (jnp.where(is_picked, *both) for both in zip(ends, listed, strict=True))
        return Proposal(picker, (tail, head), is_picked)

    def hastings(self, proposal: Proposal, links: Array, dyad: Dyad) -> Array:
        """The ratio for adding the tie. The picker's own chance changes with it, too."""
        picker, (tail, head), is_picked = proposal
        is_linked, is_end = dyad.flags > 0, (picker == tail) | (picker == head)
        others = dyad.lists.header(picker) - (is_linked & is_end)
        if self.strata is None:
            stranger = _STRANGER / get(self.space.count, picker).astype(jnp.float32)
        else:
            stranger = _STRANGER * self.strata.chance(picker, jnp.where(picker == tail, head, tail))
        apart = stranger * (self.mean_degree + others.astype(jnp.float32))
        apart += _WALK * self.walks * dyad.walks
        linked = jnp.where(is_picked, apart + stranger + _NEIGHBOUR, self._rate(others + is_end))
        apart = jnp.where(is_picked, apart, self._rate(others))
        before, after = (
            self._rate(links + 2 * k - 2 * is_linked, self.space.nodes) for k in (0, 1)
        )
        return jnp.where(dyad.is_returned, 1, linked * before / (apart * after))
