"""A costly exact sum serves only to fit and check a surrogate."""

import dataclasses

import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import diisjax
from diisjax import models
from diisjax.families.networks import exact as network_sums
from diisjax.families.networks import independent
from diisjax.inference import costly_sums
from diisjax.inference.plan import make_plan
from diisjax.inference.rounds import SimulatedNormalizers
from diisjax.modelling.reduction import Summed
from diisjax.normalizer import exact_gradients
from diisjax.normalizer.surrogate import Surrogate
from tests.helpers import KEY, assert_follows

PRIOR = {"coef": dist.Normal(0.0, 5.0)}


@pytest.fixture(autouse=True)
def small_sums_count_as_costly(monkeypatch):
    monkeypatch.setattr(costly_sums, "_LEAST_TERMS", 100)


def ties(rare_ties=4, prior=PRIOR):
    """A logistic regression on 435 pairs. Two nodes have a rare level, and so few ties."""
    random, (tail, head) = np.random.default_rng(0), np.triu_indices(30, 1)
    x, is_rare = random.normal(size=30), np.arange(30) < 2
    columns = np.column_stack(
        [1 + 0 * tail, x[tail] + x[head], 1.0 * is_rare[tail] + is_rare[head]]
    )
    y = (random.random(len(tail)) < special.expit(-1.5 + 0.5 * columns[:, 1])) & ~is_rare[tail]
    y[5 : 5 + rare_ties] = True
    graph = nx.empty_graph(30)
    graph.add_edges_from(zip(tail[y], head[y], strict=True))
    nodes = {"x": x, "rare": 1.0 * is_rare}
    model = models.ERGM(graph, "edges + nodecov(x) + nodecov(rare)", prior, nodes=nodes)

    def log_likelihood(theta):
        return theta @ (y @ columns) - np.logaddexp(0, theta @ columns.T).sum(1)

    return model, log_likelihood


def with_prior(log_likelihood):
    return lambda theta: log_likelihood(theta) + stats.norm.logpdf(theta, 0, 5).sum(1)


def test_draws_use_the_surrogate_and_results_the_sum(tmp_path):
    model, log_likelihood = ties()
    diisjax.fit(KEY, model).save(tmp_path / "fit.npz")
    fitted = diisjax.load(tmp_path / "fit.npz")
    assert isinstance(fitted.whole, Surrogate)
    assert 0 < fitted.report.misfit <= fitted.report.tolerance
    assert 0 < fitted.report.surrogate_error <= 0.024
    draws = diisjax.sample(KEY, fitted, 10_000)
    truth = assert_follows(draws, with_prior(log_likelihood), count=60_000)
    far = np.array([2.0, -3.0, 4.0])
    assert diisjax.log_likelihood(fitted, {"coef": far}) == pytest.approx(
        log_likelihood(far[None])[0]
    )
    found = diisjax.evidence(KEY, fitted)
    assert found.error < 0.02
    assert found.log == pytest.approx(truth, abs=0.03)


@pytest.mark.slow
@pytest.mark.method
def test_a_level_without_ties_gets_its_posterior_either_way():
    model, log_likelihood = ties(rare_ties=0)
    assert_follows(diisjax.sample(KEY, model, 10_000), with_prior(log_likelihood), count=90_000)


@pytest.mark.slow
def test_a_surrogate_that_misses_gives_way_to_the_sum(monkeypatch):
    emulate = exact_gradients.emulate

    def tilted(*arguments, **options):
        found = emulate(*arguments, **options)
        return dataclasses.replace(found, slope=found.slope + 0.5)

    monkeypatch.setattr(exact_gradients, "emulate", tilted)
    fitted = diisjax.fit(KEY, ties()[0])
    assert isinstance(fitted.whole, Summed)
    assert fitted.report.ok


def test_many_pairs_are_summed_in_chunks():
    random, count = np.random.default_rng(0), independent.MOST_FOR_DRAWS + 77
    pairs = independent.Pairs(random.normal(size=(count, 2)), 1.0 + random.integers(3, size=count))
    weights = np.array([0.3, -1.0])
    value, gradient = jax.value_and_grad(lambda own: pairs.log_sum(own[None])[0])(weights)
    logits = pairs.statistics @ weights
    np.testing.assert_allclose(value, pairs.counts @ np.logaddexp(0, logits), 1e-12)
    np.testing.assert_allclose(gradient, pairs.counts * special.expit(logits) @ pairs.statistics)


def test_other_plans(monkeypatch):
    def normalizing(model, **settings):
        return make_plan(model, diisjax.Settings(**settings)).normalizing

    for prior in (dist.Cauchy(), diisjax.SpikeAndSlab(dist.Normal())):
        assert not isinstance(normalizing(ties(prior={"coef": prior})[0]), costly_sums.EmulatedSum)
    model = ties()[0]
    assert isinstance(normalizing(model, exact_sums=False), SimulatedNormalizers)
    monkeypatch.setattr(network_sums, "MOST_FOR_DRAWS", 100)
    assert isinstance(normalizing(model).otherwise, SimulatedNormalizers)


@pytest.mark.slow
def test_a_count_regression_keeps_its_rows_likelihoods():
    random = np.random.default_rng(0)
    x = random.normal(size=60)
    y = random.poisson(np.exp(1 + 0.4 * x))

    def log_f(params, count, own):
        slope = jax.numpy.sinh(params["b"])  # So that it is no exponential family.
        return count * (params["a"] + slope * own) - jax.scipy.special.gammaln(count + 1.0)

    prior = {"a": dist.Normal(0.0, 5.0), "b": dist.Normal(0.0, 5.0)}
    support = dist.constraints.nonnegative_integer
    fitted = diisjax.fit(KEY, models.Unnormalized(y, log_f, prior, support, covariates=x))
    assert isinstance(fitted.whole, Surrogate)

    def by_row(theta):
        return stats.poisson.logpmf(y, np.exp(theta[:, :1] + np.sinh(theta[:, 1:]) * x))

    draws = diisjax.sample(KEY, fitted, 10_000)
    truth = assert_follows(draws, with_prior(lambda theta: by_row(theta).sum(1)), count=60_000)
    assert diisjax.evidence(KEY, fitted).log == pytest.approx(truth, abs=0.03)
    found = diisjax.to_arviz(KEY, fitted, draws, 8)["log_likelihood"]["data"][0, :5]
    np.testing.assert_allclose(found, by_row(draws.to_dataframe().values[:5]), atol=0.01)
