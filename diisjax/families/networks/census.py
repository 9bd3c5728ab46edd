"""Every network on a handful of nodes, with like ones merged: an exact sum for any formula."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.families.networks import kinds, views
from diisjax.families.networks.space import DyadSpace
from diisjax.runtime.staging import is_traced, stage
from diisjax.runtime.types import Floats

_MOST_PAIRS = 15  # Six nodes, or four if directed. One more node has 64 times the networks.


class Census(NamedTuple):
    statistics: Floats  # [kinds of network, statistics]
    counts: Floats

    def log_sum(self, weights: Array) -> Array:
        """At each row of `weights`."""
        return jax.nn.logsumexp(self.statistics @ weights.T + jnp.log(self.counts)[:, None], 0)


def is_affordable(space: DyadSpace) -> bool:
    return space.most_pairs <= _MOST_PAIRS and not space.conserved


@stage()
def _every_network(terms: kinds.Joined, space: DyadSpace) -> Census:
    is_pair = (
        ~np.eye(space.nodes, dtype=bool) if space.directed else ~np.tri(space.nodes, dtype=bool)
    )
    tail, head = np.nonzero(is_pair)
    bits = jnp.arange(2 ** len(tail))[:, None] >> np.arange(len(tail)) & 1
    ties = jnp.zeros((len(bits), *is_pair.shape), jnp.float32).at[:, tail, head].set(bits > 0)
    ties = ties if space.directed else ties + ties.swapaxes(1, 2)
    is_allowed = jnp.all(space.allows(jnp.array(tail), jnp.array(head)) | (bits == 0), 1)
    total = lambda one: terms.total(views.Dense(space, one))  # noqa: E731
    return Census(jax.lax.map(total, ties, batch_size=min(len(ties), 1024)), is_allowed * 1.0)


def take_census(terms: kinds.Joined, space: DyadSpace) -> Census:
    every = _every_network(terms, space)
    if is_traced(every):
        return every
    statistics, counts = jax.device_get(every)
    _, first, kind = np.unique(statistics.round(9), True, True, axis=0)
    # Rounded up to a power of two, so that like models share compiled code.
    room = (0, 2 ** len(first).bit_length() - len(first))
    merged = np.pad(np.bincount(kind.ravel(), counts), room)
    return Census(statistics[np.pad(first, room)], merged)
