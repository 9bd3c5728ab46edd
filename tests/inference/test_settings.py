"""Each setting does one thing, and one that can do nothing says so."""

import dataclasses

import numpy as np
import pytest

import diisjax
from diisjax import InputWarning, Settings, models
from diisjax.inference.estimator import fit_route
from diisjax.inference.normalizing import KnownNormalizers
from diisjax.inference.plan import make_plan
from diisjax.inference.sampling import draw_from
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.progress import Progress
from diisjax.safeguards.prior_conflict import warn_of_default_priors
from diisjax.samplers.choice import Cheaper
from diisjax.samplers.perfect import Perfect
from diisjax.samplers.population import Population
from tests.helpers import KEY, untrusted

ANSWERS = np.random.default_rng(0).random((50, 3)) < 0.5


@pytest.mark.parametrize(
    "setting",
    [{"length_scales": 1.0}, {"mean": "linear"}, {"design": diisjax.Ball()}],
    ids=lambda setting: next(iter(setting)),
)
def test_a_setting_of_the_surrogate_leaves_exact_sums_on(setting):
    with pytest.warns(InputWarning, match=f"Settings.{next(iter(setting))} has no effect"):
        plan = make_plan(models.IsingNetwork(ANSWERS), Settings(**setting))
    assert isinstance(plan.normalizing, KnownNormalizers)


@pytest.mark.parametrize("name", ["transport_steps", "annulus_points", "bound_margin"])
def test_tuning_the_perfect_sampler_does_not_choose_it(ising, name):
    assert isinstance(make_plan(ising, Settings(**{name: 7})).sampling, Cheaper)
    assert isinstance(make_plan(ising, Settings(sampler="perfect", **{name: 7})).sampling, Perfect)


def test_an_ordinary_fit_does_not_pass_through_the_papers_choices(ising):
    assert make_plan(ising, Settings()).normalizing.emulator is fit_route
    assert make_plan(ising, diisjax.paper_settings(ising)).normalizing.emulator is not fit_route


def displaced(fitted):
    """As if the surrogate had been checked somewhere else."""
    checked = fitted.validation._replace(theta=fitted.validation.theta + 0.3)
    return dataclasses.replace(fitted, validation=checked)


def test_the_check_of_the_draws_is_made_for_few_draws_too(fitted):
    assert "design:" in untrusted(displaced(fitted), n=30).report.message
    assert all(diisjax.sample(KEY, fitted, n).report.ok for n in (1, 30))


@dataclasses.dataclass(frozen=True)
class InTurn(Communicator):
    """Ranks that run one after another. Each call sums over the ranks that have made it so far."""

    calls: list = dataclasses.field(default_factory=list, compare=False)

    def pool_audits(self, totals, worst):
        self.calls.append(totals)
        return sum(other for other in self.calls if other.shape == totals.shape), worst


def test_the_verdict_does_not_depend_on_gather(fitted):
    """The draws that are checked lie on two of the three ranks."""
    moved, calls = displaced(fitted), []
    reports = [
        draw_from(np.uint64(0), moved, 600, InTurn(rank, 3, calls), Progress(False), False).report
        for rank in range(3)
    ]
    gathered = draw_from(np.uint64(0), moved, 600, Communicator(), Progress(False)).report
    assert reports[0].uncovered < reports[-1].uncovered == gathered.uncovered
    assert not reports[-1].ok


@pytest.mark.parametrize("coordinates", ["probit", "logit"])
def test_the_coordinates_do_not_hide_a_conflict_with_the_prior(coordinates):
    """With so many parameters, only the distance from the prior's centre is looked at."""
    answers = np.random.default_rng(0).random((50, 12)) < 0.5
    prior = make_plan(models.IsingNetwork(answers), Settings(coordinates=coordinates)).model.prior
    z = np.random.default_rng(0).normal(0, 0.1, (256, prior.size))
    z[:, 0] += 4 * 2.5
    population = Population(z, z.mean(0), np.cov(z.T), 1)
    with pytest.warns(InputWarning, match=r"default prior pulls threshold\[0\]"):
        warn_of_default_priors(prior, None, population)


def test_the_tolerance_applies_to_a_quadrature_too():
    plan = make_plan(models.IsingNetwork(ANSWERS), Settings(tolerance=0.001))
    assert plan.normalizing.tolerance == 0.001
