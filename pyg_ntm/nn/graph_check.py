"""The check that the edges given to `forward` are copies of the layer's own graph.

Contents are compared at every call. A tensor's identity and version counter would be cheaper
still, but they miss writes through NumPy or `.data`, and each batch of a loader is a new tensor.
The checks are custom operators so that `torch.compile` keeps them without breaking its graph.
Here an edge is a column (sender, receiver), and `own` is in `adjacency.canonical` order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

_ENTRIES_AT_ONCE = 1 << 17
_REMEDY = (
    "Its weights belong to the edges that it was built on, so another graph needs a new layer. For "
    "graphs that vary, as the relations of to_hetero do, build it on all their edges together, "
    "with subgraphs=True"
)


class _Listing(NamedTuple):
    """A list of edges that has passed the check, and where each stands in `own`."""

    own: Tensor
    edges: Tensor
    slots: Tensor
    repeats: bool
    subset: bool  # whether edges were allowed to be missing


_last_listing = WeakIdKeyDictionary()


@torch.library.custom_op("pyg_ntm::same_graph", mutates_args=())
def same_graph(own: Tensor, given: Tensor, num_nodes: int, copies: int) -> Tensor:
    """Return `own` if `given` is `copies` of it. Use the result, or a compiler drops the check."""
    _checked(own, given, num_nodes, copies, False)
    return own.clone()


@torch.library.custom_op("pyg_ntm::edge_slots", mutates_args=())
def edge_slots(
    own: Tensor,
    given: Tensor,
    num_nodes: int,
    copies: int,
    subset: bool = False,
    repeats: bool = False,
) -> Tensor:
    """Check likewise, and return where each given edge stands among `copies` times own edges.

    `subset` lets edges be missing, and `repeats` lets them be listed twice.
    """
    listing = _checked(own, given, num_nodes, copies, subset)
    if listing.repeats and not repeats:
        raise ValueError(
            "edge_index repeats an edge, so its weight is ambiguous: merge the repeats with "
            "torch_geometric.utils.coalesce(edge_index, edge_weight)"
        )
    times = given.size(1) // max(len(listing.slots), 1)
    return (torch.arange(times, device=own.device)[:, None] * own.size(1) + listing.slots).flatten()


def exported_slots(
    own: Tensor, given: Tensor, num_nodes: int, copies: int, subset: bool, repeats: bool
) -> Tensor:
    """`edge_slots` in standard operators, for a model that is to run without this package.

    ONNX has no assertion, so a failed check reads an index out of range, which stops it too.
    """
    slots, counts, outside, foreign, missing = _search(own, given, num_nodes, copies, _bisect)
    masks = [outside, foreign, *[missing] * (not subset), *[counts > 1] * (not repeats)]
    faults = torch.stack([mask.long().sum() for mask in masks]).sum()
    if not torch.jit.is_tracing():
        message = "edge_index is another graph than the layer's, or repeats a weighted edge"
        torch._assert_async(faults == 0, message)
    return slots + slots.new_zeros(1).index_select(0, faults.view(1))


def _one_by_one(check: Callable[..., Tensor]) -> Callable[..., tuple[Tensor, int]]:
    """The rule for `vmap` over stacked models, whose buffers are stacked too."""

    def rule(info: Any, dims: Any, own: Tensor, given: Tensor, *sizes: int) -> tuple[Tensor, int]:
        owns = [own] * info.batch_size if dims[0] is None else own.unbind(dims[0])
        givens = [given] * info.batch_size if dims[1] is None else given.unbind(dims[1])
        return torch.stack([check(*pair, *sizes) for pair in zip(owns, givens, strict=True)]), 0

    return rule


same_graph.register_fake(lambda own, given, num_nodes, copies: torch.empty_like(own))
edge_slots.register_fake(lambda own, given, *options: own.new_empty(given.size(1)))
same_graph.register_vmap(_one_by_one(same_graph))
edge_slots.register_vmap(_one_by_one(edge_slots))


def _checked(own: Tensor, given: Tensor, num_nodes: int, copies: int, subset: bool) -> _Listing:
    """The listing of one copy if `given` repeats it for each, and otherwise that of `given`."""
    last = _last_listing.get(own)
    is_strict_enough = last is not None and (subset or not last.subset)
    if is_strict_enough and equal(last.own, own) and _tiles(last.edges, given, num_nodes, copies):
        return last
    first = given[:, : given.size(1) // max(copies, 1)]
    inside = copies and bool(((first >= 0) & (first < num_nodes)).all())
    if not (inside and _tiles(first, given, num_nodes, copies)):
        return _listing(own, given, num_nodes, copies, subset)
    _last_listing[own] = listing = _listing(own.clone(), first.clone(), num_nodes, 1, subset)
    return listing


def _tiles(edges: Tensor, given: Tensor, num_nodes: int, copies: int) -> bool:
    """Whether `given` is `edges` once for each copy, shifted as PyG's batching shifts it."""
    if copies == 1 or given.size(1) != copies * edges.size(1):
        return copies == 1 and equal(edges, given)
    given = given.unflatten(1, (copies, edges.size(1)))
    if not given.is_cpu:
        shifts = torch.arange(copies, device=given.device)[:, None] * num_nodes
        return torch.equal(given, edges[:, None] + shifts)
    # Parts that stay in the cache spare a temporary the size of the whole batch.
    step = max(1, min(copies, _ENTRIES_AT_ONCE // max(1, edges.numel())))
    expected, parts = edges.numpy()[:, None] + np.arange(step)[:, None] * num_nodes, given.numpy()
    for start in range(0, copies, step):
        if not np.array_equal(parts[:, start : start + step], expected[:, : copies - start]):
            return False
        expected += step * num_nodes
    return True


def equal(first: Tensor, second: Tensor) -> bool:
    """`torch.equal`, but on a CPU by NumPy, whose comparison of integers is vectorised."""
    if first.is_cpu and second.is_cpu:
        return np.array_equal(first.numpy(), second.numpy())
    return torch.equal(first, second)


def _search(
    own: Tensor, given: Tensor, num_nodes: int, copies: int, find: Callable[..., Tensor]
) -> tuple[Tensor, ...]:
    """The slots, each slot's count, and masks of nodes out of range, foreign and missing edges."""
    size, outside = int(own.size(1)), (given < 0) | (given >= copies * num_nodes)
    inside = torch.where(outside, torch.zeros_like(given), given)
    copy, local = inside // num_nodes, inside % num_nodes
    own_keys, keys = own[1] * num_nodes + own[0], local[1] * num_nodes + local[0]
    # The last own key is the last node's self-loop, so no search runs past the end.
    slots = find(own_keys, keys)
    foreign = (own_keys.index_select(0, slots) != keys) | (copy[0] != copy[1])
    slots = slots + copy[0] * size
    counts = own.new_zeros(copies * size).scatter_add(0, slots, torch.ones_like(slots))
    return slots, counts, outside, foreign, (counts.view(-1, size) == 0) & (own[0] != own[1])


def _bisect(ascending: Tensor, keys: Tensor) -> Tensor:
    """Where each of `keys` stands, if it is there. ONNX has no `searchsorted`."""
    size, slots = int(len(ascending)), torch.zeros_like(keys)
    for bit in reversed(range(size.bit_length())):
        further = (slots + 2**bit).clamp(max=size - 1)
        slots = torch.where(ascending.index_select(0, further) <= keys, further, slots)
    return slots


def _listing(own: Tensor, given: Tensor, num_nodes: int, copies: int, subset: bool) -> _Listing:
    """The full check, which names the first fault."""
    found = _search(own, given, num_nodes, copies, torch.searchsorted)
    slots, counts, outside, foreign, missing = found
    if outside.any():
        raise ValueError(
            f"edge_index is another graph than the layer's: it names node {int(given[outside][0])}"
            f", but x holds nodes 0 to {copies * num_nodes - 1}. {_REMEDY}"
        )
    if foreign.any():
        sender, receiver = given[:, foreign][:, 0].tolist()
        still_foreign = _search(own, given.flip(0), num_nodes, copies, torch.searchsorted)[3]
        hint = ". These edges point the other way: a sparse adjacency is passed transposed"
        raise ValueError(
            f"edge_index is another graph than the layer's: it has an edge {sender} -> {receiver}"
            f", which the layer has not. {_REMEDY}{'' if still_foreign.any() else hint}"
        )
    if not subset and missing.any():
        lacking_copy, slot = missing.nonzero()[0].tolist()
        sender, receiver = (own[:, slot] + lacking_copy * num_nodes).tolist()
        hint = f". x holds {copies} copies of the graph: pass the edges of all, or no edge_index"
        raise ValueError(
            f"edge_index is another graph than the layer's: it lacks the edge {sender} -> "
            f"{receiver}. {_REMEDY}{hint if lacking_copy else ''}"
        )
    return _Listing(own, given, slots, bool((counts > 1).any()), subset)
