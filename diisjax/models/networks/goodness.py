"""The histograms by which statnet's users judge a fit."""

from typing import Any

import numpy as np
from scipy import sparse

from diisjax.models.networks import views
from diisjax.models.networks.neighbours import IN, OUT

_MOST_SOURCES = 500  # In a larger network, distances are counted from this many nodes and scaled.


def histograms(adjacency: Any, directed: bool, modes: np.ndarray | None) -> dict[str, np.ndarray]:
    """Distances stop at n - 1; pairs that no path joins are counted at 0."""
    from scipy.sparse.csgraph import shortest_path

    view = views.Sparse(sparse.csr_array(adjacency, dtype=int), directed)
    (out_degree, in_degree), count = view.degrees(), adjacency.shape[0]
    degrees = {"degree": out_degree}
    if directed:
        degrees = {"out-degree": out_degree, "in-degree": in_degree}
    elif modes is not None:
        degrees = {f"degree in mode {mode + 1}": out_degree[modes == mode] for mode in (0, 1)}
    found = {name: np.bincount(values, minlength=count) for name, values in degrees.items()}
    once, (with_tie, every) = 1 if directed else 2, view.partner_counts(OUT, IN)
    if modes is None:
        found["edgewise shared partners"] = with_tie[:count] // once
    else:
        found["dyadwise shared partners"] = every[:count] // once
    sources = np.linspace(0, count - 1, min(count, _MOST_SOURCES)).astype(int)
    distances = shortest_path(view.ties, unweighted=True, indices=sources)
    steps = np.bincount(
        np.nan_to_num(distances[distances > 0], posinf=0).astype(int), minlength=count
    )
    return found | {
        "distance (0: no path)": np.rint(steps * count / len(sources) / once).astype(int)
    }
