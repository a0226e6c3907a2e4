"""Simulated paths of a game under any strategy, and their summary as a table."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pyg_ntm.errors import DivergenceError
from pyg_ntm.model import dynamics
from pyg_ntm.model.game import Game
from pyg_ntm.model.grid import Grid, step_number
from pyg_ntm.model.precision import FLOAT64, Precision
from pyg_ntm.model.shapes import as_states, by_feature
from pyg_ntm.model.stepper import Step, Stepper, Strategy, add_cost, rollout
from pyg_ntm.runtime import checks, memory, seeds, threads

if TYPE_CHECKING:
    import pandas

# Each chunk of paths has its own stream of noise, so another size would change every seed's paths.
_STATES_IN_A_CHUNK = 2**20
_MOST_STATES_ON_THE_GRAPH = 2**15  # of a step; beyond this, the backward pass takes it again
_STEPS_BETWEEN_TRIMS = 4
_PATHS_FOR_BOUNDS = 16
_QUANTILES = {"q05": 0.05, "q95": 0.95}


@dataclass(frozen=True)
class Simulation:
    """Simulated paths, time first.

    Attributes:
        t: The grid's times from ``t0`` on, ``[steps + 1]``.
        x: States, ``[steps + 1, paths, N]``; only the first and last with ``keep_paths=False``.
        action: Actions, ``[steps, paths, N]``; only the first with ``keep_paths=False``.
        cost: Each player's total cost on each path, discounted to time 0, ``[paths, N]``.
        names: The players' labels.
    """

    t: Tensor
    x: Tensor
    action: Tensor
    cost: Tensor
    names: list[Any] | None = field(default=None, repr=False)

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas table with a row for each time and player, which summarises the paths.

        Its columns are ``t`` and ``player``, then ``x_mean``, ``x_stderr`` (the mean's standard
        error), ``x_q05`` and ``x_q95`` (quantiles), and the same four for ``action``. Components
        of vectors are numbered, as in ``x0_mean``. Nobody acts at the last time, so that is NaN.
        """
        import pandas  # which takes a while, and most programs never need

        labels = pandas.Index(self.names or range(self.x.shape[2]), tupleize_cols=False)
        table = pandas.DataFrame(self._columns())
        table.insert(1, "player", np.tile(labels, len(self.t)))
        return table

    def _columns(self) -> dict[str, np.ndarray]:
        """All of the table but the players' names."""
        times, paths, players = self.x.shape[:3]
        # Rounded, so that a row is found by `t == 0.4` whatever the precision.
        digits = 6 if self.t.dtype == torch.float32 else 12
        columns = {"t": np.repeat([float(f"{t:.{digits}g}") for t in self.t.tolist()], players)}
        for name, values in (("x", self.x), ("action", self.action)):
            table = np.full((times, players, math.prod(values.shape[3:]), 4), np.nan)
            for row, at_a_time in zip(table, values.detach(), strict=False):
                sample = by_feature(at_a_time).cpu().double().numpy()
                row[..., 0] = sample.mean(0)
                row[..., 1] = sample.std(0, ddof=1) / paths**0.5 if paths > 1 else np.nan
                row[..., 2:] = np.moveaxis(np.quantile(sample, [*_QUANTILES.values()], 0), 0, -1)
            for k in range(table.shape[2]):
                label = name if values.dim() == 3 else f"{name}{k}"
                for j, statistic in enumerate(("mean", "stderr", *_QUANTILES)):
                    columns[f"{label}_{statistic}"] = table[:, :, k, j].ravel()
        return columns


def run(
    game: Game,
    strategy: Strategy,
    grid: Grid,
    paths: int,
    seed: int | None,
    x0: Any,
    t0: float,
    keep_paths: bool,
    choose: Callable[[Tensor | None, int], Precision],
    differentiable: bool | None,
) -> Simulation:
    """Check what is left of a user's arguments to `simulate`, and simulate.

    `choose` takes the initial states and the first step. If `differentiable` is `None`, the result
    is on the autograd graph when the strategy's first actions are.
    """
    paths, seed = checks.count("paths", paths), seeds.resolve(seed)
    first = step_number(t0, grid)
    chunk = max(1, _STATES_IN_A_CHUNK // math.prod(game.state_shape) // 16) * 16
    x0 = None if x0 is None else _initial_states(game, x0, paths)
    precision = FLOAT64 if x0 is not None and x0.dtype == torch.float64 else choose(x0, first)
    if differentiable is None:
        x = Stepper(game, *grid).initial(min(paths, chunk), 0) if x0 is None else x0[:chunk]
        differentiable = strategy(first * grid.h, x.detach().to(precision.compute)).requires_grad
    differentiable = differentiable and torch.is_grad_enabled()
    stepper = Stepper(game, *grid, precision.compute, differentiable)
    kept, size = grid.steps - first if keep_paths else 1, stepper.players * stepper.d
    memory.require(
        precision.result.itemsize * paths * (kept + 2) * (size + stepper.players * stepper.m),
        f"simulating {paths:,} paths",
        "lower paths, or pass keep_paths=False to keep only the costs",
        game.device,
    )
    like: dict[str, Any] = {"dtype": precision.result, "device": game.device}
    shapes = (
        (kept + 1, paths, *game.state_shape),
        (kept, paths, *game.action_shape),
        (1, paths, game.num_players),
    )
    states, actions, costs = (_Table(shape, chunk, like, differentiable) for shape in shapes)
    with torch.set_grad_enabled(differentiable):
        for part, start in enumerate(range(0, paths, chunk)):
            if x0 is None:
                x = stepper.initial(min(chunk, paths - start), seeds.derive(seed, "initial", start))
            else:
                x = dynamics.paths_innermost(x0[start : start + chunk].to(stepper.dtype))
            source, cost = stepper.generator(seed, "noise", start), x.new_zeros(())
            with threads.sharing_cores(x.numel()):
                for row, step in enumerate(_steps(stepper, strategy, x, source, first)):
                    if row < kept:
                        states.put(part, row, step.x)
                        actions.put(part, row, step.action)
                    cost = add_cost(stepper, cost, step)
                states.put(part, kept, step.after)
                costs.put(part, 0, cost[..., None])
        x, action, cost = states.whole(), actions.whole(), costs.whole()
    if game.device.type != "meta" and not cost.isfinite().all():
        raise DivergenceError("the simulation blew up: raise steps, or start nearer with x0")
    end = grid.steps * grid.h if stepper.endless else game.horizon
    t = torch.linspace(first * grid.h, end, kept + 1, **like)
    return Simulation(t, x, action, cost[0], game.names)


def _initial_states(game: Game, x0: Any, paths: int) -> Tensor:
    x0 = as_states("x0", x0, game.state_shape).to(game.device)
    if len(x0) not in (1, paths):
        raise ValueError(f"x0 holds {len(x0)} paths, but paths={paths}")
    if not x0.isfinite().all():
        raise ValueError("x0 must be finite, but holds NaN or infinity")
    return by_feature(x0.expand(paths, *x0.shape[1:]))


def _steps(
    stepper: Stepper, strategy: Strategy, x: Tensor, source: torch.Generator, first: int
) -> Iterator[Step]:
    """A rollout that checks the bounds, and keeps little for autograd if the states are many."""
    noise = stepper.noise(len(x), source)
    for skipped in range(first):  # so that a step's noise does not depend on where a run starts
        noise(skipped)
    is_replayed = stepper.differentiable and x.numel() > _MOST_STATES_ON_THE_GRAPH
    if not (is_replayed or stepper.bounds_vary):
        yield from rollout(stepper, strategy, x, noise, first)
        return

    def play(number: int, x: Tensor, draws: tuple[Tensor, Tensor]) -> Step:
        return next(rollout(stepper, strategy, x, lambda _: draws, number))

    play = functools.partial(checkpoint, play, use_reentrant=False) if is_replayed else play
    for number in range(first, stepper.steps):
        stepper.check_bounds(number * stepper.h, x)
        yield (step := play(number, x, noise(number)))
        x = step.after
        if is_replayed and number % _STEPS_BETWEEN_TRIMS == 0:
            memory.trim()


class _Table:
    """`[rows, paths, ...]`, filled in place, or stacked at the end where autograd follows it."""

    def __init__(self, shape: tuple[int, ...], chunk: int, like: dict[str, Any], stacked: bool):
        self._shape, self._like = shape, like
        self._filled = None if stacked else torch.empty(shape, **like)
        self._parts: list[list[Tensor]] = [[] for _ in range(shape[0])]
        if self._filled is not None:
            self._places = [part.unbind() for part in self._filled.split(chunk, 1)]

    def put(self, part: int, row: int, value: Tensor) -> None:
        """`value` is `[paths, N, features]`, for one chunk of the paths."""
        value = value if len(self._shape) == 4 else value.squeeze(-1)
        if self._filled is None:
            self._parts[row].append(value.to(**self._like))
        else:
            self._places[part][row].copy_(value)

    def whole(self) -> Tensor:
        if self._filled is not None:
            return self._filled
        return torch.cat([part for row in self._parts for part in row]).view(self._shape)


@torch.no_grad()
def check_bounds_on_paths(stepper: Stepper) -> None:
    """Raise before a solve begins, if bounds cross where the players get to by doing least."""
    if stepper.bounds_vary:
        paths = min(max(_STATES_IN_A_CHUNK // stepper.players, 1), _PATHS_FOR_BOUNDS)
        x, noise = stepper.initial(paths, 0), stepper.noise(paths, stepper.generator(0))
        for step in rollout(stepper, stepper.idle, x, noise, costs=False):
            stepper.check_bounds(step.t, step.x)
