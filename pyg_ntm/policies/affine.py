"""The strategy of an affine-quadratic game: one linear layer for each step."""

from collections.abc import Sequence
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


class DifferentiablePolicy(AffinePolicy):
    """`policy`, plus a second affine layer whose weights are 0 and carry the derivatives.

    Each knot's `changes` are its gains on the edges of `layer`, and then its offsets. Those edges
    may be more than the policy's own, since a gain that is 0 can have a derivative.
    """

    def __init__(
        self, policy: AffinePolicy, layer: EdgeSum, centres: Tensor, changes: Sequence[Tensor]
    ) -> None:
        vars(self).update(vars(policy))
        self._wider, self._centres, self._changes = layer, centres, changes

    def _at(self, knot: int, x: Tensor) -> Tensor:
        action = super()._at(knot, x)
        if not torch.is_grad_enabled():
            return action
        gain, offset = self._changes[knot].to(x).tensor_split([self._wider.edge_index.shape[1]])
        apart = (x - self._centres[knot].to(x)[..., None]).flatten(0, 1)
        return action + (_ZeroLayer.apply(apart, gain, self._wider) + offset[:, None]).view_as(
            action
        )


class _ZeroLayer(torch.autograd.Function):
    """`layer(x, weight)` for weights that are all 0. It keeps no message for the backward pass."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, layer: EdgeSum) -> Tensor:
        ctx.layer = layer
        ctx.save_for_backward(x, weight)
        return x.new_zeros(layer.size[1], x.shape[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor, None]:
        x, weight = ctx.saved_tensors
        if torch.is_grad_enabled():  # the derivative by x is 0, but has one by the weights
            source, target = ctx.layer.edge_index.to(x.device, torch.long)
            by_x = torch.zeros_like(x).index_add(0, source, weight[:, None] * grad[target])
            return by_x, (grad[target] * x[source]).sum(1), None
        with torch.enable_grad():
            weight = weight.detach().contiguous().requires_grad_()
            return (
                None,
                torch.autograd.grad(ctx.layer.fused(x, weight, False), weight, grad)[0],
                None,
            )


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
