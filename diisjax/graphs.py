"""The usual graphs of neighbours, as sparse matrices for `Autologistic` and `HiddenPotts`."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from diisjax.inputs import checks
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.types import Floats, Ints

__all__ = ["grid", "hexagonal", "within"]

_MOST_PAIRS = 2**24


def _joined(first: Ints, second: Ints, coordinates: Floats) -> sparse.csr_array:
    """The matrix carries the sites' coordinates, by which `Autologistic` is drawn as a map."""
    count = len(coordinates)
    ties = sparse.csr_array((np.ones(len(first), np.int8), (first, second)), shape=(count, count))
    ties = ties + ties.T
    ties.coordinates = coordinates
    return ties


def grid(
    shape: Sequence[int], diagonal: bool = False, *, axis: int | None = None
) -> sparse.csr_array:
    """The cells of an image or a volume, in the order of `array.ravel()`.

    A cell has 4 neighbours in an image and 6 in a volume, or with `diagonal` 8 and 26. With
    `axis` it has only the two along that one: 0 joins cells above each other, and 1 those of a row.
    """
    sides = [checks.whole_number("Each side of shape", side) for side in np.ravel(shape).tolist()]
    if math.prod(sides) > _MOST_PAIRS:
        raise InputError(f"A grid of shape {tuple(sides)} is too large to fit. Take a part of it.")
    if axis is not None and (diagonal or axis not in range(len(sides))):
        raise InputError(f"axis must be from 0 to {len(sides) - 1}, and rules out diagonal ones.")
    index, cuts = np.arange(math.prod(sides)).reshape(sides), (np.s_[:], np.s_[1:], np.s_[:-1])
    steps = itertools.product((-1, 0, 1), repeat=len(sides))
    pairs = [
        [index[tuple(cuts[sign * k] for k in step)].ravel() for sign in (1, -1)]
        for step in steps
        if step > (0,) * len(sides) and (diagonal or np.abs(step).sum() == 1)
        if axis is None or step[axis]
    ]
    first, second = np.concatenate(pairs, 1)
    cells = np.indices(sides, np.int32).reshape(len(sides), -1)
    return _joined(first, second, np.column_stack([*cells[:0:-1], -cells[0]]))  # Row 0 is on top.


def hexagonal(rows: int, columns: int) -> sparse.csr_array:
    """Spots with 6 neighbours, row by row. Rows 1, 3, ... are shifted right by half a spot."""
    shape = checks.whole_number("rows", rows), checks.whole_number("columns", columns)
    row, column = np.indices(shape).reshape(2, -1)
    return within(np.column_stack([column + row % 2 / 2, row * 0.75**0.5]), 1.01)


def within(points: Floats, distance: float) -> sparse.csr_array:
    """The `points`, [n, dimensions], that lie within `distance` of each other."""
    from scipy.spatial import KDTree

    places = checks.numeric("points", points, 2)
    tree, reach = KDTree(places), checks.positive("distance", distance) * (1 + 1e-9)
    if shared := len(places) - len(np.unique(places, axis=0)):
        notice(
            f"{shared:,} sites share their coordinates with another, and become its neighbours. "
            "If the table holds several maps, move them apart or fit each alone."
        )
    pairs = tree.count_neighbors(tree, reach) - len(places)
    if not 0 < pairs <= _MOST_PAIRS:
        raise InputError(
            f"{pairs // 2:,} pairs of sites lie within {distance:g} of each other. "
            "Set the distance (--distance) to the spacing of neighbours."
        )
    first, second = tree.query_pairs(reach, output_type="ndarray").T
    return _joined(first, second, places)
