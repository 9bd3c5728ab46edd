"""The integral from the anchor, against exact normalizers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from diisjax import models
from diisjax.families.lattices import controls
from diisjax.runtime.blocks import ALONE
from diisjax.simulation import bridge
from examples import exact


def strip_log_c(rows, columns, field, coupling):
    """By the transfer matrix between the rows."""
    spins = exact.all_states(columns)
    own = np.exp(field * spins.sum(1) + coupling * (spins[:, 1:] * spins[:, :-1]).sum(1))
    weights, total = own, 0.0
    for _ in range(rows - 1):
        weights = weights @ np.exp(coupling * spins @ spins.T) * own
        weights, total = weights / weights.sum(), total + np.log(weights.sum())
    return total


def integral(model, theta, aim, seed=0):
    return bridge.bridge(np.uint64(seed), model, np.array(theta), np.int64(2), ALONE, aim)


def test_the_rule_is_exact_for_cubics():
    places = np.sort(np.random.default_rng(0).random(20))
    means = 4 * places**3 - 2 * places + 5
    assert bridge._weights(jnp.asarray(places)) @ means == pytest.approx(5)
    np.testing.assert_allclose(bridge._residuals(places, means), 0, atol=1e-12)


@pytest.mark.parametrize("colours", [None, 3])
def test_control_variates_have_mean_zero(colours, monkeypatch):
    """Over every state of a lattice with a hole, at which some walks cannot return."""
    monkeypatch.setattr(controls, "_LEAST_SLOTS", 0)
    mask = np.arange(9).reshape(3, 3) == 0
    if colours is None:
        model, values, theta = models.Ising(np.ones((3, 3)), mask=mask), (-1, 1), [0.3, 0.5]
    else:
        model, values, theta = models.Potts(np.ones((3, 3)), 3, mask=mask), (0, 1, 2), [0.8]
    states = np.pad(exact.all_states(8, values), ((0, 0), (1, 0))).T

    @jax.jit
    def evaluate(model):
        state = model.sites.lay_out(states, 0 if colours is None else -1)
        at = model.path_controls.at(jnp.tile(jnp.array(theta), (states.shape[1], 1)))
        return model.statistics(state), at(state)

    statistics, found = map(np.asarray, evaluate(model))
    weights = special.softmax(statistics @ theta)
    np.testing.assert_allclose(weights @ found / found.std(0), 0, atol=1e-6)


def test_a_long_strip_is_exact_within_a_small_error_that_holds():
    model, truth = models.Ising(np.ones((200, 5))), strip_log_c(200, 5, -0.2, 0.25)
    each = np.array([integral(model, [-0.2, 0.25], bridge.Aim(seconds=0.0), k) for k in range(12)])
    misses, errors, are_sound = (each - [truth, 0, 0]).T
    assert are_sound.all()
    assert errors.max() < 0.03  # Without control variates, so short a run has over 0.1.
    assert 0.5 < np.sqrt(np.mean((misses / errors) ** 2)) < 1.6


@pytest.mark.slow
def test_the_time_is_limited_unless_the_error_is_rough():
    model = models.Ising(np.ones((40, 5)))
    truth = strip_log_c(40, 5, 0.0, 0.4)
    aims = [bridge.Aim(0.005, 0.0), bridge.Aim(0.005, 0.0, 0.02), bridge.Aim(0.005)]
    short, rough, exact_one = (integral(model, [0.0, 0.4], aim) for aim in aims)
    assert short.error > 0.025 > rough.error > 0.01 > exact_one.error
    for own in (short, rough, exact_one):
        assert abs(own.log_c - truth) < 3.5 * own.error


@pytest.mark.slow
def test_replicates_share_one_aim():
    shapes = [(rows, 3 + rows % 2) for rows in range(6, 14)]
    joint = models.Joint([models.Ising(np.ones(shape)) for shape in shapes])
    found = integral(joint, [0.1, 0.3], bridge.Aim())
    assert found.is_sound
    assert found.error < 0.05
    assert abs(found.log_c - sum(strip_log_c(*own, 0.1, 0.3) for own in shapes)) < 3.5 * found.error
