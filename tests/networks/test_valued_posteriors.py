"""Valued networks against exact posteriors, alone and with the library's other features."""

import jax
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import diisjax
from diisjax import Settings, analysis, models
from tests.helpers import assert_follows, untrusted
from tests.networks.examples import every_network, mutual_minima, random_counts

KEY, SLOW = jax.random.key(0), pytest.mark.slow
PRIOR = {"coef": dist.Normal(0.0, 2.0)}
FORMULA, TRUTH = "sum + nonzero + mutual", np.array([0.4, -1.2, 0.5])
STACK, EACH = every_network(2, True, range(32))
STATISTICS = np.c_[EACH.sum(1), (EACH != 0).sum(1), mutual_minima(STACK)]
LOG_REFERENCE = -special.gammaln(EACH + 1).sum(1)


def messages(seed, nodes=16, missing=0.0):
    """A directed network whose pairs are independent, and its exact log likelihood."""
    generator, (i, j) = np.random.default_rng(seed), np.triu_indices(nodes, 1)
    drawn = generator.choice(EACH, len(i), p=special.softmax(STATISTICS @ TRUTH + LOG_REFERENCE))
    drawn = np.where(generator.random(drawn.shape) < missing, np.nan, drawn)
    values = np.zeros((nodes, nodes))
    values[i, j], values[j, i] = drawn.T
    kinds, repeats = np.unique(np.nan_to_num(drawn, nan=-1), axis=0, return_counts=True)
    agrees = ((kinds[:, None] == EACH) | (kinds[:, None] < 0)).all(2)

    def log_likelihood(theta):
        chances = special.softmax(theta @ STATISTICS.T + LOG_REFERENCE, 1)
        return np.log(chances @ agrees.T) @ repeats

    return values, log_likelihood


def log_prior(theta):
    return stats.norm.logpdf(theta, 0, 2).sum(1)


@pytest.mark.parametrize(
    ("seed", "missing"),
    [
        pytest.param(0, 0.1, marks=[SLOW, pytest.mark.method]),
        *(pytest.param(seed, 0.1 * (seed % 2), marks=SLOW) for seed in range(1, 5)),
    ],
)
def test_the_posterior_and_the_evidence(seed, missing):
    (values, log_likelihood), key = messages(seed, missing=missing), jax.random.key(seed)
    fitted = diisjax.fit(key, models.ERGM(values, FORMULA, PRIOR, response="count"))
    draws = diisjax.sample(key, fitted, 10_000)
    exact = assert_follows(draws, lambda at: log_likelihood(at) + log_prior(at), 0.025, 30_000)
    found = diisjax.evidence(key, fitted)
    assert found.ok
    assert found.log == pytest.approx(exact, abs=0.04 + 2.5 * found.error)
    if missing:
        completed, is_seen = diisjax.impute(key, fitted, draws, 32), ~np.isnan(values)
        assert np.all(completed[:, is_seen] == values[is_seen])
        assert completed[:, ~is_seen].mean() == pytest.approx(values[is_seen].mean(), rel=0.4)


@pytest.mark.parametrize(
    ("reference", "family"),
    [
        ("Poisson", lambda a: stats.poisson(np.exp(a))),
        ("Geometric", lambda a: stats.geom(1 - np.exp(a), loc=-1)),
        ("Binomial(12)", lambda a: stats.binom(12, special.expit(a))),
    ],
)
def test_independent_ties_have_their_exact_likelihood(reference, family):
    values = random_counts(np.random.default_rng(0), 9, False) * 1.0
    values[0, 1] = values[1, 0] = np.nan
    model = models.ERGM(
        values, "sum + nodecov('z')", nodes={"z": np.r_[:9] / 9}, reference=reference
    )
    (i, j), theta = (own[1:] for own in np.triu_indices(9, 1)), np.array([[-0.9, 0.2]])
    whole, held = (own.exact_sum.log_normalizer(theta)[0] for own in model.normalized())
    exact = family(-0.9 + 0.2 * (i + j) / 9).logpmf(values[i, j]).sum()
    assert held - whole == pytest.approx(exact, abs=1e-8)


def test_fixed_pairs_are_taken_as_given():
    values, is_free = random_counts(np.random.default_rng(1), 6, True), np.tri(6, k=-1)
    model = models.ERGM(
        values, "sum", edge_covariates={"x": is_free}, constraints="fixallbut(x)", response="count"
    )
    found = 0.3 * model.observed[0] + model.log_base()
    found -= model.exact_sum.log_normalizer(np.array([[0.3]]))[0]
    assert found == pytest.approx(stats.poisson.logpmf(values[is_free > 0], np.exp(0.3)).sum())


@pytest.fixture(scope="module")
def karate():
    model = models.ERGM(
        nx.karate_club_graph(), "sum + nonzero + nodematch('club')", response="weight"
    )
    fitted = diisjax.fit(KEY, model)
    return fitted, diisjax.sample(KEY, fitted, 2000)


def test_results_of_independent_ties_are_those_of_the_formulas(karate):
    fitted, draws = karate
    club = np.array([own for _, own in nx.karate_club_graph().nodes(data="club")])
    a, b, c = draws["coef"][:400].T[:, :, None]
    rate = np.exp(a + c * (club == club[:, None])[np.triu_indices(34, 1)])
    chance = special.expit(b + np.log(np.expm1(rate)))
    found = analysis.tie_probabilities(fitted, draws).mean
    np.testing.assert_allclose(found[np.triu_indices(34, 1)], chance.mean(0), rtol=1e-6)
    mean = chance * rate / -np.expm1(-rate)
    effects = [a * (mean * (1 + rate) - mean**2), b * mean * (1 - chance)]
    found = analysis.marginal_effects(fitted, draws).to_dataframe()["mean"]
    np.testing.assert_allclose(found[:2], np.mean(effects, (1, 2)), rtol=1e-5)


def test_a_fit_is_saved_checked_and_reported(karate, tmp_path):
    fitted, draws = karate
    assert isinstance(fitted.model, models.ERGM)
    fitted.save(tmp_path / "fit.npz")
    again = diisjax.load(tmp_path / "fit.npz")
    np.testing.assert_array_equal(diisjax.sample(KEY, again, 2000)["coef"], draws["coef"])
    check = diisjax.predictive_check(KEY, again, draws, 64)
    assert 0.2 < check.summary().to_dataframe()["p"].min() < 0.8
    (values, seen, simulated), strengths = check.curves.values()
    assert (values[0], seen[0], seen[values == 7], simulated.shape) == (1, 78, 1, (64, len(values)))
    assert strengths[1][0] == 34
    diisjax.write_report(KEY, again, tmp_path / "report.html", draws)
    assert "expected value" in (tmp_path / "report.html").read_text()


@SLOW
def test_the_karate_club_agrees_with_the_maximum_likelihood_estimate():
    """The figures are ergmx's estimate and standard errors."""
    formula = "sum + nonzero + nodematch('club') + transitiveweights()"
    model = models.ERGM(nx.karate_club_graph(), formula, response="weight", reference="Poisson")
    coef = np.asarray(diisjax.sample(KEY, model, 4000)["coef"])
    errors = [0.167, 0.243, 0.121, 0.103]
    np.testing.assert_array_less(abs(coef.mean(0) - [0.135, -4.435, 0.556, 0.522]) / errors, 0.3)
    np.testing.assert_allclose(coef.std(0), errors, rtol=0.12)


@pytest.mark.parametrize(
    "formula",
    [
        pytest.param("sum + mutual('product')", marks=[SLOW, pytest.mark.method]),
        pytest.param("sum + sum(pow=2)", marks=SLOW),
        pytest.param("sum + nodeocovar(center=TRUE)", marks=SLOW),
    ],
)
def test_an_infinite_normalizer_is_reported(formula):
    """The data is slightly overdispersed, and chains that start there never see the explosion."""
    generator = np.random.default_rng(0)
    rates = generator.gamma(40, 0.1, (30, 30))
    values = generator.poisson(np.triu(rates, 1) + np.triu(rates, 1).T)
    report = untrusted(models.ERGM(values, formula, response="count")).report
    assert "normalizer is infinite" in report.message


@pytest.mark.parametrize(
    ("formula", "reference", "finite", "infinite"),
    [
        ("sum + CMP", "Poisson", [-0.5, 0.9], [-0.5, 1.1]),
        ("sum + sum(pow=2)", "Poisson", [1.0, -1e-4], [1.0, 1e-4]),
        ("sum + sum(pow=0.5)", "Geometric", [-1e-3, -3.0], [1e-3, -3.0]),
        ("sum + mutual('product') + sum(pow=2)", "Poisson", [1, 0.019, -0.01], [1, 0.021, -0.01]),
        ("sum + nodeicovar", "Poisson", [0.5, -1e-4], [0.5, 1e-4]),
        ("sum + mutual", "Geometric", [-0.4, 0.79], [-0.4, 0.81]),
    ],
)
def test_where_the_normalizer_becomes_infinite(formula, reference, finite, infinite):
    values = random_counts(np.random.default_rng(0), 12, True)
    model = models.ERGM(values, formula, reference=reference)
    assert model.risks.far_phase.dominates(np.array([finite, infinite])).tolist() == [False, True]


@SLOW
def test_groups_with_missing_values_and_a_numpyro_prior():
    (one, first), (other, second) = messages(0, 12), messages(1, 15, missing=0.1)

    def prior():
        numpyro.sample("coef", dist.Normal(0.0, 2.0).expand([3]))
        numpyro.sample("coef_difference", dist.Normal(0.0, 2.0).expand([1]))

    members = [models.ERGM(own, FORMULA, response="count") for own in (one, other)]
    draws = diisjax.sample(KEY, models.Joint(members, ["coef[sum]"], prior), 10_000)

    def log_density(theta):
        return (
            first(theta[:, :3]) + second(theta[:, :3] + theta[:, 3:] * [1, 0, 0]) + log_prior(theta)
        )

    assert_follows(draws, log_density, 0.025, 30_000)


@SLOW
def test_selection_under_jit():
    values, log_likelihood = messages(3, 6)
    prior = {"coef": diisjax.SpikeAndSlab(dist.Normal(0.0, 2.0), np.array([1, 1, 0.5]))}
    model = models.ERGM(values, FORMULA, prior, response="count")
    draws = jax.jit(lambda key, own: diisjax.sample(key, own, 10_000, Settings()))(KEY, model)
    assert draws.report.ok
    theta = np.random.default_rng(0).normal(0, 2, (200_000, 3)).clip(-9, [2.5, 9, 2.5])
    with np.errstate(divide="ignore"):
        evidences = [
            sum(np.exp(log_likelihood(own * kept)).sum() for own in np.split(theta, 20))
            for kept in ([1, 1, 0], 1)
        ]
    found = np.mean(draws["coef"][:, 2] != 0)
    assert found == pytest.approx(evidences[1] / sum(evidences), abs=0.03)
