"""Networks in files."""

import json
from pathlib import Path

import networkx as nx
import pytest

from diisjax.models import ERGM
from diisjax.readers import read_network, read_networks
from tests.remedies.helpers import cases, refused, statistics, ties, warned, write

pytestmark = pytest.mark.usefixtures("folder")
EDGES = "from,to / a,b / b,c"
MATRIX = ",a,b,c / a,0,1,0 / b,1,0,1 / c,0,1,0"
PAJEK = "*Vertices 3 / 1 a / 2 b / 3 c / *Edges / 1 2 / 2 3"
DL = "dl n=3 format={} / labels: / a b c / data: / 0 1 0 / 1 0 1 / 0 1 0"
GRAPH = (
    '<graph edgedefault="undirected"><node id="a"/><node id="b"/><node id="c"/>'
    '<edge source="a" target="b"/><edge source="b" target="c"/></graph>'
)
GRAPHML = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{}</graphml>'
WAVES = "from,to,wave / a,b,spring / b,c,spring / a,b,autumn"


def each(networks):
    return [(name, ties(graph)) for name, graph in networks.items()]


@cases(
    "message, text, options, meant",
    (warned("See directed= (--directed)."), EDGES + " / b,a", {"directed": True}, "a>b b>a b>c"),
    (warned("See directed= (--directed)."), EDGES + " / b,a", {"directed": False}, "a-b b-c"),
    (warned("Say which with directed="), MATRIX[:-3] + "0,0", {"directed": True}, "a>b b>a b>c"),
    (warned("Say which with directed="), MATRIX[:-3] + "0,0", {"directed": False}, "a-b b-c"),
    (refused("Say which with header="), "x,y / a,b / b,c", {"header": True}, "a-b b-c"),
    (refused("Say which with header="), "x,y / a,b / b,c", {"header": False}, "a-b b-c x-y"),
    (refused("Check delimiter="), "from:to / a:b / b:c", {"delimiter": ":"}, "a-b b-c"),
    (refused("a matrix or an edge list. Say which with layout="), "0,2,0 / 2,0,3 / 0,3,0",
     {"layout": "matrix"}, "0-1 1-2"),
    (refused("a two-mode table, set layout="), "1,0,0,1 / 0,1,1,0", {"layout": "two-mode"},
     "b1.1-b2.1 b1.1-b2.4 b1.2-b2.2 b1.2-b2.3"),
    (refused("Say with layout= (--layout) whether it is of two modes."),
     MATRIX.replace(",a,b,c", ",p,q,r"), {"layout": "two-mode"}, "a-q b-p b-r c-q"),
    (refused("Say with layout= (--layout) whether it is of two modes."),
     MATRIX.replace(",a,b,c", ",p,q,r"), {"layout": "matrix"}, "a-b b-c"),
    (refused("For adjacency lists, pass layout='lists'"), "1,2 / 2,3,4 / 4,5 / 5,6",
     {"layout": "lists"}, "1-2 2-3 2-4 4-5 5-6"),
)  # fmt: skip
def test_an_option_is_set(message, text, options, meant):
    with message:
        read_network(write("ties.csv", text))
    assert ties(read_network("ties.csv", **options)) == meant


@cases(
    "message, wrong, right",
    (warned("(line ... two nodes. If they are one, spell them alike."), "from,to / a,b / B,c",
     EDGES),
    (refused("Make them all alike."), "from,to,type / a,b,Directed / b,c,Undirected",
     "from,to,type / a,b,Undirected / b,c,Undirected"),
    (warned("says which are, name it tie."), "from,to,met / a,b,1 / b,c,1 / a,c,0",
     "from,to,tie / a,b,1 / b,c,1 / a,c,0"),
    (warned("To choose others, name them from and to."), "year,who,whom / 1990,a,b / 1990,b,c",
     "year,from,to / 1990,a,b / 1990,b,c"),
    (refused("Keep one sign of tie, with positive weights"),
     "from,to,sign / a,b,-1 / b,c,-1 / a,c,1",
     "from,to,sign / a,b,1 / b,c,1"),
    (refused("two nodes have the same name. Give each its own."),
     DL.format("fullmatrix").replace("a b c", "a b b"), DL.format("fullmatrix")),
    (refused("Export it as a full matrix."), DL.format("blockmatrix"), DL.format("fullmatrix")),
    (refused("can unpack without limit. Remove them."),
     '<!DOCTYPE graphml [<!ENTITY e "a">]>' + GRAPHML.format(GRAPH), GRAPHML.format(GRAPH)),
    (refused("Export it with its groups dissolved."),
     GRAPHML.format(f'<graph><node id="all">{GRAPH}</node></graph>'), GRAPHML.format(GRAPH)),
    (refused("graphs. Save the one to fit on its own."), GRAPHML.format(GRAPH * 2),
     GRAPHML.format(GRAPH)),
    (refused("but names others. Export it again."), "0 3 map id / a 1 / b / b 2 / a d / c 1 / b",
     "0 3 map id / a 1 / b / b 2 / a c / c 1 / b"),
    (refused("Export it as GraphML or an edge list."), "graph { a -- b; b -- c }", EDGES),
    (refused("Export the network alone."), PAJEK + " / *Events / TI 1", PAJEK),
    (refused("holds no network. Export that, as a .net file."),
     "*Partition clubs / *Vertices 3 / 1 / 1 / 2", PAJEK),
)  # fmt: skip
def test_a_file_is_mended(message, wrong, right):
    with message:
        read_network(write("ties", wrong))
    assert ties(read_network(write("ties", right))) == "a-b b-c"


def test_ucinets_own_file_is_exported():
    with refused("There, export it as DL or CSV"):
        read_network(write("ties.##h", b"\x05\x00DATE:"))
    assert ties(read_network(write("ties.dl", DL.format("fullmatrix")))) == "a-b b-c"
    assert ties(read_network(write("ties.csv", MATRIX))) == "a-b b-c"


def test_a_code_for_a_missing_tie_is_declared():
    with refused("a code for a missing tie needs missing="):
        read_network(write("ties.csv", "from,to,weight / a,b,1 / b,c,1 / a,c,-1"))
    model = ERGM(read_network("ties.csv", missing=-1))
    assert (statistics(model), model.missing_counts) == ({"edges": 2}, (1, 3))


def test_json_is_loaded_by_networkx():
    write("ties.json", json.dumps(nx.node_link_data(nx.path_graph("abc"), edges="edges")))
    with refused("Load it with networkx.node_link_graph, and pass the graph to ERGM; or save it"):
        read_network("ties.json")
    graph = nx.node_link_graph(json.loads(Path("ties.json").read_text()), edges="edges")
    assert statistics(ERGM(graph, "edges + kstar(2)")) == {"edges": 2, "kstar2": 1}
    nx.write_graphml(graph, "ties.graphml")
    assert ties(read_network("ties.graphml")) == "a-b b-c"


def test_lone_nodes_are_listed_in_a_node_table():
    with refused("List lone nodes in a node table."):
        read_network(write("ties.csv", EDGES + " / d,"))
    graph = read_network(write("ties.csv", EDGES), nodes=write("nodes.csv", "id / a / b / c / d"))
    assert statistics(ERGM(graph, "edges + isolates")) == {"edges": 2, "isolates": 1}


@cases(
    "message, network, wrong",
    (refused("Add one, named id."), EDGES, "age / 10 / 20 / 40"),
    (refused("rows for ... nodes. Give one for each."), MATRIX, "age / 10 / 20"),
    (refused("Give each one row."), EDGES, "id,age / a,10 / b,20 / b,20 / c,40"),
    (refused("Remove or respell it."), MATRIX, "id,age / a,10 / b,20 / cc,40"),
    (refused("Add it there."), EDGES, "id,age / a,10 / b,20"),
)  # fmt: skip
def test_a_node_table_is_mended(message, network, wrong):
    with message:
        read_network(write("ties.csv", network), nodes=write("nodes.csv", wrong))
    graph = read_network("ties.csv", nodes=write("nodes.csv", "age,id / 40,c / 10,a / 20,b"))
    assert statistics(ERGM(graph, "nodecov('age')")) == {"nodecov.age": 10 + 2 * 20 + 40}


def test_waves_are_told_apart_and_put_in_order():
    meant = [("spring", "a-b b-c"), ("autumn", "a-b")]
    with warned("name what tells those apart: with --waves or --groups, or as by="):
        read_network(write("ties.csv", WAVES))
    with refused("Name the column or the attribute that tells each tie's network, with by="):
        read_networks("ties.csv")
    with warned("State the order with order="):
        read_networks("ties.csv", by="wave")
    with refused("order= (--order) must name each of these once"):
        read_networks("ties.csv", by="wave", order=["spring"])
    assert each(read_networks("ties.csv", by="wave", order=["spring", "autumn"])) == meant


def test_each_wave_gets_its_nodes():
    write("ties.csv", "from,to,wave / a,b,1 / a,b,2")
    with refused("Add its nodes."):
        read_networks("ties.csv", "wave", nodes=write("nodes.csv", "id,wave / a,1 / b,1"))
    write("nodes.csv", "id,wave / a,1 / b,1 / a,2 / b,2 / c,2")
    waves = read_networks("ties.csv", "wave", nodes="nodes.csv")
    assert [list(graph) for graph in waves.values()] == [["a", "b"], ["a", "b", "c"]]


def test_every_tie_gets_its_wave():
    graph = nx.Graph([("a", "b", {"wave": 1}), ("b", "c", {"wave": 2}), ("a", "c")])

    def read():
        nx.write_graphml(graph, "ties.graphml")
        return each(read_networks("ties.graphml", "wave"))

    with refused("Fill it in, or remove them."):
        read()
    graph.edges["a", "c"]["wave"] = 2
    assert read() == [("1", "a-b"), ("2", "a-c b-c")]
    graph.remove_edge("a", "c")
    assert read() == [("1", "a-b"), ("2", "b-c")]


def test_a_node_is_spelled_alike_in_all_waves():
    text = "from,to,wave / a,b,1 / a,B,2"
    with warned("{} and {} are read as two nodes. If they are one, spell them alike."):
        read_networks(write("ties.csv", text), "wave")
    assert each(read_networks(write("ties.csv", text.lower()), "wave")) == [
        ("1", "a-b"),
        ("2", "a-b"),
    ]


def test_sites_without_neighbours_are_listed_in_a_node_table():
    write("ties.gwt", "0 3 map id / a b 1 / b a 1")
    with warned("have no neighbour. A node table must list them."):
        read_network("ties.gwt")
    graph = read_network("ties.gwt", nodes=write("nodes.csv", "id / a / b / c"))
    assert (list(graph), ties(graph)) == (["a", "b", "c"], "a-b")


@pytest.mark.parametrize("name", ["ties.csv", "ties.graphml"])
def test_waves_that_share_no_tie_are_kept_apart(name):
    write("ties.csv", "from,to,wave / a,b,1 / b,c,1 / a,c,2")
    graph = nx.Graph([("a", "b", {"wave": 1}), ("b", "c", {"wave": 1}), ("a", "c", {"wave": 2})])
    nx.write_graphml(graph, "ties.graphml")
    with warned("To keep them apart, pass by= ... to read_networks"):
        read_network(name)
    assert [ties(wave) for wave in read_networks(name, by="wave").values()] == ["a-b b-c", "a-c"]
