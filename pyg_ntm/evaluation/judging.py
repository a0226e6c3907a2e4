"""The test of equilibrium: how much would the players still like to change their actions?

At an equilibrium nobody gains by changing one step's action, at any state. The test branches at
states on the strategy's paths and beside them. From each it runs futures, for every player's
marginal cost and curvature, whose ratio is the change that the player wants. It only calls the
strategy, so what a network cannot see or represent counts in full.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.evaluation.branches import Branches, draw_branches, first_branches, measure_units
from pyg_ntm.evaluation.marginals import Marginals, Moments, usual_colours
from pyg_ntm.evaluation.strategies import as_strategy, stepper_for
from pyg_ntm.evaluation.verdict import WORST, Tally, Verdict
from pyg_ntm.evaluation.wishes import wishes
from pyg_ntm.model.game import Game
from pyg_ntm.model.solution import Solution
from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.runtime import seeds, threads
from pyg_ntm.runtime.distributed import ALONE, Ranks

# Work is counted in states, once for each step that they are simulated.
_FIRST_ROUND, _ALL_ROUNDS = 600_000, 20_000_000
_MOST_BRANCHES = 256  # in the first round
_ENOUGH = 24  # branches, where noise takes all the work
_BROKEN = 0.05  # the share of paths or futures that may leave the numbers
_DOUBT = 0.02  # the relative variance sought for a curvature
_FINEST_IN_FLOAT32 = 1e-7


class _Plan(NamedTuple):
    """A round: its branches, and at each the samples and colours of slopes and of curvatures."""

    branches: int
    slopes: tuple[int, int]
    curvatures: tuple[int, int]


def judge(
    stepper: Stepper,
    strategy: Strategy,
    *,
    social: bool,
    tol: float,
    seed: int,
    effort: float = 1.0,
    ranks: Ranks = ALONE,
) -> Verdict:
    """Test `strategy` until it is clear whether it is within `tol`, or the work allowed is done.

    `strategy` must take float32 as well as the stepper's dtype. `effort` multiplies the work.
    """
    with torch.inference_mode(False), torch.no_grad():
        return _Test(stepper, strategy, social, tol, seed, effort, ranks).run()


def residuals(
    game: Game,
    strategy: Callable[[float, Tensor], Tensor] | Solution,
    *,
    steps: int = 50,
    seed: int | None = None,
    dt: float | None = None,
) -> Tensor:
    """Each player's own estimate of its relative error, as a tensor ``[N]``.

    It is the mean square of the change of action that the player would want, over that of its
    action, at states on the strategy's paths and beside them. It is 0 at a passive node, and
    infinite if the states blow up.

    Args:
        game: The game.
        strategy: Any differentiable ``strategy(t, x)`` from ``[paths, N]`` states to actions.
        steps: The Euler grid's number of steps.
        seed: Makes the result repeatable.
        dt: The grid's step, in place of ``steps``. A game without a horizon needs it, unless
            ``strategy`` is a solution that has one.
    """
    with torch.inference_mode(False), torch.no_grad(), threads.sharing_cores():
        stepper = stepper_for(game, strategy, steps, dt)
        threads.adapt(64 * stepper.players)
        test = _Test(stepper, as_strategy(stepper, strategy), False, 1e-3, seeds.resolve(seed))
        return test.run(everyone=True).players


def path_work(stepper: Stepper) -> float:
    """The work of one future's path, on average."""
    length = stepper.steps if stepper.endless else (stepper.steps + 1) / 2
    return length * stepper.players * math.sqrt(stepper.d)


def neediest(slope: Moments, noise: Tensor, samples: float) -> np.ndarray:
    """Share out `samples` more among the branches, so that their squares' variance is least."""
    had = slope.count.amax(1).cpu().numpy()
    need = (noise.norm(dim=1).cpu().numpy() * had) ** (2 / 3)
    need = need + 0.1 * need.mean() + 1e-300  # a quiet branch may not have met its rare paths yet
    short = np.maximum(need / need.sum() * (had.sum() + samples) - had, 0)
    return np.ceil(short * samples / short.sum()).astype(int)


class _Test:
    def __init__(
        self,
        stepper: Stepper,
        strategy: Strategy,
        social: bool,
        tol: float,
        seed: int,
        effort: float = 1.0,
        ranks: Ranks = ALONE,
    ) -> None:
        self.stepper, self.strategy, self.social = stepper, strategy, social
        self.tol, self.seed, self.effort, self.ranks = tol, seed, effort, ranks
        self.path = path_work(stepper)

    def run(self, everyone: bool = False) -> Verdict:
        """With `everyone`, go on until each player's own figure is clear too."""
        branches = self._first_branches()
        if branches.territory.diverged > _BROKEN:
            return self._blown()
        units = measure_units(branches, self.strategy)
        self.marginals = Marginals(self.stepper, self.strategy, units, self.social, self.ranks)
        tally, least = Tally(branches.territory, self.tol), (2, self.marginals.colours)
        plan = _Plan(len(branches.steps), (2, self.marginals.slope_colours), least)
        work = self._work(plan)
        budget = max(self.effort * _ALL_ROUNDS, (1 + self.effort) * work)
        slope, curvature = self._measure(branches, plan, 0)
        tally.add(wishes(branches, units, slope, curvature), branches.steps)
        for number in itertools.count(1):
            verdict = tally.verdict(work)
            lost = 1 - float(slope.count[:, self.stepper.active].mean(1).sum()) / slope.tried
            if lost > _BROKEN or not math.isfinite(verdict.value + verdict.stderr):
                return self._blown()
            allowed = max(3 * work, self.effort * _FIRST_ROUND)
            allowed = allowed if budget - work > 1.5 * allowed else budget - work
            if self._clear(verdict, tally, everyone) or allowed < work / 4:
                break
            last = tally.rounds[-1]
            if number > 1 and plan.branches < 2 * _ENOUGH and tally.blur(last) > 2 * tally.sought:
                each = self.path * self.marginals.paths(plan.slopes[1], False)
                more = neediest(slope, last.noise, allowed / each)
                seed = seeds.derive(self.seed, "more", number)
                slope += self.marginals.slope(branches, more, plan.slopes[1], seed)
                tally.revise(wishes(branches, units, slope, curvature))
                work += each * int(more.sum())
            else:
                plan = self._next(plan, tally, allowed)
                seed = seeds.derive(self.seed, "branches", number)
                branches = draw_branches(self.stepper, self.strategy, plan.branches, seed)
                slope, curvature = self._measure(branches, plan, number)
                tally.add(wishes(branches, units, slope, curvature), branches.steps)
                work += self._work(plan)
        return verdict

    def _measure(self, branches: Branches, plan: _Plan, number: int) -> tuple[Moments, Moments]:
        seed = seeds.derive(self.seed, "futures", number)
        return (
            self.marginals.slope(branches, *plan.slopes, seed),
            self.marginals.curvature(branches, *plan.curvatures, seed),
        )

    def _first_branches(self) -> Branches:
        players = self.stepper.players
        paths = 4 * (1 + self.stepper.m) * usual_colours(players)
        fewest = 4 if players > 20_000 else 6 if players > 2000 else 8 if players > 400 else 16
        count = self.effort * max(min(_FIRST_ROUND / (paths * self.path), _MOST_BRANCHES), fewest)
        draw = first_branches if self.tol >= _FINEST_IN_FLOAT32 else draw_branches
        seed = seeds.derive(self.seed, "branches")
        branches = draw(self.stepper, self.strategy, 2 * max(round(count / 2), 2), seed)
        self.stepper = branches.stepper
        return branches

    def _work(self, plan: _Plan) -> float:
        paths = sum(
            samples * self.marginals.paths(colours, curving)
            for curving, (samples, colours) in ((False, plan.slopes), (True, plan.curvatures))
        )
        return plan.branches * paths * self.path

    def _clear(self, verdict: Verdict, tally: Tally, everyone: bool) -> bool:
        tol, value, stderr = self.tol, verdict.value, verdict.stderr
        if everyone:
            return tally.unsure(verdict) <= 1
        if value - 2.5 * stderr > tol or verdict.worst > WORST * tol:
            return True
        within = value + stderr <= tol and value + 2 * stderr <= 1.5 * tol
        return within and float(verdict.players.max()) <= WORST * tol

    def _next(self, plan: _Plan, tally: Tally, work: float) -> _Plan:
        """Enough futures at a branch for their noise to match what is sought, and no more."""
        marginals, last = self.marginals, tally.rounds[-1]
        room = work / self.path / min(plan.branches, _ENOUGH)  # paths for a branch

        def shared_out(old: tuple[int, int], factor: float, most: float, curving: bool) -> Any:
            paths = min(factor * old[0] * marginals.paths(old[1], curving), most)
            # A colour for each player leaves none of the others' costs in a sample.
            alone = marginals.players <= 256 and 4 * marginals.paths(marginals.players, curving)
            usual = marginals.colours if curving else marginals.slope_colours
            colours = marginals.players if alone and paths >= alone else usual
            return max(2, int(paths / marginals.paths(colours, curving))), colours

        slopes = shared_out(plan.slopes, tally.blur(last) / tally.sought, 0.8 * room, False)
        curvatures = shared_out(plan.curvatures, last.doubt / _DOUBT, 0.2 * room, True)
        count = work / self._work(_Plan(1, slopes, curvatures))
        return _Plan(max(4, 2 * round(count / 2)), slopes, curvatures)

    def _blown(self) -> Verdict:
        players = torch.where(self.stepper.active, math.inf, 0.0)
        return Verdict(math.inf, 0.0, players, math.inf, int(players.argmax()), math.nan)
