"""The states at which a step's game is solved: on the paths, and at all distances beside them."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.model.distribution import sample_states
from pyg_ntm.model.dynamics import paths_innermost
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.runtime import seeds
from pyg_ntm.solvers.induction.operating_point import OperatingPoint

_WIDEST = 1.5  # of the spread: each sampled state is moved by up to this, typically
_NEAR = 0.3  # of that: a state this near counts as on the paths
_STORED = 2**20  # states at one time, beyond which one path serves several samples
_POOLED_TIMES = 32
_MEMORY = 0.97
_STRIDES = 5  # a sample is at least this many times as wide as one step strays from it


def stored(stepper: Stepper, count: int) -> tuple[int, Sequence[int]]:
    """How many paths serve samples of `count` states, and the steps at which they are kept."""
    paths = min(count, max(16, _STORED // (stepper.players * stepper.d) // 16 * 16))
    if not stepper.endless:
        return paths, range(stepper.steps + 1)
    shares = np.arange(_POOLED_TIMES) / _POOLED_TIMES  # spread by the discount's weights
    steps = np.log1p(-(shares**1.5)) / math.log(stepper.decay)
    return paths, np.minimum(steps.round(), stepper.steps).astype(int).tolist()


def near_the_paths(x: Tensor) -> Tensor:
    """Which of a sample's states lie close to the paths."""
    return _distances(len(x), x).flatten() < _NEAR


class Sampler:
    def __init__(
        self,
        stepper: Stepper,
        survey: OperatingPoint,
        count: int,
        source: torch.Generator,
        seed: int,
    ) -> None:
        self.stepper, self.survey, self.count, self.source = stepper, survey, count, source
        paths, self.kept = stored(stepper, count)
        self.territory = sample_states(
            stepper, survey.strategy, paths, seeds.derive(seed, "paths"), self.kept, survey.idle
        )
        self.territory.transform = survey.transform
        self.width = torch.ones_like(self.territory.spread)  # of the sample, in spreads
        self._noise: Tensor | None = None

    def draw(self, step: int) -> Tensor:
        territory, count = self.territory, self.count
        picked = torch.arange(count, device=self.stepper.device)
        if self.stepper.endless:
            states = torch.stack([territory.states[k] for k in self.kept])
            x = states[picked % len(states), picked % states.shape[1]]
        else:
            x = territory.states[step][picked % len(territory.states[step])]
        knee = territory.transform.width
        x = paths_innermost(x.where((knee == 0) | (x > 0), x.median(0).values) if knee.any() else x)
        amount = _WIDEST * _distances(count, x)
        noise = torch.randn(*x.shape[1:], count, generator=self.source, device=x.device)
        # A sample stays near its place at the later step, where its curvature is known.
        if self._noise is not None and self.survey.structure.controls_noise:
            noise = _MEMORY * self._noise + (1 - _MEMORY**2) ** 0.5 * noise
        self._noise = noise
        moved = territory.shift(x, amount * self.width * noise.movedim(-1, 0))
        return territory.defined(step, moved, x, self.survey.strategy)

    def wanted_width(self, step: int, x: Tensor, action: Tensor) -> Tensor:
        """`[N, d]`: several times as many spreads as `action` takes `x` out of the sample."""
        count = 64 if self.stepper.players <= 2000 else 16
        stepper, t, x, action = self.stepper, step * self.stepper.h, x[:count], action[:count]
        new, old = (
            stepper.move(t, x, a) for a in (action, stepper.allowed(self.survey.strategy(t, x)))
        )
        unit = self.territory.spread * x.where(self.territory.transform.width > 0, 1.0)
        drift, away = (
            ((new.mean - old.mean) / unit).nan_to_num(0, 0, 0),
            (x - x.median(0).values).sign(),
        )
        square = (
            drift.median(0).values.square() + (drift * away).median(0).values.clamp(min=0).square()
        )
        square = square / 6  # the next sweep follows a drift, but noise spreads at every step
        if self.survey.structure.moves_others:
            # Where players pull against each other, errors travel as fast as each one's pull.
            less = 0.1 * torch.randn(action.shape, generator=self.source, device=x.device).sign()
            pull = (stepper.move(t, x, action * (1 - less)).mean - new.mean) / (0.1 * unit)
            square = square + pull.nan_to_num(0, 0, 0).square().mean(0)
        for now, before in zip(new[1:3], old[1:3], strict=True):
            if now is not None and before is not None:
                change = now.square() - before.square()
                change = change.sum(3) if change.dim() == 4 else change
                square = square + (change / unit.square()).nan_to_num(0, 0, 0).median(
                    0
                ).values.clamp(min=0)
        return _STRIDES * square.sqrt()


def _distances(count: int, like: Tensor) -> Tensor:
    """`[count, 1, 1]`, spread evenly from 0 to 1 in any stretch of them."""
    return ((torch.arange(count, device=like.device) * 0.618034) % 1).to(like)[:, None, None]
