"""GML, as Gephi, igraph, yEd, Cytoscape and networkx write it.

networkx's reader refuses repeated edges, repeated or missing labels and text that is not ASCII,
and it splits a weight such as 1e-05 into a number and a key.
"""

import html
import re
from typing import Any

from pyg_ntm.readers.declared_graph import Records
from pyg_ntm.readers.decoding import line_at
from pyg_ntm.readers.edges import Edges, listed

_ITEM = re.compile(
    r"""edge\s*\[\s*source\s+(?P<source>\d+)\s+target\s+(?P<target>\d+)\s*\]  # The usual edge.
      | (?P<key>[^\W\d][\w.:-]*)(?![\w.:-]) \s* (?:\#[^\n]*\n\s*)*
        (?: (?P<open>\[) | "(?P<text>(?:\\"(?![ \t]*\n)|[^"])*)" | (?P<bare>[^\s\[\]"]+) )
      | (?P<close>\]) | \#[^\n]* | (?P<stray>\S+)""",
    re.VERBOSE,
)
_ENTITY = re.compile(r"&#?\w+;")


def gml_edges(text: str, weight: Any) -> Edges:
    records = Records(weight, lambda position: line_at(text, position))
    path: list[str] = []
    fields: dict[str, str] = {}
    graphs, start, directed = 0, 0, False
    for item in _ITEM.finditer(text):
        source, target, key, opens, quoted, bare, closes, stray = item.groups()
        depth = len(path)
        if source:
            if graphs == 1 and path == ["graph"]:
                records.add_edge(source, target, None, item.start())
        elif opens:
            path.append(key.lower())
            graphs += path == ["graph"]
            if depth == 1:
                fields, start = {}, item.start()
        elif key and depth == 2:
            fields[key] = bare or _unescape(quoted)
        elif key and depth == 1 and key.lower() == "directed" and graphs == 1:
            directed = (bare or quoted).lower() in ("1", "true")
        elif key == "text" and depth == 3 and path[1:] == ["node", "labelgraphics"]:
            fields.setdefault("label", bare or _unescape(quoted))
        elif closes and depth:
            kind = path.pop()
            if depth == 2 and graphs == 1 and path[0] == "graph":
                _add_record(records, kind, fields, start)
        elif stray or closes:
            raise ValueError(
                f"{line_at(text, item.start())}: {listed([item[0]])} does not belong in GML; "
                "check the quotes and brackets before it"
            )
    if path:
        raise ValueError(f"the GML ends within {path[-1]!r}: the file is cut short, or lacks a ]")
    if not graphs:
        raise ValueError("there is no 'graph [' in this file, so it is not GML")
    return records.edges(directed=directed, graphs=graphs)


def _add_record(records: Records, kind: str, fields: dict[str, str], place: int) -> None:
    if kind == "edge":
        way = fields.pop("directed", None)  # Gephi says it for each edge of a mixed graph.
        source, target = fields.pop("source", None), fields.pop("target", None)
        records.add_edge(source, target, None if way is None else way == "1", place)
        for name, value in fields.items():
            records.set_attribute(name, value)
    elif kind == "node":
        fields = {name.lower(): value for name, value in fields.items()}
        records.add_node(fields.get("id"), fields.get("label") or fields.get("name"), place)


def _unescape(text: str) -> str:
    return _ENTITY.sub(lambda entity: html.unescape(entity[0]), text.replace('\\"', '"'))
