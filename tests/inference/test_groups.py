"""`Joint`, `SpikeAndSlab`, and what is reported of a questionnaire."""

import itertools

import jax
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import diisjax
from diisjax import InputError, SpikeAndSlab, analysis, models
from diisjax.samplers import spikes
from examples import exact
from tests.helpers import KEY, UNIT_SQUARE, assert_follows

KINDS = exact.all_states(3, (0, 1)) * 1.0
STATISTICS = np.c_[KINDS, KINDS[:, [0, 0, 1]] * KINDS[:, [1, 2, 2]]]
slow = pytest.mark.slow


def answers(seed, rows, edges=(0.9, 0.0, 0.4)):
    chances = special.softmax(STATISTICS @ np.r_[[-0.6] * 3, edges])
    return np.random.default_rng(seed).choice(8, rows, p=chances)


def log_likelihood(theta, rows):
    return special.log_softmax(theta @ STATISTICS.T, 1) @ np.bincount(rows, minlength=8)


@pytest.mark.slow
@pytest.mark.parametrize("sums", [True, False])
@pytest.mark.method
def test_groups_of_which_one_has_gaps(sums, tmp_path):
    rows = {"a": answers(0, 300), "b": answers(1, 200, (0.2, 0, 0.4)), "c": answers(2, 200)}
    tables = {name: KINDS[own] for name, own in rows.items()}
    tables["a"][:40, 2] = np.nan
    model = models.Joint(
        {k: models.IsingNetwork(own) for k, own in tables.items()}, ["interaction"]
    )

    def log_posterior(theta):
        first, (b, c) = theta[:, :6], np.pad(np.split(theta[:, 6:], 2, 1), ((0, 0), (0, 0), (3, 0)))
        pairs = special.log_softmax(first @ STATISTICS.T, 1)
        agrees = (KINDS[:, None, :2] == tables["a"][:40, :2]).all(2)
        total = np.log(np.exp(pairs) @ agrees).sum(1) + log_likelihood(first, rows["a"][40:])
        total += log_likelihood(first + b, rows["b"]) + log_likelihood(first + c, rows["c"])
        return total + stats.norm.logpdf(theta, 0, 2.5).sum(1)

    diisjax.fit(KEY, model, diisjax.Settings(exact_sums=sums)).save(tmp_path / "fit.npz")
    fitted = diisjax.load(tmp_path / "fit.npz")
    draws = diisjax.sample(KEY, fitted, 10_000)
    log_evidence = assert_follows(draws, log_posterior, 0.025)
    assert draws.labels["interaction_difference"][3] == "c: 0:1"
    difference = analysis.overall_strength(fitted, draws)["mean"]["b - a"]
    edges = np.asarray(draws["interaction"])
    assert difference == pytest.approx(
        (abs(edges + draws["interaction_difference"][:, :3]) - abs(edges)).sum(1).mean()
    )
    if not sums:
        assert diisjax.evidence(KEY, fitted).log == pytest.approx(log_evidence, abs=0.2)
        check = diisjax.predictive_check(KEY, fitted, draws, 64)
        assert check.parts["b"].observed["yes to 0"] == tables["b"][:, 0].sum()
        np.testing.assert_array_equal(diisjax.impute(KEY, fitted, draws, 2)["b"][1], tables["b"])


@slow
def test_plots_with_a_multilevel_intensity():
    counts = np.array([12, 30, 22, 51])
    random = np.random.default_rng(0)

    def prior():
        spread = numpyro.sample("spread", dist.HalfNormal(1.0))
        numpyro.sample("coef", dist.Normal(3.0, 2.0))
        numpyro.sample("coef_difference", dist.Normal(0.0, spread))

    plots = [models.PointProcess(random.random((n, 2)), UNIT_SQUARE) for n in counts]
    draws = diisjax.sample(KEY, models.Joint(plots, "coef", prior), 10_000)

    def log_posterior(theta):
        rates, spread = theta[:, :1] + np.pad(theta[:, 1:4], ((0, 0), (1, 0))), abs(theta[:, 4:])
        total = rates @ counts - np.exp(rates).sum(1) + stats.norm.logpdf(theta[:, 0], 3, 2)
        return (
            total
            + stats.norm.logpdf(theta[:, 1:4], 0, spread).sum(1)
            + stats.halfnorm.logpdf(theta[:, 4])
        )

    assert_follows(draws, log_posterior)


@slow
def test_a_difference_cannot_take_gamma_past_one():
    random = np.random.default_rng(0)
    plots = [models.Strauss(random.random((n, 2)), 0.06, UNIT_SQUARE) for n in (40, 70)]
    draws = diisjax.sample(KEY, models.Joint(plots, ["beta", "gamma"]), 4000)
    assert draws.report.ok
    assert 0.98 < np.max(draws["gamma"] * np.exp(draws["gamma_difference"][:, 0])) <= 1


@slow
def test_lattices_of_two_shapes(flat_prior):
    shapes, random = [(6, 6), (5, 8), (6, 6)], np.random.default_rng(0)
    each = [models.Ising(exact.draw_lattice(random, shape, 0.05, 0.3)) for shape in shapes]
    draws = diisjax.sample(KEY, models.Joint(each, prior=flat_prior), 10_000)
    grids = exact.cells(-0.5, 0.5, 120), exact.cells(0, 0.8, 120)
    theta = np.stack(np.meshgrid(*grids, indexing="ij"), -1).reshape(-1, 2)
    total = sum(
        theta @ own.observed - exact.Ising(*shape).log_c(*grids).ravel()
        for own, shape in zip(each, shapes, strict=True)
    )
    weights = special.softmax(total)
    found = draws.to_dataframe()
    np.testing.assert_allclose((found.mean() - weights @ theta) / found.std(), 0, atol=0.05)


def test_unlike_data_sets_are_refused():
    with pytest.raises(InputError, match="different parameters"):
        models.Joint([models.IsingNetwork(KINDS), models.IsingNetwork(KINDS[:, :2])])
    with pytest.raises(InputError, match="one family"):
        models.Joint([models.IsingNetwork(KINDS), models.Ising(KINDS)])
    with pytest.raises(InputError, match="differ names 'edges'"):
        models.Joint([models.IsingNetwork(KINDS)] * 2, ["edges"])


def every_graph_weighed(rows, slab, log_mass):
    """Points, weights and the log evidence, by importance sampling within each of 8 graphs."""
    points, logs = [], []
    for is_in in itertools.product([False, True], repeat=3):
        used, random = np.r_[[True] * 3, is_in], np.random.default_rng(0)
        law = stats.multivariate_t(np.zeros(used.sum()), 0.5, 8, seed=random)
        for _ in range(4):
            theta = np.zeros((60_000, 6))
            theta[:, used] = own = law.rvs(len(theta))
            log_prior = stats.norm.logpdf(own[:, :3], 0, 2.5).sum(1) + slab.logpdf(own[:, 3:]).sum(
                1
            )
            found = log_likelihood(theta, rows) + log_prior + log_mass(sum(is_in)) - law.logpdf(own)
            weights = special.softmax(found * 0.8)
            law = stats.multivariate_t(
                weights @ own, np.cov(own.T, aweights=weights), 8, seed=random
            )
        points.append(theta)
        logs.append(found - np.log(len(theta)))
    logs = np.concatenate(logs)
    return np.concatenate(points), special.softmax(logs), special.logsumexp(logs)


FIXED = (0.3, lambda k: k * np.log(0.3) + (3 - k) * np.log(0.7))
UNKNOWN = (dist.Beta(1.0, 2.0), lambda k: special.betaln(1 + k, 5 - k) - special.betaln(1, 2))


@pytest.mark.parametrize(
    ("slab", "law", "chance", "leaps", "sums"),
    [
        (dist.Normal(), stats.norm(), UNKNOWN, True, True),
        pytest.param(dist.Normal(), stats.norm(), UNKNOWN, False, True, marks=slow),
        pytest.param(dist.HalfNormal(), stats.halfnorm(), FIXED, False, True, marks=slow),
        pytest.param(dist.Exponential(2.0), stats.expon(0, 0.5), FIXED, True, True, marks=slow),
        pytest.param(dist.Cauchy(0.0, 2.5), stats.cauchy(0, 2.5), FIXED, True, False, marks=slow),
    ],
)
def test_selection_against_every_graph(slab, law, chance, leaps, sums, monkeypatch, tmp_path):
    if not leaps:
        monkeypatch.setattr(spikes, "MOST_COLLAPSED", 0)
        jax.clear_caches()
    rows = answers(3, 250)
    model = models.IsingNetwork(KINDS[rows], {"interaction": SpikeAndSlab(slab, chance[0])})
    diisjax.fit(KEY, model, diisjax.Settings(exact_sums=sums)).save(tmp_path / "fit.npz")
    fitted = diisjax.load(tmp_path / "fit.npz")
    draws = diisjax.sample(KEY, fitted, 80_000)  # The sd of a rare edge is slow to settle.
    points, weights, log_evidence = every_graph_weighed(rows, law, chance[1])
    found, mean = draws.to_dataframe().values, weights @ points
    sd = np.sqrt(weights @ (points - mean) ** 2)
    assert draws.report.ok
    np.testing.assert_allclose((found.mean(0) - mean) / sd, 0, atol=0.04)
    np.testing.assert_allclose(found.std(0), sd, rtol=0.05)
    table = diisjax.inclusion(fitted, draws)
    np.testing.assert_allclose(
        table.columns["probability"], weights @ (points[:, 3:] != 0), atol=0.015
    )
    np.testing.assert_allclose(
        draws.summary().columns["zeros"][3:], 1 - table.columns["probability"]
    )
    assert diisjax.evidence(KEY, fitted).log == pytest.approx(log_evidence, abs=0.1)


@slow
def test_collinear_terms_replace_each_other_under_jit():
    """The two covariates are all but equal, so the posterior treats them alike."""
    random = np.random.default_rng(0)
    x = random.normal(size=40)
    graph = random.random((40, 40)) < special.expit(-2 + 0.5 * (x + x[:, None]))
    nodes = {"a": x, "b": x + 1e-4 * random.normal(size=40)}
    prior = {"coef": SpikeAndSlab(dist.Normal(), [1, 0.3, 0.3])}
    model = models.ERGM(
        nx.from_numpy_array(np.triu(graph, 1)),
        "edges + nodecov(a) + nodecov(b)",
        prior,
        nodes=nodes,
    )
    draws = jax.jit(diisjax.sample, static_argnums=2)(KEY, model, 10_000)
    shares = np.mean(np.asarray(draws["coef"]) != 0, 0)
    assert draws.report.ok
    assert shares[0] == 1
    assert 0.5 < shares[1] < 0.7
    assert shares[1] == pytest.approx(shares[2], abs=0.03)


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (SpikeAndSlab(dist.LogNormal()), "density at 0"),
        (SpikeAndSlab(dist.Normal(), 0.0), "above 0"),
        (SpikeAndSlab(dist.Normal(), [0.5, 0.5]), "one probability"),
        (SpikeAndSlab(dist.MultivariateNormal(np.zeros(3), np.eye(3))), "one element"),
    ],
)
def test_bad_slabs(prior, words):
    with pytest.raises(InputError, match=words):
        models.IsingNetwork(KINDS, {"interaction": prior})


def test_what_is_reported_of_items():
    model = models.IsingNetwork(KINDS[answers(0, 300)], names=list("abc"))
    draws = diisjax.sample(KEY, model, 2000)
    theta, edges = draws.to_dataframe().values, np.asarray(draws["interaction"])
    found = analysis.centrality(model, draws)
    np.testing.assert_allclose(found.strength[:, 1], abs(edges[:, [0, 2]]).sum(1))
    np.testing.assert_allclose(found.influence[:, 2], edges[:, 1:].sum(1))
    assert found.exceeds()["c"]["b"] == np.mean(abs(edges[:, 0]) > abs(edges[:, 1]))

    spins = np.c_[2 * KINDS - 1, (2 * KINDS - 1)[:, [0, 0, 1]] * (2 * KINDS - 1)[:, [1, 2, 2]]]
    recoded = analysis.spin_coding(model, draws).to_dataframe().values
    np.testing.assert_allclose(
        special.softmax(recoded @ spins.T, 1), special.softmax(theta @ STATISTICS.T, 1)
    )

    y = np.asarray(model.data)
    chances = special.expit(theta[:500, :1] + edges[:500, :2] @ y[:, 1:].T)
    explained = 1 - ((y[:, 0] - chances) ** 2).mean() / y[:, 0].var()
    assert analysis.predictability(model, draws)["R2"]["a"] == pytest.approx(explained)


def test_sixty_four_items_pass_the_limit():
    from diisjax.inference.plan import check_request

    ratings = np.random.default_rng(0).integers(0, 12, (50, 64))
    model = models.OrdinalNetwork(ratings, lowest=0, categories=12)
    check_request(model, diisjax.Settings())
    assert model.prior.size == 64 * 11 + 2016


@slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("by_rows", [False, True])
def test_six_parameters_are_not_too_wide(seed, by_rows, monkeypatch):
    if not by_rows:  # They are pooled then.
        monkeypatch.setattr(models.IsingNetwork, "independent_rows", None)
    model, key = models.IsingNetwork(KINDS[answers(3, 250)]), jax.random.key(seed)
    fits = (diisjax.fit(key, model, diisjax.Settings(exact_sums=sums)) for sums in (False, True))
    found, right = (diisjax.sample(key, own, 100_000).to_dataframe().std() for own in fits)
    assert (found / right).mean() == pytest.approx(1, abs=0.012)
