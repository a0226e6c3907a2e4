"""The one door through which every graph comes in."""

import logging
import os
from typing import Any

import numpy as np
import torch
from torch._subclasses.fake_tensor import FakeTensor
from torch_geometric.data import Data

from pyg_ntm.graphs.learned_weights import merged_weights
from pyg_ntm.graphs.objects import carries_directions, carries_weights, memory_edges
from pyg_ntm.graphs.simplify import largest_part, simplify
from pyg_ntm.readers.decoding import naming_file
from pyg_ntm.readers.edges import setting
from pyg_ntm.readers.formats import file_edges
from pyg_ntm.readers.options import TABLE_KEYWORDS, Options
from pyg_ntm.runtime import checks

logger = logging.getLogger("pyg_ntm.graphs")
_KEYWORDS = ("weight", "directed", "reverse", "largest_component", "num_nodes")


class _Remark(str):
    """A note on what the user asked for, and not on a change that they may not expect."""


def as_graph(
    source: Any,
    *,
    weight: Any = None,
    directed: bool | None = None,
    reverse: bool = False,
    largest_component: bool = False,
    num_nodes: int | None = None,
    **file_options: Any,
) -> Data:
    """Make a simple graph from an object in memory or from a file.

    Self-loops are removed, and repeated edges are merged (their weights add up). Unless
    ``directed``, a one-way edge becomes two-way (of two directions the larger weight stays). Each
    change is a line in the ``pyg_ntm.graphs`` log; :func:`~pyg_ntm.graphs.read_graph` returns
    those lines instead.

    Args:
        source: A networkx graph, a PyG ``Data``, an ``edge_index`` tensor, a SciPy, NumPy or
            PyTorch adjacency matrix, or a file's path.
        weight: The edge attribute or the column (by name, or by number from 1) that holds the
            weights. ``True`` takes the source's own: a matrix's entries, a list's third column,
            an attribute called ``weight``. Beside an ``edge_index``, a tensor of weights. By
            default every edge counts as 1, except that this function's own result (a ``Data``
            with both ``names`` and ``edge_weight``) keeps its weights. ``False`` drops those too.
        directed: Keep each edge's direction and its own weight. An edge from u to v, or a
            matrix's entry in row u and column v, means that v sees u. By default only this
            function's own result keeps its directions. ``False`` drops those too.
        reverse: Turn every edge round. It implies ``directed``.
        largest_component: Keep only the largest component, connected in either direction.
        num_nodes: The number of players of an ``edge_index`` whose last players have no edge.
        **file_options: What settles an ambiguous file: ``format``, ``encoding``, ``delimiter``,
            ``decimal``, ``header``, ``skip_rows``, ``columns`` and ``sheet``. See :doc:`/files`.

    Returns:
        A ``Data`` on the source's device, with ``edge_index`` (sorted by source and then target;
        a two-way edge stands twice), ``edge_weight`` (float64), ``num_nodes`` and ``names`` (the
        source's own labels, in the source's order). With directions it has ``directed=True``.
        Weights that require a gradient keep it, and their edges stay even where they are 0.

    Raises:
        ValueError: If the graph is empty, a weight is negative or not finite, or a file is
            missing, damaged or ambiguous.
    """
    options: Any = dict(file_options, largest_component=largest_component, num_nodes=num_nodes)
    graph, notes = read_graph(source, weight=weight, directed=directed, reverse=reverse, **options)
    for note in notes:
        logger.log(logging.INFO if isinstance(note, _Remark) else logging.WARNING, "%s", note)
    return graph


def read_graph(
    source: Any,
    *,
    weight: Any = None,
    directed: bool | None = None,
    reverse: bool = False,
    largest_component: bool = False,
    num_nodes: int | None = None,
    **file_options: Any,
) -> tuple[Data, list[str]]:
    """Do what :func:`~pyg_ntm.as_graph` does, and return its notes in place of logging them.

    Returns:
        The graph, and one line for each thing that was assumed or changed on the way in.
    """
    if num_nodes is not None:
        num_nodes = checks.count("num_nodes", num_nodes)
    for name, value in (("directed", directed), ("reverse", reverse)):
        if value is not None and not isinstance(value, bool | np.bool_):
            raise ValueError(f"{name} must be True or False, got {value!r}")
    if directed is None:
        directed = reverse or carries_directions(source)
    if reverse and not directed:
        raise ValueError("an undirected graph cannot be reversed: leave out directed=False")
    is_file = isinstance(source, str | os.PathLike)
    for name in (name for name, value in file_options.items() if is_file or value is not None):
        checks.option("option", name, _KEYWORDS + ("format", "encoding", *TABLE_KEYWORDS) * is_file)
    held = source.edge_index if isinstance(source, Data) else source
    if isinstance(held, torch.Tensor) and (held.is_meta or isinstance(held, FakeTensor)):
        if isinstance(source, Data) and carries_weights(source):
            return source, []  # There are no values to check.
        raise ValueError("a meta tensor holds no edges: call as_graph first, then move its result")

    if is_file:
        with naming_file(source):
            edges = file_edges(source, weight, Options(**file_options))
            adjacency, changes = simplify(edges, directed)
        if not adjacency.nnz and len(edges.names) > 1:
            changes.append(f"no edge was read: all {len(edges.names):,} players are isolated")
    else:
        edges = memory_edges(source, weight, num_nodes)
        adjacency, changes = simplify(edges, directed)
    if num_nodes not in (None, len(edges.names)):
        raise ValueError(
            f"num_nodes is {num_nodes}, but the graph has {len(edges.names)} players: leave it out"
        )
    names, adjacency = edges.names, adjacency.T.tocsr() if reverse else adjacency
    remarks = [
        f"edge weights ignored: {setting('weight', name or True)} uses them"
        for name in edges.ignored
    ]
    kept = np.arange(len(names))
    if largest_component:
        adjacency, kept = largest_part(adjacency, remarks)
        names = [names[player] for player in kept.tolist()]

    edge_index = np.empty((2, adjacency.nnz), np.int64)
    edge_index[0] = np.repeat(np.arange(len(names)), np.diff(adjacency.indptr))
    edge_index[1] = adjacency.indices
    device = held.device if isinstance(held, torch.Tensor) else None
    edge_weight = torch.from_numpy(adjacency.data.copy()).to(device)
    if edges.learned is not None and adjacency.nnz:
        ends = np.array([edges.source, edges.target], np.int64)[:: -1 if reverse else 1]
        edge_weight = merged_weights(edges.learned, ends, kept[edge_index], directed).to(device)
    graph = Data(
        edge_index=torch.from_numpy(edge_index).to(device),
        edge_weight=edge_weight,
        num_nodes=len(names),
        names=names,
    )
    if directed:
        graph.directed = True
    return graph, [*map(_Remark, remarks), *edges.notes, *changes]
