"""The graphs of the benchmarks."""

import networkx as nx
import torch

TEN = {
    "10-cycle": lambda: nx.cycle_graph(10),
    "10-star": lambda: nx.star_graph(9),
    "random tree of 10": lambda: nx.random_labeled_tree(10, seed=0),
}


def both_ways(edges: torch.Tensor) -> torch.Tensor:
    return torch.cat([edges, edges.flip(0)], 1)


def cycle(n: int) -> torch.Tensor:
    return both_ways(torch.stack([torch.arange(n), torch.arange(n).roll(1)]))


def lattice(side: int) -> torch.Tensor:
    node = torch.arange(side * side).view(side, side)
    across = torch.stack([node[:, :-1].flatten(), node[:, 1:].flatten()])
    down = torch.stack([node[:-1].flatten(), node[1:].flatten()])
    return both_ways(torch.cat([across, down], 1))


def small_world(n: int) -> nx.Graph:
    return nx.connected_watts_strogatz_graph(n, 4, 0.1, seed=0)
