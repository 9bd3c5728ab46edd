"""Graphs as users hold them, reduced to sparse matrices of ties, with the nodes' names."""

import functools
import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from diisjax.columns import codes
from diisjax.columns.column import Column, Factor, Level
from diisjax.columns.spelling import spelled
from diisjax.inputs import checks, labels
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import GraphLike

Edges = list[tuple[object, object, dict[str | None, Any]]]  # The ends and the attributes of each.
_DECLARED = "declared_levels"  # The attribute of a graph that holds those of its nodes' factors.


class Graph(NamedTuple):
    ties: sparse.csr_array  # Of booleans, or of the values that `read_values` found.
    unseen: sparse.csr_array  # The pairs whose tie was not observed.
    names: list[Any] | None
    directed: bool | None  # None: a matrix does not say.
    attributes: dict[Any, list[Any]]
    stored: Mapping[Any, Any]

    def aliases(self) -> list[Any] | None:
        """igraph numbers its nodes, and keeps their names in an attribute."""
        return self.attributes.get("name")


def _is_networkx(graph: GraphLike) -> bool:
    return hasattr(graph, "is_directed") and hasattr(graph, "adjacency")


def is_graph(value: object) -> bool:
    return _is_networkx(value) or hasattr(value, "to_networkx")


def is_table(value: object) -> bool:
    """Whether it is a graph or a matrix, where a container of several could stand too."""
    if is_graph(value) or sparse.issparse(value) or getattr(value, "ndim", 0) == 2:
        return True
    first = next(iter(value), None) if isinstance(value, list | tuple) else None
    return isinstance(first, list | tuple | np.ndarray)


def is_true(flag: Any) -> bool:
    return str(flag).lower() in ("true", "1", "1.0")


def set_attribute(graph: GraphLike, name: str, column: Column) -> None:
    """Give each node of a networkx graph its value, in the order of the nodes.

    Declared levels are kept as text with the graph, which networkx can copy and write to a file.
    """
    declared = json.loads(graph.graph.pop(_DECLARED, "{}"))
    declared.pop(name, None)
    if column.has_declared_levels:
        declared[name], column = column.factor, column.as_text()
    plain = Column(column.values, column.kind, column.levels)
    for (_, about), value in zip(graph.nodes(data=True), plain.to_objects(), strict=True):
        about[name] = value
    if declared:
        graph.graph[_DECLARED] = json.dumps(declared)


def _warn_of_codes(weights: np.ndarray) -> None:
    for code in codes.among_ties(weights)[:1]:
        notice(
            f"Beside the other ties, the value {code:g} looks like a code, but counts as a tie. "
            "Write NaN for a tie that was not observed. RSiena's 10 is no tie, and its 11 is one."
        )


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.number)


def _presences(edges: Edges, weight: str | None) -> np.ndarray:
    """1 for each tie; or 2 if it has another weight, or NaN if that is a code for a missing one."""
    weights = [data.get(weight, 1) for *_, data in edges]
    weights = [weight if _is_number(weight) else 2 for weight in weights]
    if any(weight < 0 for weight in weights):
        notice("Some ties have a negative weight, and count as ties. Remove them if they are not.")
    if any(weight == 0 for weight in weights):
        notice("Some ties have the weight 0, and count as ties. Remove them if they are not.")
    _warn_of_codes(found := np.array(weights, float))
    return np.where(found < codes.BEYOND_DATA, 1.0 + (found != 1), np.nan)


def _values_of(edges: Edges, attribute: str, default: float | None) -> np.ndarray:
    if default is not None and not any(attribute in data for *_, data in edges):
        return np.full(len(edges), default, float)
    for tail, head, data in edges:
        if not _is_number(data.get(attribute)) and not is_true(data.get("na")):
            known = ", ".join(str(name) for name, own in data.items() if _is_number(own))
            remedy = (
                "Name the one that holds the values with response=, and mark a tie that was not "
                "observed with na=True."
            )
            raise InputError(
                f"The tie between {tail!r} and {head!r} has no number as its "
                f"{attribute or 'response'!r}. Its numbers are: {known or 'none'}. "
                + (remedy if default is None else "Give every tie a weight.")
            )
    values = [data.get(attribute) for *_, data in edges]
    return np.array([value if _is_number(value) else np.nan for value in values], float)


def _from_networkx(graph: GraphLike, values_of: Callable[[Edges], np.ndarray]) -> tuple[Any, Graph]:
    """The values of repeated edges are added up."""
    if len(graph) == 0:
        raise InputError("graph has no nodes: there is no data to fit.")
    place, edges = {node: k for k, node in enumerate(graph)}, list(graph.edges(data=True))
    ends = np.array([(place[tail], place[head]) for tail, head, _ in edges], int).reshape(-1, 2)
    values = values_of(edges)
    values[np.array([is_true(data.get("na")) for *_, data in edges], bool)] = np.nan
    matrix = sparse.csr_array((values, tuple(ends.T)), shape=(len(place),) * 2)
    keys = dict.fromkeys(key for _, data in graph.nodes(data=True) for key in data)
    attributes = {key: [data.get(key) for _, data in graph.nodes(data=True)] for key in keys}
    for key, (kind, levels) in json.loads(graph.graph.get(_DECLARED, "{}")).items():
        declared = {str(level): level for level in Level.all_of(Factor(kind, tuple(levels)))}
        if key in attributes:
            attributes[key] = [
                declared.get(v, v) if isinstance(v, str) else v for v in attributes[key]
            ]
    about = Graph(matrix, matrix, list(graph), graph.is_directed(), attributes, graph.graph)
    return matrix if graph.is_directed() else matrix + matrix.T, about


def _from_matrix(graph: GraphLike) -> tuple[Any, Graph]:
    if is_traced(graph):
        raise InputError(
            "A graph cannot be traced. Build the model outside jax.jit and pass it in; for "
            "jax.vmap, stack models with jax.tree.map."
        )
    names = None
    if not sparse.issparse(graph):
        rows, columns = labels.along(graph, 0), labels.along(graph, 1)
        is_numbered = rows is None or rows == list(range(len(rows)))
        names = columns if is_numbered and columns and set(columns) != set(rows or ()) else rows
        if isinstance(graph, Mapping) or (np.ndim(graph) == 2 and len(set(np.shape(graph))) == 1):
            graph = labels.both_axes_by_name("graph", graph, None)
        graph = square("graph", graph, may_be_missing=True, keep_loops=True)
    matrix = sparse.csr_array(graph, dtype=float)
    _check_square("graph", matrix.shape)
    if (matrix.data > codes.BEYOND_DATA).any():  # UCINET's code for a tie that was not seen.
        matrix = matrix.copy()
        matrix.data[matrix.data > codes.BEYOND_DATA] = np.nan
    return matrix, Graph(matrix, matrix, names, None, {}, {})


def _check_square(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(
            f"{name} must be a square matrix, not {shape}. For a list of edges or a two-mode "
            "table, build a networkx graph."
        )


def square(
    name: str, matrix: GraphLike, *, may_be_missing: bool = False, keep_loops: bool = False
) -> np.ndarray:
    """A dense matrix of numbers. No term uses its diagonal, which may hold anything."""
    try:
        cells = np.array(checks.unwrapped(matrix))
    except (TypeError, ValueError):
        cells = np.array(matrix, dtype=object)
    _check_square(name, cells.shape)
    if cells.dtype.kind == "f" and keep_loops:
        np.fill_diagonal(cells, np.nan_to_num(np.diagonal(cells), posinf=0, neginf=0))
    elif cells.dtype.kind not in "biu" or not keep_loops:
        np.fill_diagonal(cells, 0)
    return np.asarray(checks.numeric(name, cells, 2, may_be_missing=may_be_missing))


def _read(graph: GraphLike, values_of: Callable[[Edges], np.ndarray]) -> Graph:
    """Its `ties` hold the values that are neither 0 nor missing."""
    if hasattr(graph, "to_networkx"):
        graph = graph.to_networkx()
    matrix, about = _from_networkx(graph, values_of) if _is_networkx(graph) else _from_matrix(graph)
    if (matrix.diagonal() > 0).any():
        notice("The graph's self-loops are ignored.")
    pairs = matrix.tocoo()
    is_unseen = np.isnan(pairs.data)

    def where(chosen: np.ndarray, values: np.ndarray) -> sparse.csr_array:
        chosen = chosen & (pairs.row != pairs.col)
        ends = (pairs.row[chosen], pairs.col[chosen])
        return sparse.csr_array((values[chosen], ends), shape=matrix.shape)

    ties = where(~is_unseen & (pairs.data != 0), pairs.data)
    return about._replace(ties=ties, unseen=where(is_unseen, is_unseen))


def read_graph(graph: GraphLike, is_covariate: bool = False) -> Graph:
    """A networkx or igraph graph, in its node order, or a dense, sparse or labelled matrix."""
    found = _read(graph, functools.partial(_presences, weight=None if is_covariate else "weight"))
    if not is_graph(graph):
        _warn_of_codes(found.ties.data)
    if (found.ties.data < 0).any():
        raise InputError(
            "The adjacency matrix has negative entries. Use 1 for a tie, 0 for none, "
            "and NaN for a tie that was not observed."
        )
    if np.any(found.ties.data != 1):
        notice("Edge weights and repeated edges are ignored: each tie counts once.")
    return found._replace(ties=found.ties > 0)


def read_values(graph: GraphLike, attribute: str, default: float | None = None) -> Graph:
    """As `read_graph`, with the values of one attribute of the ties, or those in the matrix. If no
    tie has the attribute, each has the `default`."""
    found = _read(graph, functools.partial(_values_of, attribute=attribute, default=default))
    for value in found.ties.data[np.isinf(found.ties.data)][:1]:
        raise InputError(f"A tie has the value {value}, which is no finite number.")
    codes.warn_among_measurements("The ties' values", found.ties.data)
    return found


def names_for(graph: Graph, *given: labels.Names) -> labels.Names:
    """The nodes' own names, or their `name` attribute if other inputs speak of that."""
    spoken = {spelled(name) for names in given for name in names or ()}
    aliases = graph.aliases()
    if aliases is not None and set(map(spelled, aliases)) & spoken:
        own = set(map(spelled, graph.names or ()))
        return aliases if not own <= spoken or set(map(spelled, aliases)) <= spoken else graph.names
    return graph.names


def is_symmetric(matrix: sparse.csr_array) -> bool:
    return bool((matrix != matrix.T).nnz == 0)
