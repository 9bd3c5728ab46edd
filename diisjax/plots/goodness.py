"""The picture of a predictive check."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from diisjax.columns.spelling import listed as spelled_list
from diisjax.drawing.abbreviations import abbreviated, cut_to
from diisjax.drawing.canvas import (
    MOST_PANELS,
    OBSERVED,
    POSITIVE,
    SIMULATED,
    Axes,
    Axis,
    Figure,
    key_entry,
    percent,
    plain,
)
from diisjax.drawing.canvas import panels as canvas_of
from diisjax.drawing.data import Panels
from diisjax.families.family import listed
from diisjax.modelling.parts import PrecisionRecall
from diisjax.results.predictive import PredictiveCheck
from diisjax.runtime.errors import InputError
from diisjax.runtime.tables import interval_of
from diisjax.runtime.types import Floats

FITTED = "fitted statistics"
_MOST_NAMED = 16  # Fitted statistics that are labelled in their panel.
_LONGEST_NAME = 32  # Characters, in that panel.
_THIN = 0.08  # A band below this share of its curve's height is too thin to see.
_MOST_SHOWN = 16  # Panels, unless the user chooses them.


def _statistic(check: PredictiveCheck, name: str, ends: list[float], axis: Axis) -> None:
    values = check.simulated[name]
    step = np.gcd.reduce((values - values.min()).astype(int)) if np.all(values % 1 == 0) else 0
    bins: int | np.ndarray = 20
    if step:  # Bins of whole steps, or the bars would alternate in height.
        width = step * math.ceil((np.ptp(values) / step + 1) / 20)
        bins = np.arange(float(values.min()) - step / 2, float(values.max()) + width, width)
    axis.axvspan(*np.quantile(values, ends), color=SIMULATED, linewidth=0)
    axis.hist(values, bins, histtype="step", color=POSITIVE)
    axis.axvline(check.observed[name], color=OBSERVED)
    axis.set(xlabel=plain(name), ylabel="simulations")


def _envelope(
    axis: Axis, at: Floats, observed: Floats, simulated: Floats, ends: list[float]
) -> None:
    low, high, middle = np.quantile(simulated, [*ends, 0.5], axis=0)
    axis.fill_between(at, low, high, color=SIMULATED, linewidth=0)
    axis.plot(at, middle, color=POSITIVE, linewidth=1)
    is_discrete = np.all(at % 1 == 0)
    axis.plot(at, observed, color=OBSERVED, marker="o" if is_discrete else "", markersize=3)
    axis.locator_params(axis="x", integer=bool(is_discrete), nbins=6)


def _histogram(check: PredictiveCheck, name: str, ends: list[float], axis: Axis) -> None:
    observed, simulated = check.histograms[name]
    count = np.flatnonzero(observed + np.quantile(simulated, ends[1], axis=0)).max(initial=0) + 1
    _envelope(axis, np.arange(count), observed[:count], simulated[:, :count], ends)
    axis.set(xlabel=plain(name), ylabel="count")
    for family in listed():
        if name in family.histogram_axes:
            family.histogram_axes[name](axis, len(observed))


def _curve(check: PredictiveCheck, name: str, ends: list[float], axis: Axis) -> None:
    """A curve whose band would be too thin to see is drawn as its distance from the median."""
    at, observed, simulated = check.curves[name]
    quantities = abbreviated([own.partition(", against ")[0] for own in check.curves], 60)
    label = plain(quantities[list(check.curves).index(name)])
    low, high, middle = np.quantile(simulated, [*ends, 0.5], axis=0)
    if np.max(high - low) < _THIN * np.ptp(middle):
        observed, simulated = observed - middle, simulated - middle
        label += ",\nless the simulations' median"
    _envelope(axis, at, observed, simulated, ends)
    along = name.partition(", against ")[2]
    axis.set(xlabel=along or "distance r, in the coordinates' units", ylabel=label)


def _forecast(name: str, curve: PrecisionRecall, axis: Axis) -> None:
    recall, precision = np.append(0, curve.recall), np.append(curve.precision[0], curve.precision)
    axis.step(recall, precision, "k", where="pre", label=f"model, area {curve.area:.2g}")
    axis.axhline(precision[-1], color="0.5", linestyle="--", label=f"chance, {precision[-1]:.2g}")
    axis.set(xlabel=plain(f"recall of {name}"), ylabel="precision", xlim=(0, 1), ylim=(0, 1.02))
    axis.legend(fontsize="small")


def _fitted(check: PredictiveCheck, names: list[str], ends: list[float], axis: Axis) -> None:
    """Each statistic on the scale of its own simulations."""
    simulated = np.array([check.simulated[name] for name in names])
    centre, sd = np.median(simulated, 1), simulated.std(1)
    sd = np.where(sd > 0, sd, 1)
    low, high = (np.quantile(simulated, ends, axis=1) - centre) / sd
    observed = (np.array([check.observed[name] for name in names]) - centre) / sd
    rows, is_few = np.arange(len(names)), len(names) <= _MOST_NAMED
    axis.use_sticky_edges = False
    axis.barh(rows, high - low, 0.6 if is_few else 1, low, color=SIMULATED)
    axis.axvline(0, color=POSITIVE, linewidth=1)
    axis.plot(observed, rows, "o", color=OBSERVED, markersize=4 if is_few else 1.5)
    axis.set(xlabel=f"{FITTED}, in sd of the simulations", ylim=(len(names) - 0.4, -0.6))
    if is_few:
        labels = [plain(cut_to(name, _LONGEST_NAME)) for name in abbreviated(names, _LONGEST_NAME)]
        axis.set_yticks(rows, labels, fontsize="x-small")
    else:
        axis.locator_params(axis="y", integer=True)
        axis.set_ylabel("row of the summary")


def _panels(check: PredictiveCheck, ends: list[float]) -> tuple[Panels, Panels]:
    """Those of what the model was not fitted to, and those of the model's own statistics."""
    unfitted: Panels = {}
    for names, draw in (
        (check.added, _statistic),
        (check.histograms, _histogram),
        (check.curves, _curve),
    ):
        for name in names:
            unfitted[name.partition(", against ")[0]] = functools.partial(draw, check, name, ends)
    for name, curve in check.forecasts.items():
        unfitted[name] = functools.partial(_forecast, name, curve)
    fitted = [name for name in check.observed if name not in check.added]
    own: Panels = {name: functools.partial(_statistic, check, name, ends) for name in fitted}
    return unfitted, own | {FITTED: functools.partial(_fitted, check, fitted, ends)}


def predictive(
    check: PredictiveCheck,
    level: float = 0.95,
    *,
    panels: Sequence[str] | None = None,
    axes: Axes = None,
) -> Figure:
    """The data beside the simulations, beginning with what the model was not fitted to.

    The model's own statistics fit by design, so they share the last panel.

    Args:
        check: the result of `predictive_check`.
        level: the share of the simulations that the bands hold, at each value.
        panels: the names of those to show, in order: any of the check's statistics, histograms,
            curves and forecasts, and "fitted statistics".
        axes: Matplotlib axes to draw on, one for each panel.
    """
    unfitted, fitted = _panels(check, list(interval_of(level).values()))
    every, note = fitted | unfitted, ""
    if panels is None:
        first = list(unfitted) or (list(fitted)[:-1] if len(fitted) <= MOST_PANELS else [])
        names = first[: _MOST_SHOWN - 1] + [FITTED] * bool(
            len(fitted) > 1 and (unfitted or not first)
        )
        if len(first) >= _MOST_SHOWN:
            note = f"{_MOST_SHOWN - 1} of {len(first)} checks are shown"
    else:
        chosen = [panels] if isinstance(panels, str) else panels
        names = [name.partition(", against ")[0] for name in chosen]
    if not names or not every.keys() >= set(names):
        unknown = [name for name in names if name not in every]
        raise InputError(
            f"The check has no panel {spelled_list(unknown) or 'to show'}. Choose among: "
            f"{spelled_list([*unfitted, *reversed(fitted)], 30)}."
        )
    canvas = canvas_of(len(names), axes, 3 if len(names) < 10 else 4, (4, 3.2))
    for axis, name in zip(canvas.axes, names, strict=True):
        every[name](axis)
    if set(names) - set(check.forecasts):
        band = f"their central {percent(level)}"
        canvas.legend(
            [
                key_entry("observed", color=OBSERVED),
                key_entry("simulations", color=POSITIVE, linewidth=1),
                key_entry(band, color=SIMULATED, linewidth=8),
            ]
        )
    return canvas.finished(note)
