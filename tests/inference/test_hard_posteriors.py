"""Posteriors that a local search gets wrong without knowing it."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaln
from scipy import special, stats

import diisjax
from diisjax import InputWarning, Settings, models
from examples import exact
from tests.helpers import KEY, assert_matches, untrusted

BOTH_ROUTES = pytest.mark.parametrize(
    "exact_sums", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["summed", "simulated"]
)


def sample(model, key=KEY, **settings):
    return diisjax.sample(key, model, 10_000, Settings(**settings))


@BOTH_ROUTES
@pytest.mark.parametrize(
    "law", [dist.Cauchy(0.0, 2.5), dist.Normal(0.0, 1000.0)], ids=["Cauchy", "vague"]
)
@pytest.mark.method
def test_a_flat_likelihood_leaves_the_priors_tail(law, exact_sums):
    graph = nx.bipartite.gnmk_random_graph(6, 6, 14, seed=0)  # No tie within a side.
    model = models.ERGM(graph, "edges + nodematch('bipartite')", {"coef": law})
    a, ends = exact.cells(-3, 2, 200)[:, None], np.sinh(np.linspace(-16, 3, 8001))
    b = (ends[1:] + ends[:-1]) / 2
    log_posterior = 14 * a - 36 * np.logaddexp(0, a) - 30 * np.logaddexp(0, a + b)
    weights = special.softmax(
        log_posterior + np.asarray(law.log_prob(a) + law.log_prob(b)) + np.log(np.diff(ends))
    )
    laws = {
        "coef[edges]": exact.Marginal(a[:, 0], weights.sum(1)),
        "coef[nodematch.bipartite]": exact.Marginal(b, weights.sum(0)),
    }
    if isinstance(law, dist.Cauchy) and not exact_sums:  # No design spans such a tail.
        assert (
            "Settings" in untrusted(model, Settings(exact_sums=False, max_rounds=5)).report.message
        )
        return
    draws = sample(model, exact_sums=exact_sums)
    assert_matches(draws, laws, limit=0.025)
    far, near = b[np.searchsorted(weights.sum(0).cumsum(), [0.01, 0.99])]
    assert 0.005 < np.mean(draws["coef"][:, 1] < far) < 0.016
    assert 0.005 < np.mean(draws["coef"][:, 1] > near) < 0.016


@BOTH_ROUTES
def test_a_mode_that_the_prior_makes(exact_sums):
    law = dist.MixtureSameFamily(
        dist.Categorical(np.array([0.5, 0.5])), dist.Normal(np.array([-1.55, -0.25]), 0.04)
    )
    model = models.ERGM(nx.gnm_random_graph(16, 35, seed=0), "edges", {"coef": law})
    grid = exact.cells(-2.5, 0.5, 6000)
    (law,) = exact.marginals(
        35 * grid - 120 * np.logaddexp(0, grid) + np.asarray(law.log_prob(grid)), grid
    )
    assert 0.2 < law.cdf(-1) < 0.8
    assert_matches(sample(model, exact_sums=exact_sums), {"coef[edges]": law}, limit=0.03)


@pytest.mark.slow
def test_a_ridge_that_ends_at_a_cliff():
    """The field cannot pass 0, where the lattice would turn over, and few simulations lie there."""
    lattice = -np.ones((24, 4))
    lattice[[3, 4, 15], 0] = 1
    for seed in range(12):
        draws = sample(models.Ising(lattice), jax.random.key(seed))
        assert draws.report.ok
        assert np.mean(draws["field"] > 0.02) < 0.02


@pytest.mark.slow
@pytest.mark.method
def test_counts_in_a_narrow_type_do_not_wrap():
    counts = np.random.default_rng(0).poisson(110, 50).clip(0, 127).astype(np.int8)
    model = models.Custom(
        counts,
        {"rate": dist.Gamma(2, 0.02)},
        lambda key, params, y: jax.random.poisson(key, params["rate"], y.shape),
        statistics=jnp.sum,
        natural=lambda params: jnp.log(params["rate"]),
    )
    assert_matches(sample(model), {"rate": stats.gamma(2 + counts.sum(dtype=int), scale=1 / 50.02)})


@pytest.mark.slow
@pytest.mark.method
def test_a_prior_whose_keys_jax_has_sorted():
    y = np.random.default_rng(0).normal(2, 1, 60)

    def build(prior):
        return models.Custom(
            y,
            prior,
            lambda key, p, y: (
                (p["slope"] + p["precision"] ** 0.5 * jax.random.normal(key, y.shape))
                / p["precision"]
            ),
            statistics=lambda y: jnp.array([y.sum(), -(y**2).sum() / 2]),
        )

    prior = {"slope": dist.Uniform(0, 6), "precision": dist.Uniform(0.2, 3)}
    a, b = exact.cells(0, 6, 600), exact.cells(0.2, 3, 600)
    log_posterior = stats.norm(a[:, None] / b, b**-0.5).logpdf(y[:, None, None]).sum(0)
    laws = dict(zip(prior, exact.marginals(log_posterior, a, b), strict=True))
    assert_matches(sample(jax.jit(build)(prior)), laws)


def test_the_default_prior_follows_a_covariates_origin():
    graph = nx.gnm_random_graph(20, 50, seed=0)
    born = np.array([1990 + degree + node % 3 for node, degree in graph.degree()])
    slopes = [
        sample(models.ERGM(graph, "edges + nodecov('born')", nodes={"born": x}))["coef"][:, 1]
        for x in (born, born - born.mean())
    ]
    assert stats.ks_2samp(*slopes).statistic < 0.025


def test_a_default_prior_that_fights_the_data_is_pointed_out():
    ratings = np.random.default_rng(0).random((4000, 1)) < [0.5, 0.5]
    ratings[:6, 0] ^= True
    with pytest.warns(InputWarning, match=r"default prior pulls interaction\[0:1\]"):
        diisjax.fit(KEY, models.OrdinalNetwork(ratings))


def test_a_parameter_that_is_held_fixed(lattice, solver):
    prior = {"field": dist.Delta(0.1), "coupling": dist.Uniform(0, 1)}
    draws, grid = sample(models.Ising(lattice, prior)), exact.cells(0, 1, 400)
    log_posterior = (
        exact.ising_statistics(lattice)[1] * grid - solver.log_c(np.array([0.1]), grid)[0]
    )
    assert np.all(draws["field"] == 0.1)
    assert_matches(draws, {"coupling": exact.marginals(log_posterior, grid)[0]})


@pytest.mark.slow
def test_a_posterior_far_from_the_priors_mean():
    k = np.arange(3000.0)
    y = np.random.default_rng(0).choice(
        k, 25, p=special.softmax(3.0 * k - 0.5 * special.gammaln(k + 1))
    )

    def step(key, params, y):
        one, two = jax.random.split(key)
        new = jnp.abs(y + 0.5 + jax.random.randint(one, y.shape, -50, 51)) - 0.5
        gain = (new - y) * params["log_rate"] - params["nu"] * (gammaln(new + 1) - gammaln(y + 1))
        return jnp.where(jnp.log(jax.random.uniform(two, y.shape)) < gain, new, y)

    prior = {"log_rate": dist.Normal(0, 5), "nu": dist.LogNormal(0, 1)}
    model = models.Custom(
        y, prior, step, statistics=lambda y: jnp.array([y.sum(), -gammaln(y + 1).sum()])
    )
    nu, centre = exact.cells(0.02, 1.6, 200)[:, None], exact.cells(5.8, 6.2, 200)  # log_rate / nu
    log_c = np.array(
        [special.logsumexp(one * (centre[:, None] * k - special.gammaln(k + 1)), 1) for one in nu]
    )
    log_posterior = nu * (centre * model.observed[0] + model.observed[1]) - 25 * log_c + np.log(nu)
    log_posterior += stats.norm(0, 5).logpdf(nu * centre) + stats.lognorm(1).logpdf(nu)
    assert_matches(
        sample(model), {"nu": exact.marginals(log_posterior, nu[:, 0], centre)[0]}, 0.025
    )


@pytest.mark.slow
@pytest.mark.method
def test_a_large_degenerate_network_is_named_as_such():
    graph = nx.disjoint_union_all([nx.complete_graph(3)] * 8 + [nx.path_graph(2)] * 30)
    assert "degenerate" in untrusted(models.ERGM(graph, "edges + triangle"), n=10).report.message
