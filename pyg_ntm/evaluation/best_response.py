"""The best-response step: the change of one action that a player would want, at one state.

It is one Newton step, `-gradient / curvature`, cut to the bounds and at any kink that stops it.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyg_ntm.evaluation.gradients import Sums
from pyg_ntm.runtime.devices import eigh

_FLAT = 1e-9  # the curvature, in the units of `Sums`, that counts as none
_BOUNDLESS = 1e3  # units of action: a step that long has no end
_SURE = 4  # standard errors
_ALIKE = 100  # standard errors, which even two samples do not show by chance
_FEW = 8  # samples, below which a standard error is itself too rough to be sure of anything


class Steps(NamedTuple):
    """Tensors with the leading axes of `Sums`, which are zero where they are not `known`."""

    known: Tensor
    square: Tensor  # [m], an unbiased estimate of the step's square
    noise: Tensor  # [m], that estimate's standard deviation
    curvature: Tensor  # [m], the diagonal: negative only where it surely is
    doubt: Tensor  # the curvature's variance, over that and its square
    no_minimum: Tensor  # where the cost curves downwards in the action, or falls without end


def best_response_steps(
    sums: Sums,
    bounded: bool,
    running: Tensor | None = None,
    kept: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Steps:
    """`running` has any gradient and curvature that `sums` lack, as from `Sampler.running`.

    `kept` gives the share of each step that no kink stops, from the step and its slope's size.
    """
    count = sums.gradient_count.clamp(min=2)[..., None]
    mean = sums.gradient / count
    covariance = sums.gradient_square / count[..., None] - mean[..., :, None] * mean[..., None, :]
    covariance = covariance / (count[..., None] - 1)
    far = mean.new_full((), _BOUNDLESS)
    below, above = (sums.below / count, sums.above / count) if bounded else (-far, far)
    below, above = below.maximum(-far), above.minimum(far)

    tries = sums.curvature_count.clamp(min=2)[..., None, None]
    curvature = sums.curvature / tries
    variance = (sums.curvature_square / tries - curvature.square()).clamp(min=0) / (tries - 1)
    if running is not None:
        mean, curvature = mean + running[..., 0], curvature + running[..., 1:]
    free = ((below < 0) | (mean < 0)) & ((above > 0) | (mean > 0)) & (below < above)
    inverse, least, error = _inverse(curvature, variance, free)

    newton = -(inverse * mean[..., None, :]).sum(-1)
    step = newton.clamp(below, above)
    inverse = inverse * (step == newton)[..., None]
    if kept is not None:
        share = kept(step, (step * mean).sum(-1).abs())[..., None]
        step, inverse = share * step, share[..., None] * inverse
    # No sample is multiplied by itself, so noise does not add to the square.
    scatter = (_product(inverse, covariance) * inverse).sum(-1).clamp(min=0)
    square = step.square() - scatter
    noise = (2 * scatter * (scatter * count / (count + 1) + 2 * square.clamp(min=0))).sqrt()

    # Where the cost curves downwards, a zero gradient is a hilltop.
    concave = (least < -_SURE * error - _FLAT)[..., None] & free
    escape = torch.maximum(-below, above).clamp(max=1).square()
    square = square.where(~concave, square.maximum(escape))
    sure = (tries[..., 0] >= _FEW) | (least < -_ALIKE * error)[..., None]
    noise = noise.where(~concave | sure, noise.maximum(escape))
    endless = (step.abs() >= _BOUNDLESS) & (newton.abs() > _SURE * noise.sqrt())

    known = (
        (sums.gradient_count >= 2)
        & (sums.curvature_count >= 2)
        & (square + noise).isfinite().all(-1)
    )
    doubt = variance.sum((-1, -2)) / ((curvature.square() + variance).sum((-1, -2)) + _FLAT**2)
    diagonal, errors = (part.diagonal(dim1=-2, dim2=-1) for part in (curvature, variance.sqrt()))
    diagonal = diagonal.where(diagonal < -_SURE * errors, diagonal.abs())
    square, noise, size = (v.where(known[..., None], 0.0) for v in (square, noise, diagonal))
    doubt = doubt.where(known & free.any(-1), 0.0)
    return Steps(known, square, noise, size, doubt, known & (concave & sure | endless).any(-1))


def _inverse(curvature: Tensor, variance: Tensor, free: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The inverse among the `free` components, the least eigenvalue, and its standard error.

    Each eigenvalue counts by its size, and as no less than noise could have made it.
    """
    if free.shape[-1] == 1:
        error = variance.sqrt()
        inverse = free[..., None] / curvature.abs().maximum(2 * error + _FLAT)
        return inverse, curvature[..., 0, 0], error[..., 0, 0]
    # With a unit diagonal, the eigenvalues do not depend on the components' units.
    scale = (curvature.square() + variance).diagonal(dim1=-2, dim2=-1).sqrt()
    scale = (scale + _FLAT).rsqrt() * free
    scale = scale[..., :, None] * scale[..., None, :]
    matrix = (curvature + curvature.mT) / 2 * scale + torch.diag_embed(~free)
    values, vectors = eigh(matrix)
    spread = (
        (vectors.square().mT @ (variance * scale.square()) * vectors.square().mT).sum(-1).sqrt()
    )
    floor = 2 * spread + _FLAT**0.5
    inverse = vectors / values.abs().maximum(floor)[..., None, :] @ vectors.mT
    return inverse * scale, values[..., 0] + _FLAT**0.5, spread[..., 0]


def _product(a: Tensor, b: Tensor) -> Tensor:
    return a * b if a.shape[-1] == 1 else a @ b
