"""Fused ReLU layers for stacked networks on a CPU.

Samples are innermost, for the vector units, and hidden units are recomputed instead of stored.
The plain PyTorch forms in `networks` define what these compute, and `benchmarks/kernels.py`
measures what they save. Every array but the edges has the runs in front.
"""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from pyg_ntm.runtime import jit

Arrays = tuple[np.ndarray, ...]
_ZERO = np.float32(0)


def can_fuse(x: Tensor, act: str) -> bool:
    """Whether the kernels cover this input and activation."""
    return act == "relu" and jit.suits(x)


def _one_run(function: Any) -> Any:
    """Compile the work of one run. Kept apart from the parallel loop, it compiles much sooner."""
    compiled = jit.kernel()(function)
    if hasattr(compiled, "targetoptions"):
        # A sum over samples is vectorised only if it may be reordered. NaN keeps its meaning.
        compiled.targetoptions["fastmath"] = {"reassoc", "contract", "nsz"}
    return compiled


def _arrays(*tensors: Tensor) -> Arrays:
    return tuple(tensor.detach().contiguous().numpy() for tensor in tensors)


class _Fused(torch.autograd.Function):
    """Runs a pair of kernels. `fixed` are their first arguments, which get no gradient."""

    @staticmethod
    def forward(ctx: Any, kernels: Any, shape: Any, fixed: Any, *inputs: Tensor) -> Tensor:
        ctx.arrays, ctx.kernel, out = (
            _arrays(*fixed, *inputs),
            kernels[1],
            inputs[0].new_empty(shape),
        )
        kernels[0](ctx.arrays, out.numpy())
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[3:]
        grads = tuple(map(np.empty_like, ctx.arrays[-len(needed) :]))
        ctx.kernel(ctx.arrays, *_arrays(grad), needed[0], grads)
        return None, None, None, *map(torch.from_numpy, grads)


def gated_layer(start: Tensor, source: Tensor, x: Tensor, *weights: Tensor) -> Tensor:
    """The NTM's layer, in which the edges into `p` are `start[p]` to `start[p + 1]`.

    `out[p] = sum_r gate[p, r] relu(sum_e weight[e, r] x[source[e]] + shift[p, r]) + bias[p]`
    """
    shape = len(x), len(start) - 1, x.shape[2]
    return _Fused.apply((_gated, _gated_backward), shape, (start, source), x, *weights)


@jit.kernel(parallel=True)
def _gated(inputs: Arrays, out: np.ndarray) -> None:
    for run in numba.prange(len(out)):
        _gated_run(run, inputs, out)


@jit.kernel(parallel=True)
def _gated_backward(inputs: Arrays, grad: np.ndarray, wants_x: bool, grads: Arrays) -> None:
    for run in numba.prange(len(grad)):
        _gated_run_backward(run, inputs, grad, wants_x, grads)


@_one_run
def _unit_input(run: int, p: int, r: int, inputs: Arrays, unit: np.ndarray) -> None:
    start, source, x, weight, shift, _, _ = inputs
    unit[:] = shift[run, p, r]
    for e in range(start[p], start[p + 1]):
        w, q = weight[run, e, r], source[e]
        for s in range(len(unit)):
            unit[s] += w * x[run, q, s]


@_one_run
def _gated_run(run: int, inputs: Arrays, out: np.ndarray) -> None:
    gate, bias = inputs[5:]
    _, nodes, samples = out.shape
    unit = np.empty(samples, np.float32)
    for p in range(nodes):
        out[run, p] = bias[run, p]
        for r in range(gate.shape[2]):
            g = gate[run, p, r]
            _unit_input(run, p, r, inputs, unit)
            for s in range(samples):
                out[run, p, s] += g * (_ZERO if unit[s] <= 0 else unit[s])


@_one_run
def _gated_run_backward(
    run: int, inputs: Arrays, grad: np.ndarray, wants_x: bool, grads: Arrays
) -> None:
    start, source, x, weight, _, gate, _ = inputs
    grad_x, grad_weight, grad_shift, grad_gate, grad_bias = grads
    _, nodes, samples = grad.shape
    unit = np.empty(samples, np.float32)
    if wants_x:
        grad_x[run] = 0
    for p in range(nodes):
        total = _ZERO
        for s in range(samples):
            total += grad[run, p, s]
        grad_bias[run, p] = total
        for r in range(gate.shape[2]):
            g = gate[run, p, r]
            _unit_input(run, p, r, inputs, unit)
            by_gate = by_shift = _ZERO
            for s in range(samples):
                arriving = grad[run, p, s]
                passed = arriving if unit[s] > 0 else _ZERO
                by_gate += passed * unit[s]
                by_shift += passed
                unit[s] = passed
            grad_gate[run, p, r], grad_shift[run, p, r] = by_gate, g * by_shift
            for e in range(start[p], start[p + 1]):
                w, q = g * weight[run, e, r], source[e]
                by_weight = _ZERO
                for s in range(samples):
                    by_weight += unit[s] * x[run, q, s]
                grad_weight[run, e, r] = g * by_weight
                if wants_x:
                    for s in range(samples):
                        grad_x[run, q, s] += w * unit[s]


def wide_layer(x: Tensor, first: Tensor, bias: Tensor, second: Tensor) -> Tensor:
    """The spectral networks' `second @ relu(first @ x + bias)`, from two features to two.

    `x` is `[runs, 2, points]` and gets no gradient. `first` is `[runs, hidden, 2]`, `bias`
    `[runs, hidden]` and `second` `[runs, 2, hidden]`.
    """
    return _Fused.apply((_wide, _wide_backward), x.shape, (x,), first, bias, second)


@jit.kernel(parallel=True)
def _wide(inputs: Arrays, out: np.ndarray) -> None:
    for run in numba.prange(len(out)):
        _wide_run(run, inputs, out)


@jit.kernel(parallel=True)
def _wide_backward(inputs: Arrays, grad: np.ndarray, _: bool, grads: Arrays) -> None:
    for run in numba.prange(len(grad)):
        _wide_run_backward(run, inputs, grad, grads)


@_one_run
def _wide_run(run: int, inputs: Arrays, out: np.ndarray) -> None:
    x, first, bias, second = inputs
    out[run] = 0
    for f in range(bias.shape[1]):
        in_0, in_1, b = first[run, f, 0], first[run, f, 1], bias[run, f]
        out_0, out_1 = second[run, 0, f], second[run, 1, f]
        for s in range(x.shape[2]):
            unit = b + in_0 * x[run, 0, s] + in_1 * x[run, 1, s]
            unit = _ZERO if unit <= 0 else unit
            out[run, 0, s] += out_0 * unit
            out[run, 1, s] += out_1 * unit


@_one_run
def _wide_run_backward(run: int, inputs: Arrays, grad: np.ndarray, grads: Arrays) -> None:
    x, first, bias, second = inputs
    grad_first, grad_bias, grad_second = grads
    for f in range(bias.shape[1]):
        in_0, in_1, b = first[run, f, 0], first[run, f, 1], bias[run, f]
        out_0, out_1 = second[run, 0, f], second[run, 1, f]
        by_in_0 = by_in_1 = by_bias = by_out_0 = by_out_1 = _ZERO
        for s in range(x.shape[2]):
            x_0, x_1 = x[run, 0, s], x[run, 1, s]
            grad_0, grad_1 = grad[run, 0, s], grad[run, 1, s]
            unit = b + in_0 * x_0 + in_1 * x_1
            passed = out_0 * grad_0 + out_1 * grad_1 if unit > 0 else _ZERO
            unit = unit if unit > 0 else _ZERO
            by_out_0 += grad_0 * unit
            by_out_1 += grad_1 * unit
            by_in_0 += passed * x_0
            by_in_1 += passed * x_1
            by_bias += passed
        grad_first[run, f, 0], grad_first[run, f, 1] = by_in_0, by_in_1
        grad_second[run, 0, f], grad_second[run, 1, f] = by_out_0, by_out_1
        grad_bias[run, f] = by_bias
