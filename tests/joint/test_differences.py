"""Differences of single elements, the ranges of parameters, and priors that are cut off."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import special, stats

import diisjax
from diisjax.models import (
    Custom,
    HiddenPotts,
    IsingNetwork,
    Joint,
    NormalGamma,
    Strauss,
    Unnormalized,
)
from diisjax.results.evidence import _share_within_cut
from tests.helpers import UNIT_SQUARE

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
SAMPLES = RANDOM.normal(0, [[2], [9]], (2, 30))
slow = pytest.mark.slow


def log_f(model, theta):
    return float(model.energy(model.natural(jnp.asarray(theta, float)), model.observed))


def log_likelihood(model, theta):
    return log_f(model, theta) - float(model.exact_sum.log_normalizer(jnp.array([theta]))[0])


def test_single_elements_differ():
    prior = {"threshold": dist.Normal(0, np.array([1.0, 2, 3]))}
    tables = RANDOM.integers(2, size=(3, 9, 3))
    each = [IsingNetwork(table, prior, names=list("abc")) for table in tables]
    joint = Joint(each, ["interaction[a:c]", "threshold[c]", "threshold[b]"])
    labels = [p.labels for p in joint.prior.parameters[2:]]
    assert labels == [("1: b", "1: c", "2: b", "2: c"), ("1: a:c", "2: a:c")]
    assert_allclose(joint.prior.distributions["threshold_difference"].scale, [2, 3, 2, 3])
    theta = RANDOM.normal(size=12)
    thetas = np.tile(theta[:6], (3, 1))
    thetas[1:, 1:3] += theta[6:10].reshape(2, 2)
    thetas[1:, 4] += theta[10:]
    assert len(joint.observed) == 12
    assert log_likelihood(joint, theta) == pytest.approx(sum(map(log_likelihood, each, thetas)))


def normal_step(key, params, y):
    return params["sd"] * jax.random.normal(key, y.shape)


def normal_sample(y, prior):
    def log_likelihood(params, y):
        return -0.5 * jnp.sum((y / params["sd"]) ** 2)

    return Custom(y, {"sd": prior}, normal_step, log_likelihood=log_likelihood)


def spread_prior():
    numpyro.sample("sd", dist.Uniform(0, 20))
    numpyro.sample("sd_difference", dist.Normal(0, numpyro.sample("spread", dist.HalfNormal(1))))


@pytest.mark.parametrize(
    ("differ", "prior", "theta", "sds"),
    [
        ((), {"sd": dist.Uniform(0, 20)}, [12], [12, 12]),
        ("sd", None, [4, np.log(3)], [4, 12]),
        ("sd", {"sd": dist.Delta(4.0)}, [4, np.log(3)], [4, 12]),
        ("sd", spread_prior, [7, np.log(5)], [7, 35]),
    ],
)
def test_own_models_reach_all_that_the_joint_prior_does(differ, prior, theta, sds):
    joint = Joint([normal_sample(y, dist.Uniform(0, 5)) for y in SAMPLES], differ, prior)
    assert log_f(joint, theta) == pytest.approx(-0.5 * np.sum((SAMPLES / np.c_[sds]) ** 2))
    assert joint.prior_cut is None


def test_each_own_model_keeps_its_map_to_natural_parameters():
    def at_dose(y, dose):
        return Custom(
            y,
            {"slope": dist.Normal(0, 1)},
            lambda key, params, y: dose * params["slope"] + jax.random.normal(key, y.shape),
            statistics=lambda y: y.sum()[None],
            natural=lambda params: dose * params["slope"][None],
        )

    joint = Joint([at_dose(SAMPLES[0], 1.0), at_dose(SAMPLES[1], 3.0)])
    assert log_f(joint, [0.5]) == pytest.approx(0.5 * SAMPLES.sum(1) @ [1, 3])


def test_a_probability_stays_below_one():
    def coin(y):
        return Custom(
            y,
            {"p": dist.Beta(2, 2)},
            lambda key, params, y: jax.random.bernoulli(key, params["p"], y.shape) * 1,
            statistics=lambda y: y.sum()[None],
            natural=lambda params: jax.scipy.special.logit(params["p"])[None],
        )

    joint = Joint([coin(np.array([0, 1])), coin(np.array([1, 1]))], "p")
    assert np.isfinite(joint.log_prior(np.array([0.5, 0.6])))
    assert joint.log_prior(np.array([0.5, 0.8])) == -np.inf


def test_a_difference_keeps_the_labels_in_order():
    images = RANDOM.normal(np.repeat([0, 5], 2), 0.5, (2, 4, 4))
    prior = {"mean": dist.Normal(0, 1), "mean_difference": dist.Normal(0, 1)}
    joint = Joint([HiddenPotts(image, 2) for image in images], "mean", prior)
    assert np.isfinite(joint.log_prior(np.array([1, 0, 1, 1, 1, 0.5, 0])))
    assert joint.log_prior(np.array([1, 0, 1, 1, 1, 1.5, 0])) == -np.inf
    # The two data sets' steps between the means are normal, with correlation 2^-0.5. Given that the
    # first is positive, the second is so with probability 1/2 + arcsin(2^-0.5) / pi = 3/4.
    log_share, error = _share_within_cut(np.uint64(0), joint.prior, joint.prior_cut)
    assert abs(log_share - np.log(0.75)) < 4 * error < 0.01


def test_normal_samples_keep_their_conjugate_prior():
    each = [NormalGamma(y, 1.0, 2.0, 3.0) for y in SAMPLES]
    theta = np.array([0.3, 4.0])
    of_tau = stats.gamma.logpdf(4, 2, scale=1 / 3)
    assert Joint(each).log_prior(theta) == pytest.approx(of_tau + stats.norm.logpdf(0.3, 1, 0.5))
    replaced = Joint(each, prior={"psi": dist.Normal(0, 2)})
    assert replaced.log_prior(theta) == pytest.approx(of_tau + stats.norm.logpdf(0.3, 0, 2))


def by_density(y, prior):
    return Unnormalized(y, lambda p, y: -0.5 * (y / p["sd"]) ** 2, {"sd": prior}, constraints.real)


@slow
@pytest.mark.parametrize("sums", [True, False])
def test_a_difference_takes_an_sd_beyond_its_prior(sums):
    joint = Joint([by_density(y, dist.Uniform(0, 5)) for y in SAMPLES], "sd")
    draws = diisjax.sample(KEY, joint, 4000, diisjax.Settings(exact_sums=sums))
    sd, step = np.meshgrid(np.linspace(0.5, 5, 400), np.linspace(-1, 3, 400))
    sds = np.array([sd, sd * np.exp(step)])
    squares = np.sum(SAMPLES**2, 1)[:, None, None]
    weights = special.softmax((-30 * np.log(sds) - squares / 2 / sds**2).sum(0) - step**2 / 2)
    for name, grid in (("sd", sd), ("sd_difference", step)):
        assert abs(draws[name].mean() - np.sum(weights * grid)) < 0.07 * draws[name].std()


@slow
def test_a_parameter_that_its_members_hold_fixed_can_be_freed():
    """With the sd fixed, log f is affine in the other parameter, and has a statistic for it."""

    def sample(y):
        prior = {"shift": dist.Normal(0, 1), "sd": dist.Delta(1.0)}
        return Unnormalized(
            y, lambda p, y: p["shift"] * y - 0.5 * (y / p["sd"]) ** 2, prior, constraints.real
        )

    joint = Joint([sample(y) for y in SAMPLES], prior={"sd": dist.LogNormal(1, 1)})
    for shift, sd in ((0.0, 6.0), (0.02, 7.0)):
        exact = stats.norm.logpdf(SAMPLES, shift * sd**2, sd).sum()
        assert log_likelihood(joint, [shift, sd]) == pytest.approx(exact, abs=0.02)


@slow
def test_members_whose_statistics_come_in_another_order():
    def counts(y):
        return Custom(
            y,
            {"a": dist.Normal(0, 1), "b": dist.Normal(0, 1)},
            lambda key, p, y: jnp.array([p["b"], p["a"]]) + jax.random.normal(key, y.shape),
            statistics=lambda y: y.sum(0),
        )

    data = RANDOM.normal([[[0, 0]], [[0, 2]]], 1, (2, 20, 2))
    draws = diisjax.sample(KEY, Joint([counts(y) for y in data], "a"), 4000)
    precision = np.array([[41, 20], [20, 21]])
    exact = np.linalg.solve(precision, [data[..., 1].sum(), data[1, :, 1].sum()])
    assert_allclose([draws["a"].mean(), draws["a_difference"].mean()], exact, atol=0.03)


def multilevel_gamma():
    numpyro.sample("gamma_difference", dist.Normal(0, numpyro.sample("spread", dist.Uniform(1, 2))))
    numpyro.sample("beta", dist.LogNormal(np.log(0.01), 0.01))


@slow
@pytest.mark.parametrize("prior", [{"beta": dist.Delta(0.01)}, multilevel_gamma])
def test_the_evidence_allows_for_a_cut_prior(prior):
    """Patterns that hardly ever have two points say nothing of gamma, and so are Poisson's."""
    each = [Strauss([[0.5, 0.5]], 0.05, UNIT_SQUARE) for _ in range(4)]
    found = diisjax.evidence(KEY, diisjax.fit(KEY, Joint(each, "gamma", prior)))
    assert found.ok
    assert abs(found.log - 4 * (np.log(0.01) + 0.99)) < 3 * found.error < 0.4
