"""Paths for the metrics, a step and a chunk at a time, so that no whole path is kept."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from pyg_ntm.model.solution import Solution
from pyg_ntm.model.stepper import Noise, Step, Stepper, on_features, rollout
from pyg_ntm.runtime import checks, seeds
from pyg_ntm.runtime.simd import LANES

_BASELINE_STEPS = 1000
_STATES_IN_A_CHUNK = 2**17


def stepper_of(solution: Solution, steps: int) -> Stepper:
    """On a grid of `steps`, in the precision that the solution's paths need."""
    precision = solution._precision(solution._grid(solution.steps))
    return Stepper(solution.game, *solution._grid(steps), precision.compute)


def _play(
    solution: Solution, stepper: Stepper, x: Tensor, noise: Noise, costs: bool
) -> Iterator[Step]:
    strategy = on_features(stepper.game, solution._act)
    return rollout(stepper, strategy, x.to(stepper.dtype), noise, costs=costs)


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
        if math.isinf(self._game.horizon):
            raise ValueError("the paper's metrics need a finite horizon: use strategy_error")
        self.coarse = stepper_of(solution, solution.steps)
        grid = self._baseline._grid(self._steps)
        self.fine = Stepper(self._baseline.game, grid.steps, grid.h, self.coarse.dtype)

    def walk(
        self, x: Tensor, source: torch.Generator, costs: bool = False
    ) -> Iterator[tuple[Step, Step]]:
        """Each step of the baseline, after the step of the solution that spans it."""
        count = self._steps // self._solution.steps
        ahead: list[tuple[Tensor, Tensor]] = []

        def coarse_noise(step: int) -> tuple[Tensor, Tensor]:
            ahead[:] = (self.fine.draw(len(x), source) for _ in range(count))
            own, common = (sum(parts[1:], parts[0]) for parts in zip(*ahead, strict=True))
            return own / count**0.5, common / count**0.5

        fine = _play(self._baseline, self.fine, x, lambda step: ahead[step % count], costs)
        for step in _play(self._solution, self.coarse, x, coarse_noise, costs):
            for _ in range(count):
                yield step, next(fine)


def chunks(
    stepper: Stepper, paths: int, seed: int
) -> Iterator[tuple[int, int, Tensor, torch.Generator]]:
    """The first path's number, how many paths count, initial states, and a source of noise."""
    size = LANES * max(1, _STATES_IN_A_CHUNK // (stepper.players * stepper.d) // LANES)
    for first in range(0, paths, size):
        kept = min(size, paths - first)
        padded = LANES * math.ceil(kept / LANES)  # the kernels take whole vectors
        x = stepper.initial(padded, seeds.derive(seed, "metric initial", first))
        yield first, kept, x, stepper.generator(seed, "metric noise", first)


def visits(
    solution: Solution, steps: int, paths: int, seed: int
) -> Iterator[tuple[int, float, Tensor, Tensor]]:
    """The step, time, states and actions along a solution's paths, a chunk of paths at a time."""
    stepper = stepper_of(solution, steps)
    for _, kept, x, source in chunks(stepper, paths, seed):
        for step in _play(solution, stepper, x, stepper.noise(len(x), source), costs=False):
            x, action = step.x[:kept], step.action[:kept]
            shapes = solution.game.state_shape, solution.game.action_shape
            yield step.number, step.t, x.view(kept, *shapes[0]), action.view(kept, *shapes[1])
