"""From text to a table: comments, the delimiter and quotes."""

import csv
import re

from pyg_ntm.readers.cells import is_number
from pyg_ntm.readers.edges import counted, listed
from pyg_ntm.readers.options import Options
from pyg_ntm.readers.table import TITLE_ROWS, HeaderTest, Row, Table, trimmed

_SAMPLE = 200
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)  # Excel's, of the delimiter.
_PADDING = re.compile(r"(?<=[,;])\s+|(?<!\s)\s+(?=[,;])")
_DELIMITERS = "\t;|,"  # The rarer a mark is within cells, the earlier it stands.
# A quoted name, networkx's dictionary of attributes, or a bare word.
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\{\S+: .*|\S+)')
_ATTRIBUTES = re.compile(r"\S+ \S+ \{.*\}")


def text_table(text: str, options: Options, is_header: HeaderTest) -> Table:
    lines = text.rstrip("\n").split("\n")
    delimiter, above, top = options.delimiter, [], options.skip_rows or 0
    while top < len(lines):
        if lines[top].lstrip().startswith(("#", "%")):
            above.append(lines[top].strip())
        elif declared := _DECLARATION.fullmatch(lines[top]):
            delimiter = delimiter or declared[1]
        elif lines[top].strip():
            break
        top += 1
    starts = [line.lstrip()[:1] for line in lines]
    within = [lines[k].strip() for k in range(top, len(lines)) if starts[k] in ("#", "%")]
    numbers = [k + 1 for k in range(top, len(lines)) if starts[k] not in ("", "#", "%")]
    lines = [lines[number - 1] for number in numbers]

    delimiter = delimiter or _find_delimiter(lines[:_SAMPLE], options, is_header)
    heading = _split(above[-1].lstrip("#% "), delimiter) if above else ()
    table = Table(*_rows(lines, numbers, delimiter), options, delimiter, above, heading)
    rows = table.rows
    if len(rows) > 1 and lines[1].startswith('"1"') and len(rows[1]) == len(rows[0]) + 1:
        rows[0] = ("", *rows[0])  # R's write.table gives its row numbers no heading.
    _note_hashtags(table.tidy(), delimiter, within + ([] if is_header(heading) else above[-1:]))
    return table


def _rows(lines: list[str], numbers: list[int], delimiter: str) -> tuple[list[Row], list[int]]:
    """The rows and their line numbers. Text without quotes, the usual kind, takes a quick way."""
    text = "\n".join(lines)
    if delimiter == " ":
        if any(mark in text for mark in '"{#%'):
            return list(map(_words, lines)), numbers
        return [tuple(line.split()) for line in lines], numbers
    if '"' not in text:
        return [tuple(map(str.strip, line.split(delimiter))) for line in lines], numbers

    # Spaces round a quoted cell are a slip. Any other fault in quotes could swallow rows.
    space, mark = rf"[^\S{re.escape(delimiter)}]+", re.escape(delimiter)
    cell = r'"(?:[^"]|"")*"'
    padding = re.compile(rf"(?:(?<={mark})|^)(?:{space})?({cell})(?:{space})?(?={mark}|$)")
    tidy = (padding.sub(r"\1", line) + "\n" if '"' in line else line + "\n" for line in lines)
    reader = csv.reader(tidy, delimiter=delimiter, strict=True, skipinitialspace=True)
    rows, starts, index = [], [], 0
    try:
        for cells in reader:
            rows.append(tuple(map(str.strip, cells)))
            starts.append(numbers[index])
            index = reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"line {numbers[index]} has a stray or unclosed quote, or an overlong cell ({error}): "
            "put quotes round the whole cell, and double those within it"
        ) from None
    return rows, starts


def _words(line: str) -> Row:
    words: list[str] = []
    for quoted, bare in _WORD.findall(line):
        if len(words) >= 2 and bare.startswith(("#", "%")):
            break
        words.append(bare or quoted.replace('""', '"').strip())
    return tuple(words)


def _split(line: str, delimiter: str) -> Row:
    """One line's cells, or none if it has a fault, which the full reading will report."""
    try:
        return trimmed(_rows([line], [0], delimiter)[0][0])
    except ValueError:
        return ()


def _find_delimiter(lines: list[str], options: Options, is_header: HeaderTest) -> str:
    lines = [line[:10_000] for line in lines]
    if not lines or _ATTRIBUTES.fullmatch(lines[-1].strip()):
        return " "
    for line in lines[:TITLE_ROWS]:
        for mark in _DELIMITERS:
            cells = _split(line, mark)
            if is_header(cells) and not any(cell.endswith((",", ";")) for cell in cells):
                return " " if mark == "\t" and _tabs_are_spaces(lines) else mark

    # A tab beside a comma or a semicolon is padding, and marks within quotes are text.
    bare = [_PADDING.sub("", re.sub(r'"[^"]*"', "x", line)) for line in lines]
    splits = {mark: sum(mark in line.strip() for line in bare) for mark in _DELIMITERS}
    most = max(splits.values())
    if 2 * most < len(lines) and not any(splits[mark] and mark in bare[-1] for mark in ";|,"):
        return " "
    mark = next(mark for mark in _DELIMITERS if splits[mark] >= 0.7 * most)
    if mark == "\t":
        return " " if _tabs_are_spaces(lines) else mark
    if mark == ",":
        return " " if _commas_are_decimal(lines) else mark
    rival = re.compile(r"(?<!\d),(?!\s)|,(?![\d\s])")
    if all(rival.search(re.sub(r'"[^"]*"', "", line).split(mark)[0]) for line in lines):
        raise ValueError(
            f"both ',' and {mark!r} could part the columns of {listed(lines[:1])}: "
            f"set {options.flag('delimiter')}"
        )
    return mark


def _tabs_are_spaces(lines: list[str]) -> bool:
    """Whether tabs and spaces are mixed, or repeated to line columns up."""
    if any(line.startswith("\t") for line in lines):  # An empty corner, or a margin.
        return False
    if all(is_number(word) for line in lines for word in line.split()):
        return len({len(line.split()) for line in lines}) == 1
    first = next((index for index, line in enumerate(lines) if "\t" in line.strip()), 0)
    words = {len(_words(line)) for line in lines[first:]}
    return len(words) == 1 and len({line.strip().count("\t") for line in lines[first:]}) > 1


def _commas_are_decimal(lines: list[str]) -> bool:
    """Whether these are words parted by spaces, with commas only in the numbers that follow."""
    rows = [_words(re.sub(r'"[^"]*"', "x", line)) for line in lines[len(lines) // 2 :]]
    commas = [(k, word) for row in rows for k, word in enumerate(row) if "," in word]
    return len(set(map(len, rows))) == 1 and all(k >= 2 and is_number(word) for k, word in commas)


def _note_hashtags(table: Table, delimiter: str, comments: list[str]) -> None:
    """A name that begins with # makes its row a comment, which should not pass unseen."""
    rows = [_split(line, delimiter) for line in comments if line[1:2].isalnum()]
    if lost := [row for row in rows if table.rows and len(row) == len(table.rows[-1])]:
        table.notes.append(
            f"{counted(len(lost), 'line')} such as {listed([delimiter.join(lost[0])])} "
            "skipped as comments: put quotes round a name that begins with # or %"
        )
