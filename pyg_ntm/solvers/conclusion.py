"""The checks that every method shares: warnings before it starts, and figures for its answer."""

import dataclasses
import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.equilibrium.result import Outcome
from pyg_ntm.evaluation.branches import survey
from pyg_ntm.evaluation.grid import COARSE, grid_error, grid_warning
from pyg_ntm.evaluation.jumps import gradient_warnings, headline
from pyg_ntm.evaluation.scales import take_stock
from pyg_ntm.evaluation.verdict import Verdict
from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.runtime import seeds
from pyg_ntm.runtime.distributed import Ranks
from pyg_ntm.solvers import diagnosis

_START = np.zeros(1, int)
_PROBED_PATHS, _EARLY_STEPS = 16, 100


def _shortened(stepper: Stepper, steps: int) -> Stepper:
    """Without a horizon, a rough check need not follow the paths as far as the test does."""
    if not stepper.endless or stepper.steps <= steps:
        return stepper
    return Stepper(stepper.game, steps, stepper.h, stepper.dtype)


@contextmanager
def _noting_failure(what: str, notes: list[str]) -> Iterator[None]:
    """A check calls the game where the solve did not, and must not lose the answer by it."""
    try:
        yield
    except Exception as error:
        notes.append(f"{what} could not be checked ({type(error).__name__}: {error})")


def _until(deadline: float, strategy: Strategy) -> Strategy:
    """A check calls the strategy at every step, so this ends it on time."""

    def act(t: float, x: Tensor) -> Tensor:
        if time.monotonic() > deadline:
            raise TimeoutError("the time limit came first")
        return strategy(t, x)

    return act


@torch.no_grad()
def warn_early(stepper: Stepper, strategy: Strategy, seed: int) -> set[str]:
    """Warn of jumps and missing gradients near any `strategy`, and return the headlines."""
    found: list[str] = []
    stepper = _shortened(stepper, _EARLY_STEPS)
    with _noting_failure("the gradients", []):  # the solve itself will name what is wrong
        found = gradient_warnings(stepper, survey(stepper, strategy, _START, seed), strategy, seed)
    for warning in found:
        warnings.warn(warning, stacklevel=6)
    return set(map(headline, found))


@torch.no_grad()
def conclude(
    stepper: Stepper,
    strategy: Strategy,
    verdict: Verdict,
    outcome: Outcome,
    ranks: Ranks,
    deadline: float | None = None,
) -> Outcome:
    """Add the test's figures and, unless `deadline` is past, the grid's error and any warnings."""
    seed = seeds.derive(outcome.settings["seed"], "grid")
    social, problem = outcome.settings["objective"] == "social", outcome.problem
    error, notes = 0.0 if stepper.in_periods else math.inf, list(outcome.notes)
    strategy = strategy if deadline is None else _until(deadline, strategy)
    with _noting_failure("the time step", notes):
        distribution, scales = take_stock(
            _shortened(stepper, stepper.steps // 3 + 1), strategy, _START, seed, social
        )
        # The answer leads to other states than the strategy that the solve began with.
        with _noting_failure("the gradients", notes):
            notes += gradient_warnings(stepper, distribution, strategy, seed)
        error = grid_error(scales, strategy, social=social, seed=seed)
        if not error <= COARSE:
            step = sorted(distribution.states)[len(distribution.states) // 2 - 1]
            x = distribution.states[step][:_PROBED_PATHS].to(stepper.dtype)
            action = stepper.act(strategy, step * stepper.h, x)
            problem = diagnosis.long_step(stepper, x, action) or problem
        if math.isnan(error):
            raise FloatingPointError("the paths blow up on another grid")
        notes += filter(None, [grid_warning(stepper, error)])
    error, problem, notes = ranks.from_first((error, problem, notes))
    return dataclasses.replace(
        outcome,
        residual=verdict.value,
        residual_stderr=verdict.stderr,
        residuals=verdict.players,
        grid_error=math.inf if math.isnan(error) else error,
        problem=problem,
        notes=notes,
    )
