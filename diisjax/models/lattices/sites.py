"""Sites and their neighbours, laid out for vectorized sweeps and cluster moves.

A state is int8 [slots + 1, lanes]. The sites are sorted into chunks of equal length, no two
neighbours in one chunk, so that a chunk is updated at once. The last row stands for "no
neighbour".
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from diisjax.models.base import FEW_LANES, MANY_LANES
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.linalg import take
from diisjax.runtime.scalar import deferred
from diisjax.runtime.types import Bools, Count, Floats, Ints, Real

_MOST_LINKS = 2**24
_MOST_SMALL = 2**15  # Sites. Beyond, 32 chains no longer fit the processor's cache.
_CLUSTERS_REPAY = 0.85  # Correlations spread without end from about 1 on.
_NEARLY_CRITICAL = 1.15  # On a square lattice, whose critical point is at 1.24.
_ORDERED = 1.25  # Here sweeps alone never turn the whole lattice over.
_MOST_UNROLLED = 8  # Neighbours up to which a sum is written out, which XLA fuses better.


def _check_size(sites: int, degree: int) -> None:
    if sites * degree > _MOST_LINKS:
        raise InputError(
            f"{sites:,} sites with up to {degree} neighbours each would take hours and many GiB; "
            f"the product may be at most {_MOST_LINKS:,}. Fit a part of the data."
        )


def lattice_shifts(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """(roll, axis) for each direction in which a site can have a neighbour."""
    return [(roll, axis) for axis in (0, 1) if shape[axis] > 1 for roll in (1, -1)] or [(1, 1)]


def _colouring(ties: sparse.csr_array) -> np.ndarray:
    """Two colours are enough if no walk of odd length leads a site back to itself."""
    from scipy.sparse.csgraph import connected_components

    even, odd = connected_components(sparse.block_array([[None, ties], [ties, None]]))[1].reshape(
        2, -1
    )
    if np.all(even != odd):
        return np.asarray(even < odd, int)
    import networkx as nx

    colour = nx.greedy_color(nx.from_scipy_sparse_array(ties))
    return np.array([colour[site] for site in range(len(even))])


def total(values: Array) -> Array:
    """The sum over the slots, as a matrix product: XLA's own sum takes four kernels."""
    ones = jnp.ones((2, len(values)), values.dtype)  # A single row would not go to the library.
    return jnp.matmul(ones, values, preferred_element_type=jnp.int32)[0]


class Sites(eqx.Module):
    neighbours: Ints  # [degree, slots]: the neighbours' slots.
    site_of_slot: Ints  # [slots]: 0 in padding.
    slot_of_site: Ints  # [sites]
    is_site: Ints  # [slots + 1, 1], int8.
    branching: Real  # The mean number of ways on from the end of a link, and at least 1.
    chunk: int = eqx.field(static=True)
    lattice: tuple[int, ...] | None = eqx.field(static=True)

    @classmethod
    def from_table(
        cls,
        table: np.ndarray,
        colours: np.ndarray,
        lattice: tuple[int, ...] | None = None,
        outside: np.ndarray | None = None,
    ) -> "Sites":
        """`table[k, site]` is a neighbour or -1; neighbours differ in `colours`.

        Sites that are `outside` keep a slot, but have no neighbour and no value.
        """
        outside = np.zeros(len(colours), bool) if outside is None else outside.ravel()
        table = np.where(outside | outside[table], -1, table)
        classes = [np.flatnonzero(colours == colour) for colour in np.unique(colours)]
        chunk = max(map(len, classes)) if len(classes) <= 2 else -(-len(colours) // len(classes))
        order = np.concatenate(
            [np.pad(sites, (0, -len(sites) % chunk), constant_values=-1) for sites in classes]
        )
        real = order >= 0
        slot_of_site = np.full(len(colours) + 1, len(order), np.int32)  # Index -1: no neighbour.
        slot_of_site[order[real]] = np.flatnonzero(real)
        neighbours = slot_of_site[np.where(real, table[:, order], -1)]
        is_site = np.append(real & ~outside[order], False).astype(np.int8)[:, None]
        site_of_slot = np.maximum(order, 0).astype(np.int32)
        links = (table >= 0).sum(0)
        if not links.any() and np.sum(~outside) > 1:
            notice(
                "No two sites are neighbours, so the coupling only follows its prior. Check the "
                "mask or the graph: hexagonal spots, say, need a graph of their own."
            )
        elif 2 * np.sum((links == 0) & ~outside) > np.sum(~outside) > 1:
            notice(
                "Most sites have no neighbour, and say nothing of the coupling. Check the mask or "
                "the graph."
            )
        branching = np.maximum(links @ (links - 1.0) / max(links.sum(), 1), 1)
        return cls(neighbours, site_of_slot, slot_of_site[:-1], is_site, branching, chunk, lattice)

    @classmethod
    def on_lattice(
        cls, shape: tuple[int, ...], periodic: bool, outside: np.ndarray | None = None
    ) -> "Sites":
        _check_size(shape[0] * shape[1], 4)
        if periodic and 2 in shape:
            raise InputError(
                f"A periodic lattice of shape {shape} would join the same two sites twice. "
                "Use periodic=False, or sides of at least 3."
            )
        index = np.arange(shape[0] * shape[1]).reshape(shape)
        table = []
        for roll, axis in lattice_shifts(shape):
            rolled = np.roll(index, roll, axis)
            if not periodic or shape[axis] == 1:
                np.moveaxis(rolled, axis, 0)[0 if roll == 1 else -1] = -1
            table.append(rolled.ravel())
        rows, columns = (np.arange(side) % 2 for side in shape)
        palette = 2
        for line in (rows, columns):
            if periodic and len(line) % 2 and len(line) > 1:  # An odd ring needs a third colour.
                line[-1], palette = 2, 3
        colours = ((rows[:, None] + columns) % palette).ravel()
        return cls.from_table(np.array(table), colours, shape, outside)

    @classmethod
    def on_graph(cls, ties: sparse.csr_array) -> "Sites":
        """`ties` is a symmetric sparse matrix."""
        _check_size(count := ties.shape[0], int(ties.sum(1).max()))
        ties = sparse.csr_array(ties).sorted_indices()
        site = np.repeat(np.arange(count), np.diff(ties.indptr))
        table = np.full((max(1, np.diff(ties.indptr).max()), count), -1)
        table[np.arange(len(site)) - ties.indptr[site], site] = ties.indices
        return cls.from_table(table, _colouring(ties))

    @property
    def slots(self) -> int:
        return self.neighbours.shape[-1]

    @property
    def degree(self) -> int:
        return self.neighbours.shape[-2]

    @property
    def lanes(self) -> int:
        return MANY_LANES if self.slots <= _MOST_SMALL else FEW_LANES

    @property
    def pair_count(self) -> Array:
        return jnp.sum(self.neighbours < self.slots) / 2

    def pairs(self, values: Floats) -> tuple[Any, Any, np.ndarray]:
        """Values at both ends of each entry of the table, and which entries are real.

        Every pair of neighbours appears twice.
        """
        site = np.append(self.site_of_slot, 0)
        return values[site[:-1]][None], values[site[self.neighbours]], self.neighbours < self.slots

    def lay_out(self, values: Array, blank: int) -> Array:
        """[sites, lanes] to a state."""
        ordered = take(values, jnp.append(self.site_of_slot, 0)).astype(jnp.int8)
        return jnp.where(self.is_site > 0, ordered, np.int8(blank))

    def flags(self, chosen: Bools) -> Array:
        """bool [sites], in any shape, to [slots + 1, 1]."""
        return self.lay_out(jnp.reshape(chosen, (-1, 1)), 0) > 0

    def read_out(self, state: Array) -> Array:
        """A state to [lanes, sites], or [lanes, rows, columns]."""
        return take(state, self.slot_of_site).T.reshape(state.shape[1], *(self.lattice or (-1,)))

    def part(self, array: Any, start: Count, axis: int = 0) -> Array:
        """The chunk that begins at slot `start`."""
        return lax.dynamic_slice_in_dim(
            array, start, self.chunk, axis, allow_negative_indices=False
        )

    def around(
        self,
        state: Array,
        start: Count | None = None,
        term: Callable[[Array], Array] = lambda other: other,
    ) -> Array:
        """The sum of `term(neighbour's value)`, for one chunk or for every slot."""
        table = self.neighbours if start is None else self.part(self.neighbours, start, 1)
        if self.degree > _MOST_UNROLLED:
            return term(take(state, table)).sum(0, dtype=jnp.int32)
        terms = [term(take(state, table[k])).astype(jnp.int8) for k in range(self.degree)]
        return sum(terms[1:], terms[0])

    def sweep(self, key: rng.Key, state: Array, update: Callable[..., Array]) -> Array:
        """Replace each chunk in turn by `update(key, state, start)`."""

        def decide(index: Array, state: Array) -> tuple[Array, tuple[Array, Array]]:
            start = index * self.chunk
            return state, (start, update(rng.fold_in(key, index), state, start))

        def write(state: Array, chunk: tuple[Array, Array]) -> Array:
            return lax.dynamic_update_slice_in_dim(
                state, chunk[1], chunk[0], 0, allow_negative_indices=False
            )

        return deferred(
            self.slots // self.chunk, decide, write, state, (jnp.int32(0), state[: self.chunk])
        )

    @property
    def is_vast(self) -> bool:
        """Whether one cluster is a mere speck, short of the critical point."""
        return self.lattice is not None and self.slots > _MOST_SMALL

    def favours_clusters(self, coupling: Array) -> Array:
        """Whether correlations reach far enough, at this Ising coupling, to repay cluster moves."""
        reach = jnp.tanh(jnp.abs(coupling)).reshape(-1, coupling.shape[-1]).mean(0) * self.branching
        return (reach.mean() > (_NEARLY_CRITICAL if self.is_vast else _CLUSTERS_REPAY)) | (
            reach.max() > _ORDERED
        )

    def cluster(self, key: rng.Key, bond_probability: Callable[[Any], Array]) -> Array:
        """Wolff's cluster around a random site, as bool [slots + 1, lanes].

        `bond_probability(k)` is for each slot's k-th neighbour. Each lane is one bit of a word,
        so all clusters grow in one flood fill. The two directions of a bond are drawn apart,
        which changes nothing: a growing cluster tries only one of them.
        """
        lane_bit = jnp.uint32(1) << jnp.arange(self.lanes, dtype=jnp.uint32)

        def open_bonds(k: Array) -> Array:
            is_open = rng.uniform32(
                rng.fold_in(key, k), (self.slots, self.lanes)
            ) < bond_probability(k)
            return jnp.where(is_open, lane_bit, 0).sum(-1, dtype=jnp.uint32)

        bonds = lax.map(open_bonds, jnp.arange(self.degree))
        count = len(self.slot_of_site)
        seeds = rng.integers(rng.fold_in(key, self.degree), (self.lanes,), count)
        seeded = jnp.zeros(count, jnp.uint32).at[seeds].add(lane_bit)
        inside = self._flood(seeded, take(bonds.T, self.slot_of_site).T)
        words = take(inside, jnp.append(self.site_of_slot, 0))
        return ((words[:, None] & lane_bit) > 0) & (self.is_site > 0)

    def _flood(self, inside: Array, bonds: Array) -> Array:
        """Grow along open bonds until nothing changes. All is in the sites' own order."""
        if self.lattice is None:
            table = take(jnp.append(self.site_of_slot, 0), self.neighbours[:, self.slot_of_site])

            def grow(inside: Array) -> Array:
                return inside | jnp.bitwise_or.reduce(take(inside, table) & bonds, axis=0)
        else:
            shifts = lattice_shifts(self.lattice)
            inside, bonds = inside.reshape(self.lattice), bonds.reshape(-1, *self.lattice)

            def grow(inside: Array) -> Array:
                reached = inside
                for k, shift in enumerate(shifts):
                    reached |= jnp.roll(inside, *shift) & bonds[k]
                return reached

        def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # Testing for the end costs more than a growth step, so it is done now and then.
            after = lax.fori_loop(0, 8, lambda _, inside: grow(inside), carry[0])
            return after, jnp.any(after != carry[0])

        return lax.while_loop(lambda carry: carry[1], advance, (inside, jnp.array(True)))[0].ravel()
