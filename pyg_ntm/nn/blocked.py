"""The layers' fast path on a CPU: dense products on blocks of nodes that fit in the cache.

Gathering and scattering writes a message for every edge, signal and unit to main memory, and reads
it back. Nodes of equal degree need none: their sums are one batched matrix product. So a block of
them is gathered, multiplied, activated and gated while it is in the cache, with the batch
innermost, and the backward pass recomputes it. Nothing larger than the input or output is stored.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from pyg_ntm.nn import graph_check
from pyg_ntm.runtime import modes

# Numbers in a block's largest temporary, for each thread.
BLOCK_ENTRIES = 1 << 18
# Numbers in all messages, for each distinct degree, below which gathering and scattering wins.
MIN_ENTRIES = 1 << 17
# Each block's weights are copied, which only a batch of some size repays.
MIN_BATCH = 4

# Recomputing a block is sound only for an activation that is elementwise and has no state.
_PURE = (
    nn.ReLU,
    nn.LeakyReLU,
    nn.ELU,
    nn.GELU,
    nn.SiLU,
    nn.Softplus,
    nn.Sigmoid,
    nn.Tanh,
    nn.Identity,
)
_PURE_FUNCTIONS = (torch.relu, torch.tanh, torch.sigmoid, nn.functional.relu)


class Group(NamedTuple):
    """Nodes `[n]` of one degree, with the slots and senders `[n, degree]` of their edges."""

    nodes: Tensor
    slots: Tensor
    senders: Tensor


_groups = WeakIdKeyDictionary()


def pays(x: Tensor, weight: Tensor, groups: int) -> bool:
    """Whether blocks beat gathering and scattering, on a graph with `groups` distinct degrees."""
    entries = x.size(0) * weight.size(0) * max(weight.size(1), weight.size(2))
    return x.size(0) >= MIN_BATCH and entries >= MIN_ENTRIES * groups


def is_pure(act: Any) -> bool:
    """Whether `act` may run inside the blocks."""
    if type(act) in _PURE:
        return not getattr(act, "inplace", False) and not modes.has_hooks(act)
    return any(act is function for function in _PURE_FUNCTIONS)


def degree_groups(edge_index: Tensor, reverse: bool) -> list[Group]:
    """Group the nodes of a layer's `edge_index` by degree, once for each graph."""
    seen, groups = _groups.get(edge_index, (None, []))
    if seen is None or not graph_check.equal(seen, edge_index):
        senders, receivers = edge_index.flip(0) if reverse else edge_index
        degrees = torch.bincount(receivers)
        starts = degrees.cumsum(0) - degrees
        distinct, sizes = degrees.unique(return_counts=True)
        members = degrees.argsort(stable=True).split(sizes.tolist())
        groups = []
        for degree, nodes in zip(distinct.tolist(), members, strict=True):
            slots = starts[nodes, None] + torch.arange(degree, device=edge_index.device)
            groups.append(Group(nodes, slots, senders[slots]))
        _groups[edge_index] = edge_index.clone(), groups
    return groups


class Blocked(torch.autograd.Function):
    """From `x` `[B, N, F]` to `[B, N, O]`: the sum over M of `gate * act(shift + weight @ x)`.

    `weight` is `[E, M * O, F]`, and `shift` and `gate` are `[N, M, O]`. Without them the result is
    the neighbourhood's sum alone. `definition` computes the same in differentiable operations.
    """

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        weight: Tensor,
        shift: Tensor | None,
        gate: Tensor | None,
        act: Callable[[Tensor], Tensor],
        groups: list[Group],
        definition: Callable[..., Tensor],
    ) -> Tensor:
        signals = batch_last(x)
        ctx.save_for_backward(x, weight, shift, gate, signals)
        ctx.act, ctx.groups, ctx.definition = act, groups, definition
        return values(signals, weight, shift, gate, act, groups)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, signals = ctx.saved_tensors
        needed = ctx.needs_input_grad[:4]
        with torch.autocast("cpu", enabled=False):
            if torch.is_grad_enabled() or not modes.is_plain(grad):
                grads = _by_definition(ctx.definition, inputs, needed, grad)
            else:
                grads = gradients(signals, inputs, needed, ctx.act, ctx.groups, batch_last(grad))
        return *grads, None, None, None


def batch_last(x: Tensor) -> Tensor:
    """From `[B, N, F]` to `[N, F, B]`."""
    # Through a matrix, because PyTorch has a tiled copy for transposing those.
    return x.flatten(1).t().contiguous().view(*x.shape[1:], x.size(0))


def _batch_first(x: Tensor) -> Tensor:
    out = x.new_empty(x.size(2), *x.shape[:2])
    out.flatten(1).copy_(x.flatten(0, 1).t())
    return out


def _blocks(
    signals: Tensor, weight: Tensor, shift: Tensor | None, groups: list[Group], sums: bool = True
) -> Iterator[tuple[Group, Tensor, Tensor, Any]]:
    """Yield each block with its matrices `[n, C, d*F]`, inputs `[n, d*F, B]` and their sums."""
    channels, features, batch = weight.size(1), *signals.shape[1:]
    budget = BLOCK_ENTRIES * torch.get_num_threads()
    for group in groups:
        inner = group.slots.size(1) * features
        size = max(1, budget // max(inner * batch, channels * batch, channels * inner))
        for start in range(0, len(group.nodes), size):
            block = Group(*(part[start : start + size] for part in group))
            count = block.nodes.size(0)
            seen = signals.index_select(0, block.senders.flatten()).view(count, inner, batch)
            matrices = weight.index_select(0, block.slots.flatten())
            matrices = matrices.view(count, -1, channels, features).transpose(1, 2).flatten(2)
            total = torch.bmm(matrices, seen) if sums else None
            if total is not None and shift is not None:
                total += shift.index_select(0, block.nodes).view(count, channels, 1)
            yield block, matrices, seen, total


def values(
    signals: Tensor,
    weight: Tensor,
    shift: Tensor | None,
    gate: Tensor | None,
    act: Callable[[Tensor], Tensor],
    groups: list[Group],
) -> Tensor:
    """The output `[B, N, O]` for `signals` `[N, F, B]`."""
    channels = weight.size(1) if gate is None else gate.size(2)
    out = signals.new_empty(signals.size(0), channels, signals.size(2))
    for block, _, _, total in _blocks(signals, weight, shift, groups):
        if gate is not None:
            units = act(total).unflatten(1, gate.shape[1:])
            total = units.mul_(gate.index_select(0, block.nodes)[..., None]).sum(1)
        out.index_copy_(0, block.nodes, total)
    return _batch_first(out)


def gradients(
    signals: Tensor,
    inputs: list[Any],
    needed: tuple[bool, ...],
    act: Callable[[Tensor], Tensor],
    groups: list[Group],
    grad: Tensor,
) -> list[Tensor | None]:
    """The gradients by the `needed` of `x`, `weight`, `shift` and `gate`; `grad` is `[N, O, B]`."""
    _, weight, shift, gate = inputs
    by_x = torch.zeros_like(signals) if needed[0] else None
    by_weight, by_shift, by_gate = (
        tensor.new_empty(tensor.shape) if need else None
        for tensor, need in zip(inputs[1:], needed[1:], strict=True)
    )
    for block, matrices, seen, total in _blocks(signals, weight, shift, groups, gate is not None):
        by_total = grad.index_select(0, block.nodes)
        if gate is not None:
            units, pull_back = _activated(act, total.unflatten(1, gate.shape[1:]))
            if by_gate is not None:
                by_gate.index_copy_(0, block.nodes, (units * by_total[:, None]).sum(3))
            by_units = by_total[:, None] * gate.index_select(0, block.nodes)[..., None]
            by_total = pull_back(by_units)
            if by_shift is not None:
                by_shift.index_copy_(0, block.nodes, by_total.sum(3))
            by_total = by_total.flatten(1, 2)
        if by_weight is not None:
            products = torch.bmm(by_total, seen.transpose(1, 2))
            products = products.unflatten(2, (-1, weight.size(2))).transpose(1, 2).flatten(0, 1)
            by_weight.index_copy_(0, block.slots.flatten(), products)
        if by_x is not None:
            spread = torch.bmm(matrices.transpose(1, 2), by_total)
            by_x.index_add_(0, block.senders.flatten(), spread.view(-1, *signals.shape[1:]))
    return [None if by_x is None else _batch_first(by_x), by_weight, by_shift, by_gate]


def _activated(
    act: Callable[[Tensor], Tensor], total: Tensor
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Return the units, and the map from a gradient by them to the gradient by `total`."""
    # These two are written out: it is faster, and inside a custom operator autograd is off.
    if act is torch.relu or type(act) is nn.ReLU:
        units = total.relu_()
        return units, lambda grad: torch.ops.aten.threshold_backward(grad, units, 0)
    if act is torch.tanh or type(act) is nn.Tanh:
        units = total.tanh_()
        return units, lambda grad: torch.ops.aten.tanh_backward(grad, units)
    with torch.enable_grad():
        units = act(total.requires_grad_())
    return units, lambda grad: torch.autograd.grad(units, total, grad)[0]


def _by_definition(
    definition: Callable[..., Tensor], inputs: list[Any], needed: tuple[bool, ...], grad: Tensor
) -> list[Tensor | None]:
    """Gradients that can be differentiated again, or batched."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases stop the gradient here: `x` may itself come from these weights, a step earlier.
        inputs = [None if tensor is None else tensor.view_as(tensor) for tensor in inputs]
        out = definition(*inputs)
    wanted = [tensor for tensor, need in zip(inputs, needed, strict=True) if need]
    grads = iter(torch.autograd.grad(out, wanted, grad, create_graph=again))
    return [next(grads) if need else None for need in needed]
