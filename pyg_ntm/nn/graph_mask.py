"""What PyG's `GraphMaskExplainer` needs of a layer.

It expects one message of `out_channels` numbers for each edge, and installs a function that records
them, normalises them and scales them by `message_scale`. Here an edge has a message for each unit,
in the layer's own order. So the layer declines that function, records what the explainer reads, and
takes the scale as edge weights. The model that is explained is then the model itself.
"""

from typing import Any

import torch
from torch import Tensor


def is_its_function(name: str, value: Any) -> bool:
    """Whether the explainer is setting this attribute of a layer."""
    home = getattr(value, "__module__", None) if name == "explain_message" else None
    return home == "torch_geometric.explain.algorithm.graphmask_explainer"


def with_all_loops(
    edges: Tensor, edge_weight: Tensor | None, nodes: int
) -> tuple[Tensor, Tensor | None]:
    """Append the unlisted self-loops. `GCNConv` does, and all layers must count edges alike."""
    loops = torch.arange(nodes, device=edges.device)
    loops = loops[~torch.isin(loops, edges[0, edges[0] == edges[1]])]
    if edge_weight is not None:
        edge_weight = torch.cat([edge_weight, edge_weight.new_ones(len(loops))])
    return torch.cat([edges, loops.expand(2, -1)], 1), edge_weight


@torch.no_grad()
def record(layer: Any, x: Tensor, edges: Tensor, weight: Tensor) -> None:
    """Keep the ends and messages of `edges`, which are (sender, receiver).

    `weight` is `[edges, units, out, in]`, and the units' messages are averaged.
    """
    source, target = x.to(weight.dtype)[edges]
    layer.latest_source_embeddings, layer.latest_target_embeddings = source, target
    layer.latest_messages = torch.einsum("eoi,ei->eo", weight.mean(1), source)
