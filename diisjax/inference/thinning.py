"""The thinning and the burn-in that a round's chains need, from how the last ones mixed.

Each round measures the chains' integrated autocorrelation time. Samples are then taken so many
steps apart that they are nearly independent, or further apart if `allocation.py` asks for that. The
steps between samples are not lost, since the chains' means count every one of them.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from diisjax.normalizer.batches import CHAINS
from diisjax.normalizer.mixing import NEARLY_INDEPENDENT, ChainMixing
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Count, Flag, Real
from diisjax.simulation.chains import Schedule
from diisjax.simulation.regimes import FRESH, SAMPLE_TIME, Regime, whole_steps

# A thinning is rounded down if it exceeds a whole number by less than this. Rounding up would
# double the work of chains that need 1.1 steps. Rounding down more would risk their mixing.
_ROUNDED_DOWN = 0.3


class Thinning(NamedTuple):
    """How one normalizer's chains run in one round.

    Attributes:
        time: their integrated autocorrelation time, in steps, as far as it is known.
        spacing: the steps between two samples.
        restarts: whether they begin anew, even under a regime that could carry them on.
    """

    time: Real
    spacing: Count
    restarts: Flag

    @property
    def for_mixing(self) -> Count:
        """The spacing at which samples are nearly independent. The report calls it `thinning`."""
        return whole_steps(self.time / SAMPLE_TIME - _ROUNDED_DOWN)


@dataclasses.dataclass(frozen=True)
class Scheduler:
    """It sets the length of one normalizer's chains, and counts their cost.

    Attributes:
        points: in the design.
        samples: from each chain in a round.
        step_cost: roughly the microseconds of one step of one chain.
        max_thinning: the most steps between samples that slow mixing may ask for.
        least_spacing: the fewest steps between samples.
        regime: whether the chains are fresh in each round, or carried on.
        least_independent: samples may be more correlated than usual as long as a round still brings
            so many effective ones. Fewer would not fix the narrowest axis of the posterior.
        dear_step: that demand is dropped if a step takes at least so many microseconds.
        longest_share: a measured time counts as at most this share of the run when it is corrected.
            Near 1 the correction has no bound, and may come from chains that would never meet.
        unmixed_growth: the least factor by which the estimate rises if the samples were unusable.
            A smaller one takes more rounds to reach chains that mix, and a larger one overshoots.
    """

    points: int
    samples: int
    step_cost: float
    max_thinning: int
    least_spacing: int = 1
    regime: Regime = FRESH
    least_independent: int = 1500
    dear_step: float = 500.0
    longest_share: float = 0.7
    unmixed_growth: float = 1.6

    @property
    def _sample_time(self) -> float:
        """The autocorrelation time to leave in the samples. n of them are then worth n / time."""
        longest = self.regime.longest_sample_time
        if self.step_cost >= self.dear_step:
            return longest
        affordable = self.points * CHAINS * self.samples / self.least_independent
        return min(max(affordable, SAMPLE_TIME), longest)

    def thinning(self, time: Real, wanted: Real = 0.0, restarts: Flag = np.True_) -> Thinning:
        """Space the samples as an autocorrelation `time` requires, and at least as `wanted`."""
        xp = numpy_for(time, wanted)
        # Independent steps have a time of 1. One far below that is noise.
        time = xp.clip(xp.nan_to_num(time, nan=1.0), 0.5, SAMPLE_TIME * self.max_thinning)
        least = xp.maximum(time / self._sample_time - _ROUNDED_DOWN, self.least_spacing)
        return Thinning(time, whole_steps(xp.maximum(least, wanted)), restarts)

    def schedule(self, thinning: Thinning) -> Schedule:
        """All that the chains need to know of the round."""
        burn_in, begins = self.regime.start(thinning.time, thinning.for_mixing, thinning.restarts)
        return Schedule(burn_in, thinning.spacing, np.int64(self.samples), begins)

    def seconds(self, steps: Count) -> Real:
        """The nominal time that so many steps of every chain take."""
        return 1e-6 * self.step_cost * self.points * CHAINS * steps

    def round_seconds(self, thinning: Thinning) -> Real:
        """The nominal time of a whole round, with its burn-in."""
        return self.seconds(self.schedule(thinning).burn_in + self.samples * thinning.spacing)

    def measured_time(self, last: Thinning, mixing: ChainMixing) -> Real:
        """The autocorrelation time, in steps, that a round with the `last` thinning has shown.

        The measurement is n Var(a chain's mean) / Var(a sample), which cannot exceed the number n
        of samples. So it understates a time that is not short beside the run. For an AR(1) series
        whose true time is a share x of the run, the measured share is

            s = x - (x^2 / 2) (1 - exp(-2 / x)).

        The correction x = s (1 - s / 2) / (1 - s) inverts that to second order in s, and like the
        exact inverse it grows without bound as s nears 1.
        """
        xp = numpy_for(last, mixing)
        share = xp.minimum(mixing.time / self.samples, self.longest_share)
        time = mixing.time * (1 - share / 2) / (1 - share) * last.spacing
        # A time that is mostly noise may at most double the estimate, or else noise alone would
        # lengthen the chains.
        is_mostly_noise = mixing.autocorrelation < NEARLY_INDEPENDENT
        time = xp.where(is_mostly_noise, xp.minimum(time, 2 * last.time), time)
        if_unmixed = self.unmixed_growth * xp.maximum(last.time, NEARLY_INDEPENDENT)
        return xp.where(mixing.is_usable, time, xp.maximum(time, if_unmixed))
