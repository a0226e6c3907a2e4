"""The Nash gap: what each player could save by a best response to the others' feedback."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.errors import DivergenceError
from pyg_ntm.evaluation.corrections import Corrections
from pyg_ntm.evaluation.progress import showing
from pyg_ntm.evaluation.response import Responders
from pyg_ntm.evaluation.scales import BROKEN, Scales, take_stock
from pyg_ntm.evaluation.strategies import as_strategy, stepper_for
from pyg_ntm.graphs.laplacian import normalised_adjacency
from pyg_ntm.graphs.neighbourhoods import balls, disjoint_teams
from pyg_ntm.model import probes
from pyg_ntm.model.distribution import StateDistribution
from pyg_ntm.model.game import Game
from pyg_ntm.model.shapes import check_players
from pyg_ntm.model.solution import Solution
from pyg_ntm.model.stepper import Stepper, Strategy
from pyg_ntm.runtime import checks, seeds, threads
from pyg_ntm.runtime.simd import LANES

_EVERYONE_UP_TO = 100  # players; each of them then deviates alone
_HUBS, _SAMPLE = 3, 24
# Budgets, in states counted once for each step: for a round of training, and for the measuring.
_TRAINING, _MEASURING = 5_000_000, 40_000_000
_PLAIN_BULK, _MOST_BULK = 8, 100  # with a bulkier strategy a state counts for more, in proportion
_IN_A_BATCH = 2**13  # states of one path, over the classes that are trained together
_OFFSET = 100  # a cost this many times its own variation needs float64
_BLOWN = "the states or costs blow up under this strategy: check it, or raise steps"


@dataclass(frozen=True)
class NashGap:
    """What :func:`~pyg_ntm.nash_gap` found: tensors with an entry for each player judged.

    Attributes:
        players: The players' positions; ``game.names`` has their labels.
        gain: The expected cost that each saves by its best response, or 0 if it found none better.
        stderr: The standard error of ``gain``.
        relative: ``gain`` over the size of ``cost``. It is large wherever a cost is near zero.
        cost: Each player's expected cost under the strategy.
        share: ``gain`` as a share of all that acting can save, from 0 to 1. The rest of that is
            what the strategy's actions save already, judged by the cost's curvature in them. A
            constant added to a cost leaves it as it is.
    """

    players: Tensor
    gain: Tensor
    stderr: Tensor
    relative: Tensor
    cost: Tensor
    share: Tensor = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.share is None:
            object.__setattr__(self, "share", self.relative)


def nash_gap(
    game: Game,
    strategy: Callable[[float, Tensor], Tensor] | Solution,
    players: Any = None,
    *,
    steps: int = 50,
    seed: int | None = None,
    paths: int | None = None,
    dt: float | None = None,
    progress: bool | None = None,
) -> NashGap:
    """Train a best response for each chosen player, and measure what it saves on fresh paths.

    The other players keep their feedback strategies, so they react to the deviation. A response is
    the strategy plus a fitted correction. The result is a **lower bound**: a better response may
    exist.

    Args:
        game: The game.
        strategy: Any differentiable ``strategy(t, x)`` from ``[paths, N]`` states to actions.
        players: Positions from 0, or names that are text. The default is everyone up to 100
            players, and above that the three largest hubs and a random sample.
        steps: The Euler grid's number of steps.
        seed: Makes the result repeatable.
        paths: The paths on which each saving is measured. By default enough for a standard error
            of 2% of it, within a budget that shrinks as the graph grows.
        dt: The grid's step, in place of ``steps``. A game without a horizon needs it, unless
            ``strategy`` is a solution that has one.
        progress: Whether to show progress. By default, only on a terminal.
    """
    seed, paths = seeds.resolve(seed), None if paths is None else checks.count("paths", paths)
    with torch.inference_mode(False), torch.no_grad(), threads.sharing_cores():
        stepper = stepper_for(game, strategy, steps, dt)
        threads.adapt(64 * stepper.players)
        chosen = None if players is None else _check_active(players, stepper)
        act = as_strategy(stepper, strategy)
        start, key = np.zeros(1, int), seeds.derive(seed, "survey")
        distribution, scales = take_stock(stepper, act, start, key, cost_digits=_OFFSET)
        if distribution.diverged > BROKEN:
            raise DivergenceError(_BLOWN)
        adjacency = normalised_adjacency(stepper.game.graph)
        chosen, colours = _colour_classes(distribution, adjacency, chosen, seed)
        with showing("Nash gap", progress) as advance:
            found = _respond(
                distribution, scales, act, adjacency, chosen, colours, paths, seed, advance
            )
    gain, stderr, cost, stake = found
    if not (gain + cost).isfinite().all():
        raise DivergenceError(_BLOWN)
    gain = gain.clamp(min=0)  # a player can always keep its strategy
    relative, share = (torch.where(gain > 0, gain / of, 0.0) for of in (cost.abs(), gain + stake))
    figures = (figure.float() for figure in (gain, stderr, relative, cost, share))
    return NashGap(torch.as_tensor(chosen, device=stepper.device), *figures)


def _check_active(players: Any, stepper: Stepper) -> np.ndarray:
    chosen, names = check_players(players, stepper.game.names), stepper.game.names
    passive = chosen[~stepper.active.cpu().numpy()[chosen]]
    if len(passive):
        raise ValueError(f"{names[passive[0]]!r} is a passive node, which has no Nash gap")
    return chosen


def _respond(
    distribution: StateDistribution,
    scales: Scales,
    strategy: Strategy,
    adjacency: sp.csr_array,
    chosen: np.ndarray,
    colours: np.ndarray,
    paths: int | None,
    seed: int,
    advance: Callable[[float], None],
) -> Tensor:
    """`[4, players]`: the gain, its standard error, the cost and the stake."""
    stepper = scales.stepper
    size, count = stepper.players * stepper.d, int(colours.max()) + 1
    weight = min(max(scales.bulk, _PLAIN_BULK), _MOST_BULK) / _PLAIN_BULK
    work = int(count * size * stepper.steps * weight)  # of one path for each class
    training = min(max(_TRAINING // work, 32 if work > _TRAINING else 96), 2048)
    rounds = min(max(6 * _TRAINING // (training * work), 4), 16)
    measuring = paths or min(max(_MEASURING // work, 64), 2**16)
    batches = math.ceil(count / max(_IN_A_BATCH // size, 1))
    found = torch.zeros(4, len(chosen), dtype=torch.float64, device=stepper.device)
    for batch in range(batches):
        here = np.flatnonzero(colours % batches == batch)
        players, among = (
            torch.as_tensor(a[here], device=stepper.device) for a in (chosen, colours // batches)
        )

        def during(start: float, share: float, batch: int = batch) -> Callable[[float], None]:
            return lambda done: advance((batch + start + share * min(done, 1)) / batches)

        corrections = Corrections(distribution, adjacency, players, among, scales)
        key = seeds.derive(seed, "response", batch)
        responders = Responders(distribution, scales, strategy, corrections, key)
        responders.train(training, rounds, during(0, 0.7))
        measured = responders.measure(measuring, paths is not None, during(0.7, 0.3))
        found[:, here] = torch.stack([*measured, responders.stake])
    return found


def _colour_classes(
    distribution: StateDistribution, adjacency: sp.csr_array, chosen: np.ndarray | None, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The players, and a class for each. A class deviates on the same paths, and is spread out."""
    stepper = distribution.stepper
    active = np.flatnonzero(stepper.active.cpu().numpy())
    many = len(active) > _EVERYONE_UP_TO
    sampled = chosen is None and many
    if sampled:
        hubs = active[np.argsort(-np.diff(adjacency.indptr)[active], kind="stable")[:_HUBS]]
        others = np.random.default_rng(seed).choice(active, 4 * _SAMPLE, replace=False)
        chosen = np.concatenate([hubs, others[~np.isin(others, hubs)]])
    chosen = active if chosen is None else chosen
    colours = np.arange(len(chosen))
    if many:
        x = distribution.states[stepper.steps][:LANES]
        # What players do to each other through a mean of many is too little to keep them apart.
        with stepper.recording_means(cut=True):
            reach = max(1, probes.game_reach(stepper.game, stepper.arguments(0.0, x, x)[1]))
        if reach < probes.FARTHEST:
            colours = disjoint_teams(balls(adjacency, chosen, reach, "pass fewer players"))
    if sampled:
        # Each class costs a rollout of the whole graph, so keep to those that the hubs need.
        needed = max(colours[:_HUBS].max(), np.sort(colours)[2 * _HUBS - 1])
        kept = np.flatnonzero(colours <= needed)[:_SAMPLE]
        chosen, colours = chosen[kept], colours[kept]
    return chosen, np.unique(colours, return_inverse=True)[1]
