"""The actions at which a game is defined, and one of them to start from."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyg_ntm.model.stepper import Stepper

_STARTS = (0.0, 0.1, 1.0, -0.1, 0.01, 10.0)


@dataclass(frozen=True)
class Domain:
    """All `[N, m]`. An open end may be neared but not reached, as zero is under a logarithm."""

    start: Tensor
    low: Tensor
    high: Tensor
    open_low: Tensor
    open_high: Tensor

    @property
    def free(self) -> Tensor:
        return self.low < self.high

    @property
    def is_bounded(self) -> bool:
        return bool((self.free & (self.low.isfinite() | self.high.isfinite())).any())

    def toward(self, action: Tensor, wanted: Tensor, share: float = 0.9) -> Tensor:
        """`wanted`, cut to the bounds, and to `share` of the way from `action` to an open end."""
        low, high = self.low.to(action.dtype), self.high.to(action.dtype)
        low = torch.where(self.open_low, torch.lerp(action, low, share), low)
        high = torch.where(self.open_high, torch.lerp(action, high, share), high)
        return wanted.clamp(low, high)


def action_domain(stepper: Stepper) -> Domain:
    """The declared bounds, and zero as well where the game is undefined from there down."""
    x, low, high = stepper.inside(stepper.initial(4, 0)), stepper.low, stepper.high

    def fails(action: Tensor) -> Tensor:
        """`[N, 1]`: whose cost, dynamics or derivatives are not finite."""
        action = action.expand(len(x), -1, -1).clone().requires_grad_()
        with torch.enable_grad():
            total = stepper.move(0.0, x, action).total()
            if total.requires_grad:
                slope = torch.autograd.grad(total.sum(), action, materialize_grads=True)[0]
                total = total + slope.sum(2)
        return ~total.isfinite().all(0)[:, None]

    margin = 0.1 * (high - low).clamp(max=1)
    starts = [torch.full_like(low, value).clamp(low + margin, high - margin) for value in _STARTS]
    start = next((action for action in starts if not fails(action).any()), starts[0])
    open_low = open_high = torch.zeros_like(low, dtype=torch.bool)
    for feature in range(stepper.m):
        this = (torch.arange(stepper.m, device=x.device) == feature) & (low < high)
        if (signed := this & (low < 0) & (start > 0)).any():
            broken = fails(start.where(~signed, 0.0)) | fails(start.where(~signed, -start))
            low, open_low = low.where(~(signed & broken), 0.0), open_low | (signed & broken)
        if (ends := this & low.isfinite()).any():
            open_low = open_low | (ends & fails(start.where(~ends, low)))
        if (ends := this & high.isfinite()).any():
            open_high = open_high | (ends & fails(start.where(~ends, high)))
    return Domain(start, low, high, open_low, open_high)
