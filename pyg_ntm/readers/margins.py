"""Margins that pass for players: a row or a column that is the sum or the mean of the others."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

# Published sums are rounded apart from their terms.
_OF_ITS_ROW, _OF_THE_LARGEST = 0.01, 0.002
_OF_A_MEAN = 0.02


def find_margins(matrix: sp.csr_array, extras: Sequence[int] = ()) -> set[int]:
    """The players whose row and column each hold sums or nothing. `extras` need have no sum."""
    if not matrix.nnz or not np.isfinite(matrix.data).all():
        return set()
    columns, rows = _sum_columns(matrix, extras), _sum_columns(matrix.T.tocsr(), extras)
    sources, targets = (set(np.unique(side).tolist()) for side in matrix.nonzero())
    return (columns & rows) | (columns - sources) | (rows - targets)


def holds_means(matrix: sp.csr_array, k: int) -> bool:
    """Whether row and column `k` each hold the means of the others, or nothing.

    A mean may be over all cells, all off the diagonal, or all that are not zero.
    """
    rest, varied = np.delete(np.arange(matrix.shape[0]), k), False
    for side in (matrix, matrix.T.tocsr()) if len(rest) > 2 else ():
        body, margin = side[rest][:, rest], side[rest][:, [k]].toarray()[:, 0]
        counts = (len(rest), len(rest) - 1, (body != 0).sum(1).clip(1))
        if margin.any():
            if not any(np.allclose(margin, body.sum(1) / n, _OF_A_MEAN, 0) for n in counts):
                return False
            # Where a row's weights are all alike, any player that is tied to everybody fits.
            alike = np.allclose(body.data, np.repeat(margin, np.diff(body.indptr)), 0.1, 0)
            varied |= not alike and int((margin != 0).sum()) > 2  # Fewer may fit by chance.
    return varied


def list_margins(ends: np.ndarray, weights: Callable[[], np.ndarray], headed: bool) -> set[int]:
    """The same in a list of edges, or the ends of a first or last row that sums all the rest."""
    sides = [np.bincount(side, minlength=ends.max() + 1) for side in ends]
    for row in (-1, 0) if headed and ends.shape[1] > 3 else ():
        if (sides[0] + sides[1])[np.unique(ends[:, row])].sum() == 2:
            total = weights()[row]  # Small whole numbers may add up by chance.
            if total > 9 and np.isclose(weights().sum(), 2 * total, 1e-3):
                return set(ends[:, row])
    if all(one.max() < np.count_nonzero(other) - 1 for one, other in (sides, sides[::-1])):
        return set()  # A total is tied to everybody.
    matrix = sp.csr_array((weights(), tuple(ends)), shape=(len(sides[0]),) * 2)
    return find_margins(matrix) or {k for k in ends[:, -1].tolist() if holds_means(matrix, k)}


def _sum_columns(matrix: sp.csr_array, extras: Sequence[int]) -> set[int]:
    terms, totals, entries = np.diff(matrix.indptr), matrix.sum(1), matrix.tocoo()
    totals[list(extras)] = 0
    slack = _OF_ITS_ROW * abs(totals) + _OF_THE_LARGEST * abs(totals).max()
    is_half = abs(2 * entries.data - totals[entries.row]) <= slack[entries.row]
    found = set()
    for k in np.flatnonzero(np.bincount(entries.col[is_half]) >= max((totals != 0).sum() - 1, 2)):
        summed = entries.row[is_half & (entries.col == k) & (totals[entries.row] != 0)]
        others = summed[summed != k]
        if len(others) == (totals != 0).sum() - (totals[k] != 0) > 1:
            # Without a grand total, a hub with equal weights would pass for a sum.
            sums, values = (terms[others] > 2).sum(), len(set(totals[others]))
            telling = sums > 0 and values > 1 and sums + values > 3
            if k in summed or (telling and not matrix[k, k]):
                found.add(int(k))
    return found
