"""When the rounds end: once the surrogate is exact enough, or once more of them cannot help.

The rounds aim beyond what the report demands, as long as that is cheap and they make progress. This
rule never gives the verdict: whatever ends the rounds, the report judges their figures.
"""

import dataclasses

from diisjax.inference.error_aim import ErrorAim
from diisjax.inference.figures import MOST_UNCOVERED, NormalizerFigures
from diisjax.runtime.staging import negated, numpy_for
from diisjax.runtime.types import Count, Flag, Real


@dataclasses.dataclass(frozen=True)
class StoppingRule:
    """The rule for whether another round follows.

    Attributes:
        aim: the error to reach.
        tolerance: the largest misfit that the report accepts.
        misfit_aim: the misfit to reach, which may be lower.
        max_rounds: the user's limit.
        max_thinning: the longest thinning that any of the simulators may use.
        follows: whether the design follows the posterior.
        is_provisional: whether the simulator does without the moves of a `FarPhase` for now.
        early_rounds: after so many, a fit is late, and settles for less than its aims. With fewer,
            ordinary fits would lose their margin; with more, hard ones would run on for little.
        progress: a figure has stalled unless a round brings it below this share of what it was.
        stalled_margin: a late fit whose error has stalled settles for the report's limit divided by
            this. Nearer to 1, an error that was underestimated by chance would pass.
        fine_uncovered: the aim for the uncovered share while rounds are cheap. It is far below the
            report's limit, since near a phase transition the true share may be twice the estimate.
        cheap_seconds: rounds are cheap until so many nominal seconds have been spent,
        cheap_rounds: or so many rounds. Larger values would pursue that aim for longer.
        most_sticking: after so many rounds with stuck chains, the simulator counts as not mixed.
            Further ones could pass only by cutting off the part of the posterior where they stick.
        hopeless_capacity: if more of the samples reached the model's capacity, only a larger one
            helps. A smaller share may go away as the design moves.
        hopeless_degenerate: likewise for the share of the posterior where the model is degenerate.
    """

    aim: ErrorAim
    tolerance: float
    misfit_aim: float
    max_rounds: int
    max_thinning: int
    follows: bool
    is_provisional: bool
    early_rounds: int = 5
    progress: float = 0.9
    stalled_margin: float = 1.5
    fine_uncovered: float = 0.003
    cheap_seconds: float = 8.0
    cheap_rounds: int = 10
    most_sticking: int = 3
    hopeless_capacity: float = 0.01
    hopeless_degenerate: float = 0.5

    def is_finished(
        self,
        report: NormalizerFigures,
        previous: NormalizerFigures,
        is_confirmed: Flag,
        spent: Real,
        sticking: Count = 0,
    ) -> Flag:
        """Whether the round that gave the `report` is the last.

        Args:
            previous: the report of the round before it.
            is_confirmed: whether an earlier round's chains mixed too.
            spent: the nominal seconds so far.
            sticking: the number of rounds in which chains were stuck.
        """
        is_sound = report.mixed & is_confirmed
        has_succeeded = is_sound & self._is_exact_enough(report, previous, spent)
        is_hopeless = self._is_hopeless(report, previous, is_sound, spent, sticking)
        gives_up = is_hopeless & (report.rounds > 1)  # The first design may just be misplaced.
        has_faulty_step = (report.step_error > 0) | (report.frozen > 0)
        needs_other_simulator = self.is_provisional & (report.degenerate > 0)
        is_at_limit = report.rounds >= self.max_rounds
        return has_succeeded | gives_up | has_faulty_step | needs_other_simulator | is_at_limit

    def _is_late(self, report: NormalizerFigures) -> Flag:
        return report.rounds > self.early_rounds

    def _is_exact_enough(
        self, report: NormalizerFigures, previous: NormalizerFigures, spent: Real
    ) -> Flag:
        """Whether the error, the misfit and the uncovered share have all reached their aims."""
        xp, is_late = numpy_for(report, previous, spent), self._is_late(report)
        has_stalled = report.surrogate_error > self.progress * previous.surrogate_error
        passable = self.aim.limit / self.stalled_margin
        aim = self.aim.after(spent)
        error_aim = xp.where(is_late & has_stalled, xp.maximum(passable, aim), aim)
        misfit_aim = xp.where(is_late, self.tolerance, self.misfit_aim)
        is_cheap = (spent < self.cheap_seconds) & (report.rounds < self.cheap_rounds)
        uncovered_aim = xp.where(is_cheap, self.fine_uncovered, MOST_UNCOVERED)
        return (
            (report.surrogate_error <= error_aim)
            & (report.misfit <= misfit_aim)
            & (report.uncovered <= uncovered_aim)
        )

    def _is_hopeless(
        self,
        report: NormalizerFigures,
        previous: NormalizerFigures,
        is_sound: Flag,
        spent: Real,
        sticking: Count,
    ) -> Flag:
        """Whether something is wrong that further rounds cannot mend."""
        failed_twice = negated(report.mixed | previous.mixed)
        cannot_mix = failed_twice & (previous.thinning >= self.max_thinning)
        keeps_sticking = sticking >= self.most_sticking
        # A misfit is far off if it exceeds what progress would have left by two tolerances. The fit
        # gives up on it only after a time that grows with `max_rounds`, so that a user can ask for
        # more patience.
        is_far_off = report.misfit > self.progress * previous.misfit + 2 * self.tolerance
        has_had_its_time = spent > self.aim.cheap_seconds * self.max_rounds
        cannot_fit = is_sound & self._is_late(report) & is_far_off & has_had_its_time
        cannot_move = is_sound & (not self.follows)
        lacks_room = report.capacity_reached > self.hopeless_capacity
        is_degenerate = report.degenerate > self.hopeless_degenerate
        return cannot_mix | keeps_sticking | cannot_fit | cannot_move | lacks_room | is_degenerate
