"""A batch of quadratic functions, with the curvature as a matrix or as a few vectors."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyg_ntm.runtime.devices import eigh
from pyg_ntm.solvers.induction.layout import Map, product

_FEW_VECTORS = 32  # are all kept: finding that fewer would do means waiting for the device


class Quadratic(NamedTuple):
    """`slope·z + z'Cz / 2` for each of n players.

    C is `curve` `[n, K, K]` or, with `signs` `[n, r]`, `curve' diag(signs) curve` for `[n, r, K]`.
    """

    slope: Tensor
    curve: Tensor
    signs: Tensor | None = None

    def to(self, dtype: torch.dtype) -> "Quadratic":
        signs = None if self.signs is None else self.signs.to(dtype)
        return Quadratic(self.slope.to(dtype), self.curve.to(dtype), signs)

    def scaled(self, factor: Tensor | float) -> "Quadratic":
        """Times a number, or one for each player."""
        if not isinstance(factor, Tensor) and factor == 1:
            return self
        by = factor.reshape(-1, 1).to(self.slope.dtype) if isinstance(factor, Tensor) else factor
        if self.signs is not None:
            return Quadratic(self.slope * by, self.curve, self.signs * by)
        return Quadratic(
            self.slope * by, self.curve * (by[..., None] if isinstance(by, Tensor) else by)
        )

    def times(self, directions: Tensor) -> Tensor:
        """The curvature applied to `[n, r, K]`."""
        if self.signs is None:
            return product(directions, self.curve)
        return (directions @ self.curve.mT * self.signs[:, None]) @ self.curve

    def through(self, map_: Map) -> "Quadratic":
        """The same functions of a player's ball, given the map from there to their variables."""
        if self.signs is None:
            half = map_.pull(self.curve)
            half[..., -1] += self.slope
            whole = map_.pull(half.mT)
            return Quadratic(whole[:, -1, :-1], whole[:, :-1, :-1])
        moved = map_.pull(torch.cat([self.curve, self.slope[:, None]], 1))
        curve, shift = moved[:, :-1, :-1], moved[:, :-1, -1] * self.signs
        return Quadratic(moved[:, -1, :-1] + (shift[:, None] @ curve)[:, 0], curve, self.signs)

    def trace(self, map_: Map) -> Tensor:
        """The mean of their sum through `map_` over a standard normal ball, up to a constant."""
        rows = map_.pull(self.curve)
        linear = map_.pull(self.slope[:, None])[..., -1].sum()
        if self.signs is None:
            return linear + (rows * map_.values).sum() / 2
        return linear + (rows.square().sum(2) * self.signs).sum() / 2

    def as_matrix(self) -> "Quadratic":
        if self.signs is None:
            return self
        return Quadratic(self.slope, (self.curve.mT * self.signs[:, None]) @ self.curve)

    def as_vectors(self, rank: int, negligible: float | None = None) -> "Quadratic":
        """With the `rank` largest eigenvalues, but none that is `negligible` beside the first."""
        if self.signs is None:
            values, vectors = eigh(self.curve)
        else:
            basis, triangle = torch.linalg.qr(self.curve.mT)
            core = (triangle * self.signs[:, None]) @ triangle.mT
            values, vectors = eigh(core)
        sizes, order = values.abs().sort(1, descending=True)
        if negligible or rank > _FEW_VECTORS:
            needed = (sizes > (negligible or 1e-6) * sizes[:, :1]).sum(1).max()
            rank = min(rank, max(1, int(needed)))
        order = order[:, :rank]
        vectors = vectors.take_along_dim(order[:, None], 2)
        vectors = vectors if self.signs is None else basis @ vectors
        return Quadratic(self.slope, vectors.mT, values.take_along_dim(order, 1))

    def plus(self, other: "Quadratic") -> "Quadratic":
        """The sum, in this one's form. Vectors add up in number, until `as_vectors` cuts them."""
        slope = self.slope + other.slope
        if self.signs is None:
            return Quadratic(slope, self.curve + other.as_matrix().curve)
        assert other.signs is not None
        curve = torch.cat([self.curve, other.curve], 1)
        return Quadratic(slope, curve, torch.cat([self.signs, other.signs], 1))

    def total(self) -> tuple[Tensor, Tensor]:
        """The slope and the curvature of the players' sum, where they share their variables."""
        if self.signs is None:
            return self.slope.sum(0), self.curve.sum(0)
        vectors = self.curve.flatten(0, 1)
        return self.slope.sum(0), (vectors.T * self.signs.flatten()) @ vectors

    def sizes(self) -> Tensor:
        """A norm of each."""
        if self.signs is None:
            return self.slope.norm(dim=1) + self.curve.norm(dim=(1, 2))
        gram = (self.curve @ self.curve.mT) * self.signs[:, None]
        return self.slope.norm(dim=1) + (gram * gram.mT).sum((1, 2)).abs().sqrt()
