"""The contents of the tables and of the figures."""

import io
import math
import re
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch

from pyg_ntm.cli.console import say
from pyg_ntm.cli.findings import Findings
from pyg_ntm.equilibrium.measures import cost_label, paths_to_keep

_GAP_COLUMNS = {
    "nash_gap": "gain",
    "nash_gap_stderr": "stderr",
    "nash_gap_relative": "relative",
    "nash_gap_share": "share",
}
# simulation.csv has every time up to this many rows, and beyond that the first and the last.
_MOST_ROWS = 10**6
# What a spreadsheet would run. Some also take the full-width signs.
_FORMULA = re.compile(r"[\t\r]|\s*[-=+@－＝＋＠]")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]|^[#%]')


def players_table(findings: Findings) -> bytes:
    """A row for each player. What was not measured is an empty cell."""
    game = findings.equilibrium.game
    size = game.num_players
    names = ("cost", "cost_stderr", *_GAP_COLUMNS, "residual")
    columns = {name: np.full(size, np.nan) for name in names}
    if findings.residuals is not None:
        columns["residual"] = findings.residuals.numpy()
    if findings.costs is not None:
        columns["cost"], columns["cost_stderr"] = (c.numpy() for c in findings.cost_columns())
    if (gap := findings.gap) is not None:
        for name, attribute in _GAP_COLUMNS.items():
            columns[name][gap.players.cpu().numpy()] = getattr(gap, attribute).cpu().numpy()
    degrees = game.graph.edge_index[1].bincount(minlength=size).tolist()  # How many each sees.
    return _as_csv({"name": map(_as_text, game.names), "degree": map(str, degrees)} | columns)


def simulation_table(findings: Findings) -> bytes:
    """What `Simulation.to_frame` gives."""
    equilibrium, game = findings.equilibrium, findings.equilibrium.game
    every_time = game.num_players * equilibrium.steps <= _MOST_ROWS
    paths = paths_to_keep(equilibrium)
    run = equilibrium.simulate(paths, seed=findings.seed, keep_paths=every_time)
    columns, names = run._columns(), [_as_text(name) for name in game.names]
    return _as_csv({"t": columns.pop("t"), "player": names * len(run.t)} | columns, run.x.dtype)


def _as_csv(columns: dict[str, Any], dtype: torch.dtype = torch.float32) -> bytes:
    """Of columns of text, and arrays of numbers that were computed in `dtype`."""
    digits = 6 if dtype == torch.float32 else 15
    cells = (
        ("" if math.isnan(v) else f"{v:.{digits}g}" for v in c.tolist())
        if isinstance(c, np.ndarray)
        else c
        for c in columns.values()
    )
    table = "".join(",".join(row) + "\n" for row in (columns, *zip(*cells, strict=True)))
    # Without a byte-order mark Excel garbles accents; with one, simple readers misread the header.
    return table.encode("utf-8" if table.isascii() else "utf-8-sig", "backslashreplace")


def _as_text(name: Any) -> str:
    """A cell that stays one cell of text, even where spreadsheets split at semicolons."""
    text = f"'{name}" if _FORMULA.match(str(name)) else str(name)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def figures(findings: Findings) -> dict[str, bytes]:
    """Each figure that can be drawn, as a PNG by its file's name."""
    from pyg_ntm import plots
    from pyg_ntm.plots.layout import layout, links

    equilibrium, costs = findings.equilibrium, findings.costs
    positions = layout(links(equilibrium.game.graph))
    exact = findings.exact or findings.error is not None
    network = partial(plots.network, equilibrium, positions=positions)
    drawings = {
        "paths.png": partial(plots.paths, equilibrium, exact, seed=findings.seed),
        "strategy.png": partial(plots.strategy, equilibrium, seed=findings.seed),
        "convergence.png": partial(plots.convergence, equilibrium),
        "influence.png": partial(plots.influence, equilibrium),
    }
    if costs is not None:
        means, label = findings.cost_columns()[0], cost_label(costs)
        drawings["cost.png"] = partial(network, means, label=label, title="Expected cost")
    if findings.residuals is not None:
        label, title = "estimated relative error", "Residual of each player"
        drawings["residual.png"] = partial(network, findings.residuals, label=label, title=title)
    if findings.gap is not None:
        drawings["nash_gap.png"] = partial(network, findings.gap)
    pictures = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        for name, draw in drawings.items():
            with findings.attempt(name):
                picture = io.BytesIO()
                draw().savefig(picture, format="png")
                pictures[name] = picture.getvalue()
    # Matplotlib warns for each letter of each name.
    lacking = "the font lacks letters of some names: set font.family in a matplotlibrc file"
    messages = (str(warning.message) for warning in caught)
    for message in dict.fromkeys(lacking if "missing from" in m else m for m in messages):
        say(f"warning: {message}")
    return pictures
