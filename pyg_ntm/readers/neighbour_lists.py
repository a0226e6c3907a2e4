"""A table in which each row is a player and then its neighbours."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, dropwhile

from pyg_ntm.readers.cells import is_figure, is_number, named_edges
from pyg_ntm.readers.edges import Edges, choose_attribute, wanted
from pyg_ntm.readers.end_columns import overlap
from pyg_ntm.readers.options import Options
from pyg_ntm.readers.table import TITLE_ROWS, Reading, Row, Table

# What may part the names within a cell, as in `a: b, c`, `a -> b` or `a: ['b', 'c']`.
_MARKS = re.compile(r"""(?:['"]?\s*(?:[;,|\[\]{}]|->|:(?![^\s;]))\s*['"]?)+""")
_SERIES = re.compile(r".+\n(?P<stem>\D{2,})1\n(?P=stem)2\n(?P=stem)3")  # id, friend1, friend2


def neighbour_readings(table: Table) -> Iterator[Reading]:
    top, options = table.rows[:1000], table.options
    heads = {row[0] for row in top}
    if len(heads) == len(top):  # Else a long list of edges would pay for every test below.
        heads = {row[0] for row in table.rows}
    if not options.format and (len(heads) < len(table.rows) or not all(map(all, top))):
        return
    parted = [_parted(";".join(row), heads) for row in top]
    marked = parted != top and len({row[:1] for row in parted}) == len(top)
    even = not (marked or options.format) and len(set(map(len, table.rows))) == 1
    last = [row[-1] for row in top if row[-1] in heads]  # Weights are seldom players, or few.
    if even and (len(top[0]) < 3 or min(2 * len(last), 20 * len(set(last))) < len(top)):
        return
    forms = [_body(table.rows, options)]
    if options.format == "sif":  # Cytoscape puts a relation after the first name.
        forms = [(0, [(row[0], *row[2:]) for row in table.rows])]
    elif marked:
        forms.append(_body([_parted(";".join(row), heads) for row in table.rows], options))
    scored = [(_points(rows, table.rows[start:]), start, rows) for start, rows in forms]
    points, start, rows = max(scored, key=lambda form: form[0])
    meaning = "a player and its neighbours in each row"

    def read() -> Edges:
        choose_attribute(options.weight, ())
        table.drop_title(start)
        table.notes += [] if options.format else [f"read as {meaning}"]
        ends = [end for row in rows for other in row[1:] for end in (row[0], other)]
        return named_edges(ends, table.notes, [row[0] for row in rows])

    points += 12 * bool(start and _SERIES.match("\n".join(table.rows[start - 1])))
    yield Reading(points - 3 * wanted(options.weight), meaning, {"format": "adjlist"}, read)


def _parted(text: str, heads: set[str]) -> Row:
    """The names in the text. Spaces part them too, if every word is a player."""
    parts = [part.split() if set(part.split()) <= heads else [part] for part in _MARKS.split(text)]
    return tuple(chain.from_iterable(parts))


def _body(rows: list[Row], options: Options) -> tuple[int, list[Row]]:
    """How many rows are a title or a header, and the rest without what fills their short ends."""
    heads, times = {row[0] for row in rows}, Counter(cell for row in rows for cell in row)
    start = int(bool(options.header))
    if options.header is None and 2 * sum(times[head] > 1 for head in heads) > len(heads):
        for row in rows[:TITLE_ROWS]:  # Most players recur, so words that do not are no players.
            if " " not in " ".join(row) or any(times[c] > 1 or is_number(c) for c in row if c):
                break
            start += 1
    fillers = {"", "NA"} - heads | {""}
    kept = (tuple(cell for cell in row if cell not in fillers) for row in rows[start:])
    return start, [row for row in kept if row]


def _points(rows: list[Row], as_given: list[Row]) -> float:
    heads, later = {row[0] for row in rows}, {name for row in rows for name in row[2:]}
    pairs = {(row[0], name) for row in rows for name in row[1:]}
    if len(heads) < len(rows) or not 0 < len(pairs) == sum(map(len, rows)) - len(rows):
        return -20
    cover = sum(name in heads for _, name in pairs) / len(pairs)
    names = [*{name for _, name in pairs} - heads, *heads][:5000]
    kinds = {(is_figure(name), name.isdecimal()) for name in names}
    if (True, False) in kinds or (cover < 1 and (len(kinds) > 1 or not later)):
        return -20
    words, loops = kinds != {(True, True)}, any(a == b for a, b in pairs)
    widths = set(map(len, dropwhile(lambda row: len(row) < 2, rows)))  # But for a title or a count.
    evidence = (
        len(rows) > 3 - words and bool(later) and all(pair[::-1] in pairs for pair in pairs),
        len(widths) > 1 and (widths != {2, 3} or not later.isdisjoint(heads) and words),
        0.6 * (words and 2 * len(later & heads) > len(later) and cover > 0.6),
        0.3 * (len(widths) > 2) + 0.5 * (1 in widths and cover == 1),
        cover == 1 and ":" in as_given[0][0] and ":" not in rows[0][0],
        1.5 * (len(widths) > 1 and "->" in as_given[0] and "->" not in rows[0]),
        0.5 * (min(widths) > 3 and overlap(later, heads) > 0.7),
    )
    return 6 * sum(evidence) + 4 * cover - 7 - 6 * (loops and 1 not in widths)
