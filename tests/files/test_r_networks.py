"""Networks as R saves them, alone and in lists. tests/data/r/make.R wrote the files."""

import networkx as nx
import numpy as np
import pytest

from diisjax import InputError, InputWarning, models, readers
from diisjax.columns.column import Column
from diisjax.inputs.graphs import read_graph
from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("error::diisjax.InputWarning")
R = ROOT / "tests" / "data" / "r"
PEOPLE, SEASONS = ["ann", "bo", "cy", "di"], ["spring", "autumn", "winter"]
KM = np.abs(np.subtract.outer([0, 1, 10, 100], [0, 1, 10, 100]))


def statnet(name, **options):
    return readers.read_network(R / "statnet.rda", sheet=name, **options)


def igraph(name):
    return readers.read_network(R / "igraphs.rda", sheet=name)


def several(name, **options):
    return readers.read_networks(R / "lists.rda", sheet=name, **options)


def ties(graph):
    return sorted(f"{a}-{b}" + "?" * bool(na) for a, b, na in graph.edges(data="na"))


def attribute(graph, name):
    return read_graph(graph).attributes[name]


@pytest.mark.parametrize(
    ("name", "names", "nodes"),
    [
        *((name, SEASONS, PEOPLE) for name in ("networks", "igraphs", "matrices", "frames")),
        *((name, SEASONS, PEOPLE) for name in ("waves_last", "waves_first", "split", "counted")),
        *((name, "123", PEOPLE) for name in ("unnamed_networks", "unnamed_igraphs", "simulated")),
        *((name, "123", "0123") for name in ("unnamed_matrices", "bare_array")),
        ("Networks", SEASONS, PEOPLE),
        ("partly_named", "12", PEOPLE),
        ("by_class", "ab", PEOPLE),
    ],
)
def test_a_list_or_an_array_keeps_its_order(name, names, nodes):
    found = several(name)
    assert list(found) == list(names)
    for count, graph in enumerate(found.values(), 1):
        assert (list(graph), graph.is_directed()) == (list(nodes), False)
        assert ties(graph) == [f"{nodes[k]}-{nodes[k + 1]}" for k in range(count)]


def test_a_file_that_is_one_list():
    order = ["winter", "spring", "autumn"]
    found = readers.read_networks(R / "list.rds", order=order)
    assert [(name, found[name].size()) for name in found] == [*zip(order, [3, 1, 2], strict=True)]
    assert readers.read_network(R / "list.rds", sheet="autumn").size() == 2
    with pytest.raises(InputError, match=r"spring, autumn, winter.*read_networks"):
        readers.read_network(R / "list.rds")


def test_several_lists_are_named():
    with pytest.raises(InputError, match="the lists networks, igraphs, matrices"):
        readers.read_networks(R / "lists.rda")


def test_an_array_with_equal_sides_is_read_by_its_names_or_refused():
    sizes = {name: graph.size() for name, graph in several("cube").items()}
    assert sizes == {"spring": 1, "autumn": 2, "winter": 3, "summer": 1}
    for read in (readers.read_network, readers.read_networks):
        with pytest.raises(InputError, match=r"array of 3 by 3 by 3.*asplit"):
            read(R / "lists.rda", sheet="bare_cube")


def test_small_matrices_in_a_list_are_no_edge_lists():
    assert ties(several("pairs")["b"]) == ["0-1"]


def test_a_list_of_two_mode_matrices():
    first, second = several("two_mode").values()
    assert (ties(first), ties(second)) == (["a-x"], ["a-x", "b-x"])
    assert attribute(first, "bipartite") == [0, 0, 1, 1, 1]


def test_a_symmetric_wave_among_directed_ones_is_directed():
    with pytest.warns(InputWarning, match="read as directed"):
        first, second = several("turning").values()
    assert (ties(first), ties(second)) == (["ann-bo", "bo-ann"], ["ann-bo", "bo-cy"])


@pytest.mark.parametrize(("name", "member"), [("with_notes", "source"), ("mixed", "b")])
def test_other_members_of_a_list_are_named(name, member):
    with pytest.warns(InputWarning, match=rf"left out: {name}\${member}"):
        assert len(several(name)) == 2


def test_a_matrix_that_names_only_its_rows(saved):
    nodes = saved("id,age\ndi,1\ncy,2\nbo,3\nann,4\n")
    graph = readers.read_network(R / "lists.rda", sheet="rows_named", nodes=nodes)
    assert ties(graph) == ["bo-ann", "cy-bo"]


@pytest.mark.parametrize(
    ("name", "by", "sizes"),
    [
        ("waves", "wave", [("W2", 2), ("W10", 3)]),
        ("waves", "Wave", [("W2", 2), ("W10", 3)]),
        ("dated", "day", [("2021-12-30", 3), ("2022-01-04", 2)]),
    ],
)
def test_waves_from_an_attribute_of_the_ties(name, by, sizes):
    found = readers.read_networks(R / "igraphs.rda", by, sheet=name)
    assert [(wave, graph.size()) for wave, graph in found.items()] == sizes
    assert all(list(graph) == PEOPLE for graph in found.values())


@pytest.mark.parametrize(("by", "message"), [("wave", "1 ties have no wave"), ("t", "have: wave")])
def test_ties_without_a_wave(by, message):
    with pytest.raises(InputError, match=message):
        readers.read_networks(R / "igraphs.rda", by, sheet="gap")


def test_a_group_takes_its_own_nodes_and_its_part_of_a_stored_matrix():
    first, second = readers.read_networks(R / "igraphs.rda", "class", sheet="classes").values()
    assert (list(first), first.graph["km"].tolist()) == (["ann", "cy"], [[0, 10], [10, 0]])
    assert (list(second), second.graph["km"].tolist()) == (["bo", "di"], [[0, 99], [99, 0]])


@pytest.mark.parametrize(
    ("read", "name", "expected"),
    [
        (igraph, "waves", ["ann-bo", "ann-di", "bo-cy", "cy-di"]),
        (igraph, "loops", ["1-2", "2-2", "3-1"]),
        (statnet, "repeated", ["1-2", "2-2"]),
    ],
)
def test_repeated_ties_are_merged_with_a_warning(read, name, expected):
    with pytest.warns(InputWarning) as said:
        assert ties(read(name)) == expected
    assert "repeat an earlier one (1)" in str(said[-1].message)


def check_attributes(graph):
    assert attribute(graph, "smokes") == [True, False, None, True]
    assert attribute(graph, "rank") == ["low", "high", "low", None]
    assert Column.of(attribute(graph, "rank")).levels == ("low", "high")
    assert attribute(graph, "joined") == [18292, 18293, 18294, 18295]


def test_attributes_of_statnets_nodes():
    check_attributes(graph := statnet("described"))
    assert attribute(graph, "age") == [30, None, 41, None]


def test_attributes_of_igraphs_nodes():
    with pytest.warns(InputWarning, match="left out: pets"):
        check_attributes(igraph("described"))
    with pytest.warns(InputWarning, match=r"'pay'.*class.*currency"):
        graph = igraph("priced")
    assert (attribute(graph, "pay"), attribute(graph, "tea")) == ([5, 6, 7], [1, 2, None])


def test_missing_ties():
    assert ties(statnet("gaps")) == ["ann-bo", "ann-di?", "bo-cy"]
    assert ties(igraph("unseen")) == ["a-b", "b-c?"]


@pytest.mark.parametrize("read", [statnet, igraph])
def test_a_network_without_ties(read):
    assert nx.to_dict_of_lists(read("empty")) == {"1": [], "2": [], "3": []}


def test_two_modes(saved):
    assert attribute(igraph("two_mode"), "bipartite") == [0, 0, 1, 1, 1]
    assert ties(graph := statnet("attended")) == ["a-x", "a-y", "b-y?", "b-z"]
    assert attribute(graph, "bipartite") == [0, 0, 1, 1, 1]
    turned = statnet("attended", nodes=saved("id,age\nb,1\na,2\nz,3\ny,4\nx,5\n"))
    assert turned.graph["fee"].tolist() == [[6, 4, 2], [5, 3, 1]]


def test_stored_matrices_follow_a_node_table(saved):
    graph = statnet("stored", nodes=saved("id,age\ndi,1\ncy,2\nbo,3\nann,4\n"))
    np.testing.assert_array_equal(graph.graph["km"], KM[::-1, ::-1])
    np.testing.assert_array_equal(graph.graph["met"][3], [np.nan, 0, 1, 0])
    assert models.ERGM(graph, "edgecov('km') + edgecov('kin')").observed.tolist() == [10, 1]


@pytest.mark.parametrize(
    ("name", "what", "first_row"),
    [
        ("shuffled", "rows of its matrix 'km'", [0, 90, 99, 100]),
        ("shuffled_columns", "columns of its matrix 'km'", [100, 10, 1, 0]),
        ("shuffled_network", "nodes of its network 'kin'", [0, 0, 0, 0]),
    ],
)
def test_a_stored_matrix_in_another_order_goes_by_position_with_a_warning(name, what, first_row):
    with pytest.warns(InputWarning, match=f"{what} are named in another order"):
        (matrix,) = statnet(name).graph.values()
    assert matrix[0].tolist() == first_row


@pytest.mark.parametrize(("name", "unknown"), [("annotated", "notes"), ("subclass", "village")])
def test_what_is_not_understood_is_named(name, unknown):
    with pytest.warns(InputWarning, match=f"not understood.*{unknown}"):
        assert list(statnet(name)) == PEOPLE


@pytest.mark.parametrize(("name", "kind"), [("hyper", "hypergraph"), ("dynamic", "networkDynamic")])
def test_other_kinds_of_network_are_refused_by_name(name, kind):
    with pytest.raises(InputError, match=kind):
        statnet(name)


def test_waves_of_a_dynamic_network_are_refused_by_name():
    with pytest.raises(InputError, match=r"networkDynamic::get\.networks"):
        readers.read_networks(R / "statnet.rda", sheet="dynamic")
