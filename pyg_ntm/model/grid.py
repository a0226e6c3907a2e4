"""The times of the Euler scheme."""

import math
from typing import Any, NamedTuple

from pyg_ntm.model.dynamics import Equations
from pyg_ntm.runtime import checks

DEFAULT_STEPS = 50
_NEGLIGIBLE = 1e-4  # without a horizon, paths are followed until the discount leaves this
_MOST_ENDLESS_STEPS = 5000


class Grid(NamedTuple):
    steps: int
    h: float


def time_grid(game: Equations, steps: Any = None, dt: Any = None) -> Grid:
    """The grid that a user's `steps` and `dt` ask for. Either may be `None`, for "not given".

    A `dt` that does not divide the horizon is shortened until it does. Without a horizon, `steps`
    only says how far a path is followed.
    """
    steps = None if steps is None else checks.count("steps", steps)
    dt = None if dt is None else checks.positive("dt", dt)
    if period := game._declared.period:
        count = None if math.isinf(game.horizon) else round(game.horizon / period)
        if not math.isclose(dt or period, period) or count and steps not in (None, count):
            asked = f"steps={steps}" if math.isclose(dt or period, period) else f"dt={dt:g}"
            raise ValueError(
                f"the game is played in periods of dt={period:g}, and on no other grid: "
                f"leave out {asked}"
            )
        if count:
            return Grid(count, period)
        dt = period
    if math.isinf(game.horizon):
        if not game._declared.discount:
            raise ValueError("horizon=inf needs a positive discount, passed to Game.__init__")
        if dt is None:
            raise ValueError(
                "a game with horizon=inf needs dt, the length of a time step: choose one that is "
                "short beside the time in which its states change"
            )
        needed = -math.log(_NEGLIGIBLE) / game._declared.discount / dt
        return Grid(steps or math.ceil(min(needed, _MOST_ENDLESS_STEPS)), dt)
    if dt is not None:
        fitting = math.ceil(game.horizon / dt * (1 - 1e-7))
        if steps not in (None, fitting):
            raise ValueError(
                f"steps={steps} and dt={dt:g} disagree on a horizon of {game.horizon:g}: give one"
            )
        steps = fitting
    steps = steps or DEFAULT_STEPS
    return Grid(steps, game.horizon / steps)


def step_length(game: Equations, steps: int, h: float | None) -> float:
    """`h` if it is known already. Only a game without a horizon cannot do without it."""
    return time_grid(game, steps).h if h is None else h


def time_span(game: Equations) -> float:
    """The time that matters: the horizon or, without one, that of the discount."""
    return 1 / game._declared.discount if math.isinf(game.horizon) else game.horizon
