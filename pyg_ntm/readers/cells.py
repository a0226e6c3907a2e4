"""What a cell holds: a number as people write it, a date, or one spelling of a player's name."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pyg_ntm.readers.edges import Edges, counted, listed, number_ends
from pyg_ntm.readers.options import Options

MISSING = frozenset({"", "-", "–", "—", ".", "?", "na", "n/a", "#n/a", "nan", "null", "none"})

MONTH = r"(?:jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec)(?:r?uary|ch|il|[ey]|ust|\w*ber)?\.?"
#: Days, times of day, months, weeks and quarters.
DATE = re.compile(
    r"(?:(?:\d{4}|\d\d?)([-/.])\d\d?\1(?:\d{4}|\d\d?)|\d\d?:\d\d)(?:[ T:][\d:.+Z APM-]*)?"
    r"|(?:19|20)\d\d[-/ :]?[QMWH/-]\d\d?"
    rf"|(?:Q\d|(?:\d\d?[- ]?)?{MONTH})[-/ ]?(?:\d\d?, )?\d{{2,4}}",
    re.IGNORECASE,
)
# Whole numbers, also as NumPy and pandas write them from an array of floats.
_WHOLE = re.compile(r"-?\d{1,30}(?:\.0+)?|\d(?:\.\d+)?[eE]\+\d\d")
_CURRENCY = re.compile(r"[$€£¥₹]|\b(?:USD|EUR|GBP|CHF|JPY)\b")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_PLAIN_COMMA = re.compile(r"-?\d+(?:,\d+)?")
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2}})*(?:[{group}]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


class StoredNumber(str):
    """A spreadsheet's numeric cell as text. Its decimal mark is a point in every locale."""


def is_number(cell: str) -> bool:
    return cell.isdecimal() or bool(_readings(cell))


def is_figure(cell: str) -> bool:
    return is_number(cell) or bool(DATE.fullmatch(cell))


def whole_number(cell: str, otherwise: Any = None) -> Any:
    if cell.isdecimal() and len(cell) < 30:
        return int(cell)
    return int(float(cell)) if _WHOLE.fullmatch(cell) and float(cell).is_integer() else otherwise


def are_serial(labels: Sequence[str]) -> bool:
    """Whether labels only count the columns, as R's V1, V2 do."""
    numbers = [re.sub(r"(?i)^(?:var|column ?|[vx])", "", label) for label in labels]
    return any(numbers == list(map(str, range(k, k + max(len(labels), 1)))) for k in (0, 1))


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes sense of it."""
    if isinstance(cell, StoredNumber):
        return dict.fromkeys(".,", float(cell))
    text = _CURRENCY.sub("", cell).replace("−", "-").strip()
    scale = 1
    if text.startswith("(") and text.endswith(")"):  # An accountant's minus.
        text, scale = text[1:-1].strip(), -1
    if text.endswith("%"):
        text, scale = text[:-1].strip(), scale * 100
    text = _SPACED_THOUSANDS.sub("", text)
    return {
        mark: float(text.replace(group, "").replace(mark, ".")) / scale
        for mark, group in (".,", ",.")
        if _FORMS[mark].fullmatch(text)
    }


def parse_numbers(
    cells: Sequence[str], where: Callable[[int], str], options: Options, delimiter: str | None
) -> np.ndarray:
    """The cells' values. One such as 1,234 takes the decimal mark that the others show."""
    usual = options.decimal or (None if delimiter == ";" else ".")
    if usual == ".":
        with suppress(ValueError):
            return np.fromiter(map(float, cells), np.float64, len(cells))
    # The quick way, if all are like 12 or 12,5 and some comma cannot be parting thousands.
    commas = options.decimal != "." and all(map(_PLAIN_COMMA.fullmatch, cells))
    if commas and any("," in cell and list(_readings(cell)) == [","] for cell in cells):
        return np.array([float(cell.replace(",", ".")) for cell in cells])

    readings = list(map(_readings, cells))
    shown = {mark for found in readings if len(found) == 1 for mark in found}
    values = np.empty(len(cells))
    for index, (cell, found) in enumerate(zip(cells, readings, strict=True)):
        marks = options.decimal or (len(found) > 1 and (shown or ("," not in cell and usual)))
        possible = {found[mark] for mark in marks or found if mark in found}
        if not possible:
            fault = f"{listed([cell])} is not a number" if cell else "the number is missing"
            mark = f" with {options.flag('decimal', options.decimal)}" if found else ""
            raise ValueError(f"{where(index)}: {fault}{mark}; correct it")
        if len(possible) > 1:
            raise ValueError(
                f"{where(index)}: {cell!r} is {found['.']:g} with a decimal point and "
                f"{found[',']:g} with a decimal comma: set {options.flag('decimal', 'point')} "
                f"or {options.flag('decimal', 'comma')}"
            )
        values[index] = possible.pop()
    return values


def visible(name: str) -> str:
    """The name without what the eye cannot tell apart: kinds of space, and forms of accents."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def named_edges(ends: list[str], notes: list[str], known: Sequence[str] = ()) -> Edges:
    """Edges from each one's source and target in turn. The `known` players come first."""
    cells, numbers = number_ends(ends, known)
    if not (worded := [cell for cell in cells if not cell.isdecimal()]):
        return Edges(list(map(str, cells)), numbers[0::2], numbers[1::2], notes=notes)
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
    return Edges(names, players[numbers[0::2]], players[numbers[1::2]], notes=notes)
