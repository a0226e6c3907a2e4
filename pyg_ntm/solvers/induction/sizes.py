"""How large a sweep's balls, samples and networks are. Each `level` up costs about twice as much.

Sizes follow from counts and from `tol`, never from the clock, so that a seed decides the result.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from pyg_ntm.graphs.neighbourhoods import clashes, colour
from pyg_ntm.nn.gated_net import Shape
from pyg_ntm.policies.induced import NetworkPolicy
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.operating_point import OperatingPoint

_WIDTH, _ROUNDS, _SAMPLES = 12, 2, 4000
_RICH = 24  # players, up to which each reads all the hidden units


def most_levels(job: Job, fitted: bool) -> int:
    states = job.stepper.players * job.stepper.d
    return (
        3
        if states <= (30 if fitted else 3000)
        else 2
        if states <= (2000 if fitted else 200_000)
        else 1
    )


@dataclass(frozen=True)
class Networks:
    paths: int
    values: list[Shape]  # from the simplest up
    actions: list[Shape]
    value_aim: float
    action_aim: float
    rounds: int  # of fitting, at a step
    colours: int  # of the noise
    pairs: int  # of draws, at most
    accuracy: float  # of a step's game, relative to the actions


def is_rich(job: Job) -> bool:
    return job.stepper.players <= _RICH


def view_count(job: Job, level: int) -> int:
    stepper = job.stepper
    states, d = stepper.players * stepper.d, stepper.d
    if is_rich(job):
        return states if states <= max(12, 2 * d) + 2 * level else 2 * d + 6 + 2 * level
    return 2 * d + 2 + stepper.m + min(d, 3) + 2 * level


def network_sizes(job: Job, survey: OperatingPoint, views: int, code: int, level: int) -> Networks:
    stepper, structure, settings = job.stepper, survey.structure, job.settings
    players, d, rich = stepper.players, stepper.d, is_rich(job)
    width = settings.width or (_WIDTH if rich else 8) + 4 * level
    on_edges = players > 2 and 0 < structure.reach < math.inf and job.links.nnz <= 16 * players
    sizes: dict[str, Any] = {
        "views": views,
        "raw": d * bool(survey.transform.width.any()),
        "states": d,
        "code": code,
    }
    layers: dict[str, Any] = {
        "width": width,
        "messages": (5 + d + 2 * level) * on_edges,
        "heard": d if settings.depth == 1 else 2 * d,
        "seen": views if rich else min(views, 2 * d + 1 + level),
        "channels": 0 if rich else 3 + stepper.m + level,
    }
    # A value's messages would need a backward pass for each team.
    of_values: dict[str, Any] = layers | {
        "messages": (7 + d + 2 * level) * on_edges * (not structure.moves_others)
    }
    values = [
        Shape(**sizes, degree=2),
        Shape(**sizes, degree=2, gate=0, exponential=True),
        Shape(**sizes, degree=2, gate=1 if rich else -1, **of_values),
    ]
    if not rich:  # quicker to run, and in float32 a polynomial beside it hides that it is exact
        values.insert(1, Shape(**sizes, degree=0, gate=0, exponential=True))
    actions = [
        Shape(**sizes, degree=0),
        Shape(**sizes, degree=1),
        Shape(**sizes, degree=0, gate=1, exponential=True),
        Shape(**sizes, degree=int(rich), gate=1, **layers),
    ]
    most_own = max(sum(values[-1].own), sum(actions[-1].own)) + views
    if rich:
        paths = max(3.2 * most_own, min(_SAMPLES / players, _SAMPLES / 2) * 1.4**level)
    else:
        paths = max((1.6 + level / 2) * most_own, min(6e5 / players, 5 * most_own * 1.4**level))
    paths = 16 * math.ceil(max(settings.paths or paths, 1.3 * most_own) / 16)
    closeness = settings.tol / 1e-3 / 3**level
    # What Newton's method leaves of one player's action is noise in the others' values.
    accuracy = 1e-2 if not rich else 5e-5 if structure.joint else 1e-3
    return Networks(
        paths,
        values,
        actions,
        value_aim=(3e-9 if rich else 2e-7) * closeness * min(1.0, 50 / stepper.steps) ** 0.5,
        action_aim=(5e-6 if rich else 1e-4) * closeness,
        rounds=_ROUNDS + level,
        colours=_colours(job, survey, closeness),
        pairs=int(3e4 * 2**level * (1 + structure.controls_noise) / paths / players),
        accuracy=accuracy * math.sqrt(closeness),
    )


def _colours(job: Job, survey: OperatingPoint, closeness: float) -> int:
    """Players of one colour get the same noise, up to its sign. Where actions scale the noise, that
    moves the actions of those who are tied. Elsewhere it only blurs their values a little."""
    players, structure = job.stepper.players, survey.structure
    if players * job.stepper.noises <= 12:
        return players
    counts = (4, 5, 6, 8, 12, 16, 24) if structure.controls_noise else (3, 4)
    usual, worst = (2e-3, 1e-2) if structure.controls_noise else (1e-2, math.inf)
    for count in [count for count in counts if count >= 8 or not is_rich(job)] or [8]:
        clash = clashes(job.links, colour(job.links, count))
        if math.isinf(structure.reach):
            clash = clash.clip(min=(players / count - 1) / players**2)
        if clash.mean() < usual * closeness and clash.max() < worst * closeness:
            break
    return min(count, players)


def warm_sizes(job: Job, survey: OperatingPoint, like: NetworkPolicy) -> Networks:
    """Hidden layers that stay as they are need fewer samples."""
    usual = network_sizes(job, survey, like.functions[0].shape.views, like.sight.code.shape[1], 0)
    if not like.values or job.settings.paths:
        return usual
    own = max(sum(function.shape.own) for function in (*like.functions, *like.values))
    paths = max(usual.paths / 5, min(usual.paths, 2.5 * own), 1.6 * own)
    return dataclasses.replace(usual, paths=16 * math.ceil(paths / 16))
