"""The right side of the Bellman equation, and its gradient in each player's own action.

Q_i(x, a) = h f_i(t, x, a) + exp(-r h) E[V_i(X') | x, a]

Where an action enters only its own player's dynamics and cost, one backward pass gives every
player's gradient. Otherwise there is a pass for each colour class of players who are far apart.
Population means are held still in those passes, and each player's own effect on them is added.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.graphs.neighbourhoods import colour, couplings
from pyg_ntm.model.population import MeanCall
from pyg_ntm.model.stepper import Move, Stepper
from pyg_ntm.nn.gabor_net import GaborWeights
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.structure import Structure
from pyg_ntm.solvers.nonlinear.moments import next_moments
from pyg_ntm.solvers.nonlinear.next_value import Costates, NextValue

_EACH_ALONE, _CLASSES = 64, 16  # up to so many players each has a pass; beyond, so many classes do
_APART = 3  # hops, within which the members of a class avoid each other
FEW_IN_A_MEAN = 8  # players; in a mean over more, each one's part is small
_LEAST_LEFT = 0.01  # of a state's distance to its boundary: a step may use up only the rest


class Stage(NamedTuple):
    """A step's game, but for the states."""

    t: float
    next_value: GaborWeights


def colour_classes(job: Job, stepper: Stepper, count: int, radius: int) -> Tensor:
    """`[classes, N]`: a random sign for each player of a class, whose members are far apart."""
    colours = np.arange(stepper.players)
    if count < stepper.players:
        colours = colour(couplings(job.links, radius), count)
    members = torch.nn.functional.one_hot(torch.as_tensor(colours, device=stepper.device)).T
    signs = torch.randn(stepper.players, generator=stepper.generator(0), device=stepper.device)
    members = members * signs.sign().to(stepper.dtype) * stepper.active
    return members[members.any(1)]


class Bellman:
    """States are `[P, N, d]`, actions and gradients `[P, N, m]`, and values `[P, N]`.

    A value is NaN where the game is undefined, or where the step would use up a positive state.
    """

    def __init__(self, job: Job, structure: Structure, next_value: NextValue) -> None:
        self.next_value, self.projection = next_value, next_value.projection
        self.stepper = stepper = next_value.stepper
        social, few = job.settings.social, stepper.players <= _EACH_ALONE
        self._cuts_means = structure.means > 0 and not social and stepper.players > FEW_IN_A_MEAN
        self._means_move = structure.moves_others  # or else means of actions enter costs alone
        direct = not social and (structure.action_reach > 0 or not self._cuts_means)
        self._moves_others = structure.moves_others and direct
        self._costs_others = structure.costs_others and direct
        self._classes = stepper.low.new_zeros(0, stepper.players)
        if self._moves_others or self._costs_others:
            self._classes = colour_classes(
                job, stepper, stepper.players if few else _CLASSES, _APART
            )
        self._sums = self._classes if self._moves_others else None
        if social:
            self._sums = torch.ones_like(stepper.low.T[:1])

    def values(self, stage: Stage, x: Tensor, action: Tensor) -> Tensor:
        move = self.stepper.move(stage.t, x, action)
        moments = next_moments(self.stepper, self.projection, move)
        return self._total(x, move, self.next_value(stage.next_value, moments)[0])

    def gradients(self, stage: Stage, x: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """Each player's gradient, and the values."""
        stepper, action = self.stepper, action.detach().requires_grad_()
        with torch.enable_grad(), stepper.recording_means(cut=self._cuts_means) as calls:
            move = stepper.move(stage.t, x, action)
            moments = next_moments(stepper, self.projection, move)
        next_value, costates = self.next_value(stage.next_value, moments, self._sums)
        value = self._total(x, move, next_value)
        active = stepper.active.to(x.dtype).expand_as(value)
        alone = [] if self._costs_others else [(move.cost, active)]
        alone += [] if self._moves_others else costates[0]
        if self._cuts_means:
            felt = value if self._means_move else move.cost.detach()
            alone += self._through_means(stage, x, action, calls, felt)
        gradient = _pull(alone, action)
        for k, sign in enumerate(self._classes):
            apart = [(move.cost, active * sign)] if self._costs_others else []
            apart += costates[k] if self._moves_others else []
            gradient = torch.addcmul(gradient, _pull(apart, action), sign[:, None])
        return gradient, value

    def _total(self, x: Tensor, move: Move, next_value: Tensor) -> Tensor:
        value = move.cost.detach() + next_value
        if self.projection.has_logarithms:
            boundary, side = (part[..., 0].to(x) for part in self.projection.transform)
            left = self.stepper.inside(move.mean.detach()) - boundary
            spent = ((left - _LEAST_LEFT * (x - boundary)) * side.sign() < 0).any(2)
            value = value.masked_fill(
                spent.any(1, True) if self._moves_others else spent, torch.nan
            )
        return value.where(self.stepper.active, 0.0)

    def _through_means(
        self, stage: Stage, x: Tensor, action: Tensor, calls: list[MeanCall], value: Tensor
    ) -> Costates:
        """Each player's part in a mean, times its value's derivative by that mean.

        The part is of order 1/N, so a finite difference is accurate enough for the derivative.
        """

        def felt() -> Tensor:
            if self._means_move:
                return self.values(stage, x, action.detach())
            return self.stepper.move(stage.t, x, action.detach()).cost

        pairs = []
        for index, call in enumerate(calls):
            if not _pull([(call.values, torch.ones_like(call.values))], action).any():
                continue
            values = call.values.detach().reshape(*x.shape[:2], -1).nan_to_num(0, 0, 0)
            size = values.std((0, 1)) + 1e-2 * values.abs().mean((0, 1)) + 1e-30
            strides, slope = self.stepper.precision ** (1 / 3) * size, torch.zeros_like(values)
            for group, entry in np.ndindex(call.result.shape[1], values.shape[2]):
                given = [other.result.detach().clone() for other in calls]
                given[index].view(len(x), call.result.shape[1], -1)[:, group, entry] += strides[
                    entry
                ]
                with self.stepper.recording_means(given=given):
                    change = felt() - value
                slope[..., entry] += change / strides[entry] * call.weights[:, group]
            pairs.append((call.values, slope.view(call.values.shape)))
        return pairs


def _pull(pairs: Costates, action: Tensor) -> Tensor:
    pairs = [pair for pair in pairs if pair[0].requires_grad]
    if not pairs:
        return torch.zeros_like(action)
    values, weights = zip(*pairs, strict=True)
    return torch.autograd.grad(values, action, weights, True, materialize_grads=True)[0]
