"""A network's outputs with their derivatives, a block of players at a time."""

import itertools

import torch
from torch import Tensor

from pyg_ntm.nn.gated_net import Function, Inputs
from pyg_ntm.runtime import memory


def with_slopes(
    function: Function, inputs: Inputs, weight: Tensor
) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
    """`weight` times the outputs, and each input that autograd follows with their sum's slope.

    A block's backward pass follows its forward pass at once, while the hidden units are in cache.
    """
    shape, (players, _, paths) = function.shape, inputs.views.shape
    names = ["views", "raw", "shown"] if shape.messages else ["views", "raw"]
    parts = {name: getattr(inputs, name) for name in names}
    parts = {name: x for name, x in parts.items() if x is not None and x.requires_grad}
    on_a_node = shape.views + shape.width
    size = paths * (shape.messages * inputs.edge_index.shape[1] + on_a_node * players)
    blocks = min(players, -(-size // memory.batch_elements(weight.device)))
    if blocks == 1:
        value, slopes = _block(function, inputs, weight, list(parts))
        return value, list(zip(parts.values(), slopes, strict=True))
    # Blocks of equal work, in which a hub counts for its edges.
    work = shape.messages * inputs.edge_index[1].bincount(minlength=players) + on_a_node
    marks = torch.arange(1, blocks, device=work.device) * work.sum() // blocks
    ends = torch.searchsorted(work.cumsum(0), marks).tolist()
    value = weight.new_empty(players, function.own.shape[1], paths)
    totals = {
        name: (torch.zeros_like if name == "shown" else torch.empty_like)(x)
        for name, x in parts.items()
    }
    for first, last in itertools.pairwise(sorted({0, *ends, players})):
        block = slice(first, last)
        some = inputs.of(block)
        source, target = some.edge_index
        if "shown" in parts:
            edges = torch.stack([torch.arange(len(source)).to(source), target])
            some = some._replace(shown=some.shown[source], edge_index=edges)
        value[block], slopes = _block(function.of(block), some, weight[block], list(parts))
        for name, slope in zip(parts, slopes, strict=True):
            if name == "shown":
                totals[name].index_add_(0, source, slope)
            else:
                totals[name][block] = slope
    return value, list(zip(parts.values(), totals.values(), strict=True))


def _block(
    function: Function, inputs: Inputs, weight: Tensor, names: list[str]
) -> tuple[Tensor, tuple[Tensor, ...]]:
    leaves = {name: getattr(inputs, name).detach().requires_grad_() for name in names}
    with torch.enable_grad():
        value = function(inputs._replace(**leaves))
    weight = weight.expand_as(value)
    if not value.requires_grad:
        return value * weight, tuple(map(torch.zeros_like, leaves.values()))
    slopes = torch.autograd.grad(value, list(leaves.values()), weight, materialize_grads=True)
    return value.detach() * weight, slopes
