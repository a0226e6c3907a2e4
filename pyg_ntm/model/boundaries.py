"""Where a game's states cannot go, though it declares no bounds: below zero, or above one."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyg_ntm.model.stepper import Move, Stepper

_NEAR = 1e-12  # of a state: how near a wall it is put
_POLE = 1e4  # how much the costs grow there, if the wall is a pole


def soft_log(x: Tensor, width: Tensor) -> Tensor:
    """`log(2 x / width)` for `x` well beyond `width`, but defined for any `x`. Where `width` is
    0, `x` itself."""
    return torch.where(width != 0, torch.asinh(x / width.where(width != 0, 1.0)), x)


class LogTransform(NamedTuple):
    """The logarithm of the distance to a boundary, for the components that have one.

    Attributes:
        boundary: `[N, d]`, where it lies; 0 for a component that is left as it is.
        width: `[N, d]`, the distance below which the logarithm gives way to a line. It is negative
            if the states lie below the boundary, and 0 for a component that is left as it is.
    """

    boundary: Tensor
    width: Tensor

    @property
    def logged(self) -> Tensor:
        return self.width != 0

    def __call__(self, x: Tensor) -> Tensor:
        return soft_log(x - self.boundary.to(x.dtype), self.width.to(x.dtype))

    def inverse(self, z: Tensor) -> Tensor:
        boundary, width = self.boundary.to(z.dtype), self.width.to(z.dtype)
        return torch.where(self.logged, boundary + width * z.where(self.logged, 0.0).sinh(), z)

    def unit(self, x: Tensor) -> Tensor:
        """How far `x` moves for a unit of the transformed state."""
        distance = torch.hypot(x - self.boundary.to(x.dtype), self.width.to(x.dtype))
        return distance.where(self.logged, 1.0)

    def inside(self, x: Tensor) -> Tensor:
        """Whether each component is on the right side of its boundary."""
        return ~self.logged | ((x - self.boundary) * self.width.sign() > 0)


class Walls(NamedTuple):
    """Masks `[N, d]`."""

    logged: Tensor  # zero is a wall that a state may not cross, or would never leave
    at_zero: Tensor
    at_one: Tensor


def find_walls(
    stepper: Stepper, x: Tensor, action: Tensor, positive: Tensor, shares: Tensor
) -> Walls:
    """Probes beside the visited `x`, for the components so far `positive`, or within 0 and 1."""
    logged = at_zero = at_one = torch.zeros_like(positive)
    t = stepper.h * (stepper.steps // 2)
    noise = torch.rand(action.shape, generator=stepper.generator(0), device=x.device) - 0.5
    other = stepper.allowed(action + noise * action.abs().where(action != 0, 1.0))

    def broken(x: Tensor) -> Tensor:
        return (~(stepper.move(t, x, action).total() + stepper.final_cost(x)).isfinite()).sum()

    def size(x: Tensor) -> Tensor:
        return (stepper.move(t, x, other).cost + stepper.final_cost(x)).nan_to_num(0).abs().amax()

    for feature in positive.any(0).nonzero()[:, 0].tolist():
        chosen = positive & (torch.arange(stepper.d, device=x.device) == feature)
        mirrored, small, nearly = (torch.where(chosen, k * x, x) for k in (-1, 1e-2, _NEAR))
        forbidden = (broken(mirrored) > broken(x)) | (size(nearly) > _POLE * size(small))
        move = stepper.move(t, nearly, other)
        held = chosen & ((-move.mean).clamp(min=0) + _shake(move) <= 100 * _NEAR * x).all(0)
        logged = logged | chosen & forbidden | held & (move.mean <= 1e3 * _NEAR * x).all(0)
        at_zero = at_zero | held
        if (chosen := chosen & shares).any():
            move = stepper.move(t, x.masked_fill(chosen, 1.0), other)
            at_one = at_one | chosen & ((move.mean - 1).clamp(min=0) + _shake(move) <= 0).all(0)
    return Walls(logged, at_zero, at_one)


def _shake(move: Move) -> Tensor | float:
    parts = (part for part in (move.own, move.common) if part is not None)
    return sum(part.abs() if part.dim() == 3 else part.norm(dim=-1) for part in parts)
