"""The neighbours of regions (GAL and GWT, from GeoDa, PySAL and spdep), and roads (TNTP)."""

import re
from collections.abc import Iterator
from typing import Any

from pyg_ntm.readers.declared_graph import Records
from pyg_ntm.readers.edges import Edges, check_size, counted, listed

# A GAL or GWT file begins with the number of regions, alone or as `0 number map key`.
_SIZE = re.compile(r"(?:0 (?=\d))?(\d+)(?: .*)?")
# TNTP fixes the order of a link's numbers. Their headings are a comment, and vary.
_OF_A_LINK = ("capacity", "length", "free_flow_time", "b", "power", "speed", "toll", "link_type")


def gal_edges(text: str, weight: Any) -> Edges:
    """Each region has a line `name count`, and then a line of that many neighbours."""
    records, lines = Records(weight), _lines(text)
    size = _size(lines)
    for line, words in lines:
        if len(words) != 2 or not words[1].isdecimal():
            raise ValueError(f"line {line}: {listed(words)} is not a region and its count")
        region, count = words[0], int(words[1])
        records.add_node(region, None, line)
        line, neighbours = next(lines, (line, [])) if count else (line, [])
        if len(neighbours) != count:
            raise ValueError(f"line {line} should list the {count} neighbours of {region!r}")
        for neighbour in neighbours:
            records.add_edge(region, neighbour, True, line)
    _require(size, len(records.labels), "region")
    return records.edges()


def gwt_edges(text: str, weight: Any) -> Edges:
    lines = _lines(text)
    size = _size(lines)
    return _links(list(lines), size, ("weight",), weight)


def tntp_edges(text: str, weight: Any) -> Edges:
    sizes = dict(re.findall(r"<NUMBER OF (NODES|LINKS)>\s*(\d+)", text.upper()))
    if len(sizes) < 2:
        raise ValueError("only TNTP's networks are read, and this is none: give the _net file")
    lines = list(_lines(re.sub(r"[<~;].*", "", text)))
    _require(int(sizes["LINKS"]), len(lines), "link")
    return _links(lines, int(sizes["NODES"]), _OF_A_LINK, weight)


def _lines(text: str) -> Iterator[tuple[int, list[str]]]:
    return ((k, words) for k, line in enumerate(text.split("\n"), 1) if (words := line.split()))


def _size(lines: Iterator[tuple[int, list[str]]]) -> int:
    line, words = next(lines)
    if not (found := _SIZE.fullmatch(" ".join(words))):
        raise ValueError(f"line {line} should give the number of regions, but is {listed(words)}")
    return int(found[1])


def _require(promised: int, found: int, noun: str) -> None:
    if found != promised:
        raise ValueError(
            f"the file promises {counted(promised, noun)}, but has {found:,}: it is cut short, or "
            "that number is wrong"
        )


def _links(lines: list[tuple[int, list[str]]], size: int, keys: Any, weight: Any) -> Edges:
    """Two ends and then the values of `keys` on each line, among `size` nodes."""
    check_size(size)
    weight = {str(column): key for column, key in enumerate(keys, 3)}.get(str(weight), weight)
    records, named = Records(weight), dict.fromkeys(end for _, row in lines for end in row[:2])
    for line, row in lines:
        if len(row) < 3:
            raise ValueError(f"line {line}: {listed(row)} is not two ends and their {keys[0]}")
        records.add_edge(row[0], row[1], True, line)
        for key, value in zip(keys, row[2:], strict=False):
            records.set_attribute(key, value)
    # A node with no link is not listed. Its name is known only if the nodes are numbered.
    numbered = dict.fromkeys(str(k + ("0" not in named)) for k in range(size))
    records.labels = dict.fromkeys(numbered if named.keys() <= numbered.keys() else named, "")
    if len(records.labels) != size:
        records.notes.append(f"the file states {size:,} nodes, and its links name {len(named):,}")
    return records.edges()
