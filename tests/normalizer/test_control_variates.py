"""Control variates, and tables with fewer rows, against exact gradients of log C."""

import jax
import numpy as np
import pytest

import diisjax
from diisjax import models
from diisjax.inference.routes import ways_for
from diisjax.modelling.reduction import Summed, target_of
from diisjax.normalizer import mixing, rows
from diisjax.normalizer.batches import Batch, Recording
from diisjax.normalizer.control_variates import adjusted_means
from diisjax.simulation.chains import simulate

GENERATOR = np.random.default_rng


def ratings(seed, count):
    return GENERATOR(seed).integers(0, [3, 2, 4, 3], (count, 4)) * 1.0


def table():
    answers = ratings(0, 500)
    answers[:50] = np.nan  # Rows with no answer count in neither normalizer.
    return models.OrdinalNetwork(answers)


def groups():
    return models.Joint([table(), models.OrdinalNetwork(ratings(1, 100))], ["interaction"])


@pytest.mark.parametrize(
    ("build", "details"),
    [
        (table, {}),
        (groups, {}),
        (table, {"detailed_points": 64}),
        (groups, {"detailed_points": 64, "keeps_states": True}),
    ],
)
def test_the_adjusted_means_are_unbiased_and_far_more_exact(build, details):
    model = build()
    fewer = model.independent_rows.with_fewer(0.1)
    share = sum(fewer.independent_rows.sizes) / sum(model.independent_rows.sizes)
    theta = 0.15 + 0.01 * GENERATOR(2).normal(size=(128, model.prior.size))
    exact = jax.jit(jax.grad(lambda x: model.exact_sum.log_normalizer(x).sum()))(theta)
    recording = Recording(10, has_controls=True, row_share=share, **details)
    batch = simulate(np.uint64(0), fewer, theta, np.int64(3), 10, recording)

    errors = (np.asarray(batch.chain_means) - exact[:, None]).reshape(512, -1)
    assert share < 0.15
    assert len(batch.statistics) == details.get("detailed_points", 128)
    assert abs(np.corrcoef(errors[:256].ravel(), errors[256:].ravel())[0, 1]) < 0.1
    assert batch.mixing.ok
    assert np.abs(errors.mean(0) / errors.std(0)).max() < 3.8 / 512**0.5
    # Ten independent tables of the full size would leave a tenth of the variance.
    assert (errors.var(0) / np.diagonal(batch.covariance)).max() < 0.03


@pytest.mark.slow
@pytest.mark.method
@pytest.mark.parametrize("fit", [diisjax.fit, jax.jit(diisjax.fit, static_argnums=2)])
def test_a_design_that_is_enlarged_for_a_small_error_reaches_it(fit):
    """An error g in the gradient of log C shifts the posterior means by Cov(theta) E[g]."""
    generator = GENERATOR(9)
    answers = generator.logistic(size=(300, 9)) < generator.normal(size=(300, 1))
    model = models.IsingNetwork(answers)
    settings = diisjax.Settings(exact_sums=False, error=0.004, sampler="chains")
    (route,) = ways_for(model, settings)
    assert route.points > 4 * route.recording.detailed_points

    for key in jax.random.split(jax.random.key(0), 4):
        fitted = fit(key, model, settings)
        theta = diisjax.sample(key, fitted, 8000).to_dataframe().to_numpy()
        exact = target_of(model, Summed())
        gradients = jax.grad(
            lambda at, own=fitted.target, exact=exact: (
                own.log_likelihood(at) - exact.log_likelihood(at)
            ).sum()
        )(theta)
        shifts = np.cov(theta.T) @ np.mean(gradients, 0) / theta.std(0)
        assert fitted.report.ok
        assert fitted.report.surrogate_error <= 0.004
        assert np.sqrt(np.mean(shifts**2)) < 1.3 * fitted.report.surrogate_error


def adjusted(scores, controls):
    given = scores.mean(2), controls.mean(2), np.concatenate([scores, controls], -1)
    return np.asarray(jax.jit(adjusted_means)(*given, np.eye(scores.shape[-1])))


def test_useless_control_variates_add_no_noise_and_hide_none():
    scores, controls = GENERATOR(3).normal(size=(2, 64, 4, 10, 300))
    assert adjusted(scores, controls).var() == pytest.approx(scores.mean(2).var(), rel=0.002)


def test_a_rare_event_in_one_half_gets_no_wild_coefficient():
    controls, noise = GENERATOR(4).normal(size=(2, 64, 4, 10, 3))
    controls[..., 2] *= 1e-6
    controls[0, 0, 0, 2] = 1
    found = adjusted(controls + 0.1 * noise, controls)
    assert np.abs(found[0, 0]).max() < 3 / 10**0.5  # No worse than without control variates.
    assert found[1:].std() < 1.15 * 0.1 / 10**0.5


def test_a_bias_that_only_the_sharper_means_show_counts():
    runs = GENERATOR(5).normal(size=(128, 4, 10, 3))
    sharper = 0.2 * GENERATOR(6).normal(size=(128, 4, 3))
    assert mixing.measure_mixing(runs, runs.mean(2), np.False_, sharper).ok
    sharper[:, 3, 1] += 0.2
    assert not mixing.measure_mixing(runs, runs.mean(2), np.False_, sharper).ok


@pytest.mark.filterwarnings("ignore:.*same answers")
def test_chains_that_stay_in_their_own_phase_do_not_pass():
    """The pseudo-likelihood's score has mean 0 within each phase, and so would hide them."""
    model = models.IsingNetwork(np.repeat([[0] * 8, [1] * 8], 32, 0))
    theta = np.tile(np.r_[[-10.5] * 8, [3.0] * 28], (32, 1))
    batch = simulate(np.uint64(0), model, theta, np.int64(1), 10, Recording(10, has_controls=True))
    assert not batch.mixing.is_usable


def test_an_earlier_batch_loses_weight_if_its_residuals_are_biased():
    """Control variates leave so little noise that a design which lay elsewhere would show."""
    eta, *residuals = GENERATOR(7).normal(size=(4, 128, 400))
    residuals[2] += 0.3 * GENERATOR(8).normal(size=400)
    batch = Batch(eta, eta, None, None, np.eye(400), *[None] * 4)
    weights, relevance = rows._batch_weights(np.array(residuals), (batch,) * 3)
    np.testing.assert_allclose(weights, [1, 1, 1 / (1 + 128 * 0.3**2)], rtol=0.25)
    np.testing.assert_allclose(relevance, weights, rtol=0.05)
