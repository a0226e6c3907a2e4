"""A table with one edge in each row."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyg_ntm.readers import headings
from pyg_ntm.readers.edges import Edges, attach_weights, choose_attribute, counted, listed, wanted
from pyg_ntm.readers.end_columns import pair_points
from pyg_ntm.readers.list_header import header_points, take_header
from pyg_ntm.readers.margins import find_margins
from pyg_ntm.readers.numbers import is_number, parse_numbers, whole_number
from pyg_ntm.readers.options import Options
from pyg_ntm.readers.player_names import named_edges
from pyg_ntm.readers.table import Reading, Row, Table, plain

# One entry of the dictionary that networkx writes after an edge, with or without NumPy's wrapper.
_ATTRIBUTE = re.compile(r"'([^']*)': (?:np\.\w+\()?([^,})]*)")
_KONECT = r" +\w*(?:weighted|positive|signed|dynamic)"


def list_readings(table: Table, weight: Any, options: Options) -> Iterator[Reading]:
    start, for_header = header_points(table, weight, options)
    top = f"{table.where(start)} ({listed(table.rows[start])})"
    for headed in (True, False) if for_header == 0 else (for_header > 0,):
        body, taken = table.copy(), f"{top} as {'a header' if headed else 'an edge'}"
        header = take_header(body, start, headed, weight, options)
        if not body.rows:
            yield Reading(0, taken, {}, partial(list_edges, body, header, (0, 1), weight, options))
            continue
        if 0 < abs(for_header) < 10:
            body.notes.append(f"read {taken}, unless {options.flag('header', not headed)}")
        width = len(header) or max(map(len, body.rows))
        if options.columns is None:
            pairs = pair_points(body.rows, header, width)
        else:
            pairs = {headings.named_ends(header, width, options): 0}
        says = (
            8
            if headings.known_ends(header)
            else 2 * any(map(headings.names_no_player, filter(None, header)))
        )
        for (a, b), points in pairs.items():
            meaning = f"edges such as {listed(body.rows[-1][a : a + 1] + body.rows[-1][b : b + 1])}"
            asked: dict[str, Any] = {"format": "edgelist", "columns": f"{a + 1},{b + 1}"}
            if for_header == 0:
                meaning = f"{taken}, with {meaning}"
                asked = (asked if width > 2 else {}) | {"header": headed}
            read = partial(list_edges, body, header, (a, b), weight, options)
            yield Reading(points + says, meaning, asked, read)


def list_edges(
    table: Table, header: Row, ends: tuple[int, int], weight: Any, options: Options
) -> Edges:
    if not table.rows:
        raise ValueError("the graph is empty: there is a header, but no edge below it")
    if header:
        table.check_width(len(header), options.flag("delimiter"))
    elif options.columns is None:
        _check_ragged(table, weight, options)
    table.drop_total(lambda row: not all(k < len(row) and row[k] for k in ends))
    edges = _join(table, header, ends, options)
    if options.columns is None and options.format is None and not headings.known_ends(header):
        _check_plausible(table, header, edges.names, options)

    if not header and table.rows[0][-1].startswith("{") and len(table.rows[0]) == 3:
        _read_attributes(edges, table, weight)
    else:
        column = headings.weight_column(table, header, ends, weight, options)
        if column is not None:
            if not options.format and _drop_margins(table, edges, column, options):
                return list_edges(table, header, ends, weight, options)
            edges.weight = _read_weights(table, column, options) if wanted(weight) else None
            edges.ignored = [header[column] if header else ""] if weight is None else []
        names = header or range(1, max(map(len, table.rows)) + 1)
        if unused := [name for k, name in enumerate(names) if name and k not in (*ends, column)]:
            edges.notes.append(
                f"columns ignored: {listed(unused)}; edges join {listed(names[k] for k in ends)}, "
                f"unless {options.flag('columns')} names others"
            )
    _set_directions(edges, table, header)
    return edges


def _join(table: Table, header: Row, columns: tuple[int, int], options: Options) -> Edges:
    turned = columns[0] > columns[1] and not options.columns and headings.keeps_order(header)
    one, other = map(table.column, sorted(columns) if turned else columns)
    known = _drop_roots(table, one, other) or _drop_roots(table, other, one)
    ends = [""] * (2 * len(table.rows))
    ends[0::2], ends[1::2] = map(table.column, sorted(columns) if turned else columns)
    if "" in ends:
        row = ends.index("") // 2
        fix = f", or set {options.flag('delimiter')}" if len(table.rows[0]) < 2 else ""
        raise ValueError(
            f"{table.where(row)} ({listed(table.rows[row])}) does not name two players: "
            f"complete or remove it{fix}"
        )
    if table.comments and re.match(r"% *bip" + _KONECT, table.comments[0]):
        ends = [("right " if k % 2 else "left ") + name for k, name in enumerate(ends)]
        table.notes.append("bipartite, with each side numbered from 1: named 'left 1', 'right 1'")
    edges = replace(named_edges(ends, table.notes[:], known), locate=table.where)
    edges.notes += _doubtful_rows(table, ends, len(edges.names), options)
    return replace(edges, source=edges.target, target=edges.source) if turned else edges


def _drop_roots(table: Table, cases: list[str], causes: list[str]) -> list[str]:
    """If each case has a row, remove those of cases with no infector, and return all the cases."""
    # Among names that are not serial numbers, NA may be Namibia.
    nobody = {"", "NA"} if all(re.search(r"\d", case) for case in cases[:99]) else {""}
    if nobody.isdisjoint(causes) or len(set(cases) - nobody) < len(cases):
        return []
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
    comment, arrow = "".join(table.comments[:1]), not {"->", "→"}.isdisjoint(table.rows[0])
    if "directed" in said:
        edges.set_directions(np.array([way != "undirected" for way in said]))
    elif "undirected" in said or re.match(rf"% *(sym|bip){_KONECT}|# Undirected graph", comment):
        edges.mutual = True
    elif (
        re.match(rf"% *asym{_KONECT}|# Directed graph", comment)
        or arrow
        or headings.show_direction(header)
    ):
        edges.directed = True


def _drop_margins(table: Table, edges: Edges, column: int, options: Options) -> bool:
    """Remove the rows of totals that a pivot table keeps when it is saved as a list."""
    sides = [np.bincount(side) for side in (edges.source, edges.target)]
    if all(one.max() < np.count_nonzero(other) - 1 for one, other in (sides, sides[::-1])):
        return False  # A total is tied to everybody.
    with suppress(ValueError):
        entries = _read_weights(table, column, options), (edges.source, edges.target)
        if totals := sorted(find_margins(sp.csr_array(entries, shape=(len(edges.names),) * 2))):
            table.keep(list(~np.isin(edges.source, totals) & ~np.isin(edges.target, totals)))
            table.notes.append(
                f"{listed(edges.names[k] for k in totals)} left out as the sum of the others: "
                f"if it is a player, set {options.flag('format', 'edgelist')}"
            )
            return True
    return False


def _check_ragged(table: Table, weight: Any, options: Options) -> None:
    """Without a header, uneven rows may have names or numbers that hold the delimiter."""
    rows = table.rows
    widths = {width for width in map(len, rows) if width > 1}
    if len(widths) < 2:
        return
    shortest = min(widths)
    steady = len(widths) == 2 and all(is_number(row[2]) for row in rows[:10_000] if len(row) > 2)
    split_number = shortest > 2 and table.delimiter == "," and wanted(weight)
    split_number = split_number and all(row[3].isdecimal() for row in rows if len(row) > 3)
    if steady and not split_number and (shortest > 2 or max(widths) == 3):
        return
    row = next(index for index, row in enumerate(rows) if len(row) > shortest)
    rest = f"; if the first two cells are the two ends, set {options.flag('columns', '1,2')}"
    raise ValueError(
        f"{table.where(row)} has {len(rows[row])} cells ({listed(rows[row])}) where others have "
        f"{shortest}: put quotes round a cell that holds the delimiter" + rest * (not split_number)
    )


def _check_plausible(table: Table, header: Row, names: list[str], options: Options) -> None:
    """Refuse what is more likely a broken matrix, or a table of something else."""
    rows, first = table.rows, table.rows[0]
    numbers = [name for name in names[:1000] if is_number(name)]
    fractions = 3 * sum(not name.lstrip("-").isdecimal() for name in numbers) >= len(names[:1000])
    marks = [{whole_number(cell) for row in rows[:999] for cell in row[k:4]} for k in (1, 2)]
    only_marks = len(rows) > 2 and len(first) > 3 and marks[0] <= {0, 1} and 0 in marks[1]
    only_labels = len(rows) == 1 and len(first) > 3 and not any(map(is_number, first))
    if len(first) > 2 and (fractions or only_marks or (only_labels and not header)):
        sides = f"; if rows and columns are two sides, set {options.flag('format', 'matrix')}"
        raise ValueError(
            f"with {counted(len(rows), 'row')} and {len(first)} columns this is no matrix, and as "
            f"a list of edges its players would be {listed(names, 4)}: correct it, or name an "
            f"edge's two ends with {options.flag('columns')}" + sides * bool(header and only_marks)
        )


def _doubtful_rows(table: Table, ends: list[str], players: int, options: Options) -> Iterator[str]:
    """A line of sizes and a footnote both have the shape of an edge."""
    edges = len(table.rows) - 1
    if edges > 5 and ends[1] == str(edges) and ends[0] in {str(players - k) for k in range(3)}:
        yield (
            f"{table.where(0)} read as an edge: if it counts the players and the edges, "
            f"set {options.flag('skip_rows', table.lines[0])}"
        )
    worded = ":" in ends[-2] or table.lines[-1] > table.lines[max(edges - 1, 0)] + 1
    if edges and worded and ends.count(ends[-2]) == ends.count(ends[-1]) == 1:
        yield f"{table.where(-1)} ({listed(ends[-2:])}) read as an edge: if a footnote, remove it"


def _read_weights(table: Table, column: int, options: Options) -> np.ndarray:
    return parse_numbers(
        table.column(column),
        lambda row: f"{table.where(row)}, weight in column {column + 1}",
        options,
        table.delimiter,
    )


def _read_attributes(edges: Edges, table: Table, weight: Any) -> None:
    cells = table.column(2)
    attributes = {cell: dict(_ATTRIBUTE.findall(cell)) for cell in dict.fromkeys(cells)}
    keys = dict.fromkeys(key for data in attributes.values() for key in data)
    key, edges.ignored = choose_attribute(weight, keys)
    if key is not None:
        attach_weights(edges, [attributes[cell].get(key) for cell in cells])
