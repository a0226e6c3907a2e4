"""How much of the graph each player's quadratic value is kept on."""

import math
from dataclasses import dataclass

from scipy.sparse.csgraph import shortest_path

from pyg_ntm.policies.architecture import MAX_DEPTH
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.operating_point import OperatingPoint
from pyg_ntm.solvers.induction.structure import hops

_ALWAYS_WHOLE, _WHOLE_IF_NEEDED = 80, 1500  # states


@dataclass(frozen=True)
class Balls:
    size: int | None  # the nodes in an ordinary player's ball, or None for everyone
    radius: int
    rank: int  # of a value that is kept as vectors


def ball_sizes(job: Job, survey: OperatingPoint, level: int, for_features: bool = False) -> Balls:
    stepper, reach = job.stepper, survey.structure.reach
    players, states = stepper.players, stepper.players * stepper.d
    size = min(max(math.sqrt((4e5 if for_features else 2.5e6) / states / stepper.d), 16), 72)
    size *= 1.6**level * max(1.0, 1e-3 / job.settings.tol) ** (1 / 6)
    radius = min(job.settings.depth or 99, 2 + 2 * hops(reach) + 2 * level + 2 * (size > 40))
    rank = round((6 + 2 * stepper.d + 2 * stepper.m) * 1.6**level)
    crowded = (
        math.isinf(reach)
        or survey.structure.means > 0
        or job.links.nnz > players**2 / 8
        or size > players
    )
    if states <= _ALWAYS_WHOLE or (crowded and states <= _WHOLE_IF_NEEDED):
        return Balls(None, radius, max(rank, int(1e8 / players / states**2)))
    return Balls(round(size), radius, rank)


def depth(job: Job, balls: Balls) -> int:
    """How many hops a strategy sees."""
    if balls.size is not None:
        return balls.radius
    hops = shortest_path(job.links, unweighted=True)
    return min(job.settings.depth or MAX_DEPTH, max(1, int(hops[hops < math.inf].max())))
