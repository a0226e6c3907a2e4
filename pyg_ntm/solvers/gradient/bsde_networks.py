"""Deep BSDE's networks: a vector of value gradients for each player, and its initial value."""

import dataclasses

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.graphs.laplacian import normalised_adjacency
from pyg_ntm.graphs.neighbourhoods import couplings
from pyg_ntm.model.game import Game
from pyg_ntm.nn.fused import wiring
from pyg_ntm.policies.architecture import Architecture, action_frame, build_policy, closed_adjacency
from pyg_ntm.policies.base import Policy
from pyg_ntm.policies.dense import DensePolicy
from pyg_ntm.runtime import memory, seeds
from pyg_ntm.solvers.gradient.method import Job


def like_actions(per_player: Tensor, action: Tensor) -> Tensor:
    return per_player if action.dim() == 2 else per_player[..., None]


class ValueGradients:
    """Each row of the network's output multiplies some noise, in one player's value.

    Row `rows[k]` multiplies `weights[k]` times the noise of `sources[k]`, for `players[k]`.
    Source N is the common noise.
    """

    def __init__(self, job: Job, architecture: Architecture) -> None:
        game = job.stepper.game
        at = job.stepper.arguments(0.0, job.survey.sample, job.stepper.idle(0.0, job.survey.sample))
        n, common = game.num_players, game.common_volatility(*at) is not None
        everyone, readout, outputs = np.arange(n), None, 1
        if architecture.kind == "fnn":
            outputs = n + common
            memory.require(200.0 * n * n * job.stepper.steps, "Deep BSDE", "use policy='ntm'")
            players, sources = np.divmod(np.arange(n * outputs), outputs)
            rows, weights, own = (
                np.arange(n * outputs),
                np.ones(n * outputs),
                everyone * (outputs + 1),
            )
        else:
            pairs = couplings(normalised_adjacency(game.graph), job.survey.reach).tocoo()
            if architecture.paper:
                memory.require(200.0 * n * n * job.stepper.steps, "Deep BSDE", "leave out preset")
                pairs = sp.coo_array(1 - np.eye(n))
            shared = everyone[: n * common]
            players = np.concatenate([everyone, pairs.row, shared])
            sources = np.concatenate([everyone, pairs.col, np.full_like(shared, n)])
            if architecture.is_ntm:
                readout = _vector_readout(game, architecture, pairs, shared)
                rows, weights, own = np.arange(len(players)), np.ones(len(players)), everyone
            else:
                # A node's second output serves for its whole ball, in proportion to the coupling.
                outputs = 2 + common
                own, rows = (
                    everyone * outputs,
                    players * outputs + (sources != players) + (sources == n),
                )
                weights = np.concatenate([np.ones(n), pairs.data, np.ones(len(shared))])
        frame = action_frame(game, job.stepper.steps, architecture.knots)
        self.policy = build_policy(
            game.graph,
            dataclasses.replace(frame, out_features=game.state_dim),
            architecture,
            seeds.derive(job.seed, "gradients"),
            fused=job.fused,
            factory=job.factory,
            readout=readout,
            outputs=outputs,
        )
        self._size, self._players_count = len(players) if readout else n * outputs, n
        self._own, self._rows, self._players, self._sources = (
            torch.tensor(a, dtype=torch.long, device=game.device)
            for a in (own, rows, players, sources)
        )
        self._weights = torch.tensor(weights, dtype=torch.float32, device=game.device)

    def own(self, gradients: Tensor) -> Tensor:
        """Each player's gradient by its own state."""
        return _take(gradients, self._own)

    def _increments(self, noise: Tensor) -> Tensor:
        return _take(noise, self._sources) * like_actions(self._weights, noise)

    def martingale(self, gradients: Tensor, noise: Tensor) -> Tensor:
        """`[paths, N]`: how `noise`, `[paths, N + 1, ...]`, moves each player's value."""
        terms = _take(gradients, self._rows) * self._increments(noise)
        return _add_up(
            terms if terms.dim() == 2 else terms.sum(-1), self._players, self._players_count
        )

    def cotangent(self, mismatch: Tensor, noise: Tensor) -> Tensor:
        """The derivative of the sum of `mismatch * martingale` by the network's output."""
        terms = self._increments(noise) * like_actions(_take(mismatch, self._players), noise)
        return _add_up(terms, self._rows, self._size)


def _take(x: Tensor, index: Tensor) -> Tensor:
    return x.movedim(0, -1).contiguous().index_select(0, index).movedim(-1, 0)


def _add_up(x: Tensor, index: Tensor, size: int) -> Tensor:
    x = x.movedim(0, -1).contiguous()
    return x.new_zeros(size, *x.shape[1:]).index_add_(0, index, x).movedim(-1, 0)


def _vector_readout(
    game: Game, architecture: Architecture, pairs: sp.coo_array, shared: np.ndarray
) -> wiring.Readout:
    """Rows for each player's own state, for the pairs, and for the common noise of `shared`."""
    closed, n = closed_adjacency(game.graph), game.num_players
    stride = n if architecture.per_player else 0
    player, other = pairs.row.astype(np.int64), pairs.col.astype(np.int64)
    own = wiring.neighbourhoods(closed, np.arange(n) * (stride + 1))
    if architecture.paper:
        far = wiring.neighbourhoods(closed, player * stride + other)
    else:
        # Reading the two ends alone keeps a hub's cost linear in its degree.
        keys = (player * stride + np.stack([player, other])).T.ravel()
        kinds = np.tile(np.arange(2, dtype=np.int32), len(player))
        far = wiring.Links(np.arange(len(keys)) // 2, keys, np.repeat(pairs.data, 2), kinds)
    parts = [own, far, wiring.neighbourhoods(closed, shared * (stride + 1))]
    counts = [n, len(player), len(shared)]
    firsts = np.cumsum([0, *counts])
    shifted = [
        part._replace(row=part.row + firsts[k], kind=part.kind + 2 * k)
        for k, part in enumerate(parts)
    ]
    links = wiring.Links(*map(np.concatenate, zip(*shifted, strict=True)))
    owners = np.concatenate([np.arange(n), player, shared])
    return wiring.Readout(links, np.repeat(np.arange(3, dtype=np.int32), counts), owners)


def build_initial_value(job: Job, architecture: Architecture) -> Policy:
    """Each player's value at time 0: the paper's network for the paper's policies, else an NTM."""
    game, seed = job.stepper.game, seeds.derive(job.seed, "value")
    frame = dataclasses.replace(action_frame(game, 1, 1), out_features=None)
    if architecture.paper or architecture.kind == "fnn":
        sizes = {"depth": 3, "width": 32, "direct": not architecture.paper}
        return DensePolicy(frame, seeds.generator(seed), act=torch.tanh, **sizes)  # type: ignore[arg-type]
    kind = architecture.kind if architecture.is_ntm else "ntm"
    return build_policy(game.graph, frame, Architecture(kind, 2, 3, 1), seed, fused=job.fused)
