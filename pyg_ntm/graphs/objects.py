"""The edges of graphs held in memory: networkx, PyG, tensors and matrices."""

from collections import Counter
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
import torch
from torch_geometric import EdgeIndex
from torch_geometric.data import Batch, Data

from pyg_ntm.readers.edges import (
    Edges,
    check_size,
    choose_attribute,
    listed,
    matrix_edges,
    wanted,
    weigh,
)

_NOT_WEIGHTS = ("edge_index", "names", "num_nodes", "directed")


def memory_edges(source: Any, weight: Any, num_nodes: int | None) -> Edges:
    if _is_edge_index(source):
        return _from_edge_index(source, weight, num_nodes)
    if _is_array(weight):
        raise ValueError(
            "weight can be an array only beside an edge_index tensor: "
            "give the name of an edge attribute, or True for a matrix's entries"
        )
    if isinstance(source, nx.Graph):
        return _from_networkx(source, weight)
    if isinstance(source, Data):
        return _from_data(source, weight)
    if isinstance(source, torch.Tensor):
        edges = matrix_edges(_tensor_matrix(source), weight)
        if source.requires_grad and edges.weight is not None:
            ends = torch.from_numpy(np.stack([edges.source, edges.target])).to(source.device)
            edges.learned = source.to_dense()[ends[0], ends[1]]
        return edges
    if sp.issparse(source) or isinstance(source, np.ndarray):
        return matrix_edges(source, weight)
    raise ValueError(
        f"cannot make a graph from {type(source).__name__}: give a networkx graph, a PyG Data, "
        "an edge_index tensor, a SciPy or NumPy adjacency matrix, or a file's path"
    )


def carries_weights(data: Data) -> bool:
    """Whether `data` has the attributes of as_graph's result, whose weights were asked for."""
    return "names" in data and "edge_weight" in data


def carries_directions(source: Any) -> bool:
    """Whether `source` is as_graph's result with directions, or a batch of such."""
    if not (isinstance(source, Data) and carries_weights(source) and "directed" in source):
        return False
    return bool(source.directed.any()) if isinstance(source, Batch) else source.directed is True


def _is_array(value: Any) -> bool:
    return isinstance(value, torch.Tensor | np.ndarray | list | tuple)


def _is_edge_index(source: Any) -> bool:
    return (
        isinstance(source, torch.Tensor)
        and source.layout == torch.strided
        and source.dim() == 2
        and source.size(0) == 2
        and not (source.is_floating_point() or source.is_complex() or source.dtype == torch.bool)
    )


def _tensor_matrix(tensor: torch.Tensor) -> Any:
    tensor = tensor.detach().cpu()
    if tensor.is_floating_point():
        tensor = tensor.double()
    if tensor.layout == torch.strided:
        return tensor.numpy()
    entries = tensor.to_sparse_coo().coalesce()
    return sp.coo_array((entries.values().numpy(), entries.indices().numpy()), shape=tensor.shape)


def _from_networkx(graph: nx.Graph, weight: Any) -> Edges:
    names = list(graph)
    number = {name: player for player, name in enumerate(names)}
    ends = np.array([number[end] for edge in graph.edges() for end in edge], np.int64)
    attributes = [data for *_, data in graph.edges(data=True)]
    edges = Edges(names, ends[0::2], ends[1::2], directed=graph.is_directed())
    if attributes:
        keys = dict.fromkeys(key for data in attributes for key in data)
        weigh(edges, weight, keys, lambda key: [data.get(key) for data in attributes])
    return edges


def _from_edge_index(edge_index: torch.Tensor, weight: Any, num_nodes: int | None) -> Edges:
    if isinstance(edge_index, EdgeIndex):
        if num_nodes is None:
            num_nodes = max((size for size in edge_index.sparse_size() if size), default=None)
        edge_index = edge_index.as_tensor()
    source, target = ends = edge_index.cpu().numpy().astype(np.int64, copy=False)
    lowest, highest = (int(ends.min()), int(ends.max())) if ends.size else (0, -1)
    players = highest + 1 if num_nodes is None else num_nodes
    if lowest < 0:
        raise ValueError(f"edge_index holds the negative index {lowest}: number players from 0")
    if highest >= players:
        raise ValueError(
            f"edge_index holds the index {highest}, but num_nodes is {players}: "
            "number players from 0, or raise num_nodes"
        )
    check_size(players)
    edges = Edges(list(range(players)), source, target, directed=True)
    if _is_array(weight):
        _attach_values(edges, weight, "weight")
    elif wanted(weight):
        raise ValueError(
            f"an edge_index has no weights for weight={weight!r} to name: "
            "give weight a tensor with one value for each edge"
        )
    return edges


def _attach_values(edges: Edges, values: Any, name: str) -> None:
    count = len(edges.source)
    if isinstance(values, torch.Tensor):
        edges.learned = values if values.requires_grad else None
        values = values.detach().cpu().double().numpy()
    try:
        values = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold one number for each edge") from None
    if values.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"{name} must hold one number for each of the {count} edges, got shape {values.shape}"
        )
    edges.weight = values.reshape(count)


def _from_data(data: Data, weight: Any) -> Edges:
    edge_index = data.edge_index
    if edge_index is None:
        if "adj_t" in data or "adj" in data:
            raise ValueError("the Data has no edge_index: give its sparse adjacency matrix itself")
        edge_index = torch.empty(2, 0, dtype=torch.long)
    if not _is_edge_index(edge_index):
        raise ValueError("the Data's edge_index must be a torch.long tensor of shape [2, edges]")
    names = _data_names(data)
    if "num_nodes" in data or any(key in data for key in ("x", "pos", "batch")):
        num_nodes = data.num_nodes
    else:  # PyG would guess from the edges, and warn.
        num_nodes = None if names is None else len(names)
    edges = _from_edge_index(edge_index, None, num_nodes)
    if names is not None:
        if len(names) != len(edges.names):
            raise ValueError(
                f"the Data has {len(names)} names for {len(edges.names)} nodes: give one for each"
            )
        edges.names = names

    if weight is None and carries_weights(data):
        weight = "edge_weight"
    keys = [key for key in data.to_dict() if key not in _NOT_WEIGHTS]
    if weight in (True, "weight") and "edge_weight" in keys and "weight" not in keys:
        weight = "edge_weight"
    elif weight is True and "edge_attr" in keys and "weight" not in keys:
        weight = "edge_attr"
    key, edges.ignored = choose_attribute(weight, keys)
    if key is not None:
        _attach_values(edges, data[key], key)
    elif weight is None and getattr(data.edge_weight, "requires_grad", False):
        edges.notes.append("edge_weight requires a gradient, but is not used: pass weight=True")
    return edges


def _data_names(data: Data) -> list[Any] | None:
    if "names" not in data:
        return None
    if isinstance(data, Batch):  # Its graphs may share names, so each gets its graph's number.
        return [(k, _hashable(name)) for k, names in enumerate(data.names) for name in names]
    names = data.names.tolist() if hasattr(data.names, "tolist") else list(data.names)
    names = list(map(_hashable, names)) if list in set(map(type, names)) else names
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][:1]
        raise ValueError(f"two players are named {listed(twice)}: names must differ")
    return names


def _hashable(name: Any) -> Any:
    # Data.to and Data.clone turn tuples, such as a lattice's names, into lists.
    return tuple(map(_hashable, name)) if isinstance(name, list) else name
