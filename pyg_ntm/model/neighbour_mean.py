"""The weighted mean over each node's neighbours, as a sparse product."""

import functools

import scipy.sparse as sp
from torch import Tensor
from torch_geometric.data import Data

from pyg_ntm.graphs.laplacian import weight_matrix
from pyg_ntm.graphs.sparse_product import SparseProduct


class NeighbourMean:
    """Most games never call it, so its matrix is made on first use."""

    def __init__(self, graph: Data) -> None:
        self._graph = graph

    @functools.cached_property
    def _product(self) -> SparseProduct:
        weights = weight_matrix(self._graph)
        weights = weights + sp.diags_array((weights.sum(1) == 0).astype(float))
        shares = sp.csr_array(sp.diags_array(1 / weights.sum(1)) @ weights)
        shares.eliminate_zeros()
        return SparseProduct(shares)

    def __call__(self, x: Tensor) -> Tensor:
        if x.dim() < 2 or x.shape[1] != self._graph.num_nodes:
            raise ValueError(
                "neighbour_mean takes [paths, N] or [paths, N, d] with "
                f"N = {self._graph.num_nodes}, got {list(x.shape)}"
            )
        return self._product(x)
