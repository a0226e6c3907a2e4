"""`graph_check` in standard operators, for a model that is exported to run without this package.

ONNX has neither a search nor an assertion. So the search is written out, and a failed check reads
an index out of range, which stops ONNX Runtime with an error.
"""

import torch
from torch import Tensor


def same_graph(own: Tensor, given: Tensor, num_nodes: int, copies: int) -> Tensor:
    return _only_if(_search(own, given, num_nodes, copies, False, True)[1], own)


def edge_slots(
    own: Tensor, given: Tensor, num_nodes: int, copies: int, subset: bool, repeats: bool
) -> Tensor:
    slots, faults = _search(own, given, num_nodes, copies, subset, repeats)
    return _only_if(faults, slots)


def _search(
    own: Tensor, given: Tensor, num_nodes: int, copies: int, subset: bool, repeats: bool
) -> tuple[Tensor, Tensor]:
    """Each given edge's slot, and the number of faults in the list."""
    size = int(own.size(1))
    inside = torch.where(
        (given >= 0) & (given < copies * num_nodes), given, torch.zeros_like(given)
    )
    copy, local = inside // num_nodes, inside % num_nodes
    own_keys, keys = own[1] * num_nodes + own[0], local[1] * num_nodes + local[0]
    slots = torch.zeros_like(keys)
    for bit in reversed(range(size.bit_length())):
        further = (slots + 2**bit).clamp(max=size - 1)
        slots = torch.where(own_keys.index_select(0, further) <= keys, further, slots)
    foreign = (own_keys.index_select(0, slots) != keys) | (copy[0] != copy[1])
    faults = foreign.long().sum() + (inside != given).long().sum()
    slots = slots + copy[0] * size
    counts = own.new_zeros(copies * size).scatter_add(0, slots, torch.ones_like(slots))
    if not subset:
        faults = faults + ((counts.view(-1, size) == 0) & (own[0] != own[1])).long().sum()
    if not repeats:
        faults = faults + (counts > 1).long().sum()
    return slots, faults


def _only_if(faults: Tensor, result: Tensor) -> Tensor:
    if not torch.jit.is_tracing():
        message = "edge_index is another graph than the layer's, or repeats a weighted edge"
        torch._assert_async(faults == 0, message)
    return result + result.new_zeros(1).index_select(0, faults.view(1))
