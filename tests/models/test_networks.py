"""Terms against ergmx and against each other, and the simulator against enumeration."""

import itertools

import ergmx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from scipy import sparse, special

from diisjax import models
from diisjax.families.networks import catalogue, views
from diisjax.runtime import rng
from diisjax.simulation.chains import simulate
from examples import exact
from tests.helpers import assert_simulates

COMMON = (
    "edges + triangle + isolates + nodematch('group') + nodematch('group', diff=TRUE)"
    " + nodefactor('group') + nodecov('age') + absdiff('age')"
    " + edgecov('far') + gwesp(0.6, fixed=TRUE) + gwesp(0, fixed=TRUE)"
    " + gwdsp(0.3, fixed=TRUE) + gwdsp(0, fixed=TRUE)"
)
FORMULAS = {
    False: COMMON
    + " + kstar(2:3) + degree(c(1, 2)) + gwdegree(0.8, fixed=TRUE) + gwdegree(0, fixed=TRUE)",
    True: COMMON + " + mutual",
}


def decorated(graph):
    for node in graph:
        graph.nodes[node].update(group="ab"[node % 2], age=node**1.5 / 4)
    graph.graph["far"] = np.cos(np.add.outer(np.arange(len(graph)), np.arange(len(graph))))
    return graph


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize(("nodes", "density"), [(37, 0.03), (37, 0.2), (37, 0.9), (70, 0.1)])
def test_ergm_statistics_match_ergmx(directed, nodes, density):
    graph = decorated(nx.gnp_random_graph(nodes, density, seed=1, directed=directed))
    model, theirs = (
        models.ERGM(graph, FORMULAS[directed]),
        ergmx.summary_stats(graph, FORMULAS[directed]),
    )
    assert model.statistic_names == tuple(theirs)
    np.testing.assert_allclose(model.observed, list(theirs.values()), atol=1e-9)


def every_graph(nodes, directed, formula):
    """The statistics of all graphs, by ergmx."""
    dyads = list((itertools.permutations if directed else itertools.combinations)(range(nodes), 2))
    graph, rows = decorated(nx.empty_graph(nodes, nx.DiGraph if directed else nx.Graph)), []
    for ties in exact.all_states(len(dyads), (0, 1)):
        graph.clear_edges()
        graph.add_edges_from(itertools.compress(dyads, ties))
        rows.append(list(ergmx.summary_stats(graph, formula).values()))
    return np.array(rows)


@pytest.mark.parametrize(
    ("directed", "nodes"), [(False, 5), pytest.param(True, 4, marks=pytest.mark.slow)]
)
@pytest.mark.method
def test_ergm_with_every_term(directed, nodes):
    graph = decorated(nx.path_graph(nodes, nx.DiGraph if directed else nx.Graph))
    model = models.ERGM(graph, FORMULAS[directed])
    statistics = every_graph(nodes, directed, FORMULAS[directed])
    theta = np.random.default_rng(3).normal(0, 0.35, statistics.shape[1]) / statistics.std(0)
    assert_simulates(model, theta, statistics)


def test_ergm_crosses_to_the_phase_that_dominates():
    """From the data, toggles alone stay sparse, though the complete graph far outweighs them."""
    model = models.ERGM(nx.cycle_graph(16), "edges + triangle")
    for triangle, ties in ((0.48, (110, 120)), (0.38, (10, 30))):
        batch = simulate(np.uint64(1), model, np.tile([-1.9, triangle], (8, 1)), np.int64(2), 32)
        assert (
            ties[0]
            < batch.statistics[..., 0].mean(1).min()
            <= batch.statistics[..., 0].mean(1).max()
            < ties[1]
        )


def test_a_tiny_network_moves_between_being_empty_and_being_a_star():
    """The five stars together weigh as much as the empty network, and all else next to nothing."""
    formula = "edges + kstar(2) + kstar(3) + triangle"
    statistics = every_graph(5, False, formula)
    theta = np.array([-8.0, -3.0, 12.1, -60.0])
    assert 0.3 < special.softmax(statistics @ theta)[0] < 0.7
    model = models.ERGM(nx.empty_graph(5), formula)
    z = np.tile(theta, (32, 1))
    ties = simulate(np.uint64(1), model, z, np.int64(12), 128).statistics[..., 0]
    exact_mean = special.softmax(statistics @ theta) @ statistics[:, 0]
    assert ties.mean() == pytest.approx(exact_mean, abs=0.1)


ANY = (
    "edges + density + meandeg + nodecov('age') + nodefactor('group') + nodematch('group') "
    "+ nodemix('group') + absdiff('age', 2) + absdiffcat('year') + edgecov(far) + isolates "
    "+ triangle + twopath + transitiveties + cyclicalties + esp(0:1) + dsp(0:1) + nsp(1) "
    "+ gwesp(0.4, TRUE) + gwdsp(0.4, TRUE) + gwnsp(0.4, TRUE) + balance "
    "+ mm(group ~ year) + triangle('group') + nodecov('age'):nodematch('group')"
)
BY_DEGREE = "{0}degree(1:2, by='group') + {0}degrange(2) + gw{0}degree(0.7, TRUE) + {1}star(2)"
EVERY_TERM = {
    "undirected": f"{ANY} + {BY_DEGREE.format('', 'k')} + concurrent + degree1.5 + dyadcov(far) "
    "+ altkstar(2, TRUE) + cycle(3:5) + sociality(nodes=1:2) + gwesp(cutoff=3) "
    "+ isolatededges + triadcensus + kstar(2, 'group')",
    "directed": f"{ANY} + {BY_DEGREE.format('i', 'i')} + {BY_DEGREE.format('o', 'o')} + m2star "
    "+ idegree1.5 + odegree1.5 + nodeicov('age') + nodeocov('age') + nodeifactor('group') "
    "+ nodeofactor('group') + diff('age') + mutual(same='group') + asymmetric + ttriple + ctriple "
    "+ sender(nodes=2) + receiver(nodes=2) + cycle(c(2, 4)) + gwesp(0.3, TRUE, type='ITP') "
    "+ gwesp(0.3, TRUE, type='RTP') + gwdsp(0.3, TRUE, type='OSP') + gwnsp(0.3, TRUE, type='ISP') "
    "+ triadcensus + transitive + intransitive + simmelian + nearsimmelian + istar(2, 'group')",
    "two-mode": "edges + cycle(4) + nodemix('group') + "
    + " + ".join(
        f"{BY_DEGREE.format(b, b)} + {b}cov('age') + {b}factor('group') + {b}concurrent "
        f"+ {b}dsp(0:1) + gw{b}dsp(0.3, TRUE) + {b}sociality(nodes=1) + {b}mindegree(2) "
        f"+ {b}nodematch('group', alpha=0.5) + {b}nodematch('year', beta=0.5)"
        for b in ("b1", "b2")
    ),
}


def with_every_term(kind, nodes):
    graph = nx.gnm_random_graph(nodes, 2 * nodes, seed=0, directed=kind == "directed")
    if kind == "two-mode":
        graph = nx.bipartite.gnmk_random_graph(nodes // 2, nodes // 2, 2 * nodes, seed=0)
    graph = decorated(graph)
    nx.set_node_attributes(graph, {node: node % 3 for node in graph}, "year")
    return models.ERGM(
        graph, EVERY_TERM[kind], bipartite="bipartite" if kind == "two-mode" else None
    )


def test_those_formulas_hold_every_term():
    words = set(" ".join(EVERY_TERM.values()).replace("(", " ").split())
    assert set(catalogue.TERMS) <= words | {"memory", "delrecip", "timecov"}  # In test_several.py.


@pytest.mark.parametrize(
    ("kind", "nodes"),
    [
        pytest.param(
            kind,
            nodes,
            id=f"{kind}-{way}",
            marks=[pytest.mark.slow] * (kind == "directed" and nodes != 70),
        )
        for kind in EVERY_TERM
        for nodes, way in ((12, "with jumps"), (70, "by bits"), (260, "by marks"))
    ],
)
@pytest.mark.method
def test_change_statistics_add_up_to_the_statistics(kind, nodes):
    """The running totals are sums of thousands of changes, so one wrong change shows."""
    model = with_every_term(kind, nodes)
    theta = jnp.tile(model.guess(), (model.lanes, 1)).at[:, 0].add(0.5)

    @jax.jit
    def run(model):
        step, start = model.kernel(theta), model.initial(np.uint64(0), np.zeros(model.lanes, int))
        return jax.lax.fori_loop(0, 4, lambda k, s: step(rng.fold_in(np.uint64(0), k), s), start)

    state = run(model)
    for ties, running in zip(
        model.display.present(np.asarray(state.tables)), state.statistics, strict=True
    ):
        assert np.abs(ties - model.data).sum() > nodes
        view = views.Sparse(model.space, sparse.csr_array(ties, dtype=int))
        np.testing.assert_allclose(running, model.formula.kinds.total(view), atol=1e-7)


@pytest.mark.parametrize("kind", EVERY_TERM)
def test_the_complete_network_needs_no_ties(kind):
    model = with_every_term(kind, 12)
    np.testing.assert_allclose(model.densest, model.starts.statistics[2], atol=1e-9)


def test_statnets_spellings():
    """The values are counted on the path 0 - 1 - 2 - 3 - 4."""
    people = {"team": ["b", "A", "c", "A", "b"], "age": [1, 2, 4, 4, 9]}
    formula = """faux.net ~ match(~team, diff = T, keep = 1:2) +  # Older names.
        nodefactor("team", levels = -c(2, 3)) + nodefactor('age', levels = I(4)) +
        nodemix('team', levels2 = c('A.b', 'A.c')) + gwdegree(0, TRUE, 'team', levels = 'b')"""
    model = models.ERGM(nx.path_graph(5), formula, nodes=people)
    assert dict(zip(model.statistic_names, model.observed, strict=True)) == {
        "nodematch.team.A": 0,
        "nodematch.team.b": 0,
        "nodefactor.team.A": 4,
        "nodefactor.age.4": 4,
        "mix.team.A.b": 2,
        "mix.team.A.c": 2,
        "gwdeg0.team.b": 2,
    }


@pytest.mark.parametrize("nodes", [70, pytest.param(300, marks=pytest.mark.slow)])
def test_aimed_toggles_keep_independent_ties_independent(nodes):
    """With no weight on triangles, any error in the proposals' ratio changes their number."""
    blocks = {"class": np.arange(nodes) // 10}
    graph = nx.Graph([(k, k + 1) for k in range(0, nodes, 2)])
    model = models.ERGM(graph, "edges + triangle", nodes=blocks, constraints="~blockdiag('class')")
    batch = simulate(np.uint64(0), model, np.tile([-1.0, 0.0], (32, 1)), np.int64(4), 40)
    found, p = np.asarray(batch.statistics).reshape(-1, 2), special.expit(-1)
    expected = nodes / 10 * np.array([45 * p, 120 * p**3])
    np.testing.assert_allclose((found.mean(0) - expected) / found.std(0), 0, atol=0.06)


def test_a_two_mode_simulator():
    graph = nx.complete_bipartite_graph(3, 3)
    formula = "edges + b1star(2) + gwb2dsp(0.5, fixed=TRUE)"
    pairs, rows = list(graph.edges), []
    for ties in exact.all_states(9, (0, 1)):
        graph.clear_edges()
        graph.add_edges_from(itertools.compress(pairs, ties))
        rows.append(list(ergmx.summary_stats(graph, formula, bipartite="bipartite").values()))
    model = models.ERGM(graph, formula, bipartite="bipartite")
    assert_simulates(model, [-0.5, 0.3, -0.4], np.array(rows))


def test_ten_thousand_nodes_take_little_memory():
    graph = nx.gnm_random_graph(10_000, 20_000, seed=0)
    model = models.ERGM(
        graph, "edges + nodematch('a') + gwesp(0.5, TRUE)", nodes={"a": np.arange(10_000) % 7}
    )
    assert model.observed[0] == 20_000
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(model)) < 20e6


@pytest.mark.parametrize("directed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_toggles_by_stratum_keep_independent_ties_independent(directed):
    """The data favours other pairs than the parameters do, so the proposals are far from right."""
    group, age = np.arange(30) % 3, np.arange(30) // 6
    ties = (group[:, None] == group) & (np.abs(np.arange(30) - np.c_[:30]) == 3)
    model = models.ERGM(
        ties * 1,
        "edges + nodematch('group') + absdiff('age') + gwesp(0.5, TRUE)",
        nodes={"group": group, "age": age},
        directed=directed,
    ).risks.far_phase.without_moves()
    assert len(model.strata.sizes) == 15
    theta = np.array([-2.0, -0.7, 0.25, 0])
    batch = simulate(np.uint64(0), model, np.tile(theta, (8, 1)), np.int64(6), 500)
    found = np.asarray(batch.statistics).reshape(-1, 4)[:, :3]
    tail, head = np.nonzero(np.tri(30, k=-1))
    columns = np.array([0 * tail + 1, group[tail] == group[head], np.abs(age[tail] - age[head])])
    p = special.expit(theta[:3] @ columns)
    mean, variance = (1 + directed) * columns @ p, (1 + directed) * columns**2 @ (p * (1 - p))
    np.testing.assert_allclose((found.mean(0) - mean) / variance**0.5, 0, atol=0.03)
    np.testing.assert_allclose(found.var(0), variance, rtol=0.05)


def test_the_pseudo_likelihood_of_a_sparse_network_sees_its_open_triangles():
    """They are one pair in 2,400, of which a plain sample of pairs would hold three."""
    graph = nx.disjoint_union_all([nx.complete_graph(3)] * 100 + [nx.path_graph(3)] * 300)
    model, pairs = models.ERGM(graph, "edges + triangle"), 1200 * 1199 // 2
    theta = np.array([-7.0, 7.0])
    closing, other = special.log_expit([[0.0, 0.0], [-7.0, 7.0]])
    expected = 300 * closing.sum() + 600 * other[0] + (pairs - 1200) * other[1]
    found = jax.jit(lambda own: jax.value_and_grad(own.pseudo_likelihood())(theta))(model)
    assert found[0] == pytest.approx(expected, rel=0.003)
    assert found[1][1] == pytest.approx(0, abs=3)  # Half of the 600 that close one are ties.
