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
INFERRED_TREE = "inferred-tree"
NAMES = (*GRAPHS, INFERRED_TREE)
# The paper does not give its tree. Of all trees on 10 nodes, this one comes nearest to the errors
# of its stalled runs, which depend on the target alone.
_INFERRED_EDGES = ((0, 1), (0, 2), (0, 4), (0, 5), (1, 6), (1, 8), (2, 3), (6, 7), (8, 9))
MAX_NODES = 2000  # targets and spectral filters take dense eigendecompositions


def benchmark_graph(name: str, nodes: int = 10, *, seed: int = 0) -> Data:
    """Build one of the benchmark's graphs.

    Args:
        name: ``"cycle"``, ``"star"`` (player 0 is the hub), ``"bipartite"`` (complete, in two
            halves), ``"tree"`` (a uniformly random spanning tree of the complete graph) or
            ``"inferred-tree"`` (the tree of 10 players that we infer from the paper's figures).
        nodes: The number of players.
        seed: Which ``"tree"`` is drawn. The other graphs ignore it.

    Returns:
        The graph, as :func:`~pyg_ntm.as_graph` gives it.
    """
    checks.option("graph", name, NAMES)
    nodes = checks.count("nodes", nodes, 3 if name == "cycle" else 2)
    seed = checks.count("seed", seed, 0)
    _check_size(nodes)
    if name == INFERRED_TREE:
        if nodes != 10:
            raise ValueError(f"the inferred tree has 10 players, not {nodes}: use 'tree'")
        tree = nx.empty_graph(nodes)
        tree.add_edges_from(_INFERRED_EDGES)
        return as_graph(tree)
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
