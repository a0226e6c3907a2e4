"""How much the equilibrium's paths and costs would change on a finer grid.

The change is nearly proportional to the step, so two grids are compared on the same noise, and the
result is extrapolated to a step of zero. The other grid's equilibrium is not solved for: it is the
strategy plus one best-response step, from the difference of the two grids' action gradients. The
strategy's own error is in both gradients, and cancels.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.evaluation.adjoint import Stage, adjoint, stage
from pyg_ntm.evaluation.gradients import NUDGE, nudge
from pyg_ntm.evaluation.scales import Scales, signs
from pyg_ntm.model.dynamics import paths_innermost
from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.runtime import seeds, threads

COARSE = 1e-2  # the error above which a grid gets a warning
_DOUBLING_HOLDS = 3e-3  # above this, a grid of twice the step says little, and may be unstable
_UNSTABLE = 0.3  # above this, it is
_FEWEST_DOUBLED = 8  # steps
_WORK = 25_000  # states, counted once for each step, in one grid's paths
_FEWEST_PATHS, _MOST_PATHS = 6, 2048
_OF_THE_RANGE = 1 / 6  # near a wave's variance; a brief transient's own is far less
_SIGNIFICANT = 2  # standard errors: a smaller coefficient of the correction is taken for noise


@torch.no_grad()
def grid_error(scales: Scales, strategy: Strategy, *, social: bool, seed: int) -> float:
    """The largest relative mean square change of a state, an action or the running cost.

    `strategy` is near the equilibrium of the grid of `scales`. The result is NaN if it blows up.
    """
    if scales.stepper.in_periods:
        return 0.0
    doubled = None
    if scales.stepper.steps >= _FEWEST_DOUBLED:
        doubled = _TwoGrids(scales, strategy, 2.0, social, seed).change()
        if doubled <= _DOUBLING_HOLDS:
            return doubled
    grids = _TwoGrids(scales, strategy, 0.5, social, seed)
    change = grids.change()
    if doubled is not None and not doubled <= _UNSTABLE:
        # Feedback this stiff suits its own grid only, and overreacts on any other.
        change = float(np.fmin(change, grids.change(open_loop=True)))
    return 4 * change  # halving the step goes half of the way to the continuous game


def steps_needed(steps: int, error: float) -> int:
    """A round number of steps that would bring the grid's `error` well below `COARSE`."""
    # On a coarse grid the error falls more slowly at first.
    distance = math.sqrt(error) / max(1 - math.sqrt(error), 0.3)
    needed = steps * distance / math.sqrt(COARSE / 2)
    unit = 10 ** max(math.floor(math.log10(max(needed, 1) / 3)), 0)
    return max(unit * math.ceil(needed / unit), steps)


def grid_warning(stepper: Stepper, error: float) -> str | None:
    """What to tell the user of a coarse grid."""
    if not error > COARSE:
        return None
    steps = steps_needed(stepper.steps, error)
    remedy = f"dt={stepper.h * stepper.steps / steps:.2g}" if stepper.endless else f"steps={steps}"
    return (
        f"the time step of {stepper.h:.3g} is coarse: paths or costs are about {error**0.5:.0%} "
        f"from the continuous game's (grid_error {error:.2g}). Solve it with {remedy}; or, if the "
        "game is meant to be played in periods, pass their length as dt to Game.__init__"
    )


class _Correction(NamedTuple):
    """For each step of the coarser grid, a change of action that is a line in the action."""

    lines: Tensor  # [steps, 2, N, m]: the level, and the slope
    centre: Tensor  # [steps, N, m]: the action at which the level holds
    curvature: Tensor  # [N, m]: the mean, for one step of the solve's grid


class _Grid(NamedTuple):
    """A grid on which actions are chosen at the steps of `choices`, and held for `held` steps."""

    choices: Stepper
    moves: Stepper
    held: int


class _TwoGrids:
    """The solve's grid and one of `ratio` times its step, with the same starts and noise.

    On the finer grid an action is held for two steps, so the strategy is only ever asked about the
    times for which it was solved.
    """

    def __init__(
        self, scales: Scales, strategy: Strategy, ratio: float, social: bool, seed: int
    ) -> None:
        self.scales, self.strategy, self.seed, base = scales, strategy, seed, scales.stepper
        if ratio > 1 and base.steps % 2:  # both grids then end a step early
            base = Stepper(base.game, base.steps - 1, base.h, base.dtype)
        moves = Stepper(base.game, int(base.steps / ratio), base.h * ratio, base.dtype)
        self.coarser = moves if ratio > 1 else base
        self.base, self.other = _Grid(base, base, 1), _Grid(self.coarser, moves, 1 + (ratio < 1))
        paths = _WORK * (4 if scales.steers_noise else 1) // (base.players * base.steps)
        self.paths, self.source = min(max(paths, _FEWEST_PATHS), _MOST_PATHS), base.generator(seed)
        self.x = base.initial(self.paths, seeds.derive(seed, "initial"))
        coins = signs(self.x, (base.players, self.paths), self.source).t()
        self.weights = (torch.ones_like(coins) if social else coins) * scales.weight
        ways = signs(self.x, (base.players, base.m, self.paths), self.source).movedim(-1, 0)
        self.nudges = NUDGE * scales.unit * ways

    def _noise(self, stepper: Stepper, step: int) -> tuple[Tensor, Tensor]:
        """A long step's draws are made of two short steps'."""
        threads.adapt()
        merged = 2 if stepper is self.coarser else 1
        keys = range(self.seed + merged * step, self.seed + merged * (step + 1))
        draws = [stepper.draw(self.paths, self.source.manual_seed(key)) for key in keys]
        own, common = (sum(parts[1:], parts[0]) / merged**0.5 for parts in zip(*draws, strict=True))
        return own, common

    def _step(self, grid: _Grid, step: int, x: Tensor, action: Tensor, extra: Any = None) -> Stage:
        """One choice of `action`. Paths beyond the usual number repeat the first ones' noise."""
        stages: list[Stage] = []
        for number in range(grid.held * step, grid.held * (step + 1)):
            draws = self._noise(grid.moves, number)
            draws = draws if len(x) == self.paths else (_twice(draws[0]), _twice(draws[1]))
            if stages:
                x = stages[0].after
                action = grid.moves.clip(number * grid.moves.h, x, stages[0].action)
            stages.append(stage(grid.moves, number, x, action, draws))
        cost = stages[0].cost + sum(grid.moves.decay * later.cost for later in stages[1:])
        return Stage(stages[0].action, cost, stages[-1].after, extra)

    def _gradients(self, grid: _Grid, nudged: bool) -> Iterator[list[Tensor]]:
        """For each step of the coarser grid, backwards: the action gradients per unit of time.

        If `nudged`, the paths come a second time with their actions nudged, and the nudges, the
        actions and whether they are within their bounds are given too.
        """
        stepper = grid.choices

        def advance(step: int, x: Tensor) -> Stage:
            t, change = step * stepper.h, self.nudges
            action = stepper.act(self.strategy, t, x)
            if not nudged:
                return self._step(grid, step, x, action, [])
            free = torch.ones_like(change, dtype=torch.bool)
            if stepper.bounds_actions:
                below, above = ((end - action).detach() for end in stepper.bounds(t, x))
                free = ((below < 0) & (above > 0))[: self.paths]
                change = nudge(change, below[self.paths :], above[self.paths :])
            moved = action + paths_innermost(torch.cat([0 * change, change]))
            return self._step(grid, step, x, moved, [change, action.detach()[: self.paths], free])

        x, weights = (_twice(part) if nudged else part for part in (self.x, self.weights))
        sweep = adjoint(stepper, advance, x, [weights], self.scales.bulk * grid.held)
        found = (
            [slope / (weights[..., None] * stepper.h), *now.extra] for _, now, (slope,) in sweep
        )
        if stepper is self.coarser:
            return found
        return ([(one + two) / 2] for (one,), (two,) in zip(found, found, strict=True))

    @functools.cached_property
    def _correction(self) -> _Correction:
        """The best-response step that is due on the other grid, less that on the solve's own."""
        found: list[tuple[Tensor, ...]] = []
        grids = (self.base, False), (self.other, True)
        for (plain,), parts in zip(*(self._gradients(*grid) for grid in grids), strict=True):
            both, change, action, free = parts
            gradient, nudged = both.chunk(2)
            curvatures = ((nudged - gradient) / change).nan_to_num(0, 0, 0)
            curvature = curvatures.mean(0).abs().maximum(curvatures.abs().mean(0) / 3)
            wanted = ((plain - gradient) / curvature).nan_to_num(0, 0, 0)
            line = _line(action.nan_to_num(0, 0, 0), wanted, free, self.scales.unit)
            found.insert(0, (*line, curvature))
        lines, variances, centre, curvature = map(torch.stack, zip(*found, strict=True))
        # What is common to all steps is known far better than what each one adds to it.
        precision = (1 / (variances + variances.mean(0) / 10)).nan_to_num(0, 0)
        common = _shrunk((precision * lines).sum(0) / precision.sum(0), 1 / precision.sum(0))
        lines = common + _shrunk(lines - common, variances)
        return _Correction(lines, centre, curvature.mean(0) * self.base.choices.h)

    def _corrected(self, step: int, x: Tensor) -> Tensor:
        stepper, t = self.coarser, step * self.coarser.h
        level, slope = self._correction.lines[step]
        action = stepper.act(self.strategy, t, x)
        change = level + slope * (action - self._correction.centre[step])
        if stepper.bounds_actions:
            low, high = stepper.bounds(t, x)
            change = change * ((low < action) & (action < high))
        return stepper.clip(t, x, action + change)

    def change(self, open_loop: bool = False) -> float:
        """Between the two grids' equilibria, or with the same actions taken on both."""
        base, scales, coarser = self.base.choices, self.scales, self.coarser
        merged = 1 if base is coarser else 2
        states, actions, costs = _Change(), _Change(), _Change()
        x = y = self.x
        states.add(x, y, 0.0)
        action = base.act(self.strategy, 0.0, x)
        for step in range(coarser.steps):
            first, cost, last = action, x.new_zeros(()), step + 1 == coarser.steps
            chosen = first if open_loop else self._corrected(step, y)
            other = self._step(self.other, step, y, chosen)
            for k in range(merged * step, merged * (step + 1)):
                now = self._step(self.base, k, x, action)
                x, cost = now.after, cost + base.decay ** (k % merged) * now.cost
                if k + 1 < base.steps:
                    action = base.act(self.strategy, (k + 1) * base.h, x)
            y, weight = other.after, coarser.decay**step if base.endless else 1.0
            other_cost = other.cost
            if last:  # a steep terminal cost makes much of a change that the states show is small
                cost = cost - coarser.decay * base.final_cost(x)
                other_cost = other_cost - coarser.decay * base.final_cost(y)
            costs.add(cost[..., None] / coarser.h, other_cost[..., None] / coarser.h, weight)
            states.add(x, y, weight)
            # A held action stands for the middle of its two steps, which is later than the first.
            actions.add(first, other.action - (self.other.held - 1) * (action - first) / 4, weight)
        curvature = self._correction.curvature
        level = (scales.pull / curvature).square().fmin(scales.at_stake(curvature))
        span = base.steps * base.h
        shares = (
            states.share(states.square, states.size),
            actions.share(actions.square, scales.variance.fmax(level), base.active),
            costs.share(
                costs.total_square, costs.size + (scales.cost[:, None] / span) ** 2, base.active
            ),
        )
        return float(torch.cat(shares).max().clamp(min=0))


class _Change:
    """How a quantity `[paths, N, features]` differs between two sets of paths on the same noise.

    At each time that is the squared change of its mean, plus that of its standard deviation.
    """

    def __init__(self) -> None:
        self.weight, self.sums = 0.0, list[Tensor]()

    def add(self, one: Tensor, two: Tensor, weight: float) -> None:
        middle, difference = (one + two) / 2, two - one
        mean = middle.mean(0)
        variance = (middle - mean).square().mean(0)
        standard = (middle - mean) * (variance + 1e-6 * difference.square().mean(0)).rsqrt()
        square = _square_of_mean(difference)
        square = square + _square_of_mean(standard.nan_to_num(0, 0, 0) * difference)
        parts = [weight * part for part in (square, variance, difference)]
        if not self.sums:
            self.sums, self.least, self.most = [0 * part for part in parts], mean, mean
        self.sums = [a + b for a, b in zip(self.sums, parts, strict=True)]
        self.least, self.most = self.least.minimum(mean), self.most.maximum(mean)
        self.weight += weight

    @property
    def square(self) -> Tensor:
        return self.sums[0] / self.weight

    @property
    def size(self) -> Tensor:
        """The variance at one time, plus a share of the squared range of the mean."""
        return self.sums[1] / self.weight + (self.most - self.least).square() * _OF_THE_RANGE

    @property
    def total_square(self) -> Tensor:
        """The squared change of the mean over paths and time."""
        return _square_of_mean(self.sums[2] / self.weight)

    def share(self, square: Tensor, size: Tensor, among: Tensor | slice = slice(None)) -> Tensor:
        """For each feature, over the players `among`. Rounding is no change."""
        rounding = (1e3 * torch.finfo(size.dtype).eps * self.most.double()).square()
        return square[among].double().sum(0) / ((size + rounding)[among].sum(0) + 1e-300)


def _twice(x: Tensor) -> Tensor:
    return torch.cat([x.movedim(0, -1)] * 2, -1).movedim(-1, 0)


def _square_of_mean(samples: Tensor) -> Tensor:
    """An unbiased estimate."""
    return (samples.sum(0).square() - samples.square().sum(0)) / len(samples) / (len(samples) - 1)


def _line(x: Tensor, y: Tensor, used: Tensor, unit: Tensor) -> tuple[Tensor, ...]:
    """Least squares over the `used` paths: level and slope, their variances, and `x`'s mean."""
    count = used.sum(0).clamp(min=1)
    centre, level = (x * used).sum(0) / count, (y * used).sum(0) / count
    x, y = (x - centre) * used, (y - level) * used
    spread = x.square().sum(0) + count * (1e-3 * unit).square()
    slope = (x * y).sum(0) / spread
    error = (y - slope * x).square().sum(0) / (count - 2).clamp(min=1)
    return torch.stack([level, slope]), torch.stack([error / count, error / spread]), centre


def _shrunk(estimate: Tensor, variance: Tensor) -> Tensor:
    kept = 1 - _SIGNIFICANT**2 * variance / estimate.square()
    return (estimate * kept.clamp(min=0)).nan_to_num(0, 0, 0)
