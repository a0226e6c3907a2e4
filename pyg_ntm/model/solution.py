"""A strategy for every player, and its simulation. Exact and learned answers share this."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyg_ntm.model import simulation
from pyg_ntm.model.game import Game, check_game
from pyg_ntm.model.grid import Grid, step_length, time_grid
from pyg_ntm.model.precision import Precision, choose_precision
from pyg_ntm.model.shapes import as_states, as_tensor, check_time
from pyg_ntm.model.simulation import Simulation
from pyg_ntm.model.stepper import on_features


class Solution:
    """A feedback strategy for every player of a game. :meth:`Game.exact` returns one.

    Attributes:
        steps: The number of Euler steps that :meth:`simulate` takes by default.
        dt: The length of each.
    """

    _differentiable = False  # whether `_act` is on the autograd graph of the game's tensors

    def __init__(self, game: Game, steps: int, dt: float | None = None) -> None:
        self._game, self.steps, self.dt = game, steps, step_length(game, steps, dt)
        self._precisions: dict[Grid, Precision] = {}

    @property
    def game(self) -> Game:
        """The game that this solves."""
        return self._game

    @property
    def names(self) -> list[Any]:
        """The players' labels, in the order of every tensor's player axis."""
        return self._game.names

    def _act(self, t: float, x: Tensor) -> Tensor:
        """Actions for checked float32 or float64 states `[paths, N, ...]`, like them in dtype."""
        raise NotImplementedError

    def _check_states(self, t: float, x: Tensor) -> None:
        """Raise `ValueError` if the allowed actions at a user's states are unknown, or none."""

    def strategy(self, t: float, x: Any) -> Tensor:
        """Every player's action at time ``t`` in [0, horizon]. It is differentiable in ``x``.

        Args:
            t: The time.
            x: States ``[paths, N]`` (or ``[N]`` for one path) as a tensor, an array or a ``Data``.
                The actions come back in their dtype and on their device.
        """
        given = as_tensor("the states x", x)
        states = as_states("the states x", given, self._game.state_shape)
        working = states if states.dtype == torch.float64 else states.float()
        t = check_time(t, self._game.horizon)
        self._check_states(t, working)
        action = self._act(t, working).to(given.dtype)
        return (action if states.dim() == given.dim() else action[0]).contiguous()

    def simulate(
        self,
        paths: int = 1,
        *,
        seed: int | None = None,
        x0: Any = None,
        steps: int | None = None,
        keep_paths: bool = True,
        t0: float = 0.0,
    ) -> Simulation:
        """Simulate the game under this strategy.

        Any two solutions of a game meet the same noise for the same seed, paths and steps, wherever
        they start. Results are in float32, unless ``x0`` is in float64 or float32 would spoil them.

        Args:
            paths: How many independent paths.
            seed: Makes the result repeatable.
            x0: Initial states, ``[N]`` or ``[paths, N]``. By default the game draws them.
            steps: Another number of Euler steps than the solution's own. They divide the horizon
                or, without one, each last ``dt``.
            keep_paths: ``False`` keeps only the ends and the costs, to save memory.
            t0: The time of the grid at which to start.
        """
        game, grid = self.game, self._grid(self.steps if steps is None else steps)
        strategy, choose = on_features(game, self._act), functools.partial(self._precision, grid)
        return simulation.run(
            game, strategy, grid, paths, seed, x0, t0, keep_paths, choose, self._differentiable
        )

    def _grid(self, steps: int) -> Grid:
        return time_grid(self.game, steps, self.dt if math.isinf(self.game.horizon) else None)

    def _precision(self, grid: Grid, x0: Tensor | None = None, first: int = 0) -> Precision:
        strategy = on_features(self.game, self._act)
        if x0 is not None or first:
            return choose_precision(self.game, *grid, strategy, x0, first)
        if grid not in self._precisions:
            self._precisions[grid] = choose_precision(self.game, *grid, strategy)
        return self._precisions[grid]


def simulate(
    game: Game,
    strategy: Solution | Callable[[float, Tensor], Any],
    paths: int = 1000,
    *,
    steps: int | None = None,
    dt: float | None = None,
    seed: int | None = None,
    x0: Any = None,
    t0: float = 0.0,
    keep_paths: bool = True,
) -> Simulation:
    """Simulate any strategy in any game, with the noise that :meth:`Solution.simulate` draws.

    The result is on the autograd graph if the strategy's actions are.

    Args:
        game: The game to play. Its bounds cut the actions.
        strategy: A function ``(t, x)`` from states ``[paths, N]`` to what broadcasts to the
            actions, or an answer to this or another game.
        paths: How many independent paths.
        steps: The number of Euler steps. By default an answer's own, or else 50.
        dt: The length of a step, in place of ``steps``.
        seed: Makes the result repeatable.
        x0: Initial states, ``[N]`` or ``[paths, N]``. By default the game draws them.
        t0: The time of the grid at which to start.
        keep_paths: ``False`` keeps only the ends and the costs, to save memory.
    """
    game = check_game(game)
    if getattr(strategy, "__func__", None) is Solution.strategy:
        strategy = strategy.__self__  # type: ignore[union-attr]
    answer, differentiable = None, None
    if isinstance(strategy, Solution):
        if strategy.names != game.names and set(strategy.names) == set(game.names):
            raise ValueError("strategy is the answer for the same players in another order")
        if dt is None and not game._declared.period and (not steps or math.isinf(game.horizon)):
            dt = strategy.dt
        answer, differentiable, strategy = strategy, strategy._differentiable, strategy.strategy
    if not callable(strategy):
        raise ValueError(f"strategy must be a function strategy(t, x), got {strategy!r:.80}")
    grid, act = time_grid(game, steps, dt), on_features(game, _UsersStrategy(game, strategy))

    def choose(x0: Tensor | None, first: int) -> Precision:
        if answer is not None:
            return choose_precision(game, *grid, act, x0, first)
        # A function may hold something for each path, and so cannot be tried on a few.
        return Precision(torch.float64, choose_precision(game, *grid, None, x0, first).result)

    return simulation.run(game, act, grid, paths, seed, x0, t0, keep_paths, choose, differentiable)


class _UsersStrategy:
    """Gives a function states in a precision that it takes, and checks what comes back."""

    def __init__(self, game: Game, function: Callable[[float, Tensor], Any]) -> None:
        self._function, self._shape = function, game.action_shape
        self._only: torch.dtype | None = None

    def __call__(self, t: float, x: Tensor) -> Tensor:
        try:
            action = self._function(t, x.to(self._only or x.dtype).contiguous())
        except RuntimeError:  # it may hold matrices of the other precision
            if self._only is not None:
                raise
            self._only = torch.float32 if x.dtype == torch.float64 else torch.float64
            return self(t, x)
        try:
            action = torch.as_tensor(action, dtype=x.dtype, device=x.device)
            return action.expand(len(x), *self._shape)
        except (TypeError, ValueError, RuntimeError):
            got = list(action.shape) if isinstance(action, Tensor) else type(action).__name__
            raise ValueError(
                f"strategy must return what broadcasts to {[len(x), *self._shape]} for "
                f"{len(x)} paths, got {got}"
            ) from None
