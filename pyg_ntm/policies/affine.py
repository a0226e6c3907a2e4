"""The strategy of an affine-quadratic game: one linear layer for each step."""

from typing import Any

import torch
from torch import Tensor

from pyg_ntm.nn.edge_sum import EdgeSum
from pyg_ntm.policies.stepwise import InducedPolicy, Tensors, Times
from pyg_ntm.runtime import memory


class AffinePolicy(InducedPolicy):
    """`offset + gain (x - centre)`, with a gain on each edge from a player's ball.

    A large game with means adds `loading @ weights @ (x - centre)`. `factors` is then the
    `weights` `[r, N d]` of a few means of the states, and the `loading` `[knots, N m, r]` on them.
    """

    kind = "affine"

    def __init__(
        self,
        times: Times,
        layer: EdgeSum,
        gain: Tensor,
        offset: Tensor,
        centre: Tensor,
        factors: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        super().__init__(times, layer, 1)
        self.gain, self.offset, self.centre, self.factors = gain, offset, centre, factors

    @classmethod
    def restore(
        cls, record: dict[str, Any], times: Times, layer: EdgeSum, tensors: Tensors, players: int
    ) -> "AffinePolicy":
        """The policy whose `contents` these are."""
        gain, offset, knots = tensors["gain"], tensors["offset"], len(times.knots)
        shapes = (knots, layer.edge_index.shape[1]), (knots, players, layer.size[1] // players)
        factors = (tensors["weights"], tensors["loading"]) if "weights" in tensors else None
        fits = factors is None or factors[1].shape == (knots, layer.size[1], len(factors[0]))
        if (gain.shape, offset.shape) != shapes or not fits:
            raise ValueError("the saved weights do not fit the network")
        return cls(times, layer, gain, offset, tensors["centre"], factors)

    def _at(self, knot: int, x: Tensor) -> Tensor:
        centre = self.centre[knot if len(self.centre) > 1 else 0]
        offset, apart = self.offset[knot].to(x), (x - centre.to(x)[..., None]).flatten(0, 1)
        change = self.layer(apart, self.gain[knot].to(x))
        if self.factors is not None:
            change = change.addmm(self.factors[1][knot].to(x), self.factors[0].to(x) @ apart)
        return offset[..., None] + change.view(*offset.shape, x.shape[2])

    def jacobian(self, t: float, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The derivatives of `actions` by the states, as rows, columns and values that add up."""
        knot, share = self.times.locate(t)
        source, target = self.layer.edge_index.long()
        gain = torch.lerp(self.gain[knot], self.gain[knot + bool(share)], share)
        kept = torch.isin(target, actions := actions.to(target))
        entries = target[kept], source[kept], gain[kept]
        if self.factors is None:
            return entries
        (weights, loading), states = self.factors, self.layer.size[0]
        what = "the influence of everyone on everyone"
        memory.require(100.0 * len(actions) * states, what, "pass players=", gain.device)
        dense = torch.lerp(loading[knot], loading[knot + bool(share)], share)[actions] @ weights
        pairs = torch.cartesian_prod(actions, torch.arange(states, device=gain.device)).T
        rows, columns, values = map(torch.cat, zip(entries, (*pairs, dense.flatten()), strict=True))
        return rows, columns, values

    def parameters_at_a_time(self) -> int:
        shared = self.factors[0].numel() + self.factors[1][0].numel() if self.factors else 0
        return self.gain[0].numel() + self.offset[0].numel() + shared

    def contents(self) -> tuple[dict[str, Any], Tensors]:
        record, tensors = super().contents()
        tensors |= dict(zip(("weights", "loading"), self.factors or (), strict=False))
        return record, tensors | {"gain": self.gain, "offset": self.offset, "centre": self.centre}


def constant_policy(times: Times, action: Tensor, states: int) -> AffinePolicy:
    """The same `action` `[N, m]` at all times and states."""
    players, edges = len(action), torch.zeros(2, 0, dtype=torch.int32, device=action.device)
    layer, centre = (
        EdgeSum(edges, (players * states, action.numel())),
        action.new_zeros(1, players, states),
    )
    once = Times(times.h, times.steps, [0])
    return AffinePolicy(once, layer, action.new_zeros(1, 0), action[None], centre)
