"""Autologistic models on directed, weighted and several graphs, against enumeration."""

import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import diisjax
from diisjax import analysis, graphs, models
from examples import exact
from tests.helpers import assert_follows, assert_simulates

KEY, SLOW = jax.random.key(0), pytest.mark.slow


def school(seed, nodes=8):
    """Arcs of advice, weights of contact that may be negative, and a covariate."""
    generator, others = np.random.default_rng(seed), 1 - np.eye(nodes)
    contact = np.triu(
        generator.normal(0.5, 1, (nodes, nodes)) * (generator.random(others.shape) < 0.4), 1
    )
    ties = {
        "advice": (generator.random(others.shape) < 0.3) * others,
        "contact": contact + contact.T,
    }
    return ties, np.c_[np.ones(nodes), generator.normal(size=nodes)]


def every_state(ties, x, coding):
    y = exact.all_states(len(x), (0, 1) if coding == "01" else (-1, 1))
    pairs = [((y @ own) * y).sum(1) / (1 + np.array_equal(own, own.T)) for own in ties.values()]
    return y, np.column_stack([y @ x, *pairs])


@pytest.mark.parametrize(
    ("coding", "theta"), [("01", [-1.2, 0.5, 0.7, 0.6]), ("spins", [-0.1, 0.3, 0.5, 0.4])]
)
def test_the_simulator_and_the_anchor(coding, theta):
    """With spins, the couplings are strong enough for cluster moves."""
    ties, x = school(0)
    y, statistics = every_state(ties, x, coding)
    model = models.Autologistic(y[77], ties, x, coding=coding, weighted=True)
    np.testing.assert_allclose(model.observed, statistics[77])
    np.testing.assert_array_equal(model.data, y[77])
    assert_simulates(model, theta, statistics, thinning=12)
    start, log_c = model.anchor(jax.numpy.array(theta))
    assert log_c == pytest.approx(special.logsumexp(statistics @ start))


def test_one_plain_graph_in_zeros_and_ones_with_an_offset():
    ties, x = {"ring": nx.to_numpy_array(nx.cycle_graph(8))}, school(0)[1]
    y, statistics = every_state(ties, x, "01")
    table, trend = {"x": x[:, 1]}, "~ x + offset(x^2)"
    model = models.Autologistic(y[50], ties["ring"], table, trend=trend, coding="01")
    assert model.log_base() == pytest.approx(y[50] @ x[:, 1] ** 2)
    assert_simulates(model, [-1.5, 0.4, 0.8], statistics, y @ x[:, 1] ** 2)


def test_graphs_are_matched_to_the_outcome_by_name():
    advice = nx.DiGraph([("c", "a"), ("a", "c"), ("b", "a"), ("d", "b")])
    friends = nx.Graph([("d", "c"), ("b", "a"), ("b", "c")])
    y = pd.Series([1, 1, 1, 0], list("abcd"))
    model = models.Autologistic(y, {"advice": advice, "friends": friends}, coding="01")
    assert list(model.observed) == [3, 3, 2]
    assert model.prior.parameters[1].columns == ["coupling[advice]", "coupling[friends]"]


def test_rows_and_columns_have_couplings_of_their_own():
    y = np.random.default_rng(0).choice([-1, 1], (4, 5))
    ties = {name: graphs.grid(y.shape, axis=axis) for axis, name in enumerate(("down", "across"))}
    meant = [(y[1:] * y[:-1]).sum(), (y[:, 1:] * y[:, :-1]).sum()]
    assert list(models.Autologistic(y.ravel(), ties).observed[1:]) == meant


def test_a_symmetric_matrix_is_directed_among_directed_ones():
    one_way, both_ways = np.array([[0, 1], [0, 0]]), np.array([[0, 1], [1, 0]])
    joint = models.Joint([models.Autologistic([1, 1], own) for own in (one_way, both_ways)])
    assert joint.observed[1] == 3


def test_a_centred_model_takes_weights():
    (ties, x), theta = school(1), np.array([-0.3, 0.5, 0.6])
    weights, (z, _) = ties["contact"], every_state(ties, x, "01")
    pulls = weights @ special.expit(x @ theta[:2])
    meant = z @ (x @ theta[:2] - theta[2] * pulls) + theta[2] * ((z @ weights) * z).sum(1) / 2
    model = models.Autologistic(z[9], weights, x, centred=True, weighted=True)
    spins = 2 * z - 1
    columns = np.c_[x, model.centring.directions]
    statistics = np.c_[spins @ columns, ((spins @ weights) * spins).sum(1) / 2]
    found = statistics @ model.form.weights(theta)
    np.testing.assert_allclose(found - found[0], meant - meant[0], atol=0.02)
    assert model.risks.energy_error(theta) < 0.01


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=SLOW) for seed in range(3)])
def test_classes_of_unlike_size_with_missing_values(seed, tmp_path):
    generator, members, parts = np.random.default_rng(seed), [], []
    for number in range(8):
        ties, x = school(10 * seed + number, 5 + number % 3)
        states, statistics = every_state(ties, x, "01")
        y = generator.choice(states, p=special.softmax(statistics @ [-0.8, 0.5, 0.4, 0.5])) * 1.0
        y[0] = np.nan if number < 2 else y[0]
        members.append(models.Autologistic(y, ties, x, coding="01", weighted=True))
        parts.append((statistics, np.all((states == y) | np.isnan(y), 1)))

    def log_density(theta):
        each = (special.softmax(theta @ own.T, 1) @ agrees for own, agrees in parts)
        return sum(map(np.log, each)) + stats.norm.logpdf(theta).sum(1)

    key, prior = jax.random.key(seed), {"coef": dist.Normal(), "coupling": dist.Normal()}
    diisjax.fit(key, models.Joint(members, prior=prior)).save(tmp_path / "fit.npz")
    fitted = diisjax.load(tmp_path / "fit.npz")
    draws = diisjax.sample(key, fitted, 10_000)
    log_evidence = assert_follows(draws, log_density, 0.025, 60_000)
    found = diisjax.evidence(key, fitted)
    assert found.log == pytest.approx(log_evidence, abs=0.04 + 2.5 * found.error)
    assert set(np.unique(diisjax.predict(key, fitted, draws, 32)["1"])) == {0, 1}

    theta, z = draws.to_dataframe().to_numpy()[:2000], np.asarray(members[-1].data)
    pulls = np.c_[x, (ties["advice"] + ties["advice"].T) @ z, ties["contact"] @ z]
    chances = analysis.fitted_probabilities(fitted, draws, group="7").mean
    np.testing.assert_allclose(chances, special.expit(pulls @ theta.T).mean(1), atol=1e-6)
