"""The policy, without a simulator; and `refine` and the time limit."""

from dataclasses import replace

import jax
import networkx as nx
import numpy as np
import pytest

import diisjax
from diisjax.inference import estimator
from diisjax.inference.allocation import RoundDiagnostics
from diisjax.inference.budget import Budget
from diisjax.inference.error_aim import ErrorAim
from diisjax.inference.figures import NormalizerFigures
from diisjax.inference.plan import make_plan
from diisjax.inference.thinning import Scheduler
from diisjax.normalizer.batches import Batch
from diisjax.normalizer.mixing import ChainMixing
from diisjax.normalizer.validation import Checked
from diisjax.simulation.regimes import CARRIED, FRESH
from tests.helpers import KEY

CHEAP, COSTLY = Scheduler(64, 40, 1.0, 256), Scheduler(64, 40, 100.0, 256)
GOOD = NormalizerFigures(
    rounds=np.int64(2), tolerance=np.float64(0.08), surrogate_error=np.float64(0.01)
)


def policy(*schedulers, error=None):
    return Budget(schedulers or (CHEAP,), error, 0.08, 0.55, 16)


def spacings(plan, error, time=1.0, is_usable=True):
    variance = np.full((2, 1), 2 * error**2 / len(plan.schedulers))
    mixing = ChainMixing(
        np.float64(time), np.float64(0), np.bool_(is_usable), np.bool_(is_usable), np.float64(time)
    )
    thinnings = [scheduler.thinning(np.float64(5.0)) for scheduler in plan.schedulers]
    found = [RoundDiagnostics(mixing, variance, variance[0])] * len(thinnings)
    report = GOOD._replace(surrogate_error=np.float64(error))
    return [
        int(thinning.spacing)
        for thinning in plan.allocation.next_thinnings(
            thinnings, found, report, GOOD, np.float64(0)
        )
    ]


def test_effort_follows_the_error_that_is_lacking():
    efforts = [spacings(policy(error=0.01), error)[0] for error in (0.005, 0.012, 0.015, 0.018)]
    assert efforts == sorted(set(efforts))
    assert efforts[0] <= 4  # What mixing alone needs.


def test_the_cheaper_of_two_normalizers_does_more():
    cheap, costly = spacings(policy(CHEAP, COSTLY, error=0.01), 0.011)
    assert cheap > costly


def test_each_normalizer_works_for_the_parameter_that_it_decides():
    plan, fine = policy(CHEAP, CHEAP, error=0.01), ChainMixing(1.0, 0.0, np.True_, np.True_, 1.0)
    thinnings = [CHEAP.thinning(np.float64(5.0))] * 2
    variances = np.array([[[4e-4, 1e-8]] * 2, [[1e-8, 3.9e-4]] * 2])
    found = [RoundDiagnostics(fine, own, own[0]) for own in variances]
    report = GOOD._replace(surrogate_error=np.float64(2e-4**0.5))
    assert all(
        new.spacing > 3 * thinnings[0].spacing
        for new in plan.allocation.next_thinnings(thinnings, found, report, GOOD, 0.0)
    )


@pytest.mark.parametrize(("points", "most"), [(32, 2), (128, 3)])
def test_carried_chains_grow_slowly(points, most):
    kept = replace(COSTLY, regime=CARRIED, points=points)
    assert spacings(policy(kept), 0.2)[0] == most * kept.thinning(np.float64(5.0)).spacing


def test_chains_that_do_not_mix_get_longer():
    assert spacings(policy(), 0.005, 20.0, False)[0] > 4 * spacings(policy(), 0.005)[0]


@pytest.mark.parametrize("was_fresh", [True, False])
def test_a_trace_of_the_start_first_lengthens_the_burn_in_alone(was_fresh):
    kept = replace(COSTLY, regime=CARRIED)
    biased, variance = ChainMixing(20.0, 2.0, np.False_, np.False_, 20.0), np.full((2, 1), 1e-4)
    thinning = kept.thinning(np.float64(8), restarts=np.bool_(was_fresh))
    found = [RoundDiagnostics(biased, variance, variance[0])]
    (new,) = policy(kept).allocation.next_thinnings([thinning], found, GOOD, GOOD, np.float64(0))
    assert kept.schedule(new).burn_in > 10 * thinning.time
    assert (new.spacing <= 2 * thinning.spacing) == was_fresh


def test_chains_that_are_still_settling_go_on_although_the_posterior_seems_lost():
    kept, variance = replace(COSTLY, regime=CARRIED), np.full((2, 1), 1e-4)
    thinning, lost = kept.thinning(np.float64(8)), GOOD._replace(outside_design=np.float64(1))
    for bias in np.float64([0, 2]):
        found = [
            RoundDiagnostics(
                ChainMixing(5.0, bias, np.False_, np.False_, 5.0), variance, variance[0]
            )
        ]
        (new,) = policy(kept).allocation.next_thinnings(
            [thinning], found, lost, GOOD, np.float64(0)
        )
        assert new.restarts == (bias == 0)


def test_chains_that_stick_begin_anew_until_the_fit_gives_up():
    fine, variance = ChainMixing(1.0, 0.0, np.True_, np.True_, 1.0), np.full((2, 1), 1e-4)
    thinning, unsure = CHEAP.thinning(np.float64(5.0)), GOOD._replace(uncovered=0.1)
    for sticks in (np.False_, np.True_):
        found = RoundDiagnostics(fine, variance, variance[0], sticks=sticks)
        assert (
            policy().allocation.next_thinnings([thinning], [found], GOOD, GOOD, 0.0)[0].restarts
            == sticks
        )
    assert [policy().stopping.is_finished(unsure, GOOD, np.True_, 0.0, k) for k in (2, 3)] == [
        False,
        True,
    ]


@pytest.mark.parametrize(("bias", "holds"), [(0.0, False), (2.0, True)])
def test_a_lost_posterior_is_located_again_once_the_chains_have_settled(bias, holds):
    plan, variance = policy(replace(COSTLY, regime=CARRIED)), np.full((2, 1), 1e-4)
    found = [
        RoundDiagnostics(
            ChainMixing(5.0, np.float64(bias), np.False_, np.False_, 5.0), variance, variance[0]
        )
    ]
    first = plan.opened([np.float64(8)])
    new = plan.updated(first, found, GOOD._replace(outside_design=np.float64(1), mixed=np.False_))
    assert (new.goes_on, new.holds_design, new.relocates) == (True, holds, not holds)
    assert new.report.rounds == 1
    assert new.spent == pytest.approx(1e-4 * 256 * (27 + 40 * first.thinnings[0].spacing))


def test_a_third_round_of_sticking_counts_as_not_mixed():
    fine, variance = ChainMixing(1.0, 0.0, np.True_, np.True_, 1.0), np.full((2, 1), 1e-4)
    state, verdicts = policy().opened([np.float64(5)]), []
    for _ in range(3):
        found = [RoundDiagnostics(fine, variance, variance[0], sticks=np.True_)]
        state = policy().updated(state, found, GOOD._replace(uncovered=np.float64(0.1)))
        verdicts.append((state.report.mixed, state.goes_on))
    assert verdicts == [(True, True), (True, True), (False, False)]


def test_rounds_with_many_carried_chains_keep_closer_samples():
    few, many = (Scheduler(points, 12, 300.0, 256, regime=CARRIED) for points in (40, 128))
    dear, cheap = replace(few, step_cost=900.0), replace(many, regime=FRESH)
    assert [own.thinning(np.float64(28)).spacing for own in (few, many, dear, cheap)] == [
        20,
        14,
        14,
        20,
    ]


def test_a_smaller_error_gets_more_points_where_a_misfit_must_average_out():
    model = diisjax.models.ERGM(nx.gnm_random_graph(34, 70, 0), "edges + degree(1:6) + kstar(2)")
    plans = (make_plan(model, diisjax.Settings(error=error)) for error in (None, 0.03, 0.006))
    assert [plan.normalizing.ways[0].points for plan in plans] == [40, 40, 640]


def test_the_least_exact_batch_gives_way():
    mixing = ChainMixing(1.0, 0.0, np.True_, np.True_, 1.0)
    batches = tuple(Batch(k, *[None] * 7, mixing) for k in range(4))
    check = Checked(None, np.c_[[9.0, 4.0, 5.0, 1.0]], None, np.zeros(4))
    kept = estimator.carried(estimator.EstimatorState(None, batches), check)
    assert [batch.z for batch in kept.batches] == [0, 3, 1, 2]


def test_the_aim_eases_with_the_cost_unless_it_is_given():
    assert [policy().aim.after(spent) for spent in (0.0, 1e4)] == [ErrorAim.fine, ErrorAim.rough]
    assert policy(error=0.005).aim.after(1e4) == 0.005


@pytest.mark.parametrize(
    ("change", "is_confirmed", "is_finished"),
    [
        ({}, True, True),
        ({}, False, False),
        ({"surrogate_error": 0.02}, True, False),
        ({"misfit": 0.07}, True, False),
        ({"uncovered": 0.1}, True, False),
        ({"mixed": np.False_}, True, False),
        ({"uncovered": 0.1, "rounds": 16}, True, True),
        ({"misfit": 9.0, "degenerate": 1.0}, True, True),
    ],
)
def test_when_to_stop(change, is_confirmed, is_finished):
    assert (
        policy().stopping.is_finished(GOOD._replace(**change), GOOD, np.bool_(is_confirmed), 0.0)
        == is_finished
    )


@pytest.mark.parametrize("max_rounds", [8, 16, 100])
@pytest.mark.parametrize(
    ("change", "spent", "is_finished"),
    [
        ({"misfit": 0.07, "rounds": 5}, 0.0, False),
        ({"misfit": 0.07, "rounds": 6}, 0.0, True),
        ({"uncovered": 0.01}, 7.0, False),
        ({"uncovered": 0.01}, 9.0, True),
    ],
)
def test_the_limit_on_rounds_does_not_move_the_aims(max_rounds, change, spent, is_finished):
    rule = replace(policy(), max_rounds=max_rounds).stopping
    assert rule.is_finished(GOOD._replace(**change), GOOD, np.True_, spent) == is_finished


def test_refine_reaches_the_error_that_is_asked_for(fitted):
    finer = diisjax.refine(jax.random.key(5), fitted, 0.005)
    assert finer.report.ok
    assert finer.report.surrogate_error <= 0.005 < fitted.report.surrogate_error
    assert diisjax.refine(KEY, finer, 0.01).report.to_dict() == finer.report.to_dict()


def test_a_fit_that_is_cut_short_says_so_and_can_go_on(ising, draws, tmp_path):
    with pytest.warns(diisjax.UntrustedWarning, match="diisjax.refine"):
        diisjax.fit(KEY, ising, diisjax.Settings(max_seconds=1e-6)).save(tmp_path / "fit.npz")
    found = diisjax.sample(KEY, diisjax.refine(KEY, diisjax.load(tmp_path / "fit.npz")), 10_000)
    assert found.report.ok
    assert abs(found["coupling"].mean() - draws["coupling"].mean()) < 0.06 * draws["coupling"].std()
