"""A sparse matrix over the players, as a differentiable operator on states."""

import functools
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.runtime import modes


class SparseProduct:
    """Multiplies `[paths, N, ...]` states by a matrix, on their own device and in their own dtype.

    It is quickest with the paths innermost in memory. Threads may share it: it keeps nothing but
    copies of the matrix, each stored whole.
    """

    def __init__(self, matrix: sp.csr_array) -> None:
        self.matrix = matrix
        self._copies: dict[Any, tuple[Tensor, ...]] = {}

    def __call__(self, x: Tensor, transposed: bool = False) -> Tensor:
        if not _is_readable(x):
            out = self._by_messages(x, transposed)
        elif x.requires_grad:
            out = _Product.apply(x, self, transposed)
        else:
            out = self.fused(x, transposed)
        return out.contiguous() if x.is_contiguous() else out

    @functools.cached_property
    def _transpose(self) -> sp.csr_array:
        return self.matrix.T.tocsr()

    def _edges(self, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, ...]:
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

    def _by_messages(self, x: Tensor, transposed: bool) -> Tensor:
        x = x if x.is_floating_point() else x.float()
        row, col, value = self._edges(x.device, x.dtype)
        row, col = (col, row) if transposed else (row, col)
        rows, size = x.permute(*range(1, x.dim()), 0), self.matrix.shape[transposed]
        messages = value * rows.reshape(len(rows), x.numel() // len(rows)).index_select(0, col)
        out = messages.new_zeros(size, messages.shape[1]).index_add(0, row, messages)
        return out.view(size, *rows.shape[1:]).permute(-1, *range(x.dim() - 1))

    def fused(self, x: Tensor, transposed: bool) -> Tensor:
        """The product on a CPU, without a tensor of messages and outside autograd."""
        if x.dim() > 2:
            rows = x.movedim(0, -1)
            return self.fused(rows.flatten(1).t(), transposed).t().view(rows.shape).movedim(-1, 0)
        rows, matrix = x.t().contiguous(), self._transpose if transposed else self.matrix
        if x.dtype == torch.float64:  # `embedding_bag` is vectorised only in float32
            return torch.from_numpy(matrix @ rows.numpy(force=True)).t()
        if transposed not in self._copies:
            parts = matrix.indices, matrix.indptr[:-1], matrix.data.astype("float32")
            self._copies[transposed] = tuple(map(torch.from_numpy, parts))
        columns, starts, values = self._copies[transposed]
        return torch.embedding_bag(rows, columns, starts, per_sample_weights=values)[0].t()


def _is_readable(x: Tensor) -> bool:
    """Whether `x` has memory on the CPU to read, and nothing is recording PyTorch's operations."""
    usual = x.is_cpu and x.dtype in (torch.float32, torch.float64)
    return usual and modes.is_plain(x) and x.numel() > 0


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, product: SparseProduct, transposed: bool) -> Tensor:
        ctx.product, ctx.transposed = product, transposed
        # Autograd forbids writing into a view that was made here, and a game may write.
        return product.fused(x.detach(), transposed).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return ctx.product(grad, not ctx.transposed), None, None
