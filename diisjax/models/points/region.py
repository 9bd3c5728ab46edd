"""A window and its covariates on a fine raster, as the simulator sees them."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from diisjax.runtime.scalar import below, get, loop

OUTSIDE, INSIDE, ON_EDGE = 0, 1, 2


class Region(eqx.Module):
    """Coordinates count from `origin`, so that a far origin costs no precision.

    A rectangle without covariates needs no raster, and has None for it.
    """

    origin: Any
    sides: Any
    area: Any
    status: Any = None  # int8 [rows, columns]
    touched: Any = None  # The pixels that are not outside.
    edges: Any = None  # [edges, 4]: both ends of each stretch of the boundary.
    values: Any = None  # [pixels, covariates]

    @property
    def proposal_area(self) -> Any:
        if self.status is None:
            return self.area
        return self.sides.prod() * len(self.touched) / self.status.size

    def propose(self, luck: list[Array]) -> tuple[Array, Array]:
        """A place, uniform over `proposal_area`."""
        if self.status is None:
            return luck[0] * self.sides[0], luck[1] * self.sides[1]
        rows, columns = self.status.shape
        pixel = get(self.touched, below(luck[2], len(self.touched)))
        x, y = (pixel % columns + luck[0]) / columns, (pixel // columns + luck[1]) / rows
        return x * self.sides[0], y * self.sides[1]

    def pixel(self, x: Array, y: Array) -> Array:
        rows, columns = self.status.shape
        column, row = (
            jnp.clip((value / self.sides[k] * count).astype(jnp.int32), 0, count - 1)
            for k, (value, count) in enumerate(((x, columns), (y, rows)))
        )
        return row * columns + column

    def contains(self, x: Array, y: Array) -> Array:
        in_frame = (x >= 0) & (x <= self.sides[0]) & (y >= 0) & (y <= self.sides[1])
        if self.status is None:
            return in_frame

        def cross(index: Array, is_inside: Array) -> Array:
            x0, y0, x1, y1 = get(self.edges, index)
            is_left = ((x - x0) * (y1 - y0) < (x1 - x0) * (y - y0)) == (y1 > y0)
            return is_inside ^ (((y0 > y) != (y1 > y)) & is_left)

        status = get(self.status.ravel(), self.pixel(x, y))
        return in_frame & loop(len(self.edges) * (status == ON_EDGE), cross, status == INSIDE)

    def covariates(self, x: Array, y: Array) -> Array:
        return jnp.zeros(0) if self.values is None else get(self.values, self.pixel(x, y))
