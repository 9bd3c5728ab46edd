"""Pictures of values at sites, and of the labels that lie under an image."""

import numpy as np

from diisjax.drawing.canvas import (
    OBSERVED,
    SIMULATED,
    Axis,
    Figure,
    panels,
    pyplot,
)
from diisjax.drawing.data import MOST_NODES, draw_array, draw_graph
from diisjax.families.lattices.autologistic import Autologistic
from diisjax.families.lattices.hidden_potts import HiddenPotts
from diisjax.families.lattices.potts import Potts
from diisjax.modelling.model import Model
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Ints


def _draw_image(model: HiddenPotts, axis: Axis) -> None:
    values = np.asarray(model.data)
    if model.sites.lattice is None:
        axis.hist(model.pixels[:, 0], 60, color=SIMULATED)
        axis.set(xlabel="first channel" if model.channels > 1 else "value", ylabel="sites")
    elif model.channels == 3:
        low, high = np.nanmin(values), np.nanmax(values)
        axis.imshow(np.nan_to_num((values - low) / (high - low), nan=1), interpolation="none")
    else:
        axis.imshow(values.reshape(*model.sites.lattice, -1)[..., 0], "gray", interpolation="none")


def _draw_sites(model: Autologistic, axis: Axis) -> None:
    import networkx as nx

    values = np.asarray(model.spins)
    own, other, real = model.sites.pairs(np.arange(len(values)))
    graph = nx.empty_graph(len(values))
    graph.add_edges_from(zip(np.broadcast_to(own, real.shape)[real], other[real], strict=True))
    draw_graph(
        axis, graph, node_color=np.select([values > 0, values < 0], [OBSERVED, "#3182bd"], "0.8")
    )


def draw_data(model: Model, axis: Axis) -> None:
    if isinstance(model, HiddenPotts):
        _draw_image(model, axis)
    elif isinstance(model, Autologistic):
        _draw_sites(model, axis)
    else:
        draw_array(model, axis, "viridis" if isinstance(model, Potts) else "Greys")


def is_quick_to_draw(model: Model) -> bool:
    return not isinstance(model, Autologistic) or bool(
        model.display.value_count() <= MOST_NODES / 2
    )


def labels(images: Ints) -> Figure:
    """From `impute`'s label images: each pixel's likeliest label, and how sure it is."""
    images = np.asarray(images, float)
    if images.ndim != 3:
        raise InputError("Pass the images that diisjax.impute gives for a lattice.")
    found, outside = np.unique(images[~np.isnan(images)]), np.isnan(images[0])
    shares = np.array([(images == label).mean(0) for label in found])
    figure, (left, right) = panels(2)
    figure.set_size_inches(10, 4.2)
    shown = left.imshow(
        np.where(outside, np.nan, found[shares.argmax(0)]),
        pyplot().get_cmap("viridis", len(found)),
        interpolation="none",
    )
    figure.colorbar(shown, ticks=found)
    figure.colorbar(
        right.imshow(
            np.where(outside, np.nan, shares.max(0)),
            "magma",
            vmin=1 / len(found),
            vmax=1,
            interpolation="none",
        )
    )
    left.set_title("Likeliest label")
    right.set_title("Its posterior probability")
    return figure
