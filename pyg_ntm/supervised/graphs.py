"""The benchmark's graphs, and the dense Laplacian that its targets are made from."""

from typing import Any

import networkx as nx
import torch
from torch import Tensor
from torch_geometric.data import Data

from pyg_ntm.graphs import as_graph
from pyg_ntm.graphs.laplacian import laplacian_matrix
from pyg_ntm.runtime import checks

GRAPHS = ("cycle", "star", "bipartite", "tree")
MAX_NODES = 2000  # targets and spectral filters take dense eigendecompositions


def benchmark_graph(name: str, nodes: int = 10, *, seed: int = 0) -> Data:
    """Build one of the paper's four graphs.

    Args:
        name: ``"cycle"``, ``"star"`` (player 0 is the hub), ``"bipartite"`` (complete, in two
            halves) or ``"tree"`` (a uniformly random spanning tree of the complete graph).
        nodes: The number of players.
        seed: Which tree is drawn. The other graphs ignore it.

    Returns:
        The graph, as :func:`~pyg_ntm.as_graph` gives it.
    """
    checks.option("graph", name, GRAPHS)
    nodes = checks.count("nodes", nodes, 3 if name == "cycle" else 2)
    seed = checks.count("seed", seed, 0)
    _check_size(nodes)
    if name == "cycle":
        return as_graph(nx.cycle_graph(nodes))
    if name == "star":
        return as_graph(nx.star_graph(nodes - 1))
    if name == "bipartite":
        return as_graph(nx.complete_bipartite_graph(nodes // 2, nodes - nodes // 2))
    return as_graph(nx.random_labeled_tree(nodes, seed=seed))


def small_graph(source: Any) -> Data:
    """Return `source` as a graph on the CPU, if the benchmark can use it."""
    graph = as_graph(source, directed=False).cpu()
    _check_size(graph.num_nodes)
    if not graph.num_edges:
        raise ValueError("the graph has no edges: the supervised benchmark needs at least one")
    return graph


def _check_size(nodes: int) -> None:
    if nodes > MAX_NODES:
        raise ValueError(
            f"the supervised benchmark is dense, and takes at most {MAX_NODES:,} players, "
            f"got {nodes:,}: use a smaller graph"
        )


def dense_laplacian(graph: Data) -> Tensor:
    """The normalised Laplacian, in float64."""
    return torch.from_numpy(laplacian_matrix(graph).toarray())
