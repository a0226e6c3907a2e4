"""A policy's description, from which the solver and the file reader build the same network."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch_geometric.data import Data

from pyg_ntm.graphs.laplacian import normalised_adjacency
from pyg_ntm.model.game import Game
from pyg_ntm.nn.fused import wiring
from pyg_ntm.policies.base import Frame, Policy, place_knots
from pyg_ntm.policies.dense import DensePolicy
from pyg_ntm.policies.modules import Batched, Factory, ModulePolicy, Spectral
from pyg_ntm.policies.ntm import NTMPolicy, PaperNTMPolicy
from pyg_ntm.runtime import memory, seeds

POLICIES = ("ntm", "ntm-per-player", "fnn", "cheb", "gcn")
CUSTOM, INDUCED = "custom", "induced"
MAX_DEPTH, MAX_WIDTH = 64, 1024


@dataclass(frozen=True)
class Architecture:
    kind: str
    depth: int
    width: int
    knots: int
    paper: bool = False  # the paper's layers and initialisation, with nothing of ours added

    @property
    def is_ntm(self) -> bool:
        return self.kind.startswith("ntm")

    @property
    def per_player(self) -> bool:
        return self.kind in ("ntm-per-player", "fnn")


def closed_adjacency(graph: Data) -> sp.csr_array:
    return wiring.with_self_loops(normalised_adjacency(graph))


def player_classes(graph: Data) -> np.ndarray:
    """Numbers from 0 for players who are placed alike, and so share their common weights.

    The diagonal of the squared adjacency says how much of a player's move comes back to it through
    its neighbours. That explains most of how equilibrium gains differ across a graph.
    """
    adjacency = normalised_adjacency(graph)
    echo, degree = (adjacency * adjacency).sum(1), np.diff(adjacency.indptr)
    label = np.where(degree > 0, np.round(10 * echo + 1e-3), -1)
    return np.unique(label, return_inverse=True)[1].astype(np.int32)


def action_frame(game: Game, steps: int, knots: int) -> Frame:
    sizes = (game.num_players, game.state_dim, game.action_dim)
    return Frame(*sizes, game.horizon, steps, place_knots(steps, knots), game.device)


def build_policy(
    graph: Data,
    frame: Frame,
    architecture: Architecture,
    seed: int,
    *,
    fused: bool = True,
    factory: Factory | None = None,
    readout: wiring.Readout | None = None,
    classes: np.ndarray | None = None,
    outputs: int = 1,
) -> Policy:
    """An NTM's outputs are `readout`, one a player by default; others have `outputs` a player."""
    # Weights are drawn on the CPU, so that a seed gives the same on every device.
    with torch.device("cpu"):
        kind, depth, width = architecture.kind, architecture.depth, architecture.width
        features = (frame.in_features or 1, frame.out_features or 1)
        if architecture.is_ntm:
            closed, per_player = closed_adjacency(graph), architecture.per_player
            if readout is None:
                classes = player_classes(graph) if classes is None else classes
                everyone = np.arange(frame.players)
                readout = wiring.node_readout(closed, everyone, classes, per_player=per_player)
            circuit = wiring.build(
                closed,
                readout,
                depth=depth,
                width=width,
                in_channels=features[0],
                out_channels=features[1],
                per_player=per_player,
                read_all_layers=not architecture.paper,
            )
            _require_weights(circuit.own_size, frame, "lower depth, width or knots")
            family = PaperNTMPolicy if architecture.paper else NTMPolicy
            network = family(frame, circuit, seeds.generator(seed), fused)
            network.classes = classes
            return network
        if kind == "fnn":
            inputs, out = frame.players * features[0], outputs * features[1]
            size = frame.players * ((inputs + depth * width) * (width + out))
            _require_weights(size, frame, "use policy='ntm', whose size is linear in the graph's")
            sizes: dict[str, Any] = {"depth": depth, "width": width, "outputs": outputs}
            return DensePolicy(frame, seeds.generator(seed), direct=not architecture.paper, **sizes)
        graph, channels = graph.clone().cpu(), (features[0], outputs * features[1])
        if kind == CUSTOM:
            assert factory is not None
            return ModulePolicy(frame, lambda: Batched(factory, graph, channels), seed)
        policy = ModulePolicy(frame, lambda: Spectral(kind, graph, channels, depth, width), seed)
        policy.reach = depth
        return policy


def _require_weights(size: int, frame: Frame, remedy: str) -> None:
    # The weights, their gradient and two moments, in float32.
    needed = 16.0 * size * len(frame.knots)
    memory.require(needed, f"a policy of {size:,} weights a knot", remedy, frame.device)
