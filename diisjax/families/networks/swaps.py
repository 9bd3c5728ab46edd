"""Moves that replace one tie by another, and so keep the number of ties or the out-degrees."""

import functools

import jax.numpy as jnp
from jax import Array

from diisjax.families.networks import kinds
from diisjax.families.networks.neighbours import HEADER, OUT, Lists, has
from diisjax.families.networks.proposals import any_stranger
from diisjax.families.networks.space import DyadSpace
from diisjax.families.networks.toggles import Chain, Networks, applied, each_lane
from diisjax.runtime import rng
from diisjax.runtime.scalar import as_uniform, below, get, loop, random_loop

_ADD, _RESTORE = 1, 2  # The stages that follow the removal.


def _swap(
    move: Array,
    variates: Array,
    chain: Chain,
    terms: kinds.Joined,
    space: DyadSpace,
    weights: Array,
) -> Chain:
    width = len(chain.table) // space.nodes
    lists, loser = Lists(chain.table, width), below(variates[0], space.nodes)
    links = lists.header(loser)
    entry = lists.entry(loser, below(variates[1], links))
    gainer = loser if space.conserved == "odegrees" else below(variates[2], space.nodes)
    old, new = (loser, entry >> 2), (gainer, any_stranger(space, gainer, variates[3]))
    choices = [get(space.count, node).astype(float) for node in (loser, gainer)]

    def stage(index: Array, carry: tuple[Chain, Array, Array]) -> tuple[Chain, Array, Array]:
        chain, lost, is_done = carry
        tail, head = (jnp.where(index == _ADD, b, a) for a, b in zip(old, new, strict=True))
        lists = Lists(chain.table, width)
        lookup, dyad = chain.lookup.examine(
            lists, tail, head, 3 * move + index + 1, space.directed, terms.looks_around
        )
        change, is_new = terms.change(dyad), dyad.flags == 0
        energy, counts = (weights * change).sum(), (lists.header(tail), lists.header(head))
        odds = jnp.exp(energy - lost) * links * choices[1] / ((counts[0] + is_new) * choices[0])
        has_room = ~is_new | (jnp.maximum(*counts) < width - HEADER)
        accept = ~dyad.is_present & has_room & (as_uniform(variates[4]) < odds)
        is_due = jnp.where(index == _ADD, accept, ~is_done)
        chain = applied(chain._replace(lookup=lookup), dyad, change, is_due)
        return chain, energy, (index == _ADD) & accept

    is_valid = (links > 0) & has(entry, OUT) & (new[0] != new[1])
    return loop((_RESTORE + 1) * is_valid, stage, (chain, jnp.zeros(()), jnp.bool_(False)))[0]


@kinds.native_if_built_in
def swap(
    key: rng.Key,
    state: Networks,
    terms: kinds.Joined,
    space: DyadSpace,
    weights: Array,
    moves: Array,
) -> Networks:
    """`moves[lane]` proposals at `weights[lane]`."""

    def run(key: rng.Key, chain: Chain, weights: Array, moves: Array) -> Chain:
        move = functools.partial(_swap, terms=terms, space=space, weights=weights)
        return random_loop(key, moves, move, chain)

    return each_lane(key, state, space, weights, moves, run)
