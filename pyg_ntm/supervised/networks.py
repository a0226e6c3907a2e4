"""Stacked networks: many independent copies in one module.

Every parameter has the runs in front, and `forward` takes `[runs, N, samples]` to
`[runs, samples]`. Run `i` draws its first weights from `generators[i]` alone.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import add_self_loops, sort_edge_index, to_dense_adj

from pyg_ntm.supervised import kernels

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {"relu": torch.relu_, "tanh": torch.tanh_}

Generators = Sequence[np.random.Generator]


def _uniform(
    generators: Generators,
    shape: tuple[int, ...],
    bound: float | np.ndarray,
    centre: float | np.ndarray = 0,
) -> nn.Parameter:
    draws = np.stack([generator.uniform(-1, 1, shape) for generator in generators])
    return nn.Parameter(torch.tensor(centre + bound * draws, dtype=torch.float32))


class Linear(nn.Module):
    """`torch.nn.Linear`, with its default initialisation, on `[runs, features, samples]`."""

    def __init__(self, generators: Generators, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = _uniform(generators, (outputs, inputs), inputs**-0.5)
        self.bias = _uniform(generators, (outputs, 1), inputs**-0.5)

    def forward(self, x: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, self.weight, x)


class StackedFNN(nn.Module):
    """A fully connected network with `depth - 1` hidden layers."""

    def __init__(
        self, generators: Generators, nodes: int, *, depth: int, width: int, act: str
    ) -> None:
        super().__init__()
        self.act = act
        sizes = [nodes, *[width] * (depth - 1)]
        self.layers = nn.ModuleList(Linear(generators, *io) for io in itertools.pairwise(sizes))
        self.readout = Linear(generators, sizes[-1], 1)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.layers:
            x = ACTIVATIONS[self.act](layer(x))
        return self.readout(x).squeeze(1)


class NTMLayer(nn.Module):
    """One layer of the one-dimensional NTM, computed at the nodes `outputs` only.

    `inputs` lists the nodes that these see, which are the rows that `forward` expects.
    """

    inputs: Tensor
    source: Tensor
    target: Tensor
    start: Tensor

    def __init__(
        self, generators: Generators, edge_index: Tensor, outputs: Tensor, width: int, act: str
    ) -> None:
        super().__init__()
        self.act = act
        edges = edge_index[:, torch.isin(edge_index[1], outputs)]
        edges = sort_edge_index(edges, sort_by_row=False)
        inputs, source = edges[0].unique(return_inverse=True)
        _, target, degree = edges[1].unique(return_inverse=True, return_counts=True)
        self.register_buffer("inputs", inputs)
        self.register_buffer("source", source)
        self.register_buffer("target", target)
        self.register_buffer("start", torch.cat([degree.new_zeros(1), degree.cumsum(0)]))

        # Most units start active, with their kinks near the data, and gates of either sign can
        # bend the output either way. Units drawn around zero are now and then all dead.
        units = len(outputs), width
        fan_in = degree[target, None].numpy()
        self.weight = _uniform(generators, (len(source), width), 0.3 / np.sqrt(fan_in))
        self.shift = _uniform(generators, units, 0.1, centre=0.25)
        self.gate = _uniform(generators, units, 0.2, centre=0.5 * (-1) ** np.arange(width))
        at_zero = self.gate * ACTIVATIONS[act](self.shift.clone())
        self.bias = nn.Parameter(-at_zero.detach().sum(2))

    def forward(self, x: Tensor) -> Tensor:
        if kernels.can_fuse(x, self.act):
            weights = self.weight, self.shift, self.gate, self.bias
            return kernels.gated_layer(self.start, self.source, x, *weights)
        runs, nodes, width = self.gate.shape
        dense = x.new_zeros(runs, nodes, len(self.inputs), width)
        dense[:, self.target, self.source] = self.weight
        units = torch.baddbmm(self.shift.view(runs, -1, 1), dense.mT.flatten(1, 2), x)
        units = ACTIVATIONS[self.act](units).view(runs, nodes, width, -1)
        return (self.gate[..., None] * units).sum(2) + self.bias[..., None]


class StackedNTM(nn.Module):
    """The one-dimensional NTM of one player, without the weights that cannot reach its output."""

    inputs: Tensor

    def __init__(
        self, generators: Generators, graph: Data, *, depth: int, width: int, act: str, player: int
    ) -> None:
        super().__init__()
        edge_index, _ = add_self_loops(graph.edge_index, num_nodes=graph.num_nodes)
        nodes = edge_index[0, edge_index[1] == player].unique()
        self.readout = Linear(generators, len(nodes), 1)
        self.layers = nn.Sequential()
        for _ in range(depth - 1):
            layer = NTMLayer(generators, edge_index, nodes, width, act)
            self.layers.insert(0, layer)
            nodes = layer.inputs
        self.register_buffer("inputs", nodes)

    def forward(self, x: Tensor) -> Tensor:
        if len(self.inputs) < x.shape[1]:
            x = x.index_select(1, self.inputs)
        return self.readout(self.layers(x)).squeeze(1)


class StackedSpectral(nn.Module):
    """`depth - 1` convolutions with features `1, width, ..., width, 1`, then a dense readout.

    A convolution is `act(sum_k filters[k] @ z @ W_k + b)`. As in PyG's layers, `W_k` starts
    Glorot-uniform and `b` at zero.
    """

    filters: Tensor

    def __init__(
        self, generators: Generators, filters: Tensor, *, depth: int, width: int, act: str
    ) -> None:
        super().__init__()
        self.act = act
        self.register_buffer("filters", filters.float())
        sizes = list(itertools.pairwise([1, *[width] * (depth - 2), 1]))
        self.weights = nn.ParameterList(
            _uniform(generators, (len(filters), outputs, inputs), math.sqrt(6 / (inputs + outputs)))
            for inputs, outputs in sizes
        )
        self.biases = nn.ParameterList(
            torch.zeros(len(generators), size).float() for _, size in sizes
        )
        self.readout = Linear(generators, filters.shape[-1], 1)

    def forward(self, x: Tensor) -> Tensor:
        if len(self.weights) == 2 and kernels.can_fuse(x, self.act):
            return self.readout(self._fused(x)).squeeze(1)
        z = x[:, None]
        for weight, bias in zip(self.weights, self.biases, strict=True):
            # The filters go on whichever side has fewer features.
            if weight.shape[2] < weight.shape[3]:
                mixed = torch.einsum("rkoi,riqs->rkoqs", weight, z)
                z = torch.einsum("kpq,rkoqs->rops", self.filters, mixed)
            else:
                filtered = torch.einsum("kpq,riqs->rkips", self.filters, z)
                z = torch.einsum("rkoi,rkips->rops", weight, filtered)
            z = ACTIVATIONS[self.act](z + bias[..., None, None])
        return self.readout(z[:, 0]).squeeze(1)

    def _fused(self, x: Tensor) -> Tensor:
        runs, nodes, samples = x.shape
        filters, first, second = self.filters, self.weights[0][..., 0], self.weights[1][:, :, 0]
        if len(filters) == 1:  # the kernel takes two filters, so the second one is zero
            filters = nn.functional.pad(filters, (0, 0, 0, 0, 0, 1))
            first, second = (nn.functional.pad(w, (0, 0, 0, 1)) for w in (first, second))
        filtered = torch.bmm(filters.flatten(0, 1).expand(runs, -1, -1), x).view(runs, 2, -1)
        mixed = kernels.wide_layer(filtered, first.mT, self.biases[0], second)
        side_by_side = filters.transpose(0, 1).flatten(1).expand(runs, -1, -1)
        z = torch.baddbmm(self.biases[1][..., None], side_by_side, mixed.view(runs, -1, samples))
        return z.relu_()


def chebyshev_filters(laplacian: Tensor) -> Tensor:
    """The first two Chebyshev polynomials of the Laplacian, with its spectrum scaled to [-1, 1]."""
    identity = torch.eye(len(laplacian), dtype=laplacian.dtype)
    return torch.stack([identity, 2 * laplacian / torch.linalg.eigvalsh(laplacian)[-1] - identity])


def kipf_filters(graph: Data) -> Tensor:
    """The normalised adjacency matrix with self-loops, as `GCNConv` forms it."""
    edges = gcn_norm(graph.edge_index, graph.edge_weight.detach(), graph.num_nodes)
    return to_dense_adj(edges[0], edge_attr=edges[1], max_num_nodes=graph.num_nodes)
