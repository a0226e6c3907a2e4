"""The cubic game of two players, whose values depend on the one number y = x₀ - x₁.

Arrays are `[2, points]`. Player 1's action is kept with its sign turned, so that both players
push y with "effort" -(slope of the value + q y), and one formula serves both.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import torch
from numpy.polynomial.hermite_e import hermegauss
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from torch import Tensor

from pyg_ntm.games.exact.applicability import by_player, spread_of
from pyg_ntm.games.exact.time_grid import ExactSolution, step_at
from pyg_ntm.games.interbank import Interbank

_POINTS = 401
# The mesh spans this many times the gap's size without control. The inner half is trusted.
_SPAN = 16
_TOO_COARSE = (
    "this grid is too coarse for the cubic game's exact equilibrium: raise steps, or take the "
    "continuous game's with exact()"
)


class _Pair:
    def __init__(self, game: Interbank, steps: int | None) -> None:
        a, sigma, self.q, self.eps, self.c = (
            by_player(game, value).numpy()[:, None]
            for value in (game.a, game.sigma, game.q, game.eps, game.c)
        )
        self.a, self.variance, self.horizon = a.sum(), np.sum(sigma**2), game.horizon
        size = 2 * spread_of(game) + math.sqrt(self.variance * game.horizon) or 1.0
        # The gap that one Euler step's cube wipes out. Beyond it the scheme is soon chaotic.
        overshoot = math.sqrt(steps / (self.a * game.horizon)) if steps and self.a else math.inf
        if steps and 6 * math.sqrt(self.variance * game.horizon / steps) > overshoot:
            raise ValueError(_TOO_COARSE)
        end, self.limit = min(_SPAN * size, overshoot), min(_SPAN * size / 2, overshoot)
        # Points crowd near zero, down to the gap at which the cube begins to matter.
        fine = 0.5 * size / math.hypot(1, size * math.sqrt(self.a * game.horizon))
        self.y = fine * np.sinh(np.linspace(-1, 1, _POINTS) * math.asinh(end / fine))


class PairSolution(ExactSolution):
    """The cubic game's equilibrium for two players, by finite differences or backward induction."""

    def __init__(self, game: Interbank, steps: int | None) -> None:
        super().__init__(game, steps)
        pair = _Pair(game, None if steps is None else self.steps)
        self._y, self._limit = pair.y, pair.limit
        self._effort = _continuous(pair) if steps is None else _on_grid(pair, self.steps)

    def _act(self, t: float, x: Tensor) -> Tensor:
        y = x[:, 0] - x[:, 1]
        if (y.abs() > self._limit).any():
            raise ValueError(
                f"the exact answer covers gaps between the two states up to {self._limit:.3g}: "
                "raise steps, or build the game with a larger spread"
            )
        mesh = torch.from_numpy(self._y).to(x)
        cubics = torch.from_numpy(CubicSpline(self._y, self._effort(t).T * [1, -1]).c).to(x)
        cell = (torch.searchsorted(mesh, y.detach().contiguous()) - 1).clamp(0, len(mesh) - 2)
        offset = (y - mesh[cell])[:, None]
        third, second, first, constant = cubics[:, cell]
        return ((third * offset + second) * offset + first) * offset + constant


def _derivative(y: np.ndarray, order: int) -> sp.csr_array:
    """Five-point differences on an uneven mesh, one-sided at its ends."""
    rows = np.arange(len(y))
    columns = np.clip(rows - 2, 0, len(y) - 5)[:, None] + np.arange(5)
    width = np.gradient(y)[:, None]
    powers = ((y[columns] - y[:, None]) / width)[:, :, None] ** np.arange(5)
    weights = np.linalg.inv(powers)[:, order] * math.factorial(order) / width**order
    return sp.csr_array((weights.ravel(), (rows.repeat(5), columns.ravel())))


def _continuous(pair: _Pair) -> Callable[[float], np.ndarray]:
    y, first, second = pair.y, _derivative(pair.y, 1), _derivative(pair.y, 2)

    def backwards(_: float, flat: np.ndarray) -> np.ndarray:
        value = flat.reshape(2, -1)
        slope, curvature = (first @ value.T).T, (second @ value.T).T
        effort = -slope - pair.q * y
        cost = effort * (effort / 2 + pair.q * y) + pair.eps * y**2 / 2
        drift = effort.sum(0) - pair.a * y**3
        return (drift * slope + pair.variance / 2 * curvature + cost).ravel()

    result = solve_ivp(
        backwards,
        (0, pair.horizon),
        (pair.c * y**2 / 2).ravel(),
        method="Radau",
        jac_sparsity=sp.kron(np.ones((2, 2)), abs(first) + abs(second)),
        dense_output=True,
        rtol=1e-6,
        atol=1e-9 * y[_POINTS * 5 // 8] ** 2,
    )
    if not result.success:
        raise ValueError(f"the cubic game's equation could not be integrated: {result.message}")
    return lambda t: -(first @ result.sol(pair.horizon - t).reshape(2, -1).T).T - pair.q * y


def _extended(y: np.ndarray, values: np.ndarray) -> Callable[[np.ndarray], tuple[np.ndarray, ...]]:
    """A spline and its derivative, continued as a straight line beyond the mesh."""
    spline = CubicSpline(y, values, axis=1)

    def evaluate(points: np.ndarray) -> tuple[np.ndarray, ...]:
        inside = np.clip(points, y[0], y[-1])
        derivative = spline(inside, 1)
        return spline(inside) + derivative * (points - inside), derivative

    return evaluate


def _on_grid(pair: _Pair, steps: int) -> Callable[[float], np.ndarray]:
    y, h, efforts = pair.y, pair.horizon / steps, []
    nodes, weights = hermegauss(15)
    noise, weights = math.sqrt(pair.variance * h) * nodes, weights / weights.sum()
    free_slope = 1 - 3 * h * pair.a * y**2
    target = y - h * (pair.a * y**3 + pair.q.sum() * y)
    slope = pair.c * y
    for _ in range(steps):
        # The next gap's mean z solves z + h * (the sum of the expected slopes at z) = target.
        expected = _extended(y, slope)(y[:, None] + noise)[0] @ weights
        reached, ahead = y + h * expected.sum(0), _extended(y, expected)
        if not (np.diff(reached) > 0).all():
            raise ValueError(_TOO_COARSE)
        z = np.interp(target, reached, y)
        for _ in range(4):
            marginal, bend = ahead(z)
            z = z - (z + h * marginal.sum(0) - target) / (1 + h * bend.sum(0))
        marginal, bend = ahead(z)
        effort = -marginal - pair.q * y
        reaction = -bend * (free_slope - h * pair.q.sum()) / (1 + h * bend.sum(0)) - pair.q
        slope = h * (pair.q * effort + pair.eps * y) + marginal * (free_slope + h * reaction[::-1])
        efforts.append(effort)
    return lambda t: efforts[-1 - step_at(t, pair.horizon, steps)]
