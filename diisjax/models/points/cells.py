"""Slots for points, in a bucket for each cell of a grid.

A cell is at least the interaction's reach wide, so all that is near it lies in three stretches of
slots, which vector instructions search at once. A small pattern has a single bucket.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import Floats, Ints, Real

_RUN = 32  # Runs are added up element by element, which vectorizes, and only then summed.
_MOST_RUNS = 16  # In a stretch. Each is written out in the compiled code.
_USUAL_OCCUPANCY = 8  # With fewer points a cell, the room for chance would dwarf them.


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

    def slots(self) -> list[Array]:
        return [start + np.arange(self.width, dtype=np.int32) for start in self.starts]


class Grid(NamedTuple):
    """All three are shapes."""

    columns: int
    rows: int
    depth: int  # Slots in a bucket.

    @classmethod
    def for_pattern(cls, points: Floats, sides: Floats, reach: Real, capacity: int) -> "Grid":
        """The one with the least work in a sweep. `points` count from the window's corner."""
        single = cls(1, 1, capacity)
        if capacity <= _MOST_RUNS * _RUN or is_traced(points, sides, reach) or not len(points):
            return single
        grids, side = (
            [single],
            max(1.001 * reach, math.sqrt(_USUAL_OCCUPANCY * sides.prod() / len(points))),
        )
        for factor in (0.5, 0.7, 1.0, 1.4):
            counts = np.maximum(sides // max(factor * side, 1.001 * reach), 1).astype(int)
            across, down = counts.tolist()
            cell = cls(across, down, 1).cell_of(points, sides)
            occupancy = np.bincount(cell)[cell]  # As a point finds it.
            busy = np.quantile(occupancy, 0.75)
            depth = max(1.3 * occupancy.max(), busy + 5 * math.sqrt(busy)) + 4
            grids.append(cls(across, down, _RUN * math.ceil(depth / _RUN)))
        return min(
            grids,
            key=lambda grid: grid.slots * min(grid.columns, 3) * min(grid.rows, 3) * grid.depth,
        )

    def deepened(self, capacity: int) -> "Grid":
        return self._replace(depth=capacity if self.cells == 1 else 2 * self.depth)

    @property
    def cells(self) -> int:
        return self.columns * self.rows

    @property
    def slots(self) -> int:
        return self.cells * self.depth

    def cell_of(self, points: Floats, sides: Floats) -> Ints:
        counts = np.array([self.columns, self.rows])
        return (points / sides * counts).clip(0, counts - 1).astype(int) @ np.array(
            [1, self.columns]
        )

    def corners(self) -> tuple[Array, Array]:
        """Each slot's column and row."""
        cell = jnp.arange(self.slots, dtype=jnp.int32) // self.depth
        return cell % self.columns, cell // self.columns

    def around(self, slot: Array) -> tuple[Runs, Runs]:
        """A slot's own bucket, and all the slots near it."""
        cell = lax.div(slot, jnp.int32(self.depth)) * (self.cells > 1)
        row = lax.div(cell, jnp.int32(self.columns))
        across, down = min(self.columns, 3), min(self.rows, 3)
        left = jnp.clip(cell - row * self.columns - 1, 0, self.columns - across)
        top = jnp.clip(row - 1, 0, self.rows - down)
        stretches = [
            Runs.over(((top + k) * self.columns + left) * self.depth, across * self.depth)
            for k in range(down)
        ]
        starts = [start for runs in stretches for start in runs.starts]
        return Runs.over(cell * self.depth, self.depth), Runs(starts, stretches[0].width)
