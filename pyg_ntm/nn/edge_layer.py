"""What `NTMConv` and the readout of `NTM` share: a fixed graph with a matrix on each edge."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn import MeanAggregation, MessagePassing
from torch_geometric.typing import Adj, OptTensor

from pyg_ntm.nn import adjacency, aggregation, blocked, blocked_op, graph_check, graph_mask
from pyg_ntm.nn.fixed_indices import FixedIndices
from pyg_ntm.nn.lazy import count_or_lazy
from pyg_ntm.runtime import checks, modes


class ForeignWeightsError(ValueError, RuntimeError):
    """A `state_dict` of another graph. It is a `RuntimeError` too, as PyTorch's refusals are."""


class EdgeLayer(FixedIndices, MessagePassing):
    """Multiplies each neighbour's features by its edge's own matrix, and aggregates.

    Inside, signals are `[N, B, F]`: the batch shares one `edge_index` and one set of weights.
    """

    propagate: Callable[..., Tensor]
    _edge_mask: OptTensor

    subgraphs = False
    _graph_masked = False
    message_scale: OptTensor = None  # `GraphMaskExplainer`'s mask

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        edge_index: Adj,
        num_nodes: int | None,
        aggr: Any = "sum",
        subgraphs: bool = False,
        **kwargs: Any,
    ) -> None:
        if kwargs.pop("decomposed_layers", 1) != 1:
            raise ValueError(f"{type(self).__name__} supports only decomposed_layers=1")
        if aggr is None:
            raise ValueError("aggr must name an aggregation, such as 'sum', 'mean' or 'max'")
        super().__init__(aggr=aggr, node_dim=0, **kwargs)
        self.subgraphs = subgraphs
        self.in_channels = count_or_lazy(in_channels)
        self.out_channels = checks.count("out_channels", out_channels)
        self._reverse = self.flow == "target_to_source"
        edges, self.num_nodes = adjacency.canonical(edge_index, num_nodes, self._reverse)
        self._fix("edge_index", edges)

    @property
    def edge_index(self) -> Tensor:
        return self._indices("edge_index")

    def _unit_weights(self) -> Tensor:
        """`[E, units, out, in]`, for every edge of the graph."""
        raise NotImplementedError

    def _directed(self, edges: Tensor) -> Tensor:
        """Turn edges from the layer's flow to (sender, receiver), or back."""
        return edges.flip(0) if self._reverse else edges

    def _draw(self, weight: Tensor, receivers: Tensor, gain: float) -> None:
        """Fill `weight` so that a sum over unit inputs has deviation `gain` at any degree."""
        degree = aggregation.degrees(receivers, self.num_nodes)[receivers]
        bound = gain * math.sqrt(3 / self.in_channels) * degree.rsqrt()
        weight.uniform_(-1, 1).mul_(bound.view(-1, *[1] * (weight.dim() - 1)))

    def signals(self, x: Tensor, channels: int, dtype: torch.dtype) -> Tensor:
        """Check the user's features, and return them as `[B, N, F]`, in float32 or more."""
        if not isinstance(x, Tensor):
            raise ValueError(
                f"x must be one tensor of node features, got {type(x).__name__}: bipartite input "
                "and torch.fx's symbolic tracing are not supported. With several types of node, "
                "build the layer on data.to_homogeneous(). to_hetero takes a model of NTMConv "
                "layers, but not an NTM"
            )
        if x.dim() < 2 or x.size(-1) != channels or x.size(-2) % self.num_nodes:
            n, f = self.num_nodes, channels
            raise ValueError(
                f"x must be [{n}, {f}], [B, {n}, {f}] or [B * {n}, {f}] for the layer's graph of "
                f"{n} nodes, got {list(x.shape)}. Another graph needs a new layer; if the last "
                "nodes have no edges, pass num_nodes to the constructor. Neighbour sampling, "
                "as by NeighborLoader, renumbers the nodes and is not supported"
            )
        if x.dtype != dtype:
            if not (x.is_floating_point() and _autocasting(x.device.type)):
                raise ValueError(
                    f"x is {x.dtype} but the weights are {dtype}: convert one with .to(dtype)"
                )
            x = x.to(dtype)
        if x.layout != torch.strided:
            x = x.to_dense()
        return widened(x.reshape(-1, self.num_nodes, channels))

    def _edges(
        self, x: Tensor, edge_index: Adj | None, edge_weight: OptTensor, batch: OptTensor
    ) -> tuple[Tensor, OptTensor]:
        """Check the user's graph. Return the own edges and their factors, `[1 or B, E]` or None."""
        if edge_index is None:
            if batch is not None and x.dim() == 3 and len(batch) != x.size(1):
                x = x.flatten(0, 1)
            if edge_weight is not None or self._explainers_mask() is not None:
                raise ValueError("edge weights need the edge_index that gives their order: pass it")
            if (
                batch is not None
                and not modes.is_exporting()
                and not torch.equal(
                    batch, torch.arange(x.size(-2), device=batch.device) // self.num_nodes
                )
            ):
                raise ValueError(
                    f"batch is not made of copies of the layer's graph of {self.num_nodes} nodes. "
                    "Another graph needs a new layer"
                )
            return self.edge_index, None

        given, values, side = adjacency.unpack(edge_index)
        if x.dim() == 3 and x.size(1) == self.num_nodes and self._lists_copies(given, side, x):
            x = x.flatten(0, 1)
        copies = x.size(-2) // self.num_nodes
        if side is not None and side != x.size(-2):
            raise ValueError(
                f"the adjacency is another graph: it has {side} nodes, and x has {x.size(-2)}"
            )
        if given.device != self.edge_index.device:
            raise ValueError(
                f"edge_index is on {given.device} but the layer is on {self.edge_index.device}: "
                "move one with .to(device)"
            )
        edge_weight = self._given_weights(edge_weight, values, given.size(1))
        given = self._directed(given)
        if self.explain and self._graph_masked and self._edge_mask is None and x.dim() == 2:
            given, edge_weight = graph_mask.with_all_loops(given, edge_weight, x.size(-2))
            slots = graph_check.edge_slots(*self._graphs(given, copies), self.subgraphs)
            graph_mask.record(self, x, given, self._unit_weights()[slots % self.edge_index.size(1)])
        if (mask := self._explainers_mask()) is not None:
            edge_weight = mask if edge_weight is None else mask * edge_weight
        graphs, plain = self._graphs(given, copies), edge_weight is None and not self.subgraphs
        if plain and not modes.is_exporting():
            checked = graph_check.same_graph(*graphs)
            return self._directed(checked) if modes.is_recording() else self.edge_index, None
        find = graph_check.exported_slots if modes.is_exporting() else graph_check.edge_slots
        slots = find(*graphs, self.subgraphs, edge_weight is None)
        if plain:  # The result must use the check's, or an exporter drops the check.
            return self.edge_index + slots.clamp(max=0).sum(), None
        return self.edge_index, self._factors(x, slots, edge_weight)

    def _lists_copies(self, given: Tensor, side: int | None, x: Tensor) -> bool:
        """Whether the edges beside `x` `[B, N, F]` are a `Batch`'s, which has B copies of them."""
        nodes, own = self.num_nodes, self.edge_index.size(1)
        if side is not None:
            return side != nodes and side == x.size(0) * nodes
        if modes.is_plain(given) and not given.is_meta:
            return bool(given.numel() and given.max() >= nodes)
        # A compiler may not branch on values, so the length of the list has to tell.
        return given.size(1) > own and given.size(1) >= x.size(0) * (own - nodes) and x.size(0) > 1

    def _graphs(self, given: Tensor, copies: int) -> tuple[Tensor, Tensor, int, int]:
        return self._directed(self.edge_index), given, self.num_nodes, copies

    def _factors(self, x: Tensor, slots: Tensor, edge_weight: OptTensor) -> Tensor:
        """Lay the given edges' weights out in the own order. Of the rest, only self-loops count."""
        own, copies = self.edge_index, x.size(-2) // self.num_nodes
        if edge_weight is None:
            edge_weight = torch.ones_like(slots, dtype=x.dtype)
        unlisted = (own[0] == own[1]).to(edge_weight.dtype).repeat(copies)
        factors = unlisted.scatter(0, slots, edge_weight).view(copies, own.size(1))
        constant = modes.is_plain(factors) and not factors.requires_grad
        if constant and torch.equal(factors, factors[:1].expand_as(factors)):
            return factors[:1]
        return factors if x.dim() == 2 or copies == 1 else factors.repeat(x.shape[:-2].numel(), 1)

    def _explainers_mask(self) -> OptTensor:
        if not self.explain or self._edge_mask is None:
            return self.message_scale
        return self._edge_mask.sigmoid() if self._apply_sigmoid else self._edge_mask

    def _given_weights(self, edge_weight: OptTensor, values: OptTensor, edges: int) -> OptTensor:
        if values is not None:
            if edge_weight is not None:
                raise ValueError("a sparse adjacency holds its own weights: leave edge_weight out")
            edge_weight = values
        if edge_weight is not None:
            if not isinstance(edge_weight, Tensor) or edge_weight.shape not in [
                (edges,),
                (edges, 1),
            ]:
                got = list(edge_weight.shape) if isinstance(edge_weight, Tensor) else edge_weight
                raise ValueError(
                    f"edge_weight must be a tensor with one number for each of the {edges} "
                    f"edges in edge_index, got {got}"
                )
            edge_weight = edge_weight.flatten()
        return edge_weight

    def _convolve(
        self,
        x: Tensor,
        edges: Tensor,
        factors: OptTensor,
        weight: Tensor,
        shift: OptTensor = None,
        gate: OptTensor = None,
        act: Any = None,
    ) -> Tensor:
        """From `[B, N, F]` to `[B, N, O]`, by the fastest way that gives the definition's result.

        `weight` is `[E, M * O, F]`. Without `shift` and `gate` the layer is linear.
        """
        weight = widened(weight)
        if shift is not None and gate is not None:
            shift, gate = widened(shift), widened(gate)
        if not self._takes_blocks(x, factors, weight):
            return _gated(self._aggregated(x, edges, weight, factors), shift, gate, act)

        if factors is not None:
            weight = weight * factors.view(-1, 1, 1).to(weight.dtype)
        mean = type(self.aggr_module) is MeanAggregation
        if mean:
            receivers = self._directed(edges)[1]
            degrees = aggregation.degrees(receivers, self.num_nodes)
            weight = weight / degrees[receivers].view(-1, 1, 1)

        def definition(x: Tensor, weight: Tensor, shift: OptTensor, gate: OptTensor) -> Tensor:
            total = self._aggregated(x, edges, weight, None)
            # The weights are divided by the degree already.
            return _gated(total * degrees.view(-1, 1, 1) if mean else total, shift, gate, act)

        compiling = torch.compiler.is_compiling()
        fused = type(act) in blocked_op.NAMES if compiling else blocked.is_pure(act)
        inside = (shift, gate) if fused else (None, None)
        if compiling:
            name = blocked_op.NAMES.get(type(act), "relu")
            out = blocked_op.apply(x, weight, *inside, self._directed(edges), name)
        else:
            groups = blocked.degree_groups(self.edge_index, self._reverse)
            with torch.autocast("cpu", enabled=False):
                out = blocked.Blocked.apply(x, weight, *inside, act, groups, definition)
        return out if fused else _gated(out.transpose(0, 1), shift, gate, act)

    def _takes_blocks(self, x: Tensor, factors: OptTensor, weight: Tensor) -> bool:
        """Whether the blocked path applies and pays."""
        if modes.is_exporting():
            return False
        if not (x.is_cpu and weight.is_cpu and x.dtype in (torch.float32, torch.float64)):
            return False
        if type(self.aggr_module) not in aggregation.LINEAR or not blocked.pays(x, weight, 1):
            return False
        if (factors is not None and factors.size(0) != 1) or self._customised():
            return False
        if modes.is_plain(x):
            groups = blocked.degree_groups(self.edge_index, self._reverse)
            return blocked.pays(x, weight, len(groups))
        return modes.is_only_compiling() and blocked.pays(x, weight, blocked_op.USUAL_GROUPS)

    def _customised(self) -> bool:
        """Whether a subclass or a hook takes part in message passing, and so must see it run."""
        steps = ("message", "aggregate", "update")
        return any(getattr(type(self), s) is not getattr(EdgeLayer, s) for s in steps) or any(
            getattr(self, f"_{step}_forward{when}_hooks")
            for step in ("propagate", "message", "aggregate")
            for when in ("_pre", "")
        )

    def _aggregated(self, x: Tensor, edges: Tensor, weight: Tensor, factors: OptTensor) -> Tensor:
        """The definition: from `x` `[B, N, F]` and `weight` `[E, C, F]` to `[N, B, C]`."""
        x = x.transpose(0, 1).contiguous()
        # propagate_type: (x: Tensor, weight: Tensor, factors: OptTensor)
        return self.propagate(edges, x=x, weight=weight, factors=factors)

    def message(self, x_j: Tensor, weight: Tensor, factors: OptTensor) -> Tensor:
        if factors is not None:
            x_j = x_j * factors.t().unsqueeze(-1).to(x_j.dtype)
        if self.in_channels == 1:
            return x_j * weight.transpose(1, 2)
        # Autocast may shorten the products, but a hub's long sum needs the full precision.
        return torch.bmm(x_j, weight.transpose(1, 2)).to(weight.dtype)

    def aggregate(self, inputs: Tensor, index: Tensor) -> Tensor:
        messages = _as_its_weights(self.aggr_module, inputs)
        return widened(aggregation.aggregate(self.aggr_module, messages, index, self.num_nodes))

    def explain_message(self, inputs: Tensor) -> Tensor:
        # An explainer's mask follows the user's order of edges, so it came in as their weights.
        return inputs

    def __setattr__(self, name: str, value: Any) -> None:
        if graph_mask.is_its_function(name, value):
            name, value = "_graph_masked", True
        super().__setattr__(name, value)

    def __prepare_scriptable__(self) -> None:
        raise NotImplementedError(
            "NTMConv and NTM do not support TorchScript (torch.jit.script): use torch.export, "
            "torch.compile or torch.jit.trace"
        )

    def refuse_foreign(self, state_dict: Mapping[str, Any], prefix: str) -> None:
        """Raise if `state_dict` is of another graph, even one with as many nodes and edges."""
        if self._differs("edge_index", state_dict.get(prefix + "edge_index")):
            raise ForeignWeightsError(
                f"the state_dict was saved from another graph ({prefix}edge_index differs), and "
                "its weights belong to that graph's edges: build the layer on that graph"
            )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        self.refuse_foreign(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)


def widened(tensor: Tensor) -> Tensor:
    """Half precision as float32: it is too short for a hub's sum, and for a shift less its bias."""
    return tensor.float() if tensor.dtype in (torch.bfloat16, torch.float16) else tensor


def _as_its_weights(function: Any, x: Tensor) -> Tensor:
    """`x` in the precision of an activation's or an aggregation's own weights, if it has any."""
    weight = next(function.parameters(), None) if isinstance(function, torch.nn.Module) else None
    return x if weight is None else x.to(weight.dtype)


def nodes_last(x: Any, node_dim: int) -> Any:
    """`x` with its nodes next to its channels, where the layers have them."""
    if node_dim == -2 or not isinstance(x, Tensor):
        return x
    if not -x.dim() <= node_dim < x.dim() - 1 or node_dim == -1:
        raise ValueError(
            f"node_dim={node_dim} must be an axis of x before its last, which holds the channels, "
            f"but x is {list(x.shape)}"
        )
    return x.movedim(node_dim, -2)


def _gated(
    total: Tensor, shift: OptTensor, gate: OptTensor, act: Callable[[Tensor], Tensor]
) -> Tensor:
    """From the neighbourhoods' sums `[N, B, M * O]` to the output `[B, N, O]`, before the bias."""
    if shift is not None and gate is not None:
        units = total.unflatten(2, gate.shape[1:]) + shift[:, None]
        # As a matrix, so that an activation with a parameter for each channel finds its channels.
        units = act(_as_its_weights(act, units.flatten(0, 2))).view_as(units)
        total = (units * gate[:, None]).sum(2)
    return total.transpose(0, 1).contiguous()


def _autocasting(device: str) -> bool:
    return device != "meta" and torch.is_autocast_enabled(device)
