"""A ratio of two surrogates must claim no mass where nothing was simulated."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import diisjax
from diisjax import models
from diisjax.modelling.reduction import Summed, normalizer_of, target_of
from diisjax.normalizer.batches import Batch
from diisjax.normalizer.means import Hinges, StraightenedHinges
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.target import Target
from diisjax.runtime.blocks import ALONE
from diisjax.safeguards import coverage
from diisjax.safeguards.probes import Round
from diisjax.samplers.population import Population
from examples import exact
from tests.helpers import assert_follows

SIZE = 7
LOBE = np.array([6.0, -6, 0, 0, 0, 0, 0])


CHAIN = models.AutologisticChain(np.ones(SIZE), {"field": dist.Normal(), "coupling": dist.Normal()})


class Lobed(eqx.Module):
    """A target with a second mode. Its numerator only says that it has hinges."""

    log_share: float
    prior, may_leap = CHAIN.prior, False
    numerator = normalizer_of(CHAIN, Surrogate(None, None, Hinges(*[None] * 4), None, None, None))

    def __call__(self, z):
        return jnp.logaddexp(-(z**2).sum(1) / 2, self.log_share - ((z - LOBE) ** 2).sum(1) / 2)


def test_two_steep_normalizers_cancel_beyond_their_designs():
    model = models.HiddenPotts(np.random.default_rng(0).normal(size=(6, 6)), 2)
    centre = np.array([1.0, -1, 1, 0, 0])
    whole, seen = (
        Surrogate(centre[:n], 500 * np.eye(n)[0], None, 20 * np.eye(n), None, np.float64(5))
        for n in (1, 5)
    )
    couplings = np.array([0.5, 0.7, 1, 1.3, 1.5])
    theta = np.column_stack([couplings, np.tile([-1.0, 1, 1, 1], (5, 1))])
    found = jax.jit(Target.log_likelihood)(target_of(model, whole, seen), theta)
    np.testing.assert_allclose(found, -2 * whole.barrier(couplings[:, None]), atol=1e-9)


def test_a_straightened_hinge_keeps_the_slope_at_its_end():
    parts = np.zeros((1, 1)), np.array([[2.0]]), np.array([-3.0]), np.array([50.0])
    plain, straight = Hinges(*parts), StraightenedHinges(*parts, np.array([-1.0]))
    within, beyond = np.linspace(-3, 1, 5)[:, None], np.array([[2.0], [6.0]])
    np.testing.assert_allclose(straight(within), plain(within))
    slope = jax.grad(lambda x: plain(x).sum())(within)[-1]
    np.testing.assert_allclose(straight(beyond), plain(within)[-1] + slope * (beyond[:, 0] - 1))


def test_tail_points_go_to_a_side_mode_until_it_has_been_simulated():
    z = np.random.default_rng(0).normal(size=(256, SIZE))
    population = Population(z, np.zeros(SIZE), np.eye(SIZE), np.int64(2))

    def search(share, *simulated):
        batches = (tuple(Batch(own, *[None] * 8) for own in simulated),)
        found = Round(np.uint64(0), Lobed(np.log(share)), population, batches, False, 64, ALONE)
        return coverage.probe(found, z)

    assert search(1e-30, z, z)[1] == 0
    design, unreached = search(0.05, z, z)
    assert unreached > 0.02
    assert np.sum(np.linalg.norm(design - LOBE, axis=1) < 5) >= 8
    for kept in (np.s_[::2], np.s_[3::4]):  # Posterior draws, and bridges between modes.
        np.testing.assert_array_equal(design[kept], z[kept])
    assert search(0.05, z, design)[1] <= 0.02


@pytest.mark.slow
def test_three_hidden_labels_against_their_transfer_matrix(tmp_path):
    generator = np.random.default_rng(0)
    truth = np.repeat(generator.integers(0, 3, (100, 1)), 3, 0).repeat(2, 1)
    truth = np.where(generator.random(truth.shape) < 0.3, np.roll(truth, 7), truth)
    image = truth + generator.normal(0, 0.35, truth.shape)
    model = models.HiddenPotts(image, 3)

    def log_density(theta):
        total = exact.hidden_strip_log_likelihood(
            image, theta[:, 0], theta[:, 1:4], np.abs(theta[:, 4:])
        )
        is_excluded = jax.vmap(model.prior.excludes)(theta)
        return np.where(is_excluded, -np.inf, total + jax.vmap(model.log_prior)(theta))

    for seed, fit in enumerate([diisjax.fit] * 5 + [jax.jit(diisjax.fit)]):
        fit(jax.random.key(seed), model).save(tmp_path / "fit")
        draws = diisjax.sample(jax.random.key(seed), diisjax.load(tmp_path / "fit"), 10_000)
        assert_follows(draws, log_density, count=60_000)


def test_an_overdue_fit_with_hyperparameters_is_probed_without_leaps():
    def prior():
        numpyro.sample("coupling", dist.Normal(0, numpyro.sample("spread", dist.HalfNormal(1.0))))

    target = target_of(models.Ising(np.eye(3), prior), Summed())
    z = np.random.default_rng(0).normal(size=(256, 3))
    population = Population(z, np.zeros(3), np.eye(3), np.int64(2))
    design, share = coverage.probe(Round(np.uint64(0), target, population, (), True, 64, ALONE), z)
    assert share == 0
    assert np.any(design != z, 1).sum() == 4  # Only the points beyond the outermost draws are new.
