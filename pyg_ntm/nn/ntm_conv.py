"""One NTM layer."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import Identity, Parameter
from torch_geometric.nn import Aggregation
from torch_geometric.nn.inits import reset
from torch_geometric.nn.resolver import activation_resolver
from torch_geometric.typing import Adj

from pyg_ntm.nn.edge_layer import EdgeLayer, nodes_last
from pyg_ntm.nn.lazy import LAZY, LazyInput
from pyg_ntm.runtime import checks

_BFLOAT16_DIGITS = 8


class NTMConv(EdgeLayer, LazyInput):
    r"""A graph layer with its own weights for each node and each edge of one fixed graph.

    It is the hidden layer of Hu, Long and Zhou, "Finite-Agent Stochastic Differential Games on
    Large Graphs: II. Graph-Based Architectures":

    .. math::
        x'_p = b_p + \sum_{r=1}^{M} g_{pr} \odot \sigma \left( h_{pr} +
        \sum_{q \in N(p) \cup \{p\}} W_{pr,q} \, x_q \right)

    where :math:`N(p)` holds the sources of the edges into :math:`p`.

    Args:
        in_channels: Size of each node's input, or ``-1`` to take it from the first input.
        out_channels: Size of each node's output.
        edge_index: The graph, as ``[2, E]`` indices, an ``EdgeIndex`` or a transposed sparse
            adjacency, of which only the pattern counts. Self-loops are added and repeats merged.
        num_nodes: Number of nodes. By default the adjacency's size or the largest index plus
            one, so pass it if the last nodes have no edges.
        width: The number :math:`M` of units for each output.
        act: The activation :math:`\sigma`: a name that PyG knows, a callable, or ``None``.
        act_kwargs: Arguments for an activation given by name.
        bias: Whether to learn :math:`b`.
        skip: Whether to add :math:`x_p` to the output. It needs equal input and output sizes.
        aggr: What takes the place of the inner sum: any PyG aggregation that keeps the number of
            channels, such as ``"mean"`` or ``"max"``.
        subgraphs: Whether :meth:`forward` takes any subset of the graph's edges, as from
            ``dropout_edge``. A missing edge has weight 0, but a self-loop is never missing.
        node_dim: The axis of ``x`` that holds the nodes. The last one holds the channels.
        **kwargs: ``flow`` and ``aggr_kwargs``, as for any ``MessagePassing`` layer.

    Attributes:
        edge_index (torch.Tensor): ``[2, E]``, the edges and all self-loops, sorted by the node
            that receives and then by the node that sends.
        weight (torch.Tensor): :math:`W`, ``[E, width, out_channels, in_channels]``, in the order
            of the layer's ``edge_index``.
        shift (torch.Tensor): :math:`h`, ``[N, width, out_channels]``.
        gate (torch.Tensor): :math:`g`, ``[N, width, out_channels]``.
        bias (torch.Tensor): :math:`b`, ``[N, out_channels]``, or ``None``.
    """

    weight: Parameter
    shift: Parameter
    gate: Parameter
    bias: Parameter | None
    _node_axis = -2  # `node_dim` is PyG's name for the axis of the nodes within `propagate`

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        edge_index: Adj,
        num_nodes: int | None = None,
        *,
        width: int = 3,
        act: str | Callable[[Tensor], Tensor] | None = "relu",
        act_kwargs: dict[str, Any] | None = None,
        bias: bool = True,
        skip: bool = False,
        aggr: str | list[str] | Aggregation = "sum",
        subgraphs: bool = False,
        node_dim: int = -2,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            in_channels, out_channels, edge_index, num_nodes, aggr, subgraphs, **kwargs
        )
        self.width = checks.count("width", width)
        self.skip, self._biased, self._node_axis = skip, bias, node_dim
        if not (act is None or isinstance(act, str) or callable(act)) or isinstance(act, type):
            raise ValueError(f"act must be a name such as 'relu', a function or None, got {act!r}")
        self.act = activation_resolver(Identity() if act is None else act, **(act_kwargs or {}))
        self._make_parameters(self.edge_index.device)
        self.reset_parameters()

    def _shapes(self, in_channels: int) -> dict[str, tuple[int, ...] | None]:
        if self.skip and in_channels not in (LAZY, self.out_channels):
            raise ValueError(
                f"skip adds the input to the output, so in_channels ({in_channels}) must equal "
                f"out_channels ({self.out_channels})"
            )
        units = self.width, self.out_channels
        return {
            "weight": (self.edge_index.size(1), *units, in_channels),
            "shift": (self.num_nodes, *units),
            "gate": (self.num_nodes, *units),
            "bias": (self.num_nodes, self.out_channels) if self._biased else None,
        }

    def _unit_weights(self) -> Tensor:
        return self.weight

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new weights, scaled so that a hub's output is as large as a leaf's."""
        super().reset_parameters()
        reset(self.act)
        if self.in_channels != LAZY:
            self._draw_parameters()

    def _draw_parameters(self) -> None:
        # A shift beyond the sums' spread starts nearly every unit alive, yet near enough to its
        # kink to reach it. A narrow layer has few units to lose, so its spread starts smaller.
        spread = min(0.15 * self.in_channels**0.5, 0.6)
        self._draw(self.weight, self._directed(self.edge_index)[1], spread)
        shift, gate = _cancelling_in_bfloat16(4 / 3 * spread, self.width**-0.5, self.width)
        self.shift.fill_(shift)
        self.gate.fill_(gate)
        if self.bias is not None:
            self.bias.copy_(-(self.gate * self.shift).sum(1))

    def forward(
        self,
        x: Tensor,
        edge_index: Adj | None = None,
        edge_weight: Tensor | None = None,
        batch: Tensor | None = None,
        lambda_max: Tensor | float | None = None,
    ) -> Tensor:
        """Apply the layer. The arguments are those of ``ChebConv``, and so of ``GCNConv``.

        Args:
            x: ``[N, F]``, ``[B, N, F]``, or the ``[B * N, F]`` of a ``Batch`` of copies of the
                graph. There may be more leading dimensions.
            edge_index: Optional, since the layer holds its graph. If given, it must be that graph
                (once for each copy in a ``Batch``), in any order, with or without self-loops.
                Beside ``[B, N, F]`` it may be the graph once, or a ``Batch``'s B copies.
                With ``subgraphs`` it may be any part of that.
            edge_weight: A factor on the message of each edge in ``edge_index``. A sparse
                adjacency's values act likewise. Self-loops that are not listed have factor 1.
            batch: The copy that each node belongs to. Not needed.
            lambda_max: Ignored, since the layer has no Laplacian to rescale.

        Returns:
            A tensor shaped like ``x``, with ``out_channels`` features.

        Raises:
            ValueError: If ``x`` or ``edge_index`` is of another graph.
        """
        x = nodes_last(x, self._node_axis)
        self._meet(x)
        signals = self.signals(x, self.in_channels, self.weight.dtype)
        edges, factors = self._edges(x, edge_index, edge_weight, batch)
        weight = self.weight.flatten(1, 2)
        out = self._convolve(signals, edges, factors, weight, self.shift, self.gate, self.act)
        if self.bias is not None:
            out = out + self.bias
        if self.skip:
            out = out + signals
        out = out.to(self.weight.dtype).view(*x.shape[:-1], self.out_channels)
        return out if self._node_axis == -2 else out.movedim(-2, self._node_axis)

    def __repr__(self) -> str:
        sizes = f"{self.in_channels}, {self.out_channels}, num_nodes={self.num_nodes}"
        return f"{type(self).__name__}({sizes}, width={self.width})"


def _cancelling_in_bfloat16(shift: float, gate: float, width: int) -> tuple[float, float]:
    """A shift and a gate within 4% of these, such that bfloat16 holds both, and the bias too.

    The bias cancels `width * gate * shift`. Its rounding error would be the same at every node, and
    several per cent of a deep network's small first output.
    """

    def rounded(value: float) -> float:
        fraction, exponent = math.frexp(value)
        return math.ldexp(round(fraction * 2**_BFLOAT16_DIGITS), exponent - _BFLOAT16_DIGITS)

    gate = rounded(gate)
    shifts = [rounded(shift * (1 + k / 2**_BFLOAT16_DIGITS)) for k in range(-9, 10)]
    return min(shifts, key=lambda s: abs(rounded(width * gate * s) - width * gate * s)), gate
