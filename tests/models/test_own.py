"""Users' own models: densities alone, NumPyro priors, and the check of a step."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaln
from numpyro.distributions import constraints
from scipy import special, stats

import diisjax
from diisjax import InputError, models
from tests.helpers import KEY, assert_follows, assert_matches, untrusted

slow = pytest.mark.slow
RANDOM = np.random.default_rng(0)
COUNTS = RANDOM.poisson(4000, 30)
BOTH_WAYS = pytest.mark.parametrize("sums", [True, pytest.param(False, marks=slow)])


def poisson(params, y):
    return y * jnp.log(params["rate"]) - gammaln(y + 1.0)


@pytest.mark.slow
@BOTH_WAYS
def test_counts_far_from_zero(sums, tmp_path):
    model = models.Unnormalized(
        COUNTS, poisson, {"rate": dist.Gamma(2, 1e-3)}, constraints.nonnegative_integer
    )
    diisjax.fit(KEY, model, diisjax.Settings(exact_sums=sums)).save(tmp_path / "fit.npz")
    fitted = diisjax.load(tmp_path / "fit.npz", model)
    draws = diisjax.sample(KEY, fitted, 10_000)
    assert_matches(draws, {"rate": stats.gamma(2 + COUNTS.sum(), scale=1 / (30 + 1e-3))})
    if sums:
        rows = diisjax.to_arviz(KEY, fitted, draws, 4)["log_likelihood"]["data"].values[0]
        np.testing.assert_allclose(
            rows, stats.poisson.logpmf(COUNTS, np.c_[draws["rate"]]), atol=1e-3
        )


@slow
@BOTH_WAYS
@pytest.mark.parametrize("support", ["positive", "simplex", "circular", "interval"])
def test_each_continuous_support(support, sums):
    random = np.random.default_rng(1)
    data, log_f, constraint, log_density = {
        "positive": (
            random.gamma(3, 1, 40),
            lambda p, y: (p["a"] - 1) * jnp.log(y) - y,
            constraints.positive,
            lambda y, a: stats.gamma.logpdf(y, a),
        ),
        "simplex": (
            random.dirichlet([3] * 3, 40),
            lambda p, y: (p["a"] - 1) * jnp.log(y).sum(),
            constraints.simplex,
            lambda y, a: (
                (a - 1) * np.log(y).sum(1) + special.gammaln(3 * a) - 3 * special.gammaln(a)
            ),
        ),
        "circular": (
            random.vonmises(0, 3, 40),
            lambda p, y: p["a"] * jnp.cos(y),
            constraints.circular,
            lambda y, a: stats.vonmises.logpdf(y, a),
        ),
        "interval": (
            random.beta(3, 2, 40),
            lambda p, y: (p["a"] - 1) * jnp.log(y) + jnp.log1p(-y),
            constraints.unit_interval,
            lambda y, a: stats.beta.logpdf(y, a, 2),
        ),
    }[support]
    model = models.Unnormalized(data, log_f, {"a": dist.LogNormal(1, 1)}, constraint)
    draws = diisjax.sample(KEY, model, 10_000, diisjax.Settings(exact_sums=sums))
    prior = stats.lognorm(1, scale=np.e)
    assert_follows(
        draws, lambda a: log_density(data, abs(a)).sum(1) + prior.logpdf(a[:, 0]), count=30_000
    )


@pytest.mark.parametrize(
    ("data", "log_f", "words"),
    [
        ([1.0, -2.0], lambda p, y: -p["a"] * y, "outside the support"),
        ([1.0, 2.0], lambda p, y: p["a"] * y, "cannot be normalized"),
        pytest.param([1.0, 2.0], lambda p, y: jnp.log(-y) * p["a"], "NaN", marks=slow),
    ],
)
def test_densities_that_are_none(data, log_f, words):
    with pytest.raises(InputError, match=words):
        models.Unnormalized(data, log_f, {"a": dist.LogNormal()}, constraints.positive)


@slow
def test_swapped_labels_are_not_passed_over():
    data = np.r_[RANDOM.normal(-3, 1, 40), RANDOM.normal(3, 1, 40)]
    log_f = lambda p, y: jax.nn.logsumexp(-((y - p["mean"]) ** 2) / 2)  # noqa: E731
    model = models.Unnormalized(
        data, log_f, {"mean": dist.Normal(0, 5).expand([2])}, constraints.real
    )
    assert "another mode" in untrusted(model, n=100).report.message


@pytest.mark.slow
def test_the_funnel_of_a_hierarchy():
    """With normal rows of known sd, the group means can be integrated out."""
    means, errors = (
        np.array([2.8, 0.8, -0.3, 0.7, -0.1, 0.1]),
        np.array([1.5, 1, 1.6, 1.1, 0.2, 1.1]),
    )

    def prior():
        numpyro.sample(
            "mean", dist.Normal(0.0, numpyro.sample("spread", dist.HalfNormal(2.0))).expand([6])
        )

    log_f = lambda p, y, x: -(((y - p["mean"][x["group"]]) / x["error"]) ** 2) / 2  # noqa: E731
    model = models.Unnormalized(
        means, log_f, prior, constraints.real, {"group": np.arange(6), "error": errors}
    )
    from examples import exact

    grid = exact.cells(0, 8, 4000)
    weights = stats.norm.pdf(means, 0, np.hypot(np.c_[grid], errors)).prod(1) * stats.halfnorm.pdf(
        grid, 0, 2
    )
    assert_matches(
        diisjax.sample(KEY, model, 10_000),
        {"spread": exact.Marginal(grid, weights / weights.sum())},
    )


@slow
def test_parameters_on_a_simplex_and_a_circle():
    kinds, angles = np.repeat([0, 1, 2], [5, 1, 9]), RANDOM.vonmises(3.1, 2, 12)
    prior = {"share": dist.Dirichlet(np.ones(3))}
    model = models.Unnormalized(
        kinds, lambda p, y: jnp.log(p["share"][y]), prior, constraints.integer_interval(0, 2)
    )
    laws = {f"share[{k}]": stats.beta(1 + n, 17 - n) for k, n in enumerate([5, 1, 9])}
    assert_matches(diisjax.sample(KEY, model, 10_000), laws)

    prior = {"centre": dist.VonMises(0.0, 0.1)}
    model = models.Unnormalized(
        angles, lambda p, y: 2 * jnp.cos(y - p["centre"]), prior, constraints.circular
    )
    draws, pull = diisjax.sample(KEY, model, 10_000), 0.1 + 2 * np.exp(1j * angles).sum()
    turned = np.angle(np.exp(1j * np.asarray(draws["centre"])) / pull)
    assert draws.report.ok
    assert stats.kstest(turned, stats.vonmises(abs(pull)).cdf).statistic < 0.02


def normal_model(step, seed=0):
    data = np.random.default_rng(seed).normal(1, 1, 30)
    return models.Custom(data, {"mean": dist.Normal(0, 3)}, step, statistics=jnp.sum)


def right(key, params, y):
    return params["mean"] + 0.6 * (y - params["mean"]) + 0.8 * jax.random.normal(key, y.shape)


@pytest.mark.parametrize(
    "step",
    [
        lambda key, p, y: right(key, {"mean": 1.3 * p["mean"]}, y),
        pytest.param(lambda key, p, y: y, marks=slow),
        pytest.param(lambda key, p, y: right(key, p, y).at[15:].set(y[15:]), marks=slow),
        pytest.param(lambda key, p, y: right(key, {"mean": -p["mean"]}, y), marks=slow),
    ],
    ids=["factor", "still", "half", "sign"],
)
def test_a_wrong_step_is_named(step):
    assert untrusted(normal_model(step), n=100).report.message.startswith("step:")


@slow
def test_a_right_step_seldom_raises_an_alarm():
    reports = (diisjax.fit(jax.random.key(k), normal_model(right, k)).report for k in range(100))
    assert sum(report.step_error + report.frozen > 0 for report in reports) <= 1
