"""The change of action that each player would want: one Newton step, cut to the bounds."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyg_ntm.evaluation.branches import Branches, Units
from pyg_ntm.evaluation.marginals import Moments

_LEAST = 1e-4  # of a player's usual curvature
_FLAT = 1e-9  # the curvature, in the player's own units, that counts as none
_BOUNDLESS = 100  # levers: a change that large has no end
_SURE = 4  # standard errors


@dataclass(frozen=True)
class Wishes:
    """Tensors `[branches, N]`, which are zero where they are not `known`.

    Attributes:
        change: The wanted change, `[branches, N, m]`.
        square: An unbiased estimate of the wanted change's square.
        noise: The variance of the estimated change.
        blur: The standard deviation that this gives `square`, where no change is wanted.
        energy: The action's square.
        no_minimum: Where the cost curves downwards in the action, or falls without end.
        samples: `[branches]`, how many futures were run.
        doubt: The curvatures' mean relative variance.
    """

    change: Tensor
    square: Tensor
    noise: Tensor
    blur: Tensor
    energy: Tensor
    known: Tensor
    no_minimum: Tensor
    samples: Tensor
    doubt: float


def wishes(
    branches: Branches, units: Units, slope: Moments, curvature: Moments, leave_bounds: bool = True
) -> Wishes:
    """Without `leave_bounds`, an action at a bound stays there whatever its slope."""
    stepper, action = branches.stepper, branches.action.double()
    below, above = stepper.low - branches.action, stepper.high - branches.action
    mean = slope.mean
    rises, falls = (mean < 0) & leave_bounds, (mean > 0) & leave_bounds
    free = ((below < 0) | rises) & ((above > 0) | falls) & (below < above)
    inverse, concave, doubt = _inverse(curvature, free, units.lever.double(), stepper.steps)
    newton = -(inverse * mean[..., None, :]).sum(-1)
    change = newton.clamp(below, above)
    inner = inverse * (change == newton)[..., None]
    noise = (_product(inner, slope.variance) * inner).sum((-1, -2)).clamp(min=0)
    square = change.square().sum(-1) - noise
    # On a hilltop the slope is zero too, and any move is for the better.
    escape = torch.minimum(units.action, torch.maximum(-below, above)) * free
    square = torch.where(concave, square.maximum(escape.square().sum(-1)), square)
    endless = (change.abs() > _BOUNDLESS * units.lever).any(-1) & (square > _SURE**2 * noise)
    known = (slope.count >= 2) & square.isfinite() & action.isfinite().all(-1) & stepper.active
    # No sample is multiplied by itself, so a lone outlier adds less than its variance suggests.
    lone = slope.fourth / (slope.square.diagonal(dim1=-2, dim2=-1).sum(-1).square() + 1e-300)
    pairs = (1 - lone).clamp(min=0) * slope.count / (slope.count - 1)
    parts = (square, noise, noise * (2 * pairs).sqrt(), action.square().sum(-1))
    square, noise, blur, energy = (part.where(known, 0.0) for part in parts)
    change, no_minimum = change.where(known[..., None], 0.0), (concave | endless) & known
    return Wishes(
        change, square, noise, blur, energy, known, no_minimum, slope.count.amax(1), doubt
    )


def _inverse(
    curvature: Moments, free: Tensor, lever: Tensor, steps: int
) -> tuple[Tensor, Tensor, float]:
    """The inverse among the `free` components, where it is concave, and its relative variance."""
    matrix = curvature.mean
    matrix = (matrix + matrix.mT) / 2
    missing, eye = curvature.count == 0, torch.eye(free.shape[-1]).to(matrix)
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).abs()
    usual = diagonal.masked_fill(missing[..., None], torch.nan).nanmedian(0).values.nan_to_num()
    usual = usual.where(usual > _FLAT * diagonal.amax(0), diagonal.amax(0))
    natural = 1 / (steps * lever.square())
    scale = torch.where(usual > _FLAT * natural, usual, natural).rsqrt()
    scale = scale[..., :, None] * scale[..., None, :]
    both = free[..., :, None] & free[..., None, :]
    matrix = torch.where(both & ~missing[..., None, None], matrix * scale, eye)
    variance = (curvature.variance * scale.square() * both).sum((-1, -2)).clamp(min=0)
    doubt = (variance / (matrix.square().sum((-1, -2)) + variance + _LEAST**2)).mean(0)
    values, vectors = (
        (matrix[..., 0], torch.ones_like(matrix)) if len(eye) == 1 else torch.linalg.eigh(matrix)
    )
    # Noise could bring a curvature near zero. The more there is, the nearer it stays to the usual.
    floor = (4 * doubt).clamp(_LEAST, 1)[:, None]
    concave = (values[..., 0] < -_SURE * variance.sqrt() - floor[:, 0]) & (doubt < 1 / _SURE**2)
    inverse = _product(vectors / values.abs().maximum(floor)[..., None, :], vectors.mT)
    return inverse * scale * both, concave, float(doubt.mean())


def _product(a: Tensor, b: Tensor) -> Tensor:
    return a * b if a.shape[-1] == 1 else a @ b
