"""Pajek's networks (.net) and projects (.paj).

networkx's reader needs a line for every vertex, merges vertices that share a label, and passes
over the sections that list neighbours.
"""

import html
import re
from itertools import takewhile
from typing import Any, NamedTuple

from pyg_ntm.readers.declared_graph import Records
from pyg_ntm.readers.edges import Edges, check_size, listed

_VERTEX = re.compile(r'(\S+)\s*(?:"((?:\\"(?!\s|$)|[^"])*)"|(\S*))')
_OF_A_NETWORK = ("vertices", "edges", "arcs", "edgeslist", "arcslist", "matrix")
# A project's other objects, most of which have a *Vertices section of their own.
_OTHER_OBJECTS = ("partition", "vector", "permutation", "cluster", "hierarchy")


class _Section(NamedTuple):
    name: str
    line: int
    numbers: list[int]  # after the name
    rows: list[tuple[int, str]]


def pajek_edges(text: str, weight: Any) -> Edges:
    records = Records(weight)
    sections = _first_network(text, records.notes)
    vertices = next((section for section in sections if section.name == "vertices"), None)
    if vertices is None:
        raise ValueError("there is no network with a *Vertices line in this file")
    if not vertices.numbers:
        raise ValueError(f"line {vertices.line}: *Vertices must be followed by their number")
    size, first_mode = (*vertices.numbers, 0)[:2]  # The second counts one of a network's two sides.
    check_size(size)
    records.labels = dict.fromkeys(map(str, range(1, size + 1)), "")
    for name, _, _, rows in sections:
        if name == "matrix":
            _add_matrix(records, rows, size, first_mode)
        for line, content in rows:
            words = content.split()
            if name == "vertices":
                _add_label(records, content, line)
            elif name in ("edges", "arcs"):
                target = _vertex(words[1]) if len(words) > 1 else None
                records.add_edge(_vertex(words[0]), target, name == "arcs", line)
                if words[2:] and (not words[2].isalpha() or words[2].lower() in ("nan", "inf")):
                    records.set_attribute("weight", words[2])  # A word begins drawing options.
            elif name in ("edgeslist", "arcslist"):
                for word in words[1:]:
                    records.add_edge(_vertex(words[0]), _vertex(word), name == "arcslist", line)
    return records.edges()


def _first_network(text: str, notes: list[str]) -> list[_Section]:
    sections: list[_Section] = []
    rows: list[tuple[int, str]] = []
    name = ""
    for line, content in enumerate(map(str.strip, text.split("\n")), 1):
        if content.startswith("*"):
            before, rows = name, []
            name, *words = content[1:].lower().split() or [""]
            if name == "vertices" and before in _OTHER_OBJECTS:
                continue
            if name == "vertices" and any(section.name == name for section in sections):
                notes.append(f"only the first network read, up to line {line}")
                break
            if name in _OF_A_NETWORK:
                numbers = list(map(int, takewhile(str.isdecimal, words)))
                sections.append(_Section(name, line, numbers, rows))
            elif name != "network" and name not in _OTHER_OBJECTS:
                notes.append(f"the section *{name} on line {line} skipped")
        elif content and not content.startswith(("%", "#")):
            rows.append((line, content))
    return sections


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


def _add_matrix(records: Records, lines: list[tuple[int, str]], size: int, first_mode: int) -> None:
    entries = [(word, line) for line, content in lines for word in content.split()]
    rows, columns = first_mode or size, size - first_mode
    if len(entries) != rows * columns:
        raise ValueError(f"*Matrix has {len(entries)} entries, not {rows} by {columns}: correct it")
    for index, (word, line) in enumerate(entries):
        if word.strip("0.-"):
            row, column = divmod(index, columns)
            records.add_edge(str(row + 1), str(first_mode + column + 1), not first_mode, line)
            records.set_attribute("weight", word)
