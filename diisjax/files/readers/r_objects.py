"""What R saves: data frames and matrices, statnet's and igraph's networks, spatstat's objects."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from diisjax.files.readers.source import Source
from diisjax.files.readers.ties import Ties, add_ties, listed, node_name, with_modes
from diisjax.models.labels import is_missing, spelled
from diisjax.models.points.windows import outline
from diisjax.runtime.types import Column, Geometry

_CLASSES = {
    "network": "networks",
    "igraph": "networks",
    "ppp": "point patterns",
    "owin": "windows",
    "im": "images",
}
_NETWORK_FLAGS = ("n", "mnext", "directed", "hyper", "loops", "multiple", "bipartite")
_MOST_LISTED = 10_000  # A longer list is data, not a collection of objects.


class RObject(NamedTuple):
    kind: str
    parts: Any


def _parsed(source: Source) -> dict[str, Any]:
    rdata = source.library("rdata")
    usual = rdata.conversion.DEFAULT_CLASS_MAP

    def factor(codes: Column, about: Mapping[str, Any]) -> Any:
        """An image's factor is a matrix, for which pandas has no type."""
        if codes.ndim == 1:
            return usual["factor"](codes, about)
        return np.array([None, *about["levels"]], object)[np.ma.filled(codes, 0)]

    classes = {kind: lambda parts, _, kind=kind: RObject(kind, parts) for kind in _CLASSES}
    is_workspace = source.content.startswith(b"RD")
    with source.parsed_as("R data file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About classes that have no counterpart.
        data = rdata.parser.parse_data(source.content, extension=".rda" if is_workspace else ".rds")
        found = rdata.conversion.convert(data, {**usual, **classes, "factor": factor})
    return found if is_workspace else {"": found}


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The members of lists go by R's names for them, such as extra$elev, or by their places."""
    if type(value) in (dict, list) and len(value) <= _MOST_LISTED:
        for key, member in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _flattened(f"{name}${key}".lstrip("$"), member)
    else:
        yield str(name), value


def objects(source: Source) -> dict[str, Any]:
    if source.objects is None:
        source.objects = dict(
            pair for item in _parsed(source).items() for pair in _flattened(*item)
        )
    return source.objects


def find(source: Source, kinds: tuple[str, ...]) -> RObject | None:
    """The object of one of these classes. None if there is none, or another was asked for."""
    if source.kind != "R data":
        return None
    every = objects(source)
    found = {n: one for n, one in every.items() if isinstance(one, RObject) and one.kind in kinds}
    if not found or source.options.sheet in every.keys() - found.keys():
        return None
    return source.choose(found, _CLASSES[kinds[0]])


def table(source: Source) -> Any:
    """A data frame, a matrix or a point pattern, as a pandas frame."""
    pandas, every = source.library("pandas"), objects(source)
    if pattern := find(source, ("ppp",)):
        marks = pattern.parts.get("marks")
        own = {} if marks is None else marks if hasattr(marks, "columns") else {"marks": marks}
        columns = {name: list(values) for name, values in own.items()}
        return pandas.DataFrame(columns | {axis: pattern.parts[axis] for axis in "xy"})
    tables = {name: one for name, one in every.items() if getattr(one, "ndim", 0) in (1, 2)}
    if not tables:
        held = {_CLASSES[one.kind] for one in every.values() if isinstance(one, RObject)}
        raise source.error(
            f"it holds {' and '.join(sorted(held)) or 'other objects'}, but no data frame or "
            "matrix. Use the reader for those, or save a data frame."
        )
    found = source.choose(tables, "tables")
    if hasattr(found, "dims"):  # A matrix with dimnames.
        found = found.to_pandas()
    if np.ma.isMaskedArray(found):
        found = np.ma.filled(found.astype(float), np.nan)
    return pandas.DataFrame(found)


def _values(vector: Column) -> list[Any]:
    plain = vector.tolist() if hasattr(vector, "tolist") else list(vector)
    return [None if is_missing(value) else value for value in plain]


def _one(vector: Column) -> Any:
    values = _values(vector) if np.size(vector) == 1 else [None]
    return values[0]


def _nodes(
    source: Source, names: list[Any], columns: Mapping[str, list[Any]], directed: bool
) -> Any:
    source.limit("max_nodes", len(names), "nodes")
    names = [node_name(spelled(name)) for name in names]
    if len(set(names)) < len(names):
        source.assume("two nodes have the same name, so all are known by their numbers.")
        names = [str(k + 1) for k in range(len(names))]
    graph = nx.empty_graph(names, nx.DiGraph if directed else nx.Graph)
    for attribute, values in columns.items():
        nx.set_node_attributes(graph, dict(zip(names, values, strict=True)), str(attribute))
    return graph


def _from_statnet(source: Source, parts: Mapping[str, Any]) -> nx.Graph:
    about, rows = parts["gal"], parts["val"]
    if _one(about["hyper"]):
        raise source.error("it is a hypergraph. Save it as a two-mode network.")
    keys = dict.fromkeys(key for row in rows for key in row if key != "na")
    columns = {key: [_one(row[key]) if key in row else None for row in rows] for key in keys}
    names = columns.get("vertex.names", range(1, len(rows) + 1))
    first_mode = int(_one(about.get("bipartite", np.zeros(1))) or 0)
    graph = _nodes(source, list(names), columns, _one(about["directed"]) and not first_mode)
    names = list(graph)
    for edge in filter(None, parts["mel"]):
        own = {str(key): _one(value) for key, value in edge["atl"].items()}
        ends = (names[int(_one(edge[end])) - 1] for end in ("outl", "inl"))
        graph.add_edge(*ends, **{key: v for key, v in own.items() if key != "na" or v})
    for key, value in about.items():
        if key not in _NETWORK_FLAGS and np.ndim(value) == 2:
            graph.graph[str(key)] = np.ma.filled(np.ma.asarray(value, float), np.nan)
    return with_modes(graph, names[first_mode:]) if first_mode else graph


def _from_igraph(source: Source, parts: list[Any]) -> nx.Graph:
    count, (_, _, of_nodes, of_ties) = int(_one(parts[0])), parts[8][:4]
    columns = {key: _values(values) for key, values in dict(of_nodes or {}).items()}
    graph = _nodes(source, columns.get("name", [*range(1, count + 1)]), columns, _one(parts[1]))
    names, own = list(graph), {str(k): _values(v) for k, v in dict(of_ties or {}).items()}
    pairs = [(names[int(a)], names[int(b)]) for a, b in zip(parts[2], parts[3], strict=True)]
    weights = np.array(own.get("weight", np.ones(len(pairs))), float)
    add_ties(source, graph, ((*pair, w, None) for pair, w in zip(pairs, weights, strict=True)))
    for key, values in own.items():
        nx.set_edge_attributes(graph, dict(zip(pairs, values, strict=True)), key)
    if set(columns.get("type", ())) == {False, True} and not graph.is_directed():
        return with_modes(
            graph, [n for n, second in zip(names, columns["type"], strict=True) if second]
        )
    return graph


def network(source: Source) -> Ties | None:
    if (found := find(source, ("network", "igraph"))) is None:
        return None
    with source.parsed_as(f"{found.kind} object"):
        read = _from_statnet if found.kind == "network" else _from_igraph
        return listed(read(source, found.parts))


def window(source: Source, found: RObject | None = None) -> Geometry:
    """That of an owin or a ppp, as a Shapely geometry. None if there is neither."""
    import shapely

    if (found := found or find(source, ("owin",)) or find(source, ("ppp",))) is None:
        return None
    with source.parsed_as(f"{found.kind} object"):
        parts = found.parts if found.kind == "owin" else found.parts["window"].parts
        extent = np.array([parts["xrange"], parts["yrange"]], float)
        if _one(parts["type"]) == "rectangle":
            return shapely.box(*extent.T.ravel())
        if _one(parts["type"]) == "mask":
            return outline(np.ma.filled(parts["m"], False)[::-1], extent)
        given = parts["bdry"].values() if isinstance(parts["bdry"], dict) else parts["bdry"]
        rings = [shapely.Polygon(np.c_[ring["x"], ring["y"]]) for ring in given]
        shape = shapely.Polygon()
        for ring in sorted(rings, key=lambda ring: -ring.area):  # Holes run clockwise.
            join = shapely.union if ring.exterior.is_ccw else shapely.difference
            shape = join(shape, ring if ring.is_valid else ring.buffer(0))
        return shape


def image(source: Source) -> tuple[np.ndarray, Any] | None:
    """An im's values, with the northernmost row first, and its extent. A factor's are text."""
    if (found := find(source, ("im",))) is None:
        return None
    with source.parsed_as("im object"):
        values = np.ma.asarray(found.parts["v"])[::-1]
        source.limit("max_cells", values.size, "pixels")
        extent = [found.parts[axis].tolist() for axis in ("xrange", "yrange")]
        if values.dtype == object:
            return values.data, extent
        return np.ma.filled(values.astype(float), np.nan), extent
