"""Several networks, waves and constraints, against ergmx and against enumeration."""

import itertools

import ergmx
import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import special

import diisjax
from diisjax import InputError, models
from examples import exact
from tests.helpers import KEY, assert_follows, assert_simulates
from tests.models.test_networks import decorated, every_graph


def named(model):
    return dict(zip(model.statistic_names, np.asarray(model.observed).tolist(), strict=True))


def some_graphs(sizes, directed=False, density=0.35):
    return [decorated(nx.gnp_random_graph(n, density, k, directed)) for k, n in enumerate(sizes)]


@pytest.mark.parametrize(
    ("directed", "formula"),
    [
        (False, "triadcensus + balance + isolatededges + cycle(5) + triangle('group', diff=TRUE)"),
        (False, "kstar(2:3, 'group') + nodecov('age') * nodefactor('group') + dsp(0:1) + density"),
        (True, "triadcensus + simmelian + nearsimmelian + cycle(4) + ostar(2, 'group') + nsp(0)"),
        (True, "ctriple('group') + transitiveties('group') + edgecov('far') + meandeg + isolates"),
    ],
)
def test_statistics_are_the_sums_of_ergmx(directed, formula):
    graphs = some_graphs((5, 14, 9), directed)
    each = [list(ergmx.summary_stats(graph, formula).values()) for graph in graphs]
    model = models.ERGM(graphs, f"N(~{formula})")
    np.testing.assert_allclose(model.observed, np.sum(each, 0), atol=1e-9)
    np.testing.assert_allclose(
        [[v for _, v in own] for own in model.observed_apart()], each, atol=1e-9
    )
    np.testing.assert_array_equal(model.data["1"], nx.to_numpy_array(graphs[1]))


def test_two_mode_matches_are_those_of_ergmx():
    graph = decorated(nx.bipartite.gnmk_random_graph(7, 6, 20, seed=0))
    formula = "b1nodematch('group', diff=TRUE) + b2nodematch('group', alpha=0.4) + b2mindegree(3)"
    theirs = ergmx.summary_stats(graph, formula, bipartite="bipartite")
    assert named(models.ERGM(graph, formula, bipartite="bipartite")) == pytest.approx(theirs)


def test_small_spellings():
    other = nx.Graph([(1, 0, {"w": 5}), (3, 2, {"w": 2}), (0, 3, {"w": 9})])
    formula = (
        "edgecov(other) + edgecov(other, 'w') + nodecov('vertex.names') + degreepopularity + "
        "nodefactor('a', base=-1) + nodecov(~(n > 1 & a != 'z') * n^2)"
    )
    nodes = {"a": list("xxyz"), "n": [1, 2, 3, 4]}
    found = named(
        models.ERGM(nx.path_graph(4), formula, nodes=nodes, edge_covariates={"other": other})
    )
    assert list(found.values()) == pytest.approx([2, 7, 9, 2 + 2 * 2**1.5, 3, 2 * 4 + 2 * 9])


def test_waves_match_nodes_by_name_and_follow_their_attributes():
    waves = [
        nx.DiGraph([("a", "b"), ("b", "c"), ("c", "d")]),
        nx.DiGraph([("e", "a"), ("c", "b"), ("a", "b")]),  # d leaves, and e joins.
        nx.DiGraph([("b", "c"), ("a", "e"), ("a", "b")]),
    ]
    moods = [pd.DataFrame({"mood": k + 1}, index=list(wave)) for k, wave in enumerate(waves)]
    formula = "edges + memory('autoregression') + delrecip + timecov(transform=function(t) t^2)"
    formula += " + nodeocov(mood)"
    model = models.ERGM(waves, formula, nodes=moods, series=True)
    assert list(named(model).values()) == [5, 2, 3, 2 * 4 + 3 * 9, 2 * 2 + 3 * 3]
    assert {name: len(own) for name, own in model.data.items()} == {"1": 3, "2": 4}


def test_a_separable_model_counts_the_union_and_the_intersection():
    waves = [nx.to_numpy_array(graph) for graph in some_graphs((9, 9, 9))]
    terms = "edges + triangle + isolates + dsp(0)"
    model = models.ERGM(waves, f"Form(~{terms}) + Diss(~{terms})", series=True)

    def total(join):
        pairs = itertools.pairwise(waves)
        return sum(models.ERGM(join(*pair), terms).observed for pair in pairs)

    np.testing.assert_allclose(model.observed, np.r_[total(np.maximum), -total(np.minimum)])
    np.testing.assert_array_equal(model.data["2"], waves[2])


def test_independent_formation_and_persistence_have_their_exact_evidence():
    waves = [nx.to_numpy_array(graph) for graph in some_graphs((12, 12))]
    fitted = diisjax.fit(KEY, models.ERGM(waves, "Form(~edges) + Persist(~edges)", series=True))
    before, after = (wave[np.triu_indices(12, 1)] for wave in waves)

    def log_posterior(theta):
        odds = theta[:, before.astype(int)]
        prior = -(theta**2).sum(1) / 200 - np.log(200 * np.pi)
        return odds @ after - np.logaddexp(0, odds).sum(1) + prior

    draws = diisjax.sample(KEY, fitted, 10_000)
    assert diisjax.evidence(KEY, fitted).log == pytest.approx(
        assert_follows(draws, log_posterior), abs=0.02
    )
    chances = diisjax.analysis.tie_probabilities(fitted, draws).mean["1"]
    expected = special.expit(draws["coef"]).mean(0)[waves[0].astype(int)] * (1 - np.eye(12))
    np.testing.assert_allclose(chances, expected, atol=0.01)


START = [(0, 1), (1, 2), (2, 0), (3, 0), (0, 2)]
MASK = np.array([[0, 1, 0, 1], [0, 0, 0, 0], [1, 0, 0, 0], [0, 1, 0, 0]])
TIES = nx.to_numpy_array(nx.DiGraph(START), range(4))
SAME = np.add.outer(range(4), range(4)) % 2 == 0
CONSTRAINTS = {
    "edges": lambda y: y.sum() == 5,
    "odegrees": lambda y: np.all(y.sum(1) == TIES.sum(1)),
    "bd(maxout=2, minin=0) + fixedas(present=kept, absent=never)": lambda y: (
        y.sum(1).max() <= 2 and np.all((y == TIES)[MASK > 0])
    ),
    "bd(minout=1, maxin=2)": lambda y: y.sum(1).min() >= 1 and y.sum(0).max() <= 2,
    "blocks('group', levels2=diag(TRUE, 2))": lambda y: np.all((y == TIES)[SAME]),
    "fixallbut(mask)": lambda y: np.all((y == TIES)[MASK == 0]),
    "edges + bd(maxin=2)": lambda y: y.sum() == 5 and y.sum(0).max() <= 2,
}


@pytest.fixture(scope="module")
def every_digraph():
    from examples import exact

    ties = np.zeros((4096, 4, 4))
    ties[:, ~np.eye(4, dtype=bool)] = exact.all_states(12, (0, 1))
    return ties, every_graph(4, True, "mutual + ttriple + nodeicov('age')")


@pytest.mark.parametrize(
    "text",
    [
        text if k in (0, 2) else pytest.param(text, marks=pytest.mark.slow)
        for k, text in enumerate(CONSTRAINTS)
    ],
)
def test_each_constraint_against_enumeration(text, every_digraph):
    ties, statistics = every_digraph
    model = models.ERGM(
        decorated(nx.from_numpy_array(TIES, create_using=nx.DiGraph)),
        "mutual + ttriple + nodeicov('age')",
        edge_covariates={"mask": MASK, "kept": MASK * TIES, "never": MASK * (1 - TIES)},
        constraints=f"~{text}",
    )
    assert_simulates(model, [0.6, -0.3, -0.4], statistics[[*map(CONSTRAINTS[text], ties)]])


@pytest.mark.slow
@pytest.mark.parametrize("text", ["edges", "bd(maxout=2)"])
def test_undirected_constraints_in_several_networks(text):
    rows, degrees = np.split(
        every_graph(5, False, "triangle + nodecov('age') + edges + degrange(3)"), [2], 1
    )
    allowed = degrees[:, 0] == 4 if text == "edges" else degrees[:, 1] == 0
    graphs = [decorated(nx.path_graph(5))] * (1 if text == "edges" else 5)
    model = models.ERGM(graphs, "triangle + nodecov('age')", constraints=text)
    kinds = rows[allowed]
    weights = special.softmax(kinds @ [0.5, -0.2])
    totals = kinds[
        np.random.default_rng(0).choice(len(kinds), (400_000, len(graphs)), p=weights)
    ].sum(1)
    assert_simulates(model, [0.5, -0.2], totals, eta=np.zeros(2))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_many_households(seed, tmp_path):
    formula, graphs = "edges + triangle", some_graphs([4, 5] * 15, density=0.5)
    fitted = diisjax.fit(jax.random.key(seed), models.ERGM(graphs, formula))
    every = [np.unique(every_graph(n, False, formula), axis=0, return_counts=True) for n in (4, 5)]

    def log_posterior(theta):
        log_c = sum(15 * special.logsumexp(theta @ rows.T, 1, counts) for rows, counts in every)
        return theta @ fitted.model.observed - log_c - (theta**2).sum(1) / 200 - np.log(200 * np.pi)

    fitted.save(tmp_path / "fit.npz")
    draws = diisjax.sample(KEY, diisjax.load(tmp_path / "fit.npz"), 10_000)
    found = diisjax.evidence(KEY, fitted)
    assert found.log == pytest.approx(assert_follows(draws, log_posterior, 0.03), abs=0.15)
    check = diisjax.predictive_check(KEY, fitted, draws, 64)
    np.testing.assert_allclose(
        sum(own.simulated["edges"] for own in check.parts.values()), check.simulated["edges"]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("directed", "nodes", "formula", "theta"),
    [
        (False, 5, "edges + triangle", [-7.0, 7.0]),
        (True, 4, "edges + twopath", [-8.0, 4.0]),
    ],
)
def test_each_small_network_jumps_between_its_phases(directed, nodes, formula, theta):
    """The empty network weighs as much as the complete one, and all between next to nothing."""
    model = models.ERGM(some_graphs([nodes] * 3, directed), formula)
    rows = every_graph(nodes, directed, formula)
    chosen = np.random.default_rng(0).choice(len(rows), (10**6, 3), p=special.softmax(rows @ theta))
    assert_simulates(model, theta, rows[chosen].sum(1), eta=np.zeros(2), thinning=24)


@pytest.mark.slow
def test_a_network_that_was_not_seen_jumps_too():
    model = models.ERGM([np.zeros((5, 5)), np.where(np.eye(5), 0, np.nan)], "edges + triangle")
    rows = every_graph(5, False, "edges + triangle")
    assert_simulates(model.latent.conditional(), [-7.0, 7.0], rows, thinning=24)


@pytest.mark.slow
def test_classes_that_lack_a_single_tie():
    """In much of the posterior, single toggles never lead from the empty class to the full one."""
    graphs = [nx.complete_graph(6) for _ in range(8)]
    graphs[0].remove_edge(0, 1)
    model, ties = models.ERGM(graphs, "edges + kstar(2) + triangle"), np.zeros((2**15, 6, 6))
    ties[:, *np.triu_indices(6, 1)] = exact.all_states(15, (0, 1))
    ties = ties + ties.swapaxes(1, 2)
    degrees, triangles = ties.sum(2), (ties @ ties * ties).sum((1, 2)) / 6
    every = np.c_[degrees.sum(1) / 2, special.comb(degrees, 2).sum(1), triangles]
    rows, counts = np.unique(every, axis=0, return_counts=True)

    def log_posterior(theta):
        log_c = 8 * special.logsumexp(theta @ rows.T, 1, counts)
        return theta @ model.observed - log_c - (theta**2).sum(1) / 200

    for seed in range(4):
        assert_follows(diisjax.sample(jax.random.key(seed), model, 10_000), log_posterior, 0.04)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("edges", {"constraints": "bd(maxout=1)"}, "Node 1 has the degree 2"),
        ("edges", {"constraints": "fixedas(absent=all)"}, "between 0 and 1 is present"),
        ("edges", {"constraints": "edges"}, "says nothing"),
        ("edges", {"constraints": "egocentric"}, "Egocentric"),
        ("sum + nonzero", {}, "counts"),
        ("L(~edges)", {}, "multilayer"),
        ("edges", {"target_stats": [3]}, "target.stats"),
        ("edges", {"response": "count"}, "no number as its 'count'"),
        ("edges + memory", {}, "series=True"),
        ("Form(~edges)", {}, "series=True"),
        ("edges:triangle", {}, "pair of nodes alone"),
        ("nodecov(~system('ls'))", {}, "no function system"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(InputError, match=words):
        models.ERGM(nx.path_graph(4), formula, edge_covariates={"all": np.ones((4, 4))}, **options)
