"""What every source is first turned into: its edges as given, before any cleaning."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count, islice
from typing import Any

import numpy as np
import scipy.sparse as sp

MAX_PLAYERS = 20_000_000

# Names that tools give to an edge's weight, in the order that `weight=True` tries them.
WEIGHT_NAMES = ("weight", "edge_weight", "value")


@dataclass
class Edges:
    """Edges by player number. They may repeat, loop or go one way."""

    names: list[Any]
    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray | None = None
    #: None where the source does not say, as in an edge list.
    directed: bool | None = None
    #: Whether it says that every edge runs both ways, though it may list one way or both.
    mutual: bool = False
    #: Names of the weights that the source has and the user did not ask for.
    ignored: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)
    #: Where edge number i stands in its file, as "line 7".
    locate: Callable[[int], str] | None = None
    #: The weights as they were given, if that is a tensor which requires a gradient.
    learned: Any = None

    def set_directions(self, one_way: np.ndarray) -> None:
        """Among one-way edges, a two-way edge is one in each direction."""
        self.directed = bool(one_way.any())
        back = np.flatnonzero(~one_way & (self.source != self.target) & self.directed)
        source, target = self.source[back], self.target[back]
        self.source, self.target = np.append(self.source, target), np.append(self.target, source)
        if self.weight is not None:
            self.weight = np.append(self.weight, self.weight[back])

    def describe(self, edge: int) -> str:
        ends = f"{self.names[self.source[edge]]!r} - {self.names[self.target[edge]]!r}"
        return f"edge {ends} ({self.locate(edge)})" if self.locate else f"edge {ends}"


def number_ends(ends: list[str], known: Iterable[str] = ()) -> tuple[list[str], np.ndarray]:
    """The distinct names, the known ones first, and each end's place among them."""
    number: dict[str, int] = defaultdict(count().__next__)  # A new name gets the next number.
    for name in known:
        number[name]
    numbers = np.fromiter(map(number.__getitem__, ends), np.int64, len(ends))
    return list(number), numbers


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(items: Iterable[Any], most: int = 8) -> str:
    """The first few items, short enough for a one-line message."""
    shown = [repr(item) for item in islice(items, most + 1)]
    shown = [text if len(text) <= 40 else text[:36] + "..." + text[-1] for text in shown]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def setting(keyword: str, value: Any = ..., prefix: str = "--") -> str:
    """An option as both Python and the command line spell it."""
    flag = prefix + keyword.replace("_", "-")
    if value is ...:
        return f"{keyword}= ({flag})"
    if isinstance(value, bool):
        return f"{keyword}={value} ({flag if value else '--no-' + flag[2:]})"
    word = str(value) if str(value).replace("-", "").replace("_", "").isalnum() else repr(value)
    return f"{keyword}={value!r} ({flag} {word})"


def check_size(players: int) -> None:
    if players > MAX_PLAYERS:
        raise ValueError(
            f"the graph would have {players:,} players, past the limit of {MAX_PLAYERS:,}: "
            "check its stated size, and that players are numbered without large gaps"
        )


def check_count(promised: int, found: int, what: str) -> None:
    if found != promised:
        raise ValueError(
            f"the file promises {promised:,} {what}, but has {found:,}: it is cut short, or that "
            "number is wrong"
        )


def check_weights(edges: Edges) -> None:
    if edges.weight is None:
        return
    bad = ~(np.isfinite(edges.weight) & (edges.weight >= 0))
    if bad.any():
        edge = int(bad.argmax())
        value = edges.weight[edge]
        kind = "a NaN" if np.isnan(value) else "a negative" if value < 0 else "an infinite"
        raise ValueError(
            f"{edges.describe(edge)} has {kind} weight ({value:g}): weights must be finite and "
            f"not negative; correct it, or set {setting('weight', False)} to count every edge as 1"
        )


def wanted(weight: Any) -> bool:
    return weight is not None and weight is not False


def choose_attribute(weight: Any, available: Iterable[Any]) -> tuple[Any, list[str]]:
    """The edge attribute that `weight` names (or None), and the weights that go unused."""
    available = list(available)
    usual = [key for name in WEIGHT_NAMES for key in available if str(key).casefold() == name]
    if not wanted(weight):
        return None, usual[:1] if weight is None else []
    matches = [key for key in available if str(key).casefold() == str(weight).casefold()]
    matches = usual if weight is True else [weight] if weight in available else matches
    if not matches:
        what = "no weights" if weight is True else f"no attribute {weight!r}"
        others = f", or set it to one of {listed(available)}" if available else ""
        raise ValueError(f"the edges have {what}: leave out {setting('weight')}{others}")
    return matches[0], []


def weigh(edges: Edges, weight: Any, keys: Iterable[str], values: Callable[[str], list]) -> None:
    """Give `edges` the `values` of the attribute that `weight` names. None stands for 1."""
    key, edges.ignored = choose_attribute(weight, keys)
    if key is None:
        return
    given = values(key)
    if missing := sum(value is None for value in given):
        edges.notes.append(f"{counted(missing, 'edge')} without a weight given weight 1.0")
    edges.weight = np.empty(len(given))
    for edge, value in enumerate(given):
        try:
            edges.weight[edge] = float(1 if value is None else value)
        except (TypeError, ValueError, OverflowError):
            raise ValueError(
                f"{edges.describe(edge)} has the weight {listed([value])}, which is not a number: "
                f"correct it, or leave out {setting('weight')}"
            ) from None


def matrix_edges(matrix: Any, weight: Any, names: list[Any] | None = None) -> Edges:
    """An edge from row to column for each entry but 0. The entries are the weights, by any name."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"an adjacency matrix must be square, got shape {tuple(matrix.shape)}; "
            "edges go in a torch.long tensor of shape [2, edges]"
        )
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"an adjacency matrix must hold real numbers, got dtype {matrix.dtype}")
    check_size(matrix.shape[0])
    if sp.issparse(matrix):
        entries = sp.coo_array(matrix)
        source, target, values = entries.row, entries.col, entries.data
    else:
        matrix = np.asarray(np.ma.filled(matrix, 0))
        source, target = np.nonzero(matrix)
        values = matrix[source, target]
    values = values.astype(np.float64)
    # The diagonal is removed anyway, and tables of exposures often hold NaN there.
    keep = (values != 0) & ~((source == target) & np.isnan(values))
    source, target, values = source[keep], target[keep], values[keep]
    names = list(range(matrix.shape[0])) if names is None else names
    edges = Edges(names, source, target, values, directed=True)
    if weight is None:
        # Here the values decide what is an edge, so a bad one matters even when unweighted.
        check_weights(edges)
        edges.ignored = [""] if (values[source != target] != 1).any() else []
    if not wanted(weight):
        edges.weight = None
    return edges
