"""The second sampler, and the choice between the two."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import diisjax
from diisjax import Settings, models
from diisjax.samplers import chains, hamiltonian
from tests.helpers import KEY, assert_matches, untrusted

LOG_GAMMA = Partial(lambda z: (2 * z - jnp.exp(z)).sum(1))


def test_a_move_keeps_the_target_however_coarse_its_steps():
    x = np.log(np.random.default_rng(0).gamma(2, size=(100_000, 3)))
    frame = hamiltonian.Frame(np.zeros(3), np.eye(3), 1)
    moved = jax.jit(hamiltonian.advance)(np.uint64(0), LOG_GAMMA, frame, hamiltonian.unmoved(x), 10)
    assert 0.1 < moved.accepted.mean() / 10 < 0.8
    assert stats.kstest(np.ravel(moved.x), stats.loggamma(2).cdf).statistic < 0.004


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_chains_that_rounding_holds_still_have_not_arrived(spread):
    x = np.random.default_rng(0).normal(size=(64, 2))
    frame = hamiltonian.Frame(np.array([0, 1e20 * spread]), spread * np.eye(2), 1)
    assert chains._distance(frame, x, x) >= 1


@pytest.mark.slow
def test_a_density_that_is_level_at_its_guess():
    def fused(params):
        return -jnp.abs(jnp.diff(params["x"], prepend=0)).sum()

    draws = diisjax.sample(KEY, models.Density(fused, {"x": np.array([0.3, 1, 3])}), 10_000)
    for steps in np.diff(draws["x"], prepend=0).T:
        assert stats.kstest(steps, stats.laplace.cdf).statistic < 0.02


def skewed(size):
    return models.Density(lambda params: LOG_GAMMA(params["x"][None])[0], {"x": np.zeros(size)})


@pytest.mark.parametrize("size", [60, pytest.param(1000, marks=pytest.mark.slow)])
def test_many_skewed_parameters_go_to_chains(size):
    draws = diisjax.sample(KEY, skewed(size), 10_000)
    assert draws.report.sampler == "chains"
    assert "a chain for each draw" in repr(draws.summary())
    assert_matches(draws, dict.fromkeys(draws.columns(), stats.loggamma(2)), limit=0.026)
    x = np.asarray(draws["x"])
    assert stats.kstest(x.ravel(), stats.loggamma(2).cdf).statistic < 0.003
    assert len(np.unique(x[:, 0])) == 10_000
    assert abs(np.corrcoef(x[1:, 0], x[:-1, 0])[0, 1]) < 0.04


@pytest.mark.slow
@pytest.mark.method
def test_either_sampler_can_be_forced(ising, lattice, solver, draws):
    assert draws.report.sampler == "perfect"
    forced = diisjax.sample(KEY, ising, 10_000, Settings(sampler="chains"))
    assert (forced.report.sampler, forced.report.distance > 0) == ("chains", True)
    assert_matches(forced, solver.posterior(lattice))
    assert diisjax.fit(KEY, skewed(13), Settings(sampler="perfect")).report.sampler == "perfect"


def test_chains_that_never_meet_are_not_ok():
    def two_modes(params):
        return jnp.logaddexp(-50 * (params["x"] - 1) ** 2, -50 * (params["x"] + 1) ** 2)

    draws = untrusted(models.Density(two_modes, {"x": 0.0}), Settings(sampler="chains"), 100)
    assert "the chains are still" in draws.report.message


@pytest.mark.slow
def test_the_choice_is_made_under_jit_too():
    draws = jax.jit(diisjax.sample, static_argnums=2)(KEY, skewed(30), 50_000)
    assert draws.report.sampler == "chains"
    assert_matches(draws, dict.fromkeys(draws.columns(), stats.loggamma(2)), limit=0.011)
