"""Networks in the formats of other packages.

networkx and SciPy read those that they read in full. networkx drops a Pajek file's later sections
in silence and needs every vertex listed, and no light library reads DL or GAL.
"""

import io
import re
import warnings
from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element

import networkx as nx
import numpy as np
from defusedxml import ElementTree

from diisjax.files.readers import text
from diisjax.files.readers.source import Source
from diisjax.files.readers.ties import Ties, add_ties, from_matrix, listed, node_name, with_modes

_WORD = re.compile(r'"([^"]*)"|([^\s,]+)')


def _words(line: str) -> list[str]:
    return [quoted or plain for quoted, plain in _WORD.findall(line)]


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _checked(source: Source, graph: Any) -> Any:
    """With the weights heeded as in any other file."""
    source.limit("max_nodes", len(graph), "nodes")
    simple = (nx.DiGraph if graph.is_directed() else nx.Graph)(**graph.graph)
    simple.add_nodes_from(graph.nodes(data=True))

    def weight(data: Any) -> float:
        return (
            np.nan
            if str(data.get("na")).lower() in ("true", "1")
            else float(data.get("weight", data.get("value", 1)))
        )

    edges = list(graph.edges(data=True))
    add_ties(source, simple, ((tail, head, weight(data), None) for tail, head, data in edges))
    for tail, head, data in edges:
        if simple.has_edge(tail, head):
            simple.edges[tail, head].update({k: v for k, v in data.items() if k != "na"})
    return simple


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
        key.set("for", "node")
    file = io.BytesIO(ElementTree.tostring(root))
    graph = nx.read_gexf(file) if _tag(root) == "gexf" else nx.read_graphml(file)
    for _, values in graph.nodes(data=True):
        values.update(graph.graph.get("node_default", {}) | values)
    return listed(_checked(source, graph))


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
    return listed(_checked(source, nx.relabel_nodes(graph, names)))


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


def _pajek(source: Source, content: str) -> Ties:
    names: dict[int, str] = {}
    ties, section, first_mode, row, is_directed = [], "", 0, 0, False
    for number, line in enumerate(content.splitlines(), 1):
        if not (words := _words(line)) or words[0].startswith("%"):
            continue
        if words[0].startswith("*"):
            section, row = words[0].lower(), 0
            if section == "*vertices" and not names:
                source.limit("max_nodes", int(words[1]), "nodes")
                names, first_mode = (
                    {k: str(k) for k in range(1, int(words[1]) + 1)},
                    int([*words, "0"][2]),
                )
            elif (
                section
                not in (
                    "*edges",
                    "*arcs",
                    "*edgeslist",
                    "*arcslist",
                    "*matrix",
                )
                or line.count(":")
            ) and (section != "*network" or names):
                raise source.error(
                    f"{words[0]} begins more than one plain network. Export that alone.", number
                )
        elif section == "*vertices":
            names[int(words[0])] = node_name(words[1]) if words[1:] else names[int(words[0])]
        else:
            if section == "*matrix":
                row += 1
                found = [
                    (row, first_mode + k, float(word))
                    for k, word in enumerate(words, 1)
                    if float(word)
                ]
            elif section.endswith("list"):
                found = [(int(words[0]), int(word), 1.0) for word in words[1:]]
            else:
                has_weight = words[2:] and not words[2][:1].isalpha()
                found = [(int(words[0]), int(words[1]), float(words[2]) if has_weight else 1.0)]
            is_directed |= "arcs" in section and bool(found)
            ties += [(a, b, weight, number) for a, b, weight in found]
            ties += [(b, a, weight, number) for a, b, weight in found if "edges" in section]
    pairs = {tie[:2] for tie in ties}
    is_directed = not first_mode and (is_directed or any((b, a) not in pairs for a, b in pairs))
    if len(set(names.values())) < len(names):
        source.assume("two vertices have the same label, so all are known by their numbers.")
        names = {k: str(k) for k in names}
    graph = (nx.DiGraph if is_directed else nx.Graph)()
    graph.add_nodes_from(names.values())
    add_ties(source, graph, ((names[a], names[b], weight, line) for a, b, weight, line in ties))
    return listed(with_modes(graph, list(graph)[first_mode:]) if first_mode else graph)


def _dl(source: Source, content: str) -> Ties:
    head, body = re.split(r"(?i)\bdata\s*:", content, maxsplit=1)
    settings = {
        k.lower(): v.lower()
        for k, v in re.findall(
            r"(?i)\b(n[mrc]?|format)\s*[=\s]\s*(\w+)",
            head.split(":")[0] + " " + " ".join(re.findall(r"(?i)\bformat\s*=\s*\w+", head)),
        )
    }
    layout = settings.get("format", "fullmatrix")
    is_embedded = bool(re.search(r"(?i)embedded", head))
    if (
        layout not in ("fullmatrix", "fm", "edgelist1", "el1", "nodelist1", "nl1")
        or settings.get("nm", "1") != "1"
        or "n" not in settings
        or re.search(r"(?i)diagonal\s*=?\s*absent", head)
    ):
        raise source.error(
            "of UCINET's DL files, only one square fullmatrix, edgelist1 or nodelist1 is read. "
            "In UCINET, export the one matrix to Excel or CSV."
        )
    count = int(settings["n"])
    source.limit("max_cells", count**2, "cells")
    given = re.search(
        r"(?is)\blabels\s*:(.*?)(?=\b(?:col(?:umn)?|row|level|matrix)\s+labels\b|\bformat\s*=|\blabels\s+embedded|$)",
        head,
    )
    names = (
        list(map(node_name, _words(given[1])))
        if given
        else []
        if is_embedded
        else [str(k + 1) for k in range(count)]
    )
    matrix = np.zeros((count, count))
    if layout in ("fullmatrix", "fm"):
        words = _words(body)
        if is_embedded:
            names, table = (
                list(map(node_name, words[:count])),
                np.reshape(words[count:], (count, count + 1)),
            )
            matrix[[names.index(node_name(name)) for name in table[:, 0]]] = table[:, 1:].astype(
                float
            )
        else:
            matrix = np.array(words, float).reshape(count, count)
    else:

        def place(word: str) -> int:
            if not is_embedded:
                return range(count + 1)[1:].index(int(word))
            names.extend([node_name(word)] * (node_name(word) not in names))
            return names.index(node_name(word))

        for first, *rest in filter(None, map(_words, body.splitlines())):
            tail, is_list = place(first), layout[0] == "n"
            for word in rest if is_list else rest[:1]:
                matrix[tail, place(word)] = 1 if is_list or len(rest) < 2 else float(rest[1])
    names += [f"unnamed {k + 1}" for k in range(len(names), count)]
    return listed(from_matrix(source, matrix, names[:count], not np.array_equal(matrix, matrix.T)))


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


_FORMATS: dict[str, tuple[str, Callable[[Source, str], Ties]]] = {
    "GraphML or GEXF": (r"<(\?xml|graphml|gexf|!)", _xml),
    "Matrix Market": (r"%%MatrixMarket", _matrix_market),
    "Pajek": (r"(%.*\s+)*\*(vertices|network)\b", _pajek),
    "GML": (r"((#|creator\b|version\b).*\s+)*graph\s*\[", _gml),
    "UCINET DL": (r"dl[\s,]+(n[mrc]?\s*[=\s]\s*\d|format)", _dl),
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
    for name, read in found[:1]:
        with source.parsed_as(f"{name} file"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="networkx")
            return read(source, text.decode(source))
    return None
