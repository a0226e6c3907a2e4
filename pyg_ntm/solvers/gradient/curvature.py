"""The diagonal of the Hessian of each player's cost by its own action at one step.

It is Hutchinson's estimate, by finite differences: every action is nudged by a random sign, and
the change in its own gradient is correlated with that sign. So two rollouts serve all players and
all steps.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyg_ntm.model import dynamics
from pyg_ntm.model.feedback import Nudged
from pyg_ntm.model.rollout import Feedback, Rollout
from pyg_ntm.model.scenarios import Scenario
from pyg_ntm.model.shapes import by_feature
from pyg_ntm.runtime import seeds
from pyg_ntm.runtime.distributed import ALONE, Ranks

_NUDGE = 0.2  # of the typical action
_LEAST_EFFECT = 0.05  # of a nudge; less gets through where the action lies at a bound
_DEVIATIONS = 3  # of noise, by which a step's or a player's curvature must differ from the mean
_LONGEST_STEP = 100  # in typical actions: a cost that is linear in the action has no curvature
_SKIP = 7  # players between two steps' windows on the pool of signs, which keeps neighbours apart
_TINY = 1e-30


class Batch(NamedTuple):
    """A rollout's strategy and randomness. Players whose sign is zero take no part."""

    feedback: Feedback
    scenario: Scenario
    signs: Tensor


@dataclass(frozen=True)
class Curvature:
    """The second derivative, as a factor `[steps, features]` times one `[N, features]`.

    An action gradient divided by it is the step to the best response, with its sign changed.
    """

    by_step: Tensor
    by_player: Tensor

    def newton_step(self, factor: Tensor) -> Callable[[int, Tensor], Tensor]:
        """Maps a step's gradients to `factor * gradient / curvature`. `factor` is by feature."""
        by_step, by_player = (factor / self.by_step).unbind(), 1 / self.by_player
        flat = by_player[:, 0]
        return lambda step, gradient: (
            gradient * (by_step[step] * (flat if gradient.dim() == 2 else by_player))
        )


def measure_curvature(
    rollout: Rollout, batches: Iterable[Batch], typical: Tensor, seed: int, ranks: Ranks = ALONE
) -> Curvature:
    """`typical` is the size of each component of an action."""
    game, features = rollout.game, len(typical)
    # Sums of: the response on each half of the paths, the nudge that took effect, the gradient's
    # square, and a count.
    by_step = typical.new_zeros(rollout.steps, 5, features, dtype=torch.float64)
    by_player = typical.new_zeros(5, game.num_players, features, dtype=torch.float64)
    for index, (feedback, scenario, signs) in enumerate(batches):
        active = signs.abs()[..., None]
        nudges = _Nudges(rollout, active, _NUDGE * typical, seeds.derive(seed, ranks.rank, index))
        count = active.sum(0).expand(-1, features)
        # The sums are linear, so the two rollouts need not be in memory together.
        for side, strategy in ((-1, feedback), (1, Nudged(feedback, nudges))):
            states = rollout.states(strategy, scenario)
            for step, action, gradient, _ in rollout.sweep(strategy, scenario, states, signs):
                direction = nudges.direction(step)
                response = by_feature(gradient) * direction
                whole, half = side * response.sum(0), side * response[::2].sum(0)
                effect = side * (by_feature(action) * direction).sum(0)
                once = count * (side < 0)
                size = by_feature(gradient)[0].square() * once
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


class _Nudges:
    """Random signs for every step, path and action, cut from one short pool."""

    def __init__(self, rollout: Rollout, active: Tensor, size: Tensor, seed: int) -> None:
        self._rollout, self._size = rollout, size
        self._active = None if active.is_cpu and active.all() else active
        self._shape = (active.shape[1], len(size), len(active))
        self._length = active.shape[0] * active.shape[1] * len(size)
        self._stride = _SKIP * (len(active) * len(size) + 1)
        pool = size.new_empty(self._length + rollout.steps * self._stride)
        self._pool = pool.bernoulli_(0.5, generator=seeds.generator(seed, size.device)) * 2 - 1

    def direction(self, step: int) -> Tensor:
        start = step * self._stride
        signs = self._pool[start : start + self._length].view(self._shape).permute(2, 0, 1)
        return signs if self._active is None else signs * self._active

    def __call__(self, t: float, action: Tensor) -> Tensor:
        nudge = self.direction(round(t / self._rollout.h)) * self._size
        nudge = nudge if action.dim() == 3 else nudge[..., 0]
        limits = self._rollout.limits
        return nudge if limits is None else nudge * (dynamics.clip(action, limits) == action)
