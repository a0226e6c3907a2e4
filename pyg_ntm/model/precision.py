"""Whether float32 will do for a game, found by playing a few paths in both precisions."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyg_ntm.model.rules import Equations
from pyg_ntm.model.stepper import Stepper, Strategy, add_cost, rollout

_PATHS, _STATES = 8, 2**14  # at most this many paths, and on a large graph only two
_LOOKS = 8  # times at which their states are compared
# What float32 may change, as a share of how much a quantity varies: of any one player's, before
# float64 is used to compute; and of the population's, before results are returned in it too.
_TO_COMPUTE, _TO_RETURN = 1e-4, 1e-3
_CONSTANT = 1e-12  # what varies by less than this share of its size is judged by its size


class Precision(NamedTuple):
    """The dtypes to compute in, and to return results in."""

    compute: torch.dtype
    result: torch.dtype


FLOAT64 = Precision(torch.float64, torch.float64)


@torch.no_grad()
def choose_precision(
    game: Equations,
    steps: int,
    h: float,
    strategy: Strategy | None = None,
    x0: Tensor | None = None,
    first: int = 0,
) -> Precision:
    """For `strategy`, or for doing nothing, from step `first` and from `x0` `[paths, N, d]`."""
    if game.device.type == "meta":
        return Precision(torch.float32, torch.float32)
    steppers = [Stepper(game, steps, h, dtype) for dtype in (torch.float64, torch.float32)]
    exact = steppers[0]
    paths = min(max(_STATES // (exact.players * exact.d), 2), _PATHS)
    x = exact.initial(paths, 0) if x0 is None else x0[:paths].double()
    runs = [
        rollout(s, strategy or s.idle, x.to(s.dtype), s.noise(len(x), s.generator(0)), first)
        for s in steppers
    ]
    (low, high), error = x.aminmax(dim=0), torch.zeros_like(x[0])
    cost = rounded_cost = x.new_zeros(())
    for step, rounded in zip(*runs, strict=True):
        if (steps - 1 - step.number) % max(steps // _LOOKS, 1) == 0:
            low, high = low.fmin(step.after.amin(0)), high.fmax(step.after.amax(0))
            error = error.fmax((step.after - rounded.after).abs().amax(0))
        cost = add_cost(exact, cost, step)
        rounded_cost = add_cost(steppers[1], rounded_cost, rounded)
    states = error, _variation(low, high)
    cost_error = (cost - rounded_cost.to(cost)).abs().nan_to_num(math.inf).amax(0)
    costs = cost_error[:, None], _variation(*cost.aminmax(dim=0))[:, None]
    if any((e.amax(0) > _TO_RETURN * size.amax(0)).any() for e, size in (states, costs)):
        return FLOAT64
    is_coarse = (error > _TO_COMPUTE * states[1]).any()
    return Precision(torch.float64 if is_coarse else torch.float32, torch.float32)


def _variation(low: Tensor, high: Tensor) -> Tensor:
    size = torch.maximum(low.abs(), high.abs())
    return torch.where(high - low > _CONSTANT * size, high - low, size)
