"""Estimates of the residual from the branches: for each player, for their mean, and by step."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.evaluation.best_response import Steps
from pyg_ntm.evaluation.branches import Branches
from pyg_ntm.evaluation.classes import Classes
from pyg_ntm.evaluation.verdict import WORST
from pyg_ntm.model.distribution import middle
from pyg_ntm.model.stepper import Stepper

_MUTED, _MANY = 4, 64  # noise, in limits, that mutes a state; and the samples it takes to be sure
BLIND, _BLIND_FACTOR = 0.4, 100  # a curvature's mean doubt, and how wrong a residual may then be
# Of a reading's noise, over its samples. On capped lending, the bias was up to twice this.
_OF_CUT_STEPS = 1 / 6
_FEW_WILD = 0.02  # the share of the players that the mean may leave out
_SURE_OF_STATES, _SURE_OF_NOISE = 2.0, 3.1  # standard errors, for one figure with many samples


class Estimate(NamedTuple):
    """Residuals and their errors. Each tensor has an entry for each figure."""

    value: Tensor
    stderr: Tensor
    noise: Tensor  # the part of `stderr` that more rollouts would remove
    freedom: Tensor  # the degrees of freedom with which `noise` is known

    def least(self, figures: int = 1) -> Tensor:
        """What each residual surely exceeds, although it may be the unluckiest of `figures`.

        The states may be unlucky. Squares are skewed, so that error is taken on a log scale: a
        fault at one state alone counts for a seventh. The rollouts may be unlucky too, and a few
        can agree by chance, so their noise is multiplied by Student's t, in Wallace's form.
        """
        value, crowd = self.value.clamp(min=1e-300), math.log(figures)
        states = value * (-(_SURE_OF_STATES + crowd) * self.stderr / value).exp()
        t = (self.freedom * ((_SURE_OF_NOISE**2 + 2 * crowd) / self.freedom).expm1()).sqrt()
        return states.minimum(value - t * self.noise)


class Evidence:
    """The best-response steps of the players of `classes`, from `samples` at each of `branches`.

    Attributes:
        measured: `[branches]`, which are done. The others count for nothing yet.
    """

    def __init__(
        self, stepper: Stepper, branches: Branches, samples: np.ndarray, classes: Classes
    ) -> None:
        self.stepper, self.branches, self.samples = stepper, branches, samples
        self.classes, self.players = classes, classes.players
        self.shares = torch.as_tensor(branches.shares(stepper), device=stepper.device)
        self.measured = np.zeros(len(branches), bool)
        flags = self.shares.new_zeros(len(branches), len(self.players), dtype=torch.bool)
        square, noise, curvature = branches.x.new_zeros(3, *flags.shape, stepper.m)
        self.steps = Steps(flags, square, noise, curvature, square[..., 0].clone(), flags.clone())

    def add(self, rows: np.ndarray, steps: Steps) -> None:
        self.measured[rows] = True
        for total, part in zip(self.steps, steps, strict=True):
            total[rows] = part

    def widened(self, more: Branches) -> "Evidence":
        """With `more` branches, which are yet to be measured."""
        order = np.argsort(np.r_[self.branches.steps, more.steps], kind="stable")
        samples = np.r_[self.samples, np.full(len(more), round(self.samples.mean()))]
        wider = Evidence(self.stepper, (self.branches + more)[order], samples[order], self.classes)
        wider.add(np.flatnonzero(order < len(self.branches)), self.steps)
        return wider

    @property
    def lost(self) -> float:
        """The share of the readings that left the numbers."""
        return 1 - float(self.steps.known.sum()) / (self.measured.sum() * len(self.players))

    def curvature_doubt(self, among: Tensor) -> float:
        return float((self.steps.doubt * among).sum() / (self.steps.known * among).sum())

    def curvature(self) -> Tensor:
        """`[players, m]`, the mean over time."""
        weights = (self.shares[:, None] * self.steps.known)[..., None]
        return (weights * self.steps.curvature.abs()).sum(0) / weights.sum(0).clamp(min=1e-300)

    def weighed(self, per_size: Tensor) -> tuple[Tensor, Tensor]:
        """`[branches, players]`: the residuals and their noise, given `per_size` `[N, m]`."""
        factor = self.branches.weight[:, None, None] * per_size[self.players]
        return (self.steps.square * factor).sum(-1), (self.steps.noise * factor).sum(-1)

    def _estimate(self, square: Tensor, noise: Tensor, known: Tensor, limit: float) -> Estimate:
        """The weighted mean over the branches, which are in order of time."""
        weights, samples = self.shares[:, None] * known, self.shares.new_tensor(self.samples)
        if self.samples.max() >= _MANY:
            # On a knife's edge between two outcomes, noise would hide what other states show.
            bearable = (square / 3).maximum(2 * middle(noise)).clamp(min=_MUTED * limit)
            weights = weights / (1 + ((samples >= _MANY)[:, None] * noise / bearable).square())
        weights = weights / weights.sum(0).clamp(min=1e-300)
        # Branches are spread evenly in time, so only differences between neighbours are chance.
        chance = ((weights[1:] * weights[:-1]) * square.diff(dim=0).square()).sum(0) / 2
        chance = chance * len(square) / max(len(square) - 1, 1)
        parts, noise = weights * square, (weights * noise).square().sum(0).sqrt()
        # By Satterthwaite's rule, over the branches on which the figure rests.
        freedom = parts.abs().sum(0).square() / ((1 / (samples - 1)) @ parts.square())
        return Estimate(parts.sum(0), chance.sqrt().maximum(noise), noise, freedom.nan_to_num(1))

    def estimates(self, per_size: Tensor, tol: float) -> tuple[Estimate, Estimate]:
        """Each player's residual, and their mean."""
        known, (square, noise) = self.steps.known, self.weighed(per_size)
        own = self._estimate(square, noise, known, WORST * tol)
        # In a crowd, a few wild rollouts would drown the mean. Their players are in doubt, and pass
        # only if a later round finds them within their own limit, where they add little to it.
        most = own.noise.quantile(1 - _FEW_WILD, interpolation="higher").clamp(min=WORST * tol)
        tame = own.noise <= most.maximum(own.value / 4)
        count, square, noise = (known * tame).sum(1, True), square * tame, noise * tame
        pooled = (p / count.clamp(min=1) for p in (square.sum(1, True), noise.norm(2, 1, True)))
        mean = self._estimate(next(pooled), next(pooled), count > 0, tol)
        if self.stepper.bounds_actions:
            # Noisy steps that a bound cuts off read too high, and no number of players mends that.
            each = noise.sum(1) / count[:, 0].clamp(min=1) / self.shares.new_tensor(self.samples)
            bias = _OF_CUT_STEPS * (self.shares @ each) * (mean.value > tol)
            mean = mean._replace(stderr=mean.stderr.maximum(bias), noise=mean.noise.maximum(bias))
        unseen = 2 * known.sum(0) < self.measured.sum()
        # A curvature that is mostly noise may be far too large, and the steps far too short.
        blind = self.steps.doubt.sum(0) > BLIND * known.sum(0)
        stderr = own.stderr.where(~blind, _BLIND_FACTOR * (own.value.abs() + own.stderr))
        return own._replace(stderr=stderr.masked_fill(unseen, torch.inf)), mean

    def by_time(self, per_size: Tensor) -> np.ndarray:
        """`[steps]`, each step's part in the sum of the residuals that `per_size` weighs."""
        parts = (self.shares * self.weighed(per_size)[0].sum(1)).cpu().numpy()
        return np.bincount(self.branches.steps, parts, self.stepper.steps).clip(min=0)

    def no_minimum(self) -> tuple[int, float] | None:
        """A player and the last time, since what goes wrong there spreads backwards."""
        found = self.steps.no_minimum.nonzero()
        if not len(found):
            return None
        branch = int(found[-1, 0])
        player = self.players[self.steps.no_minimum[branch].int().argmax()]
        return int(player), float(self.branches.steps[branch] * self.stepper.h)
