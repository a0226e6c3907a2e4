"""Strategies for the adjoint sweep that are built from others."""

from collections.abc import Callable

import torch
from torch import Tensor

from pyg_ntm.model.rollout import Feedback, Pullback, like_actions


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
    """On each path, the players whom `mask` `[paths, N]` marks follow `other`, which learns."""

    def __init__(self, base: Feedback, other: Feedback, mask: Tensor) -> None:
        self.base, self.other, self.mask = base, other, mask

    def _combine(self, base: Tensor, other: Tensor) -> Tensor:
        return torch.lerp(base, other, like_actions(self.mask, base))

    def __call__(self, t: float, x: Tensor) -> Tensor:
        return self._combine(self.base(t, x), self.other(t, x))

    def linearize(self, t: float, x: Tensor) -> tuple[Tensor, Pullback]:
        (base, through_base), (other, through_other) = (
            part.linearize(t, x) for part in (self.base, self.other)
        )

        def marked(cotangent: Tensor) -> Tensor:
            return cotangent * like_actions(self.mask, base)

        def pullback(to_inputs: Tensor, to_weights: Tensor | None) -> Tensor:
            theirs = marked(to_inputs)
            learned = None if to_weights is None else marked(to_weights)
            return through_base(to_inputs - theirs, None) + through_other(theirs, learned)

        return self._combine(base, other), pullback
