"""What a list's headings say of its columns."""

import re
from collections import defaultdict
from typing import Any

from pyg_ntm.readers.edges import WEIGHT_NAMES, listed, setting, wanted
from pyg_ntm.readers.numbers import is_number
from pyg_ntm.readers.table import Row, Table, find_named, plain


def _roles(noun: str, pairs: str) -> list[list[re.Pattern]]:
    return [[re.compile(f"{noun}{word}{noun}") for word in p.split("/")] for p in pairs.split()]


_NETWORK_ROLES = _roles(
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


def known_ends(row: Row, roles: Any = _NETWORK_ROLES + _FIELD_ROLES) -> tuple[int, int] | None:
    """The two columns that a header calls source and target, or the like."""
    words = [plain(cell) for cell in row[:100]]
    for patterns in roles:
        found = [[k for k, word in enumerate(words) if end.fullmatch(word)] for end in patterns]
        if found[0] and found[1]:
            return found[0][0], found[1][0]
    return None


def show_direction(header: Row) -> bool:
    """Gephi and networkx write source and target above undirected edges too."""
    return bool(known_ends(header)) and not known_ends(header, _NETWORK_ROLES[:1])


def keeps_order(header: Row) -> bool:
    """Whether players are numbered from the left end first, even where that is the target."""
    return not known_ends(header, _NETWORK_ROLES)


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
