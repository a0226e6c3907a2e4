"""GraphML and GEXF, streamed through expat, which is three times as fast as building a tree.

Elements are known by their local names, since writers differ over namespaces and versions.
"""

import re
from typing import Any
from xml.parsers import expat

from pyg_ntm.readers.declared_graph import Records
from pyg_ntm.readers.edges import Edges

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_SERIAL_ID = re.compile(r"[nv]?\d+(?:::n\d+)*")
_DIRECTED = {"directed": True, "true": True, "undirected": False, "mutual": False, "false": False}


def xml_edges(text: str, weight: Any) -> Edges:
    records, parser = Records(weight), expat.ParserCreate()
    skipped, graphs = text.count("\n", 0, max(text.find("<"), 0)), list[dict[str, str]]()
    # Each open element's tag, XML attributes and line, and the values found within it.
    path: list[tuple[str, dict[str, str], int, dict[str, str]]] = []
    titles: dict[tuple[str, str], str] = {}  # by owner and key
    defaults, labels, pieces = dict[str, str](), dict[str, str](), list[str]()

    def start(tag: str, given: dict[str, str]) -> None:
        tag, line = tag.rpartition(":")[2].lower(), parser.CurrentLineNumber + skipped
        if not path and tag not in ("graphml", "gexf"):
            raise ValueError(f"this XML is <{tag}>: export the graph as GraphML or GEXF")
        if tag == "graph" and len(path) == 1:
            graphs.append(given)
        elif tag == "node" and path[-1][0] in ("graph", "nodes", "node") and len(graphs) == 1:
            records.add_node(given.get("id"), given.get("label"), line)
        elif tag in ("data", "default", "nodelabel"):
            parser.CharacterDataHandler = pieces.append
        elif tag == "hyperedge" and len(graphs) == 1:
            raise ValueError(f"line {line} has a hyperedge: write it as edges between two nodes")
        path.append((tag, given, line, {}))

    def end(name: str) -> None:
        tag, given, line, found = path.pop()
        if not path or len(graphs) > 1:
            return
        parent, outer, _, values = path[-1]
        if tag == "edge" and parent in ("graph", "edges"):
            graph = outer if parent == "graph" else path[-2][1]
            way = given.get("directed") or given.get("type", "")
            usual = graph.get("edgedefault") or graph.get("defaultedgetype", "")
            directed = _DIRECTED.get(way.lower(), _DIRECTED.get(usual.lower()))
            found = defaults | ({"weight": given["weight"]} if "weight" in given else {}) | found
            records.add_edge(given.get("source"), given.get("target"), directed, line, found)
        elif tag in ("data", "default", "nodelabel"):
            parser.CharacterDataHandler, content = None, "".join(pieces).strip()
            pieces.clear()
            if content and tag != "nodelabel":
                values[titles.get((parent, key := given.get("key", tag)), key)] = content
            elif content and (nodes := [each for each in path if each[0] == "node"]):
                nodes[-1][3].setdefault("drawn", " ".join(content.split()))  # yEd draws the name.
        elif tag == "node" and found and given.get("id") in records.labels:
            found = {title.lower(): value for title, value in found.items()}
            if label := found.get("name") or found.get("label") or found.get("drawn"):
                labels[given["id"]] = label
        elif parent == "attvalues" and path[-2][0] == "edge":
            key = given.get("for") or given.get("id", "")
            path[-2][3][titles.get(("edge", key), key)] = given.get("value", "")
        elif tag in ("key", "attribute"):
            owner = outer.get("class") or given.get("for", "all")
            title = given.get("attr.name") or given.get("title") or given.get("id", "")
            for kind in ("node", "edge") if owner == "all" else (owner,):
                titles[kind, given.get("id", "")] = title
            if owner in ("edge", "all") and "default" in found:
                defaults[title] = found["default"]

    def refuse_entity(*_: Any) -> None:
        raise ValueError("the XML declares entities, which are not read: remove its DOCTYPE")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.EntityDeclHandler, parser.buffer_text = refuse_entity, True
    try:
        parser.Parse(_CONTROL_CHARACTERS.sub("", text).lstrip(), True)
    except expat.ExpatError as error:
        raise ValueError(
            f"line {error.lineno + skipped}: the XML is damaged or cut short "
            f"({expat.ErrorString(error.code)}); correct it, or export the graph again"
        ) from None
    # GraphML has no labels of its own: an id that someone chose is the name.
    if all(map(_SERIAL_ID.fullmatch, records.labels)):
        records.labels |= labels
    if graphs and graphs[0].get("mode") == "dynamic":
        records.notes.append("times ignored: every edge counts, with the last weight given")
    return records.edges(add_undeclared=True, graphs=len(graphs))
