"""Flags that say how to read a graph file and a table of players. Imports nothing slow."""

import argparse
from typing import Any

_TABLES = ("edgelist", "matrix", "adjlist", "edge_index", "sif")
_FORMATS = (*_TABLES, "graphml", "gml", "gexf", "pajek", "mtx", "json", "gal", "gwt", "tntp")
_SWITCHES = ("directed", "reverse", "largest_component")
_TABLE_FLAGS: dict[str, dict[str, Any]] = {
    "encoding": {"metavar": "NAME", "help": "the text's encoding, such as cp1250"},
    "delimiter": {"metavar": "CHAR", "help": "what parts the columns: a character, tab or space"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark: point or comma"},
    "skip_rows": {"metavar": "N", "type": int, "help": "skip the first N lines"},
    "sheet": {"metavar": "NAME", "help": "a workbook's sheet, by name or by number from 1"},
}


def add_graph_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `graph_options` turns into keywords of `read_graph`."""
    group = parser.add_argument_group(
        "reading the graph", "A file's layout is detected. A message says when a flag is needed."
    )
    group.add_argument(
        "--weight",
        nargs="?",
        const=True,
        metavar="NAME",
        help="use edge weights: the file's own, or this attribute or column (a name, or a number "
        "from 1); by default every edge counts as 1",
    )
    group.add_argument(
        "--no-weight",
        dest="weight",
        action="store_false",
        default=None,
        help="count every entry of a matrix that is not zero as an edge, even a negative one",
    )
    group.add_argument(
        "--directed",
        action="store_true",
        help="keep directions: an edge's target sees its source, and a matrix's column its rows",
    )
    group.add_argument(
        "--reverse", action="store_true", help="as --directed, with every edge turned round"
    )
    group.add_argument(
        "--largest-component", action="store_true", help="keep only the largest component"
    )
    group.add_argument("--format", choices=_FORMATS, metavar="NAME", help=", ".join(_FORMATS))
    group.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether the table has a header"
    )
    group.add_argument(
        "--columns",
        metavar="SOURCE,TARGET",
        help="the columns of an edge's two ends, by name or by number from 1",
    )
    for name, settings in _TABLE_FLAGS.items():
        group.add_argument("--" + name.replace("_", "-"), **settings)


def graph_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `read_graph` that the user set."""
    names = ("weight", "format", "header", "columns", *_TABLE_FLAGS)
    options = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    return options | {name: True for name in _SWITCHES if getattr(args, name)}


def add_players_flags(parser: argparse.ArgumentParser) -> None:
    """Add --players, and the flags that `players_options` turns into `read_players` keywords."""
    group = parser.add_argument_group("parameters for each player")
    group.add_argument(
        "--players",
        metavar="TABLE",
        help="a CSV or xlsx table with a column of names and a column for each parameter",
    )
    group.add_argument(
        "--players-columns",
        metavar="NAMES",
        help="headings for all its columns, such as name,a,-,sigma (- ignores a column)",
    )
    for name, settings in _TABLE_FLAGS.items():
        flag = name.replace("_", "-")
        settings = {**settings, "help": f"as --{flag}, for TABLE"}
        group.add_argument(f"--players-{flag}", **settings)


def players_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `read_players` that the user set."""
    given = {name: getattr(args, f"players_{name}") for name in ("columns", *_TABLE_FLAGS)}
    return {name: value for name, value in given.items() if value is not None}


def players_table(args: argparse.Namespace, graph: Any, parameters: Any, notes: list[str]) -> Any:
    """The values in --players. Its players who have no edge are added to `graph`."""
    from pyg_ntm.graphs import read_players

    if not args.largest_component:
        return read_players(args.players, graph, parameters, notes=notes, **players_options(args))
    copy, lines = graph.clone(), list[str]()
    table = read_players(args.players, copy, parameters, notes=lines, **players_options(args))
    if copy.num_nodes > graph.num_nodes:
        lines[-1] = "the rows of players outside the largest component ignored"
    notes += lines
    return {name: values[: graph.num_nodes] for name, values in table.items()}
