"""Pictures of a network, and the axes of its goodness-of-fit plots."""

import numpy as np

from diisjax.drawing.canvas import (
    Axis,
)
from diisjax.drawing.data import MOST_NODES, draw_graph
from diisjax.families.networks.model import ERGM
from diisjax.families.networks.several import side_by_side
from diisjax.families.networks.triads import TYPES


def draw_data(model: ERGM, axis: Axis) -> None:
    import networkx as nx
    from scipy import sparse

    kind, ties = nx.DiGraph if model.space.directed else nx.Graph, model.data
    ties = side_by_side(list(ties.values())) if isinstance(ties, dict) else ties
    values = abs(sparse.csr_array(ties, dtype=float))
    values.data[np.isnan(values.data)] = 0
    values.eliminate_zeros()
    graph = nx.from_scipy_sparse_array(values, create_using=kind)
    widths = np.sqrt([value for *_, value in graph.edges(data="weight")])  # Counts are skewed.
    draw_graph(axis, graph, width=widths / np.mean(widths) if len(widths) else 1.0)


def is_quick_to_draw(model: ERGM) -> bool:
    return bool(model.display.value_count() <= MOST_NODES**2 / 2)


def _on_log_scale(axis: Axis, bins: int) -> None:
    """In a sparse network, the first count dwarfs the others."""
    axis.set_yscale("symlog")
    axis.set_ylim(bottom=0)


def _by_type_of_triad(axis: Axis, bins: int) -> None:
    _on_log_scale(axis, bins)
    if bins == len(TYPES):
        shown = len(axis.lines[0].get_xdata())  # Empty bins at the end are left off.
        axis.set_xticks(np.arange(shown), TYPES[:shown], rotation=90)
    else:
        axis.set_xlabel("triad census, by the number of ties")


HISTOGRAM_AXES = {"dyadwise shared partners": _on_log_scale, "triad census": _by_type_of_triad}
