"""A player's action against one state at a time."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from torch import Tensor

from pyg_ntm.equilibrium.measures import active_players
from pyg_ntm.graphs.laplacian import weight_matrix
from pyg_ntm.model.shapes import by_feature, check_players, check_time
from pyg_ntm.model.solution import Solution
from pyg_ntm.plots.common import PLAIN, canvas, degrees, require_kind, short_name
from pyg_ntm.runtime import checks, seeds

_TIMES = (0.0, 0.33, 0.66, 0.95)  # of the horizon
_STATES = 2**17  # simulated at one time
_ROWS = 3


@torch.no_grad()
def strategy(
    solution: Solution,
    player: Any = None,
    neighbour: Any = None,
    *,
    times: Any = None,
    component: int = 0,
    seed: int = 0,
    figure: Figure | None = None,
) -> Figure:
    """Draw a player's action against its own state, and against a neighbour's, at several times.

    All other states are held at their medians at that time. A curve is solid over the states that
    the paths reach then, and dotted beyond. A vector action has a row for each component, up to
    three.

    Args:
        solution: What :func:`~pyg_ntm.solve` or :meth:`~pyg_ntm.Game.exact` returned.
        player: A position or a name. By default the best connected player.
        neighbour: Any other node. By default the one whose edge to ``player`` weighs most.
        times: By default four across the horizon, or one where there is none.
        component: Which entry of vector states to vary.
        seed: Fixes the simulation that finds the states' range.
        figure: An empty figure to draw in.
    """
    require_kind("solution", solution, Solution, "what solve or game.exact() returned")
    game, endless = solution.game, math.isinf(solution.game.horizon)
    if checks.count("component", component, minimum=0) >= (game.state_dim or 1):
        raise ValueError(f"component must be below {game.state_dim or 1}, got {component}")
    nodes = _nodes(solution, player, neighbour)
    if times is None:
        steps = {0} if endless else {int(share * solution.steps) for share in _TIMES}
        times = [step * solution.dt for step in sorted(steps)]
    times = [check_time(t, game.horizon) for t in np.atleast_1d(times)]
    paths = min(max(_STATES // math.prod(game.state_shape), 4), 256)
    visited = solution.simulate(paths, seed=seeds.resolve(seed)).x
    visited = visited.reshape(*visited.shape[:3], -1)

    rows = min(game.action_dim or 1, _ROWS)
    figure = canvas(figure, 1.5 + 4.2 * len(nodes), 1.2 + 3.0 * rows)
    grid = figure.subplots(rows, len(nodes), squeeze=False, sharey="row")
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(times)))
    for column, node in zip(grid.T, nodes, strict=True):
        line = _span(visited[:, :, node, component], 65 if paths > 64 else 17)
        for t, colour in zip(times, colours, strict=True):
            step = min(round(t / solution.dt), solution.steps)
            now = visited.flatten(0, 1) if endless else visited[step]
            x = now.cpu().median(0).values.to(now).repeat(len(line), 1, 1)
            x[:, node, component] = line
            action = by_feature(solution._act(t, x.view(-1, *game.state_shape)))[:, nodes[0]]
            low, high = now[:, node, component].aminmax()
            reached = ((line >= low) & (line <= high)).cpu().numpy()
            for axes, curve in zip(column, action.t().cpu().numpy(), strict=False):
                axes.plot(line.cpu(), curve, ":", color=colour, linewidth=1.2)
                solid = np.where(reached, curve, np.nan)
                axes.plot(line.cpu(), solid, color=colour, linewidth=2, label=f"t = {t:.3g}")
        name = short_name(game.names[node])
        whose = "its own state" if node == nodes[0] else f"the state of node {name}"
        column[-1].set_xlabel(whose + f", component {component}" * bool(game.state_dim), **PLAIN)
    for row, panels in enumerate(grid):
        panels[0].set_ylabel("action" + f", component {row}" * bool(game.action_dim))
        for axes in panels:
            axes.grid(alpha=0.3)
    if not endless:
        grid[0, 0].legend(fontsize=9)
    figure.suptitle(f"The strategy of player {short_name(game.names[nodes[0]])}", **PLAIN)
    return figure


def _nodes(solution: Solution, player: Any, neighbour: Any) -> list[int]:
    """The player and, if there is another node, the neighbour."""
    game, active = solution.game, active_players(solution.game)
    if player is None:
        first = int(np.where(active, degrees(game.graph), -1).argmax())
    else:
        first = int(check_players([player], game.names)[0])
    if not active[first]:
        raise ValueError(f"{game.names[first]!r} is a passive node, which has no strategy")
    if neighbour is not None:
        return [first, int(check_players([neighbour], game.names)[0])]
    weights = weight_matrix(game.graph)[[first]].toarray()[0]
    weights[first] = -1
    return [first, int(weights.argmax())] if game.num_players > 1 else [first]


def _span(states: Tensor, points: int) -> Tensor:
    """Even steps over all but the rarest of `states`, or around the one value that they have."""
    low, high = np.quantile(states.cpu().numpy(), (0.005, 0.995))
    margin = 0.0 if high > low else 0.2 * abs(low) or 1.0
    return torch.linspace(low - margin, high + margin, points).to(states)
