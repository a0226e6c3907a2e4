"""One round's estimate of the residual: for each player, for their mean, and at each step."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.evaluation.best_response import Steps
from pyg_ntm.evaluation.branches import Branches
from pyg_ntm.evaluation.scales import Scales
from pyg_ntm.evaluation.verdict import WORST
from pyg_ntm.model.distribution import middle

_STATES_FOR_A_STEP = 4  # how many branches' windows hold a step, on average
_LUCK = 4  # the relative standard error given to what a window alone sees, at so few states
_MUTED, _MANY = 4, 64  # noise, in limits, that mutes a state; and the samples it takes to be sure
_UNUSUAL = 10  # times the usual player's noise in the windows: more than that leaves a doubt
_BLIND, _BLIND_FACTOR = 0.4, 100  # a curvature's mean doubt, and how wrong a residual may then be
_BEYOND_NOISE = 3  # standard errors by which a window's figure must stand out to count


class Estimate(NamedTuple):
    """A residual, its standard error, and the part of that which more rollouts would remove."""

    value: Tensor
    stderr: Tensor
    noise: Tensor


class Evidence:
    """The squared best-response steps of some `players`, as the branches are measured.

    At a branch itself they are unbiased. Where some steps have no branch, the windows cover them.
    A window sees the gradient averaged over nearby states, so it can only understate a residual.

    Attributes:
        window: How many steps are read from each branch, its own included.
        measured: `[branches]`, which are done.
    """

    def __init__(
        self, scales: Scales, branches: Branches, samples: np.ndarray, players: Tensor
    ) -> None:
        stepper = self.stepper = scales.stepper
        self.branches, self.players = branches, players
        self.many = samples >= _MANY
        gap = int(np.diff(np.r_[branches.steps, stepper.steps]).max())
        wide = math.ceil(_STATES_FOR_A_STEP * stepper.steps / len(branches))
        # Where actions steer the noise, only a branch's own draws are cancelled well enough.
        self.window = 1 if stepper.endless or gap == 1 or scales.steers_noise else max(gap, wide)
        self.shares = torch.as_tensor(branches.shares(stepper), device=stepper.device)
        self.measured = np.zeros(len(branches), bool)
        flags = torch.zeros(len(branches), len(players), dtype=torch.bool, device=stepper.device)
        square, noise, curvature, self.window_noise = (
            branches.x.new_zeros(*flags.shape, stepper.m) for _ in range(4)
        )
        self.direct = Steps(flags, square, noise, curvature, square[..., 0].clone(), flags.clone())
        self.read = branches.steps[:, None] + np.arange(self.window)
        cover = np.bincount(self.read.flatten())[self.read]
        self.read_weights = torch.as_tensor(1 / (cover * stepper.steps)).to(branches.x)
        rows = stepper.steps + self.window if self.window > 1 else 0
        self.by_step, self.step_variance = branches.x.new_zeros(2, rows, len(players), stepper.m)

    def add(self, which: slice, steps: Steps) -> None:
        self.measured[which] = True
        for total, part in zip(self.direct, steps, strict=True):
            total[which] = part[:, 0]
        if self.window > 1:
            weights = self.read_weights[which, :, None, None]
            rows = torch.as_tensor(self.read[which].flatten(), device=weights.device)
            self.by_step.index_add_(0, rows, (weights * steps.square).flatten(0, 1))
            self.step_variance.index_add_(0, rows, (weights * steps.noise).square().flatten(0, 1))
            # A window's readings share their rollouts, so their noise adds up in step.
            self.window_noise[which] = (weights * steps.noise).sum(1)

    @property
    def lost(self) -> float:
        """The share of the readings that left the numbers."""
        return 1 - float(self.direct.known.sum()) / (self.measured.sum() * len(self.players))

    @property
    def curvature_doubt(self) -> float:
        return float(self.direct.doubt.sum() / self.direct.known.sum())

    def curvature(self) -> Tensor:
        """`[players, m]`, the mean over time."""
        weights = (self.shares[:, None] * self.direct.known)[..., None]
        return (weights * self.direct.curvature.abs()).sum(0) / weights.sum(0).clamp(min=1e-300)

    def _estimate(self, square: Tensor, noise: Tensor, known: Tensor, limit: float) -> Estimate:
        """The weighted mean over the branches, which are in order of time."""
        weights = self.shares[:, None] * known
        if self.many.any():
            # On a knife's edge between two outcomes, noise would hide what other states show.
            bearable = (square / 3).maximum(2 * middle(noise)).clamp(min=_MUTED * limit)
            many = torch.as_tensor(self.many[:, None], device=noise.device)
            weights = weights / (1 + (many * noise / bearable).square())
        weights = weights / weights.sum(0).clamp(min=1e-300)
        # Branches are spread evenly in time, so only differences between neighbours are chance.
        chance = ((weights[1:] * weights[:-1]) * square.diff(dim=0).square()).sum(0) / 2
        chance = chance * len(square) / max(len(square) - 1, 1)
        noise = (weights * noise).norm(dim=0)
        return Estimate((weights * square).sum(0), chance.sqrt().maximum(noise), noise)

    def estimates(self, per_size: Tensor, tol: float) -> tuple[Estimate, Estimate]:
        """Each player's residual, and their mean. `per_size` `[players, m]` weighs the squares."""
        known = self.direct.known
        square, noise = ((part * per_size).sum(-1) for part in self.direct[1:3])
        own = self._estimate(square, noise, known, WORST * tol)
        count = known.sum(1, keepdim=True)
        pooled = (p / count.clamp(min=1) for p in (square.sum(1, True), noise.norm(2, 1, True)))
        mean = self._estimate(next(pooled), next(pooled), count > 0, tol)
        if self.window > 1:
            value = (self.by_step.sum(0) * per_size).sum(-1)
            noise = (self.window_noise * per_size).sum(-1).norm(dim=0)
            # A fault can pass for noise of its own, so the measure is the usual player's noise.
            usual = noise.quantile(0.5)
            own = _or_window(own, value - _BEYOND_NOISE * usual, _LUCK)
            own = own._replace(stderr=own.stderr.maximum(noise - _UNUSUAL * usual))
            # A fault of a few steps stands out from their own noise sooner than from all steps'.
            factors = per_size.flatten().to(self.by_step)
            steps = self.by_step.flatten(1) @ factors
            errors = (self.step_variance.flatten(1) @ factors.square()).sqrt()
            beyond = (steps - _BEYOND_NOISE * errors).clamp(min=0).sum()
            beyond = beyond.fmax(value.sum() - _BEYOND_NOISE * noise.norm())
            mean = _or_window(mean, beyond / len(value), max(_LUCK / len(value) ** 0.5, 1))
        unseen = 2 * known.sum(0) < self.measured.sum()
        # A curvature that is mostly noise may be far too large, and the steps far too short.
        blind = self.direct.doubt.sum(0) > _BLIND * known.sum(0)
        stderr = own.stderr.where(~blind, _BLIND_FACTOR * (own.value.abs() + own.stderr))
        return own._replace(stderr=stderr.masked_fill(unseen, torch.inf)), mean

    def by_time(self, per_size: Tensor) -> np.ndarray:
        """`[steps]`, each step's part in the sum of the residuals that `per_size` weighs."""
        steps = self.stepper.steps
        if self.window > 1:
            return (self.by_step[:steps] * per_size).sum((1, 2)).clamp(min=0).cpu().numpy()
        parts = self.shares * (self.direct.square * per_size).sum((1, 2))
        return np.bincount(self.branches.steps, parts.cpu().numpy(), steps).clip(min=0)

    def no_minimum(self) -> tuple[int, float] | None:
        """A player and the last time, since what goes wrong there spreads backwards."""
        found = self.direct.no_minimum.nonzero()
        if not len(found):
            return None
        branch = int(found[-1, 0])
        player = self.players[self.direct.no_minimum[branch].int().argmax()]
        return int(player), float(self.branches.steps[branch] * self.stepper.h)


def _or_window(direct: Estimate, value: Tensor, luck: float) -> Estimate:
    """`direct`, unless the windows show a larger `value`."""
    more = value > direct.value.clamp(min=0)
    chance = (value - direct.value.clamp(min=0)) * luck
    stderr = direct.stderr.where(~more, direct.stderr.maximum(chance))
    return Estimate(direct.value.where(~more, value), stderr, direct.noise)
