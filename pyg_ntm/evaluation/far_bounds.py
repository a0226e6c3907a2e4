"""Whether a player does better at a bound than at an action that is best only nearby."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.evaluation.classes import Classes
from pyg_ntm.evaluation.residual import Evidence
from pyg_ntm.evaluation.scales import Scales
from pyg_ntm.model.stepper import Stepper, Strategy, rollout

_NEAR = 0.01  # of the way to a bound: where the running cost's tangent is measured
_BELOW_TANGENT = 1e-3  # of a step's cost at stake
_TRIED = 6  # leaps that rollouts are spent on
_STATES, _FEWEST_PAIRS, _MOST_PAIRS = 2**12, 4, 64  # of those rollouts
_SURE = 4  # standard errors


class Leap(NamedTuple):
    """A move of one component of an action to a bound, which saves `gain`."""

    player: int
    component: int
    step: int
    distance: float
    gain: float
    share: float  # of the player's branches, at which such a move looks promising


def better_bounds(
    scales: Scales, strategy: Strategy, evidence: Evidence, social: bool, seed: int
) -> Iterator[Leap]:
    """Try the bounds at which the cost may be below its tangent.

    That is where the running cost is, or where the curvature at a branch is negative.
    """
    stepper, branches, classes = scales.stepper, evidence.branches, evidence.classes
    bounded = (stepper.low.isfinite() | stepper.high.isfinite()) & (stepper.low < stepper.high)
    if not (stepper.bounds_vary or bounded.any()):
        return
    found = []
    bends = branches.x.new_zeros(len(branches), stepper.players, stepper.m)
    bends[:, classes.players] = evidence.steps.curvature
    for step in np.unique(branches.steps).tolist():
        here, t = slice(*np.searchsorted(branches.steps, [step, step + 1])), step * stepper.h
        found.append(_below_tangent(scales, strategy, t, branches.x[here], bends[here], classes))
    depth, ends = (torch.cat(part) for part in zip(*found, strict=True))
    promising = depth > _BELOW_TANGENT
    shares = promising.any(2).double().mean(0)
    for entry in depth.flatten().topk(min(_TRIED, int(promising.sum()))).indices.tolist():
        branch, player, component = map(int, np.unravel_index(entry, depth.shape))
        step, x = int(branches.steps[branch]), branches.x[branch : branch + 1]
        action = stepper.act(strategy, step * stepper.h, x).repeat(2, 1, 1)
        action[1, player, component] = ends[branch, player, component]
        costs = _costs(stepper, strategy, step, x, action, seed)
        savings = (costs[0] - costs[1]).sum(-1) if social else (costs[0] - costs[1])[:, player]
        gain = float(savings.mean() - _SURE * savings.std() / len(savings) ** 0.5)
        if gain > 0:
            distance = float((action[1] - action[0]).abs().max())
            yield Leap(player, component, step, distance, gain, float(shares[player]))


def _below_tangent(
    scales: Scales, strategy: Strategy, t: float, x: Tensor, bends: Tensor, classes: Classes
) -> tuple[Tensor, Tensor]:
    """`[states, N, m]`: how far the cost at a bound is below the tangent, and at which bound."""
    stepper = scales.stepper
    action = stepper.act(strategy, t, x)
    ends = torch.stack([end.expand_as(action) for end in stepper.bounds(t, x)])
    ways = (ends - action).nan_to_num(0, 0, 0)
    movers = classes.movers(scales.coupled)
    single = torch.eye(stepper.m, device=x.device)[:, None, None, None, None]
    moves = (single * movers[:, None, None, :, None] * ways).to(x)  # [m, turns, 2, states, N, m]
    trials = action + torch.stack([0 * moves, _NEAR * moves, moves])
    states = x.expand(*trials.shape[:-1], -1).flatten(0, -3)
    here, near, far = stepper.move(t, states, trials.flatten(0, -3)).cost.view(trials.shape[:-1])
    rounding = 4 * stepper.precision / _NEAR * here.abs()
    depth = ((near - here) / _NEAR - (far - here) - rounding).nan_to_num(0, 0, 0) * scales.weight
    depth = (depth * movers[:, None, None]).sum(1).movedim(0, -1)
    depth, side = depth.maximum(-bends * (ways / scales.unit).square() / 2).max(0)
    return depth, ends.gather(0, side[None])[0]


def _costs(
    stepper: Stepper, strategy: Strategy, step: int, x: Tensor, actions: Tensor, seed: int
) -> Tensor:
    """`[actions, pairs, N]`: the cost-to-go of each first action, on the same antithetic pairs."""
    pairs = min(max(_STATES // stepper.players, _FEWEST_PAIRS), _MOST_PAIRS)
    first, source = step * (not stepper.endless), stepper.generator(seed, "leap")

    def noise(_: int) -> tuple[Tensor, Tensor]:
        own, common = (torch.cat([part, -part] * 2) for part in stepper.draw(pairs, source))
        return own, common

    def leaping(t: float, x: Tensor) -> Tensor:
        return actions.repeat_interleave(2 * pairs, 0) if t == first * stepper.h else strategy(t, x)

    total = x.new_zeros((), dtype=torch.float64)
    for now in rollout(stepper, leaping, x.repeat(4 * pairs, 1, 1), noise, first):
        total = total + stepper.decay ** (now.number - first) * now.move.cost.double()
    total = total + stepper.decay ** (stepper.steps - first) * stepper.final_cost(now.after)
    return total.unflatten(0, (2, 2, pairs)).mean(1)
