"""The normalised Laplacian, as a matrix and as a differentiable operator on states.

With w(u, v) the weight of the edge from u to v, by which v sees u,

    (L x)_v = x_v - sum over u of w(u, v) x_u / sqrt(in(v) out(u)),

where in and out are a node's total weights. A node that sees nobody has a zero row. On an
undirected graph both totals are the degree, and L is the usual symmetric matrix.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh
from torch import Tensor
from torch_geometric.data import Data

from pyg_ntm.graphs.sparse_product import SparseProduct


def weight_matrix(graph: Data) -> sp.csr_array:
    """Row v holds the weights with which v sees the others, in a graph that `as_graph` made."""
    source, target = graph.edge_index.cpu().numpy()
    weight = graph.edge_weight.detach().cpu().double().numpy()
    matrix = sp.csr_array((weight, (target, source)), shape=(graph.num_nodes, graph.num_nodes))
    matrix.eliminate_zeros()
    return matrix


def is_directed(graph: Data) -> bool:
    """Whether some edge runs one way only, or has another weight on its way back."""
    if "directed" not in graph:
        return False
    weights = weight_matrix(graph)
    return bool((weights != weights.T).nnz)


def normalised_adjacency(graph: Data) -> sp.csr_array:
    """The matrix of w_ij / sqrt(d_i d_j). It is always symmetric: directions are dropped first."""
    weights = weight_matrix(graph)
    return _normalised(weights.maximum(weights.T) if "directed" in graph else weights)


def laplacian_matrix(graph: Data) -> sp.csr_array:
    """L in float64. It is symmetric unless the graph `is_directed`."""
    return _laplacian(_normalised(weight_matrix(graph)))


def largest_eigenvalue(graph: Data) -> float:
    """L's with directions dropped, which is 2 only where a component is bipartite."""
    matrix = _laplacian(normalised_adjacency(graph))
    if graph.num_nodes <= 500 or not matrix.nnz:
        value = np.linalg.eigvalsh(matrix.toarray())[-1] if matrix.nnz else 0.0
    else:
        start = np.random.default_rng(0).normal(size=graph.num_nodes)
        value = eigsh(matrix, 1, which="LA", v0=start, tol=1e-4, return_eigenvectors=False)[0]
    return round(float(value), 6)


def _normalised(weights: sp.csr_array) -> sp.csr_array:
    weights.sort_indices()
    size, col = weights.shape[0], weights.indices
    row = np.repeat(np.arange(size), np.diff(weights.indptr))
    inward, outward = (np.sqrt(np.bincount(end, weights.data, size)) for end in (row, col))
    values = weights.data / inward[row] / outward[col]
    return sp.csr_array((values, col, weights.indptr), shape=weights.shape)


def _laplacian(adjacency: sp.csr_array) -> sp.csr_array:
    sees = (np.diff(adjacency.indptr) > 0).astype(np.float64)
    return sp.csr_array(sp.diags_array(sees) - adjacency)


class Laplacian(SparseProduct):
    """Multiplies `[paths, N, ...]` states by L."""

    def __init__(self, graph: Data) -> None:
        super().__init__(laplacian_matrix(graph))

    def __call__(self, x: Tensor, transposed: bool = False) -> Tensor:
        if x.dim() < 2 or x.shape[1] != self.matrix.shape[0]:
            raise ValueError(
                f"laplacian takes [paths, N] or [paths, N, d] with N = {self.matrix.shape[0]}, "
                f"got {list(x.shape)}"
            )
        return super().__call__(x, transposed)
