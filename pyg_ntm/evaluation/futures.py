"""Marginal costs of one step's actions, along futures that begin at different steps.

Tensors here keep paths innermost, as `[N, features, members, groups]`. The members of a group
share their draws of noise, and each multiplies them by its own flip. Groups are in order of their
first step, and join one rollout as it reaches them.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.runtime import seeds

_IN_A_GRAPH = 3 * 2**23  # numbers, over all its steps, that autograd holds at once
_KEPT = 2**28  # states kept between such graphs, at each level of recomputation


@dataclass
class Futures:
    """Paths that take a given action at their first step, and then follow `strategy`.

    Attributes:
        starts: Each group's first step, ascending.
        x, action: The first states and actions.
        own, common: The first step's draws.
        flips: `[members, 1]`, what multiplies the later draws.
        signs: `[N, 1, 1, groups]`, the weights of the costs that are differentiated.
        bulk: How many numbers a step's backward pass holds for each state.
        origin: The time of step 0.
        merged: How many steps' draws of a finer grid, with the same seed, make up one step's.
    """

    stepper: Stepper
    strategy: Strategy
    starts: np.ndarray
    x: Tensor
    action: Tensor
    own: Tensor
    common: Tensor
    flips: Tensor
    signs: Tensor
    seed: int
    bulk: float
    origin: float = 0.0
    merged: int = 1

    def slopes(self) -> Tensor:
        """The derivative of the weighted costs by `action`."""
        self._slopes = torch.zeros_like(self.action)
        self._joined = np.searchsorted(self.starts, np.arange(self.stepper.steps + 1))
        self._source = seeds.generator(0, self.stepper.device)
        self._pull(int(self.starts[0]), self.stepper.steps, self.x[..., :0], None)
        return self._slopes

    def _pull(self, first: int, last: int, x: Tensor, later: Tensor | None) -> Tensor:
        """The derivative by the states at `first`, given the one by those at `last`."""
        states = self.x.numel()
        length = max(1, int(_IN_A_GRAPH / self.bulk / states))
        if last - first <= length:
            return self._differentiate(first, last, x, later)
        length = max(length, math.ceil((last - first) / max(_KEPT // states, 4)))
        marks, kept = [*range(first, last, length), last], [x]
        with torch.no_grad():
            for step in range(first, marks[-2]):
                x = self._step(step, x, self.action[..., self._joining(step)])[0]
                if step + 1 in marks:
                    kept.append(x)
        for index in reversed(range(len(kept))):
            later = self._pull(marks[index], marks[index + 1], kept.pop(), later)
        assert later is not None
        return later

    @torch.enable_grad()
    def _differentiate(self, first: int, last: int, x: Tensor, later: Tensor | None) -> Tensor:
        stepper, start = self.stepper, x.detach().requires_grad_()
        x, total, actions = start, 0 * start.sum(), {}
        for step in range(first, last):
            action = self.action[..., self._joining(step)]
            if action.numel():
                action = actions[step] = action.detach().requires_grad_()
            x, cost = self._step(step, x, action)
            total = total + self._weighted(step, cost, x.shape[-1])
        if later is not None:
            total = total + (x * later).sum()
        elif not stepper.endless:
            total = total + self._weighted(last, stepper.final_cost(_rows(x)), x.shape[-1])
        by_state, *by_action = torch.autograd.grad(
            total, [start, *actions.values()], materialize_grads=True
        )
        for step, slope in zip(actions, by_action, strict=True):
            self._slopes[..., self._joining(step)] = slope
        return by_state

    def _joining(self, step: int) -> slice:
        return slice(self._joined[step], self._joined[step + 1])

    def _weighted(self, step: int, cost: Tensor, groups: int) -> Tensor:
        signs = self.signs[:, 0, :, :groups]
        if self.stepper.decay != 1:
            ages = torch.as_tensor(step - self.starts[:groups]).to(signs)
            signs = signs * self.stepper.decay**ages
        return (cost.t().unflatten(1, (-1, groups)) * signs).sum()

    def _step(self, step: int, x: Tensor, joining: Tensor) -> tuple[Tensor, Tensor]:
        stepper, t, groups = self.stepper, self.origin + step * self.stepper.h, x.shape[-1]
        parts = [x, joining[..., :0], self.own[..., :0], self.common[..., :0]]
        if groups:
            action = stepper.allowed(self.strategy(t, _rows(x)))
            parts[1:] = _columns(action, groups), *self._draws(step, groups)
        if joining.numel():
            new = self._joining(step)
            firsts = (self.x[..., new], joining, self.own[..., new], self.common[..., new])
            parts = [torch.cat(pair, -1) for pair in zip(parts, firsts, strict=True)]
        now, action, own, common = map(_rows, parts)
        move = stepper.move(t, now, action)
        return _columns(stepper.after(move, own, common), parts[0].shape[-1]), move.cost

    def _draws(self, step: int, groups: int) -> list[Tensor]:
        """Named by their step, so that a recomputed step meets them again."""
        fine = range(self.merged * step, self.merged * (step + 1))
        draws = [self.stepper.draw(groups, self._source.manual_seed(self.seed + k)) for k in fine]
        flips = self.flips / self.merged**0.5
        return [
            functools.reduce(torch.add, parts).movedim(0, -1)[:, :, None] * flips
            for parts in zip(*draws, strict=True)
        ]


def _rows(x: Tensor) -> Tensor:
    return x.flatten(2).permute(2, 0, 1)


def _columns(x: Tensor, groups: int) -> Tensor:
    return x.permute(1, 2, 0).unflatten(2, (-1, groups))
