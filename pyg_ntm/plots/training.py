"""How a solve went."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pyg_ntm.equilibrium import Equilibrium
from pyg_ntm.equilibrium.measures import active_players
from pyg_ntm.evaluation.verdict import WORST
from pyg_ntm.plots.common import PLAIN, canvas, require_kind, short_name

_NAMED_UP_TO = 15  # players


def convergence(equilibrium: Equilibrium, *, figure: Figure | None = None) -> Figure:
    """Draw the players' mean cost through the solve, each test's residual, and each player's own.

    Only the residual tells whether the solve has converged: on the way to an equilibrium the cost
    may rise as well as fall.

    Args:
        equilibrium: What :func:`~pyg_ntm.solve` or :func:`~pyg_ntm.load` returned.
        figure: An empty figure to draw in.
    """
    require_kind("equilibrium", equilibrium, Equilibrium, "what solve or load returned")
    history = equilibrium.history
    figure = canvas(figure, 9.5 if equilibrium.residuals is None else 13.0, 4.4)
    costs, tests = figure.subplots(1, 2, sharex=True)
    iterations, means = ([entry[key] for entry in history] for key in ("iteration", "cost"))
    costs.plot(iterations, means, marker="." if len(history) <= 60 else "")
    costs.set(title="Mean cost", ylabel="cost")
    _draw_tests(tests, equilibrium)
    if equilibrium.residuals is not None:
        figure.set_layout_engine("constrained", rect=(0, 0.1, 0.645, 0.9))
        players = tests.inset_axes((1.25, 0.0, 1.0, 1.0))
        players.set_in_layout(False)
        _draw_players(players, equilibrium)
    swept = any("sweep" in entry for entry in history)
    for axes in (costs, tests):
        axes.set_xlabel("time steps solved, over all sweeps" if swept else "gradient step")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
    return figure


def _draw_tests(axes: Axes, equilibrium: Equilibrium) -> None:
    tol = equilibrium.settings["tol"]
    keys = ("iteration", "residual", "stderr")
    tests = [[entry[key] for key in keys] for entry in equilibrium.history if "residual" in entry]
    iteration, residual, stderr = np.array(tests, dtype=float).reshape(-1, 3).T
    # The estimate is unbiased, so near an equilibrium it can be negative: those sit on the floor.
    finite = np.isfinite(residual + stderr)
    iteration, residual, stderr = iteration[finite], residual[finite], stderr[finite]
    floor = residual[residual > 0].min(initial=tol) / 10
    shown = np.maximum(residual, floor)
    bars = [np.minimum(2 * stderr, shown - floor), 2 * stderr]
    axes.errorbar(iteration, shown, bars, fmt="o-", capsize=3, label="residual ± 2 standard errors")
    axes.axhline(tol, color="C3", linestyle="--", label=f"tolerance {tol:g}")
    if (grid := equilibrium.grid_error) is not None and grid > floor:
        axes.axhline(grid, color="C2", linestyle=":", label=f"the grid's own error, {grid:.1g}")
    verdict = "converged" if equilibrium.converged else "not converged"
    axes.set(title=f"Test of equilibrium: {verdict}", ylabel="residual", yscale="log")
    axes.set_ylim(floor / 1.3, 5 * np.nanmax([*(shown + 2 * stderr), tol, grid or 0]))
    axes.legend(fontsize=9)


def _draw_players(axes: Axes, equilibrium: Equilibrium) -> None:
    assert equilibrium.residuals is not None
    limit, residuals = WORST * equilibrium.settings["tol"], equilibrium.residuals.cpu().numpy()
    players = np.flatnonzero(active_players(equilibrium._game))
    players = players[np.argsort(-residuals[players], kind="stable")]
    ranked, ranks = residuals[players].clip(max=1e6), np.arange(1, len(players) + 1)
    floor = max(ranked[ranked > 0].min(initial=limit) / 3, ranked[0] / 1e4)
    few = len(players) <= _NAMED_UP_TO
    axes.plot(ranks, np.maximum(ranked, floor), "o" if few else "-")
    axes.axhline(limit, color="C3", linestyle="--", label=f"limit for one player, {limit:g}")
    if few:
        names = [short_name(equilibrium.names[player]) for player in players]
        slant: Any = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
        crowded = max(map(len, names)) * len(names) > 40
        axes.set_xticks(ranks, names, fontsize=8, **PLAIN, **slant if crowded else {})
        axes.set_xlim(0.5, len(players) + 0.5)
    else:
        axes.set(xscale="log", xlabel="players, from the worst")
    axes.set_title(f"By player; the worst is {short_name(equilibrium.names[players[0]])}", **PLAIN)
    axes.set(yscale="log", ylabel="residual")
    axes.grid(alpha=0.3)
    axes.legend(fontsize=9)
