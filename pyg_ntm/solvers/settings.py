"""`solve`'s arguments, checked once."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from pyg_ntm.model import dynamics
from pyg_ntm.model.game import Game
from pyg_ntm.model.grid import time_grid
from pyg_ntm.policies.architecture import CUSTOM, MAX_DEPTH, MAX_WIDTH, POLICIES
from pyg_ntm.runtime import checks

METHODS = ("induction", "dp", "bsde")
SCHEDULES = ("joint", "alternating", "simultaneous")
OBJECTIVES = ("nash", "social")
PRESETS = ("paper",)
_OF_GRADIENTS = {"policy": "ntm", "schedule": "joint"} | dict.fromkeys(
    ("iterations", "learning_rate", "rounds", "round_iterations", "preset")
)
_COUNTS = ("depth", "width", "knots", "iterations", "paths", "rounds", "round_iterations")


@dataclass(frozen=True)
class Settings:
    """Everything that decides a solve's result, but the seed. `None` is the solver's choice."""

    method: str
    policy: str
    schedule: str
    objective: str
    steps: int
    depth: int | None
    width: int | None
    knots: int | None
    iterations: int | None
    paths: int | None
    rounds: int | None
    round_iterations: int | None
    learning_rate: float | None
    tol: float
    preset: str | None
    dt: float | None = None  # only without a horizon

    @property
    def paper(self) -> bool:
        return self.preset == "paper"

    @property
    def social(self) -> bool:
        return self.objective == "social"


def gradient_options(given: dict[str, Any]) -> list[str]:
    """The settings of the paper's methods that a call gave."""
    return [name for name, default in _OF_GRADIENTS.items() if given[name] != default]


def check_settings(game: Game, **given: Any) -> Settings:
    given["method"] = given["method"] or ("dp" if gradient_options(given) else "induction")
    if callable(given["policy"]):
        given["policy"] = CUSTOM
    else:
        checks.option("policy", given["policy"], POLICIES)
    for name, valid in (("method", METHODS), ("schedule", SCHEDULES), ("objective", OBJECTIVES)):
        checks.option(name, given[name], valid)
    if given["method"] == "induction" and (others := gradient_options(given)):
        raise ValueError(
            f"{others[0]} is a setting of the gradient methods, which method='induction' does not "
            "take: leave it out, or use method='dp'"
        )
    _check_features(game, given["method"])
    given["steps"], h = time_grid(game, given["steps"], given["dt"])
    given["dt"] = h if math.isinf(game.horizon) else None
    given["tol"] = checks.positive("tol", given["tol"])
    for name in _COUNTS:
        given[name] = None if given[name] is None else checks.count(name, given[name])
    if given["learning_rate"] is not None:
        given["learning_rate"] = checks.positive("learning_rate", given["learning_rate"])
    for name, most in (("depth", MAX_DEPTH), ("width", MAX_WIDTH), ("knots", given["steps"])):
        if (given[name] or 0) > most:
            raise ValueError(f"{name} must be at most {most}, got {given[name]}")
    settings = Settings(**given)
    if settings.preset is not None:
        checks.option("preset", settings.preset, PRESETS)
        settings = _with_paper_defaults(settings)
    _check_combination(settings)
    return settings


def _check_features(game: Game, method: str) -> None:
    used = dynamics.features(game)
    beyond_dp = [name for name in used if name in ("horizon=inf", dynamics.VARYING_BOUNDS)]
    refused = {"dp": beyond_dp, "bsde": used}.get(method)
    if refused:
        raise ValueError(
            f"method={method!r} cannot take {type(game).__name__}'s {' or '.join(refused)}: leave "
            "out method and the gradient methods' settings, to solve it by induction"
        )


def _with_paper_defaults(s: Settings) -> Settings:
    if s.policy not in ("ntm", "ntm-per-player", "fnn"):
        raise ValueError(
            "preset='paper' has the paper's networks: policy 'ntm-per-player' or 'fnn'"
        )
    return dataclasses.replace(
        s,
        policy="ntm-per-player" if s.policy == "ntm" else s.policy,
        schedule="alternating" if s.schedule == "joint" else s.schedule,
        depth=s.depth or 2,
        width=s.width or (32 if s.policy == "fnn" else 3),
        knots=s.knots or s.steps,
        paths=s.paths or 256,
        rounds=s.rounds or (None if s.iterations else 40),
        round_iterations=s.round_iterations or 150,
        learning_rate=s.learning_rate or 1e-3,
    )


def _check_combination(s: Settings) -> None:
    if s.schedule != "joint" and s.policy not in ("ntm-per-player", "fnn"):
        raise ValueError(
            f"schedule={s.schedule!r} trains each player apart from the others, but policy="
            f"{s.policy!r} is one network shared by all: use policy='ntm-per-player' or 'fnn', "
            "or schedule='joint'"
        )
    if s.schedule == "joint" and (s.rounds or s.round_iterations):
        raise ValueError(
            "rounds and round_iterations belong to fictitious play: "
            "use schedule='alternating' or 'simultaneous', or set iterations"
        )
    if s.rounds and s.iterations:
        raise ValueError("rounds and iterations both fix the length of the solve: give one of them")
    if s.social and s.method == "bsde":
        raise ValueError(
            "objective='social' needs method='induction' or 'dp': a game's "
            "hamiltonian_minimizer is each "
            "player's own, not the planner's"
        )
    if s.social and s.schedule != "joint":
        raise ValueError(
            "objective='social' has one planner, and so no rounds of play: use schedule='joint'"
        )
    if s.policy == CUSTOM and (s.depth or s.width):
        raise ValueError("depth and width do not apply to your own module: set them in the factory")
