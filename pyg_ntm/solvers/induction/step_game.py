"""One step's game at each sampled state, solved by Newton's method in all players' actions."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyg_ntm.model.dynamics import paths_innermost
from pyg_ntm.model.stepper import Stepper
from pyg_ntm.nn.gated_net import Function
from pyg_ntm.policies.induced import OwnWeights, Sight
from pyg_ntm.runtime import memory
from pyg_ntm.solvers.induction.cubature import Draws
from pyg_ntm.solvers.induction.domain import Domain
from pyg_ntm.solvers.induction.slopes import with_slopes
from pyg_ntm.solvers.induction.structure import Structure

UNSETTLED = 0.1  # a state whose last Newton step is larger, relative to the actions, is left out
_LEAST_LEFT = 0.01
_STALE = 4  # steps, before which a kept curvature is not doubted
_MODEST = 3e-3  # an accuracy, relative to the actions


class Stage(NamedTuple):
    """What a step's game is, but for the states."""

    t: float
    later: Function  # the values after the step
    draws: Draws
    rough: Draws  # fewer, where those will do for the curvature


class Play(NamedTuple):
    action: Tensor  # [paths, N, m]
    value: Tensor  # [paths, N]
    unsettled: Tensor  # [paths, N]: the last Newton step over the actions' size


class Marginals:
    """Each player's cost from a step on, and its derivative by that player's own action.

    Where actions touch nobody else, one backward pass gives them all. Otherwise there is a pass for
    each team of `teams` `[T, N]`, whose entries are ±1 for players who are far enough apart.
    """

    def __init__(
        self,
        stepper: Stepper,
        structure: Structure,
        sight: Sight,
        own_weights: OwnWeights,
        teams: Tensor,
        social: bool,
    ) -> None:
        self.stepper, self.sight, self.teams = stepper, sight, teams
        self.moves_others = structure.moves_others and not social
        self.costs_others = structure.costs_others and not social
        self.own_weights = None if social or self.moves_others else own_weights

    def __call__(self, stage: Stage, x: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        size = x[0].numel() * len(stage.draws.weight) * 4
        batch = max(32, 4 * memory.batch_elements(x.device) // size // 16 * 16)
        pieces = zip(x.split(batch), action.split(batch), strict=True)
        slopes, costs = zip(*(self._piece(stage, *piece) for piece in pieces), strict=True)
        return joined(slopes), joined(costs)

    def _piece(self, stage: Stage, x: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        stepper, draws = self.stepper, stage.draws
        x, action = paths_innermost(x), paths_innermost(action).detach().requires_grad_()
        with torch.enable_grad():
            move = stepper.move(stage.t, x, action)
            after = move.mean if len(draws.weight) == 1 else stepper.after(move, *draws[:2])
            after = stepper.inside(after).expand(len(draws.weight), *x.shape)
            inputs = self.sight(after.permute(2, 3, 0, 1).flatten(2), self.own_weights)
        weight = (stepper.decay * draws.weight).repeat_interleave(len(x))
        later, seen = with_slopes(stage.later, inputs, stepper.active[:, None, None] * weight)
        later = later.view(stepper.players, -1, len(x)).sum(1).T
        # Each part of the cost, its derivative's weights, and the axis of its players.
        active = stepper.active.to(x.dtype).expand_as(later)
        alone: list[tuple[Tensor, Tensor, int]] = []
        apart: list[tuple[Tensor, Tensor, int]] = []
        (apart if self.costs_others else alone).append((move.cost, active, 1))
        (apart if self.moves_others else alone).extend((part, grad, 0) for part, grad in seen)
        slope = _gradient([part[:2] for part in alone], action)
        for team in self.teams if apart else ():
            masks = (team[:, None, None], team)
            grad = _gradient([(part, by * masks[axis]) for part, by, axis in apart], action)
            slope = torch.addcmul(slope, grad, team[:, None])
        value = (move.cost + later).detach().where(stepper.active, 0.0)
        if self.sight.warps:  # a state that must stay positive may not all be spent at once
            spent = (move.mean < _LEAST_LEFT * x) & (self.sight.knee[..., 0] > 0)
            spent = spent.any(2)
            value = value.masked_fill(spent.any(1, True) if self.moves_others else spent, torch.nan)
        return slope, value


def _gradient(parts: list[tuple[Tensor, Tensor]], action: Tensor) -> Tensor:
    parts = [part for part in parts if part[0].requires_grad]
    if not parts:
        return torch.zeros_like(action)
    values, weights = zip(*parts, strict=True)
    return torch.autograd.grad(values, action, weights, True, materialize_grads=True)[0]


def joined(pieces: tuple[Tensor, ...] | list[Tensor]) -> Tensor:
    """Batches of paths as one, with the paths innermost."""
    if len(pieces) == 1:
        return pieces[0]
    return torch.cat([piece.movedim(0, -1) for piece in pieces], -1).movedim(-1, 0)


class StepGame:
    """`nudges` `[C, N]` of ±1 and 0 are the players whose curvature is measured together.

    If each holds one player, Newton's method has the whole Jacobian, and otherwise each player's
    own block. Every action has a trust radius, which halves where its steps turn back.
    """

    def __init__(
        self, marginals: Marginals, domain: Domain, nudges: Tensor, accuracy: float
    ) -> None:
        self.marginals, self.domain, self.accuracy = marginals, domain, accuracy
        self.stepper = stepper = marginals.stepper
        self.whole = len(nudges) == stepper.players > 1
        unit = torch.eye(stepper.m).to(nudges)
        self.nudges = nudges[:, None, :, None] * unit[:, None]  # [C, m, N, m]
        self.members = nudges.abs()
        self._stride = 1e-4 if stepper.precision < 1e-10 else 1e-2
        self._jacobian: Tensor | None = None
        self._age = 0

    def solve(
        self, stage: Stage, x: Tensor, action: Tensor, least: Tensor, most: Tensor, rounds: int
    ) -> Play:
        """From `action`. Its size is taken as at least `least` `[N, m]`, and kept within `most`."""
        domain, dtype = self.domain, x.dtype
        low, high = torch.maximum(domain.low, -most), torch.minimum(domain.high, most)
        low, high = (
            torch.minimum(low, domain.high).to(dtype),
            torch.maximum(high, domain.low).to(dtype),
        )
        action, rest = action.clamp(low, high), torch.zeros_like(low).clamp(low, high)
        result = Play(
            action.clone(), torch.full_like(x[..., 0], torch.nan), torch.ones_like(x[..., 0])
        )
        size = torch.maximum(action.square().mean(0).sqrt(), least)
        radius, last = torch.maximum(size, action.abs()) / 2, torch.zeros_like(action)
        paths: Tensor | slice = slice(None)
        # A curvature that needs all the draws is dear, and is kept while it serves.
        dear, cold = len(stage.rough.weight) > 1, rounds > 20
        kept = self._jacobian is not None and len(self._jacobian) == len(x)
        jacobian = self._jacobian if dear and kept and not cold else None
        self._age = 0 if jacobian is None else self._age + 1
        before: Tensor | None = None
        # What the noise adds hardly changes with the actions. At a modest accuracy it is kept.
        calm = stage._replace(draws=stage.rough)
        keeps = not (dear or cold or stage.rough is stage.draws or self.stepper.bounds_states)
        keeps &= self.accuracy > _MODEST
        added: list[Tensor] = []
        for done in range(rounds):
            without = self.marginals(calm, x, action) if keeps else None
            if without and added and all(part.isfinite().all() for part in added):
                slope, value = (a + b for a, b in zip(without, added, strict=True))
            else:
                slope, value = self.marginals(stage, x, action)
                added = [slope - without[0], value - without[1]] if without else []
            lost = ~(slope.isfinite().all(2) & value.isfinite())[..., None]
            if jacobian is not None and before is not None:
                jacobian = self._rescaled(jacobian, last, slope - before)
            if jacobian is None or done >= 2 + dear or (done and cold):
                same = without[0] if without else slope if stage.rough is stage.draws else None
                jacobian = self._measure(stage, x, action, same, size)
            if not done:
                self._jacobian = jacobian.clone() if dear else None
            elif self._jacobian is not None:
                self._jacobian[paths] = jacobian
            step = self._newton(jacobian, slope.where(~lost, 0.0), action, radius, low, high)
            turned = (step * last < 0) & (step.abs() > 0.7 * last.abs())
            radius = torch.where(turned | lost, last.abs().where(last != 0, radius) / 2, radius)
            # Where the game is undefined, go half the way back: at first, towards doing nothing.
            last = torch.where(lost & (last == 0), action - rest, last)
            step = torch.where(lost, -last / 2, step.clamp(-radius, radius))
            step = domain.toward(action, action + step).clamp(low, high) - action
            radius = torch.where(
                (step.abs() > 0.99 * radius) & (step * last >= 0) & ~lost, 2 * radius, radius
            )
            action, last = action + step, torch.where(lost, last / 2, step)
            result.action[paths] = action.where(~lost, result.action[paths])
            result.value[paths] = value.where(~lost[..., 0], result.value[paths])
            size = torch.maximum(result.action.square().mean(0).sqrt(), least)
            unsettled = (step / size).abs().amax(2)
            result.unsettled[paths] = unsettled
            going = unsettled.clamp(max=0.1).square().mean(1) > self.accuracy**2
            if done < rounds // 2:  # a mean over many players would hide a straggler
                lagging = (result.unsettled > UNSETTLED).float().mean(0) > (0.1 if cold else 0.5)
                going |= ((unsettled > UNSETTLED) & lagging).any(1)
            going, before = going.nonzero()[:, 0], slope
            if not len(going):
                break
            if len(going) < len(x):
                paths = going if isinstance(paths, slice) else paths[going]
                x, action, last, radius, jacobian, before, *added = (
                    part[going] for part in (x, action, last, radius, jacobian, before, *added)
                )
        # The mean over many players would hide the few whose curvature has gone stale.
        if self._age >= _STALE and result.unsettled.square().mean(0).max() > self.accuracy**2:
            self._jacobian = None
        return result

    def _rescaled(self, jacobian: Tensor, step: Tensor, change: Tensor) -> Tensor:
        """Each player's rows, scaled towards the `change` of slope that the last `step` made."""
        column = step.flatten(1) if self.whole else step
        expected = (jacobian @ column[..., None]).view(step.shape)
        ratio = (change * step).sum(2) / (expected * step).sum(2)
        own = jacobian.diagonal(dim1=-2, dim2=-1).reshape(step.shape) * step.square()
        # Not where the others' steps made most of the change.
        known = ((expected * step).sum(2) / own.sum(2) - 1).abs() < 0.5
        ratio = ratio.nan_to_num(1).clamp(1 / 3, 3).where(known, 1.0)[..., None].expand_as(step)
        return jacobian * ratio.reshape(column.shape)[..., None]

    def _measure(
        self, stage: Stage, x: Tensor, action: Tensor, slope: Tensor | None, size: Tensor
    ) -> Tensor:
        """By finite differences: `[paths, N m, N m]`, or the blocks `[paths, N, m, m]`."""
        domain, count = self.domain, len(x)
        room = torch.minimum(
            (action - domain.low).where(domain.open_low, torch.inf),
            (domain.high - action).where(domain.open_high, torch.inf),
        )
        stride = self._stride * torch.minimum(torch.maximum(size, action.abs()), room).to(x.dtype)
        nudges = self.nudges[:, :, None] * stride * domain.free
        outside = (action + nudges > domain.high) | (action + nudges < domain.low)
        nudges = nudges.where(~outside, -nudges)  # [C, m, paths, N, m]
        tried = [*([action] if slope is None else []), *(action + nudges).flatten(0, 1)]
        slopes = self.marginals(
            stage._replace(draws=stage.rough), joined([x] * len(tried)), joined(tried)
        )[0]
        change = slopes[-nudges.shape[:3].numel() :].unflatten(0, nudges.shape[:3])
        change = change - (slopes[:count] if slope is None else slope)
        moved = nudges.sum(4)  # [C, m, paths, N]
        if self.whole:
            jacobian = change / moved.sum(3)[..., None, None]
            return jacobian.flatten(3).flatten(0, 1).permute(1, 2, 0).nan_to_num(0, 0, 0)
        blocks = (change / moved[..., None]).nan_to_num(0, 0, 0).sum(0)
        return blocks.permute(1, 2, 3, 0)

    def _newton(
        self,
        jacobian: Tensor,
        slope: Tensor,
        action: Tensor,
        radius: Tensor,
        low: Tensor,
        high: Tensor,
    ) -> Tensor:
        """The step, with each player's own curvature made positive and its bounds respected."""
        players, m = action.shape[1:]
        loose = ~((action <= low) & (slope >= 0) | (action >= high) & (slope <= 0))
        if self.whole:
            jacobian = jacobian.clone()
            own = jacobian.view(-1, players, m, players, m).diagonal(dim1=1, dim2=3).movedim(-1, 1)
        else:
            own = jacobian = jacobian.clone()
        diagonal = own.diagonal(dim1=2, dim2=3)
        # At a maximum the slope is no guide, so leave it by a fixed distance.
        push = (diagonal * radius / 4).clamp(max=0).abs()
        slope = (
            torch.where(slope > 0, torch.maximum(slope, push), torch.minimum(slope, -push)) * loose
        )
        if m > 1:
            root = diagonal.abs().clamp(min=1e-30).sqrt()
            scaled = (own + own.mT) / 2 / root[..., None] / root[..., None, :]
            if (bad := torch.linalg.cholesky_ex(scaled).info > 0).any():
                values, vectors = torch.linalg.eigh(scaled[bad].clamp(-1e3, 1e3))
                scaled[bad] = (vectors * values.abs()[:, None]) @ vectors.mT
            own.copy_(scaled * root[..., None] * root[..., None, :])
        diagonal.copy_(diagonal.abs() + 0.03 * slope.abs() / radius + 1e-30)
        if m == 1 and not self.whole:
            return (-slope / diagonal).nan_to_num(0, 0, 0)
        mask, pivots = (p.reshape(jacobian.shape[:-1]) for p in (loose, diagonal))
        system = jacobian / pivots[..., None] * (mask[..., None] & mask[..., None, :])
        system.diagonal(dim1=-2, dim2=-1).fill_(1)
        right = -slope.reshape(pivots.shape) / pivots
        step = torch.linalg.solve_ex(system, right[..., None]).result[..., 0].view(action.shape)
        # A long step is shortened as a whole, which keeps its direction.
        excess = (step.abs() / radius).nan_to_num(0, 0, 0).amax(2, keepdim=True).clamp(min=1)
        return (step / excess).nan_to_num(0, 0, 0)
