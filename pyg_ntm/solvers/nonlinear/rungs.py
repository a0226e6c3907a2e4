"""How large a sweep's features, samples and networks are on each rung of the ladder.

Sizes follow from counts and from `tol`, never from the clock, so that a seed decides the result.
"""

import math
from dataclasses import dataclass

from pyg_ntm.fitting.least_squares import quadratic_terms
from pyg_ntm.fitting.regression import CROWD, FEW_COMPONENTS, Budget
from pyg_ntm.solvers.induction.job import Job

# Each level divides the errors that are sought by the first, and multiplies sizes by the second.
_FINER, _LARGER = 5.0, 1.6

_FEW_STATES = 12  # up to which every player's features are all of them, even on the lowest rung
_MORE_STATES = 4  # by which each level raises that
# Features besides a player's own states and its neighbours' mean: at first, and more at each level.
_MORE_FEATURES, _AT_A_LEVEL = 6, 5
_FEATURES_SHRINK = 0.7  # as this power of the size, since a quadratic's terms go as their square

# The work goes as players x paths x weights^2, so many players each get a smaller fit.
_FEW_PLAYERS, _SHRINKING = 6, 0.125  # beyond this, units shrink as this power, paths as twice it
_MANY_PLAYERS, _MORE_SHRINKING = 40, 0.2  # and beyond this, all sizes do as well
_UNITS, _PATHS = 36, 768  # on the first network rung, for a few players
_UNITS_FOR_A_LEVEL = 20  # at least, since a crowd cannot afford a sweep that gains little
_FOR_A_COMPONENT = 7  # radial units, which the components of an action cannot share
_WEIGHTS_OF_A_UNIT = 3  # the readouts of its envelope, cosine and sine
_PATHS_FOR_A_WEIGHT, _FOR_A_QUADRATIC = 3.0, 2.0
_FEWEST_FOR_A_WEIGHT = 1.5  # whatever `paths=` asks, or the fit would pass through every sample
# On the quadratic rung. For a few players more paths cost nothing, since Python takes the time.
_FEWEST_PATHS, _IN_A_CROWD = 128, 32

# The relative mean square errors that are sought at the usual tol and number of steps. A value's
# errors add up over the steps, and are then differentiated, so they must be far below a strategy's.
_USUAL_TOL, _USUAL_STEPS = 1e-3, 50
_VALUE_AIM, _ACTION_AIM = 1.5e-6, 6e-5
_IF_FEW = 0.4  # of the actions' aim: a few players' units cost little, and cover the rare states
_UNDER_CONTROLLED_NOISE = 1e-2  # of the values' aim, since actions then follow their curvature
_REST = 4  # steps between searches for units while the error holds, and one more at each level
_SPARED = 0.02  # a crowd always has a few slow players, whom the next rung will mend
_ROUGH, _FINE = 0.2, 0.05  # the last Newton step, in an action's units. Its square is what remains

# The most states for which each level is worth its time: about three times that of the one below.
_MOST_STATES = {3: 100, 2: 5000, 1: math.inf}


@dataclass(frozen=True)
class Rung:
    features: int
    paths: int
    values: Budget
    actions: Budget
    accuracy: float  # of a step's game
    convex: bool = False
    exponential: bool = False
    spared: float = 0.0  # the share of players for whom a step's game does not wait


def quadratic_rung(job: Job) -> Rung:
    """Convex quadratic values, which are quick and cannot run away, for finding the paths."""
    stepper = job.stepper
    states = stepper.players * stepper.d
    features = states if states <= _FEW_STATES else min(3 * stepper.d, states - 1)
    fewest = _IN_A_CROWD if stepper.players > CROWD else _FEWEST_PATHS
    paths = max(_FOR_A_QUADRATIC * _terms(job, features), fewest)
    none = Budget(0, 0)
    return Rung(features, _in_lanes(paths), none, none, _ROUGH, convex=True, spared=_SPARED)


def network_rung(job: Job, level: int, controls_noise: bool = False) -> Rung:
    """Networks beside the quadratics, larger and more closely fitted at each level."""
    stepper, settings = job.stepper, job.settings
    shrunk = min(1.0, _MANY_PLAYERS / stepper.players) ** _MORE_SHRINKING
    size = _LARGER**level * shrunk
    crowding = min(1.0, _FEW_PLAYERS / stepper.players) ** _SHRINKING
    features = _features(job, level, shrunk)
    units = settings.width or max(round(_UNITS * size * crowding), _UNITS_FOR_A_LEVEL * level)

    weights = _terms(job, features) + _WEIGHTS_OF_A_UNIT * units
    if settings.paths:
        paths = max(settings.paths, _FEWEST_FOR_A_WEIGHT * weights)
    else:
        least = _PATHS * size**2 * crowding**2 / _LARGER**level
        paths = max(_PATHS_FOR_A_WEIGHT * weights, least)

    closeness = job.closeness * settings.tol / _USUAL_TOL / _FINER**level
    value_aim = _VALUE_AIM * (_UNDER_CONTROLLED_NOISE if controls_noise else 1) * closeness
    value_aim *= min(1.0, _USUAL_STEPS / stepper.steps)
    action_aim = _ACTION_AIM * closeness * (_IF_FEW if stepper.players <= _FEW_PLAYERS else 1)
    radial = _FOR_A_COMPONENT * stepper.m * (stepper.d > FEW_COMPONENTS)
    return Rung(
        features,
        _in_lanes(paths),
        values=Budget(units, value_aim, _REST + level),
        actions=Budget(settings.width or max(units, radial), action_aim, _REST + level),
        accuracy=_FINE * min(1.0, closeness) ** 0.25,  # its fourth power is a mean square error
        exponential=controls_noise,
    )


def top_level(job: Job) -> int:
    states = job.stepper.players * job.stepper.d
    return max(level for level, most in _MOST_STATES.items() if states <= most)


def _features(job: Job, level: int, shrunk: float) -> int:
    """How many combinations of the states each player's networks read."""
    d = job.stepper.d
    states = job.stepper.players * d
    features = 2 * d + round((_MORE_FEATURES + _AT_A_LEVEL * level) * shrunk**_FEATURES_SHRINK)
    return states if states <= max(features, _FEW_STATES + _MORE_STATES * level) else features


def _terms(job: Job, features: int) -> int:
    stepper = job.stepper
    whole = features == stepper.players * stepper.d
    means = 0 if whole or stepper.groups is None else stepper.groups.shape[1] * stepper.d
    return quadratic_terms(features + means)


def _in_lanes(paths: float) -> int:
    return 16 * math.ceil(paths / 16)
