"""Places for nodes that have no coordinates."""

import numpy as np
from scipy import sparse

MOST_NODES = 2000  # In a report's picture of a graph. More take long to lay out, and form a blot.
_MOST_REFINED = 400  # Nodes up to which all their distances are fitted.
_LANDMARKS = 50


def _of_component(ties: sparse.csr_array) -> np.ndarray:
    """Distances in the picture follow those in the graph, with a tie about one unit long.

    The start is Brandes and Pich's pivot scaling, which recovers a map's shape from its
    neighbours. A small graph is then refined by Kamada and Kawai's method.
    """
    import networkx as nx
    from scipy.sparse.csgraph import shortest_path

    count = ties.shape[0]
    if count < 3:
        return np.eye(2)[:count] * 0.7
    landmarks = np.linspace(0, count - 1, min(count, _LANDMARKS)).astype(int)
    squares = shortest_path(ties, unweighted=True, indices=landmarks).T ** 2
    squares = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    vectors, values, _ = np.linalg.svd(squares, full_matrices=False)
    places = vectors[:, :2] * np.sqrt(values[:2])
    # Nodes with the same neighbours would otherwise lie on top of each other.
    places += np.random.default_rng(0).normal(0, 0.02 * places.std(), places.shape)
    if count <= _MOST_REFINED:
        graph = nx.from_scipy_sparse_array(ties)
        found = nx.kamada_kawai_layout(graph, pos=dict(enumerate(places)), weight=None)
        places = np.array([found[node] for node in range(count)])
    tails, heads = ties.nonzero()
    length = np.linalg.norm(places[tails] - places[heads], axis=1).mean()
    width = np.ptp(places, axis=0).max()
    return places / min(length, width / (0.5 * count**0.5))  # A dense graph needs more room.


def layout(ties: sparse.csr_array) -> np.ndarray:
    """[nodes, 2]. The connected components stand in rows, from the largest down."""
    from scipy.sparse.csgraph import connected_components

    joined = sparse.csr_array((abs(ties) + abs(ties.T)) > 0, dtype=float)
    joined.indices, joined.indptr = np.int32(joined.indices), np.int32(joined.indptr)
    component = connected_components(joined)[1]
    members = [np.flatnonzero(component == k) for k in np.argsort(-np.bincount(component))]
    each = [_of_component(joined[nodes][:, nodes]) for nodes in members]
    gap = max(0.6, np.ptp(each[0], axis=0).max() / 16)
    boxes = np.array([np.ptp(own, axis=0) for own in each]) + gap
    width = max(boxes[:, 0].max(), 1.1 * boxes.prod(1).sum() ** 0.5)
    places, left, top, height = np.zeros((len(component), 2)), 0.0, 0.0, 0.0
    for nodes, own, box in zip(members, each, boxes, strict=True):
        if left + box[0] > width or box[1] < height / 4:
            left, top, height = 0.0, top - height, 0.0
        places[nodes] = own - own.min(0) + np.array([left, top - box[1]])
        left, height = left + box[0], max(height, box[1])
    return places
