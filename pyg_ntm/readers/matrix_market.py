"""Matrix Market files.

SciPy's reader takes as much of a line as it can, so that 1,5 would pass as 1, and it doubles the
weights of a symmetric file that lists both triangles.
"""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyg_ntm.readers.decoding import numbered_lines
from pyg_ntm.readers.edges import Edges, check_count, check_size, listed, matrix_edges, setting

# Network Repository writes one % where the standard has two.
BANNER = r"(?i)\s*%+\s*MatrixMarket([^\n]*)"
_NUMBER = r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)"


def matrix_market_edges(text: str, weight: Any) -> Edges:
    banner, lines = re.match(BANNER, text), dict(numbered_lines(text, ("%", "#")))
    kind, sizes = banner[1].lower() if banner else "", lines.pop(min(lines, default=0), "").split()
    dense, mirrored = "array" in kind, "symmetric" in kind or "hermitian" in kind
    if not banner or len(sizes) != (2 if dense else 3) or not all(map(str.isdecimal, sizes)):
        raise ValueError(
            "the file must begin with a %%MatrixMarket banner and the numbers of rows, columns "
            f"and entries: add them, or for a list of edges set {setting('format', 'edgelist')}"
        )
    size, columns, *stated = map(int, sizes)
    if size != columns or "complex" in kind:
        raise ValueError(f"an adjacency matrix must be square and real, not{kind} {sizes[:2]}")
    check_size(size)
    skew = "skew" in kind
    whole = size * (size + 1 - 2 * skew) // 2 if mirrored else size * size
    check_count(stated[0] if stated else whole, len(lines), "entries")

    valued = "pattern" not in kind or len(next(iter(lines.values()), "").split()) > 2
    form = _NUMBER if dense else rf"\d+[ \t]+\d+[ \t]+{_NUMBER}" if valued else r"\d+[ \t]+\d+"
    matches = re.compile(form, re.IGNORECASE | re.ASCII).fullmatch
    for line, content in lines.items():
        if not matches(content):
            entry = "a number" if dense else "a row, a column" + (" and a number" * valued)
            raise ValueError(f"line {line}: {listed([content])} is not {entry}; correct it")
    numbers, names = np.fromstring(" ".join(lines.values()), sep=" "), map(str, range(1, size + 1))
    if dense:  # It is written column by column, and if mirrored from the diagonal down.
        matrix = np.zeros((size, size)) if mirrored else numbers.reshape(size, size).T
        if mirrored:
            upper = np.triu_indices(size, skew)
            matrix[upper], matrix.T[upper] = -numbers if skew else numbers, numbers
        return matrix_edges(matrix, weight, list(names))
    numbers = numbers.reshape(-1, 2 + valued)
    for k in np.flatnonzero(((numbers[:, :2] < 1) | (numbers[:, :2] > size)).any(1)):
        raise ValueError(f"line {list(lines)[k]} is out of bounds: rows are from 1 to {size}")
    values, ends = numbers[:, 2] if valued else np.ones(len(lines)), numbers.T[:2].astype(int) - 1
    edges = matrix_edges(sp.coo_array((values, tuple(ends)), (size, size)), weight, list(names))
    if mirrored:
        edges.directed, edges.mutual = None, True
    return edges
