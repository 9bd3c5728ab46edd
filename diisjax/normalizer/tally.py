"""How often each row was simulated, for data made of independent rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax import rng
from diisjax.models.base import ReplicatedModel

_EXACT_BITS = 13  # Rows of up to this many bits each get a slot of their own.
_SHARED_BITS = 12  # Longer rows share this many bits' worth of slots.


class Tally(NamedTuple):
    """A slot stands for all the rows that fell into it by one of them, chosen at random."""

    counts: Array
    tickets: Array  # uint64: a random priority above, the row's code below.


def empty(model: ReplicatedModel) -> Tally:
    slots = 2 ** (model.row_bits if model.row_bits <= _EXACT_BITS else _SHARED_BITS)
    return Tally(jnp.zeros(slots), jnp.zeros(slots, jnp.uint64))


def add(key: rng.Key, tally: Tally, codes: Array) -> Tally:
    codes = codes.ravel()
    bits = len(tally.counts).bit_length() - 1
    scrambled = ((codes >> bits) * np.uint32(0x9E3779B9)) >> (32 - bits)
    slot = (codes ^ scrambled) % len(tally.counts)
    tickets = rng.bits32(key, codes.shape).astype(jnp.uint64) << 32 | codes
    return Tally(tally.counts.at[slot].add(1), tally.tickets.at[slot].max(tickets))


def merge(stacked: Tally) -> Tally:
    return Tally(stacked.counts.sum(0), stacked.tickets.max(0))


def weigh(model: ReplicatedModel, tally: Tally, offsets: Array) -> tuple[Array, Array]:
    """The rows' statistics, and their log weights at the point from which `offsets` are taken.

    This is MBAR. For one row all design points overlap well, so plain iteration converges fast.
    """
    statistics = model.row_statistics(tally.tickets.astype(jnp.uint32))
    energies = offsets @ statistics.T
    log_counts = jnp.log(tally.counts + 1e-200)

    def iterate(_: Array, log_weights: Array) -> Array:
        log_normalizers = jax.nn.logsumexp(energies + log_weights, 1, keepdims=True)
        return log_counts - jax.nn.logsumexp(energies - log_normalizers, 0)

    return statistics, lax.fori_loop(0, 30, iterate, log_counts)
