"""The wide hidden layer of the spectral networks."""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from pyg_ntm.runtime import jit
from pyg_ntm.supervised.kernels.common import ZERO, one_run, to_arrays


class WideLayer(torch.autograd.Function):
    """`second @ relu(first @ x + bias)`, from two features to two through many.

    `x` is `[runs, 2, points]` and gets no gradient. `first` is `[runs, hidden, 2]`, `bias`
    `[runs, hidden]` and `second` `[runs, 2, hidden]`.
    """

    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        ctx.arrays = to_arrays(*inputs)
        out = np.empty_like(ctx.arrays[0])
        _forward(*ctx.arrays, out)
        return torch.from_numpy(out)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        grads = [np.empty_like(array) for array in ctx.arrays[1:]]
        _backward(*ctx.arrays, *to_arrays(grad), *grads)
        return None, *map(torch.from_numpy, grads)


@one_run
def _forward_of_one_run(
    x: np.ndarray, first: np.ndarray, bias: np.ndarray, second: np.ndarray, out: np.ndarray
) -> None:
    _, points = x.shape
    for s in range(points):
        out[0, s] = out[1, s] = 0
    for f in range(len(bias)):
        in_0, in_1, b = first[f, 0], first[f, 1], bias[f]
        out_0, out_1 = second[0, f], second[1, f]
        for s in range(points):
            unit = b + in_0 * x[0, s] + in_1 * x[1, s]
            unit = ZERO if unit <= 0 else unit
            out[0, s] += out_0 * unit
            out[1, s] += out_1 * unit


@jit.kernel(parallel=True)
def _forward(
    x: np.ndarray, first: np.ndarray, bias: np.ndarray, second: np.ndarray, out: np.ndarray
) -> None:
    for run in numba.prange(len(x)):
        _forward_of_one_run(x[run], first[run], bias[run], second[run], out[run])


@one_run
def _backward_of_one_run(
    x: np.ndarray,
    first: np.ndarray,
    bias: np.ndarray,
    second: np.ndarray,
    grad: np.ndarray,
    grad_first: np.ndarray,
    grad_bias: np.ndarray,
    grad_second: np.ndarray,
) -> None:
    _, points = x.shape
    for f in range(len(bias)):
        in_0, in_1, b = first[f, 0], first[f, 1], bias[f]
        out_0, out_1 = second[0, f], second[1, f]
        by_in_0 = by_in_1 = by_bias = by_out_0 = by_out_1 = ZERO
        for s in range(points):
            x_0, x_1 = x[0, s], x[1, s]
            grad_0, grad_1 = grad[0, s], grad[1, s]
            unit = b + in_0 * x_0 + in_1 * x_1
            passed = out_0 * grad_0 + out_1 * grad_1 if unit > 0 else ZERO
            unit = unit if unit > 0 else ZERO
            by_out_0 += grad_0 * unit
            by_out_1 += grad_1 * unit
            by_in_0 += passed * x_0
            by_in_1 += passed * x_1
            by_bias += passed
        grad_first[f, 0], grad_first[f, 1] = by_in_0, by_in_1
        grad_second[0, f], grad_second[1, f] = by_out_0, by_out_1
        grad_bias[f] = by_bias


@jit.kernel(parallel=True)
def _backward(
    x: np.ndarray,
    first: np.ndarray,
    bias: np.ndarray,
    second: np.ndarray,
    grad: np.ndarray,
    grad_first: np.ndarray,
    grad_bias: np.ndarray,
    grad_second: np.ndarray,
) -> None:
    for run in numba.prange(len(x)):
        _backward_of_one_run(
            x[run],
            first[run],
            bias[run],
            second[run],
            grad[run],
            grad_first[run],
            grad_bias[run],
            grad_second[run],
        )
