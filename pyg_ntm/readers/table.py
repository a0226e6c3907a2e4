"""Rows of text cells, and how to find a column among them."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pyg_ntm.readers.edges import Edges, counted, listed

Row = tuple[str, ...]
#: Says whether a row is the header that the caller hopes for.
HeaderTest = Callable[[Row], bool]

#: How many rows may stand above a header.
TITLE_ROWS = 50
TOTALS = ("total", "totals", "sum", "grandtotal", "rowtotal", "columntotal", "summe", "gesamt")


@dataclass
class Table:
    """Cells are stripped, and no row is empty or ends in an empty cell."""

    rows: list[Row]
    lines: list[int]
    #: None for a spreadsheet.
    delimiter: str | None = None
    #: The comment lines above the first row, and the last of them as cells.
    comments: list[str] = field(default_factory=list)
    commented_header: Row = ()
    notes: list[str] = field(default_factory=list)
    #: What `lines` counts.
    unit: str = "line"

    def where(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"

    def copy(self) -> "Table":
        return replace(self, rows=self.rows[:], lines=self.lines[:], notes=self.notes[:])

    def find(self, is_header: HeaderTest) -> int | None:
        return next((k for k, row in enumerate(self.rows[:TITLE_ROWS]) if is_header(row)), None)

    def drop_title(self, rows: int) -> None:
        if rows:
            text = listed([" ".join(filter(None, self.rows[0]))])
            self.notes.append(f"{counted(rows, 'line')} above the table skipped, from {text}")
            del self.rows[:rows], self.lines[:rows]

    def drop_total(self, is_spare: Callable[[Row], bool]) -> None:
        """Remove a last row of sums, unless the caller finds that it could be data."""
        label = next(filter(None, self.rows[-1]))
        if len(self.rows) > 1 and plain(label) in TOTALS and is_spare(self.rows[-1]):
            self.notes.append(f"{self.where(-1)} ({label!r}) skipped")
            del self.rows[-1], self.lines[-1]

    def take_header(self) -> Row:
        """Remove the first row, and its repeats in files that were joined."""
        header = self.rows.pop(0)
        del self.lines[0]
        if header in self.rows:
            self.notes.append(f"{counted(self.rows.count(header), 'repeated header')} skipped")
            self.keep([row != header for row in self.rows])
        return header

    def keep(self, kept: list[bool]) -> None:
        self.rows = [row for row, keep in zip(self.rows, kept, strict=True) if keep]
        self.lines = [line for line, keep in zip(self.lines, kept, strict=True) if keep]

    def column(self, index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.rows]

    def drop_margin(self) -> None:
        """Remove the empty columns to the left of the table."""
        margin = 0
        while self.rows and not any(row[margin] for row in self.rows):
            margin += 1
        if margin:
            self.rows = [row[margin:] for row in self.rows]

    def check_width(self, width: int, flag: str) -> None:
        """Refuse a row wider than the header: its cells have probably shifted."""
        for index, row in enumerate(self.rows):
            if len(row) > width:
                raise ValueError(
                    f"{self.where(index)} has {len(row)} cells under a header of {width} "
                    f"({listed(row)}): name every column, put quotes round a cell that holds "
                    f"the delimiter, or set {flag}"
                )


class Reading(NamedTuple):
    """One way to read a table, the points for it, and the options that ask for it."""

    points: float
    meaning: str
    options: dict[str, Any]
    read: Callable[[], Edges]


def trimmed(row: Row) -> Row:
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def plain(heading: str) -> str:
    """A heading without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", heading.casefold())
