"""Pictures of a questionnaire's answers, and of its network."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from diisjax.drawing.abbreviations import abbreviated, cut_to
from diisjax.drawing.canvas import (
    NEGATIVE,
    POSITIVE,
    Axes,
    Axis,
    Figure,
    key_entry,
    panels,
    percent,
    plain,
    plain_labels,
)
from diisjax.drawing.data import draw_shades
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
_MOST_IN_FULL = 16  # Long names that have room beside a network without being abbreviated.
_NAMES_WIDTH = 260  # Points, which the items' names share under the picture of the data.
_UNSIGNED = "0.35"  # The grey of an edge that has no sign.


class _Panel(NamedTuple):
    title: str
    weights: Floats
    is_shown: Bools
    is_sure: Bools


def draw_data(model: AnswerTable, axis: Axis) -> None:
    values, label = np.asarray(model.data, float), "answer"
    if isinstance(model, MixedNetwork):
        values, label = values - np.fmin.reduce(values, 0), "answer, as a share of the item's range"
        values = values / (np.fmax.reduce(values, 0) + 1e-300)
    draw_shades(axis, values[np.argsort(np.nansum(values, 1))], label, "Greys", aspect="auto")
    # Each name gets one line, since a second would run into its neighbour.
    names = [plain(cut_to(name, 42), 42) for name in abbreviated(model.items, 26)]
    size = min(9, _NAMES_WIDTH / len(names))
    axis.set_xticks(range(len(names)), names, rotation=90, fontsize=size)
    axis.set_ylabel("respondents, by total score")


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


def _prior_inclusion(model: Model, name: str) -> dict[str, float]:
    """By the column of the draws, for each element of this parameter that may be 0."""
    if not isinstance(model.prior, Selection) or name not in model.prior.spikes:
        return {}
    known, spike = (
        {one.column: one.probability for one in candidates(model)},
        model.prior.spikes[name],
    )
    columns = next(p.columns for p in model.prior.parameters if p.name == name)
    chosen = [columns[element] for element in spike.chosen]
    return {
        column: known[chosen[first]] for column, first in zip(chosen, spike.firsts, strict=True)
    }


def _evidence(subject: str, values: Floats, before: Floats) -> list[_Panel]:
    """`before` is each edge's prior probability, or NaN for one that is not in question."""
    share = np.mean(values != 0, 0)
    inside, outside = share * (1 - before), (1 - share) * before
    is_for, is_against = inside >= _DECISIVE * outside, outside > _DECISIVE * inside
    is_open = ~is_for & ~is_against & ~np.isnan(before)
    return [
        _Panel(f"{subject}: evidence for", values.mean(0), is_for, is_for),
        _Panel(f"{subject}: undecided", values.mean(0), is_open, is_for),
        _Panel(f"{subject}: evidence against", 0 * share, is_against, is_against),
    ]


def _by_evidence(model: Model, draws: Draws) -> list[_Panel]:
    """A row of panels for the edges, and one for each later group's differences from the first."""
    of_edges = _prior_inclusion(model, "interaction")
    of_differences = _prior_inclusion(model, "interaction_difference")
    if not of_edges and not of_differences:
        raise InputError(
            "Evidence for edges needs SpikeAndSlab as the prior of interaction, or of "
            "interaction_difference."
        )
    (first, (own, theta)), *others = thetas_by_group(model, draws).items()
    every = own.prior.parameters[-1].labels or ()
    labels = [every[k] for k in np.unique(own.layout.pairs, return_index=True)[1]]
    found = []
    if of_edges:
        values = edges_of(own, theta)
        before = np.array([of_edges.get(f"interaction[{label}]", 1.0) for label in labels])
        has_differences = "interaction_difference" in draws.labels
        subject = f"Edges in {first}" if has_differences else "Edges"
        found += _evidence(subject, values, before)
    for name, (_, its_theta) in others if of_differences else ():
        values = edges_of(own, its_theta - theta)
        columns = [f"interaction_difference[{name}: {label}]" for label in labels]
        before = np.array([of_differences.get(column, np.nan) for column in columns])
        found += _evidence(f"Difference of {name} from {first}", values, before)
    return found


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


def _key(draws: Draws, widest: float, is_evidence: bool, has_signs: bool) -> list[object]:
    entries = [
        key_entry("positive", color=POSITIVE, linewidth=3),
        key_entry("negative", color=NEGATIVE, linewidth=3),
        key_entry(f"a size of {widest:.2g}", color="0.6", linewidth=7),
    ]
    if not has_signs:
        entries.append(
            key_entry(
                "largest contrast between a nominal item's levels", color=_UNSIGNED, linewidth=3
            )
        )
    is_selected = any(
        (np.asarray(draws[k]) == 0).any() for k in draws if k.startswith("interaction")
    )
    doubt = "included with probability 0.5 to 0.9" if is_selected else "its 95% interval holds 0"
    return entries + [key_entry(doubt, color="0.6", linestyle="--")] * (not is_evidence)


def network(
    draws: Draws, model: Model | Fit | None = None, *, evidence: bool = False, axes: Axes = None
) -> Figure:
    """A questionnaire's interactions, as qgraph draws them: blue if positive and orange if not.

    An edge's width follows its posterior mean. It is dashed if its 95% interval holds 0. Under
    selection it is drawn if its probability is above 0.5, and dashed up to 0.9. Groups share one
    layout, beside their differences. A nominal item's edge has no sign, and is grey.

    Args:
        draws: of a questionnaire, or of a `Joint` of them.
        model: or its fit. It gives the first group's name, the prior odds, and the units and levels
            of a `MixedNetwork`'s items.
        evidence: whether to show apart the edges with a Bayes factor above 10, those below 1/10,
            and the rest. Groups get the same for each difference.
        axes: Matplotlib axes to draw on, one for each panel.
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
    side, has_long_names = 5 + 0.08 * len(names), max(map(len, names)) > _LONGEST_NAME
    canvas = panels(
        len(shown), axes, 3, (side + 3.5 * has_long_names / min(len(shown), 3), 0.9 * side)
    )
    if has_long_names:
        listed = abbreviated(names, 40) if len(names) > _MOST_IN_FULL else names
        key = "\n".join(plain(f"{k + 1}  {name}", 44) for k, name in enumerate(listed))
        last = max(canvas.axes, key=lambda axis: axis.get_position().x1)
        last.annotate(key, (1.02, 1), xycoords="axes fraction", va="top", fontsize="small")
        names = [str(k + 1) for k in range(len(names))]
    places = _layout(len(names), weights)
    for axis, panel in zip(canvas.axes, shown, strict=True):
        _draw(axis, panel, places, names, weights.max() + 1e-300, is_signed)
    canvas.legend(_key(draws, weights.max(), evidence, bool(is_signed.all())))
    notes = [f"Evidence: a Bayes factor above {_DECISIVE}, or below 1/{_DECISIVE}"] * evidence
    return canvas.finished(". ".join(notes + ["NOT ok"] * (not draws.report.ok)))


def centrality(found: Centrality, level: float = 0.95, *, axes: Axes = None) -> Figure:
    """Each item's measures of centrality, in the order of the first one.

    Args:
        found: the result of `analysis.centrality`.
        level: of the intervals.
        axes: Matplotlib axes to draw on, one for each measure.
    """
    each = {MEASURES[name]: found.values_of(name) for name in found.measures}
    order = np.argsort(-next(iter(each.values())).mean(0))
    labels = plain_labels([found.items[k] for k in order], 44)
    height = 1.2 + 0.2 * sum(1.3 + label.count("\n") for label in labels)
    canvas = panels(len(each), axes, len(each), (2.5 + 4 / len(each), height))
    for axis, (name, values) in zip(canvas.axes, each.items(), strict=True):
        ends = np.quantile(values[:, order], list(interval_of(level).values()), axis=0)
        axis.hlines(range(len(order)), *ends, color=POSITIVE)
        axis.plot(values.mean(0)[order], range(len(order)), "ko", markersize=4)
        axis.set(xlabel=name, yticks=[], ylim=(len(order) - 0.5, -0.5))
    canvas.axes[0].set_yticks(range(len(order)), labels)
    return canvas.finished(f"Means, with central {percent(level)} intervals")
