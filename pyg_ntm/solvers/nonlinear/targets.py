"""What a step's fits are asked for: targets in units of their spread, and how far to trust each."""

import torch
from torch import Tensor

from pyg_ntm.fitting.least_squares import Targets
from pyg_ntm.nn.gabor_net import Features, GaborWeights
from pyg_ntm.runtime.devices import eigh

# Targets further from the middle than this many units count by their relative error.
_LARGE_VALUE, _LARGE_ACTION = 8.0, 6.0
# A sample ends at so many deviations. Beyond, weights fall as this power, down to the least.
_EDGE, _FALL, _LEAST_WEIGHT = 3.0, 12, 0.02
_CALM = 3  # mean deviations: values further out set neither the centre nor the unit
_ROUNDING = 1e3  # times a value's rounding error: the least unit
_FASTEST, _LONGEST = 1.5, 0.5  # standard deviations over a sample: an exponent's, and its change's
_STATES_FOR_A_RATE = 6  # for each unknown: few, since only an exact fit is kept
_NEARLY = 1e-3  # the relative mean square error of an exponential that fits


def coverage(after: Features, sample: Features) -> Tensor:
    """`[P, N]`: near 0 where the features `after` a step lie outside the next step's `sample`.

    The next values mean nothing there. If fits followed them, their errors would spread inwards
    from step to step.
    """
    mean, variance = _moments(sample.node)
    outside = (after.node - mean).mul_(variance.rsqrt()).nan_to_num_(0, 0, 0).abs_()
    outside = outside.amax(1).T / _EDGE
    return (1 / (1 + outside**_FALL)).clamp(min=_LEAST_WEIGHT)


def _moments(x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance over the last axis, in a third of the time of `torch.var_mean`."""
    mean = x.mean(2, keepdim=True)
    return mean, (x - mean).square_().sum(2, True) / (x.shape[2] - 1)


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
    variance, slope = _moments(features.node)[1].mT, weights.linear
    square = weights.square.view(len(slope), slope.shape[2], -1)
    uphill = slope * variance
    rate = slope * (2 * uphill @ square @ uphill.mT) / (uphill @ slope.mT).square()
    deviation = (rate.square() * variance).sum(2, True).sqrt()
    return (rate / (deviation / _FASTEST).clamp(min=1)).nan_to_num(0, 0, 0)


def exact_rate(targets: Targets, features: Features, rounds: int) -> tuple[Tensor, Tensor]:
    """The rate of targets that are nearly a constant plus an exponential, and which ones are.

    Where they span decades, slope and curvature give the rate too roughly. So it is found by the
    Gauss-Newton method, from the targets' own rate, which the others keep.
    """
    first, (count, paths) = targets.rate, features.node.shape[1:]
    assert first is not None
    some = slice(None, None, max(paths // (_STATES_FOR_A_RATE * (count + 2)), 1))
    x, value, weight = (part[..., some] for part in (features.node, *targets[:2]))
    z, value = (x - x.mean(2, keepdim=True)).double(), (value * weight).double()
    rate = first.double()
    for _ in range(rounds):
        curve = (rate @ z).exp()
        mass = (curve * weight).square()  # the step is a linear one about the centre of this
        around = z - z @ mass.mT / mass.sum(2, True)
        columns = torch.cat([torch.ones_like(curve), curve, curve * around], 1) * weight
        gram = columns @ columns.mT
        gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12).add_(1e-30)
        found = torch.linalg.solve_ex(gram, columns @ value.mT).result.mT
        step = found[..., 2:] / found[..., 1:2]
        length = (step @ z).std(2, keepdim=True) / _LONGEST
        rate = rate + step / length.clamp(min=1)
    error = (value - found @ columns).square().sum(2, True) / value.square().sum(2, True)
    exact = (error < _NEARLY) & (length < 1)
    return rate.to(first).where(exact, first), exact


def convex(weights: GaborWeights, features: Features) -> GaborWeights:
    """With the quadratics made flat where they curve downwards, apart from any exponential."""
    spread = features.node.std(2, keepdim=True) + 1e-15
    units, square = spread * spread.mT, weights.square.view(len(spread), spread.shape[1], -1)
    allowed = (weights.rate.mT * weights.growth.clamp(max=0) / 2) @ weights.rate
    heights, axes = eigh(((square + square.mT) / 2 - allowed) * units)
    square = axes * heights.clamp(min=0)[:, None] @ axes.mT / units + allowed
    return weights._replace(square=square.view_as(weights.square))
