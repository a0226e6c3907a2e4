"""One choice among the ways to read a table.

Each shape offers its readings with points for the evidence. The likeliest list of edges has none,
unless its header speaks for it, so another shape needs evidence to win. A close call is refused.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyg_ntm.readers.edge_list import list_readings
from pyg_ntm.readers.edges import Edges
from pyg_ntm.readers.matrix_layout import matrix_readings
from pyg_ntm.readers.neighbour_lists import neighbour_readings
from pyg_ntm.readers.options import Options
from pyg_ntm.readers.table import Reading, Table
from pyg_ntm.readers.two_rows import two_row_readings

#: How many points a reading must have over every other.
_LEAD = 1.5
_SHAPES = {
    "edgelist": list_readings,
    "matrix": matrix_readings,
    "adjlist": neighbour_readings,
    "sif": neighbour_readings,
    "edge_index": two_row_readings,
}


def table_edges(table: Table, weight: Any, options: Options) -> Edges:
    if not table.rows:
        raise ValueError("the graph is empty: there are no rows but comments and blank ones")
    named = options.format or (None if options.columns is None else "edgelist")
    if named and named not in _SHAPES:
        raise ValueError(f"this is a table, and not {named}: leave out {options.flag('format')}")
    shapes = [_SHAPES[named]] if named else dict.fromkeys(_SHAPES.values())
    readings = [reading for shape in shapes for reading in shape(table.copy(), weight, options)]
    best, *others = sorted(readings, key=lambda reading: -reading.points)
    rivals = [reading for reading in others if best.points - reading.points < _LEAD][:3]
    if rivals:
        found = list(_distinct([best, *rivals], table, weight, options))
        if len(found) > 1:
            choices = "; ".join(
                f"for {one.meaning}, set "
                + " and ".join(options.flag(*item) for item in one.options.items())
                for one in found
            )
            raise ValueError(f"the table can be read in {len(found)} ways: {choices}")
    return best.read()


def _distinct(close: list[Reading], table: Table, weight: Any, given: Options) -> Iterator[Reading]:
    """Those readings whose options work, and give a graph that no earlier one gave."""
    seen: list[np.ndarray] = []
    for reading in close:
        asked = replace(given, **reading.options)
        if asked == given:
            continue
        with suppress(ValueError):
            edges = table_edges(table, weight, asked)
            ends = np.stack([edges.source, edges.target])
            if not any(np.array_equal(ends, other) for other in seen):
                seen.append(ends)
                yield reading
