"""How much of the graph each player's quadratic value is kept on."""

import math
from dataclasses import dataclass

from scipy.sparse.csgraph import shortest_path

from pyg_ntm.policies.architecture import MAX_DEPTH
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.operating_point import MOST_WHOLE, OperatingPoint
from pyg_ntm.solvers.induction.structure import hops

_ALWAYS_WHOLE = 80  # states, up to which every value is kept on all of them
# The same in a game with means, on which a few players have much effect: at first, and later.
_WHOLE_WITH_MEANS = 200, 400
_CROWDED = 1 / 8  # of all pairs of players: with more links than this, balls would save nothing
_LEAST_BALL, _MOST_BALL = 16, 72  # nodes
# The entries in all players' values, which set the balls' size between those two.
_ENTRIES, _ENTRIES_FOR_FEATURES = 2.5e6, 4e5
_WHOLE_WORK = 1e8  # the products that a step may take, to keep more vectors of whole values
_GROWTH = 1.6  # of the balls and the rank, at each level


@dataclass(frozen=True)
class Balls:
    size: int | None  # the nodes in an ordinary player's ball, or None for everyone
    radius: int
    rank: int  # of a value that is kept as vectors


def ball_sizes(job: Job, point: OperatingPoint, level: int, for_features: bool = False) -> Balls:
    """Each `level` up is more accurate. A model that only chooses features needs smaller balls."""
    stepper, reach, means = job.stepper, point.structure.reach, point.structure.means
    players, states = stepper.players, stepper.players * stepper.d
    size = math.sqrt((_ENTRIES_FOR_FEATURES if for_features else _ENTRIES) / states / stepper.d)
    size = min(max(size, _LEAST_BALL), _MOST_BALL) * _GROWTH**level
    size *= max(1.0, 1e-3 / job.settings.tol) ** (1 / 6)
    radius = min(job.settings.depth or 99, 2 + 2 * hops(reach) + 2 * level + 2 * (size > 40))
    rank = round((6 + 2 * stepper.d + 2 * stepper.m) * _GROWTH**level)
    crowded = math.isinf(reach) or job.links.nnz > _CROWDED * players**2 or size > players
    crowded |= means > 0 and states <= _WHOLE_WITH_MEANS[level > 0 and not for_features]
    if states <= _ALWAYS_WHOLE or (crowded and states <= MOST_WHOLE):
        return Balls(None, radius, max(rank, int(_WHOLE_WORK / players / states**2)))
    if reach == 0 and not for_features:  # the graph plays no part
        return Balls(1, 1, rank)
    return Balls(round(size), radius, rank)


def depth(job: Job, balls: Balls) -> int:
    """How many hops a strategy sees."""
    if balls.size is not None:
        return balls.radius
    hops = shortest_path(job.links, unweighted=True)
    return min(job.settings.depth or MAX_DEPTH, max(1, int(hops[hops < math.inf].max())))
