"""Posteriors of mixed networks against exact ones, alone and with the other features."""

import itertools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import optimize, special, stats

import diisjax
from diisjax import Settings, SpikeAndSlab, analysis, models
from diisjax.results.inclusion import candidates
from tests.answers.enumerated import Enumerated, log_terms
from tests.helpers import KEY, assert_follows, assert_matches

NORMAL = dist.Normal(0.0, 1.0)
PRIOR = {
    "threshold": NORMAL,
    "location": NORMAL,
    "precision": dist.Gamma(2, 1),
    "interaction": NORMAL,
}
SLOW = pytest.mark.slow


def prior_for(known, **changes):
    names = {"interaction", *(["location", "precision"] if 0 in known.sizes else [])}
    names |= {"threshold"} if any(known.sizes) else set()
    return {name: PRIOR[name] for name in names} | changes


def log_prior(model, theta):
    return sum(
        np.asarray(PRIOR[name].log_prob(np.abs(own) if name == "precision" else own)).sum(1)
        for name, own in model.prior.unpack(theta).items()
    )


def log_likelihood(known, table, weights=None):
    """The complete rows enter through their statistics alone."""
    weights = np.ones(len(table)) if weights is None else weights
    is_whole = ~np.isnan(table).any(1)
    observed = weights[is_whole] @ known.statistics_of(table[is_whole])
    base = weights[is_whole] @ known.log_base_of(table[is_whole])
    rest = list(zip(weights[~is_whole], map(known.completions, table[~is_whole]), strict=True))

    def at(theta):
        summed = sum(w * special.logsumexp(theta @ own.T + its, 1) for w, (own, its) in rest)
        return theta @ observed + base + summed - weights.sum() * known.log_c(theta)

    return at


def test_continuous_items_under_a_flat_prior_follow_the_wishart():
    """The locations are precision @ mean, so a flat prior on them adds a factor of det(precision)
    to one on the means. The posterior then has n + p + 2 degrees of freedom."""
    generator, (rows, items) = np.random.default_rng(0), (25, 3)
    y = generator.multivariate_normal(
        [1, -2, 0], [[1, 0.6, 0.3], [0.6, 2, -0.5], [0.3, -0.5, 1]], rows
    )
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    positive = dist.ImproperUniform(dist.constraints.positive, (), ())
    prior = {"location": flat, "precision": positive, "interaction": flat}
    model = models.MixedNetwork(y, prior=prior, standardize=False)
    draws = diisjax.sample(KEY, model, 10_000)

    scale = np.linalg.inv(np.cov(y.T) * (rows - 1))
    exact = stats.wishart(rows + items + 2, scale, seed=0).rvs(200_000)
    upper = np.triu_indices(items, 1)
    values = np.column_stack([np.diagonal(exact, 0, 1, 2), -exact[:, *upper]])
    names = [name for name in draws.columns() if not name.startswith("location")]
    laws = {
        k: stats.rv_histogram(np.histogram(x, 400), density=True)
        for k, x in zip(names, values.T, strict=True)
    }
    assert_matches(draws, laws)
    partial = -exact[:, *upper] / np.sqrt(values[:, upper[0]] * values[:, upper[1]])
    found = analysis.partial_correlations(model, draws).columns
    np.testing.assert_array_less(abs(found["mean"] - partial.mean(0)), 0.04 * partial.std(0))


def test_ordinal_items_alone_give_the_ordinal_network():
    known = Enumerated("ordinal", "ordinal", "ordinal", sizes=[4, 3, 3])
    table = known.table(known.point(0), 80, 0, missing=0.05) + 1
    table[table[:, 0] == 1, 0] = 2  # Nobody gave this item's lowest answer.
    mixed, ordinal = models.MixedNetwork(table), models.OrdinalNetwork(table)
    assert mixed.prior.parameters == ordinal.prior.parameters
    theta = np.array([known.point(seed) for seed in range(3)])
    np.testing.assert_allclose(log_terms(mixed, theta), log_terms(ordinal, theta), rtol=1e-12)


@pytest.mark.parametrize(
    ("kinds", "missing", "is_weighted", "exact_sums"),
    [
        (("count", "continuous", "binary"), 0.1, True, True),
        pytest.param(
            ("nominal", "continuous", "count"), 0.03, True, False, marks=[SLOW, pytest.mark.method]
        ),
        pytest.param(("blume-capel", "nominal"), 0.0, False, False, marks=SLOW),
        pytest.param(("ordinal", "continuous"), 0.25, False, False, marks=SLOW),
    ],
)
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=SLOW), pytest.param(2, marks=SLOW)])
def test_the_posterior_and_the_evidence(kinds, missing, is_weighted, exact_sums, seed):
    known, key = Enumerated(*kinds), jax.random.key(seed)
    table = known.table(known.point(seed), 150, seed, missing)
    weights = np.random.default_rng(seed).gamma(4, 0.25, len(table)) if is_weighted else None
    model = known.model(table, prior_for(known), weights=weights)
    fitted = diisjax.fit(key, model, Settings(exact_sums=exact_sums))
    draws, likelihood = diisjax.sample(key, fitted, 10_000), log_likelihood(known, table, weights)
    exact = assert_follows(draws, lambda at: likelihood(at) + log_prior(model, at))
    assert ("treat them as counts" in draws.summary().caption) is is_weighted
    found = diisjax.evidence(key, fitted)
    assert found.ok
    assert found.log == pytest.approx(exact, abs=0.04 + 2.5 * found.error)


def evidence_of_each_graph(model, log_density, blocks, draws):
    """By importance sampling around the mode, for each choice of the `blocks` to keep. Also the
    posterior means under each."""
    start, found = draws.to_dataframe().mean().to_numpy(), {}
    for kept in itertools.product([False, True], repeat=len(blocks)):
        is_free = np.ones(len(start), bool)
        for block, is_kept in zip(blocks, kept, strict=True):
            is_free[block] = is_kept
        spread = np.eye(len(start))[is_free]

        def at(points, spread=spread):
            left_out = spread.shape[1] - len(spread)
            return log_density(points @ spread) - left_out * stats.norm.logpdf(0)

        mode = optimize.minimize(lambda point, at=at: -at(point[None])[0], start[is_free])
        steps = 1e-3 * np.eye(len(mode.x))
        corners = [
            (mode.x + a * steps[:, None] + b * steps).reshape(-1, len(steps))
            for a in (1, -1)
            for b in (1, -1)
        ]
        hessian = np.array([-1, 1, 1, -1]) @ [at(own) for own in corners] / 4e-6
        proposal = stats.multivariate_t(
            mode.x, np.linalg.inv(hessian.reshape(len(steps), -1)), 20, seed=0
        )
        points = proposal.rvs(20_000)
        logs = at(points) - proposal.logpdf(points)
        found[kept] = (
            special.logsumexp(logs) - np.log(len(logs)),
            special.softmax(logs) @ points @ spread,
        )
    return found


@pytest.mark.parametrize(
    ("probability", "seed"),
    [
        (0.4, 0),
        *(pytest.param(own, seed, marks=SLOW) for own in (0.4, dist.Beta(1, 2)) for seed in (1, 2)),
    ],
)
def test_a_nominal_items_edge_is_selected_as_one(probability, seed):
    known, key = Enumerated("nominal", "ordinal", "nominal", sizes=[3, 3, 3]), jax.random.key(seed)
    truth = np.r_[known.point(0)[:6], 0.4, -0.3, 0.7, 0, -0.4, 0.3, 0.3, 0.5]
    table = known.table(truth, 150, seed)
    model = known.model(table, prior_for(known, interaction=SpikeAndSlab(NORMAL, probability)))
    fitted = diisjax.fit(key, model)
    draws, likelihood = diisjax.sample(key, fitted, 20_000), log_likelihood(known, table)
    assert draws.report.ok, draws.report.message

    blocks = [np.s_[6:8], np.s_[8:12], np.s_[12:14]]
    is_in = draws.to_dataframe().to_numpy() != 0
    assert all((is_in[:, block] == is_in[:, block][:, :1]).all() for block in blocks)
    each = evidence_of_each_graph(
        model, lambda at: likelihood(at) + log_prior(model, at), blocks, draws
    )
    graphs, (logs, means) = np.array(list(each)), map(np.array, zip(*each.values(), strict=True))
    counts = graphs.sum(1)
    if isinstance(probability, float):
        logs += counts * np.log(probability) + (3 - counts) * np.log(1 - probability)
    else:
        logs += special.betaln(1 + counts, 2 + 3 - counts) - special.betaln(1, 2)

    table = diisjax.inclusion(fitted, draws)
    assert table.rows == ["interaction[0:1]", "interaction[0:2]", "interaction[1:2]"]
    np.testing.assert_allclose(
        table.columns["probability"], special.softmax(logs) @ graphs, atol=0.015
    )
    found = draws.to_dataframe()
    np.testing.assert_array_less(
        abs(found.mean() - special.softmax(logs) @ means), 0.04 * found.std()
    )
    assert diisjax.evidence(key, fitted).log == pytest.approx(special.logsumexp(logs), abs=0.08)


def positive_definite_draws(generator, items, include, count=200_000):
    """By rejection from precisions that are Gamma(2, 1) and interactions that are normal."""
    upper = np.triu_indices(items, 1)
    links = generator.normal(size=(count, len(upper[0])))
    links *= generator.random(links.shape) < include
    matrices = np.zeros((count, items, items))
    matrices[:, *upper] = -links
    matrices = (
        matrices
        + matrices.swapaxes(1, 2)
        + np.eye(items) * generator.gamma(2, 1, (count, items, 1))
    )
    return links[np.linalg.eigvalsh(matrices)[:, 0] > 0]


@pytest.mark.parametrize("is_shared", [False, pytest.param(True, marks=SLOW)])
def test_the_prior_odds_allow_for_the_truncation(is_shared):
    generator = np.random.default_rng(0)
    table = np.c_[generator.normal(size=(20, 5)), generator.integers(2, size=20)]
    edges = SpikeAndSlab(NORMAL, dist.Beta(2, 2) if is_shared else 0.5)
    found = candidates(models.MixedNetwork(table, prior=PRIOR | {"interaction": edges}))
    include = generator.beta(2, 2, (200_000, 1)) if is_shared else 0.5
    share = np.mean(positive_definite_draws(generator, 5, include) != 0)
    of_binary = [own.probability for own in found if own.name.endswith(":5]")]
    others = [own for own in found if not own.name.endswith(":5]")]
    assert share < 0.45
    assert np.mean([own.probability for own in others]) == pytest.approx(share, abs=0.006)
    for own in others:
        assert special.logit(own.probability) == pytest.approx(
            special.logit(share), abs=4 * own.error
        )
    # A shared probability is Beta(2 + k, 2 + 10 - k) given k of the ten continuous edges.
    expected = (2 + 10 * share) / 14 if is_shared else 0.5
    assert of_binary == pytest.approx([expected] * 5, abs=0.02 if is_shared else 0)


@SLOW
def test_bayes_factors_by_selection_and_by_densities_agree_with_the_evidence():
    """With two items, leaving out the edge leaves a prior that needs no truncation."""
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.25], [0.25, 1]], 60)
    prior = {"location": NORMAL, "precision": dist.Gamma(1, 1), "interaction": dist.Normal(0, 2)}
    edges = [prior["interaction"], SpikeAndSlab(prior["interaction"]), dist.Delta(0.0)]
    fits = [
        diisjax.fit(KEY, models.MixedNetwork(y, prior=prior | {"interaction": own}))
        for own in edges
    ]
    free, _, without = (diisjax.evidence(KEY, own).log for own in fits)
    selected = diisjax.inclusion(fits[1], diisjax.sample(KEY, fits[1], 40_000))
    assert np.log(selected.columns["Bayes factor"][0]) == pytest.approx(free - without, abs=0.1)
    # Given no edge, the truncated prior of the rest is the untruncated one, as the ratio needs.
    ratio = diisjax.inclusion(fits[0], diisjax.sample(KEY, fits[0], 40_000))
    assert np.log(ratio.columns["Bayes factor"][0]) == pytest.approx(free - without, abs=0.15)


@pytest.mark.parametrize("exact_sums", [pytest.param(own, marks=SLOW) for own in (True, False)])
def test_two_groups_with_missing_values_and_a_numpyro_prior(exact_sums):
    known = Enumerated("binary", "continuous")
    tables = [known.table(known.point(k), 120, k, missing=0.04 * k) for k in (0, 1)]

    def prior():
        for name in ("threshold", "location", "precision", "interaction", "interaction_difference"):
            numpyro.sample(name, PRIOR.get(name, NORMAL).expand([1]))

    joint = models.Joint(list(map(known.model, tables)), "interaction", prior)
    draws = diisjax.sample(KEY, joint, 10_000, Settings(exact_sums=exact_sums))
    first, second = (log_likelihood(known, table) for table in tables)

    def log_density(theta):
        own, step = theta[:, :4], theta[:, 4:]
        total = first(own) + second(own + step * [0, 0, 0, 1]) + stats.norm.logpdf(step[:, 0])
        return total + log_prior(joint.members[0], own)

    assert_follows(draws, log_density, count=60_000)


def test_no_group_leaves_the_positive_definite_matrices():
    y = np.random.default_rng(0).normal(size=(40, 2))
    joint = models.Joint([models.MixedNetwork(own) for own in np.split(y, 2)], "interaction")
    inside, outside = (np.array([0, 0, 1, 1, 0.5, step]) for step in (0.4, 0.6))
    assert np.isfinite(joint.log_prior(inside))
    assert joint.log_prior(outside) == -np.inf


@SLOW
def test_it_runs_under_jit():
    known = Enumerated("count", "continuous")
    table = known.table(known.point(0), 100, 0)
    run = jax.jit(lambda key, data: diisjax.sample(key, known.model(data, PRIOR), 10_000))
    draws, likelihood = run(KEY, table), log_likelihood(known, table)
    model = known.model(table, PRIOR)
    assert_follows(draws, lambda at: likelihood(at) + log_prior(model, at), count=60_000)
