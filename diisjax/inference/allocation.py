"""How long the next round's chains are: the cheapest lengths that should reach the aim.

The numbers of points and of samples are fixed, so that nothing compiles again. What varies is the
spacing s of the samples. A chain's mean counts every step, so one round's simulations, called a
batch, leave a variance u / s in a posterior mean, and cost c s.

With missing values there are two normalizers, whose variances add up. To minimize the cost
sum(c_k s_k) for a total variance sum(u_k / s_k) = V, give normalizer k the variance

    v_k = V sqrt(u_k c_k) / sum(sqrt(u c)),  at a total cost of  sum(sqrt(u c))^2 / V.

That is Neyman's allocation from stratified sampling. The batches that stay from earlier rounds
already have a precision p_k, and precisions add up, so the new one needs s_k = u_k (1 / v_k - p_k).
Each parameter asks for its own s_k, and the largest is taken. Slow mixing may ask for more.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diisjax.inference.error_aim import ErrorAim, effort_for
from diisjax.inference.figures import NormalizerFigures
from diisjax.inference.thinning import Scheduler, Thinning
from diisjax.normalizer.mixing import ChainMixing
from diisjax.runtime.linalg import TINY
from diisjax.runtime.staging import negated, numpy_for
from diisjax.runtime.types import Count, Flag, Floats, Real


class RoundDiagnostics(NamedTuple):
    """What the latest round showed of one normalizer. Variances are those of the posterior means.

    Attributes:
        mixing: how well its chains mixed.
        by_batch: [batches, d], the variances that each batch alone would leave. They are infinite
            for a place that holds no batch yet. The last batch will give way to the next round's.
        if_centred: [d], those of the latest batch, had its design been centred on the posterior.
        reached_capacity: whether any chain reached the model's capacity.
        sticks: whether chains at posterior draws were stuck far from equilibrium.
        is_confirmed: whether an earlier round's chains mixed too.
    """

    mixing: ChainMixing
    by_batch: Floats
    if_centred: Floats
    reached_capacity: Flag = np.False_
    sticks: Flag = np.False_
    is_confirmed: Flag = np.True_


def _noise_variance(diagnostics: Sequence[RoundDiagnostics]) -> Real:
    """The part of the squared error that is Monte Carlo noise, for the worst parameter."""
    each = [1 / (1 / own.by_batch).sum(0) for own in diagnostics]
    return numpy_for(each).array(each).sum(0).max()


def _lasting_variance(latest: RoundDiagnostics, report: NormalizerFigures, noise: Real) -> Real:
    """The part of the squared error that comes from misfit, and will still be there next round."""
    xp = numpy_for(latest, report, noise)
    # While there is room for a further batch, the misfit averages out over its new points too.
    is_filled = xp.isfinite(latest.by_batch[:, 0])
    batches = is_filled.sum()
    share = xp.where(is_filled.all(), 1, batches / (batches + 1))
    # The misfit of a first batch says little, since its design is seldom quite in place.
    share = xp.where(batches > 1, share, 0)
    return (report.surrogate_error**2 - noise) * share


@dataclasses.dataclass(frozen=True)
class Allocation:
    """The rule for the length of the next round.

    Attributes:
        schedulers: one for each simulated normalizer.
        aim: the error to reach.
        misfit_aim: the misfit to reach.
        follows: whether the design follows the posterior. If not, longer chains cannot help.
        margin: the factor on the precision that is planned. With less, a round often just misses
            the aim and another is needed; more is simulation that nobody asked for.
        misfit_growth: the least factor by which chains lengthen if misfit stands in the way, since
            more exact gradients lessen that too. Less takes more rounds; more may be in vain.
        most_growth: the largest factor by which the error lengthens them. More would reach the aim
            in fewer rounds, but waste a long one if the design has yet to move.
        settling_growth: the largest while a longer burn-in may be all that the chains need.
        most_effort: the spacing is at most so many times what mixing needs, or more for a smaller
            requested error. That bounds the cost of an aim that cannot be reached.
        placed_share: only if no more of the posterior is uncovered do chains lengthen for the sake
            of the error. Until then, short rounds move the design more cheaply.
        moving_share: with more of the posterior outside the design, the design is about to move,
            and says little of how chains will mix in the next one.
        moving_growth: the estimate of the autocorrelation time then rises by at most this factor.
        lost_share: with more outside, the posterior may be far away, and is searched for anew. A
            lower share would search where one more round would have done.
        patience: chains that fail to mix twice running begin anew in every so many rounds, as they
            may be caught in another phase. More often would throw away burn-in that slow ones need.
    """

    schedulers: tuple[Scheduler, ...]
    aim: ErrorAim
    misfit_aim: float
    follows: bool
    margin: float = 1.15
    misfit_growth: float = 1.5
    most_growth: int = 6
    settling_growth: int = 2
    most_effort: int = 32
    placed_share: float = 0.1
    moving_share: float = 0.5
    moving_growth: float = 2.5
    lost_share: float = 0.9
    patience: int = 3

    def is_lost(self, report: NormalizerFigures) -> Flag:
        """Whether the design has missed the posterior altogether."""
        return report.outside_design > self.lost_share

    def next_thinnings(
        self,
        thinnings: Sequence[Thinning],
        diagnostics: Sequence[RoundDiagnostics],
        report: NormalizerFigures,
        previous: NormalizerFigures,
        spent: Real,
    ) -> tuple[Thinning, ...]:
        """Plan the round after the one that ran with `thinnings`, and gave the `report`.

        `previous` is the report of the round before that, and `spent` the nominal seconds so far.
        """
        xp = numpy_for(thinnings, diagnostics, report, spent)
        noise = _noise_variance(diagnostics)
        lasting = _lasting_variance(diagnostics[0], report, noise)
        spacings, aim = self._neyman_spacings(thinnings, diagnostics, lasting, spent)
        misfit_exceeds_aim = report.surrogate_error**2 > aim**2 + noise
        # A misfit that is too high only once may be chance, which a short round can clear up.
        misfit_lasts = xp.minimum(report.misfit, previous.misfit) > self.misfit_aim
        is_held_by_misfit = misfit_lasts | misfit_exceeds_aim

        is_worth_refining = (report.uncovered <= self.placed_share) & self.follows
        for own in diagnostics:
            is_worth_refining &= own.mixing.is_usable

        planned = []
        each = zip(self.schedulers, thinnings, diagnostics, spacings, strict=True)
        for scheduler, last, own, wanted in each:
            has_all_batches = xp.isfinite(own.by_batch).all()
            needs_longer = is_held_by_misfit & has_all_batches
            least = xp.where(needs_longer, self.misfit_growth * last.spacing, 0)
            most = self._most_spacing(scheduler, last, report.rounds)
            wanted = xp.where(is_worth_refining, xp.minimum(xp.maximum(wanted, least), most), 0)
            planned.append(self._with_mixing(scheduler, last, own, wanted, report, previous))
        return tuple(planned)

    def _neyman_spacings(
        self,
        thinnings: Sequence[Thinning],
        diagnostics: Sequence[RoundDiagnostics],
        lasting: Real,
        spent: Real,
    ) -> tuple[Floats, Real]:
        """The spacings s_k of this module's formula, and the aim that they should reach.

        The arrays are [normalizers, d].
        """
        xp = numpy_for(thinnings, diagnostics, lasting, spent)
        each = zip(diagnostics, thinnings, strict=True)
        unit_variances = xp.array([own.if_centred * last.spacing for own, last in each])
        unit_costs = np.array([[own.seconds(own.samples)] for own in self.schedulers])
        roots = xp.sqrt(xp.nan_to_num(unit_variances) * unit_costs)
        aim = self.aim.foreseen(spent, roots.sum(0).max() ** 2)
        # Noise may have what the misfit leaves of the aim. It keeps at least half, since no length
        # of the chains could make up for a misfit that takes it all.
        total = xp.maximum(aim**2 - lasting, aim**2 / 2)
        allowed = total * (roots + TINY) / (roots + TINY).sum(0)
        staying = xp.array([(1 / own.by_batch[:-1]).sum(0) for own in diagnostics])
        spacings = unit_variances * (self.margin / allowed - staying)
        return xp.nan_to_num(spacings).max(1), aim

    def _most_spacing(self, scheduler: Scheduler, last: Thinning, rounds: Count) -> Real:
        """The longest spacing that the error may ask for."""
        growth: Count = self.most_growth
        if self.aim.requested is None:  # A requested error may be too far off for small steps.
            growth = scheduler.regime.limited_growth(self.most_growth, rounds, scheduler.points)
        most = self.most_effort * last.for_mixing * effort_for(self.aim.requested)
        return numpy_for(last, rounds).minimum(growth * last.spacing, most)

    def _with_mixing(
        self,
        scheduler: Scheduler,
        last: Thinning,
        own: RoundDiagnostics,
        wanted: Real,
        report: NormalizerFigures,
        previous: NormalizerFigures,
    ) -> Thinning:
        """Join the spacing that is `wanted` for the error with what the chains' mixing needs."""
        xp = numpy_for(last, own, report)
        time = scheduler.measured_time(last, own.mixing)
        is_moving = report.outside_design > self.moving_share
        time = xp.where(is_moving, xp.minimum(time, self.moving_growth * last.time), time)

        is_settling = scheduler.regime.may_settle(last.restarts) & (own.mixing.start_bias > 0)
        is_lost = self.is_lost(report) & negated(is_settling)
        failed_twice = negated(own.mixing.ok | previous.mixed)
        is_out_of_patience = failed_twice & (report.rounds % self.patience == 0)
        # Chains that stick would, if they were carried on, all end in the one phase.
        restarts = is_lost | is_out_of_patience | own.reached_capacity | own.sticks

        new = scheduler.thinning(time, wanted, restarts)
        gentle = xp.minimum(new.spacing, self.settling_growth * last.spacing)
        spacing = xp.where(is_settling & negated(restarts), gentle, new.spacing)[()]
        return new._replace(spacing=spacing)
