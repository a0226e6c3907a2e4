"""Whether a table is a matrix, and where its labels and entries lie."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyg_ntm.readers.names import visible
from pyg_ntm.readers.numbers import MISSING, is_number
from pyg_ntm.readers.options import Options
from pyg_ntm.readers.table import TITLE_ROWS, Row, Table

NO_EDGE = frozenset({"", "-", "–", "—", ".", "0", "0.0", "0,0", "FALSE", "False", "false"})
TRUE = frozenset({"TRUE", "True", "true"})


@dataclass
class Layout:
    #: The first row of entries, and the first column of entries: 1 if rows have labels, else 0.
    top: int
    left: int
    #: The columns' labels, if they have any.
    labels: Row | None = None


def find_layout(table: Table, options: Options) -> Layout | None:
    """How the matrix lies in the table, or None if the table is not a matrix."""
    rows, insisted = table.rows, options.format == "matrix"
    starts = range(min(TITLE_ROWS, len(rows) - 1) if options.header is not False else 0)
    for start in starts:
        _bring_labels_forward(rows, start)
        if labels := _column_labels(table, start, insisted):
            return Layout(start + 1, 1, labels)

    start = 0
    while start < min(TITLE_ROWS, len(rows) - 1) and not all(map(is_entry, rows[start][1:] or "x")):
        start += 1
    size, width = len(rows) - start, max(map(len, rows[start:]))
    above = rows[start - 1] if start else table.commented_header
    if size == width + 1 and len(set(rows[start])) == width and (width > 3 or options.header):
        start, size, above = start + 1, size - 1, rows[start]  # Numbers as the columns' labels.
    body = rows[start:]
    if size == width and all(is_entry(row[0]) for row in body):
        if insisted or _looks_like_matrix(body, options):
            return Layout(start, 0, above if len(above) == size else None)
    elif size == width - 1 and not any(is_number(row[0]) for row in body):
        if insisted or (_is_numeric(body, 1) and _has_empty_diagonal(body, 1) and size > 2):
            return Layout(start, 1)
    elif insisted or (
        width > 3 and size > 2 and _is_numeric(body, 0) and _is_binary(body) and not start
    ):
        raise ValueError(
            f"the table has {size} rows and {width} columns, but an adjacency matrix is square or "
            f"has labels on both sides: correct it, or set {options.flag('format', 'edgelist')}"
        )
    if insisted:
        raise ValueError("the matrix must have as many rows of numbers as columns: correct it")
    return None


def _bring_labels_forward(rows: list[Row], start: int) -> None:
    """Move the rows' labels to the first column, if they stand in another."""
    head = rows[start]
    if len(rows) - start - 1 not in (len(head), len(head) - 1) or len(head) < 2:
        return
    headings = set(head) - {""}
    if column := next((k for k, cell in enumerate(rows[start + 1]) if cell in headings), 0):
        labels = {row[column] if column < len(row) else "" for row in rows[start + 1 :]}
        others = {*head[:column], *head[column + 1 :]}
        if labels == others and not all(map(is_number, labels)):
            rows[start:] = [
                (row[column] if column < len(row) else "", *row[:column], *row[column + 1 :])
                for row in rows[start:]
            ]


def label_key(label: str) -> str:
    return visible(label).casefold()


def is_entry(cell: str) -> bool:
    return cell in NO_EDGE or cell in TRUE or is_number(cell) or cell.casefold() in MISSING


def _is_numeric(rows: Sequence[Row], left: int) -> bool:
    return all(is_entry(cell) for row in rows[:20] for cell in row[left:50])


def _is_zero(cell: str) -> bool:
    return cell in NO_EDGE or not cell.lower().partition("e")[0].strip("0.,+-")


def _is_binary(rows: Sequence[Row]) -> bool:
    """In an edge list, one end of nearly every edge is a player other than 0 and 1."""
    return all(_is_zero(cell) or cell == "1" for row in rows for cell in row[:3])


def _has_empty_diagonal(rows: Sequence[Row], left: int) -> bool:
    cells = [row[k + left] for k, row in enumerate(rows) if k + left < len(row)]
    return all(_is_zero(cell) or cell.casefold() in MISSING for cell in cells)


def _column_labels(table: Table, start: int, insisted: bool) -> Row | None:
    """The row's labels, if it heads a matrix whose rows have labels too."""
    head, body = table.rows[start], table.rows[start + 1 : start + 5001]
    if len(head) < 2 or (len(body) > 4 * len(head) and head[0] and not insisted):
        return None
    cells = [cell for row in body[:20] for cell in row[1:50]]
    if 3 * sum(map(is_entry, cells)) < 2 * len(cells) or max(map(len, body)) > len(head) + 1:
        return None
    row_keys = {label_key(row[0]) for row in body}
    if (
        max(map(len, body)) > len(head)  # R, and text parted by spaces, leave the corner out.
        or {label_key(cell) for cell in head} == row_keys
        and len(head) == len(body)
        and not is_number(head[0])
    ):
        fits = 2 * len(row_keys & set(map(label_key, head))) > max(len(head), len(body))
        if fits and (insisted or not is_number(head[0]) or _has_empty_diagonal(body, 1)):
            return head if len(row_keys) == len(body) else None
        return None
    labels = head[1:]
    if labels in (("0", "1"), ("0", "1", "2")) and len(body) > len(labels) and not insisted:
        return None  # pandas numbers the rows and the columns of a bare list of edges.
    shared = len(row_keys & set(map(label_key, labels)))
    if not is_number(head[0]) and shared > 1 and 2 * shared >= max(len(labels), len(body)):
        return labels
    # With an empty corner it is a matrix whatever the labels, and a mismatch will be reported.
    if not head[0] and (len(labels) > 3 or not is_number(body[0][0])):
        return labels
    worded = not any(is_number(row[0]) or is_number(head[-1]) for row in body)
    return labels if insisted and worded else None


def _looks_like_matrix(body: Sequence[Row], options: Options) -> bool:
    """Whether a square of bare numbers is a matrix, and not a few edges with more columns."""
    size = len(body)
    if size < 3 or not _is_numeric(body, 0):
        return False
    fractions = not all(cell.isdecimal() for row in body for cell in row[:2])
    if _has_empty_diagonal(body, 0) or _is_binary(body) or (fractions and size > 3):
        return True
    if size > 3 and list(zip(*body, strict=False)) == list(body):
        return True
    if size > 4:
        raise ValueError(
            f"{size} rows of {size} numbers could be a matrix or a list of edges: set "
            f"{options.flag('format', 'matrix')} or {options.flag('format', 'edgelist')}"
        )
    return False
