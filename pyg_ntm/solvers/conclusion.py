"""What every method adds to its answer: the test's figures, the grid's error, and warnings."""

import dataclasses
import math

from pyg_ntm.equilibrium.result import Outcome
from pyg_ntm.evaluation.grid import COARSE, grid_error, grid_warning
from pyg_ntm.evaluation.jumps import jump_warning
from pyg_ntm.evaluation.verdict import Verdict
from pyg_ntm.model.distribution import sample_states
from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.runtime import seeds
from pyg_ntm.runtime.distributed import Ranks
from pyg_ntm.solvers import diagnosis


def conclude(
    stepper: Stepper, strategy: Strategy, verdict: Verdict, outcome: Outcome, ranks: Ranks
) -> Outcome:
    seed, social = (
        seeds.derive(outcome.settings["seed"], "grid"),
        outcome.settings["objective"] == "social",
    )
    error = ranks.from_first(grid_error(stepper, strategy, social=social, seed=seed))
    paths, middle = min(256, max(2, 2**14 // stepper.players)), stepper.steps // 2
    kept = {0, stepper.steps // 4, middle, stepper.steps - 1, stepper.steps}
    territory = sample_states(stepper, strategy, paths, seed, kept)
    problem = outcome.problem
    if not error <= COARSE:
        x = territory.states[middle][:16]
        action = stepper.allowed(strategy(middle * stepper.h, x))
        problem = diagnosis.long_step(stepper, x, action) or problem
    notes = [jump_warning(territory, strategy, seed), grid_warning(stepper, error)]
    return dataclasses.replace(
        outcome,
        residual=verdict.value,
        residual_stderr=verdict.stderr,
        residuals=verdict.players,
        grid_error=error if math.isfinite(error) else math.inf,
        problem=problem,
        notes=[*outcome.notes, *filter(None, notes)],
    )
