"""What a step's fits are asked for: targets in units of their spread, and how far to trust each."""

import torch
from torch import Tensor

from pyg_ntm.fitting.least_squares import Targets
from pyg_ntm.nn.gabor_net import Features, GaborWeights

# Targets further from the middle than this many units count by their relative error.
_LARGE_VALUE, _LARGE_ACTION = 8.0, 6.0
_CALM = 3  # mean deviations: values further out set neither the centre nor the unit
_ROUNDING = 1e3  # times a value's rounding error: the least unit
_FRINGE = 2.2, 3.7  # mean deviations, between which a sample turns into its fringe
_SURPRISE = 12  # times the usual change of action from the later step
_LEAST_CHANGE = 0.05  # of an action's unit: the least that counts as usual
_FASTEST = 1.5  # an exponent's standard deviation over a sample


def trust(features: Features, change: Tensor) -> Tensor:
    """`[P, N]`: near 0 at a state on the sample's fringe whose `change` of action is a surprise.

    From there a step may leave the next sample, for states where the next values mean nothing. If
    the strategy followed such states, their errors would spread inwards from step to step.
    """
    distance = (features.node - features.node.mean(2, keepdim=True)).abs_()
    distance = (distance / (distance.mean(2, keepdim=True) + 1e-30)).amax(1).T
    fringe = ((distance - _FRINGE[0]) / (_FRINGE[1] - _FRINGE[0])).clamp(0, 1)
    change = (change - change.clamp(-1, 1).mean(0)).abs().amax(2)
    usual = change.minimum(change.mean(0)).mean(0) + _LEAST_CHANGE
    return (1 / (1 + fringe * (change / (_SURPRISE * usual)).square())).nan_to_num(0)


def value_targets(
    value: Tensor, weight: Tensor, rate: Tensor | None, eps: float
) -> tuple[Targets, Tensor]:
    """Of values `[P, N]`, up to a constant, which no action changes. And their unit."""
    value = value.where(value.isfinite(), torch.nan)
    distance = (value - value.nanmean(0)).abs()
    calm = value.where(distance <= _CALM * distance.nanmean(0), torch.nan)
    centre = calm.nanmean(0)
    unit = (calm - centre).abs().nanmean(0).maximum(_ROUNDING * eps * centre.abs())
    unit = unit.nan_to_num(0).clamp(min=1e-30)[:, None, None]
    value = (value - centre).T[:, None] / unit
    weight = weight * (1 + (value / _LARGE_VALUE).square()).rsqrt().nan_to_num(0)
    return Targets(value.nan_to_num(0, 0, 0), weight, rate), unit


def action_targets(value: Tensor, excess: Tensor, weight: Tensor, apart: bool) -> Targets:
    """Of outputs `[N, m, P]` in their units, which count for less by their `excess` over a bound.

    Components get weights of their own only if they are `apart`, which costs a system for each.
    """
    weight = weight * (1 + excess.square() + (value / _LARGE_ACTION).square()).rsqrt().nan_to_num(0)
    return Targets(value.nan_to_num(0, 0, 0), weight if apart else weight.amin(1, True))


def exponential_rate(weights: GaborWeights, features: Features) -> Tensor:
    """`[N, 1, R]`: that of the exponential with each value's slope, and its curvature along it."""
    variance, slope = features.node.var(2)[:, None], weights.linear
    square = weights.square.view(len(slope), slope.shape[2], -1)
    uphill = slope * variance
    rate = slope * (2 * uphill @ square @ uphill.mT) / (uphill @ slope.mT).square()
    deviation = (rate.square() * variance).sum(2, True).sqrt()
    return (rate / (deviation / _FASTEST).clamp(min=1)).nan_to_num(0, 0, 0)
