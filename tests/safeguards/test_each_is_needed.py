"""Each safeguard catches a fault that goes unreported when the safeguard is switched off."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints

import diisjax
from diisjax import Settings, models
from diisjax.families.lattices import centring
from diisjax.families.own import rule_choice
from diisjax.inference import normalizing, rounds, sampling
from diisjax.modelling.reduction import Summed, target_of
from diisjax.normalizer.batches import Batch
from diisjax.normalizer.design import around
from diisjax.runtime.blocks import ALONE
from diisjax.safeguards import coverage, own_risks, prior_conflict, probes
from diisjax.samplers.population import Population
from tests.helpers import KEY
from tests.models.test_own import normal_model, right
from tests.safeguards.test_collapse import PRIOR, strip
from tests.safeguards.test_side_modes import SIZE, Lobed

pytestmark = [pytest.mark.method, pytest.mark.filterwarnings("ignore::diisjax.UntrustedWarning")]


def zero(*_, **__):
    return np.float64(0)


def without(probe):
    return coverage, "_PROBES", tuple(one for one in coverage._PROBES if one is not probe)


def a_wrong_step(patch):
    model = normal_model(lambda key, params, y: right(key, {"mean": 1.3 * params["mean"]}, y))
    return diisjax.fit(KEY, model).report.message.startswith("step:")


def a_degenerate_network(patch):
    graph = nx.disjoint_union_all([nx.complete_graph(3)] * 8 + [nx.path_graph(2)] * 30)
    model = models.ERGM(graph, "edges + triangle")
    return "it is degenerate. At" in diisjax.fit(KEY, model, Settings(max_rounds=2)).report.message


def an_energy_that_leaves_too_much_out(patch):
    patch.setattr(centring, "_MOST_DIRECTIONS", 1)
    generator = np.random.default_rng(0)
    height = generator.normal(size=100)
    y = generator.random(100) < 1 / (1 + np.exp(-1.5 * height))
    model = models.Autologistic(y, nx.cycle_graph(100), {"h": height}, trend="~ h", centred=True)
    return not diisjax.fit(KEY, model, Settings(max_rounds=4)).report.ok


def a_series_that_is_cut_too_short(patch):
    patch.setattr(rule_choice, "_AIM", np.inf)  # The coarsest rule is taken.
    counts = np.random.default_rng(0).zipf(1.6, 200)
    model = models.Unnormalized(
        counts,
        lambda params, y: -params["a"] * jnp.log(y) + 0.7 * jnp.sin(y / 40.0),
        {"a": dist.Uniform(1.2, 3)},
        constraints.positive_integer,
    )
    return diisjax.fit(KEY, model).report.message.startswith("sum:")


def labels_that_collapse(patch):
    """With some other keys the design itself strays into that mode, which other checks see too."""
    return not diisjax.fit(jax.random.key(2), models.HiddenPotts(strip(0), 2, PRIOR)).report.ok


def a_default_prior_against_the_data(patch):
    ratings = np.random.default_rng(0).random((4000, 1)) < [0.5, 0.5]
    ratings[:6, 0] ^= True
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        diisjax.fit(KEY, models.OrdinalNetwork(ratings))
    return any("default prior pulls" in str(one.message) for one in said)


def a_mode_behind_the_barrier(patch):
    """The prior has two narrow modes, and the posterior keeps between 20% and 80% in each."""
    modes = dist.Normal(np.array([-1.55, -0.25]), 0.04)
    prior = {"coef": dist.MixtureSameFamily(dist.Categorical(np.array([0.5, 0.5])), modes)}
    model = models.ERGM(nx.gnm_random_graph(16, 35, seed=0), "edges", prior)
    draws = diisjax.sample(KEY, model, 2000, Settings(exact_sums=False))
    return 0.15 < np.mean(draws["coef"] < -1) < 0.85


def a_mode_that_a_numerator_invents(patch):
    z = np.random.default_rng(0).normal(size=(256, SIZE))
    population = Population(z, np.zeros(SIZE), np.eye(SIZE), np.int64(2))
    batches = ((Batch(z, *[None] * 8),),)
    found = probes.Round(np.uint64(0), Lobed(np.log(0.05)), population, batches, False, 64, ALONE)
    return coverage.probe(found, z)[1] > 0.02


def tail_points_beside_a_curved_ridge(patch):
    """The posterior lies on the line a + b = 0.5, which the map to the real line bends."""
    prior = {"coef": dist.Uniform(0, 1).expand([2])}
    model = models.ERGM(nx.path_graph(5), "edges + nodecov('x')", prior, nodes={"x": range(5)})
    generator = np.random.default_rng(0)
    a = generator.uniform(0.12, 0.38, 256)
    theta = np.column_stack([a, 0.5 - a + generator.normal(0, 1e-4, 256)])
    z = model.prior.unconstrain(theta)
    population = Population(z, z.mean(0), np.cov(z.T), np.int64(2))
    patch.setattr(probes, "_escapes", lambda *arguments: probes._nothing(arguments[-1]))
    found = probes.Round(np.uint64(0), target_of(model, Summed()), population, (), True, 64, ALONE)
    points = coverage.probe(found, around(z, 64))[0]
    return np.abs(model.prior.constrain(points)[0].sum(1) - 0.5).max() < 0.005


def a_heavy_tail_beyond_the_design(patch):
    """The design is that of a normal distribution, and ends well inside the draws' tail."""

    def prior():
        scale = numpyro.sample("scale", dist.HalfCauchy(1.0))
        numpyro.sample("coef", dist.Normal(0, scale).expand([1]))

    model = models.ERGM(nx.path_graph(5), "edges", prior)
    z = np.random.default_rng(0).normal(0, 0.3, (256, 2))
    design, z[0] = around(z, 64), (1.5, 1.5)
    population = Population(z, z.mean(0), np.cov(z.T), np.int64(2))
    patch.setattr(probes, "_escapes", lambda *arguments: probes._nothing(arguments[-1]))
    found = probes.Round(np.uint64(0), target_of(model, Summed()), population, (), True, 64, ALONE)
    reach = [model.prior.constrain(own)[0].max() for own in (coverage.probe(found, design)[0], z)]
    return reach[0] > reach[1]


def draws_beyond_the_checked_points(patch):
    fitted = diisjax.fit(KEY, models.Ising(np.random.default_rng(0).random((8, 8)) < 0.5))
    checked = fitted.validation._replace(theta=fitted.validation.theta + 0.3)
    return not diisjax.sample(KEY, dataclasses.replace(fitted, validation=checked), 500).report.ok


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("is_caught", "switch"),
    [
        slow(a_wrong_step, (rounds, "has_own_step", lambda model: False)),
        slow(a_degenerate_network, (own_risks, "far_phase_share", zero)),
        slow(an_energy_that_leaves_too_much_out, (own_risks, "energy_error", zero)),
        slow(
            a_series_that_is_cut_too_short,
            (normalizing, "quadrature_error", lambda *_: (zero(), zero())),
        ),
        slow(labels_that_collapse, (own_risks, "other_modes_share", zero)),
        slow(a_default_prior_against_the_data, (prior_conflict, "warn_of_default_priors", zero)),
        slow(a_mode_behind_the_barrier, without(probes.leaps_from_prior)),
        (a_mode_that_a_numerator_invents, without(probes.from_far_starts)),
        (tail_points_beside_a_curved_ridge, without(probes.along_ridges)),
        (a_heavy_tail_beyond_the_design, without(probes.beyond_outermost)),
        slow(draws_beyond_the_checked_points, (sampling, "share_of_draws_outside", zero)),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_fault_is_caught_only_with_its_safeguard(is_caught, switch, monkeypatch):
    assert is_caught(monkeypatch)
    monkeypatch.setattr(*switch)
    assert not is_caught(monkeypatch)
