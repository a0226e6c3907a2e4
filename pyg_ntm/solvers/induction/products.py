"""Products of many small matrices, which take most of a sweep on balls."""

from typing import Any

from numba import prange
from torch import Tensor

from pyg_ntm.runtime import jit
from pyg_ntm.runtime.simd import LANES, load, store, zeros

_WORTH_A_KERNEL = 2**15  # numbers in the matrices; a small game need not wait for the compiler


def product(rows: Tensor, matrices: Tensor) -> Tensor:
    """`[n, r, K] @ [n or 1, K, L]`, by whichever operation is quickest for those sizes."""
    if len(matrices) == 1:
        return rows @ matrices[0]
    large = matrices.shape[2] >= LANES and matrices.numel() >= _WORTH_A_KERNEL
    plain = all(jit.suits(part) and not part.requires_grad for part in (rows, matrices))
    if large and plain and len(rows) == len(matrices):
        out = rows.new_empty(*rows.shape[:2], matrices.shape[2])
        _products(rows.numpy(), matrices.contiguous().numpy(), out.numpy())
        return out
    return (rows.mT * matrices).sum(1, keepdim=True) if rows.shape[1] == 1 else rows @ matrices


@jit.kernel(parallel=True)
def _products(rows: Any, matrices: Any, out: Any) -> None:
    for n in prange(len(out)):
        _product(rows[n], matrices[n], out[n])


@jit.kernel()
def _product(rows: Any, matrix: Any, out: Any) -> None:
    """In tiles of four rows. A tile at an edge repeats some work, so that it needs no mask."""
    last, width = len(out) - 1, out.shape[1]
    for first in range(0, width, LANES):
        lane = min(first, width - LANES)
        for top in range(0, last + 1, 4):
            i, j, k, m = top, min(top + 1, last), min(top + 2, last), min(top + 3, last)
            a = b = c = d = zeros()
            for inner in range(len(matrix)):
                part = load(matrix, inner * width + lane)
                a, b = a + part * rows[i, inner], b + part * rows[j, inner]
                c, d = c + part * rows[k, inner], d + part * rows[m, inner]
            for row, total in ((i, a), (j, b), (k, c), (m, d)):
                store(out, row * width + lane, total)
