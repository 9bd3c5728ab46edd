"""Sites and their neighbours, laid out for vectorized sweeps.

A state is int8 [slots + 1, lanes]. The sites are sorted into chunks of equal length, no two
neighbours in one chunk, so that a chunk is updated at once. The last row stands for "no
neighbour". A vast lattice has one lane, and its neighbours lie at fixed distances in the state, so
that vector instructions run along the sites.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from diisjax.modelling.model import FEW_LANES, MANY_LANES
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.linalg import padded_to, take
from diisjax.runtime.scalar import deferred
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Bools, Count, Floats, Ints, Real

_MOST_LINKS = 2**24
_MOST_SMALL = 2**15  # Sites. Beyond, 32 chains no longer fit the processor's cache.
_LEAST_SIDE = 16  # Of a lattice whose rows are padded.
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


def _by_colour(colours: np.ndarray) -> np.ndarray:
    """Chunks of sites, each of one colour."""
    classes = [np.flatnonzero(colours == colour) for colour in np.unique(colours)]
    chunk = max(map(len, classes)) if len(classes) <= 2 else -(-len(colours) // len(classes))
    padded = [np.pad(sites, (0, -len(sites) % chunk), constant_values=-1) for sites in classes]
    return np.concatenate(padded).reshape(-1, chunk)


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
    width: int | None = eqx.field(static=True, default=None)  # Of its rows, if they are padded.

    @classmethod
    def from_table(
        cls,
        table: np.ndarray,
        chunks: np.ndarray,
        lattice: tuple[int, ...] | None = None,
        outside: Bools | None = None,
        width: int | None = None,
    ) -> "Sites":
        """`table[k, site]` is a neighbour, and `chunks` [chunks, slots] has sites; or else -1.

        Sites that are `outside` keep a slot, but have no neighbour and no value.
        """
        (_, count), (_, chunk), order = table.shape, chunks.shape, chunks.ravel()
        outside = np.zeros(count, bool) if outside is None else outside.ravel()
        table = np.where(outside | outside[table], -1, table)
        real = order >= 0
        slot_of_site = np.full(count + 1, len(order), np.int32)  # Index -1: no neighbour.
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
        return cls(
            neighbours, site_of_slot, slot_of_site[:-1], is_site, branching, chunk, lattice, width
        )

    @classmethod
    def on_lattice(
        cls, shape: tuple[int, ...], periodic: bool, outside: Bools | None = None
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
        if index.size > _MOST_SMALL and min(shape) >= _LEAST_SIDE and not periodic:
            # In rows of odd width, every other place has the same colour.
            blanks = ((0, 2 - shape[0] % 2), (0, 1 + shape[1] % 2))
            padded = np.pad(index, blanks, constant_values=-1)
            chunks = padded.reshape(-1, 2).T
            return cls.from_table(np.array(table), chunks, shape, outside, padded.shape[1])
        rows, columns = (np.arange(side) % 2 for side in shape)
        palette = 2
        for line in (rows, columns):
            if periodic and len(line) % 2 and len(line) > 1:  # An odd ring needs a third colour.
                line[-1], palette = 2, 3
        colours = ((rows[:, None] + columns) % palette).ravel()
        return cls.from_table(np.array(table), _by_colour(colours), shape, outside)

    @classmethod
    def on_graph(cls, ties: sparse.csr_array) -> "Sites":
        """`ties` is a symmetric sparse matrix."""
        _check_size(count := ties.shape[0], int(ties.sum(1).max()))
        ties = sparse.csr_array(ties).sorted_indices()
        site = np.repeat(np.arange(count), np.diff(ties.indptr))
        table = np.full((max(1, np.diff(ties.indptr).max()), count), -1)
        table[np.arange(len(site)) - ties.indptr[site], site] = ties.indices
        return cls.from_table(table, _by_colour(_colouring(ties)))

    @classmethod
    def alike(cls, each: Sequence["Sites"]) -> list["Sites"]:
        """The same sites and neighbours as graphs of one shape, by means of blank slots.

        The list of sites is lengthened by repeating it, so each entry still names a site's slot.
        """
        chunks, chunk = max(own.slots // own.chunk for own in each), max(own.chunk for own in each)
        degree, count = max(own.degree for own in each), max(len(own.slot_of_site) for own in each)
        return [own._padded(chunks, chunk, degree, count) for own in each]

    def _padded(self, chunks: int, chunk: int, degree: int, count: int) -> "Sites":
        xp, slots = numpy_for(self), chunks * chunk
        which, place = np.divmod(np.arange(self.slots), self.chunk)
        new_slot = np.append(which * chunk + place, slots).astype(np.int32)
        old_slot = np.full(slots + 1, self.slots)  # The blank row serves for the further slots.
        old_slot[new_slot] = np.arange(self.slots + 1)
        neighbours = padded_to(self.neighbours, (degree, self.slots + 1), self.slots)
        return Sites(
            xp.asarray(new_slot)[neighbours[:, old_slot[:-1]]],
            padded_to(self.site_of_slot, (self.slots + 1,), 0)[old_slot[:-1]],
            xp.resize(xp.asarray(new_slot)[self.slot_of_site], count),
            self.is_site[old_slot],
            self.branching,
            chunk,
            None,
        )

    @property
    def slots(self) -> int:
        return self.neighbours.shape[-1]

    @property
    def degree(self) -> int:
        return self.neighbours.shape[-2]

    @property
    def lanes(self) -> int:
        return 1 if self.width else MANY_LANES if self.slots <= _MOST_SMALL else FEW_LANES

    @property
    def pair_count(self) -> Array:
        return jnp.sum(self.neighbours < self.slots) / 2

    def pairs(self, values: Floats) -> tuple[Floats, Floats, Bools]:
        """Values at both ends of each entry of the table, and which entries are real.

        Every pair of neighbours appears twice.
        """
        site = np.append(self.site_of_slot, 0)
        return values[site[:-1]][None], values[site[self.neighbours]], self.neighbours < self.slots

    def lay_out(self, values: Ints, blank: int) -> Array:
        """[sites, lanes] to a state."""
        ordered = take(values, jnp.append(self.site_of_slot, 0)).astype(jnp.int8)
        return jnp.where(self.is_site > 0, ordered, np.int8(blank))

    def flags(self, chosen: Bools) -> Array:
        """bool [sites], in any shape, to [slots + 1, 1]."""
        return self.lay_out(jnp.reshape(chosen, (-1, 1)), 0) > 0

    def read_out(self, state: Array) -> Array:
        """A state to [lanes, sites], or [lanes, rows, columns]."""
        return take(state, self.slot_of_site).T.reshape(state.shape[1], *(self.lattice or (-1,)))

    def part(self, array: Floats, start: Count, axis: int = 0) -> Array:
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
        if self.width and start is not None:
            others = self._shifted(state, start)
        else:
            others = [take(state, own) for own in table]
        terms = [term(other).astype(jnp.int8) for other in others]
        return sum(terms[1:], terms[0])

    def _shifted(self, state: Array, start: Count) -> list[Array]:
        """A chunk's neighbours in each direction, by slices."""
        assert self.width is not None
        blanks = jnp.repeat(state[-1:], self.width, 0)
        padded = lax.optimization_barrier(jnp.concatenate([blanks, state, blanks]))
        first = self.width + self.chunk - start + (start > 0)
        return [self.part(padded, first + step // 2) for step in (-self.width, self.width, -1, 1)]

    def over_pairs(self, state: Array, term: Callable[[Array, Array], Array]) -> Array:
        """For each lane, the sum of `term(one value, the other)` over the pairs of neighbours."""
        is_halved = self.slots == 2 * self.chunk  # Then each pair has one end in the first chunk.
        own, start = (state[: self.chunk], 0) if is_halved else (state[:-1], None)
        sums = self.around(state, start, lambda other: term(own, other))
        return total(sums).astype(float) / (1 if is_halved else 2)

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
