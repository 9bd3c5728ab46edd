"""Exact sums against plain enumeration."""

import jax
import networkx as nx
import numpy as np
import pytest
from scipy import special

from diisjax import models
from diisjax.families.answers import sums
from diisjax.families.answers.kinds import Ordinal
from diisjax.families.answers.layout import layout_of
from tests.helpers import assert_simulates

GENERATOR = np.random.default_rng


def log_row_sum(sizes, *arguments):
    return sums.log_row_sum(layout_of(tuple(map(Ordinal, sizes))), *arguments)


_quick_sum = jax.jit(log_row_sum, static_argnums=0)


def every_row(sizes):
    rows = np.indices(sizes).reshape(len(sizes), -1).T
    counts = [rows[:, item] == k for item, size in enumerate(sizes) for k in range(1, size)]
    products = [rows[:, i] * rows[:, j] for i, j in np.transpose(np.triu_indices(len(sizes), 1))]
    return rows, np.column_stack(counts + products).astype(float)


@pytest.mark.parametrize(
    "sizes",
    [
        (2,) * 4,
        (2,) * 13,
        pytest.param((5, 2, 4, 3, 5, 3, 2), marks=pytest.mark.slow),
        (12, 12, 12),
    ],
)
@pytest.mark.parametrize("scale", [0.5, 300], ids=["near", "far out"])
@pytest.mark.method
def test_the_sum_over_rows_and_its_gradient(sizes, scale):
    statistics = every_row(sizes)[1]
    theta = GENERATOR(0).normal(0, scale, (3, statistics.shape[1]))
    values, slopes = jax.jit(
        lambda t: (
            log_row_sum(sizes, t),
            jax.grad(lambda t: log_row_sum(sizes, t).sum())(t),
        )
    )(theta)
    np.testing.assert_allclose(values, special.logsumexp(theta @ statistics.T, 1), rtol=1e-12)
    np.testing.assert_allclose(
        slopes, special.softmax(theta @ statistics.T, 1) @ statistics, atol=1e-8
    )


@pytest.mark.parametrize(("items", "scale"), [(4, 0.5), (4, 300), (11, 0.5), (11, 20)])
def test_the_quick_sum_gives_way_where_float32_would_err(items, scale):
    """At a scale of 20 the tables underflow, and at 300 the rounding is too coarse."""
    statistics = every_row((2,) * items)[1]
    theta = GENERATOR(0).normal(0, scale, (4, statistics.shape[1]))
    values = _quick_sum((2,) * items, theta, 100.0)
    errors = np.abs(values - special.logsumexp(theta @ statistics.T, 1))
    assert 1e-10 < errors.max() < 2e-6 if scale < 1 else errors.max() < 1e-10


@pytest.mark.parametrize("sizes", [(2, 2), (2,) * 9, (5, 2, 4, 3, 5)])
def test_the_quick_sum_of_few_rows_and_its_gradient(sizes):
    statistics = every_row(sizes)[1]
    near = GENERATOR(0).normal(0, 0.3, (3, statistics.shape[1]))
    total = jax.jit(jax.value_and_grad(lambda t: log_row_sum(sizes, t, 1e9).sum()))
    for theta in (near, 300 * near):  # Far out, the tables underflow.
        (value, slopes), energies = total(theta), theta @ statistics.T
        np.testing.assert_allclose(value, special.logsumexp(energies, 1).sum(), rtol=1e-6)
        np.testing.assert_allclose(slopes, special.softmax(energies, 1) @ statistics, atol=1e-5)


def test_the_sum_over_gaps():
    sizes, generator = (3, 2, 4, 3), GENERATOR(1)
    (rows, statistics), table = every_row(sizes), generator.integers(sizes, size=(30, 4)) * 1.0
    table[generator.random(table.shape) < 0.4] = table[0] = np.nan
    model = models.OrdinalNetwork(table + 1, categories=sizes)
    theta = generator.normal(size=(2, statistics.shape[1]))
    agree = ((table[:, None] == rows) | np.isnan(table[:, None])).all(2)
    chances = special.softmax(theta @ statistics.T, 1)
    found = model.latent.conditional().exact_sum.log_normalizer(
        theta
    ) - model.exact_sum.log_normalizer(theta)
    np.testing.assert_allclose(found, np.log(chances @ agree.T).sum(1))


def test_the_simulator_of_ratings_with_a_category_that_nobody_chose():
    statistics = every_row((3, 2, 4))[1]
    model = models.OrdinalNetwork([[1, 2, 4]], categories=[3, 2, 4])
    assert model.prior.parameters[0].labels == ("0=2", "0=3", "1=2", "2=2", "2=3", "2=4")
    assert_simulates(model, GENERATOR(2).normal(0, 0.4, 9), statistics)


@pytest.mark.parametrize("directed", [False, True])
def test_independent_ties(directed):
    age, group = np.arange(9.0) % 4, np.arange(9) % 3
    graph, far = (
        nx.empty_graph(9, nx.DiGraph if directed else nx.Graph),
        np.add.outer(age, age) ** 0.5,
    )
    formula = "edges + nodematch('group') + absdiff('age') + offset(edgecov(far))"
    model = models.ERGM(
        graph,
        formula,
        nodes={"age": age, "group": group},
        edge_covariates={"far": far},
        offset_coef=[-0.3],
    )
    logits = -1 + 0.7 * (group == group[:, None]) - 0.2 * np.abs(age - age[:, None]) - 0.3 * far
    expected = (np.logaddexp(0, logits) * (1 - np.eye(9))).sum() / (1 if directed else 2)
    assert model.exact_sum.log_normalizer(np.array([[-1, 0.7, -0.2]]))[0] == pytest.approx(expected)
