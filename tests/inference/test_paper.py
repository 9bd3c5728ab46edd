"""The paper's settings: right where they can be, and reported where they are not."""

import dataclasses
import warnings

import numpy as np
import numpyro.distributions as dist
import pytest

import diisjax
from diisjax import models
from examples import exact
from tests.helpers import KEY, UNIT_SQUARE, assert_matches, untrusted

pytestmark = pytest.mark.method

slow = pytest.mark.slow


def test_the_papers_numbers():
    chain = diisjax.paper_settings(models.AutologisticChain([1, -1]))
    assert (chain.design, chain.radii, chain.diffeomorphism) == (
        diisjax.Ball(2, 500),
        diisjax.Radii(5, 0.0005, 10_000),
        0.01,
    )
    assert (chain.length_scales, chain.annulus_points, chain.chain) == ((1.0,), 5000, "split")
    assert diisjax.paper_settings(models.Strauss([], 1, UNIT_SQUARE)).radii == diisjax.Radii(
        3, 0.05, 15
    )
    with pytest.raises(diisjax.InputError, match="no experiment with Potts"):
        diisjax.paper_settings(models.Potts([[0]], 2))


def test_one_choice_leaves_the_rest_at_their_defaults():
    model = models.Ising([[1]])
    assert diisjax.paper_settings(model, "proposal") == diisjax.Settings(proposal="uniform")
    with_its_budget = diisjax.Settings(chain="split", max_cost=20_000)
    assert diisjax.paper_settings(model, "chain") == with_its_budget


def shortened(model):
    """The paper's settings, with a tenth of its TMCMC run."""
    settings = diisjax.paper_settings(model)
    return dataclasses.replace(
        settings, tmcmc=dataclasses.replace(settings.tmcmc, burn_in=10_000, draws=1000)
    )


def test_the_papers_pipeline_is_right_on_easy_data():
    """Four spins, for which its importance sampler works, and a prior that fits in its ball."""
    lattice = np.array([[1, 1], [-1, 1]])
    prior = {"field": dist.Normal(0, 0.2), "coupling": dist.Normal(0, 0.2)}
    model = models.Ising(lattice, prior)
    settings = dataclasses.replace(
        shortened(model), mean="simulated", length_scales=None, diffeomorphism=0.01
    )
    grid = exact.cells(-1.2, 1.2, 400)
    total, agreement = exact.ising_statistics(lattice)
    energy = (total * grid - grid**2 / 0.08)[:, None] + agreement * grid - grid**2 / 0.08
    laws = exact.marginals(energy - exact.Ising(2, 2).log_c(grid, grid), grid, grid)
    assert_matches(
        diisjax.sample(KEY, model, 10_000, settings),
        dict(zip(("field", "coupling"), laws, strict=True)),
    )


@pytest.mark.slow
def test_algorithm_1_as_written(values):
    """M stays at 100 unless a draw picks the last annulus, and the work is known beforehand."""
    model = models.NormalGamma(values)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", diisjax.UntrustedWarning)  # 100 annuli leave mass outside.
        fitted = diisjax.fit(KEY, model, shortened(model))
        assert fitted.report.annuli == 100
        few, many = (diisjax.sample(KEY, fitted, n) for n in (10, 100_000))
    assert (few.report.annuli, many.report.annuli >= 200) == (100, True)
    assert many.report.moves > 1e9
    assert_matches(many, exact.normal_gamma(values), limit=0.01)

    poor = dataclasses.replace(fitted, report=dataclasses.replace(fitted.report, max_cost=1.0))
    refused = untrusted(poor)
    assert "moves in all" in refused.report.message
    assert np.isnan(refused["psi"]).all()


@pytest.mark.slow
def test_the_papers_ising_result_is_not_ok(ising):
    assert "design:" in untrusted(ising, shortened(ising)).report.message


@pytest.mark.slow
def test_a_posterior_that_collapses_into_a_corner_is_not_ok(ising):
    """The GP's linear mean runs away. The draws coincide, and show no error among themselves."""
    choices = ("importance_samples", "design", "mean", "length_scales", "coordinates")
    draws = untrusted(ising, diisjax.paper_settings(ising, *choices))
    assert draws["coupling"].max() < 1e-6


@slow
def test_the_papers_hundred_parameters_stop_promptly():
    model = models.AutologisticChain(
        exact.draw_chain(np.random.default_rng(0), 0.1, np.full(99, 0.5))
    )
    draws = untrusted(model, shortened(model))
    assert "one draw would take" in draws.report.message
    assert np.isnan(draws["field"]).all()


@slow
@pytest.mark.parametrize(
    "choice",
    [
        ("importance_samples",),
        ("design",),
        ("mean", "length_scales"),
        ("length_scales",),
        ("coordinates",),
        ("tmcmc",),
        ("radii", "annulus_points"),
        ("transport",),
        ("proposal",),
        ("chain",),
        ("diffeomorphism",),
    ],
    ids="+".join,
)
@pytest.mark.filterwarnings("ignore::diisjax.UntrustedWarning")
def test_each_choice_alone_is_right_or_reported(ising, lattice, solver, choice):
    draws = diisjax.sample(KEY, ising, 10_000, diisjax.paper_settings(ising, *choice))
    if draws.report.ok or choice[0] not in ("importance_samples", "design", "mean"):
        assert_matches(draws, solver.posterior(lattice), limit=0.03)
    else:
        assert draws.report.message.startswith(("design:", "surrogate:"))
