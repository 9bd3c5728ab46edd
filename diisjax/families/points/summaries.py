"""The functions of distance by which spatstat's users judge a fit.

L(r) is the root of K(r) / pi, which is r for a Poisson process. K has Ohser and Stoyan's edge
correction: with n points in a window W, it is |W|^2 / (n (n - 1)) times the sum, over the ordered
pairs within r, of 1 / g(their distance). Here g(d) is the area that W shares with itself when it is
shifted by d, averaged over the directions. The distribution of the distance to the nearest
neighbour has no correction: the observed and the simulated patterns end at the same window.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from diisjax.families.points.region import Region
from diisjax.runtime.types import Bools, Floats

_DISTANCES = 50
_MOST_NEIGHBOURS = 200  # Of a typical point, at the largest distance.
_PIXELS = 512  # Along each side of the window.
_DIRECTIONS = 64


class Frame(NamedTuple):
    """What the curves of all the patterns in one window share."""

    region: Region
    is_inside: Bools  # [pixels along x, pixels along y]
    far: Floats  # The distances for L.
    near: Floats  # Those for the nearest neighbour.
    overlaps: Floats  # g, midway between each of `far` and the one before.

    @classmethod
    def of(cls, region: Region, count: int) -> "Frame":
        from scipy import ndimage, signal

        sides, spacing = region.sides, (float(region.area) / max(count, 1)) ** 0.5
        furthest = min(sides.min() / 4, spacing * (_MOST_NEIGHBOURS / np.pi) ** 0.5)
        far, near = np.linspace(0, [furthest, 1.5 * spacing], _DISTANCES).T
        x, y = (np.indices((_PIXELS,) * 2) + 0.5) / _PIXELS * sides[:, None, None]
        is_inside = np.asarray(region.contains(jnp.float32(x), jnp.float32(y)))
        shared = signal.correlate(1.0 * is_inside, 1.0 * is_inside, method="fft")
        angles = np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
        steps = np.array([np.cos(angles), np.sin(angles)]) * _PIXELS / sides[:, None]
        shifts = steps[..., None] * np.maximum(far - far[1] / 2, 0)
        overlaps = ndimage.map_coordinates(shared, shifts + _PIXELS - 1, order=1).mean(0)
        overlaps = float(region.area) * np.maximum(overlaps, 1) / max(is_inside.sum(), 1)
        return cls(region, is_inside, far, near, overlaps)

    def holds(self, points: Floats) -> Bools:
        places = np.floor((points - self.region.origin) / self.region.sides * _PIXELS).astype(int)
        is_in_box = np.all((places >= 0) & (places < _PIXELS), 1)
        return is_in_box & self.is_inside[*places.clip(0, _PIXELS - 1).T]


def _besag(frame: Frame, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """L(r) - r, from the points of one kind to those of the same or another."""
    from scipy.spatial import KDTree

    selves = len(first) * (first is second)
    pairs = len(first) * len(second) - selves
    if not pairs:
        return frame.far, -frame.far
    within = KDTree(first).count_neighbors(KDTree(second), frame.far) - selves
    ripley = np.cumsum(np.diff(within, prepend=0) / frame.overlaps) * frame.region.area**2 / pairs
    return frame.far, np.sqrt(ripley / np.pi) - frame.far


def curves(
    frame: Frame, rows: Floats, kinds: Mapping[int, str]
) -> dict[str, tuple[Floats, Floats]]:
    """`rows` hold x, y and any mark. The `kinds` of mark get curves of their own and between
    them."""
    from scipy.spatial import KDTree

    points, nearest = rows[:, :2], np.zeros(_DISTANCES)
    if len(points) > 1:
        distances = np.sort(KDTree(points).query(points, 2)[0][:, 1])
        nearest = np.searchsorted(distances, frame.near, "right") / len(points)
    found = {
        "L(r) - r": _besag(frame, points, points),
        "nearest neighbour within r": (frame.near, nearest),
    }
    each = {name: points[rows[:, 2] == mark] for mark, name in kinds.items()}
    for first, second in itertools.combinations_with_replacement(each, 2):
        name = f"among {first}" if first == second else f"between {first} and {second}"
        found[f"L(r) - r {name}"] = _besag(frame, each[first], each[second])
    return found
