"""Pictures of draws, and of models side by side."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from diisjax.drawing.canvas import (
    MOST_PANELS,
    POSITIVE,
    SIMULATED,
    Axes,
    Axis,
    Canvas,
    Figure,
    given_canvas,
    panels,
    percent,
    plain,
    plain_labels,
    pyplot,
)
from diisjax.inference.draws import Draws
from diisjax.results.comparison import Comparison
from diisjax.runtime.errors import InputError
from diisjax.runtime.tables import interval_of
from diisjax.runtime.types import Floats

_MOST_PAIRED, _MOST_DOTS = 5, 4000
_MOST_ROWS, _TALLEST = 240, 60


def _check(draws: Draws, names: Sequence[str], known: Sequence[str]) -> None:
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"No column {unknown[0]!r}. The names are those in draws.summary().")
    if not all(np.isfinite(values).all() for values in draws.params.values()):
        raise InputError(f"The draws hold NaN. Their report says:\n{draws.report.message}")


def _chosen(draws: Draws, names: Sequence[str] | None, most: int) -> dict[str, Floats]:
    columns = draws.columns()
    _check(draws, names or (), list(columns))
    varying = [name for name in columns if np.ptp(columns[name]) != 0]
    return {name: np.asarray(columns[name]) for name in names or (varying or list(columns))[:most]}


def _labels(draws: Draws, names: Iterable[str], width: int) -> list[str]:
    """Abbreviated among all the parameters, since a few may share the very words that matter."""
    every = list(draws.columns())
    label_of = dict(zip(every, plain_labels(every, width), strict=True))
    return [label_of[name] for name in names]


def _notes(draws: Draws, shown: int, *first: str) -> str:
    total = len(draws.columns())
    notes = list(first)
    if shown < total:
        notes.append(f"{shown} of {total} parameters")
    if not draws.report.ok:
        notes.append("NOT ok: see the report")
    return "; ".join(notes)


def _forest_rows(draws: Draws, names: Sequence[str] | None, rows: list[str]) -> list[list[str]]:
    """In blocks, each of one parameter and short enough for a page."""
    _check(draws, names or (), rows)
    chosen = names or rows
    if not names and len(rows) > _MOST_ROWS:
        columns = draws.summary().columns
        furthest = np.argsort(-abs(columns["mean"]) / (columns["sd"] + 1e-300))[:_MOST_ROWS]
        chosen = [rows[k] for k in np.sort(furthest)]
    stems = dict.fromkeys(name.partition("[")[0] for name in chosen)
    groups = [[name for name in chosen if name.partition("[")[0] == stem] for stem in stems]
    return [
        part.tolist()
        for own in groups
        for part in np.array_split(own, math.ceil(len(own) / _TALLEST))
    ]


def _forest_canvas(labels: list[list[str]]) -> Canvas:
    """Each block's axes are as tall as its labels need."""
    heights = [0.5 + 0.17 * sum(1.3 + label.count("\n") for label in own) for own in labels]
    across = min(math.ceil(sum(map(len, labels)) / _TALLEST), len(labels))
    stacks = np.array_split(np.arange(len(labels)), across)
    size = (6 * across, 0.6 + max(sum(heights[k] for k in stack) for stack in stacks))
    figure = pyplot().figure(figsize=size, layout="constrained")
    axes = [
        part.subplots(len(stack), squeeze=False, height_ratios=[heights[k] - 0.45 for k in stack])
        for part, stack in zip(np.ravel(figure.subfigures(1, across)), stacks, strict=True)
    ]
    return Canvas(figure, np.concatenate(axes).ravel(), True)


def forest(
    draws: Draws,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    exponentiate: bool = False,
    *,
    axes: Axes = None,
) -> Figure:
    """Each parameter's median, with its central 50% interval and that of the summary.

    Args:
        draws: the result of `sample`.
        names: rows of the summary. By default they are all, or the 240 furthest from 0.
        level: of the wider interval.
        exponentiate: whether to show exp(parameter), such as odds ratios.
        axes: Matplotlib axes to draw on: one for each parameter, and for each 60 of its elements.
    """
    wide, narrow = (draws.summary(share, exponentiate) for share in (level, 0.5))
    blocks = _forest_rows(draws, names, list(wide.rows))
    elements = [name.partition("[")[2][:-1] or name for name in wide.rows]
    label_of = dict(zip(wide.rows, plain_labels(elements, 44), strict=True))
    labels = [[label_of[name] for name in own] for own in blocks]
    canvas = _forest_canvas(labels) if axes is None else given_canvas(axes, len(blocks))
    is_positive = {p.name: p.lowest >= 0 for p in draws.parameters}
    for axis, block, its_labels in zip(canvas.axes, blocks, labels, strict=True):
        places, stem = np.arange(len(block)), block[0].partition("[")[0]
        for table, share, width in ((wide, level, 1.2), (narrow, 0.5, 3.5)):
            ends = ([table[end][name] for name in block] for end in interval_of(share))
            axis.hlines(places, *ends, color=POSITIVE, linewidth=width)
        axis.plot([wide["50%"][name] for name in block], places, "o", color="k", markersize=3)
        is_ratio = exponentiate and not is_positive.get(stem)
        if not is_positive.get(stem):
            axis.axvline(1 if is_ratio else 0, color="0.6", linewidth=0.8, zorder=0)
        axis.set_yticks(places, its_labels, fontsize="small")
        axis.set(
            ylim=(len(places) - 0.4, -0.6),
            xlabel=plain(f"exp({stem})" if is_ratio else stem),
        )
        if is_ratio:
            axis.set_xscale("log")
        else:
            axis.locator_params(axis="x", nbins=5)
    about = f"Medians, with central 50% and {percent(level)} intervals"
    return canvas.finished(_notes(draws, sum(map(len, blocks)), about))


def _density(axis: Axis, values: Floats) -> None:
    """A histogram, which shows a bound as it is. The draws that are exactly 0 are counted apart."""
    rest = values[values != 0]
    if len(rest):
        ends = np.quantile(rest, [0.001, 0.999])
        counts, edges = np.histogram(rest, int(np.clip(len(rest) ** 0.5 / 2, 8, 50)), tuple(ends))
        axis.stairs(counts / len(values) / np.diff(edges), edges, fill=True, color=SIMULATED)
    if len(rest) < len(values):
        share = f"exactly 0 in {1 - len(rest) / len(values):.0%}"
        axis.annotate(share, (0.03, 0.92), xycoords="axes fraction", fontsize="small")


def marginals(
    draws: Draws, names: Sequence[str] | None = None, level: float = 0.95, *, axes: Axes = None
) -> Figure:
    """Each parameter's posterior density, mean and interval. For more than 12, this is `forest`.

    Args:
        draws: the result of `sample`.
        names: rows of the summary.
        level: of the interval.
        axes: Matplotlib axes to draw on, one for each name.
    """
    ends = list(interval_of(level).values())
    if not names and sum(np.ptp(values) != 0 for values in draws.columns().values()) > MOST_PANELS:
        return forest(draws, level=level, axes=axes)
    chosen = _chosen(draws, names, MOST_PANELS)
    canvas = panels(len(chosen), axes, size=(3.8, 3))
    titles = _labels(draws, chosen, 36)
    for axis, title, values in zip(canvas.axes, titles, chosen.values(), strict=True):
        _density(axis, values)
        axis.plot(np.quantile(values, ends), [0, 0], color=POSITIVE, linewidth=3, clip_on=False)
        axis.plot(values.mean(), 0, "ko", clip_on=False, zorder=3)
        axis.set(title=title, xlabel="value", ylabel="posterior density", ylim=(0, None))
    about = f"Means, with central {percent(level)} intervals"
    return canvas.finished(_notes(draws, len(chosen), about))


def pairs(draws: Draws, names: Sequence[str] | None = None, *, axes: Axes = None) -> Figure:
    """The draws of each pair of parameters, with each one's density on the diagonal.

    Args:
        draws: the result of `sample`.
        names: rows of the summary. By default, the first five.
        axes: a square array of Matplotlib axes to draw on, with a row for each name.
    """
    chosen = _chosen(draws, names, _MOST_PAIRED)
    count, labels, columns = len(chosen), _labels(draws, chosen, 26), [*chosen.values()]
    if count == 1:
        return marginals(draws, names, axes=axes)
    canvas = panels(count**2, axes, count, (2 + 2 / count,) * 2)
    for (row, column), axis in np.ndenumerate(canvas.axes.reshape(count, count)):
        if row == column:
            _density(axis, columns[row])
            axis.set_yticks([])
        else:
            shown = (columns[column][:_MOST_DOTS], columns[row][:_MOST_DOTS])
            axis.scatter(*shown, 5, POSITIVE, alpha=0.4, linewidths=0, rasterized=True)
        axis.set(xlabel=labels[column] * (row == count - 1), ylabel=labels[row] * (column == 0))
    return canvas.finished(_notes(draws, count))


def comparison(result: Comparison, *, axes: Axes = None) -> Figure:
    """Each model's log evidence below the best one's, with two standard errors.

    Args:
        result: that of `compare`.
        axes: Matplotlib axes to draw on.
    """
    table = result.summary()
    logs, errors = table.columns["log evidence"], table.columns["error"]
    canvas = panels(1, axes, size=(8, 1.5 + 0.5 * len(logs)))
    (axis,) = canvas.axes
    axis.errorbar(logs - logs[0], range(len(logs)), xerr=2 * errors, fmt="o", color=POSITIVE)
    chances = zip(table.rows, table.columns["probability"], strict=True)
    axis.set_yticks(range(len(logs)), [f"{plain(name)}\n{chance:.1%}" for name, chance in chances])
    axis.set(
        xlabel="log Bayes factor against the best, with two standard errors",
        ylabel="model, and its probability",
        ylim=(len(logs) - 0.5, -0.5),
    )
    return canvas.finished("" if result.ok else "NOT ok: see the message")
