"""Where a visit to a slot looks for the points in reach.

In a small pattern it looks at every slot. A large one is sorted by the cells of a grid, which are
at least the interaction's reach wide. All that is near a slot then lies in three stretches, which
vector instructions search at once.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.runtime.linalg import rounded_up, take
from diisjax.runtime.scalar import get, loop, native, put
from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import Count, Flag, Floats, Ints, Real

_RUN = 32  # Runs are added up element by element, which vectorizes, and only then summed.
_MOST_RUNS = 16  # In a stretch. Each is written out in the compiled code.
_MOST_UNSORTED = 1024  # Slots, times the interaction's cost.
_SORTED_SLOTS = 1.75  # Times the capacity. Points turn over fastest with half of the slots free.
_CANDIDATES = 1.6  # Slots in a crowded stretch for each of its points.


class Runs(NamedTuple):
    """Stretches of slots, all of one width."""

    starts: list[Array]
    width: int

    @classmethod
    def over(cls, first: Array, length: int) -> "Runs":
        width = _RUN if length <= _MOST_RUNS * _RUN else length
        return cls([first + offset for offset in range(0, length, width)], width)

    def of(self, array: Array) -> list[Array]:
        """[lanes, width] each."""
        return [
            lax.dynamic_slice_in_dim(array, start, self.width, 1, allow_negative_indices=False)
            for start in self.starts
        ]


class Around(NamedTuple):
    runs: Runs
    belongs: Sequence[Flag]  # For each run, which of its slots are part of its stretch.
    is_whole: Flag  # Whether the runs hold all of the stretches.


class Grid(NamedTuple):
    """All three are shapes."""

    columns: int
    rows: int
    depth: int  # The slots that are searched in a stretch; with a single cell, all there are.

    @classmethod
    def for_pattern(
        cls, points: Floats, sides: Floats, reach: Real, capacity: int, cost: float = 1.0
    ) -> "Grid":
        """`points` count from the window's corner. `cost` is the interaction's."""
        single = cls(1, 1, capacity)
        if capacity * cost <= _MOST_UNSORTED or is_traced(points, sides, reach) or not len(points):
            return single
        side = max(1.001 * reach, math.sqrt(sides.prod() / capacity))
        columns, rows = np.clip(sides // side, 1, capacity).astype(int).tolist()
        grid, (x, y) = cls(columns, rows, 1), points.T
        counts = np.bincount(grid.cell_of(x, y, sides), minlength=grid.padded_cells)
        crowd = _CANDIDATES * np.convolve(counts, np.ones(3)).max() + 3 * capacity / grid.cells
        depth = rounded_up(math.ceil(crowd + 3 * math.sqrt(crowd)), _RUN)
        return grid._replace(depth=depth) if depth < capacity and grid.is_sorted else single

    @classmethod
    def covering(cls, grids: Sequence["Grid"], capacities: Sequence[int]) -> "Grid":
        """One that serves each of these patterns at the largest of their capacities."""
        capacity = max(capacities)
        common = cls(min(own.columns for own in grids), min(own.rows for own in grids), capacity)
        if not common.is_sorted:
            return common
        # Wider cells hold more slots, and each further slot may offer a candidate somewhere.
        depth = max(
            (own.depth * own.cells + 3 * _SORTED_SLOTS * (capacity - its)) / common.cells
            for own, its in zip(grids, capacities, strict=True)
        )
        return common._replace(depth=rounded_up(math.ceil(depth), _RUN))

    def deepened(self, capacity: int) -> "Grid":
        return self._replace(depth=2 * self.depth if self.is_sorted else capacity)

    @property
    def cells(self) -> int:
        return self.columns * self.rows

    @property
    def is_sorted(self) -> bool:
        return self.cells > 1

    @property
    def padded_cells(self) -> int:
        """With an empty one beyond each edge."""
        return (self.columns + 2) * (self.rows + 2)

    @property
    def searched(self) -> int:
        return self.depth * (3 if self.is_sorted else 1)

    def slots(self, capacity: int) -> int:
        return int(_SORTED_SLOTS * capacity) if self.is_sorted else self.depth

    def cell_of(self, x: Floats, y: Floats, sides: Floats) -> Ints:
        column, row = (
            (along * (count / side).astype(along.dtype)).clip(0, count - 1).astype(np.int32) + 1
            for along, count, side in zip((x, y), self[:2], sides, strict=True)
        )
        return row * (self.columns + 2) + column


class InTurn(NamedTuple):
    """The visits of a small pattern, whose slots stay as they are."""

    first: Array
    stride: Array
    length: Array

    def arranged(self, array: Array, grid: Grid) -> Array:
        """With spare slots past the last, which keep the rows aligned."""
        return jnp.pad(array, ((0, 0), (0, 8)))

    def restored(self, array: Array) -> Array:
        return array[:, :-8]

    def slot(self, visit: Count) -> Array:
        return self.first + self.stride * visit

    def origin(self, slot: Array) -> Array:
        return slot

    def around(self, slot: Array, grid: Grid) -> Around:
        runs = Runs.over(jnp.int32(0), grid.depth)
        return Around(runs, [True] * len(runs.starts), True)


class ByCell(NamedTuple):
    """The visits of a large pattern, in one lane. Its slots are sorted, the unused ones last."""

    order: Array  # [slots]: the slot at each place,
    places: Array  # and the place of each slot.
    cells: Array  # At each place.
    firsts: Array  # [cells + 2]: the place at which each begins.
    visited: Array  # The places, and after them one that is spare.
    length: Array

    def arranged(self, array: Array, grid: Grid) -> Array:
        return jnp.pad(take(array[0], self.order), (0, grid.depth))[None]

    def restored(self, array: Array) -> Array:
        return take(array[0], self.places)[None]

    def slot(self, visit: Count) -> Array:
        return get(self.visited, jnp.int32(visit))

    def origin(self, slot: Array) -> Array:
        """Where it was before it was arranged."""
        return get(self.order, slot)

    def around(self, slot: Array, grid: Grid) -> Around:
        cell, starts, belongs, is_whole = get(self.cells, slot), list[Array](), [], jnp.bool_(True)
        for row in (-1, 0, 1):
            first, stop = (get(self.firsts, cell + row * (grid.columns + 2) + k) for k in (-1, 2))
            runs = Runs.over(first, grid.depth)
            belongs += [np.arange(runs.width, dtype=np.int32) < stop - own for own in runs.starts]
            starts, is_whole = starts + runs.starts, is_whole & (stop - first <= grid.depth)
        return Around(Runs(starts, runs.width), belongs, is_whole)


Visits = InTurn | ByCell


@functools.cache
def _counting_sort(bins: int) -> Callable[[Array, Array], ByCell]:
    @native
    def sort(cells: Array, is_visited: Array) -> ByCell:
        size = len(cells)

        def tally(slot: Array, counts: Array) -> Array:
            return put(counts, get(cells, slot), get(counts, get(cells, slot)) + 1)

        def add_up(index: Array, counts: Array) -> Array:
            return put(counts, index + 1, get(counts, index) + get(counts, index + 1))

        def place(slot: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            """Each pass writes what the last one read, or XLA would copy the arrays."""
            ends, order, places, last = carry
            own = get(cells, jnp.minimum(slot, size - 1))
            ends = put(ends, last[0], last[1])
            found = jnp.stack([own, get(ends, own) - 1, slot])
            return ends, put(order, last[1], last[2]), put(places, last[2], last[1]), found

        def note(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return put(carry[0], carry[1], index), carry[1] + get(is_visited, get(order, index))

        ends = loop(bins - 1, add_up, loop(size, tally, jnp.zeros(bins, jnp.int32)))
        blanks = (jnp.full(size + 1, k, jnp.int32) for k in (0, 1))
        idle = jnp.array([bins - 1, size, size], jnp.int32)
        firsts, order, places, _ = loop(size + 1, place, (ends, *blanks, idle))
        visited, count = loop(size, note, (jnp.full(size + 1, 2, jnp.int32), jnp.int32(0)))
        return ByCell(order[:size], places[:size], cells, firsts, put(visited, count, size), count)

    return sort


def by_cell(grid: Grid, cells: Ints, is_used: Array, is_visited: Array) -> ByCell:
    """All are [slots]."""
    bins = jnp.where(is_used, cells, grid.padded_cells)
    found = _counting_sort(grid.padded_cells + 2)(bins, (is_used & is_visited).astype(jnp.int32))
    return found._replace(cells=take(cells, found.order))
