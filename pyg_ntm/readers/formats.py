"""Which format a file has and, if it is a table, which of its readings is the likeliest.

Each shape of table offers its readings with points for the evidence. The likeliest list of edges
has none, unless its header speaks for it, so another shape needs evidence to win. A close call is
refused.
"""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import starmap
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from pyg_ntm.readers.decoding import decode, read_bytes
from pyg_ntm.readers.delimited_text import text_table
from pyg_ntm.readers.edge_list import list_readings, two_row_readings
from pyg_ntm.readers.edges import Edges, matrix_edges, setting
from pyg_ntm.readers.geography import gal_edges, gwt_edges, tntp_edges
from pyg_ntm.readers.gml_json import gml_edges, json_edges
from pyg_ntm.readers.graphml_gexf import xml_edges
from pyg_ntm.readers.headings import known_ends
from pyg_ntm.readers.matrix_market import BANNER, matrix_market_edges
from pyg_ntm.readers.matrix_table import matrix_readings
from pyg_ntm.readers.neighbour_lists import neighbour_readings
from pyg_ntm.readers.options import TABLE_KEYWORDS, Options
from pyg_ntm.readers.pajek import pajek_edges
from pyg_ntm.readers.table import Reading, Table
from pyg_ntm.readers.workbook import ZIP_MARK, workbook_table

_SPATIAL = r"\s*0 +\d+ +[^\d\s]\S* +[^\d\s]\S* *\n"  # 0, the size, a map's name and its key
_XML = r"(?i)\s*<(?:[?!]|(?:\w+:)?(?:graphml|gexf|html)\b)"
# Each format that is no table, with its reader and what its files begin with.
_READERS = {
    "gal": (gal_edges, _SPATIAL + r"\S+ \d+ *\n"),
    "gwt": (gwt_edges, _SPATIAL + r"\S+ \S+ +\S+ *\n"),
    "tntp": (tntp_edges, r"(?:[^\n]*\n){0,20}?[ \t]*<NUMBER OF (?:ZONES|NODES)>"),
    "json": (json_edges, r'\s*(?:\{\s*"|\[\s*[\[{])'),
    "graphml": (xml_edges, _XML),
    "gexf": (xml_edges, _XML),
    "mtx": (matrix_market_edges, BANNER),
    "pajek": (pajek_edges, r"(?i)(?:[^\n]*\n){0,200}?[ \t]*\* ?vertices[ \t]+\d"),
    "gml": (gml_edges, r"(?i)(?:[^\n]*\n){0,200}?[ \t]*graph\s*\[\s*[\w\]#]+(?:\s|$)"),
}
# Formats that are not read, and that could pass for an edge list.
_FOREIGN = {
    "Graphviz DOT": re.compile(r"\s*(?:strict\s+)?(?:di)?graph\b[^\n{,;]*\s*\{"),
    "GDF": re.compile(r"\s*nodedef>", re.IGNORECASE),
    "UCINET DL": re.compile(r"\s*dl[\s,]+n\w?\s*=", re.IGNORECASE),
    "DIMACS": re.compile(r"(?:c(?: [^\n]*)?\n)*p (?:edge|sp|col|max|min) \d+ \d+"),
    "MATPOWER": re.compile(r"(?:[^\n]*\n){0,200}?\s?(?:function mpc\b|mpc\.\w+ *=)"),
    "IEEE Common Data Format": re.compile(r"[^\n]*\nBUS DATA FOLLOWS"),
    "PSS/E": re.compile(r"(?is).*\n *0 */ *end of (?:bus|system-wide) data"),
    "EPANET and SWMM": re.compile(r"(?ims).*^\[(?:junctions|pipes|conduits)\]\s*$"),
    "TSPLIB": re.compile(r"(?s)\s*NAME *:.*\nEDGE_WEIGHT_TYPE"),
    "GeoJSON": re.compile(r'(?s)\s*\{.{0,999}"type"\s*:\s*"FeatureCollection"'),
}
_SUFFIXES = {f".{name}" for name in (*_READERS, "adjlist", "sif") if name != "json"}
_FOREIGN_SUFFIXES = {".lgl", ".mat", ".pkl", ".pickle", ".gpickle", ".parquet"}
#: How many points a reading must have over every other.
_LEAD = 1.5
_SHAPES = {
    "edgelist": list_readings,
    "matrix": matrix_readings,
    "adjlist": neighbour_readings,
    "sif": neighbour_readings,
    "edge_index": two_row_readings,
}


def file_edges(path: Any, weight: Any, options: Options) -> Edges:
    if not isinstance(weight, str | int | None):
        raise ValueError("weight must be True, or the name or number of the weights in the file")
    content, options = read_bytes(path), replace(options, weight=weight)
    if content.startswith(ZIP_MARK):
        # The sheet of a graph has a list's header, or a matrix's empty corner.
        sheet = workbook_table(content, options, lambda r: known_ends(r) or (r[2:] and not r[0]))
        return table_edges(sheet)
    if content.startswith(b"\x93NUMPY"):
        return _array_edges(content, options)
    notes: list[str] = []
    text = decode(content, options, notes)
    del content
    if not text or text.isspace():
        raise ValueError("the file is empty: a graph needs at least one player")
    name = options.format or _find_format(Path(path), text, options)
    for_tables = [keyword for keyword in TABLE_KEYWORDS if getattr(options, keyword) is not None]
    if for_tables and name in ("gal", "gwt", "tntp") and not options.format:
        name = None  # Below their first lines these are tables, and may be read as such.
    if name in _READERS:
        if for_tables:
            raise ValueError(f"{options.flag(for_tables[0])} is for tables only: leave it out")
        edges = _READERS[name][0](text, weight)
    else:
        edges = table_edges(text_table(text, replace(options, format=name), known_ends))
    edges.notes[:0] = notes
    return edges


def _find_format(path: Path, text: str, options: Options) -> str | None:
    """The format by content, or failing that by name. None stands for a table."""
    start = text[:100_000]
    body = start.split("\n", options.skip_rows or 0)[-1]
    foreign = [name for name, signature in _FOREIGN.items() if signature.match(body)]
    for name, (_, signature) in _READERS.items():
        if re.match(signature, start) and not foreign:
            return name
    suffix = Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix
    if foreign or suffix in _FOREIGN_SUFFIXES:
        kind = foreign[0] if foreign else suffix
        raise ValueError(f"{kind} files are not read: export an edge list, GraphML or GML")
    if re.match(r"\s*\d+\s*\n\S+ \d+\s*\n", start):  # GAL's old header is a number alone.
        with suppress(ValueError):
            if len(gal_edges(text, None).source):
                return "gal"
    return suffix[1:] if suffix in _SUFFIXES and not options.columns else None


def _array_edges(content: bytes, options: Options) -> Edges:
    """A NumPy file: an edge_index, an adjacency matrix, or an edge in each row."""
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, MemoryError, SyntaxError, TokenError) as error:
        raise ValueError(f"the NumPy file is damaged or holds objects ({error})") from None
    if array.ndim != 2 or not array.size:
        raise ValueError(f"the array has shape {array.shape}: save an edge_index or a matrix")
    size, width = array.shape
    is_index = size == 2 and (width > 2 or array.dtype.kind in "iu")
    is_matrix = size == width != 3  # Three rows of three may be weighted edges.
    name = options.format or ("edge_index" if is_index else "matrix" if is_matrix else None)
    if name == "matrix":
        return matrix_edges(array, options.weight, list(map(str, range(size))))
    rows = list(map(tuple, array.astype(str).tolist()))
    options = replace(options, format=name, header=array.dtype.kind in "SU" and options.header)
    return table_edges(Table(rows, list(range(1, size + 1)), options, unit="row"))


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
