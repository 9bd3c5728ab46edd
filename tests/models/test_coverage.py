"""A user's own density is summed or simulated wherever its mass lies, or the report says so."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from scipy import special, stats

import diisjax
from diisjax import InputError, Settings, models
from examples import exact
from tests.helpers import KEY, assert_matches


def two_bumps(distance, width=1.0):
    """The log odds of the first bump, which holds 10 of 35 rows."""
    centres, widths = np.repeat([[0, distance], [1, width]], [10, 25], 1)
    rows = np.random.default_rng(1).normal(centres, widths)

    def log_f(params, y):
        far = -(((y - distance) / width) ** 2) / 2 - np.log(width)
        return jnp.logaddexp(params["a"] - y**2 / 2, far)

    a = np.linspace(-4, 3, 2001)
    (posterior,) = exact.marginals(10 * a - 35 * np.logaddexp(0, a) - a**2 / 8, a)
    return models.Unnormalized(rows, log_f, {"a": dist.Normal(0, 2)}, constraints.real), posterior


def power_law(exponent):
    rows, a = stats.zipf(exponent).rvs(40, random_state=2), np.linspace(1.001, 5, 4001)
    logs = -a * np.log(rows).sum() - 40 * np.log(special.zeta(a)) - (a - 2) ** 2 / 2
    log_f = lambda params, y: -params["a"] * jnp.log(y)  # noqa: E731
    model = models.Unnormalized(rows, log_f, {"a": dist.Normal(2, 1)}, constraints.positive_integer)
    return model, exact.marginals(logs, a)[0]


def pareto(exponent):
    rows, a = 1 + stats.lomax(exponent - 1).rvs(40, random_state=3), np.linspace(1.001, 5, 4001)
    logs = -a * np.log(rows).sum() + 40 * np.log(a - 1) - (a - 2) ** 2 / 2
    log_f = lambda params, y: -params["a"] * jnp.log1p(y)  # noqa: E731
    model = models.Unnormalized(rows - 1, log_f, {"a": dist.Normal(2, 1)}, constraints.positive)
    return model, exact.marginals(logs, a)[0]


CASES = {
    "bumps": lambda: two_bumps(40),
    "far bumps": lambda: two_bumps(3000),
    "a narrow bump": lambda: two_bumps(15, 0.01),
    "power law": lambda: power_law(1.6),
    "steep power law": lambda: power_law(2.5),
    "Pareto": lambda: pareto(1.5),
}


@pytest.mark.parametrize(
    "name", [n if n == "power law" else pytest.param(n, marks=pytest.mark.slow) for n in CASES]
)
def test_the_posterior_is_right_wherever_the_mass_lies(name):
    model, posterior = CASES[name]()
    assert_matches(diisjax.sample(KEY, model, 10_000), {"a": posterior})


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_simulated_rows_give_the_right_posterior_or_a_report_that_is_not_ok(name):
    model, posterior = CASES[name]()
    settings = Settings(exact_sums=False, max_thinning=64)  # Else a failure takes many minutes.
    for seed in range(3):
        with warnings.catch_warnings(action="ignore", category=diisjax.UntrustedWarning):
            draws = diisjax.sample(jax.random.key(seed), model, 10_000, settings)
        if draws.report.ok:
            assert_matches(draws, {"a": posterior}, 0.03)


def test_far_too_many_parameters_are_refused_before_any_search():
    prior = {"effect": dist.Normal().expand([30_000])}
    log_f = lambda params, y: y * params["effect"].sum()  # noqa: E731
    with pytest.raises(InputError, match=r"30,?000"):
        diisjax.fit(KEY, models.Unnormalized([0, 1, 1], log_f, prior, constraints.boolean))


def coin(slope=1.0, base=0.0, rows=(0, 1, 1), prior_sd=1.0):
    log_f = lambda params, y: y * (slope * params["a"] + base)  # noqa: E731
    return models.Unnormalized(rows, log_f, {"a": dist.Normal(0, prior_sd)}, constraints.boolean)


def test_a_fit_is_loaded_only_for_the_model_that_was_fitted(tmp_path):
    diisjax.fit(KEY, coin()).save(path := tmp_path / "fit.npz")
    assert diisjax.load(path, coin()).report.ok
    for other in ({"slope": 1.05}, {"base": 0.1}, {"rows": (0, 1, 1, 0)}, {"prior_sd": 1.1}):
        with pytest.raises(InputError, match="was fitted with"):
            diisjax.load(path, coin(**other))


def test_a_power_law_is_summed_though_it_diverges_for_some_exponents():
    model, a = power_law(1.6)[0], np.array([1.5, 2.0, 3.5])
    np.testing.assert_allclose(
        model.exact_sum.log_normalizer(a[:, None]), 40 * np.log(special.zeta(a)), atol=0.02
    )
