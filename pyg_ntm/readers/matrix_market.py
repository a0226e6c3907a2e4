"""Matrix Market files, checked and tidied for SciPy's reader."""

import io
import re
from typing import Any

from scipy.io import mmread

from pyg_ntm.readers.edges import Edges, check_size, listed, setting
from pyg_ntm.readers.matrix_edges import matrix_edges

# Network Repository writes one % where the standard has two.
BANNER = re.compile(r"\s*%+\s*MatrixMarket([^\n]*)", re.IGNORECASE)
_NUMBER = r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)"
_SYMMETRIES = ("symmetric", "skew-symmetric", "hermitian")


def matrix_market_edges(text: str, weight: Any) -> Edges:
    banner = BANNER.match(text)
    if banner is None:
        raise ValueError(
            "the first line is not a %%MatrixMarket banner: add one, or if this is a plain list "
            f"of edges set {setting('format', 'edgelist')}"
        )
    words = banner[1].lower().split()
    if "complex" in words:
        raise ValueError("the matrix is complex: an adjacency matrix must hold real numbers")
    dense = "array" in words
    symmetry = next((word for word in words if word in _SYMMETRIES), "general")
    lines = {
        line: content
        for line, content in enumerate(map(str.strip, text.split("\n")), 1)
        if content and not content.startswith(("%", "#"))
    }
    size = _take_size(lines, dense, symmetry)

    # SciPy reads as much of a line as it can, so that 1,5 would pass as 1.
    valued = "pattern" not in words or len(next(iter(lines.values()), "").split()) > 2
    form = _NUMBER if dense else rf"\d+[ \t]+\d+[ \t]+{_NUMBER}" if valued else r"\d+[ \t]+\d+"
    matches = re.compile(form, re.IGNORECASE | re.ASCII).fullmatch
    for line, content in lines.items():
        if not matches(content):
            entry = "a number" if dense else "a row, a column" + (" and a number" * valued)
            raise ValueError(f"line {line}: {listed([content])} is not {entry}; correct it")

    # A sparse triangle is left as it is, lest a file that lists both have its weights doubled.
    if dense:
        head = f"array real {symmetry}\n{size} {size}"
    else:
        head = f"coordinate {'real' if valued else 'pattern'} general\n{size} {size} {len(lines)}"
    tidy = "\n".join([f"%%MatrixMarket matrix {head}", *lines.values(), ""])
    try:
        matrix = mmread(io.BytesIO(tidy.encode().replace(b"+", b"")))
    except (ValueError, OverflowError) as error:
        raise ValueError(_in_own_lines(str(error), list(lines), size)) from None
    edges = matrix_edges(matrix, weight, list(map(str, range(1, size + 1))))
    if symmetry != "general" and not dense:
        edges.directed, edges.mutual = None, True
    return edges


def _take_size(lines: dict[int, str], dense: bool, symmetry: str) -> int:
    line = next(iter(lines), None)
    sizes = [] if line is None else lines.pop(line).split()
    if len(sizes) != (2 if dense else 3) or not all(map(str.isdecimal, sizes)):
        raise ValueError(
            "the line after the banner must give the numbers of rows, columns and entries: add "
            f"it, or if this is a plain list of edges set {setting('format', 'edgelist')}"
        )
    rows, columns, *stated = map(int, sizes)
    if rows != columns or rows == 0:
        fault = "the graph is empty" if rows == columns else "an adjacency matrix must be square"
        raise ValueError(f"line {line} gives the size {rows} by {columns}: {fault}")
    check_size(rows)
    triangle = rows * (rows - 1) // 2 + (0 if symmetry == "skew-symmetric" else rows)
    expected = stated[0] if stated else rows * rows if symmetry == "general" else triangle
    if len(lines) != expected:
        raise ValueError(
            f"line {line} promises {expected:,} entries, but {len(lines):,} follow: "
            "the file is cut short, or that line is wrong"
        )
    return rows


def _in_own_lines(message: str, lines: list[int], size: int) -> str:
    """SciPy's message, whose line number is that of the tidied text."""
    found = re.match(r"Line (\d+): (.*)", message)
    if found and 0 <= int(found[1]) - 3 < len(lines):
        message = f"line {lines[int(found[1]) - 3]}: {found[2].lower()}"
    return f"{message.rstrip('.')}; rows and columns are numbered from 1 to {size}"
