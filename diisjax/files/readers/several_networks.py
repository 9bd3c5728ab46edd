"""Several networks from one file: an R list of them, or ties that each name their wave or group."""

import collections
import dataclasses
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import networkx as nx

from diisjax.columns.categories import warn_of_levels
from diisjax.columns.column import Column
from diisjax.columns.spelling import in_default_order, listed, lookalikes
from diisjax.columns.times import in_order_of_time
from diisjax.files.readers import cells, networks, ties
from diisjax.files.readers.columns import require_rows
from diisjax.files.readers.edge_lists import read_edges
from diisjax.files.readers.matrices import read_adjacency
from diisjax.files.readers.r import objects
from diisjax.files.readers.source import Source, option
from diisjax.files.readers.table import CellTable, read_rows, settle_header
from diisjax.files.readers.ties import Ties
from diisjax.runtime.writing import PathLike

_OF_TIME = re.compile(r"wave|time|period|year|month|week|day|date|round|phase|^t$", re.IGNORECASE)
# From the node table of one network, if it has any, to its ties.
_TiesOf = Callable[[CellTable | None], Ties]


def _rows_by(table: CellTable, by: str) -> tuple[Column, dict[str, CellTable]]:
    """The column `by`, and each group's rows without it, in the order of the file."""
    column, rows = table.names_in(place := table.find(by)), collections.defaultdict(list)
    for row, name in enumerate(column.to_objects()):
        rows[str(name)].append(row)
    without = lambda row: row and row[:place] + row[place + 1 :]  # noqa: E731
    return column, {
        name: dataclasses.replace(
            table,
            rows=[without(table.rows[k]) for k in own],
            lines=[table.lines[k] for k in own],
            names=without(table.names),
            row_names=None,
        )
        for name, own in rows.items()
    }


def _from_edge_list(
    source: Source, by: str, directed: bool | None
) -> tuple[Column, dict[str, _TiesOf]]:
    require_rows(table := settle_header(read_rows(source)))
    column, groups = _rows_by(table, by)

    def reader(rows: CellTable) -> _TiesOf:
        return lambda people: read_edges(rows, directed, networks.names_in(people), False)

    return column, {name: reader(rows) for name, rows in groups.items()}


def _from_graph(
    source: Source, whole: Ties, by: str, directed: bool | None
) -> tuple[Column, dict[str, _TiesOf]]:
    """Each network has all the nodes, unless those have the attribute `by` too."""
    edges = list(whole.graph.edges(data=True))
    known = dict.fromkeys(name for *_, about in edges for name in about)
    alike = [name for name in known if str(name).casefold() == by.casefold()]
    by = alike[0] if len(alike) == 1 else by
    if by not in known:
        raise source.error(
            f"its ties have no attribute {by!r}. They have: {listed(known) or 'none'}."
        )
    dates, what = source.dates.get(by, {}), f"The attribute {by!r}"

    def column_of(values: Iterable[Any]) -> Column:
        return Column.of([dates.get(value, value) if dates else value for value in values], what)

    column = column_of(about.get(by) for *_, about in edges)
    if column.is_missing.any():
        raise source.error(
            f"{column.is_missing.sum():,} ties have no {by}. Fill it in, or remove them."
        )
    of_ties = column.as_text().to_objects()
    of_nodes = column_of(own for _, own in whole.graph.nodes(data=by)).as_text().to_objects()
    found: dict[str, _TiesOf] = {}
    for name in dict.fromkeys(of_ties):
        graph = nx.create_empty_copy(whole.graph)
        graph.add_edges_from(edge for edge, own in zip(edges, of_ties, strict=True) if own == name)
        if set(of_ties) <= set(of_nodes):
            others = [node for node, own in zip(whole.graph, of_nodes, strict=True) if own != name]
            if stray := [node for node in others if graph.degree(node)]:
                raise source.error(
                    f"the node {stray[0]!r} has a tie in {by} {name}, but its own {by} is another."
                )
            graph.remove_nodes_from(others)
            networks.reorder_matrices(graph, whole.graph)
        own = networks.finished(
            source, ties.listed(graph)._replace(weight_names=whole.weight_names), directed
        )
        found[name] = lambda _, own=own: own  # type: ignore[misc]
    return column, found


def _in_given_order(source: Source, names: Sequence[str], order: Sequence[object]) -> list[str]:
    wanted = [cells.identifier(str(name)) for name in order]
    if sorted(wanted) != sorted(names):
        raise source.error(f"{option('order')} must name each of these once: {listed(names, 20)}.")
    return wanted


def _in_order_of_time(source: Source, by: str, column: Column, names: Sequence[str]) -> list[str]:
    """By the order that the file declares, or else by the times that the names tell."""
    by_time = in_order_of_time(names)
    if column.has_declared_levels and set(names) <= set(column.levels):
        declared = [level for level in column.levels if level in names]
        # R's factor() sorts its levels unless it is told otherwise, which declares nothing.
        if column.is_ranked or declared not in (in_default_order(names), sorted(names)):
            return declared
    if by_time is None:
        source.assume(
            f"the values of {by} do not tell the order of time, so they are taken in sorted order: "
            f"{listed(in_default_order(names))}. State the order with {option('order')}."
        )
    return by_time or in_default_order(names)


def _from_list(
    source: Source, people: CellTable | None, directed: bool | None
) -> dict[str, nx.Graph]:
    members = objects.networks_in_a_list(source)
    if members is None:
        if not (lists := objects.lists_of_networks(source)) or source.options.sheet:
            objects.refuse_what_is_not_read(source)
        known = f" It has the lists {listed(lists)}." if lists else ""
        raise source.error(
            f"it holds no one R list of networks.{known} Name the column or the attribute that "
            "tells each tie's network, with by= (--waves or --groups), or one list with "
            f"{option('sheet')}."
        )
    source.note(f"it holds a list of {len(members):,} networks: {listed(members)}.")
    found, are_matrices = {}, False
    for name, member in members.items():
        own = source.for_object(name, member)
        if (declared := networks.declared_network(own)) is None:
            read, are_matrices = read_adjacency(read_rows(own), directed, None), True
        else:
            read = networks.finished(own, declared, directed)
        found[name] = read.graph if people is None else networks.with_nodes(own, read, people)
    if are_matrices and any(graph.is_directed() for graph in found.values()):
        # One wave of a directed network may happen to be symmetric.
        return {name: graph.to_directed() for name, graph in found.items()}
    return found


def _warn_of_lookalikes(source: Source, waves: Collection[nx.Graph]) -> None:
    """A node that is spelled otherwise in one wave would seem to lose all its ties."""
    pair = lookalikes(dict.fromkeys(str(node) for graph in waves for node in graph))
    if pair and not any(pair[0] in graph and pair[1] in graph for graph in waves):
        source.assume(
            f"{pair[0]!r} and {pair[1]!r} are read as two nodes. If they are one, spell them alike."
        )


def holds_a_list(path: PathLike, **options: Any) -> bool:
    """Whether `read_networks` can read the file without `by`."""
    return objects.networks_in_a_list(Source(path, options)) is not None


def read_networks(
    path: PathLike,
    by: str | None = None,
    *,
    nodes: PathLike | None = None,
    directed: bool | None = None,
    same_nodes: bool = False,
    order: Sequence[object] | None = None,
    response: str | None = None,
    **options: Any,
) -> dict[str, nx.Graph]:
    """Several graphs by name, from one file.

    They come in the order of their names. For waves that is the order of time: W2 comes before
    W10, and a declared order or a date is heeded. Names that tell no time get a warning. The
    networks are taken for waves with `same_nodes`, or if `by` is a word such as "wave" or "year".

    Args:
        by: the column of an edge list, or the attribute of a graph's ties, that names each tie's
            wave or group. Without it, the file holds an R list or array of networks, whose own
            order is kept.
        nodes: a table of nodes. If it has that column too, each network gets its own rows, and
            otherwise all of them.
        directed: by default, the ties of an edge list are undirected.
        same_nodes: without a table, whether each network has every node, as waves do.
        order: all the names, in the order wanted.
        response: as for `read_network`.
    """
    source = Source(path, options if by is None else options | {"header": True})
    source.response = response
    people = None if nodes is None else networks.read_nodes(nodes, options)
    if by is None:
        found = _from_list(source, people, directed)
        return {
            name: found[name] for name in _in_given_order(source, list(found), order or list(found))
        }
    if (whole := networks.declared_network(source)) is None:
        column, groups = _from_edge_list(source, by, directed)
    else:
        column, groups = _from_graph(source, whole, by, directed)
    tables: dict[str, CellTable | None] = dict.fromkeys(groups, people)
    if people and by.casefold() in map(str.casefold, people.names or ()):
        tables = dict(_rows_by(people, by)[1])
    for name in groups.keys() - tables.keys():
        raise source.error(f"{by} {name} has no row in the node table {nodes}. Add its nodes.")
    warn_of_levels(repr(by), column)
    are_waves = same_nodes or bool(_OF_TIME.search(by))
    if order is not None:
        names = _in_given_order(source, list(tables), order)
    elif are_waves:
        names = _in_order_of_time(source, by, column, list(tables))
    else:
        names = in_default_order(tables)
    each = {name: read(tables[name]) for name, read in groups.items()}
    is_directed = any(own.graph.is_directed() for own in each.values())
    found = {}
    for name in names:
        own = each.get(name) or Ties(nx.DiGraph() if is_directed else nx.Graph(), {}, False)
        table = tables[name]
        found[name] = own.graph if table is None else networks.with_nodes(source, own, table)
    if are_waves and nodes is None:
        _warn_of_lookalikes(source, found.values())
    for graph in found.values() if same_nodes and nodes is None else ():
        graph.add_nodes_from([node for other in found.values() for node in other])
    return found
