"""What the strategies of backward induction share: their weights are stored at steps of a grid."""

import bisect
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.nn.edge_sum import EdgeSum

Tensors = dict[str, Tensor]


@dataclass(frozen=True)
class Times:
    """The steps of length `h` at which a strategy is stored. Between them it is interpolated."""

    h: float
    steps: int
    knots: Sequence[int]

    def locate(self, t: float) -> tuple[int, float]:
        """The knot at or before `t`, and the next one's share."""
        step = t / self.h
        step = round(step) if abs(step - round(step)) < 1e-4 else step
        early = max(bisect.bisect_right(self.knots, step) - 1, 0)
        if early + 1 == len(self.knots):
            return early, 0.0
        return early, (step - self.knots[early]) / (self.knots[early + 1] - self.knots[early])


def checked_layer(edges: Tensor, size: tuple[int, int]) -> EdgeSum:
    """A layer on edges that come from a file."""
    if edges.numel() and (edges.min() < 0 or (edges.amax(1) >= edges.new_tensor(size)).any()):
        raise ValueError("the network's edges are out of range")
    return EdgeSum(edges, size)


class InducedPolicy:
    """Maps a time and states `[paths, N, d]` to actions `[paths, N, m]`, before the game's bounds.

    It works in the states' dtype and on their device, and keeps nothing between calls.
    """

    kind: str

    def __init__(self, times: Times, layer: EdgeSum, width: int) -> None:
        self.times, self.layer, self.width = times, layer, width

    def __call__(self, t: float, x: Tensor) -> Tensor:
        knot, share = self.times.locate(t)
        rows = x.permute(1, 2, 0)
        action = self._at(knot, rows)
        if share:
            action = torch.lerp(action, self._at(knot + 1, rows), share)
        return action.permute(2, 0, 1)

    def _at(self, knot: int, x: Tensor) -> Tensor:
        """From `[N, d, paths]` to `[N, m, paths]`."""
        raise NotImplementedError

    def parameters_at_a_time(self) -> int:
        raise NotImplementedError

    def seen(self, players: int) -> sp.csr_array:
        """`[N, N]`: whose states each player's action may depend on."""
        source, target = self.layer.edge_index.cpu().numpy()
        pairs = target // (self.layer.size[1] // players), source // (self.layer.size[0] // players)
        return sp.csr_array((np.ones(len(source), bool), pairs), (players, players))

    def is_trainable(self, name: str) -> bool:
        """Whether this tensor of `contents` is a weight."""
        return name in ("gain", "offset")

    def contents(self) -> tuple[dict[str, Any], Tensors]:
        """What `restore` takes."""
        record = {
            "kind": self.kind,
            "times": dataclasses.asdict(self.times),
            "size": self.layer.size,
        }
        return record, {"edge_index": self.layer.edge_index}
