"""The NTM's layer."""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from pyg_ntm.runtime import jit
from pyg_ntm.supervised.kernels.common import ZERO, one_run, to_arrays


class GatedLayer(torch.autograd.Function):
    """`out[p] = sum_r gate[p, r] relu(sum_e weight[e, r] x[source[e]] + shift[p, r]) + bias[p]`.

    The edges into `p` are `start[p]` to `start[p + 1]`. All else has the runs in front.
    """

    @staticmethod
    def forward(ctx: Any, start: Tensor, source: Tensor, *inputs: Tensor) -> Tensor:
        x, _, _, _, bias = inputs
        out = x.new_empty(*bias.shape, x.shape[-1])
        ctx.arrays = to_arrays(start, source, *inputs)
        _forward(*ctx.arrays, out.numpy())
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        grads = [np.empty_like(array) for array in ctx.arrays[2:]]
        wants_x = ctx.needs_input_grad[2]
        _backward(*ctx.arrays[:-1], *to_arrays(grad), wants_x, *grads)
        grad_x, *others = map(torch.from_numpy, grads)
        return None, None, grad_x if wants_x else None, *others


@one_run
def _forward_of_one_run(
    start: np.ndarray,
    source: np.ndarray,
    x: np.ndarray,
    weight: np.ndarray,
    shift: np.ndarray,
    gate: np.ndarray,
    bias: np.ndarray,
    out: np.ndarray,
) -> None:
    nodes, samples = out.shape
    unit = np.empty(samples, np.float32)
    for p in range(nodes):
        b = bias[p]
        for s in range(samples):
            out[p, s] = b
        for r in range(gate.shape[1]):
            h, g = shift[p, r], gate[p, r]
            for s in range(samples):
                unit[s] = h
            for e in range(start[p], start[p + 1]):
                w, q = weight[e, r], source[e]
                for s in range(samples):
                    unit[s] += w * x[q, s]
            for s in range(samples):
                out[p, s] += g * (ZERO if unit[s] <= 0 else unit[s])


@jit.kernel(parallel=True)
def _forward(
    start: np.ndarray,
    source: np.ndarray,
    x: np.ndarray,
    weight: np.ndarray,
    shift: np.ndarray,
    gate: np.ndarray,
    bias: np.ndarray,
    out: np.ndarray,
) -> None:
    for run in numba.prange(len(x)):
        _forward_of_one_run(
            start, source, x[run], weight[run], shift[run], gate[run], bias[run], out[run]
        )


@one_run
def _backward_of_one_run(
    start: np.ndarray,
    source: np.ndarray,
    x: np.ndarray,
    weight: np.ndarray,
    shift: np.ndarray,
    gate: np.ndarray,
    grad: np.ndarray,
    wants_x: bool,
    grad_x: np.ndarray,
    grad_weight: np.ndarray,
    grad_shift: np.ndarray,
    grad_gate: np.ndarray,
    grad_bias: np.ndarray,
) -> None:
    nodes, samples = grad.shape
    unit = np.empty(samples, np.float32)
    if wants_x:
        for q in range(len(x)):
            for s in range(samples):
                grad_x[q, s] = 0
    for p in range(nodes):
        total = ZERO
        for s in range(samples):
            total += grad[p, s]
        grad_bias[p] = total
        for r in range(gate.shape[1]):
            h, g = shift[p, r], gate[p, r]
            for s in range(samples):
                unit[s] = h
            for e in range(start[p], start[p + 1]):
                w, q = weight[e, r], source[e]
                for s in range(samples):
                    unit[s] += w * x[q, s]
            by_gate = by_shift = ZERO
            for s in range(samples):
                arriving = grad[p, s]
                passed = arriving if unit[s] > 0 else ZERO
                by_gate += passed * unit[s]
                by_shift += passed
                unit[s] = passed
            grad_gate[p, r] = by_gate
            grad_shift[p, r] = g * by_shift
            for e in range(start[p], start[p + 1]):
                w, q = g * weight[e, r], source[e]
                by_weight = ZERO
                for s in range(samples):
                    by_weight += unit[s] * x[q, s]
                grad_weight[e, r] = g * by_weight
                if wants_x:
                    for s in range(samples):
                        grad_x[q, s] += w * unit[s]


@jit.kernel(parallel=True)
def _backward(
    start: np.ndarray,
    source: np.ndarray,
    x: np.ndarray,
    weight: np.ndarray,
    shift: np.ndarray,
    gate: np.ndarray,
    grad: np.ndarray,
    wants_x: bool,
    grad_x: np.ndarray,
    grad_weight: np.ndarray,
    grad_shift: np.ndarray,
    grad_gate: np.ndarray,
    grad_bias: np.ndarray,
) -> None:
    for run in numba.prange(len(x)):
        _backward_of_one_run(
            start,
            source,
            x[run],
            weight[run],
            shift[run],
            gate[run],
            grad[run],
            wants_x,
            grad_x[run],
            grad_weight[run],
            grad_shift[run],
            grad_gate[run],
            grad_bias[run],
        )
