"""Chooses each player's features: the few linear functions of the states that its networks read.

In a small game they are all the states, the player's own first and the others by nearness. In a
larger one they are its own states, a mean over its neighbours, the game's population means, and
then the directions in which the game's quadratic model says that its gains and value change most.
An edge's features are the states of its two ends, and the mean over each end's neighbours.
"""

import math

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.graphs.balls import heaviest, within
from pyg_ntm.graphs.laplacian import weight_matrix
from pyg_ntm.model.boundaries import LogTransform
from pyg_ntm.nn.edge_sum import EdgeSum
from pyg_ntm.policies.projection import Projection
from pyg_ntm.solvers.induction.affine import affine_sweep
from pyg_ntm.solvers.induction.balls import ball_sizes
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.operating_point import MOST_WHOLE, OperatingPoint

_FADE = 0.4  # what a walk's weight keeps at each hop, in ranking nodes by nearness
# Beside the quadratic model's directions, which weigh 1, these fill the places that it leaves.
_SECOND_HOP, _SINGLE_NODE = 0.05, 1e-2
_MOST_NEIGHBOURS = 16  # in a mean that an edge reads, so that a hub's edges stay cheap
_MOST_MEAN_DEGREE = 16  # beyond this, a player's edges average out, and get no units


def choose_features(
    job: Job, point: OperatingPoint, count: int, level: int | None, like: Projection | None = None
) -> Projection:
    """With about `count` features at a node. Without a `level`, the graph alone chooses them.

    Those of `like` are kept if they are as many, and on the same edges.
    """
    stepper = job.stepper
    players, d = stepper.players, stepper.d
    groups = stepper.groups if players * d > count and point.structure.means else None
    groups = stepper.low.new_zeros(0, players) if groups is None else groups.T
    owner, share, edge = _edge_features(job, point)
    edge, columns = sp.kron(edge, sp.eye_array(d)), (players + len(groups)) * d
    edge_layer, edge_weight = as_layer(edge, columns, point.scale)
    kept = like is not None and like.size == count + len(groups) * d and len(owner) > 0
    if (
        like is not None
        and kept
        and like.edge_layer.edge_index.cpu().equal(edge_layer.edge_index.cpu())
    ):
        node = as_matrix(like.node_layer, like.node_weight)
    elif players * d <= count:
        node = sp.kron(_all_nodes(job), sp.eye_array(d))
    else:
        node = _local_features(job, point, count, level)
        node = _with_means(job, node, len(groups))
    node_layer, node_weight = as_layer(node, columns, point.scale)
    return Projection(
        LogTransform(*(part[..., None] for part in point.transform)),
        point.centre[..., None],
        point.scale[..., None],
        groups,
        node_layer,
        node_weight.float(),
        edge_layer,
        edge_weight.float(),
        torch.as_tensor(owner, dtype=torch.long, device=stepper.device),
        torch.as_tensor(share, dtype=torch.float32, device=stepper.device),
    )


def as_layer(matrix: sp.sparray, columns: int, like: Tensor) -> tuple[EdgeSum, Tensor]:
    """A sparse matrix as a layer and its weights."""
    matrix = sp.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    table = matrix.tocoo()
    edges = torch.as_tensor(np.stack([table.col, table.row]), dtype=torch.int32, device=like.device)
    weight = torch.as_tensor(table.data, dtype=like.dtype, device=like.device)
    return EdgeSum(edges, (columns, matrix.shape[0])), weight


def as_matrix(layer: EdgeSum, weight: Tensor) -> sp.csr_array:
    source, target = layer.edge_index.cpu().numpy()
    return sp.csr_array((weight.cpu().double().numpy(), (target, source)), layer.size[::-1])


def _all_nodes(job: Job) -> sp.csr_array:
    """A row for each player and node, with the nearest nodes first."""
    players, links = job.stepper.players, job.links.toarray()
    nearness = np.linalg.inv(np.eye(players) - _FADE * links) + np.eye(players)
    order = np.argsort(-nearness.round(12), 1, kind="stable")
    seen = np.ones((players, players))
    if job.settings.depth is not None:
        seen = np.take_along_axis(within(job.links, job.settings.depth).toarray(), order, 1)
    return sp.csr_array((seen.ravel(), (np.arange(players**2), order.ravel())))


def _means(weights: sp.csr_array) -> sp.csr_array:
    total = weights.sum(1)
    return sp.csr_array(sp.diags_array(1 / np.where(total > 0, total, 1)) @ weights)


def _edge_features(job: Job, point: OperatingPoint) -> tuple[np.ndarray, np.ndarray, sp.sparray]:
    """Each edge's player, its share in that player's mean, and its four rows over the nodes."""
    players, means = job.stepper.players, _means(weight_matrix(job.stepper.game.graph))
    local = 0 < point.structure.reach < math.inf and means.nnz <= _MOST_MEAN_DEGREE * players
    if not (local and means.nnz and players > 3):
        return np.zeros(0), np.zeros(0), sp.csr_array((0, players))
    means.sum_duplicates()
    edges, one = means.tocoo(), sp.eye_array(players, format="csr")
    near = heaviest(means.copy(), _MOST_NEIGHBOURS)
    far = near * (job.settings.depth != 1)
    rows = _interleaved([one[edges.row], one[edges.col], near[edges.row], far[edges.col]])
    return edges.row, edges.data, rows


def _local_features(job: Job, point: OperatingPoint, count: int, level: int | None) -> sp.csr_array:
    players, d, reach = job.stepper.players, job.stepper.d, point.structure.reach
    near = _means(weight_matrix(job.stepper.game.graph))
    far = sp.csr_array(near @ heaviest(near, _MOST_NEIGHBOURS)) if near.nnz else near
    if math.isinf(reach) and players * d <= MOST_WHOLE:
        far = sp.csr_array((1 - np.eye(players)) / (players - 1))
    rings = [sp.eye_array(players, format="csr"), near, far]
    if reach == 0 or level is None:
        rings = rings[: 1 if reach == 0 else 3]
        return sp.kron(_interleaved(rings), sp.eye_array(d), "csr")
    tables, entries = [sp.kron(ring, sp.eye_array(d), "csr") for ring in rings], []
    model = affine_sweep(job, point, ball_sizes(job, point, level, for_features=True), None)
    for group, hints in zip(model.layout.groups, model.hints, strict=True):
        who = group.players.cpu().numpy()[:, None, None]
        ball = group.ball.expand(len(who), -1).cpu().numpy()[:, None]
        real = ball < players * d
        row, column = np.broadcast_arrays(who * d + np.arange(d)[:, None], ball * real)
        own, first, second = (
            table[row.ravel(), column.ravel()].reshape(row.shape) * real for table in tables
        )
        candidates = [hints.cpu().double().numpy() * real, _SECOND_HOP * _unit(second)]
        if (size := ball.shape[2]) <= 4 * count:
            candidates.append(np.diag(_SINGLE_NODE / np.arange(1, size + 1) ** 0.5) * real)
        fixed = np.concatenate([own, first], 1)
        rest = _leading(np.concatenate(candidates, 1), fixed, count - 2 * d)
        block, place = np.concatenate([fixed, rest], 1), who * count + np.arange(count)[:, None]
        entries.append([part.ravel() for part in np.broadcast_arrays(block, place, column[:, :1])])
    weight, row, column = (np.concatenate(part) for part in zip(*entries, strict=True))
    return sp.csr_array((weight, (row, column)), (players * count, players * d))


def _with_means(job: Job, local: sp.csr_array, groups: int) -> sp.csr_array:
    """Each player's `local` rows, within any `depth` that was given, and then the groups' means."""
    players, d, table = job.stepper.players, job.stepper.d, local.tocoo()
    count, weight = local.shape[0] // players, table.data
    if job.settings.depth is not None:
        weight = weight * within(job.links, job.settings.depth)[table.row // count, table.col // d]
    size, (player, mean) = count + groups * d, np.indices((players, groups * d)).reshape(2, -1)
    rows = np.r_[table.row // count * size + table.row % count, player * size + count + mean]
    entries = np.r_[weight, np.ones(len(mean))], (rows, np.r_[table.col, players * d + mean])
    return sp.csr_array(entries, (players * size, (players + groups) * d))


def _interleaved(matrices: list[sp.csr_array]) -> sp.csr_array:
    """The first row of each, then the second of each, and so on."""
    rows = sp.vstack(matrices, "csr")
    return rows[np.arange(rows.shape[0]).reshape(len(matrices), -1).T.ravel()]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=2, keepdims=True) + 1e-300)


def _leading(candidates: np.ndarray, fixed: np.ndarray, count: int) -> np.ndarray:
    """`count` unit vectors that best span what the orthogonal `fixed` leave of `candidates`."""
    candidates = candidates - candidates @ _unit(fixed).swapaxes(1, 2) @ _unit(fixed)
    _, sizes, vectors = np.linalg.svd(candidates, full_matrices=False)
    vectors = (vectors * (sizes > 1e-5)[..., None])[:, :count]
    side = vectors @ candidates.sum(1)[..., None] >= 0  # so that like players' features point alike
    vectors = np.where(side, vectors, -vectors) * (np.abs(vectors) > 1e-4)
    return np.pad(vectors, ((0, 0), (0, count - vectors.shape[1]), (0, 0)))
