"""The circuit's forward and backward, fused, with paths innermost.

Weights are put together as they are used: the common part, plus the own part between two knots in
time. The backward pass carries two cotangents at once. One goes on to the inputs. The other goes
into the weights, and differs from the first by each player's random sign.

`layer` is `(start, source, coupling, edge_common, row_common)`, `at` is `(first_unit, edge_own,
row_own, channels stored)` and `weights` is `(common, early, late)`. `channels` is a tuple whose
length, a compile-time constant, is the number of channels to compute: all, or the linear one alone
while the gates are shut.
"""

from typing import Any

import numpy as np
from numba import prange

from pyg_ntm.runtime import jit
from pyg_ntm.runtime.simd import (
    LANES,
    accumulate,
    add_outer,
    dots,
    load,
    load_pack,
    mix,
    rectify,
    slopes,
    spread,
    store,
    zeros,
)

_ONE = np.float32(1)


@jit.kernel(inline=True)
def _weight(
    common: Any,
    early: Any,
    late: Any,
    blend: Any,
    kind: int,
    coupling: Any,
    own: int,
    channels: Any,
) -> Any:
    first = load_pack(early, own, channels)
    shared = load_pack(common, kind, channels) * coupling
    return first + (load_pack(late, own, channels) - first) * blend + shared


@jit.kernel()
def forward_rows(
    layer: Any, at: Any, weights: Any, blend: Any, channels: Any, units: Any, lo: int, hi: int
) -> None:
    """Fill some of a stage's units from the earlier ones."""
    start, source, coupling, edge_common, row_common = layer
    first_unit, edge_own, row_own, stored = at
    common, early, late = weights
    n, paths = len(channels), units.shape[1]
    for row in range(np.uint64(lo), np.uint64(hi)):
        kind, own = row_common[row], row_own + np.int64(row) * (2 * stored - 1)
        shift = _weight(common, early, late, blend, kind, _ONE, own, channels)
        gate = _weight(common, early, late, blend, kind + n - 1, _ONE, own + n - 1, channels)
        edges = range(np.uint64(start[row]), np.uint64(start[np.int64(row) + 1]))
        for lane in range(0, paths, LANES):
            inner = spread(shift)
            for e in edges:
                own = edge_own + np.int64(e) * stored
                w = _weight(common, early, late, blend, edge_common[e], coupling[e], own, channels)
                inner = add_outer(inner, w, load(units, source[e] * paths + lane))
            value = inner[0] + mix(rectify(inner), gate) if n > 1 else inner[0]
            store(units, (first_unit + np.int64(row)) * paths + lane, value)


@jit.kernel(inline=True)
def _collect(pulls: Any, offset: int) -> Any:
    """Sum a cotangent over the threads' buffers, and clear them for the next call."""
    total = zeros()
    for part in range(len(pulls)):
        at = part * pulls.shape[1] + offset
        total = total + load(pulls, at)
        store(pulls, at, zeros())
    return total


@jit.kernel(inline=True)
def _learn(
    common: Any, early: Any, late: Any, blend: Any, kind: int, coupling: Any, own: int, grad: Any
) -> None:
    share = grad * blend
    accumulate(early, own, grad - share)
    accumulate(late, own, share)
    accumulate(common, kind, grad * coupling)


@jit.kernel()
def backward_rows(
    layer: Any,
    at: Any,
    weights: Any,
    blend: Any,
    channels: Any,
    units: Any,
    pulls: Any,
    grads: Any,
    learn: bool,
    part: int,
    lo: int,
    hi: int,
) -> None:
    """Pass some rows' cotangents to the earlier units and, with `learn`, to their weights.

    `pulls` has a row for each thread, laid out as `[unit, block of lanes, cotangent, lane]`.
    """
    start, source, coupling, edge_common, row_common = layer
    first_unit, edge_own, row_own, stored = at
    common, early, late = weights
    commons, d_early, d_late = grads
    n, paths = len(channels), units.shape[1]
    mine, d_common = pulls[part], commons[part]
    for row in range(np.uint64(lo), np.uint64(hi)):
        kind, own_row = row_common[row], row_own + np.int64(row) * (2 * stored - 1)
        shift = _weight(common, early, late, blend, kind, _ONE, own_row, channels)
        gate = _weight(common, early, late, blend, kind + n - 1, _ONE, own_row + n - 1, channels)
        edges = range(np.uint64(start[row]), np.uint64(start[np.int64(row) + 1]))
        for lane in range(0, paths, LANES):
            here = 2 * ((first_unit + np.int64(row)) * paths + lane)
            to_inputs, to_weights = _collect(pulls, here), _collect(pulls, here + LANES)
            inner = spread(shift)
            if n > 1:
                for e in edges:
                    own, group = edge_own + np.int64(e) * stored, edge_common[e]
                    w = _weight(common, early, late, blend, group, coupling[e], own, channels)
                    inner = add_outer(inner, w, load(units, source[e] * paths + lane))
            slope = slopes(inner, gate)
            if learn:
                _learn(
                    d_common, d_early, d_late, blend, kind, _ONE, own_row, dots(slope, to_weights)
                )
                if n > 1:
                    grad = dots(rectify(inner), to_weights)
                    _learn(
                        d_common, d_early, d_late, blend, kind + n - 1, _ONE, own_row + n - 1, grad
                    )
            for e in edges:
                own, group = edge_own + np.int64(e) * stored, edge_common[e]
                there = source[e] * paths
                w = _weight(common, early, late, blend, group, coupling[e], own, channels)
                through = mix(slope, w)
                accumulate(mine, 2 * (there + lane), through * to_inputs)
                if learn:
                    accumulate(mine, 2 * (there + lane) + LANES, through * to_weights)
                    grad = dots(slope, to_weights * load(units, there + lane))
                    _learn(d_common, d_early, d_late, blend, group, coupling[e], own, grad)


@jit.kernel(parallel=True)
def forward(
    layer: Any, at: Any, weights: Any, blend: Any, channels: Any, units: Any, shares: Any
) -> None:
    """`forward_rows` with a thread for each range of rows in `shares`."""
    for i in prange(len(shares)):
        forward_rows(layer, at, weights, blend, channels, units, shares[i, 0], shares[i, 1])


@jit.kernel(parallel=True)
def backward(
    layer: Any,
    at: Any,
    weights: Any,
    blend: Any,
    channels: Any,
    units: Any,
    pulls: Any,
    grads: Any,
    learn: bool,
    shares: Any,
) -> None:
    """`backward_rows` with a thread for each range of rows in `shares`."""
    for i in prange(len(shares)):
        me, lo, hi = np.int64(i), shares[i, 0], shares[i, 1]
        backward_rows(layer, at, weights, blend, channels, units, pulls, grads, learn, me, lo, hi)


@jit.kernel()
def gram_rows(layer: Any, units: Any, shape: Any, sums: Any, lo: int, hi: int) -> None:
    """Add up products of the features that the readout's common weights multiply.

    A row's edges come in runs of `reads`, one run for each node: itself or a neighbour. `shape` is
    the outputs a player, `reads`, and where the readout's common edge and row weights begin. `sums`
    is `[classes, features + 1, features, LANES]`: a lower triangle for each class, and a last row
    of scratch.
    """
    start, source, coupling, edge_common, row_common = layer
    outputs, reads, first_edge, first_row = shape
    paths, size = units.shape[1], 2 * reads + 1
    scratch = size * size * LANES
    for row in range(lo + -lo % outputs, hi, outputs):
        offset = row_common[row] - first_row
        itself, triangle = first_edge + 2 * reads * offset, offset * (size + 1) * size * LANES
        triangle = triangle if outputs == 1 else triangle // outputs
        for lane in range(0, paths, LANES):
            for f in range(size):
                store(sums, scratch + f * LANES, zeros() + (f == size - 1))
            for run in range(start[row], start[row + 1], reads):
                at = scratch + LANES * reads * (edge_common[run] != itself)
                for k in range(reads):
                    value = load(units, source[run + k] * paths + lane) * coupling[run]
                    accumulate(sums, at + k * LANES, value)
            for f in range(size):
                value = load(sums, scratch + f * LANES)
                for g in range(f + 1):
                    product = value * load(sums, scratch + g * LANES)
                    accumulate(sums, triangle + (f * size + g) * LANES, product)


@jit.kernel(parallel=True)
def gram(layer: Any, units: Any, shape: Any, sums: Any, shares: Any) -> None:
    """`gram_rows` with a thread for each range of rows in `shares`."""
    for i in prange(len(shares)):
        gram_rows(layer, units, shape, sums[i], shares[i, 0], shares[i, 1])


@jit.kernel()
def rescale(rows: Any, gain: Any, offset: Any, out: Any) -> None:
    """`out = rows * gain + offset`, where the factors repeat with the features."""
    paths, feature = rows.shape[1], 0
    for row in range(len(rows)):
        for at in range(row * paths, (row + 1) * paths, LANES):
            store(out, at, load(rows, at) * gain[feature] + offset[feature])
        feature = feature + 1 if feature + 1 < len(gain) else 0


@jit.kernel()
def seed_pulls(to_inputs: Any, to_weights: Any, gain: Any, first_unit: int, pulls: Any) -> None:
    """Put the outputs' two cotangents into the first thread's buffer."""
    paths, feature = to_inputs.shape[1], 0
    for row in range(len(to_inputs)):
        for at in range(row * paths, (row + 1) * paths, LANES):
            here = 2 * (first_unit * paths + at)
            store(pulls, here, load(to_inputs, at) * gain[feature])
            store(pulls, here + LANES, load(to_weights, at) * gain[feature])
        feature = feature + 1 if feature + 1 < len(gain) else 0


@jit.kernel()
def drain_pulls(pulls: Any, gain: Any, out: Any) -> None:
    """Collect the inputs' cotangent, and leave the buffers clear."""
    paths, feature = out.shape[1], 0
    for row in range(len(out)):
        for at in range(row * paths, (row + 1) * paths, LANES):
            store(out, at, _collect(pulls, 2 * at) * gain[feature])
            _collect(pulls, 2 * at + LANES)
        feature = feature + 1 if feature + 1 < len(gain) else 0
