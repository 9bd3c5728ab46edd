"""Where two inputs describe the same things and both carry names, the names decide."""

import collections
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from diisjax.columns.spelling import spelled
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.types import TableLike, Values

ID_COLUMN = re.compile(r"id|name|node|label|vertex|(node|vertex)[\W_]?(id|names?)", re.IGNORECASE)
_SHOWN = 3  # Names in a message.
Names = Sequence[Any] | None  # None: known by position alone.


def along(table: TableLike, axis: int) -> list[Any] | None:
    """The labels that a container gives one of its axes, if any."""
    if isinstance(table, Mapping):
        return list(table) if axis == 0 else None
    if hasattr(table, "dims") and hasattr(table, "coords"):  # xarray
        dims = list(table.dims)
        has_labels = axis < len(dims) and dims[axis] in table.coords
        return table.coords[dims[axis]].values.tolist() if has_labels else None
    found = getattr(table, ("index", "columns")[axis], None)
    return None if found is None or callable(found) else list(found)


def _few(names: Any) -> str:
    return ", ".join(map(repr, list(names)[:_SHOWN])) + ", ..." * (len(names) > _SHOWN)


def _counts_from_zero(names: list[str]) -> bool:
    return all(name == str(place) for place, name in enumerate(names))


def order(what: str, given: Names, wanted: Names) -> np.ndarray | None:
    """For each `wanted` name, its place among those `given`. None: match by position."""
    if given is None or wanted is None:
        return None
    have, need = list(map(spelled, given)), list(map(spelled, wanted))
    if have == need:
        return None
    places, needed = {name: place for place, name in enumerate(have)}, set(need)
    absent = [name for name in need if name not in places]
    spare = [name for name in places if name not in needed]
    if not absent and not spare and len(have) == len(need) == len(needed):
        return np.array([places[name] for name in need])
    is_made_up = _counts_from_zero(have) or (
        _counts_from_zero(need) and _counts_from_zero(["0", *have])
    )
    if is_made_up:  # Numbers that pandas or R made up name nothing.
        return None
    if len(absent) == len(need):
        if not _counts_from_zero(need):
            notice(
                f"{what} is matched by position, as none of its names ({_few(have)}) is among "
                f"{_few(need)}. To match by name, spell them alike."
            )
        return None
    twice = [name for name, count in collections.Counter(have).items() if count > 1]
    faults = [f"it lacks {_few(absent)}"] * bool(absent)
    faults += [f"it also has {_few(spare)}"] * bool(spare)
    faults += [f"it repeats {_few(twice)}"] * bool(twice)
    raise InputError(
        f"The names of {what} match only in part: {'; '.join(faults) or 'some are repeated'}. "
        "Give each name once, or pass a plain array to match by position."
    )


def rows_by_name(what: str, table: TableLike, wanted: Names) -> TableLike:
    """A Series, frame, labelled array or dict, with its rows in the order of `wanted`."""
    places = order(what, along(table, 0), wanted)
    if isinstance(table, Mapping):
        if places is None and wanted and not set(map(spelled, table)) >= set(map(spelled, wanted)):
            raise InputError(f"{what} has the keys {_few(table)}, not {_few(wanted)}.")
        values = list(table.values())
        return values if places is None else [values[place] for place in places]
    if places is None:
        return table
    return table.iloc[places] if hasattr(table, "iloc") else table[places]


def both_axes_by_name(what: str, table: TableLike, wanted: Names) -> TableLike:
    """A square table, with rows and columns in the order of `wanted`, or else of its rows."""
    if isinstance(table, Mapping):  # A dict of dicts, in which an absent pair counts 0.
        names = list(table) if wanted is None else wanted
        places = {spelled(name): place for place, name in enumerate(names)}
        matrix = np.zeros((len(names),) * 2)
        for name, row in table.items():
            if not isinstance(row, Mapping):
                raise InputError(f"{what} must be a matrix, or a dict of dicts keyed by node.")
            if unknown := [key for key in (name, *row) if spelled(key) not in places]:
                raise InputError(f"{what} names {_few(unknown)}, but the nodes are {_few(names)}.")
            matrix[places[spelled(name)], [places[spelled(key)] for key in row]] = [*row.values()]
        return matrix
    rows, columns = along(table, 0), along(table, 1)
    if rows is None or _counts_from_zero(list(map(spelled, rows))):
        is_shuffle = rows and columns and set(map(spelled, rows)) == set(map(spelled, columns))
        rows = rows if is_shuffle else columns  # A header alone names the rows too.
    across = order(f"the columns of {what}", columns, rows) if columns and rows else None
    down = order(what, rows, wanted)
    if across is None and down is None:
        return table
    matrix = np.asarray(table.to_numpy())
    matrix = matrix if across is None else matrix[:, across]
    return matrix if down is None else matrix[np.ix_(down, down)]


def columns_by_name(what: str, table: TableLike, wanted: Names) -> dict[Any, Any]:
    """A frame, a dict of columns or a dict of rows, as columns in the order of `wanted`."""
    if hasattr(table, "data_vars"):
        table = table.to_dataframe()
    if isinstance(table, Mapping):
        names = set(map(spelled, wanted or ()))
        by_row = all(isinstance(row, Mapping) for row in table.values())
        if table and by_row and 2 * len(names & set(map(spelled, table))) > len(table):
            keys = dict.fromkeys(key for row in table.values() for key in row)
            table = {key: {name: row.get(key) for name, row in table.items()} for key in keys}
        columns = dict(table)
    elif hasattr(table, "columns"):
        columns = {name: table[name] for name in table.columns}
    else:
        raise InputError(f"{what} must be a data frame or a dict of columns.")

    key = id_column(columns, along(table, 0) if hasattr(table, "columns") else None, wanted)
    if key is None:
        return {name: rows_by_name(what, column, wanted) for name, column in columns.items()}
    places = order(f"{what} (its column {key!r})", list(columns[key]), wanted)
    return {name: _taken(column, places) for name, column in columns.items()}


def _taken(column: Values, places: np.ndarray | None) -> Values:
    if places is None:
        return column
    if isinstance(column, list | tuple | range):
        return [column[place] for place in places]
    return column.iloc[places] if hasattr(column, "iloc") else column[places]


def id_column(columns: Mapping[Any, Any], index: Names, wanted: Names) -> Any:
    """The column that holds the `wanted` names better than the index does, if there is one."""
    if wanted is None:
        return None
    need = list(map(spelled, wanted))
    shared = lambda names: len(set(need) & set(map(spelled, names)))  # noqa: E731
    is_numbered = _counts_from_zero(need)
    found = {
        name: shared(column)
        for name, column in columns.items()
        if not isinstance(column, Mapping)
        and (ID_COLUMN.fullmatch(str(name)) or isinstance(next(iter(column), None), str))
        and 2 * len(set(map(spelled, column))) > len(column)
    }
    best = max(found, key=found.__getitem__, default=None)
    if best is None or (is_numbered and found[best] < len(need)):
        return None
    is_default = index is None or _counts_from_zero(sorted(map(spelled, index), key=_by_value))
    return best if found[best] > (0 if is_default else shared(index)) else None


def _by_value(text: str) -> tuple[int, str]:
    return len(text), text
