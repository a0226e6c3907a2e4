"""Searches along each component of each player at once, which assume no origin and no unit.

Each walks outwards in growing strides until it passes what it seeks, and then bisects. So what it
finds is a property of the game, and moves with any shift or rescaling of the game's variables.
"""

from collections.abc import Callable

import torch
from torch import Tensor

# From states or actions `[paths, N, features]` to a number for each player, or for each entry.
Function = Callable[[Tensor], Tensor]

FAR = 16.0**9  # the longest stride: what lies beyond counts as infinitely far
_GROWTH = 16.0  # of a stride over the one before
_CUT = 0.45  # where a bracket is cut: off centre, so that an odd function does not look straight
_STRAIGHT = 1e-5  # of its change: a function this near its chord has its zero on the chord
_GROUPS, _SEARCHES = 3, 5  # of players who confirm their edges together, and how often at most
_MOST_ALONE = 32  # entries; beyond this, all players try a component at the same time


def _turns(z: Tensor) -> Tensor:
    """`[paths, N, features]`: which entries of `z` each path moves, while the others stay."""
    paths = z.numel() if z.numel() <= _MOST_ALONE else z.shape[1]
    entries = torch.arange(z.numel(), device=z.device).view(z.shape)
    return entries % paths == torch.arange(paths, device=z.device)[:, None, None]


def unilateral(function: Function, z: Tensor) -> Function:
    """From trials `[N, features]` to each entry's result when it alone moves from `z` to them."""
    turns = _turns(z)

    def results(trial: Tensor) -> Tensor:
        seen = function(torch.where(turns, trial, z))
        return (seen if seen.dim() == 3 else seen[..., None]).where(turns, 0.0).sum(0)

    return results


def first_zero(function: Function, start: Tensor, end: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """The first point from `start` towards `end` at which `function` stops being positive.

    NaN counts as not positive. A function that is 0 at `start` has to become negative. Returns
    the point and whether there is one; if not, the point is the last one tried.
    """
    near, far, stride = start, start, (end - start).sign()
    above = below = first = function(start)
    searching, found = first >= 0, torch.zeros_like(start, dtype=torch.bool)

    def narrow(trial: Tensor, which: Tensor) -> Tensor:
        nonlocal near, far, above, below, found
        seen = function(trial.where(which, near))
        short = which & ((seen > 0) | (seen == 0) & (first == 0))
        past = which & ~short
        near, above = trial.where(short, near), seen.where(short, above)
        far, below, found = trial.where(past, far), seen.where(past, below), found | past
        return seen

    while (searching := searching & ~found & (near != end) & (stride.abs() <= FAR)).any():
        narrow((start + stride).clamp(start.minimum(end), start.maximum(end)), searching)
        stride = stride * _GROWTH
    resolution, searching, straight = 2 * eps * (start.abs() + far.abs()), found, searching
    while (searching := searching & ~straight & ((far - near).abs() > resolution)).any():
        chord, change = torch.lerp(above, below, _CUT), above - below
        miss = (narrow(torch.lerp(near, far, _CUT), searching) - chord).abs()
        straight = straight | searching & (miss < _STRAIGHT * change) & change.isfinite()
    zero = torch.lerp(near, far, above / (above - below)).where(straight, far)
    return zero.where(zero.abs() > 4 * resolution, 0.0).where(found, near), found


def edge_of_domain(function: Function, z: Tensor, end: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """Where `function` stops being finite, as each entry goes from `z` to `end`, and if it does.

    An overflow is no edge: there the function is huge well before it fails.
    """
    alone = unilateral(function, z)
    fails = ~alone(end.clamp(z - FAR, z + FAR)).isfinite()
    if not fails.any():
        return end, fails
    edges, is_edge, group = end, fails, torch.arange(len(z), device=z.device)[:, None] % _GROUPS
    for _ in range(_SEARCHES):
        edge, found = first_zero(lambda trial: 1 + 0 * alone(trial), z, end.where(fails, z), eps)
        found &= alone(torch.lerp(edge, z, 1e-3)).abs() < eps**-3
        edges, is_edge = edge.where(fails, edges), found.where(fails, is_edge)
        # A player also fails when a neighbour crosses its own edge. It then searches again.
        beyond = torch.lerp(edge, z, -100 * eps).clamp(z.minimum(end), z.maximum(end))
        fails = torch.zeros_like(found)
        for k in range(_GROUPS if z.numel() > _MOST_ALONE else 0):
            tried = found & (group == k)
            fails |= tried & alone(beyond.where(tried, z)).isfinite()
        if not fails.any():
            break
    return edges.where(is_edge, end), is_edge


def own_minimum(
    cost: Function, z: Tensor, low: Tensor, high: Tensor, eps: float, share: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Where each player's `cost` stops falling, as each of its entries of `z` goes downhill alone.

    Returns the points, and whether each is a stationary one rather than a bound or no minimum.
    With a `share`, the search ends where only that much of the slope is left.
    """
    turns = _turns(z)

    def slopes(trials: Tensor) -> Tensor:
        with torch.enable_grad():
            costs = cost(trials.requires_grad_())
            if not costs.requires_grad:
                return torch.zeros_like(trials)
            weights = turns.any(2).to(costs.dtype)
            slope = torch.autograd.grad(costs, trials, weights, materialize_grads=True)[0]
        return slope.where(~costs.isnan()[..., None], torch.nan)

    def downhill(side: Tensor) -> tuple[Tensor, Tensor]:
        end = high.where(side > 0, low)
        return first_zero(lambda trial: side * (share * first - slope(trial)), z, end, eps)

    slope = unilateral(slopes, z)
    first = slope(z)
    best, found = downhill(torch.where(first > 0, -1, 1))
    if (level := (first == 0) & ~found & (low < z)).any():
        other, again = downhill(torch.where(first >= 0, -1, 1))
        best, found = other.where(level, best), again.where(level, found)
    found &= slope(best.where(found, z)).isfinite()
    at_bound = (first != 0) & ((best == low) | (best == high))
    return best.where(found | at_bound, z), found
