"""A sparse matrix over the players, as a differentiable operator on states."""

import threading
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from llvmlite import ir
from numba import prange, types
from torch import Tensor
from torch.autograd import forward_ad

from pyg_ntm.runtime import jit
from pyg_ntm.runtime.simd import LANES, intrinsic, load, store, zeros

# Not all of Numba's thread pools take two callers at once, so a second caller works alone.
_POOL = threading.Lock()
# On a large graph the time goes in waiting for neighbours' states, so they are sent for early.
_EDGES_AHEAD = 16


@intrinsic
def _prefetch(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), ir.IntType(8).as_pointer())
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(fetch, [address, word(0), word(3), word(1)])  # To read, into every cache.

    return types.void(array, types.int64), emit


@jit.kernel()
def _lane_rows(start: Any, col: Any, value: Any, x: Any, out: Any, lo: int, hi: int) -> None:
    width = x.shape[1]
    for row in range(lo, hi):
        for lane in range(0, width, LANES):
            total = zeros()
            for edge in range(start[row], start[row + 1]):
                _prefetch(x, col[min(edge + _EDGES_AHEAD, len(col) - 1)] * width + lane)
                total = total + load(x, col[edge] * width + lane) * value[edge]
            store(out, row * width + lane, total)


@jit.kernel()
def _any_rows(start: Any, col: Any, value: Any, x: Any, out: Any, lo: int, hi: int) -> None:
    width = x.shape[1]
    for row in range(lo, hi):
        for k in range(width):
            out[row, k] = 0
        for edge in range(start[row], start[row + 1]):
            ahead = col[min(edge + _EDGES_AHEAD, len(col) - 1)] * width
            _prefetch(x, ahead)
            _prefetch(x, ahead + min(width, 16) - 1)
            other, weight = np.uint64(col[edge]), value[edge]
            for k in range(width):
                out[row, k] += weight * x[other, k]


@jit.kernel(parallel=True)
def _lane_parts(start: Any, col: Any, value: Any, x: Any, out: Any, cuts: Any) -> None:
    for part in prange(len(cuts) - 1):
        _lane_rows(start, col, value, x, out, cuts[part], cuts[part + 1])


@jit.kernel(parallel=True)
def _any_parts(start: Any, col: Any, value: Any, x: Any, out: Any, cuts: Any) -> None:
    for part in prange(len(cuts) - 1):
        _any_rows(start, col, value, x, out, cuts[part], cuts[part + 1])


class SparseProduct:
    """Multiplies `[paths, N, ...]` states by a matrix, on their own device and in their own dtype.

    It is quickest with the paths innermost in memory. Threads may share it: it keeps nothing but
    copies of the matrix, each stored whole.
    """

    def __init__(self, matrix: sp.csr_array, symmetric: bool = False) -> None:
        self.matrix, self.symmetric = matrix, symmetric
        self._copies: dict[tuple[Any, ...], tuple[Any, ...]] = {}

    def __call__(self, x: Tensor, transposed: bool = False) -> Tensor:
        if not x.numel() or not _is_readable(x):
            out = self._plain(x, transposed)
        elif x.requires_grad or forward_ad.unpack_dual(x).tangent is not None:
            out = _Product.apply(x, self, transposed)
        else:
            out = self.fused(x, transposed)
        return out.contiguous() if x.is_contiguous() else out

    def edges(self, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, ...]:
        """The matrix's rows, columns and values, copied to a device once."""
        if (device, dtype) not in self._copies:
            entries = self.matrix.tocoo()
            with torch.inference_mode(False):
                self._copies[device, dtype] = (
                    torch.tensor(entries.row, dtype=torch.long, device=device),
                    torch.tensor(entries.col, dtype=torch.long, device=device),
                    torch.tensor(entries.data[:, None], dtype=dtype, device=device),
                )
        return self._copies[device, dtype]

    def _plain(self, x: Tensor, transposed: bool) -> Tensor:
        x = x if x.is_floating_point() else x.float()
        row, col, value = self.edges(x.device, x.dtype)
        row, col = (col, row) if transposed else (row, col)
        players_first = x.permute(*range(1, x.dim()), 0)
        flat = players_first.reshape(x.shape[1], x.numel() // x.shape[1])
        out = torch.zeros_like(flat).index_add(0, row, value * flat.index_select(0, col))
        return out.view(players_first.shape).permute(-1, *range(x.dim() - 1))

    def _arrays(self, dtype: np.dtype, transposed: bool) -> tuple[np.ndarray, ...]:
        key = (dtype.char, transposed and not self.symmetric)
        if key not in self._copies:
            matrix = self.matrix.T.tocsr() if key[1] else self.matrix
            self._copies[key] = (
                matrix.indptr.astype(np.int64, copy=False),
                matrix.indices.astype(np.int32, copy=False),
                matrix.data.astype(dtype, copy=False),
            )
        return self._copies[key]

    def fused(self, x: Tensor, transposed: bool) -> Tensor:
        rows = x.numpy(force=True).T if x.dim() == 2 else None
        if rows is None or not rows.flags.c_contiguous:
            x = x.detach().movedim(0, -1).contiguous()
            rows, x = x.numpy(force=True).reshape(len(x), -1), x.movedim(-1, 0)
        out = torch.empty_like(x)  # with x's layout
        result = out.numpy().ravel("K").reshape(rows.shape)
        arrays = (*self._arrays(rows.dtype, transposed), rows, result)
        in_lanes = x.dtype == torch.float32 and rows.shape[1] % LANES == 0
        threads = jit.threads_for(self.matrix.nnz * rows.shape[1] // 4)
        if threads > 1 and _POOL.acquire(blocking=False):
            try:
                cuts = np.arange(threads + 1) * len(rows) // threads
                (_lane_parts if in_lanes else _any_parts)(*arrays, cuts)
            finally:
                _POOL.release()
        else:
            (_lane_rows if in_lanes else _any_rows)(*arrays, 0, len(rows))
        return out


def _is_readable(x: Tensor) -> bool:
    """Whether a kernel can read `x`, and nothing is recording PyTorch's operations."""
    return (
        not torch.compiler.is_compiling()
        and not torch.jit.is_tracing()
        and jit.suits(x, (torch.float32, torch.float64))
        and torch._C._has_storage(x)  # A batch of gradients has none.
    )


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, product: SparseProduct, transposed: bool) -> Tensor:
        ctx.product, ctx.transposed = product, transposed
        return product.fused(x, transposed)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return ctx.product(grad, not ctx.transposed), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return ctx.product(tangent, ctx.transposed)
