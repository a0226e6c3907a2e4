"""A table that is an adjacency or exposure matrix: points for each layout, and then its edges."""

import difflib
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyg_ntm.readers.cells import (
    MISSING,
    are_serial,
    is_number,
    parse_numbers,
    visible,
    whole_number,
)
from pyg_ntm.readers.edges import Edges, listed, matrix_edges, setting
from pyg_ntm.readers.end_columns import Column
from pyg_ntm.readers.margins import find_margins, holds_means
from pyg_ntm.readers.table import TITLE_ROWS, TOTALS, Reading, Row, Table, plain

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


def matrix_readings(table: Table) -> Iterator[Reading]:
    rows, insisted = table.rows, table.options.format == "matrix"
    starts = range(min(TITLE_ROWS, len(rows) - 1) if table.options.header is not False else 0)
    layouts = [layout for start in starts for layout in _labelled(rows, start, insisted)]
    layouts += _squares(table)
    if layouts:
        points, layout = max(layouts, key=lambda scored: scored[0])
        read = partial(_edges, table, layout)
        yield Reading(points, "an adjacency matrix", {"format": "matrix"}, read)
    elif insisted:
        raise ValueError(
            f"the table has {len(rows)} rows and {max(map(len, rows))} columns, but an adjacency "
            "matrix is square or has labels on both sides: correct it"
        )


def _labelled(rows: list[Row], start: int, insisted: bool) -> Iterator[tuple[float, Layout]]:
    """Layouts in which this row labels the columns, and some column the rows."""
    head, body = rows[start], rows[start + 1 : start + 20_001]
    if len(head) < 2 or (len(body) > 4 * len(head) and head[0] and not insisted):
        return
    words = {cell for cell in head if cell.isalpha() or not _is_entry(cell)}
    overhang = max(map(len, body)) - len(head)
    if overhang > 1 or (head[0] and overhang < 1 and head[0] not in words):
        return
    for column in sorted({0, next((k for k, cell in enumerate(body[0]) if cell in words), 0)}):
        names = [row[column] if column < len(row) else "" for row in body]
        # R, and text parted by spaces, leave the corner out.
        cornerless = not column and (overhang > 0 or (head[0] and set(head) == set(names)))
        labels = head if cornerless else head[:column] + head[column + 1 :]
        shared = [k for k, row in enumerate(_match_labels(names, labels)) if row is not None]
        entries = [row[:column] + row[column + 1 :] for row in body[:20]]
        under = shared[:50] if len(shared) > 1 else range(50)
        cells = [row[k] for row in entries for k in under if k < len(row)]
        if 3 * sum(map(_is_entry, cells)) < 2 * len(cells) or (head[0] and not cells):
            continue
        layout, share = Layout(start + 1, column, labels), len(shared) / max(len(labels), len(body))
        distinct = len(set(names)) == len(names)
        if sum(labels[k] in words for k in shared) > 1:
            yield 12 + share, layout
        elif cornerless:
            sure = insisted or words or (overhang > 0 and len(shared) == len(body) > 2)
            if share > 0.5 and distinct and (sure or _has_empty_diagonal(entries)):
                yield 6 + share, layout
        elif are_serial(labels) and len(labels) < min(4, len(body)) and are_serial(names):
            continue  # pandas and R number the rows and the columns of a bare list of edges.
        elif share > 0.5 or (len(shared) > 1 and distinct and words.intersection(labels)):
            yield 6 + share, layout
        elif not column and not (are_serial(labels) and len(labels) == len(body)):
            # With an empty corner it is a matrix whatever the labels, and a mismatch is reported.
            if not head[0] and not is_number(names[0]):
                yield 5, layout
            elif insisted and not (head[0] and any(map(is_number, (*names, head[-1])))):
                yield 0, layout


def _squares(table: Table) -> Iterator[tuple[float, Layout]]:
    """Layouts in which the columns are the rows in their order, whatever labels there are."""
    rows, insisted, start = table.rows, table.options.format == "matrix", 0
    while start < min(TITLE_ROWS, len(rows) - 1) and not all(
        map(_is_entry, rows[start][1:] or "x")
    ):
        start += 1
    for top in (start, start + 1):  # The columns' labels may be numbers.
        size, above = len(rows) - top, rows[top - 1] if top else table.commented_header
        if not 0 < size < 50_000 or (left := max(map(len, rows[top:])) - size) not in (0, 1):
            continue
        serial = are_serial(above[-size:]) and len(above) - size in (0, left)
        numbered = left and not (serial or insisted) and any(is_number(r[0]) for r in rows[top:])
        if numbered and len({row[0] for row in rows[top:]}) < size:
            continue
        as_labels = len(set(above)) == size and not left and (table.options.header or size > 3)
        headed_already = start and len(rows[start - 1]) == size
        if top > start and (headed_already or not (serial or as_labels)):
            continue
        if not left and len(above) == size and not above[0]:
            continue  # The first column is an index.
        body = [row[left:] for row in rows[top:]]
        numeric = all(_is_entry(cell) for row in body[:20] for cell in row[:50])
        if insisted or (size > 2 and numeric):
            points = _square_points(body, left > serial) if numeric else -9
            points += 2 * (serial and size > 3)
            points += 5 * (serial and left and not is_number(rows[top][0]))
            # Numbers as labels are rarer than a short list of edges.
            points -= 3 * ((numbered or (top > start and not serial)) and points < 4 and size < 6)
            labels = above if len(above) == size and not left else None
            yield points, Layout(top, 0 if left else None, labels, headed=serial)


def _square_points(body: list[Row], named: bool) -> float:
    """For a square of numbers as a matrix, against a few edges with more columns."""
    size = len(body)
    # In a list, one end of nearly every edge is a player other than 0 and 1.
    binary = not named and all(_is_zero(cell) or cell == "1" for row in body for cell in row[:3])
    symmetric = size > 3 and list(zip(*body, strict=False)) == body
    cells = [cell for row in body[:12] for cell in row]
    sparse = sum(map(_is_zero, cells)) > 0.4 * size**2 and (size > 4 or max(map(len, cells)) > 1)
    if not 2 < size < 13 or symmetric or sparse or binary or _has_empty_diagonal(body):
        return 4
    columns = [Column(body, k) for k in range(min(size, 20))]
    one, other = columns[:2]
    if not one.whole or not (named or other.whole):
        return 0 if named or sum(column.whole for column in columns) > 1 >= size - 2 else 3
    # A list's columns are of different kinds, and its players recur or come in order.
    scale = 10 * sorted(max(column.values, default=0) for column in columns)[1]
    unlike = any(len(c.names) == 1 or min(c.values, default=scale + 1) > scale for c in columns)
    recur = len(one.names | other.names) <= 1.5 * size and all(row[:1] != row[1:2] for row in body)
    return (size == 4) - 3 * unlike - 2 * (size < 5) * (one.rising + recur)


def _has_empty_diagonal(rows: list[Row]) -> bool:
    cells = [row[k] for k, row in enumerate(rows) if k < len(row)]
    return all(_is_zero(cell) or cell.casefold() in MISSING for cell in cells)


def _is_entry(cell: str) -> bool:
    return cell in _NO_EDGE or cell in _TRUE or is_number(cell) or cell.casefold() in MISSING


def _is_zero(cell: str) -> bool:
    return cell in _NO_EDGE or bool(re.fullmatch(r"[0.,+-]+(?:[eE].*)?", cell))


def _match_labels(names: Sequence[str], labels: Row) -> list[int | None]:
    """The row that each column's label names, if any."""
    found: list[int | None] = [None] * len(labels)
    for spell in _SPELLINGS:
        taken = set(found)
        rows = {spell(name): row for row, name in enumerate(names) if name and row not in taken}
        for k in (k for k, row in enumerate(found) if row is None):
            found[k] = rows.get(spell(labels[k]))
    return found


def _edges(table: Table, layout: Layout) -> Edges:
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
        matched, extra = _match_labels(names, labels), count(size)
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
                filled |= {source, target} if cell and _is_entry(cell) else set()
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
