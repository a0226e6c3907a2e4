"""A table with an edge in each row or, as in PyG's `edge_index`, in each column."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from pyg_ntm.readers import headings
from pyg_ntm.readers.cells import MISSING, are_serial, is_number, named_edges, whole_number
from pyg_ntm.readers.edges import Edges, counted, listed, setting, wanted, weigh
from pyg_ntm.readers.end_columns import is_dense, may_start_with_time, overlap, pair_points
from pyg_ntm.readers.headings import known_ends
from pyg_ntm.readers.margins import list_margins
from pyg_ntm.readers.table import Reading, Row, Table, heads_figures, plain

# One entry of the dictionary that networkx writes after an edge, with or without NumPy's wrapper.
_ATTRIBUTE = re.compile(r"'([^']*)': (?:np\.\w+\()?([^,})]*)")
_NOBODY = {*MISSING, "unknown"}
_KONECT = r" +\w*(?:weighted|positive|signed|dynamic)"


def list_readings(table: Table) -> Iterator[Reading]:
    start, for_header = headings.header_points(table)
    top = f"{table.where(start)} ({listed(table.rows[start])})"
    for headed in (True, False) if for_header == 0 else (for_header > 0,):
        body, taken = table.copy(), f"{top} as {'a header' if headed else 'an edge'}"
        header = headings.take_header(body, start, headed)
        if not body.rows:
            yield Reading(0, taken, {}, partial(list_edges, body, header, (0, 1)))
            continue
        if 0 < abs(for_header) < 10:
            body.notes.append(f"read {taken}, unless {setting('header', not headed)}")
        width = len(header) or max(map(len, body.rows))
        if table.options.columns is None:
            pairs = pair_points(body.rows, header, width)
        else:
            pairs = {headings.named_ends(header, width, table.options.columns): 0}
        telling = any(map(headings.names_no_player, filter(None, header)))
        paired = len(header) > 3 and headings.twins(header)  # Not id, friend1, friend2.
        says = 8 if known_ends(header) else 7 if paired else 2 * telling
        for (a, b), points in pairs.items():
            meaning = f"edges such as {listed(body.rows[-1][a : a + 1] + body.rows[-1][b : b + 1])}"
            asked: dict[str, Any] = {"format": "edgelist", "columns": f"{a + 1},{b + 1}"}
            if for_header == 0:
                meaning = f"{taken}, with {meaning}"
                asked = (asked if width > 2 else {}) | {"header": headed}
            yield Reading(points + says, meaning, asked, partial(list_edges, body, header, (a, b)))


def list_edges(table: Table, header: Row, ends: tuple[int, int]) -> Edges:
    options, weight = table.options, table.options.weight
    if not table.rows:
        raise ValueError("the graph is empty: there is a header, but no edge below it")
    if header:
        table.check_width(len(header))
    elif options.columns is None and not table.even:
        _check_ragged(table, ends)
    table.drop_total(lambda row: len({row[k] for k in ends if k < len(row)} - {""}) < 2)
    edges = _join(table, header, ends)
    if options.columns is None and options.format is None and not known_ends(header):
        _check_plausible(table, header, edges)
        unsure = 0 in ends and len(table.rows[0]) > 2 + wanted(weight)
        if unsure and may_start_with_time(table.rows, header):
            edges.notes.append(
                "the first column read as players, but it may be days or row numbers: "
                f"if it is, set {setting('columns', '2,3')}"
            )

    if not header and table.rows[0][-1].startswith("{") and len(table.rows[0]) == 3:
        cells = table.column(2)
        data = {cell: dict(_ATTRIBUTE.findall(cell)) for cell in dict.fromkeys(cells)}
        keys = dict.fromkeys(key for found in data.values() for key in found)
        weigh(edges, weight, keys, lambda key: [data[cell].get(key) for cell in cells])
    else:
        column = headings.weight_column(table, header, ends)
        if column is not None:
            weights = cache(lambda: table.numbers({f"weight in column {column + 1}": column})[0])
            if not options.format and _drop_totals(table, edges, weights, bool(header)):
                return list_edges(table, header, ends)
            edges.weight = weights() if wanted(weight) else None
            # Among many columns without headings, nothing says which holds weights.
            if weight is None and (header or ends == (0, 1) or len(table.rows[0]) == column + 1):
                edges.ignored = [header[column] if header else ""]
        names = header or range(1, max(map(len, table.rows)) + 1)
        if unused := [name for k, name in enumerate(names) if name and k not in (*ends, column)]:
            edges.notes.append(
                f"columns ignored: {listed(unused)}; edges join {listed(names[k] for k in ends)}, "
                f"unless {setting('columns')} names others"
            )
    _set_directions(edges, table, header)
    return edges


def _join(table: Table, header: Row, columns: tuple[int, int]) -> Edges:
    # Players are numbered from the left, even where that is the target, but for the usual headings.
    usual = table.options.columns or known_ends(header, headings.NETWORK_ROLES)
    turned = columns[0] > columns[1] and not usual
    one, other = map(table.column, sorted(columns) if turned else columns)
    if known := _drop_roots(table, one, other) or _drop_roots(table, other, one):
        one, other = map(table.column, sorted(columns) if turned else columns)
    ends = [""] * (2 * len(one))
    ends[0::2], ends[1::2] = one, other
    if "" in ends:
        row = ends.index("") // 2
        fix = f", or set {setting('delimiter')}" if len(table.rows[0]) < 2 else ""
        raise ValueError(
            f"{table.where(row)} ({listed(table.rows[row])}) does not name two players: "
            f"complete or remove it{fix}"
        )
    if table.comments and re.match(r"% *bip" + _KONECT, table.comments[0]):
        ends = [("right " if k % 2 else "left ") + name for k, name in enumerate(ends)]
        table.notes.append("bipartite, with each side numbered from 1: named 'left 1', 'right 1'")
    edges = replace(named_edges(ends, table.notes[:], known), locate=table.where)
    edges.notes += _doubtful_rows(table, ends, len(edges.names))
    return replace(edges, source=edges.target, target=edges.source) if turned else edges


def _drop_roots(table: Table, cases: list[str], causes: list[str]) -> list[str]:
    """If each case has a row, remove those of cases with no infector, and return all the cases."""
    if len(set(cases[:9999])) < len(cases[:9999]) or len(set(cases) - {""}) < len(cases):
        return []
    nobody = {cause for cause in set(causes) - set(cases) if cause.casefold() in _NOBODY}
    if not all(re.search(r"\d", case) for case in cases[:99]):
        nobody -= {"NA", "Na", "Nan"}  # Among names that are not serial numbers, these may be too.
    roots = {case for case, cause in zip(cases, causes, strict=True) if cause in nobody}
    if roots.isdisjoint(causes) or not nobody.union(cases).issuperset(causes):
        return []
    table.keep([case not in roots for case in cases])
    table.notes.append(f"no edge read from the rows of {listed(sorted(roots))}, which have one end")
    return cases


def _set_directions(edges: Edges, table: Table, header: Row) -> None:
    """By Gephi's Type column, KONECT's or SNAP's first comment, the headings or an arrow."""
    types = [index for index, cell in enumerate(header) if plain(cell) == "type"]
    said = [cell.casefold() for cell in table.column(types[0])] if types else []
    comment = "".join(table.comments[:1])
    # Gephi and networkx write source and target above undirected edges too.
    roles = known_ends(header) and not known_ends(header, headings.NETWORK_ROLES[:1])
    shown = roles or not {"->", "→"}.isdisjoint(table.rows[0])
    if "directed" in said:
        edges.set_directions(np.array([way != "undirected" for way in said]))
    elif "undirected" in said or re.match(rf"% *(sym|bip){_KONECT}|# Undirected graph", comment):
        edges.mutual = True
    elif shown or re.match(rf"% *asym{_KONECT}|# Directed graph", comment):
        edges.directed = True


def _drop_totals(table: Table, edges: Edges, weights: Callable[[], Any], headed: bool) -> bool:
    """Remove the rows of totals that a pivot table keeps when it is saved as a list."""
    ends, totals = np.stack([edges.source, edges.target]), []
    with suppress(ValueError):  # Weights that nobody asked for need not be numbers.
        totals = sorted(list_margins(ends, weights, headed))
    if totals:
        table.keep(np.isin(ends, totals).sum(0) == 0)
        table.notes.append(
            f"{listed(edges.names[k] for k in totals)} left out as the sum or mean of the others: "
            f"if it is a player, set {setting('format', 'edgelist')}"
        )
    return bool(totals)


def _check_ragged(table: Table, ends: tuple[int, int]) -> None:
    """Without a header, uneven rows may have names or numbers that hold the delimiter."""
    rows = table.rows
    widths = {width for width in map(len, rows) if width > 1}
    if len(widths) < 2:
        return
    shortest = min(widths)
    steady = len(widths) == 2 and all(is_number(row[2]) for row in rows[:10_000] if len(row) > 2)
    split_number = shortest > 2 and table.delimiter == "," and wanted(table.options.weight)
    split_number = split_number and all(row[3].isdecimal() for row in rows if len(row) > 3)
    if steady and not split_number and (shortest > 2 or max(widths) == 3):
        return
    row = next(index for index, row in enumerate(rows) if len(row) > shortest)
    # To name the ends helps only if every row has them, and its other cells are not players too.
    players = {cell for k in ends for cell in table.column(k)}
    spare = {cell for row in rows for cell in row[shortest:]}
    helps = not split_number and max(ends) < shortest and players.isdisjoint(spare)
    columns = setting("columns", f"{ends[0] + 1},{ends[1] + 1}")
    rest = helps and f"; if edges are such as {listed(rows[0][k] for k in ends)}, set {columns}"
    raise ValueError(
        f"{table.where(row)} has {len(rows[row])} cells ({listed(rows[row])}) where others have "
        f"{shortest}: put quotes round a cell that holds the delimiter{rest or ''}"
    )


def _check_plausible(table: Table, header: Row, edges: Edges) -> None:
    """Refuse what is more likely a broken matrix, or a table of something else."""
    rows, first = table.rows, table.rows[0]
    if len(rows) > 1 and len(first) > 2 and np.array_equal(edges.source, edges.target):
        raise ValueError(
            f"no row joins two players, as the columns taken for its ends are equal in all "
            f"({listed(first)}): name the two ends with {setting('columns')}"
        )
    names = edges.names
    numbers = [name for name in names[:1000] if is_number(name)]
    fractions = 3 * sum(whole_number(name) is None for name in numbers) >= len(names[:1000])
    # In a matrix, the first columns hold only 0 and 1, or often join 0 to 0.
    cells = [[whole_number(cell) for cell in row[:4]] for row in rows[:999] if len(row) > 1]
    marks = [{cell for row in cells for cell in row[k:]} for k in (1, 2)]
    binary = marks[0] <= {0, 1} and 0 in marks[1]
    empty = 4 * sum(row[:2] == [0, 0] for row in cells) > len(cells) and not header
    only_marks = len(rows) > 2 and len(first) > 3 and (empty or binary)
    only_labels = len(rows) == 1 and len(first) > 3 and not any(map(is_number, first))
    torn = sum(len(re.findall(r"[(\[]", n)) != len(re.findall(r"[)\]]", n)) for n in names[:99])
    if 4 * torn >= len(names[:99]) and torn > 0:  # Python and R print their lists so.
        raise ValueError(f"its players would be {listed(names, 4)}: remove the brackets")
    if len(first) > 2 and (fractions or only_marks or (only_labels and not header)):
        sides = f"; if rows and columns are two sides, set {setting('format', 'matrix')}"
        raise ValueError(
            f"with {counted(len(rows), 'row')} and {len(first)} columns this is no matrix, and as "
            f"a list of edges its players would be {listed(names, 4)}: correct it, or name an "
            f"edge's two ends with {setting('columns')}" + sides * bool(header and only_marks)
        )


def _doubtful_rows(table: Table, ends: list[str], players: int) -> Iterator[str]:
    """A line of sizes, a second header and a footnote all have the shape of an edge."""
    rows, edges = table.rows, len(table.rows) - 1
    if edges > 5 and ends[1] == str(edges) and ends[0] in {str(players - k) for k in range(3)}:
        yield (
            f"{table.where(0)} read as an edge: if it counts the players and the edges, "
            f"set {setting('skip_rows', table.lines[0])}"
        )
    footnote = ":" in ends[-2] or table.lines[-1] > table.lines[max(edges - 1, 0)] + 1
    worded = any(heads_figures(rows[0], k, rows[1:200]) for k in range(2, len(rows[0])))
    for row, odd, kind in ((0, worded, "a row of headings"), (-1, footnote, "a footnote")):
        pair = ends[2 * row], ends[2 * row + 1]
        if edges and odd and all(ends.count(end) == 1 for end in pair):
            yield f"{table.where(row)} ({listed(pair)}) read as an edge: if {kind}, remove it"


def two_row_readings(table: Table) -> Iterator[Reading]:
    rows = table.rows[next((k for k, row in enumerate(table.rows) if len(row) > 1), 0) :][:5]
    labels = tuple(filter(None, rows[0]))
    indexed = len(rows) > 2 and are_serial(labels) and labels[0] != "1"
    if indexed:  # pandas and R number the columns.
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
    named = (share or indexed) and not any(map(is_number, rows[1]))
    if not header and size > 2 and (len(numbers) > 1.7 * size or named):
        # A third row looks like a third edge, unless it is of another kind.
        fractions = any(is_number(cell) and whole_number(cell) is None for cell in rows[-1])
        loops = sum(a == b for a, b in zip(one, other, strict=True))
        points = min(2 * size - 8 - 6 * (len(rows) > 2 and not fractions), 8) - 3 * (size < 4)
        points += 3 if share > 0.7 or not numbered or is_dense(numbers) else -3
        points += 3 * (indexed and size > 3) - 8 * loops / size + 1.5 * (share == 1)
    yield Reading(points, "an edge in each column", {"format": "edge_index"}, read)
