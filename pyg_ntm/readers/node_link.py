"""Node-link JSON, as networkx and d3 write it.

networkx's reader would take d3's links, which may count their nodes, for new nodes.
"""

import json
from typing import Any

from pyg_ntm.readers.declared_graph import Records
from pyg_ntm.readers.edges import Edges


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
        records.add_edge(_name(link.get("source")), _name(link.get("target")), None, place)
        for key, value in link.items():
            if key not in ("source", "target") and value is not None:
                records.set_attribute(key, str(value))
    edges = records.edges(directed=data.get("directed") is True, add_undeclared=not nodes)
    edges.directed = edges.directed if "directed" in data else None
    return edges


def _name(node: Any) -> str | None:
    if isinstance(node, dict):  # After a layout, d3's links hold their nodes too.
        node = node.get("id", node.get("name", node.get("label")))
    return None if node is None else str(tuple(node) if isinstance(node, list) else node)
