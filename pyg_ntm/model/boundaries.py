"""Where a game's states cannot go, and which of them are best measured by a logarithm.

A *boundary* of a component is a value beyond which the game is undefined, or one that the dynamics
never cross because the noise vanishes there and the drift does not point outwards. It is found
from the game, so it need not be 0 or 1. A component gets a log transform if the game is undefined
beyond its boundary, or if it grows in proportion to its height above one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyg_ntm.model.search import FAR, edge_of_domain, first_zero, unilateral
from pyg_ntm.model.stepper import Move, Stepper

_NEAR = 1e-12  # of its distance: how near a boundary a state is put, if rounding allows
_POLE = 1e4  # how much the costs grow there, if the boundary is a pole
_BY_CHANCE = 0.02  # of the players may keep their sign on a few paths for no reason
_MOST = 0.75  # of the states tried must agree, since an Euler step takes a rare path across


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


class Boundary(NamedTuple):
    """On one side of the states. All are `[N, d]`."""

    place: Tensor  # infinite where there is none
    logged: Tensor


def find_boundary(stepper: Stepper, x: Tensor, action: Tensor, side: int) -> Boundary:
    """Below the visited states `x` if `side` is -1, and above them if it is 1.

    `action` should differ between the paths, so that nothing vanishes by the choice of one.
    """
    t, eps = stepper.h * (stepper.steps // 2), stepper.precision
    start, end = x.sort(0).values[len(x) // 2], stepper.floor if side < 0 else stepper.ceiling

    def motions(x: Tensor) -> tuple[Tensor, Tensor]:
        """The noise and the drift, with their signs."""
        step = stepper.move(t, x, action[:1].expand(len(x), -1, -1))
        return sum((p.sum(3) if p.dim() == 4 else p for p in _noises(step)), 0 * x), step.mean - x

    edge, _ = edge_of_domain(lambda x: _total(stepper, t, x, action[:1]), start, end, eps)
    noise, drift = motions(start[None])
    sign = noise.where(noise != 0, drift).sign()
    vanishing = unilateral(lambda x: sign * torch.where(noise != 0, *motions(x)), start)
    far = vanishing(edge.clamp(start - FAR, start + FAR))
    changes = (far < 0) | (noise[0] != 0) & ~(far > 0)  # far out, rounding alone makes a drift 0
    # No search finds a pole, or a noise that keeps its sign. The usual place for those is tried.
    signed = (side * x < 0).all(0) & (side * edge >= 0)
    signed &= signed.float().mean(0) > _BY_CHANCE
    candidates = [(0 * start, signed), (edge, edge.isfinite())]
    if changes.any():
        zero, found = first_zero(vanishing, start, edge.where(changes, start), eps)
        candidates.append((zero.where(zero.abs() > 100 * eps * start.abs(), 0.0), found))
    place, logged = torch.full_like(start, side * torch.inf), torch.zeros_like(changes)
    for candidate, found in candidates:
        found = found & ~((candidate - place).abs() <= 100 * eps * start.abs())
        for feature in found.any(0).nonzero()[:, 0].tolist():
            chosen = found & (torch.arange(stepper.d, device=x.device) == feature)
            real, log = _examine(
                stepper, t, x, action, candidate.where(chosen, start), chosen, side
            )
            real &= side * candidate < side * place
            place, logged = candidate.where(real, place), log.where(real, logged)
    return Boundary(place, logged)


def _total(stepper: Stepper, t: float, x: Tensor, action: Tensor) -> Tensor:
    """`[paths, N]`: finite where the game is defined, at the allowed action nearest to `action`."""
    action = stepper.clip(t, x, action.expand(len(x), -1, -1))
    return stepper.move(t, x, action).total() + stepper.final_cost(x)


def _noises(move: Move) -> list[Tensor]:
    return [part for part in (move.own, move.common) if part is not None]


def _examine(
    stepper: Stepper, t: float, x: Tensor, action: Tensor, place: Tensor, chosen: Tensor, side: int
) -> tuple[Tensor, Tensor]:
    """Whether `place` is a boundary of the `chosen` components, and whether it calls for a log."""
    distance = (x - place).abs()
    gap = torch.maximum(_NEAR * distance, 100 * stepper.precision * place.abs())

    def at(inside_by: Tensor) -> tuple[Tensor, Move, Tensor]:
        y = torch.where(chosen, place - side * inside_by, x)
        return y, stepper.move(t, y, action), _total(stepper, t, y, action)[..., None]

    def mostly(holds: Tensor) -> Tensor:
        return chosen & (holds.float().mean(0) >= _MOST)

    def shake(move: Move) -> Tensor:
        return sum((p.norm(dim=3) if p.dim() == 4 else p.abs() for p in _noises(move)), 0 * x)

    (y, move, near), (_, usual, visited) = at(gap), at(distance)
    beyond, inside = at(-gap)[2], at(1e-2 * distance)[2]
    pole = (near - inside).abs() > _POLE * (inside - visited).abs() + 1e-6 * inside.abs()
    forbidden = mostly(near.isfinite() & (~beyond.isfinite() | pole))
    outwards, quiet = side * (move.mean - y), shake(move) <= 100 * gap
    absorbs = mostly(quiet & (outwards.abs() <= 1e3 * gap))
    reflects = mostly(quiet & (outwards <= 100 * gap) & (shake(usual) > 100 * gap))
    return forbidden | absorbs | reflects, forbidden | absorbs & (side < 0)
