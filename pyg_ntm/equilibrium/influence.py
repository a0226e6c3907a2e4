"""The mean Jacobian of a strategy, in as few backward passes as its reach allows."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.graphs.laplacian import normalised_adjacency
from pyg_ntm.graphs.neighbourhoods import balls, disjoint_teams
from pyg_ntm.model import dynamics
from pyg_ntm.model.game import Game
from pyg_ntm.model.rollout import Rollout
from pyg_ntm.model.scenarios import block_mirrors, chunk_sizes, draw_scenario
from pyg_ntm.model.shapes import by_feature, check_players, check_time
from pyg_ntm.policies.base import Policy
from pyg_ntm.runtime import memory

_REMEDY = "pass players= to ask for fewer rows"


def mean_jacobian(game: Game, policy: Policy, t: float, players: Any) -> Tensor:
    game, t, n = game.to(dtype=torch.float32), check_time(t, game.horizon), game.num_players
    rows = np.arange(n) if players is None else check_players(players, game.names)
    if policy.reach is None:
        memory.require(50.0 * len(rows) * n, "the influence of everyone on everyone", _REMEDY)
        seen = sp.csr_array(np.ones((len(rows), n), bool))
    else:
        seen = balls(normalised_adjacency(game.graph), rows, policy.reach, _REMEDY)
    rollout, paths = Rollout(game, policy.frame.steps), min(chunk_sizes(game, 2048)[0], 2048)
    scenario = draw_scenario(game, paths, block_mirrors(rollout.steps, 1), seed=0)
    x = rollout.states(policy, scenario)[round(t / rollout.h)]
    raw, pullback = policy.linearize(t, x)
    free = by_feature(dynamics.clip(raw, rollout.limits) == raw)
    outputs, inputs = game.action_dim or 1, game.state_dim or 1
    values = x.new_zeros(seen.nnz, outputs, inputs)
    row_of = np.repeat(np.arange(len(rows)), np.diff(seen.indptr))
    # Players who see none of the same states share one backward pass.
    teams = disjoint_teams(seen)
    order = np.argsort(teams[row_of], kind="stable")
    for team, entries in enumerate(np.split(order, np.cumsum(np.bincount(teams[row_of]))[:-1])):
        members = rows[teams == team]
        for feature in range(outputs):
            cotangent = torch.zeros_like(by_feature(raw))
            cotangent[:, members, feature] = free[:, members, feature].float()
            grad = by_feature(pullback(cotangent.view_as(raw), None))
            values[entries, feature] = grad[:, seen.indices[entries]].mean(0)
    index = np.broadcast_arrays(
        rows[row_of, None, None] * outputs + np.arange(outputs)[:, None],
        seen.indices.astype(np.int64)[:, None, None] * inputs + np.arange(inputs),
    )
    indices, values = torch.tensor(np.stack(index), device=x.device).flatten(1), values.flatten()
    kept, shape = values != 0, (n * outputs, n * inputs)
    return torch.sparse_coo_tensor(
        indices[:, kept], values[kept], shape, check_invariants=False
    ).coalesce()
