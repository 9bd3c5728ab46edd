"""Each kind of item, and each pair of kinds, against an enumeration or a quadrature."""

import itertools

import jax
import numpy as np
import pytest
from scipy import special

from diisjax import models
from diisjax.families.answers.weights import Weighting
from diisjax.simulation.chains import simulate
from tests.answers.enumerated import SIZES, Enumerated, log_terms

PAIRS = list(itertools.combinations_with_replacement(SIZES, 2))
# Between them, these hold every pair of unlike kinds, and two of each kind that has own code.
TABLES = [
    ("count", "continuous", "nominal", "binary", "blume-capel", "ordinal"),
    ("continuous", "nominal", "continuous", "nominal"),
]
SLOW_PAIRS = [pytest.param(pair, marks=pytest.mark.slow) for pair in PAIRS]


def compiled(function):
    """A method of a model cannot be hashed, as `jax.jit` would need."""
    return jax.jit(lambda point: function(point))


def example(kinds, rows, missing=0.0, **options):
    known = Enumerated(*kinds)
    theta = np.array([known.point(seed) for seed in (0, 1)])
    table = known.table(theta[0], rows, 2, missing)
    return known, theta, table, known.model(table, **options)


@pytest.mark.parametrize("kinds", [*TABLES, *PAIRS], ids=" ".join)
def test_the_normalizer_and_its_gradient(kinds):
    known, theta, table, model = example(kinds, 5)
    np.testing.assert_allclose(model.observed, known.statistics_of(table).sum(0), atol=1e-9)
    np.testing.assert_allclose(model.log_base(), known.log_base_of(table).sum(), atol=1e-9)

    total = compiled(jax.value_and_grad(lambda at: model.exact_sum.log_normalizer(at).sum() / 5))
    value, slopes = total(theta)
    np.testing.assert_allclose(value, known.log_c(theta).sum(), rtol=1e-9)
    np.testing.assert_allclose(slopes, known.chances(theta) @ known.statistics, atol=1e-7)


@pytest.mark.parametrize("kinds", TABLES, ids=" ".join)
def test_the_quick_normalizer_and_the_anchor(kinds):
    known, theta, _, model = example(kinds, 30)
    quick = compiled(model.exact_sum.rounded)(theta)
    np.testing.assert_allclose(quick, 30 * known.log_c(theta), rtol=1e-5)
    start, log_c = compiled(model.anchor)(theta[0])
    np.testing.assert_allclose(log_c, 30 * known.log_c(np.asarray(start)), rtol=1e-6)


@pytest.mark.parametrize("kinds", [*TABLES, *SLOW_PAIRS], ids=" ".join)
def test_missing_values_are_summed_out_and_rows_are_weighted(kinds):
    weights = np.random.default_rng(0).uniform(0, 3, 14)
    known, theta, table, model = example(kinds, 14, 0.25, weights=weights)
    exact = known.row_log_likelihoods(table, theta) * weights
    whole, held = (own.exact_sum.log_normalizer for own in model.normalized())
    np.testing.assert_allclose(compiled(lambda at: held(at) - whole(at))(theta), exact.sum(1))
    by_row = compiled(lambda at: model.display.row_log_likelihoods(at[0], whole(at)[0]))
    np.testing.assert_allclose(by_row(theta), exact[0], atol=1e-8)


def assert_has_moments(model, theta, mean, variance):
    """65,536 samples, so that a bias of 0.03 sd fails."""
    z = np.tile(model.prior.unconstrain(theta), (64, 1))
    batch = simulate(np.uint64(1), model, z, np.int64(3), 256)
    found, varies = np.asarray(batch.statistics).reshape(-1, len(theta)), variance > 1e-9
    assert batch.mixing.ok
    np.testing.assert_array_less(np.abs(found.mean(0) - mean), 0.02 * variance**0.5 + 1e-4)
    np.testing.assert_allclose(found.var(0)[varies], variance[varies], rtol=0.06)


def moments(statistics, chances):
    mean = chances @ statistics
    return np.array([mean, chances @ (statistics - mean) ** 2])


@pytest.mark.parametrize("kinds", [*TABLES, *SLOW_PAIRS], ids=" ".join)
@pytest.mark.parametrize("is_held", [False, True], ids=["all values", "missing values"])
def test_the_simulator_has_the_mean_and_the_variance_of_weighted_rows(kinds, is_held):
    weights = np.array([0.3, 1, 2.6, 2, 0, 1.5, 1, 0.8])
    known, (theta, _), table, model = example(kinds, 8, 0.35 * is_held, weights=weights)
    if is_held:
        each = [
            moments(own, special.softmax(own @ theta + base)) * ~np.isnan(row).all()
            for row in table
            for own, base in [known.completions(row)]
        ]
        expected = np.tensordot(weights, each, 1)
    else:
        expected = weights.sum() * moments(known.statistics, known.chances(theta))
    assert_has_moments(model.normalized()[-1], theta, *expected)


@pytest.mark.parametrize("kinds", TABLES, ids=" ".join)
def test_the_control_variates_are_the_score_of_the_pseudo_likelihood(kinds):
    known, theta, table, model = example(kinds, 20, weights=np.linspace(0.5, 1, 20).round())
    state = model.initial(np.uint64(0), np.zeros(2, int))
    found = compiled(lambda at: model.control_variates(at)(state))(theta)
    np.testing.assert_allclose(
        found[0], compiled(jax.grad(model.pseudo_likelihood()))(theta[0]), rtol=1e-3, atol=1e-3
    )
    # An answer's probability given the others is the row's, over that of the row without it.
    whole, total = known.row_log_likelihoods(table[1:4], theta[:1]), 0
    for item in range(len(kinds)):
        without = np.where(np.arange(len(kinds)) == item, np.nan, table[1:4])
        total += (whole - known.row_log_likelihoods(without, theta[:1])).sum()
    np.testing.assert_allclose(
        compiled(known.model(table[1:4]).pseudo_likelihood())(theta[0]), total
    )


def test_the_copies_of_a_row_have_its_weight_as_their_mean_and_variance():
    weights = np.array([0, 0.01, 0.5, 1, 1.2, 1.999, 2, 2.5, 7, 7.3])
    copies = Weighting.of(weights)
    np.testing.assert_array_equal(copies.rows[: len(weights)], np.arange(len(weights)))
    for power in (1, 2):
        np.testing.assert_allclose(np.bincount(copies.rows, copies.multipliers**power), weights)


def test_a_scale_of_101_values_is_summed_beside_another():
    known = Enumerated("blume-capel", "count", sizes=[101, 40])
    theta = np.array([[0.1, -0.0012, 2.0, 0.004]])
    model = known.model(known.table(theta[0], 3, 0))
    for log_normalizer in (model.exact_sum.log_normalizer, model.exact_sum.rounded):
        np.testing.assert_allclose(
            compiled(log_normalizer)(theta), 3 * known.log_c(theta), rtol=1e-6
        )


@pytest.mark.parametrize("make", [models.IsingNetwork, models.OrdinalNetwork, models.MixedNetwork])
def test_whole_weights_are_repeated_rows(make):
    generator = np.random.default_rng(0)
    table = 1.0 * generator.integers(2 if make is models.IsingNetwork else 3, size=(30, 3))
    if make is models.MixedNetwork:
        table[:, 1] += generator.normal(size=30)
    table[generator.random(table.shape) < 0.1] = np.nan
    weights = generator.integers(4, size=30)
    both = make(table, weights=weights), make(np.repeat(table, weights, 0))
    theta = generator.uniform(0.1, 0.5, (2, both[0].prior.width))
    np.testing.assert_allclose(*(log_terms(model, theta) for model in both))
