"""Collects the nodes and edges that GML, GraphML, GEXF and Pajek files declare one by one."""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from pyg_ntm.readers.edges import Edges, counted, listed, number_ends, weigh


class Records:
    """`where` turns the place that a reader gives with each record into words."""

    def __init__(self, weight: Any, where: Callable[[int], str] = "line {}".format) -> None:
        self.labels: dict[str, str] = {}
        self.notes: list[str] = []
        self.where, self._weight = where, weight
        self._repeated: list[str] = []
        self._ends: list[str] = []
        self._places: list[int] = []
        self._directed: list[bool | None] = []
        self._attributes: dict[str, dict[int, str]] = defaultdict(dict)

    def add_node(self, node: str | None, label: str | None, place: int) -> None:
        if node is None:
            raise ValueError(f"{self.where(place)}: a node has no id; give it one")
        label = (label or "").strip()
        if node in self.labels:
            if self.labels[node] != label:
                raise ValueError(f"{self.where(place)}: two nodes have the id {node!r}; change one")
            self._repeated.append(node)
        self.labels[node] = label

    def add_edge(
        self, source: Any, target: Any, directed: bool | None, place: int, attributes: Any = ()
    ) -> None:
        if source is None or target is None:
            raise ValueError(f"{self.where(place)}: an edge lacks its source or target; add it")
        self._ends += (source, target)
        self._places.append(place)
        self._directed.append(directed)
        for name in attributes:
            self._attributes[name][len(self._places) - 1] = attributes[name]

    def edges(self, directed: bool = False, add_undeclared: bool = False, graphs: int = 1) -> Edges:
        """The result. `directed` is for the edges that did not say."""
        if graphs > 1:
            self.notes.append(f"only the first of {graphs} graphs read")
        if self._repeated:
            repeats = counted(len(self._repeated), "repeated node")
            self.notes.append(f"{repeats} merged: {listed(self._repeated, 3)}")
        nodes, ends = number_ends(self._ends, self.labels)
        if (undeclared := nodes[len(self.labels) :]) and not add_undeclared:
            place = self._places[self._ends.index(undeclared[0]) // 2]
            raise ValueError(
                f"{self.where(place)}: an edge ends at {undeclared[0]!r}, which is not among "
                "the nodes; add that node, or remove the edge"
            )
        if undeclared:
            self.labels |= dict.fromkeys(undeclared, "")
            added = counted(len(undeclared), "player")
            self.notes.append(f"{added} named only by edges added: {listed(undeclared, 3)}")
        edges = Edges(self._names(), ends[0::2], ends[1::2], notes=self.notes)
        edges.locate = lambda edge: self.where(self._places[edge])
        if numbers := range(len(self._places)):
            values = self._attributes
            weigh(edges, self._weight, values, lambda key: list(map(values[key].get, numbers)))
        one_way = [directed if way is None else way for way in self._directed]
        edges.set_directions(np.array(one_way, bool))
        return edges

    def _names(self) -> list[str]:
        names = [label or node for node, label in self.labels.items()]
        times = Counter(names)
        if shared := [name for name in times if times[name] > 1]:
            pairs = zip(names, self.labels, strict=True)
            names = [f"{name} ({node})" if times[name] > 1 else name for name, node in pairs]
            how = "their ids added in brackets"
            if len(set(names)) < len(names):
                names, how = list(self.labels), "ids used as names"
            self.notes.append(f"nodes share the labels {listed(shared, 3)}: {how}")
        return names
