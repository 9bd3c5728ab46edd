"""Births and deaths in a polygon, for a Geyer or a marked Strauss process.

With a few hundred points, one vectorized pass over all of them beats a list of cells.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from benchmarks.peers.exchange import SCALE, U, bits


@njit(inline="always")
def _uniforms(seed: Any) -> Any:
    seed, word = bits(seed)
    return seed, (word >> U(32)) / SCALE, (word & U(2**32 - 1)) / SCALE


@njit(nogil=True, fastmath=True)
def moves(seed: Any, eta: Any, data: Any, count: int) -> Any:
    """`saturation` is 0 for Strauss. `inside` is the window, as pixels of its bounding box."""
    points, marks, sides, inside, squared, pair_of, saturation, axes, origin = data
    kinds, room = len(squared), 4 * len(points) + 200
    x, y = np.empty((kinds, room), np.float32), np.empty((kinds, room), np.float32)
    size, near = np.zeros(kinds, np.int64), np.zeros(room, np.int32)
    statistics, change = np.zeros(len(eta)), np.zeros(len(eta))
    for move in range(-len(points), count):  # The negative moves lay out the data.
        seed, first, second = _uniforms(seed)
        seed, choice, luck = _uniforms(seed)
        kind, is_birth = divmod(int(2 * kinds * choice), 2)
        u, v, dying = np.float32(first * sides[0]), np.float32(second * sides[1]), 0
        if move < 0:
            kind, is_birth, u, v = marks[move], 1, points[move, 0], points[move, 1]
        elif is_birth:
            if not inside[int(first * len(inside)), int(second * len(inside))]:
                continue
        elif size[kind]:
            dying = int(first * size[kind])
            u, v = x[kind, dying], y[kind, dying]
        else:
            continue
        own = np.int32(1 - is_birth)  # A dying point finds itself among its neighbours.
        change[:] = 0
        change[kind], close = 1, np.int32(0)
        for k, axis in enumerate(axes):
            change[kinds + k] = origin[axis] + (v if axis else u)
        for other in range(kinds):
            xs, ys, reach, close = x[other], y[other], squared[kind, other], np.int32(0)
            for k in range(size[other]):
                close += np.int32((xs[k] - u) * (xs[k] - u) + (ys[k] - v) * (ys[k] - v) <= reach)
            close -= own * (other == kind)
            change[pair_of[kind, other]] = close
        if saturation and close:
            xs, ys, reach, gain = x[0], y[0], squared[0, 0], np.int32(0)
            for k in range(size[0]):
                is_near = (xs[k] - u) * (xs[k] - u) + (ys[k] - v) * (ys[k] - v) <= reach
                gain += np.int32(is_near & (near[k] - own < saturation))
            change[-1] = min(close, saturation) + gain - own * (close - 1 < saturation)
        energy = 0.0
        for k in range(len(eta)):
            energy += eta[k] * change[k]
        odds = sides[0] * sides[1] * math.exp(energy) / (size[kind] + is_birth)
        if move >= 0 and (luck > odds or size[kind] == room if is_birth else luck * odds > 1):
            continue
        sign, last = 2 * is_birth - 1, size[kind] - own
        for k in range(size[0] if saturation and close else 0):
            near[k] += sign * ((x[0, k] - u) ** 2 + (y[0, k] - v) ** 2 <= squared[0, 0])
        if is_birth:
            x[kind, last], y[kind, last], near[last] = u, v, close
        else:
            x[kind, dying], y[kind, dying], near[dying] = x[kind, last], y[kind, last], near[last]
        size[kind] += sign
        for k in range(len(eta)):
            statistics[k] += sign * change[k]
    return statistics
