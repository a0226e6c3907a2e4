"""The states at which a strategy is tested, on its paths and beside them, and the game's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.model.distribution import StateDistribution, sample_states
from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.runtime import memory
from pyg_ntm.runtime.simd import LANES

_BESIDE = 0.7  # of the states' spread
_MOST_PATHS = 1024
_CONDITION = 300  # how far float32's rounding may be amplified
_PROBED_STEPS = 4


@dataclass(frozen=True)
class Branches:
    """`[branches]` steps, ascending, with the states and the allowed actions there."""

    territory: StateDistribution
    steps: np.ndarray
    x: Tensor
    action: Tensor

    @property
    def stepper(self) -> Stepper:
        return self.territory.stepper


@torch.no_grad()
def draw_branches(
    stepper: Stepper,
    strategy: Strategy,
    count: int,
    seed: int,
    *,
    beside: float = _BESIDE,
    stride: int = 1,
) -> Branches:
    """One branch in each of `count` equal stretches of time; every other one is off the path.

    What is left of the game after a branch is a multiple of `stride` steps.
    """
    random, source = np.random.default_rng(seed), stepper.generator(seed, "beside")
    spots = (np.arange(count) + random.random(count)) / count
    # Without a horizon, the start and its aftermath would be lost in the long steady state.
    spots = (spots**2 if stepper.endless else spots) * (stepper.steps // stride)
    steps = stepper.steps % stride + stride * spots.astype(int)
    paths = LANES * -(-min(count, _MOST_PATHS) // LANES)
    territory = sample_states(stepper, strategy, paths, seed, {*steps.tolist(), stepper.steps})
    order = torch.arange(count, device=stepper.device)
    moved = ((order + int(random.integers(2))) % 2 == 1)[:, None, None]
    visited = torch.stack([territory.states[k][b % paths] for b, k in enumerate(steps.tolist())])
    x = torch.where(moved, territory.widen(visited, beside, source), visited)
    action = x.new_empty(count, stepper.players, stepper.m)
    for step, first, size in zip(
        *(a.tolist() for a in np.unique(steps, return_index=True, return_counts=True)), strict=True
    ):
        here = slice(first, first + size)
        x[here] = territory.defined(step, x[here], visited[here], strategy)
        action[here] = stepper.allowed(strategy(step * stepper.h, x[here]))
    return Branches(territory, steps, x, action)


def _probed(branches: Branches) -> list[tuple[float, Tensor]]:
    """A few of the times, each with all the paths' states."""
    steps = np.unique(branches.steps)
    steps = np.unique(steps[np.linspace(0, len(steps) - 1, _PROBED_STEPS).astype(int)])
    territory = branches.territory
    return [(k * territory.stepper.h, territory.states[k][: 4 * LANES]) for k in steps.tolist()]


def first_branches(
    stepper: Stepper, strategy: Strategy, count: int, seed: int, **where: Any
) -> Branches:
    """As `draw_branches`, but with a stepper in float32 where rounding allows: it is faster."""
    if stepper.dtype == torch.float64:
        single = Stepper(stepper.game, stepper.steps, stepper.h, torch.float32)
        branches = draw_branches(single, strategy, count, seed, **where)
        if _suits_float32(branches, strategy):
            return branches
    return draw_branches(stepper, strategy, count, seed, **where)


@torch.no_grad()
def _suits_float32(branches: Branches, strategy: Strategy) -> bool:
    """Whether the states' moves, and the actions, stand well clear of the states' rounding."""
    x, stepper = branches.territory.states, branches.stepper
    ends = torch.cat([x[min(x)], x[max(x)]])
    if (ends.abs().mean(0) > _CONDITION * (ends.amax(0) - ends.amin(0))).any():
        return False
    if branches.territory.diverged or not branches.action.isfinite().all():
        return False
    t, ends = _probed(branches)[-1]
    shake = 1e-5 * torch.randn(ends.shape, generator=stepper.generator(0), device=ends.device)
    change = stepper.allowed(strategy(t, ends * (1 + shake))) - stepper.allowed(strategy(t, ends))
    size = torch.maximum(branches.territory.action, branches.action.abs().amax(0))
    return bool((change.abs().mean(0) <= 1e-5 * _CONDITION * size).all())


@dataclass(frozen=True)
class Units:
    """What the test needs to know of a game, measured along a strategy's paths.

    Attributes:
        cost: `[N]`, how much each player's total cost varies. No constant added changes it.
        action: `[N, m]`, a typical action. Never zero.
        lever: `[N, m]`, the larger of that and an action that would move the states noticeably.
        one_sign: `[N, m]`, 1 or -1 where no action had the other sign, else 0.
        common: Whether there is common noise.
        steers_noise: Whether actions change a volatility.
        steers_others: Whether they change the size of another player's own noise.
        bulk: How many numbers a step's backward pass holds for each state.
    """

    cost: Tensor
    action: Tensor
    lever: Tensor
    one_sign: Tensor
    common: bool
    steers_noise: bool
    steers_others: bool
    bulk: float


@torch.no_grad()
def measure_units(branches: Branches, strategy: Strategy) -> Units:
    territory, stepper = branches.territory, branches.stepper
    source, probed = stepper.generator(0, "units"), _probed(branches)
    seen = torch.maximum(territory.action, branches.action.nan_to_num(0, 0, 0).abs().mean(0))
    typical = torch.maximum(seen, 1e-2 * territory.action_scale)

    def variation(cost: Tensor) -> Tensor:
        return (cost - cost.nanmedian(0).values).abs().nanmean(0).nan_to_num(0, 0, 0)

    last = territory.widen(territory.states[stepper.steps][: 4 * LANES], _BESIDE, source)
    cost = variation(stepper.final_cost(last))
    common = steers_noise = steers_others = False
    for t, x in probed:
        action = stepper.allowed(strategy(t, x))
        factor = 1 + torch.rand(action.shape, generator=source, device=x.device)
        action = stepper.allowed(torch.where(action == 0, typical, action) * factor)
        with torch.enable_grad():
            wide = territory.widen(x, _BESIDE, source)
            move = stepper.move(t, wide, action.requires_grad_())
            some = torch.rand(x.shape[:2], generator=source, device=x.device) < 0.5
            by_own, by_common = (_felt(noise, action, some) for noise in (move.own, move.common))
        cost = cost + variation(move.cost) * stepper.steps / len(probed)
        common |= move.common is not None
        steers_noise |= bool((by_own | by_common).any())
        steers_others |= bool((by_own & ~some).any())
    cost = cost.where(cost > 0, cost.where(cost > 0, torch.nan).nanmedian().nan_to_num(1.0))
    low, high = branches.action.aminmax(dim=0)
    one_sign = (low > 0).to(cost) - (high < 0).to(cost)
    lever = torch.maximum(typical, territory.action_scale)
    bulk = max(_bulk(stepper, strategy, *where) for where in probed)
    return Units(cost, typical, lever, one_sign, common, steers_noise, steers_others, bulk)


def _bulk(stepper: Stepper, strategy: Strategy, t: float, x: Tensor) -> float:
    with torch.enable_grad():
        x = x[:2].clone().requires_grad_()
        move = stepper.move(t, x, stepper.allowed(strategy(t, x)))
    return 3 + memory.held_by_autograd(*(part for part in move if part is not None)) / x.numel()


def _felt(noise: Tensor | None, action: Tensor, some: Tensor) -> Tensor:
    """`[paths, N]`: whose actions change the volatility of `some` players."""
    if noise is None or not noise.requires_grad:
        return torch.zeros_like(some)
    total = (noise.flatten(2).square().sum(2) * some).sum()
    (slope,) = torch.autograd.grad(total, action, retain_graph=True, materialize_grads=True)
    return slope.nan_to_num(0, 0, 0).any(-1)
