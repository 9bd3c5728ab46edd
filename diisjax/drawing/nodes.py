"""A network's ties and nodes, with the nodes coloured, sized and labelled by their attributes."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from diisjax.columns.column import Column
from diisjax.drawing.canvas import COLOURS, MISSING, SHAPES, Axis, add_key, key_entry, plain, pyplot
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Floats, Ints

_MOST_KINDS = 24  # That colours and shapes together can tell apart.
_MOST_CODES = 8  # Whole numbers with no more distinct values are coloured as categories.
_MOST_ARROWS = 1500


class Attribute(NamedTuple):
    name: str
    column: Column  # For the nodes of all the panels, so that those share their scales.


class Looks(NamedTuple):
    color: Attribute | None = None
    size: Attribute | None = None
    label: Attribute | None = None


def draw_ties(
    axis: Axis, ties: sparse.csr_array, places: Floats, is_directed: bool, largest: float = 1.0
) -> list[object]:
    """Widths follow the root of a tie's value, up to the `largest`. It gives legend entries."""
    cells = (ties if is_directed else sparse.triu(ties)).tocoo()
    is_seen, ends = ~np.isnan(cells.data), np.stack([places[cells.row], places[cells.col]], 1)
    lines = pyplot().matplotlib.collections.LineCollection
    width_of = lambda value: 0.8 if largest == 1 else 0.2 + 4 * np.sqrt(abs(value) / largest)  # noqa: E731
    style = {"colors": "0.6", "alpha": 0.7, "zorder": 1}
    axis.add_collection(lines(ends[is_seen], linewidths=width_of(cells.data[is_seen]), **style))
    if is_directed and 0 < is_seen.sum() <= _MOST_ARROWS:
        tails, heads = ends[is_seen].swapaxes(0, 1)
        axis.quiver(
            *(0.3 * tails + 0.7 * heads).T,
            *((heads - tails) / (np.linalg.norm(heads - tails, axis=1)[:, None] + 1e-300)).T,
            **{"units": "inches", "scale": 14, "width": 0.01, "headwidth": 5, "headlength": 7},
            headaxislength=6,
            angles="xy",
            color="0.45",
        )
    values = np.unique(np.ceil([largest / 10, largest / 2, largest])) if largest > 1 else ()
    entries = [key_entry(f"tie of {x:g}", color="0.6", linewidth=width_of(x)) for x in values]
    if not is_seen.all():
        unseen = {"color": MISSING, "linestyle": ":", "linewidth": 0.5, "alpha": 0.5}
        axis.add_collection(lines(ends[~is_seen], zorder=0, **unseen))
        entries.append(key_entry("not observed", **unseen | {"linewidth": 1, "alpha": 1}))
    return entries


def _areas(size: Attribute, usual: float) -> tuple[Floats, list[object]]:
    if size.column.has_levels or size.column.is_missing.any():
        raise InputError(f"size= needs a number for every node, and {size.name} has not.")
    values = np.asarray(size.column.values, float)

    def area_of(value: Floats) -> Floats:
        return usual * (0.3 + 3 * (value - values.min()) / (np.ptp(values) or 1))

    style = {"marker": "o", "linestyle": "", "color": "0.6"}
    entries = [
        key_entry(f"{size.name} {value:.3g}", markersize=area_of(value) ** 0.5, **style)
        for value in np.unique([values.min(), values.max()])
    ]
    return area_of(values), entries


def _is_a_scale(column: Column) -> bool:
    if column.has_levels:
        return False
    values = np.unique(column.values[~column.is_missing])
    return len(values) > _MOST_CODES or bool(np.any(values % 1))


def _kinds(color: Attribute) -> tuple[list[str], np.ndarray]:
    """The names of the kinds in order, and each node's."""
    column = color.column
    names = np.array(
        [f"{x:g}" if isinstance(x, float) else str(x) for x in column.to_objects()], object
    )
    names[column.is_missing] = "missing"
    order = np.argsort(column.values)
    kinds = list(dict.fromkeys(names[order]))
    if len(kinds) > _MOST_KINDS:
        raise InputError(
            f"{color.name} has {len(kinds)} values, and colours can tell only {_MOST_KINDS} apart. "
            "Pass it as label=, or merge some values."
        )
    return kinds, names


def draw_nodes(
    axis: Axis, places: Floats, looks: Looks, nodes: Ints, entries: list[object] | None
) -> None:
    """`nodes` are this panel's places in the attributes. With `entries` for the ties, which may be
    empty, the panel gets the legend."""
    usual, of_colours, has_key = min(70, 7000 / len(places)), [], entries is not None
    areas: Floats = np.full(len(places), usual)
    of_sizes: list[object] = []
    if looks.size is not None:
        areas, of_sizes = _areas(looks.size, usual)
        areas = areas[nodes]
    edge = {"edgecolors": "white", "linewidths": 0.4, "zorder": 2}
    if looks.color is None:
        axis.scatter(*places.T, areas, color=COLOURS[0], **edge)
    elif _is_a_scale(looks.color.column):
        values = np.where(looks.color.column.is_missing, np.nan, looks.color.column.values)
        scale = {"vmin": np.nanmin(values), "vmax": np.nanmax(values), "plotnonfinite": True}
        colours = pyplot().get_cmap("viridis").with_extremes(bad=MISSING)
        shown = axis.scatter(*places.T, areas, values[nodes], cmap=colours, **scale, **edge)
        if has_key:
            label = plain(looks.color.name)
            axis.figure.colorbar(shown, ax=axis, label=label, shrink=0.6, location="bottom")
    else:
        kinds, names = _kinds(looks.color)
        for k, kind in enumerate(kinds):
            style = {"color": COLOURS[k % len(COLOURS)], "marker": SHAPES[k % len(SHAPES)]}
            style = {"color": "0.8", "marker": "X"} if kind == "missing" else style
            is_in = names[nodes] == kind
            axis.scatter(*places[is_in].T, areas[is_in], **style, **edge)
            of_colours.append(key_entry(kind, linestyle="", **style))
    if looks.label is not None:
        labels = looks.label.column.to_objects()
        for place, node, area in zip(places, nodes, areas, strict=True):
            text = f"{labels[node]:g}" if isinstance(labels[node], float) else str(labels[node])
            above = {"xytext": (0, area**0.5 / 2 + 1), "textcoords": "offset points"}
            axis.annotate(plain(text, 16), place, ha="center", fontsize="x-small", **above)
    if has_key and of_colours and looks.color is not None:
        add_key(axis, of_colours, looks.color.name)
    if has_key and (others := [*of_sizes, *(entries or ())]):
        add_key(axis, others, is_lower=True)
    axis.set_aspect("equal")
    axis.set_axis_off()
