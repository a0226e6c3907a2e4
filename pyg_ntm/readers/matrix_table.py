"""A table that is an adjacency or exposure matrix, with or without labels."""

import difflib
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyg_ntm.readers.edges import Edges, listed, setting
from pyg_ntm.readers.margins import find_margins, holds_means
from pyg_ntm.readers.matrix_edges import matrix_edges
from pyg_ntm.readers.numbers import MISSING, is_number, parse_numbers, whole_number
from pyg_ntm.readers.player_names import visible
from pyg_ntm.readers.table import TOTALS, Row, Table, plain

_NO_EDGE = frozenset({"", "-", "–", "—", ".", "0", "0.0", "0,0", "FALSE", "False", "false"})
_TRUE = frozenset({"TRUE", "True", "true"})
_MEAN = re.compile(r"(?:row|col|column|grand)?(?:mean|average|avg|median|mittelwert)s?")
# Ever looser spellings of a label. R turns 'Bank A' into Bank.A, and 7 into X7.
_SPELLINGS: tuple[Callable[[str], Any], ...] = (
    str,
    lambda label: visible(label).casefold(),
    lambda label: whole_number(label.removeprefix("X"), label),
    lambda label: label if is_number(label) else plain(re.sub(r"^X(?=[\d.])", "", label)) or label,
)


class Layout(NamedTuple):
    #: The first row of entries.
    top: int
    #: Which column labels the rows, and the other columns' labels.
    column: int | None
    labels: Row | None
    #: Whether the row above is a header even if it gives no labels.
    headed: bool = False


def is_entry(cell: str) -> bool:
    return cell in _NO_EDGE or cell in _TRUE or is_number(cell) or cell.casefold() in MISSING


def is_zero(cell: str) -> bool:
    return cell in _NO_EDGE or bool(re.fullmatch(r"[0.,+-]+(?:[eE].*)?", cell))


def match_labels(names: Sequence[str], labels: Row) -> list[int | None]:
    """The row that each column's label names, if any."""
    found: list[int | None] = [None] * len(labels)
    for spell in _SPELLINGS:
        taken = set(found)
        rows = {spell(name): row for row, name in enumerate(names) if name and row not in taken}
        for k in (k for k, row in enumerate(found) if row is None):
            found[k] = rows.get(spell(labels[k]))
    return found


def matrix_table_edges(table: Table, layout: Layout) -> Edges:
    (top, at, labels, headed), options = layout, table.options
    headed = top > 0 and (headed or labels is not None)
    table.drop_title(top - headed)
    in_order = setting("skip_rows", table.lines[0])
    del table.rows[:headed], table.lines[:headed]
    size = len(table.rows)
    # Every label has a number: the rows' first, and then those that only columns have.
    names = list(labels or map(str, range(size))) if at is None else table.column(at)
    columns = list(range(size))
    if at is not None and labels:
        table.check_width(len(labels) + 1)
        matched, extra = match_labels(names, labels), count(size)
        columns = [next(extra) if row is None else row for row in matched]
        names += [label for label, row in zip(labels, matched, strict=True) if row is None]
    elif not options.format:
        table.notes.append("read as an adjacency matrix, with the columns in the rows' order")
    both = {k for k in columns if k < size}
    matrix, filled = _entries(table, at, names, columns, both)

    totals = _totals(matrix, names, both)
    filled = filled.union(range(size)) if options.format else {k for k in filled if names[k]}
    lone = sorted(filled - both - totals)
    if lone:
        sides = [names[k] for k in lone if k < size], [names[k] for k in lone if k >= size]
        most = len(both) > min(map(len, sides)) or columns[: len(both)] == list(range(len(both)))
        # A row and a column in one place among the players are one player under two names.
        most &= not any(
            k in lone and columns[k] in lone
            for k in range(min(max(both - totals, default=0), len(columns)))
        )
        square = f"; if the columns are the rows in order, add {in_order}" * (len(columns) == size)
        table.notes.append(_one_sided(*sides, most and len(both) > 1, square, options.format))
    if rest := sorted(totals | {k for k, name in enumerate(names) if name}.difference(both, lone)):
        table.notes.append(f"totals and text left out: {listed(names[k] for k in rest)}")
    kept = sorted(both.union(lone if options.format else ()) - totals)
    times = Counter(names) | Counter(names[k] for k in columns)
    for name in (names[k] for k in kept if not names[k] or times[names[k]] > 1):
        fault = f"two rows or columns are labelled {name!r}" if name else "a label is missing"
        raise ValueError(f"in the matrix, {fault}: give each player one name of its own")
    names = [str(names[k]).replace("\xa0", " ") for k in kept]
    return replace(matrix_edges(matrix[kept][:, kept], options.weight, names), notes=table.notes)


def _entries(
    table: Table, at: int | None, names: list[str], columns: list[int], both: set[int]
) -> tuple[sp.csr_array, set[int]]:
    """The matrix over all labels, and which of those outside the square hold numbers."""
    rows = table.rows if at is None else [row[:at] + row[at + 1 :] for row in table.rows]
    is_triangle = all(len(row) == len(rows[0]) + k for k, row in enumerate(rows))
    if table.delimiter == " " and not is_triangle:  # Spaces cannot mark an empty cell.
        for k in (k for k in sorted(both) if len(rows[k]) != len(columns)):
            fault = f"{len(rows[k])} entries, not {len(columns)}"
            raise ValueError(f"{table.where(k)} has {fault}: fill in zeros")
    sources, targets, cells, filled = [], [], [], set()
    for source, row in enumerate(rows):
        for target, cell in zip(columns, row, strict=False):
            if source == target or source not in both or target not in both:
                filled |= {source, target} if cell and is_entry(cell) else set()
                cell = cell if cell in _TRUE or is_number(cell) else ""
            if cell not in _NO_EDGE:
                sources.append(source)
                targets.append(target)
                cells.append("1" if cell in _TRUE else cell)

    def where(k: int) -> str:
        return f"{table.where(sources[k])}, column {names[targets[k]]!r}"

    values = parse_numbers(cells, where, table.options, table.delimiter)
    ends = np.array(sources, int), np.array(targets, int)
    return sp.csr_array((values, ends), shape=(len(names), len(names))), filled


def _totals(matrix: sp.csr_array, names: list[str], both: set[int]) -> set[int]:
    """Sums and means of the other rows or columns, or of the players', and what is so called."""
    found = find_margins(matrix) | {
        k for k, name in enumerate(names) if _MEAN.fullmatch(plain(name))
    }
    for k, name in enumerate(names):
        if name == "All" or not {plain(name), *name.casefold().split()}.isdisjoint(TOTALS):
            # A firm may be called Total, but it has no grand total, nor every largest entry.
            smaller = (matrix.max(0).toarray() > matrix[[k]].toarray()).ravel()[list(both - {k})]
            if k not in both or (k == max(both) and matrix[k, k]) or not smaller.any():
                found.add(k)
    # A subtotal of the players may stand before other rows, and hide the grand total.
    core = sorted(both - found)
    subtotals = [core[: end + 1] for end in range(len(core))[-4:-1] if matrix[core[end], core[end]]]
    for labels in (*subtotals, core, range(len(names))):
        part = [k for k in labels if k not in found]
        extras = [place for place, k in enumerate(part) if k not in both]
        found |= {part[k] for k in find_margins(matrix[part][:, part], extras)}
    core = sorted(both - found)
    # Only at an edge of the table: in a smooth matrix, the middle row is the mean of the others.
    return found | {core[k] for k in (0, -1) if core and holds_means(matrix[core][:, core], k)}


def _one_sided(rows: list[str], columns: list[str], few: bool, square: str, insisted: Any) -> str:
    """A note on the labels that only one side has, unless they leave too much doubt."""
    sides = {"columns": columns, "rows": rows}
    said = "; ".join(f"only {side} have {listed(some)}" for side, some in sides.items() if some)
    said, every = f"the matrix's labels differ ({said})", setting("format", "matrix")
    if insisted:
        return f"{said}: every label made a player"
    if not few:
        raise ValueError(f"{said}: correct them, or to make each a player set {every}{square}")
    for name in rows[:100]:
        if close := difflib.get_close_matches(name, columns, 1, 0.8):
            raise ValueError(
                f"{said}: if {name!r} is {close[0]!r} spell them alike, and if not remove them"
            )
    return f"{said}: these left out, unless {every}"
