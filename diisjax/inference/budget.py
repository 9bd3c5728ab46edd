"""How much to simulate next, and when to stop: a state, and its pure update after each round.

Cost is counted from the steps that were made, never read from a clock, so that the draws do not
depend on the machine or on the number of ranks.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from diisjax.inference.pacing import Pace, Simulator
from diisjax.inference.report import MOST_ERROR, MOST_UNCOVERED, Figures
from diisjax.normalizer.mixing import ChainMixing
from diisjax.runtime.linalg import TINY
from diisjax.runtime.staging import negated, numpy_for
from diisjax.runtime.types import Count, Flag, Floats, Real

FINE_ERROR = 0.0125  # Aimed at while simulating is cheap: about the noise of 10,000 draws.
ROUGH_ERROR = 0.024  # And however costly it gets.
_CHEAP_SECONDS = 1.0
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


class Measured(NamedTuple):
    """Of one normalizer, in the latest round."""

    mixing: ChainMixing
    by_batch: Floats  # [window, d]: the variance of the posterior means. The last batch will go.
    latest: Floats  # [d]: what the latest would give, were it centred on the posterior.
    is_full: Flag = np.False_  # Whether a capacity was in any chain's way.
    sticks: Flag = np.False_  # At posterior draws. Kept chains would then all end in one phase.
    is_confirmed: Flag = np.True_  # Whether an earlier round's chains mixed too.


class Account(NamedTuple):
    """What the rounds have come to, and what the next one is to do."""

    paces: tuple[Pace, ...]
    report: Figures = Figures()
    spent: Real = np.float64(0)  # Nominal seconds.
    sticking: Count = np.int64(0)  # Rounds in which chains stuck at posterior draws.
    goes_on: Flag = np.True_
    holds_design: Flag = np.False_  # The posterior seems lost, but chains are still settling.
    relocates: Flag = np.False_  # It is lost.


def effort_for(error: float | None, is_costly: bool = False) -> float:
    """How many times the usual simulations it takes, and at least 1."""
    return max((ROUGH_ERROR if is_costly else FINE_ERROR) / (error or 1), 1) ** 2


def _next_pace(
    simulator: Simulator, pace: Pace, found: Measured, wanted: Real, report: Figures, last: Figures
) -> Pace:
    """What the chains' mixing asks for, beside the spacing that is `wanted` for the error."""
    xp, time = numpy_for(pace, found, report), simulator.measured_time(pace, found.mixing)
    # A design that is about to move says little of how chains will mix in the next.
    is_moving, is_lost = report.outside_design > _MOVING, report.outside_design > _LOST
    time = xp.where(is_moving, xp.minimum(time, _MOVING_GROWTH * pace.time), time)
    # A trace of the start may only need the longer burn-in, which kept chains pay once.
    is_settling = simulator.carries_on & pace.restarts & (found.mixing.start_bias > 0)
    # Chains that may have been lost to another phase begin anew.
    is_stuck = ~found.mixing.ok & ~last.mixed & (report.rounds % _PATIENCE == 0)
    restarts = (is_lost & ~is_settling) | found.is_full | found.sticks | is_stuck
    new = simulator.pace(time, wanted, restarts)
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
    is_provisional: bool = False  # Whether a dearer simulator takes over if a far phase may matter.

    @property
    def most_error(self) -> float:
        return self.error or MOST_ERROR

    def opened(self, times: Iterable[Real]) -> Account:
        """For chains with about those autocorrelation times."""
        return Account(tuple(map(Simulator.pace, self.simulators, times)))

    def updated(self, old: Account, measured: Sequence[Measured], found: Figures) -> Account:
        """After a round, with the figures that it `found`."""
        xp, spent = numpy_for(old, measured, found), old.spent + self.seconds(old.paces)
        sticking = old.sticking + (sum(own.sticks for own in measured) > 0)
        report = found._replace(
            rounds=old.report.rounds + 1,
            thinning=xp.array([pace.thinning for pace in old.paces]).max(),
            mixed=found.mixed & (sticking < _MOST_STICKING),
            max_error=np.float64(self.most_error),
            tolerance=np.float64(self.tolerance),
            step_error=old.report.step_error,
            frozen=old.report.frozen,
        )
        paces = self.next_paces(old.paces, measured, report, old.report, spent)
        is_confirmed = xp.array([own.is_confirmed for own in measured]).all()
        goes_on = negated(self.is_finished(report, old.report, is_confirmed, spent, sticking))
        is_lost = goes_on & (report.outside_design > _LOST)
        relocates = is_lost & xp.array([pace.restarts for pace in paces]).all()
        holds_design = is_lost & negated(relocates)
        return Account(paces, report, spent, sticking, goes_on, holds_design, relocates)

    def seconds(self, paces: Sequence[Pace]) -> Real:
        """Of one round, nominally."""
        return sum(map(Simulator.round_seconds, self.simulators, paces))

    def is_overdue(self, rounds: Count) -> Flag:
        """Whether a fit has had its usual rounds, and so gets the safeguards' wider searches."""
        return rounds >= (4 if any(simulator.carries_on for simulator in self.simulators) else 2)

    def aim(self, spent: Real) -> Real:
        """The error at which to stop, once so many nominal seconds have been spent."""
        usual = FINE_ERROR * (spent / _CHEAP_SECONDS) ** 0.3
        return self.error or numpy_for(spent).clip(usual, FINE_ERROR, ROUGH_ERROR)

    def _wanted(
        self, paces: Sequence[Pace], measured: Sequence[Measured], report: Figures, spent: Real
    ) -> tuple[Floats, Flag]:
        """The spacings that should reach the aim, and whether more than noise stands in the way.

        For each parameter, a normalizer's share of the variance follows the root of its cost for a
        unit of information (Neyman's allocation).
        """
        xp = numpy_for(paces, measured, report, spent)
        noise = xp.array([1 / (1 / found.by_batch).sum(0) for found in measured]).sum(0).max()
        units = xp.array([found.latest * paces[k].spacing for k, found in enumerate(measured)])
        costs = [simulator.seconds(simulator.samples) for simulator in self.simulators]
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
        most = _MOST_EFFORT * pace.thinning * effort_for(self.error)
        return xp.minimum(growth * pace.spacing, most)

    def next_paces(
        self,
        paces: Sequence[Pace],
        measured: Sequence[Measured],
        report: Figures,
        last: Figures,
        spent: Real,
    ) -> tuple[Pace, ...]:
        """The cheapest that should reach the aim."""
        xp, result = numpy_for(paces, measured, report, spent), []
        spacings, is_blurred = self._wanted(paces, measured, report, spent)
        is_placed = (report.uncovered <= 5 * MOST_UNCOVERED) & self.follows
        for found in measured:
            is_placed &= found.mixing.is_usable
        each = zip(self.simulators, paces, measured, spacings, strict=True)
        for simulator, pace, found, wanted in each:
            # A misfit, or an error that is not noise, also falls as the gradients get more exact.
            is_full = xp.isfinite(found.by_batch).all()
            wanted = xp.maximum(wanted, 1.5 * pace.spacing * (is_blurred & is_full))
            wanted = xp.minimum(wanted, self._most_spacing(simulator, pace, report.rounds))
            result.append(_next_pace(simulator, pace, found, wanted * is_placed, report, last))
        return tuple(result)

    def is_finished(
        self, report: Figures, last: Figures, is_confirmed: Flag, spent: Real, sticking: Count = 0
    ) -> Flag:
        sound = report.mixed & is_confirmed
        is_hopeless = self._is_hopeless(report, last, sound, spent) | (sticking >= _MOST_STICKING)
        return (
            (sound & self._is_exact_enough(report, last, spent))
            | (is_hopeless & (report.rounds > 1))
            | (report.step_error + report.frozen > 0)
            | (self.is_provisional & (report.degenerate > 0))
            | (report.rounds >= self.max_rounds)
        )

    def _is_late(self, report: Figures) -> Flag:
        return report.rounds > min(self.max_rounds // 2, _LATE)

    def _is_exact_enough(self, report: Figures, last: Figures, spent: Real) -> Flag:
        xp, is_late = numpy_for(report, last, spent), self._is_late(report)
        has_stalled = is_late & (report.surrogate_error > 0.9 * last.surrogate_error)
        passable = has_stalled * max(self.most_error / 1.5, self.error or 0)
        is_cheap = (spent < _CHEAP_SECONDS * self.max_rounds / 2) & (report.rounds < 2 * _LATE)
        return (
            (report.surrogate_error <= xp.maximum(passable, self.aim(spent)))
            & (report.misfit <= xp.where(is_late, 1, self.misfit_aim) * self.tolerance)
            & (report.uncovered <= xp.where(is_cheap, _FINE_UNCOVERED, MOST_UNCOVERED))
        )

    def _is_hopeless(self, report: Figures, last: Figures, sound: Flag, spent: Real) -> Flag:
        """More rounds cannot mend a fixed design, a lack of room, or a degenerate model either."""
        most_thinning = max(simulator.max_thinning for simulator in self.simulators)
        is_far_off = self._is_late(report) & (
            report.misfit > 0.9 * last.misfit + 2 * self.tolerance
        )
        return (
            (negated(report.mixed | last.mixed) & (last.thinning >= most_thinning))
            | (sound & is_far_off & (spent > _CHEAP_SECONDS * self.max_rounds))
            | (sound & (not self.follows))
            | (report.capacity_reached > _MOST_FULL)
            | (report.degenerate > 0.5)
        )
