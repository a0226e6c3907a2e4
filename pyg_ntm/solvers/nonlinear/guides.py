"""Cheap strategies that guide the first quadratic sweep to near where the paths will go."""

import dataclasses
import itertools

import torch

from pyg_ntm.fitting.regression import CROWD
from pyg_ntm.model.distribution import travel
from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.policies.stepwise import Times
from pyg_ntm.solvers.induction.affine import affine_sweep
from pyg_ntm.solvers.induction.balls import ball_sizes
from pyg_ntm.solvers.induction.job import Job, Report
from pyg_ntm.solvers.induction.operating_point import OperatingPoint, operating_point, pilot_run
from pyg_ntm.solvers.nonlinear.climb import Climbed, Climber, Pace
from pyg_ntm.solvers.nonlinear.sampling import drift

_EARLY_STEPS, _EARLY_PATHS = 5, 8  # which give the scale of a start, before anything explodes
_STEPS = (*range(10, 18), 9, 8)  # the first that divides the solve's steps is taken
_MOST_SWEEPS = 10
_UNSTABLE = 0.5  # a grid on which this share more of the paths diverges is too coarse to use
_SAME_PATHS = 0.7  # of a sample's width: if the grid moves the paths less, the coarse one will do
_LEAST_MOVE = 0.1  # of the paths' ranges: what the change of grid is expected to move them by


def first_guide(job: Job, point: OperatingPoint, seed: int) -> OperatingPoint:
    """Along the answer of the game's quadratic model at its start, if the players prefer that.

    Under the constant action of `point`, an unstable system falls or explodes.
    """
    if point.structure.quadratic or point.structure.controls_noise:
        return point
    start = point.transform(point.distribution.states[0])
    visits = itertools.islice(travel(job.stepper, point.strategy, _EARLY_PATHS, seed), _EARLY_STEPS)
    early = point.transform(torch.cat([after for *_, after in visits])).std(0)
    scale = point.scale.minimum(_EARLY_STEPS * early).where(early > 0, point.scale)
    near = dataclasses.replace(point, centre=start.mean(0), scale=scale)
    balls = ball_sizes(job, near, 0, for_features=True)
    model = _coarse(job) if job.stepper.players > CROWD else job
    policy = affine_sweep(model, near, balls, None).policy
    if policy is None:
        return point
    old, new = point.distribution, pilot_run(job, policy, seed)
    prefer = ~(new.cost >= old.cost)[job.stepper.active]
    if new.diverged > old.diverged or prefer.float().mean() < 0.5:
        return point
    found = operating_point(job, policy, new)
    return dataclasses.replace(
        found, structure=dataclasses.replace(found.structure, quadratic=False)
    )


def first_climb(
    fine: Climber, point: OperatingPoint, guide: Strategy, pace: Pace, report: Report
) -> Climbed:
    """Sweeps on a coarse grid in time, and one on the full grid unless the grid hardly matters."""
    coarse = Climber(_coarse(fine.job), fine.seed)
    found = None if coarse.job is fine.job else _settled(coarse, point, guide, pace, report)
    if found is None or found.policy is None:
        return fine.quadratic(point, guide, pace, report)
    moves = [max(move, _LEAST_MOVE) for move in found.pace.moves]
    old, new = (climber.paths(point, found.policy) for climber in (coarse, fine))
    grid = fine.job.stepper
    stride = grid.steps // coarse.job.stepper.steps
    if (
        new.diverged <= old.diverged
        and drift(old, new.every(stride), old.width(point)) < _SAME_PATHS
    ):
        # It may be the answer of a solve that is stopped, which must be on the solve's own grid.
        found.policy.times = Times(grid.h, grid.steps, list(range(0, grid.steps, stride)))
        return found._replace(pace=Pace(1.0, found.pace.move, moves), held_back=False)
    return fine.quadratic(point, found.policy, Pace(1.0, pace.move, moves), report)


def _settled(
    coarse: Climber, point: OperatingPoint, guide: Strategy, pace: Pace, report: Report
) -> Climbed | None:
    """The first of a few sweeps that has found the paths, if any has."""
    if coarse.paths(point, guide).diverged > point.distribution.diverged + _UNSTABLE:
        return None
    for done in range(1, _MOST_SWEEPS + 1):
        climbed = coarse.quadratic(point, guide, pace, lambda done, _: report(done, None))
        if climbed.policy is None or climbed.trouble:
            break
        guide, pace = climbed.policy, climbed.pace
        climbed = climbed._replace(strayed=climbed.strayed and done < _MOST_SWEEPS)
        if climbed.has_found_paths:
            return climbed
    return None


def _coarse(job: Job) -> Job:
    """On a coarse grid in time, or `job` itself if there is none."""
    fine = job.stepper
    steps = next((count for count in _STEPS if fine.steps % count == 0), fine.steps)
    # Bounds that are functions, such as what is left in a battery, are written for one step.
    if fine.endless or fine.in_periods or fine.bounds_vary or steps == fine.steps:
        return job
    stepper = Stepper(fine.game, steps, fine.h * fine.steps / steps, fine.dtype)
    settings = dataclasses.replace(job.settings, knots=None)
    return dataclasses.replace(job, stepper=stepper, settings=settings)
