"""The strategy of an affine-quadratic game: one linear layer for each step."""

from typing import Any

import torch
from torch import Tensor

from pyg_ntm.nn.edge_sum import EdgeSum
from pyg_ntm.policies.stepwise import InducedPolicy, Tensors, Times


class AffinePolicy(InducedPolicy):
    """`offset + gain (x - centre)`, with a gain on each edge from a player's ball."""

    kind = "affine"

    def __init__(
        self, times: Times, layer: EdgeSum, gain: Tensor, offset: Tensor, centre: Tensor
    ) -> None:
        super().__init__(times, layer, 1)
        self.gain, self.offset, self.centre = gain, offset, centre

    @classmethod
    def restore(
        cls, record: dict[str, Any], times: Times, layer: EdgeSum, tensors: Tensors, players: int
    ) -> "AffinePolicy":
        """The policy whose `contents` these are."""
        gain, offset, knots = tensors["gain"], tensors["offset"], len(times.knots)
        shapes = (knots, layer.edge_index.shape[1]), (knots, players, layer.size[1] // players)
        if (gain.shape, offset.shape) != shapes:
            raise ValueError("the saved weights do not fit the network")
        return cls(times, layer, gain, offset, tensors["centre"])

    def _at(self, knot: int, x: Tensor) -> Tensor:
        centre = self.centre[knot if len(self.centre) > 1 else 0]
        offset = self.offset[knot].to(x)[..., None]
        change = self.layer((x - centre.to(x)[..., None]).flatten(0, 1), self.gain[knot].to(x))
        return offset + change.view(*offset.shape[:2], x.shape[2])

    def gain_at(self, t: float) -> Tensor:
        knot, share = self.times.locate(t)
        return torch.lerp(self.gain[knot], self.gain[knot + bool(share)], share)

    def parameters_at_a_time(self) -> int:
        return self.gain[0].numel() + self.offset[0].numel()

    def contents(self) -> tuple[dict[str, Any], Tensors]:
        record, tensors = super().contents()
        return record, tensors | {"gain": self.gain, "offset": self.offset, "centre": self.centre}


def constant_policy(times: Times, action: Tensor, states: int) -> AffinePolicy:
    """The same `action` `[N, m]` at all times and states."""
    players, edges = len(action), torch.zeros(2, 0, dtype=torch.int32, device=action.device)
    layer, times = (
        EdgeSum(edges, (players * states, action.numel())),
        Times(times.h, times.steps, [0]),
    )
    return AffinePolicy(
        times, layer, action.new_zeros(1, 0), action[None], action.new_zeros(1, players, states)
    )
