"""The errors that were measured, and whether together they let the draws be trusted."""

import dataclasses
import functools
import html
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from diisjax.runtime.staging import is_traced, negated, on_host
from diisjax.runtime.tables import Table
from diisjax.runtime.types import Count, Flag, Real
from diisjax.samplers.base import MOST_DISTANCE, MOST_OUTSIDE

MOST_ERROR = 0.04  # Of a posterior mean, in sd.
MOST_UNCOVERED = 0.02  # Two or three of the draws at which a surrogate is checked.
_MOST_CAPACITY_REACHED = 1e-3
_MOST_MASS_ERROR = 0.02  # Like the next, about the error of a distribution from 10,000 draws.
_MOST_MISPLACED = 0.01

# In the pipeline's order: a test, which NaN fails, and then the stage, the cause and the remedy.
_CHECKS: tuple[tuple[Callable[["Report"], Flag], str], ...] = (
    (
        lambda r: negated(r.cut_short),
        "fit: it was stopped after {rounds} rounds, before its surrogate could be trusted. Go on "
        "with diisjax.refine.",
    ),
    (
        lambda r: r.frozen == 0,
        "step: it never moves {frozen:.0%} of the data's values. Let step update them all, or mark "
        "those that the model takes as given with fixed=.",
    ),
    (
        lambda r: r.step_error == 0,
        "step: it does not simulate the model. When a parameter changes, the simulated data "
        "responds otherwise than the likelihood says (a misfit of {step_error:.2g}). Look for a "
        "wrong sign or factor in step, or for parameters in the wrong order.",
    ),
    (
        lambda r: r.other_modes <= MOST_UNCOVERED,
        "model: the posterior has another mode, with about {other_modes:.0%} of the mass, which "
        "the draws leave out. If labels can be swapped, tell them apart by the prior. For an "
        "image, other means fit about as well, or one label alone does: use fewer labels, a prior "
        "on mean, or a prior on coupling that stays below the critical value.",
    ),
    (
        lambda r: r.degenerate <= MOST_UNCOVERED,
        "model: it is degenerate. At {degenerate:.0%} of the values that suit networks like the "
        "data, the complete network outweighs them all. Replace triangle and kstar by gwesp and "
        "gwdegree, or lower their decay.",
    ),
    (
        lambda r: r.capacity_reached <= _MOST_CAPACITY_REACHED,
        "simulation: {capacity_reached:.1%} of the simulated data sets filled the model's "
        "capacity, which cuts them short. For points, pass a larger capacity=, or check that the "
        "prior suits the data's units. A network whose degrees explode like this is degenerate: "
        "replace triangle and kstar by gwesp and gwdegree, or lower their decay.",
    ),
    (
        lambda r: r.mixed,
        "simulation: the simulator does not mix. With {thinning} steps between samples, the "
        "autocorrelation time is {autocorrelation:.1f} samples, and chains keep {start_bias:.2f} "
        "sd of their start. The model may be degenerate, or have phases that its chain cannot "
        "cross. Raise Settings.max_thinning and max_rounds, or change the model or its prior.",
    ),
    (
        lambda r: (
            (r.uncovered <= MOST_UNCOVERED) & (r._fits | (r.outside_design <= MOST_UNCOVERED))
        ),
        "design: the simulations are not where the posterior is; {outside_design:.0%} of it lies "
        "outside the design, and {uncovered:.0%} is beyond the reach of validation. Leave "
        "Settings.design at None, or raise Settings.max_rounds. A narrower prior helps where the "
        "data says little, and a Custom model far from its prior's mean needs guess=.",
    ),
    (
        lambda r: r._fits | (r.rounds == 0),
        "surrogate: against fresh simulations, the error in log C is {misfit:.3g}, above"
        " the tolerance of {tolerance:.3g}. Raise Settings.samples or design_points, and leave "
        "importance_samples, mean and length_scales at their defaults. With many parameters, a "
        "narrower prior helps too, and Settings.exact_sums=True wherever it applies.",
    ),
    (
        lambda r: r._fits | (r.rounds > 0),
        "sum: a finer rule, which also looks far into the tails and at the rows of the data, "
        "changes log C by {misfit:.3g}, above the tolerance of {tolerance:.3g}. Set "
        "Settings.exact_sums=False, to simulate instead.",
    ),
    (
        lambda r: (r.surrogate_error <= r.max_error) | negated(r._fits),
        "surrogate: the posterior means have a standard error of {surrogate_error:.3g} sd, above "
        "the limit of {max_error:.3g}. Go on with diisjax.refine, or raise Settings.max_rounds.",
    ),
    (
        lambda r: r.mass_outside <= MOST_OUTSIDE,
        "annuli: about {mass_outside:.2g} of the mass lies outside all {annuli} annuli. Leave "
        "Settings.radii at None; if it is, the posterior is improper or its tails too heavy, and "
        "needs a prior with lighter ones, or Settings.sampler='chains'.",
    ),
    (
        lambda r: (r.mass_error <= _MOST_MASS_ERROR) | (r.chain != "split"),
        "annuli: their masses have an error of {mass_error:.1%}. Raise Settings.annulus_points, "
        "or use chain='rejection', which does not need them.",
    ),
    (
        lambda r: r.cost <= r.max_cost,
        "draws: one draw would take {cost:.3g} moves, above the limit of {max_cost:.3g}, so none "
        "were made and the result holds NaN. Leave Settings.sampler, chain, transport and proposal "
        "at their defaults, or raise Settings.max_cost.{in_all}",
    ),
    (
        lambda r: r.distance <= MOST_DISTANCE,
        "draws: the chains are still {distance:.3g} sd from the posterior after {cost:.0f} "
        "steps, so the draws may remember their start. Raise Settings.max_cost; if the posterior "
        "has several modes, try Settings.sampler='perfect', or a narrower prior.",
    ),
    (
        lambda r: (r.unfinished == 0) | negated(r.cost <= r.max_cost),
        "draws: {unfinished:.1%} of them ran out of moves and hold NaN. Raise Settings.max_cost.",
    ),
    (
        lambda r: r.misplaced_mass <= _MOST_MISPLACED,
        "draws: a bound was too low. {bound_exceeded:.2%} of the moves exceeded it, by up to "
        "{worst_excess:.3g} times, which misplaces {misplaced_mass:.1%} of the mass. Raise "
        "Settings.bound_margin or annulus_points.",
    ),
)


def all_hold(*tests: Flag) -> Flag:
    verdict = functools.reduce(operator.and_, tests)
    return verdict if is_traced(verdict) or np.ndim(verdict) else bool(verdict)


class Figures(NamedTuple):
    """What the rounds measured. The defaults stand for a density with no normalizer."""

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

    @property
    def is_accurate(self) -> Flag:
        is_sound = self.step_error + self.frozen == 0
        return is_sound & (self.misfit <= self.tolerance) & (self.uncovered <= MOST_UNCOVERED)

    @property
    def is_enough(self) -> Flag:
        """For a fit that was stopped. One round alone was checked against nothing else."""
        is_exact = self.is_accurate & (self.surrogate_error <= self.max_error)
        return is_exact & self.mixed & (self.rounds > 1)


class Report(eqx.Module):
    """`ok` joins the checks and `message` explains them. docs/report.md defines each figure."""

    rounds: Count
    thinning: Count
    autocorrelation: Real
    start_bias: Real
    mixed: Flag
    capacity_reached: Real
    surrogate_error: Real
    tolerance: Real
    uncovered: Real
    outside_design: Real
    annuli: Count
    mass_error: Real
    mass_outside: Real
    cost: Real
    max_cost: Real
    bound_exceeded: Real = np.float64(0)
    worst_excess: Real = np.float64(0)
    misplaced_mass: Real = np.float64(0)
    unfinished: Real = np.float64(0)
    chain: str = eqx.field(static=True, default="rejection")
    degenerate: Real = np.float64(0)
    by_chains: Flag = np.False_
    distance: Real = np.float64(0)
    moves: Real = np.float64(0)
    misfit: Real = np.float64(0)
    max_error: Real = np.float64(MOST_ERROR)
    cut_short: Flag = np.False_
    other_modes: Real = np.float64(0)
    step_error: Real = np.float64(0)
    frozen: Real = np.float64(0)

    @property
    def sampler(self) -> str | list[str]:
        """Which one ran: "perfect" or "chains". A list after `vmap`."""
        return np.where(self.by_chains, "chains", "perfect").tolist()

    @property
    def sampler_description(self) -> str:
        if np.all(self.by_chains):
            return f"a chain for each draw, within {np.max(self.distance):.2g} sd of the posterior"
        return "perfect, by " + ("rejection" if self.chain == "rejection" else "the split chain")

    @property
    def _fits(self) -> Flag:
        return self.misfit <= self.tolerance

    @property
    def ok(self) -> Flag:
        """A bool; an array under `jit` and after `vmap`."""
        report = on_host(self)
        return all_hold(*(holds(report) for holds, _ in _CHECKS))

    def _figures(self) -> dict[str, object]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: np.asarray(value).tolist() for name, value in values.items()}

    @property
    def message(self) -> str:
        """ "ok", or a line for each fault: the stage, the cause and the setting that helps."""
        report, verdict = on_host(self), self.ok
        if np.all(verdict):
            return "ok"
        if np.ndim(verdict):
            first = tuple(np.argwhere(~verdict)[0].tolist())
            one = jax.tree.map(lambda leaf: leaf[first], report)
            share = f"{np.sum(~verdict)} of {np.size(verdict)}"
            return f"{share} are not ok. At {list(first)}:\n{one.message}"
        figures = report._figures()
        figures["in_all"] = f" The chains have {report.moves:.3g} moves in all." * bool(
            report.moves
        )
        faults = [text.format(**figures) for holds, text in _CHECKS if not holds(report)]
        explains_all = (
            report.frozen or report.step_error or (report.cut_short and not report.rounds)
        )
        return "\n".join(faults[: 1 if explains_all else None])

    def to_dict(self) -> dict[str, Any]:
        """The verdict and every figure, as plain Python values."""
        return {
            "ok": np.asarray(self.ok).tolist(),
            "message": self.message,
            "sampler": self.sampler,
            **self._figures(),
        }

    def _headline(self) -> str:
        return "Report: ok" if np.all(self.ok) else f"Report: NOT ok\n{self.message}"

    def figures(self) -> Table:
        shown = ["surrogate_error", "misfit", "tolerance", "rounds", "thinning", "autocorrelation"]
        shown = shown * bool(np.any(self.rounds))
        shown += ["cost"] + ["distance"] * bool(np.any(self.by_chains))
        if not np.all(self.by_chains):
            shown += ["annuli", "mass_error", "mass_outside", "bound_exceeded", "misplaced_mass"]
        shown += ["moves"] * bool(np.any(self.moves))
        worst = [np.max(np.asarray(getattr(self, name))).item() for name in shown]
        return Table(shown, {"largest" if np.ndim(self.ok) else "value": worst})

    def __repr__(self) -> str:
        if is_traced(self):
            return "Report(traced)"
        return self._headline() + f"\n{self.figures()}" * (not np.all(self.ok))

    def _repr_html_(self) -> str:
        headline, *faults = map(html.escape, self._headline().splitlines())
        colour = "#1a7f37" if np.all(self.ok) else "#cf222e"
        return (
            f'<p><b style="color:{colour}">{headline}</b></p>'
            + "".join(f"<p>{fault}</p>" for fault in faults)
            + f"<details><summary>Figures</summary>{self.figures()._repr_html_()}</details>"
        )
