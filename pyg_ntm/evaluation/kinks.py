"""Where a kink in the running cost stops a best-response step, as a fee on every trade does.

Beside such a kink the gradient is large however near the best action is, so Newton's step would
overstate the error without limit. The running cost has no noise, so it is followed along the step.
"""

import itertools

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.evaluation.branches import Branches
from pyg_ntm.evaluation.classes import Classes
from pyg_ntm.evaluation.scales import Scales
from pyg_ntm.model.distribution import middle
from pyg_ntm.model.stepper import Strategy

_SHARES = (0.0, *(1.6**-k for k in reversed(range(12))))  # of a step, at which slopes are taken
_SHARPER = 4  # times the usual curvature along a step: a stretch with more holds a kink


def share_before_kink(
    scales: Scales,
    strategy: Strategy,
    branches: Branches,
    classes: Classes,
    step: Tensor,
    descent: Tensor,
) -> Tensor:
    """`[branches, players]`: how much of each `step` goes downhill, rounded up. It is 1 if smooth.

    `step` `[branches, players, m]` is in `Scales.unit`. Without a kink, the weighted cost's slope
    along it would rise evenly from `-descent` to 0.
    """
    shares, way = step.new_tensor(_SHARES), step.new_zeros(len(step), *scales.unit.shape)
    way = way.index_copy(1, classes.players, step.nan_to_num(0, 0, 0)) * scales.unit
    found = []
    for number in np.unique(branches.steps).tolist():
        here = slice(*np.searchsorted(branches.steps, [number, number + 1]))
        t = number * scales.stepper.h
        found.append(_slopes(scales, strategy, t, branches.x[here], way[here], shares, classes))
    rise = torch.cat(found, 1)[..., classes.players].diff(dim=0)
    shares, lengths = shares[1:, None, None], shares.diff()[:, None, None]
    usual = middle(rise / lengths).abs().maximum(descent)
    jumps = (rise - usual * lengths).where(rise > _SHARPER * usual * lengths, 0.0)
    # `cumsum` has no deterministic form on a GPU.
    jumps = torch.stack(list(itertools.accumulate(jumps)))
    return shares.where((jumps > 0) & (jumps >= descent * (1 - shares)), 1.0).amin(0)


def _slopes(
    scales: Scales,
    strategy: Strategy,
    t: float,
    x: Tensor,
    way: Tensor,
    shares: Tensor,
    classes: Classes,
) -> Tensor:
    """`[shares, states, N]`: each player's weighted running cost's slope, along its own `way`."""
    stepper = scales.stepper
    movers = classes.movers(scales.coupled)[:, None, None]
    action = stepper.act(strategy, t, x) + movers[..., None] * shares[:, None, None, None] * way
    with torch.enable_grad():
        states = x.expand(*action.shape[:-1], -1).flatten(0, 2)
        cost = stepper.move(t, states, action.requires_grad_().flatten(0, 2)).cost
        total = (cost.view(action.shape[:-1]) * movers * scales.weight).sum() + 0 * action.sum()
    return (
        ((torch.autograd.grad(total, action)[0] * way).sum(-1) * movers).sum(0).nan_to_num(0, 0, 0)
    )
