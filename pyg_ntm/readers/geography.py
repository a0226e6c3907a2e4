"""The neighbours of regions (GAL and GWT, from GeoDa, PySAL and spdep), and roads (TNTP)."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from pyg_ntm.readers.declared_graph import Records
from pyg_ntm.readers.decoding import numbered_lines
from pyg_ntm.readers.edges import Edges, check_count, check_size, listed

# A GAL or GWT file begins with the number of regions, alone or as `0 number map key`.
_SIZE = re.compile(r"(?:0\s+(?=\d))?(\d+)(?:\s.*)?")
# TNTP fixes the order of a link's numbers. Their headings are a comment, and vary.
_OF_A_LINK = ("capacity", "length", "free_flow_time", "b", "power", "speed", "toll", "link_type")


def gal_edges(text: str, weight: Any) -> Edges:
    """Each region has a line `name count`, and then a line of that many neighbours."""
    records, lines = Records(weight), numbered_lines(text)
    size = _size(lines)
    for line, content in lines:
        words = content.split()
        if len(words) != 2 or not words[1].isdecimal():
            raise ValueError(f"line {line}: {listed(words)} is not a region and its count")
        region, count = words[0], int(words[1])
        records.add_node(region, None, line)
        line, content = next(lines, (line, "")) if count else (line, "")
        if len(neighbours := content.split()) != count:
            raise ValueError(f"line {line} should list the {count} neighbours of {region!r}")
        for neighbour in neighbours:
            records.add_edge(region, neighbour, True, line)
    check_count(size, len(records.labels), "regions")
    return records.edges()


def gwt_edges(text: str, weight: Any) -> Edges:
    lines = numbered_lines(text)
    return _links(_size(lines), lines, ("weight",), weight)


def tntp_edges(text: str, weight: Any) -> Edges:
    sizes = dict(re.findall(r"<NUMBER OF (NODES|LINKS)>\s*(\d+)", text.upper()))
    if len(sizes) < 2:
        raise ValueError("only TNTP's networks are read, and this is none: give the _net file")
    lines = list(numbered_lines(re.sub(r"[<~;].*", "", text)))
    check_count(int(sizes["LINKS"]), len(lines), "links")
    return _links(int(sizes["NODES"]), lines, _OF_A_LINK, weight)


def _size(lines: Iterator[tuple[int, str]]) -> int:
    line, content = next(lines)
    if not (found := _SIZE.fullmatch(content)):
        raise ValueError(f"line {line} should give the number of regions: {listed([content])}")
    return int(found[1])


def _links(size: int, lines: Iterable[tuple[int, str]], keys: Any, weight: Any) -> Edges:
    """Two ends and then the values of `keys` on each line, among `size` nodes."""
    check_size(size)
    weight = {str(column): key for column, key in enumerate(keys, 3)}.get(str(weight), weight)
    records, named = Records(weight), dict[str, None]()
    for line, content in lines:
        if len(row := content.split()) < 3:
            raise ValueError(f"line {line}: {listed(row)} is not two ends and their {keys[0]}")
        records.add_edge(row[0], row[1], True, line, dict(zip(keys, row[2:], strict=False)))
        named |= dict.fromkeys(row[:2])
    # A node with no link is not listed. Its name is known only if the nodes are numbered.
    numbered = dict.fromkeys(str(k + ("0" not in named)) for k in range(size))
    records.labels = dict.fromkeys(numbered if named.keys() <= numbered.keys() else named, "")
    if len(records.labels) != size:
        records.notes.append(f"the file states {size:,} nodes, and its links name {len(named):,}")
    return records.edges()
