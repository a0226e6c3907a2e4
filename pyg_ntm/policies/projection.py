"""The linear layers that turn all players' states into each player's few features."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pyg_ntm.model.boundaries import LogTransform
from pyg_ntm.nn.edge_sum import EdgeSum
from pyg_ntm.nn.gabor_net import NET, Features, GaborWeights
from pyg_ntm.runtime import memory


@dataclass(frozen=True)
class Projection:
    """From states to `Features`: a logarithm where one is needed, a unit, and two linear layers.

    The layers read the N nodes and, after them, the k means over `groups` of nodes.
    """

    transform: LogTransform  # of tensors [N, d, 1], as are the next two
    centre: Tensor
    scale: Tensor
    groups: Tensor  # [k, N]
    node_layer: EdgeSum
    node_weight: Tensor
    edge_layer: EdgeSum
    edge_weight: Tensor
    owner: Tensor
    share: Tensor

    @cached_property
    def has_logarithms(self) -> bool:
        return bool(self.transform.logged.any())

    @property
    def size(self) -> int:
        """How many features a node has."""
        return self.node_layer.size[1] // len(self.centre)

    @cached_property
    def first_edges(self) -> list[int]:
        """Where each player's edges begin, and where the last one's end."""
        players = torch.arange(len(self.centre) + 1, device=self.owner.device)
        return torch.searchsorted(self.owner, players).tolist()

    def standardised(self, x: Tensor) -> Tensor:
        """Of `[N, d, paths]`."""
        y = self.transform(x) if self.has_logarithms else x
        return (y - self.centre.to(x)) / self.scale.to(x)

    def with_means(self, y: Tensor, power: int = 1) -> Tensor:
        """`[N, ...]` and its means over the groups, as rows. Variances take `power` 2."""
        if len(self.groups):
            y = torch.cat([y, torch.tensordot(self.groups.to(y) ** power, y, 1)])
        return y.flatten(0, 1)

    def __call__(self, y: Tensor, edges: bool = True) -> Features:
        """Of standardised states."""
        rows, paths, owner = self.with_means(y), y.shape[2], self.owner.to(y.device)
        node = self.node_layer(rows, self.node_weight.to(y)).unflatten(0, (len(y), -1))
        edge = y.new_empty(len(owner), 0, paths)
        if edges and len(owner):
            edge = self.edge_layer(rows, self.edge_weight.to(y)).unflatten(0, (len(owner), -1))
        return Features(node, edge, owner, self.share.to(y))

    def blocks(self, node_size: int, edge_size: int, multiple: int = 1) -> list[slice]:
        """Ranges of players whose work fits a cache, if a node and an edge take so many numbers."""
        players = len(self.centre)
        total = players * node_size + len(self.owner) * edge_size
        count = -(-total // memory.batch_elements(self.centre.device))
        count = max(1, min(players, -(-count // multiple) * multiple))
        return [slice(players * k // count, players * (k + 1) // count) for k in range(count)]

    def split(self, features: Features, blocks: Sequence[slice]) -> Iterator[Features]:
        """The features of each of `blocks`, which cover the players in order."""
        if len(blocks) == 1:
            yield features
            return
        counts = [self.first_edges[b.stop] - self.first_edges[b.start] for b in blocks]
        nodes = features.node.split([block.stop - block.start for block in blocks])
        edges = (part.split(counts) for part in features[1:4])  # type: ignore[union-attr]
        for block, node, edge, owner, share in zip(blocks, nodes, *edges, strict=True):
            yield Features(node, edge, owner - block.start, share)

    def evaluate(self, features: Features, weights: GaborWeights) -> Tensor:
        """`[N, out, paths]`."""
        weights, paths = weights.to(features.node), features.node.shape[2]
        on_a_node = weights.node_units.shape[1] + weights.linear[0].numel()
        blocks = self.blocks(paths * on_a_node, paths * weights.edge_units.shape[1])
        if len(blocks) == 1:
            return NET(features, weights)
        parts = zip(self.split(features, blocks), blocks, strict=True)
        return torch.cat([NET(part, weights.of(block)) for part, block in parts])
