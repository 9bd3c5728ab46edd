"""The sweeps under a spike-and-slab prior, on a normal likelihood whose models can be listed."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

from diisjax import SpikeAndSlab, models
from diisjax.runtime.blocks import ALONE
from diisjax.samplers import spike_frame, spikes
from diisjax.samplers.population import Population
from examples import exact

OTHERS, SPIKED, CHAINS = 4, 6, 65_536
# Elements 0 and 1 are rivals, and 2 and 3 are nearly always included.
LOADINGS = np.array([0.3, 0.2, 0.1, 0.4, 0.96, 0.96, 0.75, 0.6, 0.3, 0.1])
PRECISION = 400 * (np.outer(LOADINGS, LOADINGS) + np.diag(1 - LOADINGS**2))
SLOPE = PRECISION @ np.array([0.1, -0.2, 0.3, 0, 0.16, 0.16, 0.6, -0.26, 0.1, 0.05])
MODELS = np.pad(exact.all_states(SPIKED, (0, 1)), ((0, 0), (OTHERS, 0)), constant_values=1) > 0


class Normal(eqx.Module):
    """The smooth part of the posterior, which includes the slabs."""

    prior: object

    def __call__(self, z):
        return z @ SLOPE - ((z @ PRECISION) * z).sum(1) / 2


def exact_draws():
    """A standard normal slab, and even odds, give a 0 the mass sqrt(2 pi) on this scale."""
    generator, log_masses, each = np.random.default_rng(0), [], []
    for is_in in MODELS:
        covariance = np.zeros_like(PRECISION)
        covariance[np.ix_(is_in, is_in)] = among = np.linalg.inv(PRECISION[np.ix_(is_in, is_in)])
        log_masses.append(np.linalg.slogdet(among)[1] / 2 + SLOPE @ covariance @ SLOPE / 2)
        each.append((is_in, covariance))
    counts = generator.multinomial(CHAINS, special.softmax(log_masses))
    return np.concatenate(
        [
            is_in * generator.multivariate_normal(covariance @ SLOPE, covariance, count)
            for (is_in, covariance), count in zip(each, counts, strict=True)
        ]
    )


@pytest.fixture
def setting(monkeypatch):
    monkeypatch.setattr(spikes, "MOST_COLLAPSED", 0)
    slab = {"interaction": SpikeAndSlab(dist.Normal(), 0.5)}
    target = Normal(models.IsingNetwork(np.eye(OTHERS), slab).prior.unlabelled())
    z = exact_draws()
    population = Population(z, z.mean(0), np.linalg.inv(PRECISION), np.int64(40))
    return target, *spike_frame.fit_frame(target, population, z, ALONE)


def moved(target, frame, s, w, moves):
    start = spikes.unmoved(s, w)
    return spikes.advance_all(np.uint64(1), target, frame, start, np.int64(moves), ALONE)


def test_they_keep_the_posterior_even_if_their_curvature_is_wrong(setting):
    target, frame, s, w = setting
    couplings = frame.couplings
    assert couplings.further[0].tolist() == [0, 1]
    assert np.flatnonzero(couplings.shifts.any(0)).tolist() == [2, 3]
    assert (s[:, 3] == 0).any()  # So a follower is not always able to follow.
    wrong = couplings._replace(precision=0.6 * couplings.precision + 60 * np.eye(SPIKED))
    end = moved(target, frame._replace(couplings=wrong), s, w, 60)
    assert 0.2 < end.accepted.mean() / 60 < 0.9
    np.testing.assert_allclose((end.s != 0).mean(0), (s != 0).mean(0), atol=0.008)
    np.testing.assert_allclose((end.s.mean(0) - s.mean(0)) / s.std(0), 0, atol=0.02)
    np.testing.assert_allclose(end.s.std(0), s.std(0), rtol=0.03)


def test_rivals_replace_each_other_far_sooner(setting):
    target, frame, s, w = setting
    plain = frame.couplings._replace(
        shifts=jnp.zeros_like(frame.precision),
        precision=frame.precision,
        further=jnp.full_like(frame.couplings.further, SPIKED),
    )
    quick, slow = (
        np.corrcoef(s[:, 0] != 0, moved(target, own, s, w, 4).s[:, 0] != 0)[0, 1]
        for own in (frame, jax.device_get(frame._replace(couplings=plain)))
    )
    assert quick < 0.1 < 0.4 < slow
