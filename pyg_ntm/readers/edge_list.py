"""A table with one edge in each row."""

import re
from typing import Any

import numpy as np

from pyg_ntm.readers.edges import (
    Edges,
    attach_weights,
    choose_attribute,
    listed,
    number_ends,
    wanted,
)
from pyg_ntm.readers.headings import end_columns, find_header, known_ends, weight_column
from pyg_ntm.readers.names import number_players
from pyg_ntm.readers.numbers import is_number, parse_numbers
from pyg_ntm.readers.options import Options
from pyg_ntm.readers.table import Row, Table, plain

# One entry of the dictionary that networkx writes after an edge, with or without NumPy's wrapper.
_ATTRIBUTE = re.compile(r"'([^']*)': (?:np\.\w+\()?([^,})]*)")


def list_edges(table: Table, weight: Any, options: Options) -> Edges:
    header = find_header(table, weight, options)
    if not table.rows:
        raise ValueError("the graph is empty: there is a header, but no edge below it")
    if header:
        table.check_width(len(header), options.flag("delimiter"))
    elif options.columns is None:
        _check_ragged(table, weight, options)
    columns = end_columns(table, header, options)
    table.drop_total(lambda row: not all(k < len(row) and row[k] for k in columns))

    ends = [""] * (2 * len(table.rows))
    ends[0::2], ends[1::2] = table.column(columns[0]), table.column(columns[1])
    if "" in ends:
        row = ends.index("") // 2
        raise ValueError(
            f"{table.where(row)} ({listed(table.rows[row])}) does not name two players: "
            f"complete or remove it, or set {options.flag('delimiter')}"
        )
    kind = _stated_kind(table, header)
    if kind == "bip":
        ends[0::2] = ["left " + name for name in ends[0::2]]
        ends[1::2] = ["right " + name for name in ends[1::2]]
        table.notes.append("bipartite, with each side numbered from 1: named 'left 1', 'right 1'")
    spellings, numbers = number_ends(ends)
    names, players = number_players(spellings, table.notes)
    numbers = np.array(players)[numbers]
    if options.columns is None and options.format is None:
        _check_plausible(table, header, names, options)
    _note_first_and_last(table, ends, len(names), options)
    edges = Edges(names, numbers[0::2], numbers[1::2])
    edges.notes, edges.locate = table.notes, table.where
    edges.directed = True if kind in ("asym", "directed") else None
    edges.mutual = kind in ("sym", "undirected")

    if header is None and table.rows[0][-1].startswith("{") and len(table.rows[0]) == 3:
        _read_attributes(edges, table, weight)
        return edges
    column = weight_column(table, header, columns, weight, options)
    if column is not None and wanted(weight):
        edges.weight = _read_weights(table, column, options)
    elif column is not None and weight is None:
        edges.ignored = [header[column] if header else ""]
    _note_unused_columns(table, header, columns, column, options)
    return edges


def _check_ragged(table: Table, weight: Any, options: Options) -> None:
    """Without a header, uneven rows may be neighbour lists, or names that hold the delimiter."""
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
    raise ValueError(
        f"{table.where(row)} has {len(rows[row])} cells ({listed(rows[row])}) where others have "
        f"{shortest}: write one edge in each row, with quotes round a cell that holds the "
        f"delimiter, or set {options.flag('columns', '1,2')} to ignore the rest"
    )


def _check_plausible(table: Table, header: Row | None, names: list[str], options: Options) -> None:
    """Refuse what is more likely a broken matrix, or a table of something else."""
    first = table.rows[0]
    if len(first) < 3 or (header and known_ends(header)):
        return
    numbers = [name for name in names[:1000] if is_number(name)]
    fractions = 3 * sum(not name.lstrip("-").isdecimal() for name in numbers) >= len(names[:1000])
    only_zero_and_one = set(names) <= {"0", "1"} and len(first) > 3 and len(table.rows) > 2
    only_labels = len(table.rows) == 1 and len(first) > 3 and not any(map(is_number, first))
    if fractions or only_zero_and_one or (only_labels and not header):
        raise ValueError(
            f"as a list of edges its players would be {listed(names, 4)}: if that is wrong, start "
            f"each row of a matrix with its label, or name an edge's two ends, as in "
            f"{options.flag('columns', '1,2')}"
        )


def _note_first_and_last(table: Table, ends: list[str], players: int, options: Options) -> None:
    """A line of sizes and a footnote both have the shape of an edge."""
    edges = len(table.rows) - 1
    if edges > 5 and ends[1] == str(edges) and ends[0] in {str(players - k) for k in range(3)}:
        table.notes.append(
            f"{table.where(0)} read as an edge: if it counts the players and the edges, "
            f"set {options.flag('skip_rows', table.lines[0])}"
        )
    worded = ":" in ends[-2] or table.lines[-1] > table.lines[max(edges - 1, 0)] + 1
    if edges and worded and ends.count(ends[-2]) == ends.count(ends[-1]) == 1:
        table.notes.append(
            f"{table.where(-1)} ({listed(ends[-2:])}) read as an edge: if a footnote, remove it"
        )


def _stated_kind(table: Table, header: Row | None) -> str | None:
    """What KONECT's or SNAP's first comment, or Gephi's Type column, says of the graph."""
    first = table.comments[0] if table.comments else ""
    if stated := re.match(r"% *(bip|a?sym) +\w*(?:weighted|positive|signed|dynamic)", first):
        return stated[1]
    if stated := re.match(r"# (Directed|Undirected) graph", first):
        return stated[1].lower()
    types = [index for index, cell in enumerate(header or ()) if plain(cell) == "type"]
    said = {cell.casefold() for cell in set(table.column(types[0]))} if types else set()
    return next((kind for kind in ("directed", "undirected") if kind in said), None)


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


def _note_unused_columns(
    table: Table, header: Row | None, ends: tuple[int, int], weights: int | None, options: Options
) -> None:
    names = header or range(1, max(map(len, table.rows)) + 1)
    unused = [name for k, name in enumerate(names) if name and k not in (*ends, weights)]
    if unused:
        table.notes.append(
            f"columns ignored: {listed(unused)}; edges join {listed(names[k] for k in ends)}, "
            f"unless {options.flag('columns')} names others"
        )
