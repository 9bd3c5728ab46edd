"""Tables with a row and a column for each node."""

import re
from typing import Any, NamedTuple

import numpy as np

from diisjax.files.readers import cells
from diisjax.files.readers.columns import require_rows, value_columns
from diisjax.files.readers.edge_lists import named_ends
from diisjax.files.readers.source import Source, option
from diisjax.files.readers.table import (
    CellTable,
    has_header,
    read_rows,
    settle_header,
)
from diisjax.files.readers.ties import Ties, from_matrix, node_name
from diisjax.inputs import labels
from diisjax.runtime.writing import PathLike


class Labelled(NamedTuple):
    """A matrix with its names, as much of a data frame as the models need to match it by."""

    values: np.ndarray
    index: list[str] | None  # type: ignore[assignment]
    columns: list[str] | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def to_numpy(self) -> np.ndarray:
        return self.values


def is_matrix(table: CellTable) -> bool:
    rows, width = table.rows, table.width
    # In id1, id2, id3, ... the first two are nodes like the rest.
    stems = [re.sub(r"\d+$", "", cell) for cell in rows[0][1:] if cell[-1:].isdigit()]
    is_series = len(stems) == width - 1 > 1 and len(set(stems)) == 1
    ends = (
        None
        if is_series and (width > 3 or rows[0][0].startswith(stems[0]))
        else named_ends(rows[0])
    )
    says_so = ends and (
        all(len(rows[0][k]) > 2 for k in ends) or (width < 6 and len(rows) != width + 1)
    )
    if (
        len(rows[0]) < 3
        or says_so
        or any(re.match(r"%\s*(a?sym|bip)\b", r) for r in table.source.remarks)
    ):
        return False
    if (
        rows[0][0] == ""
        and width > 3
        and not ends
        and all(map(cells.is_value, rows[-1][1:]))
        and not cells.is_value(rows[-1][0])
    ):
        return True  # Names along both sides.
    corner = [cell for row in rows[-min(width - 1, len(rows)) :] for cell in row[1:]]
    is_binary = all(
        cells.word_value(c) is not None or cells.number(c, ".") in (0, 1)
        for c in corner
        if not cells.is_missing(c)
    )
    is_square = abs(len(rows) - width) <= 1 and 2 * sum(map(cells.is_value, corner)) > len(corner)
    if is_square and not is_binary and width <= 4:
        raise table.source.error(
            f"this could be a matrix or an edge list. Say which with {option('layout')}."
        )
    return is_square or (is_binary and width > 3)


def _numbers_of(names: list[str] | None) -> list[str] | None:
    """If `names` are only what R or pandas make up, such as V1, V2, the numbers in them."""
    numbers = [re.sub("^[VvXx]", "", name) for name in names or ()]
    return numbers if numbers and cells.counts_up(numbers) else None


def _has_names_on_both_sides(table: CellTable) -> bool:
    """Any symmetric matrix has its first row down its side too, so that alone does not tell."""
    (corner, *heads), *rows = table.rows
    if heads != table.column(0)[1:] or not len(set(heads)) == len(heads) > 2:
        return False
    if not all(map(cells.is_value, heads)):
        return True
    if not all(head.strip().isdigit() for head in heads):
        return False
    is_binary = all(cells.number(cell, ".") in (0, 1, None) for row in rows for cell in row[1:])
    return is_binary or (corner != rows[0][1] and not cells.is_value(corner))


def _cells(table: CellTable, may_be_missing: bool) -> Labelled:
    """The diagonal of a square matrix may hold anything."""
    is_labelled = _has_names_on_both_sides(table)
    settle_header(table, lambda table: is_labelled or has_header(table))
    require_rows(table)
    top, last = table.names or [], table.column(table.width - 1)
    if table.row_names is None and len(top) > 3 and sorted(last) == sorted(top[:-1]):
        for row in (top, *table.rows):  # The rows' names stand last.
            row.insert(0, row.pop())
    is_distinct = len(set(table.column(0))) == len(table.rows)
    if (
        table.row_names is None
        and is_distinct
        and (table.width == len(table.rows) + 1 or not table.is_of_values(0))
    ):
        table.take_row_names()
    table.source.limit("max_nodes", len(table.rows), "nodes")
    columns = value_columns(table, least=len(table.rows))
    heads, names = (
        table.names and [node_name(table.names[k]) for k in columns],
        table.row_names and list(map(node_name, table.row_names)),
    )
    if names and heads and _as_r_names(names) == heads:
        heads = names
    is_shuffled = names and heads and sorted(names) == sorted(heads)
    if len(columns) == len(table.rows) and (
        is_shuffled or not names or not heads or _numbers_of(heads)
    ):
        for index, row in enumerate(table.rows):
            column = columns[heads.index(names[index]) if is_shuffled else index]  # type: ignore[index, union-attr]
            row[column] = row[column] if cells.is_value(row[column]) else "0"
    return Labelled(table.numbers(columns, words=True, may_be_missing=may_be_missing), names, heads)


def _as_r_names(names: list[str]) -> list[str]:
    """As `read.csv` spoils a header."""
    return [re.sub(r"^(?=[\d_])", "X", re.sub(r"[^\w.]", ".", name)) for name in names]


def read_matrix(path: PathLike, *, labelled: bool = False, **options: Any) -> Any:
    """A grid of numbers, its columns in the order of its rows if both are named.

    If `labelled`, it keeps the names, by which `ERGM` then matches it to the nodes.
    """
    values, names, heads = _cells(read_rows(Source(path, options)), may_be_missing=False)
    is_numbered = _numbers_of(heads) is not None and names != heads
    found = Labelled(
        values,
        None if _numbers_of(names) and names != heads else names,
        None if is_numbered else heads,
    )
    if labelled:
        return found
    is_shuffled = names and heads and sorted(names) == sorted(heads)
    return np.asarray(
        labels.both_axes_by_name(str(path), found, None)
        if is_shuffled and names != heads
        else values
    )


def read_adjacency(table: CellTable, directed: bool | None, layout: str | None) -> Ties:
    source, (matrix, names, heads) = table.source, _cells(table, may_be_missing=True)
    if source.response is None and np.array_equal(np.unique(matrix), [-1, 1]):
        matrix = 1.0 * (matrix > 0)
    rows, columns = matrix.shape
    are_apart = bool(names and heads and not set(names) & set(heads))
    if layout == "two-mode" or (rows != columns and are_apart and layout is None):
        source.note("read as a two-mode network, of the rows and the columns.")
        if not (names and heads and are_apart):
            names, heads = (
                [f"{mode}.{k + 1}" for k in range(size)]
                for mode, size in (("b1", rows), ("b2", columns))
            )
        graph = from_matrix(source, matrix, names + heads, False, table.lines)
        return Ties(graph, dict.fromkeys(graph, 0), True)
    if rows != columns:
        raise source.error(
            f"an adjacency matrix must be square, not {rows} by {columns}. If it is an edge list "
            f"or a two-mode table, set {option('layout')}."
        )
    if (
        names
        and heads
        and names != heads
        and (sorted(names) == sorted(heads) or not (_numbers_of(heads) or _numbers_of(names)))
    ):
        if are_apart and layout is None:
            raise source.error(
                f"its rows and columns have different names. "
                f"Say with {option('layout')} whether it is of two modes."
            )
        places = None if are_apart else labels.order(f"the columns of {source.path}", heads, names)
        matrix = matrix if places is None else matrix[:, places]
    elif names and heads and _numbers_of(names) and not _numbers_of(heads):
        names = heads
    names, pattern = names or heads, np.nan_to_num(np.sign(matrix), nan=2)
    if source.response is not None:
        pattern = np.nan_to_num(matrix, nan=np.inf, posinf=np.inf)
    one_way = np.argwhere(pattern > pattern.T)
    if directed is None and len(one_way):
        source.assume(
            f"read as directed, since line {table.lines[one_way[0][0]]} has a tie that is not "
            "returned. Say which with directed= (--directed or --undirected)."
        )
    directed, numbers = bool(len(one_way)) if directed is None else directed, _numbers_of(names)
    if not names or numbers:
        return Ties(
            from_matrix(source, matrix, list(map(str, range(rows))), directed, table.lines),
            None,
            True,
            numbers,
        )
    return Ties(
        from_matrix(source, matrix, names, directed, table.lines),
        dict(zip(names, table.lines, strict=True)),
        True,
    )
