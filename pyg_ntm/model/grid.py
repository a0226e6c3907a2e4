"""The times of the Euler scheme."""

import math
from typing import Any, NamedTuple

from pyg_ntm.model.rules import Equations
from pyg_ntm.runtime import checks

DEFAULT_STEPS = 50
_NEGLIGIBLE = 1e-4  # without a horizon, paths are followed until the discount leaves this
_MOST_ENDLESS_STEPS = 5000
_UNDISCOUNTED_STEPS = 1000
_SINGLE_ROUNDING = 4e-7  # a time may have been through float32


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
        fits = math.isclose(dt or period, period, rel_tol=_SINGLE_ROUNDING)
        if not fits or count and steps not in (None, count):
            asked = f"steps={steps}" if fits else f"dt={dt:g}"
            raise ValueError(
                f"the game is played in periods of dt={period:g}, and on no other grid: "
                f"leave out {asked}"
            )
        if count:
            return Grid(count, period)
        dt = period
    if math.isinf(game.horizon):
        if dt is None:
            raise ValueError(
                "a game with horizon=inf needs dt, the length of a time step: choose one that is "
                "short beside the time in which its states change"
            )
        discount = game._declared.discount
        needed = -math.log(_NEGLIGIBLE) / discount / dt if discount else _UNDISCOUNTED_STEPS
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


def step_number(t0: Any, grid: Grid) -> int:
    """The step that begins at a user's `t0`."""
    try:
        steps = float(t0) / grid.h
        number = round(steps)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise ValueError(f"t0 must be one finite number, got {t0!r}") from None
    if not 0 <= number < grid.steps or abs(steps - number) > _SINGLE_ROUNDING * max(number, 1):
        raise ValueError(
            f"t0 = {float(t0):g} is not a time of the grid: give a multiple of {grid.h:.9g}, from "
            f"0 to {(grid.steps - 1) * grid.h:.9g}"
        )
    return number


def period_start(game: Equations, t: float) -> float:
    """`t` itself or, in a game that is played in periods, the start of the one that holds it."""
    if (period := game._declared.period) is None:
        return t
    return period * int(min(t / period * (1 + _SINGLE_ROUNDING), game.horizon / period - 0.5))


def time_span(game: Equations) -> float:
    """The time that matters: the horizon, or that of the discount, or else some periods."""
    discount, period = game._declared.discount, game._declared.period
    if math.isfinite(game.horizon):
        return game.horizon
    return 1 / discount if discount else DEFAULT_STEPS * period if period else 1.0
