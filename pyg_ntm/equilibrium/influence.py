"""The mean Jacobian of a strategy, in as few backward passes as its reach allows."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.evaluation.coupled_paths import stepper_of
from pyg_ntm.graphs.laplacian import normalised_adjacency
from pyg_ntm.graphs.neighbourhoods import balls, disjoint_teams
from pyg_ntm.model.dynamics import pull
from pyg_ntm.model.game import Game
from pyg_ntm.model.grid import period_start
from pyg_ntm.model.probes import FARTHEST, reach
from pyg_ntm.model.shapes import check_players, check_time
from pyg_ntm.model.solution import Solution
from pyg_ntm.model.stepper import Stepper, on_features, rollout
from pyg_ntm.policies.affine import AffinePolicy
from pyg_ntm.policies.base import Policy
from pyg_ntm.policies.stepwise import InducedPolicy
from pyg_ntm.runtime import memory
from pyg_ntm.runtime.simd import LANES

_REMEDY = "pass players= to ask for fewer rows"
_MOST_PATHS, _MOST_STATES = 2048, 2**18  # over which the mean is taken


def _seen(game: Game, policy: Policy | InducedPolicy, rows: np.ndarray) -> sp.csr_array:
    """A row for each of `rows`: the players whose states its action may depend on."""
    n = game.num_players
    if isinstance(policy, InducedPolicy):
        return sp.csr_array(policy.seen(n)[rows])
    if policy.reach is not None:
        return balls(normalised_adjacency(game.graph), rows, policy.reach, _REMEDY)
    return _everyone(len(rows), n)


def _seen_by_bounds(stepper: Stepper, t: float, x: Tensor, rows: np.ndarray) -> sp.csr_array:
    """The same for the bounds, which an action follows wherever it meets them."""
    game = stepper.game
    hops = reach(game, lambda _, x, action: stepper.bounds(t, x), x[:LANES])
    if hops < FARTHEST:
        return balls(normalised_adjacency(game.graph), rows, hops, _REMEDY)
    return _everyone(len(rows), game.num_players)


def _everyone(rows: int, players: int) -> sp.csr_array:
    memory.require(50.0 * rows * players, "the influence of everyone on everyone", _REMEDY)
    return sp.csr_array(np.ones((rows, players), bool))


def mean_jacobian(
    solution: Solution, policy: Policy | InducedPolicy, t: float, players: Any
) -> Tensor:
    game, t = solution.game, check_time(t, solution.game.horizon)
    t = period_start(game, t)
    n, outputs, inputs = game.num_players, game.action_dim or 1, game.state_dim or 1
    rows = np.arange(n) if players is None else check_players(players, game.names)
    step = round(min(t / solution.dt, solution.steps))
    stepper = stepper_of(solution, solution.steps)
    paths = min(_MOST_PATHS, LANES * max(1, _MOST_STATES // (n * inputs * LANES)))
    x, noise = stepper.initial(paths, 0), stepper.noise(paths, stepper.generator(0, "noise"))
    strategy = on_features(game, solution._act)
    with torch.no_grad():
        for played in rollout(stepper, strategy, x, noise, last=step, costs=False):
            x = played.after
    # An affine strategy's gains are the answer, wherever no constant bound holds.
    if isinstance(policy, AffinePolicy) and not stepper.bounds_vary:
        wanted = (torch.as_tensor(rows)[:, None] * outputs + torch.arange(outputs)).flatten()
        target, source, gain = (part.to(x.device) for part in policy.jacobian(t, wanted))
        raw = policy(t, x).detach()
        free = stepper.clip(t, x, raw) == raw
        values = gain.to(x) * free.float().mean(0).flatten()[target]
        return _sparse(torch.stack([target, source]), values, (n * outputs, n * inputs))
    if isinstance(policy, Policy) and x.dtype == torch.float32:
        strategy = policy.as_strategy()  # whose derivatives are the kernels' own
    seen, x = _seen(game, policy, rows), x.detach().requires_grad_()
    if stepper.bounds_vary:
        seen = sp.csr_array(seen + _seen_by_bounds(stepper, t, x, rows))
    with torch.enable_grad():
        action = stepper.act(strategy, t, x)
    values = x.new_zeros(seen.nnz, outputs, inputs)
    row_of = np.repeat(np.arange(len(rows)), np.diff(seen.indptr))
    # Players who see none of the same states share one backward pass.
    colours = disjoint_teams(seen)
    order = np.argsort(colours[row_of], kind="stable")
    for colour, entries in enumerate(np.split(order, np.cumsum(np.bincount(colours[row_of]))[:-1])):
        for feature in range(outputs):
            cotangent = torch.zeros_like(action)
            cotangent[:, rows[colours == colour], feature] = 1
            if (grad := pull([(action, cotangent)], (x,), retain=True)[0]) is not None:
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
