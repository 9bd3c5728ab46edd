"""The histograms by which statnet's users judge a fit."""

import numpy as np
from scipy import sparse

from diisjax.families.networks import triads, views
from diisjax.families.networks.neighbours import IN, OUT
from diisjax.families.networks.space import DyadSpace
from diisjax.runtime.types import Floats

_MOST_SOURCES = 500  # In a larger network, distances are counted from this many nodes and scaled.


def _distances(space: DyadSpace, ties: sparse.csr_array) -> np.ndarray:
    """They stop at n - 1. Pairs that no path joins are counted at 0."""
    from scipy.sparse.csgraph import shortest_path

    sizes = np.array(space.sizes or [space.nodes])
    sources = np.linspace(0, space.nodes - 1, min(space.nodes, _MOST_SOURCES)).astype(int)
    found = shortest_path(ties, unweighted=True, indices=sources)
    steps = np.bincount(found[np.isfinite(found)].astype(int), minlength=space.largest)
    steps[0] = np.repeat(sizes, sizes)[sources].sum() - steps.sum()
    return np.rint(steps * space.nodes / len(sources) / (1 if space.directed else 2)).astype(int)


def histograms(space: DyadSpace, adjacency: sparse.csr_array) -> dict[str, Floats]:
    view, count = views.Sparse(space, sparse.csr_array(adjacency, dtype=int)), space.largest
    (out_degree, in_degree), modes = view.degrees(), space.modes
    degrees = {"degree": out_degree}
    if space.directed:
        degrees = {"out-degree": out_degree, "in-degree": in_degree}
    elif modes is not None:
        degrees = {f"degree in mode {mode + 1}": out_degree[modes == mode] for mode in (0, 1)}
    found: dict[str, Floats] = {
        name: np.bincount(values, minlength=count) for name, values in degrees.items()
    }
    once, (with_tie, every) = 1 if space.directed else 2, view.partner_counts(OUT, IN)
    if modes is None:
        found["edgewise shared partners"] = with_tie[:count] // once
    found["dyadwise shared partners"] = every[:count] // once
    found["distance (0: no path)"] = _distances(space, view.ties)
    if modes is None:
        types = triads.TYPES if space.directed else triads.UNDIRECTED
        found["triad census"] = np.rint(view.over_triads(triads.table_of(types))).astype(int)
    return found
