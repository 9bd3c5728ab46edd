"""Jumps between the phases of a small network, which single ties cannot cross."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betaln

from diisjax.families.networks import kinds, neighbours, views
from diisjax.families.networks.space import DyadSpace
from diisjax.families.networks.toggles import Networks, rewire
from diisjax.runtime import rng
from diisjax.runtime.types import Floats, Real

MOST_NODES = 64  # A jump's cost grows with the cube of the nodes.
Jump = Callable[[rng.Key, Networks], Networks]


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

    def step(key: rng.Key, state: Networks) -> Networks:
        component = rng.integers(rng.fold_in(key, 0), (lanes,), len(offsets))
        logits = (linear + offsets[component, np.arange(lanes), None, None]).astype(jnp.float32)
        variates = rng.uniform32(rng.fold_in(key, 1), logits.shape)
        ties = (variates * (1 + jnp.exp(-logits)) < 1) & free
        ties = (ties if directed else ties | ties.swapaxes(1, 2)).astype(jnp.float32)
        statistics = jax.vmap(lambda one: jnp.asarray(terms.total(views.Dense(space, one))))(ties)
        old = log_weight(state.statistics, state.tables.reshape(lanes, nodes, -1)[..., 1])
        gain = log_weight(statistics, ties.sum(2)) - old
        accept = (rng.uniform(rng.fold_in(key, 2), (lanes,)) < jnp.exp(gain))[:, None]

        def land() -> Networks:
            tables = jax.vmap(neighbours.from_dense)(ties.astype(jnp.int32))
            return jax.tree.map(
                lambda *both: jnp.where(accept, *both), Networks(tables, statistics), state
            )

        return lax.cond(accept.any(), land, lambda: state)

    return step


def of_blocks(terms: kinds.Joined, space: DyadSpace, weights: Array, pairs: Array) -> Jump:
    """Each block draws its `pairs` anew, at a density from the arcsine distribution, and accepts
    alone.

    Blocks are independent, so a jump of the whole would need them all to be lucky at once.
    """
    block = space.group // 2
    of_pair = block[pairs[:, 0]]
    by_block = functools.partial(jax.ops.segment_sum, num_segments=space.nodes)
    sizes = by_block(jnp.ones(len(pairs)), of_pair)

    def log_proposal(ties: Array) -> Array:
        return betaln(ties + 0.5, sizes - ties + 0.5)

    def jump(key: rng.Key, old: Networks, weights: Array) -> Networks:
        angles, variates = rng.uniform(rng.fold_in(key, 0), (2, space.nodes))
        density = jnp.sin(np.pi / 2 * angles)[of_pair] ** 2
        wanted = rng.uniform(rng.fold_in(key, 1), of_pair.shape) < density
        table, so_far = rewire(old.tables, terms, space, pairs, wanted)
        changes = by_block(jnp.diff(so_far, axis=0, prepend=0), of_pair)
        rows, old_rows = (own.reshape(space.nodes, -1) for own in (table, old.tables))
        ties = by_block(wanted * 1.0, of_pair)
        added = by_block(rows[:, 1] - old_rows[:, 1], block) / (1 if space.directed else 2)
        gain = changes @ weights + log_proposal(ties - added) - log_proposal(ties)
        accept = variates < jnp.exp(gain)
        rows = jnp.where(accept[block, None], rows, old_rows)
        return Networks(rows.ravel(), old.statistics + accept @ changes)

    return lambda key, state: jax.vmap(jump)(rng.bits(key, (len(weights),)), state, weights)
