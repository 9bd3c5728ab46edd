"""Where births are proposed: in those tiles of each cell that touch the window."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.models.points.cells import Grid
from diisjax.models.points.region import OUTSIDE, Region
from diisjax.runtime.linalg import take

_ACROSS = 128  # Tiles along the window's side.


class Tiles(NamedTuple):
    touching: Array  # [cells, side * side]: their numbers, those that touch the window first.
    counts: Array  # [cells]
    side: int

    @classmethod
    def of(cls, grid: Grid, region: Region) -> "Tiles":
        if region.axes is None:
            return cls(jnp.zeros((grid.cells, 1), jnp.int32), jnp.ones(grid.cells, jnp.int32), 1)
        side, ends = max(_ACROSS // max(grid.columns, grid.rows), 1), []
        for axis, count in zip(region.axes, (grid.columns * side, grid.rows * side), strict=True):
            cuts, slack = jnp.linspace(0, axis.edges[-1], count + 1), 1e-6 * axis.edges[-1]
            inner = axis.edges[1:-1]
            ends.append(
                (
                    jnp.searchsorted(inner, cuts[:-1] - slack),
                    jnp.searchsorted(inner, cuts[1:] + slack) + 1,
                )
            )
        (left, right), (bottom, top) = ends
        sums = jnp.pad(jnp.cumsum(region.status != OUTSIDE, 1, dtype=jnp.int32), ((0, 0), (1, 0)))
        sums = jnp.pad(jnp.cumsum(sums[:, right] - sums[:, left], 0), ((1, 0), (0, 0)))
        touches = (sums[top] > sums[bottom]).reshape(grid.rows, side, grid.columns, side)
        touches = touches.swapaxes(1, 2).reshape(grid.cells, -1)
        return cls(
            jnp.argsort(~touches, 1).astype(jnp.int32), touches.sum(1, dtype=jnp.int32), side
        )

    @property
    def shares(self) -> Array:
        """Of each cell's area. One outside the window counts a tile, where no point fits."""
        return jnp.maximum(self.counts, 1) / self.side**2

    def place(self, grid: Grid, uniforms: Array) -> list[Array]:
        """From [3, lanes, slots] uniform numbers, x and y as shares of each slot's cell."""
        if self.side == 1:
            return [uniforms[0], uniforms[1]]
        cell = np.arange(grid.slots, dtype=np.int32) // grid.depth
        chosen = (uniforms[2] * take(self.counts, cell)).astype(jnp.int32)
        row, column = jnp.divmod(
            take(self.touching.ravel(), cell * self.side**2 + chosen), self.side
        )
        return [
            (own + uniforms[k]) / self.side
            for k, own in enumerate((column.astype(jnp.float32), row.astype(jnp.float32)))
        ]
