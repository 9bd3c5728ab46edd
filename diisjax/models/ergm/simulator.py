"""Moves on graphs: single ties, and jumps between phases that single ties cannot cross."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax import rng
from diisjax.models import bitsets
from diisjax.models.base import LANES, Step
from diisjax.models.ergm.statistics import Statistics


def toggles(statistics: Statistics, theta: Array, moves: Array) -> Step:
    """Each node in turn drops a random tie, or gains one, with equal chance.

    Proposing so keeps sparse and dense graphs moving at a cost that follows their ties.
    """
    nodes, directed = statistics.nodes, statistics.directed
    linear = statistics.linear_part(theta).astype(jnp.float32)
    degree_steps = statistics.degree_steps(theta).astype(jnp.float32)
    theta = theta.astype(jnp.float32)
    node = jnp.arange(nodes, dtype=jnp.uint32)[:, None]
    sides, lanes = np.array([[0], [directed]], np.int32), np.arange(LANES, dtype=np.int32)
    index_mask = np.uint32(2 ** nodes.bit_length() - 1)

    def toggle(key: rng.Key, i: Array, graphs: Array) -> Array:
        luck = rng.uniform32(rng.fold_in(key, 0), (2, LANES))
        removing = luck[0] < 0.5
        row = graphs[0, i]
        eligible = (bitsets.unpack(row, nodes) == removing) & (node != i)
        # The largest random number wins, and carries its node in its low bits.
        tickets = rng.bits32(key, (nodes, LANES)) & ~index_mask | (node + 1)
        winner = jnp.where(eligible, tickets, 0).max(0) & index_mask
        j = jnp.maximum(winner.astype(jnp.int32) - 1, 0)

        dyad = statistics.dyad(graphs, i, j)
        change = jnp.take_along_axis(linear[i], j[None], 0, mode="promise_in_bounds")[0]
        change += statistics.dependent_change(theta, degree_steps, graphs, dyad)
        degree = bitsets.count(dyad.of_i[0]).astype(jnp.float32)
        odds = jnp.exp(change) * (nodes - 1 - degree) / (degree + 1)
        accept = (winner > 0) & jnp.where(removing, luck[1] * odds < 1, luck[1] < odds)

        # Node i's word for j on the outgoing side, and node j's word for i on the incoming one.
        ends = jnp.stack([jnp.full_like(j, i), j])
        bits = jnp.where(accept, jnp.uint32(1) << (ends[::-1] & 31).astype(jnp.uint32), 0)
        word = ((sides * nodes + ends) * graphs.shape[2] + (ends[::-1] >> 5)) * LANES + lanes
        flat = graphs.ravel().at[word]
        changed = flat.add(
            jnp.where(removing, -bits, bits), mode="promise_in_bounds", wrap_negative_indices=False
        )
        return changed.reshape(graphs.shape)

    def step(key: rng.Key, graphs: Array) -> Array:
        def move(index: Array, graphs: Array) -> Array:
            return toggle(rng.fold_in(key, index), (index % nodes).astype(jnp.int32), graphs)

        return lax.fori_loop(0, nodes * -(-moves // nodes), move, graphs)

    return step


def jumps(statistics: Statistics, theta: Array, density: Array) -> Step:
    """An independence proposal from a mixture of graphs with independent ties.

    Its components resemble the data's phase, the empty graph's and the complete graph's. A chain
    in a phase that another outweighs leaves it at once, where toggles could take for ever.
    """
    nodes, directed = statistics.nodes, statistics.directed
    free = (~np.eye(nodes, dtype=bool) if directed else np.triu(np.ones((nodes, nodes), bool), 1))[
        ..., None
    ]
    linear = statistics.linear_part(theta)

    def pull_of(fill: bool) -> Array:
        graphs = statistics.pack(
            jnp.broadcast_to((free | free.swapaxes(0, 1)) & fill, linear.shape)
        )
        dyad = statistics.dyad(graphs, jnp.array(0), jnp.ones(LANES, int))
        return statistics.dependent_change(theta, statistics.degree_steps(theta), graphs, dyad)

    def match_density(_: Array, offset: Array) -> Array:
        mean = (jax.nn.sigmoid(linear + offset) * free).sum((0, 1)) / free.sum()
        mean = jnp.clip(mean, 1e-9, 1 - 1e-9)
        return offset + jax.scipy.special.logit(density) - jax.scipy.special.logit(mean)

    like_data = lax.fori_loop(0, 5, match_density, jnp.zeros(LANES))
    empty, complete = lax.map(pull_of, jnp.array([False, True]))
    offsets = jnp.stack([like_data, empty, complete, 0.3 * like_data + 0.7 * complete])
    log_totals = lax.map(
        lambda offset: (jax.nn.softplus(linear + offset) * free).sum((0, 1)), offsets
    )
    dependent = theta * np.array([term.kind != "dyad" for term in statistics.terms])

    def log_weight(graphs: Array) -> Array:
        """The energy less the log proposal. The "dyad" terms cancel."""
        ties = bitsets.count(graphs[0]).sum(0) / (1 if directed else 2)
        energy = (statistics(graphs) * dependent).sum(1)
        return energy - jax.nn.logsumexp(offsets * ties - log_totals, 0)

    def step(key: rng.Key, graphs: Array) -> Array:
        component = rng.integers(rng.fold_in(key, 0), (1, LANES), len(offsets))
        logits = (linear + jnp.take_along_axis(offsets, component, 0)).astype(jnp.float32)
        ties = (
            rng.uniform32(rng.fold_in(key, 1), logits.shape) * (1 + jnp.exp(-logits)) < 1
        ) & free
        proposal = statistics.pack(ties if directed else ties | ties.swapaxes(0, 1))
        old, new = lax.map(log_weight, jnp.stack([graphs, proposal]))
        accept = rng.uniform(rng.fold_in(key, 2), (LANES,)) < jnp.exp(new - old)
        return jnp.where(accept, proposal, graphs)

    return step
