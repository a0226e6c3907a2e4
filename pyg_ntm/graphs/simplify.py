"""From edges as given to a simple graph, with a note for each change."""

import numpy as np
import scipy.sparse as sp

from pyg_ntm.readers.edges import Edges, check_weights, counted, setting


def simplify(edges: Edges, directed: bool) -> tuple[sp.csr_array, list[str]]:
    """The weights from row to column, with sorted indices, and what was changed to get them."""
    players = len(edges.names)
    if players == 0:
        raise ValueError("the graph is empty: a game needs at least one player")
    check_weights(edges)
    source, target = edges.source, edges.target
    weight = np.ones(len(source)) if edges.weight is None else edges.weight
    notes = []

    loops = source == target
    if edges.learned is not None:  # an edge of weight 0 has a derivative, and so stays
        weight = np.maximum(weight, np.finfo(np.float64).tiny)
    zeros = (weight == 0) & ~loops
    if loops.any():
        notes.append(f"{counted(int(loops.sum()), 'self-loop')} removed")
    if zeros.any():
        notes.append(f"{counted(int(zeros.sum()), 'edge')} of weight 0 removed")
    if notes:
        keep = ~(loops | zeros)
        source, target, weight = source[keep], target[keep], weight[keep]
    if edges.directed is False:
        source, target = np.minimum(source, target), np.maximum(source, target)

    given = sp.csr_array((weight, (source, target)), shape=(players, players))
    given.sum_duplicates()
    if given.nnz < len(source):
        how = "" if edges.weight is None else ", their weights added"
        notes.append(f"{counted(len(source) - given.nnz, 'repeated edge')} merged{how}")
    if edges.weight is None:
        given.data[:] = 1
    elif not np.isfinite(given.data).all():
        raise ValueError("the weights of repeated edges add up to infinity: scale them down")

    if directed and edges.directed is not False and not edges.mutual:
        return given, notes
    reverse = given.T.tocsr()
    adjacency = given.maximum(reverse)
    adjacency.sort_indices()
    one_way = adjacency.nnz - given.nnz
    two_way = adjacency.nnz // 2 - one_way
    remedy = "" if edges.mutual else f"; {setting('directed', True)} keeps them"
    # A list that gives each edge once is the usual way to write an undirected graph.
    if one_way and (edges.directed or two_way) and not edges.mutual:
        notes.append(f"directions dropped: {counted(one_way, 'one-way edge')} made two-way{remedy}")
    if two_way and edges.directed is None:
        notes.append(f"{counted(two_way, 'edge')} repeated in the opposite direction merged")
    if two_way and edges.weight is not None:
        unequal = (given != reverse).nnz // 2 - one_way
        if unequal:
            notes.append(
                f"directions dropped: the larger weight kept for {counted(unequal, 'edge')} "
                f"whose two directions differ{remedy}"
            )
    if directed:
        notes.append("the source says that it is undirected, so every edge runs both ways")
    return adjacency, notes


def largest_part(whole: sp.csr_array, notes: list[str]) -> tuple[sp.csr_array, np.ndarray]:
    """The largest component and its players. Of several as large, that of the earliest player."""
    components, labels = sp.csgraph.connected_components(whole, directed=False)
    kept = np.flatnonzero(labels == labels[np.bincount(labels)[labels].argmax()])
    if components > 1:
        notes.append(
            f"largest component kept: {counted(len(labels) - len(kept), 'player')} "
            f"in {counted(components - 1, 'other component')} removed"
        )
    return whole[kept][:, kept].sorted_indices(), kept
