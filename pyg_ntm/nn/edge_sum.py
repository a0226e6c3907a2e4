"""A linear layer with its own weight on every edge, for many paths at once."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag
from torch_geometric.nn import MessagePassing

from pyg_ntm.runtime import modes


class EdgeSum(MessagePassing):
    r"""The NTM's linear layer, over any edges, such as those from each player's ball.

    .. math:: y_i = \sum_{j \to i} w_{ji}\,x_j

    Args:
        edge_index: The edges ``(j, i)``, sorted by ``i`` and then by ``j``.
        size: The numbers of sources and of targets.

    Shapes:
        ``x`` is ``[sources, paths]``, ``weight`` is ``[edges]``, the result ``[targets, paths]``.
    """

    edge_index: Tensor

    def __init__(self, edge_index: Tensor, size: tuple[int, int]) -> None:
        super().__init__(aggr="sum", node_dim=0)
        self.size = size
        self.register_buffer("edge_index", edge_index)
        self._bags: dict[tuple[torch.device, bool], tuple[Tensor, Tensor, Tensor | None]] = {}

    def forward(self, x: Tensor, weight: Tensor) -> Tensor:
        if len(weight) == self.size[0] * self.size[1]:
            return weight.view(self.size[1], self.size[0]) @ x
        if modes.is_plain(x) and not weight.requires_grad and x.numel():
            return _Fused.apply(x, weight, self, False)
        edges = self.edge_index.to(x.device, torch.long)
        return self.propagate(edges, x=(x, None), weight=weight, size=self.size)

    def message(self, x_j: Tensor, weight: Tensor) -> Tensor:
        return weight[:, None] * x_j

    def fused(self, x: Tensor, weight: Tensor, backwards: bool) -> Tensor:
        """The same sum, or its transpose, without a tensor of messages."""
        if (x.device, backwards) not in self._bags:
            with torch.inference_mode(False):
                source, target = self.edge_index.to(x.device, torch.int32)
                order = None
                if backwards:
                    sorted_sources, order = source.sort(stable=True)
                    source, target, order = target[order], sorted_sources, order.int()
                targets = torch.arange(self.size[not backwards], device=x.device, dtype=torch.int32)
                starts = torch.searchsorted(target.contiguous(), targets).int()
            self._bags[x.device, backwards] = source.contiguous(), starts, order
        source, starts, order = self._bags[x.device, backwards]
        weight = weight if order is None else weight.index_select(0, order)
        table = x.detach().contiguous()
        return embedding_bag(source, table, starts, mode="sum", per_sample_weights=weight)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, layer: EdgeSum, backwards: bool) -> Tensor:
        ctx.rest = weight, layer, not backwards
        return layer.fused(x, weight, backwards)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        if not modes.is_plain(grad):
            weight, layer, backwards = ctx.rest
            source, target = layer.edge_index.to(grad.device, torch.long).roll(int(backwards), 0)
            total = grad.new_zeros(layer.size[not backwards], grad.shape[1])
            return total.index_add(0, target, weight[:, None] * grad[source]), None, None, None
        return _Fused.apply(grad, *ctx.rest), None, None, None
