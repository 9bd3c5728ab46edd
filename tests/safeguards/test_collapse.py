"""A mode in which one hidden label takes every pixel must be weighed."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import diisjax
from diisjax import models
from diisjax.families.lattices.collapse import (
    _collapsed,
    _weakly_coupled,
    collapsed_share,
    share_from,
)
from diisjax.modelling.parts import Fitted
from diisjax.modelling.reduction import BoundFunction
from diisjax.runtime.blocks import ALONE
from diisjax.samplers.population import scatter
from diisjax.simulation.exact_search import locate_mode
from examples import exact

PRIOR = {
    "coupling": dist.HalfNormal(2.0),
    "mean": dist.Normal(0.5, 1.0),
    "sd": dist.LogNormal(-1.0, 0.5),
}


def strip(seed):
    generator = np.random.default_rng(seed)
    labels = (generator.random((100, 1)) < 0.5) ^ (generator.random((100, 3)) < 0.35)
    return generator.normal(labels, 0.4)


def log_evidence(model, centre, scale, is_counted):
    """By importance sampling on the transfer matrix, from a proposal that adapts."""
    centre, shape = np.array(centre), np.diag(scale) ** 2
    for seed in range(3):
        proposal = stats.multivariate_t(centre, shape, df=5, seed=seed)
        theta = proposal.rvs(3000)
        theta = theta[~np.array(jax.vmap(model.prior.excludes)(theta)) & is_counted(theta[:, 0])]
        parts = theta[:, 0], theta[:, 1:3], theta[:, 3:]
        logs = exact.hidden_strip_log_likelihood(model.image, *parts) - proposal.logpdf(theta)
        logs += np.array(jax.vmap(model.log_prior)(theta))
        weights = special.softmax(logs)
        centre, shape = weights @ theta, 1.3 * np.cov(theta.T, aweights=weights) + 1e-5 * np.eye(5)
    return special.logsumexp(logs) - np.log(3000)


def exact_share(model):
    mean, sd = model.image.mean(), model.image.std()
    fitted = log_evidence(
        model, [0.2, 0, 1, 0.5, 0.5], [0.1, 0.1, 0.1, 0.07, 0.07], lambda b: b < 1
    )
    far = [
        log_evidence(model, centre, scale, lambda b: b > 1)
        for centre, scale in (
            ([2.5, mean, mean + 0.8, sd, 0.4], [1, 0.05, 0.6, 0.04, 0.2]),
            ([2.5, mean - 0.8, mean, 0.4, sd], [1, 0.6, 0.05, 0.2, 0.04]),
        )
    ]
    return special.expit(np.logaddexp(*far) - fitted)


def test_the_collapsed_likelihood_is_that_of_a_high_coupling():
    image = strip(0)[:20]
    image[3, 1] = np.nan
    theta = np.array([[6.0, 0.4, 3.0, 0.7, 0.3]])
    expected = exact.hidden_strip_log_likelihood(image, theta[:, 0], theta[:, 1:3], theta[:, 3:])
    found = jax.jit(_collapsed)(models.HiddenPotts(image, 2), theta[0])
    # One label's mode stands for both, and for as much again with stray pixels.
    np.testing.assert_allclose(found - np.log(4), expected[0], atol=1e-3)


def test_the_likelihood_at_weak_coupling_is_exact_to_first_order():
    image = strip(0)[:20]
    theta = np.array([[coupling, 0.1, 0.9, 0.4, 0.5] for coupling in (1e-9, 1e-4, 0.2)])
    expected = exact.hidden_strip_log_likelihood(image, theta[:, 0], theta[:, 1:3], theta[:, 3:])
    found = jax.jit(jax.vmap(_weakly_coupled, (None, 0)))(models.HiddenPotts(image, 2), theta)
    assert found[0] == pytest.approx(expected[0], abs=1e-3)
    assert found[1] - found[0] == pytest.approx(expected[1] - expected[0], rel=0.01)
    np.testing.assert_allclose(found[2], expected[2], atol=0.1)


def test_bridges_that_did_not_mix_leave_the_mode_in_doubt():
    log_odds = np.array([-20.0, -5, 2])
    np.testing.assert_allclose(share_from(log_odds, np.True_), special.expit(log_odds), atol=1e-12)
    np.testing.assert_allclose(
        share_from(log_odds, np.False_), special.expit([-20, 0, 2]), atol=1e-12
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diisjax.UntrustedWarning")
@pytest.mark.parametrize(("seed", "matters"), [(0, True), (1, False)])
def test_its_share_is_reported_within_a_factor_of_three(seed, matters):
    model = models.HiddenPotts(strip(seed), 2, PRIOR)
    expected = exact_share(model)
    assert (expected > 0.05) == matters
    for key in range(2):
        fitted = diisjax.fit(jax.random.key(key), model)
        report, couplings = fitted.report, model.prior.constrain(fitted.design)[0][:, 0]
        # The share is that of the mode in which the fit did not end.
        left_out = 1 - expected if np.median(couplings) > 1 else expected
        assert abs(special.logit(report.other_modes) - special.logit(left_out)) < np.log(3)
        assert ("another mode" in report.message) == matters


def one_label_posterior(model, z):
    theta, log_jacobian = model.prior.constrain(z)
    return jax.vmap(lambda one: _collapsed(model, one) + model.log_prior(one))(theta) + log_jacobian


@pytest.mark.slow
def test_a_fit_that_ended_with_one_label_is_told_of_the_mode_that_it_left():
    model, key = models.HiddenPotts(strip(0), 2, PRIOR), np.uint64(0)
    peak = locate_mode(model, BoundFunction(_collapsed, model), ALONE)
    population = scatter(key, peak.trial[0], peak.covariance, 256)
    target = jax.tree_util.Partial(one_label_posterior, model)
    share = collapsed_share(key, Fitted(model, target, population, 1), ALONE)
    assert abs(special.logit(share) - special.logit(1 - exact_share(model))) < np.log(3)
