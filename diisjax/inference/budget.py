"""How much to simulate next, and when to stop: pure functions of measured error and cost.

Cost is counted from the steps that were made, never read from a clock, so that the draws do not
depend on the machine or on the number of ranks.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diisjax.inference.report import MOST_ERROR, MOST_UNCOVERED, NormalizerReport
from diisjax.normalizer.mixing import Mixing
from diisjax.normalizer.simulation import BURN_IN, CHAINS, KEPT, SPREAD, Schedule
from diisjax.runtime.linalg import TINY
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Count, Flag, Floats, Real

FINE_ERROR = 0.0125  # Aimed at while simulating is cheap: about the noise of 10,000 draws.
ROUGH_ERROR = 0.024  # And however costly it gets.
_CHEAP_SECONDS = 1.0
_SAMPLE_TIME = 1.4  # The autocorrelation time, in samples, that a thinning gives.
_COSTLY_SAMPLE_TIME = 2.0  # Shorter runs, where they cost. From 3 on, chains count as not mixed.
_DEAR_STEP = 500  # Microseconds. Below, those save little beside the time to compile.
_LEAST_INDEPENDENT = 1500  # Samples in a round with cheaper steps. The narrowest axis needs them.
_FRESH, _CARRIED = 3.0, 1.0  # Costly burn-in, in autocorrelation times. Each forgets by e^-2.
_MOST_SHARE = 0.7  # Of its run. A longer time may as well be that of chains that never meet.
_MOST_GROWTH = 6  # Of the spacing, in one round, since the design may yet have to move.
_COSTLY_GROWTH = 2  # Kept chains make a further round cheap, and it brings new points.
_MANY_POINTS = 64  # From which new ones add little, so that the spacing may treble.
_MOVING, _MOVING_GROWTH = 0.5, 2.5  # With more outside the design, the time grows by at most this.
_MOST_EFFORT = 32  # Times the steps that mixing alone needs, at the usual error.
_MARGIN = 1.15  # On the information that a round is planned to bring.
_MOST_FULL = 0.01  # Of the samples. With more, further rounds are in vain.
_FINE_UNCOVERED = 0.003  # Aimed at while that is cheap: a cliff may hide as much again.
_LATE = 5  # Rounds, after which what passes is enough.
_LOST = 0.9  # With this much of the posterior outside the design, it may be far away.
_PATIENCE = 3  # Rounds, after which chains that do not mix begin anew.
_MOST_STICKING = 3  # Rounds. Further ones could only pass by cutting off the part where they stick.


class Simulator(NamedTuple):
    """What stays the same about one normalizer's rounds."""

    points: int
    samples: int
    step_cost: float  # Microseconds.
    max_thinning: int
    least_spacing: int = 1
    carries_on: bool = False  # Whether its chains are kept from round to round.

    @property
    def sample_time(self) -> float:
        """The longest autocorrelation time, in samples, that a round is planned for."""
        if not self.carries_on:
            return _SAMPLE_TIME
        least = 1 if self.step_cost >= _DEAR_STEP else _LEAST_INDEPENDENT
        return min(max(self.points * CHAINS * self.samples / least, _SAMPLE_TIME), _COSTLY_SAMPLE_TIME)


class Pace(NamedTuple):
    time: Real  # The chains' autocorrelation time, in steps.
    spacing: Count  # Steps between samples.
    restarts: Flag

    @property
    def thinning(self) -> Count:
        """The spacing at which samples are nearly independent."""
        return _steps(self.time / _SAMPLE_TIME - 0.3)


class Measured(NamedTuple):
    """Of one normalizer, in the latest round."""

    mixing: Mixing
    by_batch: Floats  # [window, d]: the variance of the posterior means. The last batch will go.
    latest: Floats  # [d]: what the latest would give, were it centred on the posterior.
    is_full: Flag = np.False_  # Whether a capacity was in any chain's way.
    sticks: Flag = np.False_  # At posterior draws. Kept chains would then all end in one phase.


def is_lost(report: NormalizerReport) -> Flag:
    return report.outside_design > _LOST


def keeps_sticking(rounds: Count) -> Flag:
    """For the number of rounds in which chains stuck."""
    return rounds >= _MOST_STICKING


def _steps(wanted: Real) -> Count:
    xp = numpy_for(wanted)
    return xp.maximum(xp.ceil(xp.nan_to_num(wanted, nan=1.0)), 1).astype(np.int64)


def pace_for(
    simulator: Simulator, time: Real, wanted: Real = 0.0, restarts: Flag = np.True_
) -> Pace:
    """With the spacing that mixing needs, or that is `wanted` if that is more."""
    xp = numpy_for(time, wanted)
    time = xp.clip(xp.nan_to_num(time, nan=1.0), 0.5, _SAMPLE_TIME * simulator.max_thinning)
    least = time / simulator.sample_time - 0.3
    return Pace(
        time, _steps(xp.maximum(xp.maximum(least, wanted), simulator.least_spacing)), restarts
    )


def schedule(simulator: Simulator, pace: Pace) -> Schedule:
    xp, samples = numpy_for(pace), np.int64(simulator.samples)
    if not simulator.carries_on:
        return Schedule(BURN_IN * pace.thinning, pace.spacing, samples, SPREAD)
    burn_in = _steps(xp.where(pace.restarts, _FRESH * (pace.time + 1), _CARRIED * pace.time))
    return Schedule(burn_in, pace.spacing, samples, xp.where(pace.restarts, SPREAD, KEPT)[()])


def seconds(simulator: Simulator, pace: Pace) -> Real:
    """Of one round, nominally."""
    steps = schedule(simulator, pace).burn_in + simulator.samples * pace.spacing
    return 1e-6 * simulator.step_cost * simulator.points * CHAINS * steps


def time_of(thinning: Count) -> Real:
    return _SAMPLE_TIME * thinning


def _corrected(time: Real, samples: int) -> Real:
    """One that is not short beside its run is understated. This undoes that for an AR(1) series."""
    share = numpy_for(time).minimum(time / samples, _MOST_SHARE)
    return time * (1 - share / 2) / (1 - share)


def _time(simulator: Simulator, pace: Pace, mixing: Mixing) -> Real:
    xp, time = numpy_for(pace, mixing), _corrected(mixing.time, simulator.samples) * pace.spacing
    time = xp.where(mixing.autocorrelation < 1.5, xp.minimum(time, 2 * pace.time), time)
    return xp.where(mixing.is_usable, time, xp.maximum(time, 1.6 * xp.maximum(pace.time, 1.5)))


def _next_pace(
    simulator: Simulator,
    pace: Pace,
    found: Measured,
    wanted: Real,
    report: NormalizerReport,
    last: NormalizerReport,
) -> Pace:
    """What the chains' mixing asks for, beside the spacing that is `wanted` for the error."""
    xp, time = numpy_for(pace, found, report), _time(simulator, pace, found.mixing)
    # A design that is about to move says little of how chains will mix in the next.
    is_moving = report.outside_design > _MOVING
    time = xp.where(is_moving, xp.minimum(time, _MOVING_GROWTH * pace.time), time)
    # A trace of the start may only need the longer burn-in, which kept chains pay once.
    is_settling = simulator.carries_on & pace.restarts & (found.mixing.start_bias > 0)
    # Chains that may have been lost to another phase begin anew.
    is_stuck = ~found.mixing.ok & ~last.mixed & (report.rounds % _PATIENCE == 0)
    restarts = (is_lost(report) & ~is_settling) | found.is_full | found.sticks | is_stuck
    new = pace_for(simulator, time, wanted, restarts)
    most = xp.where(is_settling & ~restarts, _COSTLY_GROWTH * pace.spacing, new.spacing)
    return new._replace(spacing=xp.minimum(new.spacing, most))


@dataclasses.dataclass(frozen=True)
class Budget:
    simulators: tuple[Simulator, ...]
    error: float | None  # That the user asks for.
    tolerance: float
    misfit_aim: float  # As a share of the tolerance.
    max_rounds: int
    follows: bool = True  # Whether the design follows the posterior.

    @property
    def most_error(self) -> float:
        return self.error or MOST_ERROR

    def is_overdue(self, rounds: Count) -> Flag:
        """Whether a fit has had its usual rounds, and so gets the safeguards' wider searches."""
        return rounds >= (4 if any(simulator.carries_on for simulator in self.simulators) else 2)

    def aim(self, spent: Real) -> Real:
        """The error at which to stop, once so many nominal seconds have been spent."""
        usual = FINE_ERROR * (spent / _CHEAP_SECONDS) ** 0.3
        return self.error or numpy_for(spent).clip(usual, FINE_ERROR, ROUGH_ERROR)

    def _wanted(
        self,
        paces: Sequence[Pace],
        measured: Sequence[Measured],
        report: NormalizerReport,
        spent: Real,
    ) -> tuple[Floats, Flag]:
        """The spacings that should reach the aim, and whether more than noise stands in the way.

        For each parameter, a normalizer's share of the variance follows the root of its cost for a
        unit of information (Neyman's allocation).
        """
        xp = numpy_for(paces, measured, report, spent)
        noise = xp.array([1 / (1 / found.by_batch).sum(0) for found in measured]).sum(0).max()
        units = xp.array(
            [one.latest * pace.spacing for pace, one in zip(paces, measured, strict=True)]
        )
        costs = [1e-6 * s.step_cost * s.points * CHAINS * s.samples for s in self.simulators]
        roots, aim = xp.sqrt(xp.nan_to_num(units) * np.c_[costs]), self.aim(spent)
        for _ in range(3):  # The aim eases with the cost of reaching it.
            aim = self.aim(xp.maximum(spent, roots.sum(0).max() ** 2 / aim**2))
        # The first round's misfit says little: its design is seldom quite in place.
        rest = (report.surrogate_error**2 - noise) * (report.rounds > 1)
        # While there is room for another batch, its new points lessen the misfit by themselves.
        kept = xp.isfinite(measured[0].by_batch[:, 0])
        rest *= xp.where(kept.all(), 1, kept.sum() / (kept.sum() + 1))
        allowed = xp.maximum(aim**2 - rest, aim**2 / 2) * (roots + TINY) / (roots + TINY).sum(0)
        staying = xp.array([(1 / found.by_batch[:-1]).sum(0) for found in measured])
        wanted = xp.nan_to_num(units * (_MARGIN / allowed - staying)).max(1)
        is_blurred = report.misfit > self.misfit_aim * self.tolerance
        return wanted, is_blurred | (report.surrogate_error**2 > aim**2 + noise)

    def _most_spacing(self, simulator: Simulator, pace: Pace, rounds: Count) -> Real:
        xp, growth = numpy_for(pace, rounds), _MOST_GROWTH
        if simulator.carries_on and not self.error:
            # The first round's noise overstates the next one's, whose design is in place.
            growth = xp.where(rounds > 1, _COSTLY_GROWTH + (simulator.points >= _MANY_POINTS), 1)
        most = _MOST_EFFORT * pace.thinning * max(FINE_ERROR / (self.error or 1), 1) ** 2
        return xp.minimum(growth * pace.spacing, most)

    def next_paces(
        self,
        paces: Sequence[Pace],
        measured: Sequence[Measured],
        report: NormalizerReport,
        last: NormalizerReport,
        spent: Real,
    ) -> list[Pace]:
        """The cheapest that should reach the aim."""
        xp, result = numpy_for(paces, measured, report, spent), []
        spacings, is_blurred = self._wanted(paces, measured, report, spent)
        is_placed = (report.uncovered <= 5 * MOST_UNCOVERED) & self.follows
        for found in measured:
            is_placed &= found.mixing.is_usable
        for simulator, pace, found, wanted in zip(
            self.simulators, paces, measured, spacings, strict=True
        ):
            # A misfit, or an error that is not noise, also falls as the gradients get more exact.
            is_full = xp.isfinite(found.by_batch).all()
            wanted = xp.maximum(wanted, 1.5 * pace.spacing * (is_blurred & is_full))
            wanted = xp.minimum(wanted, self._most_spacing(simulator, pace, report.rounds))
            result.append(_next_pace(simulator, pace, found, wanted * is_placed, report, last))
        return result

    def is_finished(
        self,
        report: NormalizerReport,
        last: NormalizerReport,
        is_confirmed: Flag,
        spent: Real,
        sticking: Count = 0,
    ) -> Flag:
        """`is_confirmed` says that an earlier round's chains mixed too. In `sticking` rounds, some
        stuck."""
        xp, sound = numpy_for(report, last, spent), report.mixed & is_confirmed
        is_late = report.rounds > min(self.max_rounds // 2, _LATE)
        has_stalled = is_late & (report.surrogate_error > 0.9 * last.surrogate_error)
        aim = xp.where(has_stalled, max(self.most_error / 1.5, self.error or 0), self.aim(spent))
        is_cheap = (spent < _CHEAP_SECONDS * self.max_rounds / 2) & (report.rounds < 2 * _LATE)
        is_good = (
            (report.surrogate_error <= xp.maximum(aim, self.aim(spent)))
            & (report.misfit <= xp.where(is_late, 1, self.misfit_aim) * self.tolerance)
            & (report.uncovered <= xp.where(is_cheap, _FINE_UNCOVERED, MOST_UNCOVERED))
        )
        most_thinning = max(simulator.max_thinning for simulator in self.simulators)
        is_stuck = ~report.mixed & ~last.mixed & (last.thinning >= most_thinning)
        is_far_off = sound & is_late & (report.misfit > 0.9 * last.misfit + 2 * self.tolerance)
        # More rounds cannot mend a fixed design, a lack of room, or a degenerate model either.
        is_hopeless = (
            is_stuck
            | keeps_sticking(sticking)
            | (is_far_off & (spent > _CHEAP_SECONDS * self.max_rounds))
            | (sound & (not self.follows))
            | (report.capacity_reached > _MOST_FULL)
            | (report.degenerate > 0.5)
        )
        return (
            (sound & is_good)
            | (is_hopeless & (report.rounds > 1))
            | (report.step_error + report.frozen > 0)
            | (report.rounds >= self.max_rounds)
        )
