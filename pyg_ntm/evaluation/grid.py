"""How far the Euler grid's equilibrium is from the continuous game's.

That distance is nearly proportional to the step. So the players' marginal costs are measured on
two grids, at the same states and on the same noise, and the change of action that their difference
calls for is extrapolated to a step of zero. The strategy's own error is in both, and cancels.
"""

import copy
import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from pyg_ntm.evaluation.branches import Branches, Units, first_branches, measure_units
from pyg_ntm.evaluation.futures import Futures
from pyg_ntm.evaluation.judging import neediest, path_work
from pyg_ntm.evaluation.marginals import Marginals
from pyg_ntm.evaluation.verdict import Tally, Verdict
from pyg_ntm.evaluation.wishes import wishes
from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.runtime import seeds
from pyg_ntm.runtime.distributed import ALONE, Ranks

COARSE = 1e-2  # the error above which a grid gets a warning
_DOUBLING_HOLDS = 3e-3  # above this, a grid of twice the step says little, and may be unstable
_FIRST_ROUND, _ALL_ROUNDS = 150_000, 1_000_000  # work, as the test of equilibrium counts it
_NOTHING = 1e-6


def grid_error(
    stepper: Stepper,
    strategy: Strategy,
    verdict: Verdict,
    *,
    social: bool,
    seed: int,
    ranks: Ranks = ALONE,
) -> float:
    """The mean square from the grid's equilibrium to the continuous game's, over the latter's.

    `strategy` is near the grid's equilibrium, and takes times between the steps too. The work
    allowed follows that of its `verdict`. The result is NaN if the strategy blows up.
    """
    if not math.isfinite(verdict.value):
        return math.nan
    with torch.inference_mode(False), torch.no_grad():
        colours = min(stepper.players, 4 if stepper.players <= 2000 else 2)
        fewest = 6 if stepper.players <= 2000 else 4 if stepper.players <= 20_000 else 3
        count = round(min(max(_FIRST_ROUND / (8 * colours * path_work(stepper)), fewest), 48))
        seed, stride = seeds.derive(seed, "grid"), 2 if stepper.steps >= 8 else 1
        branches = first_branches(stepper, strategy, count, seed, beside=0.0, stride=stride)
        units, budget = measure_units(branches, strategy), verdict.work / 4

        def against(ratio: float) -> float:
            grids = _TwoGrids(branches.stepper, strategy, units, social, ranks, ratio=ratio)
            grids.colours = colours
            return _extrapolate(grids, branches, units, budget, seed)

        doubled = against(2.0) if stride == 2 else math.nan
        if doubled <= _DOUBLING_HOLDS:
            return doubled
        halved = against(0.5)
        # Near instability the one says too much, and the other too little.
        return max(halved, math.sqrt(halved * min(doubled, 3 * COARSE))) if doubled > 0 else halved


def steps_needed(steps: int, error: float) -> int:
    """A round number of steps that would bring the grid's `error` well below `COARSE`."""
    # On a coarse grid the actions are too small, and the error falls more slowly at first.
    distance = math.sqrt(error) / max(1 - math.sqrt(error), 0.1)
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
        f"the time step of {stepper.h:.3g} is coarse: the actions are about {error**0.5:.0%} from "
        f"the continuous game's (grid_error {error:.2g}). Unless the game is meant to be played in "
        f"discrete steps, solve it with {remedy}"
    )


class _TwoGrids(Marginals):
    """Curvatures on a grid of `ratio` times the step, and what that grid adds to the slopes."""

    def __init__(self, *args: Any, ratio: float) -> None:
        super().__init__(*args)
        self.ratio, self.other = ratio, copy.copy(self.stepper)
        self.other.h, self.other.decay = self.stepper.h * ratio, self.stepper.decay**ratio
        self.other.steps = int(self.stepper.steps / ratio)
        self.skipped = self.stepper.steps % 2 if ratio > 1 and not self.stepper.endless else 0

    def _slopes(self, futures: Futures, curving: bool) -> Tensor:
        other = dataclasses.replace(
            futures,
            stepper=self.other,
            starts=((futures.starts - self.skipped) / self.ratio).astype(int),
            seed=futures.seed + self.skipped,
            origin=self.skipped * self.stepper.h,
            merged=2 if self.ratio > 1 else 1,
        )
        if curving:
            return other.slopes()
        futures.merged = 1 if self.ratio > 1 else 2
        return other.slopes() - self.ratio * futures.slopes()


def _extrapolate(
    grids: _TwoGrids, branches: Branches, units: Units, budget: float, seed: int
) -> float:
    colours, count, reach = grids.colours, len(branches.steps), 1 / (1 - grids.ratio)
    each = (1 + 1 / grids.ratio) * grids.paths(colours, False) * path_work(grids.stepper)
    slope = grids.slope(branches, 2, colours, seed)
    curvature = grids.curvature(branches, 2, colours, seed)
    while True:
        tally = Tally(branches.territory, _NOTHING)
        wanted = wishes(branches, units, slope, curvature, leave_bounds=False)
        if wanted.known.sum() < count * grids.players / 2:
            return math.nan
        tally.add(wanted, branches.steps)
        verdict, blur = tally.verdict(0), tally.blur(wanted) / count**0.5
        # A few futures that agree by chance hide their noise, but their branch stands out.
        value, blur = verdict.value, max(blur, min(verdict.stderr, 10 * blur))
        may_warn = reach**2 * (value + 2 * blur) > COARSE
        allowed = max(budget, _ALL_ROUNDS if may_warn else _ALL_ROUNDS / 2)
        more = min(7 * slope.tried, allowed / each - slope.tried)
        if blur <= max(value / 3, _NOTHING) or more < slope.tried / 2:
            break
        key = seeds.derive(seed, slope.tried)
        slope += grids.slope(branches, neediest(slope, wanted.noise, more), colours, key)
    # What noise could explain is no ground for a warning.
    value = min(reach**2 * value, _DOUBLING_HOLDS) if value < 2.5 * blur else reach**2 * value
    along = (wanted.change * branches.action).nansum() / (wanted.energy + tally.least).sum()
    return value / max(1 + 2 * reach * float(along) + value, 0.25)
