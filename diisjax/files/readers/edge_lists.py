"""Tables with a tie a row."""

import re

import networkx as nx
import numpy as np

from diisjax.columns.spelling import lookalikes
from diisjax.files.readers import cells
from diisjax.files.readers.source import Source, option
from diisjax.files.readers.table import (
    HEADER_HINT,
    CellTable,
    has_header,
    is_text_header,
    raw_rows,
    settle_header,
)
from diisjax.files.readers.ties import (
    Ties,
    add_ties,
    in_order,
    node_name,
    warn_of_merged_networks,
    with_modes,
)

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
_WEIGHT = re.compile(
    r"weights?|tie[sd]?|edge|link(ed)?|value|count|n|freq(uency)?|strength|sign|present", re.I
)
_SOME_BOTH_WAYS = (
    "read as undirected, though only some ties are listed both ways. See directed= (--directed)."
)
_NO_NODE = ("", "NA", "NaN", "nan", "#N/A")


def named_ends(names: list[str]) -> list[int] | None:
    """The shortest of the names that fit: ego, not ego_age; but ego_id before either."""
    rank = lambda k: (not names[k].lower().endswith(("id", "name")), len(names[k]))  # noqa: E731
    found = [
        min((k for k, name in enumerate(names) if end.fullmatch(name)), key=rank, default=-1)
        for end in _ENDS
    ]
    return found if min(found) >= 0 else None


def _edges_have_header(table: CellTable, known: set[str]) -> bool:
    for index in range(min(3, len(table.rows))):
        row, rest = table.rows[index], table.rows[:index] + table.rows[index + 1 :]
        # Nodes may be named i and j too.
        if (ends := named_ends(row)) and not any(
            row[k] == other[m] for other in rest for k in ends for m in ends if len(row[k]) < 3
        ):
            del table.rows[:index], table.lines[:index]  # Titles.
            return True
    first = table.rows[0]
    if first[0] == "" or is_text_header(table):
        return has_header(table)
    if first[:2] == ["0", "1"]:
        table.source.assume(
            f"line {table.lines[0]} is read as a tie, but could number the columns. " + HEADER_HINT
        )
    others = known | {node_name(cell) for row in table.rows[1:] for cell in row[:2]}
    if any(cells.is_number(cell) or node_name(cell) in others for cell in first[:2]):
        return False
    raise table.source.error(
        f"{first[0]!r} and {first[1]!r} could be a header or a tie. {HEADER_HINT}", table.lines[0]
    )


def _warn_of_lookalikes(source: Source, lines: dict[str, int]) -> None:
    """Without a node table, a slip in a name would add a node in silence."""
    if pair := lookalikes(lines):
        first, name = pair
        source.assume(
            f"{first!r} (line {lines[first]}) and {name!r} (line {lines[name]}) are read as two "
            "nodes. If they are one, spell them alike."
        )


def _declared(table: CellTable) -> str | None:
    """What the file says of itself: "directed", "undirected" or "two-mode"."""
    for remark in table.source.remarks:
        if found := re.match(r"%\s*(a?sym|bip)\b|#\s*((?:un)?directed)\b", remark, re.I):
            word = (found[1] or found[2]).lower()
            return {"sym": "undirected", "asym": "directed", "bip": "two-mode"}.get(word, word)
    for column, name in enumerate(table.names or ()):
        kinds = {cell.lower() for cell in table.column(column)}
        if name.lower() == "type" and kinds and kinds <= {"directed", "undirected"}:
            if len(kinds) > 1:
                raise table.source.error(
                    "some ties are directed and some are not. Make them all alike."
                )
            return kinds.pop()
    return None


def _weights(table: CellTable, ends: list[int]) -> np.ndarray:
    if (response := table.source.response) is not None:
        if (place := table.find(response)) in ends:
            raise table.source.error(
                f"{table.label(place)} names nodes, and holds no ties' values."
            )
        return table.numbers([place], may_be_missing=True)[:, 0]
    others = [k for k in range(table.width) if k not in ends]
    if table.names:
        chosen = [k for k in others if _WEIGHT.fullmatch(table.names[k]) and table.is_of_values(k)]
    else:
        chosen = [k for k in others if k == max(ends) + 1 and table.is_of_values(k)]
    chosen.sort(
        key=lambda k: (
            not (table.names or ["weight"] * table.width)[k].lower().startswith(("weight", "tie"))
        )
    )
    pairs, names = (
        {tuple(row[k] for k in ends) for row in table.rows},
        {row[k] for row in table.rows for k in ends},
    )
    is_complete = len(names) > 3 and 2 * len(pairs) >= len(names) * (len(names) - 1)
    for k in [] if chosen else others:
        values = {
            cells.word_value(c) if c.isalpha() else cells.number(c, ".") for c in table.column(k)
        }
        if values == {0, 1} or (
            table.is_of_values(k) and (is_complete or (0 in values and len(others) == 1))
        ):
            table.source.assume(
                f"every row counts as a tie. If {table.label(k)} says which are, name it tie."
            )
    return (
        table.numbers(chosen[:1], words=True, may_be_missing=True)[:, 0]
        if chosen
        else np.ones(len(table.rows))
    )


def _ends(table: CellTable) -> list[int]:
    if table.width < 2:
        raise table.source.error(f"an edge list needs two columns. Check {option('delimiter')}.")
    ends = named_ends(table.names or [])
    if ends is None:
        is_konect = any(remark.startswith("%") for remark in table.source.remarks)
        numbered = (
            table.width > 2
            and len(table.rows) > 3
            and cells.counts_up(table.column(0))
            and not is_konect
        )
        ends = [1, 2] if numbered else [0, 1]
        if table.width > 2:
            table.source.assume(
                f"ties are read from {' and '.join(map(table.label, ends))}. "
                "To choose others, name them from and to."
            )
    return ends


def read_edges(table: CellTable, directed: bool | None, known: set[str], is_two_mode: bool) -> Ties:
    source = table.source
    if table.width > 1 and table.names is None:
        settle_header(table, lambda table: _edges_have_header(table, known))
    ends, declared = _ends(table), _declared(table)
    is_two_mode |= declared == "two-mode"
    directed = declared == "directed" if directed is None and declared else directed
    pairs = [[node_name(row[column]) for column in ends] for row in table.rows]
    if is_two_mode and {pair[0] for pair in pairs} & {pair[1] for pair in pairs}:
        source.note("each mode has its own numbers, so the second's get the prefix b2.")
        pairs = [[tail, head if head in _NO_NODE else f"b2.{head}"] for tail, head in pairs]

    lines: dict[str, int] = {}
    for index, pair in enumerate(pairs):
        for column, name in zip(ends, pair, strict=True):
            if name in _NO_NODE and not (name == "NA" and name in known):
                raise table.error(
                    index, column, "has a missing value. List lone nodes in a node table."
                )
            lines.setdefault(name, table.lines[index])
        source.limit("max_nodes", len(lines), "nodes")
    if not known:
        _warn_of_lookalikes(source, lines)
    graph, weights = nx.DiGraph() if directed else nx.Graph(), _weights(table, ends)
    unused = {name: table.column(k) for k, name in enumerate(table.names or ()) if k not in ends}
    warn_of_merged_networks(source, unused)
    graph.add_nodes_from(in_order(lines))
    add_ties(
        source,
        graph,
        (
            (one, other, weight, line)
            for (one, other), weight, line in zip(pairs, weights, table.lines, strict=True)
        ),
    )
    listed = len({tuple(pair) for pair, weight in zip(pairs, weights, strict=True) if weight})
    if directed is None and graph.number_of_edges() < listed < 2 * graph.number_of_edges():
        source.assume(_SOME_BOTH_WAYS)
    return Ties(
        with_modes(graph, [pair[1] for pair in pairs]) if is_two_mode else graph, lines, False
    )


def read_lists(source: Source, directed: bool | None) -> Ties:
    """Adjacency lists: each row has a node, and then those to whom it has a tie."""
    rows = [
        (line, [node_name(cell) for cell in map(cells.tidy, row) if cell not in _NO_NODE])
        for line, row in raw_rows(source, ragged=True)[0]
    ]
    rows = [(line, row) for line, row in rows if row and not row[0].startswith(("#", "%"))]
    if not rows:
        raise source.error("it is empty: there is no data to fit.")
    rows = [(line, [row[0].removesuffix(":"), *row[1:]]) for line, row in rows]
    later = {name for _, row in rows[1:] for name in row}
    header = source.options.header
    if header or (header is None and later and rows[0][1][1:] and not later & set(rows[0][1])):
        source.assume(f"line {rows.pop(0)[0]} is read as a header. {HEADER_HINT}")
    lines = {name: line for line, row in reversed(rows) for name in row}
    source.limit("max_nodes", len(lines), "nodes")
    _warn_of_lookalikes(source, lines)
    ties = {(row[0], other) for _, row in rows for other in row[1:]}
    if directed is None and 0 < sum((b, a) in ties for a, b in ties) < len(ties):
        source.assume(_SOME_BOTH_WAYS)
    if source.response is not None:
        raise source.error("adjacency lists hold no values of ties.")
    graph = nx.empty_graph(in_order(lines), nx.DiGraph if directed else nx.Graph)
    graph.add_edges_from(sorted(ties))
    return Ties(graph, lines, False)
