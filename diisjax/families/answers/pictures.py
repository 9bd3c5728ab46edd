"""Pictures of a questionnaire's answers, and of its network."""

import itertools
import math
from collections.abc import Mapping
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
from diisjax.families.answers.centralities import MEASURES, Centrality
from diisjax.families.answers.edges import edges_of, has_sign, thetas_by_group
from diisjax.families.answers.mixed_network import HALF_SDS, MEASUREMENTS, MixedNetwork
from diisjax.families.answers.table import AnswerTable
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.modelling.model import Model
from diisjax.priors.selection import Selection
from diisjax.results.inclusion import candidates
from diisjax.results.simulating import model_of
from diisjax.runtime.errors import InputError
from diisjax.runtime.tables import interval_of
from diisjax.runtime.types import Bools, Floats

_DECISIVE = 10  # A Bayes factor.
_LONGEST_NAME = 12
_UNSIGNED = "0.35"  # The grey of an edge that has no sign.


class _Panel(NamedTuple):
    title: str
    weights: Floats
    is_shown: Bools
    is_sure: Bools


def draw_data(model: AnswerTable, axis: Axis) -> None:
    values, colours = np.asarray(model.data), pyplot().get_cmap("Greys").with_extremes(bad=OBSERVED)
    if isinstance(model, MixedNetwork):  # Each item is shaded over its own range.
        values = values - np.fmin.reduce(values, 0)
        values = values / (np.fmax.reduce(values, 0) + 1e-300)
    axis.imshow(
        values[np.argsort(np.nansum(values, 1))], colours, aspect="auto", interpolation="none"
    )
    axis.set_xticks(range(len(model.items)), list(map(plain, model.items)), rotation=90)
    axis.set_ylabel("respondents,\nby total score")


def _in_sd(axis: Axis, bins: int) -> None:
    ticks = np.arange(0, bins, 2)
    axis.set_xticks(ticks, [f"{(tick - HALF_SDS) // 2}" for tick in ticks])


HISTOGRAM_AXES = {MEASUREMENTS: _in_sd}


def _edges(title: str, values: Floats) -> _Panel:
    if (values == 0).any():
        share = np.mean(values != 0, 0)
        return _Panel(title, values.mean(0), share >= 0.5, share >= 0.9)
    sure = np.maximum((values > 0).mean(0), (values < 0).mean(0))
    return _Panel(title, values.mean(0), sure >= 0.5, sure >= 0.975)


def _by_evidence(model: Model, draws: Draws) -> list[_Panel]:
    if not isinstance(model.prior, Selection) or "interaction" not in model.prior.spikes:
        raise InputError("Evidence for edges needs SpikeAndSlab as the prior of interaction.")
    own, theta = next(iter(thetas_by_group(model, draws).values()))
    values, known = edges_of(own, theta), {one.column: one for one in candidates(model)}
    columns = own.prior.parameters[-1].columns
    firsts = np.unique(own.layout.pairs, return_index=True)[1]
    spike = model.prior.spikes["interaction"]
    leaders = dict(zip(spike.chosen, np.array(spike.chosen)[spike.firsts], strict=True))
    before = np.array(
        [known[columns[leaders[k]]].probability if k in leaders else 1 for k in firsts]
    )
    share = np.mean(values != 0, 0)
    inside, outside = share * (1 - before), (1 - share) * before
    is_for, is_against = inside >= _DECISIVE * outside, outside > _DECISIVE * inside
    return [
        _Panel(f"Evidence for: Bayes factor above {_DECISIVE}", values.mean(0), is_for, is_for),
        _Panel("Neither", values.mean(0), ~is_for & ~is_against, is_for),
        _Panel(f"Evidence against: below 1/{_DECISIVE}", 0 * share, is_against, is_against),
    ]


def _items(draws: Draws) -> list[str]:
    """From the labels of the pairs alone. A name may itself hold a colon."""
    pairs = draws.labels["interaction"]
    count = round((1 + math.sqrt(1 + 8 * len(pairs))) / 2)
    has_blocks = any(p.name == "interaction" and p.blocks for p in draws.parameters)
    for place in (k for k, mark in enumerate(pairs[0]) if mark == ":" and not has_blocks):
        names = [pairs[0][:place], *(pair[place + 1 :] for pair in pairs[: count - 1])]
        if tuple(map(":".join, itertools.combinations(names, 2))) == pairs:
            return names
    raise InputError(
        "The edges of a nominal item cannot be drawn from draws alone. Pass model= too."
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
    """Each group's network, and then its difference from the first."""
    if model is None:
        first: Floats = np.asarray(draws["interaction"])
        steps: Mapping[str, Floats] = (
            _differences(draws) if "interaction_difference" in draws.labels else {}
        )
        each = {"first group": first} | {name: first + own for name, own in steps.items()}
    else:
        (own, theta), *_ = (by_group := thetas_by_group(model, draws)).values()
        each = {name: edges_of(*its) for name, its in by_group.items()}
        steps = {name: edges_of(own, its - theta) for name, (_, its) in [*by_group.items()][1:]}
    (first_name, first), *_ = each.items()
    if "interaction_difference" not in draws.labels:
        return [_edges("", first)]
    differences = [_edges(f"{name} - {first_name}", step) for name, step in steps.items()]
    return [_edges(*pair) for pair in each.items()] + differences


def _layout(count: int, weights: Floats) -> Floats:
    import networkx as nx

    lengths = np.zeros((count, count))
    lengths[np.triu_indices(count, 1)] = 1 + 1.2 * (1 - weights / (weights.max() + 1e-300)) ** 2
    found = nx.kamada_kawai_layout(nx.from_numpy_array(lengths + lengths.T))
    return np.array([found[node] for node in range(count)])


def _draw(
    axis: Axis, panel: _Panel, places: Floats, names: list[str], widest: float, is_signed: Bools
) -> None:
    pairs = np.transpose(np.triu_indices(len(places), 1))
    for k in np.flatnonzero(panel.is_shown):
        weight, is_sure = panel.weights[k], panel.is_sure[k]
        colour = (POSITIVE if weight > 0 else NEGATIVE) if is_signed[k] else _UNSIGNED
        axis.plot(
            *places[pairs[k]].T,
            "-" if is_sure else "--",
            color=colour if weight else "0.6",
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
    layout, beside their differences. A nominal item's edge has no sign, and is grey.

    Args:
        draws: of a questionnaire, or of a `Joint` of them.
        model: or its fit. It gives the first group's name, the prior odds, and the units and levels
            of a `MixedNetwork`'s items.
        evidence: whether to show apart the edges with evidence for, against and neither.
    """
    if "interaction" not in draws.labels or not {"threshold", "location"} & set(draws.labels):
        raise InputError("This plot needs the draws of a questionnaire, such as an IsingNetwork.")
    if evidence and model is None:
        raise InputError("Bayes factors need the prior. Pass the model or its fit too.")
    is_signed: Bools
    if model is None:
        names, is_signed = _items(draws), np.ones(len(draws.labels["interaction"]), bool)
    else:
        own = next(iter(thetas_by_group(model, draws).values()))[0]
        names, is_signed = list(own.items), has_sign(own)
    shown = _by_evidence(model_of(model), draws) if evidence and model else _groups(draws, model)
    weights = np.max([np.abs(one.weights) * one.is_shown for one in shown], 0)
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
        _draw(axis, panel, places, names, weights.max() + 1e-300, is_signed)
    is_selected = any(
        (np.asarray(draws[k]) == 0).any() for k in draws if k.startswith("interaction")
    )
    rule = (
        "Selected: probability above 0.5; dashed up to 0.9"
        if is_selected
        else "Dashed: the 95% interval holds 0"
    )
    notes = [] if evidence else [rule]
    if not is_signed.all():
        notes.append("Grey: the largest contrast between a nominal item's levels")
    notes.append(f"Widest: {weights.max():.2f}")
    if not draws.report.ok:
        notes.append("NOT ok")
    return finished(figure, ". ".join(notes))


def centrality(found: Centrality, level: float = 0.95) -> Figure:
    """Each item's measures of centrality, in the order of the first one."""
    each = {MEASURES[name]: found.values_of(name) for name in found.measures}
    order, (figure, axes) = (
        np.argsort(-next(iter(each.values())).mean(0)),
        panels(len(each), len(each)),
    )
    labels = [plain(found.items[k], 44) for k in order]
    height = 1.2 + 0.2 * sum(1.3 + label.count("\n") for label in labels)
    figure.set_size_inches(4 + 2.5 * len(each), height)
    for axis, (name, values) in zip(axes, each.items(), strict=True):
        ends = np.quantile(values[:, order], list(interval_of(level).values()), axis=0)
        axis.hlines(range(len(order)), *ends, color=POSITIVE)
        axis.plot(values.mean(0)[order], range(len(order)), "ko", markersize=4)
        axis.set(xlabel=name, yticks=[], ylim=(len(order) - 0.5, -0.5))
    axes[0].set_yticks(range(len(order)), labels)
    return finished(figure, f"Means, with central {percent(level)} intervals")
