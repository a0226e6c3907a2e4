"""Where to draw each player, in time nearly linear in the edges."""

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra
from torch_geometric.data import Data

_ALL_PAIRS_UP_TO = 150  # players
_PIVOTS = 32
_MOST_ROUNDS, _ROUNDS_TIMES_PLAYERS = 20, 100_000
_EVENNESS = 0.6  # how far crowded players are moved towards an even spread


def links(graph: Data) -> sp.csr_array:
    """The adjacency matrix, without weights or directions."""
    row, col = graph.edge_index.cpu().numpy()
    matrix = sp.csr_array((np.ones(len(row)), (row, col)), shape=(graph.num_nodes,) * 2)
    return matrix.maximum(matrix.T)


def layout(adjacency: sp.csr_array) -> np.ndarray:
    """Positions `[N, 2]`, the same at every call, that put neighbours near each other."""
    size, joined = adjacency.shape[0], _joined(adjacency)
    source = np.random.default_rng(0)
    points = _pivot_scaling(joined, source)
    # Players that are equally far from every pivot would otherwise stay on one spot.
    points = points / (np.abs(points).max() or 1) + source.normal(0, 0.003, points.shape)
    if size <= _ALL_PAIRS_UP_TO:
        network = nx.from_scipy_sparse_array(joined)
        placed = nx.kamada_kawai_layout(network, pos=dict(enumerate(points)), weight=None)
        return np.array([placed[player] for player in range(size)])
    points = points[:size] - np.median(points[:size], 0)
    radius = np.hypot(*points.T)[:, None]
    points /= np.maximum(radius, np.quantile(radius, 0.98))  # a few outliers must not set the scale
    even = _even_square(points)
    # Spreading tears neighbours apart. Draw them together and spread again, while that is cheap.
    degree = adjacency.sum(1)[:, None]
    for _ in range(min(_MOST_ROUNDS, _ROUNDS_TIMES_PLAYERS // size)):
        for _ in range(3):
            even = (even + (even + adjacency @ even) / (1 + degree)) / 2
        even = _even_square(even)
    disc = even * np.sqrt(1 - even[:, ::-1] ** 2 / 2)
    return (1 - _EVENNESS) * points + _EVENNESS * disc


def _joined(adjacency: sp.csr_array) -> sp.csr_array:
    """Several components hang from one extra node, so that every distance is finite."""
    count, component = connected_components(adjacency, directed=False)
    if count == 1:
        return adjacency
    ties = np.zeros((len(component), 1))
    ties[np.unique(component, return_index=True)[1]] = 1
    column = sp.csr_array(ties)
    return sp.block_array([[adjacency, column], [column.T, None]], format="csr")


def _pivot_scaling(adjacency: sp.csr_array, source: np.random.Generator) -> np.ndarray:
    """Classical scaling of the distances to a few pivots (Brandes and Pich's pivot MDS)."""
    size = adjacency.shape[0]
    if size == 1:
        return np.zeros((1, 2))
    pivots = source.choice(size, min(size, _PIVOTS), replace=False)
    squares = dijkstra(adjacency, indices=pivots, unweighted=True) ** 2
    squares -= squares.mean(0)
    squares -= squares.mean(1, keepdims=True)
    _, directions = np.linalg.eigh(squares @ squares.T)
    return squares.T @ directions[:, [-1, -2]]


def _even_square(points: np.ndarray) -> np.ndarray:
    """Spread points evenly over the square [-1, 1]², by halving them along each axis in turn."""
    size = len(points)
    cell, spread = np.zeros(size, np.int64), np.zeros((size, 2))
    low, side = np.full((size, 2), -1.0), np.full(2, 2.0)
    levels = max(2, int(np.log2(size)) - 2)
    for level in range(levels):
        axis = level % 2
        share = _rank_within(cell, points[:, axis])
        side[axis] /= 2
        low[:, axis] += side[axis] * (share >= 0.5)
        cell = 2 * cell + (share >= 0.5)
    for axis in range(2):
        spread[:, axis] = low[:, axis] + side[axis] * _rank_within(cell, points[:, axis])
    return spread


def _rank_within(cell: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Each point's rank by `key` among those in its cell, between 0 and 1."""
    counts, rank = np.bincount(cell), np.empty(len(cell))
    rank[np.lexsort((key, cell))] = np.arange(len(cell))
    return (rank - (np.cumsum(counts) - counts)[cell] + 0.5) / counts[cell]
