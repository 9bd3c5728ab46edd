"""Pictures of the forms of data that several families have."""

from typing import TYPE_CHECKING

import numpy as np

from diisjax.drawing.canvas import (
    OBSERVED,
    Axis,
    pyplot,
)
from diisjax.modelling.model import Model

if TYPE_CHECKING:
    from networkx import Graph

MOST_NODES = 2000  # In a report's picture of a graph. More take long to lay out, and form a blot.


def draw_array(model: Model, axis: Axis, colour_map: str = "Greys") -> None:
    """A matrix as an image, with its missing values in orange, and other data as a series."""
    values = np.asarray(model.data)
    if values.ndim == 2:
        colours = pyplot().get_cmap(colour_map).with_extremes(bad=OBSERVED)
        axis.imshow(values, colours, interpolation="none")
        axis.locator_params(integer=True)
    else:
        axis.plot(values.ravel(), ".")
        axis.set(xlabel="index", ylabel="value")


def draw_graph(axis: Axis, graph: "Graph", **style: object) -> None:
    import networkx as nx

    layout = nx.spring_layout(graph, seed=0) if len(graph) < 500 else nx.spectral_layout(graph)
    size = min(60, 6000 / len(graph))
    nx.draw_networkx(
        graph, layout, ax=axis, with_labels=False, node_size=size, edge_color="0.7", **style
    )
    axis.set_axis_off()
