"""The diagonal of the Hessian of each player's cost by its own action at one step.

It is Hutchinson's estimate, by finite differences: every action is nudged by a random sign, and
the change in its own gradient is correlated with that sign. So two rollouts serve all players and
all steps.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.runtime.distributed import Ranks
from pyg_ntm.solvers.gradient.own_gradients import sweep
from pyg_ntm.solvers.gradient.sampling import Scenario

_NUDGE = 0.2  # of the typical action
_LEAST_EFFECT = 0.05  # of a nudge; less gets through where the action lies at a bound
_DEVIATIONS = 3  # of noise, by which a step's or a player's curvature must differ from the mean
_LONGEST_STEP = 100  # in typical actions: a cost that is linear in the action has no curvature
_SKIP = 7  # players between two steps' windows on the pool of signs, which keeps neighbours apart
_TINY = 1e-30


class Curvature(NamedTuple):
    """The second derivative for a unit of time: `[steps, features]` times `[N, features]`.

    An action gradient divided by it is the step to the best response, with its sign changed.
    """

    by_step: Tensor
    by_player: Tensor


def measure_curvature(
    stepper: Stepper,
    strategy: Strategy,
    chunks: Iterable[tuple[Scenario, Tensor]],
    bulk: float,
    typical: Tensor,
    seed: int,
    ranks: Ranks,
) -> Curvature:
    """`typical` is the size of each component of an action."""
    # Sums of: the response on each half of the paths, the nudge that took effect, the gradient's
    # square, and a count.
    by_step = typical.new_zeros(stepper.steps, 5, stepper.m, dtype=torch.float64)
    by_player = typical.new_zeros(5, stepper.players, stepper.m, dtype=torch.float64)
    for index, (scenario, signs) in enumerate(chunks):
        source = stepper.generator(seed, ranks.rank, index)
        nudged = _Nudged(stepper, strategy, len(signs), _NUDGE * typical, source)
        count, own = signs.abs().sum(0)[:, None].expand(-1, stepper.m), signs[..., None] / stepper.h
        # The sums are linear, so the two rollouts need not be in memory together.
        for side, played in ((-1, strategy), (1, nudged)):
            for step, now, (gradient,) in sweep(played, scenario, signs, bulk):
                direction, gradient = nudged.direction(step), gradient * own
                response = gradient * direction
                whole, half = side * response.sum(0), side * response[::2].sum(0)
                effect = side * (now.action.detach() * direction).sum(0)
                once = count * (side < 0)
                size = gradient[0].square() * once
                sums = torch.stack([half, whole - half, effect, size, once]).double()
                by_step[step] += sums.sum(1)
                by_player += sums
    ranks.add_up(by_step, by_player)
    by_step, by_player = by_step.float(), by_player.float()
    overall = _ratio(by_step.sum(0)[:, None], typical, torch.zeros_like(typical))[0]
    # A game in which no action matters has zero gradients, and any curvature will do.
    overall = torch.where(overall > 0, overall, 1.0)
    per_step = _ratio(by_step.transpose(0, 1), typical, overall)
    per_player = _ratio(by_player, typical, overall) / overall
    return Curvature(per_step, per_player)


def _ratio(sums: Tensor, typical: Tensor, overall: Tensor) -> Tensor:
    """Curvatures `[cases, features]`, which leave `overall` only by what is not noise."""
    first, second, effect, gradient, count = sums
    ratio = (first + second) / (effect + _TINY)
    known = (effect > _LEAST_EFFECT * _NUDGE * typical * count) & (ratio > 0)
    if len(ratio) > 1:
        disagreement = (first - second) / (first.abs() + second.abs() + _TINY) * known
        doubt = _DEVIATIONS * (disagreement.square().sum(0) / known.sum(0).clamp(min=1)).sqrt()
        change = torch.where(known, ratio / overall, 1.0).log()
        ratio = overall * (change.sign() * (change.abs() - doubt).clamp(min=0)).exp()
    floor = (gradient / count.clamp(min=1)).sqrt() / (_LONGEST_STEP * typical)
    return torch.maximum(torch.where(known, ratio, overall), floor)


class _Nudged:
    """A strategy plus random signs for every step, path and action, cut from one short pool."""

    def __init__(
        self, stepper: Stepper, base: Strategy, paths: int, size: Tensor, source: torch.Generator
    ) -> None:
        self._stepper, self._base, self._size = stepper, base, size
        self._shape = (stepper.players, stepper.m, paths)
        self._length = paths * stepper.players * stepper.m
        self._stride = _SKIP * (paths * stepper.m + 1)
        pool = size.new_empty(self._length + stepper.steps * self._stride)
        self._pool = pool.bernoulli_(0.5, generator=source) * 2 - 1

    def direction(self, step: int) -> Tensor:
        start = step * self._stride
        return self._pool[start : start + self._length].view(self._shape).permute(2, 0, 1)

    def __call__(self, t: float, x: Tensor) -> Tensor:
        stepper, action = self._stepper, self._base(t, x)
        nudge = self.direction(round(t / stepper.h)) * self._size
        if stepper.bounds_actions:
            nudge = nudge * (stepper.clip(t, x, action) == action)
        return action + nudge
