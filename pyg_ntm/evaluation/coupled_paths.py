"""Paths for the metrics, a step and a chunk at a time, so that no whole path is kept."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from pyg_ntm.model import dynamics
from pyg_ntm.model.game import Game
from pyg_ntm.model.solution import Solution
from pyg_ntm.runtime import checks, seeds
from pyg_ntm.runtime.simd import LANES

_BASELINE_STEPS = 1000
_STATES_IN_A_CHUNK = 2**17


class _Walker:
    """Paths under one strategy, a step at a time."""

    def __init__(self, solution: Solution, steps: int, x: Tensor, with_costs: bool = False) -> None:
        self._solution, self._game = solution, solution.game.to(dtype=torch.float32)
        self.h, self.t, self._step = self._game.horizon / steps, 0.0, 0
        self.x = self.action = x
        self._cost, self._with_costs = x.new_zeros(x.shape[1::-1]).T, with_costs

    def act(self) -> None:
        self.action = self._solution._act(self.t, self.x)

    def advance(self, shocks: dynamics.Shocks) -> None:
        if self._with_costs:
            self._cost.add_(self._game.running_cost(self.t, self.x, self.action), alpha=self.h)
        self.x = dynamics.euler_step(self._game, self.t, self.h, self.x, self.action, shocks)
        self._step += 1
        self.t = self._step * self.h

    def total_cost(self) -> Tensor:
        return self._cost + self._game.terminal_cost(self.x)


class Coupling:
    """A solution and a baseline on a finer grid, driven by one Brownian motion."""

    def __init__(self, solution: Solution, baseline: Solution | None, steps: int | None) -> None:
        self._game, self._solution = solution.game, solution
        self._baseline = self._game.exact() if baseline is None else baseline
        if steps is None and getattr(self._baseline, "continuous", False):
            steps = math.ceil(_BASELINE_STEPS / solution.steps) * solution.steps
        self._steps = checks.count(
            "baseline_steps", self._baseline.steps if steps is None else steps
        )
        if self._steps % solution.steps:
            raise ValueError(
                f"the baseline takes {self._steps} steps: set baseline_steps to a multiple of the "
                f"solution's {solution.steps}"
            )

    def walk(
        self, x: Tensor, source: torch.Generator, with_costs: bool = False
    ) -> Iterator[tuple[_Walker, _Walker]]:
        """Both walkers at each time of the fine grid. They end at the horizon."""
        coarse = _Walker(self._solution, self._solution.steps, x, with_costs)
        fine = _Walker(self._baseline, self._steps, x, with_costs)
        for _ in range(self._solution.steps):
            coarse.act()
            own, common = torch.zeros_like(x), torch.zeros_like(x[:, :1])
            for _ in range(self._steps // self._solution.steps):
                fine.act()
                yield coarse, fine
                shocks = dynamics.draw_shocks(self._game, len(x), fine.h, source)
                fine.advance(shocks)
                own += shocks.own
                common += shocks.common
            coarse.advance(dynamics.Shocks(own, common))


def chunks(game: Game, paths: int, seed: int) -> Iterator[tuple[int, int, Tensor, torch.Generator]]:
    """The first path's number, how many paths count, initial states, and a source of noise."""
    size = LANES * max(1, _STATES_IN_A_CHUNK // math.prod(game.state_shape) // LANES)
    game = game.to(dtype=torch.float32)
    for first in range(0, paths, size):
        kept = min(size, paths - first)
        padded = LANES * math.ceil(kept / LANES)  # the kernels take whole vectors
        x = dynamics.draw_initial(game, padded, seeds.derive(seed, "metric initial", first))
        source = seeds.generator(seeds.derive(seed, "metric noise", first), game.device)
        yield first, kept, dynamics.paths_innermost(x), source


def visits(
    solution: Solution, steps: int, paths: int, seed: int
) -> Iterator[tuple[int, float, Tensor, Tensor]]:
    """The step, time, states and actions along a solution's paths, a chunk of paths at a time."""
    for _, kept, x, source in chunks(solution.game, paths, seed):
        walker = _Walker(solution, steps, x)
        for step in range(steps):
            walker.act()
            yield step, walker.t, walker.x[:kept], walker.action[:kept]
            walker.advance(dynamics.draw_shocks(solution.game, len(x), walker.h, source))
