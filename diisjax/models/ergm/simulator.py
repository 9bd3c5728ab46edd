"""Moves on graphs: single ties, and jumps between phases that single ties cannot cross."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax import rng
from diisjax.linalg import take
from diisjax.models import bitsets
from diisjax.models.base import LANES, Step
from diisjax.models.ergm.statistics import Statistics


def toggles(statistics: Statistics, theta: Array, moves: Array) -> Step:
    """Each node in turn drops a random tie, or gains one, with equal chance.

    Proposing so keeps sparse and dense graphs moving at a cost that follows their ties.
    """
    nodes, directed = statistics.nodes, statistics.directed
    degree_steps = statistics.degree_steps(theta).astype(jnp.float32)
    matrices, linear = jnp.asarray(statistics.matrices), theta.T[statistics.where("dyad")]
    theta = theta.astype(jnp.float32)
    everyone = bitsets.pack(jnp.ones((nodes, 1), bool))
    sides, lanes = np.array([[0], [directed]], np.int32), np.arange(LANES, dtype=np.int32)

    def toggle(key: rng.Key, i: Array, graphs: Array) -> Array:
        luck = rng.uniform32(key, (3, LANES))
        removing = luck[0] < 0.5
        row = graphs[0, i]
        eligible = jnp.where(removing, row, everyone ^ row ^ bitsets.single(i, len(row)))
        choices = bitsets.count(eligible)
        j = bitsets.ranked(eligible, (luck[2].astype(float) * choices).astype(jnp.int32))
        j = jnp.where(choices > 0, j, 0)

        dyad = statistics.dyad(graphs, i, j)
        change = (take(matrices[:, i].T, j).T * linear).sum(0).astype(jnp.float32)
        change += statistics.dependent_change(theta, degree_steps, graphs, dyad)
        degree = bitsets.count(dyad.of_i[0]).astype(jnp.float32)
        odds = jnp.exp(change) * (nodes - 1 - degree) / (degree + 1)
        accept = (choices > 0) & jnp.where(removing, luck[1] * odds < 1, luck[1] < odds)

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

    def log_weight(graphs: Array) -> Array:
        """The energy less the log proposal. The "dyad" terms cancel."""
        ties = bitsets.count(graphs[0]).sum(0) / (1 if directed else 2)
        energy = statistics.dependent_energy(theta, graphs)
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
