"""Networks from edge lists, adjacency matrices and GraphML, with an optional table of nodes."""

import io
import re
import unicodedata
import warnings
from typing import Any, Literal, NamedTuple

import networkx as nx
import numpy as np

from diisjax.files.readers import cells, text
from diisjax.files.readers.arrays import value_columns
from diisjax.files.readers.source import Source, option
from diisjax.files.readers.table import (
    HEADER_HINT,
    Table,
    has_header,
    is_text_header,
    read_rows,
    settle_header,
)
from diisjax.runtime.writing import PathLike

_ENDS = (
    re.compile(
        r"(from|source|src|sender|ego|tail)([\W_].*)?|i|u|(v|x|node|id|name|actor|person|vertex)[\W_]?[1a]",
        re.I,
    ),
    re.compile(
        r"(to|target|dst|dest|receiver|alter|head)([\W_].*)?|j|v|(v|x|node|id|name|actor|person|vertex)[\W_]?[2b]",
        re.I,
    ),
)
_ID = re.compile(r"id|name|node|label|vertex|(node|vertex)[\W_]?(id|names?)", re.IGNORECASE)


class _Ties(NamedTuple):
    graph: Any
    lines: dict[str, int] | None  # Where each node is first named; None if nodes are only numbered.
    lists_every_node: bool


def _name(cell: str) -> str:
    return unicodedata.normalize("NFC", cells.identifier(cell))


def _in_order(names: Any) -> list[str]:
    return sorted(
        names,
        key=lambda name: (cells.number(name, ".") is None, cells.number(name, ".") or 0, name),
    )


def _read_graphml(source: Source, directed: bool | None) -> _Ties:
    content = text.decode(source)
    if "<!ENTITY" in content:
        raise source.error("it defines XML entities, which can unpack without limit. Remove them.")
    source.limit("max_nodes", len(re.findall(r"<(?:\w+:)?node\b", content)), "nodes")
    source.limit("max_cells", content.count("<"), "XML tags")
    with source.parsed_as("GraphML file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The text is decoded already, so its declaration no longer holds.
        graph = nx.read_graphml(io.BytesIO(re.sub(r"^\s*<\?xml.*?\?>", "", content).encode()))
    for _, values in graph.nodes(data=True):
        values.update(graph.graph.get("node_default", {}) | values)
    if directed is not None:
        graph = graph.to_directed() if directed else graph.to_undirected()
    return _Ties(graph, dict.fromkeys(graph, 0), True)


def _named_ends(names: list[str]) -> list[int] | None:
    found = [next((k for k, name in enumerate(names) if end.fullmatch(name)), -1) for end in _ENDS]
    return found if min(found) >= 0 else None


def _is_matrix(table: Table) -> bool:
    rows, width = table.rows, table.width
    if len(rows[0]) < 3 or (_named_ends(rows[0]) and width < 6 and len(rows) != width + 1):
        return False
    corner = [cell for row in rows[-min(width - 1, len(rows)) :] for cell in row[1:]]
    is_binary = all(
        cells.word_value(c) is not None or cells.number(c, ".") in (0, 1) for c in corner if c
    )
    is_square = abs(len(rows) - width) <= 1 and 2 * sum(map(cells.is_value, corner)) > len(corner)
    if is_square and not is_binary and width <= 4:
        raise table.source.error(
            f"this could be a matrix or an edge list. Say which with {option('layout')}."
        )
    return is_square or (is_binary and width > 3)


def _read_matrix(table: Table, directed: bool | None) -> _Ties:
    source = table.source
    labelled = (
        table.width > 2
        and table.rows[0][1:] == table.column(0)[1:]
        and len(set(table.rows[0][1:])) == table.width - 1 > 2
    )
    settle_header(table, lambda table: labelled or has_header(table))
    if (
        table.row_names is None
        and table.rows
        and table.width == len(table.rows) + 1
        and len(set(table.column(0))) == len(table.rows)
    ):
        table.take_row_names()
    source.limit("max_nodes", len(table.rows), "nodes")
    columns = value_columns(table, least=len(table.rows))
    if len(columns) != len(table.rows):
        raise source.error(
            f"an adjacency matrix must be square, not {len(table.rows)} by {len(columns)}. "
            f"If it is an edge list, set {option('layout')}."
        )
    for index, column in enumerate(columns):  # A diagonal that is left empty.
        if cells.is_missing(table.rows[index][column]):
            table.rows[index][column] = "0"
    matrix = table.numbers(columns, words=True)
    if np.array_equal(np.unique(matrix), [-1, 1]):
        matrix = 1.0 * (matrix > 0)
    for row, column in np.argwhere(matrix < 0)[:1]:
        raise table.error(row, columns[column], "is negative. Use 1 for a tie and 0 for none.")

    heads = table.names and [_name(table.names[k]) for k in columns]
    names = [_name(name) for name in table.row_names] if table.row_names else heads
    if names and heads and heads != names and sorted(heads) == sorted(names):
        matrix = matrix[:, [heads.index(name) for name in names]]
    if names and len(set(names)) < len(names):
        raise source.error("two nodes have the same name. Give each its own.")
    one_way = np.argwhere((matrix != 0) & (matrix.T == 0))
    if directed is None and len(one_way):
        source.assume(
            f"read as directed, since line {table.lines[one_way[0][0]]} has a tie that is not "
            "returned. Say which with directed= (--directed or --undirected)."
        )
    kind = nx.DiGraph if (len(one_way) if directed is None else directed) else nx.Graph
    graph = nx.from_numpy_array(matrix, create_using=kind)
    # Names that R or pandas made up say nothing about who is who.
    if not names or cells.counts_up([re.sub("^[VvXx]", "", name) for name in names]):
        return _Ties(nx.relabel_nodes(graph, str), None, True)
    return _Ties(
        nx.relabel_nodes(graph, dict(enumerate(names))),
        dict(zip(names, table.lines, strict=True)),
        True,
    )


def _edges_have_header(table: Table, known: set[str]) -> bool:
    for index in range(min(3, len(table.rows))):
        if _named_ends(table.rows[index]):
            del table.rows[:index], table.lines[:index]  # Titles.
            return True
    first = table.rows[0]
    if first[0] == "" or is_text_header(table):
        return has_header(table)
    if first[:2] == ["0", "1"]:
        table.source.assume(
            f"line {table.lines[0]} is read as a tie, but could number the columns. " + HEADER_HINT
        )
    others = known | {_name(cell) for row in table.rows[1:] for cell in row[:2]}
    if any(cells.is_number(cell) or _name(cell) in others for cell in first[:2]):
        return False
    raise table.source.error(
        f"{first[0]!r} and {first[1]!r} could be a header or a tie. {HEADER_HINT}", table.lines[0]
    )


def _warn_of_lookalikes(source: Source, lines: dict[str, int]) -> None:
    """Without a node table, a slip in a name would add a node in silence."""
    spellings: dict[str, str] = {}
    for name, line in lines.items():
        folded = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;")
        if (first := spellings.setdefault(folded, name)) != name:
            source.assume(
                f"{first!r} (line {lines[first]}) and {name!r} (line {line}) are read as two "
                "nodes. If they are one, spell them alike."
            )
            return


def _read_edges(table: Table, directed: bool | None, known: set[str]) -> _Ties:
    source = table.source
    if table.width > 1:
        settle_header(table, lambda table: _edges_have_header(table, known))
    if table.width < 2:
        raise source.error(f"an edge list needs two columns. Check {option('delimiter')}.")
    ends = _named_ends(table.names or [])
    if ends is None:
        numbered = table.width > 2 and len(table.rows) > 3 and cells.counts_up(table.column(0))
        ends = [1, 2] if numbered else [0, 1]
        if table.width > 2:
            source.assume(
                f"ties are read from {' and '.join(map(table.label, ends))}. "
                "To choose others, name them from and to."
            )
    names = [name.casefold() for name in table.names or ()]
    weights = (
        table.numbers([names.index("weight")], gaps=True)[:, 0]
        if "weight" in names
        else np.ones(len(table.rows))
    )

    lines: dict[str, int] = {}
    ties = []
    for index, row in enumerate(table.rows):
        for column in ends:
            if row[column] in ("", "NA", "NaN", "nan", "#N/A"):
                raise table.error(
                    index, column, "has a missing value. List lone nodes in a node table."
                )
            lines.setdefault(_name(row[column]), table.lines[index])
        source.limit("max_nodes", len(lines), "nodes")
        if weights[index] == 0:
            raise table.error(
                index, names.index("weight"), "is 0, but every row counts as a tie. Remove the row."
            )
        ties.append((_name(row[ends[0]]), _name(row[ends[1]]), weights[index]))
    if not known:
        _warn_of_lookalikes(source, lines)
    graph = nx.DiGraph() if directed else nx.Graph()
    graph.add_nodes_from(_in_order(lines))
    graph.add_weighted_edges_from(ties)
    listed = len({tie[:2] for tie in ties})
    if directed is None and graph.number_of_edges() < listed < 2 * graph.number_of_edges():
        source.assume(
            "read as undirected, though only some ties are listed both ways. "
            "See directed= (--directed)."
        )
    return _Ties(graph, lines, False)


def _identities(table: Table, ties: _Ties) -> list[str] | None:
    """The node table's column of names, if it has one."""
    count, wanted = len(table.rows), set(ties.lines or ())
    columns = [list(map(_name, table.column(k))) for k in range(table.width)]
    named = [
        column
        for column, name in zip(columns, table.names or (), strict=False)
        if _ID.fullmatch(name)
    ]
    others = [columns[0], list(map(_name, table.row_names or ()))]
    distinct = [column for column in others if len(set(column)) == count and wanted & set(column)]
    if named or distinct:
        return max(named or distinct, key=lambda column: len(wanted & set(column)))
    numberings = [[str(first + k) for k in range(count)] for first in (0, 1)]
    fitting = [numbering for numbering in numberings if wanted <= set(numbering)]
    if len(fitting) == 1:
        table.source.assume(
            f"no column names the nodes, so its rows are numbered from {fitting[0][0]}."
        )
    return fitting[0] if len(fitting) == 1 else None


def _attribute(table: Table, column: int) -> list[Any]:
    values = table.column(column)
    if all(cells.is_number(cell) or cells.is_missing(cell) for cell in values):
        return [
            None if np.isnan(v) else v for v in table.numbers([column], gaps=True)[:, 0].tolist()
        ]
    return [unicodedata.normalize("NFC", cell) or None for cell in values]


def _with_nodes(source: Source, ties: _Ties, table: Table) -> Any:
    names = None if ties.lines is None else _identities(table, ties)
    if names is None:
        if not ties.lists_every_node:
            raise table.source.error(
                "no column names the nodes of the edge list. Add one, named id."
            )
        if len(table.rows) != len(ties.graph):
            raise table.source.error(
                f"it has {len(table.rows)} rows for {len(ties.graph)} nodes. Give one for each."
            )
        table.source.note("its rows are matched to the nodes by their order.")
        names = list(ties.graph)
    seen: set[str] = set()
    for name, line in zip(names, table.lines, strict=True):
        if name in seen or not name:
            raise table.source.error(
                f"the node {name!r} is unnamed or listed twice. Give each one row.", line
            )
        if ties.lists_every_node and name not in ties.graph:
            raise table.source.error(
                f"the node {name!r} is not in {source.path}. Remove or respell it.", line
            )
        seen.add(name)
    for name, line in (ties.lines or {}).items():
        if name not in seen:
            raise source.error(
                f"the node {name!r} is not in the node table {table.source.path}. Add it there.",
                line,
            )

    graph = type(ties.graph)()
    graph.add_nodes_from(names)
    graph.update(ties.graph)
    for column, attribute in enumerate(table.names or map(str, range(1, table.width + 1))):
        if attribute and table.find(attribute) == column:
            nx.set_node_attributes(
                graph, dict(zip(names, _attribute(table, column), strict=True)), attribute
            )
    return graph


def _read_nodes(path: PathLike, options: dict[str, Any]) -> Table:
    """Attributes are used by name, so a node table has a header unless it begins with a number."""
    table = read_rows(Source(path, options | {"header": None}))
    numbered = [any(map(cells.is_number, row)) for row in table.rows]
    settle_header(table, lambda table: (any(numbered) and has_header(table)) or not numbered[0])
    table.source.limit("max_nodes", len(table.rows), "nodes")
    return table


def read_network(
    path: PathLike,
    *,
    nodes: PathLike | None = None,
    directed: bool | None = None,
    layout: Literal["edges", "matrix"] | None = None,
    **options: Any,
) -> Any:
    """A networkx graph whose nodes are strings.

    Args:
        nodes: a table with a row for each node. It gives their order and attributes, and the
            nodes that have no tie.
        directed: by default, an edge list is undirected, a matrix is directed if it is not
            symmetric, and GraphML says so itself.
        layout: "edges" or "matrix", for a table that could be either.
    """
    source = Source(path, options)
    if layout not in (None, "edges", "matrix"):
        raise source.error(f"layout must be 'edges' or 'matrix', not {layout!r}.")
    people = None if nodes is None else _read_nodes(nodes, options)
    if source.kind == "text" and re.match(
        rb"\W*<(\?xml|graphml|!)", source.content[:200].replace(b"\0", b"")
    ):
        ties = _read_graphml(source, directed)
    else:
        table = read_rows(source)
        if layout == "matrix" or (layout is None and _is_matrix(table)):
            ties = _read_matrix(table, directed)
        else:
            known = {_name(cell) for row in people.rows for cell in row} if people else set()
            ties = _read_edges(table, directed, known)
    return ties.graph if people is None else _with_nodes(source, ties, people)
