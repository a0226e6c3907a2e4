"""Moves a network's units by the Levenberg-Marquardt method, with the readouts projected out."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyg_ntm.fitting.kernels import products
from pyg_ntm.fitting.least_squares import Fit, LeastSquares, solve_factored
from pyg_ntm.nn.gabor_net import OUTPUTS, Units, arguments, gaussian

_MOST_MOVED = 400  # weights in a step, whose cost grows with their square
_OF_THE_MEAN = 0.03  # a weight is damped by its own curvature plus this share of the mean one
_TRIES = 3
_EASED, _STIFFENED = 4.0, 6.0  # the damping's factors, after a success and after a failure
_LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1.0


class _Moved(NamedTuple):
    """Some units of one kind, whose weights are moved in standardised coordinates."""

    kind: int  # 0 on nodes, 1 on edges
    which: Tensor
    centre: Tensor
    spread: Tensor
    jacobian: Tensor  # [n, out, weights, P]

    def apply(self, units: Units, step: Tensor) -> Units:
        step = step.view(2, len(self.which), -1)
        direction = step[..., :-1] / self.spread[:, 0]
        change = torch.cat([direction, step[..., -1:] - direction @ self.centre], 2)
        moved = units[self.kind].index_add(1, self.which, change)
        return units._replace(**{units._fields[self.kind]: moved})


class Levenberg:
    def __init__(self, source: torch.Generator) -> None:
        self.source, self.damping = source, 1e-2

    def step(self, problem: LeastSquares, fit: Fit) -> Fit:
        """A better fit, or else `fit` itself."""
        parts = [self._choose(problem, fit, kind) for kind in (0, 1) if fit.units[kind].numel()]
        if not parts:
            return fit
        jacobian = torch.cat([part.jacobian for part in parts], 2)
        size, paths = jacobian.shape[2:]
        # What the readouts can do by themselves is taken out of the curvature.
        shared = products(fit.columns, jacobian.view(len(fit.columns), -1, paths))
        shared = torch.linalg.solve_triangular(fit.factor, shared, upper=False).reshape(-1, size)
        jacobian = jacobian.flatten(0, 1)
        curvature = products(jacobian, jacobian).sum(0) - shared.T @ shared
        pull = products(jacobian, fit.residual.reshape(-1, 1, paths)).sum(0)
        scale = curvature.diagonal() + _OF_THE_MEAN * curvature.diagonal().mean()
        for _ in range(_TRIES):
            factor = torch.linalg.cholesky_ex(curvature + torch.diag(self.damping * scale)).L
            steps = solve_factored(factor, pull).to(fit.found.dtype)
            units, sizes = fit.units, [part.jacobian.shape[2] for part in parts]
            for part, step in zip(parts, steps.split(sizes), strict=True):
                units = part.apply(units, step)
            if (trial := problem.solve(units)).error < fit.error:
                self.damping = max(self.damping / _EASED, _LEAST_DAMPING)
                return trial
            self.damping = min(self.damping * _STIFFENED, _MOST_DAMPING)
        return fit

    def _choose(self, problem: LeastSquares, fit: Fit, kind: int) -> _Moved:
        units, x = fit.units[kind], problem.inputs[kind]
        count = units.shape[1] * _MOST_MOVED // sum(part.numel() for part in fit.units)
        which = torch.randperm(units.shape[1], generator=self.source, device=x.device)
        which = which[: max(count, 1)]
        envelope, phase = (part[:, None] for part in arguments(units[:, which], x))
        spread, centre = (part[:, None] for part in torch.std_mean(x, (0, 2)))
        spread = spread.where(spread > 1e-6 * spread.max(), 1.0)
        z = torch.nn.functional.pad(((x - centre) / spread), (0, 0, 0, 1), value=1.0)
        readout = problem.coefficients(fit)[..., problem.plain :].unflatten(2, (-1, OUTPUTS))
        readout, weight = readout.split(fit.units.counts, 2)[kind][:, :, which], problem.weight
        if kind:
            readout, weight = readout[problem.features.owner], weight[problem.features.owner]
        plain, by_cosine, by_sine = readout[..., None].unbind(3)
        height, cosine, sine = (
            gaussian(envelope) * weight[:, :, None],
            phase.cos(),
            phase.sin(),
        )
        by_envelope = -2 * envelope * (plain + by_cosine * cosine + by_sine * sine)
        slopes = (
            torch.stack([by_envelope, by_sine * cosine - by_cosine * sine], 2) * height[:, :, None]
        )
        jacobian = (slopes[..., None, :] * z[:, None, None, None]).flatten(1, 4)
        jacobian = problem.pooled(jacobian) if kind else jacobian
        return _Moved(kind, which, centre, spread, jacobian.unflatten(1, (readout.shape[1], -1)))
