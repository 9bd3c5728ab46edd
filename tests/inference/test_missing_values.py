"""Missing and hidden values, against sums over every way to fill them in."""

import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import diisjax
from diisjax import InputError, Settings, models
from diisjax.families.answers import missing
from examples import exact
from tests.helpers import KEY, assert_follows, assert_matches
from tests.inference.test_posteriors import graphs_on_five_nodes
from tests.models.test_sums import every_row

pytestmark = pytest.mark.method

NAN = np.nan
SPINS = np.array([[1, 1, NAN, -1], [1, NAN, NAN, -1], [1, 1, -1, 1]])


def check(
    model, states, statistics, seen, *grids, imputed=lambda data: data.reshape(len(data), -1)
):
    """The posterior, the evidence and the imputations, under a standard normal prior."""
    agree = ((states == seen) | np.isnan(seen)).all(1)
    eta = np.stack(np.meshgrid(*grids, indexing="ij"), -1)
    log_seen = exact.enumerated_log_c(statistics[agree], eta)
    log_posterior = (
        log_seen - exact.enumerated_log_c(statistics, eta) + stats.norm.logpdf(eta).sum(-1)
    )
    fitted = diisjax.fit(KEY, model)
    draws = diisjax.sample(KEY, fitted, 10_000)
    assert_matches(
        draws, dict(zip(draws.columns(), exact.marginals(log_posterior, *grids), strict=True))
    )
    assert f"Missing: {np.isnan(seen).sum()} of {len(seen)} values" in repr(draws)

    found = diisjax.evidence(KEY, fitted)
    cell = np.prod([grid[1] - grid[0] for grid in grids])
    assert found.ok
    assert found.log == pytest.approx(special.logsumexp(log_posterior) + np.log(cell), abs=0.13)

    chances = np.exp(eta @ statistics[agree].T - log_seen[..., None])
    chances = np.tensordot(special.softmax(log_posterior), chances, len(grids))
    filled = imputed(diisjax.impute(KEY, fitted, draws, 8000))
    assert (filled == seen)[:, ~np.isnan(seen)].all()
    sd = np.sqrt(chances @ states[agree] ** 2 - (chances @ states[agree]) ** 2 + 1e-9)
    np.testing.assert_array_less(np.abs(filled.mean(0) - chances @ states[agree]), 0.045 * sd)
    return fitted, draws


GRID = exact.cells(-5, 5, 125)


@pytest.mark.slow
def test_ising_with_gaps_and_a_mask():
    sea = np.zeros((3, 4), bool)
    sea[2, 3] = True
    states = np.pad(exact.all_states(11), ((0, 0), (0, 1)))
    model = models.Ising(SPINS, dict.fromkeys(["field", "coupling"], dist.Normal()), mask=sea)
    statistics = exact.ising_statistics(states.reshape(-1, 3, 4))
    fitted, draws = check(
        model,
        states[:, :11],
        statistics,
        SPINS.ravel()[:11],
        GRID,
        GRID,
        imputed=lambda data: data.reshape(-1, 12)[:, :11],
    )
    assert np.isnan(diisjax.predict(KEY, fitted, draws, 5)[:, 2, 3]).all()
    assert diisjax.predictive_check(KEY, fitted, draws).observed["sum of spins"] > model.observed[0]


@pytest.mark.slow
def test_autologistic_with_gaps():
    graph, x, states = nx.wheel_graph(12), np.linspace(-1, 2, 12), exact.all_states(12)
    statistics = np.column_stack(
        [states @ x, (states @ nx.to_numpy_array(graph) * states).sum(1) / 2]
    )
    model = models.Autologistic(
        SPINS.ravel(), graph, x, dict.fromkeys(["coef", "coupling"], dist.Normal())
    )
    check(model, states, statistics, SPINS.ravel(), GRID, GRID)


@pytest.mark.slow
def test_potts_with_gaps():
    labels, states = (
        np.array([[0, 0, NAN], [NAN, 0, 2], [1, NAN, 2]]),
        exact.all_states(9, (0, 1, 2)),
    )
    y = states.reshape(-1, 3, 3)
    equal = (np.diff(y, axis=1) == 0).sum((1, 2)) + (np.diff(y, axis=2) == 0).sum((1, 2))
    check(
        models.Potts(labels, 3, prior={"coupling": dist.Normal()}),
        states,
        equal[:, None],
        labels.ravel(),
        exact.cells(-5, 5, 500),
    )


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["edges + triangle", "edges"])
def test_a_network_with_unseen_ties(formula):
    graph, upper, (ties, shared) = nx.house_graph(), np.triu_indices(5, 1), graphs_on_five_nodes()
    graph.add_edges_from([(0, 3), (2, 3), (1, 4)], na=True)
    model = models.ERGM(graph, formula, {"coef": dist.Normal()})
    statistics = np.column_stack([ties.sum(1), (ties * shared).sum(1) / 3])[
        :, : len(model.observed)
    ]
    assert np.isnan(model.data[upper]).sum() == 3
    check(
        model,
        ties,
        statistics,
        model.data[upper],
        *[GRID] * len(model.observed),
        imputed=lambda data: data[:, *upper],
    )


@pytest.mark.parametrize(
    ("sizes", "exact_sums", "lists_gaps"),
    [
        ((2, 2, 2, 2), True, True),
        pytest.param((3, 2, 3), False, True, marks=pytest.mark.slow),
        pytest.param((3, 2, 3), True, True, marks=pytest.mark.slow),
        pytest.param((2, 2, 2, 2), True, False, marks=pytest.mark.slow),
    ],
)
def test_answers_with_gaps(sizes, exact_sums, lists_gaps, monkeypatch):
    if not lists_gaps:
        monkeypatch.setattr(missing, "_MOST_COMPLETIONS", 0)
    (rows, statistics), generator = every_row(sizes), np.random.default_rng(0)
    truth = generator.normal(0, 0.4, statistics.shape[1])
    table = 1.0 * generator.choice(rows, 120, p=special.softmax(statistics @ truth))
    table[generator.random(table.shape) < 0.2] = table[0] = NAN
    prior = dict.fromkeys(["threshold", "interaction"], dist.Normal())
    shift = max(sizes) - 2
    model = (models.OrdinalNetwork if shift else models.IsingNetwork)(table + shift, prior)
    agree = ((table[:, None] == rows) | np.isnan(table[:, None])).all(2)
    fitted = diisjax.fit(KEY, model, Settings(exact_sums=exact_sums))
    draws = diisjax.sample(KEY, fitted, 10_000)

    def log_density(theta):
        return np.log(special.softmax(theta @ statistics.T, 1) @ agree.T).sum(
            1
        ) + stats.norm.logpdf(theta).sum(1)

    log_evidence = assert_follows(draws, log_density, count=100_000)
    assert diisjax.evidence(KEY, fitted).log == pytest.approx(log_evidence, abs=0.15)
    chances = (
        special.softmax(draws.to_dataframe().to_numpy()[:1000] @ statistics.T, 1)[:, None] * agree
    )
    expected = (chances / chances.sum(2, keepdims=True)).mean(0) @ rows
    gaps = (diisjax.impute(KEY, fitted, draws, 1000) - shift).mean(0) - expected
    assert np.abs(gaps).max() < 0.11
    assert abs(gaps.mean()) < 0.002


def test_a_noisy_strip_against_its_transfer_matrix():
    generator = np.random.default_rng(0)
    truth = exact.draw_lattice(generator, (40, 2), 0, 0.4) > 0
    image = 1.5 * truth + generator.normal(0, 0.5, truth.shape)
    image[7, 1] = NAN
    prior = {
        "coupling": dist.Normal(0.5, 0.5),
        "mean": dist.Normal(np.array([0, 1.5]), 0.2),
        "sd": dist.LogNormal(-0.7, 0.2),
    }
    fitted = diisjax.fit(KEY, models.HiddenPotts(image, 2, prior))

    def log_density(theta):
        total = exact.hidden_strip_log_likelihood(
            image, theta[:, 0], theta[:, 1:3], np.abs(theta[:, 3:])
        )
        own = stats.norm([0.5, 0, 1.5], [0.5, 0.2, 0.2]).logpdf(theta[:, :3]).sum(1)
        return total + own + stats.lognorm(0.2, scale=np.exp(-0.7)).logpdf(theta[:, 3:]).sum(1)

    draws = diisjax.sample(KEY, fitted, 10_000)
    log_evidence = assert_follows(draws, log_density, count=60_000)
    assert diisjax.evidence(KEY, fitted).log == pytest.approx(log_evidence, abs=0.15)
    labels = diisjax.impute(KEY, fitted, draws)
    assert np.mean((labels.mean(0) > 0.5) == truth) >= np.mean((image > 0.75) == truth) - 0.03
    check = diisjax.predictive_check(KEY, fitted, draws)
    assert 0.05 < check.summary()["p"]["sd of the pixels"] < 0.95
    assert len(diisjax.plots.labels(labels).axes) == 3


def test_complete_data_has_nothing_to_impute(fitted, draws):
    with pytest.raises(InputError, match="nothing to impute"):
        diisjax.impute(KEY, fitted, draws)


def test_gaps_under_a_trace_spoil_the_statistics_rather_than_pass_for_values():
    assert np.isnan(jax.jit(lambda y: models.Ising(y).observed)(SPINS)).all()
