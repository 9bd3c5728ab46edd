"""A dict and a NumPyro model get the same checks, and functions are read as a model is built."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaln
from numpyro import handlers
from numpyro.distributions import constraints
from scipy import special, stats

import diisjax
from diisjax import InputError, InputWarning, models
from tests.helpers import KEY
from tests.models.test_priors import LAWS, REFUSED

ANSWERS = np.array([[0, 1], [1, 0], [1, 1], [0, 0]])
COUNTS = np.array([2, 0, 3, 3, 1])


def with_site(law, name="interaction"):
    return models.IsingNetwork(ANSWERS, lambda: numpyro.sample(name, law))


@pytest.mark.parametrize("cause", REFUSED)
def test_a_site_is_refused_where_a_dict_would_be(cause):
    with pytest.raises(InputError, match=cause):
        with_site(REFUSED[cause]())


@pytest.mark.parametrize("name", ["mirrored", "shifted", "exp, then mirrored", "open below"])
def test_a_site_ranges_over_its_true_support(name):
    """NumPyro states another support for these, or one with an infinite end."""
    prior, z = with_site(LAWS[name]()).prior, np.linspace(-25, 12, 4001)
    logs = jax.vmap(lambda own: prior.constrain(jnp.array([own, 0, 0]))[1])(z)
    of_the_thresholds = 2 * stats.norm.logpdf(0)
    assert np.trapezoid(np.exp(logs - of_the_thresholds), z) == pytest.approx(1, abs=1e-3)


def test_a_sample_shape_gives_each_element_its_own_scale():
    def horseshoe():
        local = numpyro.sample("local", dist.HalfCauchy(1.0), sample_shape=(2,))
        numpyro.sample("threshold", dist.Normal(0, local))

    assert dict(models.IsingNetwork(ANSWERS, horseshoe).prior.shapes)["local"] == (2,)


def test_a_scaled_prior_has_no_evidence():
    def prior():
        with handlers.scale(scale=3.0):
            numpyro.sample("interaction", dist.Normal())

    both = {"scaled": models.IsingNetwork(ANSWERS, prior), "plain": with_site(dist.Normal())}
    with pytest.raises(InputError, match="proper prior"):
        diisjax.compare(KEY, both)


@pytest.mark.parametrize("name", ["thresholds", "Threshold", "treshold"])
def test_a_misspelt_site_is_named(name):
    def prior():
        numpyro.sample("interaction", dist.Normal())
        numpyro.sample(name, dist.Normal())

    with pytest.warns(InputWarning, match=f"{name}.*'threshold'"):
        models.IsingNetwork(ANSWERS, prior)


@jax.jit
def log_density_at_one(model):
    theta = jnp.ones(sum(len(parameter.columns) for parameter in model.prior.parameters))
    if isinstance(model, models.Density):
        return model.log_prior(theta)
    if isinstance(model, models.Custom):
        return model.natural(theta).sum()
    return model.prior.point({"interaction": theta[:1], "threshold": theta[1:]})[1]


def using(box):
    """One function for each use. All read the number in `box`, whenever they are called."""

    def prior():
        numpyro.sample("interaction", dist.Normal(0, box[0]))

    def step(key, params, y):
        return jax.random.poisson(key, params["rate"], y.shape)

    def natural(params):
        return box[0] * params["rate"]

    def log_density(params):
        return -box[0] * params["x"] ** 2

    rate = {"rate": dist.Gamma(1, 1)}
    return {
        "prior": lambda: models.IsingNetwork(ANSWERS, prior),
        "natural": lambda: models.Custom(COUNTS, rate, step, statistics=jnp.sum, natural=natural),
        "density": lambda: models.Density(log_density, {"x": 0.0}),
    }


@pytest.mark.parametrize("holder", [list, np.array])
@pytest.mark.parametrize(
    ("use", "change"), [("prior", 3 / 8 - np.log(2)), ("natural", 1.0), ("density", -1.0)]
)
def test_a_model_keeps_the_values_that_its_function_had_when_it_was_built(use, change, holder):
    build = using(box := holder([1.0]))[use]
    first = build()
    before = log_density_at_one(first)
    box[0] = 2.0
    assert log_density_at_one(build()) - before == pytest.approx(change)
    assert log_density_at_one.__wrapped__(first) == pytest.approx(before)


@pytest.mark.slow
def test_an_own_models_expectation_is_differentiable_in_its_prior():
    def mean(centre):
        log_f = lambda params, y: params["a"] * y - gammaln(y + 1.0)  # noqa: E731
        prior = {"a": dist.Normal(centre, 0.5)}
        model = models.Unnormalized(COUNTS, log_f, prior, constraints.nonnegative_integer)
        return diisjax.expectation(KEY, model, lambda params: params["a"], 40_000)

    # The slope in a normal prior's mean is the posterior variance over the prior's.
    a = np.linspace(-3, 3, 2001)
    weights = special.softmax(COUNTS.sum() * a - len(COUNTS) * np.exp(a) - a**2 / 0.5)
    variance = weights @ a**2 - (weights @ a) ** 2
    assert jax.grad(mean)(0.0) == pytest.approx(variance / 0.25, rel=0.04)


def test_an_observed_numpy_value_may_lie_between_random_ends():
    def prior():
        end = numpyro.sample("interaction", dist.Uniform(1, 3))
        numpyro.sample("seen", dist.Uniform(0, end), obs=np.array([0.2, 0.4]))

    point = {"interaction": np.array([2.5]), "threshold": np.zeros(2)}
    expected = np.log(1 / 2 / 2.5**2) + 2 * stats.norm.logpdf(0, scale=2.5)
    assert models.IsingNetwork(ANSWERS, prior).prior.point(point)[1] == pytest.approx(expected)
