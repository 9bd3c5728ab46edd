"""Each simulator's means and variances against enumeration or a series."""

import itertools

import ergmx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from scipy import special, stats

from diisjax import models
from diisjax.runtime import rng
from diisjax.models.networks.simulator import toggles
from diisjax.normalizer.simulation import simulate
from examples import exact
from tests.helpers import UNIT_SQUARE


def assert_simulates(model, theta, statistics, log_counts=0.0, eta=None, thinning=4):
    """65,536 samples, so a bias of 0.03 sd fails. `statistics` lists every state's."""
    z = np.tile(model.prior.unconstrain(np.array(theta, float)), (64, 1))
    batch = simulate(np.uint64(1), model, z, np.int64(thinning), 256, 256)
    found = np.asarray(batch.statistics).reshape(-1, statistics.shape[1])
    weights = special.softmax(statistics @ (theta if eta is None else eta) + log_counts)
    mean = weights @ statistics
    sd = np.sqrt(weights @ (statistics - mean) ** 2)
    assert batch.mixing.ok
    np.testing.assert_allclose((found.mean(0) - mean) / sd, 0, atol=0.02)
    np.testing.assert_allclose(found.std(0), sd, rtol=0.03)


def test_random_bits_are_uniform_and_unrelated():
    for draw in (rng.uniform, rng.uniform32):
        rows = np.array([draw(rng.fold_in(np.uint64(0), k), (200_000,)) for k in range(4)], float)
        assert stats.kstest(rows.ravel(), "uniform").pvalue > 1e-3
        shifted = np.concatenate([rows, np.roll(rows, 1, 1), np.roll(rows, 32, 1)])
        assert np.abs(np.corrcoef(shifted) - np.eye(12)).max() < 4.5 / 200_000**0.5


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("theta", [(0.2, 0.15), (0.03, 0.6), (0.3, -0.5)])
def test_ising(theta, periodic):
    """The ordered case has two modes; an odd periodic side needs a third colour."""
    states = exact.all_states(15).reshape(-1, 3, 5)
    model = models.Ising(states[12345], periodic=periodic)
    statistics = exact.ising_statistics(states, periodic)
    np.testing.assert_array_equal(model.observed, statistics[12345])
    assert_simulates(model, theta, statistics)


def test_chain():
    y = exact.all_states(7)
    statistics = np.column_stack([y.sum(1), y[:, 1:] * y[:, :-1]])
    theta = [-0.1, 0.1, 0.9, 0.5, 0.8, 0.2, 0.7]
    assert_simulates(models.AutologisticChain(y[5]), theta, statistics, thinning=8)


@pytest.mark.parametrize("coupling", [0.1, 0.45])
def test_autologistic_with_a_hub_and_a_lone_site(coupling):
    graph = nx.wheel_graph(12)
    graph.add_node(12)
    x = np.column_stack([np.ones(13), np.linspace(100, 160, 13)])
    y = exact.all_states(13).astype(float)
    statistics = np.column_stack([y @ x, ((y @ nx.to_numpy_array(graph)) * y).sum(1) / 2])
    model = models.Autologistic(y[777], graph, x)
    np.testing.assert_allclose(model.observed, statistics[777])
    assert_simulates(model, [-1.25, 0.01, coupling], statistics)


@pytest.mark.parametrize("coupling", [0.4, 1.0, 1.5])
def test_potts_below_at_and_past_the_critical_point(coupling):
    y = exact.all_states(9, (0, 1, 2)).reshape(-1, 3, 3)
    equal = sum((y == np.roll(y, 1, axis)).sum((1, 2)) for axis in (1, 2))
    model = models.Potts(y[4321] + 1, 3, periodic=True)
    assert model.observed == equal[4321]
    assert_simulates(model, [coupling], equal[:, None])


def test_ising_network():
    x = exact.all_states(4, (0, 1))
    first, second = np.triu_indices(4, 1)
    statistics = np.column_stack([x, x[:, first] * x[:, second]])
    theta = [-1, -0.5, 0.3, -1.5, 1.0, 0.5, -0.7, 1.2, 0.1, 0.8]
    assert_simulates(models.IsingNetwork(x[3:4]), theta, statistics)


def test_strauss_is_poisson_at_gamma_one():
    model = models.Strauss(np.random.default_rng(0).random((20, 2)) * [2, 1], 0.2, [[0, 2], [0, 1]])
    z = np.tile(model.prior.unconstrain(np.array([12.0, 1.0])), (64, 1))
    count, pairs = np.reshape(
        simulate(np.uint64(1), model, z, np.int64(3), 256, 256).statistics, (-1, 2)
    ).T
    count, pairs = np.asarray(count), np.asarray(pairs)
    close = np.pi * 0.2**2 * 2 - 4 / 3 * 0.2**3 * 3 + 0.2**4 / 2  # Pairs of places within reach.
    assert count.mean() == pytest.approx(24, abs=0.02 * count.std())
    assert count.var() == pytest.approx(24, rel=0.03)
    assert pairs.mean() == pytest.approx(12**2 * close / 2, abs=0.02 * pairs.std())


def test_strauss_when_all_pairs_are_close():
    n = np.arange(40)
    model = models.Strauss(np.full((5, 2), 0.5), 2, UNIT_SQUARE)
    statistics = np.column_stack([n, n * (n - 1) / 2])
    assert_simulates(model, [20, 0.8], statistics, -special.gammaln(n + 1), np.log([20, 0.8]))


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


@pytest.mark.parametrize("directed", [False, True])
def test_change_statistics_of_a_large_network(directed):
    """Sparse graphs take one path through the code and dense ones another."""
    formula = "triangle + gwesp(0.6, fixed=TRUE) + gwdsp(0.3, fixed=TRUE)"
    terms = models.ERGM(np.zeros((130, 130)), formula, directed=directed).terms
    generator, lanes = np.random.default_rng(0), np.arange(32)
    theta, j = generator.normal(size=(32, 3)), generator.permutation(np.arange(1, 130))[:32]

    @jax.jit
    def both_ways(without, with_tie):
        without, with_tie = terms.pack(without), terms.pack(with_tie)
        dyad = terms.dyad(with_tie, np.int32(0), j)
        change = terms.dependent_change(theta, terms.degree_steps(theta), with_tie, dyad)
        return change, ((terms(with_tie) - terms(without)) * theta).sum(1)

    for density in (0.006, 0.3):
        ties = generator.random((130, 130, 32)) < density
        ties[0, j % 129 + 1, lanes] = ties[j % 129 + 1, j, lanes] = True  # A shared partner.
        ties[0, j, lanes] = ties[j, 0, lanes] = ties[np.diag_indices(130)] = False
        added = ties.copy()
        added[0, j, lanes] = True
        graphs = (each if directed else each | each.swapaxes(0, 1) for each in (ties, added))
        np.testing.assert_allclose(*both_ways(*graphs), atol=1e-8)


def test_toggles_reach_every_tie_of_a_large_network():
    age = np.linspace(0, 1, 70)
    model = models.ERGM(nx.path_graph(70), "edges + nodecov('age')", nodes={"age": age})
    step = jax.jit(toggles(model.terms, jnp.tile(np.array([-2.0, 1.0]), (32, 1)), 6000))
    state, total = model.initial(np.uint64(0), np.zeros(32, int)), 0
    for index in range(110):
        state = step(rng.fold_in(np.uint64(0), index), state)
        total += (index >= 10) * np.asarray(model.realize(state)).mean(0) / 100
    expected = special.expit(np.add.outer(age, age) - 2) * (1 - np.eye(70))
    np.testing.assert_allclose(total, expected, atol=0.05)
    np.testing.assert_allclose(total.sum(0), expected.sum(0), rtol=0.025)


def every_graph(nodes, directed, formula):
    """The statistics of all graphs, by ergmx."""
    dyads = list((itertools.permutations if directed else itertools.combinations)(range(nodes), 2))
    graph, rows = decorated(nx.empty_graph(nodes, nx.DiGraph if directed else nx.Graph)), []
    for ties in exact.all_states(len(dyads), (0, 1)):
        graph.clear_edges()
        graph.add_edges_from(itertools.compress(dyads, ties))
        rows.append(list(ergmx.summary_stats(graph, formula).values()))
    return np.array(rows)


@pytest.mark.parametrize(("directed", "nodes"), [(False, 5), (True, 4)])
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
        batch = simulate(
            np.uint64(1), model, np.tile([-1.9, triangle], (8, 1)), np.int64(2), 32, 32
        )
        assert (
            ties[0]
            < batch.statistics[..., 0].mean(1).min()
            <= batch.statistics[..., 0].mean(1).max()
            < ties[1]
        )
