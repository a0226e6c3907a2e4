"""A network whose weights change with time."""

import bisect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.model.shapes import by_feature
from pyg_ntm.model.stepper import Strategy

# Takes the cotangent for the inputs and the one for the weights (None to leave them alone), adds
# to the weights' gradient, and returns the inputs'.
Pullback = Callable[[Tensor, Tensor | None], Tensor]


@dataclass(frozen=True)
class Frame:
    """What a network maps, and on which grid. Features are `None` for plain numbers."""

    players: int
    in_features: int | None
    out_features: int | None
    horizon: float
    steps: int
    knots: tuple[int, ...]  # the grid's steps at which the own weights are stored
    device: torch.device


def to_rows(x: Tensor) -> Tensor:
    """`[paths, N, ...]` as `[N * features, paths]`; no copy if the paths are innermost."""
    return x.t() if x.dim() == 2 else x.permute(1, 2, 0).flatten(0, 1)


def from_rows(rows: Tensor, features: int | None) -> Tensor:
    return rows.t() if features is None else rows.unflatten(0, (-1, features)).permute(2, 0, 1)


def place_knots(steps: int, count: int) -> tuple[int, ...]:
    """Knots that crowd towards the horizon, where a terminal cost makes strategies change fast."""
    if count >= steps:
        return tuple(range(steps))
    spare, last = steps - count, max(count - 1, 1)
    return tuple(k + round(spare * (1 - (1 - k / last) ** 1.5)) for k in range(count))


class Policy:
    """Weights are `common[step]`, shared by all players, plus `own`, interpolated between knots.

    A subclass fills both, and writes `network`. Gradients gather in their `.grad`.
    """

    def __init__(self, frame: Frame, common: Tensor, own: Tensor) -> None:
        self.frame = frame
        self.reach: int | None = None  # how many hops an output sees, if that is known
        self.classes: np.ndarray | None = None  # which players share their common weights
        self.common = common.to(frame.device).repeat(frame.steps, 1)
        self.own = own.to(frame.device).expand(len(frame.knots), -1).contiguous()
        self.center = self.own.new_zeros(frame.in_features or 1)
        self.scale = self.own.new_ones(frame.in_features or 1)
        self.output_scale = self.own.new_ones(frame.out_features or 1)

    def network(self, x: Tensor, common: Tensor, own: Tensor) -> Tensor:
        """From standardised `[paths, N, in]` to `[paths, outputs, out]`, in plain PyTorch."""
        raise NotImplementedError

    def own_rates(self) -> Tensor:
        """How far a step may move each own weight, relative to the others."""
        return self.own.new_ones(self.own.shape[1])

    def output_biases(self) -> Tensor | None:
        """Which own weights add a constant to an output, where that is known."""
        return None

    def owners(self) -> Tensor:
        """The player that each own weight belongs to, where each has a network to itself."""
        raise NotImplementedError

    def output_weights(self) -> tuple[slice, slice]:
        """The common and the own weights that the output is linear in, if they are known."""
        return slice(0), slice(0)

    def parameters_at_a_time(self) -> int:
        """How many trainable weights the network has at one time."""
        return int(self.own_rates().count_nonzero())

    def freeze_hidden(self, frozen: bool) -> None:
        """Say whether only the output weights will be trained, where that saves time."""

    def knot_shares(self) -> Tensor:
        """`[steps, knots]`: each knot's share in the own weights at each step of the grid."""
        shares = np.zeros((self.frame.steps, len(self.frame.knots)))
        for step, row in enumerate(shares):
            _, early, late, blend = self.locate(step * self.frame.horizon / self.frame.steps)
            row[early] += 1 - blend
            row[late] += blend
        return self.own.new_tensor(shares)

    def release(self) -> None:
        """Drop whatever only training needs."""
        self.common.grad = self.own.grad = None

    def tensors(self) -> dict[str, Tensor]:
        names = ("common", "own", "center", "scale", "output_scale")
        return {name: getattr(self, name) for name in names}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        for name, mine in self.tensors().items():
            if name not in tensors or tensors[name].shape != mine.shape:
                raise ValueError(f"the saved weights {name!r} do not fit the network")
            mine.copy_(tensors[name])

    def zero_grad(self) -> None:
        for weights in (self.common, self.own):
            if weights.grad is None:
                weights.grad = torch.zeros_like(weights)
            else:
                weights.grad.zero_()

    def locate(self, t: float) -> tuple[float, int, int, float]:
        """The time in steps, the knots on either side of it, and the later one's share."""
        knots, step = self.frame.knots, t / self.frame.horizon * self.frame.steps
        step = round(step) if abs(step - round(step)) < 1e-4 else step
        step = min(step, self.frame.steps - 1)
        early = bisect.bisect_right(knots, step) - 1
        late = min(early + 1, len(knots) - 1)
        blend = (step - knots[early]) / (knots[late] - knots[early]) if late > early else 0.0
        return step, early, late, blend

    def common_at(self, step: float) -> Tensor:
        whole = int(step)
        if whole == step:
            return self.common[whole]
        return torch.lerp(self.common[whole], self.common[whole + 1], step - whole)

    def _weights_at(self, t: float, like: Tensor) -> tuple[Tensor, Tensor]:
        step, early, late, blend = self.locate(t)
        own = torch.lerp(self.own[early], self.own[late], blend)
        return self.common_at(step).to(like), own.to(like)

    def _standardise(self, x: Tensor) -> Tensor:
        x = x[..., None] if self.frame.in_features is None else x
        return (x - self.center.to(x)) / self.scale.to(x)

    def _observe(self, step: int, x: Tensor, common: Tensor, own: Tensor) -> None:
        """A subclass may gather statistics of the states that it learns from."""

    def _evaluate(self, x: Tensor, common: Tensor, own: Tensor) -> Tensor:
        out = self.network(self._standardise(x), common, own) * self.output_scale.to(x)
        return out[..., 0] if self.frame.out_features is None else out

    def __call__(self, t: float, x: Tensor) -> Tensor:
        """The outputs, differentiable in `x`, in its dtype and on its device."""
        return self._evaluate(x, *self._weights_at(t, x))

    def as_strategy(self) -> Strategy:
        """The same for the tests of equilibrium, with first derivatives from `linearize`."""

        def act(t: float, x: Tensor) -> Tensor:
            x = x if self.frame.in_features else x.squeeze(-1)  # whose gradient keeps its layout
            is_followed = x.requires_grad and torch.is_grad_enabled()
            return by_feature(_Linearized.apply(x, self, t) if is_followed else self(t, x))

        return act

    def linearize(self, t: float, x: Tensor) -> tuple[Tensor, Pullback]:
        """The outputs at a time of the grid, and their pullback."""
        step, early, late, blend = self.locate(t)
        x, common, own = (v.detach().requires_grad_() for v in (x, *self._weights_at(t, x)))
        with torch.enable_grad():
            out = self._evaluate(x, common, own)

        def pullback(to_inputs: Tensor, to_weights: Tensor | None) -> Tensor:
            if to_weights is not None:
                assert self.common.grad is not None and self.own.grad is not None
                d_common, d_own = torch.autograd.grad(
                    out, (common, own), to_weights, retain_graph=True, materialize_grads=True
                )
                self._observe(int(step), x.detach(), common.detach(), own.detach())
                self.common.grad[int(step)] += d_common
                self.own.grad[early].add_(d_own, alpha=1 - blend)
                self.own.grad[late].add_(d_own, alpha=blend)
            return torch.autograd.grad(out, x, to_inputs, True, materialize_grads=True)[0]

        return out.detach(), pullback


class _Linearized(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, policy: Policy, t: float) -> Tensor:
        out, context.pullback = policy.linearize(t, x.detach())
        return out

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        return context.pullback(cotangent, None), None, None
