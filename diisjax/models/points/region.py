"""A window and its covariates on a fine raster, as the simulator sees them."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from diisjax.runtime.linalg import take

OUTSIDE, INSIDE = 0, 1


class Region(eqx.Module):
    """Coordinates count from `origin`, so that a far origin costs no precision.

    A rectangle without covariates needs no raster, and has None for it.
    """

    origin: Any
    sides: Any
    area: Any
    # [rows, columns]: OUTSIDE, INSIDE, or a further number for each pixel that the boundary cuts.
    status: Any = None
    insides: Any = None  # [statuses, 2]: a place in the pixel that is inside the window.
    edges: Any = None  # [most edges, statuses, 4]: both ends of the boundary's stretches there.
    values: Any = None  # [pixels, covariates]

    def _pixel(self, x: Array, y: Array) -> Array:
        rows, columns = self.status.shape
        column, row = (
            jnp.clip(value * jnp.float32(count / self.sides[k]), 0, count - 1).astype(jnp.int32)
            for k, (value, count) in enumerate(((x, columns), (y, rows)))
        )
        return row * columns + column

    def contains(self, x: Array, y: Array) -> Array:
        """For places in the window's frame: whether the way to a place inside crosses the boundary
        an even number of times."""
        if self.status is None:
            return jnp.ones(x.shape, bool)
        status = take(self.status.ravel(), self._pixel(x, y))
        if not len(self.edges):
            return status != OUTSIDE
        there = jnp.moveaxis(take(self.insides, status), -1, 0)

        def is_left(start: Any, end: Any, place: Any) -> Array:
            return (end[0] - start[0]) * (place[1] - start[1]) > (end[1] - start[1]) * (
                place[0] - start[0]
            )

        def cross(is_inside: Array, edges: Array) -> tuple[Array, None]:
            first, second = jnp.split(jnp.moveaxis(take(edges, status), -1, 0), 2)
            parts_them = is_left(first, second, (x, y)) != is_left(first, second, there)
            return is_inside ^ (
                parts_them & (is_left((x, y), there, first) != is_left((x, y), there, second))
            ), None

        return lax.scan(cross, status != OUTSIDE, self.edges)[0]

    def covariates(self, x: Array, y: Array) -> Array:
        """[lanes, slots, covariates]"""
        return (
            jnp.zeros((*x.shape, 0))
            if self.values is None
            else take(self.values, self._pixel(x, y))
        )

    def trend(self, x: Array, y: Array, slopes: Array) -> Array:
        return (self.covariates(x, y) * slopes[:, None]).sum(2)
