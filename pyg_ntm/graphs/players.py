"""Model parameters for a graph's players, from a table."""

import logging
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from torch_geometric.data import Data

from pyg_ntm.readers.edges import counted, listed
from pyg_ntm.readers.options import Options
from pyg_ntm.readers.player_table import player_parameters


def read_players(
    path: Any,
    names: Sequence[Any] | Data,
    parameters: Collection[str] | None = None,
    *,
    columns: Sequence[str] | str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
    sheet: str | int | None = None,
    notes: list[str] | None = None,
) -> dict[str, np.ndarray]:
    """Read model parameters by player name from a CSV, TSV or xlsx table.

    One column holds the players' names, in any order, and each other column a parameter.

    Args:
        path: The file, in any spelling that :func:`~pyg_ntm.as_graph` takes for a table.
        names: The players, as in ``graph.names``. They are matched as text. Or the graph itself:
            if all its players have a row, each other row is then added to it, in place, as an
            isolated player.
        parameters: The game's parameters. Headings match them in any letter case. Other columns
            are ignored with a note, but a heading that looks like a misspelt parameter is an
            error. By default every column of numbers is returned under its own heading.
        columns: Headings for all the columns in order, where the table has none or the wrong
            ones. ``"name"`` marks the players, and ``"-"`` a column to ignore.
        encoding: The text's encoding.
        delimiter: What parts the columns.
        decimal: ``"."`` or ``","``.
        skip_rows: How many lines to skip at the top.
        sheet: A workbook's sheet, by name or by number from 1.
        notes: A list that gets a line for each thing assumed or ignored, in place of the log.

    Returns:
        For each parameter in the table, its float64 values in the order of ``names``.

    Raises:
        ValueError: If a player is unknown, repeated or missing, or a value is not a number.
    """
    options = Options(
        None, encoding, delimiter, decimal, None, skip_rows, columns, sheet, prefix="--players-"
    )
    lines: list[str] = []
    isolated: list[str] = []
    if not isinstance(names, Data):
        values = player_parameters(path, names, parameters, options, lines, None)
    else:
        values = player_parameters(path, names.names, parameters, options, lines, isolated)
        names.names, names.num_nodes = [*names.names, *isolated], names.num_nodes + len(isolated)
    if isolated:
        added = counted(len(isolated), "isolated player")
        lines.append(f"{added} added, with a row in the table but no edge: {listed(isolated)}")
    if notes is None:
        for line in lines:
            logging.getLogger("pyg_ntm.graphs").warning("%s", line)
    else:
        notes += lines
    return values
