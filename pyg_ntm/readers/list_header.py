"""Where a list of edges begins, and whether it has a header."""

import re
from collections import Counter
from functools import partial

from pyg_ntm.readers.headings import AMOUNTS, known_ends, names_no_player, twins
from pyg_ntm.readers.numbers import is_number
from pyg_ntm.readers.options import Options
from pyg_ntm.readers.player_names import visible
from pyg_ntm.readers.table import TITLE_ROWS, Row, Table, heads_figures, holds_units, plain

# These could also be two players' names, so they make a header only if they never recur.
_NUMBERED = re.compile(
    r"(?:node|vertex|id|name|player|person|user|bank|actor|neighbou?r|friend|counterparty|partner"
    r"|country|region|firm|company|case|contact|patient|participant|infector)(?:id)?[1-9]?"
    r"|(?:v|x|col|column)[1-9ab]"
)
_LETTERS = (("u", "v"), ("i", "j"))
_YEAR = re.compile(r"\b(?:19|20)\d\d\b")


def header_points(table: Table) -> tuple[int, float]:
    """The table's first row below its title, and the points for that row's being a header."""
    rows, options = table.rows, table.options
    start = None if options.header is False else table.find(partial(_is_header, options))
    if start is not None and (options.header or not _has_edges_above(rows, start)):
        return start, 10

    seen = _recurrences(rows)
    width = Counter(map(len, rows[-1000:][::-1])).most_common(1)[0][0]

    def is_foreign(row: Row) -> bool:
        """Whether nothing ties the row to the edges below it."""
        return not any(seen[cell] > 1 or is_number(cell) for cell in row[:2] if cell)

    def is_dated(row: Row) -> bool:
        return len(row) > 1 and not is_number(row[0]) and bool(_YEAR.search(row[1]))

    def is_title(row: Row) -> bool:
        filled = [cell for cell in row if cell]
        if len(filled) == 1:  # Either words, or the count of nodes that some programs write first.
            return seen[filled[0]] < 2 or (table.delimiter == " " and is_number(filled[0]))
        if is_dated(row) and not is_dated(rows[-1]) and all(seen[cell] < 2 for cell in row[:2]):
            return True
        if len(row) == 3 > width and row[2] == str(len(rows) - 1) and row[0] == row[1]:
            return True  # Matrix Market's line of sizes, left without its banner.
        if table.delimiter == " " and len(row) > width:
            return not all(seen[cell] > 1 or is_number(cell) for cell in row[:2])
        if len(row) > width and is_foreign(row):  # It may be a header over empty last columns.
            below = rows[rows.index(row) + 1 :][:200]
            asked = options.header and not is_foreign(below[0])
            if asked or twins(row) or _stands_out(row[:width], below, True):
                return False
        return len(row) != width and is_foreign(row) and not all(map(is_number, row[2:] or "x"))

    start, last = 0, min(TITLE_ROWS, len(rows) - 1)
    while start < last and options.skip_rows is None and is_title(rows[start]):
        start += 1
    if options.header is not None:
        return start, 10 if options.header else -10
    for index in range(start, last):
        below = rows[index + 1 : index + 200]
        units = len(below) > 1 and is_foreign(rows[index]) and holds_units(below[0], below[1:])
        if units or _stands_out(rows[index], below, is_foreign(rows[index])):
            return index, 10
        if not is_foreign(rows[index]):
            break
    lone = start < last and is_foreign(rows[start])
    return start, _lone_row_points(rows[start], rows[start + 1 :]) if lone else -10


def take_header(table: Table, start: int, headed: bool) -> Row:
    """Take the title and the header off the table. The last comment may be the header."""
    table.drop_title(start)
    if headed:
        return table.take_header()
    commented = table.commented_header
    fits = len(commented) == max(map(len, table.rows))
    return commented if fits and _is_header(table.options, commented) else ()


def _is_header(options: Options, row: Row) -> bool:
    named = (*(options.columns or ()), options.weight)
    asked = {plain(name) for name in named if isinstance(name, str) and not name.isdecimal()}
    return bool(known_ends(row)) or (len(row) > 1 and set() < asked <= set(map(plain, row)))


def _has_edges_above(rows: list[Row], start: int) -> bool:
    """Players may be called source and target."""
    times = Counter(cell for row in rows[:1000] for cell in row[:2] if cell)
    return all(len(row) == len(rows[start]) for row in rows[:start]) and any(
        times[cell] > 1 for row in rows[:start] for cell in row[:2] if not is_number(cell)
    )


def _recurrences(rows: list[Row]) -> dict[str, int]:
    """How often each cell of the top rows stands in the first two columns."""
    top = {cell: visible(cell) for row in rows[: TITLE_ROWS + 1] for cell in row}
    forms = {*top, *top.values()}
    times = Counter(
        visible(cell) for row in rows for cell in row[:2] if cell in forms or not cell.isascii()
    )
    return {cell: times[key] for cell, key in top.items()}


def _stands_out(row: Row, below: list[Row], foreign: bool) -> bool:
    """Whether the row has words above numbers or dates, or is one of pandas' own headers."""
    if len(row) > 2 and not row[0] and all(other[0] for other in below):
        return True
    if row == tuple(map(str, range(max(len(row), 2)))):
        return not any(is_number(cell) for other in below for cell in other[:2])
    return any(
        heads_figures(row, index, below)
        for index, cell in enumerate(row)
        if foreign or (index >= 2 and not set(AMOUNTS).isdisjoint(cell.casefold().split()))
    )


def _lone_row_points(first: Row, below: list[Row]) -> float:
    """Two names that never recur are a header, or an edge that is a component by itself."""
    others = Counter(cell for row in below for cell in row)
    shapes = {_shape(name) for row in below[:1000] for name in row[:2]}
    words = [plain(cell) for cell in (*first, "")[:2]]
    if all(_shape(cell) in shapes for cell in first[:2]) and first[:2] not in _LETTERS:
        return -10
    if twins(tuple("x" + word for word in words)) or all(
        _NUMBERED.fullmatch(w) or names_no_player(w) for w in words
    ):
        return 3
    if any(others[cell] for cell in first[2:]):
        return -10
    if len(shapes) == 1 and len(below) > 2 and shapes.isdisjoint(map(_shape, first)):
        return 3  # Every name below is a code of one form.
    return -3 if any(all(others[cell] == 1 for cell in row[:2]) for row in below) else 0


def _shape(name: str) -> str:
    """What is left of a name without its serial number or letter, or of a code such as DEU."""
    return re.sub(r"\d+|(?<![^\W_])[^\W_](?![^\W_])|^[A-Z]{2,3}$", "#", name)
