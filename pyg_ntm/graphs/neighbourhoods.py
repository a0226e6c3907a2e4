"""Distances and colourings, in time linear in the edges."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from pyg_ntm.runtime import jit, memory

# How much sharing a colour two hops away counts, against sharing it with a neighbour.
_SECOND_HOP = 0.3
# Couplings stop short of their radius where they would outgrow the graph, as they do at a hub.
_PAIRS_FOR_AN_EDGE, _FEW_PAIRS = 8, 20_000


def hops_from(adjacency: sp.csr_array, nodes: Any, limit: float = np.inf) -> np.ndarray:
    """Each node's distance to the nearest of `nodes`; infinite beyond `limit`."""
    return dijkstra(adjacency, indices=nodes, unweighted=True, limit=limit, min_only=True)


def couplings(adjacency: sp.csr_array, radius: int) -> sp.csr_array:
    """How strongly each node is tied to each other one within `radius` hops: a sum of powers."""
    if radius < 2:
        return adjacency
    total = power = adjacency
    for _ in range(radius - 1):
        pairs = np.diff(adjacency.indptr)[power.indices].sum()
        if pairs > _PAIRS_FOR_AN_EDGE * adjacency.nnz + _FEW_PAIRS:
            break
        power = power @ adjacency
        total = total + power
    total = sp.csr_array(total - sp.diags_array(total.diagonal()))
    total.eliminate_zeros()
    return total


def colour(adjacency: sp.csr_array, colours: int) -> np.ndarray:
    """Colour the nodes greedily, so that strongly coupled ones differ where they can."""
    degree = np.diff(adjacency.indptr)
    return _colour(
        adjacency.indptr.astype(np.int64),
        adjacency.indices.astype(np.int64),
        adjacency.data**2,
        np.argsort(-degree, kind="stable"),
        colours,
    )


def clashes(adjacency: sp.csr_array, shade: np.ndarray) -> np.ndarray:
    """Each node's squared coupling to those of its own colour."""
    edges = adjacency.tocoo()
    same = shade[edges.row] == shade[edges.col]
    return np.bincount(edges.row[same], edges.data[same] ** 2, len(shade))


@jit.kernel()
def _colour(start: Any, col: Any, strength: Any, order: Any, colours: int) -> Any:
    chosen = np.zeros(len(order), np.int64)
    around = np.zeros((len(order), colours), np.float32)  # a node's coupling to each colour
    used = np.zeros(colours)
    for node in order:
        least = np.inf
        for c in range(colours):
            clash = around[node, c] + 1e-9 * (used[c] - used.min())  # ties go to a rare colour
            for edge in range(start[node], start[node + 1]):
                clash += _SECOND_HOP * strength[edge] * around[col[edge], c]
            if clash < least:
                least, chosen[node] = clash, c
        used[chosen[node]] += 1
        for edge in range(start[node], start[node + 1]):
            around[col[edge], chosen[node]] += strength[edge]
    return chosen


def balls(adjacency: sp.csr_array, nodes: np.ndarray, radius: int, remedy: str) -> sp.csr_array:
    """A boolean row for each of `nodes`: who is within `radius` hops of it."""
    size = adjacency.shape[0]
    closed = sp.csr_array(adjacency + sp.eye_array(size)).astype(bool)
    ball = sp.eye_array(size, format="csr", dtype=bool)[nodes]
    for _ in range(radius):
        entries = np.minimum(ball @ np.diff(closed.indptr).astype(np.float64), size).sum()
        memory.require(50 * entries, f"listing who is within {radius} hops of whom", remedy)
        ball = ball @ closed
    ball.sort_indices()
    return ball


def disjoint_teams(rows: sp.csr_array) -> np.ndarray:
    """Number the rows by team, greedily, so that no two in a team share a column."""
    return _teams(rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.shape[1])


@jit.kernel()
def _teams(start: Any, col: Any, columns: int) -> Any:
    team, taken_by = np.full(len(start) - 1, -1), np.full(columns, -1)
    left, current = len(team), 0
    while left:
        for row in range(len(team)):
            free = team[row] < 0
            edge = start[row]
            while free and edge < start[row + 1]:
                free = taken_by[col[edge]] != current
                edge += 1
            if free:
                for edge in range(start[row], start[row + 1]):
                    taken_by[col[edge]] = current
                team[row] = current
                left -= 1
        current += 1
    return team
