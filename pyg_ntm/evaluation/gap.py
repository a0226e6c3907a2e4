"""The Nash gap: what each player could save by a best response to the others' feedback."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.errors import DivergenceError
from pyg_ntm.evaluation.response import Responders
from pyg_ntm.graphs.laplacian import normalised_adjacency
from pyg_ntm.graphs.neighbourhoods import balls, disjoint_teams
from pyg_ntm.model import dynamics, probes
from pyg_ntm.model.feedback import FromFunction
from pyg_ntm.model.game import Game, check_game
from pyg_ntm.model.rollout import Feedback, Rollout
from pyg_ntm.model.shapes import check_players, check_result, probe_paths
from pyg_ntm.model.solution import Solution
from pyg_ntm.runtime import checks, seeds

_EVERYONE_UP_TO = 100  # players; each of them then deviates alone
_HUBS, _SAMPLE = 3, 24


@dataclass(frozen=True)
class NashGap:
    """What :func:`~pyg_ntm.nash_gap` found: tensors with an entry for each player judged.

    Attributes:
        players: The players' positions; ``game.names`` has their labels.
        gain: The expected cost that each saves by its best response, or 0 if it found none better.
        stderr: The standard error of ``gain``.
        relative: ``gain`` over the size of ``cost``.
        cost: Each player's expected cost under the strategy.
    """

    players: Tensor
    gain: Tensor
    stderr: Tensor
    relative: Tensor
    cost: Tensor


def nash_gap(
    game: Game,
    strategy: Callable[[float, Tensor], Tensor] | Solution,
    players: Any = None,
    *,
    steps: int = 50,
    seed: int | None = None,
    paths: int | None = None,
) -> NashGap:
    """Train a best response for each chosen player, and measure what it saves on fresh paths.

    The other players keep their feedback strategies, so they react to the deviation. A response is
    the strategy plus a trained NTM that sees at least as far. The result is a **lower bound**: a
    better response may exist.

    Args:
        game: The game.
        strategy: Any differentiable ``strategy(t, x)`` from ``[paths, N]`` states to actions.
        players: Positions from 0, or names that are text. The default is everyone up to 100
            players, and above that the three largest hubs and a random sample.
        steps: The Euler grid's number of steps.
        seed: Makes the result repeatable.
        paths: The paths on which each saving is measured. By default enough for a standard error
            of 2% of it, within a budget that shrinks as the graph grows.
    """
    steps, seed = checks.count("steps", steps), seeds.resolve(seed)
    paths = None if paths is None else checks.count("paths", paths)
    with torch.inference_mode(False):
        game = check_game(game).to(dtype=torch.float32)
        chosen = None if players is None else check_players(players, game.names)
        rollout = Rollout(game, steps)
        feedback = _as_feedback(game, strategy)
        survey = probes.survey(rollout, feedback, seeds.derive(seed, "survey"))
        if not survey.scale.isfinite().all():
            raise DivergenceError(
                "the states blow up under this strategy: check it, or raise steps"
            )
        reach = max(1, probes.game_reach(game, survey.sample))
        sight = getattr(feedback, "reach", None) or probes.reach(
            game, lambda t, x, _: [feedback(t, x)], survey.sample
        )
        chosen, teams = _form_teams(game, chosen, reach, seed)
        depth = max(sight, min(2 * reach + (game.num_players <= _EVERYONE_UP_TO), probes.FARTHEST))
        responders = Responders(rollout, feedback, chosen, teams, survey, depth, seed)
        responders.train()
        gain, stderr, cost = responders.measure(paths)
    if not (gain + cost).isfinite().all():
        raise DivergenceError("a cost is NaN or infinite: check the strategy, or raise steps")
    gain = gain.clamp(min=0)  # a player can always keep its strategy
    relative = torch.where(gain > 0, gain / cost.abs(), 0.0)
    return NashGap(responders.players, gain, stderr, relative, cost)


def _as_feedback(game: Game, strategy: Any) -> Feedback:
    if getattr(strategy, "__func__", None) is Solution.strategy:
        strategy = strategy.__self__
    owner, function = strategy, strategy.strategy if isinstance(strategy, Solution) else strategy
    if not callable(function):
        raise ValueError(f"strategy must be a function strategy(t, x), got {strategy!r:.80}")
    paths = probe_paths(game)
    x, shape = dynamics.draw_initial(game, paths, 0), (paths, *game.action_shape)
    try:
        function(0.0, x)
    except (RuntimeError, IndexError):
        x = x.double()  # it may hold float64 matrices; if not, the next call names the fault
    with torch.enable_grad():
        action = check_result("strategy", lambda: function(0.0, x.requires_grad_()), shape)
    if not action.requires_grad and not torch.equal(action, function(0.0, x.detach() * 1.5 + 0.1)):
        raise ValueError(
            "strategy depends on x but is not differentiable in it, so the others' reaction to a "
            "deviation cannot be followed: write it in PyTorch, without detach or no_grad"
        )
    direct = owner._feedback(x.device) if isinstance(owner, Solution) else None
    return FromFunction(function, x.dtype) if direct is None else direct


def _form_teams(
    game: Game, chosen: np.ndarray | None, reach: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The players, and a team for each. A team deviates on the same paths, and is spread out."""
    n, adjacency = game.num_players, normalised_adjacency(game.graph)
    sampled = chosen is None and n > _EVERYONE_UP_TO
    if sampled:
        hubs = np.argsort(-np.diff(adjacency.indptr), kind="stable")[:_HUBS]
        others = np.random.default_rng(seed).choice(n, 4 * _SAMPLE, replace=False)
        chosen = np.concatenate([hubs, others[~np.isin(others, hubs)]])
    chosen = np.arange(n) if chosen is None else chosen
    teams = np.arange(len(chosen))
    if n > _EVERYONE_UP_TO and reach < probes.FARTHEST:
        teams = disjoint_teams(balls(adjacency, chosen, reach, "pass fewer players"))
    if sampled:
        # Each team costs a rollout of the whole graph, so keep to those that the hubs need.
        needed = max(teams[:_HUBS].max(), np.sort(teams)[2 * _HUBS - 1])
        kept = np.flatnonzero(teams <= needed)[:_SAMPLE]
        chosen, teams = chosen[kept], teams[kept]
    return chosen, teams
