"""Why backward induction found no equilibrium, or fell short, in words that say what to change."""

import math

from pyg_ntm.errors import DivergenceError
from pyg_ntm.evaluation.verdict import Verdict
from pyg_ntm.model.game import Game
from pyg_ntm.solvers import diagnosis
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.operating_point import OperatingPoint
from pyg_ntm.solvers.induction.quadratic import INFINITE, NONE, SEVERAL, UNBOUNDED, Trouble
from pyg_ntm.solvers.induction.structure import Structure, hops


def _player(game: Game, position: int) -> str:
    return f"player {game.names[position]!r}"


def explain(game: Game, job: Job, trouble: Trouble) -> str:
    who, when = _player(game, trouble.player), f"t = {trouble.step * job.stepper.h:.6g}"
    whose = "the total cost" if job.settings.social else "its cost"
    return {
        UNBOUNDED: f"the game has no equilibrium on this grid: at {when}, {who} has no best "
        f"action, since {whose} has no minimum and falls without bound. Check that costs are "
        "costs, not rewards, and convex in the action; or give action_bounds, a shorter horizon "
        "or more steps",
        NONE: f"the game has no equilibrium on this grid: at {when}, the best responses of {who} "
        "and the others never meet. Weaken what ties their actions, or give action_bounds",
        SEVERAL: f"the game has several equilibria: at {when}, more than one action of {who} is "
        "part of one. This is one of them",
        INFINITE: f"the discounted cost of {who} is not finite: it grows faster than the discount "
        "shrinks it. Raise discount, or give a finite horizon"
        if job.stepper.decay < 1
        else f"the cost of {who} is not finite: with no horizon and no discount its running cost "
        "must die away, but noise, a constant or a state that no action steers keeps it up. Give "
        "a discount or a finite horizon",
    }[trouble.kind]


def require_numbers(game: Game, job: Job, found: OperatingPoint) -> None:
    """Stop at once if the game is undefined where it starts."""
    if not found.distribution.cost.isfinite().all():
        x0 = found.distribution.states[0]
        if cause := diagnosis.undefined_method(job.stepper, x0, job.domain.start):
            raise DivergenceError(f"the game cannot be simulated: {cause}")


def long_step(job: Job) -> str | None:
    return diagnosis.long_step(job.stepper, job.stepper.initial(16, 0), job.domain.start)


def failure(game: Game, job: Job, troubles: list[Trouble | None], iteration: int) -> str:
    """For a solve that found no strategy worth returning."""
    known = [trouble for trouble in troubles if trouble and trouble.kind != SEVERAL]
    advice = long_step(job)
    if known and not advice:
        return explain(game, job, known[-1])
    return diagnosis.blow_up(iteration, advice)


def out_of_time(game: Game, job: Job, verdict: Verdict | None) -> str:
    advice = "raise time_limit, or go on from this answer with start="
    if verdict is None:
        return f"the time limit came before any strategy kept the states finite; {advice}"
    return (
        f"the time limit came first: {diagnosis.shortfall(game, verdict, job.settings.tol, advice)}"
    )


def shortfall(game: Game, job: Job, verdict: Verdict, structure: Structure) -> str:
    settings, reach = job.settings, structure.reach
    if settings.depth is not None and settings.depth < 3 * reach:
        advice = (
            f"depth={settings.depth} is too shallow: raise depth to {3 * hops(reach)}, or leave "
            "it out"
        )
    elif given := [name for name in ("width", "knots", "paths") if getattr(settings, name)]:
        advice = f"raise {' or '.join(given)}, or leave that out so that the solver decides"
    elif math.isinf(reach) and job.stepper.players > 100:
        advice = (
            "write any mean over the players with population_mean, add edges to the far players on "
            "whom each depends, or accept a larger tol"
        )
    else:
        advice = "smooth any kink or jump in the game, raise width or paths, or accept a larger tol"
    return diagnosis.shortfall(game, verdict, settings.tol, advice)
