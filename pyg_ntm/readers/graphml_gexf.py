"""GraphML and GEXF, streamed through expat.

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
    reader = _Reader(weight, skipped_lines=text.count("\n", 0, max(text.find("<"), 0)))
    try:
        reader.parser.Parse(_CONTROL_CHARACTERS.sub("", text).lstrip(), True)
    except expat.ExpatError as error:
        raise ValueError(
            f"line {error.lineno + reader.skipped_lines}: the XML is damaged or cut short "
            f"({expat.ErrorString(error.code)}); correct it, or export the graph again"
        ) from None
    return reader.result()


class _Reader:
    def __init__(self, weight: Any, skipped_lines: int) -> None:
        self.records = Records(weight)
        self.skipped_lines = skipped_lines
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.EntityDeclHandler = self.refuse_entity
        self.path: list[str] = []
        self.graphs = 0
        self.directed: list[bool] = []  # The default of each open graph, as they may nest.
        self.nodes: list[str] = []
        self.titles: dict[tuple[str, str], str] = {}  # Attributes' names, by owner and key.
        self.owner = self.title = ""  # Of the attribute that is being declared or read.
        self.text: list[str] = []
        self.found_labels: dict[str, dict[str, str]] = {"name": {}, "label": {}, "drawn": {}}
        self.dynamic = False

    def refuse_entity(self, *declaration: Any) -> None:
        raise ValueError("the XML declares entities, which are not read: remove its DOCTYPE")

    def start(self, tag: str, given: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2].lower()
        parent = self.path[-1] if self.path else ""
        self.path.append(tag)
        if not parent and tag not in ("graphml", "gexf"):
            raise ValueError(f"this XML is <{tag}>: export the graph as GraphML or GEXF")
        if tag == "graph":
            self.graphs += not self.directed
            default = given.get("edgedefault") or given.get("defaultedgetype") or ""
            self.directed.append(_DIRECTED.get(default.lower(), False))
            self.dynamic |= given.get("mode") == "dynamic"
        if self.graphs > 1:
            return
        line = self.parser.CurrentLineNumber + self.skipped_lines
        if tag == "edge" and parent in ("graph", "edges") and self.directed:
            way = (given.get("directed") or given.get("type") or "").lower()
            directed = _DIRECTED.get(way, self.directed[-1])
            self.records.add_edge(given.get("source"), given.get("target"), directed, line)
            if "weight" in given:
                self.records.set_attribute("weight", given["weight"])
        elif tag == "node" and parent in ("graph", "nodes", "node"):
            self.records.add_node(given.get("id"), given.get("label"), line)
            self.nodes.append(given["id"])
        elif tag == "data" and parent in ("node", "edge"):
            self.title = self.title_of(parent, given.get("key", ""))
            self.collect_text()
        elif tag == "attvalue" and "edge" in self.path:
            title = self.title_of("edge", given.get("for") or given.get("id", ""))
            self.records.set_attribute(title, given.get("value", ""))
        elif tag == "attributes":
            self.owner = given.get("class", "")
        elif tag in ("key", "attribute"):
            self.owner = given.get("for", "all") if tag == "key" else self.owner
            self.title = given.get("attr.name") or given.get("title") or given.get("id", "")
            self.titles[self.owner, given.get("id", "")] = self.title
        elif tag in ("default", "nodelabel"):
            self.collect_text()
        elif tag == "hyperedge":
            raise ValueError(f"line {line} has a hyperedge: write it as edges between two nodes")

    def title_of(self, owner: str, key: str) -> str:
        return self.titles.get((owner, key)) or self.titles.get(("all", key), key)

    def collect_text(self) -> None:
        self.text = []
        self.parser.CharacterDataHandler = self.text.append

    def end(self, _: str) -> None:
        tag = self.path.pop()
        parent = self.path[-1] if self.path else ""
        if tag == "graph":
            self.directed.pop()
        elif self.graphs > 1:
            return
        elif tag == "node" and parent in ("graph", "nodes", "node"):
            self.nodes.pop()
        elif tag in ("data", "default", "nodelabel"):
            self.parser.CharacterDataHandler = None
            if text := "".join(self.text).strip():
                self.take_text(tag, parent, text)
            self.text = []

    def take_text(self, tag: str, parent: str, text: str) -> None:
        if tag == "default" and self.owner in ("edge", "all"):
            self.records.defaults[self.title] = text
        elif tag == "data" and parent == "edge":
            self.records.set_attribute(self.title, text)
        elif tag == "data" and parent == "node" and self.title.lower() in ("name", "label"):
            self.found_labels[self.title.lower()][self.nodes[-1]] = text
        elif tag == "nodelabel" and self.nodes:  # yEd keeps a node's name in its drawing.
            self.found_labels["drawn"].setdefault(self.nodes[-1], " ".join(text.split()))

    def result(self) -> Edges:
        records = self.records
        # GraphML has no labels of its own: an id that someone chose is the name.
        if all(map(_SERIAL_ID.fullmatch, records.labels)):
            for kind in ("drawn", "label", "name"):
                records.labels.update(self.found_labels[kind])
        if self.dynamic:
            records.notes.append("times ignored: every edge counts, with the last weight given")
        return records.edges(add_undeclared=True, graphs=self.graphs)
