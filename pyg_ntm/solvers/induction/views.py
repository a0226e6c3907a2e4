"""Chooses what each player's networks see: a few linear views of its ball.

The first are its own states and its neighbours' sum. The rest span what those leave of the
directions in which the quadratic model's gains and values change. In a small game they span all.
"""

import math

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from pyg_ntm.graphs.balls import heaviest
from pyg_ntm.graphs.laplacian import laplacian_matrix, weight_matrix
from pyg_ntm.policies.induced import OwnWeights, Sight
from pyg_ntm.solvers.induction.affine import AffineResult, ball_edges
from pyg_ntm.solvers.induction.job import Job
from pyg_ntm.solvers.induction.layout import Entries, Group, Layout
from pyg_ntm.solvers.induction.operating_point import OperatingPoint

_SECOND_HOP, _SINGLE_NODE = 0.05, 1e-3  # their weights beside the model's directions, which have 1


def choose_sight(job: Job, survey: OperatingPoint, guess: AffineResult, count: int) -> Sight:
    stepper, layout, graph = job.stepper, guess.layout, job.stepper.game.graph
    laplacian = laplacian_matrix(graph)
    near = sp.csr_array(sp.diags_array(laplacian.diagonal()) - laplacian)
    near.eliminate_zeros()
    far = near
    if layout.whole and math.isinf(survey.structure.reach):
        far = sp.csr_array((1 - np.eye(layout.players)) / max(layout.players - 1, 1) ** 0.5)
        near = near if near.nnz else far
    elif near.nnz:
        far = sp.csr_array(near @ heaviest(near, 16))
    first, second = (_Rows(layout, matrix) for matrix in (near, far))
    blocks, codes = [], torch.zeros(layout.players, 2).to(stepper.low)
    for group, hints in zip(layout.groups, guess.hints, strict=True):
        hints = hints.to(stepper.dtype)
        own = (layout.own_states(group)[:, :, None] == group.ball[:, None]).to(hints)
        fixed = torch.cat([own, first.of(group)], 1)[:, :count]
        candidates = [hints, _SECOND_HOP * second.of(group)]
        if (size := group.ball.shape[1]) <= count + 4 or (layout.whole and size <= 64):
            single = torch.diag(_SINGLE_NODE / torch.arange(1, size + 1).to(hints) ** 0.25)
            candidates.append(single * (group.ball != layout.nothing).expand(len(own), -1)[:, None])
        rest = _leading(torch.cat(candidates, 1), fixed, count - fixed.shape[1])
        blocks.append(torch.cat([fixed, rest], 1).flatten())
        # How much of the model's last gain and value lies on the player itself.
        last = hints[:, -(stepper.m + 2 * stepper.d + 1) :][:, [0, stepper.m]]
        codes[group.players] = (last * own[:, :1]).sum(2).abs()
    layer, place = ball_edges(job, layout, count)
    weights = weight_matrix(graph).tocoo()
    edges = torch.as_tensor(np.stack([weights.col, weights.row]), device=stepper.device).long()
    share = weights.data / np.bincount(weights.row, weights.data, layout.players)[weights.row]
    return Sight(
        layer,
        torch.cat(blocks)[place].float(),
        survey.transform.width[..., None],
        survey.centre[..., None],
        survey.scale[..., None],
        code=_code(job, survey, codes),
        edge_index=edges,
        share=torch.as_tensor(share, dtype=torch.float32, device=stepper.device),
        warps=bool(survey.transform.width.any()),
    )


def own_weights(sight: Sight, dtype: torch.dtype) -> OwnWeights:
    players, d = sight.knee.shape[:2]
    count, (source, target) = sight.layer.size[1] // players, sight.layer.edge_index.long()
    number = torch.arange(1, len(source) + 1, device=source.device)
    entries = Entries(target, source, number, players * d)
    weight = torch.nn.functional.pad(sight.weight, (1, 0)).to(dtype)
    rows = torch.arange(players * count, device=source.device).view(players, count, 1)
    columns = torch.arange(players * d, device=source.device).view(players, 1, d)
    neighbour, player = sight.edge_index
    echo = entries.find(neighbour * count + d, player * d)
    return OwnWeights(weight[entries.find(rows, columns)], weight[echo])


class _Rows:
    """A matrix over the nodes, read on each player's ball and for each component."""

    def __init__(self, layout: Layout, matrix: sp.csr_array) -> None:
        table, self.layout = sp.coo_array(sp.kron(matrix, sp.eye_array(layout.d))), layout
        row, column, self.values = (
            torch.as_tensor(np.append(first, part), device=layout.device)
            for first, part in ((layout.nothing, table.row), (0, table.col), (0.0, table.data))
        )
        number = torch.arange(len(row), device=layout.device)
        self.entries = Entries(row.long(), column.long(), number, layout.nothing + 1)

    def of(self, group: Group) -> Tensor:
        rows = self.layout.own_states(group)
        return self.values[self.entries.find(rows[:, :, None], group.ball[:, None])]


def _leading(candidates: Tensor, fixed: Tensor, count: int) -> Tensor:
    """`count` unit vectors that best span what the orthogonal `fixed` leave of `candidates`."""
    units = torch.nn.functional.normalize(fixed, dim=2)
    candidates = candidates - candidates @ units.mT @ units
    if candidates.shape[1] > candidates.shape[2]:
        sizes, vectors = torch.linalg.eigh(candidates.mT @ candidates)
        vectors = vectors.mT
    else:
        sizes, mix = torch.linalg.eigh(candidates @ candidates.mT)
        vectors = torch.nn.functional.normalize(mix.mT @ candidates, dim=2)
    vectors = (vectors * (sizes > 1e-11)[..., None]).flip(1)[:, :count]
    side = (vectors @ candidates.sum(1)[..., None]) >= 0  # so that like players' views point alike
    vectors = vectors.where(side, -vectors)
    return torch.nn.functional.pad(vectors, (0, 0, 0, count - vectors.shape[1]))


def _code(job: Job, survey: OperatingPoint, measured: Tensor) -> Tensor:
    """`[N, C]` standardised numbers that tell unlike players apart; none if all are alike."""
    links = job.links
    placed = np.stack([np.log1p(np.diff(links.indptr)), (links * links).sum(1)], 1)
    acting = survey.distribution.action[:, :1] / survey.distribution.action_scale[:, :1]
    code = torch.cat([torch.as_tensor(placed).to(measured), measured, acting.log1p()], 1)
    code = code - code.mean(0)
    spread = code.square().mean(0).sqrt()
    varied = spread > code.new_tensor([1e-3, 1e-3, 1e-3, 1e-3, 0.1])
    return (code / spread)[:, varied].clamp(-3, 3).float()
