"""Each simulator's means and variances against enumeration or a series."""

import networkx as nx
import numpy as np
import pytest
from scipy import special, stats

from diisjax import models
from diisjax.families.lattices import sites
from diisjax.runtime import rng
from diisjax.simulation.chains import simulate
from examples import exact
from tests.helpers import UNIT_SQUARE, assert_simulates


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


@pytest.mark.parametrize("shape", [(3, 4), pytest.param((4, 3), marks=pytest.mark.slow)])
def test_the_layout_of_a_vast_lattice(shape, monkeypatch):
    """One lane, neighbours by slices, and clusters by a search: here on few enough sites to
    list."""
    monkeypatch.setattr(sites, "_MOST_SMALL", 0)
    monkeypatch.setattr(sites, "_LEAST_SIDE", 0)
    states = exact.all_states(np.prod(shape)).reshape(-1, *shape)
    model = models.Ising(states[1234])
    assert model.lanes == 1
    assert_simulates(model, [0.03, 0.75], exact.ising_statistics(states))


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
        simulate(np.uint64(1), model, z, np.int64(3), 256).statistics, (-1, 2)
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
