"""Interactions that are a function of distance, against their definitions and the built-in ones."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.spatial.distance import pdist

import diisjax
from diisjax import InputError, models
from diisjax.runtime import rng

KEY, SLOW = jax.random.key(0), pytest.mark.slow


def spaced_points(side, seed=0):
    """One in each cell of a grid, but for a few."""
    generator, cells = np.random.default_rng(seed), np.indices((side, side)).reshape(2, -1).T
    points = cells + generator.uniform(0.15, 0.85, cells.shape)
    return points[generator.random(len(points)) < 0.85], [[0, side], [0, side]]


def lennard_jones(d):
    return np.array([(0.5 / d) ** 12, (0.5 / d) ** 6]) * (d <= 2)


INTERACTIONS = {
    "Fiksel(r=1.5, hc=0.2, kappa=2)": lambda d: [np.exp(-2 * d) * (d < 1.5)],
    "Softcore(0.4, sigma0=0.5, reach=3)": lambda d: [(0.5 / d) ** 5 * (d <= 3)],
    "LennardJones(0.5)": lennard_jones,
}


@pytest.mark.parametrize(
    ("text", "side"), [*((text, 8) for text in INTERACTIONS), ("LennardJones(0.5)", 30)]
)
def test_the_statistics_of_the_data_and_of_a_simulated_pattern(text, side):
    """The larger pattern is sorted by cells."""
    points, window = spaced_points(side)
    model = models.PointProcess(points, window, text)
    np.testing.assert_allclose(model.observed[1:], np.sum(INTERACTIONS[text](pdist(points)), 1))

    @jax.jit
    def run(model):
        step = model.kernel(jnp.tile(model.guess(), (model.lanes, 1)))
        start = model.initial(np.uint64(0), np.zeros(model.lanes, int))
        state = jax.lax.fori_loop(0, 20, lambda k, s: step(rng.fold_in(np.uint64(0), k), s), start)
        return model.realize(state)[0], model.statistics(state)[0]

    pattern, statistics = map(np.asarray, run(model))
    pattern = pattern[~np.isnan(pattern[:, 0])]
    assert not np.isin(pattern, points).all()
    np.testing.assert_allclose(statistics[1:], np.sum(INTERACTIONS[text](pdist(pattern)), 1), 2e-3)


def test_the_default_prior_follows_the_features_size():
    points, window = spaced_points(8)

    def weights(size, hard_core):
        own = models.Pairwise(lambda d: size + 0 * d, 1.0, hard_core)
        prior = models.PointProcess(points, window, own).prior.distributions["gamma"]
        return size * np.log(prior.sample(KEY, (20_000,)))

    for hard_core in (0.0, 0.1):
        usual, scaled = weights(1.0, hard_core), weights(30.0, hard_core)
        assert (scaled.mean(), scaled.std()) == pytest.approx((usual.mean(), usual.std()), abs=0.05)


def test_a_prior_under_which_points_would_explode_is_refused():
    own, prior = models.Pairwise(jnp.exp, 1.0), {"gamma": dist.LogNormal()}
    with pytest.raises(InputError, match="gamma"):
        models.PointProcess(*spaced_points(4), own, prior=prior)


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=SLOW) for seed in range(2)])
def test_a_built_in_interaction_written_again_gives_the_same_posterior(seed, tmp_path):
    (points, window), key = spaced_points(9, seed), jax.random.key(seed)
    own = models.Pairwise(lambda d: {"near": d < 0.6, "far": d >= 0.6}, reach=0.9)
    fits = [
        diisjax.fit(key, models.PointProcess(points, window, interaction, trend="~ x"))
        for interaction in (own, "PairPiece(r=c(0.6, 0.9))")
    ]
    fits[0].save(tmp_path / "fit.npz")  # Only a table of the function is kept, so it opens alone.
    fits[0] = diisjax.load(tmp_path / "fit.npz")
    found, meant = (diisjax.sample(key, fit, 20_000).to_dataframe().to_numpy() for fit in fits)
    np.testing.assert_array_less(abs(found.mean(0) - meant.mean(0)) / meant.std(0), 0.07)
    np.testing.assert_allclose(found.std(0), meant.std(0), rtol=0.05)
    found, meant = (diisjax.evidence(key, fit) for fit in fits)
    assert found.log == pytest.approx(meant.log, abs=3 * np.hypot(found.error, meant.error))
