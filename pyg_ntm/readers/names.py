"""When two cells of an edge list name the same player."""

import re
import unicodedata

from pyg_ntm.readers.edges import counted, listed

# Whole numbers as NumPy and pandas write them from an array of floats.
_FLOAT_ID = re.compile(r"\d+\.0+|\d(?:\.\d+)?[eE]\+\d\d")


def visible(name: str) -> str:
    """The name without what the eye cannot tell apart: kinds of space, and forms of accents."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def number_players(cells: list[str], notes: list[str]) -> tuple[list[str], list[int]]:
    """The players' names in order, and the player of each of these distinct cells."""
    worded = [cell for cell in cells if not cell.isdecimal()]
    if not worded:
        return list(map(str, cells)), list(range(len(cells)))
    if _are_float_ids(cells, worded):
        notes.append(f"ids such as {worded[0]!r} read as whole numbers")
        keys = shown = [str(cell if cell.isdecimal() else int(float(cell))) for cell in cells]
    else:
        keys = list(map(visible, cells))
        shown = [str(cell).replace("\xa0", " ") for cell in cells]
        if len(worded) <= 2 < len(cells) - len(worded) and not worded[0].startswith("-"):
            notes.append(f"among ids that are numbers, {listed(worded)} read as a player's name")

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
    return names, players


def _are_float_ids(cells: list[str], worded: list[str]) -> bool:
    """Whether every name is a whole number, and none is spelt on purpose as 007 is."""
    return all(
        _FLOAT_ID.fullmatch(cell) and float(cell).is_integer() and float(cell) < 2**53
        for cell in worded
    ) and not any(re.match(r"0\d", cell) for cell in cells)


def _note_lookalikes(names: list[str], notes: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        key = unicodedata.normalize("NFKC", name).casefold().removesuffix(".0")
        if seen.setdefault(key, name) != name:
            notes.append(f"names such as {listed([seen[key], name])} kept as two players")
            return
