"""Rows of text cells, and how to find a column among them."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np

from pyg_ntm.readers.cells import MISSING, is_figure, parse_numbers
from pyg_ntm.readers.edges import Edges, counted, listed
from pyg_ntm.readers.options import Options

Row = tuple[str, ...]
#: Says whether a row is the header that the caller hopes for.
HeaderTest = Callable[[Row], object]

#: How many rows may stand above a header.
TITLE_ROWS = 50
TOTALS = ("total", "totals", "sum", "grandtotal", "rowtotal", "columntotal", "summe", "gesamt")
_RULE = re.compile(r"[-=_:+~*─━═┼ ]{2,}|")
_NO_WORD = re.compile(r"[\W_]*|[(\[].*[)\]]")


@dataclass
class Table:
    """Cells are stripped, and no row is empty or ends in an empty cell."""

    rows: list[Row]
    lines: list[int]
    options: Options
    #: None for a spreadsheet.
    delimiter: str | None = None
    #: The comment lines above the first row, and the last of them as cells.
    comments: list[str] = field(default_factory=list)
    commented_header: Row = ()
    notes: list[str] = field(default_factory=list)
    #: What `lines` counts.
    unit: str = "line"
    #: Whether all rows had the same number of cells, with the empty ones at their ends.
    even: bool = False

    def tidy(self) -> "Table":
        """Remove empty cells at the ends of rows, empty rows, ruled lines and the left margin."""
        self.even = self.delimiter is None or len({len(row) for row in self.rows if any(row)}) == 1
        if not all(row and row[-1] for row in self.rows):
            self.rows = list(map(trimmed, self.rows))
            self.keep(map(bool, self.rows))
        outer = self.rows[:TITLE_ROWS] + self.rows[-TITLE_ROWS:]
        if rules := {row for row in outer if all(map(_RULE.fullmatch, row))}:
            self.keep(row not in rules for row in self.rows)
        while self.rows and not any(row[0] for row in self.rows):
            self.rows = [row[1:] for row in self.rows]
        return self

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
            self.skip(-1, "as a total")

    def take_header(self) -> Row:
        """Remove the first row, its repeats in files that were joined, and a row of units."""
        header = self.rows.pop(0)
        del self.lines[0]
        if header in self.rows:
            self.notes.append(f"{counted(self.rows.count(header), 'repeated header')} skipped")
            self.keep(row != header for row in self.rows)
        if len(self.rows) > 1 and holds_units(self.rows[0], self.rows[1:200]):
            self.skip(0, "as units")
        return header

    def skip(self, row: int, why: str) -> None:
        self.notes.append(f"{self.where(row)} ({listed(self.rows[row])}) skipped {why}")
        del self.rows[row], self.lines[row]

    def keep(self, kept: Iterable[Any]) -> None:
        kept = list(kept)
        self.rows, self.lines = list(compress(self.rows, kept)), list(compress(self.lines, kept))

    def column(self, index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.rows]

    def numbers(self, columns: dict[str, int]) -> np.ndarray:
        """These columns, under their titles, at once: one may show another's decimal mark."""
        titles, size = list(columns), len(self.rows)

        def where(index: int) -> str:
            return f"{self.where(index % size)}, {titles[index // size]}"

        cells = list(chain.from_iterable(map(self.column, columns.values())))
        return parse_numbers(cells, where, self.options, self.delimiter).reshape(-1, size)

    def check_width(self, width: int) -> None:
        """Refuse a row wider than the header: its cells have probably shifted."""
        if max(map(len, self.rows), default=0) > width:
            index, row = next((k, row) for k, row in enumerate(self.rows) if len(row) > width)
            raise ValueError(
                f"{self.where(index)} has {len(row)} cells under a header of {width} "
                f"({listed(row)}): name every column, put quotes round a cell that holds "
                f"the delimiter, or set {self.options.flag('delimiter')}"
            )


class Reading(NamedTuple):
    """One way to read a table, the points for it, and the options that ask for it."""

    points: float
    meaning: str
    options: dict[str, Any]
    read: Callable[[], Edges]


def heads_figures(row: Row, index: int, below: list[Row]) -> bool:
    """Whether this cell is a word above numbers or dates."""
    cells = [other[index] for other in (row, *below) if index < len(other)]
    figures = (is_figure(cell) for cell in cells if cell.casefold() not in MISSING)
    worded = row[index].casefold() not in MISSING and not next(figures)
    return worded and next(figures, False) and all(figures)


def holds_units(row: Row, below: list[Row]) -> bool:
    """Whether no cell is data, as in `-, -, [kg]` or in `code, code, EUR`."""
    row, cells = row[:100], {cell for other in below for cell in other[:100]} - MISSING
    marked = any(map(_NO_WORD.fullmatch, cells))  # A lattice's names have brackets too.
    marks = {c for c in row if _NO_WORD.fullmatch(c) and (c in MISSING or not marked)}
    units = {cell for index, cell in enumerate(row) if heads_figures(row, index, below)}
    twice = {c for c in set(row) - cells if units and row.count(c) > 1 and not is_figure(c)}
    return bool(marks | twice) and set(row) <= marks | units | twice


def find_named(name: Any, names: Sequence[str], count: int, kind: str, flag: str) -> int:
    """One of `count` columns or sheets, by its name or else by its number from 1."""
    for spelling in (str, str.casefold, plain):
        found = [k for k, cell in enumerate(names) if spelling(cell) == spelling(str(name))]
        if len(found) > 1:
            raise ValueError(f"two {kind}s are called {name!r}: give {flag} a number from 1")
        if found:
            return found[0]
    if str(name).isdecimal() and 1 <= int(name) <= count:
        return int(name) - 1
    choice = f"one of {listed(names)}, or " if names else ""
    raise ValueError(f"there is no {kind} {name!r}: give {flag} {choice}a number from 1 to {count}")


def trimmed(row: Row) -> Row:
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def plain(heading: str) -> str:
    """A heading without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", heading.casefold())
