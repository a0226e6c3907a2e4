"""The last, linear layer of `NTM`."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter
from torch_geometric.typing import Adj

from pyg_ntm.nn.edge_layer import EdgeLayer, ForeignWeightsError, widened
from pyg_ntm.runtime import checks


class Readout(EdgeLayer):
    """A linear map of each node's neighbourhood, or of one player's.

    `weight` is `[E, out, in]` and `bias` is `[N, out]`. For one player they hold only the edges
    into it, in the same order, and one row.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        edge_index: Adj,
        num_nodes: int | None,
        player: int | None,
        flow: str,
        subgraphs: bool,
    ) -> None:
        super().__init__(
            in_channels, out_channels, edge_index, num_nodes, subgraphs=subgraphs, flow=flow
        )
        receivers = self._directed(self.edge_index)[1]
        self.player = None if player is None else checks.count("player", player, minimum=0)
        self._start, self._stop = 0, len(receivers)
        if self.player is not None:
            if self.player >= self.num_nodes:
                raise ValueError(f"player must be from 0 to {self.num_nodes - 1}, got {player}")
            self._start = int((receivers < self.player).sum())
            self._stop = int((receivers <= self.player).sum())
            self._fix("player_index", receivers.new_tensor(self.player))
        new = receivers.new_empty(0, dtype=torch.get_default_dtype()).new_empty
        self.weight = Parameter(new(self._stop - self._start, self.out_channels, self.in_channels))
        self.bias = Parameter(new(self.num_nodes if player is None else 1, self.out_channels))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self._draw(self.weight, self._directed(self.edge_index)[1, self._start : self._stop], 0.5)
        self.bias.zero_()

    def _unit_weights(self) -> Tensor:
        weight = self.weight.new_zeros(self.edge_index.size(1), 1, *self.weight.shape[1:])
        weight[self._start : self._stop, 0] = self.weight.detach()
        return weight

    def forward(
        self,
        x: Tensor,
        edge_index: Adj | None = None,
        edge_weight: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        signals = self.signals(x, self.in_channels, self.weight.dtype)
        edges, factors = self._edges(x, edge_index, edge_weight, batch)
        if self.player is None:
            out = self._convolve(signals, edges, factors, self.weight) + self.bias
            return out.to(self.weight.dtype).view(*x.shape[:-1], self.out_channels)

        seen = signals.index_select(1, self._directed(edges)[0, self._start : self._stop])
        if factors is not None:
            seen = seen * factors[:, self._start : self._stop, None].to(seen.dtype)
        out = torch.einsum("bei,eoi->bo", seen, widened(self.weight)) + self.bias
        # The shapes of PyG's global pooling: a `Batch` of one graph still gets its row.
        copies = x.size(-2) // self.num_nodes
        rows = (*x.shape[:-2], copies) if x.dim() == 2 or copies != 1 else x.shape[:-2]
        return out.to(self.weight.dtype).reshape(*rows, self.out_channels)

    def refuse_foreign(self, state_dict: Mapping[str, Any], prefix: str) -> None:
        super().refuse_foreign(state_dict, prefix)
        saved = state_dict.get(prefix + "player_index")
        if saved is None or saved.is_meta:
            return
        if self.player is None or self._differs("player_index", saved):
            player = round(float(saved))
            raise ForeignWeightsError(
                f"the state_dict is of player {player}, and this network has "
                f"player={self.player}: build it with player={player}"
            )
