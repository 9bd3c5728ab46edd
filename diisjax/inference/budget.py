"""The decision after each round, as a pure update of a small state.

`stopping.py` says whether another round follows, and `allocation.py` how long it is. Both work
towards the error of `error_aim.py`.

Cost is in nominal seconds: the steps that were made, times the model's own figure for one step. No
clock is read, so that the draws do not depend on the machine or on the number of ranks.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from diisjax.inference.allocation import Allocation, RoundDiagnostics
from diisjax.inference.error_aim import ErrorAim
from diisjax.inference.figures import NormalizerFigures
from diisjax.inference.stopping import StoppingRule
from diisjax.inference.thinning import Scheduler, Thinning
from diisjax.runtime.staging import negated, numpy_for
from diisjax.runtime.types import Count, Flag, Real


class BudgetState(NamedTuple):
    """What the rounds have come to, and what the next one is to do.

    Attributes:
        thinnings: for the next round, one for each simulated normalizer.
        report: the figures of the latest round.
        spent: the nominal seconds of all rounds so far.
        sticking: the number of rounds in which chains were stuck at posterior draws.
        goes_on: whether there is a next round.
        holds_design: whether it keeps the last design. The posterior then seems to lie elsewhere,
            but the chains that say so still show their start.
        relocates: whether the posterior is first searched for anew.
    """

    thinnings: tuple[Thinning, ...]
    report: NormalizerFigures = NormalizerFigures()
    spent: Real = np.float64(0)
    sticking: Count = np.int64(0)
    goes_on: Flag = np.True_
    holds_design: Flag = np.False_
    relocates: Flag = np.False_


@dataclasses.dataclass(frozen=True)
class Budget:
    """What a fit's rounds are to achieve, and within which limits.

    Attributes:
        schedulers: one for each simulated normalizer.
        error: the standard error of a posterior mean, in sd, if the user asks for one.
        tolerance: the largest misfit that the report accepts.
        misfit_share: the rounds aim at this share of the tolerance.
        max_rounds: the user's limit.
        follows: whether the design follows the posterior.
        is_provisional: whether the simulator does without the moves of a `FarPhase` for now.
    """

    schedulers: tuple[Scheduler, ...]
    error: float | None
    tolerance: float
    misfit_share: float
    max_rounds: int
    follows: bool = True
    is_provisional: bool = False

    @property
    def aim(self) -> ErrorAim:
        return ErrorAim(self.error)

    @property
    def misfit_aim(self) -> float:
        return self.misfit_share * self.tolerance

    @property
    def allocation(self) -> Allocation:
        return Allocation(self.schedulers, self.aim, self.misfit_aim, self.follows)

    @property
    def stopping(self) -> StoppingRule:
        return StoppingRule(
            aim=self.aim,
            tolerance=self.tolerance,
            misfit_aim=self.misfit_aim,
            max_rounds=self.max_rounds,
            max_thinning=max(own.max_thinning for own in self.schedulers),
            follows=self.follows,
            is_provisional=self.is_provisional,
        )

    def seconds(self, thinnings: Sequence[Thinning]) -> Real:
        """The nominal time of one round."""
        return sum(map(Scheduler.round_seconds, self.schedulers, thinnings))

    def is_overdue(self, rounds: Count) -> Flag:
        """Whether a fit has had its usual rounds, and so gets the safeguards' wider searches."""
        return rounds >= max(own.regime.usual_rounds for own in self.schedulers)

    def opened(self, times: Iterable[Real]) -> BudgetState:
        """The state before the first round, for chains with about those autocorrelation times."""
        return BudgetState(tuple(map(Scheduler.thinning, self.schedulers, times)))

    def updated(
        self, old: BudgetState, diagnostics: Sequence[RoundDiagnostics], found: NormalizerFigures
    ) -> BudgetState:
        """The state after a round that ran as `old` said, and gave the figures `found`."""
        xp, allocation, stopping = (
            numpy_for(old, diagnostics, found),
            self.allocation,
            self.stopping,
        )
        spent = old.spent + self.seconds(old.thinnings)
        sticks = xp.array([own.sticks for own in diagnostics]).any()
        sticking = old.sticking + sticks.astype(np.int64)
        report = found._replace(
            rounds=old.report.rounds + 1,
            thinning=xp.array([own.for_mixing for own in old.thinnings]).max(),
            mixed=found.mixed & (sticking < stopping.most_sticking),
            max_error=np.float64(self.aim.limit),
            tolerance=np.float64(self.tolerance),
            step_error=old.report.step_error,
            frozen=old.report.frozen,
        )
        is_confirmed = xp.array([own.is_confirmed for own in diagnostics]).all()
        goes_on = negated(stopping.is_finished(report, old.report, is_confirmed, spent, sticking))
        thinnings = allocation.next_thinnings(old.thinnings, diagnostics, report, old.report, spent)

        # Where the posterior is lost, only chains that are still settling do not restart.
        is_lost = goes_on & allocation.is_lost(report)
        relocates = is_lost & xp.array([own.restarts for own in thinnings]).all()
        holds_design = is_lost & negated(relocates)
        return BudgetState(thinnings, report, spent, sticking, goes_on, holds_design, relocates)
