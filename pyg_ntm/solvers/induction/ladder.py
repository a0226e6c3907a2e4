"""What backward induction does next, given what its last sweep or test found."""

import enum
import math
from dataclasses import dataclass, field, replace

from pyg_ntm.evaluation.verdict import MARGIN, Verdict
from pyg_ntm.fitting.regression import CROWD
from pyg_ntm.policies.gabor import GaborPolicy
from pyg_ntm.solvers.induction.affine import AffineResult
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.operating_point import OperatingPoint
from pyg_ntm.solvers.induction.quadratic import SEVERAL, UNBOUNDED, Trouble
from pyg_ntm.solvers.nonlinear.climb import Climbed, Pace
from pyg_ntm.solvers.nonlinear.rungs import network_rung, top_level
from pyg_ntm.solvers.warm_start import WarmStart

ROUGH = 0.1  # a residual above which a strategy may lead the states astray
_MOST_QUADRATIC, _MOST_NETWORK = 8, 9  # sweeps on each of those rungs

# How many widths a sweep's paths may lie outside its sample:
_WORTH_A_TEST = 1.25  # for a network's strategy to be tested,
_IN_A_CROWD = 2.5  # or in a crowd, whose test takes far less than a sweep;
_INSIDE = 0.7  # and for a failed test to be blamed on the network's size.
_FROM_A_START = Pace(move=0.15)  # as if the paths had moved a little, as a new parameter moves them
_PROGRESS = 0.5  # of the best score so far: a sweep that gets below this is worth repeating


class Status(str, enum.Enum):
    """What comes next: a sweep on one of three rungs, a test, or nothing."""

    AFFINE = "affine"
    QUADRATIC = "quadratic"
    NETWORK = "network"
    TEST = "test"
    DONE = "done"


@dataclass(frozen=True)
class Progress:
    """Where a solve stands between sweeps.

    Attributes:
        rung, level: Those of the last sweep. A higher level has larger balls or networks.
        tries: The sweeps on this rung.
        drift: How far the last sweep's strategy took the paths from its sample. For an affine
            sweep, 0 if its model was the game itself, and else 1.
        depth: How many hops the strategy sees.
        scores: What each test found, at most.
    """

    status: Status = Status.AFFINE
    rung: Status = Status.AFFINE
    level: int = 0
    sweeps: int = 0
    tries: int = 0
    pace: Pace = Pace()
    drift: float = 0.0
    depth: int = 1
    scores: list[float] = field(default_factory=list)
    trouble: list[Trouble | None] = field(default_factory=list)


def may_be_affine(job: Job, point: OperatingPoint, start: WarmStart | None) -> bool:
    """Whether the answer is affine, as long as no bound binds and no noise varies too much."""
    structure = point.structure
    if start is not None and isinstance(start.policy, GaborPolicy):
        return is_affine(job, point)
    return structure.quadratic and not structure.controls_noise


def is_affine(job: Job, point: OperatingPoint) -> bool:
    bounded = job.domain.is_bounded or job.stepper.bounds_vary or job.stepper.bounds_states
    return point.structure.quadratic and not (point.structure.varies_noise or bounded)


def leave_affine(job: Job, progress: Progress, start: WarmStart | None = None) -> Progress:
    """A `start` has found the paths already, and may show how large the networks must be."""
    if start is None:
        return replace(progress, status=Status.QUADRATIC, level=0, tries=0)
    level = 0
    if isinstance(start.policy, GaborPolicy):
        while (
            level < top_level(job) and network_rung(job, level).actions.units < start.policy.width
        ):
            level += 1
    return replace(progress, status=Status.NETWORK, level=level, tries=0, pace=_FROM_A_START)


def _counted(progress: Progress, trouble: Trouble | None, drift: float, depth: int) -> Progress:
    return replace(
        progress,
        rung=progress.status,
        sweeps=progress.sweeps + 1,
        tries=progress.tries + 1,
        drift=drift,
        depth=depth,
        trouble=[*progress.trouble, trouble],
    )


def after_affine(
    job: Job, progress: Progress, found: AffineResult, exact: bool, depth: int
) -> Progress:
    if found.policy is None:  # the model has no answer, which says little of the game
        return leave_affine(job, progress)
    return replace(_counted(progress, found.trouble, 1.0 - exact, depth), status=Status.TEST)


def after_climb(job: Job, progress: Progress, climbed: Climbed, depth: int) -> Progress:
    drift = math.inf if climbed.held_back else climbed.drift
    progress = replace(_counted(progress, climbed.trouble, drift, depth), pace=climbed.pace)
    if progress.rung == Status.QUADRATIC:
        if climbed.policy is None or climbed.has_found_paths or progress.tries >= _MOST_QUADRATIC:
            return replace(
                progress, status=Status.NETWORK, tries=0, pace=climbed.pace._replace(share=1.0)
            )
        return progress
    spent = progress.tries >= _MOST_NETWORK or _runs_away(progress)
    # The test is slow near tol, and is blind to errors at rare states, which a fit's own shows.
    rough = climbed.foreseen > job.settings.tol and progress.level == 0 and top_level(job) > 2
    if (
        (climbed.policy is None or rough and drift < _WORTH_A_TEST)
        and not spent
        and progress.level < top_level(job)
    ):
        return replace(progress, level=progress.level + 1)
    near = drift < (_IN_A_CROWD if job.stepper.players > CROWD else _WORTH_A_TEST)
    if climbed.policy is None or spent or near:
        return replace(progress, status=Status.TEST)
    return progress


def after_test(job: Job, progress: Progress, verdict: Verdict) -> Progress:
    tol, earlier = job.settings.tol, min(progress.scores, default=math.inf)
    score = verdict.rank(tol)[1]
    progress = replace(progress, status=progress.rung, scores=[*progress.scores, score])
    if progress.rung != Status.AFFINE and verdict.no_minimum is None and math.isfinite(score):
        # A player who pressed on the limit of a sweep's search does have a best action.
        kept = [t if t and t.kind != UNBOUNDED else None for t in progress.trouble]
        progress = replace(progress, trouble=kept)
    done = replace(progress, status=Status.DONE)
    if verdict.passed(tol) or is_hopeless(progress):
        return done
    if progress.rung == Status.AFFINE:
        if progress.drift:
            return leave_affine(job, progress)
        states = job.stepper.players * job.stepper.d
        top = 3 if states <= 3000 else 2 if states <= 200_000 else 1
    else:
        top = top_level(job)
        if progress.tries >= _MOST_NETWORK:
            return done
        if _INSIDE < progress.drift < _IN_A_CROWD and score < _PROGRESS * earlier:
            return progress
    # A larger size that gained little is the last, unless little more is needed.
    stuck = progress.level > 1 and not score < (1 if score < MARGIN * tol else _PROGRESS) * earlier
    return done if progress.level >= top or stuck else replace(progress, level=progress.level + 1)


def _runs_away(progress: Progress) -> bool:
    """Whether the last two sweeps both met a player who had no best action."""
    last = progress.trouble[-2:]
    return progress.tries >= 2 and all(trouble and trouble.kind != SEVERAL for trouble in last)


def is_hopeless(progress: Progress) -> bool:
    return _runs_away(progress) and not min(progress.scores, default=ROUGH) < ROUGH
