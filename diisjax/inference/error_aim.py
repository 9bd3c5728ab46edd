"""The error at which the rounds aim. It eases as simulating gets costly, unless the user sets it.

An error is always the largest standard error of a posterior mean, in posterior sd.
"""

import dataclasses

from diisjax.inference.figures import MOST_ERROR
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Real


@dataclasses.dataclass(frozen=True)
class ErrorAim:
    """The aim is fine * (seconds / cheap_seconds)^easing, but between `fine` and `rough`.

    Attributes:
        requested: the user's `Settings.error`, which then is the aim at any cost.
        fine: the aim while simulating is cheap. It is about the Monte Carlo error of 10,000 draws,
            so a lower one would hardly show in a result.
        rough: the aim however costly it gets. A higher one would leave too little margin to the
            report's limit, and a lower one would slow the largest fits.
        cheap_seconds: the nominal time that a user does not notice beside that of compiling.
        easing: how fast the aim rises with the time. With 0.3 it is rough from about 9 seconds on.
    """

    requested: float | None = None
    fine: float = 0.0125
    rough: float = 0.024
    cheap_seconds: float = 1.0
    easing: float = 0.3

    @property
    def limit(self) -> float:
        """The largest error that the report accepts."""
        return self.requested or MOST_ERROR

    @property
    def loosest(self) -> float:
        """The largest error at which the rounds may aim."""
        return self.requested or self.rough

    def after(self, seconds: Real) -> Real:
        """The error at which to stop, once so many nominal seconds have been spent."""
        if self.requested is not None:
            return self.requested
        eased = self.fine * (seconds / self.cheap_seconds) ** self.easing
        return numpy_for(seconds).clip(eased, self.fine, self.rough)

    def foreseen(self, spent: Real, unit_cost: Real) -> Real:
        """The aim for a round in which an error e costs unit_cost / e^2 seconds.

        The aim and its cost depend on each other. Each pass multiplies the distance to their fixed
        point, on the log scale, by at most 2 * easing. Three are enough for planning.
        """
        xp, aim = numpy_for(spent, unit_cost), self.after(spent)
        for _ in range(3):
            aim = self.after(xp.maximum(spent, unit_cost / aim**2))
        return aim


def effort_for(error: float | None, is_costly: bool = False) -> float:
    """How many times the usual simulations an error takes, since they go as 1 / error^2.

    It is never below 1.
    """
    if error is None:
        return 1
    usual = ErrorAim.rough if is_costly else ErrorAim.fine
    return max(usual / error, 1) ** 2
