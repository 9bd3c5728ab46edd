"""The functions of distance by which spatstat's users judge a fit.

Neither corrects for the edge: the observed and the simulated patterns end at the same window.
"""

import numpy as np

from diisjax.runtime.types import Floats

_DISTANCES = 50
_MOST_NEIGHBOURS = 200  # Of a typical point, at the largest distance.


def curves(
    points: np.ndarray, sides: Floats, area: float, observed: int
) -> dict[str, tuple[Floats, Floats]]:
    from scipy.spatial import KDTree

    count, spacing = len(points), (area / max(observed, 1)) ** 0.5
    far = np.linspace(
        0, min(sides.min() / 4, spacing * (_MOST_NEIGHBOURS / np.pi) ** 0.5), _DISTANCES
    )
    near = np.linspace(0, 1.5 * spacing, _DISTANCES)
    besag, nearest = np.zeros(_DISTANCES), np.zeros(_DISTANCES)
    if count > 1:
        tree = KDTree(points)
        pairs = tree.count_neighbors(tree, far) - count
        besag = np.sqrt(area * pairs / (count * (count - 1) * np.pi))
        nearest = np.searchsorted(np.sort(tree.query(points, 2)[0][:, 1]), near, "right") / count
    return {"L(r) - r": (far, besag - far), "nearest neighbour within r": (near, nearest)}
