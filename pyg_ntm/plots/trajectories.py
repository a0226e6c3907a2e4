"""States and actions along one simulated path, against the exact ones."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import TABLEAU_COLORS
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from pyg_ntm.equilibrium.measures import active_players, cheap_exact, has_local_exact
from pyg_ntm.games import LinearQuadratic
from pyg_ntm.games.exact import balls
from pyg_ntm.model.shapes import by_feature, check_players
from pyg_ntm.model.simulation import Simulation
from pyg_ntm.model.solution import Solution
from pyg_ntm.plots.common import PLAIN, canvas, degrees, require_kind, short_name
from pyg_ntm.runtime import checks, seeds

COLOURS = list(TABLEAU_COLORS.values())
_SHOWN, _MOST, _ROWS = 4, len(COLOURS), 4


@torch.no_grad()
def paths(
    solution: Solution,
    exact: Solution | bool = True,
    *,
    players: Any = None,
    component: int | None = None,
    seed: int = 0,
    figure: Figure | None = None,
) -> Figure:
    """Draw a few players' states and actions along one path, with the exact ones and the error.

    Both solutions meet the same noise on the same grid. For a linear-quadratic game of more than
    400 players there are no exact states, and the exact actions are those at the solution's states.

    Args:
        solution: What :func:`~pyg_ntm.solve` or :meth:`~pyg_ntm.Game.exact` returned.
        exact: The solution to compare with. ``True`` is the exact equilibrium of the same grid,
            where that takes seconds and ``solution`` is not the planner's. ``False`` is none.
        players: Up to ten positions or names. By default four, from the best connected down.
        component: Which entry of vector states and actions to draw. By default each has a row of
            its own, up to four.
        seed: Picks the path.
        figure: An empty figure to draw in.
    """
    require_kind("solution", solution, Solution, "what solve or game.exact() returned")
    require_kind("exact", exact, (Solution, bool), "a solution, True or False")
    game, seed = solution.game, seeds.resolve(seed)
    chosen = _typical(solution) if players is None else check_players(players, game.names)
    if len(chosen) > _MOST:
        raise ValueError(f"{len(chosen)} players' paths cannot be told apart: pass up to {_MOST}")
    lengths = (game.state_dim or 1, game.action_dim or 1)
    if component is not None and checks.count("component", component, minimum=0) >= max(lengths):
        raise ValueError(f"component must be below {max(lengths)}, got {component}")
    rows = range(min(max(lengths), _ROWS)) if component is None else [component]

    def picked(run: Simulation) -> list[Any]:
        return [by_feature(part[:, 0])[:, chosen].cpu().numpy() for part in (run.x, run.action)]

    run = solution.simulate(1, seed=seed)
    truth: list[np.ndarray | None] = [None, None]
    other = cheap_exact(solution) if exact is True else exact
    if isinstance(other, Solution):
        if (other.game.state_shape, other.game.horizon) != (game.state_shape, game.horizon):
            raise ValueError("exact is the solution of another game: check its players and horizon")
        truth = picked(other.simulate(1, seed=seed, steps=solution.steps))
    elif exact and has_local_exact(solution):
        truth = [None, _local_actions(solution, chosen, run.x)]

    figure = canvas(figure, 10.0, 2.0 + 2.8 * len(rows))
    times, grid = run.t.cpu().numpy(), figure.subplots(len(rows), 2, squeeze=False)
    for column, title, ours, theirs in zip(
        grid.T, ("State", "Action"), picked(run), truth, strict=True
    ):
        length = ours.shape[-1]
        for axes, row in zip(column, rows, strict=True):
            if row >= length and component is None:
                axes.remove()
                continue
            entry = min(row, length - 1)
            exact_entry = None if theirs is None else theirs[..., entry]
            _draw_panel(axes, times[: len(ours)], ours[..., entry], exact_entry)
            suffix = f", component {entry}" if length > 1 else ""
            if theirs is None and truth[1] is not None:
                suffix += " (computed only)"
            axes.set(title=title + suffix, xlabel="time")
    figure.suptitle(_heading(len(chosen), game.num_players, players is None))
    draw_legend(figure, labels(solution, chosen), truth[1] is not None)
    return figure


def _heading(shown: int, everyone: int, by_degree: bool) -> str:
    if shown == everyone:
        return "One path of every player"
    order = ", from the best connected to the least" if by_degree else ""
    return f"One path of {shown} of the {everyone:,} players{order}"


def _typical(solution: Solution) -> np.ndarray:
    """Players spread over the range of degrees; one with no neighbour has nothing to show."""
    degree = degrees(solution.game.graph)
    order = np.argsort(-degree, kind="stable")[: np.count_nonzero(degree) or None]
    return order[np.unique(np.linspace(0, len(order) - 1, _SHOWN).round().astype(int))]


def labels(solution: Solution, chosen: np.ndarray) -> list[str]:
    """A name that is a number would not say what it is."""
    names, active = solution.names, active_players(solution.game)
    texts = {i: f"player {names[i]}" if isinstance(names[i], int) else names[i] for i in chosen}
    return [short_name(texts[i]) + ("" if active[i] else " (passive)") for i in chosen]


def _local_actions(solution: Solution, players: np.ndarray, states: Tensor) -> np.ndarray | None:
    assert isinstance(solution.game, LinearQuadratic)
    try:
        gains = balls.LocalGains(solution.game, players, solution.steps)
        actions = [gains.actions(step, x)[0] for step, x in enumerate(states[:-1])]
        gains.require_finer_than(1e-3)  # too little to see
    except ValueError:
        return None
    return torch.stack(actions)[..., None].cpu().numpy()


def _draw_panel(axes: Axes, t: np.ndarray, ours: np.ndarray, exact: np.ndarray | None) -> None:
    colours = COLOURS[: ours.shape[1]]
    axes.set_prop_cycle(color=colours)
    if exact is None:
        axes.plot(t, ours, marker="." if len(t) < 12 else "")
        return
    axes.plot(t, exact, linewidth=2.2, alpha=0.5)
    axes.plot(t, ours, "o", markersize=3, markevery=max(1, len(t) // 50))
    # Room above the curves, so that the inset hides none of them.
    low, high = axes.get_ylim()
    axes.set_ylim(low, high + 0.55 * (high - low))
    inset = axes.inset_axes((0.42, 0.71, 0.55, 0.22))
    inset.set_prop_cycle(color=colours)
    inset.plot(t, np.abs(ours - exact), linewidth=0.9)
    inset.set_title("absolute error", fontsize=8, pad=2)
    inset.set_ylim(bottom=0)
    inset.tick_params(labelsize=7, pad=1.5)
    inset.yaxis.set_major_formatter("{x:.2g}")


def draw_legend(figure: Figure, names: list[Any], compared: bool) -> None:
    handles = [Line2D([], [], color=colour, linewidth=3) for colour in COLOURS[: len(names)]]
    texts = list(names)
    if compared:
        handles.append(Line2D([], [], color="0.2", linewidth=2.2, alpha=0.5))
        handles.append(Line2D([], [], color="0.2", marker="o", markersize=3, linestyle=""))
        texts += ["exact", "computed"]
    legend = figure.legend(
        handles, ["name"] * len(handles), loc="outside lower center", ncols=6, frameon=False
    )
    # Set afterwards, since a legend may drop a label that begins with an underscore.
    for text, label in zip(legend.get_texts(), texts, strict=True):
        text.set(text=label, fontsize=9, **PLAIN)
