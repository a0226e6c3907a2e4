"""Runs the kernels on NumPy views of the tensors. A call keeps nothing, so threads may share it."""

import math
from typing import NamedTuple

import numpy as np
import torch

from pyg_ntm.nn.fused import kernels
from pyg_ntm.nn.fused.wiring import Wiring
from pyg_ntm.runtime import jit
from pyg_ntm.runtime.simd import LANES

_CACHED = 2**15  # values that stay in the nearest caches
_CACHE_LINE = 16  # in float32 values


class Scaling(NamedTuple):
    """Inputs are `x * gain + offset`, and outputs are multiplied by `output`; by feature."""

    gain: np.ndarray
    offset: np.ndarray
    output: np.ndarray
    zeros: np.ndarray  # like `output`


def _empty(*shape: int) -> np.ndarray:
    if math.prod(shape) < _CACHED:
        return np.empty(shape, np.float32)
    # PyTorch is slower to call, but aligns to cache lines.
    return torch.empty(shape, dtype=torch.float32, device="cpu").numpy()


def _shares(start: np.ndarray, threads: int) -> np.ndarray:
    """A range of rows for each thread, with about as many edges in each."""
    cuts = start.searchsorted([start[-1] * part // threads for part in range(threads + 1)])
    return np.array([cuts[part : part + 2] for part in range(threads)])


class Runner:
    """All arrays are float32 and contiguous, `[units, paths]`, with paths a multiple of LANES."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self._layers = [
            (s.start, s.source, s.coupling, s.edge_common, s.row_common) for s in wiring.stages
        ]
        self._work = len(wiring.stages[-1].source)
        self.shut_gates(False)

    def shut_gates(self, shut: bool) -> None:
        """Declare all gates zero and the hidden weights fixed, to skip the work that they need."""
        stages = self.wiring.stages
        self._stages = [
            (
                layer,
                (s.first_unit, s.edge_own, s.row_own, s.channels),
                (0,) * (1 if shut else s.channels),
                s is stages[-1] or not shut,
            )
            for s, layer in zip(stages, self._layers, strict=True)
        ]

    def forward(
        self, x: np.ndarray, weights: tuple[np.ndarray, ...], blend: float, scaling: Scaling
    ) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, and every unit's value for `backward` and `gram`."""
        paths = x.shape[1]
        units = _empty(self.wiring.units, paths)
        kernels.rescale(x, scaling.gain, scaling.offset, units)
        threads = jit.threads_for(self._work * paths // 4)
        for layer, at, channels, _ in self._stages:
            common = (layer, at, weights, blend, channels, units)
            if threads == 1:
                kernels.forward_rows(*common, 0, len(layer[-1]))
            else:
                kernels.forward(*common, _shares(layer[0], threads))
        raw = units[self.wiring.stages[-1].first_unit :]
        out = _empty(*raw.shape)
        kernels.rescale(raw, scaling.output, scaling.zeros, out)
        return out, units

    def backward(
        self,
        units: np.ndarray,
        to_inputs: np.ndarray,
        to_weights: np.ndarray | None,
        weights: tuple[np.ndarray, ...],
        blend: float,
        scaling: Scaling,
        grads: tuple[np.ndarray, ...],
    ) -> np.ndarray:
        """Differentiate a `forward`. Adds to `grads`, and returns the inputs' gradient."""
        wiring, paths, learn = self.wiring, units.shape[1], to_weights is not None
        threads = jit.threads_for(self._work * paths // 2)
        pulls = _empty(threads, 2 * units.size)
        pulls.fill(0)
        second = to_inputs if to_weights is None else to_weights
        first_output = wiring.stages[-1].first_unit
        kernels.seed_pulls(to_inputs, second, scaling.output, first_output, pulls)
        commons = np.zeros((threads, wiring.common_size + _CACHE_LINE), np.float32)
        sums = (commons, *grads[1:])
        for layer, at, channels, trained in reversed(self._stages):
            learning = learn and trained
            common = (layer, at, weights, blend, channels, units, pulls, sums, learning)
            if threads == 1:
                kernels.backward_rows(*common, 0, 0, len(layer[-1]))
            else:
                kernels.backward(*common, _shares(layer[0], threads))
        if learn:
            np.add(grads[0], commons[:, :-_CACHE_LINE].sum(0), out=grads[0])
        out = _empty(wiring.inputs, paths)
        kernels.drain_pulls(pulls, scaling.gain, out)
        return out

    def gram(self, units: np.ndarray, outputs: int, reads: int) -> np.ndarray:
        """Each class's Gram matrix of readout features (lower triangle)."""
        layer = self._layers[-1]
        threads, size = jit.threads_for(self._work * units.shape[1] // 4), 2 * reads + 1
        readout = self.wiring.stages[-1]
        classes = (readout.common_rows.stop - readout.common_rows.start) // outputs
        sums = np.zeros((threads, classes, size + 1, size, LANES), np.float32)
        shape = (outputs, reads, readout.common_edges.start, readout.common_rows.start)
        common = (layer, units, shape)
        if threads == 1:
            kernels.gram_rows(*common, sums[0], 0, len(layer[-1]))
        else:
            kernels.gram(*common, sums, _shares(layer[0], threads))
        return np.einsum("tcfgl->cfg", sums[:, :, :size])
