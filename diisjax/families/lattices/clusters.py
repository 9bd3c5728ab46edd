"""Wolff's clusters."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from diisjax.families.lattices.sites import Sites, lattice_shifts
from diisjax.runtime import rng
from diisjax.runtime.linalg import take
from diisjax.runtime.scalar import get, native, put

_REPAY = 0.85  # Correlations spread without end from about 1 on.
_NEARLY_CRITICAL = 1.15  # On a square lattice, whose critical point is at 1.24.
_ORDERED = 1.25  # Here sweeps alone never turn the whole lattice over.


def are_favoured(sites: Sites, coupling: Array) -> Array:
    """Whether correlations reach far enough, at this Ising coupling, to repay cluster moves."""
    reach = jnp.tanh(jnp.abs(coupling)).reshape(-1, coupling.shape[-1]).mean(0) * sites.branching
    least = _NEARLY_CRITICAL if sites.is_vast else _REPAY
    return (reach.mean() > least) | (reach.max() > _ORDERED)


def cluster(key: rng.Key, sites: Sites, bond_probability: Callable[[Array], Array]) -> Array:
    """The one around a random site, as bool [slots + 1, lanes].

    `bond_probability(k)` is for each slot's k-th neighbour. The two directions of a bond are drawn
    apart, which changes nothing: a growing cluster tries only one of them.
    """
    lane_bit = jnp.uint32(1) << jnp.arange(sites.lanes, dtype=jnp.uint32)

    def open_bonds(k: Array) -> Array:
        variates = rng.uniform32(rng.fold_in(key, k), (sites.slots, sites.lanes))
        return jnp.where(variates < bond_probability(k), lane_bit, 0).sum(-1, dtype=jnp.uint32)

    bonds, count = lax.map(open_bonds, jnp.arange(sites.degree)), len(sites.slot_of_site)
    seeds = rng.integers(rng.fold_in(key, sites.degree), (sites.lanes,), count)
    if sites.lanes == 1:
        linked = jnp.where(bonds > 0, sites.neighbours, sites.slots)
        words = _search(linked, take(sites.slot_of_site, seeds[0]))
    else:
        if sites.lattice is None:  # A padded list repeats its sites, and bonds lead to the first.
            seeds = take(sites.site_of_slot, take(sites.slot_of_site, seeds))
        seeded = jnp.zeros(count, jnp.uint32).at[seeds].add(lane_bit)
        inside = _flood(sites, seeded, take(bonds.T, sites.slot_of_site).T)
        words = take(inside, jnp.append(sites.site_of_slot, 0))
    return ((words[:, None] & lane_bit) > 0) & (sites.is_site > 0)


@native
def _search(linked: Array, seed: Array) -> Array:
    """Breadth first, for [degree, slots] neighbours. Each pass writes what the last one read."""
    slots = linked.shape[1]

    def visit(carry: tuple) -> tuple:
        inside, queue, done, end, found, is_new = carry
        for slot, counts in zip(found, is_new, strict=True):
            inside, queue, end = put(inside, slot, 1), put(queue, end, slot), end + counts
        found = [get(row, get(queue, done)) for row in linked]
        is_new = [(get(inside, slot) == 0) & (done < end) for slot in found]
        found = [jnp.where(own, slot, slots) for own, slot in zip(is_new, found, strict=True)]
        return inside, queue, done + 1, end, found, is_new

    blanks = jnp.zeros(slots + 1, jnp.uint8), jnp.zeros(slots + 1, jnp.int32)
    rest = len(linked) - 1
    first = ([seed, *[jnp.int32(slots)] * rest], [jnp.bool_(True), *[jnp.bool_(False)] * rest])
    start = (put(blanks[0], slots, 1), blanks[1], jnp.int32(0), jnp.int32(0), *first)
    return lax.while_loop(lambda carry: carry[2] <= carry[3], visit, start)[0]


def _flood(sites: Sites, inside: Array, bonds: Array) -> Array:
    """Grow along open bonds until nothing changes. Each lane is one bit of a word, so all clusters
    grow together. All is in the sites' own order."""
    if sites.lattice is None:
        table = take(jnp.append(sites.site_of_slot, 0), sites.neighbours[:, sites.slot_of_site])

        def grow(inside: Array) -> Array:
            return inside | jnp.bitwise_or.reduce(take(inside, table) & bonds, axis=0)
    else:
        shifts = lattice_shifts(sites.lattice)
        inside, bonds = inside.reshape(sites.lattice), bonds.reshape(-1, *sites.lattice)

        def grow(inside: Array) -> Array:
            # Each direction builds on the last. A roll that is fused would not be vectorized.
            for k, shift in enumerate(shifts):
                inside |= lax.optimization_barrier(jnp.roll(inside, *shift)) & bonds[k]
            return inside

    def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # Testing for the end costs more than a growth step, so it is done now and then.
        after = lax.fori_loop(0, 8, lambda _, inside: grow(inside), carry[0])
        return after, jnp.any(after != carry[0])

    return lax.while_loop(lambda carry: carry[1], advance, (inside, jnp.array(True)))[0].ravel()
