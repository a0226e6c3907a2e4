"""Strategies as a rollout needs them, built from a user's function or from other strategies."""

from collections.abc import Callable

import torch
from torch import Tensor

from pyg_ntm.model.rollout import Feedback, Pullback, like_actions


class FromFunction:
    """Any differentiable `strategy(t, x)`, called in the `dtype` that it works in."""

    def __init__(self, strategy: Callable[[float, Tensor], Tensor], dtype: torch.dtype) -> None:
        self.strategy, self.dtype = strategy, dtype

    def __call__(self, t: float, x: Tensor) -> Tensor:
        return self.strategy(t, x.to(self.dtype)).to(x.dtype)

    def linearize(self, t: float, x: Tensor) -> tuple[Tensor, Pullback]:
        x = x.detach().requires_grad_()
        with torch.enable_grad():
            action = self(t, x)

        def pullback(to_inputs: Tensor, to_weights: Tensor | None) -> Tensor:
            if not action.requires_grad:
                return torch.zeros_like(x)
            return torch.autograd.grad(action, x, to_inputs, True, materialize_grads=True)[0]

        return action.detach(), pullback


class Nudged:
    """A strategy plus `nudge(t, action)`, which is taken as a constant."""

    def __init__(self, base: Feedback, nudge: Callable[[float, Tensor], Tensor]) -> None:
        self.base, self.nudge = base, nudge

    def __call__(self, t: float, x: Tensor) -> Tensor:
        action = self.base(t, x)
        return action + self.nudge(t, action)

    def linearize(self, t: float, x: Tensor) -> tuple[Tensor, Pullback]:
        action, pullback = self.base.linearize(t, x)
        return action + self.nudge(t, action), pullback


class Deviating:
    """On each path, the players that `mask` marks add a correction to `base`, or replace it.

    `other` has an output, and `mask` `[paths, len(players)]` a column, for each of `players`.
    Only `other` learns.
    """

    def __init__(
        self, base: Feedback, other: Feedback, players: Tensor, mask: Tensor, *, replace: bool
    ) -> None:
        self.base, self.other, self.players = base, other, players
        self.mask, self.replace = mask, replace

    def _combine(self, base: Tensor, other: Tensor) -> Tensor:
        change = other - base[:, self.players] if self.replace else other
        action = base.clone()
        action[:, self.players] += like_actions(self.mask, base) * change
        return action

    def __call__(self, t: float, x: Tensor) -> Tensor:
        return self._combine(self.base(t, x), self.other(t, x))

    def linearize(self, t: float, x: Tensor) -> tuple[Tensor, Pullback]:
        (base, through_base), (other, through_other) = (
            part.linearize(t, x) for part in (self.base, self.other)
        )

        def marked(cotangent: Tensor) -> Tensor:
            return cotangent[:, self.players] * like_actions(self.mask, base)

        def pullback(to_inputs: Tensor, to_weights: Tensor | None) -> Tensor:
            theirs = marked(to_inputs)
            kept = to_inputs.index_add(1, self.players, -theirs) if self.replace else to_inputs
            learned = None if to_weights is None else marked(to_weights)
            return through_base(kept, None) + through_other(theirs, learned)

        return self._combine(base, other), pullback
