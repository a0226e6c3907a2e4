"""The circuit by message passing: its definition, and what runs on a GPU."""

import threading

import numpy as np
import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from pyg_ntm.nn.fused.wiring import Stage, Wiring

_BUILDING = threading.Lock()  # PyG writes and imports code for a class at its first instance


class _StageConv(MessagePassing):
    """One stage, from all earlier units `[units, paths]` to its own `[rows, paths]`."""

    def __init__(self, stage: Stage, device: torch.device) -> None:
        super().__init__(aggr="add", node_dim=0)
        self.stage = stage
        target = np.repeat(np.arange(stage.rows), np.diff(stage.start))
        edge_common = stage.edge_common[:, None] + np.arange(stage.channels)
        row_common = stage.row_common[:, None] + np.arange(stage.row_size)
        self.edge_index = torch.tensor(np.stack([stage.source, target]), device=device)
        self.coupling = torch.tensor(stage.coupling[:, None], device=device)
        self.edge_common = torch.tensor(edge_common, device=device)
        self.row_common = torch.tensor(row_common, device=device)

    def forward(self, units: Tensor, common: Tensor, own: Tensor) -> Tensor:
        stage = self.stage
        weight = own[stage.own_edges].view(-1, stage.channels)
        weight = torch.addcmul(weight, self.coupling.to(own.dtype), common[self.edge_common])
        row = own[stage.own_rows].view(stage.rows, -1) + common[self.row_common]
        shift, gate = row[:, : stage.channels, None], row[:, stage.channels :, None]
        size = (len(units), stage.rows)
        inner = self.propagate(self.edge_index, x=(units, None), weight=weight, size=size) + shift
        return inner[:, 0] + (gate * inner[:, 1:].relu()).sum(1)

    def message(self, x_j: Tensor, weight: Tensor) -> Tensor:
        return weight[:, :, None] * x_j[:, None]


class Reference:
    def __init__(self, wiring: Wiring, device: torch.device) -> None:
        with torch.inference_mode(False), _BUILDING:
            self.stages = [_StageConv(stage, device) for stage in wiring.stages]

    def __call__(self, units: Tensor, common: Tensor, own: Tensor) -> Tensor:
        """From inputs `[inputs, paths]` to outputs `[outputs, paths]`."""
        return self.stages[-1](self._hidden(units, common, own), common, own)

    def _hidden(self, units: Tensor, common: Tensor, own: Tensor) -> Tensor:
        for stage in self.stages[:-1]:
            units = torch.cat([units, stage(units, common, own)])
        return units

    def gram(self, units: Tensor, common: Tensor, own: Tensor, outputs: int, reads: int) -> Tensor:
        """Each class's Gram matrix of the features that the readout's common weights multiply."""
        units, conv = self._hidden(units, common, own), self.stages[-1]
        (source, target), rows = conv.edge_index, conv.stage.rows
        group = conv.edge_common[:, 0] - conv.stage.common_edges.start
        feature = group // (outputs * reads) % 2 * reads + group % reads
        features = units.new_zeros((2 * reads + 1) * rows, units.shape[1])
        features.index_add_(0, feature * rows + target, conv.coupling * units[source])
        features[-rows:] = 1
        features = features.view(2 * reads + 1, rows // outputs, outputs, -1)[:, :, 0]
        by_row = torch.einsum("frp,grp->rfg", features, features)
        kinds = conv.stage.common_rows
        sums = by_row.new_zeros((kinds.stop - kinds.start) // outputs, *by_row.shape[1:])
        return sums.index_add_(0, (conv.row_common[::outputs, 0] - kinds.start) // outputs, by_row)
