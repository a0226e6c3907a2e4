"""PyG's aggregations over messages that are `[E, B, C]` and sorted by receiver."""

import functools
import warnings
from collections.abc import Callable

import torch
import torch_geometric.typing
from torch import Tensor
from torch_geometric.nn import aggr

from pyg_ntm.runtime import modes

LINEAR = (aggr.SumAggregation, aggr.MeanAggregation)
_EXTREMES = {aggr.MaxAggregation: "max", aggr.MinAggregation: "min"}


def aggregate(module: aggr.Aggregation, messages: Tensor, index: Tensor, num_nodes: int) -> Tensor:
    """Reduce `messages` to `[N, B, C]`. Every node receives at least its self-loop's."""
    if type(module) in LINEAR:
        # Never torch-scatter: on a batch, its segment sum is several times slower on a CPU.
        total = messages.new_zeros(num_nodes, *messages.shape[1:])
        if modes.is_exporting():  # one ONNX exporter's `index_add` loses repeated indices
            total = total.scatter_add(0, index.view(-1, 1, 1).expand_as(messages), messages)
        else:
            total = total.index_add(0, index, messages)
        if type(module) is aggr.SumAggregation:
            return total
        return total / degrees(index, num_nodes).view(-1, 1, 1)
    if type(module) in _EXTREMES:
        return _extreme(_EXTREMES[type(module)], messages, index, num_nodes)
    return _as_one_graph(module, messages, index, num_nodes)


def degrees(receivers: Tensor, num_nodes: int) -> Tensor:
    """Count the edges into each node. Unlike `bincount`, it works on any kind of tensor."""
    return receivers.new_zeros(num_nodes).scatter_add(0, receivers, torch.ones_like(receivers))


def _extreme(kind: str, messages: Tensor, index: Tensor, num_nodes: int) -> Tensor:
    """The maximum or minimum. torch-scatter names the winners, which makes the backward cheap."""
    if messages.requires_grad and modes.is_plain(messages) and messages.numel():
        find = _winner_search(kind, messages.device, messages.dtype)
        # torch-scatter passes over NaN, and finds no winner among infinities.
        if find is not None and messages.detach().sum().isfinite():
            starts = torch.searchsorted(index, torch.arange(num_nodes + 1, device=index.device))
            return messages.gather(0, find(messages.detach(), starts)[1])
    spread = index.view(-1, 1, 1).expand_as(messages)
    # A start of zero would tie with messages of zero, and take a share of their gradient.
    start = -torch.inf if kind == "max" else torch.inf
    out = messages.new_full((num_nodes, *messages.shape[1:]), start)
    return out.scatter_reduce(0, spread, messages, "a" + kind)


def _winner_search(kind: str, device: torch.device, dtype: torch.dtype) -> Callable | None:
    if not torch_geometric.typing.WITH_TORCH_SCATTER:
        return None
    return _tried(torch_geometric.typing.torch_scatter, kind, device, dtype)


@functools.cache
def _tried(library: object, kind: str, device: torch.device, dtype: torch.dtype) -> Callable | None:
    """Return the library's search if it works: a mismatched build can import and then fail."""
    try:
        find = getattr(library, f"segment_{kind}_csr")
        values = torch.tensor([1, 3, 2], device=device, dtype=dtype)
        winners = find(values, torch.tensor([0, 2, 3], device=device))[1].tolist()
        if winners != [1 if kind == "max" else 0, 2]:
            raise RuntimeError("it gave a wrong answer")
    except Exception as error:
        warnings.warn(
            f"torch-scatter does not work for {dtype} on {device} ({error}), so PyTorch's own "
            f"aggregation is used. Rebuild it for torch {torch.__version__}, or uninstall it",
            stacklevel=2,
        )
        return None
    return find


def _as_one_graph(
    module: aggr.Aggregation, messages: Tensor, index: Tensor, num_nodes: int
) -> Tensor:
    """Many of PyG's aggregations take only matrices, so lay the batch out as `Batch` would."""
    _, batch, channels = messages.shape
    index = (index + num_nodes * torch.arange(batch, device=index.device)[:, None]).flatten()
    out = module(messages.transpose(0, 1).flatten(0, 1), index, dim_size=batch * num_nodes)
    if out.size(-1) != channels:
        raise ValueError(
            f"aggr must keep the {channels} channels (width * out_channels) of the messages, but "
            f"gave {out.size(-1)}: combine several with aggr_kwargs={{'mode': 'sum'}}"
        )
    return out.reshape(batch, num_nodes, channels).transpose(0, 1)
