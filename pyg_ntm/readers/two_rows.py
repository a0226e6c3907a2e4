"""A list of edges on its side, as PyG's `edge_index` is: a row of sources and one of targets."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyg_ntm.readers.edge_list import list_edges
from pyg_ntm.readers.edges import Edges
from pyg_ntm.readers.end_columns import is_dense, overlap
from pyg_ntm.readers.headings import known_ends
from pyg_ntm.readers.numbers import are_serial, is_number, whole_number
from pyg_ntm.readers.table import Reading, Table


def two_row_readings(table: Table) -> Iterator[Reading]:
    rows = table.rows[next((k for k, row in enumerate(table.rows) if len(row) > 1), 0) :][:5]
    labels = tuple(filter(None, rows[0]))
    counted = len(rows) > 2 and are_serial(labels) and labels[0] != "1"
    if counted:  # pandas and R number the columns.
        rows = [row[-len(labels) :] for row in rows[1:]]
    if len(rows) not in (2, 3) or len(set(map(len, rows))) > 1:
        if table.options.format:
            raise ValueError("an edge_index has two rows of one length, and maybe one of weights")
        return
    columns = list(zip(*rows, strict=True))
    header = columns.pop(0) if known_ends(columns[0]) else ()
    one, other = ([whole_number(edge[k], edge[k]) for edge in columns] for k in (0, 1))
    numbers = [name for name in one + other if isinstance(name, int)]
    numbered, size = len(numbers) == 2 * len(columns), len(columns)

    def read() -> Edges:
        table.notes += [] if table.options.format else ["read with an edge in each column"]
        turned = replace(table, rows=columns, lines=list(range(1, size + 1)), unit="edge")
        turned.options = replace(table.options, format="edgelist")
        edges = list_edges(turned, header, known_ends(header) or (0, 1))
        if numbered and is_dense(numbers) and min(numbers) == 0:  # As in PyG, none is left out.
            edges.source, edges.target = np.array([one, other])
            edges.names = list(map(str, range(max(numbers) + 1)))
        edges.directed = True
        return edges

    share, points = overlap(set(one), set(other)), 10.0 if header else -20
    named = (share or counted) and not any(map(is_number, rows[1]))
    if not header and size > 2 and (len(numbers) > 1.7 * size or named):
        # A third row looks like a third edge, unless it is of another kind.
        fractions = any(is_number(cell) and whole_number(cell) is None for cell in rows[-1])
        loops = sum(a == b for a, b in zip(one, other, strict=True))
        points = min(2 * size - 8 - 6 * (len(rows) > 2 and not fractions), 8) - 3 * (size < 4)
        points += 3 if share > 0.7 or not numbered or is_dense(numbers) else -3
        points += 3 * (counted and size > 3) - 8 * loops / size + 1.5 * (share == 1)
    yield Reading(points, "an edge in each column", {"format": "edge_index"}, read)
