"""The shapes and dtypes of a file of format version 1, whose checksum covers only its bytes.

They are held against the record, which is covered, before anything is built from them.
"""

from typing import Any

import torch
from torch import Tensor

_NOT_FLOATS = {
    "graph.edge_index": torch.int64,
    "classes": torch.int32,
    "curvature.concave": torch.bool,
}


def check_layout(record: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Raise `ValueError` unless the tensors are of the kinds and sizes that the record implies."""
    game, network = record["game"], record["architecture"]
    players, steps = len(game["names"]), record["outcome"]["settings"]["steps"]
    edges = tensors["graph.edge_index"].numel() // 2
    # The bytes are known to be right, so the first size and the dtype decide the second.
    shapes = {
        "graph.edge_index": (2, edges),
        "graph.edge_weight": (edges,),
        "game.signature": (5, players),
        "classes": (players,),
        "policy.common": (steps, None),
        "policy.own": (min(network["knots"], steps), None),
    }
    for name, tensor in tensors.items():
        exact = torch.float32 if name.startswith("policy.") else _NOT_FLOATS.get(name)
        kinds = (exact,) if exact else (torch.float32, torch.float64)
        wanted = shapes.get(name, tensor.shape)
        fits = len(wanted) == tensor.dim() and all(
            size in (None, found) for size, found in zip(wanted, tensor.shape, strict=True)
        )
        if tensor.dtype not in kinds or not fits:
            raise ValueError(f"{name} cannot be {list(tensor.shape)} of {tensor.dtype}")
    units = (network["depth"] - 1) * network["width"]
    if network["kind"] != "custom" and units > tensors["policy.own"].shape[1]:
        raise ValueError("it holds too few weights for its network")
