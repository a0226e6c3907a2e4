"""Stepwise regression: add the candidate units that lower the error most, and drop idle ones."""

import math

import torch
from torch import Tensor

from pyg_ntm.fitting.kernels import products
from pyg_ntm.fitting.least_squares import Fit, LeastSquares
from pyg_ntm.nn.gabor_net import OUTPUTS, Units

_SHORTLIST = 24  # candidates whose overlaps with each other are measured
# A useless unit gains a share of the error by chance: a few parts in the number of states for its
# readouts, and more for its shared weights. Less than that does not earn a place,
_LUCK, _SHARED = 10, 3
_OF_THE_AIM = 0.03  # nor does less than this share of the error that is sought
_FEWEST_ADDED = 3  # at one time, if they earn it; and up to a quarter of the most that are held


def exchange(problem: LeastSquares, fit: Fit, candidates: Units, most: int, aim: float) -> Units:
    """At most `most` units, from those of `fit` and the `candidates`."""
    best, tableau = _tableau(problem, fit, candidates)
    tableau = tableau.cpu()  # it is small, and each pivot reads from it
    (systems, outputs, paths), error = fit.residual.shape, fit.error
    luck = _LUCK * (1 + _SHARED / systems / outputs) / paths
    least = max(luck * error, _OF_THE_AIM * aim) * systems * outputs
    enough = (error - aim / 4) * systems * outputs
    held = count = sum(fit.units.counts)
    inside = torch.arange(tableau.shape[1] // OUTPUTS, device=tableau.device) < held

    for _ in range(max(most // 4, _FEWEST_ADDED)):
        gain, k = _worth(tableau).masked_fill(inside, 0).max(0)
        if not gain > least or enough < 0:
            break
        _pivot(tableau, int(k), 1)
        inside[k], enough, count = True, enough - float(gain), count + 1
    while count:
        loss, k = _worth(tableau).masked_fill(~inside, math.inf).min(0)
        if count <= most and not loss < least / 1.5:
            break
        _pivot(tableau, int(k), -1)
        inside[k], count = False, count - 1
    inside = inside.to(best.device)
    taken = inside.new_zeros(sum(candidates.counts)).index_put_((best,), inside[held:])
    masks = inside[:held].split(fit.units.counts), taken.split(candidates.counts)
    parts = zip(fit.units, candidates, *masks, strict=True)
    return Units._make(torch.cat([old[:, a], new[:, b]], 1) for old, new, a, b in parts)


def prune(problem: LeastSquares, fit: Fit, most_error: float) -> Units:
    """Without the units that are worth least, as far as the error stays below `most_error`."""
    inverse = torch.cholesky_inverse(
        fit.factor[:, problem.plain :, problem.plain :].nan_to_num(1.0)
    )
    tableau = torch.cat([-inverse, fit.found[:, problem.plain :].double()], 2).cpu()
    room = (most_error - fit.error) * fit.residual.shape[:2].numel()
    inside = torch.ones(sum(fit.units.counts), dtype=torch.bool, device=tableau.device)
    while inside.any():
        loss, k = _worth(tableau).masked_fill(~inside, math.inf).min(0)
        if not (room := room - float(loss)) > 0:
            break
        _pivot(tableau, int(k), -1)
        inside[k] = False
    masks = inside.to(inverse.device).split(fit.units.counts)
    return Units._make(part[:, mask] for part, mask in zip(fit.units, masks, strict=True))


def _worth(tableau: Tensor) -> Tensor:
    """What each unit gains if it is put in, or loses if it is taken out."""
    size = tableau.shape[1]
    blocks = tableau[:, :, :size].unflatten(1, (-1, OUTPUTS)).unflatten(3, (-1, OUTPUTS))
    return _gains(blocks.diagonal(dim1=1, dim2=3).movedim(3, 1), tableau[:, :, size:])


def _tableau(problem: LeastSquares, fit: Fit, candidates: Units) -> tuple[Tensor, Tensor]:
    """The most promising of `candidates`, and the sweep operator's tableau (Goodnight, 1979).

    Its rows are the units that are in and then those candidates. The targets are its last columns.
    """
    plain, factor = problem.plain, fit.factor
    columns, ridge = problem.columns(candidates), problem.ridge(candidates)
    known = torch.linalg.solve_triangular(factor, products(fit.columns, columns), upper=False)
    pull = products(columns, fit.residual)
    own, seen = (part.unflatten(1, (-1, OUTPUTS)) for part in (columns, known.mT))
    novelty = (
        products(*[own.flatten(0, 1)] * 2).unflatten(0, own.shape[:2])
        - seen @ seen.mT
        + torch.diag_embed(ridge.view(-1, OUTPUTS))
    )
    best = _gains(novelty, pull).topk(_SHORTLIST).indices
    rows = (OUTPUTS * best[:, None] + torch.arange(OUTPUTS, device=best.device)).flatten()
    columns, known, pull = columns[:, rows], known[:, :, rows], pull[:, rows]
    inverse = torch.cholesky_inverse(factor[:, plain:, plain:].nan_to_num(1.0))
    mixed = torch.linalg.solve_triangular(factor.mT, known, upper=True)[:, plain:]
    rest = products(columns, columns) - known.mT @ known
    rest.diagonal(dim1=1, dim2=2).clamp_(min=0).add_(ridge[rows])
    table = [-inverse, mixed, fit.found[:, plain:].double()], [mixed.mT, rest, pull]
    return best, torch.cat([torch.cat(row, 2) for row in table], 1).nan_to_num(0, 0, 0)


def _gains(blocks: Tensor, pull: Tensor) -> Tensor:
    """Each unit's, from its block `[B, units, 3, 3]` of a Gram matrix and its rows of `pull`."""
    pull = pull.unflatten(1, (-1, OUTPUTS))
    gains = (torch.linalg.solve_ex(blocks, pull).result * pull).sum((2, 3))
    return gains.abs().nan_to_num(0, 0, 0).sum(0)


def _pivot(tableau: Tensor, unit: int, sign: int) -> None:
    """Put a unit into the regression or, with `sign` -1, take it out."""
    own = slice(OUTPUTS * unit, OUTPUTS * (unit + 1))
    inverse = torch.linalg.inv_ex(tableau[:, own, own]).inverse
    rows, columns = inverse @ tableau[:, own], tableau[:, :, own].clone()
    tableau.baddbmm_(columns, rows, alpha=-1)
    tableau[:, own], tableau[:, :, own] = sign * rows, sign * columns @ inverse
    tableau[:, own, own] = -inverse
