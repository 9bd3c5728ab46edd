"""`Custom`, `Density` and `Unnormalized`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from scipy import stats

from diisjax.models import Custom, Density, Unnormalized
from tests.remedies.helpers import assert_same, cases, parameters, refused

VALUES = np.array([0.5, 1.0, 2.5])
MEAN, RATE = {"mean": dist.Normal(0, 1)}, {"rate": dist.LogNormal(0, 1)}


def step(key, params, y):
    return params["mean"] + jax.random.normal(key, y.shape)


def energy(model, *theta):
    return float(model.energy(model.natural(np.array(theta)), model.observed))


def log_likelihood(model, *theta):
    return energy(model, *theta) - float(model.exact_sum.log_normalizer(np.array([theta]))[0])


def test_a_likelihood_is_given_in_one_way():
    with refused("Give either statistics= (and perhaps natural=), or log_likelihood=."):
        Custom(VALUES, MEAN, step)
    with refused("log_likelihood must return one number ... . Sum it."):
        Custom(VALUES, MEAN, step, log_likelihood=lambda p, y: p["mean"] * y)
    summed = Custom(VALUES, MEAN, step, log_likelihood=lambda p, y: jnp.sum(p["mean"] * y))
    assert energy(summed, 2.0) == energy(Custom(VALUES, MEAN, step, statistics=jnp.sum), 2.0) == 8


def test_parameters_are_mapped_to_the_statistics():
    def both(y):
        return jnp.array([y.sum(), (y**2).sum()])

    with refused("Each needs one statistic; natural= maps parameters to them."):
        Custom(VALUES, MEAN, step, statistics=both)
    model = Custom(
        VALUES, MEAN, step, statistics=both, natural=lambda p: jnp.array([p["mean"], -0.5])
    )
    assert energy(model, 2.0) == 2 * 4 - 7.5 / 2


def test_statistics_are_finite_on_the_data():
    with refused("Check the function on the data."):
        Custom(VALUES, MEAN, step, statistics=lambda y: jnp.log(y - 1).sum())
    model = Custom(VALUES, MEAN, step, statistics=lambda y: jnp.log(y).sum())
    assert_same(model.observed, [np.log(1.25)])


def test_whole_numbers_are_not_rounded():
    """A new model widens such data by itself, so the whole numbers are put back here."""

    def moved(model):
        theta, state = jnp.ones((model.lanes, 1)), jnp.zeros((model.lanes, 3), model.data.dtype)
        return np.asarray(model.kernel(theta)(np.uint64(0), state))[0]

    def halves(key, params, y):
        return y + params["mean"] / 2

    model = Custom([1, 2, 3], MEAN, halves, statistics=jnp.sum)
    with refused("Pass the data as floats, or return whole numbers."):
        moved(model.replaced(values=np.array([1, 2, 3])))
    assert_same(moved(Custom([1.0, 2, 3], MEAN, halves, statistics=jnp.sum)), [0.5] * 3)
    assert_same(
        moved(Custom([1, 2, 3], MEAN, lambda key, p, y: y + 1, statistics=jnp.sum)), [1] * 3
    )


def test_a_density_is_summed_and_started_inside():
    with refused("log_density must return one number ... . Sum it."):
        Density(lambda p: jnp.log(p["x"]), {"x": np.ones(2)})
    with refused("Start where the density is positive."):
        Density(lambda p: jnp.log(p["x"]).sum(), {"x": np.zeros(2)})
    model = Density(lambda p: jnp.log(p["x"]).sum(), {"x": np.ones(2)})
    assert_same(model.log_prior(np.array([2.0, 3])), np.log(6))


def test_a_matrix_is_a_reshaped_vector():
    with refused("Use scalars and vectors, and reshape them."):
        Density(lambda p: jnp.trace(p["x"]), {"x": np.eye(2)})
    model = Density(lambda p: jnp.trace(p["x"].reshape(2, 2)), {"x": np.eye(2).ravel()})
    assert (len(parameters(model)), model.log_prior(np.array([1.0, 2, 3, 4]))) == (4, 5)


def exponential(params, y):
    return -params["rate"] * y


@pytest.fixture(scope="module")
def waiting():
    return Unnormalized(VALUES, exponential, RATE, constraints.positive)


@pytest.mark.slow
@cases(
    "message, data, log_f, support",
    (refused("Mend the data, or widen the support."),
     VALUES, exponential, constraints.unit_interval),
    (refused("Mend the data, or widen the support."), -VALUES, exponential, constraints.positive),
    (refused("log_f must return one number for a row ... . Sum it."), VALUES,
     lambda p, y: -p["rate"] * y * jnp.ones(2) / 2, constraints.positive),
    (refused("Check it on that row, and the priors' ranges."), VALUES,
     lambda p, y: -p["rate"] * y + 0 * jnp.log(y - 1), constraints.positive),
    (refused("Look for a wrong sign or a missing term in log_f"), VALUES,
     lambda p, y: p["rate"] * y, constraints.positive),
    (refused("missing term in log_f, or narrow the support."),
     VALUES, exponential, constraints.real),
)  # fmt: skip
def test_an_exponential_law_is_put_right(message, data, log_f, support, waiting):
    with message:
        Unnormalized(data, log_f, RATE, support)
    meant = stats.expon(scale=1 / 1.5).logpdf(VALUES).sum()
    assert log_likelihood(waiting, 1.5) == pytest.approx(meant, abs=0.02)


@pytest.mark.slow
def test_a_density_is_defined_on_all_its_support():
    def gamma(params, y):
        return jnp.log(y) - params["rate"] * y

    with refused("Narrow the support, or return -inf where the density is 0."):
        Unnormalized(VALUES, gamma, RATE, constraints.real)
    meant = stats.gamma(2, scale=1 / 1.5).logpdf(VALUES).sum()
    narrowed = Unnormalized(VALUES, gamma, RATE, constraints.positive)
    assert log_likelihood(narrowed, 1.5) == pytest.approx(meant, abs=0.02)

    def cut(params, y):
        return jnp.where(y > 0, gamma(params, jnp.abs(y)), -jnp.inf)

    model = Unnormalized(VALUES, cut, RATE, constraints.real)
    assert log_likelihood(model, 1.5) == pytest.approx(meant, abs=0.02)


@pytest.mark.slow
def test_a_single_vector_becomes_a_row():
    data = np.array([0.6, 0.8])

    def model(rows):
        return Unnormalized(rows, lambda p, y: p["rate"] * y[0], RATE, constraints.sphere)

    with refused("For a single one, pass data[None].") as said:
        model(data)
    found = log_likelihood(model(eval(said.find(r"pass (.*)\.$"), {"data": data})), 1.5)
    assert found == pytest.approx(stats.vonmises(1.5).logpdf(np.arccos(0.6)), abs=0.02)
