"""The normalised Laplacian, as a matrix and as a differentiable operator on states."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numba import prange
from scipy.sparse.linalg import eigsh
from torch import Tensor
from torch_geometric.data import Data

from pyg_ntm.runtime import jit
from pyg_ntm.runtime.simd import LANES, load, store, zeros


def normalised_adjacency(graph: Data) -> sp.csr_array:
    """The matrix of w_ij / sqrt(d_i d_j), for a graph that `as_graph` returned."""
    row, col = graph.edge_index.cpu().numpy()
    weight = graph.edge_weight.cpu().double().numpy()
    row, col, weight = row[weight > 0], col[weight > 0], weight[weight > 0]
    root = np.sqrt(np.bincount(row, weight, graph.num_nodes))
    shape = (graph.num_nodes, graph.num_nodes)
    return sp.csr_array((weight / root[row] / root[col], (row, col)), shape=shape)


def laplacian_matrix(graph: Data) -> sp.csr_array:
    """L in float64. A player with no neighbour has a zero row."""
    adjacency = normalised_adjacency(graph)
    connected = (np.diff(adjacency.indptr) > 0).astype(np.float64)
    return sp.csr_array(sp.diags_array(connected) - adjacency)


def largest_eigenvalue(graph: Data) -> float:
    """L's, which is 2 only where a component is bipartite."""
    matrix = laplacian_matrix(graph)
    if graph.num_nodes <= 500 or not matrix.nnz:
        value = np.linalg.eigvalsh(matrix.toarray())[-1] if matrix.nnz else 0.0
    else:
        start = np.random.default_rng(0).normal(size=graph.num_nodes)
        value = eigsh(matrix, 1, which="LA", v0=start, tol=1e-4, return_eigenvectors=False)[0]
    return round(float(value), 6)


@jit.kernel()
def _multiply_rows(start: Any, col: Any, value: Any, x: Any, out: Any, lo: int, hi: int) -> None:
    width = x.shape[1]
    for row in range(lo, hi):
        for lane in range(0, width, LANES):
            total = zeros()
            for edge in range(start[row], start[row + 1]):
                total = total + load(x, col[edge] * width + lane) * value[edge]
            store(out, row * width + lane, total)


@jit.kernel(parallel=True)
def _multiply(start: Any, col: Any, value: Any, x: Any, out: Any, threads: int) -> None:
    rows = len(x)
    for part in prange(threads):
        lo, hi = rows * np.int64(part) // threads, rows * (np.int64(part) + 1) // threads
        _multiply_rows(start, col, value, x, out, lo, hi)


class Laplacian:
    """Multiplies `[paths, N, ...]` states by L, on their own device and in their own dtype."""

    def __init__(self, graph: Data) -> None:
        self.matrix = matrix = laplacian_matrix(graph)
        self._arrays = (
            matrix.indptr.astype(np.int64),
            matrix.indices.astype(np.int32),
            matrix.data.astype(np.float32),
        )
        self._tensors: dict[tuple[torch.device, torch.dtype], tuple[Tensor, ...]] = {}

    def __call__(self, x: Tensor) -> Tensor:
        if x.dim() < 2 or x.shape[1] != self.matrix.shape[0]:
            raise ValueError(
                f"laplacian takes [paths, N] or [paths, N, d] with N = {self.matrix.shape[0]}, "
                f"got {list(x.shape)}"
            )
        if x.shape[0] % LANES or not x.numel() or not jit.suits(x):
            out = self._plain(x)
        else:
            out = _Product.apply(x, self) if x.requires_grad else self.fused(x)
        return out.contiguous() if x.is_contiguous() else out

    def edges(self, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, ...]:
        """Rows, columns and values of L, copied to a device once."""
        if (device, dtype) not in self._tensors:
            entries = self.matrix.tocoo()
            with torch.inference_mode(False):
                self._tensors[device, dtype] = (
                    torch.tensor(entries.row, dtype=torch.long, device=device),
                    torch.tensor(entries.col, dtype=torch.long, device=device),
                    torch.tensor(entries.data[:, None], dtype=dtype, device=device),
                )
        return self._tensors[device, dtype]

    def _plain(self, x: Tensor) -> Tensor:
        x = x if x.is_floating_point() else x.float()
        row, col, value = self.edges(x.device, x.dtype)
        players_first = x.movedim(0, -1)
        flat = players_first.flatten(1)
        out = torch.zeros_like(flat).index_add(0, row, value * flat.index_select(0, col))
        return out.view(players_first.shape).movedim(-1, 0)

    def fused(self, x: Tensor) -> Tensor:
        rows = x.numpy(force=True).T if x.dim() == 2 else None
        if rows is None or not rows.flags.c_contiguous:
            x = x.detach().movedim(0, -1).contiguous()
            rows, x = x.numpy().reshape(len(x), -1), x.movedim(-1, 0)
        out = torch.empty_like(x)  # with x's layout
        arrays = (*self._arrays, rows, out.numpy().ravel("K").reshape(rows.shape))
        threads = jit.threads_for(self.matrix.nnz * rows.shape[1] // 4)
        if threads == 1:
            _multiply_rows(*arrays, 0, len(rows))
        else:
            _multiply(*arrays, threads)
        return out


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, laplacian: Laplacian) -> Tensor:
        ctx.laplacian = laplacian
        return laplacian.fused(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.laplacian(grad), None  # L is symmetric
