"""A Numba kernel for `gabor_net.terms` and its Jacobians, on a CPU.

It takes one site and `LANES` paths at a time, so that no unit's value ever leaves the cache. Arrays
are flat. In the scratch space, a *row* is one number for each of those paths.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from pyg_ntm.runtime import jit, simd
from pyg_ntm.runtime.simd import LANES, accumulate, at_least, at_most, load, store

# Further out an envelope is taken as flat: its tail would be subnormal, and slow, in float32.
TAIL = 5.0
OUTPUTS = 3  # of a unit: its envelope alone, times the cosine, and times the sine
FLOATS = torch.float32, torch.float64


def suits(x: Tensor, covariance: Tensor | None, *weights: Tensor) -> bool:
    """The kernel gives no gradient in the weights, or in a covariance that all paths share."""
    fixed = weights if covariance is None or covariance.shape[2] > 1 else (covariance, *weights)
    trained = torch.is_grad_enabled() and any(part.requires_grad for part in fixed)
    alike = all(part.dtype == x.dtype and len(part) == len(x) for part in weights[1:])
    return alike and not trained and x.numel() > 0 and jit.suits(x, FLOATS)


def in_lanes(x: Tensor) -> Any:
    """As a flat array, with the last axis padded to whole lanes."""
    if extra := -x.shape[-1] % LANES:
        x = torch.cat([x, x[..., -1:].expand(*x.shape[:-1], extra)], -1)
    return flat(x)


def flat(x: Tensor) -> Any:
    return x.detach().contiguous().numpy().reshape(-1)


def run(
    x: Tensor, covariance: Tensor | None, weights: Sequence[Tensor], jacobians: int = 0
) -> list[Tensor]:
    """The values `[sites, out, P]`, and their Jacobians in `x` and then in the `covariance`."""
    (sites, count, paths), outputs = x.shape, weights[1].shape[1]
    none, padded = flat(x)[:0], paths + -paths % LANES
    shapes = [(), (count,), (count * (count + 1) // 2,)][: 1 + jacobians]
    results = [x.new_empty(sites, outputs, *shape, padded) for shape in shapes]
    _in_parts(
        jit.threads_for(x.numel() * (count + weights[0].shape[1])),
        (sites, count, padded, outputs, weights[0].shape[1]),
        (in_lanes(x), none if covariance is None else in_lanes(covariance)),
        (*map(flat, weights), *[none] * (6 - len(weights))),
        (*map(flat, results), *[none] * (2 - jacobians)),
    )
    return [result[..., :paths] for result in results] if padded > paths else results


@jit.kernel(inline=True)
def multiply(matrix: Any, shape: Any, source: Any, start: int, stride: int, target: Any) -> None:
    """Write to the first rows of `target` a matrix times the rows `start + k stride` of `source`.

    `shape` is the matrix's offset, its rows and columns, and the strides of those.
    """
    offset, rows, columns, down, across = shape
    for row in range(0, rows, 4):  # four at a time hide the latency of each sum
        a = b = c = d = simd.zeros_like(load(target, 0))
        last = offset + (rows - 1) * down
        i = offset + row * down
        j, k, m = min(i + down, last), min(i + 2 * down, last), min(i + 3 * down, last)
        for column in range(columns):
            lanes, shift = load(source, start + column * stride), column * across
            a, b = a + lanes * matrix[np.uintp(i + shift)], b + lanes * matrix[np.uintp(j + shift)]
            c, d = c + lanes * matrix[np.uintp(k + shift)], d + lanes * matrix[np.uintp(m + shift)]
        store(target, row * LANES, a)
        store(target, (row + 1) * LANES, b)
        store(target, (row + 2) * LANES, c)
        store(target, (row + 3) * LANES, d)


@jit.kernel(inline=True)
def rows_of(count: int, like: Any) -> Any:
    """Scratch space, with room for what `multiply` writes beyond its last row."""
    space = np.empty((count + 5) * LANES, like.dtype)
    return space[-np.int64(space.ctypes.data) // space.itemsize % LANES :]  # on whole cache lines


@jit.kernel(inline=True)
def unit(envelope: Any, phase: Any) -> Any:
    """The envelope's height, and the phase's cosine and sine."""
    cosine, sine = simd.half_angle(phase)
    height = simd.exp(at_most(envelope * envelope, TAIL**2) * -1)
    return height, cosine * cosine - sine * sine, cosine * sine * 2


@jit.kernel()
def _pairs(units: Any, count: int, size: int) -> Any:
    """`[3, size, triangle]`: what turns a covariance into those of each envelope and phase."""
    triangle = count * (count + 1) // 2
    pairs = np.empty(3 * size * triangle, units.dtype)
    for u in range(size):
        a, b, at = u * (count + 1), (size + u) * (count + 1), u * triangle
        for r in range(count):
            for c in range(r, count):
                half = 0.5 if r == c else 1.0
                mixed = units[a + r] * units[b + c] + units[b + r] * units[a + c]
                pairs[at] = 2 * half * units[a + r] * units[a + c]
                pairs[at + size * triangle] = half * mixed
                pairs[at + 2 * size * triangle] = 2 * half * units[b + r] * units[b + c]
                at += 1
    return pairs


@jit.kernel()
def _sites(first: int, last: int, sizes: Any, moments: Any, weights: Any, results: Any) -> None:
    (sites, count, paths, outputs, size), (x, covariance) = sizes, moments
    (units, readout, centre, radius, linear, square), (out, by_x, by_covariance) = weights, results
    triangle, noisy = count * (count + 1) // 2, len(covariance) > 0
    noise_paths, pairs = len(covariance) // (sites * triangle), _pairs(units, count, size * noisy)
    # Each unit's envelope and phase, their three covariances, and the derivatives by all five.
    forms, noise = rows_of(2 * size, x), rows_of(3 * size, x)
    by_forms, by_noise = rows_of(outputs * 2 * size, x), rows_of(outputs * 3 * size, x)
    inputs, q, free = rows_of(count + 1, x), rows_of(count, x), rows_of(count, x)
    work, value = rows_of(triangle, x), rows_of(outputs, x)
    hessian = np.zeros(outputs * count * count, x.dtype)
    trace = np.zeros(outputs * triangle, x.dtype)
    zero = simd.zeros_like(load(work, 0))
    store(inputs, count * LANES, zero + 1)
    for site in range(first, last):
        for o in range(outputs if len(square) else 0):
            own, at = (site * outputs + o) * count * count, o * triangle
            for r in range(count):
                for c in range(r, count):
                    both = square[own + r * count + c] + square[own + c * count + r]
                    hessian[(o * count + r) * count + c] = both
                    hessian[(o * count + c) * count + r] = both
                    trace[at], at = both / 2 if r == c else both, at + 1
        for path in range(0, paths, LANES):
            for r in range(count):
                lanes = load(x, (site * count + r) * paths + path)
                if len(square):
                    far = near = lanes - centre[site * count + r]
                    if len(radius):
                        limit = radius[site * count + r]
                        near = at_least(at_most(far, limit), -limit)
                    lanes = near + centre[site * count + r]
                    store(q, r * LANES, near)
                    store(free, r * LANES, far)
                store(inputs, r * LANES, lanes)
            multiply(units, (0, 2 * size, count + 1, count + 1, 1), inputs, 0, LANES, forms)
            here = site * triangle * noise_paths + (path if path < noise_paths else 0)
            if path < noise_paths:
                shape = 0, 3 * size, triangle, triangle, 1
                multiply(pairs, shape, covariance, here, noise_paths, noise)
            for o in range(outputs):
                store(value, o * LANES, zero)

            for u in range(size):
                envelope, phase = load(forms, u * LANES), load(forms, (size + u) * LANES)
                shrink, shift, damping = zero + 1, zero, zero + 1
                if noisy:
                    shrink = simd.rsqrt(load(noise, u * LANES) * 2 + 1)
                    envelope, shift = envelope * shrink, load(noise, (size + u) * LANES) * shrink
                    exponent = shift * shift - load(noise, (2 * size + u) * LANES) * 0.5
                    damping = simd.exp(at_least(exponent, -(TAIL**2)))
                    phase = phase - shift * envelope * 2
                height, cosine, sine = unit(envelope, phase)
                height = height * shrink
                cosine, sine = cosine * height * damping, sine * height * damping
                for o in range(outputs):
                    at = ((site * outputs + o) * size + u) * OUTPUTS
                    wave = cosine * readout[at + 1] + sine * readout[at + 2]
                    term = height * readout[at] + wave
                    accumulate(value, o * LANES, term)
                    by_phase = cosine * readout[at + 2] - sine * readout[at + 1]
                    by_envelope = (envelope * term + shift * by_phase) * -2
                    store(by_forms, (o * 2 * size + u) * LANES, by_envelope * shrink)
                    store(by_forms, ((o * 2 + 1) * size + u) * LANES, by_phase)
                    if len(by_covariance):
                        by_shift = (shift * wave - envelope * by_phase) * 2
                        by_shrink = (term + by_envelope * envelope + by_shift * shift) * shrink
                        store(by_noise, (o * 3 * size + u) * LANES, by_shrink * shrink * -1)
                        store(by_noise, ((o * 3 + 1) * size + u) * LANES, by_shift * shrink)
                        store(by_noise, ((o * 3 + 2) * size + u) * LANES, wave * -0.5)

            for o in range(outputs):
                row, total = site * outputs + o, load(value, o * LANES)
                if len(by_covariance):
                    shape = 0, triangle, 3 * size, 1, triangle
                    multiply(pairs, shape, by_noise, o * 3 * size * LANES, LANES, work)
                    for t in range(triangle):
                        slope = load(work, t * LANES) + trace[o * triangle + t]
                        store(by_covariance, (row * triangle + t) * paths + path, slope)
                if len(by_x):
                    shape = 0, count, 2 * size, 1, count + 1
                    multiply(units, shape, by_forms, o * 2 * size * LANES, LANES, inputs)
                if len(square):
                    multiply(
                        hessian, (o * count * count, count, count, count, 1), q, 0, LANES, work
                    )
                    for r in range(count):
                        near, far = load(q, r * LANES), load(free, r * LANES)
                        slope, weight = load(work, r * LANES), linear[row * count + r]
                        total = total + (near * slope * 0.5 + far * weight)
                        slope = (slope + load(inputs, r * LANES)) * simd.equal(near, far) + weight
                        store(inputs, r * LANES, slope)
                    for t in range(triangle if noisy else 0):
                        lanes = load(covariance, here + t * noise_paths)
                        total = total + lanes * trace[o * triangle + t]
                for r in range(count if len(by_x) else 0):
                    store(by_x, (row * count + r) * paths + path, load(inputs, r * LANES))
                store(inputs, count * LANES, zero + 1)
                store(out, row * paths + path, total)


@jit.kernel(parallel=True)
def _in_parts(parts: int, sizes: Any, moments: Any, weights: Any, results: Any) -> None:
    (sites, count, paths, outputs, size), (x, covariance) = sizes, moments
    (units, readout, centre, radius, linear, square), (out, by_x, by_covariance) = weights, results
    for part in prange(parts):
        _sites(
            sites * part // parts,
            sites * (part + 1) // parts,
            (sites, count, paths, outputs, size),
            (x, covariance),
            (units, readout, centre, radius, linear, square),
            (out, by_x, by_covariance),
        )
