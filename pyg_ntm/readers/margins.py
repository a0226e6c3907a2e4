"""Totals that pass for players: a row or a column that is the sum of the others."""

import numpy as np
import scipy.sparse as sp

# Published sums are rounded apart from their terms.
_OF_ITS_ROW, _OF_THE_LARGEST = 0.01, 0.002


def find_margins(matrix: sp.csr_array) -> set[int]:
    """The players whose row and column each hold the others' sums, or nothing."""
    if not matrix.nnz or not np.isfinite(matrix.data).all():
        return set()
    columns, rows = _sum_columns(matrix), _sum_columns(matrix.T.tocsr())
    source, target = matrix.nonzero()
    return {k for k in columns if k in rows or k not in source} | {
        k for k in rows if k not in target
    }


def _sum_columns(matrix: sp.csr_array) -> list[int]:
    terms, totals, entries = np.diff(matrix.indptr), matrix.sum(1), matrix.tocoo()
    slack = _OF_ITS_ROW * abs(totals) + _OF_THE_LARGEST * abs(totals).max()
    is_half = abs(2 * entries.data - totals[entries.row]) <= slack[entries.row]
    found = []
    for k in np.flatnonzero(np.bincount(entries.col[is_half]) >= max((totals != 0).sum() - 1, 2)):
        summed = entries.row[is_half & (entries.col == k) & (totals[entries.row] != 0)]
        others = summed[summed != k]
        if len(others) == (totals != 0).sum() - (totals[k] != 0) > 1:
            # Without a grand total, a hub with equal weights would pass for a sum.
            telling = (terms[others] > 2).sum() > 1 and len(set(totals[others])) > 1
            if k in summed or (telling and not matrix[k, k]):
                found.append(int(k))
    return found
