"""A sweep of Metropolis-Hastings moves over the pairs of a valued network.

It visits every pair that has a tie, and every pair that the terms make likely to get one: those
with a common neighbour, or with a tie the other way. Of the rest, which may be nearly all, it
visits a random share, and the Hastings ratio allows for that.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.families.networks.kinds import Joined, native_if_built_in
from diisjax.families.networks.valued.kinds import Mutuality
from diisjax.families.networks.valued.proposals import Proposal, Proposer
from diisjax.families.networks.valued.tables import End, Recount, TieValues
from diisjax.runtime import rng
from diisjax.runtime.scalar import as_uniform, branch, get, loop, put, random_while
from diisjax.runtime.staging import choose
from diisjax.runtime.types import Flag, Ints


class Rules(eqx.Module):
    """What all the chains share.

    Attributes:
        pairs: [pairs, 3]: the tail and the head of each pair that may change, and whether the pair
            in the other direction may too.
        log_factorials: of 0, 1, 2, and so on.
    """

    pairs: Ints
    log_factorials: Array
    directed: bool = eqx.field(static=True)


class _Chain(NamedTuple):
    table: TieValues
    statistics: Array


def _change(
    terms: Joined, rules: Rules, table: TieValues, ends: tuple[Array, Array], old: Array, new: Array
) -> Array:
    tie = Recount(table, End(ends[0]), End(ends[1]), old, new, rules.log_factorials, rules.directed)
    return terms.change(tie)  # type: ignore[arg-type]


def _decided(
    chain: _Chain,
    terms: Joined,
    rules: Rules,
    weights: Array,
    ends: tuple[Array, Array],
    olds: tuple[Array, Array],
    proposal: Proposal,
    is_joint: Flag,
    variate: Array,
) -> _Chain:
    """With the proposal accepted or not. If both ties move, the first is written before the change
    from the second is found, and is restored if the two are rejected."""

    def stage(index: Array, carry: tuple[_Chain, Array]) -> tuple[_Chain, Array]:
        (table, statistics), change = carry
        is_second, is_last = index == 1, index == jnp.asarray(is_joint, jnp.int32)
        firsts, seconds = (
            (*ends, olds[0], proposal.new),
            (*ends[::-1], olds[1], proposal.new_returned),
        )
        tail, head, old, new = choose(is_second, seconds, firsts)
        change += _change(terms, rules, table, (tail, head), old, new)
        odds = jnp.exp((weights * change).sum().astype(jnp.float32)) * proposal.hastings
        # To reject a NaN from a user's term would silently rule that network out.
        accepts = is_last & ~(as_uniform(variate) >= odds)
        is_restored, made = is_second & ~accepts, (tail, head, old, new)
        tail, head, old, new = choose(is_restored, (*ends, proposal.new, olds[0]), made)
        table = branch(
            accepts | is_joint, lambda own: own.written(tail, head, old, new, rules.directed), table
        )
        return _Chain(table, statistics + jnp.where(accepts, change, 0)), change

    stages = (proposal.hastings > 0) * (1 + jnp.asarray(is_joint, jnp.int32))
    return loop(stages, stage, (chain, jnp.zeros(terms.size)))[0]


@native_if_built_in
def sweep(
    key: rng.Key,
    table: TieValues,
    statistics: Array,
    terms: Joined,
    rules: Rules,
    weights: Array,
    proposer: Proposer,
    times: Array,
) -> tuple[Array, Array]:
    """Over the pairs of one chain, so many `times`. Gives its new values and statistics."""
    has_mutuality, visited = terms.holds(Mutuality), proposer.tuning.visited
    log_passed, count = jnp.log1p(-visited), len(rules.pairs)

    def is_near(table: TieValues, tail: Array, head: Array) -> Array:
        return table.share_a_neighbour(tail, head) if terms.looks_around else jnp.bool_(False)

    def returned(table: TieValues, tail: Array, head: Array) -> Array:
        return table.value(head, tail) if has_mutuality else jnp.int32(0)

    def next_visit(table: TieValues, place: Array, variate: Array) -> Array:
        """The number of pairs to pass before a chance visit is geometric."""
        passed = jnp.minimum(jnp.log(as_uniform(variate)) / log_passed, np.float32(2**30))
        last = jnp.minimum(place + passed.astype(jnp.int32), count)

        def is_passed(place: Array) -> Array:
            tail, head, _ = get(rules.pairs, jnp.minimum(place, count - 1))
            is_empty = (table.value(tail, head) == 0) & (returned(table, tail, head) == 0)
            return (place < last) & is_empty & ~is_near(table, tail, head)

        return lax.while_loop(is_passed, lambda place: place + 1, place)

    def visit(variates: Array, carry: tuple[Array, _Chain]) -> tuple[Array, _Chain]:
        place, chain = carry
        place = next_visit(chain.table, place, variates[4])
        tail, head, is_two_way = get(rules.pairs, jnp.minimum(place, count - 1))
        olds = chain.table.value(tail, head), returned(chain.table, tail, head)
        is_joint = has_mutuality & (is_two_way > 0) & (variates[3] & 24 == 0)
        is_sure = is_near(chain.table, tail, head) | (~is_joint & (olds[1] != 0))
        proposal = proposer.propose(*olds, is_joint, jnp.where(is_sure, 1, visited), variates)
        proposal = proposal._replace(hastings=jnp.where(place < count, proposal.hastings, 0))
        facts = (terms, rules, weights, (tail, head), olds, proposal, is_joint, variates[5])
        return place + 1, _decided(chain, *facts)

    def one(number: Array, chain: _Chain) -> _Chain:
        start = (jnp.int32(0), chain)
        return random_while(rng.fold_in(key, number), lambda own: own[0] < count, visit, start)[1]

    chain = loop(times, one, _Chain(table, statistics))
    return chain.table.values, chain.statistics


@native_if_built_in
def changes(table: TieValues, terms: Joined, rules: Rules, values: Ints) -> Array:
    """[pairs, values, statistics]: the change if one pair alone had each of these values."""

    def one(index: Array, found: Array) -> Array:
        tail, head, _ = get(rules.pairs, index // len(values))
        old, new = table.value(tail, head), get(values, index % len(values))
        return put(found, index, _change(terms, rules, table, (tail, head), old, new))

    count = len(rules.pairs) * len(values)
    return loop(count, one, jnp.zeros((count, terms.size))).reshape(-1, len(values), terms.size)
