"""The expressivity theorem's construction: an NTM whose layers iterate a best response.

See Hu, Long and Zhou, "Finite-Agent Stochastic Differential Games on Large Graphs: II.
Graph-Based Architectures".
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyg_ntm.nn import adjacency, graph_check
from pyg_ntm.nn.ntm import NTM
from pyg_ntm.runtime import checks

__all__ = ["BestResponse", "error_bound", "unroll"]


@dataclass(frozen=True)
class BestResponse:
    r"""Each player's best response in a static game, as a ReLU network with one hidden layer.

    .. math::
        A_p(x, a) = \sum_{r=1}^{M} \beta_{pr} \odot \mathrm{ReLU} \left( \eta_{pr} +
        \gamma_{pr,p} \, x_p +
        \sum_{q \in N(p)} (\gamma_{pr,q} \, x_q + \kappa_{pr,q} \, a_q) \right)

    Args:
        edge_index: ``[2, E]``, from the player seen to the player who responds, in any order,
            without self-loops or repeats.
        own_state: :math:`\gamma_{pr,p}`, ``[N, M, action_dim, state_dim]``.
        neighbour_state: :math:`\gamma_{pr,q}`, ``[E, M, action_dim, state_dim]``.
        neighbour_action: :math:`\kappa_{pr,q}`, ``[E, M, action_dim, action_dim]``.
        shift: :math:`\eta`, ``[N, M, action_dim]``.
        gate: :math:`\beta`, ``[N, M, action_dim]``.
    """

    edge_index: Tensor
    own_state: Tensor
    neighbour_state: Tensor
    neighbour_action: Tensor
    shift: Tensor
    gate: Tensor

    def __post_init__(self) -> None:
        if self.own_state.dim() != 4:
            raise ValueError(
                f"own_state must be [N, M, action_dim, state_dim], got {list(self.own_state.shape)}"
            )
        nodes, width, actions, states = self.own_state.shape
        edges = adjacency.unpack(self.edge_index)[0]
        if adjacency.canonical(edges, nodes)[0].size(1) != edges.size(1) + nodes:
            raise ValueError("edge_index has self-loops or repeats: list each neighbour once")
        expected = {
            "neighbour_state": [edges.size(1), width, actions, states],
            "neighbour_action": [edges.size(1), width, actions, actions],
            "shift": [nodes, width, actions],
            "gate": [nodes, width, actions],
        }
        for name, shape in expected.items():
            if list(getattr(self, name).shape) != shape:
                raise ValueError(f"{name} must be {shape}, got {list(getattr(self, name).shape)}")


@torch.no_grad()
def unroll(response: BestResponse, depth: int, *, player: int | None = None) -> NTM:
    """Build the NTM that starts from zero actions and applies ``response`` ``depth - 1`` times.

    A node's hidden vector is its state followed by its action. Two units carry the state through
    each layer unchanged, as ReLU(x) - ReLU(-x), so the width is at least 2.

    Args:
        response: The players' best responses.
        depth: The network's depth.
        player: The one player to read out. By default every player has an output.
    """
    nodes, width, actions, states = response.own_state.shape
    edges = adjacency.unpack(response.edge_index)[0].to(response.own_state.device)
    # Building a network draws weights, which is no reason to move the user's random state.
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        sizes = states, states + actions, actions
        model = NTM(*sizes, edges.cpu(), nodes, depth=depth, width=max(width, 2), player=player)
    model.to(response.own_state)
    for parameter in model.parameters():
        parameter.zero_()

    own = model.readout.edge_index
    loops, slots = own[0] == own[1], graph_check.edge_slots(own, edges, nodes, 1)
    state, action = slice(states), slice(states, None)
    identity = torch.eye(states + actions).to(response.own_state)

    assert model.input_weight is not None
    model.input_weight.copy_(identity[:, state])
    for conv in model._layers()[:-1]:
        for unit, sign in enumerate((1, -1)):
            conv.weight[loops, unit, state, state] = sign * identity[state, state]
            conv.gate[:, unit, state] = sign
        conv.weight[loops, :width, action, state] = response.own_state
        conv.weight[slots, :width, action, state] = response.neighbour_state
        conv.weight[slots, :width, action, action] = response.neighbour_action
        conv.shift[:, :width, action] = response.shift
        conv.gate[:, :width, action] = response.gate
    model.readout.weight[loops if player is None else loops[own[1] == player]] = identity[action]
    return model


def error_bound(delta: float, rho: float, depth: int, size: float | Tensor) -> float | Tensor:
    r"""The theorem's bound :math:`\delta / (1 - \rho) + \rho^{K-1} \|\phi(x)\|_\infty`.

    Args:
        delta: The largest error of the :class:`BestResponse` against the game's true one.
        rho: The factor by which the true best response contracts, in the maximum norm.
        depth: The network's depth :math:`K`.
        size: The largest equilibrium action :math:`\|\phi(x)\|_\infty` at the state :math:`x`.
    """
    if not 0 <= rho < 1:
        raise ValueError(f"rho must be from 0 to below 1, as the response must contract, got {rho}")
    if not delta >= 0:
        raise ValueError(f"delta must not be negative, got {delta}")
    return delta / (1 - rho) + rho ** (checks.count("depth", depth) - 1) * size
