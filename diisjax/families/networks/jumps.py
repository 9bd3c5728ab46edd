"""Jumps between the phases of a small network, which single ties cannot cross."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from diisjax.families.networks import kinds, neighbours, views
from diisjax.families.networks.space import DyadSpace
from diisjax.families.networks.toggles import Networks, rewire
from diisjax.runtime import rng
from diisjax.runtime.linalg import take
from diisjax.runtime.types import Floats, Real

MOST_NODES = 64  # A jump's cost grows with the cube of the nodes.
# The share of the steps in which all ties are proposed anew. More reach another phase sooner, but
# each costs as much as the toggles of a step, or of several.
_SHARE_REDRAWN = 0.25
Jump = Callable[[rng.Key, Networks], Networks]


def _totals(terms: kinds.Joined, space: DyadSpace, ties: Array) -> Array:
    """The statistics of each lane's matrix of `ties`."""
    return jax.vmap(lambda one: jnp.asarray(terms.total(views.Dense(space, one))))(ties)


def _metropolis(
    key: rng.Key, state: Networks, ties: Array, statistics: Array, log_ratio: Array
) -> Networks:
    """Each lane accepts its proposed `ties`, which have those `statistics`, or keeps its state."""
    accept = (rng.uniform(key, log_ratio.shape) < jnp.exp(log_ratio))[:, None]

    def land() -> Networks:
        tables = jax.vmap(neighbours.from_dense)(ties.astype(jnp.int32))
        proposed = Networks(tables, statistics)
        return jax.tree.map(lambda *both: jnp.where(accept, *both), proposed, state)

    return lax.cond(accept.any(), land, lambda: state)


def of_whole(
    terms: kinds.Joined, space: DyadSpace, weights: Array, density: Real, pulls: Floats
) -> Jump:
    """An independence proposal from a mixture of networks with independent ties.

    Its components resemble the data's phase, the empty network's and the complete one's. `pulls`
    is the change in the statistics from the first tie, and from the last.
    """
    nodes, directed, lanes = space.nodes, space.directed, len(weights)
    tail, head = jnp.indices((nodes, nodes), jnp.int32)
    free = space.allows(tail, head) & (directed | (tail < head))
    linear = jnp.moveaxis(terms.at(tail, head) @ weights.T, -1, 0)
    dependent = weights * terms.is_dependent

    def match_density(_: Array, offset: Array) -> Array:
        mean = (jax.nn.sigmoid(linear + offset[:, None, None]) * free).sum((1, 2)) / free.sum()
        mean = jnp.clip(mean, 1e-9, 1 - 1e-9)
        return offset + jax.scipy.special.logit(density) - jax.scipy.special.logit(mean)

    like_data = lax.fori_loop(0, 5, match_density, jnp.zeros(lanes))
    empty, complete = pulls @ dependent.T
    offsets = jnp.stack([like_data, empty, complete, 0.3 * like_data + 0.7 * complete])
    log_totals = (jax.nn.softplus(linear + offsets[..., None, None]) * free).sum((2, 3))

    def log_weight(statistics: Array, out_degrees: Array) -> Array:
        """The energy less the log proposal. The dyadic terms cancel."""
        ties = out_degrees.sum(1) / (1 if directed else 2)
        return (dependent * statistics).sum(1) - jax.nn.logsumexp(offsets * ties - log_totals, 0)

    def jump(key: rng.Key, state: Networks) -> Networks:
        component = rng.integers(rng.fold_in(key, 0), (lanes,), len(offsets))
        logits = (linear + offsets[component, np.arange(lanes), None, None]).astype(jnp.float32)
        variates = rng.uniform32(rng.fold_in(key, 1), logits.shape)
        ties = (variates * (1 + jnp.exp(-logits)) < 1) & free
        ties = (ties if directed else ties | ties.swapaxes(1, 2)).astype(jnp.float32)
        statistics = _totals(terms, space, ties)
        old = log_weight(state.statistics, state.tables.reshape(lanes, nodes, -1)[..., 1])
        gain = log_weight(statistics, ties.sum(2)) - old
        return _metropolis(rng.fold_in(key, 2), state, ties, statistics, gain)

    def step(key: rng.Key, state: Networks) -> Networks:
        is_due = rng.uniform(rng.fold_in(key, 0)) < _SHARE_REDRAWN
        return lax.cond(is_due, jump, lambda _, state: state, rng.fold_in(key, 1), state)

    return step


def _group(kind: Array, share: Array, rank: Array, lowest: Array) -> tuple[Array, Array]:
    """Whether each node is a tail, and whether it is a head, of the ties that a move toggles.

    They are all ties of one node, those from a random group to the rest, or those within the group.
    Small networks have phases in which one star, one clique or a few cliques take over, or the
    complement of these. Independent ties almost never form them, but such a move leads from one to
    another. It is its own inverse and does not depend on the state, so it needs no Hastings ratio.

    All arguments are uniform variates. Each node has its own `rank`, and `lowest` is the least of
    those in its network.
    """
    # A star is left only by way of its own centre, so single nodes get half of the moves.
    is_tail = jnp.where(kind < 1 / 2, rank == lowest, rank < share)
    return is_tail, jnp.where(kind < 3 / 4, ~is_tail, is_tail)


def of_groups(terms: kinds.Joined, space: DyadSpace, weights: Array) -> Jump:
    """Toggle the ties of a `_group` of nodes together."""
    nodes, lanes = space.nodes, len(weights)
    is_free = space.allows(*jnp.indices((nodes, nodes), jnp.int32)) & ~np.eye(nodes, dtype=bool)

    def toggled_pairs(variates: Array) -> Array:
        (kind, share), rank = variates[:2], variates[2:]
        is_tail, is_head = _group(kind, share, rank, rank.min())
        pairs = is_tail[:, None] & is_head
        return (pairs if space.directed else pairs | pairs.T) & is_free

    def step(key: rng.Key, state: Networks) -> Networks:
        old = jax.vmap(lambda table: neighbours.to_dense(table, nodes))(state.tables) > 0
        toggled = jax.vmap(toggled_pairs)(rng.uniform(rng.fold_in(key, 0), (lanes, 2 + nodes)))
        ties = (old ^ toggled).astype(jnp.float32)
        statistics = _totals(terms, space, ties)
        gain = (weights * (statistics - state.statistics)).sum(1)
        return _metropolis(rng.fold_in(key, 1), state, ties, statistics, gain)

    return step


def of_blocks(terms: kinds.Joined, space: DyadSpace, weights: Array, pairs: Array) -> Jump:
    """Each block proposes a jump of its `pairs`, and accepts alone. It either draws them anew, at a
    density from the arcsine distribution, or toggles those of a `_group`.

    Blocks are independent, so a jump of the whole would need them all to be lucky at once.
    """
    block, (tail, head) = space.group // 2, pairs.T
    of_pair = block[tail]
    by_block = functools.partial(jax.ops.segment_sum, num_segments=space.nodes)
    sizes = by_block(jnp.ones(len(pairs), int), of_pair)
    # Independent ties at that density have the probability B(present + 1/2, absent + 1/2) / pi.
    log_gammas = gammaln(jnp.arange(space.largest**2) + 0.5)

    def log_proposal(ties: Array) -> Array:
        return take(log_gammas, ties) + take(log_gammas, sizes - ties)

    def toggled_pairs(kind: Array, share: Array, rank: Array) -> Array:
        lowest = jax.ops.segment_min(rank, block, space.nodes)
        is_tail, is_head = _group(take(kind, block), take(share, block), rank, take(lowest, block))
        forward = take(is_tail, tail) & take(is_head, head)
        return forward if space.directed else forward | take(is_tail, head) & take(is_head, tail)

    def jump(key: rng.Key, old: Networks, weights: Array) -> Networks:
        choice, kind, share, rank, variates = rng.uniform(rng.fold_in(key, 0), (5, space.nodes))
        is_redrawn = choice < _SHARE_REDRAWN
        density = take(jnp.sin(np.pi / 2 * share.astype(jnp.float32)) ** 2, of_pair)
        wanted = rng.uniform32(rng.fold_in(key, 1), of_pair.shape) < density
        toggled, is_drawn = toggled_pairs(kind, share, rank), take(is_redrawn, of_pair)
        adds = jnp.where(is_drawn, wanted, toggled)
        removes = jnp.where(is_drawn, ~wanted, toggled)
        table, so_far = rewire(old.tables, terms, space, pairs, adds, removes)

        changes = by_block(jnp.diff(so_far, axis=0, prepend=0), of_pair)
        rows, old_rows = (own.reshape(space.nodes, -1) for own in (table, old.tables))
        ties = by_block(wanted.astype(int), of_pair)
        added = by_block(rows[:, 1] - old_rows[:, 1], block) // (1 if space.directed else 2)
        old_ties = jnp.clip(ties - added, 0, sizes)
        hastings = jnp.where(is_redrawn, log_proposal(old_ties) - log_proposal(ties), 0)
        accept = variates < jnp.exp(changes @ weights + hastings)
        rows = jnp.where(accept[block, None], rows, old_rows)
        return Networks(rows.ravel(), old.statistics + accept @ changes)

    return lambda key, state: jax.vmap(jump)(rng.bits(key, (len(weights),)), state, weights)
