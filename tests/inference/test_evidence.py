"""Evidence and Bayes factors, against enumeration."""

import dataclasses

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import diisjax
from diisjax import InputError, models
from diisjax.inference import routes
from examples import exact
from tests.helpers import KEY, UNIT_SQUARE
from tests.inference.test_posteriors import graphs_on_five_nodes

pytestmark = pytest.mark.method


def assert_close(found, truth):
    assert found.ok
    assert abs(found.log - truth) < min(0.15, 3.5 * found.error)


@pytest.mark.parametrize("coupling", [0.3, 0.7])
def test_a_lattice(coupling, flat_prior, solver):
    lattice = exact.draw_lattice(np.random.default_rng(0), (8, 8), 0.02, coupling)
    fitted = diisjax.fit(KEY, models.Ising(lattice, flat_prior))
    assert_close(diisjax.evidence(KEY, fitted), solver.log_evidence(lattice))


@pytest.mark.slow
def test_a_nested_pair_by_both_routes():
    graph, (ties, shared) = nx.house_x_graph(), graphs_on_five_nodes()
    graph.remove_edges_from([(2, 4), (3, 4)])
    statistics, grid = (
        np.column_stack([ties.sum(1), (ties * shared).sum(1) / 3]),
        exact.cells(-6, 6, 301),
    )
    eta = np.stack(np.meshgrid(grid, grid, indexing="ij"), -1)
    log_joint = (
        eta @ [6, 4]
        - exact.enumerated_log_c(statistics, eta)
        + (stats.norm.logpdf(grid) + np.log(12 / 301))[:, None]
    )
    truth = {
        "edges": special.logsumexp(log_joint[:, 150]),
        "triangle": special.logsumexp(log_joint + stats.norm.logpdf(grid) + np.log(12 / 301)),
    }
    prior = {"coef": dist.Normal()}
    larger = diisjax.fit(
        KEY, models.ERGM(graph, "edges + triangle", prior), diisjax.Settings(exact_sums=False)
    )
    found = diisjax.compare(KEY, {"edges": models.ERGM(graph, "edges", prior), "triangle": larger})
    for name, value in truth.items():
        assert_close(found.evidence[name], value)
    gain = truth["triangle"] - truth["edges"]
    assert found.summary()["probability"]["triangle"] == pytest.approx(
        special.expit(gain), abs=0.03
    )
    assert "width of the priors" in repr(found)
    assert len(diisjax.plots.comparison(found).axes[0].get_yticklabels()) == 2
    table = diisjax.inclusion(larger, diisjax.sample(KEY, larger, 40_000))
    assert np.log(table["Bayes factor"]["coef[triangle]"]) == pytest.approx(gain, abs=0.08)


def test_inclusion_at_the_end_of_a_support_and_far_from_all_draws(fitted, draws):
    generator = np.random.default_rng(0)
    params = {
        "field": generator.normal(0.5, 0.05, 20_000),
        "coupling": generator.beta(1, 5, 20_000),
    }
    table = diisjax.inclusion(fitted, dataclasses.replace(draws, params=params))
    assert table["bound"] == {"field": ">", "coupling": "="}
    assert table["Bayes factor"]["coupling"] == pytest.approx(1 / 5, rel=0.06)
    assert 30 < table["Bayes factor"]["field"] < 0.5 / stats.norm(0.5, 0.05).pdf(0)


def test_models_closer_than_their_errors_are_pointed_out(fitted):
    assert "the order is open" in repr(diisjax.compare(KEY, {"one": fitted, "same": fitted}))


def test_models_of_different_data_are_refused(ising, lattice):
    with pytest.raises(InputError, match="different data"):
        diisjax.compare(KEY, {"a": ising, "b": models.Ising(-lattice)})
    one, wider = (models.Strauss([[0.5, 0.5]], 0.1, [[0, side], [0, 1]]) for side in (1, 2))
    with pytest.raises(InputError, match="different data"):
        diisjax.compare(KEY, {"a": one, "b": wider})


@pytest.mark.slow
def test_a_custom_model_names_a_point_where_c_is_known(fitted):
    y = np.array([3, 1, 4, 1, 5])

    def build(law, **known):
        step = lambda key, params, y: jax.random.poisson(key, params["rate"], y.shape)  # noqa: E731
        return models.Custom(
            y,
            {"rate": law},
            step,
            statistics=jnp.sum,
            natural=lambda p: jnp.log(p["rate"]),
            **known,
        )

    own = diisjax.fit(KEY, build(dist.Gamma(1, 1), known=({"rate": 1.0}, 5.0)))
    assert_close(diisjax.evidence(KEY, own), special.gammaln(15) - 15 * np.log(6))
    with pytest.raises(InputError, match="known="):
        diisjax.evidence(KEY, dataclasses.replace(own, model=build(dist.Gamma(1, 1))))
    flat = dist.ImproperUniform(dist.constraints.positive, (), ())
    with pytest.raises(InputError, match="proper prior"):
        diisjax.evidence(KEY, dataclasses.replace(own, model=build(flat)))


@pytest.mark.slow
def test_a_hard_core_that_leaves_room_for_one_point():
    model = models.PointProcess(
        [[0.5, 0.5]], UNIT_SQUARE, "Hardcore(2)", prior={"coef": dist.Normal()}
    )
    grid = exact.cells(-8, 8, 800)
    truth = np.log(np.mean(16 * stats.norm.pdf(grid) * special.expit(grid))) + 1
    assert_close(diisjax.evidence(KEY, diisjax.fit(KEY, model)), truth)


def test_a_fit_that_is_not_ok_gives_evidence_that_is_not(fitted):
    spoiled = dataclasses.replace(
        fitted, report=dataclasses.replace(fitted.report, mixed=np.False_)
    )
    with pytest.warns(diisjax.UntrustedWarning, match="does not mix"):
        assert not diisjax.evidence(KEY, spoiled).ok


def test_a_smaller_error_can_be_asked_for(fitted, lattice, solver):
    usual, finer = (diisjax.evidence(KEY, fitted, error=error) for error in (None, 0.005))
    assert finer.error < 0.75 * usual.error
    assert_close(finer, solver.log_evidence(lattice))
    with pytest.raises(InputError, match="error must be positive"):
        diisjax.evidence(KEY, fitted, error=0)


@pytest.mark.slow
def test_a_simulated_questionnaire_still_has_its_sum(monkeypatch):
    monkeypatch.setattr(routes, "_COST_OF_FITTING", 0.0)
    monkeypatch.setattr(routes, "_is_cheaper", lambda *_: True)
    model = models.IsingNetwork(np.random.default_rng(0).random((300, 5)) < 0.4)
    simulated = diisjax.fit(KEY, model)
    monkeypatch.undo()
    found, truth = (diisjax.evidence(KEY, own) for own in (simulated, diisjax.fit(KEY, model)))
    assert simulated.report.rounds > 0
    assert found.error < 0.02
    assert found.log == pytest.approx(truth.log, abs=0.05)


@pytest.mark.slow
def test_gradients_shape_the_normal_in_many_dimensions():
    """Each of 120 plots has its own intensity, so the integral is a product of gamma functions."""
    counts = np.random.default_rng(0).integers(20, 60, 120)

    def log_density(params):
        return jnp.sum(counts * params["rate"] - jnp.exp(params["rate"]))

    model = models.Density(log_density, {"rate": np.log(counts)})
    found = diisjax.evidence(KEY, diisjax.fit(KEY, model))
    assert found.error < 0.02
    assert_close(found, special.gammaln(counts).sum())


def test_under_jit(fitted, lattice, solver):
    assert_close(jax.jit(diisjax.evidence)(KEY, fitted), solver.log_evidence(lattice))
