"""Pictures of a questionnaire's answers, and of its network."""

import math
from typing import NamedTuple

import numpy as np

from diisjax.drawing.canvas import (
    NEGATIVE,
    OBSERVED,
    POSITIVE,
    Axis,
    Figure,
    finished,
    panels,
    percent,
    plain,
    pyplot,
)
from diisjax.families.answers.results import Centrality, edges_of, thetas_by_group
from diisjax.families.answers.table import AnswerTable
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.modelling.model import Model
from diisjax.priors.selection import Selection
from diisjax.results.simulating import model_of
from diisjax.runtime.errors import InputError
from diisjax.runtime.tables import interval_of
from diisjax.runtime.types import Bools, Floats

_DECISIVE = 10  # A Bayes factor.
_LONGEST_NAME = 12


class _Panel(NamedTuple):
    title: str
    weights: Floats
    is_shown: Bools
    is_sure: Bools


def draw_data(model: AnswerTable, axis: Axis) -> None:
    values, colours = np.asarray(model.data), pyplot().get_cmap("Greys").with_extremes(bad=OBSERVED)
    axis.imshow(
        values[np.argsort(np.nansum(values, 1))], colours, aspect="auto", interpolation="none"
    )
    axis.set_xticks(range(len(model.items)), list(map(plain, model.items)), rotation=90)
    axis.set_ylabel("respondents,\nby total score")


def _edges(title: str, values: Floats) -> _Panel:
    if (values == 0).any():
        share = np.mean(values != 0, 0)
        return _Panel(title, values.mean(0), share >= 0.5, share >= 0.9)
    sure = np.maximum((values > 0).mean(0), (values < 0).mean(0))
    return _Panel(title, values.mean(0), sure >= 0.5, sure >= 0.975)


def _by_evidence(model: Model, draws: Draws) -> list[_Panel]:
    if not isinstance(model.prior, Selection) or "interaction" not in model.prior.spikes:
        raise InputError("Evidence for edges needs SpikeAndSlab as the prior of interaction.")
    values, before = np.asarray(draws["interaction"]), model.prior.spikes["interaction"].probability
    share = np.mean(values != 0, 0)
    inside, outside = share * (1 - before), (1 - share) * before
    is_for, is_against = inside >= _DECISIVE * outside, outside > _DECISIVE * inside
    return [
        _Panel(f"Evidence for: Bayes factor above {_DECISIVE}", values.mean(0), is_for, is_for),
        _Panel("Neither", values.mean(0), ~is_for & ~is_against, is_for),
        _Panel(f"Evidence against: below 1/{_DECISIVE}", 0 * share, is_against, is_against),
    ]


def _items(draws: Draws) -> list[str]:
    labels = draws.labels["threshold"]
    count = round((1 + math.sqrt(1 + 8 * len(draws.labels["interaction"]))) / 2)
    return list(
        labels if len(labels) == count else dict.fromkeys(k.rpartition("=")[0] for k in labels)
    )


def _differences(draws: Draws) -> dict[str, np.ndarray]:
    """[draws, pairs] for each group but the first, with 0 for the pairs that do not differ."""
    pairs, found = draws.labels["interaction"], dict[str, np.ndarray]()
    values = np.asarray(draws["interaction_difference"])
    for label, column in zip(draws.labels["interaction_difference"], values.T, strict=True):
        pair = max((own for own in pairs if label.endswith(f": {own}")), key=len)
        group = label.removesuffix(f": {pair}")
        if group not in found:
            found[group] = np.zeros((len(values), len(pairs)))
        found[group][:, pairs.index(pair)] = column
    return found


def _groups(draws: Draws, model: Model | Fit | None) -> list[_Panel]:
    first, labels = np.asarray(draws["interaction"]), draws.labels
    if "interaction_difference" not in labels:
        return [_edges("", first)]
    by_group = _differences(draws)
    names, steps = ["first group", *by_group], np.array(list(by_group.values()))
    each = dict(zip(names, [first, *(first + steps)], strict=True))
    if model is not None:
        each = {name: edges_of(*own) for name, own in thetas_by_group(model, draws).items()}
    names = list(each)
    differences = [
        _edges(f"{name} - {names[0]}", own) for name, own in zip(names[1:], steps, strict=True)
    ]
    return [_edges(*pair) for pair in each.items()] + differences


def _layout(count: int, weights: Floats) -> Floats:
    import networkx as nx

    lengths = np.zeros((count, count))
    lengths[np.triu_indices(count, 1)] = 1 + 1.2 * (1 - weights / (weights.max() + 1e-300)) ** 2
    found = nx.kamada_kawai_layout(nx.from_numpy_array(lengths + lengths.T))
    return np.array([found[node] for node in range(count)])


def _draw(axis: Axis, panel: _Panel, places: Floats, names: list[str], widest: float) -> None:
    pairs = np.transpose(np.triu_indices(len(places), 1))
    for k in np.flatnonzero(panel.is_shown):
        weight, is_sure = panel.weights[k], panel.is_sure[k]
        axis.plot(
            *places[pairs[k]].T,
            "-" if is_sure else "--",
            color=POSITIVE if weight > 0 else NEGATIVE if weight < 0 else "0.6",
            linewidth=max(7 * abs(weight) / widest, 0.5),
            alpha=0.9 if is_sure else 0.35,
        )
    for place, name in zip(places, names, strict=True):
        box = {"boxstyle": "round,pad=0.4", "fc": "white"}
        axis.text(*place, plain(name), ha="center", va="center", bbox=box, fontsize="small")
    axis.update_datalim(places)
    axis.margins(0.1)
    axis.set_axis_off()
    axis.set_title(plain(panel.title, 50))


def network(draws: Draws, model: Model | Fit | None = None, *, evidence: bool = False) -> Figure:
    """A questionnaire's interactions, as qgraph draws them: blue if positive and red if not.

    An edge's width follows its posterior mean. It is dashed if its 95% interval holds 0. Under
    selection it is drawn if its probability is above 0.5, and dashed up to 0.9. Groups share one
    layout, beside their differences.

    Args:
        draws: of an `IsingNetwork` or an `OrdinalNetwork`, or a `Joint` of them.
        model: or its fit. It gives the first group's name, and the prior odds.
        evidence: whether to show apart the edges with evidence for, against and neither.
    """
    if "interaction" not in draws.labels or "threshold" not in draws.labels:
        raise InputError("This plot needs the draws of an IsingNetwork or an OrdinalNetwork.")
    if evidence and model is None:
        raise InputError("Bayes factors need the prior. Pass the model or its fit too.")
    shown = _by_evidence(model_of(model), draws) if evidence and model else _groups(draws, model)
    names, weights = _items(draws), np.max([np.abs(one.weights) * one.is_shown for one in shown], 0)
    figure, axes = panels(len(shown), 3)
    side = 5 + 0.08 * len(names)
    figure.set_size_inches(side * min(len(shown), 3), 0.9 * side * math.ceil(len(shown) / 3))
    if max(map(len, names)) > _LONGEST_NAME:
        key = "\n".join(plain(f"{k + 1}  {name}", 44) for k, name in enumerate(names))
        figure.set_figwidth(figure.get_figwidth() + 3.5)
        axes[min(len(shown), 3) - 1].annotate(
            key, (1.02, 1), xycoords="axes fraction", va="top", fontsize="small"
        )
        names = [str(k + 1) for k in range(len(names))]
    places = _layout(len(names), weights)
    for axis, panel in zip(axes, shown, strict=True):
        _draw(axis, panel, places, names, weights.max() + 1e-300)
    is_selected = any(
        (np.asarray(draws[k]) == 0).any() for k in draws if k.startswith("interaction")
    )
    rule = (
        "Selected: probability above 0.5; dashed up to 0.9"
        if is_selected
        else "Dashed: the 95% interval holds 0"
    )
    notes = [] if evidence else [rule]
    notes.append(f"Widest: {weights.max():.2f}")
    if not draws.report.ok:
        notes.append("NOT ok")
    return finished(figure, ". ".join(notes))


def centrality(found: Centrality, level: float = 0.95) -> Figure:
    """Each item's strength and expected influence, the strongest first."""
    order, (figure, axes) = np.argsort(-found.strength.mean(0)), panels(2)
    labels = [plain(found.items[k], 44) for k in order]
    figure.set_size_inches(9, 1.2 + 0.2 * sum(1.3 + label.count("\n") for label in labels))
    each = zip(
        axes, ("strength", "expected influence"), (found.strength, found.influence), strict=True
    )
    for axis, name, values in each:
        ends = np.quantile(values[:, order], list(interval_of(level).values()), axis=0)
        axis.hlines(range(len(order)), *ends, color=POSITIVE)
        axis.plot(values.mean(0)[order], range(len(order)), "ko", markersize=4)
        axis.set(xlabel=name, yticks=[], ylim=(len(order) - 0.5, -0.5))
    axes[0].set_yticks(range(len(order)), labels)
    return finished(figure, f"Means, with central {percent(level)} intervals")
