"""The whole NTM architecture."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import ModuleList, Parameter
from torch_geometric.typing import Adj

from pyg_ntm.nn.edge_layer import nodes_last, widened
from pyg_ntm.nn.lazy import LAZY, LazyInput, count_or_lazy
from pyg_ntm.nn.ntm_conv import NTMConv
from pyg_ntm.nn.readout import Readout
from pyg_ntm.runtime import checks


class NTM(LazyInput):
    r"""The NTM network: an input map at each node, :class:`NTMConv` layers and a linear readout.

    .. math::
        z^{(1)}_p = W_{\mathrm{in},p} \, x_p + b_{\mathrm{in},p}, \quad
        z^{(k+1)} = \mathrm{NTMConv}(z^{(k)}), \quad
        y_p = b_{\mathrm{out},p} + \sum_{q \in N(p) \cup \{p\}} W_{\mathrm{out},pq} \, z^{(K)}_q

    With one input and one hidden channel there is no input map: that is the one-dimensional NTM.

    Args:
        in_channels: Size of each node's input, or ``-1`` to take it from the first input.
        hidden_channels: Size of each node's hidden state.
        out_channels: Size of each node's output.
        edge_index: The graph, as for :class:`NTMConv`.
        num_nodes: Number of nodes, as for :class:`NTMConv`.
        depth: :math:`K`, the number of hops that an output sees: :math:`K - 1` hidden layers and
            the readout.
        width: The number :math:`M` of units for each hidden channel.
        player: The one node to read out. By default every node has an output.
        act: The activation of the hidden layers.
        skip: Whether each hidden layer adds its input to its output.
        subgraphs: Whether :meth:`forward` takes any subset of the edges, as for :class:`NTMConv`.
        node_dim: The axis of ``x`` that holds the nodes.
        **kwargs: Further arguments for the hidden layers, such as ``aggr``. The readout sums.

    Attributes:
        input_weight (torch.Tensor): ``[N, hidden_channels, in_channels]``, or ``None``.
        input_bias (torch.Tensor): ``[N, hidden_channels]``, or ``None``.
        convs (torch.nn.ModuleList): The hidden layers.
        readout (torch.nn.Module): Its ``weight`` is ``[E, out_channels, hidden_channels]``, in
            the order of its ``edge_index``, and its ``bias`` is ``[N, out_channels]``. With
            ``player`` they hold only the edges into that node, and one row.
    """

    input_weight: Parameter | None
    input_bias: Parameter | None
    node_dim = -2

    def __init__(
        self,
        in_channels: int,
        hidden_channels: int,
        out_channels: int,
        edge_index: Adj,
        num_nodes: int | None = None,
        *,
        depth: int = 2,
        width: int = 3,
        player: int | None = None,
        act: str | Callable[[Tensor], Tensor] | None = "relu",
        skip: bool = False,
        subgraphs: bool = False,
        node_dim: int = -2,
        **kwargs: Any,
    ) -> None:
        super().__init__()
        self.node_dim = node_dim
        self.in_channels = count_or_lazy(in_channels)
        self.hidden_channels = hidden = checks.count("hidden_channels", hidden_channels)
        self.out_channels = checks.count("out_channels", out_channels)
        self.depth = checks.count("depth", depth)
        self.width = checks.count("width", width)

        options: dict[str, Any] = dict(kwargs, width=width, act=act, skip=skip, subgraphs=subgraphs)
        # Copies, so that the layers do not share an activation's or an aggregation's parameters.
        self.convs = ModuleList(
            NTMConv(hidden, hidden, edge_index, num_nodes, **copy.deepcopy(options))
            for _ in range(depth - 1)
        )
        flow = kwargs.get("flow", "source_to_target")
        self.readout = Readout(hidden, out_channels, edge_index, num_nodes, player, flow, subgraphs)
        self.num_nodes, self.player = self.readout.num_nodes, self.readout.player
        self._make_parameters(self.readout.edge_index.device)
        self.reset_parameters()

    def _shapes(self, in_channels: int) -> dict[str, tuple[int, ...] | None]:
        rows = self.num_nodes, self.hidden_channels
        if (in_channels, self.hidden_channels) == (1, 1):
            return {"input_weight": None, "input_bias": None}
        return {"input_weight": (*rows, in_channels), "input_bias": rows}

    def _saved_in_channels(self, state_dict: Any, prefix: str) -> int:
        unmapped = prefix + "input_weight" not in state_dict and self.hidden_channels == 1
        if unmapped and prefix + "readout.weight" in state_dict:
            return 1
        return super()._saved_in_channels(state_dict, prefix)

    def _draw_parameters(self) -> None:
        if self.input_weight is not None and self.input_bias is not None:
            bound = (3 / self.in_channels) ** 0.5
            self.input_weight.uniform_(-bound, bound)
            self.input_bias.zero_()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new weights for every layer."""
        if self.in_channels != LAZY:
            self._draw_parameters()
        for layer in self._layers():
            layer.reset_parameters()

    def forward(
        self,
        x: Tensor,
        edge_index: Adj | None = None,
        edge_weight: Tensor | None = None,
        batch: Tensor | None = None,
        lambda_max: Tensor | float | None = None,
    ) -> Tensor:
        """Apply the network, with the arguments of :meth:`NTMConv.forward`.

        Returns:
            A tensor shaped like ``x``, with ``out_channels`` features. With ``player`` it is
            ``[B, out_channels]``, a row for each signal, as from PyG's global pooling.
        """
        x = nodes_last(x, self.node_dim)
        self._meet(x)
        if self.input_weight is not None and self.input_bias is not None:
            signals = self.readout.signals(x, self.in_channels, self.input_weight.dtype)
            hidden = torch.einsum("bni,nhi->bnh", signals, widened(self.input_weight))
            x = (
                (hidden + self.input_bias)
                .to(self.input_weight.dtype)
                .reshape(*x.shape[:-1], self.hidden_channels)
            )
        weighted = edge_weight is not None or getattr(edge_index, "layout", None) != torch.strided
        for layer in self._layers():
            x = layer(x, edge_index, edge_weight, batch)
            if not (weighted or layer.explain or layer.subgraphs):
                edge_index = batch = None  # One check of the graph serves every layer.
        return x if self.node_dim == -2 or self.player is not None else x.movedim(-2, self.node_dim)

    def _layers(self) -> list[Any]:
        return [*self.convs, self.readout]

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # Before the input map is overwritten, so that a refusal changes nothing.
        self.readout.refuse_foreign(state_dict, prefix + "readout.")
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.in_channels}, {self.hidden_channels}, "
            f"{self.out_channels}, num_nodes={self.num_nodes}, depth={self.depth}, "
            f"width={self.width}, player={self.player})"
        )
