"""The checks that a report must pass, each with the message that explains its failure.

They stand in the order of the stages of a fit, since a later fault often follows from an earlier
one. docs/report.md lists the messages, and docs/method.md defines the figures.
"""

import functools
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diisjax.inference.figures import MOST_UNCOVERED
from diisjax.runtime.staging import is_traced, negated
from diisjax.runtime.types import Flag
from diisjax.samplers.base import MOST_DISTANCE, MOST_OUTSIDE
from diisjax.simulation.chains import MOST_AT_CAPACITY

if TYPE_CHECKING:
    from diisjax.inference.report import Report

# The error in the annuli's masses, and the mass that a bound may misplace. Both are about the error
# of a distribution function from 10,000 draws, so lower limits would fail fits needlessly.
_MOST_MASS_ERROR = 0.02
_MOST_MISPLACED = 0.01


class Check(NamedTuple):
    """One condition on a report.

    Attributes:
        holds: the test. It is written so that a figure that is NaN fails this or another one.
        message: the stage, the cause and the remedy, with the report's figures in braces.
    """

    holds: Callable[["Report"], Flag]
    message: str


def all_hold(*tests: Flag) -> Flag:
    """Join the tests into a Python bool, or into an array under `jit` and after `vmap`."""
    verdict = functools.reduce(operator.and_, tests)
    return verdict if is_traced(verdict) or np.ndim(verdict) else bool(verdict)


def _fits(report: "Report") -> Flag:
    """Whether the surrogate, or an approximate sum, has the shape of log C."""
    return report.misfit <= report.tolerance


def _is_covered(report: "Report") -> Flag:
    """Whether the simulations reach the posterior, which may leave a design that fits well."""
    is_inside = report.outside_design <= MOST_UNCOVERED
    return (report.uncovered <= MOST_UNCOVERED) & (is_inside | _fits(report))


def _is_affordable(report: "Report") -> Flag:
    return report.cost <= report.max_cost


CHECKS = (
    Check(
        lambda report: negated(report.cut_short),
        "fit: it was stopped after {rounds} rounds, before its surrogate could be trusted. Go on "
        "with diisjax.refine.",
    ),
    Check(
        lambda report: report.frozen == 0,
        "step: it never moves {frozen:.0%} of the data's values. Let step update them all, or mark "
        "those that the model takes as given with fixed=.",
    ),
    Check(
        lambda report: report.step_error == 0,
        "step: it does not simulate the model. When a parameter changes, the simulated data "
        "responds otherwise than the likelihood says (a misfit of {step_error:.2g}). Look for a "
        "wrong sign or factor in step, or for parameters in the wrong order.",
    ),
    Check(
        lambda report: report.other_modes <= MOST_UNCOVERED,
        "model: the posterior has another mode, with about {other_modes:.0%} of the mass, which "
        "the draws leave out. If labels can be swapped, tell them apart by the prior. For an "
        "image, other means fit about as well, or one label alone does: use fewer labels, a prior "
        "on mean, or a prior on coupling that stays below the critical value.",
    ),
    Check(
        lambda report: report.degenerate <= MOST_UNCOVERED,
        "model: it is degenerate. At {degenerate:.0%} of the values that suit networks like the "
        "data, the complete network outweighs them all. Replace triangle and kstar by gwesp and "
        "gwdegree, or lower their decay. Where ties are counts, ever larger ones may outweigh "
        "them, so that the normalizer is infinite: replace products by minima or square roots, "
        "or choose a bounded reference.",
    ),
    Check(
        lambda report: report.capacity_reached <= MOST_AT_CAPACITY,
        "simulation: {capacity_reached:.1%} of the simulated data sets filled the model's "
        "capacity, which cuts them short. For points, pass a larger capacity=, or check that the "
        "prior suits the data's units. A network whose degrees explode like this is degenerate: "
        "replace triangle and kstar by gwesp and gwdegree, or lower their decay. One whose counts "
        "explode may have an infinite normalizer: choose a bounded reference.",
    ),
    Check(
        lambda report: report.mixed,
        "simulation: the simulator does not mix. With {thinning} steps between samples, the "
        "autocorrelation time is {autocorrelation:.1f} samples, and chains keep {start_bias:.2f} "
        "sd of their start. The model may be degenerate, or have phases that its chain cannot "
        "cross. Raise Settings.max_thinning and max_rounds, or change the model or its prior.",
    ),
    Check(
        _is_covered,
        "design: the simulations are not where the posterior is; {outside_design:.0%} of it lies "
        "outside the design, and {uncovered:.0%} is beyond the reach of validation. Leave "
        "Settings.design at None, or raise Settings.max_rounds. A narrower prior helps where the "
        "data says little, and a Custom model far from its prior's mean needs guess=.",
    ),
    Check(
        lambda report: _fits(report) | (report.rounds == 0),
        "surrogate: against fresh simulations, the error in log C is {misfit:.3g}, above"
        " the tolerance of {tolerance:.3g}. Raise Settings.samples or design_points, and leave "
        "importance_samples, mean and length_scales at their defaults. With many parameters, a "
        "narrower prior helps too, and Settings.exact_sums=True wherever it applies.",
    ),
    Check(
        lambda report: _fits(report) | (report.rounds > 0),
        "sum: a finer rule, which also looks far into the tails and at the rows of the data, "
        "changes log C by {misfit:.3g}, above the tolerance of {tolerance:.3g}. Set "
        "Settings.exact_sums=False, to simulate instead.",
    ),
    Check(
        lambda report: (report.surrogate_error <= report.max_error) | negated(_fits(report)),
        "surrogate: the posterior means have a standard error of {surrogate_error:.3g} sd, above "
        "the limit of {max_error:.3g}. Go on with diisjax.refine, or raise Settings.max_rounds.",
    ),
    Check(
        lambda report: report.mass_outside <= MOST_OUTSIDE,
        "annuli: about {mass_outside:.2g} of the mass lies outside all {annuli} annuli. Leave "
        "Settings.radii at None; if it is, the posterior is improper or its tails too heavy, and "
        "needs a prior with lighter ones, or Settings.sampler='chains'.",
    ),
    Check(
        lambda report: (report.mass_error <= _MOST_MASS_ERROR) | (report.chain != "split"),
        "annuli: their masses have an error of {mass_error:.1%}. Raise Settings.annulus_points, "
        "or use chain='rejection', which does not need them.",
    ),
    Check(
        _is_affordable,
        "draws: one draw would take {cost:.3g} moves, above the limit of {max_cost:.3g}, so none "
        "were made and the result holds NaN. Leave Settings.sampler, chain, transport and proposal "
        "at their defaults, or raise Settings.max_cost.{in_all}",
    ),
    Check(
        lambda report: report.distance <= MOST_DISTANCE,
        "draws: the chains are still {distance:.3g} sd from the posterior after {cost:.0f} "
        "steps, so the draws may remember their start. Raise Settings.max_cost; if the posterior "
        "has several modes, try Settings.sampler='perfect', or a narrower prior.",
    ),
    Check(
        lambda report: (report.unfinished == 0) | negated(_is_affordable(report)),
        "draws: {unfinished:.1%} of them ran out of moves and hold NaN. Raise Settings.max_cost.",
    ),
    Check(
        lambda report: report.misplaced_mass <= _MOST_MISPLACED,
        "draws: a bound was too low. {bound_exceeded:.2%} of the moves exceeded it, by up to "
        "{worst_excess:.3g} times, which misplaces {misplaced_mass:.1%} of the mass. Raise "
        "Settings.bound_margin or annulus_points.",
    ),
)
