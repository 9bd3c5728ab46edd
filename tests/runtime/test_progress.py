"""The time left, by a clock that the tests move themselves."""

from types import SimpleNamespace

import pytest

from diisjax.runtime import progress


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def test_the_first_round_has_a_guess_and_then_its_own_pace(clock, capsys):
    with progress.Progress(True) as shown:
        shown.show("round {}", 1, work=(10, 20), pace=1.0)
        clock.now += 100  # Compiling says nothing of the pace.
        with progress.blocks_under_way() as advance:
            clock.now += 15
            advance(0.5)
            clock.now += 15
        clock.now += 100
        shown.show("round {}", 2, work=(20, 20), pace=1.0)
    assert capsys.readouterr().err.splitlines() == [
        "diisjax: round 1, about 20 s left",
        "diisjax: round 1: 50%, about 45 s left",
        "diisjax: round 2, about 60 s left",
    ]


def test_the_first_blocks_of_draws_tell_how_long_all_take(clock, capsys):
    with progress.Progress(True) as shown:
        shown.show("drawing", work=(16, 160))
        with progress.blocks_under_way() as advance:
            clock.now += 15
            advance(0.25)
    assert capsys.readouterr().err.splitlines()[-1] == "diisjax: drawing: 25%, about 10 min left"


def test_ranks_go_by_their_last_step(clock, capsys):
    with progress.Progress(True) as shown:
        shown.show("drawing", work=(16, 48))
        clock.now += 8
        shown.show("drawing", work=(16, 32))
    assert capsys.readouterr().err.splitlines()[-1] == "diisjax: drawing, about 16 s left"
