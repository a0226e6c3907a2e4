"""Follows a function that changes a little at each step, with the simplest network that fits it."""

import copy
import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from pyg_ntm.fitting.levenberg import Attempt, Problem, Targets, attempt, capped, uncapped
from pyg_ntm.nn.gated_net import NET, Function, Inputs, Shape
from pyg_ntm.runtime import memory
from pyg_ntm.runtime.distributed import ALONE, Ranks

_ROWS = 6000  # that a step of the shared weights sees
_SCOUTS = 100
_FRESH_ROUNDS, _TRIAL_ROUNDS = 40, 6
_SHARPNESS = (1.0, 2.5, 5.0)  # of the first layers of the networks that a fresh fit tries
_RATES = [sign * 2.0 * 0.6**k for sign in (1, -1) for k in range(9)]
_FOCUSINGS, _FAINT = 2, 0.03
_WORTH = 0.6  # a larger network is kept if it leaves less than this of the misfit
_LOST = 1e3  # times the aim: a fit this poor takes more rounds, or starts afresh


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
        self.relatives: list[Function] = []  # whose hidden layers a fresh fit may start from
        self.forget()

    def forget(self) -> None:
        self.function: Function | None = None
        self.misfit, self._retry_above, self._damping = 0.0, self.aim, 1e-4
        self._misfits = self._own_damping = torch.zeros(())

    def fit(
        self, inputs: Inputs, targets: Targets, unit: Tensor, like: Function | None = None
    ) -> Function:
        """`targets` are in `unit` `[n, outputs, 1]`. Of `like`, only the own weights are fitted."""
        if like is not None:
            if self.function is None:
                self._misfits, self._own_damping = (torch.full_like(unit, 1e-4) for _ in range(2))
            self._fit_own(uncapped(_in_unit(like, unit)), inputs, targets, self.rounds + 1, False)
        elif self.function is None:
            self._start(self._fresh(self.ladder[0], unit), inputs, targets)
        else:
            self._improve(_in_unit(self.function, unit), inputs, targets, self.rounds)
        assert self.function is not None
        if not self.function.shape.width and self.misfit < self._retry_above / 300:
            self._retry_above = self.aim  # it is no longer the function that nothing could fit
        if like is not None or not self.misfit > self._retry_above:
            return self.function
        rung = -1 if self.function.shape.width else self.ladder.index(self.function.shape) + 1
        for shape in self.ladder[rung:]:
            if self.misfit > self._retry_above and self._may_pay(shape, inputs, targets):
                self._climb(shape, inputs, targets)
        if self.function.shape.width:
            self._retry_above = max(10 * self.misfit, 30 * self.aim, 1e-4)
        elif self.misfit > self._retry_above:
            self._retry_above = 5 * self.misfit
        return self.function

    def _climb(self, shape: Shape, inputs: Inputs, targets: Targets) -> bool:
        """Try a larger network, and keep it if it is worth its cost."""
        assert self.function is not None
        simpler = vars(self).copy()
        # An exponential extrapolates wildly, unless it is the truth.
        wild = shape.exponential and not self.function.shape.exponential
        self._start(self._grown(self.function, shape, inputs, targets), inputs, targets)
        if not (kept := self.misfit < (_WORTH / 10 if wild else _WORTH) * simpler["misfit"]):
            vars(self).update(simpler)
        return kept

    def _may_pay(self, shape: Shape, inputs: Inputs, targets: Targets) -> bool:
        """Among many players, a few try it first: the worst fitted, and others at even steps."""
        count = len(targets.value)
        if shape.width or count < 8 * _SCOUTS:
            return True
        assert self.function is not None
        worst = self._misfits.sum((1, 2)).topk(_SCOUTS).indices
        players = torch.cat([worst, torch.arange(0, count, count // _SCOUTS).to(worst)]).unique()
        scout = copy.copy(self)
        scout.ranks, scout.function = ALONE, self.function.of(players)
        scout.misfit = float(self._misfits[players].mean())
        pays = worst.new_tensor(scout._climb(shape, inputs.of(players), targets.of(players)))
        self.ranks.agree(pays)
        return bool(pays)

    def _fresh(self, shape: Shape, unit: Tensor) -> Function:
        own = unit.new_zeros(*unit.shape[:2], sum(shape.own))
        return Function(shape, self._random(shape, unit, 1.0), own, torch.zeros_like(unit), unit)

    def _random(self, shape: Shape, like: Tensor, sharpness: float) -> Tensor:
        layers = [like.new_zeros(0)]
        for index, (outputs, inputs) in enumerate(shape.shared):
            layer = torch.randn(outputs, inputs, generator=self.generator, device=like.device)
            layer[:, :-1] *= sharpness if index <= bool(shape.messages) else 1
            layers.append((layer * min(0.6, inputs**-0.5)).flatten().to(like.dtype))
        return torch.cat(layers)

    def _grown(self, simpler: Function, shape: Shape, inputs: Inputs, targets: Targets) -> Function:
        if simpler.shape.exponential:
            shape = dataclasses.replace(shape, exponential=True, gate=max(shape.gate, 0))
        function = self._fresh(shape, simpler.unit)
        exponent = function.own.split(shape.own, 2)[3]
        if simpler.shape.exponential:
            exponent.copy_(simpler.own.split(simpler.shape.own, 2)[3])
        elif shape.exponential and shape.gate == 0:
            exponent.copy_(_best_exponent(inputs.views, targets))
        return function

    def _start(self, function: Function, inputs: Inputs, targets: Targets) -> None:
        self._misfits = torch.full_like(function.unit, self.misfit)
        self._own_damping, self._damping = torch.full_like(function.unit, 1e-4), 1e-4
        if function.shape.width:
            players, tried, shape = self._some(targets), [], function.shape
            starts = [f.shared for f in self.relatives if f.shape.shared == shape.shared]
            starts += [self._random(shape, function.unit, sharpness) for sharpness in _SHARPNESS]
            for shared in starts:
                other = uncapped(function._replace(shared=shared.to(function.unit)))
                tried.append(self._move_shared(other, inputs, targets, players, _TRIAL_ROUNDS))
                self._damping = 1e-4
                if tried[-1][1] < 30 * self.aim:
                    break
            function, misfit = min(tried, key=lambda pair: pair[1])
            for _ in range(_FOCUSINGS):
                other = self._focused(function, inputs, targets, players)
                self._damping = 1e-4
                other, left = self._move_shared(other, inputs, targets, players, 2 * _TRIAL_ROUNDS)
                if not left < max(2 * misfit, self.aim):
                    break
                function, misfit = other, left
        self._improve(function, inputs, targets, _FRESH_ROUNDS)

    def _focused(
        self, function: Function, inputs: Inputs, targets: Targets, players: slice | Tensor
    ) -> Function:
        """With the first layers' units turned towards the directions that the function varies in.

        Units that point elsewhere fit the sample by cancelling, and err between its points.
        """
        shape, shared, own, cap, _ = function.of(players)
        weight = targets.weight[players]
        signs = torch.randn(weight.shape, generator=self.generator, device=weight.device).sign()
        moments = NET.sensitivities(shape, inputs.of(players), shared, own, cap, weight * signs)
        shared = shared.clone()
        layers = shared.split([a * b for a, b in shape.shared])
        for layer, size, moment in zip(layers, shape.shared, moments, strict=False):
            values, vectors = torch.linalg.eigh(moment.nan_to_num(0, 0, 0))
            kept = values / (values + _FAINT * values[-1] + 1e-30)
            rows = layer.view(size)[:, :-1]
            turned = rows @ (vectors * kept) @ vectors.T
            lengths = rows.norm(dim=1, keepdim=True) / turned.norm(dim=1, keepdim=True).clamp(
                min=1e-30
            )
            rows.copy_(turned * lengths.clamp(max=3))
        own = function.own.clone()
        for block in own.split(shape.own, 2)[1::3]:
            block.zero_()
        return function._replace(shared=shared, own=own)

    def _some(self, targets: Targets) -> Tensor | slice:
        """The players that a step of the shared weights sees."""
        count, outputs, paths = targets.value.shape
        if count * outputs * paths <= 2 * _ROWS:
            return slice(0, count)
        order = torch.randperm(count, generator=self.generator, device=targets.value.device)
        return order[: max(2, _ROWS // (outputs * paths))].sort().values

    def _begin(
        self, function: Function, inputs: Inputs, targets: Targets, players: slice | Tensor
    ) -> tuple[Problem, Attempt]:
        parts = inputs.of(players), targets.of(players)
        problem = Problem(*parts, function.shape, self._misfits[players])
        return problem, attempt(function.of(players), *parts)

    def _improve(self, function: Function, inputs: Inputs, targets: Targets, rounds: int) -> None:
        function, shape, fresh = uncapped(function), function.shape, rounds > self.rounds
        if shape.width:
            players = self._some(targets)
            function = self._move_shared(function, inputs, targets, players, rounds)[0]
            rounds = 1 if isinstance(players, slice) else 8 if fresh else rounds
        elif shape.gate < 0 and targets.side is None:
            rounds = 3 if fresh else 1
        elif not fresh:
            rounds += 2
        self._fit_own(function, inputs, targets, rounds, fresh)

    def _fit_own(
        self, function: Function, inputs: Inputs, targets: Targets, rounds: int, fresh: bool
    ) -> None:
        shape, (count, outputs, paths) = function.shape, targets.value.shape
        batch = 2 * memory.batch_elements(function.own.device) // (outputs * paths * sum(shape.own))
        batch = min(max(1, batch), -(-count // self.ranks.size))
        own, cap, misfits, damping = (
            torch.zeros_like(part) for part in (function.own, *[function.cap] * 3)
        )
        for first in range(self.ranks.rank * batch, count, self.ranks.size * batch):
            part = slice(first, min(first + batch, count))
            problem, now = self._begin(function, inputs, targets, part)
            if fresh and shape.exponential and shape.gate == 0 and not shape.width:
                # While the gate's weight is zero, only the ridge acts on its exponent.
                now = problem.linear_step(now)
            held = self._own_damping[part]
            for done in range(rounds):
                now = problem.refocus(now) if done or shape.width else now
                before = now.misfit.mean()
                now, held = problem.own_step(now, held)
                after = now.misfit.mean()
                stalled = after > 0.8 * before and (done > 7 or not fresh)
                if after < self.aim / 30 or stalled or (not fresh and after < 1.3 * self.misfit):
                    break
            own[part], cap[part] = now.function.own, capped(now, problem.inputs).cap
            misfits[part], damping[part] = now.misfit, held
        self.ranks.add_up(own, cap, misfits, damping)
        self.function, self._own_damping = function._replace(own=own, cap=cap), damping
        self._misfits = misfits / (1 - min(0.8, own.shape[2] / paths)) ** 2
        self.misfit = float(self._misfits.mean())

    def _move_shared(
        self,
        function: Function,
        inputs: Inputs,
        targets: Targets,
        players: slice | Tensor,
        rounds: int,
    ) -> tuple[Function, float]:
        problem, now = self._begin(function, inputs, targets, players)
        now, _ = problem.own_step(now, self._own_damping[players])
        slow, fresh = 0, rounds > self.rounds
        for done in range(rounds if fresh else 4 * rounds):
            now = problem.refocus(now)
            before = now.misfit.mean()
            if before < self.aim or (not fresh and done >= rounds and before < _LOST * self.aim):
                break
            now, self._damping = problem.shared_step(now, self._damping)
            slow = slow + 1 if now.misfit.mean() > (0.9 if fresh else 0.7) * before else 0
            if slow > (3 if fresh else before > _LOST * self.aim):
                break
        own = function.own.clone()
        own[players] = now.function.own
        shared, misfit = now.function.shared.clone(), now.misfit.mean()
        self.ranks.agree(shared, own, misfit)
        return function._replace(shared=shared, own=own), float(misfit)


def _in_unit(function: Function, unit: Tensor) -> Function:
    shared, own, cap = (part.to(unit, copy=True) for part in function[1:4])
    own[..., : sum(function.shape.own[:3])] *= function.unit / unit
    return Function(function.shape, shared, own, cap, unit)


def _best_exponent(views: Tensor, targets: Targets) -> Tensor:
    """The exponential, along the targets' linear trend, that is most like them."""
    weight = targets.weight.square()
    weight = weight / weight.sum(2, keepdim=True).clamp(min=1e-30)

    def centred(y: Tensor) -> Tensor:
        return y - (y * weight).sum(2, keepdim=True)

    views, value = views - views.mean(2, keepdim=True), centred(targets.value)
    gram = views @ views.mT
    gram += 1e-5 * torch.diag_embed(gram.diagonal(dim1=1, dim2=2) + 1e-10)
    trend = torch.linalg.solve_ex(gram, views @ value.clamp(-5, 5).mT).result.mT
    trend = trend / (trend @ views).std(2, keepdim=True).clamp(min=1e-30)
    rates, scores = views.new_tensor(_RATES), []
    for rate in rates:
        curve = centred((rate * trend @ views).clamp(max=10).exp())
        scores.append((curve * value * weight).sum(2).square() / (curve.square() * weight).sum(2))
    return trend * rates[torch.stack(scores).nan_to_num(0).argmax(0)][..., None]
