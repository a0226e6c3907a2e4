"""Points for each way in which a table may be a matrix, with labels or without."""

from collections.abc import Iterator
from functools import partial

from pyg_ntm.readers.end_columns import Column
from pyg_ntm.readers.matrix_table import Layout, is_entry, is_zero, match_labels, matrix_table_edges
from pyg_ntm.readers.numbers import MISSING, are_serial, is_number
from pyg_ntm.readers.table import TITLE_ROWS, Reading, Row, Table


def matrix_readings(table: Table) -> Iterator[Reading]:
    rows, insisted = table.rows, table.options.format == "matrix"
    starts = range(min(TITLE_ROWS, len(rows) - 1) if table.options.header is not False else 0)
    layouts = [layout for start in starts for layout in _labelled(rows, start, insisted)]
    layouts += _squares(table)
    if layouts:
        points, layout = max(layouts, key=lambda scored: scored[0])
        read = partial(matrix_table_edges, table, layout)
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
    words = {cell for cell in head if cell.isalpha() or not is_entry(cell)}
    overhang = max(map(len, body)) - len(head)
    if overhang > 1 or (head[0] and overhang < 1 and head[0] not in words):
        return
    for column in sorted({0, next((k for k, cell in enumerate(body[0]) if cell in words), 0)}):
        names = [row[column] if column < len(row) else "" for row in body]
        # R, and text parted by spaces, leave the corner out.
        cornerless = not column and (overhang > 0 or (head[0] and set(head) == set(names)))
        labels = head if cornerless else head[:column] + head[column + 1 :]
        shared = [k for k, row in enumerate(match_labels(names, labels)) if row is not None]
        entries = [row[:column] + row[column + 1 :] for row in body[:20]]
        under = shared[:50] if len(shared) > 1 else range(50)
        cells = [row[k] for row in entries for k in under if k < len(row)]
        if 3 * sum(map(is_entry, cells)) < 2 * len(cells) or (head[0] and not cells):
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
    while start < min(TITLE_ROWS, len(rows) - 1) and not all(map(is_entry, rows[start][1:] or "x")):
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
        numeric = all(is_entry(cell) for row in body[:20] for cell in row[:50])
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
    binary = not named and all(is_zero(cell) or cell == "1" for row in body for cell in row[:3])
    symmetric = size > 3 and list(zip(*body, strict=False)) == body
    cells = [cell for row in body[:12] for cell in row]
    sparse = sum(map(is_zero, cells)) > 0.4 * size**2 and (size > 4 or max(map(len, cells)) > 1)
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
    return all(is_zero(cell) or cell.casefold() in MISSING for cell in cells)
