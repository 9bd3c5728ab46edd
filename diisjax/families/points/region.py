"""A window and its covariates on a fine raster, as the simulator sees them."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.inputs.rasters import SIDES
from diisjax.runtime.linalg import take
from diisjax.runtime.types import Floats, Ints, Real, certain

OUTSIDE, INSIDE = 0, 1
_Place = Floats | tuple[Array, Array]


class Axis(NamedTuple):
    """Pixels of unequal width, found without a search: equal buckets each hold a few edges."""

    edges: Floats  # [pixels + 1], from 0.
    first: Ints  # [buckets]: the pixel in which each begins.
    cuts: Floats  # float32 [most, buckets]: the edges inside each, and then infinity.

    @classmethod
    def cut_at(cls, edges: np.ndarray) -> "Axis":
        count, inner = len(edges) - 1, edges[1:-1]
        if np.allclose(edges, np.linspace(0, edges[-1], count + 1), 0, 1e-9 * edges[-1]):
            return cls(edges, np.arange(count, dtype=np.int32), np.zeros((0, count), np.float32))
        bucket = (inner * (4 * count / edges[-1])).astype(int)
        first = np.searchsorted(bucket, np.arange(4 * count)).astype(np.int32)
        rank = np.arange(len(inner)) - first[bucket]
        cuts = np.full((rank.max() + 1, len(first)), np.inf, np.float32)
        cuts[rank, bucket] = inner
        return cls(edges, first, cuts)

    def pixel(self, place: Array) -> Array:
        count = len(self.first)
        bucket = jnp.clip(place * jnp.float32(count / self.edges[-1]), 0, count - 1)
        bucket = bucket.astype(jnp.int32)
        if not len(self.cuts):
            return bucket
        return take(self.first, bucket) + sum(place >= take(cuts, bucket) for cuts in self.cuts)


class Region(eqx.Module):
    """Coordinates count from `origin`, so that a far origin costs no precision.

    A rectangle without covariates needs no raster, and has None for it.
    """

    origin: Floats
    sides: Floats
    area: Real
    # [rows, columns]: OUTSIDE, INSIDE, or a further number for each pixel that the boundary cuts.
    status: Ints | None = None
    insides: Floats | None = None  # [statuses, 2]: a place in the pixel that is inside the window.
    edges: Floats | None = None  # [most edges, statuses, 4]: the boundary's stretches there.
    values: Floats | None = None  # [pixels, covariates]; those that depend on it, mark after mark.
    axes: tuple[Axis, Axis] | None = None  # Where the columns lie, and the rows.

    def _pixel(self, x: Array, y: Array) -> Array:
        assert self.axes is not None
        return self.axes[1].pixel(y) * certain(self.status).shape[1] + self.axes[0].pixel(x)

    def pixel_of(self, places: Floats) -> Ints:
        """On the host, for [n, 2] places in the user's coordinates."""
        if self.axes is None:
            return np.zeros(len(places), int)
        column, row = (
            np.searchsorted(axis.edges[1:-1], along, side)
            for axis, along, side in zip(self.axes, (places - self.origin).T, SIDES, strict=True)
        )
        return row * certain(self.status).shape[1] + column

    def centres(self) -> Floats:
        """A place in each pixel of the window, as `pixels.Pixels.places`."""
        if self.axes is None:
            return (self.origin + self.sides / 2)[None]
        row, column = np.nonzero(certain(self.status))
        middles = [(axis.edges[1:] + axis.edges[:-1]) / 2 for axis in self.axes]
        places = np.stack([middles[0][column], middles[1][row]]).T
        status = certain(self.status)[row, column]
        is_cut = status > INSIDE
        places[is_cut] = certain(self.insides)[status[is_cut]]
        return places + self.origin

    def contains(self, x: Array, y: Array) -> Array:
        """For places in the window's frame: whether the way to a place inside crosses the boundary
        an even number of times."""
        if self.status is None:
            return jnp.ones(x.shape, bool)
        status = take(self.status.ravel(), self._pixel(x, y))
        if self.edges is None or not len(self.edges):
            return status != OUTSIDE
        there = jnp.moveaxis(take(certain(self.insides), status), -1, 0)

        def is_left(start: _Place, end: _Place, place: _Place) -> Array:
            return (end[0] - start[0]) * (place[1] - start[1]) > (end[1] - start[1]) * (
                place[0] - start[0]
            )

        def cross(is_inside: Array, edges: Floats) -> tuple[Array, None]:
            first, second = jnp.split(jnp.moveaxis(take(edges, status), -1, 0), 2)
            parts_them = is_left(first, second, (x, y)) != is_left(first, second, there)
            return is_inside ^ (
                parts_them & (is_left((x, y), there, first) != is_left((x, y), there, second))
            ), None

        return lax.scan(cross, status != OUTSIDE, self.edges)[0]

    def covariates(self, x: Array, y: Array, mark: Array) -> Array:
        """[lanes, slots, covariates]"""
        if self.values is None:
            return jnp.zeros((*x.shape, 0))
        pixels = 1 if self.status is None else self.status.size
        place = 0 * mark if self.status is None else self._pixel(x, y)
        return take(self.values, place + pixels * mark * (len(self.values) > pixels))


def rectangle(window: Floats) -> Region:
    """From [[x0, x1], [y0, y1]]."""
    sides = window[:, 1] - window[:, 0]
    return Region(window[:, 0], sides, sides.prod())
