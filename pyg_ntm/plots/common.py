"""What all figures share: the canvas, and players' names as plain text."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch_geometric.data import Data

#: Keywords for any text that holds a name: `$x$` is a name, not a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST_NAME = 20


def canvas(figure: Figure | None, width: float, height: float) -> Figure:
    """A new figure, or the user's own empty one, laid out for ours."""
    if figure is None:
        return Figure(figsize=(width, height), dpi=130, layout="constrained")
    if not isinstance(figure, Figure) or figure.axes:
        raise ValueError("figure must be an empty Matplotlib figure, such as plt.figure()")
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def short_name(name: Any) -> str:
    """One short line. The end is kept, since that is where long names tend to differ."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 7]}…{text[-6:]}"


def degrees(graph: Data) -> np.ndarray:
    """The mean of the edges in and out, which differ only on a directed graph."""
    return np.bincount(graph.edge_index.cpu().numpy().ravel(), minlength=graph.num_nodes) / 2


def require_kind(name: str, value: Any, kind: type | tuple[type, ...], what: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be {what}, got {type(value).__name__}")
