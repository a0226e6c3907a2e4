"""Who reacts to whom."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import FancyArrowPatch

from pyg_ntm.equilibrium import Equilibrium
from pyg_ntm.graphs.neighbourhoods import hops_from
from pyg_ntm.model.grid import time_span
from pyg_ntm.model.shapes import check_players, check_time
from pyg_ntm.plots.common import PLAIN, canvas, degrees, require_kind, short_name
from pyg_ntm.plots.layout import layout, links
from pyg_ntm.plots.networks import draw_edges, draw_names

_EVERYONE_UP_TO, _AROUND_A_HUB, _MOST = 40, 30, 60
_ARROWS_A_PLAYER = 3
_FAINTEST = 0.01  # of the strongest reaction; the colour scale is logarithmic down to here


def influence(
    equilibrium: Equilibrium,
    t: float | None = None,
    *,
    players: Any = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw :meth:`~pyg_ntm.Equilibrium.influence` as a matrix, and its strongest entries as arrows.

    With vector states or actions, an entry is the Frobenius norm of a pair's block.

    Args:
        equilibrium: What :func:`~pyg_ntm.solve` or :func:`~pyg_ntm.load` returned.
        t: The time; by default half the horizon or, without one, half of 1 / discount.
        players: Up to 60 positions or names. By default everyone up to 40 players, and otherwise
            the 30 nearest to the largest hub.
        figure: An empty figure to draw in.
    """
    require_kind("equilibrium", equilibrium, Equilibrium, "what solve or load returned")
    game = equilibrium.game
    t = check_time(time_span(game) / 2 if t is None else t, game.horizon)
    adjacency, title = links(game.graph), f"Who influences whom at t = {t:g}"
    if players is not None:
        chosen = check_players(players, game.names)
    elif game.num_players <= _EVERYONE_UP_TO:
        chosen = np.arange(game.num_players)
    else:
        chosen = _around_hub(adjacency, degrees(game.graph))
        hub = short_name(game.names[chosen[0]])
        title += f": {len(chosen)} of {game.num_players:,} players, around {hub}"
    if len(chosen) > _MOST:
        raise ValueError(f"{len(chosen):,} players' names would not fit: pass up to {_MOST}")

    matrix, names = _block(equilibrium, t, chosen), [game.names[player] for player in chosen]
    figure = canvas(figure, 12.5, 6.0)
    left, right = figure.subplots(1, 2)
    image = _draw_matrix(right, matrix, names)
    _draw_arrows(left, adjacency[chosen][:, chosen], matrix, names, image)
    vectors = max(game.state_dim or 1, game.action_dim or 1) > 1
    meaning = "size of the mean derivative" if vectors else "mean derivative of action by state"
    ticks = image.norm.vmax * np.array([-1, -0.1, -_FAINTEST, 0, _FAINTEST, 0.1, 1])
    bar = figure.colorbar(
        image, ax=right, label=f"{meaning} (logarithmic scale)", ticks=ticks, format="{x:.2g}"
    )
    bar.minorticks_off()
    figure.suptitle(title, **PLAIN)
    return figure


def _around_hub(adjacency: sp.csr_array, degree: np.ndarray) -> np.ndarray:
    distance = hops_from(adjacency, int(degree.argmax()), limit=_AROUND_A_HUB)
    nearest = np.lexsort((-degree, distance))[:_AROUND_A_HUB]
    return nearest[np.isfinite(distance[nearest])]


def _block(equilibrium: Equilibrium, t: float, chosen: np.ndarray) -> np.ndarray:
    """The reactions of `chosen` to each other."""
    game = equilibrium.game
    outputs, inputs = game.action_dim or 1, game.state_dim or 1
    sparse = equilibrium.influence(t, chosen).cpu()
    (rows, columns), values = sparse.indices().numpy(), sparse.values().numpy()
    place = np.full(game.num_players, -1)
    place[chosen] = np.arange(len(chosen))
    rows, columns = place[rows // outputs], place[columns // inputs]
    inside, scalar = columns >= 0, outputs == inputs == 1
    matrix = np.zeros((len(chosen), len(chosen)))
    np.add.at(matrix, (rows[inside], columns[inside]), values[inside] ** (1 if scalar else 2))
    return matrix if scalar else np.sqrt(matrix)


def _draw_matrix(axes: Axes, matrix: np.ndarray, names: list[Any]) -> AxesImage:
    top = float(np.abs(matrix).max())
    norm = SymLogNorm(_FAINTEST * top, 0.3, -top, top) if top else Normalize(-1, 1)
    image = axes.imshow(matrix, cmap="RdBu_r", norm=norm, interpolation="nearest", aspect="auto")
    labels, size = [short_name(name) for name in names], min(9, 250 / len(names))
    upright = max(map(len, labels)) * len(labels) <= 40
    axes.set_xticks(range(len(names)), labels, fontsize=size, rotation=90 * (not upright), **PLAIN)
    axes.set_yticks(range(len(names)), labels, fontsize=size, **PLAIN)
    axes.set(xlabel="to this player's state", ylabel="the reaction of this player")
    return image


def _draw_arrows(
    axes: Axes, adjacency: sp.csr_array, matrix: np.ndarray, names: list[Any], image: AxesImage
) -> None:
    points = layout(adjacency)
    draw_edges(axes, points, np.stack(adjacency.nonzero()))
    axes.scatter(points[:, 0], points[:, 1], s=45, color="0.25", zorder=3)
    draw_names(axes, points, names, 45)
    strength = np.abs(matrix) * ~np.eye(len(matrix), dtype=bool)
    strongest = np.argsort(strength, axis=None)[-_ARROWS_A_PLAYER * len(matrix) :]
    for reacting, source in zip(*np.unravel_index(strongest, matrix.shape), strict=True):
        if strength[reacting, source] > _FAINTEST * np.abs(matrix).max():
            arrow = FancyArrowPatch(
                points[source],
                points[reacting],
                arrowstyle="-|>",
                connectionstyle="arc3,rad=0.15",
                mutation_scale=10,
                shrinkA=5,
                shrinkB=5,
                linewidth=0.4 + 2.2 * strength[reacting, source] / strength.max(),
                color=image.cmap(image.norm(matrix[reacting, source])),
            )
            axes.add_patch(arrow)
    axes.set_title("The strongest reactions; an arrow ends at who reacts", fontsize=10)
