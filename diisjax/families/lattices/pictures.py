"""Pictures of values at sites, and of the labels that lie under an image."""

import functools

import numpy as np

from diisjax.columns.column import Column
from diisjax.drawing.canvas import (
    COLOURS,
    MISSING,
    SIMULATED,
    Axes,
    Axis,
    Figure,
    add_key,
    panels,
    pyplot,
)
from diisjax.drawing.data import Marking, Panels, draw_cells, draw_shades, swatches
from diisjax.drawing.layouts import MOST_NODES, layout
from diisjax.drawing.maps import draw_map, read_places
from diisjax.drawing.nodes import Attribute, Looks, draw_nodes, draw_ties
from diisjax.families.lattices.correlograms import adjacency_of
from diisjax.families.lattices.hidden_potts import HiddenPotts
from diisjax.families.lattices.sited import SitedModel
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import on_host
from diisjax.runtime.types import Floats, Ints


def _colours_for(values: Floats) -> dict[float, object]:
    """Infinity stands for a missing value."""
    found = np.unique(values[np.isfinite(values)]).tolist()
    colours: list[object] = [colour for colour in COLOURS if colour != MISSING]
    if set(found) <= {-1, 0, 1} and len(found) < 3:
        colours = [COLOURS[0] if value > 0 else "0.87" for value in found]
    elif len(found) > len(colours):
        colours = list(pyplot().get_cmap("viridis")(np.linspace(0, 1, len(found))))
    return dict(zip(found, colours, strict=False)) | {np.inf: MISSING}


def _draw_image(model: HiddenPotts, places: np.ndarray | None, axis: Axis) -> None:
    values, name = np.asarray(model.data), "first channel" if model.channels > 1 else "value"
    if places is not None:
        shown = draw_map(axis, places, array=model.pixels[:, 0], cmap="cividis")
        axis.figure.colorbar(shown, ax=axis, label=name)
    elif model.sites.lattice is None:
        axis.hist(model.pixels[:, 0], 60, color=SIMULATED)
        axis.set(xlabel=name, ylabel="sites")
    else:
        if model.channels == 3:
            low, high = np.nanmin(values), np.nanmax(values)
            axis.imshow(np.nan_to_num((values - low) / (high - low), nan=1), interpolation="none")
        else:
            first = values.reshape(*model.sites.lattice, -1)[..., 0]
            is_inside = ~np.isnan(model.with_blanks(np.zeros(first.shape)))
            draw_shades(axis, first, name, "gray", np.isnan(first) & is_inside)
        axis.set(xlabel="column", ylabel="row")


def _draw_sites(model: SitedModel, places: np.ndarray | None, axis: Axis) -> None:
    values = np.asarray(model.data, float)
    marked = values if model.unseen is None else np.where(model.unseen, np.inf, values)
    colours = _colours_for(marked)
    if model.sites.lattice is not None:
        draw_cells(axis, marked.reshape(model.sites.lattice), colours)
    elif places is not None:
        draw_map(axis, places, facecolor=[colours[value] for value in marked])
        add_key(axis, swatches(marked, colours), "value")
    else:
        ties = adjacency_of(model.sites)
        places, looks = layout(ties), Looks(Attribute("value", Column.of(values, "y")))
        draw_nodes(
            axis, places, looks, np.arange(len(places)), draw_ties(axis, ties, places, False)
        )


def data_panels(model: SitedModel, marking: Marking) -> Panels:
    model = on_host(model)
    marking.allow_only(model, ["places"] if model.sites.lattice is None else [])
    places = getattr(model, "coordinates", None) if marking.places is None else marking.places
    if places is not None:
        places = read_places(places, len(model.sites.slot_of_site))
    if isinstance(model, HiddenPotts):
        return {"": functools.partial(_draw_image, model, places)}
    return {"": functools.partial(_draw_sites, model, places)}


def is_quick_to_draw(model: SitedModel) -> bool:
    is_a_graph = model.sites.lattice is None and getattr(model, "coordinates", None) is None
    is_small = len(model.sites.slot_of_site) <= MOST_NODES
    return isinstance(model, HiddenPotts) or not is_a_graph or is_small


def labels(images: Ints, *, axes: Axes = None) -> Figure:
    """Each pixel's likeliest label, and its posterior probability.

    Args:
        images: the images of labels that `impute` gives for a `HiddenPotts` model.
        axes: two Matplotlib axes to draw on.
    """
    images = np.asarray(images, float)
    if images.ndim != 3:
        raise InputError("Pass the images that diisjax.impute gives for a lattice.")
    found, outside = np.unique(images[~np.isnan(images)]), np.isnan(images[0])
    shares = np.array([(images == label).mean(0) for label in found])
    canvas = panels(2, axes, size=(5, 4.2))
    left, right = canvas.axes
    likeliest = np.where(outside, np.nan, found[shares.argmax(0)])
    draw_cells(left, likeliest, _colours_for(found), "label")
    surety = np.where(outside, np.nan, shares.max(0))
    shown = right.imshow(surety, "cividis", vmin=1 / len(found), vmax=1, interpolation="none")
    right.figure.colorbar(shown, ax=right, label="probability", shrink=0.8)
    left.set_title("Likeliest label")
    right.set(title="Its posterior probability", xlabel="column", ylabel="row")
    return canvas.finished()
