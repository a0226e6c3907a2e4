"""Pajek's .net files.

networkx's reader needs a line for every vertex, merges vertices that share a label, and passes
over the sections that list neighbours.
"""

import html
import re
from itertools import takewhile
from typing import Any

from pyg_ntm.readers.declared_graph import Records
from pyg_ntm.readers.edges import Edges, check_size, listed

_VERTEX = re.compile(r'(\S+)\s*(?:"((?:\\"(?!\s|$)|[^"])*)"|(\S*))')
_SECTIONS = ("vertices", "edges", "arcs", "edgeslist", "arcslist", "matrix")


def pajek_edges(text: str, weight: Any) -> Edges:
    records = Records(weight)
    section, size, first_mode, sized = "", 0, 0, False
    entries: list[tuple[str, int]] = []
    for line, content in enumerate(text.split("\n"), 1):
        words = content.split()
        if not words or words[0].startswith(("%", "#")):
            continue
        if words[0].startswith("*"):
            _add_matrix(records, section, entries, size, first_mode)
            section, *sizes = content.strip()[1:].lower().split() or [""]
            if sized and section not in _SECTIONS[1:]:
                records.notes.append(f"only the first network read, up to line {line}")
                break
            if section == "vertices":
                # A second number counts the first side of a two-mode network.
                size, first_mode, *_ = *map(int, takewhile(str.isdecimal, sizes)), 0, 0
                if not "".join(sizes[:1]).isdecimal():
                    raise ValueError(f"line {line}: *Vertices must be followed by their number")
                check_size(size)
                records.labels, sized = dict.fromkeys(map(str, range(1, size + 1)), ""), True
            elif section in _SECTIONS and not sized:
                raise ValueError(f"line {line}: *Vertices and their number must come first")
        elif section == "vertices":
            _add_label(records, content.strip(), line)
        elif section in ("edges", "arcs"):
            target = _vertex(words[1]) if len(words) > 1 else None
            records.add_edge(_vertex(words[0]), target, section == "arcs", line)
            if len(words) > 2 and (not words[2].isalpha() or words[2].lower() in ("nan", "inf")):
                records.set_attribute("weight", words[2])  # A word begins drawing options.
        elif section in ("edgeslist", "arcslist"):
            for word in words[1:]:
                records.add_edge(_vertex(words[0]), _vertex(word), section == "arcslist", line)
        elif section == "matrix":
            entries += ((word, line) for word in words)
    else:
        _add_matrix(records, section, entries, size, first_mode)
    if not sized:
        raise ValueError("there is no *Vertices line, so this is not a Pajek file")
    return records.edges()


def _vertex(word: str) -> str:
    return word.lstrip("0") or "0"


def _add_label(records: Records, content: str, line: int) -> None:
    found = _VERTEX.match(content)
    if found is None or _vertex(found[1]) not in records.labels:
        raise ValueError(
            f"line {line}: {listed([content])} is not a vertex numbered from 1 to "
            f"{len(records.labels)}; correct it, or the number after *Vertices"
        )
    label = (found[2] or found[3] or "").replace('\\"', '"')
    label = re.sub(r"&#\w+;", lambda entity: html.unescape(entity[0]), label)
    records.labels[_vertex(found[1])] = label.strip()


def _add_matrix(
    records: Records, section: str, entries: list[tuple[str, int]], size: int, first_mode: int
) -> None:
    if section != "matrix":
        return
    rows, columns = first_mode or size, size - first_mode
    if len(entries) != rows * columns:
        raise ValueError(f"*Matrix has {len(entries)} entries, not {rows} by {columns}: correct it")
    for index, (word, line) in enumerate(entries):
        if word.strip("0.-"):
            row, column = divmod(index, columns)
            records.add_edge(str(row + 1), str(first_mode + column + 1), not first_mode, line)
            records.set_attribute("weight", word)
    entries.clear()
