"""Numba kernels for the two costly parts of a fit on a CPU: its columns, and their products."""

from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from pyg_ntm.nn.gabor_kernel import FLOATS, OUTPUTS, flat, multiply, rows_of, unit
from pyg_ntm.runtime import jit, simd
from pyg_ntm.runtime.simd import DOUBLES, LANES, load, load_doubles, store

# Rows of each side whose products are summed at once. With their inputs they fill 16 registers.
_ROWS, _COLUMNS = 4, 3


def suits(*tensors: Tensor) -> bool:
    """They hold paths along their last axis, in whole lanes."""
    first, trained = tensors[0], any(part.requires_grad for part in tensors)
    alike = all(part.dtype == first.dtype for part in tensors)
    return alike and not trained and first.shape[-1] % LANES == 0 and jit.suits(first, FLOATS)


def products(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right.mT` for two batches, summed in float64. Of a Gram matrix, half is computed."""
    if not suits(left, right):
        return left.double() @ right.double().mT
    (batch, rows, paths), columns = left.shape, right.shape[1]
    out = torch.empty(batch, rows, columns, dtype=torch.float64, device=left.device)
    parts = jit.threads_for(left.numel() * columns // LANES)
    _products_in_parts(parts, flat(left), flat(right), paths, left is right, out.numpy())
    return out


def write_units(
    x: Tensor, units: Tensor, first: Tensor, share: Tensor, weight: Tensor, out: Tensor, at: int
) -> None:
    """From row `at` of `out` `[n, W, F, P]` on: the units' outputs times `weight` `[n, W, P]`.

    They are summed, each times its `share`, over the sites `first[i]` to `first[i + 1]` of `x`.
    """
    sizes = x.shape[1], units.shape[1], at, *out.shape[1:]
    arrays = map(flat, (x, units, first, share, weight, out))
    _units_in_parts(jit.threads_for(x.numel() * units.shape[1]), *sizes, *arrays)


@jit.kernel(inline=True)
def _add(sums: Any, left: Any, right: Any) -> Any:
    return sums[0] + left * right[0], sums[1] + left * right[1], sums[2] + left * right[2]


@jit.kernel(inline=True)
def _totals(sums: Any) -> Any:
    return simd.total(sums[0]), simd.total(sums[1]), simd.total(sums[2])


@jit.kernel(inline=True)
def _starts(first: int, end: int, paths: int) -> Any:
    """Where four rows begin. From `end` on, the last row is repeated."""
    b, c, d = min(first + 1, end - 1), min(first + 2, end - 1), min(first + 3, end - 1)
    return first * paths, b * paths, c * paths, d * paths


@jit.kernel()
def _products(
    part: int, parts: int, left: Any, right: Any, paths: int, gram: bool, out: Any
) -> None:
    batch, rows, columns = out.shape
    tiles = -(-rows // _ROWS)
    for task in range(part, batch * tiles, parts):
        n, i = task // tiles, task % tiles * _ROWS
        mine = _starts(n * rows + i, (n + 1) * rows, paths)
        for j in range(0, min(i + _ROWS, rows) if gram else columns, _COLUMNS):
            u, v, w, _ = _starts(n * columns + j, (n + 1) * columns, paths)
            zero = simd.zeros_like(load_doubles(left, 0))
            a = b = c = d = zero, zero, zero
            for k in range(0, paths, DOUBLES):
                y = (
                    load_doubles(right, u + k),
                    load_doubles(right, v + k),
                    load_doubles(right, w + k),
                )
                a = _add(a, load_doubles(left, mine[0] + k), y)
                b = _add(b, load_doubles(left, mine[1] + k), y)
                c = _add(c, load_doubles(left, mine[2] + k), y)
                d = _add(d, load_doubles(left, mine[3] + k), y)
            sums = _totals(a) + _totals(b) + _totals(c) + _totals(d)
            for r in range(min(_ROWS, rows - i)):
                for s in range(min(_COLUMNS, (i + r + 1 if gram else columns) - j)):
                    out[n, i + r, j + s] = sums[r * _COLUMNS + s]
                    if gram:
                        out[n, j + s, i + r] = sums[r * _COLUMNS + s]


@jit.kernel(parallel=True)
def _products_in_parts(parts: int, left: Any, right: Any, paths: int, gram: bool, out: Any) -> None:
    for part in prange(parts):
        _products(np.int64(part), parts, left, right, paths, gram, out)


@jit.kernel(parallel=True)
def _units_in_parts(
    parts: int,
    count: int,
    size: int,
    at: int,
    weights: int,
    rows: int,
    paths: int,
    x: Any,
    units: Any,
    first: Any,
    share: Any,
    weight: Any,
    out: Any,
) -> None:
    players = len(first) - 1
    for part in prange(parts):
        forms, sums = rows_of(2 * size, x), rows_of(OUTPUTS * size, x)
        for player in range(players * part // parts, players * (part + 1) // parts):
            for path in range(0, paths, LANES):
                for row in range(OUTPUTS * size):
                    store(sums, row * LANES, simd.zeros_like(load(sums, 0)))
                for site in range(first[player], first[player + 1]):
                    shape = 0, 2 * size, count, count + 1, 1
                    multiply(units, shape, x, site * count * paths + path, paths, forms)
                    for u in range(size):
                        envelope = load(forms, u * LANES) + units[(u + 1) * (count + 1) - 1]
                        phase = load(forms, (size + u) * LANES)
                        phase = phase + units[(size + u + 1) * (count + 1) - 1]
                        height, cosine, sine = unit(envelope, phase)
                        height = height * share[site]
                        simd.accumulate(sums, OUTPUTS * u * LANES, height)
                        simd.accumulate(sums, (OUTPUTS * u + 1) * LANES, height * cosine)
                        simd.accumulate(sums, (OUTPUTS * u + 2) * LANES, height * sine)
                for system in range(player * weights, (player + 1) * weights):
                    factor = load(weight, system * paths + path)
                    for row in range(OUTPUTS * size):
                        lanes = load(sums, row * LANES) * factor
                        store(out, (system * rows + at + row) * paths + path, lanes)
