"""Where an edge list begins, and which of its columns are which."""

import re
from collections import Counter
from itertools import pairwise
from typing import Any

from pyg_ntm.readers.edges import WEIGHT_NAMES, listed, wanted
from pyg_ntm.readers.names import visible
from pyg_ntm.readers.numbers import MISSING, is_number
from pyg_ntm.readers.options import Options
from pyg_ntm.readers.table import TITLE_ROWS, Row, Table, plain

_NOUN = r"(?:node|vertex|bank|player|user|station)?(?:id|name|label)?"
_ENDS = [
    [re.compile(f"{_NOUN}{word}{_NOUN}") for word in pair.split("/")]
    for pair in (  # noqa: SIM905
        "source/target source/destination source/dest from/to src/dst src/dest src/tgt src/trg "
        "lender/borrower creditor/debtor sender/receiver sender/recipient origin/destination "
        "reporter/counterparty ego/alter quelle/ziel von/nach source/cible origen/destino"
    ).split()
]
# These could also be two players' names, so they make a header only if they never recur.
_NUMBERED = re.compile(
    r"(?:node|vertex|id|name|player|person|user|bank|actor|v|x|col|column)(?:id)?[12ab]"
    r"|(?:node|vertex|id|name|player|person|user|bank|actor|neighbou?r|friend|counterparty)"
)
_YEAR = re.compile(r"\b(?:19|20)\d\d\b")
_ARROWS = {"->", "--", "-", "<->", "→"}
_AMOUNTS = (*map(plain, WEIGHT_NAMES), "weights", "w", "amount", "exposure", "strength", "count")
_NOT_ENDS = {"", "id", "index", "no", "row", "edge", "edgeid", "unnamed0", "date", "year", "time"}


def known_ends(row: Row) -> tuple[int, int] | None:
    """The two columns that a header calls source and target, or the like."""
    words = [plain(cell) for cell in row[:100]]
    for patterns in _ENDS:
        found = [[k for k, word in enumerate(words) if end.fullmatch(word)] for end in patterns]
        if found[0] and found[1]:
            return found[0][0], found[1][0]
    return None


def find_header(table: Table, weight: Any, options: Options) -> Row | None:
    """Take the title and the header off the table, and return the header if there is one."""
    named = (*(options.columns or ()), weight)
    asked = {plain(name) for name in named if isinstance(name, str) and not name.isdecimal()}

    def is_header(row: Row) -> bool:
        return known_ends(row) is not None or (
            len(row) > 1 and bool(asked) and asked <= set(map(plain, row))
        )

    start = None if options.header is False else table.find(is_header)
    if start and options.header is None and _has_edges_above(table.rows, start):
        start = None  # Players may be called source and target.
    if start is None:
        start, is_headed = _guess_start(table, options)
        if not is_headed:
            table.drop_title(start)
            commented = table.commented_header
            fits = table.rows and len(commented) == max(map(len, table.rows))
            return commented if fits and is_header(commented) else None
    table.drop_title(start)
    return table.take_header()


def _has_edges_above(rows: list[Row], start: int) -> bool:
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


def _guess_start(table: Table, options: Options) -> tuple[int, bool]:
    """The first row of the table proper, and whether that row is a header."""
    rows = table.rows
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
        return len(row) != width and is_foreign(row) and not all(map(is_number, row[2:] or "x"))

    last = min(TITLE_ROWS, len(rows) - 1)
    start = 0
    while start < last and options.skip_rows is None and is_title(rows[start]):
        start += 1
    if options.header is not None:
        return start, options.header

    for index in range(start, last):
        if _stands_out(rows[index], rows[index + 1 : index + 200], is_foreign(rows[index])):
            return index, True
        if not is_foreign(rows[index]):
            break
    if start < last and is_foreign(rows[start]):
        return start, _lone_pair_is_header(table, start, options)
    return start, False


def _stands_out(row: Row, below: list[Row], foreign: bool) -> bool:
    """Whether the row has words above a column of numbers, or leaves an index column unnamed."""
    if len(row) > 2 and not row[0] and all(other[0] for other in below):
        return True
    for index, cell in enumerate(row):
        cells = [other[index] for other in below if index < len(other)]
        cells = [other for other in cells if other.casefold() not in MISSING]
        worded = cell.casefold() not in MISSING and not is_number(cell)
        telling = foreign or (index >= 2 and not set(_AMOUNTS).isdisjoint(cell.casefold().split()))
        if worded and telling and cells and all(map(is_number, cells)):
            return True
    return False


def _lone_pair_is_header(table: Table, start: int, options: Options) -> bool:
    """Two names that never recur are a header, or an edge that is a component by itself."""
    first, below = table.rows[start], table.rows[start + 1 :]
    others = Counter(cell for row in below for cell in row[:2])
    shapes = {_shape(name) for row in below[:1000] for name in row[:2]}
    usual_letters = first[:2] in (("u", "v"), ("i", "j"))
    if all(_shape(cell) in shapes for cell in first[:2]) and not usual_letters:
        return False
    doubt = f"{table.where(start)} ({listed(first[:2])}) could be a header or an edge"
    if all(_NUMBERED.fullmatch(plain(cell)) for cell in first[:2]):
        table.notes.append(f"{doubt}: read as a header, unless {options.flag('header', False)}")
        return True
    if any(all(others[cell] == 1 for cell in row[:2]) for row in below):
        table.notes.append(f"{doubt}: read as an edge, unless {options.flag('header', True)}")
        return False
    raise ValueError(
        f"{doubt}, as its names appear nowhere else: "
        f"set {options.flag('header', True)} or {options.flag('header', False)}"
    )


def _shape(name: str) -> str:
    """What is left of a name without its serial number or letter."""
    return re.sub(r"\d+|(?<![^\W_])[^\W_](?![^\W_])", "#", name)


def end_columns(table: Table, header: Row | None, options: Options) -> tuple[int, int]:
    width = len(header) if header else max(map(len, table.rows))
    if options.columns is not None:
        ends = [find_column(name, header, width, options, "columns") for name in options.columns]
        if len(ends) != 2 or ends[0] == ends[1]:
            raise ValueError(
                f"{options.flag('columns')} must name two columns, the source and the target"
            )
        return ends[0], ends[1]
    if header and (known := known_ends(header)):
        return known
    if all(len(row) > 2 and row[1] in _ARROWS for row in table.rows):
        return 0, 2
    possible = list(range(max(width, 2)))
    if header:
        named = [k for k in range(width) if plain(header[k]) not in (*_NOT_ENDS, *_AMOUNTS)]
        possible = named if len(named) >= 2 else possible
    if len(possible) > 2:
        # The two ends share names. Where only later columns do, the first is something else.
        names = {k: {row[k] for row in table.rows[:5000] if k < len(row)} for k in possible[:20]}
        shared = [names[one] & names[other] - {""} for one, other in pairwise(names)]
        worded = [any(not is_number(name) for name in both) for both in shared]
        if not shared[0] and worded[1] and all(map(is_number, names[possible[0]])):
            return possible[1], possible[2]
        if not shared[0] and any(worded):
            raise ValueError(
                f"it is not clear which of {listed(header or table.rows[0])} are an edge's two "
                f"ends: give their names or numbers, as in {options.flag('columns', '2,3')}"
            )
    return possible[0], possible[1]


def find_column(name: Any, header: Row | None, width: int, options: Options, keyword: str) -> int:
    """A column by its heading, or else by its number from 1."""
    for spelling in (str, str.casefold, plain):
        found = [k for k, cell in enumerate(header or ()) if spelling(cell) == spelling(str(name))]
        if len(found) > 1:
            raise ValueError(
                f"two columns are called {name!r}: give {options.flag(keyword)} a number from 1"
            )
        if found:
            return found[0]
    if str(name).isdecimal() and 1 <= int(name) <= width:
        return int(name) - 1
    choice = f"one of {listed(header)}, or " if header else ""
    raise ValueError(
        f"there is no column {name!r}: give {options.flag(keyword)} {choice}"
        f"a number from 1 to {width}"
    )


def weight_column(
    table: Table, header: Row | None, ends: tuple[int, int], weight: Any, options: Options
) -> int | None:
    """The column that `weight` names, or else the one that looks like weights."""
    width = len(header) if header else max(map(len, table.rows))
    if wanted(weight) and weight is not True and (header or str(weight).casefold() != "weight"):
        column = find_column(weight, header, width, options, "weight")
        if column in ends:
            raise ValueError(f"{options.flag('weight', weight)} names a column of players")
        return column
    others = [k for k in range(width) if k not in ends]
    if header is None:
        likely = [k for k in others if k > max(ends)][:1]
    else:
        likely = [k for name in _AMOUNTS for k in others if plain(header[k]) == name][:1]
    if likely and (header or wanted(weight)):
        return likely[0]
    if header:
        likely = [k for k in others if plain(header[k]) not in _NOT_ENDS]
    sample = table.rows[:200]
    likely = [k for k in likely if any(k < len(row) and is_number(row[k]) for row in sample)]
    if wanted(weight) and len(likely) != 1:
        raise ValueError(
            f"no column is clearly the weights ({listed(header or table.rows[0])}): "
            f"name one with {options.flag('weight')}, or leave that out"
        )
    return likely[0] if len(likely) == 1 else None
