"""Networks in the formats of other packages.

networkx and SciPy read those that they read in full. No light library reads GeoDa's weights.
"""

import io
import re
import warnings
from collections.abc import Callable
from xml.etree.ElementTree import Element

import networkx as nx
from defusedxml import ElementTree

from diisjax.files.readers import text
from diisjax.files.readers.pajek import read_pajek
from diisjax.files.readers.source import Source
from diisjax.files.readers.ties import (
    Ties,
    add_ties,
    in_order,
    listed,
    node_name,
    with_modes,
)
from diisjax.files.readers.ucinet import read_dl


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _as_written(source: Source, graph: nx.Graph) -> Ties:
    source.limit("max_nodes", len(graph), "nodes")
    every_tie = (nx.MultiDiGraph if graph.is_directed() else nx.MultiGraph)(graph)
    return listed(every_tie)._replace(weight_names=("weight", "value"))


def _xml(source: Source, content: str) -> Ties:
    if "<!ENTITY" in content:
        raise source.error("it defines XML entities, which can unpack without limit. Remove them.")
    source.limit("max_nodes", len(re.findall(r"<(?:\w+:)?node\b", content)), "nodes")
    source.limit("max_cells", content.count("<"), "XML tags")
    # The text is decoded already, so its declaration no longer holds.
    root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", content).strip())
    if any(
        _tag(inner) in ("graph", "nodes")
        for node in root.iter()
        if _tag(node) == "node"
        for inner in node
    ):
        raise source.error("it holds a nested graph. Export it with its groups dissolved.")
    if (count := sum(_tag(element) == "graph" for element in root)) > 1:
        raise source.error(f"it holds {count} graphs. Save the one to fit on its own.")
    for element in root.iter():
        element.text = element.text and element.text.strip()
    shared = [key for key in root if _tag(key) == "key" and key.get("for", "all") == "all"]
    for key in shared:
        key.set("for", "edge" if key.get("attr.name") in ("weight", "na") else "node")
    file = io.BytesIO(ElementTree.tostring(root))
    graph = nx.read_gexf(file) if _tag(root) == "gexf" else nx.read_graphml(file)
    for _, values in graph.nodes(data=True):
        values.update(graph.graph.get("node_default", {}) | values)
    return _as_written(source, graph)


def _gml(source: Source, content: str) -> Ties:
    source.limit("max_nodes", len(re.findall(r"\bnode\s*\[", content)), "nodes")
    # Declared a multigraph, it may repeat a tie.
    graph = nx.parse_gml(
        re.sub(
            r"\bgraph\s*\[",
            "graph [ multigraph 1 ",
            re.sub(r"\bmultigraph\s+\d", "", content),
            count=1,
        ),
        None,
    )
    names = {node: node_name(str(data.get("label", node))) for node, data in graph.nodes(data=True)}
    if len(set(names.values())) < len(names):
        names = {node: str(node) for node in graph}
    return _as_written(source, nx.relabel_nodes(graph, names))


def _matrix_market(source: Source, content: str) -> Ties:
    from scipy import io as scipy_io
    from scipy import sparse

    rows, columns, entries, _, _, symmetry = scipy_io.mminfo(io.BytesIO(content.encode()))
    source.limit("max_nodes", max(rows, columns), "nodes")
    source.limit("max_cells", entries, "cells")
    matrix = sparse.coo_array(scipy_io.mmread(io.BytesIO(content.encode() + b"\n")))
    offset = rows * (rows != columns)
    is_directed = not offset and symmetry == "general" and (matrix != matrix.T).nnz > 0
    graph = (nx.DiGraph if is_directed else nx.Graph)()
    graph.add_nodes_from(map(str, range(1, offset + columns + 1)))
    ends = zip(matrix.row + 1, matrix.col + offset + 1, matrix.data, strict=True)
    add_ties(source, graph, ((str(a), str(b), float(weight), None) for a, b, weight in ends))
    return listed(with_modes(graph, list(graph)[offset:]) if offset else graph)


def _gal(source: Source, content: str) -> Ties:
    first, _, rest = content.strip().partition("\n")
    count, words, ties, graph = (
        int(first.split()[len(first.split()) > 1]),
        iter(rest.split()),
        [],
        nx.DiGraph(),
    )
    source.limit("max_nodes", count, "nodes")
    for _ in range(count):
        graph.add_node(name := node_name(next(words)))
        ties += [(name, node_name(next(words))) for _ in range(int(next(words)))]
    graph.add_edges_from(ties)
    if len(graph) != count or next(words, None) is not None:
        raise source.error(f"it declares {count} sites, but names others. Export it again.")
    return listed(
        graph.to_undirected() if nx.is_empty(graph) or nx.overall_reciprocity(graph) == 1 else graph
    )


def _gwt(source: Source, content: str) -> Ties:
    """The third number is a distance, which may be 0."""
    first, *lines = content.strip().splitlines()
    count = int(first.split()[len(first.split()) > 1])
    source.limit("max_nodes", count, "nodes")
    pairs = [[node_name(name) for name in line.split()[:2]] for line in lines if line.strip()]
    graph = nx.empty_graph(in_order({name for pair in pairs for name in pair}), nx.DiGraph)
    graph.add_edges_from(pairs)
    graph = graph.to_undirected() if nx.overall_reciprocity(graph) == 1 else graph
    return Ties(graph, dict.fromkeys(graph, 0), len(graph) == count, unlisted=count - len(graph))


_FORMATS: dict[str, tuple[str, Callable[[Source, str], Ties]]] = {
    "GraphML or GEXF": (r"<(\?xml|graphml|gexf|!)", _xml),
    "Matrix Market": (r"%%MatrixMarket", _matrix_market),
    "Pajek": (r"(%.*\s+)*\*(vertices|network|partition|vector)\b", read_pajek),
    "GML": (r"((#|creator\b|version\b).*\s+)*graph\s*\[", _gml),
    "UCINET DL": (r"dl[\s,]+(n[mrc]?\s*[=\s]\s*\d|format)", read_dl),
    "GWT": (r"0\s+\d+\s+\S+\s+[^\d\s]\S*\s*\n\s*\S+[ \t]+\S+[ \t]+[-+.\de]+\s*\n", _gwt),
}


def read_known(source: Source) -> Ties | None:
    """None for a table."""
    start = (
        source.content[:4000].replace(b"\0", b"").decode("ascii", "ignore").lstrip()
        if source.kind == "text"
        else ""
    )
    found = [(name, read) for name, (mark, read) in _FORMATS.items() if re.match(mark, start, re.I)]
    if re.match(r"0\s+\d+\s+\S+\s+[^\d\s]\S*\s*\n\s*\S+[ \t]+\d+\s*\n", start) or str(
        source.path
    ).lower().endswith(".gal"):
        found.append(("GAL", _gal))
    if str(source.path).lower().endswith(".gwt"):
        found.append(("GWT", _gwt))
    if re.match(r"[\[{]\s*[\[{\"]", start) and not found:
        raise source.error(
            "this is JSON. Load it with networkx.node_link_graph, and pass the graph to ERGM; or "
            "save it as GraphML."
        )
    if re.match(r"(?i)(strict\s+)?(di)?graph\b[^\n,;]*\{|\*node\s+data|nodedef>", start):
        raise source.error("this is a DOT, VNA or GDF file. Export it as GraphML or an edge list.")
    for name, read in found[:1]:
        with source.parsed_as(f"{name} file"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="networkx")
            return read(source, text.decode(source))
    return None
