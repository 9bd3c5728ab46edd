"""The report can fail, and then names the stage and the setting that helps."""

import dataclasses
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import diisjax
from diisjax import Settings, models
from diisjax.families.lattices import clusters
from tests.helpers import KEY, UNIT_SQUARE, untrusted


def test_too_little_simulation(ising):
    """Given more rounds, longer chains make up for so small a design."""
    message = untrusted(ising, Settings(design_points=8, samples=2, max_rounds=2)).report.message
    assert "surrogate:" in message
    assert "Settings.samples" in message


def test_a_design_in_the_wrong_place(ising):
    message = untrusted(
        ising, Settings(design=diisjax.Ball(0.2, 64, centre=[1.0, 1.0]))
    ).report.message
    assert "design:" in message
    assert "Settings.design" in message


class SweepsOnly(models.Ising):
    """Single-site updates never cross between an ordered lattice's two modes."""

    def kernel(self, theta):
        with mock.patch.object(clusters, "are_favoured", lambda *_: jnp.array(False)):
            return super().kernel(theta)


def test_a_simulator_that_does_not_mix():
    prior = {"field": dist.Uniform(-0.05, 0.05), "coupling": dist.Uniform(0.7, 1)}
    message = untrusted(SweepsOnly(np.ones((8, 8)), prior)).report.message
    assert "does not mix" in message
    assert "Settings.max_thinning" in message


def test_a_simulator_that_never_moves():
    model = models.Custom(
        np.ones(3), {"a": dist.Normal(0, 1)}, lambda key, params, y: y, statistics=jnp.sum
    )
    assert "step: it never moves 100%" in untrusted(model).report.message


def test_a_bound_set_too_low(ising):
    report = untrusted(ising, Settings(bound_margin=0.5)).report
    assert "bound was too low" in report.message
    assert "Settings.bound_margin" in report.message
    assert report.worst_excess > 1.5


def test_annuli_that_stop_short(ising):
    assert (
        "outside all 16 annuli"
        in untrusted(ising, Settings(radii=diisjax.Radii(0.5, 0.05, 2))).report.message
    )


def test_costly_draws_are_not_attempted(ising):
    draws = untrusted(ising, Settings(max_cost=1.0))
    assert "Settings.max_cost" in draws.report.message
    assert np.isnan(draws["field"]).all()
    assert "NOT ok" in repr(draws)


@pytest.mark.slow
@pytest.mark.method
def test_a_capacity_that_cannot_grow_under_jit():
    model = models.Strauss(np.random.default_rng(0).random((30, 2)), 0.02, UNIT_SQUARE, capacity=32)
    assert "capacity=" in jax.jit(diisjax.fit)(KEY, model).report.message


def test_draws_far_from_where_the_surrogate_was_checked(fitted):
    checked = fitted.validation._replace(theta=fitted.validation.theta + 0.3)
    assert "design:" in untrusted(dataclasses.replace(fitted, validation=checked)).report.message


def test_nan_is_never_ok(draws):
    assert draws.report.message == "ok"
    for name in (
        "distance",
        "surrogate_error",
        "mass_outside",
        "cost",
        "misplaced_mass",
        "uncovered",
    ):
        assert not dataclasses.replace(draws.report, **{name: np.nan}).ok


def test_a_batch_names_its_first_fault(draws):
    bad = dataclasses.replace(draws.report, mixed=np.False_)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), draws.report, bad)
    assert batch.message.startswith("1 of 2 are not ok. At [1]:\nsimulation:")


def test_a_faulty_step_is_named_even_if_the_fit_was_stopped(draws):
    report = dataclasses.replace(draws.report, cut_short=np.True_, step_error=np.float64(0.3))
    assert report.message.startswith("step:")
