"""Pajek's networks (.net) and projects (.paj).

networkx's reader needs a line for every vertex, merges vertices that share a label, and passes
over the sections that list neighbours.
"""

import html
import re
from typing import Any

from pyg_ntm.readers.declared_graph import Records
from pyg_ntm.readers.decoding import numbered_lines
from pyg_ntm.readers.edges import Edges, check_count, check_size, listed

_VERTEX = re.compile(r'(\S+)\s*(?:"((?:\\"(?!\s|$)|[^"])*)"|(\S*))')
_OF_A_NETWORK = ("network", "vertices", "edges", "arcs", "edgeslist", "arcslist", "matrix")
# A project's other objects, most of which have a *Vertices section of their own.
_OTHER_OBJECTS = ("partition", "vector", "permutation", "cluster", "hierarchy")


def pajek_edges(text: str, weight: Any) -> Edges:
    records, section, sizes = Records(weight), "", list[int]()
    matrices: list[list[tuple[str, int]]] = []
    for line, content in numbered_lines(text, ("%", "#")):
        if content.startswith("*"):
            before, (section, *words) = section, content[1:].lower().split() or [""]
            if section == "vertices" and before in _OTHER_OBJECTS:
                section = ""
            elif section == "vertices" and sizes:
                records.notes.append(f"only the first network read, up to line {line}")
                break
            elif section == "vertices":
                if not "".join(words[:1]).isdecimal():
                    raise ValueError(f"line {line}: *Vertices must be followed by their number")
                sizes = [int(word) if word.isdecimal() else 0 for word in (*words, "")[:2]]
                check_size(sizes[0])
                records.labels = dict.fromkeys(map(str, range(1, sizes[0] + 1)), "")
            elif section == "matrix":
                matrices.append([])
            elif section not in _OF_A_NETWORK + _OTHER_OBJECTS:
                records.notes.append(f"the section *{section} on line {line} skipped")
        elif section == "vertices":
            _add_label(records, content, line)
        elif section in ("edges", "arcs"):
            source, target, value, *_ = *content.split(), "", ""
            # A word begins drawing options.
            weighted = value and (not value.isalpha() or value.lower() in ("nan", "inf"))
            ends, data = (_vertex(source), _vertex(target)), {"weight": value} if weighted else {}
            records.add_edge(*ends, section == "arcs", line, data)
        elif section in ("edgeslist", "arcslist"):
            first, *others = map(_vertex, content.split())
            for other in others:
                records.add_edge(first, other, section == "arcslist", line)
        elif section == "matrix":
            matrices[-1] += [(word, line) for word in content.split()]
    if not sizes:
        raise ValueError("there is no network with a *Vertices line in this file")
    size, first_mode = sizes  # The second counts one of a network's two sides.
    for entries in matrices:
        check_count((first_mode or size) * (size - first_mode), len(entries), "entries")
        for index, (word, line) in enumerate(entries):
            if word.strip("0.-"):
                row, column = divmod(index, size - first_mode)
                ends = str(row + 1), str(first_mode + column + 1)
                records.add_edge(*ends, not first_mode, line, {"weight": word})
    return records.edges()


def _vertex(word: str) -> str | None:
    return word.lstrip("0") or word[:1] or None


def _add_label(records: Records, content: str, line: int) -> None:
    found = _VERTEX.match(content)
    if found is None or (vertex := found[1].lstrip("0")) not in records.labels:
        raise ValueError(
            f"line {line}: {listed([content])} is not a vertex numbered from 1 to "
            f"{len(records.labels)}; correct it, or the number after *Vertices"
        )
    label = (found[2] or found[3] or "").replace('\\"', '"')
    records.labels[vertex] = re.sub(r"&#\w+;", lambda code: html.unescape(code[0]), label).strip()
