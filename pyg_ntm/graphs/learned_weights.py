"""Edge weights that require a gradient: through `as_graph`, and through products with states."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def merged_weights(given: Tensor, ends: np.ndarray, edges: np.ndarray, directed: bool) -> Tensor:
    """The weights of a simple graph's `edges`, from those `given` to the `ends` of its source.

    As in `simplify`, repeats add up, and without directions the larger of two stays. Two equal
    directions share the link's derivative in halves.
    """
    size = int(ends.max(initial=0)) + 1
    keys, position = np.unique(ends[0] * size + ends[1], return_inverse=True)
    sums = given.new_zeros(len(keys), dtype=torch.float64)
    sums = sums.index_add(0, torch.from_numpy(position).to(sums.device), given.double().flatten())

    def along(source: np.ndarray, target: np.ndarray) -> Tensor:
        found = np.searchsorted(keys, source * size + target).clip(max=len(keys) - 1)
        is_given = torch.from_numpy(keys[found] == source * size + target).to(sums.device)
        return sums[torch.from_numpy(found).to(sums.device)].where(is_given, -torch.inf)

    return along(*edges) if directed else torch.maximum(along(*edges), along(*edges[::-1]))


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
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        entries, x, source, target = ctx.saved_tensors
        by_entries = by_x = None
        if ctx.needs_input_grad[0]:
            by_entries = (_rows(grad)[target] * _rows(x)[source]).sum(1)
        if ctx.needs_input_grad[1] and torch.is_grad_enabled():  # 0, unless it is differentiated
            by_x = _ZeroProduct.apply(entries, grad, target, source)
        return by_entries, by_x, None, None

    @staticmethod
    def jvp(ctx: Any, by_entries: Tensor, by_x: Tensor, *_: Any) -> Tensor:
        entries, x, source, target = ctx.saved_tensors
        terms = by_entries[:, None] * _rows(x)[source]
        change = terms.new_zeros(x.shape[1], terms.shape[1]).index_add(0, target, terms)
        change = change.view(*x.shape[1:], len(x)).movedim(-1, 0)
        return change + _ZeroProduct.apply(entries, by_x, source, target)


def _rows(x: Tensor) -> Tensor:
    """`[paths, N, ...]` as `[N, the rest]`."""
    return x.movedim(0, -1).reshape(x.shape[1], -1)
