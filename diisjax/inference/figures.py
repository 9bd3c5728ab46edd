"""The normalizer's part of the report: the figures that are known before any draw is made."""

from typing import NamedTuple

import numpy as np

from diisjax.runtime.types import Count, Flag, Real

# The largest standard error of a posterior mean, in sd, that the report accepts by default. It is
# that of 625 exact draws. The rounds aim lower, so that noise in its estimate seldom fails a fit.
MOST_ERROR = 0.04
# The largest share of the posterior that may escape the checks. It is two or three of the draws at
# which a surrogate is validated, so a lower limit would fail fits by chance. The shares in other
# modes and in a degenerate phase have the same limit.
MOST_UNCOVERED = 0.02


class NormalizerFigures(NamedTuple):
    """What the rounds and the safeguards measured. docs/method.md defines each figure.

    The defaults stand for a density with no normalizer.
    """

    rounds: Count = np.int64(0)
    thinning: Count = np.int64(0)
    autocorrelation: Real = np.float64(0)
    start_bias: Real = np.float64(0)
    mixed: Flag = np.True_
    capacity_reached: Real = np.float64(0)
    surrogate_error: Real = np.float64(0)
    max_error: Real = np.float64(MOST_ERROR)
    misfit: Real = np.float64(0)
    tolerance: Real = np.float64(0)
    uncovered: Real = np.float64(0)
    outside_design: Real = np.float64(0)
    degenerate: Real = np.float64(0)
    cut_short: Flag = np.False_
    other_modes: Real = np.float64(0)
    step_error: Real = np.float64(0)
    frozen: Real = np.float64(0)
    effort: Real = np.float64(0)

    @property
    def is_accurate(self) -> Flag:
        """Whether the surrogate has the shape of the model's log C, wherever the posterior lies."""
        has_sound_step = (self.step_error == 0) & (self.frozen == 0)
        return has_sound_step & (self.misfit <= self.tolerance) & (self.uncovered <= MOST_UNCOVERED)

    @property
    def is_enough(self) -> Flag:
        """Whether a fit that was stopped early can be trusted all the same.

        That takes two rounds, since one alone was checked against no independent simulations.
        """
        is_exact = self.is_accurate & (self.surrogate_error <= self.max_error)
        return is_exact & self.mixed & (self.rounds > 1)
