"""A table of model parameters with one row for each player."""

import difflib
from collections.abc import Collection, Sequence
from itertools import product
from typing import Any

import numpy as np

from pyg_ntm.readers.cells import is_number, visible
from pyg_ntm.readers.decoding import decode, naming_file, read_bytes
from pyg_ntm.readers.delimited_text import text_table
from pyg_ntm.readers.edges import counted, listed
from pyg_ntm.readers.options import Options
from pyg_ntm.readers.table import Row, Table, plain
from pyg_ntm.readers.workbook import ZIP_MARK, workbook_table

#: None takes every column of numbers.
_Parameters = Collection[str] | None
_NAME_HEADINGS = ("name", "player", "label", "node", "id")
_GREEK = {"σ": "sigma", "ε": "eps", "ϵ": "eps", "μ": "mu", "ν": "nu", "δ": "delta", "θ": "theta"}


def player_parameters(
    path: Any,
    names: Sequence[Any],
    parameters: _Parameters,
    options: Options,
    notes: list[str],
    isolated: list[str] | None,
) -> dict[str, np.ndarray]:
    """Each parameter's values in the order of `names`, then of those that `isolated` gets."""

    def is_header(row: Row) -> bool:
        if parameters is None:
            return len(row) > 1 and any(plain(cell) in _NAME_HEADINGS for cell in row)
        return len(row) > 1 and any(_parameter(cell, parameters) for cell in row)

    with naming_file(path):
        content = read_bytes(path)
        if content.startswith(ZIP_MARK):
            table = workbook_table(content, options, is_header)
        else:
            table = text_table(decode(content, options, notes), options, is_header)
        players = _Players(names)
        header = _take_header(table, players, parameters)
        table.drop_total(lambda row: players.find(next(filter(None, row))) is None)
        name_column = _name_column(table, header, players, parameters)
        chosen = _parameter_columns(table, header, name_column, parameters)
        rows = players.rows(table, name_column, isolated)
        values = table.numbers({f"column {name!r}": index for name, index in chosen.items()})
        for k, row in np.argwhere(~np.isfinite(values)):
            raise ValueError(f"{table.where(row)}, column {list(chosen)[k]!r}: it must be finite")
    notes += table.notes
    return dict(zip(chosen, values[:, rows], strict=True))


class _Players:
    """The graph's players, found by their names as text."""

    def __init__(self, names: Sequence[Any]) -> None:
        self.names = [str(name) for name in names]
        self._exact = {name: player for player, name in enumerate(self.names)}
        # An apostrophe in front tells a spreadsheet that a name is text.
        self._loose = {visible(name).removeprefix("'"): k for k, name in enumerate(self.names)}
        if len(self._exact) < len(self.names):
            raise ValueError("two of the graph's players have the same name as text: rename one")

    def find(self, cell: str) -> int | None:
        return self._exact.get(cell, self._loose.get(visible(cell).removeprefix("'")))

    def rows(self, table: Table, column: int, isolated: list[str] | None) -> list[int]:
        """Each player's row. Unknown names go to `isolated`, if no player lacks a row."""
        rows: dict[int, int] = {}
        cells = table.column(column)
        if isolated is not None and len(set(map(self.find, cells)) - {None}) == len(self.names):
            isolated += dict.fromkeys(str(c) for c in cells if c and self.find(c) is None)
            self._exact |= {name: k for k, name in enumerate(isolated, len(self.names))}
            self.names += isolated
        for row, cell in enumerate(cells):
            player = self.find(cell)
            if player is None:
                raise ValueError(f"{table.where(row)}: {self._unknown(cell)}")
            if rows.setdefault(player, row) != row:
                raise ValueError(
                    f"{table.where(row)}: {cell!r} is already on {table.where(rows[player])}; "
                    "keep one row for each player"
                )
        if missing := [name for player, name in enumerate(self.names) if player not in rows]:
            raise ValueError(
                f"the table ends at {table.where(-1)} with {counted(len(missing), 'player')} "
                f"missing: add a row for {listed(missing)}"
            )
        return [rows[player] for player in range(len(self.names))]

    def _unknown(self, cell: str) -> str:
        if not cell:
            return "the player's name is missing; add it, or remove the row"
        bare = cell.casefold().removesuffix(".0").lstrip("0")
        close = [name for name in self.names if name.casefold().lstrip("0") == bare]
        close = close or difflib.get_close_matches(cell, self.names[:10_000], 1)
        hint = f"did you mean {close[0]!r}?" if close else f"it has {listed(self.names, 4)}"
        return f"the graph has no player {listed([cell])}; {hint}"


def _parameter(heading: str, parameters: _Parameters) -> str | None:
    if parameters is None or heading in parameters:
        return heading if parameters else None
    word = _GREEK.get(heading.casefold(), heading.casefold()).replace(" ", "_").replace("-", "_")
    return next((name for name in parameters if name.casefold() == word), None)


def _take_header(table: Table, players: _Players, parameters: _Parameters) -> Row:
    """Take the title and the header off the table, and return the header."""
    if not table.rows:
        raise ValueError("the table is empty: it needs a header, and a row for each player")
    columns = table.options.columns

    def is_record(row: Row) -> bool:
        known = any(players.find(cell) is not None for cell in row if cell)
        return known and any(map(is_number, row)) and len(row) == len(columns or row)

    def is_header(row: Row) -> bool:
        named = any(_parameter(cell, parameters) for cell in row)
        return len(row) > 1 and named and not any(map(is_number, row))

    if columns:
        # A row with a number in it is data, even if its player is unknown.
        start = table.find(lambda row: is_record(row) or any(map(is_number, row[1:])))
        table.drop_title(start or 0)
        return tuple(map(str, columns))
    first = table.find(is_record)
    above = list(enumerate(table.rows[: 1 if first is None else first]))[::-1]
    worded = [k for k, row in above if len(row) > 1 and not any(map(is_number, row))]
    start = next((k for k, row in above if is_header(row)), None)
    start = table.find(is_header) if start is None and first is None else start
    if start is None and is_header(table.commented_header):
        return table.commented_header
    if start is None and not worded:
        raise ValueError(
            f"no header names the parameters above {table.where(first or 0)}: add one, or name "
            f"the columns, as in {table.options.flag('columns', 'name,' + min(parameters or 'a'))}"
        )
    table.drop_title(worded[0] if start is None else start)
    header = table.take_header()
    if not table.rows:
        raise ValueError("there is a header but no row below it: add a row for each player")
    return header


def _name_column(table: Table, header: Row, players: _Players, parameters: _Parameters) -> int:
    """The column that names the most players."""
    table.check_width(len(header))
    possible = [k for k, c in enumerate(header) if c != "-" and not _parameter(c, parameters)]
    if not possible:
        raise ValueError(f"none of {listed(header)} holds the players' names: add a column 'name'")
    found = {k: [players.find(cell) for cell in table.column(k)] for k in possible}
    matches = {k: len(set(found[k]) - {None}) for k in possible}
    # A column that says it holds the names wins over a row number that happens to fit.
    for heading, k in product(_NAME_HEADINGS[:2], possible):
        if plain(header[k]) == heading and (matches[k] or table.options.columns):
            return k
    titled = [k for k in possible if plain(header[k]) not in ("", "index", "row", "unnamed0")]
    possible = [k for k in titled if matches[k]] or possible
    best = [k for k in possible if matches[k] == max(matches[other] for other in possible)]
    best = [k for k in best if plain(header[k]) in _NAME_HEADINGS] or best
    if matches[best[0]] and any(found[k] != found[best[0]] for k in best):
        raise ValueError(
            f"each of {listed(header[k] for k in best)} could hold the players' names: "
            f"call the right one 'name', in the file or with {table.options.flag('columns')}"
        )
    return best[0]


def _parameter_columns(
    table: Table, header: Row, name_column: int, parameters: _Parameters
) -> dict[str, int]:
    chosen: dict[str, int] = {}
    ignored: dict[str, bool] = {}
    for index, heading in enumerate(header):
        if index == name_column or heading in ("", "-"):
            continue
        numeric = any(map(is_number, table.column(index)))
        name = heading if parameters is None and numeric else _parameter(heading, parameters)
        if name is None:
            ignored[heading] = numeric
        elif chosen.setdefault(name, index) != index:
            raise ValueError(f"two columns give {name!r}: remove one")

    unset = [name for name in parameters or () if name not in chosen]
    for heading, numeric in ignored.items():
        if numeric and (meant := _misspelt(heading, unset)):
            raise ValueError(
                f"the column {heading!r} is not a parameter; did you mean {listed(meant)}? Rename "
                f"or remove it, or give it the name '-' in {table.options.flag('columns')}"
            )
    valid = f"; the game's parameters are {listed(parameters, 20)}" if parameters else ""
    if not chosen:
        raise ValueError(f"no column of {listed(header)} gives a parameter{valid}")
    if ignored:
        table.notes.append(f"columns ignored: {listed(ignored, 20)}{valid}")
    return chosen


def _misspelt(heading: str, parameters: list[str]) -> list[str]:
    """The parameters that a heading may have been meant for."""
    word = plain(heading)
    first = "".join(c if c.isalpha() else " " for c in heading.casefold()).split()[:1]

    def is_close(name: str) -> bool:
        if [name] == first or sorted(name) == sorted(word):
            return True
        if len(name) <= 2:  # Any slip in so short a name makes another short name.
            short = len(word) <= 2 and word not in ("id", "no", "nr", "x", "y")
            return short and (len(word) == len(name) == 1 or bool(set(word) & set(name)))
        ratio = difflib.SequenceMatcher(None, word, name).ratio()
        return word.startswith(name) or ratio >= (0.75 if len(name) > 3 else 0.65)

    return [name for name in parameters if is_close(plain(name))]
