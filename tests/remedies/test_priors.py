"""Priors, as dicts and as NumPyro models. Each is compared with the density that was meant."""

import jax
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints, transforms
from scipy import stats

from diisjax import SpikeAndSlab
from diisjax.models import ERGM, HiddenPotts, Ising, Strauss
from tests.remedies.helpers import assert_same, cases, parameters, refused, warned

HALF = dist.Categorical(np.array([0.5, 0.5]))
REAL = constraints.real
NORMAL = dist.Normal(0.0, 1.0)


def lattice(prior):
    return Ising(np.eye(3), prior)


def network(prior):
    return ERGM(nx.path_graph(4), "edges + triangle", prior)


def pattern(prior):
    return Strauss([[1, 1], [2, 2]], 2, [[0, 5], [0, 5]], prior)


def density(model, **values):
    prior, values = model.prior, {name: np.array(value) for name, value in values.items()}
    log = prior.log_prob(prior.pack(values)) if prior.is_factorized else prior.point(values)[1]
    return pytest.approx(float(np.exp(log)))


def sites(**laws):
    def prior():
        for name, law in laws.items():
            numpyro.sample(name, law)

    return prior


@pytest.mark.slow
@cases(
    "message, wrong, right, meant",
    (refused("Use a continuous distribution, or a Delta alone."),
     lambda: dist.MixtureGeneral(HALF, [dist.Delta(0.0), NORMAL], support=REAL),
     lambda: NORMAL, stats.norm.pdf(0.5)),
    (refused("Use a continuous one: the real line, a half-line or an interval."),
     lambda: dist.Poisson(1.0), lambda: dist.Exponential(1.0), np.exp(-0.5)),
    (refused("Make every part a proper distribution."),
     lambda: dist.MixtureGeneral(HALF, [NORMAL, dist.ImproperUniform(REAL, (), ())], support=REAL),
     lambda: dist.MixtureGeneral(HALF, [NORMAL, dist.Normal(0.0, 10.0)]),
     stats.norm.pdf(0.5, 0, [1, 10]).mean()),
    (refused("Write it another way: ... and a transform so that it is one to one."),
     lambda: dist.TransformedDistribution(dist.Uniform(-1.0, 2.0), transforms.AbsTransform()),
     lambda: dist.FoldedDistribution(NORMAL), 2 * stats.norm.pdf(0.5)),
)  # fmt: skip
def test_a_law_is_written_another_way(message, wrong, right, meant):
    with message:
        lattice({"coupling": wrong()})
    model = lattice({"field": dist.Delta(0.0), "coupling": right()})
    assert density(model, field=0.0, coupling=0.5) == meant


@pytest.mark.slow
def test_the_suggested_mixture_of_two_supports_has_its_density():
    with refused("Write it another way: ... MixtureGeneral(..., support=constraints.real)") as said:
        lattice(
            {
                "coupling": dist.TransformedDistribution(
                    dist.Uniform(-1.0, 2.0), transforms.AbsTransform()
                )
            }
        )
    code = said.find(r"as (Mixture.*real\))").replace("...", "HALF, parts")
    parts = [dist.Exponential(1.0), dist.Uniform(2.0, 4.0)]
    law = eval(f"dist.{code}", globals() | {"parts": parts})
    model = lattice({"field": dist.Delta(0.0), "coupling": law})
    assert density(model, field=0.0, coupling=0.5) == np.exp(-0.5) / 2
    assert density(model, field=0.0, coupling=3.0) == np.exp(-3) / 2 + 1 / 4


def test_one_parameter_stays_free():
    fixed = {"field": dist.Delta(0.0), "coupling": dist.Delta(0.3)}
    with refused("here it holds them all ... . Leave at least one parameter free."):
        lattice(fixed)
    with refused("holds every parameter fixed ... . Leave at least one parameter free."):
        lattice(sites(**fixed))
    free = fixed | {"coupling": NORMAL}
    assert density(lattice(free), field=0.0, coupling=0.5) == stats.norm.pdf(0.5)
    assert density(lattice(sites(**free)), coupling=0.5) == stats.norm.pdf(0.5)


def test_a_law_gets_the_shape_of_its_parameter():
    with refused("Give a scalar distribution or one of that shape."):
        network({"coef": dist.Normal(np.zeros(3), 1)})
    for law in (NORMAL, dist.Normal(np.zeros(2), 1)):
        assert density(network({"coef": law}), coef=[1, 2]) == stats.norm.pdf([1, 2]).prod()


def test_a_site_is_expanded():
    law = dist.Normal(np.zeros(1), 1)
    with refused("Use .expand(") as said:
        network(sites(coef=law))
    expanded = eval("law" + said.find(r"Use (.*)\.$"), {"law": law})
    assert density(network(sites(coef=expanded)), coef=[1, 2]) == stats.norm.pdf([1, 2]).prod()


def test_ordered_elements_get_the_same_bounds():
    image = np.random.default_rng(0).normal(5.0 * np.repeat([0, 1], 32).reshape(8, 8), 0.3)
    with refused("are ordered, so give them the same bounds."):
        HiddenPotts(image, 2, {"mean": dist.Uniform(np.array([-1, 3.0]), np.array([2, 7.0]))})
    prior = HiddenPotts(image, 2, {"mean": dist.Uniform(-1, 7)}).prior
    assert_same(prior.constrain(np.array([0, -40, 5, 0, 0.0]))[0][1:3], [-1, 7])


@pytest.mark.slow
def test_bounded_elements_are_transformed_alone():
    box, lower = dist.Uniform(np.zeros(2), 1).to_event(1), np.array([[1.0, 0], [1, 2]])
    mixing = transforms.LowerCholeskyAffine(np.zeros(2), lower)
    with refused("Transform each element alone, or an unbounded distribution."):
        network({"coef": dist.TransformedDistribution(box, mixing)})
    alone = dist.TransformedDistribution(box, transforms.AffineTransform(0, np.array([1, 2.0])))
    assert density(network({"coef": alone}), coef=[0.5, 1.5]) == 0.5
    mixed = dist.TransformedDistribution(NORMAL.expand([2]).to_event(1), mixing)
    meant = stats.multivariate_normal([0, 0], lower @ lower.T).pdf([0.5, 1.5])
    assert density(network({"coef": mixed}), coef=[0.5, 1.5]) == meant


@pytest.mark.slow
@cases(
    "message, form",
    (refused("Choose a prior inside that range."), dict),
    (refused("Choose one inside that range."), sites),
)
def test_a_prior_stays_where_the_model_exists(message, form):
    with message:
        pattern(form(gamma=dist.Uniform(0, 2)))
    model = pattern(form(beta=dist.Uniform(0, 4), gamma=dist.Beta(2, 1)))
    assert density(model, beta=1.0, gamma=0.3) == 0.6 / 4


@pytest.mark.slow
def test_a_mixture_is_given_in_a_dict():
    mixture = dist.MixtureSameFamily(HALF, dist.Normal(np.array([-9.0, 9]), 1))
    with warned("If its parts lie far apart, give the prior as a dict."):
        lattice(sites(field=mixture))
    model = lattice({"field": mixture, "coupling": NORMAL})
    assert density(model, field=9.0, coupling=0.0) == stats.norm.pdf(0) ** 2 / 2


def spread_from(draw):
    def prior():
        numpyro.sample("field", dist.Delta(0.0))
        numpyro.sample("coupling", dist.Normal(0, draw()))

    return prior


@cases(
    "message, wrong",
    (
        warned("To estimate it, give it a distribution with numpyro.sample."),
        lambda: numpyro.param("spread", 1.0),
    ),
    (
        refused("Draw every random value with numpyro.sample"),
        lambda: jax.random.exponential(numpyro.prng_key()),
    ),
    (
        refused("two sites named ... . Rename one."),
        lambda: numpyro.sample("coupling", dist.Exponential(1)),
    ),
)
def test_a_hyperparameter_gets_a_site_of_its_own(message, wrong):
    with message:
        lattice(spread_from(wrong))
    model = lattice(spread_from(lambda: numpyro.sample("spread", dist.Exponential(1))))
    assert parameters(model) == ["field", "coupling", "spread"]
    assert density(model, spread=2.0, coupling=1.0) == np.exp(-2) * stats.norm.pdf(1, 0, 2)


def test_a_hyperparameter_is_held_at_a_value():
    free = spread_from(lambda: numpyro.sample("spread", dist.Exponential(1)))
    with refused("To hold it at that value, make it a Delta."):
        lattice(numpyro.handlers.substitute(free, {"spread": 2.0}))
    with refused("Write it as a constant."):
        lattice(spread_from(lambda: numpyro.primitives.mutable("spread")))
    for held in (lambda: numpyro.sample("spread", dist.Delta(2.0)), lambda: 2.0):
        assert density(lattice(spread_from(held)), coupling=1.0) == stats.norm.pdf(1, 0, 2)


def test_a_misspelt_site_is_renamed():
    with warned("If it was meant, name the site ") as said:
        lattice(sites(field=NORMAL, couplng=dist.Exponential(1)))
    model = lattice(
        sites(field=NORMAL, **{said.find(r"name the site '(\w+)'"): dist.Exponential(1)})
    )
    assert density(model, field=0.0, coupling=2.0) == stats.norm.pdf(0) * np.exp(-2)


def test_a_scan_becomes_a_loop():
    def scanned():
        def step(last, _):
            return (numpyro.sample("step", dist.Normal(last, 1)),) * 2

        numpyro.deterministic("coef", scan(step, 0.0, None, 2)[1])

    def looped():
        steps = [0.0]
        for k in range(2):
            steps.append(numpyro.sample(f"step{k}", dist.Normal(steps[-1], 1)))
        numpyro.deterministic("coef", jax.numpy.array(steps[1:]))

    with refused("Write a Python loop."):
        network(scanned)
    assert density(network(looped), step0=1.0, step1=3.0) == stats.norm.pdf([1, 2]).prod()


def test_a_discrete_site_is_summed_out():
    with refused("Sum a discrete site out"):
        lattice(spread_from(lambda: 1 + numpyro.sample("wide", dist.Bernoulli(0.5))))
    summed = dist.MixtureSameFamily(HALF, dist.Normal(0, np.array([1, 2.0])))
    model = lattice({"field": dist.Delta(0.0), "coupling": summed})
    assert density(model, field=0.0, coupling=1.0) == stats.norm.pdf(1, 0, [1, 2]).mean()


@pytest.mark.slow
def test_a_direction_is_written_as_an_angle():
    def by_angle():
        angle = numpyro.sample("angle", dist.VonMises(0.0, 2.0))
        numpyro.deterministic("coef", jax.numpy.array([jax.numpy.cos(angle), jax.numpy.sin(angle)]))

    with refused("Sum a discrete site out, and write a direction as angles."):
        network(sites(coef=dist.ProjectedNormal(np.array([2.0, 0]))))
    assert density(network(by_angle), angle=1.0) == stats.vonmises(2).pdf(1)


def test_each_element_gets_a_probability():
    with refused("Give one probability for "):
        network({"coef": SpikeAndSlab(NORMAL, np.array([1, 0.2, 0.2]))})
    for given, meant in ((0.2, [0.2, 0.2]), (np.array([1, 0.2]), [1, 0.2])):
        prior = network({"coef": SpikeAndSlab(NORMAL, given)}).prior
        assert_same(prior.as_given()["coef"].probability, meant)


def test_a_slab_has_a_density_at_zero():
    with refused("Use a Normal, a Cauchy or a HalfNormal, say.") as said:
        lattice({"coupling": SpikeAndSlab(dist.LogNormal(0, 1))})
    for name, law in (
        ("Normal", stats.norm),
        ("Cauchy", stats.cauchy),
        ("HalfNormal", stats.halfnorm),
    ):
        slab = getattr(dist, said.find(f" a ({name})"))()
        model = lattice({"field": dist.Delta(0.0), "coupling": SpikeAndSlab(slab)})
        assert density(model, field=0.0, coupling=0.5) == law.pdf(0.5)


def test_a_plate_is_not_subsampled():
    def prior(**options):
        with numpyro.plate("terms", 2, **options):
            numpyro.sample("coef", NORMAL)

    with refused("Leave out subsample_size."):
        network(lambda: prior(subsample_size=1))
    assert density(network(prior), coef=[1, 2]) == stats.norm.pdf([1, 2]).prod()


def test_a_law_comes_from_numpyro():
    with refused("distribution, such as numpyro.distributions.Normal(0, 1)") as said:
        network({"coef": stats.norm()})
    law = eval(said.find("such as (.*), not"), {"numpyro": numpyro})
    assert density(network({"coef": law}), coef=[1, 2]) == stats.norm.pdf([1, 2]).prod()


def test_selection_goes_in_a_dict():
    with refused("SpikeAndSlab goes in a dict of priors"):
        network(sites(coef=SpikeAndSlab(NORMAL, 0.2)))
    prior = network({"coef": SpikeAndSlab(NORMAL, 0.2)}).prior
    assert_same(prior.as_given()["coef"].probability, [0.2, 0.2])
