"""Counts, graphs and functions that are given in unusual ways keep their meaning."""

import dataclasses
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from diisjax import InputError, InputWarning, models, readers
from diisjax.families.lattices import builders
from tests.helpers import UNIT_SQUARE

COUNTS = (np.random.default_rng(0).poisson(1.5, (6, 6)) + 1) * (1 - np.eye(6))


def test_counts_that_cannot_be_zero_have_the_truncated_likelihood():
    model = models.ERGM(COUNTS, "sum + offset(equalto(0))", response="n", offset_coef=[-np.inf])
    theta = np.linspace(0, 1.5, 4)[:, None]
    found = theta @ model.observed + model.log_base() - model.exact_sum.log_normalizer(theta)
    rates, seen = np.exp(theta), COUNTS[COUNTS > 0]
    expected = (stats.poisson.logpmf(seen, rates) - stats.poisson.logsf(0, rates)).sum(1)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_a_large_fixed_tie_does_not_count_as_an_explosion():
    graph = nx.from_numpy_array(COUNTS, create_using=nx.DiGraph)
    graph[0][1]["weight"] = 3000
    fixed = {"kept": nx.to_numpy_array(graph) == 3000}
    model = models.ERGM(
        graph,
        "sum + mutual",
        response="~weight",
        constraints="fixedas('kept')",
        edge_covariates=fixed,
    )
    assert not model.size_limit.is_reached(model.starts).any()


def test_a_term_keeps_the_values_with_which_it_was_built():
    @dataclasses.dataclass
    class Powers:
        power: float

        def __call__(self, ties):
            return (ties.sum(0) ** self.power).sum()

    term = Powers(1.0)
    first = models.ERGM(nx.star_graph(4), "edges + own", terms={"own": term})
    term.power = 2.0
    second = models.ERGM(nx.star_graph(4), "edges + own", terms={"own": term})
    assert (first.observed[1], second.observed[1]) == (8, 20)


def test_variants_of_a_term_are_told_apart():
    nodes = {"a": list("xxxyyy")}
    formulas = ["nodemix('a')", "nodemix('a', form='nonzero')"]
    both = models.ERGM(COUNTS, " + ".join(formulas), nodes=nodes, response="n")
    assert both.statistic_names[3] == both.statistic_names[0] + ".nonzero"
    with pytest.warns(InputWarning, match="differ in their terms"):
        models.Joint([models.ERGM(COUNTS, own, nodes=nodes, response="n") for own in formulas])


def test_networks_are_known_by_their_numbers():
    each = [nx.path_graph(size) for size in (3, 4, 5)]
    assert models.ERGM(each, "N(~edges, ~.NetworkID)").observed.tolist() == [9, 2 + 6 + 12]


def test_several_graphs_are_matched_by_the_first_that_has_names():
    path, y = nx.path_graph("abcd"), [1, 1, 0, 0]
    shuffled = nx.compose(nx.empty_graph("cadb"), path)
    given = {"matrix": nx.to_numpy_array(path), "path": path, "shuffled": shuffled}
    assert models.Autologistic(y, given, coding="01").observed.tolist() == [2, 1, 1, 1]
    with pytest.raises(InputError, match="does not name its nodes"):
        models.Autologistic(pd.Series(y, list("cadb")), given, coding="01")


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        ([[0, 1, 1], [1, 0, 0], [0, 1, 0]], {"coding": "01", "weighted": False}),
        ([[0, 0.5, 0.5], [1, 0, 0], [1, 0, 0]], {"coding": "01", "weighted": True}),
        ([[0, 2, 3], [2, 0, 0], [3, 0, 0]], {"coding": "spins", "weighted": True}),
    ],
)
@pytest.mark.filterwarnings("ignore::diisjax.InputWarning")
def test_the_command_reads_a_graph_as_python_does(matrix, options, tmp_path):
    (tmp_path / "y.csv").write_text("y\n1\n1\n0\n")
    np.savetxt(tmp_path / "graph.csv", matrix, delimiter=",")
    files = (str(tmp_path / "y.csv"), None, {}, "y", None, None, True, None, 1.0)
    found = builders.autologistic(
        *files, str(tmp_path / "graph.csv"), "matrix", (), False, **options
    )
    np.testing.assert_allclose(
        found.observed, models.Autologistic([1, 1, 0], matrix, **options).observed
    )


def counts_in(path, text, **options):
    path.write_text(text)
    return nx.to_numpy_array(readers.read_network(path, response="n", **options), weight="n")


def test_no_count_in_a_file_is_dropped(tmp_path):
    with pytest.warns(InputWarning, match="read as directed"):
        found = counts_in(tmp_path / "trade.csv", "0,5,1\n2,0,3\n4,1,0\n", layout="matrix")
    assert found.tolist() == [[0, 5, 1], [2, 0, 3], [4, 1, 0]]
    with pytest.warns(InputWarning, match="added to it"):
        assert (
            counts_in(tmp_path / "a.dl", "dl n=2 format=edgelist1\ndata:\n1 2 3\n1 2 4\n")[0, 1]
            == 7
        )
    with pytest.warns(InputWarning, match="listed both ways"):
        counts_in(tmp_path / "a.csv", "from,to,n\na,b,1\nb,a,1\nb,c,2\n", directed=False)
    nx.write_graphml(
        nx.DiGraph([("a", "b", {"n": 5}), ("b", "a", {"n": 2})]), tmp_path / "a.graphml"
    )
    with pytest.raises(InputError, match="5 one way, and 2"):
        readers.read_network(tmp_path / "a.graphml", response="n", directed=False)


@pytest.mark.parametrize("count", [0, 60])
def test_the_simulators_interaction_does_not_depend_on_the_data(count):
    points = np.random.default_rng(0).random((count, 2))
    with warnings.catch_warnings(action="ignore"):
        model = models.PointProcess(points, UNIT_SQUARE, "Softcore(0.3, sigma0=0.05)")
    for distance in (0.03, 0.05, 0.07):
        found = model.interaction.total(np.array([[0, 0], [0, distance]]), np.zeros(2, int))
        assert found[0] == pytest.approx((0.05 / distance) ** (2 / 0.3), rel=2e-3)
