"""What gradient steps need to know of a game, measured by calling it: its reach and scales."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.graphs.laplacian import normalised_adjacency
from pyg_ntm.graphs.neighbourhoods import hops_from
from pyg_ntm.model import dynamics
from pyg_ntm.model.game import Game
from pyg_ntm.model.grid import period_start, time_span
from pyg_ntm.model.rollout import Rollout, pull
from pyg_ntm.model.scenarios import block_mirrors, chunk_sizes, draw_scenario
from pyg_ntm.model.shapes import by_feature
from pyg_ntm.model.stepper import Move
from pyg_ntm.runtime import seeds
from pyg_ntm.runtime.simd import LANES

FARTHEST = 8  # reach is not measured beyond this many hops
_TIMES = (0.0, 0.37, 0.71, 0.97)  # as shares of the horizon
_NEGLIGIBLE_RING = 1e-4  # players at one distance who carry less of a dependence do not count
_STATES = 4096  # at one time, from which the scales are measured
_CONSTANT = 1e-6  # a feature that varies by less of its size is scaled by its size


def _rms(x: Tensor) -> Tensor:
    return by_feature(x).square().mean((0, 1)).sqrt()


def _idle(game: Game, x: Tensor) -> Tensor:
    return x.new_zeros(*game.action_shape, len(x)).movedim(-1, 0)


def reach(
    game: Game, outputs: Callable[[float, Tensor, Tensor], Iterable[object]], x: Tensor
) -> int:
    """How many hops away the states and actions are that a player's `outputs` depend on.

    Each of the paths `x` tries one player: the hubs first, then others spread over the graph.
    """
    adjacency, source = normalised_adjacency(game.graph), seeds.generator(0, x.device)
    by_degree = np.argsort(-np.diff(adjacency.indptr), kind="stable")
    players = by_degree[np.linspace(0, game.num_players - 1, len(x)).round().astype(int)]
    chosen = x.new_zeros(x.shape[:2])
    chosen[np.arange(len(x)), players] = 1
    action = x.new_empty(len(x), *game.action_shape).normal_(0, 0.1, generator=source)
    action = dynamics.clip(action, dynamics.action_limits(game))
    leaves = (x.detach().requires_grad_(), action.requires_grad_())
    felt = torch.zeros_like(chosen)
    for fraction in _TIMES:
        with torch.enable_grad():
            values = outputs(period_start(game, fraction * time_span(game)), *leaves)
        for value in values:
            if isinstance(value, Tensor) and value.requires_grad and value.shape[:2] == x.shape[:2]:
                weight = chosen[(..., *[None] * (value.dim() - 2))].expand_as(value)
                for grad in pull([(value, weight)], leaves, retain=True):
                    if grad is not None:
                        size = by_feature(grad).nan_to_num(0, 0, 0).square().sum(-1)
                        felt = torch.maximum(felt, size / (size.sum(1, keepdim=True) + 1e-30))
    farthest = 0
    for player, shares in zip(players, felt.cpu().numpy(), strict=True):
        hops = np.minimum(hops_from(adjacency, player, FARTHEST), FARTHEST).astype(int)
        rings = np.flatnonzero(np.bincount(hops, shares) > _NEGLIGIBLE_RING)
        farthest = max(farthest, int(rings.max(initial=0)))
    return farthest


def game_reach(game: Game, x: Tensor) -> int:
    def outputs(t: float, x: Tensor, action: Tensor) -> list[object]:
        calls = ((name, dynamics.arguments(name, t, x, action)) for name in dynamics.methods(game))
        return [getattr(game, name)(*args) for name, args in calls]

    return reach(game, outputs, x.to(game._working_dtype(x.dtype)))


@dataclass(frozen=True)
class StateScales:
    """States along some paths, and sizes by feature that suit them."""

    sample: Tensor  # a few paths' states in mid-game
    center: Tensor
    scale: Tensor
    action: Tensor  # an action that would move the state by about `scale` over the horizon
    controls_volatility: bool


def measure_scales(rollout: Rollout, seed: int) -> StateScales:
    """Along paths on which nobody acts."""
    game = rollout.game
    paths = chunk_sizes(game, max(LANES, _STATES // game.num_players))[0]
    scenario = draw_scenario(rollout.stepper, paths // 4, block_mirrors(rollout.steps, 4), seed)
    states = rollout.states(lambda t, x: _idle(game, x), scenario)
    seen = states[:: max(1, rollout.steps // 5)]
    means = torch.stack([by_feature(x).mean((0, 1)) for x in seen])
    center = means.mean(0)
    scale = torch.stack([_rms(x - center) for x in seen]).square().mean(0).sqrt()
    scale = torch.where(scale > _CONSTANT * center.abs(), scale, center.abs())
    scale = torch.where(scale > 0, scale, 1.0)
    sample = dynamics.paths_innermost(states[len(states) // 2][:: paths // LANES][:LANES])
    by_drift, by_noise = _leverage(rollout, sample, scale)
    leverage = time_span(game) * by_drift + time_span(game) ** 0.5 * by_noise
    action = torch.where(leverage > 0, 1 / leverage, scale.mean() / time_span(game))
    if rollout.limits is not None:
        low, high = (by_feature(limit.expand(1, *game.action_shape)) for limit in rollout.limits)
        room = (high - low).amax((0, 1))
        action = torch.where(room > 0, torch.minimum(action, room / 2), action)
    return StateScales(sample, center, scale, action, _controls_volatility(rollout, sample))


def _move_in_mid_game(rollout: Rollout, x: Tensor, action: Tensor) -> Move:
    t = period_start(rollout.game, time_span(rollout.game) / 2)
    with torch.enable_grad():
        return rollout.stepper.move(t, by_feature(x), by_feature(action), costs=False)


def _controls_volatility(rollout: Rollout, x: Tensor) -> bool:
    action = x.new_full((len(x), *rollout.game.action_shape), 0.37).requires_grad_()
    noises = [part for part in _move_in_mid_game(rollout, x, action)[1:3] if part is not None]
    (grad,) = pull([(part, torch.ones_like(part)) for part in noises], (action,))
    return grad is not None and bool(grad.any())


def _leverage(rollout: Rollout, x: Tensor, scale: Tensor) -> list[Tensor]:
    """How strongly each feature of the action moves the scaled state: by drift, and by noise."""
    action = dynamics.clip(_idle(rollout.game, x), rollout.limits).requires_grad_()
    probe = torch.empty_like(x).normal_(generator=seeds.generator(0, x.device)) / scale
    move, probe, h = _move_in_mid_game(rollout, x, action), by_feature(probe), rollout.h
    own = move.own
    if own is not None and rollout.stepper.mixes_noise:
        with torch.enable_grad():
            own = own.sum(-1)
    terms: list[list[tuple[object, Tensor]]] = [
        [(move.mean, probe / h)],
        [(own, probe / h**0.5), (move.common, probe / h**0.5)],
    ]
    grads = [pull(pairs, (action,), retain=True)[0] for pairs in terms]
    return [_rms(0 * action.detach() if g is None else g.nan_to_num(0, 0, 0)) for g in grads]
