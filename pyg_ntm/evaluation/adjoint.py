"""The adjoint sweep: every step's action gradients, from one pass along the paths and one back.

With weights `w` on the players' costs and a discount factor `b` for a step, the costates are

    p[k] = d/dx (w . cost[k] + b p[k + 1] . after[k]),

and the same expression differentiated by the step's actions gives their gradients, discounted to
that step. The strategy is part of each step, so the others' reactions to a deviation count.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyg_ntm.model.dynamics import paths_innermost
from pyg_ntm.model.stepper import Stepper

# Numbers that autograd may hold. Beyond that, computing a step again costs less than fresh memory.
_IN_GRAPHS = 2**25
_KEPT = 2**28  # states kept for that; with more, the steps between those kept are computed thrice


class Stage(NamedTuple):
    """One step of some paths. `after` may have more paths than the step began with."""

    action: Tensor
    cost: Tensor
    after: Tensor
    extra: Any = None


# From a step's number and states to the step. It must give the same when it is called again.
Advance = Callable[[int, Tensor], Stage]


def stage(
    stepper: Stepper,
    step: int,
    x: Tensor,
    action: Tensor,
    draws: Sequence[Tensor],
    extra: Any = None,
    free: int = 0,
) -> Stage:
    """The step that `action` takes from `x`. The last one's cost includes the terminal cost.

    Without `draws` it has no noise. The last `free` paths pay no running cost.
    """
    if torch.is_grad_enabled() and not action.requires_grad:
        action = action.detach().requires_grad_()
    move = stepper.move(step * stepper.h, x, action)
    cost, after = move.cost, stepper.after(move, *draws) if draws else stepper.inside(move.mean)
    if free:
        cost = cost * (torch.arange(len(x), device=x.device) < len(x) - free)[:, None]
    if step + 1 == stepper.steps and not stepper.endless:
        cost = cost + stepper.decay * stepper.final_cost(after)
    return Stage(action, cost, after, extra)


def adjoint(
    stepper: Stepper,
    advance: Advance,
    x: Tensor,
    weights: Iterable[Tensor],
    bulk: float,
    first: int = 0,
) -> Iterator[tuple[int, Stage, list[Tensor]]]:
    """From the last step back to `first`: its number, the step, and its action gradients.

    Args:
        x: The states at `first`.
        weights: Tensors `[paths, N]`. Each gives its own gradients, and all share the paths.
        bulk: How many numbers a step's autograd graph holds for each state.
    """
    weights = list(weights)
    steps, size = range(first, stepper.steps), weights[0].numel() * stepper.d
    stages = _stages(advance, x, steps, size, len(steps) * size * bulk <= _IN_GRAPHS)
    costates: list[Tensor | None] = [None] * len(weights)
    for step, x, now in stages:
        gradients = []
        if len(now.cost) < len(weights[0]):
            weights = [paths_innermost(weight[: len(now.cost)]) for weight in weights]
        for index, (weight, later) in enumerate(zip(weights, costates, strict=True)):
            later = later if later is None or stepper.decay == 1 else later * stepper.decay
            pairs = ((now.cost, weight), (now.after, later))
            ends = [(end, by) for end, by in pairs if by is not None and end.requires_grad]
            if not ends:
                gradients.append(torch.zeros_like(now.action))
                costates[index] = None
                continue
            outputs, cotangents = zip(*ends, strict=True)
            costates[index], gradient = torch.autograd.grad(
                outputs, (x, now.action), cotangents, index + 1 < len(weights), allow_unused=True
            )
            gradients.append(torch.zeros_like(now.action) if gradient is None else gradient)
        yield step, now, gradients


def _stages(
    advance: Advance, x: Tensor, steps: range, size: int, in_graphs: bool
) -> Iterator[tuple[int, Tensor, Stage]]:
    """Each step on an autograd graph of its own, from the last to the first.

    `torch.utils.checkpoint` would compute a step again for each backward pass through it.
    """
    if in_graphs or len(steps) == 1:
        made = []
        for step in steps:
            with torch.enable_grad():
                x = x.detach().requires_grad_()
                made.append((step, x, advance(step, x)))
            x = made[-1][2].after
        while made:
            yield made.pop()
        return
    stride = math.ceil(len(steps) / max(_KEPT // size, math.sqrt(len(steps))))
    parts, kept = [steps[k : k + stride] for k in range(0, len(steps), stride)], [x]
    with torch.no_grad():
        for part in parts[:-1]:
            for step in part:
                x = advance(step, x).after
            kept.append(x)
    while parts:
        yield from _stages(advance, kept.pop(), parts.pop(), size, False)
