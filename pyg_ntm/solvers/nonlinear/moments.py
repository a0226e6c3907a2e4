"""The next state of a step, in the networks' coordinates, as a Gaussian.

An Euler step is Gaussian itself. A bound on the states or a logarithm bends it, and it is then
replaced by the Gaussian with the same mean and variance.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyg_ntm.model.stepper import Move, Stepper
from pyg_ntm.policies.projection import Projection

_FAR = 6.0  # standard deviations, beyond which a bound is never met
_MOST_RELATIVE_VARIANCE = 0.25  # the series for a logarithm's moments is cut off here


class Moments(NamedTuple):
    """Of the standardised states. The last axis of the noises may have length 1."""

    mean: Tensor  # [N, d, P]
    own: Tensor | None  # [N, d, P] variances, or [N, d * d, P] covariances under a noise matrix
    common: Tensor | None  # [N, d, P]: what each component's common noise adds to it


def next_moments(stepper: Stepper, projection: Projection, move: Move) -> Moments:
    mean = move.mean.permute(1, 2, 0)
    own, common = (None if part is None else part.movedim(0, -1) for part in move[1:3])
    if own is not None and stepper.mixes_noise:
        own = own.expand(-1, stepper.d, -1, -1)
    scale = projection.scale.to(mean)
    slope = 1 / scale
    if own is None and common is None:
        if stepper.bounds_states:
            mean = mean.clamp(stepper.floor[..., None], stepper.ceiling[..., None])
        return Moments(projection.standardised(mean), None, None)
    shift: Tensor | float = 0.0
    if stepper.bounds_states or projection.has_logarithms:
        squares = [part.square() for part in (own, common) if part is not None]
        variance = sum(part if part.dim() == 3 else part.sum(2) for part in squares)
        assert isinstance(variance, Tensor)
        if stepper.bounds_states:
            mean, kept = _censored(stepper, projection, mean, variance)
            slope = slope * kept
            variance = variance * kept.square()
        if projection.has_logarithms:
            shift, stretch = _logarithm(projection, mean, variance)
            shift, slope = shift / scale, slope * stretch
    if own is not None and stepper.mixes_noise:
        own = own * slope[:, :, None]
        own = (own[:, :, None] * own[:, None]).sum(3).flatten(1, 2)
    elif own is not None:
        own = (own * slope).square()
    return Moments(
        projection.standardised(mean) + shift, own, None if common is None else common * slope
    )


def _censored(
    stepper: Stepper, projection: Projection, mean: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean of a Gaussian that is cut to the bounds, and the share of its deviation kept."""
    floor, ceiling = stepper.floor[..., None], stepper.ceiling[..., None]
    inside, kept = mean.clamp(floor, ceiling), mean.new_ones(1, 1, 1)
    room = torch.minimum(mean - floor, ceiling - mean)  # only the nearer bound is felt
    if mean.is_cpu and not ((room < _FAR * variance.sqrt()) & (variance > 0)).any():
        return inside, kept
    deviation = (variance + torch.finfo(mean.dtype).tiny ** 0.5).sqrt()
    z = torch.minimum(torch.maximum(room, -_FAR * deviation), _FAR * deviation) / deviation
    density = (-z.square() / 2).exp() / math.sqrt(2 * math.pi)
    tail = torch.special.ndtr(-z.abs())
    excess = density - z.abs() * tail
    second = tail - z.abs() * excess  # of the part beyond the bound, or short of it
    kept = torch.where(z > 0, 1 - 2 * tail + second, second) - excess.square()
    side = torch.where(mean - floor < ceiling - mean, 1.0, -1.0)
    return inside + side * deviation * excess, kept.clamp(min=1e-12).sqrt()


def _logarithm(projection: Projection, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """What noise adds to the logarithm's mean, and the factor on its standard deviation."""
    boundary, width = (part.to(mean) for part in projection.transform)
    logged = width != 0
    inverse = ((mean - boundary).square() + width.square()).where(logged, 1.0).reciprocal()
    relative = (variance * inverse * logged).clamp(max=_MOST_RELATIVE_VARIANCE)
    side = width.sign() * (mean - boundary) * inverse.sqrt()
    shift = -side * relative * (0.5 + 0.75 * relative)
    return shift, (inverse * (1 + 2.5 * relative)).sqrt() * width.sign().where(logged, 1.0)
