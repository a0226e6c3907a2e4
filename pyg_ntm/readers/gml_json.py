"""GML and node-link JSON, the two formats of nested keys and values.

networkx's reader of GML refuses repeated edges, repeated or missing labels and text that is not
ASCII, and it splits a weight such as 1e-05 into a number and a key. Its reader of JSON would take
d3's links, which may count their nodes, for new nodes.
"""

import html
import json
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
            if graphs == 1 and path == ["graph", "edge"]:
                way = fields.pop("directed", None)  # Gephi says it for each edge of a mixed graph.
                source, target = fields.pop("source", None), fields.pop("target", None)
                records.add_edge(source, target, None if way is None else way == "1", start, fields)
            elif graphs == 1 and path == ["graph", "node"]:
                node = {name.lower(): value for name, value in fields.items()}
                records.add_node(node.get("id"), node.get("label") or node.get("name"), start)
            path.pop()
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


def _unescape(text: str) -> str:
    return re.sub(r"&#?\w+;", lambda entity: html.unescape(entity[0]), text.replace('\\"', '"'))


def json_edges(text: str, weight: Any) -> Edges:
    try:
        data = json.loads(text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"the JSON is damaged or cut short ({error}): correct it") from None
    data = data if isinstance(data, dict) else {}
    nodes, links = data.get("nodes", []), data.get("links", data.get("edges"))
    if not (type(nodes) is type(links) is list and all(type(link) is dict for link in links)):
        raise ValueError("this JSON lacks a list of 'links' or 'edges': save it in node-link form")
    ids = list(map(_name, nodes))
    ends = [link.get(key) for link in links for key in ("source", "target")]
    named = set(map(_name, ends)) <= set(ids)
    counted = not named and all(type(end) is int and 0 <= end < len(ids) for end in ends)
    records = Records(weight, "entry {}".format)
    for place, name in enumerate(ids):
        records.add_node(str(place) if counted else name, name, place + 1)
    for place, link in enumerate(links, 1):
        source, target = (_name(link.pop(end, None)) for end in ("source", "target"))
        values = {key: str(value) for key, value in link.items() if value is not None}
        records.add_edge(source, target, None, place, values)
    edges = records.edges(directed=data.get("directed") is True, add_undeclared=not nodes)
    edges.directed = edges.directed if "directed" in data else None
    return edges


def _name(node: Any) -> str | None:
    if isinstance(node, dict):  # After a layout, d3's links hold their nodes too.
        node = node.get("id", node.get("name", node.get("label")))
    return None if node is None else str(tuple(node) if isinstance(node, list) else node)
