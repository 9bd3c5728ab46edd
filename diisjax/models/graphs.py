"""Graphs as users hold them, reduced to a sparse matrix of ties."""

from typing import Any

import numpy as np
from scipy import sparse

from diisjax.errors import InputError, notice
from diisjax.models import checks
from diisjax.staging import is_traced


def is_networkx(graph: Any) -> bool:
    return hasattr(graph, "is_directed") and hasattr(graph, "adjacency")


def _from_networkx(graph: Any) -> tuple[sparse.csr_array, bool]:
    import networkx as nx

    if len(graph) == 0:
        raise InputError("graph has no nodes: there is no data to fit.")
    weighted = any(np.any(weight != 1) for *_, weight in graph.edges(data="weight", default=1))
    return nx.to_scipy_sparse_array(graph, weight=None), weighted


def _from_matrix(graph: Any) -> sparse.csr_array:
    if is_traced(graph):
        raise InputError(
            "A graph cannot be traced. Build the model outside jax.jit and pass it in; for "
            "jax.vmap, stack models with jax.tree.map."
        )
    dense = not sparse.issparse(graph)
    matrix = sparse.csr_array(checks.numeric("graph", graph, 2) if dense else graph)
    checks.numeric("graph", matrix.data, 1, may_be_empty=True)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"An adjacency matrix must be square, not {matrix.shape}. "
            "For a list of edges, build a networkx graph."
        )
    if (matrix.data < 0).any():
        raise InputError("The adjacency matrix has negative entries. Use 1 for a tie, 0 for none.")
    return matrix


def ties(graph: Any) -> sparse.csr_array:
    """A networkx graph, in its node order, or a dense or sparse matrix, as booleans."""
    matrix, weighted = _from_networkx(graph) if is_networkx(graph) else (_from_matrix(graph), False)
    if matrix.diagonal().any():
        notice("The graph's self-loops are ignored.")
        matrix = sparse.triu(matrix, 1) + sparse.tril(matrix, -1)
    if weighted or np.any((matrix.data != 0) & (matrix.data != 1)):
        notice("Edge weights and repeated edges are ignored: each tie counts once.")
    return sparse.csr_array(matrix != 0)


def is_symmetric(matrix: sparse.csr_array) -> bool:
    return bool((matrix != matrix.T).nnz == 0)
