"""Each node's ball: the nodes that short walks from it reach with the most weight."""

import numpy as np
import scipy.sparse as sp
from torch_geometric.data import Data

_FADE = 0.4  # what a walk's weight keeps at each hop
_FAINT = 1e-4  # of a row's own scale: a node with less weight is left out
_LARGE, _FAINT_IF_LARGE = 96, 1e-6  # balls of so many nodes are asked for to reach far
_PAIRS_FOR_AN_EDGE, _FEW_PAIRS = 40, 2_000_000


def links(graph: Data, weighted: bool = True) -> sp.csr_array:
    """The normalised adjacency with directions dropped. Even an edge of weight 0 counts."""
    row, col = graph.edge_index.cpu().numpy()
    weight = graph.edge_weight.detach().cpu().double().numpy() * weighted
    weight = weight + (1e-3 * weight.mean() if weight.any() else 1.0)
    matrix = sp.csr_array((weight, (row, col)), shape=(graph.num_nodes,) * 2)
    matrix = sp.csr_array(matrix.maximum(matrix.T))
    root = np.sqrt(matrix.sum(1))
    matrix.data /= np.repeat(root, np.diff(matrix.indptr)) * root[matrix.indices]
    return matrix


def within(adjacency: sp.csr_array, radius: int) -> sp.csr_array:
    """Ones for the pairs within `radius` hops, or fewer hops if hubs make those too many."""
    near = sp.eye_array(adjacency.shape[0], format="csr")
    closed = sp.csr_array(near + adjacency)
    for _ in range(radius):
        pairs = np.minimum(near @ np.diff(closed.indptr).astype(float), near.shape[0]).sum()
        if pairs > _PAIRS_FOR_AN_EDGE * closed.nnz + _FEW_PAIRS:
            break
        near = near @ closed
        near.data[:] = 1
    near.sort_indices()
    return near


def heaviest(matrix: sp.csr_array, sizes: np.ndarray | int) -> sp.csr_array:
    """The `sizes` largest entries of each row of a positive matrix, the largest first."""
    lengths = np.diff(matrix.indptr)
    row = np.repeat(np.arange(len(lengths)), lengths)
    order = np.argsort(row - matrix.data / (1.001 * matrix.data.max()), kind="stable")
    kept = np.minimum(lengths, sizes)
    order = order[np.arange(len(row)) - matrix.indptr[row] < kept[row]]
    start = np.concatenate([[0], np.cumsum(kept)])
    return sp.csr_array((matrix.data[order], matrix.indices[order], start), shape=matrix.shape)


def ranked_balls(
    adjacency: sp.csr_array, core: sp.csr_array, sizes: np.ndarray, radius: int
) -> sp.csr_array:
    """Row i lists at most `sizes[i]` nodes: i, the rest of its row of `core`, then by weight.

    A walk passes through a node to only as many others as the smallest ball holds, so time and
    memory are linear in the edges even beside a hub.
    """
    one = sp.eye_array(adjacency.shape[0], format="csr")
    walks = one
    for hop in range(radius):
        passing = heaviest(walks, int(sizes.min())) if hop else one
        walks = sp.csr_array(one + _FADE * (adjacency @ passing))
    scale = np.repeat((1.0 + np.diff(adjacency.indptr)) ** -0.5, np.diff(walks.indptr))
    walks.data[walks.data < (_FAINT if sizes.min() < _LARGE else _FAINT_IF_LARGE) * scale] = 0
    walks.eliminate_zeros()
    return heaviest(sp.csr_array(walks + 2 * core + 2 * one), sizes)
