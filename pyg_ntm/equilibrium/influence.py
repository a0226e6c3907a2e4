"""The mean Jacobian of a strategy, in as few backward passes as its reach allows."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.evaluation.coupled_paths import stepper_of
from pyg_ntm.graphs.laplacian import normalised_adjacency
from pyg_ntm.graphs.neighbourhoods import balls, disjoint_teams
from pyg_ntm.model.feedback import FromFunction
from pyg_ntm.model.game import Game
from pyg_ntm.model.grid import period_start
from pyg_ntm.model.scenarios import chunk_sizes
from pyg_ntm.model.shapes import by_feature, check_players, check_time
from pyg_ntm.model.solution import Solution
from pyg_ntm.model.stepper import on_features, rollout
from pyg_ntm.policies.affine import AffinePolicy
from pyg_ntm.policies.base import Policy
from pyg_ntm.policies.stepwise import InducedPolicy
from pyg_ntm.runtime import memory

_REMEDY = "pass players= to ask for fewer rows"


def _seen(game: Game, policy: Policy | InducedPolicy, rows: np.ndarray) -> sp.csr_array:
    """A row for each of `rows`: the players whose states its action may depend on."""
    n = game.num_players
    if isinstance(policy, InducedPolicy):
        source, target = policy.layer.edge_index.cpu().numpy()
        pairs = target // (policy.layer.size[1] // n), source // (policy.layer.size[0] // n)
        return sp.csr_array(sp.csr_array((np.ones(len(source), bool), pairs), (n, n))[rows])
    if policy.reach is not None:
        return balls(normalised_adjacency(game.graph), rows, policy.reach, _REMEDY)
    memory.require(50.0 * len(rows) * n, "the influence of everyone on everyone", _REMEDY)
    return sp.csr_array(np.ones((len(rows), n), bool))


def mean_jacobian(
    solution: Solution, policy: Policy | InducedPolicy, t: float, players: Any
) -> Tensor:
    game, t = solution.game, check_time(t, solution.game.horizon)
    t = period_start(game, t)
    n, outputs, inputs = game.num_players, game.action_dim or 1, game.state_dim or 1
    rows = np.arange(n) if players is None else check_players(players, game.names)
    step = round(min(t / solution.dt, solution.steps))
    stepper, paths = stepper_of(solution, solution.steps), min(chunk_sizes(game, 2048)[0], 2048)
    x, noise = stepper.initial(paths, 0), stepper.noise(paths, stepper.generator(0, "noise"))
    with torch.no_grad():
        for played in rollout(stepper, on_features(game, solution._act), x, noise, 0, step, False):
            x = played.after
    x = x if game.state_dim else x.squeeze(-1)
    feedback = solution._feedback(x.device) if x.dtype == torch.float32 else None
    feedback = feedback or FromFunction(solution._act, x.dtype)
    action, pullback = feedback.linearize(t, x)
    # An affine strategy's gains are the answer, wherever no constant bound holds.
    if isinstance(policy, AffinePolicy) and not stepper.bounds_vary:
        wanted = (torch.as_tensor(rows)[:, None] * outputs + torch.arange(outputs)).flatten()
        target, source, gain = (part.to(x.device) for part in policy.jacobian(t, wanted))
        raw = policy(t, by_feature(x))
        free = stepper.clip(t, by_feature(x), raw) == raw
        values = gain.to(x) * free.float().mean(0).flatten()[target]
        return _sparse(torch.stack([target, source]), values, (n * outputs, n * inputs))
    seen = _seen(game, policy, rows)
    values = x.new_zeros(seen.nnz, outputs, inputs)
    row_of = np.repeat(np.arange(len(rows)), np.diff(seen.indptr))
    # Players who see none of the same states share one backward pass.
    teams = disjoint_teams(seen)
    order = np.argsort(teams[row_of], kind="stable")
    for team, entries in enumerate(np.split(order, np.cumsum(np.bincount(teams[row_of]))[:-1])):
        for feature in range(outputs):
            cotangent = torch.zeros_like(by_feature(action))
            cotangent[:, rows[teams == team], feature] = 1
            grad = by_feature(pullback(cotangent.view_as(action), None))
            values[entries, feature] = grad[:, seen.indices[entries]].mean(0)
    index = np.broadcast_arrays(
        rows[row_of, None, None] * outputs + np.arange(outputs)[:, None],
        seen.indices.astype(np.int64)[:, None, None] * inputs + np.arange(inputs),
    )
    indices = torch.tensor(np.stack(index), device=x.device).flatten(1)
    return _sparse(indices, values.flatten(), (n * outputs, n * inputs))


def _sparse(indices: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    kept = values != 0
    return torch.sparse_coo_tensor(
        indices[:, kept], values[kept], shape, check_invariants=False
    ).coalesce()
