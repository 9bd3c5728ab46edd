"""How long chains run for their samples to count, from how they were measured to mix."""

from typing import NamedTuple

import numpy as np

from diisjax.normalizer.batches import CHAINS
from diisjax.normalizer.mixing import ChainMixing
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Count, Flag, Real
from diisjax.simulation.chains import BURN_IN, KEPT, SPREAD, Schedule

SAMPLE_TIME = 1.4  # The autocorrelation time, in samples, that a thinning gives.
_COSTLY_SAMPLE_TIME = 2.0  # Shorter runs, where they cost. From 3 on, chains count as not mixed.
_LEAST_INDEPENDENT = 1500  # Samples in a round, which the posterior's narrowest axis needs,
_DEAR_STEP = 500  # unless a step takes so many microseconds.
_FRESH, _CARRIED = 3.0, 1.0  # Costly burn-in, in autocorrelation times. Each forgets by e^-2.
_MOST_SHARE = 0.7  # Of its run. A longer time may as well be that of chains that never meet.


class Pace(NamedTuple):
    time: Real  # The chains' autocorrelation time, in steps.
    spacing: Count  # Steps between samples.
    restarts: Flag

    @property
    def thinning(self) -> Count:
        """The spacing at which samples are nearly independent."""
        return _steps(self.time / SAMPLE_TIME - 0.3)


def _steps(wanted: Real) -> Count:
    xp = numpy_for(wanted)
    return xp.maximum(xp.ceil(xp.nan_to_num(wanted, nan=1.0)), 1).astype(np.int64)


class Simulator(NamedTuple):
    """What stays the same about one normalizer's rounds."""

    points: int
    samples: int
    step_cost: float  # Microseconds.
    max_thinning: int
    least_spacing: int = 1
    carries_on: bool = False  # Whether its chains are kept from round to round.

    def pace(self, time: Real, wanted: Real = 0.0, restarts: Flag = np.True_) -> Pace:
        """With the spacing that mixing needs, or that is `wanted` if that is more."""
        xp, count = numpy_for(time, wanted), self.points * CHAINS * self.samples
        spare = count / (_LEAST_INDEPENDENT if self.step_cost < _DEAR_STEP else 1)
        sample_time = np.clip(spare * self.carries_on, SAMPLE_TIME, _COSTLY_SAMPLE_TIME)
        time = xp.clip(xp.nan_to_num(time, nan=1.0), 0.5, SAMPLE_TIME * self.max_thinning)
        least = xp.maximum(time / sample_time - 0.3, self.least_spacing)
        return Pace(time, _steps(xp.maximum(least, wanted)), restarts)

    def schedule(self, pace: Pace) -> Schedule:
        xp, samples = numpy_for(pace), np.int64(self.samples)
        if not self.carries_on:
            return Schedule(BURN_IN * pace.thinning, pace.spacing, samples, SPREAD)
        burn_in = _steps(xp.where(pace.restarts, _FRESH * (pace.time + 1), _CARRIED * pace.time))
        return Schedule(burn_in, pace.spacing, samples, xp.where(pace.restarts, SPREAD, KEPT)[()])

    def seconds(self, steps: Count) -> Real:
        """Nominally, for so many steps of every chain."""
        return 1e-6 * self.step_cost * self.points * CHAINS * steps

    def round_seconds(self, pace: Pace) -> Real:
        return self.seconds(self.schedule(pace).burn_in + self.samples * pace.spacing)

    def measured_time(self, pace: Pace, mixing: ChainMixing) -> Real:
        """A time that is not short beside its run is understated. This undoes that as for an AR(1)
        series."""
        xp = numpy_for(pace, mixing)
        share = xp.minimum(mixing.time / self.samples, _MOST_SHARE)
        time = mixing.time * (1 - share / 2) / (1 - share) * pace.spacing
        time = xp.where(mixing.autocorrelation < 1.5, xp.minimum(time, 2 * pace.time), time)
        return xp.where(mixing.is_usable, time, xp.maximum(time, 1.6 * xp.maximum(pace.time, 1.5)))
