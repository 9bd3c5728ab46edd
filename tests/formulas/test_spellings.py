"""Arguments mean what they mean in statnet, btergm and spatstat. The values are counted by hand."""

import networkx as nx
import numpy as np
import pytest

import diisjax
from diisjax import InputError, InputWarning, models
from tests.helpers import KEY

WINDOW = [[0, 20], [0, 10]]
TREES, KINDS = np.array([[1.0, 1], [2, 1], [5, 1], [9, 1]]), ["a", "a", "b", "b"]


def statistics(model):
    return dict(zip(model.statistic_names, np.asarray(model.observed).tolist(), strict=True))


def marked(interaction):
    return models.PointProcess(TREES, WINDOW, interaction, marks=KINDS)


@pytest.mark.parametrize(
    "radii",
    [
        "c(1.5, NA, 4.5)",
        "radii = matrix(c(1.5, 0, 0, 4.5), 2, 2)",
        "diag(c(1.5, 4.5))",
        "radii = diag(c(4.5, 1.5)), types = c('b', 'a')",
    ],
)
def test_ways_to_give_radii_by_kind(radii):
    found = statistics(marked(f"MultiStrauss({radii})"))
    assert {name: count for name, count in found.items() if ":" in name} == {"a:a": 1, "b:b": 1}


def test_a_hard_core_that_is_left_out_is_set_from_the_data():
    """spatstat takes the least distance, times n / (n + 1)."""
    reach = models.PointProcess(TREES, WINDOW, "Hardcore()").interaction.reach
    assert reach == pytest.approx(4 / 5)


@pytest.mark.parametrize(
    "call", ["Strauss(1, 2)", "Strauss(r = 1, kappa = 2)", "Geyer(1, r = 2, 3)"]
)
def test_an_argument_too_many_is_refused(call):
    with pytest.raises(InputError, match=call.partition("(")[0]):
        models.PointProcess(TREES, WINDOW, call)


def test_a_point_exactly_on_the_border_is_modelled_by_the_simulator_too():
    points = [[2, 5], [18, 4], [10, 2], [10, 8], [2, 2], [1.99, 7], [10, 9]]
    model = models.PointProcess(points, WINDOW, "Strauss(2)", border=2)
    assert model.observed.tolist() == [5, 1]
    is_free = model.region.contains(*np.float32(points).T)
    assert is_free.tolist() == [True] * 5 + [False] * 2


def two_modes(formula):
    graph = nx.Graph([(0, 3), (0, 4), (1, 3), (2, 3), (2, 4), (2, 5)])
    modes = {"mode": [0, 0, 0, 1, 1, 1]}
    return models.ERGM(nx.to_numpy_array(graph, range(6)), formula, nodes=modes, bipartite="mode")


def test_the_first_argument_of_b1sociality_picks_nodes():
    assert two_modes("b1sociality(c(1, 3))").observed.tolist() == [2, 3]
    assert two_modes("b1sociality()").observed.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("levels2", "expected"),
    [("diag(TRUE, 2)", [1, 2]), ("matrix(c(1, 2), 1)", [1]), ("c(1, 3)", [1, 2])],
)
def test_a_matrix_picks_pairs_of_levels(levels2, expected):
    model = models.ERGM(
        nx.path_graph(5), f"nodemix('g', levels2 = {levels2})", nodes={"g": [*"aabbb"]}
    )
    assert model.observed.tolist() == expected


def test_a_matrix_of_numbers_is_not_taken_for_a_logical_one():
    with pytest.raises(InputError, match="TRUE and FALSE"):
        models.ERGM(nx.path_graph(5), "nodemix('g', levels2 = diag(2))", nodes={"g": [*"aabbb"]})


WAVES = [nx.Graph([*nx.path_graph(ties + 1).edges]) for ties in (1, 2, 3, 4)]
for wave in WAVES:
    wave.add_nodes_from(range(5))


def test_time_trends_without_a_lagged_term_use_every_wave():
    model = models.ERGM(WAVES, "edges + timecov() + timecov(transform = function(t) t^2)")
    assert model.observed.tolist() == [10, 30, 100]
    assert len(set(model.statistic_names)) == 3


def test_a_series_without_a_lagged_term_says_that_it_leaves_out_the_first_wave():
    with pytest.warns(InputWarning, match="first"):
        assert models.ERGM(WAVES, "edges", series=True).observed.tolist() == [9]


@pytest.mark.parametrize("code", [10, 11])
def test_rsienas_codes_are_named_among_strengths_of_ties(code):
    ties = np.random.default_rng(0).choice(3, (20, 20), p=[0.8, 0.1, 0.1])
    ties[:2], ties[:, :2] = code, code
    np.fill_diagonal(ties, 0)
    with pytest.warns(InputWarning, match=f"{code}.*RSiena|RSiena.*{code}"):
        models.ERGM(ties)


@pytest.mark.parametrize("formula", ["Form(~edges) + Persist(~edges)", "edges + memory"])
def test_a_pair_of_nodes_counts_once_in_the_share_of_missing_ties(formula):
    waves = [nx.path_graph(4), nx.star_graph(3)]
    waves[1].add_edge(1, 3, na=True)
    draws = diisjax.sample(KEY, models.ERGM(waves, formula, series=True), 10)
    assert "1 of 6 values" in draws.summary().caption
