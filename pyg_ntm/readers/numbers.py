"""Numbers as people write them: decimal commas, separated thousands, currencies, per cent."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyg_ntm.readers.edges import listed
from pyg_ntm.readers.options import Options

MISSING = frozenset({"", "-", "–", "—", ".", "?", "na", "n/a", "#n/a", "nan", "null", "none"})

_MONTH = r"(?:jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec)(?:r?uary|ch|il|[ey]|ust|\w*ber)?\.?"
#: Days, times of day, months, weeks and quarters.
DATE = re.compile(
    r"(?:(?:\d{4}|\d\d?)([-/.])\d\d?\1(?:\d{4}|\d\d?)|\d\d?:\d\d)(?:[ T:][\d:.+Z APM-]*)?"
    r"|(?:19|20)\d\d[-/ :]?[QMWH/-]\d\d?"
    rf"|(?:Q\d|(?:\d\d?[- ]?)?{_MONTH})[-/ ]?(?:\d\d?, )?\d{{2,4}}",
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


def _plain_decimal_commas(cells: Sequence[str]) -> bool:
    """Whether all are like 12 or 12,5, and some comma cannot be parting thousands."""
    return all(map(_PLAIN_COMMA.fullmatch, cells)) and any(
        list(_readings(cell)) == [","] for cell in cells
    )


def parse_numbers(
    cells: Sequence[str], where: Callable[[int], str], options: Options, delimiter: str | None
) -> np.ndarray:
    """The cells' values. One such as 1,234 takes the decimal mark that the others show."""
    usual = options.decimal or (None if delimiter == ";" else ".")
    if usual == ".":
        try:
            return np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            pass

    if options.decimal != "." and _plain_decimal_commas(cells):
        return np.array([float(cell.replace(",", ".")) for cell in cells])

    values = np.empty(len(cells))
    shown: set[str] = set()
    doubtful: dict[int, dict[str, float]] = {}
    for index, cell in enumerate(cells):
        readings = _readings(cell)
        if not readings or (options.decimal and options.decimal not in readings):
            found = f"{listed([cell])} is not a number" if cell else "the number is missing"
            mark = f" with {options.flag('decimal', options.decimal)}" if readings else ""
            raise ValueError(f"{where(index)}: {found}{mark}; correct it")
        if options.decimal:
            values[index] = readings[options.decimal]
        elif len(readings) == 1:
            ((mark, values[index]),) = readings.items()
            shown.add(mark)
        elif readings["."] == readings[","]:
            values[index] = readings["."]
        else:
            doubtful[index] = readings
    for index, readings in doubtful.items():
        if len(shown) == 1:
            values[index] = readings[next(iter(shown))]
        elif not shown and usual and "," not in cells[index]:
            values[index] = readings["."]
        else:
            raise ValueError(
                f"{where(index)}: {cells[index]!r} is {readings['.']:g} with a decimal point and "
                f"{readings[',']:g} with a decimal comma: set {options.flag('decimal', 'point')} "
                f"or {options.flag('decimal', 'comma')}"
            )
    return values
