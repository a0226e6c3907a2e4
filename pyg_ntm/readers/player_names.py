"""When two cells of an edge list name the same player."""

import re
import unicodedata
from collections.abc import Sequence

from pyg_ntm.readers.edges import Edges, counted, listed, number_ends
from pyg_ntm.readers.numbers import MISSING, whole_number


def visible(name: str) -> str:
    """The name without what the eye cannot tell apart: kinds of space, and forms of accents."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def named_edges(ends: list[str], notes: list[str], known: Sequence[str] = ()) -> Edges:
    """Edges from each one's source and target in turn. The `known` players come first."""
    spellings, numbers = number_ends(ends, known)
    edges = Edges(spellings, numbers[0::2], numbers[1::2], notes=notes)
    edges.renumber(*_number_players(spellings, notes))
    return edges


def _number_players(cells: list[str], notes: list[str]) -> tuple[list[int], list[str]]:
    """The player of each of these distinct cells, and the players' names in order."""
    worded = [cell for cell in cells if not cell.isdecimal()]
    if not worded:
        return list(range(len(cells))), list(map(str, cells))
    whole = all(0 <= whole_number(cell, -1) < 2**53 for cell in worded)
    if whole and not any(re.match(r"0\d", cell) for cell in cells):  # 007 is spelt so on purpose.
        notes.append(f"ids such as {worded[0]!r} read as whole numbers")
        keys = shown = [str(cell if cell.isdecimal() else int(float(cell))) for cell in cells]
    else:
        keys = list(map(visible, cells))
        shown = [str(cell).replace("\xa0", " ") for cell in cells]
        odd = [cell for cell in worded if len(worded) <= 2 or cell.casefold() in MISSING]
        if odd and len(cells) - len(odd) > 2 and whole_number(odd[0]) is None:
            notes.append(f"{listed(odd)} read as a player's name: if it is none, remove its rows")

    number: dict[str, int] = {}
    names: list[str] = []
    players = []
    for key, name in zip(keys, shown, strict=True):
        players.append(number.setdefault(key, len(number)))
        if len(number) > len(names):
            names.append(name)
    if len(names) < len(cells):
        notes.append(f"{counted(len(cells) - len(names), 'other spelling')} of a name merged")
    _note_lookalikes(names, notes)
    return players, names


def _note_lookalikes(names: list[str], notes: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        key = unicodedata.normalize("NFKC", name).casefold().removesuffix(".0")
        if seen.setdefault(key, name) != name:
            notes.append(f"names such as {listed([seen[key], name])} kept as two players")
            return
