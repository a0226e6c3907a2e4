"""Which format a file has, and so which reader it gets."""

import re
from pathlib import Path
from typing import Any

from pyg_ntm.readers.delimited import text_table
from pyg_ntm.readers.edge_list import list_edges
from pyg_ntm.readers.edges import Edges
from pyg_ntm.readers.gml import gml_edges
from pyg_ntm.readers.headings import known_ends
from pyg_ntm.readers.markup import xml_edges
from pyg_ntm.readers.matrix_layout import find_layout
from pyg_ntm.readers.matrix_market import BANNER, matrix_market_edges
from pyg_ntm.readers.matrix_table import table_matrix_edges
from pyg_ntm.readers.options import Options
from pyg_ntm.readers.pajek import pajek_edges
from pyg_ntm.readers.table import Row, Table
from pyg_ntm.readers.text import decode, read_bytes
from pyg_ntm.readers.workbook import is_workbook, workbook_table

_READERS = {
    "gexf": xml_edges,
    "gml": gml_edges,
    "graphml": xml_edges,
    "mtx": matrix_market_edges,
    "pajek": pajek_edges,
}
_SIGNATURES = {
    "graphml": re.compile(r"\s*<(?:[?!]|(?:\w+:)?(?:graphml|gexf|html)\b)", re.IGNORECASE),
    "mtx": BANNER,
    "pajek": re.compile(r"(?:[^\n]*\n){0,200}?[ \t]*\* ?vertices[ \t]+\d", re.IGNORECASE),
    "gml": re.compile(r"(?:[^\n]*\n){0,200}?[ \t]*graph\s*\[\s*[\w\]#]+(?:\s|$)", re.IGNORECASE),
}
# Formats that are not read, and that could pass for an edge list.
_FOREIGN = {
    "JSON": re.compile(r'\s*(?:\{\s*"|\[\s*[\[{])'),
    "Graphviz DOT": re.compile(r"\s*(?:strict\s+)?(?:di)?graph\b[^\n{,;]*\s*\{"),
    "GDF": re.compile(r"\s*nodedef>", re.IGNORECASE),
    "UCINET DL": re.compile(r"\s*dl[\s,]+n\w?\s*=", re.IGNORECASE),
    "DIMACS": re.compile(r"(?:c(?: [^\n]*)?\n)*p (?:edge|sp|col|max|min) \d+ \d+"),
}
_FOREIGN_SUFFIXES = {".adjlist", ".lgl", ".npy", ".mat", ".pkl", ".pickle", ".gpickle", ".parquet"}
_TABLE_OPTIONS = ("delimiter", "decimal", "header", "skip_rows", "columns", "sheet")


def file_edges(path: Any, weight: Any, options: Options) -> Edges:
    if not isinstance(weight, str | int | None):
        raise ValueError("weight must be True, or the name or number of the weights in the file")
    content = read_bytes(path)
    if is_workbook(content):
        return _table_edges(workbook_table(content, options, _heads_graph), weight, options)
    notes: list[str] = []
    text = decode(content, options, notes)
    del content
    if not text or text.isspace():
        raise ValueError("the file is empty: a graph needs at least one player")
    name = options.format or _find_format(Path(path), text, options)
    if name in _READERS:
        for keyword in _TABLE_OPTIONS:
            if getattr(options, keyword) is not None:
                raise ValueError(f"{options.flag(keyword)} is for tables only: leave it out")
        edges = _READERS[name](text, weight)
    else:
        edges = _table_edges(text_table(text, options, _names_ends), weight, options)
    edges.notes[:0] = notes
    return edges


def _find_format(path: Path, text: str, options: Options) -> str | None:
    """The format by content, or failing that by name. None stands for a table."""
    start = text[:100_000]
    foreign = [name for name, signature in _FOREIGN.items() if signature.match(start)]
    for name, signature in _SIGNATURES.items():
        if signature.match(start) and not foreign:
            return name
    suffix = Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix
    if foreign or suffix in _FOREIGN_SUFFIXES:
        raise ValueError(
            f"{foreign[0] if foreign else suffix} files are not read: export an edge list, "
            f"GraphML or GML, or if this is one of those set {options.flag('format')}"
        )
    return suffix[1:] if suffix[1:] in _READERS else None


def _names_ends(row: Row) -> bool:
    return known_ends(row) is not None


def _heads_graph(row: Row) -> bool:
    return _names_ends(row) or (len(row) > 2 and not row[0])


def _table_edges(table: Table, weight: Any, options: Options) -> Edges:
    if not table.rows:
        raise ValueError("the graph is empty: there are no rows but comments and blank ones")
    is_list = options.format == "edgelist" or (
        options.format is None and (options.columns is not None or _has_list_header(table))
    )
    layout = None if is_list else find_layout(table, options)
    if layout is None:
        return list_edges(table, weight, options)
    return table_matrix_edges(table, layout, weight, options)


def _has_list_header(table: Table) -> bool:
    """Whether a header names the two ends. In a matrix, those names would label rows too."""
    start = table.find(_names_ends)
    if start is None:
        return _names_ends(table.commented_header)
    header = table.rows[start]
    return not set(header[1:]) <= {
        row[0] for row in table.rows[start + 1 : start + 1 + len(header)]
    }
