"""PyG modules as policies: Chebyshev and Kipf networks, and the user's own."""

import copy
import inspect
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.stateless import _reparametrize_module
from torch_geometric.data import Data
from torch_geometric.nn import ChebConv, GCNConv
from torch_geometric.nn.conv.gcn_conv import gcn_norm

from pyg_ntm.graphs import as_graph
from pyg_ntm.graphs.laplacian import largest_eigenvalue
from pyg_ntm.policies.base import Frame, Policy

Factory = Callable[..., nn.Module]
# A call lends its weights to a module that all threads share.
_LENDING = threading.RLock()


class _FixedChebConv(ChebConv):
    """`ChebConv` on one graph, whose scaled Laplacian is worked out once."""

    def __init__(self, in_channels: int, out_channels: int, graph: Data, largest: float) -> None:
        super().__init__(in_channels, out_channels, K=2)
        weight = graph.edge_weight.detach().float()
        index, norm = super().__norm__(
            graph.edge_index, graph.num_nodes, weight, "sym", torch.tensor(largest), weight.dtype
        )
        self.register_buffer("index", index)
        self.register_buffer("norm", norm)

    def __norm__(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        return self.index, self.norm


class Spectral(nn.Module):
    """Graph convolutions that all players share, then a linear readout for each player."""

    def __init__(self, kind: str, graph: Data, sizes: tuple[int, int], depth: int, width: int):
        super().__init__()
        graph = as_graph(graph, directed=False) if "directed" in graph else graph
        fan_ins = [sizes[0], *[width] * (depth - 1)]
        index, weight = gcn_norm(
            graph.edge_index, graph.edge_weight.detach().float(), graph.num_nodes
        )
        self.register_buffer("index", index)
        self.register_buffer("weight", weight)
        if kind == "cheb":
            largest = largest_eigenvalue(graph) or 2.0  # with no edge, any scale will do
            self.convs = nn.ModuleList(_FixedChebConv(n, width, graph, largest) for n in fan_ins)
        else:
            self.convs = nn.ModuleList(GCNConv(n, width, normalize=False) for n in fan_ins)
        self.readout = nn.Parameter(torch.zeros(sizes[0] + depth * width, sizes[1]))
        self.own_readout = nn.Parameter(torch.zeros(graph.num_nodes, *self.readout.shape))
        self.bias = nn.Parameter(torch.zeros(graph.num_nodes, sizes[1]))

    def forward(self, x: Tensor) -> Tensor:
        layers = [x]
        for conv in self.convs:
            layers.append(nn.functional.leaky_relu(conv(layers[-1], self.index, self.weight), 0.5))
        readout = self.readout + 0.3 * self.own_readout
        features = torch.cat(layers, -1).transpose(0, 1)
        return torch.baddbmm(self.bias[:, None], features, readout).transpose(0, 1)


class Batched(nn.Module):
    """Calls the user's module as PyG does: on a batch of disjoint copies of the graph."""

    index: Tensor

    def __init__(self, factory: Factory, graph: Data, sizes: tuple[int, int]) -> None:
        super().__init__()
        required = [
            parameter
            for parameter in inspect.signature(factory).parameters.values()
            if parameter.default is parameter.empty
            and parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        ]
        if len(required) not in (2, 3):
            raise ValueError(
                "a policy factory takes (in_channels, out_channels) or "
                "(in_channels, out_channels, edge_index), and returns a torch.nn.Module"
            )
        self.module = factory(*(*sizes, graph.edge_index)[: len(required)])
        if not isinstance(self.module, nn.Module):
            raise ValueError(f"the policy factory returned {type(self.module).__name__}, no Module")
        self.out_channels = sizes[1]
        self.register_buffer("index", graph.edge_index)
        self._tiled = graph.edge_index

    def forward(self, x: Tensor) -> Tensor:
        paths, players, _ = x.shape
        if self._tiled.shape[1] != paths * self.index.shape[1] or self._tiled.device != x.device:
            offsets = players * torch.arange(paths, device=x.device)
            self._tiled = (self.index[:, None] + offsets[:, None]).flatten(1)
        out = self.module(x.flatten(0, 1), self._tiled)
        if out.shape != (paths * players, self.out_channels):
            raise ValueError(
                f"the policy's module must return [nodes, {self.out_channels}], "
                f"got {list(out.shape)} for {paths * players} nodes"
            )
        return out.unflatten(0, (paths, players))


class ModulePolicy(Policy):
    """Runs a module with weights taken from the flat vector. A node may have several outputs."""

    def __init__(self, frame: Frame, make: Callable[[], nn.Module], seed: int) -> None:
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.default_generator.manual_seed(seed)
            module = make().float().eval()  # no dropout: a strategy is a function of the state
            module(torch.zeros(1, frame.players, frame.in_features or 1, dtype=torch.float32))
        trained = {n: p for n, p in module.named_parameters() if p.requires_grad}
        if not trained:
            raise ValueError("the policy's module has no parameter to train")
        self._shapes = {name: parameter.shape for name, parameter in trained.items()}
        self._modules = {(torch.device("cpu"), torch.float32): module}
        own = torch.cat([parameter.detach().flatten() for parameter in trained.values()])
        super().__init__(frame, own.new_zeros(0), own)

    def network(self, x: Tensor, common: Tensor, own: Tensor) -> Tensor:
        parts = own.split([shape.numel() for shape in self._shapes.values()])
        weights = {n: p.view(s) for (n, s), p in zip(self._shapes.items(), parts, strict=True)}
        with _LENDING:
            if (x.device, x.dtype) not in self._modules:
                first = next(iter(self._modules.values()))
                self._modules[x.device, x.dtype] = copy.deepcopy(first).to(x.device, x.dtype)
            module = self._modules[x.device, x.dtype]
            # What `torch.func.functional_call` does, which refuses to be traced.
            with _reparametrize_module(module, weights, tie_weights=True):
                out = module(x)
        return out.flatten(1).unflatten(1, (-1, self.frame.out_features or 1))
