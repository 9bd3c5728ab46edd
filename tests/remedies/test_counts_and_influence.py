"""Networks whose ties are counts, and outcomes on the nodes of directed or weighted graphs."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from diisjax import readers
from diisjax.families.lattices import builders
from diisjax.models import ERGM, Autologistic, Pairwise, PointProcess
from tests.remedies.helpers import cases, refused, statistics, warned, write
from tests.remedies.test_cli import command

COUNTS = np.array([[0, 3, 1], [2, 0, 0], [0, 4, 0]])
VALUED = {"response": "count"}


def counted(graph, formula, **options):
    return statistics(ERGM(graph, formula, nodes={"club": list("aab")}, **options))


@cases(
    "message, wrong, right, meant",
    (refused("Name those with response= (--response)."), ("sum", {}), ("sum", VALUED), {"sum": 10}),
    (refused("Leave out response=, or use a term for counts"), ("triangle", VALUED),
     ("transitiveweights", VALUED), {"transitiveweights.min.max.min": 1}),
    (refused("Choose another reference=, or count in larger units and round."),
     ("sum", {"reference": "Binomial(3)"}), ("sum", {"reference": "Binomial(4)"}), {"sum": 10}),
    (refused("so the normalizer is infinite. Add the term sum."),
     ("nonzero", {"reference": "Geometric"}), ("nonzero + sum", {"reference": "Geometric"}),
     {"nonzero": 4, "sum": 10}),
    (refused("Use Poisson, Geometric, Binomial(n) or DiscUnif(a, b)."),
     ("sum", {"reference": "~Unif(0, 4)"}), ("sum", {"reference": "~DiscUnif(0, 4)"}), {"sum": 10}),
    (refused("A threshold needs form='threshold'."), ("mutual(threshold=1)", VALUED),
     ("mutual(threshold=1, form='threshold')", VALUED), {"mutual.threshold.1": 1}),
    (refused("Give both terms the same form=."), ("nonzero:nodematch('club')", VALUED),
     ("nonzero:nodematch('club', form='nonzero')", VALUED), {"nonzero:nodematch.nonzero.club": 2}),
)  # fmt: skip
def test_a_valued_model_is_rewritten(message, wrong, right, meant):
    with message:
        counted(COUNTS, wrong[0], **wrong[1])
    assert counted(COUNTS, right[0], **right[1]) == meant


def test_the_attribute_of_the_values_is_named():
    graph = nx.from_numpy_array(COUNTS, create_using=nx.DiGraph, edge_attr="letters")
    graph.add_edge(1, 2)
    with refused("Name the one that holds the values with response=, and mark a tie"):
        counted(graph, "sum", **VALUED)
    graph.add_edge(1, 2, na=True)
    model = ERGM(graph, "sum", response="letters")
    assert (statistics(model), model.missing_counts) == ({"sum": 10}, (1, 6))


def test_waves_of_counts_become_several_networks():
    waves = [COUNTS, COUNTS.T, COUNTS]
    with refused("Pass the later waves as several networks, and each one's wave before as an"):
        counted(waves, "sum", series=True, **VALUED)
    found = counted(waves[1:], "edgecov(last)", edge_covariates={"last": waves[:-1]}, **VALUED)
    assert found == {"edgecov.sum.last": 2 * (COUNTS * COUNTS.T).sum()}


def test_a_pair_with_two_values_is_read_as_directed(folder):
    path = write("ties.csv", "from,to,letters / a,b,3 / b,a,2 / b,c,1")
    with refused("the other. Pass directed= (--directed), or list each pair once."):
        readers.read_network(path, response="letters")
    graph = readers.read_network(path, response="letters", directed=True)
    assert dict(nx.get_edge_attributes(graph, "letters")) == {
        ("a", "b"): 3,
        ("b", "a"): 2,
        ("b", "c"): 1,
    }


def test_the_command_names_the_values(folder):
    write("ties.csv", "from,to,letters / a,b,3 / b,c,1")
    line = "inspect ergm ties.csv --formula sum+nonzero --reference Binomial(3)"
    with refused("--reference needs --response, to name the values of the ties."):
        command(line)
    assert command(f"{line} --response letters")["statistics"] == {"sum": 4, "nonzero": 2}


PATH = nx.path_graph(3)


def pairs(*args, **options):
    return list(Autologistic([1, 1, 1], *args, **options).observed[1:])


def test_several_graphs_take_the_coding_of_zeros_and_ones():
    graphs = {"path": PATH, "all": nx.complete_graph(3)}
    with refused("The centred model takes one graph. For several, use coding='01'."):
        pairs(graphs, centred=True)
    assert pairs(graphs, coding="01") == [2, 3]


def test_the_weights_are_given_their_name():
    graph = nx.Graph([(0, 1, {"length": 2}), (1, 2, {"length": 5})])
    with warned("no tie has a weight. Name that attribute weight."):
        pairs(graph, weighted=True)
    nx.set_edge_attributes(graph, nx.get_edge_attributes(graph, "length"), "weight")
    assert pairs(graph, weighted=True) == pytest.approx([7])


def test_arcs_that_are_all_returned_are_counted_in_a_dict():
    with warned("To count each arc, pass it in a dict, as {'ties': graph}."):
        assert pairs(PATH.to_directed()) == [2]
    assert pairs({"ties": PATH.to_directed()}) == [4]


def test_a_bernoulli_reference_needs_no_response():
    with refused("is for ties without values. Leave out response=."):
        counted(COUNTS > 0, "edges", reference="Bernoulli", **VALUED)
    assert counted(COUNTS > 0, "edges", reference="Bernoulli") == {"edges": 4}


def test_rows_that_are_events_are_read_as_directed(folder):
    path = write("calls.csv", "from,to,n / a,b,1 / b,a,1 / b,c,2")
    with warned("If each row is an event, pass directed= (--directed), or add them up."):
        readers.read_network(path, response="n", directed=False)
    assert readers.read_network(path, response="n", directed=True).size("n") == 4


def test_every_tie_gets_a_weight():
    graph = nx.Graph([(0, 1, {"weight": 2}), (1, 2, {})])
    with refused("Give every tie a weight."):
        Autologistic([1, 1, 1], graph, weighted=True)
    graph.add_edge(1, 2, weight=3)
    assert Autologistic([1, 1, 1], graph, weighted=True).observed[-1] == 5


def test_a_matrix_beside_a_graph_names_its_nodes():
    path, y = nx.path_graph("abcd"), pd.Series([0, 1, 0, 1], list("cadb"))
    with refused("Pass it as a labelled matrix or a networkx graph."):
        Autologistic(y, {"one": path, "other": nx.to_numpy_array(path)}, coding="01")
    model = Autologistic(y, {"one": path, "other": nx.to_pandas_adjacency(path)}, coding="01")
    assert model.observed.tolist() == [2, 1, 1]


def test_the_command_counts_each_arc(folder):
    write("y.csv", "id,y / a,1 / b,1 / c,1")
    write("arcs.csv", "from,to / a,b / b,a / b,c")
    files = ("y.csv", None, {}, "y", None, None, True, None, 1.0, "arcs.csv", None, ())
    options = {"coding": "spins", "weighted": False}
    with warned("To count each arc, pass --directed."):
        assert builders.autologistic(*files, False, **options).observed[-1] == 2
    assert builders.autologistic(*files, True, **options).observed[-1] == 3


def test_a_tiny_feature_is_scaled():
    points, window = np.indices((2, 1)).reshape(2, -1).T * 12.0, [[0, 40], [0, 40]]
    with refused("multiply your function by a constant, or choose a larger sigma0"):
        PointProcess(points, window, Pairwise(lambda d: d**-4.0, 20))
    model = PointProcess(points, window, Pairwise(lambda d: (12 / d) ** 4, 20))
    assert model.observed[-1] == pytest.approx(1)
