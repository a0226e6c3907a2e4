"""The network, with each player coloured by a number."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from pyg_ntm.equilibrium.measures import active_players, cost_label, sample_costs
from pyg_ntm.evaluation import NashGap
from pyg_ntm.graphs.laplacian import is_directed
from pyg_ntm.model.game import Game
from pyg_ntm.model.solution import Solution
from pyg_ntm.plots.common import PLAIN, canvas, require_kind, short_name
from pyg_ntm.plots.layout import layout, links

_NAME_ALL_UP_TO, _NAMED = 40, 5
_MOST_EDGES = 20_000


def network(
    solution: Solution | Game,
    values: Any = None,
    *,
    label: str | None = None,
    title: str | None = None,
    positions: Any = None,
    seed: int = 0,
    figure: Figure | None = None,
) -> Figure:
    """Draw the graph, with the players coloured by cost, by Nash gap or by your own values.

    Up to 40 players are all named. Of more, the five with the highest values are, where there
    is room. Beyond 20,000 edges a random sample of them is drawn. On a directed graph, an arrow
    ends at the player who sees the other. Passive nodes are squares.

    Args:
        solution: A solution or, with ``values``, a game.
        values: What :func:`~pyg_ntm.nash_gap` returned, or a number for each player. Players
            that have none (NaN) are grey. The default is each player's expected cost, simulated.
        label: What to write on the colour bar.
        title: What to write above the map. Costs and gaps have their own.
        positions: Where to draw the players: ``[N, 2]``, or a dict by name as networkx's layouts
            return.
        seed: Fixes the simulation of the costs.
        figure: An empty figure to draw in.
    """
    require_kind("solution", solution, (Solution, Game), "a solution or a game")
    game = solution if isinstance(solution, Game) else solution._game
    numbers, meaning, heading = _values(solution, game, values, seed)
    points = layout(links(game.graph)) if positions is None else _positions(positions, game)
    figure = canvas(figure, 8.0, 6.6)
    axes = figure.subplots()
    draw_edges(axes, points, game.graph.edge_index.cpu().numpy(), is_directed(game.graph))

    known = np.flatnonzero(np.isfinite(numbers))
    known = known[np.argsort(numbers[known], kind="stable")]  # the highest end on top
    area, known_area = (float(np.clip(3e4 / n, 0.6, 170)) for n in (len(points), len(known)))
    passive, lines = ~active_players(game), [heading if title is None else title]
    unknown = ~np.isfinite(numbers) & ~passive
    if unknown.any():
        axes.scatter(points[unknown, 0], points[unknown, 1], s=area / 2, color="0.75", linewidths=0)
        lines.append(f"{len(known):,} of {(~passive).sum():,} players; the rest are grey")
    if passive.any():
        x, y = points[passive].T
        axes.scatter(x, y, s=max(1.5 * area, 20), marker="s", color="w", edgecolors="0.3")
        lines.append("squares are passive nodes")
    axes.set_title("\n".join(filter(None, lines)), **PLAIN)
    # Among thousands, a few extremes would leave everyone else one colour.
    low, high = np.quantile(numbers[known], (0.01, 0.99))
    clipped = len(known) > 200 and low < high
    ends = (low, high) if clipped else (None, None) if numbers[known].any() else (0, 1)
    x, y = points[known].T
    dots = axes.scatter(x, y, known_area, numbers[known], cmap="viridis", norm=Normalize(*ends))
    dots.set(edgecolor="white", linewidth=0.7 * (known_area > 30))
    bar = figure.colorbar(dots, ax=axes, shrink=0.75, extend="both" if clipped else "neither")
    bar.set_label(meaning if label is None else label, **PLAIN)
    named = range(len(points)) if len(points) <= _NAME_ALL_UP_TO else _highest(points, known)
    draw_names(axes, points[named], [game.names[player] for player in named], known_area)
    return figure


def draw_edges(
    axes: Axes, points: np.ndarray, edge_index: np.ndarray, directed: bool = False
) -> None:
    """Make `axes` a blank map, with the edges under whatever comes later."""
    pairs = (edge_index if directed else edge_index[:, edge_index[0] < edge_index[1]]).T
    if len(pairs) > _MOST_EDGES:
        pairs = pairs[np.random.default_rng(0).choice(len(pairs), _MOST_EDGES, replace=False)]
    width = float(np.clip(15 / np.sqrt(len(pairs) + 1), 0.15, 1.0))
    axes.add_collection(
        LineCollection(list(points[pairs]), colors="0.6", linewidths=width, alpha=0.7, zorder=0)
    )
    if directed:
        # Heads stand two thirds of the way along, clear of the dots and of each other.
        source, along = points[pairs[:, 0]], points[pairs[:, 1]] - points[pairs[:, 0]]
        unit = along / np.maximum(np.hypot(*along.T), 1e-12)[:, None]
        head: Any = {"headwidth": 7, "headlength": 10, "headaxislength": 8.5, "pivot": "tip"}
        size: Any = {"units": "inches", "width": 0.014 * width, "scale": 1 / (0.14 * width)}
        size["scale_units"] = "inches"
        x, y = (source + 0.7 * along).T
        axes.quiver(x, y, *unit.T, angles="xy", color="0.45", zorder=0.5, **head, **size)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.12, 0.08)  # room for the names
    axes.set_axis_off()


def draw_names(axes: Axes, points: np.ndarray, names: list[Any], area: float) -> None:
    for (x, y), name in zip(points, names, strict=True):
        axes.annotate(
            short_name(name),
            (x, y),
            xytext=(0, np.sqrt(area) / 2 + 1.5),
            textcoords="offset points",
            ha="center",
            fontsize=8,
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
            zorder=5,
            **PLAIN,
        )


def _highest(points: np.ndarray, ascending: np.ndarray) -> list[int]:
    """The players with the highest values, but for those whose names would cover another's."""
    room, named = np.ptp(points, axis=0).max() * np.array([0.12, 0.03]), list[int]()
    for player in ascending[::-1][:_NAMED]:
        if (np.abs(points[named] - points[player]) > room).any(1).all():
            named.append(int(player))
    return named


def _values(solution: Any, game: Game, values: Any, seed: int) -> tuple[np.ndarray, str, str]:
    """The numbers, the colour bar's label, and the title."""
    if values is None:
        require_kind("without values, solution", solution, Solution, "a solution")
        costs = sample_costs(solution, seed)
        numbers = np.where(active_players(game), _numbers(costs.mean(0)), np.nan)
        return numbers, cost_label(costs), "Expected cost"
    if isinstance(values, NashGap):
        if int(values.players.max()) >= game.num_players:
            raise ValueError("this Nash gap is of another game, with more players")
        numbers = np.full(game.num_players, np.nan)
        words = "% of what acting can save", "Nash gap"
        numbers[values.players.cpu().numpy()] = 100 * _numbers(values.share)
    else:
        numbers, words = _numbers(values), ("", "")
    if numbers.shape != (game.num_players,) or not np.isfinite(numbers).any():
        raise ValueError(
            f"values must be a Nash gap, or one number for each of the {game.num_players} "
            "players and not all NaN"
        )
    return numbers, *words


def _positions(positions: Any, game: Game) -> np.ndarray:
    if isinstance(positions, Mapping):
        positions = [positions.get(name, (np.nan, np.nan)) for name in game.names]
    points = _numbers(positions)
    if points.shape != (game.num_players, 2) or not np.isfinite(points).all():
        raise ValueError(
            f"positions must hold two finite numbers for each of the {game.num_players} players"
        )
    return points


def _numbers(values: Any) -> np.ndarray:
    """As float64; what is not numbers becomes one NaN, which the caller refuses."""
    try:
        held = values.detach().cpu().double().numpy() if torch.is_tensor(values) else values
        return np.asarray(held, dtype=np.float64)
    except (TypeError, ValueError):
        return np.array(np.nan)
