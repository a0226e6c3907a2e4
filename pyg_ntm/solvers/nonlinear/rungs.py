"""How large a sweep's features, samples and networks are on each rung of the ladder.

Sizes follow from counts and from `tol`, never from the clock, so that a seed decides the result.
"""

import math
from dataclasses import dataclass

from pyg_ntm.fitting.least_squares import quadratic_terms
from pyg_ntm.fitting.regression import Budget
from pyg_ntm.solvers.induction.job import Job

_FEW_STATES = 12  # up to which every player's features are all of them, even on the lowest rung
_FEW_PLAYERS = 40  # beyond this, each doubling of the players shrinks the networks a little
_SHRINKING = 0.2  # as this power of their number
_UNITS, _PATHS = 36, 768  # on the first network rung, for a few players
_PATHS_FOR_A_WEIGHT, _FOR_A_QUADRATIC = 3.0, 2.0
_FEWEST_PATHS = 128  # fewer would make the paths of some of many players stray by chance
# The relative mean square errors that are sought at tol = 1e-3. A value's errors add up over the
# steps, and are then differentiated, so they must be far smaller than a strategy's.
_VALUE_AIM, _ACTION_AIM = 1.5e-6, 6e-5
_UNDER_CONTROLLED_NOISE = 1e-2  # of the values' aim, since actions then follow their curvature
_MORE_FEATURES = 6  # than a player's own states and its neighbours' mean
_REST = 4  # steps between searches for units, while the error has not grown
_FINER, _LARGER = (
    5.0,
    1.6,
)  # each level divides those by the first, and multiplies sizes by the other
_ROUGH, _FINE = 0.2, 0.05  # the last Newton step, in an action's units. Its square is what remains


@dataclass(frozen=True)
class Rung:
    features: int
    paths: int
    values: Budget
    actions: Budget
    accuracy: float  # of a step's game
    convex: bool = False
    exponential: bool = False


def quadratic_rung(job: Job) -> Rung:
    """Convex quadratic values, which are quick and cannot run away, for finding the paths."""
    stepper = job.stepper
    states = stepper.players * stepper.d
    features = states if states <= _FEW_STATES else min(3 * stepper.d, states - 1)
    paths = max(_FOR_A_QUADRATIC * _terms(job, features), _FEWEST_PATHS)
    return Rung(features, _in_lanes(paths), Budget(0, 0), Budget(0, 0), _ROUGH, convex=True)


def network_rung(job: Job, level: int, controls_noise: bool = False) -> Rung:
    stepper, settings = job.stepper, job.settings
    d, states = stepper.d, stepper.players * stepper.d
    size = _LARGER**level * min(1.0, _FEW_PLAYERS / stepper.players) ** _SHRINKING
    features = max(
        2 * d + round(_MORE_FEATURES * size**0.7), _FEW_STATES * (states <= _FEW_STATES + 4 * level)
    )
    features = states if states <= max(features, _FEW_STATES + 4 * level) else features
    units = settings.width or round(_UNITS * size * min(1.0, 6 / stepper.players) ** 0.125)
    least = _PATHS * size**2 * min(1.0, 6 / stepper.players) ** 0.25
    weights = _terms(job, features) + 3 * units
    paths = (
        max(settings.paths, 1.5 * weights)
        if settings.paths
        else max(_PATHS_FOR_A_WEIGHT * weights, least / _LARGER**level)
    )
    closeness = settings.tol / 1e-3 / _FINER**level
    rest = max(1, _REST - level)
    return Rung(
        features,
        _in_lanes(paths),
        Budget(
            units,
            _VALUE_AIM
            * (_UNDER_CONTROLLED_NOISE if controls_noise else 1)
            * closeness
            * min(1.0, 50 / stepper.steps),
            rest,
        ),
        Budget(units, _ACTION_AIM * closeness, rest),
        _FINE * min(1.0, closeness) ** 0.25,
        exponential=controls_noise,
    )


def top_level(job: Job) -> int:
    """The highest level worth its time. Each costs about three times the one below."""
    states = job.stepper.players * job.stepper.d
    return 3 if states <= 100 else 2 if states <= 5000 else 1


def _terms(job: Job, features: int) -> int:
    stepper = job.stepper
    whole = features == stepper.players * stepper.d
    means = 0 if whole or stepper.groups is None else stepper.groups.shape[1] * stepper.d
    return quadratic_terms(features + means)


def _in_lanes(paths: float) -> int:
    return 16 * math.ceil(paths / 16)
