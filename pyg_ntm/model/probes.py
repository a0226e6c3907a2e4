"""How far along the graph a player's functions reach, leaving out what is too faint to matter."""

from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from pyg_ntm.graphs.laplacian import normalised_adjacency
from pyg_ntm.graphs.neighbourhoods import hops_from
from pyg_ntm.model import dynamics
from pyg_ntm.model.dynamics import pull
from pyg_ntm.model.game import Game
from pyg_ntm.model.grid import period_start, time_span
from pyg_ntm.model.shapes import by_feature
from pyg_ntm.runtime import seeds

FARTHEST = 8  # reach is not measured beyond this many hops
_TIMES = (0.0, 0.37, 0.71, 0.97)  # as shares of the horizon
_NEGLIGIBLE_RING = 1e-4  # players at one distance who carry less of a dependence do not count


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
