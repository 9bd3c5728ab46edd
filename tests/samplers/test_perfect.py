"""TMCMC, the transport, the annuli and the chains, on densities with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

from diisjax.inference.paper import split_chain
from diisjax.inference.paper.sampler import run_fixed
from diisjax.runtime import rng
from diisjax.runtime.blocks import ALONE
from diisjax.samplers import annuli, diffeomorphism, rejection, survey, tmcmc, transport
from diisjax.samplers.population import scatter

KEY = np.uint64(7)
COVARIANCE = np.array([[4.0, 1.9], [1.9, 1.0]])
STANDARD = Partial(lambda z: -0.5 * (z**2).sum(1))
TILTED = Partial(lambda z: -0.5 * ((z - 3) @ np.linalg.inv(COVARIANCE) * (z - 3)).sum(1))

# Two "annuli" of three states each, proposed uniformly.
TARGET = np.array([[0.30, 0.20, 0.10], [0.05, 0.05, 0.30]])


def propose_state(key, annulus, quantile):
    state = (3 * quantile).astype(int)
    return (3.0 * annulus + state)[:, None], jnp.log(3 * jnp.asarray(TARGET)[annulus, state])


def frequencies(sampler, *tables, n=200_000):
    draws, audit = jax.jit(sampler, static_argnums=1)(
        KEY, propose_state, *tables, np.full((n, 1), np.nan), 10**6
    )
    return np.bincount(np.asarray(draws[:, 0], int), minlength=6) / n, audit


def split_draws(log_bounds, n=200_000):
    luck = np.random.default_rng(0).random((2, n))
    annulus = (luck[0] > TARGET[0].sum()).astype(int)
    time = split_chain.regeneration_times(luck[1], (log_bounds[0] - log_bounds[1])[annulus])
    arguments = (annulus, time, log_bounds, np.full((n, 1), np.nan), 10**6)
    draws, audit = jax.jit(split_chain.sample, static_argnums=1)(KEY, propose_state, *arguments)
    return np.asarray(draws[:, 0], int), audit, annulus, np.asarray(time)


BOUNDS = np.log(3 * TARGET.min(1)) - 1e-12, np.log(3 * TARGET.max(1)) + 1e-12


def test_the_split_chain_gives_the_draws_of_all_its_moves():
    """The plain chain, from time -(T - 1) to 0, on the same random numbers."""
    bounds = BOUNDS[0] - 2, BOUNDS[1]
    draws, _, annulus, time = split_draws(bounds, 300)
    p, state = np.exp(bounds[0] - bounds[1])[annulus], np.zeros(300, int)
    assert time.max() > 100
    for before in reversed(range(int(time.max()))):
        luck = np.asarray(rng.uniform(rng.fold_in(KEY, before, 0), (2, 300)))
        new = 3 * annulus + (3 * luck[0]).astype(int)
        alpha = np.minimum(TARGET.ravel()[new] / TARGET.ravel()[state], 1)
        is_accepted = (before < time - 1) & (luck[1] < (alpha - p) / (1 - p))
        state = np.where((before == time - 1) | is_accepted, new, state)
    np.testing.assert_array_equal(draws, state)


def test_a_chain_of_any_length_takes_few_steps():
    draws, audit, _, time = split_draws((BOUNDS[0] - 60, BOUNDS[1]))
    assert np.median(time) > 1e25
    assert audit.moves < 3 * len(draws)
    np.testing.assert_allclose(np.bincount(draws) / len(draws), TARGET.ravel(), atol=0.004)


def test_split_chain_on_a_finite_space():
    """With T moves in place of T - 1, the first state's share would be 0.35."""
    minorization = TARGET.min(1) / TARGET.max(1)
    draws, audit, _, time = split_draws(BOUNDS)
    np.testing.assert_allclose(np.bincount(draws) / len(draws), TARGET.ravel(), atol=0.004)
    assert time.mean() == pytest.approx(TARGET.sum(1) @ (1 / minorization), rel=0.01)
    assert audit.violations == 0

    row, p = TARGET[0] / TARGET[0].sum(), minorization[0]
    residual = (np.minimum(1, row / row[:, None]) - p) / (1 - p) / 3
    residual += np.diag(1 - residual.sum(1))
    one_move_too_many = TARGET[0].sum() * row @ residual
    assert np.abs(one_move_too_many - TARGET[0]).max() > 10 * 0.004


def test_rejection_on_a_finite_space():
    found, audit = frequencies(rejection.sample, np.log(3 * TARGET.max(1) * [1.01, 2.0]))
    np.testing.assert_allclose(found, TARGET.ravel(), atol=0.004)
    assert audit.violations == 0


def test_the_audit_measures_the_mass_above_a_low_bound():
    _, audit = frequencies(rejection.sample, np.log(3 * np.array([0.2, 0.31])))
    assert audit.misplaced / audit.draws == pytest.approx(0.1, abs=0.003)
    assert audit.worst == pytest.approx(1.5)


def test_the_audit_sees_a_bound_that_is_too_low_for_the_split_chain():
    audit = split_draws((BOUNDS[0], BOUNDS[1] - 0.5))[1]
    assert audit.misplaced / audit.draws > 0.02


@pytest.mark.parametrize(("multiplicative", "collective"), [(0, False), (1, False), (0.5, True)])
def test_each_tmcmc_move_keeps_the_target(multiplicative, collective):
    x = np.random.default_rng(0).normal(size=(100_000, 3))

    def step(count, chain):
        return tmcmc.move(
            rng.fold_in(KEY, count), STANDARD, *chain, 0.7, multiplicative, collective
        )[:2]

    moved = np.asarray(jax.lax.fori_loop(0, 20, step, (x, STANDARD(x)))[0])
    assert np.mean(moved != x) > 0.99
    assert stats.kstest((moved**2).sum(1), stats.chi2(3).cdf).statistic < 0.006


def test_tmcmc_gives_mean_and_covariance():
    population = tmcmc.explore(KEY, TILTED, scatter(KEY, np.zeros(2), np.eye(2), 8192))
    for mean, covariance in (
        population[1:3],
        run_fixed(KEY, TILTED, np.zeros(2), 0.7, (1000, 10_000, 30), True),
    ):
        np.testing.assert_allclose(mean, 3, atol=0.1)
        np.testing.assert_allclose(covariance, COVARIANCE, rtol=0.06)


def test_transport_jacobian():
    generator = np.random.default_rng(1)
    bent = transport.Transport(
        np.ones(2),
        np.array([2.0, 0.1]),
        np.linalg.cholesky(COVARIANCE),
        generator.normal(size=(6, 2)),
    )
    for x in generator.normal(size=(3, 2)):
        assert bent(x)[1] == pytest.approx(
            np.log(np.linalg.det(jax.jacfwd(lambda x: bent(x)[0])(x)))
        )


def test_learning_straightens_skewed_marginals():
    log_gamma = Partial(lambda z: (2 * z - jnp.exp(z)).sum(1))
    start = transport.affine(np.full(10, 0.42), 0.64 * np.eye(10))
    x = np.random.default_rng(2).normal(size=(5000, 10))

    def spread(candidate):
        z, log_jacobian = candidate(x)
        return np.std(log_gamma(z) + log_jacobian - STANDARD(x))

    assert spread(transport.learn(KEY, log_gamma, start, transport.Training(600))) < 0.25 * spread(
        start
    )


def test_the_papers_diffeomorphism_inverts_and_has_the_right_jacobian():
    z = np.array([[0.3, -0.4, 0.1], [20.0, 5.0, -9.0]])
    back, log_jacobian = diffeomorphism.round_trip(z, 0.1)
    np.testing.assert_allclose(back, z)
    forward = jax.jacfwd(
        lambda x: x * diffeomorphism.stretch(jnp.linalg.norm(x), 0.1) / jnp.linalg.norm(x)
    )
    np.testing.assert_allclose(log_jacobian, np.log(np.linalg.det(jax.vmap(forward)(z))))


def surveyed(target, size, shells, points=2048):
    proposer = annuli.Proposer(target, transport.affine(np.zeros(size), np.eye(size)), shells)
    return survey.survey(KEY, proposer, points, 1.1, ALONE)


@pytest.mark.parametrize("tilted", [True, False])
def test_masses_of_a_normal(tilted):
    shells = annuli.Shells.build(20, tilted=tilted)
    found = surveyed(STANDARD, 20, shells)
    masses = np.diff(stats.chi(20).cdf(shells.radii[:33]))
    np.testing.assert_allclose(jax.nn.softmax(found.log_mass)[:32], masses, rtol=2e-3, atol=1e-7)
    assert found.count == 32


def test_annuli_double_until_a_heavy_tail_is_covered():
    student = Partial(lambda z: -2.5 * jnp.log1p((z**2).sum(1) / 3))
    shells = annuli.Shells.build(2)
    found = surveyed(student, 2, shells)
    assert found.count == 128
    assert found.mass_outside == pytest.approx((1 + shells.radii[128] ** 2 / 3) ** -1.5, rel=0.2)
