"""statnet's ways of picking some of an attribute's levels, or some pairs of them."""

from collections.abc import Sequence

import numpy as np

from diisjax.columns.spelling import listed, spelled_as_level
from diisjax.families.networks.arguments import UNSET, check_count, whole_numbers
from diisjax.formulas.calls import Argument, Literal, Matrix, as_tuple
from diisjax.runtime.errors import InputError, NeedsMoreData, notice

Cell = tuple[int, int]  # A row and a column of a mixing matrix, from 0.


def _by_name(names: Sequence[str], wanted: tuple[Argument, ...]) -> list[int]:
    spelled = list(map(spelled_as_level, wanted))
    if unknown := [name for name in spelled if name not in names]:
        raise NeedsMoreData(f"There is no level {unknown[0]!r}, only {listed(names, 20)}.")
    return list(map(names.index, spelled))


def _by_position(count: int, values: tuple[Argument, ...]) -> list[int]:
    are_whole = all(isinstance(v, float) and v.is_integer() and v != 0 for v in values)
    are_places = are_whole and not min(values) < 0 < max(values)
    if not are_places or max(map(abs, values)) > count:
        raise (NeedsMoreData if are_places else InputError)(
            f"Levels are picked by name, or by their places from 1 to {count}, or dropped by a "
            f"minus; {values!r} is none of these. For levels that are numbers, write I(...)."
        )
    if values[0] > 0:
        return [int(value) - 1 for value in values]
    return [place for place in range(count) if -1.0 - place not in values]


def _picked(names: Sequence[str], levels: Argument) -> list[int]:
    values = as_tuple(levels)
    if levels is None:
        return list(range(len(names)))
    if isinstance(levels, Matrix):
        raise InputError("A matrix picks pairs of levels, in levels2= alone. Write c(...) here.")
    if isinstance(levels, Literal):
        return _by_name(names, levels.values)
    if all(isinstance(value, str) for value in values):
        return _by_name(names, values)
    if not all(isinstance(value, bool) for value in values):
        return _by_position(len(names), values)
    if len(values) > len(names):
        raise NeedsMoreData(f"There are {len(values)} of TRUE and FALSE for {len(names)} levels.")
    return [place for place in range(len(names)) if values[place % len(values)]]


def pick(
    names: Sequence[str],
    levels: Argument,
    default: Argument = None,
    base: Argument = UNSET,
    keep: Argument = UNSET,
) -> list[int]:
    """The places that statnet's `levels=` picks. The older `base=` is its negative."""
    if levels is not UNSET and (base is not UNSET or keep is not UNSET):
        notice("As in statnet, base= and keep= are ignored where the levels are picked too.")
    if levels is UNSET:
        levels = default if keep is UNSET else keep
        if base is not UNSET:
            dropped = [] if base is None else whole_numbers("base", base, -len(names))
            levels = tuple(-float(place) for place in dropped if place) or None
    chosen = _picked(names, levels)
    if not chosen:
        raise NeedsMoreData(f"No level is left of: {listed(names, 20)}. Drop the term.")
    if len(set(chosen)) < len(chosen):
        raise InputError("A level is picked twice. List each once.")
    check_count("The term", len(chosen))
    return chosen


def cells_of(matrix: Matrix, shape: tuple[int, int]) -> set[Cell]:
    """Those that are TRUE in a logical matrix, or that a matrix of two columns lists."""
    if all(isinstance(cell, bool) for cell in matrix.cells):
        if matrix.shape != shape:
            may_lack_levels = all(np.greater_equal(matrix.shape, shape))
            raise (NeedsMoreData if may_lack_levels else InputError)(
                "levels2 is {} by {}, but the levels make {} by {} pairs.".format(
                    *matrix.shape, *shape
                )
            )
        return {(a, b) for a, row in enumerate(matrix.rows) for b, cell in enumerate(row) if cell}
    if matrix.shape[1] != 2 or not all(
        isinstance(number, float) and number in range(1, side + 1)
        for row in matrix.rows
        for number, side in zip(row, shape, strict=True)
    ):
        raise InputError(
            "A matrix in levels2 holds TRUE and FALSE, as diag(TRUE, 2) does; or it has two "
            "columns, with the row and the column of a pair of levels in each of its rows."
        )
    return {(int(row) - 1, int(column) - 1) for row, column in matrix.rows}
