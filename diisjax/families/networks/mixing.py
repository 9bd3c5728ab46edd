"""statnet's `mm`: the cells or the margins of a mixing matrix of one attribute or of two."""

import equinox as eqx
import numpy as np

from diisjax.families.networks import kinds
from diisjax.families.networks.arguments import UNSET, Network, joined
from diisjax.families.networks.levels import cells_of, pick
from diisjax.families.networks.terms import Term, table_for
from diisjax.formulas.calls import Argument, Matrix, Sides
from diisjax.runtime.errors import InputError
from diisjax.runtime.scalar import get
from diisjax.runtime.types import Floats, Ints

_MARGIN = "."


class Cells(kinds.Dyadic):
    """A tie counts for the cell in its tail's row and its head's column.

    Attributes:
        row, column: of each node. The last of each is for the nodes that have none.
        statistic: [rows, columns]: which one a cell counts for, or -1.
        both_ways: whether a tie also counts with its ends swapped, as an undirected one does
            between two different attributes.
    """

    row: Ints
    column: Ints
    statistic: Ints
    count: int = eqx.field(static=True)
    both_ways: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.count

    def _one_way(self, tail: Ints, head: Ints) -> Floats:
        cell = get(self.row, tail) * self.statistic.shape[1] + get(self.column, head)
        return kinds.one_hot(get(self.statistic.ravel(), cell), self.count)

    def at(self, tail: Ints, head: Ints) -> Floats:
        found = self._one_way(tail, head)
        return found + self._one_way(head, tail) if self.both_ways else found

    def traits(self) -> Floats:
        return np.column_stack([self.row, self.column])


def _side(
    net: Network, attr: Argument, levels: Argument, mode: int | None
) -> tuple[list[str], np.ndarray]:
    """The labels of the rows or the columns, and each node's place among them."""
    if attr == _MARGIN:
        return [_MARGIN], np.where(net.members(mode), 0, 1).astype(np.int32)
    names, level = net.levels(attr, mode)
    chosen = pick(names, levels)
    places = np.full(len(names) + 1, len(chosen), np.int32)  # The last serves the level -1.
    places[chosen] = range(len(chosen))
    return [f"{joined(attr)}={names[k]}" for k in chosen], places[level]


def mm(net: Network, attrs: Argument, levels: Argument = UNSET, levels2: Argument = UNSET) -> Term:
    attrs, levels = (own if isinstance(own, Sides) else Sides(own, own) for own in (attrs, levels))
    if attrs == (_MARGIN, _MARGIN):
        raise InputError("It needs an attribute on at least one side of the ~.")
    modes = (None, None) if net.modes is None else (0, 1)
    (rows, row), (columns, column) = (
        _side(net, *side) for side in zip(attrs, levels, modes, strict=True)
    )
    is_half = not net.directed and net.modes is None and rows == columns
    cells = [(a, b) for b in range(len(columns)) for a in range(b + 1 if is_half else len(rows))]
    if isinstance(levels2, Matrix):
        wanted = cells_of(levels2, (len(rows), len(columns)))
        levels2 = tuple(cell in wanted or (is_half and cell[::-1] in wanted) for cell in cells)
    labels = [f"mm[{rows[a]},{columns[b]}]" for a, b in cells]
    chosen = pick(labels, levels2, -1.0)
    table = table_for(len(rows) + 1, len(columns) + 1)
    for statistic, (a, b) in enumerate(cells[k] for k in chosen):
        table[a, b] = table[(b, a) if is_half else (a, b)] = statistic
    kind = Cells(row, column, table, len(chosen), not (net.directed or is_half))
    return Term([labels[k] for k in chosen], kind)
