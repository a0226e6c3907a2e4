"""A list's header: whether there is one, where it stands, and what it says of the columns."""

import re
from collections import Counter, defaultdict
from functools import partial
from typing import Any

from pyg_ntm.readers.cells import is_number, visible
from pyg_ntm.readers.edges import WEIGHT_NAMES, listed, setting, wanted
from pyg_ntm.readers.options import Options
from pyg_ntm.readers.table import (
    TITLE_ROWS,
    Row,
    Table,
    find_named,
    heads_figures,
    holds_units,
    plain,
)

# These could also be two players' names, so they make a header only if they never recur.
_NUMBERED = re.compile(
    r"(?:node|vertex|id|name|player|person|user|bank|actor|neighbou?r|friend|counterparty|partner"
    r"|country|region|firm|company|case|contact|patient|participant|infector)(?:id)?[1-9]?"
    r"|(?:v|x|col|column)[1-9ab]"
)
_LETTERS = (("u", "v"), ("i", "j"))
_YEAR = re.compile(r"\b(?:19|20)\d\d\b")


def _roles(noun: str, pairs: str) -> list[list[re.Pattern]]:
    return [[re.compile(f"{noun}{word}{noun}") for word in p.split("/")] for p in pairs.split()]


NETWORK_ROLES = _roles(
    r"(?:node|vertex|bank|player|user|station)?(?:id|name|label)?",
    "source/target source/destination source/dest from/to src/dst src/dest src/tgt src/trg "
    "lender/borrower creditor/debtor sender/receiver sender/recipient origin/destination "
    "reporter/counterparty ego/alter quelle/ziel von/nach source/cible origen/destino",
)
_FIELD_ROLES = _roles(
    r"(?:country|firm|case)?(?:id|name|code|iso3?)?",
    "exporter/importer seller/buyer supplier/customer supplier/buyer payer/payee origin/dest "
    "orig/dest reporter/partner reporter/counterpart donor/recipient investor/investee "
    "parent/child infector/infectee infector/infected infector/case infector/id caller/callee "
    "citing/cited follower/followee",
)
_PAIRS = [
    tuple(pair.split("/"))
    for pair in (
        *("0/1", "1/2", "a/b", "i/j", "o/d", "u/v", "f/t", "from/to", "start/end", "init/term"),
        *("source/target", "src/dst", "origin/destination", "tail/head"),
    )
]
_MARK = "|".join(sorted({mark for pair in _PAIRS for mark in pair}, key=len, reverse=True))
_MARKED = [
    re.compile(rf"(?P<stem>.*?\D)(?P<mark>{_MARK}|[\dc])"),
    re.compile(rf"(?P<mark>{_MARK}|c)(?P<stem>\D+)"),
]
AMOUNTS = (*map(plain, WEIGHT_NAMES), "weights", "w", "amount", "exposure", "strength", "count")
_NOT_ENDS = {"", "id", "index", "no", "row", "edge", "edgeid", "unnamed0", "date", "year", "time"}
_TIMES = {"timestamp", "period", "quarter", "month", "week", "day", "wave", "step", "relation"}
_TRAITS = {"age", "sex", "gender", "lat", "lon", "date", "duration", "minutes", "distance"}
_QUANTITIES = {"cost", "price", "flow", "size", "score", "rate", "pop", "gdp", "length", "kv"}


def known_ends(row: Row, roles: Any = NETWORK_ROLES + _FIELD_ROLES) -> tuple[int, int] | None:
    """The two columns that a header calls source and target, or the like."""
    words = [plain(cell) for cell in row[:100]]
    for patterns in roles:
        found = [[k for k, word in enumerate(words) if end.fullmatch(word)] for end in patterns]
        if found[0] and found[1]:
            return found[0][0], found[1][0]
    return None


def names_no_player(heading: str) -> bool:
    """Whether a heading is that of a row's number, a time or a quantity."""
    last = re.split(r"[\W_]+", heading.casefold())[-1]
    return plain(heading) in (*_NOT_ENDS, *_TIMES, *AMOUNTS) or last in _TRAITS


def twins(header: Row) -> list[tuple[int, int]]:
    """The columns whose headings differ only in a pair of marks, as bus0 and bus1 do.

    Those of a quantity (year1, year2) do not count, nor two of a longer series (V1, V2, V3).
    """
    marked: dict[str, dict[str, int]] = defaultdict(dict)
    for k, word in enumerate(map(plain, header[:100])):
        for found in filter(None, (pattern.fullmatch(word) for pattern in _MARKED)):
            marked[found["stem"]][found["mark"]] = k
    return [
        (marks[one], marks[other])
        for stem, marks in marked.items()
        for one, other in _PAIRS
        if marks.keys() == {one, other}
        and (stem == "id" or not (stem in _QUANTITIES or names_no_player(stem)))
    ]


def named_ends(header: Row, width: int, columns: Any) -> tuple[int, int]:
    ends = [find_named(name, header, width, "column", setting("columns")) for name in columns]
    if len(ends) != 2 or ends[0] == ends[1]:
        raise ValueError(f"{setting('columns')} must name two columns: source and target")
    return ends[0], ends[1]


def weight_column(table: Table, header: Row, ends: tuple[int, int]) -> int | None:
    """The column that `weight` names, or else the one that looks like weights."""
    weight, width = table.options.weight, len(header) or max(map(len, table.rows))
    if wanted(weight) and weight is not True and (header or str(weight).casefold() != "weight"):
        column = find_named(weight, header, width, "column", setting("weight"))
        if column in ends:
            raise ValueError(f"{setting('weight', weight)} names a column of players")
        return column
    others = [k for k in range(width) if k not in ends]
    named = [k for name in AMOUNTS for k in others if header and plain(header[k]) == name]
    likely = named if header else [k for k in others if k > max(ends)][:1]
    if likely and (header or wanted(weight)):
        return likely[0]
    likely += [k for k in others if header and plain(header[k]) not in _NOT_ENDS]
    sample = table.rows[:200]
    likely = [k for k in likely if any(k < len(row) and is_number(row[k]) for row in sample)]
    if len(likely) > 1:  # As in primaryValue.
        likely = [k for k in likely if plain(header[k]).endswith(("value", "amount", "weight"))]
    if wanted(weight) and len(likely) != 1:
        raise ValueError(
            f"no column is clearly the weights ({listed(header or table.rows[0])}): "
            f"name one with {setting('weight')}, or leave that out"
        )
    return likely[0] if len(likely) == 1 else None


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
