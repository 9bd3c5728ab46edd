"""A `Joint` model has the parts that its members have, and no others."""

import jax
import networkx as nx
import numpy as np
import pytest
from scipy import stats

import diisjax
from diisjax import Settings, models
from diisjax.inference.plan import make_plan
from diisjax.normalizer.rows import ByRows
from tests.helpers import KEY, UNIT_SQUARE, assert_follows
from tests.inference.test_groups import KINDS, answers, log_likelihood

pytestmark = pytest.mark.method

PARTS = (
    "exact_sum",
    "latent",
    "independent_rows",
    "pseudo_likelihood",
    "size_limit",
    "importance_sampler",
    "preparation",
)


def noise(seed, *shape):
    return np.random.default_rng(seed).random(shape)


MEMBERS = {
    "lattices": lambda k: models.Ising(noise(k, 4, 4 + k) < 0.5),
    "with a hole": lambda k: models.Ising(np.where(np.eye(4), np.nan, noise(k, 4, 4) < 0.5)),
    "images": lambda k: models.HiddenPotts(noise(k, 5, 5), 2),
    "questionnaires": lambda k: models.IsingNetwork(noise(k, 20 + k, 3) < 0.5),
    "networks": lambda k: models.ERGM(nx.gnm_random_graph(9 + k, 12, k), "edges + triangle"),
    "patterns": lambda k: models.Strauss(noise(k, 10 + k, 2), 0.1, UNIT_SQUARE),
}


def parts_of(model):
    risks = model.risks
    found = {name: getattr(model, name) for name in PARTS}
    found |= {name: getattr(risks, name) for name in ("far_phase", "energy_error", "other_modes")}
    return {name for name, part in found.items() if part is not None}


@pytest.mark.parametrize("family", MEMBERS)
def test_it_has_its_members_parts_and_takes_their_route(family):
    members = [MEMBERS[family](k) for k in range(2)]
    joint = models.Joint(members)
    assert parts_of(joint) == parts_of(members[0])
    alone, together = (
        [type(way) for way in make_plan(model, Settings(exact_sums=False)).normalizing.ways]
        for model in (members[0], joint)
    )
    assert together == alone


def test_the_pseudo_likelihood_is_the_sum_of_the_members():
    members = [MEMBERS["questionnaires"](k) for k in (0, 1, 0)]
    joint = models.Joint(members, "interaction")
    theta = np.random.default_rng(0).normal(size=12)
    each = [theta[:6] + np.r_[0, 0, 0, step] for step in (np.zeros(3), theta[6:9], theta[9:])]
    expected = sum(own.pseudo_likelihood()(its) for own, its in zip(members, each, strict=True))
    assert jax.jit(lambda own: own.pseudo_likelihood()(theta))(joint) == pytest.approx(expected)


@pytest.mark.parametrize("differ", [pytest.param((), marks=pytest.mark.slow), ("interaction",)])
def test_questionnaires_are_simulated_by_rows(differ, tmp_path):
    rows = answers(0, 300), answers(1, 120, (0.2, 0, 0.4))
    joint = models.Joint([models.IsingNetwork(KINDS[own]) for own in rows], differ)
    settings = Settings(exact_sums=False)
    assert isinstance(make_plan(joint, settings).normalizing.ways[0], ByRows)

    def log_posterior(theta):
        first = theta[:, :6]
        second = first + np.pad(theta[:, 6:], ((0, 0), (3, 0))) if differ else first
        total = log_likelihood(first, rows[0]) + log_likelihood(second, rows[1])
        return total + stats.norm.logpdf(theta, 0, 2.5).sum(1)

    diisjax.fit(KEY, joint, settings).save(tmp_path / "fit.npz")
    draws = diisjax.sample(KEY, diisjax.load(tmp_path / "fit.npz"), 50_000)
    assert_follows(draws, log_posterior, limit=0.013)


def test_the_normal_gamma_prior_ties_the_mean_to_the_precision():
    model = models.NormalGamma([0.0, 1.0], psi0=2, alpha0=3, beta0=4)
    expected = stats.gamma(3, scale=1 / 4).logpdf(0.3) + stats.norm(2, 0.3**-0.5).logpdf(-1)
    assert model.log_prior(np.array([-1, 0.3])) == pytest.approx(expected)
