"""One choice among the ways to read a table.

Each shape offers its readings with points for the evidence. The likeliest list of edges has none,
unless its header speaks for it, so another shape needs evidence to win. A close call is refused.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import starmap

import numpy as np

from pyg_ntm.readers.edge_list import list_readings
from pyg_ntm.readers.edges import Edges, setting
from pyg_ntm.readers.matrix_layout import matrix_readings
from pyg_ntm.readers.neighbour_lists import neighbour_readings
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


def table_edges(table: Table) -> Edges:
    if not table.rows:
        raise ValueError("the graph is empty: there are no rows but comments and blank ones")
    named = table.options.format or (None if table.options.columns is None else "edgelist")
    if named and named not in _SHAPES:
        raise ValueError(f"this is a table, and not {named}: leave out {setting('format')}")
    shapes = [_SHAPES[named]] if named else dict.fromkeys(_SHAPES.values())
    readings = [reading for shape in shapes for reading in shape(table.copy())]
    best, *others = sorted(readings, key=lambda reading: -reading.points)
    rivals = [reading for reading in others if best.points - reading.points < _LEAD][:3]
    if rivals and len(found := list(_distinct([best, *rivals], table))) > 1:
        choices = "; ".join(
            f"for {one.meaning}, set " + " and ".join(starmap(setting, one.options.items()))
            for one in found
        )
        raise ValueError(f"the table can be read in {len(found)} ways: {choices}")
    return best.read()


def _distinct(close: list[Reading], table: Table) -> Iterator[Reading]:
    """Those readings whose options work, and give a graph that no earlier one gave."""
    seen: list[np.ndarray] = []
    for reading in close:
        asked = replace(table.options, **reading.options)
        if asked == table.options:
            continue
        with suppress(ValueError):
            edges = table_edges(replace(table, options=asked))
            ends = np.stack([edges.source, edges.target])
            if not any(np.array_equal(ends, other) for other in seen):
                seen.append(ends)
                yield reading
