"""Every player's gradient of its own cost, from one adjoint sweep with random signs.

The sweep differentiates the sum of `signs * cost` by every action. Multiplied by a player's own
sign, that estimates the derivative of its own cost. The derivative flows through the other players'
strategies, which is what makes the fixed point the Markov equilibrium and not the open-loop one.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from pyg_ntm.evaluation.adjoint import Stage, adjoint
from pyg_ntm.model.rules import has_gradient
from pyg_ntm.model.shapes import by_feature
from pyg_ntm.model.stepper import Stepper, Strategy, on_features
from pyg_ntm.policies.base import Policy
from pyg_ntm.solvers.gradient.sampling import Scenario

# Beyond its bounds an action has no effect. This much of a pull back inside still gets through, so
# that a network which has strayed outside can return.
_LEAK = 0.02
_IN_GRAPHS = 2**26  # numbers that autograd may hold


def sweep(
    strategy: Strategy, scenario: Scenario, signs: Tensor, bulk: float
) -> Iterator[tuple[int, Stage, list[Tensor]]]:
    """The `adjoint` sweep with the weights `signs`. A stage's `extra` is its states.

    `bulk` is how many numbers a step's autograd graph holds for each state. If that makes too many,
    only the states are kept on the way out, and each step is taken again on the way back.
    """
    stepper = scenario.stepper
    is_kept = bulk * stepper.steps * scenario.x0.numel() <= _IN_GRAPHS

    def advance(step: int, x: Tensor) -> Stage:
        t = step * stepper.h
        action = stepper.act(strategy, t, x)
        if not torch.is_grad_enabled():
            move = stepper.move(t, x, action, costs=False)
            return Stage(action, move.cost, stepper.after(move, *scenario.noise(step)))
        move = stepper.move(t, x, action)
        is_last = step + 1 == stepper.steps
        # Noise of a fixed size does not enter the derivative of a step that is taken again.
        is_felt = (
            is_kept or is_last or stepper.bounds_states or has_gradient([move.own, move.common])
        )
        after = stepper.after(move, *scenario.noise(step)) if is_felt else move.mean
        cost = move.cost + stepper.decay * stepper.final_cost(after) if is_last else move.cost
        return Stage(action, cost, after, x)

    return adjoint(stepper, advance, scenario.x0, [signs], 0 if is_kept else math.inf)


def learning(
    policy: Policy, stepper: Stepper, signs: Tensor, factor: Callable[[int], Tensor | float]
) -> Strategy:
    """`policy`, into whose weights a `sweep` pushes each step's own gradients, times `factor`."""
    plain, signs = on_features(stepper.game, policy), signs[..., None]

    def act(t: float, x: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return plain(t, x)
        return _Learning.apply(x, t, policy, stepper, signs, factor(round(t / stepper.h)))

    return act


class _Learning(torch.autograd.Function):
    """One backward pass through the network serves both the states and the weights."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, t: float, policy: Policy, *rest: Any) -> Tensor:
        stepper = rest[0]
        raw, ctx.pullback = policy.linearize(t, x if stepper.game.state_dim else x[..., 0])
        raw, ctx.rest = by_feature(raw), rest
        action = stepper.clip(t, x, raw)
        ctx.excess = raw - action if stepper.bounds_actions else None
        return action

    @staticmethod
    def backward(ctx: Any, by_action: Tensor) -> tuple[Tensor | None, ...]:
        stepper, signs, factor = ctx.rest
        own = by_action * signs
        if ctx.excess is not None:
            inside, returns = ctx.excess == 0, ctx.excess * own > 0
            by_action, own = by_action * inside, own.where(inside, _LEAK * own * returns)
        parts = by_action, own.mul_(factor)
        by_state = ctx.pullback(*(p if stepper.game.action_dim else p[..., 0] for p in parts))
        return by_feature(by_state), None, None, None, None, None
