"""Point patterns as lists by grid cell, for the simulator.

A cell is at least twice the interaction's reach wide, so all that is near a place lies in the
four cells around it. Coordinates count from the window's corner.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.runtime.scalar import get, loop, put

T = TypeVar("T")
NOBODY = np.int32(-1)


class Grid(NamedTuple):
    scale: Array  # [2]: cells a unit of length.
    columns: Array  # With an empty one on each side.

    @classmethod
    def over(cls, sides: Array, reach: Array, cells: int) -> "Grid":
        """The finest grid that has at most `cells` cells, its empty border included."""
        finest = jnp.maximum(2 * reach * (1 + 1e-9), 1.5 * jnp.sqrt(sides.prod() / cells))
        counts = jnp.clip(jnp.floor(sides / finest), 1, cells // 3 - 2)
        rows = jnp.minimum(counts[1], cells // (counts[0] + 2) - 2)
        return cls(
            jnp.array([counts[0], rows]) / sides * (1 - 1e-12), counts[0].astype(jnp.int32) + 2
        )

    def cell(self, x: Any, y: Any, shift: float = 1.0) -> Array:
        column, row = ((v * self.scale[k] + shift).astype(jnp.int32) for k, v in enumerate((x, y)))
        return row * self.columns + column


class Pattern(NamedTuple):
    x: Array  # [capacity]; the first `count` are points.
    y: Array
    mark: Array
    following: Array  # The next point of the same cell.
    first: Array  # [cells]
    count: Array

    def fold(
        self, grid: Grid, x: Array, y: Array, visit: Callable[[Array, Array, T], T], start: T
    ) -> T:
        """`visit(point, squared distance, carried)` for all points in reach, and some beyond."""
        corner = grid.cell(x, y, 0.5)

        def step(carry: tuple[Array, T]) -> tuple[Array, T]:
            point, carried = carry
            squared = (get(self.x, point) - x) ** 2 + (get(self.y, point) - y) ** 2
            return get(self.following, point), visit(point, squared, carried)

        def one_cell(index: Array, carried: T) -> T:
            head = get(self.first, corner + (index & 1) + (index >> 1) * grid.columns)
            return lax.while_loop(lambda carry: carry[0] >= 0, step, (head, carried))[1]

        return loop(4, one_cell, start)


def _relink(pattern: Pattern, cell: Array, point: Array, successor: Array) -> Pattern:
    """Make whatever leads to `point` lead to `successor`."""
    before, _ = lax.while_loop(
        lambda pair: pair[1] != point,
        lambda pair: (pair[1], get(pattern.following, pair[1])),
        (NOBODY, get(pattern.first, cell)),
    )
    # Both lists have a spare last entry, which takes the write that is not wanted.
    is_first = before < 0
    return pattern._replace(
        first=put(pattern.first, jnp.where(is_first, cell, len(pattern.first) - 1), successor),
        following=put(pattern.following, jnp.where(is_first, len(pattern.x), before), successor),
    )


def _write(
    pattern: Pattern, slot: Array, x: Array, y: Array, mark: Array, following: Array
) -> Pattern:
    fields = (
        put(field, slot, value)
        for field, value in zip(pattern, (x, y, mark, following), strict=False)
    )
    return Pattern(*fields, pattern.first, pattern.count)  # type: ignore[call-arg]


def add(pattern: Pattern, grid: Grid, x: Array, y: Array, mark: Array, wanted: Array) -> Pattern:
    cell, slot = grid.cell(x, y), pattern.count
    # Reads come before the branch. Inside, XLA would copy a whole array to keep them in order.
    head = get(pattern.first, cell)

    def write(_: Array, pattern: Pattern) -> Pattern:
        pattern = _write(pattern, slot, x, y, mark, head)
        return pattern._replace(first=put(pattern.first, cell, slot), count=slot + 1)

    return loop(wanted, write, pattern)


def remove(pattern: Pattern, grid: Grid, point: Array, wanted: Array) -> Pattern:
    """The last point takes the freed slot."""
    cell, after = (
        grid.cell(get(pattern.x, point), get(pattern.y, point)),
        get(pattern.following, point),
    )
    last = jnp.maximum(pattern.count - 1, 0)
    pattern = loop(
        wanted, lambda _, p: _relink(p, cell, point, after)._replace(count=last), pattern
    )
    moved = [get(field, last) for field in pattern[:4]]

    def fill(_: Array, pattern: Pattern) -> Pattern:
        return _write(_relink(pattern, grid.cell(*moved[:2]), last, point), point, *moved)

    return loop(wanted & (point != last), fill, pattern)
