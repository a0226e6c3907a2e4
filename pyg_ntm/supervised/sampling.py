"""Latin hypercube samples for many runs at once."""

from collections.abc import Sequence

import numba
import numpy as np
import torch
from torch import Tensor

from pyg_ntm.runtime import jit

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIX_1 = np.uint64(0xBF58476D1CE4E5B9)
_MIX_2 = np.uint64(0x94D049BB133111EB)
_JITTER_BITS = 12  # few enough that float32 keeps a training sample inside its stratum


class LatinHypercubes:
    """One stream of Latin hypercubes on the unit cube for each seed.

    SciPy's sampler draws one design a call, and here every run needs a new one at every
    epoch. Each stream has its own state, so it does not depend on the others.
    """

    def __init__(self, seeds: Sequence[int], dimensions: int) -> None:
        self.states = np.array(seeds, dtype=np.uint64)
        self.dimensions = dimensions

    def draw(self, samples: int) -> Tensor:
        """Return the next design of each stream, as `[runs, dimensions, samples]`."""
        points = torch.empty(len(self.states), self.dimensions, samples, dtype=torch.float32)
        _fill(self.states, points.numpy())
        return points


@jit.kernel(parallel=True)
def _fill(states: np.ndarray, points: np.ndarray) -> None:
    runs, dimensions, samples = points.shape
    for run in numba.prange(runs):
        state = states[run]
        for dimension in range(dimensions):
            row = points[run, dimension]
            for stratum in range(samples):
                # SplitMix64: the high half places the stratum, the low bits move within it.
                state += _GOLDEN
                bits = (state ^ (state >> np.uint64(30))) * _MIX_1
                bits = (bits ^ (bits >> np.uint64(27))) * _MIX_2
                bits ^= bits >> np.uint64(31)
                place = ((bits >> np.uint64(32)) * np.uint64(stratum + 1)) >> np.uint64(32)
                jitter = np.int64(bits & np.uint64(2**_JITTER_BITS - 1))
                row[stratum] = row[place]
                row[place] = ((stratum << _JITTER_BITS) + jitter + 0.5) * (
                    1 / (samples << _JITTER_BITS)
                )
        states[run] = state
