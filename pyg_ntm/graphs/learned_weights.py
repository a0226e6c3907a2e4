"""Edge weights that require a gradient: through `as_graph`, and through products with states."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.runtime import memory

_PARTS = 8  # of a batch: how much is gathered along edges at once, so that it stays in the cache


def merged_weights(given: Tensor, ends: np.ndarray, edges: np.ndarray, directed: bool) -> Tensor:
    """The weights of a simple graph's `edges`, from those `given` to the `ends` of its source.

    As in `simplify`, repeats add up, and without directions the larger of two stays. Two equal
    directions share the link's derivative in halves.
    """
    size = int(ends.max(initial=0)) + 1
    keys, position = np.unique(ends[0] * size + ends[1], return_inverse=True)
    listed = np.arange(len(position))
    summing = sp.csr_array((np.ones(len(listed)), (position, listed)))
    sums = summing @ given.detach().cpu().double().numpy().ravel()
    wanted = np.stack([a * size + b for a, b in ([edges] if directed else [edges, edges[::-1]])])
    found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    weights = np.where(keys[found] == wanted, sums[found], -np.inf)
    largest = weights == weights.max(0)
    entries = (largest / largest.sum(0))[largest], (largest.nonzero()[1], found[largest])
    matrix = sp.csr_array(entries, shape=(edges.shape[1], len(keys))) @ summing
    return _Linear.apply(given.double().flatten(), matrix)


class _Linear(torch.autograd.Function):
    """A SciPy matrix times a vector. It saves no tensor, so a backward pass may be repeated."""

    @staticmethod
    def forward(ctx: Any, vector: Tensor, matrix: sp.sparray) -> Tensor:
        ctx.matrix = matrix
        return torch.from_numpy(matrix @ vector.numpy(force=True)).to(vector.device)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _Linear.apply(grad, ctx.matrix.T), None


def laplacian_entries(index: Tensor, weight: Tensor, size: int) -> Tensor:
    """L's entry for each edge."""
    outward, inward = (_reciprocal_totals(ends, weight, size, 0.5) for ends in index)
    return -weight * outward * inward


def mean_entries(index: Tensor, weight: Tensor, size: int) -> Tensor:
    """Each edge's share in its target's mean over neighbours."""
    return weight * _reciprocal_totals(index[1], weight, size, 1.0)


def _reciprocal_totals(ends: Tensor, weight: Tensor, size: int, power: float) -> Tensor:
    """A node whose weights are all 0 is where the operators jump: it gets no derivative."""
    totals = weight.new_zeros(size).index_add(0, ends, weight)
    return (totals.where(totals > 0, 1.0).pow(-power) * (totals > 0))[ends]


def with_gradient(product: Tensor, x: Tensor, index: Tensor, entries: Tensor) -> Tensor:
    """`product`, a matrix times `x`, with its derivatives by that matrix's `entries` at `index`."""
    change = (entries - entries.detach()).to(x)
    return product + _ZeroProduct.apply(change, x, *index.to(x.device))


class _ZeroProduct(torch.autograd.Function):
    """The product of `x` with a sparse matrix whose entries are all 0, but have derivatives.

    The kernels make the values. This keeps only `x` for the backward pass, where plain PyTorch
    would keep a number for every edge and path.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(entries: Tensor, x: Tensor, source: Tensor, target: Tensor) -> Tensor:
        return x.new_zeros(()).expand_as(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        entries, x, source, target = ctx.saved_tensors
        by_entries = by_x = None
        if ctx.needs_input_grad[0]:
            left, right = _rows(grad), _rows(x)
            edges = max(memory.batch_elements(x.device) // _PARTS // left.shape[1], 1)
            parts = zip(target.split(edges), source.split(edges), strict=True)
            by_entries = torch.cat(
                [(left.index_select(0, i) * right.index_select(0, j)).sum(1) for i, j in parts]
            )
        if ctx.needs_input_grad[1] and torch.is_grad_enabled():  # 0, unless it is differentiated
            by_x = _ZeroProduct.apply(entries, grad, target, source)
        return by_entries, by_x, None, None


def _rows(x: Tensor) -> Tensor:
    """`[paths, N, ...]` as `[N, the rest]`."""
    return x.movedim(0, -1).reshape(x.shape[1], -1).contiguous()
