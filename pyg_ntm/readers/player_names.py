"""When two cells of an edge list name the same player."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from pyg_ntm.readers.edges import Edges, counted, listed, number_ends
from pyg_ntm.readers.numbers import DATE, MISSING, whole_number


def visible(name: str) -> str:
    """The name without what the eye cannot tell apart: kinds of space, and forms of accents."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def named_edges(ends: list[str], notes: list[str], known: Sequence[str] = ()) -> Edges:
    """Edges from each one's source and target in turn. The `known` players come first."""
    spellings, numbers = number_ends(ends, known)
    if all(map(str.isdecimal, spellings)):
        return Edges(list(map(str, spellings)), numbers[0::2], numbers[1::2], notes=notes)
    players, names = _number_players(spellings, notes)
    return Edges(names, players[numbers[0::2]], players[numbers[1::2]], notes=notes)


def _number_players(cells: list[str], notes: list[str]) -> tuple[np.ndarray, list[str]]:
    """The player of each of these distinct cells, and the players' names in order."""
    worded = [cell for cell in cells if not cell.isdecimal()]
    whole = all(0 <= whole_number(cell, -1) < 2**53 for cell in worded)
    if whole and not any(re.match(r"0\d", cell) for cell in cells):  # 007 is spelt so on purpose.
        notes.append(f"ids such as {worded[0]!r} read as whole numbers")
        keys = shown = [str(cell if cell.isdecimal() else int(float(cell))) for cell in cells]
    else:
        keys = list(map(visible, cells))
        shown = [str(cell).replace("\xa0", " ") for cell in cells]
        odd = [cell for cell in worded if len(worded) <= 2 or cell.casefold() in MISSING]
        odd += filter(DATE.fullmatch, cells[:2])
        if odd and len(cells) - len(odd) > 2 and whole_number(odd[0]) is None:
            notes.append(f"{listed(odd)} read as a player's name: if it is none, remove its rows")

    players = number_ends(keys)[1]
    names = [shown[k] for k in np.unique(players, return_index=True)[1].tolist()]
    if len(names) < len(cells):
        notes.append(f"{counted(len(cells) - len(names), 'other spelling')} of a name merged")
    seen: dict[str, str] = {}
    for name in names:
        key = unicodedata.normalize("NFKC", name).casefold().removesuffix(".0").rstrip(".")
        if seen.setdefault(key, name) != name:
            notes.append(f"names such as {listed([seen[key], name])} kept as two players")
            break
    return players, names
