"""A table that is an adjacency or exposure matrix, with or without labels."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyg_ntm.readers.edges import Edges, listed
from pyg_ntm.readers.matrix_edges import matrix_edges
from pyg_ntm.readers.matrix_layout import NO_EDGE, TRUE, Layout, is_entry, label_key
from pyg_ntm.readers.numbers import is_number, parse_numbers
from pyg_ntm.readers.options import Options
from pyg_ntm.readers.table import TOTALS, Row, Table, plain


def table_matrix_edges(table: Table, layout: Layout, weight: Any, options: Options) -> Edges:
    headed = layout.labels is not None and layout.top > 0
    table.drop_title(layout.top - headed)
    if headed:
        del table.rows[0], table.lines[0]
    if layout.left and layout.labels:
        table.check_width(len(layout.labels) + 1, options.flag("delimiter"))
        names, players = _match_labels(table, layout.labels, options)
    else:
        numbered = map(str, range(len(table.rows)))
        names = list(table.column(0) if layout.left else layout.labels or numbered)
        _check_distinct(names, "rows" if layout.left else "columns")
        players = list(range(len(names)))
        table.notes.append(
            f"read as an adjacency matrix, unless {options.flag('format', 'edgelist')}"
        )
    if table.delimiter == " ":  # Spaces cannot mark an empty cell, so a short row has shifted.
        _check_full(table, len(players) + layout.left)

    sources, targets, cells = [], [], []
    for source, row in enumerate(table.rows):
        for target, cell in zip(players, row[layout.left :], strict=False):
            if cell in NO_EDGE or target is None or (source == target and not is_number(cell)):
                continue
            sources.append(source)
            targets.append(target)
            cells.append("1" if cell in TRUE else cell)
    values = parse_numbers(
        cells,
        lambda k: f"{table.where(sources[k])}, column {names[targets[k]]!r}",
        options,
        table.delimiter,
    )
    ends = np.array([sources, targets], np.int64)
    matrix = sp.coo_array((values, (ends[0], ends[1])), shape=(len(names), len(names)))
    edges = matrix_edges(matrix, weight, [str(name).replace("\xa0", " ") for name in names])
    edges.notes = table.notes
    return edges


def _check_full(table: Table, width: int) -> None:
    lengths = list(map(len, table.rows))
    if lengths == list(range(lengths[0], lengths[0] + len(lengths))):
        return  # A lower triangle.
    for row, length in enumerate(lengths):
        if length != width:
            raise ValueError(f"{table.where(row)} has {length} cells, not {width}: fill in zeros")


def _check_distinct(labels: Sequence[str], side: str) -> None:
    for label, times in Counter(labels).items():
        if not label or times > 1:
            fault = (
                f"two {side} are labelled {label!r}" if label else f"one of the {side} has no label"
            )
            raise ValueError(f"in the matrix, {fault}: give each player one name of its own")


def _match_labels(table: Table, labels: Row, options: Options) -> tuple[list[str], list[Any]]:
    """The players in the order of the rows, and each column's player (None to skip it)."""
    table.drop_total()
    names = table.column(0)
    _check_distinct(names, "rows")
    exact = {name: player for player, name in enumerate(names)}
    loose = {label_key(name): player for player, name in enumerate(names)}
    players = [exact.get(label, loose.get(label_key(label))) for label in labels]
    _check_distinct([names[player] for player in players if player is not None], "columns")

    skipped: list[int] = []
    strangers: list[int] = []
    for index, label in enumerate(labels):
        if players[index] is None:
            cells = [cell for cell in table.column(index + 1) if cell]
            worded = not any(map(is_entry, cells)) and (cells or not label)
            (skipped if worded or plain(label) in TOTALS else strangers).append(index)
    if any(labels[index] for index in skipped):
        table.notes.append(f"columns ignored: {listed(labels[index] for index in skipped)}")
    matched = set(players)
    lonely = [name for player, name in enumerate(names) if player not in matched]
    if strangers or lonely:
        sides = [f"only columns have {listed(labels[k] for k in strangers)}"] if strangers else []
        sides += [f"only rows have {listed(lonely)}"] if lonely else []
        mismatch = f"the matrix's labels differ ({'; '.join(sides)})"
        if options.format != "matrix":
            raise ValueError(
                f"{mismatch}: correct them, or set {options.flag('format', 'matrix')} to make "
                f"every label a player, or {options.flag('format', 'edgelist')}"
            )
        _check_distinct([labels[index] for index in strangers], "columns")
        table.notes.append(f"{mismatch}: every label made a player")
        for index in strangers:
            players[index] = len(names)
            names.append(labels[index])
    return names, players
