"""The report that comes with every fit and all draws: its figures, its verdict and its display.

The figures come from the normalizer (`figures.py`) and from the sampler (`samplers/base.py`).
`report_checks.py` has the conditions that they must meet.
"""

import dataclasses
import html
from typing import Any

import equinox as eqx
import jax
import numpy as np

from diisjax.inference.figures import MOST_ERROR
from diisjax.inference.report_checks import CHECKS, all_hold
from diisjax.runtime.staging import is_traced, on_host
from diisjax.runtime.tables import Table
from diisjax.runtime.types import Count, Flag, Real


class Report(eqx.Module):
    """`ok` joins the checks and `message` explains them. docs/method.md defines each figure."""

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
    effort: Real = np.float64(0)

    @property
    def sampler(self) -> str | list[str]:
        """Which one ran: "perfect" or "chains". A list after `vmap`."""
        return np.where(self.by_chains, "chains", "perfect").tolist()

    @property
    def sampler_description(self) -> str:
        """The same in words, for the caption of a summary."""
        if np.all(self.by_chains):
            return f"a chain for each draw, within {np.max(self.distance):.2g} sd of the posterior"
        return "perfect, by " + ("rejection" if self.chain == "rejection" else "the split chain")

    @property
    def ok(self) -> Flag:
        """A bool; an array under `jit` and after `vmap`."""
        report = on_host(self)
        return all_hold(*(check.holds(report) for check in CHECKS))

    def _as_plain_values(self) -> dict[str, object]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: np.asarray(value).tolist() for name, value in values.items()}

    @property
    def message(self) -> str:
        """ "ok", or a line for each fault: the stage, the cause and the setting that helps."""
        report, verdict = on_host(self), self.ok
        if np.all(verdict):
            return "ok"
        if np.ndim(verdict):  # After vmap, the first report that fails speaks for the others.
            first = tuple(np.argwhere(~verdict)[0].tolist())
            one = jax.tree.map(lambda leaf: leaf[first], report)
            share = f"{np.sum(~verdict)} of {np.size(verdict)}"
            return f"{share} are not ok. At {list(first)}:\n{one.message}"
        return "\n".join(report._faults())

    def _faults(self) -> list[str]:
        """The messages of the checks that a single report fails."""
        in_all = f" The chains have {self.moves:.3g} moves in all." if self.moves else ""
        failed = [check for check in CHECKS if not check.holds(self)]
        faults = [
            check.message.format(**self._as_plain_values(), in_all=in_all) for check in failed
        ]
        # After a faulty step, or with no round at all, the other figures mean nothing.
        if self.frozen or self.step_error:
            return [next(fault for fault in faults if fault.startswith("step:"))]
        return faults[:1] if self.cut_short and not self.rounds else faults

    def to_dict(self) -> dict[str, Any]:
        """The verdict and every figure, as plain Python values."""
        return {
            "ok": np.asarray(self.ok).tolist(),
            "message": self.message,
            "sampler": self.sampler,
            **self._as_plain_values(),
        }

    def _headline(self) -> str:
        return "Report: ok" if np.all(self.ok) else f"Report: NOT ok\n{self.message}"

    def figures(self) -> Table:
        """A table of the figures that apply to this fit. After `vmap`, the largest of each."""
        shown = []
        if np.any(self.rounds) or np.any(self.misfit):
            shown += ["surrogate_error", "misfit", "tolerance"]
        if np.any(self.rounds):
            shown += ["rounds", "thinning", "autocorrelation"]
        shown.append("cost")
        if np.any(self.by_chains):
            shown.append("distance")
        if not np.all(self.by_chains):
            shown += ["annuli", "mass_error", "mass_outside", "bound_exceeded", "misplaced_mass"]
        if np.any(self.moves):
            shown.append("moves")
        worst = [np.max(np.asarray(getattr(self, name))).item() for name in shown]
        return Table(shown, {"largest" if np.ndim(self.ok) else "value": worst})

    def __repr__(self) -> str:
        if is_traced(self):
            return "Report(traced)"
        if np.all(self.ok):
            return self._headline()
        return f"{self._headline()}\n{self.figures()}"

    def _repr_html_(self) -> str:
        headline, *faults = map(html.escape, self._headline().splitlines())
        colour = "#1a7f37" if np.all(self.ok) else "#cf222e"
        return (
            f'<p><b style="color:{colour}">{headline}</b></p>'
            + "".join(f"<p>{fault}</p>" for fault in faults)
            + f"<details><summary>Figures</summary>{self.figures()._repr_html_()}</details>"
        )
