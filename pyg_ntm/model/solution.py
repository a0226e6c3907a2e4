"""A strategy for every player, and its simulation. Exact and learned answers share this."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyg_ntm.errors import DivergenceError
from pyg_ntm.model import dynamics
from pyg_ntm.model.game import Game
from pyg_ntm.model.grid import step_length
from pyg_ntm.model.rollout import Feedback
from pyg_ntm.model.shapes import as_states, as_tensor, check_time
from pyg_ntm.runtime import checks, memory, seeds, threads

_STATES_IN_A_CHUNK = 2**20


@dataclass(frozen=True)
class Simulation:
    """Simulated paths, time first.

    Attributes:
        t: The grid's times, ``[steps + 1]``.
        x: States, ``[steps + 1, paths, N]``; only the first and last with ``keep_paths=False``.
        action: Actions, ``[steps, paths, N]``; only the first with ``keep_paths=False``.
        cost: Each player's total discounted cost on each path, ``[paths, N]``.
    """

    t: Tensor
    x: Tensor
    action: Tensor
    cost: Tensor


class Solution:
    """A feedback strategy for every player of a game. :meth:`Game.exact` returns one.

    Attributes:
        steps: The number of Euler steps that :meth:`simulate` takes by default.
        dt: The length of each.
    """

    def __init__(self, game: Game, steps: int, dt: float | None = None) -> None:
        self._game, self.steps, self.dt = game, steps, step_length(game, steps, dt)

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

    def _feedback(self, device: torch.device) -> Feedback | None:
        """The same strategy with derivatives of its own, where those are quicker than autograd."""
        return None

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
        action = self._act(check_time(t, self._game.horizon), working).to(given.dtype)
        return (action if states.dim() == given.dim() else action[0]).contiguous()

    @torch.no_grad()
    def simulate(
        self,
        paths: int = 1,
        *,
        seed: int | None = None,
        x0: Any = None,
        steps: int | None = None,
        keep_paths: bool = True,
    ) -> Simulation:
        """Simulate the game under this strategy.

        Any two solutions of a game meet the same noise for the same seed, paths and steps.

        Args:
            paths: How many independent paths.
            seed: Makes the result repeatable.
            x0: Initial states, ``[N]`` or ``[paths, N]``. By default the game draws them.
            steps: Another number of Euler steps than the solution's own. They divide the horizon
                or, without one, each last ``dt``.
            keep_paths: ``False`` keeps only the ends and the costs, to save memory.
        """
        paths, seed = checks.count("paths", paths), seeds.resolve(seed)
        steps = self.steps if steps is None else checks.count("steps", steps)
        if x0 is not None:
            x0 = as_states("x0", x0, self.game.state_shape).to(self.game.device)
            if len(x0) not in (1, paths):
                raise ValueError(f"x0 holds {len(x0)} paths, but paths={paths}")
            if not x0.isfinite().all():
                raise ValueError("x0 must be finite, but holds NaN or infinity")
            x0 = x0.expand(paths, *x0.shape[1:])
        dtype = torch.float64 if x0 is not None and x0.dtype == torch.float64 else torch.float32
        game, kept = self.game.to(dtype=dtype), steps if keep_paths else 1
        size = math.prod(game.state_shape)
        memory.require(
            dtype.itemsize * paths * (kept + 2) * (size + math.prod(game.action_shape)),
            f"simulating {paths:,} paths",
            "lower paths, or pass keep_paths=False to keep only the costs",
            game.device,
        )
        like: dict[str, Any] = {"dtype": dtype, "device": game.device}
        end = steps * self.dt if math.isinf(game.horizon) else game.horizon
        result = Simulation(
            torch.linspace(0, end, kept + 1, **like),
            torch.empty(kept + 1, paths, *game.state_shape, **like),
            torch.empty(kept, paths, *game.action_shape, **like),
            torch.zeros(paths, game.num_players, **like),
        )
        chunk = max(1, _STATES_IN_A_CHUNK // size // 16) * 16
        for first in range(0, paths, chunk):
            part = slice(first, min(first + chunk, paths))
            start = seeds.derive(seed, "initial", first)
            x = dynamics.draw_initial(game, part.stop - first, start) if x0 is None else x0[part]
            source = seeds.generator(seeds.derive(seed, "noise", first), game.device)
            with threads.sharing_cores(x.numel()):
                self._fill(result, part, game, x.to(dtype), steps, end / steps, source)
        if game.device.type != "meta" and not result.cost.isfinite().all():
            raise DivergenceError("the simulation blew up: raise steps, or start nearer with x0")
        return result

    def _fill(
        self,
        result: Simulation,
        part: slice,
        game: Game,
        x: Tensor,
        steps: int,
        h: float,
        source: torch.Generator,
    ) -> None:
        x, noise = dynamics.paths_innermost(x), dynamics.shock_shape(game, x.dtype)
        cost = torch.zeros_like(x if game.state_dim is None else x[..., 0])
        for step in range(steps):
            action = self._act(step * h, x)
            if step < len(result.action):
                result.x[step, part], result.action[step, part] = x, action
            weight = h * dynamics.discount_factor(game, step * h)
            cost.add_(game.running_cost(step * h, x, action), alpha=weight)
            shocks = dynamics.draw_shocks(game, len(x), h, source, noise)
            x = dynamics.euler_step(game, step * h, h, x, action, shocks)
        result.x[-1, part] = x
        result.cost[part] = dynamics.total_cost(game, cost, x, steps * h)
