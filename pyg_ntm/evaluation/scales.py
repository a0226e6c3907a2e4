"""The sizes of a game's costs and actions along a strategy's paths, free of units and of zeros."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.evaluation.branches import Displacement, survey
from pyg_ntm.model.distribution import StateDistribution
from pyg_ntm.model.stepper import Stepper, Strategy

BROKEN = 0.05  # the share of paths or rollouts that may leave the numbers
_PROBED_STEPS, _PROBED_PATHS = 6, 64
_CONDITION = 300  # how far float32's rounding may be amplified
COST_DIGITS = 1e4  # times the cost at stake: a larger cost needs float64
_OF_THE_LEVER = 0.1  # the unit of an action that hardly varies, as a share of its lever

# What `Scales.action_size` allows. The first three are multiples of `Scales.at_stake`.
_MOST_VARIANCE = 30  # variation beyond this changes nobody's cost, as when all actions run away
_LEAST_FLOOR, _MOST_FLOOR = 1e-6, 1e-3  # for an action that is hardly used
_OF_THE_OTHERS = 1e-2  # between those two, the floor is this share of the players' mean size
_LEVERS_TO_A_BOUND = 10  # the largest level of an action that has a bound to be measured from
_AT_A_BOUND = 0.1  # of the level that it would have without that zero
_OF_A_CONSTANT, _LARGEST_CONSTANT = 1e-3, 1e3  # where nothing varies, only the value itself is left


@dataclass(frozen=True)
class Scales:
    """Tensors are `[N]` for costs and `[N, m]` for actions.

    Attributes:
        cost: The cost at stake: how much a player's total cost changes with the states, and with
            holding all actions at their means. It may be zero.
        mean, variance: Those of the actions, over paths and time.
        lever: A change of action that would move the states by their spread over the horizon.
        pull: The mean size of a step's running cost's derivative by the player's own action. It is
            infinite where that cost does not depend on the action.
        room: The mean square distance to the nearest of the bounds and their midpoint.
        static: Whether the cost is the same at all states.
        coupled: Whether any running cost depends on another player's action.
        common: Whether there is common noise.
        steers_noise: Whether actions change a volatility.
        steers_others: Whether they change the size of another player's own noise.
        bulk: How many numbers a step's autograd graph holds for each state.
    """

    stepper: Stepper
    cost: Tensor
    mean: Tensor
    variance: Tensor
    lever: Tensor
    pull: Tensor
    room: Tensor
    static: Tensor
    coupled: bool
    common: bool
    steers_noise: bool
    steers_others: bool
    bulk: float

    @property
    def unit(self) -> Tensor:
        """A typical change of action. Never zero."""
        return self.variance.sqrt().maximum(_OF_THE_LEVER * self.lever)

    @property
    def weight(self) -> Tensor:
        """What brings the players' costs of one step to a like size. Never zero."""
        known = self.cost.where(self.cost > 0, torch.nan)
        return span(self.stepper) / known.where(self.cost > 0, known.nanmean().nan_to_num(1.0))

    def at_stake(self, curvature: Tensor) -> Tensor:
        """The square of an error of action that, made at every step, would lose `cost`."""
        return (2 * self.cost[:, None] / (span(self.stepper) * curvature)).nan_to_num(0, 0, 0)

    def action_size(self, curvature: Tensor) -> Tensor:
        """The square against which an action's error is measured, given its mean `curvature`.

        It is the action's variance or, if that is larger, the square of its level. The level is
        measured from whichever zero of the game's own is nearest: the action that is best for the
        running cost alone, a bound, or the middle of two bounds. The lever limits it.
        """
        stepper, curvature = self.stepper, curvature.double()
        variance, mean = self.variance.double(), self.mean.double()
        at_stake = self.at_stake(curvature)
        most = self.lever * torch.where(self.room.isfinite(), _LEVERS_TO_A_BOUND, 1)
        level = (self.pull / curvature).nan_to_num(torch.inf).minimum(most).square()
        size = variance.where(curvature == 0, variance.minimum(_MOST_VARIANCE * at_stake))
        size = size.maximum(level.minimum(self.room.maximum(_AT_A_BOUND**2 * level)))
        used = (size / at_stake).where((at_stake > 0) & (stepper.low < stepper.high), torch.nan)
        floor = (_OF_THE_OTHERS * used.nanmean().nan_to_num(0)).clamp(_LEAST_FLOOR, _MOST_FLOOR)
        value = (_OF_A_CONSTANT * mean.abs().clamp(max=_LARGEST_CONSTANT)).square()
        constant = self.static[:, None] & (variance <= _OF_A_CONSTANT * value)
        return size.maximum(floor * at_stake).maximum(value * constant)


def span(stepper: Stepper) -> float:
    """The number of steps, each counted at its discount."""
    decay = stepper.decay
    return stepper.steps if decay == 1 else (1 - decay**stepper.steps) / (1 - decay)


def signs(like: Tensor, shape: tuple[int, ...], source: torch.Generator) -> Tensor:
    """Random signs, drawn alike in either precision."""
    draws = torch.rand(shape, generator=source, device=like.device, dtype=torch.float32)
    return torch.where(draws < 0.5, -1.0, 1.0).to(like.dtype)


def take_stock(
    stepper: Stepper,
    strategy: Strategy,
    steps: np.ndarray,
    seed: int,
    social: bool = False,
    cost_digits: float = COST_DIGITS,
) -> tuple[StateDistribution, Scales]:
    """Survey `strategy`, in float32 where rounding allows, since that is about twice as fast.

    A cost of more than `cost_digits` times what is at stake needs float64.
    """
    if stepper.dtype == torch.float64 and cost_digits:
        single = Stepper(stepper.game, stepper.steps, stepper.h, torch.float32)
        distribution = survey(single, strategy, steps, seed)
        if not distribution.diverged and _states_suit_float32(distribution):
            scales = measure_scales(distribution, strategy, seed, social)
            plain = (distribution.cost.abs() <= cost_digits * scales.cost).all()
            if plain and _actions_suit_float32(distribution, strategy, scales):
                return distribution, scales
    distribution = survey(stepper, strategy, steps, seed)
    return distribution, measure_scales(distribution, strategy, seed, social)


def _states_suit_float32(distribution: StateDistribution) -> bool:
    x = distribution.states
    ends = torch.cat([x[min(x)], x[max(x)]])
    return bool((ends.abs().mean(0) <= _CONDITION * (ends.amax(0) - ends.amin(0))).all())


def _actions_suit_float32(
    distribution: StateDistribution, strategy: Strategy, scales: Scales
) -> bool:
    """Whether the actions' changes stand well clear of their own rounding, and the states'."""
    stepper, shake = distribution.stepper, 1e-5
    t, x = (stepper.steps - 1) * stepper.h, distribution.states[stepper.steps][:_PROBED_PATHS]
    shaken = x * (1 + shake * signs(x, x.shape, stepper.generator(0)))
    change = (stepper.act(strategy, t, shaken) - stepper.act(strategy, t, x)).abs().mean(0)
    return bool((change / shake + scales.mean.abs() <= _CONDITION * scales.unit).all())


@torch.no_grad()
def measure_scales(
    distribution: StateDistribution, strategy: Strategy, seed: int, social: bool = False
) -> Scales:
    stepper, displace = distribution.stepper, Displacement(distribution, seed)
    source, mean = stepper.generator(seed), distribution.action_mean
    kept = np.array(sorted(set(distribution.states) - {stepper.steps}))
    spots = (np.arange(_PROBED_STEPS) + 0.5) / _PROBED_STEPS * stepper.steps
    probed = np.unique(kept[np.abs(kept[:, None] - spots).argmin(0)]).tolist()
    found, felt = [], torch.zeros(3, dtype=torch.bool, device=stepper.device)
    for step in probed:
        t, x = step * stepper.h, displace.beside(step, strategy, _PROBED_PATHS)
        action, (low, high) = stepper.act(strategy, t, x), stepper.bounds(t, x)
        held = stepper.move(t, x, stepper.clip(t, x, mean.expand_as(action))).cost
        with torch.enable_grad():
            move = stepper.move(t, x, action.requires_grad_())
        # With random signs, what the others add to a player's own derivative has mean zero.
        coins = signs(x, x.shape[:2], source)
        pull = _derivative(move.cost, torch.ones_like(coins) if social else coins, action)
        some = coins > 0
        by_cost = _derivative(move.cost, some, action).any(-1)
        by_own, by_common = (_derivative(n, some, action).any(-1) for n in (move.own, move.common))
        felt |= torch.stack([by_cost & ~some, by_own | by_common, by_own & ~some]).flatten(1).any(1)
        room = (action - low).minimum(high - action)
        room = room.fmin((action - (low + high) / 2).abs()).square()
        stake = _variation(move.cost) + (held - move.cost).abs().nanmean(0)
        found.append((stake, _variation(held), pull.abs().mean(0), room.nanmean(0)))
    stake, by_state, pull, room = (torch.stack(p).nanmean(0) for p in zip(*found, strict=True))
    final = _variation(stepper.final_cost(displace.beside(stepper.steps, strategy, _PROBED_PATHS)))
    cost = (span(stepper) * stake + stepper.decay**stepper.steps * final).nan_to_num(0, 0, 0)
    two, three = (_saved_for_backward(stepper, strategy, t, x[:paths]) for paths in (2, 3))
    coupled, steers_noise, steers_others = felt.tolist()
    variance = distribution.action_spread.square()
    return Scales(
        stepper,
        cost.mean().expand_as(cost) if social else cost,
        mean,
        variance,
        distribution.action_scale,
        pull.where((pull > 0) | (not steers_noise), torch.inf),
        room,
        by_state + final == 0,
        coupled,
        move.common is not None,
        steers_noise,
        steers_others,
        3 + max(three - two, 0) / x[0].numel(),
    )


@torch.enable_grad()
def _saved_for_backward(stepper: Stepper, strategy: Strategy, t: float, x: Tensor) -> int:
    """How many numbers a step's autograd graph holds."""
    saved: list[Tensor] = []

    def keep(tensor: Tensor) -> int:
        saved.append(tensor.detach())
        return len(saved) - 1

    with torch.autograd.graph.saved_tensors_hooks(keep, saved.__getitem__):
        x = x.clone().requires_grad_()
        stepper.move(t, x, stepper.act(strategy, t, x))
    return sum({s.data_ptr(): s.numel() for s in saved if s.layout == torch.strided}.values())


def _variation(cost: Tensor) -> Tensor:
    """`[N]`, the mean difference between two paths' costs."""
    return (cost - cost.roll(1, 0)).abs().nan_to_num(0, 0, 0).mean(0)


def _derivative(value: Tensor | None, weights: Tensor, action: Tensor) -> Tensor:
    """That of the sum of `value` `[paths, N, ...]`, under `weights` `[paths, N]`."""
    if value is None or not value.requires_grad:
        return torch.zeros_like(action)
    with torch.enable_grad():
        total = (value.reshape(*value.shape[:2], -1).sum(2) * weights).sum()
    (slope,) = torch.autograd.grad(total, action, retain_graph=True, materialize_grads=True)
    return slope.nan_to_num(0, 0, 0)
