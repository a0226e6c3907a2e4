"""Points for each pair of a list's columns as the two ends, which draw on one set of names."""

import math
import random
import re
from collections import Counter
from itertools import combinations, compress, starmap
from operator import eq, lt

from pyg_ntm.readers.cells import DATE, MISSING, MONTH, is_number, whole_number
from pyg_ntm.readers.headings import known_ends, names_no_player, twins
from pyg_ntm.readers.table import Row, plain

_COLUMNS, _ROWS = 40, 20_000  # that are looked at, at most
# Beyond some rows, order is no accident. Beyond many, two ends share more than `_ALIKE` of names.
_SOME_ROWS, _MANY_ROWS, _ALIKE = 20, 60, 0.3
# Above a column that counts the rows, these say that it numbers the edges.
_OF_AN_EDGE = ("name", "line", "link", "branch", "arc", "pipe", "road", "number", "nr", "n")
_WEEKDAY = r"(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?"
_DAY = re.compile(rf"(?i){_WEEKDAY}|day ?\d+|\d\d?[- ]{MONTH}|{DATE.pattern}")
_CALENDAR = re.compile(r"(19|20)\d\d[01]\d([0-3]\d)?|1\d{9}(\d{3})?")  # 202403, or Unix time
_NO_NAME = re.compile(r"<?-+>?|→")


class Column:
    """A column's cells, how often each name stands in it, and how much it looks like no names."""

    def __init__(self, rows: list[Row], index: int, sampled: float = 1) -> None:
        self.cells: list[str | int] = [row[index] if index < len(row) else "" for row in rows]
        some = {str(cell) for cell in self.cells[:: len(rows) // 200 + 1]}
        blank = {cell for cell in some if cell.casefold() in MISSING or _NO_NAME.fullmatch(cell)}
        some -= blank
        numbers = [whole_number(cell) for cell in some if is_number(cell)]
        self.worded = 4 * len(numbers) <= 3 * len(some)
        self.whole = not self.worded and None not in numbers
        if self.whole:
            self.cells = [whole_number(str(cell), cell) for cell in self.cells]
        self.names = Counter(cell for cell in self.cells if cell not in blank)
        # The chance that a name of the whole column is in this sample of it, after Good and Turing.
        self.seen = max(1 - list(self.names.values()).count(1) / len(rows), sampled)
        self.values = [name for name in self.names if isinstance(name, int)]
        self.digits = self.whole and max(self.values) < 10
        self.rising = self.values == sorted(self.values)
        self.timelike = self._timelike() if self.values else 0
        self.doubt = 8 * self.cells.count("") / len(rows) + 16 * (not some and "NA" not in blank)
        if 4 * sum(bool(_DAY.fullmatch(cell)) for cell in some) > 3 * len(some):
            self.doubt += 14
        elif not self.worded and not self.whole:
            self.doubt += 8
        else:
            self.doubt += self.timelike * (6 if index == 0 else 1)

    def _timelike(self) -> float:
        low, high = min(self.values), max(self.values)
        if 1900 <= low <= high <= 2100 or all(_CALENDAR.fullmatch(str(v)) for v in (low, high)):
            return 1
        if not self.rising or len(self.values) < 3 or is_dense(self.values, self.seen):
            return 0
        return 1 if math.gcd(*(value - low for value in self.values)) >= 5 else 0.5


def is_dense(values: list[int], seen: float = 1) -> bool:
    """Whether whole numbers fill at least half of their range, as serial numbers do."""
    return bool(values) and max(values) - min(values) < 2 * len(set(values)) / seen


def overlap(one: set, other: set) -> float:
    return 2 * len(one & other) / max(len(one) + len(other), 1)


def may_start_with_time(rows: list[Row], header: Row) -> bool:
    """Whether the first column may be days or row numbers, before two ends that are numbers.

    Such a column is in order, or shares no name with the next. But so are the sources of a sorted
    list, and one side of a bipartite one. Only in many rows do weights look unlike players.
    """
    cells = [[whole_number(cell, cell) for cell in (*row, "", "")[:3]] for row in rows[:_ROWS]]
    first, second, third = map(list, zip(*cells, strict=True))
    if twins(header) or any(map(eq, second, third)) or str in map(type, second + third):
        return False
    pairs, mixed = set(zip(first, second, strict=True)), overlap(set(first), set(second))
    if str in map(type, first) or sorted(first) not in (first, first[::-1]):
        odd = not (header or mixed)
    else:  # Ends are often listed one way round, or both ways, which days are only by chance.
        both_ways = all(pair[::-1] in pairs for pair in pairs)
        tidy = mixed > _ALIKE and (both_ways or len(set(map(lt, first, second))) == 1)
        odd = len(set(first)) == len(rows) if header else not (tidy and len(rows) > _SOME_ROWS)
    return odd and (1 < len(rows) <= _MANY_ROWS or overlap(set(second), set(third)) > _ALIKE)


def pair_points(rows: list[Row], header: Row, width: int) -> dict[tuple[int, int], float]:
    """Points for each (source, target), of which the best has 0."""
    known = known_ends(header)
    if width < 3 or not rows:
        return {known or (0, 1): 0.0}
    # Names meet in a sample as birthdays do, so that it need only grow as the root of the table.
    sampled = min((1000 + 10 * math.isqrt(len(rows))) / len(rows), 1)
    drawn = random.Random(0).sample(range(len(rows)), round(sampled * len(rows)))
    rows, indices = [rows[k] for k in sorted(drawn)], {*range(min(width, _COLUMNS)), *(known or ())}
    columns = {k: Column(rows, k, sampled) for k in sorted(indices)}
    words = [plain(cell) for cell in header or ["x"] * width]
    other = [bool(header) and names_no_player(header[k]) for k in range(width)]
    # Where nothing else tells, the ends are the first two columns that may hold names.
    lead, one, two = (columns[k] for k in range(3))
    paired = [pair for pair in twins(header) if max(pair) in columns]
    # If the first two columns look like ends, a later pair of numbers only describes those.
    pairs = list(zip(lead.cells, one.cells, strict=True))
    repeats = len(set(pairs)) < 0.9 * len(rows)
    recur = [len(column.names) < len(rows) and not repeats for column in (lead, one)]
    if (lead.worded or recur[0]) if lead.names & one.names else (lead.worded and all(recur)):
        paired = [pair for pair in paired if min(pair) < 2 or columns[pair[0]].worded]
    named_next = lead.whole and one.worded and one.names & two.names
    dated = (named_next or (header and lead.doubt >= 6)) and not lead.names & one.names
    counts_rows = lead.rising and len(lead.values) == len(rows) and is_dense(lead.values, sampled)
    loops, shared = any(map(eq, lead.cells, one.cells)), overlap(set(one.names), set(two.names))
    rises = lead.rising and str not in map(type, lead.cells + one.cells)
    timed = rises and shared > _ALIKE and may_start_with_time(rows, header)
    # A column that only counts the rows shares its numbers with numbered players by chance.
    serial = counts_rows and len(rows) > 9 and shared > 0.7 * one.seen
    serial |= counts_rows and (bool(paired) or (timed and words[0] in _OF_AN_EDGE))
    first = [k for k in columns if not other[k] and (k or not dated)][:2]
    likely = {tuple(first) if first[1:] else (0, 1)}
    # Each player may have a row, with its parent in a tree or its successor.
    own_rows = len(one.names.keys() - lead.names) == 1 or overlap({*lead.names}, {*one.names}) > 0.9
    timed &= not counts_rows or loops or bool(header) or not own_rows
    if any(set(pair) & set(first) for pair in paired) or (serial and (timed or paired)):
        likely.clear()
    likely.update(tuple(sorted(pair)) for pair in paired)
    # A day meets a player of its number by chance. A list with self-loops is in order of both ends.
    met = any(starmap(eq, pairs[1:] if counts_rows else pairs))
    if timed and (serial or (met and len(rows) > 5 and (counts_rows or pairs != sorted(pairs)))):
        likely.add((1, 2))
    points = {}
    for a, b in combinations(columns, 2):
        value = _data_points(columns[a], columns[b], (a, b) in likely)
        value -= max(columns[a].doubt, columns[b].doubt) + 0.3 * min(a, 5) + 0.5 * min(b - a - 1, 2)
        ratings = a > 1 and not header and all(columns[k].digits for k in (a, b))
        value -= 4 * (a == 0 and serial) + 4 * ratings
        value += 6 * ((a, b) in paired or (b, a) in paired or {words[a], words[b]} == {"i", "j"})
        value -= 4 * sum(other[k] and words[k] != "id" for k in (a, b))
        if b == a + 2 and (middle := columns.get(a + 1)):  # A relation may stand between them.
            is_relation = middle.worded and len(middle.names) <= min(len(rows) / 2, 3)
            value += 1.5 if is_relation else -2 * (columns[a].whole and not header)
        if known and {a, b} == set(known):
            (a, b), value = known, value + 20 - 14 * min(columns[a].timelike, columns[b].timelike)
        elif (b, a) in paired:
            a, b = b, a
        points[a, b] = value
    best = max(points.values())
    return {pair: value - best for pair, value in points.items()}


def _data_points(one: Column, other: Column, is_first: bool) -> float:
    rows, shared = len(one.cells), one.names.keys() & other.names.keys()
    seen = max(one.seen, other.seen)
    if not shared and not is_first:
        return 0 if one.worded and other.worded else -3
    if not shared:  # Two sides seldom repeat a pair, and may be numbered in one run.
        in_one_run = one.whole and other.whole and is_dense(one.values + other.values, seen)
        counts_rows = one.whole and other.worded and len(one.names) == rows
        pairs = set(zip(one.cells, other.cells, strict=True))
        return 5 * len(pairs) / rows + 3 * in_one_run - 3 * counts_rows
    # Two ends are seldom equal in a row, where unrelated columns are so by chance.
    loops = sum(name in shared for name in compress(one.cells, map(eq, one.cells, other.cells)))
    by_chance = sum(one.names[name] * other.names[name] for name in shared) / rows
    unrelated = loops > 2 and by_chance / 2 <= loops <= 2 * by_chance
    apart = min(max(by_chance - 3 * loops, -2), 12) - 6 * loops / rows
    apart += 3 * (by_chance > 4 and not loops)
    share = min(2 * len(shared) / (len(one.names) + len(other.names)) / seen, 1)
    if one.worded or other.worded:
        evidence = min(3 + 2 * len(shared), 10) * share**0.25 - 2 * (loops and len(shared) < 5)
    else:  # Small numbers are in any column by chance.
        largest = max((abs(name) for name in shared if isinstance(name, int)), default=0)
        evidence = share * min(1.7 * math.log(largest + 2), 8)
        evidence += 0 if loops else share * min(len(shared) / 2, 3)
    return (6 if unrelated else 8 + 2 * (loops > 2 * by_chance)) * is_first + evidence + apart
