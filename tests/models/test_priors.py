"""Every continuous law, drawn from with no data."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints, transforms
from scipy import stats

import diisjax
from diisjax import InputError, InputWarning, models
from diisjax.inputs.scales import covariate_units
from diisjax.modelling.model import Posterior
from diisjax.priors import distributions
from diisjax.priors.functions import parameters_for
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.blocks import ALONE
from diisjax.simulation.exact_search import locate_mode
from tests.helpers import KEY

HALVES = dist.Categorical(np.array([0.3, 0.7]))
TWO, PAIR = np.array([-2.0, 2.0]), np.array([[1.0, 0.5], [0.5, 2.0]])
MIRROR = transforms.AffineTransform(0.0, -1.0)


def moved(law, *steps):
    return dist.TransformedDistribution(law, list(steps))


def mixed(*parts):
    return dist.MixtureGeneral(HALVES, list(parts), support=constraints.real)


ARGUMENTS = {
    "AsymmetricLaplace": (0.0, 1.0, 2.0), "AsymmetricLaplaceQuantile": (0.0, 1.0, 0.3),
    "Beta": (0.5, 2.0), "BetaProportion": (0.3, 5.0), "Cauchy": (1.0, 2.0), "Chi2": (3.0,),
    "Dagum": (2.0, 3.0, 1.0), "Exponential": (2.0,), "Gamma": (0.5, 2.0), "Gompertz": (1.0, 2.0),
    "Gumbel": (1.0, 2.0), "HalfCauchy": (2.0,), "HalfNormal": (2.0,), "InverseGamma": (2.0, 3.0),
    "Kumaraswamy": (2.0, 3.0), "Laplace": (1.0, 2.0), "Levy": (1.0, 2.0), "Logistic": (1.0, 2.0),
    "LogNormal": (0.0, 1.0), "LogUniform": (0.1, 10.0), "Normal": (1.0, 2.0), "Pareto": (2.0, 3.0),
    "RelaxedBernoulliLogits": (0.8, 0.5), "SoftLaplace": (0.0, 1.0), "StudentT": (2.0, 0.0, 1.0),
    "Uniform": (-1.0, 3.0), "VonMises": (0.5, 2.0), "Weibull": (2.0, 1.5),
    "DoublyTruncatedPowerLaw": (-2.0, 1.0, 5.0), "LowerTruncatedPowerLaw": (-2.5, 1.0),
    "MultivariateNormal": (TWO, PAIR), "MultivariateStudentT": (5.0, TWO, np.tril(PAIR)),
    "LowRankMultivariateNormal": (TWO, PAIR[:, :1], np.ones(2)), "GaussianRandomWalk": (1.0, 3),
}  # fmt: skip
LAWS = {name: lambda name=name: getattr(dist, name)(*ARGUMENTS[name]) for name in ARGUMENTS} | {
    "mirrored": lambda: moved(dist.HalfNormal(), MIRROR),
    "mirrored, with its domain": lambda: moved(
        dist.HalfNormal(), transforms.AffineTransform(0.0, -1.0, constraints.positive)
    ),
    "mirrored interval": lambda: moved(dist.Beta(2.0, 5.0), transforms.AffineTransform(3.0, -2.0)),
    "shifted": lambda: moved(dist.Gamma(2.0), transforms.AffineTransform(5.0, 2.0)),
    "reciprocal": lambda: moved(dist.Gamma(3.0), transforms.PowerTransform(-1.0)),
    "logit-normal": lambda: moved(dist.Normal(), transforms.SigmoidTransform()),
    "log-gamma": lambda: moved(dist.Gamma(2.0), transforms.ExpTransform().inv),
    "exp, then mirrored": lambda: moved(dist.Uniform(), transforms.ExpTransform(), MIRROR),
    "scaled Cauchy": lambda: moved(dist.Cauchy(), transforms.AffineTransform(3.0, 2.0)),
    "folded": lambda: dist.FoldedDistribution(dist.Normal(1.0)),
    "open above": lambda: dist.TruncatedNormal(0.0, 1.0, low=0.0, high=np.inf),
    "open below": lambda: dist.TruncatedNormal(0.0, 1.0, low=-np.inf, high=1.0),
    "open in part": lambda: dist.TruncatedNormal(low=np.array([0, -np.inf]), high=np.ones(2)),
    "truncated Cauchy": lambda: dist.TruncatedCauchy(high=1.0),
    "masked": lambda: dist.HalfNormal().mask(True),
    "two normals": lambda: dist.MixtureSameFamily(HALVES, dist.Normal(TWO)),
    "two supports": lambda: mixed(dist.Normal(-2.0), dist.Gamma(3.0)),
    "two intervals": lambda: mixed(dist.Uniform(0.0, 2.0), dist.Uniform(1.0, 3.0)),
}
REFUSED = {
    "point mass": lambda: mixed(dist.Delta(0.0), dist.Normal()),
    "improper part": lambda: mixed(dist.ImproperUniform(constraints.real, (), ()), dist.Normal()),
    "one to one": lambda: moved(dist.Normal(), transforms.AbsTransform()),
    "not a distribution": lambda: dist.Uniform(0.0, np.inf),
    "support": lambda: dist.Poisson(2.0),
}


class NoData(Posterior):
    prior: Prior

    def __init__(self, law):
        self.prior = Prior.build(parameters_for({"x": law.shape()}), {}, {"x": law})

    def guess(self):
        return jnp.median(self.prior.draw(np.uint64(0), 99), 0)


def own_draws(model, count):
    (parameter,) = model.prior.parameters
    return np.asarray(
        distributions.draw(
            jax.random.key(5), model.prior.distributions["x"], parameter.shape, count
        )
    )


QUICK = ("mirrored", "scaled Cauchy", "two supports", "Gamma")


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in LAWS]
)
def test_the_density_on_the_real_line_is_the_laws(name):
    """By importance sampling, inside a compiled stage."""
    model = NoData(LAWS[name]())
    drawn = own_draws(model, 20_000)

    @jax.jit
    def weighted(prior, drawn):
        low, middle, high = jnp.quantile(prior.unconstrain(drawn), np.array([0.1, 0.5, 0.9]), 0)
        t = jnp.tan(np.pi * (rng.uniform(np.uint64(1), (100_000, prior.size)) - 0.5))
        theta, log_slope = prior.constrain(middle + (high - low) / 3 * t)
        logs = jax.vmap(prior.log_prob)(theta) + log_slope + prior.jacobian_constant()
        logs += jnp.log(np.pi * (1 + t**2) * (high - low) / 3).sum(1)
        return theta, jnp.where(jnp.isfinite(logs), jnp.exp(logs), 0) / len(t)

    theta, weights = map(np.asarray, weighted(model.prior, drawn))
    assert weights.sum() == pytest.approx(1, abs=0.02)
    for level in (0.05, 0.5, 0.95):
        below = weights @ (theta < np.quantile(drawn, level, 0))
        np.testing.assert_allclose(below, level, atol=0.02)


def test_the_search_is_not_thrown_by_a_prior_without_curvature():
    found = locate_mode(
        NoData(dist.Laplace(1.0, 2.0)), jax.tree_util.Partial(lambda theta: 0 * theta.sum()), ALONE
    )
    assert found.trial[0, 0] == pytest.approx(1, abs=0.5)
    assert found.covariance[0, 0] == pytest.approx(4)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_draws_from_the_prior_alone(name):
    draws = diisjax.sample(KEY, model := NoData(LAWS[name]()), 10_000)
    for values, own in zip(draws.columns().values(), own_draws(model, 100_000).T, strict=True):
        assert stats.ks_2samp(values, own).statistic < 0.02


@pytest.mark.parametrize("cause", REFUSED)
def test_a_law_that_cannot_be_treated_is_refused_at_once(cause):
    with pytest.raises(InputError, match=cause):
        models.Ising(np.eye(3), {"coupling": REFUSED[cause]()})


def test_a_masked_law_is_not_taken_for_proper():
    assert not NoData(dist.Normal().mask(False)).prior.is_proper


def test_a_traced_scale_may_be_negative():
    def ends(scale):
        prior = NoData(moved(dist.HalfNormal(), transforms.AffineTransform(1.0, scale))).prior
        return prior.constrain(jnp.zeros(1))[0][0]

    np.testing.assert_allclose(jax.jit(jax.vmap(ends))(TWO), [0, 2])


def test_units_are_what_the_other_columns_leave():
    height = 3000 + np.linspace(-150, 150, 301)
    left = ((height - 3000) ** 2).std()
    assert covariate_units(np.c_[height, height**2])[0][1] == pytest.approx(left)
    twice = covariate_units(np.c_[height, 2 * height, np.full(301, 4.0)])[0]
    np.testing.assert_allclose(twice, [height.std(), 2 * height.std(), 4])


@pytest.mark.parametrize("family", ["points", "map", "network"])
def test_a_default_prior_leaves_a_raw_square_its_curvature(family):
    """A niche of -3 at 150 m from its peak lies within two of the prior's sd."""
    height = 3000 + np.linspace(-150, 150, 40)
    if family == "points":
        own = {"h": lambda x, y: 2850 + 300 * x, "hh": lambda x, y: (2850 + 300 * x) ** 2}
        model = models.PointProcess([[0.5, 0.5]], [[0, 1], [0, 1]], covariates=own)
    elif family == "map":
        model = models.Autologistic(height > 3000, nx.path_graph(40), np.vander(height, 3, True))
    else:
        nodes = {"h": height, "hh": height**2}
        model = models.ERGM(nx.path_graph(40), "edges + nodecov('h') + nodecov('hh')", nodes=nodes)
    law, niche = model.prior.distributions["coef"], -3 / 150**2 * np.array([3000**2, -6000, 1])
    assert np.sum(law.log_prob(np.asarray(law.mean)) - law.log_prob(law.mean + niche)) < 2


def test_the_warning_sees_a_direction_that_no_parameter_shows():
    """Two covariates that nearly agree, under the narrow default of a third's units."""
    x = np.linspace(0, 1, 2000)
    points = np.c_[0.5 + 0.02 * np.random.default_rng(0).normal(size=60), x[::33][:60]]
    own = {"x": lambda x, y: x, "xx": lambda x, y: x**2}
    with pytest.warns(InputWarning, match="default prior pulls"):
        diisjax.fit(KEY, models.PointProcess(points, [[0, 1], [0, 1]], covariates=own))
