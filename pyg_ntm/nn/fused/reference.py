"""The circuit by message passing: its definition, and what runs on a GPU."""

import threading

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from pyg_ntm.graphs.sparse_product import SparseProduct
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
        return self.stages[-1](self.hidden(units, common, own), common, own)

    def hidden(self, units: Tensor, common: Tensor, own: Tensor) -> Tensor:
        """The inputs, followed by all hidden units."""
        for stage in self.stages[:-1]:
            units = torch.cat([units, stage(units, common, own)])
        return units


class Gram:
    """Each class's Gram matrix of the features that the readout's common weights multiply.

    They are the `reads` units of a row's own node, their sums over its neighbours, and a constant.
    """

    def __init__(self, readout: Stage, outputs: int, reads: int) -> None:
        classes = (readout.row_common[::outputs] - readout.common_rows.start) // outputs
        place = np.argsort(np.argsort(classes, kind="stable"))  # with each class's rows together
        row, output = np.divmod(np.repeat(np.arange(readout.rows), np.diff(readout.start)), outputs)
        group = readout.edge_common - readout.common_edges.start
        feature = group // (outputs * reads) % 2 * reads + group % reads
        entries = (
            readout.coupling * (output == 0),
            (feature * len(place) + place[row], readout.source),
        )
        shape = (2 * reads + 1) * len(place), readout.first_unit
        self._features = SparseProduct(sp.csr_array(entries, shape))
        self._sizes, self._rows = np.bincount(classes).tolist(), len(place)

    def __call__(self, units: Tensor) -> Tensor:
        """From the values `[units, paths]` of the inputs and the hidden units."""
        features = self._features(units.t()).t().unflatten(0, (-1, self._rows))
        features[-1] = 1
        by_class = (part.flatten(1) for part in features.split(self._sizes, 1))
        return torch.stack([part @ part.T for part in by_class])
