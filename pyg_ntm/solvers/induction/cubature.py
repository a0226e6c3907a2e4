"""A few mirrored draws that stand for a step's Gaussian noise."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from pyg_ntm.model.stepper import Stepper


class Draws(NamedTuple):
    own: Tensor  # [D, 1, N, k]
    common: Tensor  # [D, 1, 1, d]
    weight: Tensor  # [D]


@functools.cache
def _rule(size: int, pairs: int) -> tuple[Tensor, Tensor]:
    """Points `[2 pairs + 1, size]` and their weights: the centre, and pairs spread over a sphere.

    Moments up to the third are exact. So are the fourth on average over directions, and in every
    direction if there are enough pairs.
    """
    source = torch.Generator().manual_seed(0)
    points = torch.randn(pairs, size, generator=source, dtype=torch.float64)
    for _ in range(150 if pairs > size else 1):
        lengths = points.norm(dim=1, keepdim=True)
        cosines = (points / lengths) @ (points / lengths).T
        points = points / lengths - 0.3 * (cosines**3).fill_diagonal_(0) @ (points / lengths)
        left, _, right = torch.linalg.svd(points, full_matrices=False)
        points = left @ right
    points = points * (pairs * (size + 2) / size) ** 0.5
    weight = points.new_full((2 * pairs + 1,), size / (size + 2) / (2 * pairs))
    weight[0] = 2 / (size + 2)
    return torch.cat([0 * points[:1], points, -points]), weight


class Cubature:
    """Players of one of the `colours` share their draws, up to random signs."""

    def __init__(
        self, stepper: Stepper, colours: Tensor, own: Tensor, common: Tensor, most_pairs: int
    ) -> None:
        """`own` `[N, k]` and `common` `[d]` say which Brownian motions move anything."""
        self.stepper = stepper
        slots = colours[:, None] * stepper.noises + torch.arange(stepper.noises).to(colours)
        used, inverse = slots[own].unique(return_inverse=True)
        self.size = len(used) + int(common.sum())
        self.own = torch.full_like(slots, self.size).index_put_((own,), inverse)
        self.common = torch.where(common, len(used) + common.cumsum(0) - 1, self.size)
        self.pairs = max(self.size, min(self.size * (self.size + 1) // 2, most_pairs))

    def mean(self) -> Draws:
        """No noise at all."""
        zeros = self.stepper.low.new_zeros
        return Draws(zeros(1, 1, *self.own.shape), zeros(1, 1, 1, self.stepper.d), zeros(1) + 1)

    def draw(self, generator: torch.Generator, fewest: bool = False) -> Draws:
        """The rule, turned at random, so that its errors differ from step to step."""
        if not self.size:
            return self.mean()
        points, weight = (
            part.to(self.stepper.low)
            for part in _rule(self.size, self.size if fewest else self.pairs)
        )
        turn, signs = (
            torch.randn(shape, generator=generator, device=points.device).to(points.dtype)
            for shape in ((self.size, self.size), self.own.shape)
        )
        points = torch.nn.functional.pad(points @ torch.linalg.qr(turn).Q, (0, 1))
        own = points[:, self.own] * signs.sign()
        return Draws(own[:, None], points[:, None, None, self.common], weight)
