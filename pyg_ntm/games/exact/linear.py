"""A linear feedback strategy, and the exact equilibrium of the linear-quadratic game as one."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from pyg_ntm.games.exact.euler import nash_gains
from pyg_ntm.games.exact.riccati import ContinuousGains
from pyg_ntm.games.exact.time_grid import ExactSolution, step_at
from pyg_ntm.games.exact.values import Matrices, require_room
from pyg_ntm.games.interbank import Interbank
from pyg_ntm.model.game import Game
from pyg_ntm.model.shapes import check_time
from pyg_ntm.runtime import checks


class LinearSolution(ExactSolution):
    """A strategy whose action is ``-gain(t) @ x``."""

    def __init__(self, game: Game, steps: int | None, gain: Callable[[float], Tensor]) -> None:
        super().__init__(game, steps)
        self._gain = gain

    @classmethod
    def on_grid(cls, game: Game, gains: Tensor) -> "LinearSolution":
        """The strategy that holds each of the gains ``[steps, N, N]`` for one step."""
        return cls(game, len(gains), functools.partial(_held, gains, game.horizon))

    def gain(self, t: float) -> Tensor:
        """The dense ``[N, N]`` gain in float64, at any time in [0, horizon]."""
        return self._gain(check_time(t, self.game.horizon)).to(self.game.device, copy=True)

    def _act(self, t: float, x: Tensor) -> Tensor:
        gain = hardshrink(self._gain(t), 1e-30)  # no denormal numbers in float32
        return (-gain.to(x) @ x.T).T


def _held(gains: Tensor, horizon: float, t: float) -> Tensor:
    return gains[step_at(t, horizon, len(gains))]


def equilibrium(game: Interbank, steps: int | None) -> LinearSolution:
    steps = None if steps is None else checks.count("steps", steps)
    require_room(game.num_players, steps or 100)
    with torch.inference_mode(False):
        if steps is None:
            return LinearSolution(game, None, ContinuousGains(Matrices.of(game)))
        return LinearSolution.on_grid(game, nash_gains(Matrices.of(game), steps))
