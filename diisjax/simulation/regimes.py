"""The two regimes of the simulator's chains, and all that a fit does differently under each.

Where a step of the simulator is cheap, every round starts fresh chains, and the fit simulates
generously. Where it is costly, the chains are carried on from round to round. Their burn-in is then
paid once, so a further round costs little beside a longer one, and the fit simulates sparingly.

A route's `Recording` says which regime holds. The rest of the engine asks `regime_of`.
"""

import abc
import dataclasses
from typing import NamedTuple

import numpy as np

from diisjax.normalizer.batches import Recording
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Count, Flag, Real
from diisjax.simulation.chains import BURN_IN, KEPT, SPREAD

# The thinning is chosen to leave the samples with this integrated autocorrelation time. Independent
# samples have 1, which would waste steps. From 3 on, the chains count as not mixed.
SAMPLE_TIME = 1.4


def whole_steps(steps: Real) -> Count:
    """Round up to a whole number of steps, and to at least one."""
    xp = numpy_for(steps)
    return xp.maximum(xp.ceil(xp.nan_to_num(steps, nan=1.0)), 1).astype(np.int64)


class SearchEffort(NamedTuple):
    """How the first search for the posterior, in `locate.py`, spends its simulations.

    Attributes:
        chains: the unit in which it counts its chains. More give a better covariance of the
            statistics, and make each of its steps slower.
        slack: the squared distance from the mode, in sd, that it accepts for each parameter beyond
            its usual tolerance. More saves steps, and leaves the first design further off.
        starts_at_pseudo_mode: whether it first tries the mode of any pseudo-likelihood. That saves
            steps, and takes time to compile.
        damps_counts: whether it allows for a count's exponential growth in its parameter, and so
            avoids the dense data sets that are slowest to simulate.
        lengthens_slow_chains: whether it goes on with longer chains, if they prove slow. That pays
            where a misplaced round would cost more.
    """

    chains: int
    slack: float
    starts_at_pseudo_mode: bool
    damps_counts: bool
    lengthens_slow_chains: bool


@dataclasses.dataclass(frozen=True)
class Regime(abc.ABC):
    """How the chains of one round follow on those of the last, and what that makes worth doing.

    Attributes:
        search: the effort of the first search.
        longest_sample_time: the autocorrelation time, in samples, that is accepted if a round has
            samples to spare. A longer one shortens the runs, and risks that they fail as not mixed.
        usual_rounds: after so many, the safeguards search more widely. Fewer would make ordinary
            fits pay for that, and more would delay the hard ones.
        aims_below_tolerance: whether rounds go on until the misfit has a margin to its tolerance.
        tests_misplaced_surrogate: whether the last round's surrogate must pass against the new
            simulations even if its design missed the posterior. A failure costs a further round.
    """

    search: SearchEffort
    longest_sample_time: float
    usual_rounds: int
    aims_below_tolerance: bool
    tests_misplaced_surrogate: bool

    @abc.abstractmethod
    def start(self, time: Real, thinning: Count, restarts: Flag) -> tuple[Count, Count]:
        """The burn-in, and where the chains begin, for an autocorrelation `time` in steps."""

    @abc.abstractmethod
    def may_settle(self, restarted: Flag) -> Flag:
        """Whether the bias from the chains' start may fade if they simply run on."""

    @abc.abstractmethod
    def limited_growth(self, growth: int, rounds: Count, points: int) -> Count:
        """How much of a factor `growth` in the chains' length is worth taking after `rounds`."""


@dataclasses.dataclass(frozen=True)
class FreshChains(Regime):
    """Every round starts its chains anew, half at the data and half at the extremes."""

    def start(self, time: Real, thinning: Count, restarts: Flag) -> tuple[Count, Count]:
        return BURN_IN * thinning, SPREAD

    def may_settle(self, restarted: Flag) -> Flag:
        return np.False_

    def limited_growth(self, growth: int, rounds: Count, points: int) -> Count:
        return growth


@dataclasses.dataclass(frozen=True)
class CarriedChains(Regime):
    """The chains go on from their last states, at the new design's points, unless they restart.

    The burn-ins are in autocorrelation times. An AR(1) series forgets its start by a factor of
    e^-2 in each. A longer burn-in costs steps, and a shorter one leaves more bias.

    Attributes:
        first_burn_in: after a start or a restart.
        later_burn_in: after a move to a new design point, which is far closer to equilibrium.
        growth: the most by which the chains lengthen in a round. It is small, because a further
            round also brings new design points, which longer chains do not.
        many_points: with so many in a design, new ones add little,
        growth_with_many_points: and this limit holds instead.
    """

    first_burn_in: float = 3.0
    later_burn_in: float = 1.0
    growth: int = 2
    many_points: int = 64
    growth_with_many_points: int = 3

    def start(self, time: Real, thinning: Count, restarts: Flag) -> tuple[Count, Count]:
        xp = numpy_for(time, restarts)
        burn_in = xp.where(restarts, self.first_burn_in * (time + 1), self.later_burn_in * time)
        return whole_steps(burn_in), xp.where(restarts, SPREAD, KEPT)[()]

    def may_settle(self, restarted: Flag) -> Flag:
        return restarted

    def limited_growth(self, growth: int, rounds: Count, points: int) -> Count:
        limit = self.growth_with_many_points if points >= self.many_points else self.growth
        # The first round's noise overstates that of the second, whose design is in place.
        return numpy_for(rounds).where(rounds > 1, limit, 1)


FRESH = FreshChains(
    SearchEffort(
        chains=32,
        slack=0.0,
        starts_at_pseudo_mode=False,
        damps_counts=False,
        lengthens_slow_chains=False,
    ),
    longest_sample_time=SAMPLE_TIME,
    usual_rounds=2,
    aims_below_tolerance=True,
    tests_misplaced_surrogate=True,
)
CARRIED = CarriedChains(
    SearchEffort(
        chains=8,
        slack=1 / 3,
        starts_at_pseudo_mode=True,
        damps_counts=True,
        lengthens_slow_chains=True,
    ),
    longest_sample_time=2.0,
    usual_rounds=4,
    aims_below_tolerance=False,
    tests_misplaced_surrogate=False,
)


def regime_of(*recordings: Recording) -> Regime:
    """The regime of one normalizer. For several together, the costlier one decides."""
    return CARRIED if any(recording.keeps_states for recording in recordings) else FRESH
