"""Pictures of draws, and of models side by side."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from diisjax.inference.comparison import Comparison
from diisjax.inference.draws import Draws
from diisjax.plots.canvas import MOST_PANELS, panels, plain
from diisjax.runtime.errors import InputError, require

_MOST_PAIRED = 5


def _posterior(draws: Draws, names: Sequence[str] | None, most: int) -> Any:
    columns = draws.columns()
    if unknown := [name for name in names or () if name not in columns]:
        raise InputError(f"No column {unknown[0]!r}. The names are those in draws.summary().")
    chosen = {
        plain(name): columns[name][None]
        for name in names or [name for name in columns if np.ptp(columns[name]) != 0][:most]
    }
    if not all(np.isfinite(values).all() for values in chosen.values()):
        raise InputError(f"The draws hold NaN. Their report says:\n{draws.report.message}")
    # xarray keeps "/" for paths, and these two names for its axes.
    renamed = {
        n.replace("/", "\N{DIVISION SLASH}") + " " * (n in ("chain", "draw")): v
        for n, v in chosen.items()
    }
    return require("arviz_base", "plot").from_dict({"posterior": renamed})


def _finish(collection: Any, draws: Draws, shown: int) -> Any:
    figure, total = collection.viz["figure"].item(), len(draws.columns())
    notes = [f"{shown} of {total} parameters"] * (shown < total)
    notes += ["NOT ok: see the report"] * (not draws.report.ok)
    figure.suptitle("; ".join(notes))
    return figure


def marginals(draws: Draws, names: Sequence[str] | None = None) -> Any:
    """Each parameter's density, by ArviZ. `names` are rows of the summary; by default, 12."""
    tree = _posterior(draws, names, MOST_PANELS)
    count = len(tree["posterior"].data_vars)
    size = (4 * min(count, 4), 3 * math.ceil(count / 4))
    collection = require("arviz_plots", "plot").plot_dist(
        tree,
        backend="matplotlib",
        col_wrap=4,
        figure_kwargs={"figsize": size, "layout": "constrained"},
        visuals={"point_estimate_text": False},
    )
    return _finish(collection, draws, count)


def pairs(draws: Draws, names: Sequence[str] | None = None) -> Any:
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
    return _finish(collection, draws, count)


def network(draws: Draws) -> Any:
    """A questionnaire's interactions, as qgraph draws them: blue if positive and red if not.

    An edge's width follows its posterior mean, and its opacity how sure its sign is. It is dashed
    if that is less than 95%, and left out below 80%.
    """
    import networkx as nx

    if "interaction" not in draws.labels:
        raise InputError("This plot needs the draws of an IsingNetwork or an OrdinalNetwork.")
    values, labels = np.asarray(draws["interaction"]), draws.labels["threshold"]
    count = round((1 + math.sqrt(1 + 8 * values.shape[1])) / 2)
    items = (
        labels
        if len(labels) == count
        else list(dict.fromkeys(name.rpartition("=")[0] for name in labels))
    )
    mean, pairs = values.mean(0), np.transpose(np.triu_indices(count, 1)).tolist()
    sure = np.maximum((values > 0).mean(0), (values < 0).mean(0))
    graph, shown = nx.empty_graph(count), np.flatnonzero(sure >= 0.8)
    graph.add_weighted_edges_from((*pairs[k], abs(mean[k]) / np.abs(mean).max()) for k in shown)
    layout = nx.spring_layout(graph, k=1.5 / count**0.5, pos=nx.circular_layout(graph), seed=0)
    figure, (axis,) = panels(1)
    figure.set_size_inches(7, 6)
    for k in shown:
        axis.plot(
            *np.transpose([layout[end] for end in pairs[k]]),
            "-" if sure[k] >= 0.95 else "--",
            color="#1f4fbf" if mean[k] > 0 else "#bf1f1f",
            linewidth=7 * abs(mean[k]) / np.abs(mean).max(),
            alpha=0.15 + 0.85 * ((sure[k] - 0.8) / 0.2) ** 2,
        )
    for node, name in enumerate(items):
        axis.text(
            *layout[node],
            plain(name),
            ha="center",
            va="center",
            bbox={"boxstyle": "round,pad=0.5", "fc": "white"},
        )
    axis.update_datalim(list(layout.values()))
    axis.margins(0.1)
    axis.set_axis_off()
    axis.set_title(
        f"Widest: {np.abs(mean[shown]).max(initial=0):.2f}. Dashed: the sign is 80% to 95% sure"
    )
    return figure


def comparison(result: Comparison) -> Any:
    """Each model's log evidence below the best one's, with two standard errors."""
    table = result.summary()
    logs, errors = table.columns["log evidence"], table.columns["error"]
    figure, (axis,) = panels(1)
    figure.set_size_inches(8, 1.5 + 0.5 * len(logs))
    axis.errorbar(logs - logs[0], range(len(logs)), xerr=2 * errors, fmt="o")
    chances = zip(table.rows, table.columns["probability"], strict=True)
    axis.set_yticks(range(len(logs)), [f"{plain(name)}\n{chance:.1%}" for name, chance in chances])
    axis.set(xlabel="log Bayes factor against the best", ylim=(len(logs) - 0.5, -0.5))
    axis.set_title("" if result.ok else "NOT ok: see the message")
    return figure
