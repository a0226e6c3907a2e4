"""The edges of an adjacency matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pyg_ntm.readers.edges import Edges, check_size, check_weights, wanted


def matrix_edges(matrix: Any, weight: Any, names: list[Any] | None = None) -> Edges:
    """An edge from row to column for each entry but 0. The entries are the weights, by any name."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"an adjacency matrix must be square, got shape {tuple(matrix.shape)}; "
            "edges go in a torch.long tensor of shape [2, edges]"
        )
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"an adjacency matrix must hold real numbers, got dtype {matrix.dtype}")
    check_size(matrix.shape[0])
    if sp.issparse(matrix):
        entries = sp.coo_array(matrix)
        source, target, values = entries.row, entries.col, entries.data
    else:
        matrix = np.asarray(np.ma.filled(matrix, 0))
        source, target = np.nonzero(matrix)
        values = matrix[source, target]
    values = values.astype(np.float64)
    # The diagonal is removed anyway, and tables of exposures often hold NaN there.
    keep = (values != 0) & ~((source == target) & np.isnan(values))
    if not keep.all():
        source, target, values = source[keep], target[keep], values[keep]
    names = list(range(matrix.shape[0])) if names is None else names
    edges = Edges(names, source, target, values, directed=True)
    if weight is None:
        # Here the values decide what is an edge, so a bad one matters even when unweighted.
        check_weights(edges)
        edges.ignored = [""] if (values[source != target] != 1).any() else []
    if not wanted(weight):
        edges.weight = None
    return edges
