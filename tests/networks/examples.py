"""Small made-up networks, and every network on a few nodes."""

import itertools

import numpy as np

from diisjax import models

NODES = {"g": list("abaabcab"), "h": list("xxyyxyxy"), "z": [1, 2, 4, 3, 2, 1, 5, 2]}
GAP = np.abs(np.subtract.outer(range(8), range(8)))


def counts(kind):
    """Eight nodes, of which the first five are one mode if there are two."""
    i, j = np.indices((8, 8))
    values = (3 * i * i + 5 * j + i * j) % 7 * ((i + 2 * j) % 4 > 0) * (i != j)
    if kind != "directed":
        values = np.triu(values) + np.triu(values).T
    return values * ((i < 5) != (j < 5)) if kind == "two-mode" else values


def example(kind, formula, is_valued=True, **options):
    options |= {"response": "count"} if is_valued else {}
    options |= {"bipartite": "mode"} if kind == "two-mode" else {}
    values = counts(kind) if is_valued else 1 * (counts(kind) > 0)
    nodes = NODES | {"mode": [0] * 5 + [1] * 3}
    return models.ERGM(values, formula, nodes=nodes, edge_covariates={"gap": GAP}, **options)


def random_counts(generator, nodes, directed, share=0.5, mean=3.0):
    values = generator.poisson(mean, (nodes, nodes)) * (generator.random((nodes, nodes)) < share)
    np.fill_diagonal(values, 0)
    return values if directed else np.triu(values) + np.triu(values).T


def every_network(nodes, directed, values):
    """[networks, nodes, nodes], and [networks, pairs]."""
    tail, head = np.nonzero(1 - np.eye(nodes) if directed else ~np.tri(nodes, dtype=bool))
    each = np.array(list(itertools.product(values, repeat=len(tail))))
    found = np.zeros((len(each), nodes, nodes), int)
    found[:, tail, head] = each
    return found if directed else found + found.swapaxes(1, 2), each


def transitive_weights(stack, directed):
    strongest = np.minimum(stack[:, :, :, None], stack[:, None]).max(2)
    return np.minimum(stack, strongest).sum((1, 2)) / (2 - directed)


def mutual_minima(stack):
    return np.minimum(stack, stack.swapaxes(1, 2)).sum((1, 2)) / 2
