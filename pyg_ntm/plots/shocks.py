"""The response to a shock: how far it moves each path, under the same noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from pyg_ntm.equilibrium.measures import paths_to_keep
from pyg_ntm.model import dynamics
from pyg_ntm.model.grid import Grid, step_number
from pyg_ntm.model.shapes import as_states, check_players
from pyg_ntm.model.solution import Solution
from pyg_ntm.plots.common import canvas, degrees, require_kind
from pyg_ntm.plots.trajectories import COLOURS, draw_legend, labels
from pyg_ntm.runtime import checks, seeds

_SHOWN = 4


@torch.no_grad()
def response(
    solution: Solution,
    shock: Any = None,
    t0: float = 0.0,
    *,
    players: Any = None,
    component: int = 0,
    paths: int | None = None,
    seed: int = 0,
    figure: Figure | None = None,
) -> Figure:
    """Draw how a shock at time ``t0`` changes states and actions from then on.

    Each path is played with and without the shock, under the same noise. A line is the mean
    difference, and its band holds 90% of the paths. In a linear game all paths agree.

    Args:
        solution: What :func:`~pyg_ntm.solve` or :meth:`~pyg_ntm.Game.exact` returned.
        shock: What is added to the states: ``[N]``, or a dict by name such as ``{"B": -1.0}``.
            By default the best connected node gains a standard deviation of its state over all
            times. The result is cut to the game's ``state_bounds``.
        t0: A time of the grid.
        players: Up to ten positions or names. By default the four whose states move most.
        component: Which entry of vector states and actions to draw.
        paths: How many paths. By default 1,000, and fewer on a large graph.
        seed: Fixes the noise.
        figure: An empty figure to draw in.
    """
    require_kind("solution", solution, Solution, "what solve or game.exact() returned")
    game, seed = solution.game, seeds.resolve(seed)
    first = step_number(t0, Grid(solution.steps, solution.dt))
    lengths = game.state_dim or 1, game.action_dim or 1
    if checks.count("component", component, minimum=0) >= max(lengths):
        raise ValueError(f"component must be below {max(lengths)}, got {component}")
    paths = paths_to_keep(solution) if paths is None else paths
    plain = solution.simulate(paths, seed=seed)
    if shock is None:
        hub = int(degrees(game.graph).argmax())
        shock = {game.names[hub]: plain.x[:, :, hub].std((0, 1))}
    x0 = plain.x[first] + _as_change(solution, shock).to(plain.x)
    x0 = dynamics.clip(x0, game._declared.state_limits)
    hit = solution.simulate(paths, seed=seed, x0=x0, t0=t0)
    changes = []
    for after, before in ((hit.x, plain.x), (hit.action, plain.action)):
        apart = (after - before[first:]).reshape(*after.shape[:3], -1)
        changes.append(apart[..., min(component, apart.shape[-1] - 1)].cpu().numpy())
    largest = np.argsort(-np.abs(changes[0].mean(1)).max(0), kind="stable")[:_SHOWN]
    chosen = largest if players is None else check_players(players, game.names)
    if len(chosen) > len(COLOURS):
        raise ValueError(f"{len(chosen)} lines cannot be told apart: pass up to {len(COLOURS)}")

    figure, times = canvas(figure, 10.0, 4.4), hit.t.cpu().numpy()
    for axes, title, change in zip(
        figure.subplots(1, 2), ("state", "action"), changes, strict=True
    ):
        axes.axhline(0, color="0.7", linewidth=0.8)
        for player, colour in zip(chosen, COLOURS, strict=False):
            t, sample = times[: len(change)], change[..., player]
            band = np.quantile(sample, (0.05, 0.95), axis=1)
            axes.fill_between(t, *band, color=colour, alpha=0.2, linewidth=0)
            axes.plot(t, sample.mean(1), color=colour, marker="." if len(t) < 12 else "")
        axes.set(title=f"Change of {title}", xlabel="time")
    figure.suptitle(
        f"Response to a shock at t = {times[0]:g}: the mean, and 90% of {paths:,} paths"
    )
    draw_legend(figure, labels(solution, chosen), compared=False)
    return figure


def _as_change(solution: Solution, shock: Any) -> Tensor:
    game = solution.game
    if not isinstance(shock, Mapping):
        return as_states("shock", shock, game.state_shape)
    change = torch.zeros(game.state_shape, dtype=torch.float64)
    for name, size in shock.items():
        if name not in game.names:
            raise ValueError(
                f"shock names {name!r}, but the players are {game.names[0]!r} and so on"
            )
        try:
            change[game.names.index(name)] = torch.as_tensor(size)
        except (RuntimeError, TypeError):
            raise ValueError(f"the shock to {name!r} must be like one player's state") from None
    return change
