"""PyG's forms of adjacency, and the one order in which the layers keep a graph's edges."""

from typing import Any

import torch
from torch import Tensor
from torch_geometric import EdgeIndex
from torch_geometric.typing import SparseTensor

from pyg_ntm.runtime import checks


def unpack(adjacency: Any) -> tuple[Tensor, Tensor | None, int | None]:
    """Return the plain `[2, E]` indices, and the values and node count of a sparse matrix.

    As everywhere in PyG, a sparse matrix is the transposed adjacency: its rows are the targets.
    """
    if isinstance(adjacency, EdgeIndex):
        return adjacency.as_tensor().long(), None, None
    if isinstance(adjacency, SparseTensor):
        target, source, values = adjacency.coo()
        return torch.stack([source, target]), values, _side(adjacency.sizes())
    if not isinstance(adjacency, Tensor):
        raise ValueError(
            "edge_index must be a [2, E] integer tensor, an EdgeIndex or a sparse adjacency, got "
            f"{type(adjacency).__name__}: pass the graph's edges, such as data.edge_index"
        )
    if adjacency.layout != torch.strided:
        return _unpack_sparse(adjacency)
    whole = not (adjacency.is_floating_point() or adjacency.is_complex())
    if adjacency.dim() != 2 or adjacency.size(0) != 2 or not whole or adjacency.dtype == torch.bool:
        raise ValueError(
            f"edge_index must be a [2, E] integer tensor, got {list(adjacency.shape)} of "
            f"{adjacency.dtype}: transpose a list of pairs, and convert a dense matrix with "
            "torch_geometric.utils.dense_to_sparse"
        )
    return adjacency.long(), None, None


@torch.compiler.disable
def _unpack_sparse(adjacency: Tensor) -> tuple[Tensor, Tensor, int]:
    side = _side(adjacency.shape)
    entries = adjacency.to_sparse_coo().coalesce()
    # A copy, since `torch.compile` takes neither a sparse tensor nor a view of one.
    return entries.indices().flip(0), entries.values().clone(), side


def _side(shape: Any) -> int:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"a sparse adjacency must be a square matrix, got shape {list(shape)}")
    return shape[0]


def canonical(adjacency: Any, num_nodes: int | None, reverse: bool = False) -> tuple[Tensor, int]:
    """Return each edge once, with every self-loop, sorted by receiver and then by sender.

    The order depends on the graph alone, so weights mean the same however its edges were listed.
    With `reverse`, the first row holds the receivers.
    """
    edges, _, side = unpack(adjacency)
    if isinstance(adjacency, EdgeIndex) and num_nodes is None:
        side = max((size for size in adjacency.sparse_size() if size is not None), default=None)
    lowest, highest = (int(edges.min()), int(edges.max())) if edges.numel() else (0, -1)
    if num_nodes is None:
        num_nodes = side if side is not None else highest + 1
        if num_nodes == 0:
            raise ValueError("edge_index has no edges to count the nodes from: pass num_nodes")
    num_nodes = checks.count("num_nodes", num_nodes)
    if side not in (None, num_nodes):
        raise ValueError(f"the adjacency has {side} nodes, but num_nodes is {num_nodes}")
    if lowest < 0 or highest >= num_nodes:
        raise ValueError(
            f"edge_index names node {lowest if lowest < 0 else highest}, but the nodes are 0 to "
            f"{num_nodes - 1}: number them from 0, or raise num_nodes"
        )
    sender, receiver = edges.flip(0) if reverse else edges
    loops = torch.arange(num_nodes, device=edges.device) * (num_nodes + 1)
    keys = torch.cat([receiver * num_nodes + sender, loops]).unique()
    edges = torch.stack([keys % num_nodes, keys // num_nodes])
    return edges.flip(0) if reverse else edges, num_nodes
