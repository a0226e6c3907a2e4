"""One step's game at each sampled state, solved by Newton's method in all players' actions.

A few players whose actions touch each other get the whole Jacobian. Otherwise each player has its
own curvature, and Anderson's mixing makes up for what their actions do to each other. Every action
has a trust radius, which shrinks where its steps turn back and grows where they press on.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from pyg_ntm.runtime import memory
from pyg_ntm.runtime.devices import eigh
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.structure import Structure
from pyg_ntm.solvers.nonlinear.bellman import FEW_IN_A_MEAN, Bellman, Stage, colour_classes

_WHOLE = 32  # actions, up to which players who touch each other get the whole Jacobian
_CLASSES = 4  # beyond that, their curvatures are measured in so many colour classes
_UNSETTLED = 0.3  # of an action's unit: a state whose last step was longer is left out of the fits
_STRAGGLERS = 0.02  # the share of states that are not waited for
_LAGGING = 0.2  # unless they hold this share of one player's, which a mean over many would hide
_UNCOUPLED = 0.1  # of the accuracy: what is sought where each round gains only a constant factor
_FLAT = 0.03  # a cost with no curvature is given this much of its gradient over the trust radius
# A path's Jacobian serves for more steps while it changes by less than so many times the accuracy.
# A Newton step then misses by about as much as it does from the cost's third derivative.
_STEADY, _KEPT_STEPS = 2.0, 7
_MEMORY = 3  # earlier rounds, in Anderson's mixing
_STRIDES = {torch.float32: 3e-2, torch.float64: 1e-3}  # of a unit, for finite differences


class Play(NamedTuple):
    target: Tensor  # [P, N, m]: the action found or, beyond a bound, where the player would go
    settled: Tensor  # [P, N]


class Search(NamedTuple):
    """Where and how finely actions are sought. Tensors broadcast to `[P, N, m]`."""

    low: Tensor
    high: Tensor
    usual: Tensor  # an action at which the game is likely to be defined
    unit: Tensor  # [N, m]
    accuracy: float  # in units
    rounds: int
    spared: float = 0.0  # the share of players who may lag


@dataclass
class _Open:
    """What is held for the states that have not settled, all `[P, N, ...]`."""

    x: Tensor
    action: Tensor
    low: Tensor
    high: Tensor
    usual: Tensor
    radius: Tensor
    last: Tensor  # the step before

    def keep(self, paths: Tensor) -> "_Open":
        parts = (getattr(self, field.name) for field in fields(self))
        return _Open(*(part.movedim(0, -1)[..., paths].movedim(-1, 0) for part in parts))


def _joined(pieces: list[Tensor]) -> Tensor:
    """Batches of paths as one, with the paths innermost."""
    if len(pieces) == 1:
        return pieces[0]
    return torch.cat([piece.movedim(0, -1) for piece in pieces], -1).movedim(-1, 0)


class StepGame:
    def __init__(self, job: Job, structure: Structure, bellman: Bellman) -> None:
        self.bellman, self.domain, self.stepper = bellman, job.domain, bellman.stepper
        players, m = self.stepper.players, self.stepper.m
        few = players * m <= _WHOLE if structure.action_reach else players <= FEW_IN_A_MEAN
        self._whole = structure.joint and few
        self._mixes = structure.joint and not self._whole
        count = players if self._whole else _CLASSES if structure.action_reach else 1
        classes = colour_classes(job, self.stepper, count, 1)
        self._first = classes.abs().argmax(1)
        self._nudges = classes[:, None, None, :, None] * torch.eye(m).to(classes)[:, None, None]
        self._has_open_ends = bool((self.domain.open_low | self.domain.open_high).any())
        self._stride = _STRIDES[torch.float32 if self.stepper.precision > 1e-10 else torch.float64]

        self._kept: Tensor | None = None  # the last Jacobian that was measured at all states
        self._age = self._span = 0  # the steps that it has served since, and that it may

    def solve(self, stage: Stage, x: Tensor, guess: Tensor, search: Search) -> Play:
        low, high, usual = (part.expand_as(guess) for part in search[:3])
        radius = search.unit.maximum(_UNSETTLED * (guess - usual).abs())
        at = _Open(x, guess.clamp(low, high), low, high, usual, radius, torch.zeros_like(guess))
        target, sizes = at.action.clone(), torch.ones_like(x[..., 0])
        paths: Tensor | slice = slice(None)
        accuracy = search.accuracy * (_UNCOUPLED if self._mixes else 1)
        rounds: list[tuple[Tensor, Tensor]] = []
        for done in range(search.rounds):
            # The curvature changes little over a second step, or between rounds of mixing.
            if done == 0 and self._kept is not None and self._age < self._span:
                self._age, jacobian = self._age + 1, self._kept
                gradient, value = self.bellman.gradients(stage, at.x, at.action)
            elif done % 4 == 0 or done > 1 and not self._mixes:
                gradient, value, jacobian = self._linearise(stage, at, search.unit)
                if 2 * len(at.x) > len(x):  # a few stragglers say nothing of the others
                    self._keep(jacobian if done == 0 else None, search.accuracy)
            else:
                gradient, value = self.bellman.gradients(stage, at.x, at.action)
            lost = ~(gradient.sum(2) + value).isfinite()
            step, free = self._newton(jacobian, gradient.masked_fill(lost[..., None], 0.0), at)
            if self._mixes:
                rounds = [
                    *rounds[-_MEMORY:],
                    (at.action, (at.action + step).clamp(at.low, at.high)),
                ]
                step = _mixed(rounds, search.unit) - at.action
            beyond, radius = at.action + free, at.radius
            asked, step = step, self._advance(at, step, lost[..., None])
            found = at.action.where((at.action > at.low) & (at.action < at.high), beyond)
            target[paths] = found.where(~lost[..., None], target[paths])
            unit = torch.maximum(search.unit, _UNSETTLED * (at.action - at.usual).abs())
            # Where the radius cut a step short, the whole of it says how near the answer is.
            size = (asked.where(at.radius > radius, step).abs() / unit).amax(2)
            sizes[paths] = size.masked_fill(lost & (sizes[paths] >= 1), 1.0)
            if not x.is_cpu and done % 2 == 0:  # a further round is cheaper than a wait to look
                continue
            going = size.clamp(max=1).square().mean(1) > accuracy**2
            lagging = (sizes > _UNSETTLED).float().mean(0) > _LAGGING
            lagging &= lagging.float().mean() > search.spared
            going = (going | ((size > _UNSETTLED) & lagging).any(1)).nonzero()[:, 0]
            if len(going) <= _STRAGGLERS * len(x):
                break
            if len(going) < len(at.x):
                paths = going if isinstance(paths, slice) else paths[going]
                at, jacobian = at.keep(going), jacobian[going]
                rounds = [(before[going], after[going]) for before, after in rounds]
        return Play(target, sizes < _UNSETTLED)

    def _keep(self, jacobian: Tensor | None, accuracy: float) -> None:
        """It serves for longer if it is much as it was. `None` is for a game that was hard."""
        span, last = 0, self._kept
        if jacobian is not None and last is not None:
            size = jacobian.abs().mean(0).amax(-1, keepdim=True) + 1e-30
            change = ((jacobian - last).abs().mean(0) / size).amax(-1).mean()
            steady = change < _STEADY * accuracy
            span = min(2 * self._span + 1, _KEPT_STEPS) if steady else self._span // 2
        self._kept, self._age, self._span = jacobian, 0, span

    def _advance(self, at: _Open, step: Tensor, lost: Tensor) -> Tensor:
        """Take as much of `step` as the radius and the bounds allow, and return that."""
        last, radius = at.last, at.radius
        turned = (step * last < 0) & (step.abs() > 0.7 * last.abs()) & (not self._mixes)
        radius = torch.where(turned | lost, last.abs().where(last != 0, radius) / 2, radius)
        # Where the game is undefined, go half the way back: at first, towards the usual action.
        last = torch.where(lost & (last == 0), at.action - at.usual, last)
        wanted = at.action + torch.where(lost, -last / 2, step.clamp(-radius, radius))
        if self._has_open_ends:
            wanted = self.domain.toward(at.action, wanted)
        wanted = wanted.clamp(at.low, at.high)
        step = wanted - at.action
        pressing = (step.abs() > 0.99 * radius) & (step * last >= 0) & ~lost
        at.radius = torch.where(pressing, 3 * radius, radius)
        at.action, at.last = wanted, torch.where(lost, last / 2, step)
        return step

    def _linearise(self, stage: Stage, at: _Open, unit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gradients, the values, and the Jacobian `[P, N m, N m]` or blocks `[P, N, m, m]`."""
        domain, action, count = self.domain, at.action, len(at.x)
        if self._has_open_ends:
            unit = torch.minimum(unit, (action - domain.low).where(domain.open_low, torch.inf))
            unit = torch.minimum(unit, (domain.high - action).where(domain.open_high, torch.inf))
        nudges = self._nudges * (self._stride * unit * (at.low < at.high)).to(action.dtype)
        outside = (action + nudges > at.high) | (action + nudges < at.low)
        nudges = nudges.where(~outside, -nudges)  # [C, m, P, N, m]
        tried = [action, *(action + nudges).flatten(0, 1)]
        together = max(1, memory.batch_elements(action.device) // 16 // at.x.numel())
        found = [
            self.bellman.gradients(stage, _joined([at.x] * len(some)), _joined(some))
            for some in (tried[k : k + together] for k in range(0, len(tried), together))
        ]
        gradients = _joined([part[0] for part in found])
        gradient, value = gradients[:count], found[0][1][:count]
        change, moved = gradients[count:].unflatten(0, nudges.shape[:3]) - gradient, nudges.sum(4)
        if not self._whole:
            blocks = (change / moved[..., None]).nan_to_num(0, 0, 0).sum(0)
            return gradient, value, blocks.permute(1, 2, 3, 0)
        jacobian = change.new_zeros(self.stepper.players, *change.shape[1:])
        jacobian[self._first] = (change / moved.sum(3)[..., None, None]).nan_to_num(0, 0, 0)
        return gradient, value, jacobian.flatten(3).flatten(0, 1).permute(1, 2, 0)

    def _newton(self, jacobian: Tensor, gradient: Tensor, at: _Open) -> tuple[Tensor, Tensor]:
        """The step, with each player's own curvature made positive; and the same without bounds."""
        action, radius, (players, m) = at.action, at.radius, at.action.shape[1:]
        own = jacobian = jacobian.clone()
        if self._whole:
            own = jacobian.view(-1, players, m, players, m).diagonal(dim1=1, dim2=3).movedim(-1, 1)
        diagonal = own.diagonal(dim1=2, dim2=3)
        # Where the cost curves downwards, the gradient is no guide. Go towards the better bound, or
        # at least leave a maximum by a fixed distance.
        middle = (at.low + at.high) / 2 - action
        gradient = gradient + diagonal.clamp(max=0) * middle.where(self._is_closed, 0.0)
        push = (diagonal * radius / 4).clamp(max=0)
        gradient = torch.where(gradient > 0, gradient.maximum(-push), gradient.minimum(push))
        if m > 1:
            own.copy_(_positive(own))
        least = _FLAT * gradient.abs().mean(0) / radius.amax(0) - diagonal.abs().mean(0)
        diagonal.copy_(torch.maximum(diagonal.abs(), least) + 1e-30)
        if m == 1 and not self._whole:
            step = (-gradient / diagonal).nan_to_num(0, 0, 0)
            return step, step
        loose = ~((action <= at.low) & (gradient >= 0) | (action >= at.high) & (gradient <= 0))
        mask, pivots = (part.reshape(jacobian.shape[:-1]) for part in (loose, diagonal))
        # An action at a bound answers the others' steps, but they do not answer its own.
        system = jacobian / pivots[..., None] * mask[..., None, :]
        system.diagonal(dim1=-2, dim2=-1).fill_(1)
        right = -gradient.reshape(pivots.shape) / pivots
        step = torch.linalg.solve_ex(system, right[..., None]).result.view(action.shape)
        step = step.nan_to_num(0, 0, 0)
        # A long step is shortened as a whole, which keeps its direction.
        excess = (step.abs() * loose / radius).nan_to_num(0, 0, 0).amax(2, True).clamp(min=1)
        return step * loose / excess, step

    @property
    def _is_closed(self) -> Tensor:
        return (self.stepper.high - self.stepper.low).isfinite()


def _positive(matrices: Tensor) -> Tensor:
    """Symmetric, and with the signs of their eigenvalues dropped."""
    root = matrices.diagonal(dim1=-2, dim2=-1).abs().clamp(min=1e-30).sqrt()
    scaled = (matrices + matrices.mT) / 2 / root[..., None] / root[..., None, :]
    (bad,) = torch.linalg.cholesky_ex(scaled).info.flatten().nonzero(as_tuple=True)
    if len(bad):
        flat = scaled.reshape(-1, *scaled.shape[-2:])
        values, vectors = eigh(flat[bad].clamp(-1e3, 1e3))
        mended = vectors * values.abs()[:, None] @ vectors.mT
        scaled = flat.index_copy(0, bad, mended).view(scaled.shape)
    return scaled * root[..., None] * root[..., None, :]


def _mixed(rounds: list[tuple[Tensor, Tensor]], unit: Tensor) -> Tensor:
    """For each state, the mix of the rounds' results in which their steps cancel best."""
    *earlier, (action, result) = rounds
    if not earlier:
        return result
    step = ((result - action) / unit).flatten(1)
    apart = torch.stack([((b - a) / unit).flatten(1) - step for a, b in earlier], 1)
    gram = (apart @ apart.mT).double()
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-4).add_(1e-30)
    mix = torch.linalg.solve_ex(gram, -(apart @ step[..., None]).double()).result.to(step.dtype)
    for (_, other), share in zip(earlier, mix.nan_to_num(0, 0, 0).unbind(1), strict=True):
        result = result + share[..., None] * (other - rounds[-1][1])
    return result
