"""Most quadratic sweeps only look for the paths, which a coarse grid in time shows as well."""

import dataclasses

from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.solvers.induction.job import Job, Report
from pyg_ntm.solvers.induction.operating_point import OperatingPoint
from pyg_ntm.solvers.nonlinear.climb import Climber, Pace

_STEPS = range(10, 17)  # the first that divides the solve's steps is taken
_MOST_SWEEPS = 10
_LEAST_MOVE = 0.1  # of the paths' ranges: what the change of grid is expected to move them by


def coarse_guide(
    job: Job, seed: int, point: OperatingPoint, guide: Strategy, pace: Pace, report: Report
) -> tuple[Strategy, Pace]:
    """A better `guide` and `pace`, or the same ones if the coarse game does not settle."""
    fine = job.stepper
    if fine.endless or fine.in_periods or fine.steps < 2 * _STEPS[0]:
        return guide, pace
    steps = next((count for count in _STEPS if fine.steps % count == 0), _STEPS[0])
    stepper = Stepper(fine.game, steps, fine.h * fine.steps / steps, fine.dtype)
    settings = dataclasses.replace(job.settings, knots=None)
    climber = Climber(dataclasses.replace(job, stepper=stepper, settings=settings), seed)
    found, found_pace = guide, pace
    for _ in range(_MOST_SWEEPS):
        climbed = climber.quadratic(point, found, found_pace, lambda done, _: report(done, None))
        if climbed.policy is None or climbed.trouble:
            break
        found, found_pace = climbed.policy, climbed.pace
        if climbed.drift < 1:
            return found, Pace(1.0, max(found_pace.move, _LEAST_MOVE))
    return guide, pace
