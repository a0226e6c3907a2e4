"""Levenberg-Marquardt for a `GatedNet`, whose players share some weights and own the rest.

Each output's own weights are a small system of their own, solved for all outputs in one batch. The
shared weights take a step with those eliminated, on as many players as fit a fixed number of rows.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyg_ntm.nn.gated_net import NET, Function, Inputs, Shape

_HEADROOM = 1.5  # how far beyond the largest exponent seen the gate stays exponential
_LARGEST_EXPONENT = 30.0
_TRIES = 5
_PRIOR = 30.0  # the precision of a prior on the own weights, in the function's unit
_OUTLIER = 3.0  # times the mean absolute residual


class Targets(NamedTuple):
    """All `[n, outputs, paths]`, in the function's unit."""

    value: Tensor
    weight: Tensor  # on the residual, before it is squared
    side: Tensor | None  # +1 where any output above the target is as good, and -1 below

    def of(self, players: Tensor | slice) -> "Targets":
        return Targets(*(None if part is None else part[players] for part in self))  # type: ignore[arg-type]


class Attempt(NamedTuple):
    """A function with its hidden units and its weighted residuals on some targets."""

    function: Function
    hidden: Tensor | None
    residual: Tensor
    weight: Tensor  # zero where the residual is of no account

    @property
    def misfit(self) -> Tensor:
        return self.residual.square().mean(2, keepdim=True).nan_to_num(torch.inf, torch.inf)


def attempt(
    function: Function, inputs: Inputs, targets: Targets, hidden: Tensor | None = None
) -> Attempt:
    hidden = NET.hidden(function.shape, inputs, function.shared) if hidden is None else hidden
    miss = NET.read(function.shape, inputs, hidden, function.own, function.cap) - targets.value
    weight = targets.weight if targets.side is None else targets.weight * (miss * targets.side <= 0)
    return Attempt(function, hidden, miss * weight, weight)


def _by_block(shape: Shape, values: tuple[float, ...], like: Tensor) -> Tensor:
    return like.new_tensor(
        [v for v, size in zip(values, shape.own, strict=True) for _ in range(size)]
    )


class Problem:
    """Minimises the mean squared residual, plus a ridge in proportion to the `misfit` expected."""

    def __init__(self, inputs: Inputs, targets: Targets, shape: Shape, misfit: Tensor) -> None:
        self.inputs, self.targets, self.shape, self._given = inputs, targets, shape, targets
        # Where the gate can say what the polynomial can, it should: it then extrapolates rightly.
        self._shares = _by_block(shape, (0.1, 1.0, 0.01, 1.0, 1.0), misfit)
        self._shares[0] = 0
        self.bent = _by_block(shape, (0.0, 0.0, 0.0, 1.0, 1.0), misfit)
        self.rounding = max(10 * torch.finfo(misfit.dtype).eps, 1e-12)  # views may be dependent
        self._expect(misfit)

    def _expect(self, misfit: Tensor) -> None:
        self.misfit = misfit.clamp(max=1e-2)
        self.ridge = 1e-14 + _PRIOR * self.misfit / self.targets.value.shape[2]
        self.prior = self.ridge * self._shares

    def refocus(self, now: Attempt) -> Attempt:
        """Let the ridge follow the misfit down, and give outliers Huber's weights."""
        given = self._given.weight
        miss = (now.residual / now.weight).nan_to_num(0, 0, 0)
        size = (miss * given).abs()
        share = (_OUTLIER * size.mean(2, keepdim=True) / size).nan_to_num(1, 1).clamp(max=1).sqrt()
        self.targets = self._given._replace(weight=given * share)
        weight = self.targets.weight * (now.weight > 0)
        now = now._replace(residual=miss * weight, weight=weight)
        self._expect(torch.minimum(self.misfit, now.misfit))
        return now

    def loss(self, now: Attempt) -> Tensor:
        return now.misfit + (self.prior * now.function.own.square()).sum(2, keepdim=True)

    def _own_system(self, now: Attempt, damping: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The weighted Jacobian, the Cholesky factor of its damped Gram matrix, and the slope."""
        _, _, own, cap, _ = now.function
        jacobian = NET.by_own(self.shape, self.inputs, now.hidden, own, cap)
        jacobian *= now.weight[:, :, None] * jacobian.shape[3] ** -0.5
        gram = jacobian @ jacobian.mT
        diagonal = gram.diagonal(dim1=2, dim2=3)
        diagonal += self.prior + damping * self.bent + self.rounding * diagonal + 1e-30
        slope = (jacobian @ now.residual[..., None])[..., 0] * jacobian.shape[3] ** -0.5
        return jacobian, torch.linalg.cholesky_ex(gram).L, slope + self.prior * own

    def own_step(self, now: Attempt, damping: Tensor) -> tuple[Attempt, Tensor]:
        """One step for each output, kept where it helps. Returns the new `damping` too."""
        _, factor, slope = self._own_system(now, damping)
        own = now.function.own - torch.cholesky_solve(slope[..., None], factor)[..., 0]
        tried = attempt(now.function._replace(own=own), self.inputs, self.targets, now.hidden)
        if self.shape.gate >= 0 and not (self.loss(tried) < self.loss(now)).all():
            tried = self._better(tried, self.linear_step(tried))
        helped = self.loss(tried) < self.loss(now)
        damping = torch.where(helped, damping / 4, damping * 10).clamp(1e-12, 1e3)
        return self._better(now, tried), damping

    def linear_step(self, now: Attempt) -> Attempt:
        """The best weights of those that the outputs are linear in."""
        _, factor, slope = self._own_system(now, self.ridge.new_tensor(1e12))
        own = now.function.own - torch.cholesky_solve(slope[..., None], factor)[..., 0]
        return attempt(now.function._replace(own=own), self.inputs, self.targets, now.hidden)

    def _better(self, old: Attempt, new: Attempt) -> Attempt:
        helped = self.loss(new) < self.loss(old)
        own, residual, weight = (
            torch.where(helped, a, b)
            for a, b in zip((new.function.own, *new[2:]), (old.function.own, *old[2:]), strict=True)
        )
        return Attempt(old.function._replace(own=own), old.hidden, residual, weight)

    def shared_step(self, now: Attempt, damping: float) -> tuple[Attempt, float]:
        """One step of all weights, damped further until it helps."""
        shape, shared, own, cap, _ = now.function
        heads, paths = own.shape[0] * own.shape[1], now.residual.shape[2]
        jacobian, factor, own_slope = self._own_system(now, self.ridge.new_tensor(damping))
        rows = NET.by_shared(shape, self.inputs, shared, own, cap, now.weight * paths**-0.5)
        # Whitened, so that the own weights can be projected out without losing digits.
        basis = torch.linalg.solve_triangular(factor, jacobian, upper=False).float()
        own_slope = torch.linalg.solve_triangular(factor, own_slope[..., None], upper=False)
        overlap = basis @ rows.mT
        rows -= overlap.mT @ basis
        ridged = torch.linalg.solve_triangular(factor.mT, overlap.to(own.dtype), upper=True)
        left = now.residual[..., None] * paths**-0.5
        decay = float(self.ridge.mean()) * 0.1
        slope = (rows @ left.float()).sum((0, 1))[:, 0].double()
        slope -= (ridged.mT @ (self.prior * own)[..., None]).sum((0, 1))[:, 0]
        held = ridged * (self.prior + damping * self.bent).sqrt()[..., None]
        rows, held = rows.flatten(0, 1), held.float().flatten(0, 2)
        gram = torch.addbmm(held.T @ held, rows, rows.mT).double() / heads
        slope = slope / heads + decay * shared

        def total(attempt: Attempt) -> Tensor:
            return self.loss(attempt).mean() + decay * attempt.function.shared.square().sum()

        before = total(now)
        for _ in range(_TRIES):
            system = gram + torch.diag(damping + decay + 1e-6 * gram.diagonal())
            step = -torch.cholesky_solve(slope[:, None], torch.linalg.cholesky_ex(system).L)
            step = step.to(own.dtype)
            moved = torch.linalg.solve_triangular(factor.mT, own_slope, upper=True) + ridged @ step
            function = now.function._replace(shared=shared + step[:, 0], own=own - moved[..., 0])
            tried = attempt(function, self.inputs, self.targets)
            tried = self._better(tried, self.linear_step(tried))
            if total(tried) < before:
                return tried, max(damping / 4, 1e-12)
            damping = min(8 * damping, 1.0)
        return now, damping


def uncapped(function: Function) -> Function:
    return function._replace(cap=torch.full_like(function.cap, _LARGEST_EXPONENT))


def capped(now: Attempt, inputs: Inputs) -> Function:
    """With its gate kept from growing exponentially far beyond these inputs."""
    function = now.function
    if not function.shape.exponential:
        return function
    exponent = function.own.split(function.shape.own, 2)[3] @ inputs.views
    cap = exponent.amax(2, keepdim=True) + _HEADROOM
    return function._replace(cap=cap.clamp(max=_LARGEST_EXPONENT))
