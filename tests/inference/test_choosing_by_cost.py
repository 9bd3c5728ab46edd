"""A questionnaire is summed or simulated, whichever is cheaper, and is right either way."""

import jax
import numpy as np
import pytest

import diisjax
from diisjax import Settings, models
from diisjax.inference import routes
from diisjax.modelling.reduction import Summed
from diisjax.normalizer import means
from diisjax.normalizer.quadratic import NearlyComplete
from diisjax.normalizer.rows import ByRows
from tests.helpers import KEY


def ratings(rows, items, categories, missing=0.0, seed=0):
    """They share one normal factor. Some rows lack one answer, and as many lack four."""
    generator = np.random.default_rng(seed)
    latent = 0.6 * generator.normal(size=(rows, 1)) + 0.8 * generator.normal(size=(rows, items))
    answers = np.digitize(latent, np.linspace(-1.3, 1.3, categories - 1)) * 1.0
    count = int(missing * rows * items / 5)
    for row in range(2 * count):
        answers[row, generator.permutation(items)[: 1 if row < count else 4]] = np.nan
    return models.OrdinalNetwork(answers)


@pytest.mark.parametrize(
    ("data", "settings", "kinds"),
    [
        ((1000, 5, 4), Settings(), [Summed]),
        ((1000, 8, 7), Settings(), [ByRows]),
        ((1000, 8, 7), Settings(error=0.001), [Summed]),
        ((40, 8, 7), Settings(), [Summed]),
        ((1000, 5, 3, 0.02), Settings(), [Summed, Summed]),
        ((1000, 8, 7, 0.02), Settings(), [ByRows, NearlyComplete]),
        ((1000, 8, 7, 0.1), Settings(), [ByRows, Summed]),
    ],
)
def test_the_choice(data, settings, kinds):
    assert [type(way) for way in routes.ways_for(ratings(*data), settings)] == kinds


@pytest.fixture
def always_simulating(monkeypatch):
    monkeypatch.setattr(routes, "_COST_OF_FITTING", -1e9)


@pytest.mark.slow
@pytest.mark.method
def test_a_few_missing_answers_give_the_exact_posterior(monkeypatch, tmp_path):
    model = ratings(800, 5, 4, missing=0.035)
    exact = diisjax.sample(KEY, model, 100_000).to_dataframe()
    monkeypatch.setattr(routes, "_COST_OF_FITTING", -1e9)
    for seed in range(3):
        diisjax.fit(jax.random.key(seed), model).save(tmp_path / "fit.npz")
        fitted = diisjax.load(tmp_path / "fit.npz")
        assert fitted.seen.mean.atoms is None
        draws = diisjax.sample(KEY, fitted, 50_000)
        found = draws.to_dataframe()
        assert draws.report.ok
        np.testing.assert_allclose((found.mean() - exact.mean()) / exact.std(), 0, atol=0.03)
        np.testing.assert_allclose(found.std(), exact.std(), rtol=0.02)


@pytest.mark.slow
@pytest.mark.method
def test_the_sum_takes_over_if_the_surrogate_fails(always_simulating):
    fitted = diisjax.fit(KEY, ratings(200, 4, 3), Settings(tolerance=1e-6, max_rounds=2))
    assert isinstance(fitted.whole, Summed)
    assert fitted.report.ok


@pytest.mark.slow
def test_many_rows_need_fewer_atoms():
    def used(rows):
        fitted = diisjax.fit(KEY, ratings(rows, 10, 6))
        assert fitted.report.ok
        return np.sum(fitted.whole.mean.atoms.log_weights > means.UNUSED / 2)

    assert used(5000) == 2048 < 4000 < used(200)
