"""Follows a function that changes a little at each step, with the simplest network that fits it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyg_ntm.fitting.levenberg import Problem, Targets, attempt, capped, uncapped
from pyg_ntm.nn.gated_net import Function, Inputs, Shape, square_part
from pyg_ntm.runtime import memory
from pyg_ntm.runtime.distributed import Ranks

_ROWS = 6000  # that a step of the shared weights sees
_FRESH_ROUNDS = 40
_WORTH = 0.6  # a larger network is kept if it leaves less than this of the misfit


class Tracker:
    """Each fit starts from the last, and climbs `ladder` while its misfit is above `aim`.

    A misfit is the mean squared residual in the function's unit, allowing for the own weights.
    """

    def __init__(
        self,
        ladder: Sequence[Shape],
        aim: float,
        rounds: int,
        generator: torch.Generator,
        ranks: Ranks,
    ) -> None:
        self.ladder, self.aim, self.rounds = ladder, aim, rounds
        self.generator, self.ranks = generator, ranks
        self.function: Function | None = None
        self.misfit, self._retry_above = 0.0, aim
        self._misfits, self._own_damping = torch.zeros(()), torch.zeros(())
        self._damping = 1e-4

    def fit(self, inputs: Inputs, targets: Targets, unit: Tensor) -> Function:
        """`targets` are in `unit` `[n, outputs, 1]`."""
        if self.function is None:
            self._start(self._fresh(self.ladder[0], unit), inputs, targets)
        else:
            own = self.function.own.clone()
            own[..., : sum(self.function.shape.own[:3])] *= self.function.unit / unit
            self._improve(self.function._replace(own=own, unit=unit), inputs, targets, self.rounds)
        assert self.function is not None
        for shape in self.ladder[self.ladder.index(self.function.shape) + 1 :]:
            if not self.misfit > self._retry_above:
                return self.function
            simpler = vars(self).copy()
            self._start(self._grown(self.function, shape, inputs), inputs, targets)
            if not self.misfit < _WORTH * simpler["misfit"]:
                vars(self).update(simpler)
        if self.function.shape != self.ladder[-1] and self.misfit > self._retry_above:
            self._retry_above = 4 * self.misfit
        return self.function

    def adopt(self, function: Function, misfit: float) -> None:
        """Go on from another fit's weights."""
        self.function, self.misfit = function, misfit
        self._misfits = torch.full_like(function.unit, misfit)
        self._own_damping, self._damping = self._misfits.clamp(min=1e-9), max(misfit, 1e-9)

    def _fresh(self, shape: Shape, unit: Tensor) -> Function:
        layers = [unit.new_zeros(0)]
        for outputs, inputs in shape.shared:
            layer = torch.randn(outputs, inputs, generator=self.generator, device=unit.device)
            layers.append((layer * min(0.6, inputs**-0.5)).flatten().to(unit.dtype))
        own = unit.new_zeros(*unit.shape[:2], sum(shape.own))
        return Function(shape, torch.cat(layers), own, torch.zeros_like(unit), unit)

    def _grown(self, simpler: Function, shape: Shape, inputs: Inputs) -> Function:
        function = self._fresh(shape, simpler.unit)
        exponent = function.own.split(shape.own, 2)[3]
        if simpler.shape.gate < 0 and simpler.shape.degree == 2 and not shape.width:
            # If the quadratic is the start of an exponential, its terms tell which.
            square = square_part(simpler.own, shape.views + shape.raw)
            slope = simpler.own[..., 1 : shape.views + shape.raw + 1]
            guess = ((square + square.mT) @ slope[..., None])[..., : shape.views, 0]
            guess = guess / (slope.square().sum(2, keepdim=True) + 1e-12)
            swing = (guess @ inputs.views).std(2, keepdim=True)
            exponent.copy_(guess / swing.clamp(min=1))
        return function

    def _start(self, function: Function, inputs: Inputs, targets: Targets) -> None:
        self.adopt(function, self.misfit)
        self._own_damping, self._damping = torch.full_like(function.unit, 1e-4), 1e-4
        self._improve(function, inputs, targets, _FRESH_ROUNDS)

    def _problem(self, shape: Shape, inputs: Inputs, targets: Targets, players: slice | Tensor) -> Problem:
        ridge = 1e-12 + 3 * self._misfits[players].clamp(max=1e-2) / targets.value.shape[2]
        return Problem(inputs.of(players), targets.of(players), shape, ridge)

    def _improve(self, function: Function, inputs: Inputs, targets: Targets, rounds: int) -> None:
        function, (count, outputs, paths) = uncapped(function), targets.value.shape
        shape = function.shape
        if shape.width:
            function = self._move_shared(function, inputs, targets, rounds)
            rounds = 0 if count * outputs * paths <= 2 * _ROWS else min(rounds, 6)
        elif shape.gate < 0 and targets.side is None:
            rounds = 1
        size = outputs * paths * sum(shape.own)
        batch = max(1, 2 * memory.batch_elements(function.own.device) // size)
        batch = min(batch, -(-count // self.ranks.size))
        own, cap, misfits, damping = (
            torch.zeros_like(part) for part in (function.own, *[function.cap] * 3)
        )
        for first in range(self.ranks.rank * batch, count, self.ranks.size * batch):
            part = slice(first, min(first + batch, count))
            problem = self._problem(shape, inputs, targets, part)
            now, held = attempt(function.of(part), problem.inputs, problem.targets), self._own_damping[part]
            for done in range(rounds):
                before = now.misfit.mean()
                now, held = problem.own_step(now, held)
                after = now.misfit.mean()
                stalled = after > 0.8 * before and (done > 5 or rounds <= self.rounds)
                if after < self.aim / 10 or stalled or after < 1.5 * self.misfit < before / 3 < 1e-3:
                    break
            own[part], cap[part] = now.function.own, capped(now, problem.inputs).cap
            misfits[part], damping[part] = now.misfit, held
        self.ranks.add_up(own, cap, misfits, damping)
        self.function = function._replace(own=own, cap=cap)
        self._misfits, self._own_damping = misfits / (1 - min(0.8, own.shape[2] / paths)) ** 2, damping
        self.misfit = float(self._misfits.mean())

    def _move_shared(self, function: Function, inputs: Inputs, targets: Targets, rounds: int) -> Function:
        count, outputs, paths = targets.value.shape
        players: Tensor | slice = slice(0, count)
        if count * outputs * paths > 2 * _ROWS:
            order = torch.randperm(count, generator=self.generator, device=function.own.device)
            players = order[: max(2, _ROWS // (outputs * paths))].sort().values
        problem = self._problem(function.shape, inputs, targets, players)
        now = attempt(function.of(players), problem.inputs, problem.targets)
        now, _ = problem.own_step(now, self._own_damping[players])
        for done in range(rounds):
            before = now.misfit.mean()
            if before < self.aim:
                break
            now, self._damping = problem.shared_step(now, self._damping)
            if now.misfit.mean() > (0.93 if rounds > self.rounds else 0.7) * before and (
                rounds <= self.rounds or done > 12
            ):
                break
            if rounds > self.rounds:  # the ridge follows the misfit down
                self._misfits = self._misfits.clamp(max=float(now.misfit.mean()))
                problem = self._problem(function.shape, inputs, targets, players)
        own = function.own.clone()
        own[players] = now.function.own
        return function._replace(shared=now.function.shared, own=own)
