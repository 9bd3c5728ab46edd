"""Eager calls, `jit` and `vmap` are the same pure function of the key."""

import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pytest

import diisjax
from diisjax import models
from examples import exact, own_models
from tests.helpers import KEY, UNIT_SQUARE, assert_matches, pick


def test_jit_on_a_raw_model_gives_the_eager_draws(ising):
    """Up to the rounding of the float32 normals that give the proposals their direction."""
    jitted = jax.jit(diisjax.sample, static_argnums=2)(KEY, ising, 10_000)
    assert jitted.report.ok
    np.testing.assert_allclose(
        jitted["field"], diisjax.sample(KEY, ising, 10_000)["field"], atol=1e-6
    )


def test_sampling_a_model_is_fitting_and_then_sampling(ising, fitted):
    direct, later = (diisjax.sample(KEY, source, 50_001) for source in (ising, fitted))
    np.testing.assert_array_equal(direct["coupling"], later["coupling"])


def test_few_draws_from_a_raw_model_differ_from_a_fit_by_rounding_alone(ising, fitted):
    """They come from code that is compiled in haste."""
    direct, later = (diisjax.sample(KEY, source, 10_000) for source in (ising, fitted))
    np.testing.assert_allclose(direct["coupling"], later["coupling"], atol=1e-6)


@pytest.mark.slow
def test_vmap_over_keys_and_data_sets(flat_prior, solver):
    """The models are built under the trace."""
    generator = np.random.default_rng(3)
    lattices = np.array([exact.draw_lattice(generator, (8, 8), 0.1, j) for j in (0.1, 0.7)])
    sample = jax.vmap(lambda key, y: diisjax.sample(key, models.Ising(y, flat_prior), 10_000))
    draws = jax.jit(sample)(jax.random.split(KEY), lattices)
    assert draws.report.ok.tolist() == [True, True]
    assert "2 x 10,000 draws" in repr(draws)
    for index, lattice in enumerate(lattices):
        assert_matches(pick(draws, index), solver.posterior(lattice))


@pytest.mark.slow
def test_vmap_over_stacked_models_without_jit():
    patterns = np.random.default_rng(0).random((2, 12, 2))
    each = [models.Strauss(points, 0.1, UNIT_SQUARE) for points in patterns]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    draws = jax.vmap(lambda model: diisjax.sample(KEY, model, 5000))(stacked)
    for index, model in enumerate(each):
        np.testing.assert_allclose(
            draws["beta"][index].mean(), diisjax.sample(KEY, model, 5000)["beta"].mean(), rtol=0.03
        )


ANSWERS = np.random.default_rng(0).random((40, 4)) < 0.5
FAMILIES = {
    "IsingNetwork": lambda: models.IsingNetwork(ANSWERS),
    "ERGM": lambda: models.ERGM(nx.wheel_graph(7), "edges + gwesp(0.5, fixed=TRUE)"),
    "tiny ERGM": lambda: models.ERGM(nx.house_graph(), "edges + triangle"),
    "Potts": lambda: models.Potts(np.kron(np.eye(2), np.ones((3, 3))), 3),
    "Autologistic": lambda: models.Autologistic(ANSWERS[:, 0], nx.cycle_graph(40)),
    "OrdinalNetwork": lambda: models.OrdinalNetwork(
        np.where(ANSWERS[:, 3:], np.nan, ANSWERS[:, :2] + ANSWERS[:, 1:3] * 1)
    ),
    "PointProcess": lambda: models.PointProcess(
        np.random.default_rng(0).random((30, 2)), UNIT_SQUARE, "Geyer(0.05, 1)"
    ),
    "HiddenPotts": lambda: models.HiddenPotts(
        np.kron(np.eye(2), np.ones((5, 5))) + np.random.default_rng(0).normal(0, 0.2, (10, 10)), 2
    ),
    "Custom": lambda: own_models.truncated_t(np.arange(1.0, 5, 0.2)),
    "Density": lambda: models.Density(lambda params: -(params["x"] ** 4), {"x": 0.5}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_under_jit_saved_and_differentiated(name, tmp_path):
    model = FAMILIES[name]()
    fitted = jax.jit(diisjax.fit)(KEY, model)
    fitted.save(tmp_path / "fit")
    loaded = diisjax.load(tmp_path / "fit", model)
    draws = diisjax.sample(KEY, loaded, 10_000)
    assert draws.report.ok
    # Stein's identity: under any density that vanishes at its ends, E[(x - mean) score] = -1.
    scores = jax.vmap(jax.grad(diisjax.log_density, 1), (None, 0))(loaded, draws.params)
    for parameter, values in draws.params.items():
        products = (values - values.mean(0)) * scores[parameter]
        np.testing.assert_allclose(products.mean(0), -1, atol=0.12)


@pytest.mark.parametrize("law", [dist.Normal(0, 1), dist.LogNormal(0, 1), dist.Uniform(0, 1)])
def test_a_jit_may_close_over_a_model_that_came_out_of_another(law):
    """Such a model holds JAX arrays, whose operators give tracers inside a jit."""
    model = models.Ising([[1, -1]], {"coupling": law})
    z, passed_on = np.array([[0.3, -0.4]]), jax.jit(lambda model: model)(model)
    found = jax.jit(lambda z: passed_on.prior.constrain(z)[0])(z)
    np.testing.assert_allclose(found, model.prior.constrain(z)[0])


def test_vmap_over_keys_on_a_fit(fitted):
    keys = jax.random.split(KEY, 3)
    draws = jax.vmap(lambda key: diisjax.sample(key, fitted, 100))(keys)
    np.testing.assert_allclose(draws["field"][2], diisjax.sample(keys[2], fitted, 100)["field"])
    assert len(np.unique(draws["field"])) == 300


def test_a_longer_run_begins_with_the_shorter(fitted, draws):
    longer = diisjax.sample(jax.random.key(1), fitted, 50_001)["field"]
    np.testing.assert_allclose(longer[:10_000], draws["field"], atol=1e-14)
    assert len(np.unique(longer)) == 50_001


def test_raw_keys_work_too(fitted, draws):
    np.testing.assert_array_equal(
        diisjax.sample(jax.random.PRNGKey(1), fitted, 10_000)["field"], draws["field"]
    )


def test_new_data_of_the_same_shape_compiles_nothing(ising, flat_prior, caplog):
    diisjax.sample(KEY, ising, 10_000)
    other = exact.draw_lattice(np.random.default_rng(9), (8, 8), -0.2, 0.2)
    with jax.log_compiles():
        diisjax.sample(KEY, models.Ising(other > 0, flat_prior), 10_000)
    assert not [record for record in caplog.records if "Compiling" in record.message]


def test_progress_is_shown_only_when_wanted(fitted, capsys):
    diisjax.sample(KEY, fitted, 10_000)
    assert capsys.readouterr().err == ""
    diisjax.sample(KEY, fitted.model, 10_000, progress=True)
    assert "round 2" in capsys.readouterr().err


def test_progress_is_shown_on_a_terminal(fitted, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    diisjax.sample(KEY, fitted, 10_000)
    assert "drawing" in capsys.readouterr().err
