"""Where births are proposed: in those tiles of the window's frame that touch the window."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from diisjax.families.points.region import OUTSIDE, Region
from diisjax.runtime.linalg import take
from diisjax.runtime.staging import on_host, stage
from diisjax.runtime.types import certain

_ACROSS = 128  # Tiles along the window's side.


class TiledRegion(Region):
    """A region whose tiles were found beforehand. A joint model would else find them in each
    step."""

    touching: Array | None = None
    used: Array | None = None


class Tiles(NamedTuple):
    touching: Array  # [side * side]: their numbers, those that touch the window first.
    used: Array  # How many do.
    side: int

    @classmethod
    def of(cls, region: Region) -> "Tiles":
        if region.axes is None:
            return cls(jnp.zeros(1, jnp.int32), jnp.int32(1), 1)
        if isinstance(region, TiledRegion):
            return cls(certain(region.touching), certain(region.used), _ACROSS)
        ends = []
        for axis, side in zip(region.axes, region.sides, strict=True):
            cuts, slack = jnp.linspace(0, side, _ACROSS + 1), 1e-6 * side
            inner = axis.edges[1:-1]
            first = jnp.searchsorted(inner, cuts[:-1] - slack)
            ends.append((first, jnp.searchsorted(inner, cuts[1:] + slack) + 1))
        (left, right), (bottom, top) = ends
        sums = jnp.pad(jnp.cumsum(region.status != OUTSIDE, 1, dtype=jnp.int32), ((0, 0), (1, 0)))
        sums = jnp.pad(jnp.cumsum(sums[:, right] - sums[:, left], 0), ((1, 0), (0, 0)))
        touches = (sums[top] > sums[bottom]).ravel()
        return cls(jnp.argsort(~touches).astype(jnp.int32), touches.sum(dtype=jnp.int32), _ACROSS)

    @property
    def share(self) -> Array:
        """Of the frame's area."""
        return self.used / self.side**2

    def place(self, uniforms: Array) -> list[Array]:
        """From [3, lanes, slots] uniform numbers, x and y as shares of the frame's sides."""
        if self.side == 1:
            return [uniforms[0], uniforms[1]]
        chosen = take(self.touching, (uniforms[2] * self.used).astype(jnp.int32))
        row, column = jnp.divmod(chosen, self.side)
        return [
            (own.astype(jnp.float32) + uniforms[k]) / self.side
            for k, own in enumerate((column, row))
        ]


@stage()
def _touching(region: Region) -> tuple[Array, Array]:
    return Tiles.of(region)[:2]


def tiled(region: Region) -> TiledRegion:
    """For a region that has a raster."""
    touching, used = on_host(_touching(region))
    return TiledRegion(**vars(region), touching=touching, used=used)
