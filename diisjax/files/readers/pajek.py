"""Pajek's networks and projects. networkx drops later sections, and needs every vertex listed."""

import dataclasses
import re
from collections.abc import Iterator

import networkx as nx

from diisjax.files.readers.source import Source
from diisjax.files.readers.ties import Ties, add_ties, node_name, one_relation, with_modes, words

_OF_TIES = ("*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")
Tie = tuple[int, int, float, int]  # Both ends, the weight and the line.


@dataclasses.dataclass
class _Network:
    title: str
    names: dict[int, str] = dataclasses.field(default_factory=dict)
    first_mode: int = 0
    ties: dict[str, list[Tie]] = dataclasses.field(default_factory=dict)  # By relation.
    with_arcs: set[str] = dataclasses.field(default_factory=set)


def _sections(content: str) -> Iterator[tuple[list[str], list[tuple[int, list[str]]]]]:
    """Each heading's words, and the numbered lines under it."""
    lines = [(k, own) for k, line in enumerate(content.splitlines(), 1) if (own := words(line))]
    lines = [(k, own) for k, own in lines if not own[0].startswith("%")]
    starts = [k for k, (_, own) in enumerate(lines) if own[0].startswith("*")]
    for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True):
        yield lines[start][1], lines[start + 1 : stop]


def _ties(section: str, row: int, own: list[str], first_mode: int) -> list[tuple[int, int, float]]:
    if section == "*matrix":
        return [(row, first_mode + k, float(word)) for k, word in enumerate(own, 1) if float(word)]
    if section.endswith("list"):
        return [(int(own[0]), int(word), 1.0) for word in own[1:]]
    has_weight = own[2:] and not re.match(r"[^\W\d]|\[", own[2])
    return [(int(own[0]), int(own[1]), float(own[2]) if has_weight else 1.0)]


def _graph(
    source: Source, net: _Network, relation: str, columns: dict[str, list[float]]
) -> nx.Graph:
    names, ties = net.names, net.ties.get(relation, [])
    pairs = {tie[:2] for tie in ties}
    is_directed = relation in net.with_arcs or any((b, a) not in pairs for a, b in pairs)
    if len(set(names.values())) < len(names):
        source.assume("two vertices have the same label, so all are known by their numbers.")
        names = {k: str(k) for k in names}
    graph = nx.empty_graph(
        names.values(), nx.DiGraph if is_directed and not net.first_mode else nx.Graph
    )
    add_ties(source, graph, ((names[a], names[b], weight, line) for a, b, weight, line in ties))
    for name, values in columns.items():
        if len(values) == len(graph):
            nx.set_node_attributes(graph, dict(zip(graph, values, strict=True)), name)
    return with_modes(graph, list(graph)[net.first_mode :]) if net.first_mode else graph


def read_pajek(source: Source, content: str) -> Ties:
    """A project's partitions and vectors become attributes of the nodes."""
    networks: list[_Network] = []
    columns: dict[str, list[float]] = {}
    titles: dict[str, str] = {}
    column = None
    for (section, *rest), lines in _sections(content):
        section, title = section.lower(), re.sub(r"\.\w{3}$", "", " ".join(rest))
        if section in ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy"):
            column = title
        elif section == "*vertices" and column is not None:
            columns[column], column = [float(own[0]) for _, own in lines], None
        elif section == "*network":
            networks.append(_Network(title))
            column = None
        elif section == "*vertices":
            networks += [_Network(str(len(networks) + 1))] * (
                not networks or bool(networks[-1].names)
            )
            source.limit("max_nodes", int(rest[0]), "nodes")
            net = networks[-1]
            net.names, net.first_mode = (
                {k + 1: str(k + 1) for k in range(int(rest[0]))},
                int([*rest, "0"][1]),
            )
            net.names |= {int(own[0]): node_name(own[1]) for _, own in lines if own[1:]}
        elif section in _OF_TIES:
            net, number = networks[-1], re.match(r":\s*(\d+)\s*(.*)", " ".join(rest))
            if number and number[2]:
                titles[number[1]] = number[2]
            for row, (line, own) in enumerate(lines, 1):
                relation = own.pop(0)[:-1] if own[0].endswith(":") else number[1] if number else ""
                found = _ties(section, row, own, net.first_mode)
                found += [(b, a, weight) for a, b, weight in found if "edges" in section]
                net.ties.setdefault(relation, []).extend((*tie, line) for tie in found)
                net.with_arcs |= {relation} if "arcs" in section and found else set()
        else:
            raise source.error(f"Pajek's section {section} is not read. Export the network alone.")
    if not networks:
        raise source.error("this Pajek file holds no network. Export that, as a .net file.")
    net = source.choose({one.title: one for one in networks}, "networks")
    each = {titles.get(name, name): _graph(source, net, name, columns) for name in net.ties or [""]}
    return one_relation(source, each)
