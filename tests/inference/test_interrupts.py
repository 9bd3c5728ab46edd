"""Ctrl-C, or a notebook's stop button, loses no fit."""

import numpy as np
import pytest

import diisjax
from diisjax import InputError, InputWarning, UntrustedWarning, models
from diisjax.inference import rounds
from diisjax.inference.figures import NormalizerFigures
from diisjax.inference.normalizing import Outcome, Task
from diisjax.inference.plan import make_plan
from diisjax.runtime import checkpoints
from diisjax.runtime.blocks import ALONE
from diisjax.runtime.progress import Progress
from tests.helpers import KEY


@pytest.fixture
def interrupt_at(monkeypatch):
    """Presses Ctrl-C once, as the step begins whose progress message has those words."""
    monkeypatch.setattr(checkpoints, "_interrupted", None)

    def arrange(words):
        waiting = [words]

        def show(_, template, *values, **__):
            if waiting and words in template.format(*map(int, values)):
                raise KeyboardInterrupt(waiting.pop())

        monkeypatch.setattr(Progress, "show", show)

    return arrange


def test_without_an_interrupt_there_is_nothing_to_recover(interrupt_at):
    with pytest.raises(InputError, match="No fit was interrupted"):
        diisjax.interrupted_fit()


@pytest.mark.parametrize("step", ["locating", "round 2"])
def test_an_interrupted_fit_can_be_saved_and_refined(step, interrupt_at, ising, draws, tmp_path):
    interrupt_at(step)
    with pytest.raises(KeyboardInterrupt) as interrupt:
        diisjax.sample(KEY, ising, 100)
    assert "interrupted_fit()" in interrupt.value.__notes__[0]
    with pytest.warns(UntrustedWarning, match="stopped"):
        diisjax.interrupted_fit().save(tmp_path / "fit.npz")
    finished = diisjax.refine(KEY, diisjax.load(tmp_path / "fit.npz"))
    assert finished.report.ok
    found, expected = diisjax.sample(KEY, finished, 10_000).to_dataframe(), draws.to_dataframe()
    np.testing.assert_allclose((found.mean() - expected.mean()) / expected.std(), 0, atol=0.08)


def test_an_interrupt_after_the_last_round_loses_nothing(interrupt_at, ising, fitted):
    interrupt_at("preparing the sampler")
    with pytest.raises(KeyboardInterrupt):
        diisjax.fit(KEY, ising)
    assert diisjax.interrupted_fit().report.to_dict() == fitted.report.to_dict()


def test_an_interrupted_refinement_leaves_the_ok_fit(interrupt_at, fitted):
    interrupt_at("round 2")
    with pytest.raises(KeyboardInterrupt):
        diisjax.refine(KEY, fitted, 0.002)
    with pytest.warns(InputWarning, match="kept as it was"):
        assert diisjax.interrupted_fit().report.to_dict() == fitted.report.to_dict()


def test_a_refinement_that_runs_out_of_time_leaves_the_ok_fit(fitted):
    with pytest.warns(InputWarning, match="kept as it was"):
        kept = diisjax.refine(KEY, fitted, 0.002, max_seconds=1e-3)
    assert kept.report.to_dict() == fitted.report.to_dict()


def test_a_fit_that_ran_out_of_time_is_not_given_up_for_more_capacity(monkeypatch):
    model, attempts = models.Strauss([[0.5, 0.5]], 0.1, [[0, 1], [0, 1]]), []
    report = NormalizerFigures(cut_short=np.True_, capacity_reached=np.float64(0.01))

    def run(self):
        attempts.append(self.model.capacity)
        return Outcome(self.model, None, None, report=report)

    monkeypatch.setattr(rounds._Rounds, "run", run)
    plan = make_plan(model, diisjax.Settings())
    plan.normalizing(Task(np.uint64(0), model, ALONE, Progress(False)))
    assert attempts == [model.capacity]
