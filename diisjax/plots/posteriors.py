"""Pictures of draws, and of models side by side."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from diisjax.drawing.canvas import (
    MOST_PANELS,
    POSITIVE,
    Figure,
    finished,
    panels,
    percent,
    plain,
    pyplot,
)
from diisjax.inference.draws import Draws
from diisjax.results.comparison import Comparison
from diisjax.runtime.errors import InputError, require
from diisjax.runtime.tables import interval_of

if TYPE_CHECKING:
    from xarray import DataTree

_MOST_PAIRED = 5
_MOST_ROWS, _TALLEST = 240, 60


def _check(draws: Draws, names: Sequence[str], known: Sequence[str]) -> None:
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"No column {unknown[0]!r}. The names are those in draws.summary().")
    if not all(np.isfinite(values).all() for values in draws.params.values()):
        raise InputError(f"The draws hold NaN. Their report says:\n{draws.report.message}")


def _posterior(draws: Draws, names: Sequence[str] | None, most: int) -> "DataTree":
    columns = draws.columns()
    _check(draws, names or (), list(columns))
    chosen = {
        plain(name): columns[name][None]
        for name in names or [name for name in columns if np.ptp(columns[name]) != 0][:most]
    }
    # xarray keeps "/" for paths, and these two names for its axes.
    renamed = {}
    for name, values in chosen.items():
        respelled = name.replace("/", "\N{DIVISION SLASH}")
        renamed[f"{name} " if name in ("chain", "draw") else respelled] = values
    return require("arviz_base", "plot").from_dict({"posterior": renamed})


def _notes(draws: Draws, shown: int, *first: str) -> str:
    total = len(draws.columns())
    notes = list(first)
    if shown < total:
        notes.append(f"{shown} of {total} parameters")
    if not draws.report.ok:
        notes.append("NOT ok: see the report")
    return "; ".join(notes)


def forest(
    draws: Draws,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    exponentiate: bool = False,
) -> Figure:
    """Each parameter's median, with its central 50% interval and that of the summary.

    `names` are rows of the summary. By default they are all, or the 240 furthest from 0.
    """
    wide, narrow = (draws.summary(share, exponentiate) for share in (level, 0.5))
    _check(draws, names or (), list(wide.rows))
    rows, chosen = list(wide.rows), names or list(wide.rows)
    if not names and len(rows) > _MOST_ROWS:
        columns = draws.summary().columns
        chosen = [
            rows[k]
            for k in np.sort(
                np.argsort(-abs(columns["mean"]) / (columns["sd"] + 1e-300))[:_MOST_ROWS]
            )
        ]
    stems = dict.fromkeys(name.partition("[")[0] for name in chosen)
    groups = [[name for name in chosen if name.partition("[")[0] == stem] for stem in stems]
    blocks = [
        part.tolist()
        for own in groups
        for part in np.array_split(own, math.ceil(len(own) / _TALLEST))
    ]
    shorts = [
        [plain(name.partition("[")[2][:-1] or name, 44) for name in block] for block in blocks
    ]
    heights = [0.5 + 0.17 * sum(1.3 + label.count("\n") for label in own) for own in shorts]
    across = min(math.ceil(len(chosen) / _TALLEST), len(blocks))
    stacks = np.array_split(np.arange(len(blocks)), across)
    size = (6 * across, 0.6 + max(sum(heights[k] for k in stack) for stack in stacks))
    figure, is_positive = (
        pyplot().figure(figsize=size, layout="constrained"),
        {p.name: p.lowest >= 0 for p in draws.parameters},
    )
    for part, stack in zip(np.ravel(figure.subfigures(1, across)), stacks, strict=True):
        axes = part.subplots(
            len(stack), squeeze=False, height_ratios=[heights[k] - 0.45 for k in stack]
        )
        for axis, k in zip(axes[:, 0], stack, strict=True):
            places, stem = np.arange(len(blocks[k])), blocks[k][0].partition("[")[0]
            for table, share, width in ((wide, level, 1.2), (narrow, 0.5, 3.5)):
                ends = ([table[end][name] for name in blocks[k]] for end in interval_of(share))
                axis.hlines(places, *ends, color=POSITIVE, linewidth=width)
            axis.plot(
                [wide["50%"][name] for name in blocks[k]], places, "o", color="k", markersize=3
            )
            is_ratio = exponentiate and not is_positive.get(stem)
            if not is_positive.get(stem):
                axis.axvline(1 if is_ratio else 0, color="0.6", linewidth=0.8, zorder=0)
            axis.set_yticks(places, shorts[k], fontsize="small")
            axis.set(
                ylim=(len(places) - 0.4, -0.6),
                xlabel=plain(f"exp({stem})" if is_ratio else stem),
                xscale="log" if is_ratio else "linear",
            )
    return finished(
        figure,
        _notes(draws, len(chosen), f"Medians, with central 50% and {percent(level)} intervals"),
    )


def marginals(draws: Draws, names: Sequence[str] | None = None, level: float = 0.95) -> Figure:
    """Each parameter's density over the summary's interval, by ArviZ; for more than 12, `forest`.

    `names` are rows of the summary.
    """
    interval_of(level)
    if not names and sum(np.ptp(values) != 0 for values in draws.columns().values()) > MOST_PANELS:
        return forest(draws, level=level)
    tree = _posterior(draws, names, MOST_PANELS)
    count = len(tree["posterior"].data_vars)
    size = (4 * min(count, 4), 3 * math.ceil(count / 4))
    collection = require("arviz_plots", "plot").plot_dist(
        tree,
        backend="matplotlib",
        col_wrap=4,
        ci_kind="eti",
        ci_prob=level,
        figure_kwargs={"figsize": size, "layout": "constrained"},
        visuals={"point_estimate_text": False},
    )
    notes = _notes(draws, count, f"Means, with central {percent(level)} intervals")
    return finished(collection.viz["figure"].item(), notes)


def pairs(draws: Draws, names: Sequence[str] | None = None) -> Figure:
    """Pairs of parameters, by ArviZ; by default, of the first five."""
    tree = _posterior(draws, names, _MOST_PAIRED).isel(draw=slice(4000))
    count = len(tree["posterior"].data_vars)
    if count == 1:
        return marginals(draws, names)
    collection = require("arviz_plots", "plot").plot_pair(
        tree,
        backend="matplotlib",
        visuals={"scatter": {"size": 3, "alpha": 0.3}},
        figure_kwargs={"figsize": (2 + 2 * count,) * 2, "layout": "constrained"},
    )
    return finished(collection.viz["figure"].item(), _notes(draws, count))


def comparison(result: Comparison) -> Figure:
    """Each model's log evidence below the best one's, with two standard errors."""
    table = result.summary()
    logs, errors = table.columns["log evidence"], table.columns["error"]
    figure, (axis,) = panels(1)
    figure.set_size_inches(8, 1.5 + 0.5 * len(logs))
    axis.errorbar(logs - logs[0], range(len(logs)), xerr=2 * errors, fmt="o")
    chances = zip(table.rows, table.columns["probability"], strict=True)
    axis.set_yticks(range(len(logs)), [f"{plain(name)}\n{chance:.1%}" for name, chance in chances])
    axis.set(
        xlabel="log Bayes factor against the best, with two standard errors",
        ylim=(len(logs) - 0.5, -0.5),
    )
    axis.set_title("" if result.ok else "NOT ok: see the message")
    return finished(figure)
